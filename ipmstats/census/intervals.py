"""The length of each row's own interval, and noticing a table that needs them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.individuals import group_codes
from ipmstats.census.sheet import Cells, cell_texts
from ipmstats.census.table import TidyTable
from ipmstats.census.times import DAYS_IN_A_YEAR, decimal_years, is_date, read_days
from ipmstats.errors import DataError, warn
from ipmstats.model.tables import INTERVAL, INTERVAL_BEFORE, STEP_TOLERANCE, TableSpec

LONGEST = 100.0
UNDATED = "intervals with no date, taken from their neighbours"
_MOST_DOUBT = 0.03  # In the squared relative error of the lengths, averaged over all rows.
_NEIGHBOURS = 10  # On each side.
_ODD_SHARE, _MOST_VARIATION = 0.05, 0.15
_LENGTH = re.compile(r"(census|time)?[ _.]?(interval|elapsed)([ _.]?(length|y|yrs?|years?))?|dt|n?[ _.]?years", re.I)
_WHEN = re.compile(r"(.*[ _.])?(date|year|yr|time)([ _.]?(t?\d?|next|start|end))", re.I)


class Intervals(NamedTuple):
    """The lengths in years that a table's ``columns`` give. Those columns are the value for ``intervals_from``."""

    columns: tuple[str, ...]
    years: Array

    @property
    def uneven(self) -> bool:
        odd = np.abs(self.years / np.median(self.years) - 1) > STEP_TOLERANCE
        return bool(odd.mean() > _ODD_SHARE or self.years.std() > _MOST_VARIATION * self.years.mean())

    @property
    def key(self) -> str:
        names = ", ".join(f'"{name}"' for name in self.columns)
        return f"intervals_from = {names if len(self.columns) == 1 else f'[{names}]'}"


def as_years(table: TidyTable, name: str, spec: TableSpec) -> Array:
    """A column of dates or of numbers, as decimal years."""
    values = table.columns[name]
    if values.dtype != object:
        return values
    codes, words = pd.factorize(values, use_na_sentinel=False)
    days = read_days(Cells(codes, cell_texts(words)), table.rows, table.source, spec, name)
    if days is None:
        raise DataError(
            f"{spec.place}.intervals_from: column '{name}' of {table.source} holds neither dates nor years. Write "
            "dates as 2003-06-24, or name another column."
        )
    return decimal_years(days)


def with_history_intervals(
    table: TidyTable, spec: TableSpec, when: Array, following: Array, living: Array
) -> TidyTable:
    """A long table with the years from each living row to the next census, and from the last census to this."""
    census = np.unique(table.columns[str(spec.time)], return_inverse=True)[1]
    wanted = living & (census < census.max())
    lengths = np.where(wanted & (following >= 0), when[following] - when, np.nan)
    plot = group_codes([table.columns[spec.plot]]) if spec.plot else np.zeros(table.size, dtype=int)
    lengths = _completed(table, spec, lengths, wanted, when, [group_codes([census, plot]), census])
    means = pd.Series(lengths).groupby([census, plot]).mean()
    before = means.reindex(pd.MultiIndex.from_arrays([census - 1, plot])).to_numpy()
    return table.with_columns({INTERVAL: lengths, INTERVAL_BEFORE: before})


def with_transition_intervals(table: TidyTable, spec: TableSpec) -> TidyTable:
    """A table of transitions with the years that each row spans. Dates that are also its time become their year."""
    *start, end = (as_years(table, name, spec) for name in spec.intervals_from)
    if spec.time in spec.intervals_from:
        table = table.with_columns({spec.time: np.floor(as_years(table, spec.time, spec))})
    when, everywhere = start[0] if start else np.zeros(table.size), np.zeros(table.size, dtype=int)
    groups = [*([group_codes([table.columns[spec.time]])] if spec.time else []), everywhere]
    return table.with_columns({INTERVAL: _completed(table, spec, end - when, everywhere == 0, when, groups)})


