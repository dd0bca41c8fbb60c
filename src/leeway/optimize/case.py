"""What a planning method starts from, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from leeway.delivery.beam_setup import BeamSetup
from leeway.dose.final.dose import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import GoalEvaluator
from leeway.model.choices import StopReason
from leeway.model.goal import Objective, RoleGoal
from leeway.model.plan import Plan
from leeway.model.setup_error import Direction, SetupError
from leeway.uncertainty.sets import UncertaintySet


@dataclass(frozen=True, eq=False)
class PreparedCase:
    """`aim` is the sampled probability that is asked for, unless that is the highest."""

    setup: BeamSetup
    error: SetupError
    evaluator: GoalEvaluator
    aim: float | None = None


@dataclass(frozen=True)
class SolveReport:
    stage: str
    stop_reason: StopReason
    rounds: int
    rejected_rounds: int
    final_doses: int


@dataclass(frozen=True, eq=False)
class Planned:
    """Only the paper's method has `sets`, with the `estimate` that it found them in.

    Its `prices` describe the `priced_sets`, those of stage 1. `outranking` are, for each goal that may give way, the
    goals of no lower rank that pull against it. With an aim, `steering_share` is the share of the steering courses that
    pass, and it `has_least_dose` unless the likeliest plan had to be made.
    """

    plan: Plan
    dose: FinalDose
    solves: Sequence[SolveReport] = ()
    conflicting: Sequence[RoleGoal] = ()
    outranking: Mapping[RoleGoal, Sequence[RoleGoal]] = field(default_factory=dict)
    objectives: Sequence[tuple[str, Objective]] = ()
    sets: Mapping[str, UncertaintySet] | None = None
    estimate: Estimate | None = None
    prices: Mapping[RoleGoal, float] = field(default_factory=dict)
    priced_sets: Mapping[str, UncertaintySet] = field(default_factory=dict)
    margins_mm: Mapping[Direction, float] = field(default_factory=dict)
    steering_share: float | None = None
    has_least_dose: bool = False
