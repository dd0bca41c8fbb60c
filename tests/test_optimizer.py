from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

import naive
from leeway.anatomy.margin import towards_robust_organs, with_margins
from leeway.anatomy.patient import prepare_patient
from leeway.dose.extent import dose_region
from leeway.dose.fast import FastDose, trace
from leeway.dose.final import FinalDose
from leeway.dose.lookup import look_up
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.lattice import lattice
from leeway.evaluate.points import doses_at_volume
from leeway.evaluate.probability import Probability, improbability
from leeway.evaluate.promises import tolerated_sets
from leeway.machines.file import load_machine
from leeway.model.choices import Axes, Modality, Scenarios
from leeway.model.goal import parse_goal
from leeway.model.protocol import BeamSettings, Protocol, Role
from leeway.model.uncertainty import Direction, SetupError, UncertaintySet
from leeway.optimize.apertures import Apertures
from leeway.optimize.constraints import Lagrangian, WorstCase
from leeway.optimize.course import aim_points_mm, arrange_course
from leeway.optimize.fluence import Fluence
from leeway.optimize.levels import MEAN, Levels, solve_levels, spread_gradient
from leeway.optimize.limits import _keep_worst
from leeway.optimize.problem import Problem, State
from leeway.optimize.sequencing import sequence
from leeway.optimize.solver import Merit, Objective
from leeway.optimize.spots import Spots, _diffuse_errors
from leeway.protocols.matching import match_roles
from phantoms import circle, small_case, stack


def role(name, *goals, robust=True):
    return Role(name, tuple(map(parse_goal, goals)), robust)


PROTOCOL = Protocol(
    "every kind of goal",
    (
        role("tumour", "Dmin >= 31 Gy", "D95% >= 32 Gy", "Dmean >= 34 Gy"),
        role("cord", "Dmax <= 12 Gy", "V8Gy <= 20%", "Dmean <= 3 Gy"),
        role("body", "D2cc <= 30 Gy", robust=False),
    ),
    fractions=10,
    setup_error=SetupError(bound_mm=(5.0, 5.0, 5.0)),
    beams=BeamSettings(photon_gantry_deg=(0, 120, 240), max_segments=9),
)


@pytest.fixture(scope="module", params=["fluence", "segments", "spots", "worst case"])
def setup(request):
    case, rng = small_case(), np.random.default_rng(6)
    error = replace(PROTOCOL.setup_error, range_percent=3.5 * (request.param == "spots"))
    machine = load_machine("generic-proton" if request.param == "spots" else "generic-6mv")
    matched = match_roles(PROTOCOL, case.structures, {}, [])
    patient = prepare_patient(case, PROTOCOL.roles, matched, Modality(machine.modality), [])
    course = arrange_course(patient, "HFS", None, PROTOCOL, machine, [])
    judge = Judge(
        patient, dose_region(patient, [b.geometry for b in course.beams], course.sad_mm, 5), PROTOCOL.tolerance
    )
    aim_mm = aim_points_mm(patient)
    delivery = (
        Spots(course, patient.medium, aim_mm, error, []) if request.param == "spots" else Fluence(course, aim_mm, error)
    )
    form = WorstCase if request.param == "worst case" else Lagrangian
    problem = Problem(judge, course, error, delivery, aim_mm, lattice(Axes.ALL, Scenarios.ADAPTIVE, 1, 20), form)
    variables = problem.open_beams * rng.uniform(0.7, 1.3, len(problem.open_beams))
    if request.param == "segments":
        delivery = Apertures(course, delivery, variables)
        variables = np.clip(delivery.start + rng.uniform(-1, 1, len(delivery.start)), delivery.lower, delivery.upper)
    return SimpleNamespace(problem=problem, judge=judge, state=State(delivery, variables, rng.uniform(2, 4.5, (2, 6))))


def test_the_whole_gradient_matches_differences(setup):
    problem, state = setup.problem, setup.state
    merit = Merit(problem, state, Objective(0.3, 1.0, improbability(Probability(problem.error, 6))))
    lagrangian, _ = problem.linearize(state)
    lagrangian.update_multipliers(problem.fast_dose(state, lagrangian.points), 0.5)
    at, rng = merit.pack(state), np.random.default_rng(7)
    rest = lagrangian, 1.0, 0.9 * state.variables, 0.01
    gradient = merit(at, *rest)[1]
    for part in (slice(None, -12), slice(-12, None)):
        along = np.zeros(len(at))
        along[part] = np.sign(gradient[part]) * rng.random(len(at))[part]
        expected = naive.slope(lambda packed: merit(packed, *rest)[0], at, along, 0.01)
        assert expected > 0
        assert gradient @ along == pytest.approx(expected, rel=0.01)


