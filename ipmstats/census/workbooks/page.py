"""What the reader of each format of workbook hands on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ipmstats.census.sheet import flaw

UNCALCULATED = flaw(
    "a formula has no saved value. Open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in "
    "LibreOffice) and save it; or put values in place of the formulas."
)


class Span(NamedTuple):
    """A merged cell, as ``grid[top:bottom, left:right]``."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Page:
    """One worksheet: the text of the filled cells by row and then by column, both counted from 0."""

    cells: dict[int, dict[int, str]] = field(default_factory=dict)
    merged: list[Span] = field(default_factory=list)
    hidden: list[range] = field(default_factory=list)

    def put(self, row: int, column: int, text: str) -> None:
        if text:
            self.cells.setdefault(row, {})[column] = text


# For each title, a function that reads the worksheet. Given a number, it may stop after that many filled rows.
Workbook = dict[str, Callable[[int | None], Page]]
