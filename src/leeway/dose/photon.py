"""A photon beam's table from its fluence: T = sum over k of C_k(depth) (G_k fluence G_k^T)."""

import numpy as np
from scipy.special import ndtr

from leeway.dose.table import Axis, Detail, Layout, fading_out
from leeway.machines.photon import PhotonMachine
from leeway.model.arrays import Floats
from leeway.model.geometry import BeamGeometry
from leeway.model.plan import PhotonBeam, Segment

_PENUMBRA_MM = 10.0
_BUILD_UP_MM = 20.0
_FLUENCE_CELL_MM = 5.0
# Fine and coarse steps across the beam, how far the table reaches beyond the field, and steps and reach in depth.
_STEPS_MM = {
    Detail.OPTIMIZING: ((2.5, 15.0), 105.0, (4.0, 20.0), 500.0),
    Detail.WRITTEN: ((1.0, 5.0), 300.0, (1.0, 15.0), 900.0),
}


class FluenceKernel:
    """The linear map from fluence, in MU per fraction on the cells (w, u) between the given edges, to a table in Gy."""

    def __init__(
        self,
        machine: PhotonMachine,
        geometry: BeamGeometry,
        edges_mm: tuple[Floats, Floats],
        fractions: int,
        detail: Detail,
    ) -> None:
        steps_mm, reach_mm, depth_steps_mm, deepest_mm = _STEPS_MM[detail]
        w, u = (
            Axis.spanning((e[0] - _PENUMBRA_MM, e[-1] + _PENUMBRA_MM), (e[0] - reach_mm, e[-1] + reach_mm), *steps_mm)
            for e in edges_mm
        )
        depth = Axis.spanning((0, _BUILD_UP_MM), (0, deepest_mm), *depth_steps_mm)
        self.layout = Layout(geometry, (machine.sad_mm, machine.sad_mm), w, u, depth, ray_spacing_mm=2.5)
        sigmas_mm = np.array(machine.kernel.sigma_mm)[:, None, None]
        if detail is Detail.WRITTEN:  # when optimizing, the blur stands in for that of the dose grid
            sigmas_mm = u.sharpened(sigmas_mm)
        self._along_w, self._along_u = (
            fading_out(np.diff(ndtr((edges - axis.nodes_mm[:, None]) / sigmas_mm)))
            for axis, edges in zip((w, u), edges_mm, strict=True)
        )
        self._in_depth = (fractions * machine.kernel.at(depth.nodes_mm).T).astype(np.float32)

    def fill(self, fluence_mu: Floats, table: Floats) -> None:
        blurred = self._along_w @ (fluence_mu.astype(np.float32) @ self._along_u.mT)
        np.matmul(blurred.reshape(len(blurred), -1).T, self._in_depth, out=table.reshape(-1, table.shape[2]))

    def pull_back(self, table_gradient: Floats) -> Floats:
        rows, columns, depths = table_gradient.shape
        blurred = (self._in_depth @ table_gradient.reshape(-1, depths).T).reshape(-1, rows, columns)
        return ((self._along_w.mT @ blurred) @ self._along_u).sum(axis=0)


def delivered_fluence(beam: PhotonBeam, machine: PhotonMachine) -> tuple[tuple[Floats, Floats], Floats]:
    """Cell edges (w, u), which include every leaf and jaw position, and the fluence of all segments on those cells."""
    jaws_mm = np.array([segment.jaws_mm for segment in beam.segments])
    tips_mm = [segment.leaves_mm.ravel() for segment in beam.segments if segment.leaves_mm is not None]
    w_edges_mm = _edges_within(jaws_mm[:, 2:], [] if beam.leaf_edges_mm is None else [beam.leaf_edges_mm])
    u_edges_mm = _edges_within(jaws_mm[:, :2], tips_mm)
    w_mm, u_mm = ((edges[1:] + edges[:-1]) / 2 for edges in (w_edges_mm, u_edges_mm))
    fluence_mu = np.zeros((len(w_mm), len(u_mm)))
    for segment in beam.segments:
        passed = _transmission(segment, beam.leaf_edges_mm, machine.collimators.leaf_transmission, u_mm, w_mm)
        fluence_mu += segment.meterset * passed * machine.fluence_factor(u_mm, w_mm, segment.jaws_mm)
    return (w_edges_mm, u_edges_mm), fluence_mu


def _edges_within(jaws_mm: Floats, others_mm: list[Floats]) -> Floats:
    low, high = jaws_mm.min(), max(jaws_mm.max(), jaws_mm.min() + 1e-3)
    regular_mm = np.append(np.arange(low, high, _FLUENCE_CELL_MM), high)
    return np.unique(np.clip(np.concatenate([jaws_mm.ravel(), regular_mm, *others_mm]), low, high))


def _transmission(segment: Segment, leaf_edges_mm: Floats | None, leakage: float, u_mm: Floats, w_mm: Floats) -> Floats:
    x1, x2, y1, y2 = segment.jaws_mm
    between_jaws = np.outer((y1 < w_mm) & (w_mm < y2), (x1 < u_mm) & (u_mm < x2)).astype(float)
    if segment.leaves_mm is None or leaf_edges_mm is None:
        return between_jaws
    pair = np.searchsorted(leaf_edges_mm, w_mm) - 1
    has_pair = (pair >= 0) & (pair < len(leaf_edges_mm) - 1)
    left_mm, right_mm = segment.leaves_mm[:, np.where(has_pair, pair, 0), None]
    return between_jaws * np.where(has_pair[:, None] & (left_mm < u_mm) & (u_mm < right_mm), 1.0, leakage)
