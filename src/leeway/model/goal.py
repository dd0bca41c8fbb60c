"""Dose-volume metrics and clinical goals, as clinicians write them."""

from dataclasses import dataclass
from enum import Enum


class Statistic(Enum):
    MIN = "Dmin"
    MAX = "Dmax"
    MEAN = "Dmean"
    DOSE_AT_VOLUME = "D"
    VOLUME_AT_DOSE = "V"


@dataclass(frozen=True)
class Metric:
    """A number read off a DVH.

    `argument` is the volume of a D metric or the dose in Gy of a V metric. `in_cc` says that the volume, be it the
    argument or the value, is in cc and not in percent of the ROI.
    """

    statistic: Statistic
    argument: float = 0.0
    in_cc: bool = False

    def hot_cc(self, roi_cc: float) -> float:
        """The volume of a D metric, in an ROI of this size."""
        return self.argument if self.in_cc else self.argument / 100 * roi_cc

    @property
    def volume_unit(self) -> str:
        return "cc" if self.in_cc else "%"

    @property
    def unit(self) -> str:
        return self.volume_unit if self.statistic is Statistic.VOLUME_AT_DOSE else "Gy"

    def __str__(self) -> str:
        if self.statistic is Statistic.DOSE_AT_VOLUME:
            return f"D{self.argument:g}{self.volume_unit}"
        if self.statistic is Statistic.VOLUME_AT_DOSE:
            return f"V{self.argument:g}Gy"
        return self.statistic.value


@dataclass(frozen=True)
class Tolerance:
    """How far a value may miss its limit and still count as met."""

    dose_gy: float = 0.5
    volume_percent: float = 0.5


@dataclass(frozen=True)
class Goal:
    metric: Metric
    is_upper: bool
    limit: float

    def __str__(self) -> str:
        unit = self.metric.unit
        return f"{self.metric} {'<=' if self.is_upper else '>='} {self.limit:g}{'' if unit == '%' else ' '}{unit}"

    @property
    def dose_gy(self) -> float:
        """The dose level of the DVH point that the goal constrains."""
        return self.metric.argument if self.metric.statistic is Statistic.VOLUME_AT_DOSE else self.limit

    def as_dose_goal(self) -> "Goal":
        """The same goal with a limit in Gy: V60Gy <= 20% says what D20% <= 60 Gy says."""
        if self.metric.statistic is not Statistic.VOLUME_AT_DOSE:
            return self
        metric = Metric(Statistic.DOSE_AT_VOLUME, self.limit, self.metric.in_cc)
        return Goal(metric, self.is_upper, self.metric.argument)

    def miss(self, value: float, tolerance: Tolerance) -> float:
        """How far the goal is missed, as a share of its tolerance."""
        return self.excess(value) / max(self.allowance(tolerance), 1e-9)

    def excess(self, value: float) -> float:
        """How far the value lies on the wrong side of the limit; negative where there is room."""
        return value - self.limit if self.is_upper else self.limit - value

    def allowance(self, tolerance: Tolerance) -> float:
        # A share of the ROI would swamp a small absolute limit on a large ROI, so cc goals take a share of the limit.
        return {
            "Gy": tolerance.dose_gy,
            "%": tolerance.volume_percent,
            "cc": tolerance.volume_percent / 100 * self.limit,
        }[self.metric.unit]

    def is_met(self, value: float, tolerance: Tolerance) -> bool:
        return self.excess(value) <= self.allowance(tolerance)


RoleGoal = tuple[str, Goal]
