"""Making a proton machine from a table of its source. The pencil beam in water is the same for every machine."""

import tomllib
from pathlib import Path

import numpy as np

from leeway.machines.proton import ProtonMachine, Source
from leeway.model.arrays import Floats
from leeway.model.comparison import Comparison
from leeway.model.csv_file import CsvTable, read_csv
from leeway.model.errors import InputError

IN_WATER = tomllib.loads((Path(__file__).parent / "proton_water.toml").read_text(encoding="utf-8"))
_LOG_RANGE = np.polynomial.Polynomial(IN_WATER.pop("log_range"))
_PROTONS_PER_MU_AT_150_MEV = 4e6
_HEADINGS = {
    "nominal_energy_mev": "nominal_mev",
    "mean_energy_mev": "mean_mev",
    "divergence_x_rad": "div_x_rad",
    "divergence_y_rad": "div_y_rad",
    "correlation_x": "corr_x",
    "correlation_y": "corr_y",
}


def range_mm(energy_mev: Floats) -> Floats:
    return np.exp(_LOG_RANGE(np.log(energy_mev / 100)))


def range_per_mev(energy_mev: Floats) -> Floats:
    return range_mm(energy_mev) * _LOG_RANGE.deriv()(np.log(energy_mev / 100)) / energy_mev


def read_source(path: Path, upstream_mm: float | None, warnings: list[str]) -> Source:
    table = read_csv(path)
    nominal_mev = _column(table, "nominal_energy_mev", 30, 330)
    if len(np.unique(nominal_mev)) < max(len(nominal_mev), 2):
        raise InputError(f'"{table.name}" needs two or more energies, each once. Correct it.')
    spread_mev: Floats
    mean_mev = _column(table, "mean_energy_mev", 30, 330)
    if "energy_sigma_pct" in table.headings:
        spread_mev = mean_mev * _column(table, "energy_sigma_pct", 0, 10) / 100
    else:
        spread_mev = _column(table, "energy_sigma_mev", 0, 10)
    if upstream_mm is None and "upstream_of_isocenter_mm" not in table.headings:
        raise InputError(f'"{table.name}" does not say where its spots are described. Give that with --upstream-mm.')
    drift_mm = _column(table, "upstream_of_isocenter_mm", 0, 3000) if upstream_mm is None else upstream_mm
    columns = {
        "energy_mev": nominal_mev,
        "range_mm": range_mm(mean_mev),
        "range_spread_mm": spread_mev * range_per_mev(mean_mev),
    }
    for axis in "xy":
        sigma_mm, angle = _column(table, f"sigma_{axis}_mm", 0.5, 30), _column(table, f"divergence_{axis}_rad", 0, 0.05)
        covariance = _column(table, f"correlation_{axis}", -1, 1) * sigma_mm * angle
        at_isocentre_mm = np.sqrt(sigma_mm**2 + 2 * covariance * drift_mm + (angle * drift_mm) ** 2)
        correlation = (covariance + angle**2 * drift_mm) / np.maximum(at_isocentre_mm * angle, 1e-12)
        columns |= {
            f"sigma_{axis}_mm": at_isocentre_mm,
            f"divergence_{axis}_rad": angle,
            f"correlation_{axis}": correlation.clip(-1, 1),
        }
    if "protons_per_mu" in table.headings:
        columns["protons_per_mu"] = _column(table, "protons_per_mu", 1, 1e13)
    else:  # a monitor chamber's signal follows the stopping power
        columns["protons_per_mu"] = (
            _PROTONS_PER_MU_AT_150_MEV * range_per_mev(mean_mev) / range_per_mev(np.array(150.0))
        )
        warnings.append(f'"{table.name}" has no protons_per_mu, so one MU is taken as 4e6 protons at 150 MeV.')
    order = np.argsort(nominal_mev)
    if (np.diff(mean_mev[order]) <= 0).any():
        raise InputError(f'In "{table.name}" the mean energy does not rise with the nominal one. Correct it.')
    return Source(**{name: tuple(values[order]) for name, values in columns.items()})


def _column(table: CsvTable, heading: str, low: float, high: float) -> Floats:
    values = table.numbers(_HEADINGS[heading] if _HEADINGS.get(heading) in table.headings else heading)
    if not ((low <= values) & (values <= high)).all():
        raise InputError(f'"{table.name}" has {heading} outside {low:g} to {high:g}. Check its unit.')
    return values


def comparisons(machine: ProtonMachine) -> list[Comparison]:
    """The table against what the engines make of it: R80 from the Bragg curve, and the interpolated source."""
    source, found = machine.source, []
    energies_mev, depths_mm = np.array(source.energy_mev), np.arange(0, 1.1 * source.range_mm[-1] + 10, 0.1)
    r80_mm = []
    for energy_mev in energies_mev:
        curve = machine.pencil_beam(energy_mev, depths_mm)[0].sum(axis=1)
        r80_mm.append(depths_mm[np.flatnonzero(curve >= 0.8 * curve.max())[-1]])
    found.append(
        Comparison("R80 and range (mm)", "Energy (MeV)", "", energies_mev, np.array(source.range_mm), np.array(r80_mm))
    )
    sigmas_mm = np.sqrt(source.variances_mm2(energies_mev, np.zeros(1))[..., 0])
    for label, given, model in zip("xy", (source.sigma_x_mm, source.sigma_y_mm), sigmas_mm, strict=True):
        found.append(
            Comparison("Spot sigma at the isocentre (mm)", "Energy (MeV)", label, energies_mev, np.array(given), model)
        )
    return found
