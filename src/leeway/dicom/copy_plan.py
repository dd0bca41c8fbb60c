"""Writing a plan from another system again with its isocentres moved, and all else as it was."""

import copy
from pathlib import Path

import numpy as np
from pydicom import Dataset

from leeway.dicom.elements import items, optional_numbers, reading
from leeway.dicom.header import Instance, decimals, save, short_text
from leeway.model.arrays import Vector

# What would be untrue of the copy. Private tags may hold checksums, or the isocentre once more.
_DROPPED = ("ReviewDate", "ReviewTime", "ReviewerName", "ReferencedDoseSequence", "DigitalSignaturesSequence")


class OriginalPlan:
    def __init__(self, dataset: Dataset, file_name: str) -> None:
        self._dataset, self._file_name = dataset, file_name

    def write_moved(self, shift_mm: Vector, label: str, instance: Instance, path: Path) -> None:
        with reading(self._file_name):
            dataset = copy.deepcopy(self._dataset)
            dataset.decode()
            dataset.remove_private_tags()
            for keyword in _DROPPED:
                dataset.pop(keyword, None)
            for beam in (*items(dataset, "BeamSequence"), *items(dataset, "IonBeamSequence")):
                for point in (*items(beam, "ControlPointSequence"), *items(beam, "IonControlPointSequence")):
                    if (isocenter_mm := optional_numbers(point, "IsocenterPosition")) is not None:
                        point.IsocenterPosition = decimals(np.add(isocenter_mm, shift_mm))
            dataset.SOPInstanceUID, dataset.SeriesInstanceUID = instance.uid, instance.series_uid
            dataset.SeriesDescription = dataset.RTPlanName = short_text(instance.description, 64)
            dataset.RTPlanLabel, dataset.ApprovalStatus = short_text(label, 16), "UNAPPROVED"
            fresh = Dataset(dataset)  # without the file's own encoding
        save(fresh, path)
