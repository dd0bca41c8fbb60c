"""From a stack of DICOM image planes, in any axial orientation, to a volume along the patient axes."""

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import DamageError, bounded, numbers
from leeway.model.grid import Grid, Volume
from leeway.support.arrays import Floats
from leeway.support.errors import InputError

_FINEST_MM, _COARSEST_MM = 0.01, 50.0
_DIRECTION_TOLERANCE = 5e-4  # a quarter of a millimetre across a 500 mm image


def first_pixel_mm(dataset: Dataset) -> Floats:
    return bounded(numbers(dataset, "ImagePositionPatient", 3), "ImagePositionPatient")


def plane_directions(dataset: Dataset, file_name: str) -> Floats:
    """Unit vectors along a row, down a column, and normal to the plane."""
    found = numbers(dataset, "ImageOrientationPatient", 6).reshape(2, 3)
    directions = np.rint(found)
    normal = np.cross(*directions)
    if np.abs(found - directions).max() > _DIRECTION_TOLERANCE or not np.array_equal(np.abs(normal), [0, 0, 1]):
        raise InputError(
            f'"{file_name}" is tilted, rotated or not axial (ImageOrientationPatient '
            f"{', '.join(f'{value:.3g}' for value in found.ravel())}). "
            "Resample it to axial slices along the patient axes."
        )
    return np.vstack([directions, normal])


def stack_to_volume(dataset: Dataset, directions: Floats, z_mm: Floats, stack: Floats) -> Volume:
    """`stack` is (frame, row, column); `dataset` gives the position and spacing that all frames share."""
    position_mm = first_pixel_mm(dataset)
    between_rows_mm, between_columns_mm = numbers(dataset, "PixelSpacing", 2)
    if not all(_FINEST_MM <= mm <= _COARSEST_MM for mm in (between_rows_mm, between_columns_mm)):
        raise DamageError(f"PixelSpacing is not between {_FINEST_MM:g} and {_COARSEST_MM:g} mm")
    along_row = position_mm + np.outer(np.arange(stack.shape[2]), directions[0] * between_columns_mm)
    down_column = position_mm + np.outer(np.arange(stack.shape[1]), directions[1] * between_rows_mm)
    if directions[0, 0]:
        x_mm, y_mm = along_row[:, 0], down_column[:, 1]
    else:
        x_mm, y_mm, stack = down_column[:, 0], along_row[:, 1], stack.swapaxes(1, 2)
    x, y, z = (slice(None, None, 1 if axis[-1] > axis[0] else -1) for axis in (x_mm, y_mm, z_mm))
    return Volume(Grid(x_mm[x], y_mm[y], z_mm[z]), np.ascontiguousarray(stack[z, y, x], dtype=np.float32))
