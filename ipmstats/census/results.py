"""The public faces of the tidy tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.parts import own_rows
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.results import Block, Result, blocks_of


@dataclass(frozen=True, repr=False, eq=False)
class Table(Result):
    """One table of the census as the rates see it, with a row for each transition. ``Census.tables`` holds them."""

    _table: TidyTable

    @property
    def name(self) -> str:
        """The table's name in the model."""
        return self._table.name

    @property
    def source(self) -> str:
        """The name of the file that it was read from, or "table 'NAME'" for a DataFrame."""
        return self._table.source

    @property
    def columns(self) -> Mapping[str, Array]:
        """The columns by name, read-only: numbers with NaN where they are missing, or text with None."""
        return self._table.columns

    @property
    def rows(self) -> Array:
        """Each row's number in the file, as a spreadsheet shows it.

        For a DataFrame, Parquet or R data the first row is 1. A row of a wide sheet gives its number to each of its
        censuses. In a stacked table it is the number in the row's own file, which the column ``part_name`` names.
        """
        return own_rows(self._table.rows)

    @property
    def individuals(self) -> Array | None:
        """A code for each row's individual, or None for a table of transitions that has no ``id``."""
        return self._table.individuals

    @property
    def individual_labels(self) -> Array | None:
        """The id of each code in ``individuals``."""
        return self._table.individual_labels

    @property
    def time(self) -> str | None:
        """The column that says which census a row is from, if there is one."""
        return self._table.time

    @property
    def size(self) -> int:
        """The number of rows."""
        return self._table.size

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table, indexed by row number in the file."""
        return self._table.frame

    @property
    def counts(self) -> dict[str, int]:
        """What became of the rows of the file."""
        return self._table.counts

    @property
    def findings(self) -> pd.DataFrame:
        """Each row of the file that a warning concerns, with the problem and the id, and its part if stacked."""
        return self._table.findings

    @property
    def statuses(self) -> pd.DataFrame:
        """Each status code of a long or wide table, how it is taken, and its number of rows.

        It is empty unless the model gives an ``alive``, ``dead`` or ``dormant`` expression.
        """
        return self._table.statuses

    def _blocks(self) -> Sequence[Block]:
        return [f"Table '{self.name}', from {self.source}", pd.DataFrame({"count": self.counts})]


@dataclass(frozen=True, repr=False, eq=False)
class Census(Result):
    """The tidy tables of a fit, which ``Fit.census`` gives. It prints what became of the rows of each file.

    Examples
    --------
    >>> fit.census.tables["plants"].frame.head()
    """

    _census: TidyCensus
    _totals: Mapping[str, TidyTable]

    @property
    def tables(self) -> Mapping[str, Table]:
        """The tables, by their names in the model."""
        return {name: Table(table) for name, table in {**self._census.tables, **self._totals}.items()}

    @property
    def fingerprint(self) -> str:
        """SHA-256 of the tidy data, whatever the form of the files and the order of their columns."""
        return self._census.fingerprint

    def _blocks(self) -> Sequence[Block]:
        return ["Census", *(block for table in self.tables.values() for block in blocks_of(table))]
