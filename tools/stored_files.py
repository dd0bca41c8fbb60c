"""Have the importable Leeway store one small example of each format in the current folder.

Usage: python tools/stored_files.py. It names no internal module, so it runs against any commit.
The tests look for these files in every release's record, so add to them, but rename none.
"""

import hashlib
import json
import shutil
from pathlib import Path

import grpc
from google.protobuf.json_format import MessageToDict
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

import leeway
from leeway.v1 import job_pb2
from leeway.v1 import service_pb2 as wire
from public_behaviour import MODALITIES, cohort_arguments
from servers import Server, run
from tiny_case import write_tiny_case

CASE = Path("patients/tiny")
SERVER_OPTIONS = ("--workers", 1, "--keep-days", 36500)
SUBMIT_OPTIONS = ("--protocol", "protocols/photon.toml", "--min-max", "--request-id", "planned")

# Every key, and none at its default.
_PROTOCOL = """
format = 1
name = "tiny"
fractions = 10
setup_error = { axes = "ap", sigma_mm = [1.0, 1.5, 2.5], bound_mm = [1.5, 2.0, 3.0], range_percent = 2.0 }
tolerance = { dose_gy = 0.6, volume_percent = 0.7 }
[beams]
photon_gantry_deg = [0, 90]
proton_gantry_deg = [90]
max_segments = 2
spot_spacing_mm = 6.0
layer_spacing_mm = 7.0
[roles.target]
roi_names = ["GTV", "Tumour"]
robust = true
goals = ["Dmean >= 30 Gy", "Dmin >= 15 Gy", "D95% >= 18 Gy"]
[roles.cord]
goals = ["D0.1cc <= 40 Gy", "V40Gy <= 20%", "V45Gy <= 0.5 cc"]
[roles.body]
goals = ["Dmax <= 60 Gy"]
"""
# Only the required keys, spelled as a user might.
_SHORTEST_PROTOCOL = """
Format = 1
Fractions = 5
roles.ctv = { Robust = true, goals = ["d98% ≥ 3500 cGy", "V40Gy[%] <= 45", "Mean <= 38 Gy"] }
"""
# The keys that the built-in machines leave out.
_DESCRIPTION = 'description = "With every optional key"\n'
_CT_CURVE = "\n[ct_curve]\nhu = [-1000.0, 0.0, 1500.0]\nvalue = [0.001, 1.0, 1.9]\n"
_MACHINES = {"photon": ("generic-6mv", _CT_CURVE), "proton": ("generic-proton", '"RS 5cm" = 57.0\n' + _CT_CURVE)}


