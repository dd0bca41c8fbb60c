"""The dose engine and the DVH against outside data. Usage: python benchmarks/accuracy.py

The tests hold these same figures to their limits.
"""

import csv
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from leeway.anatomy.solid import solid_of
from leeway.dicom.files import scan
from leeway.dicom.read_dose import read_dose
from leeway.dicom.read_structures import read_structures
from leeway.dose.engine import PlanDose, Region
from leeway.evaluate.dvh import dvh_of
from leeway.machines.file import load_machine
from leeway.model.choices import Modality
from leeway.model.geometry import BeamGeometry
from leeway.model.goal import parse_metric
from leeway.model.grid import Grid, Volume
from leeway.model.plan import Layer, PhotonBeam, Plan, ProtonBeam, Segment
from leeway.model.structure import ContourPlane

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@cache
def table(name):
    return np.genfromtxt(DATA / "physics" / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


@cache
def water_tank():
    """Water from y = 0 down, for a beam at gantry 0."""
    grid = Grid.covering(np.array([-250.0, -10, -250]), np.array([250.0, 420, 250]))
    values = np.zeros(grid.shape, dtype=np.float32)
    values[2:-2, 4:-2, 2:-2] = 1
    return Volume(grid, values)


def in_water(dose, x_mm, depth_mm, z_mm=(0.0, 1.0)):
    return dose.in_region(
        Region.of(Grid(np.asarray(x_mm, float), np.asarray(depth_mm, float), np.asarray(z_mm)))
    ).values


def square_field(side_mm, isocenter_depth_mm):
    """The dose of one MU."""
    segment = Segment(1.0, (-side_mm / 2, side_mm / 2, -side_mm / 2, side_mm / 2))
    beam = PhotonBeam(name="", geometry=BeamGeometry((0.0, isocenter_depth_mm, 0.0), 0.0), segments=(segment,))
    return PlanDose(Plan("", Modality.PHOTON, 1, (beam,)), load_machine("generic-6mv"), water_tank())


def output_errors_percent():
    """Gy per MU at the isocentre, by field and depth, against 0.8 cGy/MU x Sc x Sp x TPR."""
    tpr, factors, errors = table("photon_tg71_6mv_tpr"), table("photon_tg71_6mv_sc_sp"), []
    for field in factors[np.isin(factors["field_cm"], (4, 6, 10, 16, 20, 28))]:
        for row in tpr[np.isin(tpr["depth_cm"], (3, 5, 10, 15, 20, 25))]:
            depth_mm = row["depth_cm"] * 10
            found = in_water(square_field(field["field_cm"] * 10, depth_mm), [0, 1], [depth_mm, depth_mm + 1])[0, 0, 0]
            errors.append(100 * (found / (0.008 * field["sc"] * field["sp"] * row[f"tpr_fs{field['field_cm']}cm"]) - 1))
    return np.array(errors)


def depth_dose_errors_percent(depth_cm, measured, side_cm):
    """At SSD 100 cm, beyond the maximum, normalized at 10 cm, in percent of the local dose."""
    found = in_water(square_field(side_cm * 10, 0.0), [0, 1], depth_cm * 10)[0, :, 0]
    ratio = found / measured
    return 100 * (ratio / np.interp(10, depth_cm, ratio) - 1)[(depth_cm >= 2) & (depth_cm <= 25)]


def tg71_depth_dose_errors_percent():
    pdd = table("photon_tg71_6mv_pdd")
    sides = (4, 6, 10, 15, 20, 30)
    return np.concatenate([depth_dose_errors_percent(pdd["depth_cm"], pdd[f"pct_of_10cm_fs{s}cm"], s) for s in sides])


def other_linac_depth_dose_errors_percent():
    pdd = table("photon_unique_6mv_pdd_10x10")
    return depth_dose_errors_percent(pdd["depth_cm"], pdd["pdd_pct"], 10)


def profile_gammas():
    """Global 2 %/2 mm gamma of each measured point of the 10 x 10 cm profiles."""
    x_mm, scans = np.linspace(-90, 90, 1801), table("photon_unique_6mv_profiles_10x10")
    found = in_water(square_field(100, 100.0), x_mm, [100, 101])[0, 0]
    dose_gaps = (100 * found / found[900] - scans["dose_pct"][:, None]) / 2
    return np.hypot(dose_gaps, (x_mm - 10 * scans["position_cm"][:, None]) / 2).min(axis=1)


def simulated_spot(energy_mev):
    """The built-in pencil beam with the Monte Carlo runs' source: 1e9 protons, parallel, 4 mm wide, 0.7 % spread."""
    machine, pstar = load_machine("generic-proton"), table("proton_pstar_water")
    energies = np.array([energy_mev - 1.0, energy_mev, energy_mev + 1.0])

    def from_pstar(column, at_mev=energies):
        return np.exp(np.interp(np.log(at_mev), np.log(pstar["energy_MeV"]), np.log(pstar[column])))

    # The machine's ranges are those of its source's mean energies, which differ a little from the nominal ones.
    mm_per_csda_range = machine.source.range_mm[0] / from_pstar(
        "csda_range_g_cm2", table("proton_probeam_beam_model")["mean_MeV"][0]
    )
    source = {
        "energy_mev": tuple(energies),
        "range_mm": tuple(mm_per_csda_range * from_pstar("csda_range_g_cm2")),
        "range_spread_mm": tuple(10 * 0.007 * energies / from_pstar("electronic_MeV_cm2_g")),
        "spot_sigma_mm": (4.0,) * 3,
        "protons_per_mu": (1e9,) * 3,
    }
    machine = machine.model_copy(
        update={"source": machine.source.model_copy(update=source), "rbe": 1, "sad_mm": (1e6, 1e6)}
    )
    layer = Layer(energy_mev, np.zeros((1, 2)), np.ones(1))
    beam = ProtonBeam(name="", geometry=BeamGeometry((0.0, 0.0, 0.0), 0.0), layers=(layer,))
    return PlanDose(Plan("", Modality.PROTON, 1, (beam,)), machine, water_tank())


def r80_mm(depth_mm, curve):
    beyond = slice(curve.argmax(), None)
    return np.interp(-0.8 * curve.max(), -np.minimum.accumulate(curve[beyond]), depth_mm[beyond])


def spot_errors(energy_mev):
    """R80 in mm; then the largest errors in percent of the integral and of the dose on the axis.

    These cover the plateau, to 90 % of the peak's depth, and the peak. On the flanks, R80 is the measure.
    """
    rows = table("proton_mcsquare_depth")
    rows = rows[rows["case"] == f"w{energy_mev}"]
    spot, depth_mm, simulated = simulated_spot(energy_mev), rows["depth_mm"], rows["idd_MeV_cm2_g"]
    across_mm, radius_mm = np.arange(1.25, 100, 2.5), np.arange(0.125, 2, 0.25)
    in_bins = [in_water(spot, across_mm, depth_mm + mm, across_mm).sum(axis=(0, 2)) for mm in (-1 / 3, 0, 1 / 3)]
    quadrant_gy_mm2 = np.mean(in_bins, axis=0) * 2.5**2
    integral = 4 * quadrant_gy_mm2 / 16.02176634  # Gy mm2 per 1e9 protons to MeV cm2/g per proton
    on_axis = np.average(in_water(spot, radius_mm, depth_mm)[0], axis=1, weights=radius_mm)
    proximal = np.append(np.arange(2, int(0.9 * simulated.argmax())), simulated.argmax())
    return (
        r80_mm(depth_mm, integral) - r80_mm(depth_mm, simulated),
        100 * np.abs(integral[proximal] / simulated[proximal] - 1).max(),
        100 * np.abs(on_axis[proximal] / rows["cax_r2mm_Gy_per_1e9"][proximal] - 1).max(),
    )


def dvh_errors_percent(off_grid):
    """Volume, Dmean, D95% and D5% of the shapes of Nelms et al., against their analytical values."""
    folder, errors = DATA / "dvh-nelms", []
    with (folder / "expected.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        with scan(folder / "structures" / row["structure_file"]) as found:
            shape = next(s for s in read_structures(found.files[0], None, []) if not s.is_empty)
        with scan(folder / "doses" / row["dose_file"]) as found:
            dose = read_dose(found.files[0], [])
        if off_grid:  # only across the gradient, which leaves the analytical values as they are
            x, y, z = (0.37, 0, 0.83) if "AntPost" in row["dose_file"] else (0.37, 0.83, 0)
            planes = (ContourPlane(p.z_mm + z, tuple(np.add(q, (x, y)) for q in p.polygons_mm)) for p in shape.planes)
            shape = replace(shape, planes=tuple(planes))
        dvh = dvh_of(solid_of(shape), dose)
        values = [dvh.volume_cc, *(dvh.value(parse_metric(name)) for name in ("Dmean", "D95%", "D5%"))]
        expected = [float(row[key]) for key in ("volume_cc", "dmean_gy", "d95_gy", "d5_gy")]
        errors.append(100 * (np.divide(values, expected) - 1))
    return np.ravel(errors)


def main():
    for title, errors in (
        ("Photon Gy/MU at the isocentre, TG-71 (fitted)", output_errors_percent()),
        ("Photon depth dose at SSD 100 cm, TG-71 (checked)", tg71_depth_dose_errors_percent()),
        ("Photon depth dose, second linac (checked)", other_linac_depth_dose_errors_percent()),
    ):
        print(f"{title}: {errors.min():+.1f} to {errors.max():+.1f} %")
    print(f"Photon profiles, gamma 2 %/2 mm (fitted): {np.mean(profile_gammas() <= 1):.1%} pass")
    for energy_mev in (70, 100, 150, 200, 230):
        r80, integral, on_axis = spot_errors(energy_mev)
        use = "checked" if energy_mev == 150 else "fitted"
        print(
            f"Protons {energy_mev} MeV ({use}): R80 {r80:+.2f} mm, integral {integral:.1f} %, on axis {on_axis:.1f} %"
        )
    for off_grid in (False, True):
        errors = np.abs(dvh_errors_percent(off_grid))
        place = "off the grid" if off_grid else "as given"
        print(f"DVH, {place}: {np.sum(errors <= 3)} of {len(errors)} values within 3 %, the worst {errors.max():.1f} %")


if __name__ == "__main__":
    main()
