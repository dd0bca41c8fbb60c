"""The fast dose at points that each lie in a scenario of the lattice, and its adjoint."""

import numpy as np

from leeway.dose.fast.blur import TableBlur
from leeway.dose.fast.lookup import Points, back_project_with_moments, look_up
from leeway.dose.fast.motion import viewed, views_of
from leeway.model.geometry import pivot_of
from leeway.optimize.geometry import Geometry
from leeway.support.arrays import Floats, Ints
from leeway.uncertainty.lattice import ScenarioLattice


class ScenarioPoints:
    """The points' scenarios are numbered as in the lattice's `shifts_mm`. Under random errors, all but those without
    error read blurred tables."""

    def __init__(self, points: Points, lattice: ScenarioLattice, geometry: Geometry) -> None:
        self.lattice, self.layouts = lattice, geometry.ideal.layouts
        self.pivot_mm = pivot_of([beam.geometry for beam in geometry.ideal.beams])
        is_blurred = (points.scenario % len(lattice.range_errors) > 0) & any(lattice.error.blur_mm)
        self.parts: list[tuple[slice | Ints, Points, TableBlur | None]] = [(slice(None), points, None)]
        if is_blurred.any():
            blurs = None, TableBlur(geometry.ideal.beams, lattice.error.blur_mm)
            self.parts = [
                (rows, points.picked(rows)._replace(scenario=points.scenario[rows]), blur)
                for rows, blur in zip(map(np.flatnonzero, (~is_blurred, is_blurred)), blurs, strict=True)
            ]
        self.count = len(points.scenario)


class ScenarioReading:
    """The points' `dose_gy` in some tables, at some distances."""

    def __init__(self, points: ScenarioPoints, tables: Floats, distances_mm: Floats) -> None:
        self._points, self._distances_mm, self._shifts_mm = points, distances_mm, points.lattice.shifts_mm(distances_mm)
        self._read: list[tuple[Floats, Points]] = []
        self.dose_gy = np.empty(points.count, dtype=np.float32)
        rotations_deg = points.lattice.rotations_deg(distances_mm)
        views = None if rotations_deg is None else views_of(rotations_deg, points.pivot_mm)
        for rows, part, blur in points.parts:
            if views is not None:
                part = part._replace(positions_mm=viewed(part.positions_mm, views, part.scenario))
            self._read.append((blur(tables) if blur else tables, part))
            self.dose_gy[rows] = look_up(self._read[-1][0], points.layouts, part, self._shifts_mm)

    def pull_back(self, by_dose: Floats, by_tables: Floats) -> Floats:
        """Add to the gradient in the tables, and return that in the distances."""
        layouts, by_motion = self._points.layouts, np.zeros((len(self._shifts_mm), 6))
        for (rows, _, blur), (tables, part) in zip(self._points.parts, self._read, strict=True):
            by_read = layouts.new_tables() if blur else by_tables
            by_motion += back_project_with_moments(tables, layouts, part, self._shifts_mm, by_dose[rows], by_read)
            if blur:
                by_tables += blur.adjoint(by_read)
        by_shifts, moments = by_motion[:, :3], by_motion[:, 3:]
        by_rotations = np.radians(moments - np.cross(self._points.pivot_mm, by_shifts))
        return self._points.lattice.distance_gradient(self._distances_mm, by_shifts, by_rotations)
