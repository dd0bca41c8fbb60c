"""A course's fractions in one final dose: their shifts move the fluence, and dose is linear in that.

This leaves out how far each fraction lies along the beam, which cancels to first order, and that a shift looks a
little larger near the source than at the isocentre.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from leeway.dose.arcs import ArcFluence
from leeway.dose.fields import CELL_MM, Field
from leeway.model.geometry import BeamGeometry
from leeway.model.scenario import Scenario
from leeway.support.arrays import Floats

_NODES = np.linspace(-3.25, 3.25, 27)  # of a standard normal distribution
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_UNIT_NODES = _NODES / np.sqrt(_WEIGHTS @ _NODES**2)


def blur_kernel(scenario: Scenario, geometry: BeamGeometry, cell_mm: float) -> Floats:
    """The fractions' shifts as the beam sees them, on cells (w, u) around the middle one.

    Each is shared among three cells along each axis, by the weights that keep both its place and its sharpness.
    """
    across = geometry.patient_to_beam[1::-1] / cell_mm
    if scenario.offsets_mm:
        places = across @ np.transpose(scenario.offsets_mm)
        shares: Floats = np.full(places.shape[1], 1 / places.shape[1])
    else:
        axes, sigmas, _ = np.linalg.svd(across * scenario.blur_mm)
        places = axes * sigmas @ np.reshape(np.meshgrid(_UNIT_NODES, _UNIT_NODES), (2, -1))
        shares = np.outer(_WEIGHTS, _WEIGHTS).ravel()
    nearest = np.rint(places).astype(int)
    rests, reach = places - nearest, np.abs(nearest).max(axis=1) + 1
    weights = np.array([rests * (rests - 1) / 2, 1 - rests**2, rests * (rests + 1) / 2])
    cells = nearest + reach[:, None] + np.arange(-1, 2)[:, None, None]
    kernel = np.zeros(2 * reach + 1)
    np.add.at(kernel, (cells[:, None, 0], cells[None, :, 1]), shares * weights[:, None, 0] * weights[None, :, 1])
    return kernel


def blurred_field(field: Field, scenario: Scenario) -> Field:
    kernel = blur_kernel(scenario, field.geometry, CELL_MM)
    return replace(
        field,
        w_edges_mm=_widened(field.w_edges_mm, kernel.shape[0]),
        u_edges_mm=_widened(field.u_edges_mm, kernel.shape[1]),
        fluence_mu=fftconvolve(field.fluence_mu, kernel),
    )


def blurred_arc(arc: ArcFluence, scenario: Scenario) -> ArcFluence:
    kernels = [blur_kernel(scenario, replace(arc.geometry, gantry_deg=deg), CELL_MM).T for deg in arc.gantry_deg]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    fluence_mu = np.zeros((len(kernels), *(arc.fluence_mu.shape[1:] + shape - 1)), dtype=np.float32)
    for blurred_mu, sharp_mu, kernel in zip(fluence_mu, arc.fluence_mu, kernels, strict=True):
        blurred_mu[:] = fftconvolve(sharp_mu, np.pad(kernel, (shape - kernel.shape)[:, None] // 2).astype(np.float32))
    u_edges_mm, w_edges_mm = _widened(arc.u_edges_mm, shape[0]), _widened(arc.w_edges_mm, shape[1])
    return replace(arc, u_edges_mm=u_edges_mm, w_edges_mm=w_edges_mm, fluence_mu=fluence_mu)


def _widened(edges_mm: Floats, kernel_cells: int) -> Floats:
    return edges_mm[0] + CELL_MM * np.arange(-(kernel_cells // 2), len(edges_mm) + kernel_cells // 2)
