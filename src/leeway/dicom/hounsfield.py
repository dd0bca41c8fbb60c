"""Whether a CT's pixels are in Hounsfield units: by what its files say, and by the values themselves.

Other quantities are refused, not converted. Going back to HU would take the curve that made them, and a machine file's
own curve would then turn those HU into other densities than the file held.
"""

import re
from collections.abc import Sequence

import numpy as np

from leeway.dicom.ct_slices import CtSlice
from leeway.dicom.elements import items, reading, text
from leeway.support.arrays import Floats
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

LOWEST_REAL_HU = -1100.0
_REMEDY = "Export the conventional CT, in HU."

# PS3.3 C.11.1.1.2, and the multi-energy image types of C.8.2.1.1.1.
_RESCALE_TYPES = {
    "ED": "electron density",
    "EDW": "electron density",
    "Z_EFF": "effective atomic numbers",
    "MGML": "concentrations",
    "PCT": "percentages",
    "HU_MOD": "modified CT numbers",
    "OD": "optical density",
}
_IMAGE_TYPES = {
    "ELECTRON_DENSITY": "electron density",
    "EFF_ATOMIC_NUM": "effective atomic numbers",
    "MAT_SPECIFIC": "a map of one material",
    "MAT_FRACTIONAL": "a map of one material",
    "MAT_VALUE_BASED": "a map of materials",
    "MAT_REMOVED": "CT numbers with a material removed",
    "MAT_MODIFIED": "modified CT numbers",
}
_DIRECT_DENSITY_KERNEL = re.compile(r"\bS[dm]\d\d")

_SKIN_HU, _SOFT_TISSUE_HU = -500.0, 150.0
_DENSEST_METAL, _WHITE = 25.0, 255.0  # in g/cm3; in an 8-bit picture
_STORED_WATER = 1012.0  # between the two usual intercepts
_MOST_LEVELS_OF_A_DRAWING = 16
_MOST_SCANNER_PADDING = 0.35  # the corners around a round field of view take 21 %
_USUAL_MEDIAN_HU = (-250.0, 400.0)


def check_labels(slices: Sequence[CtSlice], warnings: list[Notice]) -> None:
    doubts: dict[str, str] = {}
    for image in slices:
        with reading(image.name):
            unit = text(image.attributes, "RescaleType").upper()
            types = re.findall(r"\w+", " ".join(text(image.attributes, k) for k in ("ImageType", "FrameType")).upper())
            kernel = _DIRECT_DENSITY_KERNEL.search(text(image.attributes, "ConvolutionKernel"))
            has_lookup_table = bool(items(image.attributes, "ModalityLUTSequence"))
        held = [f"{_RESCALE_TYPES[unit]} (RescaleType {unit})"] if unit in _RESCALE_TYPES else []
        held += [
            f"{_IMAGE_TYPES[image_type]} (ImageType {image_type})" for image_type in types if image_type in _IMAGE_TYPES
        ]
        held += ["entries of a look-up table (ModalityLUTSequence)"] * has_lookup_table
        if held:
            raise InputError(f'"{image.name}" holds {held[0]}, not Hounsfield units. {_REMEDY}')
        if unit and not re.match(r"H\.?U\b|HOUND?SFIELD", unit):
            doubts.setdefault(f"has the RescaleType {unit[:20]}. Its values are taken as HU.", image.name)
        if "VMI" in types or kernel:
            kind = f"DirectDensity image (kernel {kernel[0]})" if kernel else "virtual monoenergetic image"
            doubts.setdefault(f"is a {kind}. Its CT numbers need a machine file with a CT curve for it.", image.name)
    warnings += [Notice(WarningKind.CT_VALUES, f'The CT with "{name}" {doubt}') for doubt, name in doubts.items()]


def check_values(slices: Sequence[CtSlice], samples: Sequence[Floats], warnings: list[Notice]) -> None:
    """`samples` hold some of each slice's rescaled values, with -inf for declared padding.

    A drawn phantom may be all water or all air, and a scan may be cropped or masked to the inside of the patient.
    """
    values = np.concatenate(samples)
    subject = f'The CT with "{slices[0].name}"'
    _refuse_if(_fault(values), subject, values)
    airless = [index for index, slice_hu in enumerate(samples) if not _shows_air(slice_hu)]
    if 2 * len(airless) < len(samples):  # each slice has its own rescale, so one alone can be wrong
        for index in airless:
            if len(np.unique(real := _real(samples[index]))) > 1:
                _refuse_if(_fault_without_air(real), f'The CT slice "{slices[index].name}"', real)
    if len(matter := values[values > _SKIN_HU]):
        median_hu = float(np.median(matter))
        if not _USUAL_MEDIAN_HU[0] < median_hu < _USUAL_MEDIAN_HU[1]:
            warnings.append(
                Notice(
                    WarningKind.CT_VALUES,
                    f"{subject} has a median of {median_hu:.0f} HU outside air, where a patient has about 0. "
                    "Unless it shows a phantom of such a material, check its RescaleSlope and RescaleIntercept.",
                )
            )


def _refuse_if(fault: str | None, subject: str, values: Floats) -> None:
    if fault is not None:
        finite = values[np.isfinite(values)]
        span = f" Its values run from {finite.min():.4g} to {finite.max():.4g}." if len(finite) else ""
        raise InputError(f"{subject} is not in Hounsfield units: {fault}.{span} {_REMEDY}")


def _real(values: Floats) -> Floats:
    return values[values >= LOWEST_REAL_HU]


def _shows_air(values: Floats) -> bool:
    return bool((_real(values) < _SKIN_HU).any())


def _fault(values: Floats) -> str | None:
    real = _real(values)
    if not len(real):
        return "it holds nothing but padding"
    if not _shows_air(real):
        return _fault_without_air(real)
    matter = real[real > _SKIN_HU]
    # Shifted down by a thousand, air passes for padding, tissue for air, and only dense bone for matter.
    is_shifted = 1 - len(real) / len(values) > _MOST_SCANNER_PADDING and len(matter) < 0.1 * len(real)
    if is_shifted and 2 * np.count_nonzero(np.abs(matter) < _SOFT_TISSUE_HU) <= len(matter):
        return "its air lies far below -1000 and its tissue near -1000, as if RescaleIntercept were applied twice"
    if real.min() < real.max() <= -1000 + _WHITE:
        return "nothing in it is denser than lung, as if RescaleSlope or RescaleIntercept were meant for other pixels"
    return None


def _fault_without_air(real: Floats) -> str | None:
    low, high, median = float(real.min()), float(real.max()), float(np.median(real))
    dense = real[real > -_SKIN_HU]
    if len(dense) > 0.02 * len(real) and abs(np.median(dense) - _STORED_WATER) < _SOFT_TISSUE_HU and low > -100:
        return "it has no air, and tissue near 1000, as if RescaleIntercept were lost"
    if -1 < low < min(high, 1) and high < _DENSEST_METAL:
        return "it has no air, and the range of densities or atomic numbers"
    is_clipped = abs(low) < 1 or np.mean(real == low) > 0.1
    if is_clipped and (high == _WHITE or len(np.unique(real)) > _MOST_LEVELS_OF_A_DRAWING):
        return "it has no air, but ends at a level of black, as a screenshot, a windowed picture or an MR image does"
    return "it shows neither air nor soft tissue" if abs(median) > _SOFT_TISSUE_HU else None
