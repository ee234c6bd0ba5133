"""Tidy tables of transitions, with the record of how each was made."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.parts import own_rows, parts_of
from ipmstats.errors import listing, warn


class Finding(NamedTuple):
    """Something to look up in the file. ``ids`` has a label for each of ``rows``, where individuals are known."""

    code: str
    problem: str
    rows: Array
    ids: Array | None = None


@dataclass
class ReadingLog:
    """What the reader noticed about one table: its findings, and what became of the rows."""

    source: str
    findings: list[Finding] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    not_finite: dict[str, int] = field(default_factory=dict)
    statuses: list[tuple[str, str, int]] = field(default_factory=list)
    factors: tuple[str, ...] = ()

    def count(self, what: str, number: int | np.integer) -> None:
        if number:
            self.counts[what] = self.counts.get(what, 0) + int(number)

    def report(self, code: str, problem: str, remedy: str, rows: Array, ids: Array | None = None) -> None:
        """Keep a finding and warn of it, unless it concerns no row."""
        if len(rows):
            self.findings.append(Finding(code, problem, rows, ids))
            warn(code, f"{self.source}: {problem}: {show_rows(rows, ids)}. {remedy}")


def show_rows(rows: Array, ids: Array | None = None, most: int = 5) -> str:
    """Rows of a file for a message, such as 'rows 4 (id 17), 9 (id 21) and 30 more'."""
    numbers, parts = own_rows(rows[:most]), parts_of(rows[:most])
    shown = [
        f"{numbers[i]}{'' if parts is None else f' of {parts[i]}'}"
        + ("" if ids is None or ids[i] == f"row {row}" else f" (id {ids[i]})")
        for i, row in enumerate(rows[:most])
    ]
    rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {listing(shown)}{rest}"


def _read_only_column(values: npt.ArrayLike) -> Array:
    """A read-only view of floats with NaN, or of text with None."""
    array = np.asarray(values)
    array = array.astype(object if array.dtype.kind in "OU" else float, copy=False).view()
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class TidyTable:
    """One row per transition.

    ``rows`` are row numbers in the file, as a spreadsheet shows them; a DataFrame's first row is 1. Those of a
    stacked table tell the part too: see ``parts.py``.
    ``individuals`` has a code for each row, and ``individual_labels`` the id of each code.
    """

    name: str
    source: str
    columns: Mapping[str, Array]
    rows: Array
    individuals: Array | None = None
    individual_labels: Array | None = None
    time: str | None = None
    log: ReadingLog = field(default_factory=lambda: ReadingLog(""))
    unfiltered: TidyTable | None = None  # The table before its own 'where', if that left rows out.
    own_intervals: bool = False  # Whether each row has its own interval, so that no census counts as skipped.
    correction: Correction | None = None  # For the individuals that were missed, once detection has been fitted.
    # For each total that is so corrected, the share of it that has the precision of a count.
    seen_shares: Mapping[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", {name: _read_only_column(values) for name, values in self.columns.items()})

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table, indexed by row number in the file."""
        return pd.DataFrame(dict(self.columns), index=pd.Index(own_rows(self.rows), name="file_row"), copy=True)

    def take(self, rows: Array) -> TidyTable:
        """The table of these positions, or of a mask."""
        return replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            rows=self.rows[rows],
            individuals=None if self.individuals is None else self.individuals[rows],
            correction=None if self.correction is None else self.correction.take(rows),
            seen_shares={name: shares[rows] for name, shares in self.seen_shares.items()},
        )

    def readings(self, names: Collection[str]) -> Iterator[tuple[Mapping[str, Array], Array]]:
        """For a sum over these columns: the columns to change, and how many individuals each row then stands for.

        There are two such pairs where a first sighting may be of a recruit or of an earlier arrival.
        """
        if self.correction is None:
            return iter([({}, np.ones(self.size))])
        return self.correction.readings(names)

    def with_columns(self, columns: Mapping[str, Array]) -> TidyTable:
        """The table with columns added or replaced."""
        return replace(self, columns={**self.columns, **columns})

    @property
    def counts(self) -> dict[str, int]:
        """What became of the rows of the file."""
        counts = self.log.counts | {"rows in the tidy table": self.size}
        if self.individuals is not None:
            counts["individuals"] = len(np.unique(self.individuals))
        return counts | {f"values of {name} not finite, so missing": n for name, n in self.log.not_finite.items()}

    @property
    def findings(self) -> pd.DataFrame:
        """Each row of the file that a warning concerns, with the problem and the id."""
        lines = [
            (found.problem, "" if found.ids is None else found.ids[i], int(row))
            for found in self.log.findings
            for i, row in enumerate(own_rows(found.rows))
        ]
        frame = pd.DataFrame(lines, columns=["problem", "id", "row"])
        parts = [name for found in self.log.findings if (x := parts_of(found.rows)) is not None for name in x]
        return frame if parts_of(self.rows[:1]) is None else frame.assign(part=parts)

    @property
    def statuses(self) -> pd.DataFrame:
        """Each status code of a long or wide table, how it is taken, and its number of rows."""
        return pd.DataFrame(self.log.statuses, columns=["status", "taken as", "rows"])

    def locate(self, positions: Array) -> str:
        return show_rows(self.rows[positions], self.ids(positions))

    def place_of(self, position: int) -> str:
        """One row for a message, such as 'row 4 of census.csv'."""
        row = self.rows[[position]]
        return show_rows(row) + (f" of {self.source}" if parts_of(row) is None else "")

    def label(self, position: int) -> str:
        return self.ids(position) or ""  # type: ignore[return-value]

    def ids(self, rows: Array | int) -> Array | None:
        if self.individuals is None or self.individual_labels is None:
            return None
        return self.individual_labels[self.individuals[rows]]


@dataclass(frozen=True, eq=False)
class TidyCensus:
    """The tidy tables of a model, by name."""

    tables: Mapping[str, TidyTable]

    @functools.cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the tidy data, whatever the form of the files and the order of their columns."""
        digest = hashlib.sha256()
        for name, table in sorted(self.tables.items()):
            for column, values in sorted(table.columns.items()):
                digest.update(repr((name, column, table.size)).encode())
                if values.dtype == object:
                    values, words = pd.factorize(values)
                    digest.update(repr(list(words)).encode())
                # NaN and zero each have more than one pattern of bits.
                digest.update(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()
