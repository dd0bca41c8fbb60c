"""The dose on the CT, in three planes through the target."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from leeway.anatomy.patient import Patient
from leeway.anatomy.voxels import partial_volumes
from leeway.model.arrays import Floats
from leeway.model.grid import Volume

_WINDOW_HU = (-400, 600)
_LEVEL_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.8, 0.95, 1.0, 1.07])
_COLOUR_MAP = "plasma"
# The axis that the plane cuts, its title, and the letters at its left, right, bottom and top.
_PLANES = ((2, "Axial", "RLPA"), (1, "Coronal", "RLIS"), (0, "Sagittal", "APIS"))


def draw_dose(patient: Patient, ct_hu: Volume, dose_gy: Volume, colours: Mapping[str, str], unit: str) -> Figure:
    prescription_gy = max(g.dose_gy for roi in patient.targets for g in roi.role.goals if not g.is_upper)
    levels_gy = np.append(_LEVEL_SHARES * prescription_gy, max(1.1 * prescription_gy, dose_gy.values.max()))
    norm = BoundaryNorm(levels_gy, 256)
    centre_mm, bounds_mm = patient.targets[0].solid.centroid_mm, dose_gy.grid.bounds_mm
    size_mm = np.ptp(bounds_mm, axis=0)
    figure = Figure(
        figsize=(11, 10.2 * (size_mm[1] + size_mm[2]) / (size_mm[0] + size_mm[1]) + 0.7), layout="constrained"
    )
    panels = figure.subplots(2, 2, width_ratios=size_mm[:2], height_ratios=size_mm[1:])
    shares = {}
    for role, roi in patient.rois.items():
        grid = patient.medium.grid.crop(patient.medium.grid.box_around(roi.solid.bounds_mm))
        shares[role] = Volume(grid, partial_volumes(roi.solid, grid))
    for panel, (axis, title, letters) in zip((panels[0, 0], panels[1, 0], panels[1, 1]), _PLANES, strict=True):
        panel.set_facecolor("black")
        low_hu, high_hu = _WINDOW_HU
        panel.pcolormesh(*_cut(ct_hu, axis, centre_mm), cmap="gray", vmin=low_hu, vmax=high_hu, shading="nearest")
        panel.contourf(*_cut(dose_gy, axis, centre_mm), levels=levels_gy, cmap=_COLOUR_MAP, norm=norm, alpha=0.45)
        for role, share in shares.items():
            low_mm, high_mm = share.grid.bounds_mm[:, axis]
            if low_mm < centre_mm[axis] < high_mm and (cut := _cut(share, axis, centre_mm))[2].max() > 0.5:
                panel.contour(*cut, levels=[0.5], colors="white", linewidths=2.2)
                panel.contour(*cut, levels=[0.5], colors=colours[role], linewidths=1.3)
        across, up = (bounds_mm[:, other] for other in range(3) if other != axis)
        panel.set(xlim=across, ylim=up[::-1] if axis == 2 else up, aspect="equal", xticks=[], yticks=[])
        panel.set_title(f"{title}, {'xyz'[axis]} = {round(centre_mm[axis])} mm", fontsize=10)
        _label_sides(panel, letters)
    key = panels[0, 1]
    key.set_axis_off()
    handles = [Line2D([], [], color=colour, linewidth=2.5, label=role) for role, colour in colours.items()]
    key.legend(handles=handles, loc="center right", frameon=False)
    scale = ScalarMappable(norm, _COLOUR_MAP)
    figure.colorbar(scale, cax=key.inset_axes((0.05, 0.05, 0.06, 0.9)), label=unit, format="%.0f", alpha=0.7)
    return figure


def _cut(volume: Volume, axis: int, at_mm: Floats) -> tuple[Floats, Floats, Floats]:
    """The nearest plane of voxels, after its two coordinate arrays."""
    axes_mm = volume.grid.axes_mm
    across_mm, up_mm = (axes_mm[other] for other in range(3) if other != axis)
    return across_mm, up_mm, volume.values.take(np.abs(axes_mm[axis] - at_mm[axis]).argmin(), axis=2 - axis)


def _label_sides(panel: Axes, letters: str) -> None:
    for letter, place in zip(letters, ((0.02, 0.5), (0.98, 0.5), (0.5, 0.04), (0.5, 0.96)), strict=True):
        panel.text(*place, letter, transform=panel.transAxes, color="white", ha="center", va="center", weight="bold")
