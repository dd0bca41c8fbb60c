from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

import naive
from leeway.anatomy.margin import towards_robust_organs, with_margins
from leeway.anatomy.patient import prepare_patient
from leeway.delivery.beam_setup import arrange_beams
from leeway.delivery.sequencing import Shaping, sequence
from leeway.delivery.spots import _diffuse_errors
from leeway.dose.extent import dose_region
from leeway.dose.fast.lookup import look_up
from leeway.dose.final.dose import FinalDose
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.points import doses_at_volume
from leeway.evaluate.verify_sets import verified_sets
from leeway.machines.file import load_machine
from leeway.model.choices import Axes, Modality, Scenarios, StopReason, Technique
from leeway.model.protocol import Arc, BeamGroup, BeamSettings, Protocol, Role
from leeway.model.scenario import Scenario
from leeway.model.setup_error import Direction, SetupError
from leeway.optimize.case import PreparedCase
from leeway.optimize.formulation import minimize_healthy_dose
from leeway.optimize.planner import Planner
from leeway.optimize.pool import ScenarioPool
from leeway.optimize.scan import scan
from leeway.optimize.solver import solve
from leeway.optimize.state import Iterate, SolverState
from leeway.optimize.subproblem import Subproblem
from leeway.optimize.terms.dvh_quantile import MEAN, Quantiles, quantile_gradient, solve_quantiles
from leeway.optimize.terms.extreme_goal import _keep_worst
from leeway.optimize.terms.worst_case import WorstCase
from leeway.protocols.goal_syntax import parse_goal
from leeway.protocols.matching import match_roles
from leeway.support.errors import InputError
from leeway.support.run import Run
from leeway.uncertainty.lattice import lattice_places
from leeway.uncertainty.sets import UncertaintySet
from phantoms import circle, small_case, stack
from servers import ROOT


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
    beams=BeamSettings(photon_gantry_deg=(0, 120, 240), max_segments=9, arc=(Arc(260, 100), Arc(60, 20, couch_deg=30))),
)


def planner_for(protocol, machine_name, places, reach_mm=5, technique=None):
    case, machine = small_case(), load_machine(machine_name)
    matched = match_roles(protocol, case.structures, {}, [])
    patient = prepare_patient(case, protocol, matched, Modality(machine.modality), [])
    setup = arrange_beams(patient, "HFS", None, protocol, machine, [], technique)
    region = dose_region(patient, [beam.geometry for beam in setup.beams], setup.sad_mm, reach_mm)
    evaluator = GoalEvaluator(patient, region, protocol.tolerance)
    return Planner(PreparedCase(setup, protocol.setup_error, evaluator), places, Run(None)), evaluator


SETUPS = ["fluence", "segments", "spots", "worst case", "ideal arcs", "arcs"]
OFF_CENTRE_MM = (12.0, -15.0, 6.0)
# Its rotations move the ROIs about as far as its shifts do, around an isocentre that is not the origin.
WHOLE_COURSE = replace(
    PROTOCOL,
    setup_error=SetupError(Axes.ALL, (1.0, 1.5, 2.0), (5.0, 5.0, 5.0), 0.0, (3.0, 2.0, 1.0), (4.0, 3.0, 5.0), 0.0, 10),
    beams=BeamSettings(
        photon=(BeamGroup((0, 120, 240), isocenter_mm=OFF_CENTRE_MM),),
        proton=(BeamGroup((0, 270), isocenter_mm=OFF_CENTRE_MM),),
        arc=(Arc(260, 100, isocenter_mm=OFF_CENTRE_MM),),
    ),
)


@pytest.fixture(scope="module", params=[*SETUPS, "course of fluence", "course of spots", "course of ideal arcs"])
def setup(request):
    has_spots, rng = "spots" in request.param, np.random.default_rng(6)
    protocol = WHOLE_COURSE if "course" in request.param else PROTOCOL
    protocol = replace(protocol, setup_error=replace(protocol.setup_error, range_percent=3.5 * has_spots))
    places = lattice_places(Axes.ALL, Scenarios.ADAPTIVE, 1, 20)
    technique = Technique.VMAT if "arcs" in request.param else None
    planner, evaluator = planner_for(protocol, "generic-proton" if has_spots else "generic-6mv", places, 5, technique)
    formulation = minimize_healthy_dose(planner.geometry, evaluator, planner.lattice, planner.lattice.largest_mm)
    formulation = replace(formulation, worst_case=WorstCase(100.0) if request.param == "worst case" else None)
    ideal, weights = planner.geometry.ideal, planner.geometry.open_beams
    state = SolverState(Iterate(ideal, weights * rng.uniform(0.7, 1.3, len(weights)), rng.uniform(2, 4.5, (2, 6))))
    if request.param in ("segments", "spots", "arcs"):
        delivery = state.deliverable(ideal).iterate.delivery
        variables = np.clip(delivery.start + rng.uniform(-0.3, 1, len(delivery.start)), delivery.lower, delivery.upper)
        state = SolverState(Iterate(delivery, variables, state.iterate.distances_mm))
    return SimpleNamespace(planner=planner, formulation=formulation, state=replace(state, penalties=(2.0, 1.0)))


