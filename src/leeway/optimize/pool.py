"""The scenario pool: where a goal has been found to bind, with the multipliers there."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from leeway.support.arrays import Floats, Ints, Mask

NEVER = -1


def _no_integers() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class ScenarioPool:
    """One goal's pool. An entry is a scenario of the lattice, and for a minimum or maximum also a point of the ROI.

    `last_active` is the round in which it last had a multiplier. `earlier_multipliers` are those before the latest
    update, which a rejected step goes back to.
    """

    scenarios: Ints = field(default_factory=_no_integers)
    points: Ints = field(default_factory=_no_integers)
    last_active: Ints = field(default_factory=_no_integers)
    multipliers: Floats = field(default_factory=lambda: np.empty(0))
    earlier_multipliers: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.scenarios)

    def picked(self, entries: Ints | Mask) -> "ScenarioPool":
        return ScenarioPool(*(getattr(self, column.name)[entries] for column in fields(self)))

    def retained(self, capacity: int) -> "ScenarioPool":
        """All entries that have a multiplier, and of those that once had one, the latest up to the capacity."""
        is_kept = (self.multipliers > 0) | (self.earlier_multipliers > 0)
        latest = np.argsort(-self.last_active, kind="stable")[:capacity]
        is_kept[latest] |= self.last_active[latest] != NEVER
        return self.picked(is_kept)

    def extended(self, scenarios: Ints, points: Ints | int = 0) -> "ScenarioPool":
        added = 0, len(scenarios)
        return ScenarioPool(
            np.concatenate([self.scenarios, scenarios]),
            np.concatenate([self.points, np.broadcast_to(points, len(scenarios))]),
            np.pad(self.last_active, added, constant_values=NEVER),
            np.pad(self.multipliers, added),
            np.pad(self.earlier_multipliers, added),
        )

    def updated(self, multipliers: Floats, round_number: int) -> "ScenarioPool":
        last_active = np.where(multipliers > 0, round_number, self.last_active)
        return replace(self, last_active=last_active, multipliers=multipliers, earlier_multipliers=self.multipliers)

    def reverted(self) -> "ScenarioPool":
        return replace(self, multipliers=self.earlier_multipliers)
