"""The sampling units of a census: individuals, rows, clusters or years, in one table or shared by several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError

# The named ways to resample a table. Any other is the name of a column of clusters.
INDIVIDUAL, ROW, YEAR, TWO_LEVEL = "individual", "row", "year", "year+individual"
PARAMETRIC, FIXED = "parametric", "fixed"
WAYS = (INDIVIDUAL, ROW, YEAR, TWO_LEVEL, PARAMETRIC, FIXED)


@dataclass(frozen=True, eq=False)
class SamplingUnits:
    """Units that are drawn together, with replacement and within strata. They are numbered stratum by stratum.

    codes: for each table, the unit of each row.
    first, sizes: for each unit, where its stratum starts and how many it has.
    """

    codes: Mapping[str, Array]
    labels: Array
    first: Array
    sizes: Array

    @classmethod
    def of(cls, labels: Mapping[str, Array], strata: Mapping[str, Array], noun: str) -> SamplingUnits:
        """From each row's unit and stratum. A unit in several tables has its stratum from the first."""
        everywhere, distinct = pd.factorize(np.concatenate(list(labels.values())))
        ends = np.cumsum([len(x) for x in labels.values()])
        codes = dict(zip(labels, np.split(everywhere, ends[:-1]), strict=True))
        stratum = np.full(len(distinct), "", dtype=object)
        for table in reversed(list(strata)):
            stratum[codes[table]] = strata[table]
            if (torn := stratum[codes[table]] != strata[table]).any():
                raise DataError(
                    f"strata: in table '{table}', {noun} {labels[table][torn][0]} is in more than one stratum. "
                    f"Stratify by something that is the same in all rows of each {noun}."
                )
        kinds = pd.factorize(stratum)[0]
        order, sizes = np.argsort(kinds, kind="stable"), np.bincount(kinds)
        position = np.argsort(order)
        return cls(
            {table: position[x] for table, x in codes.items()},
            distinct[order],
            np.repeat(np.cumsum(sizes) - sizes, sizes),
            np.repeat(sizes, sizes),
        )

    def __len__(self) -> int:
        return len(self.labels)

    def draw(self, rng: np.random.Generator) -> Array:
        """How often each unit is drawn. Each stratum keeps its size."""
        chosen = self.first + (rng.random(len(self)) * self.sizes).astype(np.intp)
        return np.bincount(chosen, minlength=len(self)).astype(float)

    def draw_smoothly(self, rng: np.random.Generator) -> Array:
        """The Dirichlet weights of the Bayesian bootstrap, which are never 0."""
        weights = rng.standard_exponential(len(self))
        return weights * self.sizes / np.bincount(self.first, weights)[self.first]

    def groups(self, rng: np.random.Generator, count: int) -> Array:
        """Each unit's group for a jackknife, dealt evenly in each stratum; -1 for a stratum's only unit."""
        order = np.lexsort((rng.random(len(self)), self.first))
        order = order[self.sizes[order] > 1]
        groups = np.full(len(self), -1)
        groups[order] = np.arange(len(order)) % count
        return groups


def labels_of(columns: Sequence[Array]) -> Array:
    """Each row's values in these columns, as one text."""
    texts = []
    for column in columns:
        codes, distinct = pd.factorize(column)
        texts.append(np.array([*map(level_label, distinct), "missing"], dtype=object)[codes])
    return sum(("/" + text for text in texts[1:]), texts[0])


def _sharing(labels: Mapping[str, Array]) -> list[list[str]]:
    """The tables in sets that are linked by units in common."""
    if len(labels) == 1:
        return [list(labels)]
    linked: list[tuple[set[str], set[object]]] = []
    for table, units in labels.items():
        tables, known = {table}, set(units)
        for other in [each for each in linked if not known.isdisjoint(each[1])]:
            linked.remove(other)
            tables, known = tables | other[0], known | other[1]
        linked.append((tables, known))
    return [[table for table in labels if table in tables] for tables, _ in linked]


def year_column(table: TidyTable, year: str | None) -> str | None:
    """The environment's column, ``year``, goes before a table's own time."""
    return year if year in table.columns else table.time


def default_way(table: TidyTable) -> str:
    return ROW if table.individuals is None else INDIVIDUAL


def has_one_row_a_year(table: TidyTable, year: str | None) -> bool:
    """Whether it is a series, such as of counts of recruits, and so has nothing to resample within a year."""
    if year is None or (table.individuals is not None and table.individuals.max() > 0):
        return False
    return 1 < table.size == len(pd.unique(table.columns[year]))


def default_units(tables: Mapping[str, TidyTable], year: str | None) -> list[SamplingUnits]:
    """Individuals or, in a table without ids, rows within each year."""
    ways = {name: default_way(table) for name, table in tables.items()}
    years = {name: year_column(table, year) for name, table in tables.items()}
    ways |= {name: PARAMETRIC for name, table in tables.items() if has_one_row_a_year(table, years[name])}
    strata = {name: [column] for name, column in years.items() if column and ways[name] == ROW}
    return find_units(tables, ways, strata, years)


def find_units(
    tables: Mapping[str, TidyTable],
    ways: Mapping[str, str],
    strata: Mapping[str, Sequence[str]],
    year_columns: Mapping[str, str | None],
) -> list[SamplingUnits]:
    """The units of each table that is neither fixed nor drawn by whole years. Tables with units in common share."""
    kinds: dict[str, dict[str, Array]] = {}
    for name, table in tables.items():
        if ways[name] not in (YEAR, FIXED):
            kind, units = _units(table, ways[name], year_columns[name])
            kinds.setdefault(kind, {})[name] = units
    return [
        SamplingUnits.of(
            {name: labels[name] for name in names},
            {name: labels_of([tables[name].columns[c] for c in strata[name]]) for name in names if strata.get(name)},
            ways[names[0]],
        )
        for labels in kinds.values()
        for names in _sharing(labels)
    ]


def _units(table: TidyTable, way: str, year: str | None) -> tuple[str, Array]:
    """Each row's unit, and the kind of label: tables can share units only if theirs are of one kind."""
    if way not in WAYS:
        return f"column {way}", complete_labels(table, way)
    if way == ROW or table.individuals is None or (way == PARAMETRIC and not table.individuals.any()):
        # Two tables that are read from one file share its rows. In a wide file, a row has several transitions.
        if len(np.unique(table.rows)) == table.size:
            return f"{way} in {table.source}", np.asarray(table.rows)
        return f"{way} of {table.name}", np.arange(table.size)
    assert table.individual_labels is not None
    labels = labels_of([table.individual_labels])[table.individuals]
    for row in np.flatnonzero(table.individuals < 0):
        labels[row] = f"{table.name}, row {row}"
    return way, labels_of([labels, table.columns[str(year)]]) if way == TWO_LEVEL else labels


def complete_labels(table: TidyTable, column: str) -> Array:
    if (missing := pd.isna(table.columns[column])).any():
        raise DataError(
            f"by: {table.place_of(int(missing.argmax()))} has no {column} ({missing.sum():,} rows in all), so "
            "it cannot be resampled by that. Fill the column in."
        )
    return labels_of([table.columns[column]])
