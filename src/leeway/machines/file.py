"""The machine file, format 1."""

from pathlib import Path

from leeway.machines.photon import PhotonMachine
from leeway.machines.proton import ProtonMachine
from leeway.model.choices import Modality
from leeway.model.toml_file import TomlFile

FORMAT = 1
DEFAULT_MACHINE = {Modality.PHOTON: "generic-6mv", Modality.PROTON: "generic-proton"}
BUILTIN_FOLDER = Path(__file__).parent / "builtin"

Machine = PhotonMachine | ProtonMachine


def load_machine(source: str | Path | TomlFile) -> Machine:
    file = TomlFile.find(source, "machine file", BUILTIN_FOLDER)
    if file.content.get("modality") == Modality.PROTON:
        return file.parse(ProtonMachine, FORMAT)
    return file.parse(PhotonMachine, FORMAT)
