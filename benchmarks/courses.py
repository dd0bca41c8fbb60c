"""Whole courses on patients. The tables are in docs/courses.md.

Usage: courses.py OUT aim|sums|baselines|time [CASE ...]. `sums` and `baselines` use the plans that `aim` leaves in OUT.
"""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import leeway
from cases import PATIENT, builtin
from leeway.dicom.read_case import read_case, read_treatment
from leeway.dose.final.dose import DoseRequest, FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.sampling import RobustGoals, checked, reported_courses, sample_goals
from leeway.model.choices import Method, Modality, Scenarios
from leeway.model.grid import Volume
from leeway.optimize.baselines import METHODS
from leeway.support.picks import Picks
from leeway.support.run import Run
from leeway.support.threads import one_blas_thread
from leeway.uncertainty.courses import draw_courses
from leeway.uncertainty.sets import UncertaintySet
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.prepare import prepare_case
from leeway.workflows.steps.trade_off import trade_off_point
from sites import DATA, dose_in, draw_slices, planned

SUMMED_COURSES, FRESH_SEED = 30, 77_000
MOST_TRIES, NEAR_ENOUGH = 4, 0.004


PELVIS = builtin("prostate-tight", sigma_mm=3.0, bound_mm=9.0, random_sigma_mm=2.5)
FIVE = builtin("prostate-sbrt").replace("[roles.target]\n", "[roles.target]\nalpha_beta_gy = 1.5\n")
CASES = {
    "pelvis-003": (PATIENT, PELVIS, "photon"),
    "lung-001": (DATA / "lung-001", builtin("lung"), "photon"),
    "neck-66": (DATA / "necks/neck-66", builtin("head-neck", rotation_sigma_deg=1.0), "photon"),
    "five-photon": (PATIENT, FIVE, "photon"),
    "five-proton": (PATIENT, FIVE.replace("range_percent", "range_sigma_percent = 1.5\nrange_percent"), "proton"),
    "five-turned": (PATIENT, FIVE.replace("range_percent", "rotation_sigma_deg = 2.0\nrange_percent"), "proton"),
}
PATIENTS, SUMMED = list(CASES)[:3], ["five-photon", "five-proton", "five-turned", "neck-66"]


def organs(means_gy, result):
    return ", ".join(f"{role} {gy:.2f}" for role, gy in means_gy.items() if not result.rois[role].target)


def plan(out, name, probability, text=None, suffix=""):
    folder, usual, modality = CASES[name]
    options = {"modality": modality, "probability": probability}
    result = planned(folder, out / f"{name}-{probability:g}{suffix}", text or usual, **options)
    found = result.probability
    print(f"    {found.aim}; claimed {found.claimed}, sampled {found.sampled} {found.interval} of {found.samples}")
    print(f"    coverage {found.coverage}, every goal {found.every_goal}; {result.timing_s}")
    print("   ", organs({role: roi.mean_dose_gy for role, roi in result.rois.items()}, result), flush=True)
    return result


def aim(out, name):
    """The reported courses are fresh: others steered the plan."""
    result, folder = plan(out, name, 0.9), CASES[name][0]
    targets = [roi for roi in result.rois.values() if roi.target]
    case, doses_gy = read_case(folder, [])[0], {"0.9": dose_in(out / f"{name}-0.9/dose/nominal.dcm")}
    level_gy = max(one.level_gy for one in result.plan_checks.targets)
    draw_slices(case, [roi.name for roi in targets], doses_gy, level_gy, out / f"{name}.png")


def time(out, name):
    """The likeliest plan: as it is, without any rotations, and without random errors too."""
    text, seconds = CASES[name][1], {"as it is": plan(out, name, 1).timing_s["total"]}
    for key in (key for key in ("rotation_sigma_deg", "random_sigma_mm") if key in text):
        text = re.sub(rf"(?m)^{key} = .*\n", "", text)
        seconds[f"without {key}"] = least_s = plan(out, name, 1, text, f"-no-{key}").timing_s["total"]
    print("    times over the last:", {key: round(taken_s / least_s, 2) for key, taken_s in seconds.items()})


def prepared(out, name):
    folder, _, modality = CASES[name]
    options = PlanOptions.load(out / f"{name}-0.9/protocol.toml", {}, None, Modality(modality), None)
    return prepare_case(folder, options, Run(None))[0]


