"""What the beams cross: the patient, and for some of them a bolus."""

from collections.abc import Mapping
from dataclasses import dataclass

from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume


@dataclass(frozen=True, eq=False)
class Medium(Volume):
    """Its own values are the bare patient's. `with_boluses` has them again for each combination that a beam uses, by
    the boluses' ROI numbers."""

    with_boluses: Mapping[frozenset[int], Volume]


def seen_by(geometry: BeamGeometry, medium: Volume) -> Volume:
    if not geometry.boluses:
        return medium
    assert isinstance(medium, Medium), "The medium was made without this beam's bolus."
    return medium.with_boluses[geometry.bolus_numbers]
