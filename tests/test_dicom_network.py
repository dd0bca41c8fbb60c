import json
import os
import shutil
import socket
import subprocess
import sysconfig
import urllib.request
from contextlib import contextmanager

import pydicom
import pytest
from pynetdicom import AE, AllStoragePresentationContexts, evt
from pynetdicom.sop_class import ModalityWorklistInformationFind, Verification

import leeway
from leeway.client import ServiceError
from leeway.dicom import receive
from leeway.dicom.send import Destination, send_files
from leeway.support.network import TlsFiles
from servers import LEEWAY, Daemon, eventually, free_port, run

# pynetdicom installs a storescu of its own beside Python.
SYSTEM_PATH = os.pathsep.join(p for p in (*os.get_exec_path(), "/usr/sbin") if p != sysconfig.get_path("scripts"))
STORESCU, ORTHANC = (shutil.which(name, path=SYSTEM_PATH) for name in ("storescu", "Orthanc"))


def receiver(folder, *options):
    return Daemon(
        [*LEEWAY, "receive", folder, "--port", 0, *options], folder.with_suffix(".log"), r"listening on [\d.]+:(\d+)"
    )


@pytest.mark.skipif(not STORESCU, reason="dcmtk is not installed")
def test_a_case_pushed_by_storescu_is_received_and_planned(small_folder, planned_small, sample, tmp_path):
    with receiver(tmp_path / "inbox") as node:
        files = [*small_folder.glob("*.dcm"), sample / "RTPLAN.dcm", small_folder / "CT001.dcm"]
        subprocess.run([STORESCU, "-aec", "LEEWAY", "127.0.0.1", node.match[1], *files], check=True, timeout=120)
        assert "SMALL" not in node.log
    study = tmp_path / "inbox" / pydicom.dcmread(small_folder / "CT001.dcm").StudyInstanceUID
    assert sorted(len(list(folder.iterdir())) for folder in (tmp_path / "inbox").iterdir()) == [1, 26]
    result = leeway.plan(study, tmp_path / "out", protocol=small_folder / "small.toml")
    assert result.scenarios == leeway.Result.load(planned_small).scenarios


@pytest.mark.skipif(not ORTHANC, reason="Orthanc is not installed")
def test_orthanc_accepts_the_results(planned_sample, tmp_path):
    dicom_port, http_port = free_port(), free_port()
    settings = {
        **{
            "StorageDirectory": str(tmp_path),
            "IndexDirectory": str(tmp_path),
            "DicomPort": dicom_port,
            "HttpPort": http_port,
        },
        **{"DicomAlwaysAllowStore": False, "DicomAlwaysAllowEcho": False, "DicomCheckModalityHost": True},
        "DicomModalities": {"leeway": ["LEEWAY", "127.0.0.1", 104]},
    }
    (tmp_path / "orthanc.json").write_text(json.dumps(settings))
    with Daemon([ORTHANC, tmp_path / "orthanc.json"], tmp_path / "orthanc.log", "Orthanc has started"):
        assert "stored 10 files" in run("send", planned_sample, "--to", f"ORTHANC@127.0.0.1:{dicom_port}").stdout
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{http_port}/statistics") as answer:
            counts = json.load(answer)
    assert (counts["CountStudies"], counts["CountInstances"]) == (1, 10)


@contextmanager
def mock_node(status_for):
    seen, entity = [], AE()
    entity.supported_contexts = AllStoragePresentationContexts

    def store(event):
        seen.append(event.dataset.Modality)
        return status_for(len(seen))

    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, store)])
    yield f"TPS@127.0.0.1:{server.server_address[1]}", seen
    entity.shutdown()


def test_plans_go_before_doses_and_a_refusal_stops_the_sending(planned_small):
    with mock_node(lambda _: 0) as (address, seen):
        assert run("send", planned_small, "--to", address).returncode == 0
    assert seen == ["RTPLAN"] * 5 + ["RTDOSE"] * 5
    with mock_node(lambda count: 0xA700 if count == 2 else 0) as (address, seen):
        done = run("send", planned_small, "--to", address)
    assert (done.returncode, len(seen), len(done.stderr.splitlines())) == (1, 2, 1)
    assert "Out of Resources" in done.stderr
    assert "Cannot reach" in run("send", planned_small, "--to", address).stderr


