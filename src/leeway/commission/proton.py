"""Making a proton machine from a table of its source. The pencil beam in water is the same for every machine."""

import tomllib
from pathlib import Path

import numpy as np

from leeway.commission.curves import CurveComparison
from leeway.machines.proton import Source
from leeway.support.arrays import Floats
from leeway.support.csv_file import CsvTable
from leeway.support.errors import InputError
from leeway.support.notices import Notice, WarningKind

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
# A column, its title, label and unit, and the difference that gets a warning: in that unit, and as a share.
_CHECKED = (
    ("range_mm", "Range", "", "mm", 1.0, 0.0),
    ("range_spread_mm", "Range spread", "", "mm", 0.3, 0.0),
    ("sigma_x_mm", "Spot sigma at the isocentre", "x", "mm", 0.0, 0.1),
    ("sigma_y_mm", "Spot sigma at the isocentre", "y", "mm", 0.0, 0.1),
    ("protons_per_mu", "Protons per MU", "", "", 0.0, 0.02),
)


def range_mm(energy_mev: Floats) -> Floats:
    return np.exp(_LOG_RANGE(np.log(energy_mev / 100)))


def range_per_mev(energy_mev: Floats) -> Floats:
    return range_mm(energy_mev) * _LOG_RANGE.deriv()(np.log(energy_mev / 100)) / energy_mev


def read_source(table: CsvTable, upstream_mm: float | None, warnings: list[Notice]) -> Source:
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
        warnings.append(
            Notice(
                WarningKind.BEAM_DATA,
                f'"{table.name}" has no protons_per_mu, so one MU is taken as 4e6 protons at 150 MeV.',
            )
        )
    order = np.argsort(nominal_mev)
    if (np.diff(mean_mev[order]) <= 0).any():
        raise InputError(f'In "{table.name}" the mean energy does not rise with the nominal one. Correct it.')
    warnings += table.warnings()
    return Source(**{name: tuple(values[order]) for name, values in columns.items()})


def _column(table: CsvTable, heading: str, low: float, high: float) -> Floats:
    values = table.numbers(_HEADINGS[heading] if _HEADINGS.get(heading) in table.headings else heading)
    if not ((low <= values) & (values <= high)).all():
        raise InputError(f'"{table.name}" has {heading} outside {low:g} to {high:g}. Check its unit.')
    return values


def comparisons(source: Source, table: CsvTable, warnings: list[Notice]) -> list[CurveComparison]:
    """Each inner row against what the engines would interpolate without it. A typo or too wide a step shows in that."""
    energies_mev, found = np.array(source.energy_mev), []
    for column, title, label, unit, tolerance, share in _CHECKED:
        given, model = np.array(getattr(source, column)), np.full(len(energies_mev), np.nan)
        if not given.any() or (column == "protons_per_mu" and column not in table.headings):
            continue
        for row in range(1, len(given) - 1):
            without = source.model_copy(update={"energy_mev": tuple(np.delete(energies_mev, row))})
            model[row] = without.at(tuple(np.delete(given, row)), energies_mev[row])
        heading = f"{title}{f' ({unit})' if unit else ''}, each left out"
        found.append(CurveComparison(heading, "Energy (MeV)", label, energies_mev, given, model, unit=unit))
        excess = np.nan_to_num(np.abs(model - given) / (tolerance + share * given))
        if excess.max() > 1:
            row = int(excess.argmax())
            warnings.append(
                Notice(
                    WarningKind.BEAM_DATA,
                    f"{title}{f', {label}' if label else ''}: the table gives {f'{given[row]:.4g} {unit}'.strip()} at "
                    f"{energies_mev[row]:g} MeV, and its other rows give {model[row]:.4g}. "
                    "Look for a typo there or beside it, or add energies.",
                )
            )
    return found
