"""Organ dose against probability: each method's plan for each of several probabilities. None of them is written."""

from dataclasses import replace
from itertools import product

from leeway.evaluate.assessment import without_concessions
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.sampling import RobustGoals, checked, courses_needed, extended, reported_courses, sample_goals
from leeway.model.choices import Method, Scenarios
from leeway.optimize.baselines import METHODS
from leeway.optimize.case import Planned, PreparedCase
from leeway.results.goal_records import interval_of
from leeway.results.schema import TradeOffPoint
from leeway.support.run import Run, Stage
from leeway.support.text import percent
from leeway.uncertainty.sets import UncertaintySet

_METHODS = (Method.OPTIMIZED, Method.FIXED, Method.MARGIN)
_SAMPLE = Stage("Simulating courses", "sample", (0.85, 1.0))


def trade_off(
    case: PreparedCase, probabilities: tuple[float, ...], scenarios: Scenarios, run: Run, span: tuple[float, float]
) -> list[TradeOffPoint]:
    """It fills that span of the progress bar."""
    wanted, points, whole = list(product(_METHODS, probabilities)), [], Stage("", "", span)
    for number, (method, asked) in enumerate(wanted):
        part = whole.at(number / len(wanted)), whole.at((number + 1) / len(wanted))
        branch = run.branch(f"{method.capitalize()} at {percent(asked)}", part)
        with branch.part("", (0.0, 0.85)):
            planned = METHODS[method](replace(case, aim=asked), scenarios, branch)
        with branch.stage(_SAMPLE):
            points.append(trade_off_point(case, planned, method, asked, branch))
    return points


def trade_off_point(case: PreparedCase, planned: Planned, method: Method, asked: float, run: Run) -> TradeOffPoint:
    """Sampled as a result is, but with no search for its sets."""
    evaluator, error, final = case.evaluator, case.error, planned.dose
    estimate = planned.estimate or Estimate.of(planned.plan, case.setup.machine, evaluator, error)
    estimate.prepare(final, [UncertaintySet.largest(error)])
    evaluator, given_way = without_concessions(evaluator, final, estimate, error)
    goals, patient, nominal_gy = RobustGoals(evaluator, estimate), evaluator.patient, final.in_region(evaluator.region)
    sample = checked(sample_goals(goals, reported_courses(error), evaluator.tolerance), goals, evaluator, final)[0]
    count = max(map(courses_needed, (sample.passed, sample.is_covered)))
    sample = extended(sample, goals, count, evaluator.tolerance, run.advance)
    missed = [(one.role, one.goal) for one in evaluator.nominal_verdicts(nominal_gy) if not one.is_met]
    is_possible = all(key in given_way and not patient.is_main_coverage(*key) for key in missed)
    return TradeOffPoint(
        method=method,
        asked=asked,
        sampled=round(float(sample.passed.mean()) * is_possible, 4),
        interval=interval_of(sample.passed & is_possible),
        coverage=round(float(sample.is_covered.mean()), 4),
        mean_dose_gy={role: round(evaluator.dvh(role, nominal_gy).mean_gy, 3) for role in patient.rois},
        is_possible=is_possible,
    )
