"""Finding the id and the time: the columns under which rows join up into histories of like sizes."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.histories import values_at
from ipmstats.census.individuals import group_codes, is_repeated
from ipmstats.drafting.columns import Column
from ipmstats.drafting.evidence import Correlation, correlation, share, within
from ipmstats.drafting.times import Time

LEAST_PERSISTENCE = 0.25  # Of a size, from one census to the next.
_MOST_TIMES, _MOST_IDS, _MOST_PARTS, _MOST_MEASUREMENTS = 6, 8, 4, 25
_MOST_REPEATED, _FEW_REPEATED = 0.2, 0.002
_NEARLY_ALL, _POORLY_LINKED = 0.9, 0.85


@dataclass(frozen=True, eq=False)
class Histories:
    """individual, census: a code for each row. Rows with no time have a census of -1."""

    time: Time
    id: tuple[Column, ...]
    individual: Array
    census: Array

    @classmethod
    def of(cls, time: Time, parts: Sequence[Column]) -> Histories:
        """Where the calendar joins few of an individual's rows up, censuses are told from its visits."""
        nameless = parts[-1].labels < 0
        individual = group_codes([*(part.labels for part in parts), np.where(nameless, np.arange(len(nameless)), -1)])
        found = cls(time, tuple(parts), individual, time.census)
        revisits = len(individual) - individual.max() - 1
        if time.when is None or found.links >= _POORLY_LINKED * revisits:
            return found
        visits = group_codes([individual, time.when])
        if is_repeated(visits)[~np.isnan(time.when)].mean() > _FEW_REPEATED * 10:
            return found
        uneven = time.by_visits(individual)
        other = cls(uneven, tuple(parts), individual, uneven.census)
        return other if other.links > max(1.1 * found.links, _POORLY_LINKED * revisits) else found

    @functools.cached_property
    def _visit(self) -> Array:
        return self.individual * (self.census.max() + 3) + self.census

    @functools.cached_property
    def repeated(self) -> Array:
        """The rows that share their id and census with another."""
        return is_repeated(pd.factorize(self._visit)[0])

    @functools.cached_property
    def following(self) -> Array:
        """The position of the same individual's row at the next census, or -1."""
        single = np.flatnonzero(~self.repeated & (self.census >= 0))
        found = np.full(len(self.census), -1)
        found[single] = np.append(single, -1)[pd.Index(self._visit[single]).get_indexer(self._visit[single] + 1)]
        return found

    @property
    def links(self) -> int:
        return int((self.following >= 0).sum())

    def next(self, values: Array) -> Array:
        return values_at(values, self.following)

    def after(self, rows: Array) -> Array:
        """The rows that come a census after these."""
        found = np.zeros(len(rows), dtype=bool)
        found[self.following[rows & (self.following >= 0)]] = True
        return found

    def span(self, rows: Array) -> tuple[Array, Array]:
        """For each row, the first and last census of its individual among these rows."""
        first, last = np.full(self.individual.max() + 1, np.inf), np.full(self.individual.max() + 1, -np.inf)
        rows = rows & (self.census >= 0)
        np.minimum.at(first, self.individual[rows], self.census[rows].astype(float))
        np.maximum.at(last, self.individual[rows], self.census[rows].astype(float))
        return first[self.individual], last[self.individual]

    def is_constant(self, column: Column) -> bool:
        """Whether individuals keep their value, as they do their plot."""
        later = np.append(column.labels, -1)[self.following]
        return share(later == column.labels, (later >= 0) & (column.labels >= 0), 1.0) > 0.99

    def persistence(self, column: Column) -> Correlation:
        """How well a measurement predicts itself a census later. It is 0 for one that is fixed, or counts like age."""
        sizes = column.zero_as_code
        if not steps_vary(self.next(sizes.values) - sizes.values, self.census):
            return Correlation(0.0, 0)
        centred = within(self.census, sizes.ranks)
        return correlation(centred, self.next(centred))


def steps_vary(steps: Array, census: Array | None = None) -> bool:
    """Whether the changes over an interval differ among individuals."""
    known = ~np.isnan(steps)
    groups = np.zeros(known.sum()) if census is None else census[known]
    usual = pd.Series(steps[known]).groupby(groups).transform("median").to_numpy()
    return bool(known.any() and np.isclose(steps[known], usual).mean() < _NEARLY_ALL)


def find_histories(
    columns: Mapping[str, Column], times: Sequence[Time], given: Sequence[str] = (), filled: float = _NEARLY_ALL
) -> list[Histories]:
    """The best id for each column of time that has one, best first. ``given`` is the id, if the user has named it.

    ``filled`` is the share of rows that must have an id.
    """
    labels = [
        column
        for column in columns.values()
        if (column.labels >= 0).mean() > (_NEARLY_ALL if column.numeric and not column.whole else filled)
        if 1 < column.labels.max() + 1 < len(column.labels)
    ]
    measurements = [column for column in columns.values() if column.measures]
    measurements = sorted(measurements, key=lambda x: (-x.hint("size"), -len(x.levels)))[:_MOST_MEASUREMENTS]
    found = []
    for time in times[:_MOST_TIMES]:
        if given:
            found.append((Histories.of(time, [columns[name] for name in given]), 1.0))
        elif best := _best_id(time, [x for x in labels if x is not time.column], measurements):
            found.append(best)
    best_score = max((score for _, score in found), default=0.0)
    return [histories for histories, score in found if score >= 0.8 * best_score]


def _best_id(time: Time, labels: Sequence[Column], measurements: Collection[Column]) -> tuple[Histories, float] | None:
    def score(histories: Histories) -> float:
        if histories.repeated.mean() > _MOST_REPEATED:
            return 0.0
        others = (x for x in measurements if x is not time.column and x not in histories.id)
        alike = max((histories.persistence(column) for column in others), default=Correlation(0.0, 0))
        named = time.evident and histories.id[-1].hint("id") > 0
        return (
            histories.links * max(alike.r, 0.01) if named or (alike.r > LEAST_PERSISTENCE and alike.positive) else 0.0
        )

    def likeliest(options: Iterable[Histories]) -> tuple[Histories, float] | None:
        scored = [(each, value) for each in options if (value := score(each)) > 0]
        best = max((value for _, value in scored), default=0.0)
        return next((pair for pair in scored if pair[1] >= 0.99 * best), None)

    # A coordinate can tell individuals apart as well as a tag does, and so comes after it.
    tags = sorted(labels, key=lambda x: (-x.hint("id"), x.numeric and not x.whole, -x.labels.max()))
    singles = [Histories.of(time, [tag]) for tag in tags[:_MOST_IDS]]
    best = likeliest(singles)
    if best and best[0].repeated.mean() <= _FEW_REPEATED:
        return best
    coarse = sorted(labels, key=lambda x: (not x.hint("plot"), x.labels.max()))[:_MOST_MEASUREMENTS]
    return likeliest([*singles, *(_with_plots(single, coarse) for single in singles)])


def _with_plots(histories: Histories, columns: Sequence[Column]) -> Histories:
    """With as many columns before the tag as join more of its rows up."""
    while len(histories.id) < _MOST_PARTS and histories.repeated.mean() > _FEW_REPEATED:
        options = [Histories.of(histories.time, [x, *histories.id]) for x in columns if x not in histories.id]
        best = max(options, key=lambda each: each.links, default=histories)
        if best.links <= 1.005 * histories.links:
            break
        histories = best
    return histories
