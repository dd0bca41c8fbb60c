"""The trade-off as a figure, with a panel for each organ."""

from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leeway.model.choices import Method
from leeway.report.figures import COLOURS, figure_under_legend, panels_of
from leeway.report.trade_off import Point, TradeOff

_STYLES: dict[str, tuple[str, str]] = {
    Method.OPTIMIZED: (COLOURS[1], "o"),
    Method.FIXED: (COLOURS[0], "s"),
    Method.MARGIN: (COLOURS[3], "^"),
    Method.NOMINAL: (COLOURS[4], "D"),
}
_MOST_COLUMNS = 3
_SIZE, _MAIN_SIZE = 5, 10


def draw_trade_off(trade_off: TradeOff, unit: str) -> Figure:
    keys = [Line2D([], [], color=_STYLES[name][0], marker=_STYLES[name][1], label=name) for name in trade_off.points]
    keys.append(Line2D([], [], linestyle="", marker="o", ms=_MAIN_SIZE, mfc="#9aa4ae", mec="black", label="main plan"))
    if not all(point.is_possible for points in trade_off.points.values() for point in points):
        keys.append(Line2D([], [], linestyle="", marker="o", mfc="white", mec="black", label="misses a goal"))
    count = len(trade_off.organs)
    rows = -(-count // _MOST_COLUMNS)
    columns = -(-count // rows)
    figure, legend_in = figure_under_legend(2.9 * rows + 0.6, keys)
    panels = panels_of(figure, rows, columns, (0.8, 0.2, 0.55, legend_in + 0.3), gaps=(0.22, 0.3))
    for place, (panel, role) in enumerate(zip(panels, trade_off.organs, strict=False)):
        for method, points in trade_off.points.items():
            _draw(panel, role, points, *_STYLES[method])
        panel.set_title(role, fontsize=10)
        panel.set_xlabel("Probability of coverage (%)" * (place >= count - columns))
        panel.set_ylabel(f"Mean dose ({unit})" * (place % columns == 0))
        panel.ticklabel_format(useOffset=False)
        panel.margins(0.07)
        panel.grid(alpha=0.3)
    for panel in panels[count:]:
        panel.set_axis_off()
    return figure


def _draw(panel: Axes, role: str, points: list[Point], colour: str, marker: str) -> None:
    """A plan that misses a goal without error is hollow, and the curve to it is dotted."""
    placed = [(one, (100 * one.coverage, one.mean_dose_gy[role])) for one in points if one.coverage is not None]
    for (one, start), (other, end) in pairwise(pair for pair in placed if pair[0].asked is not None):
        style = "-" if one.is_possible and other.is_possible else ":"
        panel.plot(*zip(start, end, strict=True), style, color=colour, linewidth=1.5)
    for point, place in placed:
        is_main, face = point.asked is None, colour if point.is_possible else "white"
        edge = "black" if is_main and point.is_possible else colour
        panel.plot(*place, marker, ms=_MAIN_SIZE if is_main else _SIZE, mfc=face, mec=edge, zorder=4 - is_main)