def job_as_served(server, job_id):
    return MessageToDict(
        server.job(job_id), always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def downloads(server, job_id):
    return {name: hashlib.sha256(content).hexdigest() for name, content in server.download(job_id).items()}


def is_served(server, route):
    """An empty request is refused or harmless, but only an unknown route is unimplemented."""
    try:
        next(server.channel.unary_stream(route)(b"", timeout=60), None)
    except grpc.RpcError as refusal:
        return refusal.code() not in (grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.UNAVAILABLE)
    return True


def _run(*arguments, exit_code=0):
    done = run(*arguments)
    if done.returncode != exit_code:
        raise RuntimeError(f"leeway {arguments[0]} ended with {done.returncode}: {done.stdout}{done.stderr}")


def _write_settings():
    for folder in ("protocols", "machines"):
        Path(folder).mkdir()
    Path("protocols/shortest.toml").write_text(_SHORTEST_PROTOCOL, encoding="utf-8")
    Path("protocols/full.toml").write_text(_PROTOCOL)
    _run("protocol", "--protocol", "protocols/full.toml", "-o", "protocols/photon.toml")
    impossible = Path("protocols/photon.toml").read_text().replace("Dmax <= 60 Gy", "Dmax <= 20 Gy")
    Path("protocols/proton.toml").write_text(impossible)
    for modality, (name, more) in _MACHINES.items():
        (builtin,) = Path(leeway.__file__).parent.rglob(f"{name}.toml")
        Path(f"machines/{modality}.toml").write_text(_DESCRIPTION + builtin.read_text(encoding="utf-8") + more)


def _routes(server):
    ask = reflection_pb2_grpc.ServerReflectionStub(server.channel).ServerReflectionInfo
    (answer,) = ask(iter([reflection_pb2.ServerReflectionRequest(list_services="")]))
    database = ProtoReflectionDescriptorDatabase(server.channel)
    declared = sorted(
        f"/{name}/{method.name}"
        for name in (service.name for service in answer.list_services_response.service)
        for service in database.FindFileContainingSymbol(name).service
        if name.endswith(f".{service.name}")
        for method in service.method
    )
    return [route for route in declared if is_served(server, route)]


def _fill_store(server):
    """Leaves a job in each state, and half an upload."""

    def submit_dose():
        request = wire.SubmitJobRequest(upload_id=with_plan, task=job_pb2.Task(dose=job_pb2.DoseTask(no_ct=True)))
        return server.stub.SubmitJob(request).job.job_id

    _run("submit", CASE, "-o", "result", "--server", server.address, *SUBMIT_OPTIONS)
    files = {path.name: path.read_bytes() for path in (*sorted(CASE.iterdir()), Path("result/plan.dcm"))}
    with_plan = server.upload_bytes(files)
    jobs = {
        "planned": server.stub.ListJobs(wire.ListJobsRequest()).jobs[0].job_id,
        "dose": server.ended(submit_dose()).job_id,
        "failed": server.ended(server.submit(server.upload_bytes({"notes": b"no DICOM"}))).job_id,
        "cancelled": server.stub.CancelJob(wire.CancelJobRequest(job_id=submit_dose())).job.job_id,
    }
    content = files["RTSTRUCT.dcm"]
    file = wire.UploadFile(name="RTSTRUCT.dcm", size_bytes=len(content), sha256=hashlib.sha256(content).hexdigest())
    upload_id = server.stub.CreateUpload(wire.CreateUploadRequest(files=[file])).upload_id
    info = server.stub.GetServerInfo(wire.GetServerInfoRequest())
    return {
        "routes": _routes(server),
        "protocol_names": list(info.protocol_names),
        "machine_names": list(info.machine_names),
        "jobs": {name: job_as_served(server, job_id) for name, job_id in jobs.items()},
        "downloads": {name: downloads(server, jobs[name]) for name in ("planned", "dose")},
        "upload": {"upload_id": upload_id, "received_bytes": server.write(upload_id, 0, 0, content[:1000])},
        "queued": submit_dose(),  # last, so that the server stops before the job can end
    }


def _write_store():
    with Server(Path("store"), *SERVER_OPTIONS) as server:
        served = _fill_store(server)
        server.process.terminate()
        server.process.wait(60)
    if not Path("store/jobs", served["queued"], "case.zip").exists():
        raise RuntimeError("The job that was to stay queued has ended. Run this again.")
    Path("served.json").write_text(json.dumps(served, indent=1) + "\n")
    shutil.rmtree("store/scratch", ignore_errors=True)  # as the manual says that a backup may
    for spare in (Path("store/ballast"), server.log_path):
        spare.unlink(missing_ok=True)


def _write_exported():
    """A case with both kinds of plan, a dose and an unrelated file, for `inspect` and `dvh`."""
    shutil.copytree(CASE, "exported")
    shutil.copy("result/plan.dcm", "exported/photon-plan.dcm")
    shutil.copy("cohort-proton/tiny/plan.dcm", "exported/proton-plan.dcm")
    shutil.copy("result/dose/nominal.dcm", "exported/dose.dcm")
    Path("exported/notes.txt").write_text("no DICOM")


def main():
    write_tiny_case(CASE)
    _write_settings()
    _write_store()
    _run("compare", CASE, "-o", "comparison", "--protocol", "protocols/photon.toml")
    _run("evaluate", CASE, "-o", "evaluation", "--protocol", "protocols/photon.toml", "--plan", "result/plan.dcm")
    for modality in MODALITIES:
        _run(*cohort_arguments(modality), exit_code=3 if modality == "proton" else 0)
    _write_exported()
    # Pictures would be most of the size, and nothing reads them back. The store's stay, since it holds their hashes.
    for picture in (*Path().rglob("report.html"), *Path().rglob("*.png")):
        if picture.parts[0] != "store":
            picture.write_bytes(b"")


if __name__ == "__main__":
    main()