@pytest.mark.parametrize("penalty", [0.001, 10.0])
def test_the_whole_gradient_matches_differences_with_and_without_slack(setup, penalty):
    formulation, calibration, iterate = setup.formulation, setup.planner.calibration, setup.state.iterate
    state = replace(setup.state, penalties=(2 * penalty, penalty), trust=0.1)
    calibration.follow(iterate)
    first = scan(formulation, iterate, {}, calibration.estimate)
    pools = first.updated_pools(Subproblem(formulation, first, state).merit(iterate).penalized, 1)
    centre = replace(state, iterate=replace(iterate, variables=0.9 * iterate.variables))
    subproblem = Subproblem(formulation, scan(formulation, iterate, pools, calibration.estimate), centre)
    assert (subproblem.merit(iterate).penalized.slack_cost > 0) == (penalty > 1)
    at, rng = subproblem.pack(iterate), np.random.default_rng(7)
    gradient = subproblem(at)[1]
    for part in (slice(None, -12), slice(-12, None)):
        along = np.zeros(len(at))
        along[part] = np.sign(gradient[part]) * rng.random(len(at))[part]
        expected = naive.slope(lambda packed: subproblem(packed)[0], at, along, 0.01)
        assert expected > 0
        assert gradient @ along == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("setup", ["segments", "spots", "arcs"], indirect=True)
def test_the_optimizers_dose_is_close_to_the_final_dose_of_its_plan(setup):
    delivery, variables, geometry = setup.state.iterate.delivery, setup.state.iterate.variables, setup.planner.geometry
    fast_gy = look_up(delivery.tables(variables), delivery.layouts, geometry.voxels, np.zeros(3))
    written = FinalDose(delivery.plan(variables), geometry.setup.machine, geometry.patient.medium)
    written_gy = written.in_region(geometry.region).values[geometry.region.mask]
    high = written_gy > 0.5 * written_gy.max()
    assert np.abs(fast_gy - written_gy)[high].mean() < 0.025 * written_gy.max()


def test_a_distance_that_the_dose_does_not_bear_out_is_shortened():
    roles = role("tumour", "Dmin >= 20 Gy"), role("body", robust=False)
    planner, evaluator = planner_for(
        Protocol("loose", roles, 10, PROTOCOL.setup_error), "generic-6mv", np.zeros((1, 3)), 30
    )
    ideal = planner.geometry.ideal
    iterate = (
        SolverState(Iterate(ideal, 1.3 * planner.geometry.open_beams, np.zeros((1, 6)))).deliverable(ideal).iterate
    )
    final, estimate = planner.calibration.calibrate(iterate, None), planner.calibration.estimate
    error, largest = SetupError(bound_mm=(1.0, 1.0, 30.0)), UncertaintySet((1.0, 1.0, 1.0, 1.0, 30.0, 1.0))
    found = verified_sets(evaluator, estimate, final, error, {"tumour": largest}, Scenarios.AXES)["tumour"]
    shifts = (Scenario((0, 0, found[Direction.SUPERIOR] + mm)) for mm in (0, 0.2))
    at_reach, beyond = (final.in_region(evaluator.region, scenario) for scenario in shifts)
    assert found[Direction.LEFT] == 1
    assert evaluator.worst_miss("tumour", at_reach) <= 1 < evaluator.worst_miss("tumour", beyond)


SOLVED = Protocol(
    "quick",
    (role("tumour", "D95% >= 30 Gy"), role("cord", "Dmax <= 14 Gy"), role("body", "Dmax <= 36 Gy", robust=False)),
    fractions=10,
    setup_error=SetupError(Axes.AP, (3.0, 3.0, 3.0), (5.0, 5.0, 5.0)),
    beams=BeamSettings(photon_gantry_deg=(0, 120, 240), max_segments=9),
)


