"""How each table of a census is resampled, and what an interval from that covers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError, ModelError, listing, suggest, warn
from ipmstats.fitted.blocks import TableResample
from ipmstats.fitted.units import (
    FIXED,
    INDIVIDUAL,
    PARAMETRIC,
    ROW,
    TWO_LEVEL,
    WAYS,
    YEAR,
    SamplingUnits,
    complete_labels,
    default_way,
    find_units,
    has_one_row_a_year,
    year_column,
)
from ipmstats.model.keys import Section
from ipmstats.storage import digest

_FEW_UNITS = 10
_JACKKNIFE_GROUPS = 50


class Resample(NamedTuple):
    """weights: how often each row of each table counts.
    copies: for a table drawn in two levels, the weights in the first copy of each year, in the second, and so on.
    year_counts: how often each year type was drawn, if years were. years: the same for every year of the tables.
    within: for each table, the weights of a subsample that all this was drawn from, if there is one.
    """

    weights: dict[str, Array]
    copies: dict[str, list[Array]]
    year_counts: Array | None
    years: Array | None
    within: Mapping[str, Array] | None = None


@dataclass(frozen=True, eq=False)
class Scheme:
    """ways: for each table, one of the named ways or the column of its clusters.
    pools: the units that are drawn, but for ``years``. A parametric table has one for its ``estimate`` rates.
    year_types: the position among ``years`` of each year type.
    simulated: the tables that are parametric by default, as they have one row a year.
    """

    ways: Mapping[str, str]
    strata: Mapping[str, tuple[str, ...]]
    year_columns: Mapping[str, str | None]
    pools: tuple[SamplingUnits, ...]
    years: SamplingUnits | None
    year_types: Array
    simulated: tuple[str, ...]

    @classmethod
    def plan(
        cls,
        tables: Mapping[str, TidyTable],
        by: object,
        strata: object,
        year: str | None,
        year_types: Sequence[str],
        series: str = PARAMETRIC,
    ) -> Scheme:
        """``year`` is the environment's column, which goes before a table's own time.

        ``series`` is the default way for a table with one row a year.
        """
        year_columns = {name: year_column(table, year) for name, table in tables.items()}
        asked, layers = _by_table("by", by, tables), _by_table("strata", strata, tables)
        if by in (YEAR, TWO_LEVEL):
            # A table that knows nothing of years is still uncertain.
            asked = {name: by if year_columns[name] or not any(year_columns.values()) else None for name in tables}
        yearly = [name for name, table in tables.items() if has_one_row_a_year(table, year_columns[name])]
        simulated = tuple(name for name in yearly if asked[name] in (None, ROW, INDIVIDUAL) and layers[name] is None)
        asked |= dict.fromkeys(simulated)
        ways = {name: _way(table, asked[name], year_columns[name]) for name, table in tables.items()}
        if set(ways.values()) == {FIXED}:
            raise ModelError("by: every table is fixed, so there is nothing to resample.")
        ways |= dict.fromkeys(simulated, series) | {name: YEAR for name in yearly if ways[name] == TWO_LEVEL}
        within = {name: _strata(table, ways[name], layers[name], year_columns[name]) for name, table in tables.items()}
        pools = find_units(tables, ways, within, year_columns)
        dated = {
            name: complete_labels(table, str(year_columns[name]))
            for name, table in tables.items()
            if ways[name] in (YEAR, TWO_LEVEL)
        }
        years, positions = None, []
        if dated:
            # The year types are a stratum, so that as many of them are drawn as there are. Each is a unit even
            # if it has no rows here, as it may have rows in other tables, or parameters of its own.
            dated[""] = np.array(year_types, dtype=object)
            years = SamplingUnits.of(
                dated, {name: np.isin(x, dated[""]).astype(object) for name, x in dated.items()}, YEAR
            )
            positions = list(years.codes[""])
        return cls(ways, within, year_columns, tuple(pools), years, np.array(positions, dtype=int), simulated)

    def units(self, table: str) -> Array | None:
        """For each row, the code of the whole that it was drawn with."""
        if self.ways[table] in (TWO_LEVEL, FIXED):
            return None
        return next(pool.codes[table] for pool in (self.years, *self.pools) if pool and table in pool.codes)

    def by_table(self, resample: Resample) -> dict[str, TableResample]:
        """How each table that is not held fixed appears in a resample."""
        years, within = self._year_weights(resample.years), resample.within or {}
        weights = {name: own * within[name] if name in within else own for name, own in resample.weights.items()}
        return {
            name: TableResample(
                weights=np.asarray(weights[name], dtype=float),
                units=self.units(name),
                simulated=way == PARAMETRIC,
                year=self.year_columns[name],
                year_codes=self.years.codes.get(name) if self.years else None,
                year_weights=years.get(name),
                within=within.get(name) if name in years else None,
                copies=resample.copies.get(name),
            )
            for name, way in self.ways.items()
            if way != FIXED
        }

    def draw(self, rng: np.random.Generator) -> Resample:
        years = self.years.draw(rng) if self.years else None
        weights, copies = self._year_weights(years), {}
        for pool in self.pools:
            way = self.ways[next(iter(pool.codes))]
            if way == TWO_LEVEL:
                assert years is not None
                rounds = [pool.draw(rng) for _ in range(int(years.max()))]
                for table, codes in pool.codes.items():
                    copies[table] = [counts[codes] * (weights[table] > k) for k, counts in enumerate(rounds)]
                    weights[table] = np.sum(copies[table], axis=0)
            else:
                counts = pool.draw_smoothly(rng) if way == PARAMETRIC else pool.draw(rng)
                weights |= {table: counts.take(codes) for table, codes in pool.codes.items()}
        return Resample(weights, copies, self._type_counts(years), years)

    def jackknife(self, rng: np.random.Generator) -> list[Resample]:
        """The census without each group of the units other than years, and then without each year."""
        groups = self.groups(rng, _JACKKNIFE_GROUPS)
        resamples = [self.without(groups, group=group) for group in range(group_count(groups))]
        years = np.flatnonzero(self.years.sizes > 1).tolist() if self.years else []
        return [*resamples, *(self.without(groups, year=year) for year in years)]

    def groups(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """For each table whose units are not years, the random group of each row's unit."""
        pools = [pool for pool in self.pools if self.ways[next(iter(pool.codes))] != TWO_LEVEL]
        dealt = [(pool, pool.groups(rng, count)) for pool in pools]
        return {table: groups[codes] for pool, groups in dealt for table, codes in pool.codes.items()}

    def without(self, groups: Mapping[str, Array], *, group: int | None = None, year: int | None = None) -> Resample:
        """The census less one of the ``groups``, and less the year at one position."""
        years = 1.0 * (np.arange(len(self.years)) != year) if self.years else None
        weights = self._year_weights(years) | {table: dealt != group for table, dealt in groups.items()}
        return Resample(weights, {}, self._type_counts(years), years)

    def _year_weights(self, years: Array | None) -> dict[str, Array]:
        if self.years is None or years is None:
            return {}
        return {table: years[codes] for table, codes in self.years.codes.items() if table}

    def _type_counts(self, years: Array | None) -> Array | None:
        return years[self.year_types] if years is not None and len(self.year_types) else None

    @property
    def year_count(self) -> int:
        return len(self.year_types) or len(self.years or ())

    def fingerprint(self) -> str:
        """Schemes with the same fingerprint draw the same rows from the same seed."""
        pools = [*self.pools, *([self.years] if self.years else [])]
        return digest(list(self.ways.values()), *(x for pool in pools for x in (pool.first, *pool.codes.values())))

    def in_words(self) -> str:
        parts = []
        for names in dict.fromkeys(self._together(table) for table in self.ways):
            way, strata = self.ways[names[0]], self.strata[names[0]]
            words = {
                PARAMETRIC: "simulated from the fitted rates",
                FIXED: "held fixed",
                TWO_LEVEL: "resampled by year, and then by individual within each",
            }.get(way, f"resampled by {way}{f' within {listing(strata)}' if strata else ''}")
            tables = f"{' and '.join(names)} {'together ' if len(names) > 1 else ''}" if len(self.ways) > 1 else ""
            parts.append(f"{tables or 'the census '}{words}")
        return "; ".join(parts)

    def _together(self, table: str) -> tuple[str, ...]:
        return next((tuple(pool.codes) for pool in self.pools if table in pool.codes), (table,))

    def warn_if_thin(self) -> None:
        for table in self.simulated:
            warn(
                "one-row-a-year",
                f"Table '{table}' has one row a year, so there is nothing to resample within a year. Its regressions "
                "are fitted to new responses, simulated from their own fit, and its estimates take random weights on "
                "its rows. The overall interval leaves out its years with those of the other tables.",
            )
        if self.years and self.year_count < _FEW_UNITS:
            warn(
                "few-units",
                f"Only {self.year_count} years are resampled. With fewer than {_FEW_UNITS}, intervals are too narrow.",
            )
        for pool in self.pools:
            tables, way = listing(pool.codes), self.ways[next(iter(pool.codes))]
            if pool.codes.keys() <= set(self.simulated):
                continue
            if (pool.sizes == 1).all():
                raise DataError(
                    f"by: in {tables}, no {way} has another in its stratum, so every resample is the same. Leave out "
                    "'by' and 'strata', or name other columns."
                )
            if len(pool) < _FEW_UNITS:
                warn(
                    "few-units",
                    f"{tables} has only {len(pool)} units ({way}) to resample. With fewer than {_FEW_UNITS}, "
                    "intervals are too narrow.",
                )
            elif (lost := np.mean(1 / pool.sizes)) > 0.2:
                warn(
                    "few-units",
                    f"The strata of {tables} are so small that variances come out about {lost:.0%} too low. "
                    "Use larger strata, or strata=[].",
                )


