"""Fit the built-in photon machine. Usage: python tools/fit_photon_machine.py [FOLDER WITH THE PHYSICS TABLES]"""

import re

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from leeway.machines.photon import Collimators, Curve, Kernel, PhotonMachine
from machine_toml import table, write_machine

SAD_MM = 1000.0
REFERENCE_GY_PER_MU = 0.008  # 10 x 10 cm, depth 10 cm, SSD 90 cm
SCATTER_SIGMAS_MM = (6.0, 16.0, 42.0, 110.0)
OFF_AXIS_MM = np.array([0.0, 20, 40, 60, 100, 150, 200])
DEPTHS_MM = np.concatenate([np.arange(0, 20, 2), np.arange(20, 60, 5), np.arange(60, 401, 20)]).astype(float)

tpr, factors, oar = table("photon_tg71_6mv_tpr"), table("photon_tg71_6mv_sc_sp"), table("photon_tg71_6mv_oar")
profiles, pdd = table("photon_unique_6mv_profiles_10x10"), table("photon_unique_6mv_pdd_10x10")


def columns_mm(data: np.ndarray) -> dict[float, str]:
    """Columns such as tpr_fs4cm, by the length in their name."""
    return {10.0 * int(re.findall(r"\d+", name)[-1]): name for name in data.dtype.names[1:]}


def unpack(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    sigmas_mm = np.array([parameters[0], *SCATTER_SIGMAS_MM])
    return sigmas_mm, parameters[1:4], np.array([1.0, *parameters[4:10]]), parameters[10:].reshape(4, -1)


def depth_terms(parameters: np.ndarray, depth_mm: np.ndarray) -> np.ndarray:
    """Each Gaussian builds up from a surface value, then fades, a little more slowly as the beam hardens."""
    _, (hardening, _, _), _, (size, buildup_mm, surface, fading) = unpack(parameters)
    depth = np.asarray(depth_mm, dtype=float)[:, None]
    return (
        size
        * (1 - (1 - surface) * np.exp(-depth / buildup_mm))
        * np.exp(-fading * depth / 100 + hardening * (depth / 100) ** 2)
    )


def lateral_terms(parameters: np.ndarray, width_mm: float, length_mm: float, u_mm: np.ndarray) -> np.ndarray:
    sigmas_mm, _, off_axis, _ = unpack(parameters)
    u_edges, w_edges = np.linspace(-width_mm / 2, width_mm / 2, 41), np.linspace(-length_mm / 2, length_mm / 2, 41)
    radius_mm = np.hypot((w_edges[1:, None] + w_edges[:-1, None]) / 2, (u_edges[1:] + u_edges[:-1]) / 2)
    fluence = np.interp(radius_mm, OFF_AXIS_MM, off_axis)
    blurred = [np.diff(ndtr((u_edges - u_mm[:, None]) / s)) @ (np.diff(ndtr(w_edges / s)) @ fluence) for s in sigmas_mm]
    return np.array(blurred).T


def residuals(parameters: np.ndarray) -> np.ndarray:
    """In percent. Doses are relative to the reference dose, without Sc."""
    centre, at_10_cm, found = np.zeros(1), depth_terms(parameters, [100.0])[0], []
    for field_mm, column in columns_mm(tpr).items():
        measured = tpr[column] * np.interp(field_mm, factors["field_cm"] * 10, factors["sp"])
        model = depth_terms(parameters, tpr["depth_cm"] * 10) @ lateral_terms(parameters, field_mm, field_mm, centre)[0]
        found.append(100 * (model / measured - 1) * (0.3 if field_mm <= 200 else 0.15))
    reference = lateral_terms(parameters, 100, 100, centre)[0]
    found.append([1000 * (reference @ at_10_cm - 1)])
    for axis, width_mm in zip(("inplane", "crossplane"), parameters[2:4], strict=True):
        scan = profiles[profiles["axis"] == axis]
        model = lateral_terms(parameters, width_mm, 100, scan["position_cm"] * 10) @ at_10_cm
        # Averaging the two sides removes the scan's centring error.
        mirrored = np.interp(-scan["position_cm"], scan["position_cm"], scan["dose_pct"])
        found.append(0.5 * (100 * model - (scan["dose_pct"] + mirrored) / 2))
    shallow = pdd[(pdd["depth_cm"] >= 0.1) & (pdd["depth_cm"] <= 2.0)]
    model = depth_terms(parameters, shallow["depth_cm"] * 10) @ reference / (1 + shallow["depth_cm"] * 10 / SAD_MM) ** 2
    found.append(0.7 * (model / model[-6:].mean() * shallow["pdd_pct"][-6:].mean() - shallow["pdd_pct"]))
    across = lateral_terms(parameters, 400, 400, np.array(list(columns_mm(oar))))
    model = depth_terms(parameters, oar["depth_cm"] * 10) @ across.T
    found.append(30 * (model / model[:, :1] - np.array([oar[name] for name in columns_mm(oar).values()]).T).ravel())
    found.append(30 * np.diff(unpack(parameters)[2], 2))
    return np.concatenate(found)


def main() -> None:
    count = 1 + len(SCATTER_SIGMAS_MM)
    start = [
        2.5,
        0.005,
        100,
        100,
        *[1.03] * 6,
        1.2,
        *[0.15] * (count - 1),
        4,
        8,
        30,
        60,
        100,
        *[0.2] * count,
        *[0.45] * count,
    ]
    low = [1, 0, 95, 95, *[0.9] * 6, *[0] * count, *[2] * count, *[0] * count, *[0.2] * count]
    high = [5, 0.02, 105, 105, *[1.3] * 6, *[3] * count, *[300] * count, *[1] * count, *[0.8] * count]
    fit = least_squares(residuals, start, bounds=(low, high), x_scale="jac", max_nfev=200)
    sigmas_mm, _, off_axis, _ = unpack(fit.x)
    edges_mm = np.concatenate([np.arange(-200, -100, 10), np.arange(-100, 100, 5), np.arange(100, 201, 10)])
    machine = PhotonMachine(
        format=1,
        modality="photon",
        name="generic-6mv",
        description="A generic flattened 6 MV beam with a 120-leaf collimator. It matches no real machine.",
        energy_mv=6,
        sad_mm=SAD_MM,
        collimators=Collimators(
            leaf_edges_mm=edges_mm.tolist(),
            max_half_field_mm=200,
            min_leaf_gap_mm=2,
            leaf_transmission=0.015,
            min_segment_mu=2,
            source_to_leaves_mm=510,
            source_to_jaws_mm=(400, 320),
        ),
        head_scatter=Curve(mm=(factors["field_cm"] * 10).tolist(), factor=factors["sc"].tolist()),
        off_axis=Curve(mm=OFF_AXIS_MM.tolist(), factor=off_axis.tolist()),
        kernel=Kernel(
            sigma_mm=sigmas_mm.tolist(),
            depth_mm=DEPTHS_MM.tolist(),
            gy_per_mu=(REFERENCE_GY_PER_MU * depth_terms(fit.x, DEPTHS_MM).T).round(9).tolist(),
        ),
    )
    write_machine(
        machine,
        "generic-6mv",
        "Written by tools/fit_photon_machine.py. Fitted to the TPR, Sp, Sc and off-axis ratios of AAPM TG-71's example "
        "6 MV linac (through SolutioCpp), and to the build-up and the 10 x 10 cm profiles of another linac (through "
        "pymcc). The collimator values are typical, not fitted.",
    )
    print(f"rms residual {np.sqrt(np.mean(fit.fun**2)):.3f}, parameters {fit.x.round(3)}")


if __name__ == "__main__":
    main()
