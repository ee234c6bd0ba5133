"""What the later censuses say of each living individual, and the survival that follows under a reading of them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.needs import late_columns
from ipmstats.census.table import TidyTable
from ipmstats.model.tables import TableSpec

# What a census says of an individual. One that is ABSENT has no row, or only blanks in a wide sheet.
NOT_FOUND, ALIVE, DORMANT, DEAD, UNVISITED, ABSENT, NO_CENSUS = range(7)


@dataclass(frozen=True)
class Reading:
    """What is assumed of the individuals that a census finds neither alive nor dead.

    absent_sought: whether one with no record was looked for.
    not_found_sought: whether one with a record of no known status was looked for.
    lost_dead: whether one that was looked for, and never seen alive again, died.
    """

    absent_sought: bool
    not_found_sought: bool
    lost_dead: bool

    @classmethod
    def of(cls, spec: TableSpec) -> Reading:
        if not spec.records_fate:
            return cls(True, True, True)
        return cls(spec.unseen in ("not-found", "dormant") or spec.blanks_die, True, spec.lost == "dead")


class Visits(NamedTuple):
    """Every row of a long or wide table, living or not, with what it says of its individual.

    surveyed: (plots, censuses). times: of the censuses. removed: whether the individual was then taken out.
    """

    individual: Array
    census: Array
    state: Array
    plot: Array
    removed: Array
    surveyed: Array
    times: Array


@dataclass(frozen=True, eq=False)
class Fates:
    """For each row of a living individual, what came after it.

    at_next: what the next census says of it. A dormant individual is ALIVE.
    last_alive: how many censuses later it is last seen alive.
    dead_later: whether any later census records its death.
    censuses_left: how many censuses follow.
    visit: its own position among the ``Visits``.
    """

    at_next: Array
    last_alive: Array
    dead_later: Array
    censuses_left: Array
    visit: Array

    def take(self, rows: Array) -> Fates:
        return Fates(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def seen_again(self) -> Array:
        return self.last_alive > 0

    @property
    def died(self) -> Array:
        return (self.at_next == DEAD) & ~self.seen_again

    def missed(self, reading: Reading) -> Array:
        """Those that were looked for at the next census, and found neither alive nor dead."""
        absent, not_found = self.at_next == ABSENT, self.at_next == NOT_FOUND
        return (absent & reading.absent_sought) | (not_found & reading.not_found_sought)

    def lost(self, reading: Reading) -> Array:
        return self.missed(reading) & ~self.seen_again

    def unvisited(self, reading: Reading) -> Array:
        return np.isin(self.at_next, (NOT_FOUND, UNVISITED, ABSENT)) & ~self.missed(reading)

    def survived(self, reading: Reading) -> Array:
        """A later sighting counts only for one that was looked for: of the others, only survivors would be known."""
        sought = np.isin(self.at_next, (ALIVE, DEAD)) | self.missed(reading)
        dead = self.died | (self.lost(reading) & reading.lost_dead)
        return np.select([sought & self.seen_again, dead], [1.0, 0.0], np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableWithFates(TidyTable):
    """The transitions of a long or wide table, which can be read in another way without its file."""

    fates: Fates
    visits: Visits

    @classmethod
    def of(cls, table: TidyTable, fates: Fates, visits: Visits) -> TableWithFates:
        shared = {field.name: getattr(table, field.name) for field in fields(TidyTable)}
        return cls(**shared, fates=fates, visits=visits)

    def take(self, rows: Array) -> TableWithFates:
        return self.of(super().take(rows), self.fates.take(rows), self.visits)

    def under(self, reading: Reading, spec: TableSpec) -> TidyTable:
        """The same rows, with ``survived`` and the columns derived from it as another reading has them."""
        columns = {**self.columns, "survived": self.fates.survived(reading)}
        for name, expression in late_columns(spec).items():
            if name in columns_of_fate(spec):
                values = np.broadcast_to(expression.evaluate(columns), self.size)
                columns[name] = values if values.dtype == object else np.where(np.isinf(values), np.nan, values)
        return replace(self, columns=columns)


def columns_of_fate(spec: TableSpec) -> set[str]:
    """``survived``, and the columns that are derived from it."""
    names = {"survived"}
    for name, expression in late_columns(spec).items():
        if not names.isdisjoint(expression.names):
            names.add(name)
    return names