def group_count(groups: Mapping[str, Array]) -> int:
    return max((int(dealt.max()) + 1 for dealt in groups.values()), default=0)


def _by_table(key: str, value: object, tables: Mapping[str, TidyTable]) -> dict[str, object]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(tables, value)
    for name in value:
        if name not in tables:
            raise ModelError(f"{key}: no rate comes from a table '{name}'. {suggest(name, tables, 'tables')}")
    return {name: value.get(name) for name in tables}


def _way(table: TidyTable, asked: object, year: str | None) -> str:
    if asked is None:
        return default_way(table)
    if not isinstance(asked, str) or asked not in (*WAYS, *table.columns):
        raise ModelError(
            f"by: {asked!r} is not a way to resample, nor a column of table '{table.name}'. "
            f"{suggest(asked, [*WAYS, *table.columns], 'choices')}"
        )
    if asked == INDIVIDUAL and table.individuals is None:
        raise ModelError(f"by: table '{table.name}' has no ids. Give it 'id', or resample it by row.")
    if asked in (YEAR, TWO_LEVEL) and year is None:
        raise ModelError(f"by: table '{table.name}' has no years. Give it 'time', or the model [environment] by.")
    return YEAR if asked == year else asked


def _strata(table: TidyTable, way: str, asked: object, year: str | None) -> tuple[str, ...]:
    columns = Section("", {"strata": asked}).names("strata", None)
    if columns and way in (YEAR, PARAMETRIC, FIXED):
        raise ModelError(f"strata: table '{table.name}' has by='{way}', which takes no strata.")
    for column in columns or ():
        if column not in table.columns:
            raise ModelError(f"strata: table '{table.name}' has no column '{column}'. {suggest(column, table.columns)}")
    if year and (way == TWO_LEVEL or (way == ROW and columns is None)):
        return tuple(dict.fromkeys([year, *(columns or ())]))
    return columns or ()
