"""Columns whose heading changed from one census to another."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.names import without_month
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import PART_NAME
from ipmstats.census.wide import census_numbers, matching_columns
from ipmstats.drafting.choices import Candidate, Question
from ipmstats.drafting.columns import Column, parse_columns
from ipmstats.drafting.pairs import are_alike
from ipmstats.errors import listing
from ipmstats.model.tables import TIME_MARK, TableSpec

SAME, DIFFERENT = "same", "different"
_ALIKE = 0.7
_NEAR = 10  # Censuses.


def renamed_in_stack(sheet: Sheet, spec: TableSpec) -> dict[str, str]:
    """Each column that only some files have, with a like one that only the other files have."""
    if PART_NAME not in sheet.columns:
        return {}
    columns, part = parse_columns(sheet, spec), sheet.columns[PART_NAME].codes
    parts = {x: set(np.unique(part[x.known])) for x in columns.values()}
    partial = sorted((x for x in parts if 0 < len(parts[x]) <= part.max()), key=lambda x: min(parts[x]))
    pairs = [(a, b) for i, a in enumerate(partial) for b in partial[i + 1 :] if parts[a].isdisjoint(parts[b])]
    likeness = {(a, b): (_like_values(a, b), _like_names(a, b)) for a, b in pairs if a.numeric == b.numeric}
    found: dict[str, str] = {}
    for first, later in sorted(likeness, key=lambda pair: -sum(likeness[pair])):
        kept = columns[found.get(first.name, first.name)]
        # Ids drift as individuals come and go, so less is asked of two that between them fill every file.
        least = _ALIKE / 2 if len(parts[kept] | parts[later]) > part.max() else _ALIKE
        if max(likeness[first, later]) > least and later.name not in found and parts[kept].isdisjoint(parts[later]):
            found = {old: kept.name if new == later.name else new for old, new in found.items()}
            found[later.name], parts[kept] = kept.name, parts[kept] | parts[later]
    return found


def _like_names(a: Column, b: Column) -> float:
    return difflib.SequenceMatcher(None, a.name.casefold(), b.name.casefold()).ratio()


def _like_values(a: Column, b: Column) -> float:
    """The share of words in common, or 1 less the greatest gap between two distributions of numbers."""
    if not a.numeric:
        return len(set(a.levels) & set(b.levels)) / min(len(a.levels), len(b.levels))

    def below(column: Column) -> Array:
        values = np.sort(column.values[column.known])
        return np.searchsorted(values, np.append(a.levels, b.levels), side="right") / len(values)

    return 1 - float(np.abs(below(a) - below(b)).max())


def renamed_in_series(sheet: Sheet, spec: TableSpec, measures: Mapping[str, str]) -> dict[str, str]:
    """Each column of a wide sheet that fills a gap in a series under another heading, with the one that would fit."""
    columns, found = parse_columns(sheet, spec), dict[str, str]()
    series = {pattern: matching_columns(sheet, pattern, spec.place) for pattern in measures.values()}
    others = [x for x in columns.values() if not any(x.name in members for members in series.values())]
    for pattern, members in series.items():
        for column in others:
            for digits in re.findall(r"(?<!\d)\d{1,4}(?!\d)", column.name):
                numbers, heading = census_numbers([digits, *members.values()]), pattern.replace(TIME_MARK, digits)
                gap, nearest = min((abs(numbers[x] - numbers[digits]), name) for name, x in members.items())
                free = column.name not in found and heading not in found.values() and nearest in columns
                if free and 0 < gap <= _NEAR and len(digits) == len(members[nearest]):
                    months = differ_in_month({column.name: heading})
                    found |= {column.name: heading} if months or are_alike(columns[nearest], column) else {}
    return found


def differ_in_month(renamed: Mapping[str, str]) -> bool:
    return all(without_month(old) == without_month(new) for old, new in renamed.items())


def headings_question(renamed: Mapping[str, str]) -> Question:
    pairs = listing((f"'{old}' the same as '{new}'" for old, new in renamed.items()), 12)
    options = [
        Candidate(SAME, "only the heading changed, so they are read as one, under the key 'rename'"),
        Candidate(DIFFERENT, "they are kept apart, and each is missing at the other's censuses"),
    ]
    return Question("headings", f"Is {pairs}? Each stands where the other is lacking.", options, in_place=False)
