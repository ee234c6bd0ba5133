"""The columns that may say which census a row belongs to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.times import census_of, read_days
from ipmstats.drafting.columns import Column
from ipmstats.errors import DataError
from ipmstats.model.tables import TableSpec

_MOST_CENSUSES, _MOST_BLANK = 150, 0.1
_YEARS, _SPREADSHEET_DAYS = (1800, 2100), (20_000, 60_000)


@dataclass(frozen=True, eq=False)
class Time:
    """values: each row's time. keys: what the table needs to read it so. dated: whether they are years or dates."""

    column: Column
    values: Array
    dated: bool
    keys: Mapping[str, Any] = field(default_factory=dict)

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
        return self.dated or self.column.hint("time") > 0


def time_candidates(columns: Mapping[str, Column], spec: TableSpec) -> list[Time]:
    """The likeliest first. Of two that are a step apart, such as the start and the end of an interval, the earlier."""
    found = [time for column in columns.values() if (time := as_time(column, spec)) and len(time.times) > 1]
    return sorted(found, key=lambda x: (not x.dated, not x.column.hint("time"), bool(x.keys), np.nanmean(x.values)))


def as_time(column: Column, spec: TableSpec) -> Time | None:
    if column.known.mean() < 1 - _MOST_BLANK and column.name != spec.time:
        return None
    if dates := _as_dates(column, spec):
        return dates
    if len(column.levels) > _MOST_CENSUSES or not len(column.levels):
        return None
    if not column.numeric:
        return _as_numbered_words(column)
    levels, gaps = column.levels, np.diff(column.levels)
    dated = bool(_YEARS[0] < levels[0] and levels[-1] < _YEARS[1])
    if column.whole and levels[0] >= 0 and 90 <= levels[-1] <= 99 and len(gaps) and gaps.max() > 50:
        full = f"{column} + where({column} < 50, 2000, 1900)"
        return Time(
            column, column.values + np.where(column.values < 50, 2000, 1900), False, {"columns": {column.name: full}}
        )
    regular = column.whole and len(gaps) and np.mean(gaps == gaps.min()) >= 0.5
    return Time(column, column.values, dated) if dated or regular or column.hint("time") else None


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
        if not column.whole or not (serial or (1e4 * _YEARS[0] < low and high < 1e4 * _YEARS[1])):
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
        for start in (spec.year_starts, 7, 6, 8, 5, 9, 4, 10) if days is not None else ():
            try:
                values = census_of(days, "", replace(spec, year_starts=start))  # type: ignore[arg-type]
            except DataError:
                continue
            return Time(column, values, True, {key: x for key, x in (("dates", order), ("year_starts", start)) if x})
    return None


def _as_numbered_words(column: Column) -> Time | None:
    """Words such as '2003-04' or 'census 3', each of which has its own number."""
    numbers = [re.search(r"\d{4}", word) or re.search(r"\d+", word) for word in column.levels]
    recoded = {word: int(number[0]) for word, number in zip(column.levels, numbers, strict=True) if number}
    if len(set(recoded.values())) < len(column.levels):
        return None
    values = np.array([recoded.get(word, np.nan) for word in column.cells.values], dtype=float)[column.cells.codes]
    dated = all(_YEARS[0] < number < _YEARS[1] for number in recoded.values())
    return Time(column, values, dated, {"recode": {column.name: recoded}})
