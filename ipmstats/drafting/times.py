"""The columns that may say which census a row belongs to."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.stack import PART
from ipmstats.census.times import census_of, decimal_years, read_days
from ipmstats.census.visits import REPEATS, group_visits
from ipmstats.drafting.columns import Column
from ipmstats.errors import DataError
from ipmstats.model.tables import TableSpec

_MOST_CENSUSES, _MOST_BLANK = 150, 0.1
_FEWEST_DATED = 0.4  # The dead often have no date.
YEARS, _SPREADSHEET_DAYS = (1800, 2100), (20_000, 60_000)


@dataclass(frozen=True, eq=False)
class Time:
    """values: each row's time. keys: what the table needs to read it so. dated: whether they are years or dates.
    when: for those, the time of each row's own visit, in years.
    """

    column: Column
    values: Array
    dated: bool
    keys: Mapping[str, Any] = field(default_factory=dict)
    when: Array | None = None

    @property
    def times(self) -> Array:
        return np.unique(self.values[~np.isnan(self.values)])

    @property
    def census(self) -> Array:
        """Each row's census, counted from 0, or -1."""
        return np.where(np.isnan(self.values), -1, np.searchsorted(self.times, self.values))

    @property
    def evident(self) -> bool:
        """Whether it looks like time by itself, without the evidence of an id."""
        return self.dated or self.column.hint("time") > 0 or self.column.name == PART

    def by_visits(self, individual: Array) -> Time:
        """With censuses that may take years, told from the visits to these individuals, as under 'intervals_from'."""
        assert self.when is not None
        dated, census = ~np.isnan(self.when), np.full(len(self.when), np.nan)
        census[dated] = group_visits(self.when[dated], individual[dated], repeats=REPEATS)
        middles = np.floor(pd.Series(self.when).groupby(census).median().to_numpy())
        after = pd.Series(census).groupby(individual).transform("max").to_numpy() + 1
        census = np.nan_to_num(np.where(dated, census, after), nan=len(middles)).astype(int)
        values = np.append(middles if np.diff(middles).all() else np.arange(len(middles)), np.nan)[census]
        keys = {key: x for key, x in self.keys.items() if key != "year_starts"} | {"intervals_from": self.column.name}
        return replace(self, values=values, keys=keys)


def time_candidates(columns: Mapping[str, Column], spec: TableSpec) -> list[Time]:
    """The likeliest first. Of two that are a step apart, such as the start and the end of an interval, the earlier."""
    found = [time for column in columns.values() if (time := as_time(column, spec)) and len(time.times) > 1]
    return sorted(
        found,
        key=lambda x: (
            not (x.dated and x.column.whole),
            x.column.name != PART,
            not x.dated,
            not x.column.hint("time"),
            bool(x.keys),
            np.nanmean(x.values),
        ),
    )


def as_time(column: Column, spec: TableSpec) -> Time | None:
    if column.known.mean() > _FEWEST_DATED and (dates := _as_dates(column, spec)):
        return dates
    if not column.known.any() or (column.known.mean() < 1 - _MOST_BLANK and column.name != spec.time):
        return None
    dated = column.numeric and bool(YEARS[0] < column.levels[0] and column.levels[-1] < YEARS[1])
    if len(column.levels) > _MOST_CENSUSES and not dated:
        return None
    if not column.numeric:
        return _as_numbered_words(column)
    levels, gaps = column.levels, np.diff(column.levels)
    if column.whole and levels[0] >= 0 and 90 <= levels[-1] <= 99 and len(gaps) and gaps.max() > 50:
        full = f"{column} + where({column} < 50, 2000, 1900)"
        return Time(
            column, column.values + np.where(column.values < 50, 2000, 1900), False, {"columns": {column.name: full}}
        )
    regular = column.whole and len(gaps) and np.mean(gaps == gaps.min()) >= 0.5
    return (
        Time(column, column.values, dated, {}, column.values if dated else None)
        if dated or regular or column.hint("time")
        else None
    )


def _as_dates(column: Column, spec: TableSpec) -> Time | None:
    """Dates, with whatever keys let the table read them. An order of day and month matters only if years differ."""
    spec = replace(spec, time=column.name)
    if column.numeric:
        low, high = column.levels[[0, -1]]
        serial = (
            _SPREADSHEET_DAYS[0] < low
            and high < _SPREADSHEET_DAYS[1]
            and np.diff(column.levels, prepend=low).max() > 100
        )
        if not column.whole or not (serial or (1e4 * YEARS[0] < low and high < 1e4 * YEARS[1])):
            return None
        orders = ["excel" if serial else None]
    elif len(column.levels) and re.search(r"\d\D+\d|\d{4}", column.levels[0]):
        orders = [None, "day-first"]
    else:
        return None
    for order in [spec.dates] if spec.dates else orders:
        try:
            days = read_days(column.cells, np.arange(len(column.values)), "", replace(spec, dates=order))
        except DataError:
            continue
        if days is not None:
            start = spec.year_starts or _quiet_month(days, spec)
            keys = {key: x for key, x in (("dates", order), ("year_starts", start)) if x}
            return Time(column, census_of(days, "", replace(spec, year_starts=start)), True, keys, decimal_years(days))
    return None


def _quiet_month(days: Array, spec: TableSpec) -> int | None:
    """Where a field season spans New Year, the month in which a census year should start."""
    try:
        census_of(days, "", spec)
    except DataError:
        distinct = np.unique(days[~np.isnan(days)])
        months = np.bincount([datetime.date.fromordinal(int(day)).month for day in distinct], minlength=13)
        return min((7, 6, 8, 5, 9, 4, 10), key=lambda month: months[month - 1 : month + 1].sum())
    return None


def _as_numbered_words(column: Column) -> Time | None:
    """Words such as '2003-04' or 'census 3', each of which has its own number."""
    numbers = [re.search(r"\d{4}", word) or re.search(r"\d+", word) for word in column.levels]
    recoded = {word: int(number[0]) for word, number in zip(column.levels, numbers, strict=True) if number}
    if len(set(recoded.values())) < len(column.levels):
        return None
    values = np.array([recoded.get(word, np.nan) for word in column.cells.values], dtype=float)[column.cells.codes]
    dated = all(YEARS[0] < number < YEARS[1] for number in recoded.values())
    return Time(column, values, dated, {"recode": {column.name: recoded}})