def sums(out, name):
    """Each fraction of a fresh course gets a final dose of its own. They are added here, as EQD2 where a role asks for
    that, and held against the estimate that `leeway evaluate` would sample the written plan with."""
    case = prepared(out, name)
    evaluator, error, machine = case.evaluator, case.error, case.setup.machine
    written = read_treatment(CASES[name][0], True, [], Picks(plan=out / f"{name}-0.9/plan.dcm")).plan
    final, estimate = (
        FinalDose(written, machine, evaluator.patient.medium),
        Estimate.of(written, machine, evaluator, error),
    )
    estimate.prepare(final, [UncertaintySet.largest(error)])
    goals, tolerance, count = RobustGoals(evaluator, estimate), evaluator.tolerance, error.fractions
    checked(sample_goals(goals, reported_courses(error), tolerance), goals, evaluator, final)
    courses = draw_courses(error, SUMMED_COURSES, FRESH_SEED)
    gaps = goals.values(courses.drawn)
    for gap, course in zip(gaps, courses.drawn, strict=True):
        doses_gy = final.each([DoseRequest(evaluator.near, fraction) for fraction in course.each_fraction])
        sum_gy, squares_gy2 = np.sum([(one.values / count, (one.values / count) ** 2) for one in doses_gy], axis=0)
        for column, (role, goal) in enumerate(goals.goals):
            dose_gy = sum_gy
            if alpha_beta_gy := evaluator.patient.rois[role].role.alpha_beta_gy:
                effective_gy, half_gy = sum_gy + squares_gy2 / alpha_beta_gy, count * alpha_beta_gy / 2
                dose_gy = np.sqrt(half_gy**2 + 2 * half_gy * effective_gy) - half_gy
            gap[column] -= evaluator.verdicts([(role, goal)], Volume(evaluator.near.grid, dose_gy))[0].value
    is_within = np.abs(gaps) <= [goal.allowance(tolerance) for _, goal in goals.goals]
    print(f"\n{name}: every goal within its tolerance in {is_within.all(axis=1).sum()} of {len(gaps)} courses")
    for (role, goal), gap in zip(goals.goals, gaps.T, strict=True):
        print(
            f"    {role} {goal}: mean {gap.mean():+.2f}, largest {np.abs(gap).max():.2f} {goal.metric.unit}", flush=True
        )


def baselines(out, name):
    """Each is planned for several probabilities, until two of its plans enclose the coverage of the aimed plan."""
    case, ours = prepared(out, name), leeway.Result.load(out / f"{name}-0.9")
    wanted = ours.probability.coverage
    print(f"\n{name}: coverage {wanted};", organs({role: roi.mean_dose_gy for role, roi in ours.rois.items()}, ours))
    for method in (Method.FIXED, Method.MARGIN):
        points, odds = [], 9.0
        while len(points) < MOST_TRIES:
            asked, run = odds / (1 + odds), Run(None)
            found = METHODS[method](replace(case, aim=asked), Scenarios.ADAPTIVE, run)
            points.append(point := trade_off_point(case, found, method, asked, run))
            margins = [round(float(mm), 1) for mm in found.margins_mm.values()]
            print(
                f"    {method} for {asked:.3f} {margins or ''}: coverage {point.coverage}, sampled {point.sampled};",
                end=" ",
            )
            print(organs(point.mean_dose_gy, ours), flush=True)
            if min(p.coverage for p in points) - NEAR_ENOUGH <= wanted <= max(p.coverage for p in points) + NEAR_ENOUGH:
                break
            missed = np.clip((1 - point.coverage) / (1 - wanted), 0.2, 5)
            odds *= missed * (1.5 if missed > 1 else 1 / 1.5)
        points.sort(key=lambda point: point.coverage)
        for role in (role for role in points[0].mean_dose_gy if not ours.rois[role].target):
            theirs_gy = np.interp(wanted, [p.coverage for p in points], [p.mean_dose_gy[role] for p in points])
            print(f"        {role}: {theirs_gy:.2f} Gy; aimed plan {ours.rois[role].mean_dose_gy / theirs_gy - 1:+.1%}")


if __name__ == "__main__":
    task = {"aim": aim, "sums": sums, "baselines": baselines, "time": time}[sys.argv[2]]
    with one_blas_thread():
        for name in sys.argv[3:] or {aim: list(CASES), sums: SUMMED}.get(task, PATIENTS):
            task(Path(sys.argv[1]), name)