def test_the_optimizers_dose_is_close_to_the_final_dose_of_its_plan(setup):
    delivery, variables, judge = setup.state.delivery, setup.state.variables, setup.judge
    if not delivery.has_plan:
        with pytest.raises(TypeError, match="until it is sequenced"):
            delivery.plan(variables)
        return
    plan = delivery.plan(variables)
    tables, medium = delivery.layouts.new_tables(), judge.patient.medium
    delivery.fill(variables, tables)
    fast_gy = look_up(tables, delivery.layouts, trace(medium, delivery.beams, judge.region.positions_mm), np.zeros(3))
    written = FinalDose(plan, setup.problem.course.machine, medium)
    written_gy = written.in_region(judge.region).values[judge.region.mask]
    high = written_gy > 0.5 * written_gy.max()
    assert np.abs(fast_gy - written_gy)[high].mean() < 0.025 * written_gy.max()


def test_a_long_solve_keeps_the_places_where_goals_once_bound(setup, monkeypatch):
    problem, distances_mm = setup.problem, np.full((2, 6), 9.0)
    limit, shifts_mm = problem.limits[0], problem.shifts_mm(distances_mm).round(2)
    probes = np.flatnonzero(np.abs(shifts_mm).min(axis=1) > 1)[:5]
    monkeypatch.setattr(problem, "limits", [limit])
    monkeypatch.setattr(problem, "_anchored", [])
    monkeypatch.setattr(limit, "multipliers", np.ones(1))
    found = []
    for probe in probes:
        monkeypatch.setattr(limit, "probes", np.array([probe]))
        found.append({anchor for anchor in problem._anchors_mm(distances_mm) if all(anchor)})
    assert found[:4] == [{tuple(shifts_mm[probe])} for probe in probes[:4]]
    assert found[4] == set(map(tuple, shifts_mm[probes]))


def test_a_distance_that_the_dose_does_not_bear_out_is_shortened():
    case, machine = small_case(), load_machine("generic-6mv")
    protocol = Protocol(
        "loose", (role("tumour", "Dmin >= 20 Gy"), role("body", robust=False)), 10, PROTOCOL.setup_error
    )
    patient = prepare_patient(case, protocol.roles, match_roles(protocol, case.structures, {}, []), Modality.PHOTON, [])
    course, aim_mm = arrange_course(patient, "HFS", None, protocol, machine, []), aim_points_mm(patient)
    judge = Judge(
        patient, dose_region(patient, [b.geometry for b in course.beams], course.sad_mm, 30), protocol.tolerance
    )
    fluence = Fluence(course, aim_mm, protocol.setup_error)
    problem = Problem(judge, course, protocol.setup_error, fluence, aim_mm, np.zeros((1, 3)))
    segments = Apertures(course, fluence, 1.3 * problem.open_beams)
    plan = segments.plan(segments.start)
    final, estimate = FinalDose(plan, machine, patient.medium), Estimate(judge, FastDose.of(plan, machine))
    estimate.calibrate(final, [])
    error, largest = SetupError(bound_mm=(1.0, 1.0, 30.0)), UncertaintySet((1.0, 1.0, 1.0, 1.0, 30.0, 1.0))
    found = tolerated_sets(judge, estimate, final, error, {"tumour": largest}, Scenarios.AXES)["tumour"]
    at_reach, beyond = (final.in_region(judge.region, (0, 0, found[Direction.SUPERIOR] + mm)) for mm in (0, 0.2))
    assert found[Direction.LEFT] == 1
    assert judge.worst_miss("tumour", at_reach) <= 1 < judge.worst_miss("tumour", beyond)


def test_levels_and_their_gradients_match_root_finding():
    rng = np.random.default_rng(8)
    dose_gy, volumes_cc = rng.uniform(0, 80, 900).astype(np.float32), rng.uniform(0, 0.02, 900).astype(np.float32)
    rows = np.array([0, 300, 600, 900]), np.array([1.0, -1, -1]), np.array([1.2, 0.1, MEAN]), np.zeros(3)
    levels, pulls = Levels(*rows, volumes_cc, np.full(900, 1 / 0.9, dtype=np.float32)), np.array([1.0, 2.0, 3.0])

    def twin(dose):
        hot = naive.smooth_quantile(dose[:300], volumes_cc[:300], 1.2, 0.9)
        cold = naive.smooth_quantile(-dose[300:600], volumes_cc[300:600], 0.1, 0.9)
        return np.array([hot, cold, -np.average(dose[600:], weights=volumes_cc[600:].astype(float))])

    found_gy, along = solve_levels(levels, dose_gy), rng.normal(size=900)
    assert found_gy == pytest.approx(twin(dose_gy), abs=1e-4)
    expected = naive.slope(lambda dose: pulls @ twin(dose), dose_gy.astype(float), along, 1e-4)
    assert spread_gradient(levels, dose_gy, found_gy, pulls) @ along == pytest.approx(expected, rel=1e-3)


