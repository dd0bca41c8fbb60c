"""The distances over the iterations: the paper's Figure 3."""

from collections.abc import Mapping
from itertools import groupby, pairwise

from matplotlib.figure import Figure

from leeway.report.figures import LINE_STYLES, new_figure, panels_of
from leeway.results.schema import Result

_SHRUNK_MM, _MOST_NAMED = 0.3, 8
_MARKERS = {"left": "<", "right": ">", "anterior": "o", "posterior": "s", "superior": "^", "inferior": "v"}


def draw_history(result: Result, colours: Mapping[str, str]) -> Figure:
    """Distances that end near their bounds are faint and unnamed."""
    figure, steps = new_figure(3.6), result.history
    (panel,) = panels_of(figure, 1, 1, (0.7, 2.3, 0.55, 0.35))
    iterations, first, last = [step.iteration for step in steps], steps[0].distances_mm, steps[-1].distances_mm
    losses_mm = {
        (role, way): mm - last[role][way] for role, distances_mm in first.items() for way, mm in distances_mm.items()
    }
    for rank, (role, way) in enumerate(sorted(losses_mm, key=lambda key: -losses_mm[key])):
        (line,) = panel.plot(iterations, [step.distances_mm[role][way] for step in steps], color=colours[role])
        if losses_mm[role, way] > _SHRUNK_MM and rank < _MOST_NAMED:
            style = LINE_STYLES[list(first).index(role) % len(LINE_STYLES)]
            line.set(label=f"{role} {way}", linestyle=style, marker=_MARKERS[way], markevery=0.12, markersize=5)
        else:
            line.set(alpha=0.3, linewidth=0.8)
    starts = [next(stage_steps).iteration for _, stage_steps in groupby(steps, lambda step: step.stage)]
    for start in starts[1:]:
        panel.axvline(start, color="#9aa4ae", linewidth=0.8)
    names = ("ideal beams", "deliverable", "sparing")
    for ends, name in zip(pairwise([*starts, iterations[-1]]), names, strict=False):
        panel.text(
            sum(ends) / 2, 1.02, name, transform=panel.get_xaxis_transform(), ha="center", size=9, color="#59616b"
        )
    panel.set(xlabel="Iteration", ylabel="Isocentre shift (mm)", ylim=(0, 1.05 * max(result.setup_error.bound_mm)))
    panel.margins(x=0)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
