"""Compilation of the few loops that must be sequential."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba

from ipmstats import simd

F = TypeVar("F", bound=Callable[..., object])

# The loops make no arrays, so they need not count references, which costs as much as a small kernel's arithmetic.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
_VERSION = zlib.crc32(Path(__file__).read_bytes() + Path(simd.__file__).read_bytes())


def compiled(function: F) -> F:
    """Compile with numba, cached beside the source or, if that is read-only, in the user's cache."""
    # The cache is filed under this name, and by itself notices a change only in the function's own file.
    function.__qualname__ += f"_{_VERSION:08x}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(F, numba.njit(**_OPTIONS)(function))


def subroutine(function: F) -> F:
    """Compile a function that only compiled code calls. It is cached as part of its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