def test_the_scan_ranks_doses_at_a_volume_as_sorting_does():
    doses_gy = np.random.default_rng(11).uniform(0, 80, (4000, 5)).astype(np.float32)
    found_gy = doses_at_volume(doses_gy, np.full(4000, 0.01), 8.0, 100.0)
    assert found_gy == pytest.approx(np.sort(doses_gy, axis=0)[-800], abs=0.1)


def test_the_scan_keeps_the_worst_pair_of_each_cell():
    rng = np.random.default_rng(12)
    signed_gy, places, shifts = rng.random((40, 6), np.float32), rng.uniform(1, 2, (40, 3)), rng.uniform(-1, 1, (6, 3))
    best_gy, pairs = np.full((3, 3, 3), -np.inf, np.float32), np.zeros((3, 3, 3), np.int64)
    _keep_worst(signed_gy, places, shifts, 0, best_gy, pairs)
    cells = (places[:, None] - shifts).astype(int)
    for cell in np.unique(cells.reshape(-1, 3), axis=0):
        probe, sample = divmod(pairs[tuple(cell)], 40)
        assert signed_gy[sample, probe] == best_gy[tuple(cell)] == signed_gy[(cells == cell).all(axis=2)].max()


def test_rounding_small_spots_keeps_the_sum_of_each_layer():
    weights, least = np.random.default_rng(13).uniform(0, 1.5, (30, 30, 2)), np.array([1.0, 2.0])
    rounded = weights.copy()
    _diffuse_errors(rounded, np.ones(weights.shape, dtype=bool), least)
    assert ((rounded == 0) | (rounded >= least)).all()
    assert rounded.sum(axis=(0, 1)) == pytest.approx(weights.sum(axis=(0, 1)), rel=0.02)


def test_a_margin_around_a_ball_gives_a_larger_ball():
    case = small_case()
    matched = match_roles(PROTOCOL, case.structures, {}, [])
    patient = prepare_patient(case, PROTOCOL.roles, matched, Modality.PHOTON, [])
    grown = with_margins(patient, 6 * lattice(Axes.ALL, Scenarios.ADAPTIVE, 10, 200)).rois
    assert (grown["tumour"].solid.volume_cc * 750 / np.pi) ** (1 / 3) == pytest.approx(17, abs=0.4)
    swept = with_margins(patient, np.outer(np.linspace(0, 4, 9), [0, 1, 0])).rois["tumour"].solid
    assert swept.bounds_mm - patient.rois["tumour"].solid.bounds_mm == pytest.approx(
        np.outer([0, 4], [0, 1, 0]), abs=0.11
    )
    lesions = stack("Tumour", {z: [circle(5.0)] for z in (-12.0, -9, 9, 12)})
    parted = prepare_patient(case, PROTOCOL.roles, matched | {"tumour": lesions}, Modality.PHOTON, [])
    assert with_margins(parted, np.zeros((1, 3))).rois["tumour"].solid.volume_cc == pytest.approx(0.3 * np.pi, rel=0.03)
    assert grown["cord"] is patient.rois["cord"]
    assert towards_robust_organs(patient) == {Direction.POSTERIOR}


def test_sequencing_recovers_a_sum_of_openings_and_keeps_its_limits():
    steps = np.zeros((4, 9))
    steps[:, 1:8] += 5
    steps[1:3, 2:5] += 3
    rough = np.random.default_rng(9).uniform(0, 10, (5, 8))
    (exact,) = sequence([steps], most_segments=6, least_weight=0.1)
    assert exact.fluence(9) == pytest.approx(steps, abs=0.11)
    several = sequence([steps, rough], most_segments=7, least_weight=1.5)
    assert sum(len(openings.weights) for openings in several) <= 7
    assert min(openings.weights.min() for openings in several) >= 1.5


def test_each_row_of_a_single_segment_takes_the_best_opening():
    fluence = np.random.default_rng(10).uniform(0, 10, (6, 7)) ** 2
    (openings,) = sequence([fluence], most_segments=1, least_weight=0.0)
    for row, given in zip(fluence, openings.fluence(7), strict=True):
        cells = np.arange(7)
        trials = [openings.weights[0] * ((a <= cells) & (cells < b)) for a, b in [(0, 0), *combinations(range(8), 2)]]
        assert np.sum((row - given) ** 2) == pytest.approx(min(np.sum((row - trial) ** 2) for trial in trials))