def test_the_node_keeps_out_strangers_and_speaks_tls(planned_small, secrets, tmp_path):
    with receiver(tmp_path / "inbox", "--allow", "127.0.0.2") as node:
        assert (
            "rejected the connection" in run("send", planned_small, "--to", f"LEEWAY@127.0.0.1:{node.match[1]}").stderr
        )
    own = ["--tls-cert", secrets / "service.pem", "--tls-key", secrets / "service.key"]
    with receiver(tmp_path / "inbox", *own, "--tls-ca", secrets / "ca.pem") as node:
        send = ["send", planned_small, "--to", f"LEEWAY@localhost:{node.match[1]}", "--tls-ca", secrets / "ca.pem"]
        assert run(*send).returncode == 1
        assert not list((tmp_path / "inbox").iterdir())
        with socket.create_connection(("127.0.0.1", int(node.match[1]))):  # a silent peer holds up no one
            assert run(*send, *own).returncode == 0
        assert "not trusted" in run(*send[:-1], secrets / "cluster-ca.pem", *own).stderr
    assert len(list((tmp_path / "inbox").glob("*/*.dcm"))) == 10


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_no_uid_becomes_a_path_and_an_edited_object_replaces_nothing(small_folder, tmp_path):
    dataset, entity = pydicom.dcmread(small_folder / "CT001.dcm"), AE()
    dataset.StudyInstanceUID = "../escaped"
    entity.add_requested_context(dataset.SOPClassUID)
    (tmp_path / "node").mkdir()
    with receiver(tmp_path / "node" / "inbox") as node:
        association = entity.associate("127.0.0.1", int(node.match[1]))
        for dataset.SeriesDescription in ("first", "first", "edited"):
            assert association.send_c_store(dataset).Status == 0
        association.release()
    stored = list(tmp_path.rglob("*.dcm"))
    assert {path.parents[1].name for path in stored} == {"inbox"}
    assert sorted(pydicom.dcmread(path).SeriesDescription for path in stored) == ["edited", "first"]


@contextmanager
def own_node(folder):
    with receive.storage_node(folder, receive.NodeSettings("127.0.0.1", 0, "LEEWAY", (), TlsFiles())) as address:
        yield Destination.parse(f"LEEWAY@{address}")


def send(path, to):
    send_files([path], to, "LEEWAY", TlsFiles(), lambda *_: None)


@pytest.mark.parametrize("sop_class", ["1.2.246.352.70.1.70", "2.25.1234"], ids=["Halcyon and Ethos", "any other"])
def test_a_plan_in_a_private_class_is_sent_and_stored(sample, tmp_path, sop_class):
    plan = pydicom.dcmread(sample / "RTPLAN.dcm")
    plan.SOPClassUID = plan.file_meta.MediaStorageSOPClassUID = sop_class
    plan.save_as(tmp_path / "private.dcm")
    with own_node(tmp_path / "inbox") as node:
        send(tmp_path / "private.dcm", node)
    (stored,) = map(pydicom.dcmread, (tmp_path / "inbox").rglob("*.dcm"))
    assert (stored, stored.file_meta.MediaStorageSOPClassUID) == (plan, sop_class)
    with (
        mock_node(lambda _: 0) as (address, _),
        pytest.raises(ServiceError, match=f"does not take the vendor's private SOP class {sop_class}"),
    ):
        send(tmp_path / "private.dcm", Destination.parse(address))


def test_the_node_takes_many_senders_and_tells_of_all_that_it_turns_away(sample, tmp_path, monkeypatch, caplog):
    assert receive._MOST_ASSOCIATIONS > 11
    monkeypatch.setattr(receive, "_MOST_ASSOCIATIONS", 11)  # still more than pynetdicom's own limit
    entity = AE()
    entity.add_requested_context(Verification)
    entity.add_requested_context(ModalityWorklistInformationFind)
    with own_node(tmp_path / "inbox") as node:
        try:
            associations = [entity.associate(node.host, node.port) for _ in range(11)]
            assert all(association.is_established for association in associations)
            with pytest.raises(ServiceError, match="too busy"):
                send(sample / "RTPLAN.dcm", node)
            associations[0].abort()
            for words in (
                "11 associations are open",
                "does not store, or not in that transfer syntax: Modality",
                "broke off",
            ):
                eventually(lambda words=words: words in caplog.text, 10)
        finally:
            for association in entity.active_associations:
                association.release()
