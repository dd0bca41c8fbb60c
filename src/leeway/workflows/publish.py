"""Writing what a run found: the plan, each scenario's dose and plan, the report and `result.json`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from leeway.anatomy.voxels import partial_volumes
from leeway.dicom.header import Instance
from leeway.dicom.write_dose import write_dose
from leeway.dicom.write_plan import write_plan
from leeway.evaluate.scenarios import Outcome, scenario_doses
from leeway.model.choices import Method
from leeway.model.grid import Volume
from leeway.model.result import (
    MIN_MAX_NAMES,
    PROTOCOL_FILE,
    REPORT_FILE,
    RESULT_FILE,
    Result,
    dose_file,
    mask_file,
    plan_file,
)
from leeway.model.uncertainty import NO_SHIFT, NOMINAL, Scenario, axis_scenarios
from leeway.protocols.write import protocol_text
from leeway.report.dose_planes import DosePlanes
from leeway.report.masks import write_mask
from leeway.report.page import Exhibits, write_report
from leeway.workflows.assessment import checked_sample
from leeway.workflows.findings import Findings
from leeway.workflows.output import files_in
from leeway.workflows.records import result_of
from leeway.workflows.run import Run, Stage

_DOSES = Stage("Writing each scenario's dose", "doses", (0.82, 0.92))
_OTHER_GOALS = Stage("Sampling the goals that are not robust", "sample", (0.92, 0.95))
_REPORT = Stage("Drawing the report", "report", (0.95, 1.0))


def write_findings(findings: Findings, folder: Path, run: Run) -> Result:
    with run.stage(_DOSES):
        patient, grid = findings.judge.patient, findings.judge.region.grid
        shares = {role: partial_volumes(roi.solid, grid) for role, roi in patient.rois.items()}
        for role, share in shares.items():
            write_mask(share >= 0.5, grid, folder / mask_file(role))
        planes = DosePlanes(patient, findings.ct_hu, grid, shares)
        outcomes = _write_doses(findings, planes, folder, run)
    with run.stage(_OTHER_GOALS):
        found, error = findings.assessment, findings.protocol.setup_error
        samples = [(found.sample, found.check)]
        if found.nominal_goals:
            samples.append(checked_sample(found.nominal_goals, findings.judge, findings.planned, error, run))
    with run.stage(_REPORT):
        result, protocol = result_of(findings, outcomes, samples, run), protocol_text(findings.protocol)
        (folder / PROTOCOL_FILE).write_text(protocol, encoding="utf-8")
        exhibits = Exhibits(findings.planned.plan, findings.assessment.sample, outcomes, planes, protocol)
        write_report(result, exhibits, folder / REPORT_FILE)
    result = result.model_copy(update={"timing_s": run.timing_s, "files": sorted([*files_in(folder), RESULT_FILE])})
    (folder / RESULT_FILE).write_text(result.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return result


def _write_doses(findings: Findings, planes: DosePlanes, folder: Path, run: Run) -> list[Outcome]:
    scenarios = axis_scenarios(findings.assessment.sets, findings.protocol.setup_error)
    outcomes: dict[Scenario, Outcome] = {}
    grid = findings.judge.region.grid
    extremes_gy = np.full(grid.shape, np.inf, dtype=np.float32), np.zeros(grid.shape, dtype=np.float32)
    for outcome, dose_gy in scenario_doses(findings.judge, findings.planned.dose, scenarios):
        _write_scenario(findings, outcome.scenario, scenarios.index(outcome.scenario), dose_gy, folder)
        planes.add(outcome.scenario.name, dose_gy)
        if nominal_goals := findings.assessment.nominal_goals:
            nominal_goals.add(outcome.scenario.shift_mm, outcome.scenario.range_error, dose_gy, outcome.dvhs)
        np.minimum(extremes_gy[0], dose_gy.values, out=extremes_gy[0])
        np.maximum(extremes_gy[1], dose_gy.values, out=extremes_gy[1])
        outcomes[outcome.scenario] = outcome
        run.advance(len(outcomes) / len(scenarios))
    if findings.options.min_max:
        for number, (name, values) in enumerate(zip(MIN_MAX_NAMES, extremes_gy, strict=True), start=len(scenarios)):
            _write_scenario(findings, Scenario(name, NO_SHIFT), number, Volume(grid, values), folder)
            planes.add(name, Volume(grid, values))
    return [outcomes[scenario] for scenario in scenarios]


def _write_scenario(findings: Findings, scenario: Scenario, number: int, dose_gy: Volume, folder: Path) -> None:
    """Planning systems keep one dose per plan, so each further dose gets a plan of its own, with a label of its own."""
    words, plan, source = scenario.name.split("-"), findings.planned.plan, findings.source
    lengths = (8, 4) if len(words) < 3 else (4, 4, 3)  # a label has 16 characters
    short_name = " ".join(word[:length] for word, length in zip(words, lengths, strict=False))
    label = "Leeway" if scenario is NOMINAL else f"{number:02d} {short_name}"
    plan_instance, path = Instance.new(f"Leeway {scenario.name}"), folder / plan_file(scenario.name)
    if isinstance(findings.origin, Method):
        write_plan(replace(plan.shifted(scenario.shift_mm), label=label), source, plan_instance, path)
    else:
        findings.origin.write_moved(scenario.shift_mm, label, plan_instance, path, source)
    dose_instance = Instance.new(plan_instance.description)
    write_dose(dose_gy, plan.modality, plan_instance.uid, source, dose_instance, folder / dose_file(scenario.name))
