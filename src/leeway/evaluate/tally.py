"""The paper's Table II: how many robust goals hold, counted over each ROI's own scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

from leeway.dose.final import FinalDose, Wanted
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goals import Judge
from leeway.model.arrays import Vector
from leeway.model.uncertainty import NO_SHIFT, SetupError, UncertaintySet, directions_of


@dataclass(frozen=True, eq=False)
class Tally:
    """`dvhs` are each role's, without a shift and then at the ends of its set, all without range error."""

    met: int
    counted: int
    dvhs: Mapping[str, list[Dvh]]


def tallies(judge: Judge, dose: FinalDose, error: SetupError, *families: Mapping[str, UncertaintySet]) -> list[Tally]:
    """One for each family of sets, in the final dose. A goal counts if it holds under every range error."""

    def shifts_mm(own: UncertaintySet) -> list[Vector]:
        return [NO_SHIFT, *map(own.end_mm, directions_of(error.axes))]

    all_mm = dict.fromkeys(shift_mm for sets in families for own in sets.values() for shift_mm in shifts_mm(own))
    errors = list(product(all_mm, error.range_errors))
    doses_gy = dict(zip(errors, dose.each([Wanted(judge.near, *own) for own in errors]), strict=True))

    def tally(sets: Mapping[str, UncertaintySet]) -> Tally:
        held: list[bool] = []
        shown: dict[str, list[Dvh]] = {role: [] for role in sets}
        for role, own in sets.items():
            for shift_mm in shifts_mm(own):
                dvhs = [judge.dvh(role, doses_gy[shift_mm, off]) for off in error.range_errors]
                verdicts = zip(*(judge.verdicts({role: dvh}) for dvh in dvhs), strict=True)
                held += [all(verdict.is_met for verdict in same_goal) for same_goal in verdicts]
                shown[role].append(dvhs[0])
        return Tally(sum(held), len(held), shown)

    return [tally(sets) for sets in families]
