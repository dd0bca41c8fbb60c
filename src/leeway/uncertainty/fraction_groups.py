"""A course's many fractions as a few groups, so that its dose takes a few look-ups and not one for each fraction.

Like shifts share a group, and the scatter within the groups becomes a small blur. The groups keep the mean and the
covariance of the course's own shifts, and most of their skew. Few fractions are each a group, which is exact.
"""

from typing import NamedTuple

import numpy as np

from leeway.support.arrays import Floats, Vector, vector

# At the shoulder of a photon field of 70 Gy, these keep the rms error of a course's dose below 0.1 Gy.
_LEAST_GROUPS, _GROUPS_PER_MM2 = 6, 1.5
_WITHIN_SHARE = 0.55  # of the variance; what is left within the groups of very many fractions
_ROUNDS = 4  # of k-means


class FractionGroups(NamedTuple):
    """`offsets_mm` is (course, group, 3), and `shares` (course, group) add up to one.

    The variance of a dose among the fractions is about `variance_gains` times that among the groups.
    """

    offsets_mm: Floats
    shares: Floats
    blur_mm: Vector
    variance_gains: Floats


def grouped(offsets_mm: Floats, blur_mm: Vector) -> FractionGroups:
    """The offsets (course, fraction, 3) have a mean of zero in each course, and are draws of `blur_mm`."""
    courses, fractions, _ = offsets_mm.shape
    count = max(_LEAST_GROUPS, round(_GROUPS_PER_MM2 * max(blur_mm) ** 2))
    if fractions <= count + _LEAST_GROUPS:
        return FractionGroups(offsets_mm, np.full((courses, fractions), 1 / fractions), (0, 0, 0), np.ones(courses))
    within = _WITHIN_SHARE * (1 - np.sqrt(count / fractions))
    places = offsets_mm / np.maximum(blur_mm, 1e-9)
    centres = _far_apart(places, count)
    for _ in range(_ROUNDS):
        nearest = ((centres**2).sum(axis=2)[:, :, None] - 2 * centres @ places.mT).argmin(axis=1)
        is_member = nearest[:, None] == np.arange(count)[:, None]
        counts = is_member.sum(axis=2, keepdims=True)
        centres = is_member @ places / np.maximum(counts, 1)
    covariance = places.mT @ places / fractions
    between, wanted = (centres * counts).mT @ centres / fractions, covariance - within * np.diag(np.sign(blur_mm))
    # Of all linear maps that give the centres this covariance, the one that moves them least.
    root, inverse_root = _power(between, 0.5), _power(between, -0.5)
    centres = centres @ inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root
    gains = np.trace(covariance, axis1=1, axis2=2) / ((centres**2 * counts).sum(axis=(1, 2)) / fractions + 1e-9)
    within_mm = vector(np.sqrt(within) * np.array(blur_mm))
    return FractionGroups(centres * blur_mm, counts[..., 0] / fractions, within_mm, gains)


def _far_apart(places: Floats, count: int) -> Floats:
    """Of each course, its middle and then fractions as far as can be from those before: an outlier gets a group."""
    chosen, apart = [np.zeros((len(places), 3))], np.full(places.shape[:2], np.inf)
    while len(chosen) < count:
        apart = np.minimum(apart, ((places - chosen[-1][:, None]) ** 2).sum(axis=2))
        chosen.append(places[np.arange(len(places)), apart.argmax(axis=1)])
    return np.stack(chosen, axis=1)


def _power(symmetric: Floats, exponent: float) -> Floats:
    """Directions without a positive variance are left out."""
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * ((values > 1e-9) * np.maximum(values, 1e-9) ** exponent)[:, None]) @ vectors.mT
