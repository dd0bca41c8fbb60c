"""The figures of docs/robustness.md.

Usage: python benchmarks/robustness.py [PART]... [photon|proton]
The parts are promises, axes, table, prices, steadiness, noise, variations, sites and tcia.
"""

import re
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cases
import leeway
from leeway.dicom.read_case import read_treatment
from leeway.dicom.write_case import write_case
from leeway.dose.extent import dose_region
from leeway.dose.fast.dose import FastDose, trace
from leeway.dose.final.dose import FinalDose
from leeway.machines.file import load_machine
from leeway.model.goal import Tolerance
from leeway.model.scenario import Scenario
from leeway.model.setup_error import Direction
from leeway.optimize import baselines
from leeway.optimize.planner import Planner
from leeway.protocols.file import load_protocol
from leeway.protocols.goal_syntax import parse_goal
from leeway.protocols.write import protocol_text
from leeway.support.notices import WarningKind
from leeway.support.picks import Picks
from leeway.uncertainty.sets import stretched
from leeway.workflows.steps.treatment import patient_of
from paper_baseline import paper_baseline


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def planned(case, protocol, modality):
    with scratch() as folder:
        (folder / "protocol.toml").write_text(protocol)
        return leeway.plan(case, folder / "out", modality=modality, protocol=folder / "protocol.toml")


def in_brief(result):
    found, shortfalls = result.probability, result.warning_kinds.count(WarningKind.SET_SHRUNK)
    organs_gy = np.mean([roi.mean_dose_gy for roi in result.rois.values() if not roi.target])
    return (
        f"claimed {found.claimed:.3f}, sampled {found.sampled:.3f} ({found.interval[0]:.3f} to {found.interval[1]:.3f})"
        f", {len(result.unmet_goals)} goals unmet, {shortfalls} shortfalls, {result.timing_s['total']:.0f} s"
        f", every goal {found.every_goal:.2f}, organs {organs_gy:.2f} Gy, {result.solves[-1].stop_reason}"
    )


def shifts_inside(result, count, seed):
    """Uniform in the intersection of the sets, so that more lie near its surface than setup errors would."""
    rng, shifts_mm = np.random.default_rng(seed), []
    sets = np.array(
        [[distances_mm[f"{side}_mm"] for side in Direction] for distances_mm in result.uncertainty_sets.values()]
    )
    while len(shifts_mm) < count:
        shift_mm = rng.uniform(-1, 1, 3) * sets.max()
        if (np.sum((shift_mm / np.abs(stretched(np.sign(shift_mm), sets))) ** 2, axis=1) <= 1).all():
            shifts_mm.append(tuple(shift_mm.round(2).tolist()))
    return shifts_mm


def worst_miss(case, out, shift_mm, range_error_percent=0.0):
    """Of the robust goals, as a share of the tolerance, by `leeway dose` and `leeway dvh` from the written files."""
    result, dose = leeway.Result.load(out), out.parent / "shifted.dcm"
    options = {"shift_mm": shift_mm, "range_error_percent": range_error_percent, "overwrite": True}
    leeway.compute_dose(case, dose, plan=out / "plan.dcm", **options)
    goals = [
        (result.rois[summary.role], parse_goal(summary.goal))
        for summary in result.goals
        if result.rois[summary.role].robust
    ]
    structures = next(path for path in case.rglob("*") if re.search("rtstruct|rtss|^rs", path.name, re.IGNORECASE))
    metrics = {goal: f"{goal.metric}[{goal.metric.unit}]" for _, goal in goals}
    values = {roi["name"]: roi["metrics"] for roi in leeway.dvh(structures, dose, metrics=[*metrics.values()])["rois"]}
    tolerance = Tolerance(**result.tolerance.model_dump())
    return max(goal.miss(values[roi.name][metrics[goal]], tolerance) for roi, goal in goals)


def fast_minus_final(case, out):
    """Before any correction, over the voxels above half the maximum."""
    treatment = read_treatment(case, True, [], Picks(out / "plan.dcm"))
    machine = load_machine(leeway.Result.load(out).machine)
    patient, fast = patient_of(treatment, machine, []), FastDose.of(treatment.plan, machine)
    region, found = dose_region(patient), []
    points = trace(patient.medium, fast.beams, region.positions_mm, everywhere=True)
    for scenario in (Scenario(), Scenario((0, 10, 0))):
        final_gy = FinalDose(treatment.plan, machine, patient.medium).in_region(region, scenario).values[region.mask]
        gaps_gy = (fast.at(points, scenario.batch)[0] - final_gy)[final_gy > final_gy.max() / 2]
        found.append(f"{gaps_gy.mean():+.2f}, {np.sqrt(np.mean(gaps_gy**2)):.2f}, {np.abs(gaps_gy).max():.1f}")
    return found


def promises(modality):
    for name, (case, protocol) in cases.CASES.items():
        with scratch() as folder:
            result = leeway.plan(case, folder / "out", modality=modality, protocol=protocol)
            gaps = fast_minus_final(case, folder / "out")
            misses = np.array([worst_miss(case, folder / "out", at) for at in shifts_inside(result, 20, seed=1)])
        means = ", ".join(f"{role} {roi.mean_dose_gy:.1f}" for role, roi in result.rois.items())
        print(f"{name}: {in_brief(result)}\n  {result.probability.check}\n  mean doses in Gy: {means}")
        print(f"  fast minus final in Gy (mean, rms, largest), without a shift and 10 mm posterior: {gaps}")
        print(f"  goals met at {np.sum(misses <= 1)} of 20 shifts; the worst used {misses.max():.2f} of the tolerance")


