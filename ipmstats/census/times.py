"""When each census was taken: years or dates, and which censuses are one step apart."""

from __future__ import annotations

import calendar
import datetime
import re
from itertools import pairwise

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.sheet import Cells
from ipmstats.census.table import show_rows
from ipmstats.census.values import BLANKS, MISSING_WORDS
from ipmstats.errors import DataError, listing, warn
from ipmstats.model.tables import STEP_TOLERANCE, TableSpec

DAYS_IN_A_YEAR = 365.25
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME_OF_DAY = re.compile(r"[ T]\d{1,2}:\d\d.*$")
_EXCEL_ZERO = datetime.date(1899, 12, 30).toordinal()


def full_year(year: int) -> int:
    """Two digits stand for 1950 to 2049."""
    return year if year >= 100 else year + (1900 if year >= 50 else 2000)


def _parse_date(text: str, order: str) -> float:
    """The ordinal of a date, or NaN. A month without a day is its middle."""
    if order == "excel":
        return float(text) // 1 + _EXCEL_ZERO if re.fullmatch(r"\d{5}(\.\d+)?", text) else np.nan
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _TIME_OF_DAY.sub("", text))
    numbers = re.findall(r"\d+", text)
    words = [w for w in re.findall(r"[^\W\d]+", text.casefold()) if w not in ("st", "nd", "rd", "th")]
    if words:
        # Jun-03 may be a day or a year.
        if len(words) > 1 or words[0][:3] not in _MONTHS or (len(numbers) < 2 and len("".join(numbers)) != 4):
            return np.nan
        month, rest = str(_MONTHS.index(words[0][:3]) + 1), numbers if len(numbers) > 1 else ["15", *numbers]
        parts = [rest[0], month, *rest[1:]] if len(rest[0]) == 4 else [rest[-1], month, *rest[:-1]]
    elif len(numbers) == 3 and len(numbers[0]) < 4:
        parts = [numbers[2], *(numbers[1::-1] if order == "day-first" else numbers[:2])]
    elif re.fullmatch(r"\d{4}[-/]\d\d|\d\d?/\d{4}", text):
        parts = [*sorted(numbers, key=len, reverse=True), "15"]
    else:
        parts = numbers
    if len(parts) != 3 or len(parts[0]) not in (2, 4) or max(map(len, parts[1:])) > 2:
        return np.nan
    try:
        return datetime.date(full_year(int(parts[0])), int(parts[1]), int(parts[2])).toordinal()
    except ValueError:
        return np.nan


def is_date(text: str) -> bool:
    return any(not np.isnan(_parse_date(text, order)) for order in ("day-first", "month-first"))


def decimal_years(days: Array) -> Array:
    """From ordinals. Every year has the mean length, so that differences are in proportion to days."""
    return 2000 + (days - datetime.date(2000, 1, 1).toordinal()) / DAYS_IN_A_YEAR


def read_days(cells: Cells, rows: Array, source: str, spec: TableSpec, name: str | None = None) -> Array | None:
    """The day of each row, as an ordinal, or None where the column does not hold dates."""
    words = cells.as_text().values
    present = np.array([word.casefold() not in BLANKS | MISSING_WORDS for word in words])
    where = f"{source}, column '{name or spec.time}'"
    if spec.dates is None and present.any() and all(re.fullmatch(r"[2-5]\d{4}", word) for word in words[present]):
        raise DataError(
            f'{where}: {words[present][0]} looks like a spreadsheet\'s count of days. If it is, add dates = "excel" '
            f"to [{spec.place}]; if not, derive smaller census numbers under 'columns'."
        )
    orders = [spec.dates] if spec.dates else ["day-first", "month-first"]
    readings = sorted(
        (np.array([_parse_date(word, order) for word in words], dtype=float) for order in orders),
        key=lambda days: np.isnan(days).sum(),
    )
    days, other = readings[0], readings[-1]
    bad = np.isnan(days) & present
    # Seasons such as 2003-04 and 2012-13 are not months.
    seasons = (re.fullmatch(r"(\d{4})[-/](\d\d)", word) for word in words[present])
    if np.isnan(days).all() or all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in seasons):
        return None
    if bad.any():
        raise DataError(
            f"{where}, {show_rows(rows[bad[cells.codes]])}: {listing(map(repr, words[bad]), 3)} cannot be read as a "
            "date in the way that the others can. Write dates as 2003-06-24, or correct the 'dates' key."
        )
    if not np.isnan(other[present]).any() and (differ := present & (days != other)).any():
        raise DataError(
            f"{where}, {show_rows(rows[differ[cells.codes]], most=1)}: '{words[differ][0]}' may have the day or the "
            f'month first. Add dates = "day-first" or dates = "month-first" to [{spec.place}].',
            code="ambiguous-dates",
        )
    return days[cells.codes]


