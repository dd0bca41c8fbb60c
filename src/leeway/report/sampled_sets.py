"""The uncertainty sets over the sampled shifts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes as Panel
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leeway.evaluate.sampling import Sample
from leeway.model.choices import Axes
from leeway.model.setup_error import Direction
from leeway.report.figures import figure_under_legend, panels_of
from leeway.results.schema import Result
from leeway.support.arrays import Floats
from leeway.uncertainty.sets import stretched

_SIDES = ("right", "left"), ("anterior", "posterior"), ("inferior", "superior")
_PLANES = (0, 1), (0, 2), (1, 2)
_MET: dict[str, Any] = {"marker": ".", "color": "#9aa4ae", "label": "robust goals met"}
_MISSED: dict[str, Any] = {"marker": "x", "color": "black", "markeredgewidth": 0.9, "label": "one missed"}
_DASH_DEG, _DASHED_WIDTH = 10, 3.2
_MANY_MARKS = 1000


def draw_sets(result: Result, sample: Sample, colours: Mapping[str, str]) -> Figure:
    is_on_a_line = result.setup_error.axes == Axes.AP
    height_in = 1.7 + 0.12 * len(result.uncertainty_sets) if is_on_a_line else 3.6
    figure, legend_in = figure_under_legend(height_in, _keys([result], colours))
    panels = panels_of(figure, 1, 1 if is_on_a_line else 3, (0.7, 0.2, 0.55, legend_in + 0.05))
    for panel, plane in zip(panels, _PLANES, strict=False):
        _draw(panel, result, sample, colours, plane)
    return figure


def draw_sets_by_method(
    results: Mapping[str, Result], samples: Mapping[str, Sample], colours: Mapping[str, str]
) -> Figure:
    """The methods' sets may be those of different roles."""
    figure, legend_in = figure_under_legend(3.1, _keys(results.values(), colours))
    panels = panels_of(figure, 1, len(results), (0.7, 0.2, 0.55, legend_in + 0.35))
    for panel, (method, result) in zip(panels, results.items(), strict=True):
        _draw(panel, result, samples[method], colours, _PLANES[2])
        panel.set(title=method, ylabel=panel.get_ylabel() if panel is panels[0] else "")
    return figure


def _keys(results: Iterable[Result], colours: Mapping[str, str]) -> list[Line2D]:
    roles = dict.fromkeys(role for result in results for role in result.uncertainty_sets)
    return [
        *(Line2D([], [], linestyle="", markersize=5, **marks) for marks in (_MET, _MISSED)),
        *(Line2D([], [], color=colours[role], linewidth=_DASHED_WIDTH, label=f"set of {role}") for role in roles),
    ]


def _draw(panel: Panel, result: Result, sample: Sample, colours: Mapping[str, str], plane: tuple[int, int]) -> None:
    sets = {
        role: np.array([by_direction[f"{d}_mm"] for d in Direction])
        for role, by_direction in result.uncertainty_sets.items()
    }
    reach_mm = 1.08 * max(*result.setup_error.bound_mm, np.abs(sample.shifts_mm).max())
    if result.setup_error.axes == Axes.AP:
        spread = np.random.default_rng(0).uniform(0, 1, len(sample.passed))  # only so that the marks do not overlap
        _scatter(panel, np.column_stack([sample.shifts_mm[:, 1], spread]), sample)
        for row, (role, distances_mm) in enumerate(sets.items(), start=1):
            ends_mm = [-distances_mm[Direction.ANTERIOR.value], distances_mm[Direction.POSTERIOR.value]]
            panel.plot(ends_mm, [-0.15 * row] * 2, marker="|", color=colours[role], linewidth=2.2)
        panel.set(xlim=(-reach_mm, reach_mm), xlabel=_label(1), yticks=[])
        panel.spines["left"].set_visible(False)
        return
    _scatter(panel, sample.shifts_mm[:, plane], sample)
    turns_deg, circle = np.arange(361), np.zeros((361, 3))
    circle[:, plane] = np.column_stack([np.cos(np.radians(turns_deg)), np.sin(np.radians(turns_deg))])
    for number, (role, distances_mm) in enumerate(sets.items()):
        # Sets often coincide. Each is a thin line with bold dashes, and the sets take turns at those.
        outline_mm = stretched(circle, distances_mm)[:, plane]
        dashes_mm = np.where((turns_deg // _DASH_DEG % len(sets) == number)[:, None], outline_mm, np.nan)
        panel.plot(*outline_mm.T, color=colours[role], linewidth=1.3 if len(sets) > 1 else _DASHED_WIDTH)
        panel.plot(*dashes_mm.T, color=colours[role], linewidth=_DASHED_WIDTH, solid_capstyle="butt", zorder=3)
    limits_mm = -reach_mm, reach_mm
    panel.set(xlim=limits_mm, ylim=limits_mm, aspect="equal", xlabel=_label(plane[0]), ylabel=_label(plane[1]))
    if plane[1] == 1:
        panel.invert_yaxis()
        panel.set_ylabel("posterior \N{LEFT RIGHT ARROW} anterior (mm)")


def _scatter(panel: Panel, places: Floats, sample: Sample) -> None:
    for chosen, marks in ((sample.passed, _MET), (~sample.passed, _MISSED)):
        panel.plot(*places[chosen].T, linestyle="", markersize=4 if len(places) <= _MANY_MARKS else 3, **marks)


def _label(axis: int) -> str:
    return " \N{LEFT RIGHT ARROW} ".join(_SIDES[axis]) + " (mm)"