def table(modality):
    for name, (case, protocol) in cases.CASES.items():
        with scratch() as folder:
            found = leeway.compare(case, folder / "out", modality=modality, protocol=protocol, axes="ap")
            # The paper's own baseline takes the place of `fixed` in a second comparison, without the other two.
            with patch.dict(baselines.METHODS, fixed=paper_baseline, margin=baselines.nominal):
                paper = leeway.compare(case, folder / "paper", modality=modality, protocol=protocol, axes="ap")
        target, rectum = found.uncertainty_sets["target"], found.uncertainty_sets["rectum"]
        print(f"{name}: target anterior {target['anterior_mm']} mm, rectum posterior {rectum['posterior_mm']} mm")
        for method, record in (found.methods | {"paper's 4.B": paper.methods["fixed"]}).items():
            means = ", ".join(f"{role} {gy:.1f}" for role, gy in record.mean_dose_gy.items())
            count = f"{record.goals_met_at_optimized} + {record.goals_met_at_bounds} = {record.goals_met}"
            print(
                f"  {method}: {count} of {found.goals_counted}, sampled {record.sampled:.2f}, "
                f"{len(record.unmet_goals)} unmet; {means}"
            )


def relaxed(protocol, summary, units):
    goal = parse_goal(summary.goal)
    looser = replace(goal, limit=goal.limit + (units if goal.is_upper else -units))
    head, title, rest = protocol.partition(f"[roles.{summary.role}]")
    return head + title + rest.replace(f'"{goal}"', f'"{looser}"', 1)


def prices(modality):
    for name, (case, protocol) in cases.CASES.items():
        text = protocol_text(load_protocol(protocol))
        first = planned(case, text, modality)
        print(f"{name}: {in_brief(first)}")
        for goal in sorted((goal for goal in first.goals if goal.price >= 0.005), key=lambda goal: -goal.price)[:3]:
            again = planned(case, relaxed(text, goal, 1), modality)
            gain = again.probability.claimed - first.probability.claimed
            print(f"  {goal.role} {goal.goal}: price {goal.price:.4f}, gain {gain:.4f} per {goal.unit}")


@contextmanager
def starting_from(factors):
    """The open beams' weights are multiplied by `factors(count)`."""
    create = Planner.__init__

    def elsewhere(planner, *arguments):
        create(planner, *arguments)
        iterate = planner.start.iterate
        variables = iterate.variables * factors(len(iterate.variables))
        planner.start = replace(planner.start, iterate=replace(iterate, variables=variables))

    with patch.object(Planner, "__init__", elsewhere):
        yield


def steadiness(modality):
    for name, (case, protocol) in cases.CASES.items():
        text, rng = protocol_text(load_protocol(protocol)), np.random.default_rng(0)
        first = planned(case, text, modality)
        print(f"{name}: {in_brief(first)}")
        for goal in sorted(first.goals, key=lambda goal: goal.price)[:2]:
            print(f"  looser {goal.role} {goal.goal}: {in_brief(planned(case, relaxed(text, goal, 2), modality))}")
        with starting_from(partial(rng.uniform, 0.3, 1.7)):
            for _ in range(2):
                print(f"  random start: {in_brief(planned(case, text, modality))}")


def noise(modality):
    """What a change in rounding alone does: the real patient from starts that differ by a part in 10,000."""
    case, protocol = cases.CASES["pelvis-003"]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        with starting_from(partial(rng.normal, 1, 1e-4)):
            result = planned(case, protocol_text(load_protocol(protocol)), modality)
        means = ", ".join(f"{role} {roi.mean_dose_gy:.2f}" for role, roi in result.rois.items())
        print(f"{in_brief(result)}, {result.history[-1].iteration} steps; {means}")


def axes(modality):
    with scratch() as folder:
        print(f"sample: {in_brief(leeway.plan(cases.SAMPLE, folder / 'out', modality=modality, scenarios='axes'))}")


def variations(modality):
    prostate = protocol_text(load_protocol("prostate"))
    for seed in (None, *range(1, 13)):
        with scratch() as folder:
            write_case(cases.varied_pelvis(seed) if seed else cases.c_shape(), "VARIATION", folder)
            result = planned(folder, prostate if seed else cases.C_SHAPE_PROTOCOL, modality)
        volumes = ", ".join(f"{role} {roi.volume_cc:.0f} cc" for role, roi in result.rois.items() if roi.robust)
        print(f"{f'pelvis {seed}' if seed else 'C-shape'} ({volumes}): {in_brief(result)}")


def sites(modality):
    """Other sites than the prostate; and goals that cannot all be met."""
    for name, (case, protocol) in cases.other_sites().items():
        print(f"{name}: {in_brief(planned(case, protocol, modality))}")


def tcia(modality):
    """With default options but for the modality; and again with the tighter goals, under which errors matter."""
    with scratch() as folder:
        download = cases.as_tcia_download(cases.PATIENT, cases.TCIA_NAMES, folder)
        for protocol in ("prostate", "prostate-tight"):
            for name, case in (("drawn body", cases.PATIENT), ("TCIA layout", download)):
                print(
                    f"{protocol}, {name}: {in_brief(planned(case, protocol_text(load_protocol(protocol)), modality))}"
                )


PARTS = {part.__name__: part for part in (promises, axes, table, prices, steadiness, noise, variations, sites, tcia)}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for part in [word for word in sys.argv if word in PARTS] or PARTS:
        for modality in [word for word in sys.argv if word in ("photon", "proton")] or ("photon", "proton"):
            print(f"== {part}, {modality}")
            PARTS[part](modality)
