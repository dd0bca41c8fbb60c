"""What a physicist looks at in plan review, whatever the goals say: cold and hot spots, conformity and spill."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from leeway.anatomy.parts import SKIN_MM
from leeway.anatomy.patient import Roi
from leeway.anatomy.voxels import VOXEL_CC, partial_volumes
from leeway.evaluate.goals import GoalEvaluator
from leeway.evaluate.indices import isodose_around
from leeway.model.goal import Metric, Part, Statistic
from leeway.model.grid import GRID_SPACING_MM, Volume
from leeway.model.prescription import (
    HOT_SPOT,
    MEDIAN,
    NEAR_MAXIMUM,
    NEAR_MINIMUM,
    SPILL_MM,
    highest_asked_gy,
    is_peaked,
)
from leeway.model.protocol import BODY, Protocol
from leeway.support.arrays import Floats, Vector, vector
from leeway.support.notices import Notice, WarningKind
from leeway.uncertainty.sets import WITHOUT_ERROR, NamedScenario

# What is objected to. Doses are shares of a target's level.
_COLD_SHARE, _HOT_SHARE, _HOT_SPOT_SHARE = 0.85, 1.10, 1.15
_MOST_INHOMOGENEOUS, _MOST_CONFORMITY, _MOST_GRADIENT = 0.2, 2.0, 10.0
_SPILL_CC, _SPILL_SHARE = 1.0, 0.95
_LEAST_EXCESS_CC = 5.0  # a penumbra alone doubles a tiny target
_COVERAGE_SHARE = 0.95  # the isodose that covers a target; without a prescription, that is taken to be its level


@dataclass(frozen=True)
class TargetCheck:
    """The near-minimum is that under the skin; the near-maximum, median and homogeneity are apart from higher targets.

    The other indices are of the level's isodose, and of this target with all whose level is no lower.
    """

    role: str
    level_gy: float
    near_minimum_gy: float
    median_gy: float
    near_maximum_gy: float
    homogeneity_index: float
    conformity_index: float
    paddick_index: float
    gradient_index: float
    worst_near_minimum_gy: float
    worst_scenario: str


@dataclass(frozen=True)
class PlanChecks:
    """`hot_spot_gy` is the body's D0.1cc, and `spill_gy` the D1cc of what lies far from every target."""

    targets: Sequence[TargetCheck]
    hot_spot_gy: float
    hot_spot_mm: Vector
    hot_spot_in_target: bool
    spill_gy: float


