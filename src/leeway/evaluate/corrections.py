"""What final doses add to the fast dose: known in a few scenarios, the anchors, and interpolated between them."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.distance import cdist

from leeway.model.scenario import Scenario, ScenarioBatch
from leeway.model.setup_error import SetupError
from leeway.support.arrays import Floats

_TREND_MM = 1.0


class Corrections:
    """Named arrays at the anchors. The radial basis functions are |r|, with a linear trend. Along a line of anchors,
    that is linear interpolation.

    Blurred doses are interpolated apart from sharp ones. So are the three range errors, unless courses draw their own,
    or what is known of a rotation under one must serve all.
    """

    def __init__(self, error: SetupError) -> None:
        self.anchors: dict[Scenario, Mapping[str, Floats]] = {}
        self._joins_ranges = bool(error.range_sigma_percent or error.rotation_deg.any())
        self._fits: dict[object, tuple[Floats, Floats, Floats]] = {}

    def add(self, scenario: Scenario, by_name: Mapping[str, Floats]) -> None:
        self.anchors[scenario], self._fits = by_name, {}

    def at(self, name: str, batch: ScenarioBatch) -> Floats:
        if (key := (name, self._family(batch))) not in self._fits:
            alike = [scenario for scenario in self.anchors if self._family(scenario) == key[1]]
            anchors_mm = np.vstack([self._places_mm(scenario.batch) for scenario in alike])
            system = np.pad(_basis(anchors_mm, anchors_mm), ((0, 1), (0, 0)), constant_values=1.0)
            system[-1, -1] = 0
            values = np.array([self.anchors[scenario][name] for scenario in alike])
            self._fits[key] = anchors_mm, np.linalg.inv(system)[:, :-1], values
        anchors_mm, inverse, values = self._fits[key]
        return (_basis(self._places_mm(batch), anchors_mm) @ inverse).astype(np.float32) @ values

    def _family(self, scenarios: Scenario | ScenarioBatch) -> object:
        return scenarios.blur_mm, None if self._joins_ranges else scenarios.range_error

    def _places_mm(self, batch: ScenarioBatch) -> Floats:
        return batch.coordinates_mm if self._joins_ranges else batch.shifts_mm


def _basis(places_mm: Floats, anchors_mm: Floats) -> Floats:
    likeness = places_mm @ anchors_mm.T / _TREND_MM - cdist(places_mm, anchors_mm)
    return np.column_stack([likeness, np.ones(len(places_mm))])