def census_of(days: Array, source: str, spec: TableSpec) -> Array:
    """The census of each day: the year in which its census year starts, or its month counted from 1."""
    distinct = np.unique(days[~np.isnan(days)])
    dates = [datetime.date.fromordinal(int(day)) for day in distinct]
    months = np.array([12 * date.year + date.month - 1 for date in dates], dtype=float)
    if spec.period == "month":
        census = months - months[0] + 1
    else:
        census = (months - (spec.year_starts or 1) + 1) // 12
        split = np.flatnonzero((np.diff(census) > 0) & (np.diff(distinct) < 90))
        if len(split) and spec.year_starts is None:
            seen = {date.month for date in dates}
            quiet = next((month for month in (7, 6, 8, 5, 9, 4, 10) if month not in seen), 7)
            raise DataError(
                f"{source}, column '{spec.time}': {dates[split[0]]} and {dates[split[0] + 1]} are close, but in "
                f"different years. Give the month in which a census year starts, as in year_starts = {quiet} for "
                f'{calendar.month_name[quiet]}; or add period = "month" if each month is a census; or '
                f'intervals_from = "{spec.time}" if a census takes years and the intervals are uneven.'
            )
    return np.append(census, np.nan)[np.searchsorted(distinct, days)]


def usual_step(censuses: Array, spec: TableSpec) -> float:
    """The table's ``interval``; or else the shortest gap between whole times, and the median gap between others."""
    gaps = np.sort(np.diff(censuses))
    return spec.interval or float(gaps[0 if (censuses % 1 == 0).all() else (len(gaps) - 1) // 2])


def one_step_apart(censuses: Array, source: str, spec: TableSpec) -> Array:
    """For each of the sorted censuses, whether the next is one step later."""
    gaps, where = np.diff(censuses), f"{source}, column '{spec.time}'"
    if not len(gaps):
        raise DataError(f"{where}: there is only one census, and a transition needs two. Check 'time' and 'layout'.")
    whole = bool((censuses % 1 == 0).all())
    if whole and censuses[0] >= 0 and 90 <= censuses[-1] <= 99 and gaps.max() > 50 and spec.interval is None:
        raise DataError(
            f"{where}: years of two digits pass from 99 to 00, so their order is lost. Under 'columns', add "
            f'{spec.time} = "{spec.time} + where({spec.time} < 50, 2000, 1900)".'
        )
    if spec.intervals_from:
        return np.arange(len(censuses)) < len(gaps)
    own = f'For yearly rates from intervals of any length, add intervals_from = "{spec.time}".'
    step = usual_step(censuses, spec)
    linked = np.abs(gaps - step) <= STEP_TOLERANCE * step
    pairs = np.array([f"{level_label(a)} to {level_label(b)}" for a, b in pairwise(censuses)])
    if not linked.any():
        raise DataError(f"{spec.place}.interval: no two censuses are {step:g} apart: {listing(pairs)}. Correct it.")
    if spec.interval is None and abs(step - 1) > STEP_TOLERANCE:
        warn(
            "census-interval",
            f"{where}: censuses are {step:g} apart, so every rate, and lambda, is for a step of {step:g}. "
            f"Add interval = {step:g} to [{spec.place}] to confirm that. {own}",
        )
    if not linked.all():
        warn(
            "skipped-census",
            f"{where}: censuses are taken to be {step:g} apart, so survival and growth are left unknown from "
            f"{listing(pairs[~linked])}. If the time between censuses should be different, set 'interval'. {own}",
        )
    if (uneven := linked & (np.abs(gaps - step) > 0.1 * step)).any():
        warn(
            "irregular-intervals",
            f"{where}: {listing(pairs[uneven])} counts as one step of {step:g}, but its length differs from that by "
            f"over 10%. {own}",
        )
    return np.append(linked, False)


def check_intervals(elapsed: Array, times: Array, source: str, spec: TableSpec) -> None:
    """Warn where the days between an individual's visits are far from one step."""
    known = ~np.isnan(elapsed)
    if not known.any():
        return
    usual = float(np.median(elapsed[known]))
    if spec.period == "year":
        usual = DAYS_IN_A_YEAR * max(1, round(usual / DAYS_IN_A_YEAR))
    odd = known & (np.abs(elapsed - usual) > max(0.1 * usual, 7))
    if odd.any():
        spans = pd.Series(elapsed[odd]).groupby(times[odd]).median()
        warn(
            "irregular-intervals",
            f"{source}: {odd.sum():,} of {known.sum():,} intervals are far from {usual:.0f} days: "
            f"{listing(f'{days:.0f} days from {level_label(time)}' for time, days in spans.items())}. Each counts as "
            "one step. You can use the column interval_days in 'where' to leave them out, or as a predictor in a "
            f'formula. To give each row its own interval, add intervals_from = "{spec.time}".',
        )