class PlanChecker:
    """It reads the nominal dose first, then those of the other written scenarios."""

    def __init__(self, evaluator: GoalEvaluator, protocol: Protocol, nominal_gy: Volume) -> None:
        patient, grid, reach_mm = evaluator.patient, nominal_gy.grid, protocol.setup_error.farthest_mm
        self._evaluator, self._targets, self._body = evaluator, patient.targets, evaluator.dvh(BODY, nominal_gy)
        self._robust = {role.name for role in protocol.roles if role.has_robust_coverage}
        self._checks = {roi.role.name: self._of_target(roi, nominal_gy) for roi in self._targets}
        body_share = partial_volumes(patient.rois[BODY].solid, grid)
        shares = {roi.role.name: partial_volumes(roi.solid, grid) for roi in self._targets}
        # A robust target is meant to have dose in all of its largest set, as if that were its PTV.
        beyond_mm = {name: _distance_mm(share) - reach_mm * (name in self._robust) for name, share in shares.items()}

        def nearest_mm(targets: Sequence[Roi]) -> Floats:
            return np.min([beyond_mm[roi.role.name] for roi in targets], axis=0)

        self._intended_cc = {
            name: VOXEL_CC * float(body_share[nearest_mm(patient.targets_from(name)) <= 0].sum()) for name in shares
        }
        in_body_gy = nominal_gy.values * (body_share >= 0.5)
        far_gy = np.sort(in_body_gy[nearest_mm(self._targets) > SPILL_MM])[-round(_SPILL_CC / VOXEL_CC) :]
        k, j, i = np.unravel_index(in_body_gy.argmax(), grid.shape)
        self._whole = PlanChecks(
            targets=(),
            hot_spot_gy=self._body.value(HOT_SPOT),
            hot_spot_mm=vector([grid.x_mm[i], grid.y_mm[j], grid.z_mm[k]]),
            hot_spot_in_target=any(share[k, j, i] > 0 for share in shares.values()),
            spill_gy=float(far_gy[0]) if len(far_gy) else 0.0,
        )

    def _of_target(self, roi: Roi, dose_gy: Volume) -> TargetCheck:
        name, apart = roi.role.name, self._evaluator.dvh(roi.role.name, dose_gy, Part.APART)
        near_minimum_gy = self._evaluator.dvh(name, dose_gy, Part.UNDER_SKIN).value(NEAR_MINIMUM)
        isodose = isodose_around(self._evaluator, name, _isodose_gy(roi), dose_gy, self._body)
        return TargetCheck(
            role=name,
            level_gy=roi.role.level_gy,
            near_minimum_gy=near_minimum_gy,
            median_gy=apart.value(MEDIAN),
            near_maximum_gy=apart.value(NEAR_MAXIMUM),
            homogeneity_index=apart.value(Metric(Statistic.HOMOGENEITY)),
            conformity_index=isodose.index(Statistic.CONFORMITY),
            paddick_index=isodose.index(Statistic.PADDICK),
            gradient_index=isodose.index(Statistic.GRADIENT),
            worst_near_minimum_gy=near_minimum_gy,
            worst_scenario=WITHOUT_ERROR.name,
        )

    def add(self, sharing: Sequence[NamedScenario], dose_gy: Volume) -> None:
        """A cold spot also counts where a target's set ends. These scenarios all have this dose."""
        for name in self._robust & {role for named in sharing for role in named.roles}:
            named = next((one for one in sharing if one.name.startswith(f"{name}-")), sharing[0])
            found_gy = self._evaluator.dvh(name, dose_gy, Part.UNDER_SKIN).value(NEAR_MINIMUM)
            if found_gy < (check := self._checks[name]).worst_near_minimum_gy:
                self._checks[name] = replace(check, worst_near_minimum_gy=found_gy, worst_scenario=named.name)

    @property
    def checks(self) -> PlanChecks:
        return replace(self._whole, targets=tuple(self._checks.values()))

    def objections(self) -> list[Notice]:
        found = [notice for roi in self._targets for notice in self._to_target(roi, self._checks[roi.role.name])]
        return [*found, *self._to_the_rest()]

    def _to_target(self, roi: Roi, check: TargetCheck) -> Iterator[Notice]:
        role, level_gy = roi.role, roi.role.level_gy
        remedy = "" if role.prescription else f" A prescription_gy for {role.name} makes the optimizer avoid that."

        def of_level(dose_gy: float) -> str:
            return f"{dose_gy:.1f} Gy, {dose_gy / level_gy:.0%} of its {level_gy:g} Gy"

        if is_cold := check.worst_near_minimum_gy < _COLD_SHARE * level_gy:
            is_nominal = check.near_minimum_gy < _COLD_SHARE * level_gy
            where = f" from {SKIN_MM:g} mm under the skin" * bool(roi.parts.get(Part.UNDER_SKIN))
            where += "" if is_nominal else f" in the scenario {check.worst_scenario}"
            cold_gy = check.near_minimum_gy if is_nominal else check.worst_near_minimum_gy
            yield Notice(
                WarningKind.COLD_SPOT, f"{role.name} has a cold spot: D99.9%{where} is {of_level(cold_gy)}.{remedy}"
            )
        # All of a target that is too close to a higher one lies in that one's fall-off.
        if not is_peaked(role, self._evaluator.patient.highest_level_gy) and roi.parts.get(Part.APART, True):
            where = " apart from higher targets" * (Part.APART in roi.parts)
            if check.near_maximum_gy > _HOT_SHARE * _intended_gy(roi):
                text = f"{role.name} is too hot: D2%{where} is {of_level(check.near_maximum_gy)}.{remedy}"
                yield Notice(WarningKind.HOT_SPOT, text)
            elif check.homogeneity_index > _MOST_INHOMOGENEOUS and not is_cold and Part.UNDER_SKIN not in roi.parts:
                text = f"The dose in {role.name} is uneven: its homogeneity index is {check.homogeneity_index:.2f}."
                yield Notice(WarningKind.HOMOGENEITY, text + remedy)
        isodose_gy = _isodose_gy(roi)
        enclosed_cc, intended_cc = self._body.cc_at(isodose_gy), self._intended_cc[role.name]
        if enclosed_cc > max(_MOST_CONFORMITY * intended_cc, intended_cc + _LEAST_EXCESS_CC):
            yield Notice(
                WarningKind.CONFORMITY,
                f"The {isodose_gy:.1f} Gy isodose of {role.name} encloses {enclosed_cc:.0f} cc, where "
                f"{intended_cc:.0f} cc need that dose, any robust target's largest set included.{remedy}",
            )
        if check.gradient_index > _MOST_GRADIENT and enclosed_cc > intended_cc / 2 and self._is_lowest(roi):
            yield Notice(
                WarningKind.CONFORMITY,
                f"The dose falls off slowly around {role.name}: its gradient index is {check.gradient_index:.1f}. "
                "More beam directions would help, also with the couch turned.",
            )

    def _is_lowest(self, roi: Roi) -> bool:
        return len(self._evaluator.patient.targets_from(roi.role.name)) == len(self._targets)

    def _to_the_rest(self) -> Iterator[Notice]:
        whole, top_gy = self._whole, self._evaluator.patient.highest_level_gy
        highest = [roi for roi in self._targets if roi.role.level_gy == top_gy]
        intended_gy = max(map(_intended_gy, highest))
        is_meant = whole.hot_spot_in_target and any(is_peaked(roi.role, top_gy) for roi in highest)
        if (
            whole.hot_spot_gy > (_HOT_SPOT_SHARE if whole.hot_spot_in_target else _HOT_SHARE) * intended_gy
            and not is_meant
        ):
            place = ", ".join(f"{mm + 0.0:.0f}" for mm in whole.hot_spot_mm)
            yield Notice(
                WarningKind.HOT_SPOT,
                f"There is a hot spot {'inside' if whole.hot_spot_in_target else 'outside'} the targets, at ({place}) "
                f"mm: D0.1cc is {whole.hot_spot_gy:.1f} Gy, {whole.hot_spot_gy / top_gy:.0%} of {top_gy:g} Gy.",
            )
        if whole.spill_gy > _SPILL_SHARE * intended_gy:
            yield Notice(
                WarningKind.CONFORMITY,
                f"High dose spills far from the targets: {_SPILL_CC:g} cc over {SPILL_MM:g} mm from them gets "
                f"{whole.spill_gy:.1f} Gy, {whole.spill_gy / top_gy:.0%} of {top_gy:g} Gy.",
            )


def _intended_gy(roi: Roi) -> float:
    return highest_asked_gy(roi.role) / (1.0 if roi.role.prescription else _COVERAGE_SHARE)


def _isodose_gy(roi: Roi) -> float:
    return roi.role.level_gy * (_COVERAGE_SHARE if roi.role.prescription else 1.0)


def _distance_mm(share: Floats) -> Floats:
    """From each voxel's centre to the ROI, as far as the checks look; negative inside."""
    is_inside, found_mm = share >= min(0.5, share.max()), np.full(share.shape, np.inf, dtype=np.float32)
    reach = round(4 * SPILL_MM / GRID_SPACING_MM)
    box = tuple(slice(max(at.min() - reach, 0), at.max() + reach + 1) for at in np.nonzero(is_inside))
    found_mm[box] = (distance_transform_edt(~is_inside[box]) - 0.3) * GRID_SPACING_MM
    return found_mm