def at_bounds(machine_name, protocol=SOLVED):
    planner, evaluator = planner_for(protocol, machine_name, lattice_places(Axes.AP, Scenarios.AXES, 2, 0))
    return planner, minimize_healthy_dose(planner.geometry, evaluator, planner.lattice, planner.lattice.largest_mm)


def deliverable_start(planner, formulation):
    return solve(formulation, planner.start, planner.calibration, most_rounds=3).state.deliverable(
        planner.geometry.ideal
    )


@pytest.mark.parametrize("machine_name", ["generic-6mv", "generic-proton"])
def test_a_saved_solve_continues_elsewhere_and_a_finished_one_stops_at_once(machine_name, tmp_path):
    def reopened(solution):
        solution.state.save(tmp_path / "state.npz")
        planner, formulation = at_bounds(machine_name)
        return solve(formulation, SolverState.load(tmp_path / "state.npz", planner.geometry.ideal), planner.calibration)

    planner, formulation = at_bounds(machine_name)
    begun = solve(formulation, deliverable_start(planner, formulation), planner.calibration, most_rounds=1)
    assert begun.reason is StopReason.ROUND_LIMIT
    finished = reopened(begun)
    assert finished.reason is StopReason.CONVERGED
    assert finished.state.rounds == begun.state.rounds + finished.rounds > begun.state.rounds
    again = reopened(finished)
    assert (again.reason, again.rounds) == (StopReason.CONVERGED, 0)
    assert np.array_equal(again.state.iterate.variables, finished.state.iterate.variables)
    planner, narrower = at_bounds(machine_name, replace(SOLVED, roles=(SOLVED.roles[0], SOLVED.roles[2])))
    assert solve(narrower, again.state, planner.calibration, most_rounds=1).rounds == 1
    turned = BeamSettings(photon_gantry_deg=(120, 0, 240), proton_gantry_deg=(270, 90), max_segments=9)
    other = at_bounds(machine_name, replace(SOLVED, beams=turned))[0]
    with pytest.raises(InputError, match="no saved solve of this case"):
        SolverState.load(tmp_path / "state.npz", other.geometry.ideal)


def test_a_step_that_the_better_dose_disowns_is_rejected(monkeypatch):
    planner, formulation = at_bounds("generic-6mv")
    start = solve(formulation, planner.start, planner.calibration, most_rounds=3).state
    monkeypatch.setattr(Subproblem, "solve", lambda *_: replace(start.iterate, variables=1.3 * start.iterate.variables))
    found = solve(formulation, replace(start, gain=np.inf), planner.calibration)
    assert found.reason is StopReason.STALLED
    assert found.rejected_rounds == found.rounds > 1
    assert found.state.iterate is start.iterate


def test_a_new_kind_of_term_needs_nothing_but_itself():
    """The example in docs/development.md."""
    text = (ROOT / "docs/development.md").read_text().split("```python")[1].partition("```")[0]
    exec(text, found := {})
    planner, usual = at_bounds("generic-6mv")
    term = found["GeneralizedEud"](planner.geometry, "cord", 8.0, weight=3.0)
    values_gy = []
    for formulation in (usual, replace(usual, objective=(*usual.objective, term))):
        iterate = solve(formulation, planner.start, planner.calibration, most_rounds=3).state.iterate
        dose_gy = look_up(
            iterate.delivery.tables(iterate.variables), iterate.delivery.layouts, term.points, np.zeros(3)
        )
        values_gy.append(term.of_dose(dose_gy)[0])
    assert values_gy[1] < 0.8 * values_gy[0]
    along = np.random.default_rng(1).random(len(dose_gy))
    expected = naive.slope(lambda gy: term.of_dose(gy)[0], dose_gy.astype(float), along, 1e-4)
    assert term.of_dose(dose_gy)[1] @ along == pytest.approx(expected, rel=1e-3)


def test_a_tiny_hot_spot_in_a_large_roi_is_watched_point_by_point():
    roles = role("tumour", "D95% >= 30 Gy"), role("body", "D0.1cc <= 36 Gy", "D2cc <= 35 Gy", robust=False)
    formulation = at_bounds("generic-6mv", replace(SOLVED, roles=roles))[1]
    assert [constraint.needs_surface for constraint in formulation.constraints] == [False, True, False]


