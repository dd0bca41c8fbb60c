"""ROIs and LET on the dose grid as NRRD files, which image analysis tools read."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np

from leeway.model.grid import Grid, Volume
from leeway.support.arrays import Mask
from leeway.support.errors import InputError


def write_mask(mask: Mask, grid: Grid, path: Path) -> None:
    """SimpleITK could do it, but not under every user's path, and it reports a full disk as any other fault."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_header(grid) + gzip.compress(mask.astype(np.uint8).tobytes(), 3, mtime=0))


def write_let(let_kev_per_um: Volume, path: Path) -> None:
    header = _header(let_kev_per_um.grid, "float", "endian: little", "content: dose-averaged LET in keV/um")
    path.write_bytes(header + gzip.compress(let_kev_per_um.values.astype("<f4").tobytes(), 3, mtime=0))


def read_mask(path: Path, grid: Grid) -> Mask:
    """One that `write_mask` wrote on this grid."""
    try:
        header, _, packed = path.read_bytes().partition(b"\n\n")
        if not np.allclose(_numbers(header), _numbers(_header(grid)), atol=1e-3):
            raise ValueError
        voxels = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(packed, int(np.prod(grid.shape)))
        return np.frombuffer(voxels, np.uint8).reshape(grid.shape) > 0
    except (OSError, ValueError, zlib.error):
        raise InputError(f'"{path}" is missing, or not as Leeway wrote it. Plan the case again.') from None


def _header(grid: Grid, kind: str = "unsigned char", *more: str) -> bytes:
    steps = " ".join(f"({x:g},{y:g},{z:g})" for x, y, z in np.diag(grid.spacing_mm))
    lines = (
        "NRRD0004",
        f"type: {kind}",
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, grid.shape[::-1]))}",
        f"space directions: {steps}",
        f"space origin: ({','.join(f'{mm:.8g}' for mm in grid.origin_mm)})",
        "encoding: gzip",
        *more,
    )
    return ("\n".join(lines) + "\n\n").encode()


def _numbers(header: bytes) -> list[float]:
    return [float(number) for number in re.findall(rb"-?[\d.]+", header)]
