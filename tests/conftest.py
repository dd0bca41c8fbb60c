import os
import shutil

import numba
import pytest
from filelock import FileLock
from hypothesis import settings

import leeway
from leeway.dicom.write_case import write_case
from phantoms import SMALL_PROTOCOL, small_case
from servers import ROOT, make_secrets

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers take a core each, as do the processes that they start
    numba.set_num_threads(1)
    os.environ["NUMBA_NUM_THREADS"] = "1"
    numba.config.reload_config = lambda: None  # or numba objects that the variable has changed


@pytest.fixture
def all_threads():
    usual = numba.get_num_threads()
    numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
    yield
    numba.set_num_threads(usual)


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def sample():
    return ROOT / "sample_dicom"


@pytest.fixture(scope="session")
def small_folder(tmp_path_factory):
    """A small case with its protocol, `small.toml`. Tests that change it use `case_folder`."""
    folder = tmp_path_factory.mktemp("small")
    write_case(small_case(), "SMALL", folder)
    (folder / "small.toml").write_text(SMALL_PROTOCOL)
    return folder


@pytest.fixture
def case_folder(small_folder, tmp_path):
    return shutil.copytree(small_folder, tmp_path / "case")


def planned_once(tmp_path_factory, name, case, workflow=leeway.plan, **options):
    """The test workers share one run."""
    root = tmp_path_factory.getbasetemp()
    out = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / f"planned-{name}"
    with FileLock(out.with_suffix(".lock")):
        if not out.exists():
            workflow(case, out, **options)
    return out


@pytest.fixture(params=["photon", "proton"])
def planned_sample(request, sample, tmp_path_factory):
    """The output folder of the sample, planned against anterior-posterior errors."""
    return planned_once(tmp_path_factory, request.param, sample, modality=request.param, axes="ap")


@pytest.fixture(scope="session")
def planned_small(small_folder, tmp_path_factory):
    return planned_once(tmp_path_factory, "small", small_folder, protocol=small_folder / "small.toml")


@pytest.fixture(scope="session")
def compared_small(small_folder, tmp_path_factory):
    """With goals that cannot hold under the largest errors."""
    protocol = tmp_path_factory.mktemp("protocol") / "tight.toml"
    protocol.write_text(SMALL_PROTOCOL.replace("Dmax <= 22", "Dmax <= 12").replace("5.0", "8.0"))
    return planned_once(tmp_path_factory, "compared", small_folder, leeway.compare, protocol=protocol)


@pytest.fixture(scope="session")
def secrets(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    return make_secrets(tmp_path_factory.mktemp("tls") / "secrets")
