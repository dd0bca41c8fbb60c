"""How numba kernels are compiled and cached. Importing this module loads numba."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

_log = logging.getLogger(__name__)
_PACKAGE = Path(__file__).parents[1]
# Fused multiply-adds only: NaN and infinity keep their meaning, and sums keep their order, so that a result does not
# depend on the number of threads.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}
# numba checks only a kernel's own file, and would keep stale copies of the kernels and constants in these.
_SHARED_BY_KERNELS = (
    "support/kernels.py",
    "model/grid.py",
    "delivery/leaves.py",
    "dose/blend.py",
    "dose/fields.py",
    "dose/interpolate.py",
    "dose/fast/lookup.py",
    "dose/fast/table.py",
)


def _cache_folder() -> Path | None:
    """The first that can be written: the user's choice, the installation, or the user's own cache."""
    name = hashlib.sha256(b"".join((_PACKAGE / file).read_bytes() for file in _SHARED_BY_KERNELS)).hexdigest()[:12]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    for root in filter(None, (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(home, "leeway"))):
        with suppress(OSError, RuntimeError):
            folder = Path(root, f"kernels-{name}").expanduser()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


_CACHE = _cache_folder()


def _compiled(function: Function, **more: Any) -> Function:
    # numba reads the folder from its settings as it wraps a function. Other libraries' functions keep their own.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE or "")
    try:
        return cast(Function, numba.njit(cache=_CACHE is not None, **_OPTIONS, **more)(function))
    finally:
        numba.config.CACHE_DIR = usual


def kernel(function: Function) -> Function:
    return _compiled(function)


def inline_kernel(function: Function) -> Function:
    return _compiled(function, inline="always")


def parallel_kernel(function: Function) -> Function:
    """In its own body, write only to arrays that are plain arguments or locals. numba takes a write through a named
    tuple's field for dead code and drops it; such writes belong in a `kernel` that the loop calls."""
    # Only explicit prange loops run in parallel; array expressions inside them stay as written.
    loops_only = dict.fromkeys(("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"), False)
    return _compiled(function, parallel={**loops_only, "prange": True, "fusion": False})


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that kernels are being compiled. Loading them from the cache is no such event."""

    has_told = False

    def on_start(self, started: Any) -> None:
        if not self.has_told and started.data["dispatcher"].py_func.__module__.startswith("leeway."):
            self.has_told = True
            later = "Later runs reuse them." if _CACHE else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            _log.warning("Compiling kernels for this computer, which can take a minute. %s", later)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
