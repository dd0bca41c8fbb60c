"""What a DICOM object is, by its SOP class and its Modality."""

from dataclasses import dataclass
from enum import Enum

from pydicom import uid

# Varian's "RT Plan Varian 1 Storage", which Halcyon and Ethos plans have.
PRIVATE_PLAN_CLASSES = (uid.UID("1.2.246.352.70.1.70"),)
MULTI_FRAME_CT_CLASSES = (uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)


class Kind(Enum):
    CT = "CT"
    STRUCTURES = "RTSTRUCT"
    PLAN = "RTPLAN"
    DOSE = "RTDOSE"


@dataclass(frozen=True)
class Ignored:
    """Why a file is not read. `claims` is what it says it is, if a case has a use for that."""

    reason: str
    claims: Kind | None = None
    patient_id: str = ""
    is_unused_class: bool = False


_KIND_OF_CLASS = {
    uid.CTImageStorage: Kind.CT,
    **dict.fromkeys(MULTI_FRAME_CT_CLASSES, Kind.CT),
    uid.RTStructureSetStorage: Kind.STRUCTURES,
    uid.RTPlanStorage: Kind.PLAN,
    uid.RTIonPlanStorage: Kind.PLAN,
    **dict.fromkeys(PRIVATE_PLAN_CLASSES, Kind.PLAN),
    uid.RTDoseStorage: Kind.DOSE,
}
_SECOND_GENERATION_PLANS = (
    uid.RTPhysicianIntentStorage,
    uid.RTRadiationSetStorage,
    uid.CArmPhotonElectronRadiationStorage,
    uid.TomotherapeuticRadiationStorage,
    uid.RoboticArmRadiationStorage,
)
_SECOND_GENERATION_MODALITIES = ("RTINTENT", "RTRAD")


def is_standard(sop_class: uid.UID) -> bool:
    return sop_class.name != sop_class


def classify(sop_class: uid.UID, modality: str) -> Kind | Ignored:
    """Vendors' private plan classes extend the RT Plan. Their private CT classes hold raw data and reports."""
    if sop_class in _KIND_OF_CLASS:
        return _KIND_OF_CLASS[sop_class]
    if sop_class in _SECOND_GENERATION_PLANS or modality in _SECOND_GENERATION_MODALITIES:
        return Ignored(
            f"of the unused class {sop_class.name or modality} (a second-generation RT plan)",
            Kind.PLAN,
            is_unused_class=True,
        )
    claimed = next((kind for kind in Kind if kind.value == modality), None)
    if claimed is not None and (not sop_class or (claimed is Kind.PLAN and not is_standard(sop_class))):
        return claimed
    if not sop_class:
        return Ignored("not DICOM, or without a SOP class")
    return Ignored(f"of the unused class {sop_class.name}", claimed, is_unused_class=True)