def _completed(
    table: TidyTable, spec: TableSpec, lengths: Array, wanted: Array, when: Array, groups: list[Array]
) -> Array:
    """An unknown length is the mean of those that started nearest it, in the first of its groups that has any.

    The dead often have no date, and to leave them out would leave only survivors.
    """
    place = f"{spec.place}.intervals_from"
    if (wrong := (lengths <= 0) | (lengths > LONGEST)).any():
        raise DataError(
            f"{place}: the interval is {lengths[wrong][0]:.4g} years in {table.source}, "
            f"{table.locate(np.flatnonzero(wrong))}, and must be above 0 and at most {LONGEST:g}. Correct the dates or "
            "make them blank. Lengths must be in years: derive them under 'columns' if they are not."
        )
    known, filled = ~np.isnan(lengths), lengths.copy()
    table.log.count(UNDATED, (wanted & ~known).sum())
    doubt = 0.0
    for group in groups:
        order = np.lexsort((when, group))
        own, counted = group[order], np.append(0, np.cumsum(known[order]))
        sums, squares = (np.append(0, np.cumsum(lengths[order][known[order]] ** power)) for power in (1, 2))
        first, last = (counted[np.searchsorted(own, own, side)] for side in ("left", "right"))
        reach = np.where(np.isnan(when[order]), table.size, _NEIGHBOURS)
        low, high = np.maximum(counted[:-1] - reach, first), np.minimum(counted[:-1] + reach, last)
        fill = (wanted & np.isnan(filled))[order] & (high > low)
        filled[order[fill]] = (sums[high] - sums[low])[fill] / (high - low)[fill]
        doubt += ((squares[high] - squares[low])[fill] / (high - low)[fill] / filled[order[fill]] ** 2 - 1).sum()
    if (unknown := wanted & np.isnan(filled)).any():
        raise DataError(
            f"{place}: no individual has both dates of the interval that starts in {table.source}, "
            f"{table.locate(np.flatnonzero(unknown))}. Give those censuses a date, even a rough one."
        )
    if doubt > _MOST_DOUBT * wanted.sum():
        undated = wanted & ~known
        table.log.report(
            "undated",
            "these intervals have no date at one end, and the intervals that start near them vary widely in length",
            "Each is given the mean of those lengths. That can bias the yearly rates, especially if many individuals "
            "die. Date them by the visit to their plot"
            + (", or name the column of plots in 'plot'." if spec.layout != "transitions" else "."),
            table.rows[undated],
            table.ids(undated),
        )
    return filled


def find_intervals(table: TidyTable, spec: TableSpec) -> Intervals | None:
    """The intervals that the dates or lengths in a tidy table show, though no key names them. None if none do."""
    for columns, lengths in _candidates(table, spec):
        lengths = lengths[~np.isnan(lengths)]
        if len(lengths) and np.mean((lengths > 0) & (lengths <= LONGEST)) > 1 - _ODD_SHARE:
            return Intervals(columns, lengths[lengths > 0])
    return None


def _candidates(table: TidyTable, spec: TableSpec) -> Iterator[tuple[tuple[str, ...], Array]]:
    columns, times = table.columns, {}
    if spec.layout != "transitions" and "interval_days" in columns and columns["interval_days"].dtype == float:
        yield (str(spec.time),), columns["interval_days"] / DAYS_IN_A_YEAR
    for name, values in columns.items():
        if values.dtype == object:
            if is_date(next(filter(None, values), "")):
                try:
                    times[name] = as_years(table, name, spec)
                except DataError:  # A column that the model does not use never stops a run.
                    continue
        elif _WHEN.fullmatch(name) and np.isfinite(values).any() and 1800 < np.nanmedian(values) < 2200:
            times[name] = values
    if spec.layout != "transitions":
        for name in sorted(times, key=lambda name: (name == spec.time, columns[name].dtype != object)):
            if f"{name}_next" in times:
                yield (name,), times[f"{name}_next"] - times[name]
        return
    # Of other pairs of dates, such as those of sowing and of the census, the names are not alike.
    for a, b in itertools.permutations(list(times)[:10], 2):
        if _stem(a) == _stem(b):
            yield (a, b), times[b] - times[a]
    yield from (((name,), x) for name, x in columns.items() if x.dtype == float and _LENGTH.fullmatch(name))


def _stem(name: str) -> str:
    return re.sub(
        r"t?\d+|next|start|begin|end|first|last|initial|final|prev|from|to$|[ _.]t$|[ _.]", "", name.casefold()
    )


def check_evenness(table: TidyTable, spec: TableSpec) -> None:
    """Warn where a table without ``intervals_from`` has uneven intervals, or steps that are not what they seem."""
    if (found := find_intervals(table, spec)) is None:
        return
    low, usual, high = np.quantile(found.years, [0, 0.5, 1])
    if found.uneven:
        warn(
            "uneven-intervals",
            f"{table.source}: intervals run from {low:.2g} to {high:.2g} years, and each counts as one step. To fit "
            f"yearly rates with each row's own interval, add {found.key} to [{spec.place}].",
        )
    elif spec.interval is None and spec.time not in found.columns and usual > 1 + STEP_TOLERANCE:
        warn(
            "census-interval",
            f"{table.source}: censuses are about {usual:.2g} years apart, so every rate, and lambda, is for a step of "
            f"that length. For yearly rates, add {found.key} to [{spec.place}].",
        )
