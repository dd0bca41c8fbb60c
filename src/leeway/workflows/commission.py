"""From a clinic's tables to a machine file, and a plot of model against data beside it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from leeway.commission import proton
from leeway.commission.curves import CurveComparison
from leeway.commission.photon import Linac, commission_photon
from leeway.commission.photon_data import read_photon_data
from leeway.machines.fields import CtCurve
from leeway.machines.file import Machine, toml_text
from leeway.machines.photon import Collimators
from leeway.machines.proton import ProtonMachine
from leeway.report.comparisons import draw_comparisons
from leeway.results.output import output_file
from leeway.support.csv_file import read_csv
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind
from leeway.support.threads import one_blas_thread

_FEWEST_PROTONS = 4e6  # in a spot that a monitor chamber can still meter
_LEAF_EDGES_MM = np.concatenate([np.arange(-200, -100, 10), np.arange(-100, 100, 5), np.arange(100, 201, 10)])


@dataclass(frozen=True)
class Target:
    """The machine file to make. Its plot gets the same name, ending in .png."""

    path: Path
    name: str | None
    ct_curve: Path | None
    overwrite: bool

    @property
    def plot_path(self) -> Path:
        return self.path.with_name(f"{self.path.stem}.png")

    @property
    def machine_name(self) -> str:
        return self.name or self.path.stem[:16]


def make_photon_machine(
    folder: Path,
    target: Target,
    energy_mv: float,
    gy_per_mu: float,
    leaf_transmission: float,
    leaf_offset_mm: float,
    notes: list[Notice],
) -> list[CurveComparison]:
    def fit() -> tuple[Machine, list[CurveComparison], str]:
        data = read_photon_data(folder)
        notes.extend(data.warnings)
        if data.ignored:
            notes.append(
                Notice(WarningKind.BEAM_DATA, f"Tables with other headings were not used: {', '.join(data.ignored)}.")
            )
        collimators = Collimators(
            leaf_edges_mm=tuple(_LEAF_EDGES_MM.tolist()),
            max_half_field_mm=200,
            min_leaf_gap_mm=2,
            leaf_transmission=leaf_transmission,
            leaf_offset_mm=leaf_offset_mm,
            min_segment_mu=2,
            source_to_leaves_mm=510,
            source_to_jaws_mm=(400, 320),
        )
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                "The spectrum, scatter, source, head and off-axis profile were fitted to the scans marked fitted, so "
                "only those marked checked test the model. The output factors are matched exactly; each inner one is "
                "checked against the model without it. --gy-per-mu and the leaf options are taken as given.",
            )
        )
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                "The leaf widths and limits under [collimators] are typical ones, not fitted. Edit them to fit.",
            )
        )
        return *commission_photon(data, Linac(target.machine_name, energy_mv, gy_per_mu, collimators)), ", ".join(
            data.used
        )

    return _write(fit, target, ("density_g_cm3", "density"), notes)


def make_proton_machine(
    table: Path, target: Target, upstream_mm: float | None, notes: list[Notice]
) -> list[CurveComparison]:
    def fit() -> tuple[Machine, list[CurveComparison], str]:
        path = table / "source.csv" if table.is_dir() else table
        settings = {"format": 1, "modality": "proton", "name": target.machine_name, "rbe": 1.1}
        geometry = {"sad_mm": (2000, 2560), "max_half_field_mm": (150, 200)}
        rows = read_csv(path)
        source = proton.read_source(rows, upstream_mm, notes)
        comparisons = proton.comparisons(source, rows, notes)
        settings["min_spot_mu"] = float(f"{_FEWEST_PROTONS / np.median(source.protons_per_mu):.1g}")
        machine = ProtonMachine.model_validate({**settings, **geometry, "source": source, **proton.IN_WATER})
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                "Nothing was fitted, and no dose was checked. Each inner energy is only checked against the other "
                "rows, which takes three. Compare the plot's ranges and spot sizes with your measurements.",
            )
        )
        notes.append(
            Notice(
                WarningKind.BEAM_MODEL,
                "sad_mm, max_half_field_mm and min_spot_mu are typical values, used for new plans. Edit them to fit.",
            )
        )
        return machine, comparisons, path.name

    return _write(fit, target, ("rsp", "stopping_power"), notes)


def _write(
    fit: Callable[[], tuple[Machine, list[CurveComparison], str]],
    target: Target,
    curve_headings: tuple[str, str],
    notes: list[Notice],
) -> list[CurveComparison]:
    if target.path == target.plot_path or not 0 < len(target.machine_name) <= 16:
        raise InputError("Give -o a name that ends in .toml, and --name at most 16 characters.")
    curve = None if target.ct_curve is None else _ct_curve(target.ct_curve, curve_headings, notes)
    with (
        output_file(target.path, target.overwrite) as file,
        output_file(target.plot_path, target.overwrite) as plot,
        one_blas_thread(),
    ):
        machine, comparisons, sources = fit()
        content = machine.model_copy(update={"ct_curve": curve}).model_dump(exclude_none=True, exclude={"description"})
        file.write_text(
            toml_text(content, f"Made by `leeway commission` from {sources}."), encoding="utf-8", errors="replace"
        )
        plot.write_bytes(draw_comparisons(comparisons, machine.name))
    return comparisons


def _ct_curve(path: Path, headings: tuple[str, str], notes: list[Notice]) -> CtCurve:
    table = read_csv(path)
    hu, values = table.numbers("hu"), table.numbers(headings[1] if headings[1] in table.headings else headings[0])
    order = np.argsort(hu)
    try:
        curve = CtCurve(hu=tuple(hu[order]), value=tuple(values[order]))
    except ValidationError:
        raise InputError(
            f'"{path}" needs two or more different CT numbers, and no negative value. Correct it.'
        ) from None
    if not 0.9 < np.interp(0, curve.hu, curve.value) < 1.1 or np.interp(-1000, curve.hu, curve.value) > 0.1:
        raise InputError(
            f'"{path}" must give about 1 at 0 HU, and about 0 at -1000 HU. Check its units and its offset.'
        )
    notes += table.warnings()
    return curve
