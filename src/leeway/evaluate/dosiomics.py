"""Radiomic features of a dose, by pyradiomics. Importing this module needs the extra `radiomics`."""

import logging
import warnings
from typing import Any

import numpy as np
import radiomics
import SimpleITK

from leeway.model.grid import Volume
from leeway.support.arrays import Floats, Ints, Mask

# Shape does not depend on the dose.
FAMILIES = ("firstorder", "glcm", "glrlm", "glszm", "gldm", "ngtdm")
radiomics.setVerbosity(logging.ERROR)
logging.getLogger("radiomics").setLevel(logging.ERROR)


class _FixedBins:
    """pyradiomics numbers its bins from each ROI's lowest value, so a grey level would mean another dose in each
    scenario. Here level n always holds the doses from n - 1 to n bin widths."""

    settings: dict[str, Any]
    coefficients: dict[str, Any]
    maskArray: Mask  # noqa: N815

    def _applyBinning(self, dose_gy: Floats) -> Ints:  # noqa: N802
        levels = np.where(self.maskArray, dose_gy // self.settings["binWidth"] + 1, 0).astype(np.int32)
        self.coefficients["grayLevels"] = np.unique(levels[self.maskArray])
        self.coefficients["Ng"] = int(levels.max())
        return levels


def dose_features(dose_gy: Volume, mask: Mask, bin_gy: float) -> dict[tuple[str, str], float]:
    """By family and name, in 3-D, without filters or resampling."""
    box = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero(mask))
    image, label = (
        SimpleITK.GetImageFromArray(array[box]) for array in (dose_gy.values.astype(float), mask.astype(np.uint8))
    )
    for itk_image in (image, label):
        itk_image.SetSpacing(dose_gy.grid.spacing_mm.tolist())
    found: dict[tuple[str, str], float] = {}
    for family in FAMILIES:
        calculator = type(family, (_FixedBins, radiomics.getFeatureClasses()[family]), {})(
            image, label, binWidth=bin_gy
        )
        with warnings.catch_warnings(action="ignore"):  # a uniform dose has no texture, which gives NaN
            found |= {(family, name): float(np.real(value).item()) for name, value in calculator.execute().items()}
    return found