def test_the_pool_keeps_what_has_a_multiplier_and_the_latest_that_had_one():
    pool = ScenarioPool().extended(np.array([3, 4, 5, 6]))
    for number, multipliers in enumerate(([1.0, 0, 0, 0], [0, 1.0, 0, 0], [0, 0, 1.0, 0], [0, 0, 2.0, 0])):
        pool = pool.updated(np.array(multipliers), number)
    assert [pool.retained(capacity).scenarios.tolist() for capacity in (0, 2, 9)] == [[5], [4, 5], [3, 4, 5]]
    assert pool.reverted().multipliers.tolist() == [0, 0, 1, 0]


def test_quantiles_and_their_gradients_match_root_finding():
    rng = np.random.default_rng(8)
    dose_gy, volumes_cc = rng.uniform(0, 80, 900).astype(np.float32), rng.uniform(0, 0.02, 900).astype(np.float32)
    rows = np.array([0, 300, 600, 900]), np.array([1.0, -1, -1]), np.array([1.2, 0.1, MEAN]), np.zeros(3)
    levels, pulls = Quantiles(*rows, volumes_cc, np.full(900, 1 / 0.9, dtype=np.float32)), np.array([1.0, 2.0, 3.0])

    def twin(dose):
        hot = naive.smooth_quantile(dose[:300], volumes_cc[:300], 1.2, 0.9)
        cold = naive.smooth_quantile(-dose[300:600], volumes_cc[300:600], 0.1, 0.9)
        return np.array([hot, cold, -np.average(dose[600:], weights=volumes_cc[600:].astype(float))])

    found_gy, along = solve_quantiles(levels, dose_gy), rng.normal(size=900)
    assert found_gy == pytest.approx(twin(dose_gy), abs=1e-4)
    expected = naive.slope(lambda dose: pulls @ twin(dose), dose_gy.astype(float), along, 1e-4)
    assert quantile_gradient(levels, dose_gy, found_gy, pulls) @ along == pytest.approx(expected, rel=1e-3)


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
    patient = prepare_patient(case, PROTOCOL, matched, Modality.PHOTON, [])
    grown = with_margins(patient, 6 * lattice_places(Axes.ALL, Scenarios.ADAPTIVE, 10, 200)).rois
    assert (grown["tumour"].solid.volume_cc * 750 / np.pi) ** (1 / 3) == pytest.approx(17, abs=0.4)
    swept = with_margins(patient, np.outer(np.linspace(0, 4, 9), [0, 1, 0])).rois["tumour"].solid
    assert swept.bounds_mm - patient.rois["tumour"].solid.bounds_mm == pytest.approx(
        np.outer([0, 4], [0, 1, 0]), abs=0.11
    )
    lesions = stack("Tumour", {z: [circle(5.0)] for z in (-12.0, -9, 9, 12)})
    parted = prepare_patient(case, PROTOCOL, matched | {"tumour": lesions}, Modality.PHOTON, [])
    assert with_margins(parted, np.zeros((1, 3))).rois["tumour"].solid.volume_cc == pytest.approx(0.3 * np.pi, rel=0.03)
    assert grown["cord"] is patient.rois["cord"]
    assert towards_robust_organs(patient) == {Direction.POSTERIOR}


def test_sequencing_recovers_a_sum_of_openings_and_keeps_its_limits():
    steps = np.zeros((4, 9))
    steps[:, 1:8] += 5
    steps[1:3, 2:5] += 3
    rough = np.random.default_rng(9).uniform(0, 10, (5, 8))
    (exact,) = sequence([steps], most_segments=6, shaping=Shaping(0.1))
    assert exact.fluence(9) == pytest.approx(steps, abs=0.11)
    several = sequence([steps, rough], most_segments=7, shaping=Shaping(1.5))
    assert sum(len(openings.weights) for openings in several) <= 7
    assert min(openings.weights.min() for openings in several) >= 1.5


def test_each_row_of_a_single_segment_takes_the_best_opening():
    fluence = np.random.default_rng(10).uniform(0, 10, (6, 7)) ** 2
    (openings,) = sequence([fluence], most_segments=1, shaping=Shaping(0.0))
    for row, given in zip(fluence, openings.fluence(7), strict=True):
        cells = np.arange(7)
        trials = [openings.weights[0] * ((a <= cells) & (cells < b)) for a, b in [(0, 0), *combinations(range(8), 2)]]
        assert np.sum((row - given) ** 2) == pytest.approx(min(np.sum((row - trial) ** 2) for trial in trials))
