"""The technique that plans each modality."""

from collections.abc import Callable, Mapping

from leeway.delivery.apertures import StepAndShoot
from leeway.delivery.beam_setup import BeamSetup, Coverage
from leeway.delivery.delivery import IdealDelivery
from leeway.delivery.spots import IdealSpots
from leeway.model.choices import Modality
from leeway.support.notices import Notice

TECHNIQUES: Mapping[Modality, Callable[[BeamSetup, Coverage, list[Notice]], IdealDelivery]] = {
    Modality.PHOTON: StepAndShoot,
    Modality.PROTON: IdealSpots,
}
