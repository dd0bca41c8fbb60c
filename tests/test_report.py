"""The report in a browser, dose features, and users' names in everything that is written."""

import csv
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK
from playwright.sync_api import sync_playwright

import leeway
from leeway.dicom.write_case import write_case
from leeway.protocols.file import load_protocol
from leeway.support.folders import is_plain_relative
from phantoms import SMALL_PROTOCOL, dose_gy, small_case
from servers import run

NAMES = {"tumour": "=1+1 </td><script>alert(1)</script>", "cord": "../../a/b \"'<img src=x>"}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, case = tmp_path_factory.mktemp("names"), small_case()
    renamed = (replace(structure, name=name) for structure, name in zip(case.structures, NAMES.values(), strict=False))
    write_case(replace(case, structures=(*renamed, case.structures[2])), "NAMES", folder / "case")
    (folder / "p.toml").write_text('name = "<i>mine</i>"' + SMALL_PROTOCOL)
    leeway.plan(
        folder / "case", folder / "out", protocol=folder / "p.toml", rois=NAMES, modality="proton", min_max=True
    )
    return folder / "out"


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """Fails the test on any console message, error, dialog or request."""
    page, events = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda found: events.append(found))
    page.on("request", lambda request: request.is_navigation_request() or events.append(request.url))
    yield page
    page.close()
    assert not events


def test_the_selector_changes_the_dose_and_names_stay_text(page, out):
    page.goto((out / "report.html").as_uri())
    pictures = set()
    for name in ("nominal", "tumour-anterior", "tumour-posterior", "voxelwise-max"):
        page.select_option("#scenario", name)
        shown = page.locator("image[data-scenario]:visible")
        assert shown.evaluate_all("all => all.map(own => own.dataset.scenario)") == [name] * 3
        pictures.add(page.locator(".planes").screenshot())
    assert len(pictures) == 4
    assert all(name in page.inner_text("body") for name in (*NAMES.values(), "<i>mine</i>"))
    assert page.locator("script").count() == 1
    assert page.locator("img").evaluate_all("all => all.map(own => own.naturalWidth > 0)") == [True] * 4


def test_the_comparison_leads_to_each_plans_report(page, compared_small):
    page.goto((compared_small / "report.html").as_uri())
    assert page.locator("img").count() == 3
    page.click("a:text('margin')")
    assert "by the margin baseline" in page.inner_text("h1")


def test_no_name_reaches_a_path_and_the_command_repeats_the_run(out, tmp_path):
    result = leeway.Result.load(out)
    assert result.files == sorted(path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file())
    assert all(map(is_plain_relative, result.files))
    places = {"CASE": out.parent / "case", "OUT": tmp_path / "again"}
    assert run(*(places.get(word, word) for word in shlex.split(result.inputs.command)[1:]), cwd=out).returncode == 0
    assert np.array_equal(dose_gy(tmp_path / "again/dose/nominal.dcm"), dose_gy(out / "dose/nominal.dcm"))


def table(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_features_have_fixed_bins_and_their_spread_over_the_scenarios(out):
    assert run("features", out, "--bin-gy", 0.5).returncode == 0
    rows, mask = table(out / "features.csv"), SimpleITK.ReadImage(out / "masks/tumour_mask.nrrd")
    assert mask.GetOrigin() == SimpleITK.ReadImage(out / "dose/nominal.dcm").GetOrigin()
    assert {row["roi"] for row in rows if row["role"] == "tumour"} == {"'" + NAMES["tumour"]}
    own = {(row["scenario"], row["feature"]): row["value"] for row in rows if row["role"] == "tumour"}
    means_gy = []
    for name in {scenario.shift_mm: scenario.name for scenario in leeway.Result.load(out).scenarios}.values():
        inside_gy = dose_gy(out / f"dose/{name}.dcm")[SimpleITK.GetArrayFromImage(mask) > 0]
        means_gy.append(inside_gy.mean())
        assert float(own[name, "Mean"]) == pytest.approx(means_gy[-1], rel=1e-5)
        assert float(own[name, "HighGrayLevelEmphasis"]) == pytest.approx(
            np.mean((inside_gy // 0.5 + 1) ** 2), rel=1e-3
        )
    spread = next(r for r in table(out / "feature-stability.csv") if (r["role"], r["feature"]) == ("tumour", "Mean"))
    assert float(spread["cv"]) == pytest.approx(np.std(means_gy, ddof=1) / np.mean(means_gy), rel=1e-3)


def test_features_without_the_extra_says_how_to_install_it(out):
    code = "import sys; sys.modules['radiomics'] = None; from leeway.cli.app import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "features", out], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert 'pip install ".[radiomics]"' in done.stderr


def test_a_protocol_to_start_from_has_the_cases_names(out, tmp_path):
    done = run("protocol", out.parent / "case", "-o", tmp_path / "p.toml", "--roi", f"target={NAMES['tumour']}")
    roles = {role.name: role for role in load_protocol(tmp_path / "p.toml").roles}
    assert (roles["target"].roi_names, roles["body"].roi_names) == ((NAMES["tumour"],), ("External",))
    assert "No ROI is certain for [roles.rectum]" in done.stdout
    assert NAMES["cord"] in (tmp_path / "p.toml").read_text()
    assert "--overwrite" in run("protocol", "-o", tmp_path / "p.toml").stderr
