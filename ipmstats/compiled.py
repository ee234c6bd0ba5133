"""Compilation of the few loops that must be sequential."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

from ipmstats.arrays import Array

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, object] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}


def compiled(function: F) -> F:
    """Compile with numba, cached beside the source or, if that is read-only, in the user's cache."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return cast(F, numba.njit(**_OPTIONS)(function))


@intrinsic
def _borrowed(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()  # noqa: SLF001  (numba's way to return a struct from an intrinsic)

    return array(array), generate


# In compiled code, a view of an array that the caller keeps alive. Slicing it counts no references, which takes
# atomic operations that cost as much as the arithmetic of a small kernel. Never use it on an array made locally.
borrowed = cast(Callable[[Array], Array], _borrowed)
