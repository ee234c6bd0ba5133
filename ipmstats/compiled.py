"""Compilation of the few loops that must be sequential."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event

from ipmstats import simd
from ipmstats.progress import waiting

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, object] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
# Code that makes no arrays need not count references, which costs as much as a small kernel's arithmetic.
_LEAN: dict[str, object] = _OPTIONS | {"fastmath": False, "no_cfunc_wrapper": True, "_nrt": False}
_VERSION = zlib.crc32(Path(__file__).read_bytes() + Path(simd.__file__).read_bytes())


class _Announcer(event.Listener):
    """Shows a wait while numba compiles one of this package's functions. Numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._waits: list[contextlib.ExitStack] = []

    def on_start(self, started: event.Event) -> None:
        self._waits.append(contextlib.ExitStack())
        if str(started.data["dispatcher"].py_func.__module__).startswith("ipmstats."):
            self._waits[-1].enter_context(waiting("Compiling, which is needed only once"))

    def on_end(self, _: event.Event) -> None:
        if self._waits:
            self._waits.pop().close()


event.register("numba:compile", _Announcer())


def compiled(function: F) -> F:
    """Compile with numba, cached beside the source or, if that is read-only, in the user's cache."""
    return _cached(function, _OPTIONS)


def lean(function: F) -> F:
    """As ``compiled``, for a function that makes no arrays. It is quicker both to compile and to run."""
    return _cached(function, _LEAN)


def subroutine(function: F) -> F:
    """As ``lean``, for a function that only compiled code calls. It is cached as part of its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_LEAN)(function))


def _cached(function: F, options: dict[str, object]) -> F:
    # The cache is filed under this name, and by itself notices a change only in the function's own file.
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(F, numba.njit(**options)(function))
