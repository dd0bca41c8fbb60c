"""The distances over the iterations: the paper's Figure 3, with a panel for each role."""

from itertools import cycle, groupby, pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from leeway.report.figures import COLOURS, figure_under_legend, panels_of
from leeway.results.schema import Result
from leeway.results.wording.courses import setup_error_of

_MARKERS = {"left": "<", "right": ">", "anterior": "o", "posterior": "s", "superior": "^", "inferior": "v"}
_COLOURS = dict(zip(_MARKERS, COLOURS, strict=False))
_SHADES = ("#ffffff", "#eef1f4", "#dde3e9", "#ccd4dc")
_MOST_COLUMNS = 3


def draw_history(result: Result) -> Figure:
    steps = result.history
    roles = list(dict.fromkeys(role for step in steps for role in step.distances_mm))
    ways = list(dict.fromkeys(way for by_way in steps[0].distances_mm.values() for way in by_way))
    iterations = [step.iteration for step in steps]
    firsts = [next(stage_steps) for _, stage_steps in groupby(steps, lambda step: step.stage)]
    spans = pairwise([*(step.iteration for step in firsts), iterations[-1]])
    stages = list(zip(spans, zip((step.stage for step in firsts), cycle(_SHADES), strict=False), strict=True))
    keys = [
        *(Line2D([], [], color=_COLOURS[way], marker=_MARKERS[way], markersize=5, label=way) for way in ways),
        *(Patch(facecolor=shade, edgecolor="#9aa4ae", label=name) for _, (name, shade) in stages),
    ]
    rows = -(-len(roles) // _MOST_COLUMNS)
    columns = -(-len(roles) // rows)
    figure, legend_in = figure_under_legend(2.4 * rows + 0.5, keys)
    panels = panels_of(figure, rows, columns, (0.7, 0.2, 0.55, legend_in + 0.3), gaps=(0.15, 0.4))
    for place, (panel, role) in enumerate(zip(panels, roles, strict=False)):
        for ends, (_, shade) in stages:
            panel.axvspan(*ends, color=shade, linewidth=0, zorder=0)
        for number, way in enumerate(ways):
            distances_mm = [step.distances_mm.get(role, {}).get(way, np.nan) for step in steps]
            spacing = 0.24 * number / len(ways), 0.24  # staggered, since lines at their bounds coincide
            panel.plot(iterations, distances_mm, color=_COLOURS[way], marker=_MARKERS[way], markevery=spacing, ms=5)
        panel.set_title(role, fontsize=10)
        panel.set_ylim(0, 1.08 * setup_error_of(result).mean_bound_mm.max())
        panel.set_xlabel("Iteration" * (place >= len(roles) - columns))
        panel.set_ylabel("Isocentre shift (mm)" * (place % columns == 0))
        panel.margins(x=0)
    for panel in panels[len(roles) :]:
        panel.set_axis_off()
    return figure
