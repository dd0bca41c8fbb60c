"""Whether a beam would enter through tissue that the CT does not show."""

import numpy as np

from leeway.model.arrays import Floats, Mask
from leeway.model.errors import InputError
from leeway.model.grid import Volume
from leeway.model.plan import Beam

_TISSUE = 0.5  # relative to water
_AIR_HU = -900
_EDGE_MM = 4.0
_STEP_MM = 2.0
_TOLERATED_SHARE = 0.02


def check_entrance(beam: Beam, sad_mm: float, aim_mm: Floats, ct_hu: Volume, medium: Volume) -> None:
    """Follow rays from the target to the source. Tissue that ends at the edge of the scan goes on in the patient,
    unless a density override continues it."""
    aim_mm = aim_mm[:: max(len(aim_mm) // 300, 1)]
    towards = np.add(beam.geometry.isocenter_mm, sad_mm * beam.geometry.patient_to_beam[2]) - aim_mm
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    path_mm = aim_mm[:, None] + np.arange(0, sad_mm, _STEP_MM)[:, None] * towards[:, None]
    rays, is_round = np.arange(len(aim_mm)), _has_round_field(ct_hu)

    def tissue_where_leaving(margin_mm: float) -> Mask:
        inside = _scanned(path_mm, ct_hu, is_round, margin_mm)
        leaves = inside[:, :-1] & ~inside[:, 1:]
        return leaves.any(axis=1) & (_nearest(medium, path_mm[rays, leaves.argmax(axis=1)]) > _TISSUE)

    cut_off = tissue_where_leaving(-_EDGE_MM) & ~tissue_where_leaving(2 * _EDGE_MM)
    if cut_off.mean() > _TOLERATED_SHARE:
        raise InputError(
            f'The beam "{beam.name}" enters where the CT cuts the patient off ({cut_off.mean():.0%} of its rays), '
            "so its "
            "depths are unknown. Use other angles or a larger scan, or draw the missing tissue with a density override."
        )


def _has_round_field(ct_hu: Volume) -> bool:
    """Most scanners reconstruct only the circle that fits in the image."""
    grid = ct_hu.grid
    corners = _radius(np.stack(np.meshgrid(grid.x_mm, grid.y_mm), axis=-1), grid.bounds_mm, _EDGE_MM) > 1
    width_mm, height_mm, _ = np.ptp(grid.bounds_mm, axis=0)
    return bool(np.isclose(width_mm, height_mm, rtol=0.01) and ct_hu.values[::4, corners].max(initial=-1000) < _AIR_HU)


def _radius(points_mm: Floats, bounds_mm: Floats, margin_mm: float) -> Floats:
    half_mm = np.ptp(bounds_mm, axis=0)[:2] / 2 + margin_mm
    return np.linalg.norm((points_mm[..., :2] - bounds_mm.mean(axis=0)[:2]) / half_mm, axis=-1)


def _scanned(points_mm: Floats, ct_hu: Volume, is_round: bool, margin_mm: float) -> Mask:
    low, high = bounds_mm = ct_hu.grid.bounds_mm
    in_box = ((low - margin_mm < points_mm) & (points_mm < high + margin_mm)).all(axis=-1)
    return in_box & (_radius(points_mm, bounds_mm, margin_mm) < 1) if is_round else in_box


def _nearest(volume: Volume, points_mm: Floats) -> Floats:
    index = np.rint((points_mm - volume.grid.origin_mm) / volume.grid.spacing_mm).astype(int)[:, ::-1]
    return volume.values[tuple(np.clip(index, 0, np.array(volume.grid.shape) - 1).T)]
