"""`result.json`, format 1."""

import json
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from leeway.model.errors import InputError

FORMAT = 1
RESULT_FILE = "result.json"
DOSE_FILE, DOSE_SUMMARY_FILE = "dose.dcm", "dose.json"


class Record(BaseModel):
    """Unknown keys are skipped, so that a field can be added within a format."""

    model_config = ConfigDict(frozen=True)


class ProbabilityRecord(Record):
    claimed: float
    sampled: float
    interval: tuple[float, float]
    samples: int


class SetupErrorRecord(Record):
    axes: str
    sigma_mm: tuple[float, float, float]
    bound_mm: tuple[float, float, float]


class ToleranceRecord(Record):
    dose_gy: float
    volume_percent: float


class RoiRecord(Record):
    name: str
    volume_cc: float
    robust: bool
    mean_dose_gy: float


class BeamRecord(Record):
    """`meterset` is in MU per fraction. Photon beams have segments; proton beams have layers and spots."""

    name: str
    gantry_deg: float
    collimator_deg: float
    couch_deg: float
    isocenter_mm: tuple[float, float, float]
    meterset: float
    segments: int = 0
    layers: int = 0
    spots: int = 0


class GoalRecord(Record):
    role: str
    goal: str
    value: float
    unit: str
    met: bool
    required: bool


class ScenarioRecord(Record):
    name: str
    shift_mm: tuple[float, float, float]
    dose_file: str
    plan_file: str
    goals: list[GoalRecord]


class DoseSummary(Record):
    """What `dose` found, besides its file."""

    format: Literal[1] = 1
    machine: str
    max_gy: float
    warnings: list[str]


class Result(Record):
    """What a run found. The fields are those of `result.json`."""

    format: Literal[1] = 1
    task: str = "plan"
    leeway_version: str
    disclaimer: str
    modality: str
    machine: str
    protocol: str
    fractions: int
    setup_error: SetupErrorRecord
    tolerance: ToleranceRecord
    probability: ProbabilityRecord
    uncertainty_sets: dict[str, dict[str, float]]
    unmet_goals: list[GoalRecord]
    rois: dict[str, RoiRecord]
    beams: list[BeamRecord]
    scenarios: list[ScenarioRecord]
    warnings: list[str]
    timing_s: dict[str, float]
    files: list[str]

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        """Read the result in an output folder."""
        path = Path(folder) / RESULT_FILE
        try:
            content = json.loads(path.read_bytes())
            version = content.get("format") if isinstance(content, dict) else None
            if isinstance(version, int) and version > FORMAT:
                raise InputError(f'"{path}" has format {version}; this Leeway reads {FORMAT}. Upgrade Leeway.')
            return cls.model_validate(content)
        except OSError as cause:
            raise InputError(f'Cannot open "{path}": {cause.strerror}. Give the output folder of a run.') from None
        except (ValueError, ValidationError, RecursionError):
            raise InputError(f'"{path}" is not a whole Leeway result. Plan the case again.') from None
