"""The final dose: what is written, and what every reported goal is judged on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import call
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from leeway.dose.beams import Scan, delivered
from leeway.dose.collapsed_cone import Media, field_dose_gy
from leeway.dose.fields import Field
from leeway.dose.pencil_beam import PencilBeam
from leeway.dose.region import Region
from leeway.machines.file import Machine
from leeway.machines.photon import PhotonMachine
from leeway.model.arrays import Floats, Vector
from leeway.model.geometry import BeamGeometry
from leeway.model.grid import Volume
from leeway.model.plan import Plan
from leeway.model.threads import side_by_side
from leeway.model.uncertainty import NO_SHIFT

_SMOOTHED: WeakKeyDictionary[Volume, Volume] = WeakKeyDictionary()


class Wanted(NamedTuple):
    """A dose with the isocentres moved, and with proton ranges longer by the share `range_error`."""

    region: Region
    shift_mm: Vector = NO_SHIFT
    range_error: float = 0.0


class FinalDose:
    """The dose of all fractions. Protons are weighted by the machine's RBE, unless `is_physical`."""

    def __init__(self, plan: Plan, machine: Machine, medium: Volume, is_physical: bool = False) -> None:
        parts = delivered(plan, machine)
        self._kept: dict[Wanted, Volume] = {}
        self._beams: list[Callable[[Wanted], Floats]]
        if isinstance(machine, PhotonMachine):
            fields, media = [part for part in parts if isinstance(part, Field)], _media_of(medium)
            self._beams, self._weighting = [partial(_photons, field, machine, media) for field in fields], 1.0
        else:
            pencils = [(p.geometry, PencilBeam(p.layers, machine, p.sad_mm)) for p in parts if isinstance(p, Scan)]
            self._beams = [partial(_protons, geometry, pencil, medium) for geometry, pencil in pencils]
            self._weighting = 1.0 if is_physical else machine.rbe

    def in_region(self, region: Region, shift_mm: Vector = NO_SHIFT, range_error: float = 0.0) -> Volume:
        (dose_gy,) = self.each([Wanted(region, shift_mm, range_error)])
        return dose_gy

    def each(self, wanted: Sequence[Wanted], keep: bool = False) -> Iterator[Volume]:
        """In order. Every beam of every dose is a task of its own, so more doses at once keep more cores busy.

        Nominal doses are remembered, and with `keep` all of these.
        """
        known = dict(self._kept)
        tasks = [partial(beam, own) for own in wanted if own not in known for beam in self._beams]
        with closing(side_by_side(call, tasks)) as beams_gy:
            for own in wanted:
                if own in known:
                    yield known[own]
                    continue
                total_gy = np.zeros(own.region.positions_mm.shape[1], dtype=np.float32)
                for beam_gy in islice(beams_gy, len(self._beams)):
                    total_gy += beam_gy
                dose_gy = own.region.filled(self._weighting * total_gy)
                if keep or own == Wanted(own.region):
                    self._kept[own] = dose_gy
                yield dose_gy


def _photons(field: Field, machine: PhotonMachine, media: Media, wanted: Wanted) -> Floats:
    moved = replace(field, geometry=field.geometry.shifted(wanted.shift_mm))
    return field_dose_gy(moved, machine, media, wanted.region.positions_mm, wanted.region.bounds_mm)


def _protons(geometry: BeamGeometry, pencil: PencilBeam, medium: Volume, wanted: Wanted) -> Floats:
    region, moved = wanted.region, geometry.shifted(wanted.shift_mm)
    return pencil.dose_gy(moved, medium, region.positions_mm, region.bounds_mm, wanted.range_error)


def _media_of(medium: Volume) -> Media:
    if medium not in _SMOOTHED:
        # With the interpolation's own blur, this averages over about a coarse cell.
        smooth = medium.values
        for axis in range(3):
            smooth = ndimage.correlate1d(smooth, [0.25, 0.5, 0.25], axis, mode="constant")
        _SMOOTHED[medium] = Volume(medium.grid, smooth)
    return Media(medium, _SMOOTHED[medium])
