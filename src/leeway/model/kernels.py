"""How numba kernels are compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-adds only: NaN and infinity keep their meaning, and sums keep their order, so that a result does not
# depend on the number of threads.
_OPTIONS = {"cache": True, "fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline_kernel(function: Function) -> Function:
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def parallel_kernel(function: Function) -> Function:
    """In its own body, write only to arrays that are plain arguments or locals. numba takes a write through a named
    tuple's field for dead code and drops it; such writes belong in a `kernel` that the loop calls."""
    # Only explicit prange loops run in parallel; array expressions inside them stay as written.
    loops_only = dict.fromkeys(("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"), False)
    return cast(Function, numba.njit(parallel={**loops_only, "prange": True, "fusion": False}, **_OPTIONS)(function))
