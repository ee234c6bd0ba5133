"""Wide sheets, with a row for each individual and columns for each census."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.sheet import Cells, Sheet, check_size
from ipmstats.census.times import full_year
from ipmstats.errors import DataError, listing, suggest, warn
from ipmstats.model.tables import TIME_MARK, TableSpec


def census_numbers(spellings: Iterable[str]) -> dict[str, int]:
    """The census that each run of digits names. 88 is 1988 beside four-digit years, or where 99 passes to 00."""
    numbers = {text: int(text) for text in spellings}
    values = set(numbers.values())
    if max(values) >= 1_000 or (min(values) < 20 and max(values) > 80 and len(values) < 50):
        return {text: full_year(value) for text, value in numbers.items()}
    return numbers


def matching_columns(sheet: Sheet, pattern: str, place: str) -> dict[str, str]:
    """The digits in the name of each column that fits the pattern."""
    before, after = (re.escape(part) for part in pattern.split(TIME_MARK))
    shape = re.compile(rf"{before}([0-9]{{1,4}}){after}", re.IGNORECASE)
    if twice := [name for name in sheet.repeated if shape.fullmatch(name)]:
        raise DataError(f"{sheet.source}: several columns are headed '{twice[0]}'. Rename all but one.")
    found = {name: match[1] for name in sheet.columns if (match := shape.fullmatch(name))}
    if not found:
        shapes = dict.fromkeys(re.sub(r"\d+", TIME_MARK, name) for name in sheet.columns if re.search(r"\d", name))
        raise DataError(
            f"{place}: no column of {sheet.source} fits '{pattern}'. {suggest(pattern, shapes, 'patterns')}"
        )
    return found


def wide_to_long(sheet: Sheet, spec: TableSpec) -> Sheet:
    """The sheet with a row for each individual and census, blank or not."""
    assert spec.time is not None
    found = {
        name: matching_columns(sheet, text, f"{spec.place}.measures.{name}") for name, text in spec.measures.items()
    }
    numbers = census_numbers(digits for columns in found.values() for digits in columns.values())
    censuses, size = sorted(set(numbers.values())), len(sheet.rows)
    yearly = {column for columns in found.values() for column in columns}
    fixed = {name: cells for name, cells in sheet.columns.items() if name not in yearly}
    check_size(sheet.source, size * len(censuses), len(fixed) + len(found))
    if spec.time in fixed or spec.time in found:
        raise DataError(
            f"{spec.place}.time: '{spec.time}' is already the name of a column. Set 'time' to another name, for the "
            "column of census years."
        )
    if clash := fixed.keys() & found.keys():
        raise DataError(f"{spec.place}.measures.{min(clash)}: {sheet.source} has a column of this name. Use another.")

    columns = {name: Cells(np.repeat(cells.codes, len(censuses)), cells.values) for name, cells in fixed.items()}
    columns[spec.time] = Cells(np.tile(np.arange(len(censuses)), size), np.array(censuses, dtype=float))
    cautions = dict(sheet.cautions)
    for name, sources in found.items():
        if noted := [sheet.cautions[column] for column in sources if column in sheet.cautions]:
            cautions[name] = noted[0]._replace(rows=np.unique(np.concatenate([caution.rows for caution in noted])))
        by_census: dict[int, str] = {}
        for column, digits in sources.items():
            if (other := by_census.setdefault(numbers[digits], column)) != column:
                raise DataError(f"{sheet.source}: '{other}' and '{column}' are the same census. Rename one.")
        if absent := [census for census in censuses if census not in by_census]:
            warn(
                "absent-columns",
                f"{sheet.source}: no column fits '{spec.measures[name]}' for {listing(absent)}, so '{name}' is missing "
                "there. If it was measured, correct the column's heading.",
            )
        blank = Cells(np.zeros(size, dtype=int), np.array([np.nan]))
        columns[name] = _interleave([sheet.columns[by_census[c]] if c in by_census else blank for c in censuses])
    rows = np.repeat(sheet.rows, len(censuses))
    return replace(sheet, columns=columns, rows=rows, factors=(), cautions=cautions)


def _interleave(parts: list[Cells]) -> Cells:
    if any(part.values.dtype == object for part in parts):
        parts = [part.as_text() for part in parts]
    values, merged = np.unique(np.concatenate([part.values for part in parts]), return_inverse=True)
    starts: Array = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
    return Cells(merged[(np.column_stack([part.codes for part in parts]) + starts).ravel()], values)
