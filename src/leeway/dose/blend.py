"""Trilinear reads from a table, eight points to a vector instruction.

LLVM vectorizes no loop that reads a table at scattered places, so this one step is written in its own language. Each
read fetches two neighbours along the table's last axis. The rest is arithmetic on vectors of any machine's width.
"""

from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from leeway.support.arrays import Floats, Ints
from leeway.support.kernels import kernel

_LANES = 8
_SINGLE, _PAIR, _LANE, _INDEX = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FUSED = ["contract"]


class Cells(NamedTuple):
    """Per point: the flat index of its cell's first corner, its place in that cell along each axis, and a factor."""

    corner: Ints
    along_planes: Floats
    along_rows: Floats
    along_columns: Floats
    gain: Floats


@kernel
def add_blends(table: Floats, next_row: int, next_plane: int, cells: Cells, sums: Floats) -> None:
    """Add gain x the flat table's value to each sum. Every cell must lie inside the table."""
    whole, arrays = len(sums) // _LANES * _LANES, (table, sums, cells[0], cells[1], cells[2], cells[3], cells[4])
    for first in range(0, whole, _LANES):
        _add_several(first, next_row, next_plane, arrays)
    for first in range(whole, len(sums)):
        _add_one(first, next_row, next_plane, arrays)


def _typed(lanes: int, arrays: Any) -> tuple[Any, Any] | None:
    """The code below would misread any other arrays, so for them numba finds no implementation."""
    kinds = [types.int32 if number == 2 else types.float32 for number in range(7)]
    if [(array.dtype, array.ndim, array.layout) for array in arrays] != [(kind, 1, "C") for kind in kinds]:
        return None
    return types.void(types.int64, types.int64, types.int64, arrays), partial(_emit, lanes)


@intrinsic  # type: ignore[untyped-decorator]
def _add_several(context: Any, first: Any, next_row: Any, next_plane: Any, arrays: Any) -> Any:
    return _typed(_LANES, arrays)


@intrinsic  # type: ignore[untyped-decorator]
def _add_one(context: Any, first: Any, next_row: Any, next_plane: Any, arrays: Any) -> Any:
    return _typed(1, arrays)


def _emit(lanes: int, context: Any, code: Any, signature: Any, arguments: Any) -> None:
    first, next_row, next_plane, arrays = arguments
    table, sums, corner, along_planes, along_rows, along_columns, gain = (
        context.make_array(kind)(context, code, code.extract_value(arrays, number)).data
        for number, kind in enumerate(signature.args[3])
    )
    corners = [code.sext(code.load(code.gep(corner, [code.add(first, _INDEX(n))])), _INDEX) for n in range(lanes)]

    def place(array: Any) -> Any:
        return code.bitcast(code.gep(array, [first]), ir.VectorType(_SINGLE, lanes).as_pointer())

    def read(array: Any) -> Any:
        return code.load(place(array), align=4)

    def pairs(offset: Any) -> Any:
        found, start = ir.VectorType(_PAIR, lanes)(None), code.gep(table, [offset])
        for lane, index in enumerate(corners):
            pair = code.load(code.bitcast(code.gep(start, [index]), _PAIR.as_pointer()), align=4)
            found = code.insert_element(found, pair, _LANE(lane))
        return code.bitcast(found, ir.VectorType(_SINGLE, 2 * lanes))

    def picked(vector: Any, order: list[int]) -> Any:
        return code.shuffle_vector(vector, vector, ir.VectorType(_LANE, len(order))(order))

    def add_product(start: Any, factor: Any, other: Any) -> Any:
        return code.fadd(start, code.fmul(factor, other, flags=_FUSED), flags=_FUSED)

    def mix(near: Any, far: Any, share: Any) -> Any:
        return add_product(near, share, code.fsub(far, near))

    rows, planes = (picked(read(offsets), [n // 2 for n in range(2 * lanes)]) for offsets in (along_rows, along_planes))
    near = mix(pairs(_INDEX(0)), pairs(next_row), rows)
    both = mix(near, mix(pairs(next_plane), pairs(code.add(next_plane, next_row)), rows), planes)
    left, right = (picked(both, list(range(side, 2 * lanes, 2))) for side in (0, 1))
    code.store(add_product(read(sums), read(gain), mix(left, right, read(along_columns))), place(sums), align=4)
