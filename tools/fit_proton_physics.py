"""Fit the proton pencil beam in water, which all machines share, and write `commission/proton_water.toml`.

Usage: python tools/fit_proton_physics.py [FOLDER WITH THE PHYSICS TABLES]
The Monte Carlo spot of 150 MeV is left out of the fit, so that it can check the model.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from leeway.machines.file import toml_text
from leeway.machines.proton import GY_MM2_PER_MEV_CM2_G, BraggCurve, Growth, Halo, Scattering, Spread

ROOT = Path(__file__).resolve().parents[1]
PHYSICS = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT.parent / "shared" / "data" / "physics"
FITTED_MEV = (70, 100, 200, 230)
SIMULATED_SPOT_MM, SIMULATED_ENERGY_SPREAD = 4.0, 0.007


def table(name: str) -> np.ndarray:
    return np.genfromtxt(PHYSICS / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


pstar, depth, radial = table("proton_pstar_water"), table("proton_mcsquare_depth"), table("proton_mcsquare_radial")


def from_pstar(column: str, energy_mev: np.ndarray | float) -> np.ndarray:
    return np.exp(np.interp(np.log(energy_mev), np.log(pstar["energy_MeV"]), np.log(pstar[column])))


def range_mm(energy_mev: np.ndarray | float, scale: float) -> np.ndarray:
    return 10 * from_pstar("csda_range_g_cm2", energy_mev) * scale


def range_spread_mm(energy_mev: np.ndarray | float, spread_mev: np.ndarray | float) -> np.ndarray:
    return 10 * spread_mev / from_pstar("electronic_MeV_cm2_g", energy_mev)


def bragg_curve(parameters: np.ndarray) -> BraggCurve:
    return BraggCurve(**dict(zip(BraggCurve.model_fields, parameters[1:], strict=True)))


def bragg_residuals(parameters: np.ndarray) -> np.ndarray:
    found = []
    for energy in FITTED_MEV:
        rows = depth[depth["case"] == f"w{energy}"]
        spread_mm = range_spread_mm(energy, SIMULATED_ENERGY_SPREAD * energy)
        bins_mm = rows["depth_mm"][:, None] + np.linspace(-0.4, 0.4, 5)
        model = bragg_curve(parameters).at(bins_mm, range_mm(energy, parameters[0]), spread_mm).mean(axis=1)
        simulated = rows["idd_MeV_cm2_g"]
        slope = np.gradient(simulated) * (simulated < simulated.max())
        # A tenth of a millimetre weighs as much as one percent, so that the fall-off does not rule the fit.
        allowed = np.hypot(0.01 * np.maximum(simulated, 0.2 * simulated.max()), 0.1 * slope)
        found.append((model - simulated) / allowed / np.sqrt(len(rows)))
    return np.concatenate(found)


def spread(parameters: np.ndarray) -> Spread:
    def growth(values: np.ndarray) -> Growth:
        return Growth(**dict(zip(Growth.model_fields, values, strict=False)))

    halos = tuple(Halo(share=growth(p[:4]), sigma_mm=growth(p[4:])) for p in parameters[3:].reshape(-1, 8))
    return Spread(core_sigma_mm=growth(parameters[:3]), halos=halos)


def spread_residuals(parameters: np.ndarray, range_scale: float) -> np.ndarray:
    model, found = spread(parameters), []

    def within(radius_mm: np.ndarray | float, depth_mm: np.ndarray, energy: float) -> np.ndarray:
        shares, sigmas_mm = model.at(depth_mm, range_mm(energy, range_scale), SIMULATED_SPOT_MM)
        return (shares * -np.expm1(-(np.reshape(radius_mm, (-1, 1)) ** 2) / (2 * sigmas_mm**2))).sum(axis=1)

    for energy in FITTED_MEV:
        rows = depth[(depth["case"] == f"w{energy}") & (depth["depth_mm"] < range_mm(energy, range_scale))]
        integral = rows["idd_MeV_cm2_g"] * GY_MM2_PER_MEV_CM2_G * 1e9
        on_axis = integral * within(2.0, rows["depth_mm"], energy) / (4 * np.pi)
        found.append((on_axis / rows["cax_r2mm_Gy_per_1e9"] - 1) / 0.02 / np.sqrt(len(rows)))
        in_chamber = rows["idd_r40mm_MeV_cm2_g"] / rows["idd_MeV_cm2_g"]
        found.append((within(40.0, rows["depth_mm"], energy) - in_chamber) / 0.004 / np.sqrt(len(rows)))
        rings = radial[radial["energy_MeV"] == energy]
        area_mm2 = np.pi * (rings["r_high_mm"] ** 2 - rings["r_low_mm"] ** 2)
        simulated = rings["Gy_per_1e9"] * area_mm2 / np.interp(rings["depth_mm"], rows["depth_mm"], integral)
        share = within(rings["r_high_mm"], rings["depth_mm"], energy) - within(
            rings["r_low_mm"], rings["depth_mm"], energy
        )
        found.append((share - simulated) / (0.001 + 0.02 * simulated) / np.sqrt(len(rings)))
    return np.concatenate(found)


def scattering_residuals(parameters: np.ndarray, core: Growth, range_scale: float) -> np.ndarray:
    """In water, the scattering power must give the core that was fitted to the Monte Carlo spots."""
    found = []
    for energy in FITTED_MEV:
        depth_mm = (np.arange(200) + 0.5) / 200 * range_mm(energy, range_scale)
        kicks = Scattering(strength=parameters[0]).at(depth_mm, range_mm(energy, range_scale))
        sigma_mm = np.sqrt(np.maximum(depth_mm[:, None] - depth_mm, 0) ** 2 @ kicks * (depth_mm[1] - depth_mm[0]))
        found.append(np.hypot(sigma_mm, 2) / np.hypot(core.at(depth_mm, range_mm(energy, range_scale)), 2) - 1)
    return np.concatenate(found)


def main() -> None:
    bounds = ([0.98, 0.4, 1, 0, 0, 0, 0.01, 0.005, 0.5], [1.02, 0.7, 200, 1, 0.01, 1, 2, 0.2, 1.2])
    bragg = least_squares(
        bragg_residuals, [1, 0.565, 47, 0.12, 0.0012, 0.3, 0.1, 0.014, 0.935], bounds=bounds, x_scale="jac"
    )
    start = [3.3, 1, 1.5, 0.1, 0.3, 0.7, 0.3, 8, 0.8, 0.8, 0.1, 0.05, 0.8, 0.5, 0.6, 25, 0.8, 0.4, 0.1]
    high = [10, 2, 3, *[0.4, 2, 3, 1, 100, 2, 3, 0.9] * 2]
    lateral = least_squares(spread_residuals, start, bounds=(0, high), x_scale="jac", args=(bragg.x[0],))
    core, energies = spread(lateral.x).core_sigma_mm, np.geomspace(30, 330, 50)
    power = least_squares(scattering_residuals, [2e-3], bounds=(1e-9, 1), x_scale="jac", args=(core, bragg.x[0]))
    log_range = np.polynomial.polynomial.polyfit(np.log(energies / 100), np.log(range_mm(energies, bragg.x[0])), 4)
    content = {
        "log_range": tuple(log_range.tolist()),
        "bragg_curve": bragg_curve(bragg.x).model_dump(),
        "spread": spread(lateral.x).model_dump(),
        "scattering": dict(zip(Scattering.model_fields, power.x.tolist(), strict=True)),
    }
    comment = (
        "Written by tools/fit_proton_physics.py, from MCsquare spots of 70, 100, 200 and 230 MeV in water. "
        "log_range is "
        "ln(range in mm) as a polynomial in ln(energy / 100 MeV): NIST PSTAR's, scaled to those spots."
    )
    (ROOT / "src/leeway/commission/proton_water.toml").write_text(toml_text(content, comment), encoding="utf-8")


if __name__ == "__main__":
    main()
