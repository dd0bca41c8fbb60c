"""Dose-volume histograms: the nominal curve, its bands over the scenarios or the courses, and the goals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leeway.evaluate.distributions import Distributions
from leeway.evaluate.dvh import Dvh
from leeway.evaluate.goal_counts import GoalCount
from leeway.evaluate.outcomes import Outcome
from leeway.model.goal import Goal, Statistic
from leeway.protocols.goal_syntax import parse_goal
from leeway.report.dvh_table import volumes_cc
from leeway.report.figures import LINE_STYLES, figure_under_legend, new_figure, panels_of
from leeway.results.schema import Result
from leeway.support.arrays import Floats

_MOST_BANDS = 6  # more hide each other
_ROLES_PER_PANEL = 4
_SHOULDER_PERCENT, _SHOULDER_SHARE = 99.9, 0.85


@dataclass(frozen=True)
class GoalPoint:
    """The curve must pass under it if it `is_ceiling`, and else over it."""

    dose_gy: float
    volume_percent: float
    is_ceiling: bool


def goal_point(goal: Goal, roi_cc: float) -> GoalPoint | None:
    """None for a mean, a gEUD or an index, which no one point decides, and for more volume than the ROI has."""
    metric = goal.as_dose_goal().metric
    if metric.statistic is Statistic.DOSE_AT_VOLUME:
        percent = 100 * metric.hot_cc(roi_cc) / roi_cc
    else:
        percent = {Statistic.MIN: 100.0, Statistic.MAX: 0.0}.get(metric.statistic, np.nan)
    return GoalPoint(goal.dose_gy, percent, goal.limits_dose) if -1e-6 <= percent <= 100 + 1e-6 else None


def draw_dvhs(result: Result, outcomes: Sequence[Outcome], colours: Mapping[str, str], unit: str) -> list[Figure]:
    """All roles together. Where they are many, their bands and goals follow in a second figure, a few to a panel."""
    distinct = list({outcome.named.scenario: outcome.dvhs for outcome in outcomes}.values())
    doses_gy = _axis_gy([dvh for dvhs in distinct for dvh in dvhs.values()])
    percent = {role: np.array([_percent(dvhs[role], doses_gy) for dvhs in distinct]) for role in colours}
    bands = {role: np.array([curves.min(axis=0), curves.max(axis=0)]) for role, curves in percent.items()}
    curves = _Curves(result, distinct[0], _Bands(doses_gy, bands, alpha=0.18), colours, unit)
    if len(colours) <= _MOST_BANDS:
        return [_together(curves, with_bands=True)]
    return [_together(curves, with_bands=False), _in_panels(curves)]


def draw_percentile_dvhs(
    result: Result, nominal: Mapping[str, Dvh], distributions: Distributions, colours: Mapping[str, str], unit: str
) -> Figure:
    """The roles that have bands over the courses."""
    curves = _Curves(result, nominal, _Bands(distributions.doses_gy, distributions.bands_percent, 0.16), colours, unit)
    return _together(curves, with_bands=True) if len(curves.roles) <= _MOST_BANDS else _in_panels(curves)


def _together(curves: "_Curves", with_bands: bool) -> Figure:
    figure, legend_in = figure_under_legend(4.5, [curves.key(role) for role in curves.roles])
    (panel,) = panels_of(figure, 1, 1, (0.7, 0.2, 0.55, legend_in))
    curves.draw(panel, curves.roles, with_bands)
    return figure


def _in_panels(curves: "_Curves") -> Figure:
    targets = curves.targets
    groups = [*_in_groups(targets), *_in_groups([role for role in curves.roles if role not in targets])]
    rows = (len(groups) + 1) // 2
    in_groups = new_figure(3.3 * rows)
    panels = panels_of(in_groups, rows, 2, (0.7, 0.2, 0.55, 0.5), gaps=(0.15, 0.47))
    for panel, roles in zip(panels, groups, strict=False):
        curves.draw(panel, roles, with_bands=True)
        if roles[0] in targets:
            panel.set_xlim(left=min(map(curves.shoulder_gy, roles)))
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "columnspacing": 1}
        panel.legend(handles=[curves.key(role) for role in roles], ncols=2, frameon=False, fontsize=9, **place)
    for panel in panels[len(groups) :]:
        panel.set_axis_off()
    return in_groups


def _in_groups(roles: Sequence[str]) -> list[Sequence[str]]:
    count = -(-len(roles) // _ROLES_PER_PANEL)
    return [roles[len(roles) * n // count : len(roles) * (n + 1) // count] for n in range(count)]


@dataclass(frozen=True, eq=False)
class _Bands:
    """Each role's curves (curve, dose), from the lowest to the highest. They pair off from the outside in, and each
    pair is shaded with the opacity `alpha`."""

    doses_gy: Floats
    percent: Mapping[str, Floats]
    alpha: float


class _Curves:
    def __init__(
        self, result: Result, nominal: Mapping[str, Dvh], bands: _Bands, colours: Mapping[str, str], unit: str
    ) -> None:
        self._result, self._nominal, self._bands, self._colours, self._unit = result, nominal, bands, colours, unit
        self.roles = [role for role in colours if role in bands.percent]
        self.targets = [role for role in self.roles if result.rois[role].target]
        # The bands' own axis may end in a long stretch without volume.
        reached = np.any([bands.percent[role][-1] > 0 for role in self.roles], axis=0)
        self._doses_gy = _axis_gy([nominal[role] for role in self.roles], bands.doses_gy[reached].max(initial=0.0))

    def key(self, role: str) -> Line2D:
        """Targets are solid and bold."""
        organs = [other for other in self._colours if not self._result.rois[other].target]
        place, width = (organs.index(role), 1.6) if role in organs else (0, 2.2)
        style = LINE_STYLES[place % len(LINE_STYLES)]
        return Line2D([], [], color=self._colours[role], linestyle=style, linewidth=width, label=role)

    def shoulder_gy(self, role: str) -> float:
        """Well below the dose at which a target's band starts to fall, and below its goals."""
        falls_gy = self._bands.doses_gy[np.argmax(self._bands.percent[role][0] < _SHOULDER_PERCENT)]
        nominal = self._result.scenarios[0]
        records = (*nominal.goals, *nominal.implied_goals, *nominal.reported_goals)
        points = (
            goal_point(parse_goal(one.goal), self._nominal[role].volume_cc) for one in records if one.role == role
        )
        return _SHOULDER_SHARE * min([float(falls_gy), *(point.dose_gy for point in points if point)])

    def draw(self, panel: Axes, roles: Sequence[str], with_bands: bool) -> None:
        for role in roles:
            percent, colour, line = self._bands.percent[role], self._colours[role], self.key(role)
            line.set_data(self._doses_gy, _percent(self._nominal[role], self._doses_gy))
            panel.add_line(line)
            if prescription_gy := self._result.rois[role].prescription_gy:
                panel.axvline(prescription_gy, color=colour, linewidth=0.7, zorder=1)
            if with_bands:
                for low, high in zip(percent[: len(percent) // 2], percent[::-1], strict=False):
                    panel.fill_between(self._bands.doses_gy, low, high, color=colour, alpha=self._bands.alpha, lw=0)
                _mark_goals(panel, self._result, role, self._nominal[role].volume_cc, colour)
        _finish(panel, self._doses_gy, self._unit)


def draw_dvhs_by_method(
    result: Result, counts: Mapping[str, Sequence[GoalCount]], colours: Mapping[str, str], unit: str
) -> Figure:
    """The paper's Figure 4. Each method has a goal count at the optimized scenarios, and one at the largest errors."""
    shown = [
        (role, dvh) for pair in counts.values() for count in pair for role, dvhs in count.dvhs.items() for dvh in dvhs
    ]
    doses_gy = _axis_gy([dvh for _, dvh in shown])
    keys = [Line2D([], [], color=colours[role], linewidth=3, label=role) for role in dict(shown)]
    keys += [Line2D([], [], color="black", label="nominal and optimized scenarios")]
    keys += [Line2D([], [], color="black", linestyle=":", label="largest errors")]
    figure, legend_in = figure_under_legend(7.0, keys)
    panels = panels_of(figure, 2, 2, (0.7, 0.2, 0.55, legend_in + 0.35))
    for panel, (method, (at_optimized, at_bounds)) in zip(panels, counts.items(), strict=True):
        for goal_count, style in ((at_bounds, ":"), (at_optimized, "-")):
            for role, dvhs in goal_count.dvhs.items():
                curves = np.array([_percent(dvh, doses_gy) for dvh in dvhs]).T
                panel.plot(doses_gy, curves, style, color=colours[role], linewidth=1.1)
        for role, dvhs in at_bounds.dvhs.items():
            _mark_goals(panel, result, role, dvhs[0].volume_cc, colours[role])
        _finish(panel, doses_gy, unit)
        panel.set_title(method)
    return figure


def _axis_gy(dvhs: Sequence[Dvh], least_gy: float = 0.0) -> Floats:
    return np.linspace(0, 1.08 * max(1e-3, least_gy, *(dvh.doses_gy[-1] for dvh in dvhs)), 600)


def _mark_goals(panel: Axes, result: Result, role: str, roi_cc: float, colour: str) -> None:
    """A goal on a part of the ROI has no place on the curve of the whole."""
    nominal = result.scenarios[0]
    for records, size, face, edge in (
        (nominal.implied_goals, 5, colour, "black"),
        (nominal.reported_goals, 8, "white", colour),
        (nominal.goals, 8, colour, "black"),
    ):
        for record in (record for record in records if record.role == role and not record.part):
            if point := goal_point(parse_goal(record.goal), roi_cc):
                shape = "v" if point.is_ceiling else "^"
                panel.plot(point.dose_gy, point.volume_percent, shape, markersize=size, mfc=face, mec=edge, zorder=3)


def _finish(panel: Axes, doses_gy: Floats, unit: str) -> None:
    panel.set(xlabel=f"Dose ({unit})", ylabel="Volume (%)", xlim=(0, doses_gy[-1]), ylim=(-3, 103))
    panel.grid(alpha=0.3)


def _percent(dvh: Dvh, doses_gy: Floats) -> Floats:
    return volumes_cc(dvh, doses_gy) / dvh.volume_cc * 100
