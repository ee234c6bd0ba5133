"""Row numbers of a stacked table, each of which knows its own file or sheet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array

_ROWS_IN_A_PART = 10**9


class StackedRows(np.ndarray):
    """A different number for each row of a stack. Any selection from them keeps ``parts``, the names of the parts."""

    parts: tuple[str, ...]

    def __array_finalize__(self, source: object) -> None:
        self.parts = getattr(source, "parts", ())

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (np.asarray(self), self.parts)


def _named(numbers: Array, parts: Sequence[str]) -> StackedRows:
    rows = numbers.view(StackedRows)
    rows.parts = tuple(parts)
    return rows


def stacked_rows(rows: Array, part: Array | int, parts: Sequence[str]) -> Array:
    """From each row's number in its own part, and the position of that among ``parts``."""
    return _named(np.asarray(rows, dtype=np.int64) + np.int64(_ROWS_IN_A_PART) * part, parts)


def own_rows(rows: Array) -> Array:
    """Each row's number in its own file or sheet."""
    return np.asarray(rows) % _ROWS_IN_A_PART if isinstance(rows, StackedRows) else rows


def parts_of(rows: Array) -> Array | None:
    """The name of each row's part, or None if the table is not stacked."""
    if not isinstance(rows, StackedRows):
        return None
    return np.array(rows.parts, dtype=object)[np.asarray(rows) // _ROWS_IN_A_PART]
