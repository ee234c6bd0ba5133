"""Columns that hold one measurement at different censuses: the two of a transition, or the series of a wide sheet."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from itertools import pairwise, permutations

import numpy as np

from ipmstats.census.names import moment, without_month
from ipmstats.census.wide import census_numbers
from ipmstats.drafting.columns import Column
from ipmstats.drafting.evidence import correlation, share
from ipmstats.drafting.histories import LEAST_PERSISTENCE, Histories, steps_vary
from ipmstats.model.tables import TIME_MARK

_MOST_COLUMNS = 60


def linked_pairs(columns: Mapping[str, Column], histories: Histories) -> dict[str, str]:
    """Each column, with the one that holds what it will be in the individual's next row."""
    varying = [x for x in columns.values() if len(x.levels) > 1 and not histories.is_constant(x)][:_MOST_COLUMNS]
    rows = np.flatnonzero(histories.following >= 0)[:: max(1, histories.links // 2_000)]
    later, pairs = histories.following[rows], {}
    commonest = {x.name: x.values[x.labels == np.bincount(x.labels[x.labels >= 0]).argmax()][0] for x in varying}
    for now, after in permutations(varying, 2):
        both = now.known[later] & after.known[rows]
        if now.numeric == after.numeric and both.sum() >= 5:
            same = now.values[later] == after.values[rows]
            changed = both & now.known[rows] & (now.values[later] != now.values[rows])
            unusual = both & ((now.values[later] != commonest[now.name]) | (after.values[rows] != commonest[now.name]))
            if min(share(same, both), share(same, changed), share(same, unusual)) > 0.9:
                pairs[now.name] = after.name
    return pairs


def looks_back(column: Column, histories: Histories) -> bool:
    """Whether the column is blank throughout the first census, as one of last year's values is."""
    return share(column.known, histories.census == 0) < 0.05


def named_pairs(columns: Mapping[str, Column]) -> dict[str, str]:
    """Each column, with the one whose name differs only in a later mark of time."""
    by_stem: dict[str, list[tuple[int, str]]] = {}
    for name in columns:
        stem, when = moment(name)
        if when >= 0:
            by_stem.setdefault(stem, []).append((when, name))
    ordered = (sorted(same) for same in by_stem.values() if len(same) == 2)
    pairs = {now: after for (start, now), (end, after) in ordered if start < end}
    # A digit alone may number two different things, as in fec0 and fec1.
    return {a: b for a, b in pairs.items() if not a[-1].isdigit() or _same_kind(columns[a], columns[b])}


def _same_kind(a: Column, b: Column) -> bool:
    shared = len(set(a.levels) & set(b.levels))
    return are_alike(a, b) or shared >= 0.5 * max(len(a.levels), len(b.levels))


def are_alike(a: Column, b: Column) -> bool:
    """Whether two columns may be the same measurement of the same individuals, at different times."""
    if not (a.measures and b.measures):
        return False
    a, b = a.zero_as_code, b.zero_as_code
    both = a.known & b.known
    if both.sum() < 5:
        return False
    (low, middle, high), (other_low, other_middle, other_high) = (
        np.quantile(x.values[both], [0.05, 0.5, 0.95]) for x in (a, b)
    )
    overlap = (
        low <= other_middle <= high + (high - low) and other_low - (other_high - other_low) <= middle <= other_high
    )
    spread = 0.25 * (high - low) <= other_high - other_low <= 4 * (high - low)
    as_precise = abs(np.mean(a.values[both] % 1 == 0) - np.mean(b.values[both] % 1 == 0)) < 0.7
    return bool(overlap and spread and as_precise and correlation(a.ranks, b.ranks).r > LEAST_PERSISTENCE)


def pairs_by_values(columns: Mapping[str, Column]) -> list[tuple[Column, Column]]:
    """Like measurements of which the second is lacking in just the rows that a third column marks, as a fate does."""
    measurements = [x for x in columns.values() if x.measures][:_MOST_COLUMNS]
    most = max((x.zero_as_code.known.sum() for x in measurements), default=0)
    marks = [mark for column in columns.values() if 1 < len(column.levels) < 8 for mark in column.marks]
    found = []
    for now, after in permutations(measurements, 2):
        sized, kept = now.zero_as_code.known, after.zero_as_code.known
        gone = sized & ~kept
        if sized.sum() < 0.5 * most or not gone.any() or not are_alike(now, after):
            continue
        fated = any(
            share(gone, mark.rows & sized) > 0.95 and share(mark.rows, gone) > 0.3
            for mark in marks
            if mark.column not in (now, after)
        )
        changes = steps_vary(after.values - now.values) and correlation(now.ranks, after.ranks).r < 1 - 1e-9
        if fated and changes:
            found.append((now, after))
    # Output may be blank in the dead too, but it is less like size than the next size is.
    return sorted(found, key=lambda pair: -correlation(pair[0].zero_as_code.ranks, pair[1].zero_as_code.ranks).r)


def longest_series(columns: Mapping[str, Column]) -> list[Column]:
    """The most columns, in the file's order, that may be one measurement repeated, each with its own blanks."""
    measurements = [x for x in columns.values() if x.measures and len(x.levels) > 10][:_MOST_COLUMNS]
    chains: list[list[Column]] = []
    for column in measurements:
        before = (x for x in chains if (x[-1].known != column.known).mean() > 0.02 and are_alike(x[-1], column))
        chains.append([*max(before, key=len, default=[]), column])
    return max(chains, key=len, default=[])


def yearly_columns(columns: Mapping[str, Column], repeated: Collection[str]) -> dict[str, str]:
    """A name and a pattern for each set of columns that differ only in a census, if one set is of like measurements."""
    series: dict[str, dict[str, Column]] = {}
    spelling: dict[str, str] = {}
    for name, column in columns.items():
        for digits in re.finditer(r"(?<!\d)\d{1,4}(?!\d)", name) if name.rpartition(".")[0] not in repeated else ():
            pattern = name[: digits.start()] + TIME_MARK + name[digits.end() :]
            series.setdefault(spelling.setdefault(pattern.casefold(), pattern), {})[digits[0]] = column
    censuses = max((_censuses_of(members) for members in series.values()), key=len, default=set())
    measures: dict[str, str] = {}
    for pattern, members in series.items() if censuses else ():
        numbers = {number % 100 for number in census_numbers(members).values()}
        if len(numbers & censuses) > 0.6 * len(numbers) and (len(numbers) > 1 or len(censuses) == 2):
            name = re.sub(r"[\W_]+", "_", without_month(pattern).replace(TIME_MARK, "_")).strip("_") or "size"
            while name.casefold() in (x.casefold() for x in (*columns, *measures)):
                name += "_"
            measures[name] = pattern
    return measures


def _censuses_of(members: Mapping[str, Column]) -> set[int]:
    """The last two digits of each census of a series of like measurements. Size0 and Size1 are a transition."""
    numbers = census_numbers(members)
    ordered = [members[digits] for digits in sorted(members, key=numbers.__getitem__) if members[digits].known.any()]
    if len(ordered) < 2 or (len(ordered) == 2 and min(map(len, members)) < 2):
        return set()
    alike = [are_alike(a, b) for a, b in pairwise(ordered)]
    return {number % 100 for number in numbers.values()} if np.mean(alike) > 0.85 and alike[0] else set()
