"""The probability that a setup error lies in every one of some sets (the paper's Appendix C), and draws of errors.

Every set is star-shaped, so along each ray from the origin their intersection ends at the smallest of their radii. The
probability is then a sum over directions of the radial distribution function, divided by the truncated mass.
"""

from collections.abc import Callable
from itertools import product
from math import erf, exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from leeway.model.choices import Axes
from leeway.model.setup_error import LEAST_DISTANCE_MM, SetupError
from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import inline_kernel, kernel
from leeway.uncertainty.sets import octant_of

SMOOTHING_MM = 0.1
_SINGLE_SET_WEIGHT = 0.03


class _Rays(NamedTuple):
    """Measured in sigmas the error is isotropic. One sigma along a ray is `steps_mm` along each axis. `octants` names
    the three distances that bound a set there."""

    steps_mm: Floats
    octants: Ints
    weights: Floats
    is_spatial: bool


class Probability:
    """Of a course's mean shift. With random errors, that is taken to be normal, and truncated at the largest set."""

    def __init__(self, error: SetupError, nodes_per_angle: int = 32) -> None:
        directions, weights = _sphere(nodes_per_angle) if error.axes is Axes.ALL else _line()
        if error.axes is Axes.ALL:
            directions, weights = _crowded(
                directions, weights, np.clip(error.mean_bound_mm / error.mean_sigma_mm, 1e-3, 2)
            )
        self._rays = _Rays(directions * error.mean_sigma_mm, octant_of(directions), weights, error.axes is Axes.ALL)
        self._mass = _mass_inside(self._rays, _half_axes_mm(error.limits_mm[None]), 1.0)[0]

    def __call__(self, distances_mm: Floats) -> float:
        """P for sets given as rows of six distances, none above its limit."""
        return min(self.with_gradient(distances_mm, 0.0)[0], 1.0)

    def with_gradient(self, distances_mm: Floats, smoothing_mm: float) -> tuple[float, Floats]:
        """P and its derivative in the distances, with the minimum over the sets rounded off by `smoothing_mm`."""
        inside, gradient = _mass_inside(self._rays, _half_axes_mm(distances_mm), max(smoothing_mm, 1e-12))
        return inside / self._mass, gradient / self._mass


def _half_axes_mm(distances_mm: Floats) -> Floats:
    return np.ascontiguousarray(np.maximum(distances_mm, LEAST_DISTANCE_MM), dtype=float)


@kernel
def _mass_inside(rays: _Rays, half_axes_mm: Floats, smoothing_mm: float) -> tuple[float, Floats]:
    sets, total, gradient = len(half_axes_mm), 0.0, np.zeros(half_axes_mm.shape)
    terms, radii, shares = np.empty((sets, 3)), np.empty(sets), np.empty(sets)
    for ray, weight in enumerate(rays.weights):
        step_mm, octant = rays.steps_mm[ray], rays.octants[ray]
        for row in range(sets):
            for axis in range(3):
                terms[row, axis] = (step_mm[axis] / half_axes_mm[row, octant[axis]]) ** 2
            radii[row] = 1 / sqrt(terms[row, 0] + terms[row, 1] + terms[row, 2])
        width, smallest = smoothing_mm / sqrt(step_mm[0] ** 2 + step_mm[1] ** 2 + step_mm[2] ** 2), radii.min()
        for row in range(sets):
            shares[row] = exp((smallest - radii[row]) / width)
        # Dividing by the number of sets keeps the rounded minimum positive, and exact where they coincide.
        inside, density = _chi(smallest - width * log(shares.mean()), rays.is_spatial)
        total, by_radius = total + weight * inside, weight * density / shares.sum()
        for row in range(sets):
            for axis in range(3):
                slope = radii[row] ** 3 * terms[row, axis] / half_axes_mm[row, octant[axis]]
                gradient[row, octant[axis]] += by_radius * shares[row] * slope
    return total, gradient


@inline_kernel
def _chi(radius: float, is_spatial: bool) -> tuple[float, float]:
    """The chi distribution of three degrees of freedom or one: its distribution function and density."""
    inside, density = erf(radius / sqrt(2)), sqrt(2 / pi) * exp(-(radius**2) / 2)
    return (inside - radius * density, radius**2 * density) if is_spatial else (inside, density)


def improbability(probability: Probability) -> Callable[[Floats], tuple[float, Floats]]:
    """-100 log of (A1)'s objective. The logarithm has the same maximum, and keeps its slope when the sets are small."""

    def with_gradient(distances_mm: Floats) -> tuple[float, Floats]:
        total, gradient = probability.with_gradient(distances_mm, SMOOTHING_MM)
        for row, set_mm in enumerate(distances_mm):
            single, single_gradient = probability.with_gradient(set_mm[None], SMOOTHING_MM)
            total += _SINGLE_SET_WEIGHT * single
            gradient[row] += _SINGLE_SET_WEIGHT * single_gradient[0]
        total += 1e-3
        return -100 * float(np.log(total)), -100 * gradient / total

    return with_gradient


def _line() -> tuple[Floats, Floats]:
    return np.array([[0.0, 1, 0], [0, -1, 0]]), np.array([0.5, 0.5])


def _sphere(nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre in both angles, octant by octant, since the radius has a crease between octants."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    polar, azimuth = np.meshgrid((places + 1) * np.pi / 4, (places + 1) * np.pi / 4, indexing="ij")
    octant = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
    areas = (np.outer(weights, weights) * np.sin(polar)).ravel()
    directions = np.vstack([octant.reshape(-1, 3) * signs for signs in product((1, -1), repeat=3)])
    return directions, np.tile(areas / areas.sum() / 8, 8)


def _crowded(directions: Floats, weights: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The same rule after stretching the sphere by `reach`, so that a long thin bound gets rays along its length."""
    stretched = directions * (reach / reach.max())
    lengths = np.linalg.norm(stretched, axis=1)
    return stretched / lengths[:, None], weights * np.prod(reach / reach.max()) / lengths**3


def draw_shifts_mm(error: SetupError, count: int, seed: int) -> Floats:
    """Independent draws (count, 3) from the truncated distribution."""
    rng = np.random.default_rng(seed)
    in_play = error.limits_mm[::2] > 0
    sigma_mm, bound_mm = np.array(error.sigma_mm), np.array(error.bound_mm)
    # Along an axis that is cut off well inside one sigma, nearly all normal draws would be rejected. There, draw
    # uniformly and accept by the density.
    narrow = bound_mm < sigma_mm
    kept = np.empty((0, 3))
    while len(kept) < count:
        size = (4 * count, 3)
        shifts_mm = np.where(narrow, rng.uniform(-1, 1, size) * bound_mm, rng.normal(size=size) * sigma_mm) * in_play
        likely = rng.random(size[0]) < np.exp(-0.5 * ((shifts_mm / sigma_mm) ** 2 @ narrow))
        kept = np.vstack([kept, shifts_mm[likely & (((shifts_mm / bound_mm) ** 2).sum(axis=1) <= 1)]])
    return kept[:count]
