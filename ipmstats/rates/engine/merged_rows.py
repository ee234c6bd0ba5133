"""Identical rows merged into one, so that a resample is only a new set of weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.problem import Predictor, Problem
from ipmstats.rates.families import get_family


@dataclass(frozen=True)
class MergedRows:
    """The distinct rows of a problem, with the weight that one sample or resample gives to each."""

    problem: Problem  # Of its arrays, the response and the weights are superseded by those below.
    response: Array
    weights: Array
    # Normal rows merge whatever their responses: ``response`` is then their mean, and this their variance.
    spread: Array | None = None
    # For each random term, how many times each level was drawn; None if once each.
    copies: tuple[Array, ...] | None = None

    def without_empty(self) -> MergedRows:
        """These rows, without those of weight 0."""
        kept = np.flatnonzero(self.weights)
        if kept.size == self.weights.size:
            return self
        spread = None if self.spread is None else self.spread[kept]
        return MergedRows(_take(self.problem, kept), self.response[kept], self.weights[kept], spread, self.copies)


class RowMerger:
    """Finds the distinct rows of a problem once, and sums any weights over them."""

    def __init__(self, problem: Problem) -> None:
        response = np.asarray(problem.response, dtype=float)
        # The name alone could be that of a truncated normal.
        normal = problem.family.name == "normal" and type(problem.family) is type(get_family("normal"))
        first, self._index = _distinct_rows([*_columns(problem), *([] if normal else [response])], response.size)
        if problem.random:  # Sums by level are quickest over neighbours.
            order = np.argsort(problem.random[0].codes[first], kind="stable")
            first, self._index = first[order], np.argsort(order)[self._index]
        self._distinct = _take(problem, first)
        self._weights = None if problem.weights is None else np.asarray(problem.weights, dtype=float)
        # Deviations from a member of the distinct row lose no digits to a large mean.
        self._deviations = response - response[first][self._index] if normal else np.empty(0)
        # Small unsigned numbers are the quickest to read and to index by.
        self._index, self._in_order = self._index.astype(np.uint32), np.arange(response.size, dtype=np.uint32)
        self._nesting: tuple[Array, list[tuple[Array, Array]]] | None = None

    def rows(
        self, weights: Array | None = None, unit: Array | None = None, positions: Array | None = None
    ) -> MergedRows:
        """The sample in which each original row is drawn ``weights`` times, as part of its ``unit``.

        With ``positions``, the weights are those of a whole table, in which the rows lie there.
        """
        problem, positions = self._distinct, self._in_order if positions is None else positions
        copies = None if weights is None or unit is None else self._copies(weights, unit, positions)
        total, *moments = self._sums(weights, positions)
        if not moments:
            return MergedRows(problem, problem.response, total, None, copies)
        shift, square = moments / np.maximum(total, 1e-300)
        return MergedRows(problem, problem.response + shift, total, np.maximum(square - shift * shift, 0.0), copies)

    def _sums(self, weights: Array | None, positions: Array) -> Array:
        """Each distinct row's weight and, if normal, its weighted sums of deviations and of their squares."""
        count, own = 3 if self._deviations.size else 1, self._weights
        if weights is None:
            terms = [np.ones(self._index.size) if own is None else own]
            terms += [terms[0] * self._deviations**power for power in range(1, count)]
            return np.array([np.bincount(self._index, term) for term in terms])
        from ipmstats.rates.engine.resample_sums import add_by_distinct_row  # Only a refit should wait for numba.

        if own is not None:
            weights, positions = weights[positions] * own, self._in_order
        if len(positions) != self._index.size or (positions is self._in_order and len(weights) != len(positions)):
            raise ValueError("There must be one weight for each row.")
        sums = np.zeros((self._distinct.response.size, count))
        add_by_distinct_row(np.ascontiguousarray(weights, dtype=float), positions, self._index, self._deviations, sums)
        return np.ascontiguousarray(sums.T)

    def _copies(self, weights: Array, unit: Array, positions: Array) -> tuple[Array, ...] | None:
        terms = self._distinct.random
        if self._nesting is None or self._nesting[0] is not unit:
            self._nesting = unit, [_nested_levels(term.codes[self._index], term.levels, unit) for term in terms]
        nested = self._nesting[1]
        if not any(levels.size for levels, _ in nested):
            return None
        copies = tuple(np.ones(term.levels) for term in terms)
        for count, (levels, rows) in zip(copies, nested, strict=True):
            drawn = weights[positions[rows]]
            count[levels] = np.where(drawn > 0, drawn, 1.0)
        return copies


def _nested_levels(codes: Array, levels: int, unit: Array) -> tuple[Array, Array]:
    """The levels that lie within one unit, and a row of each.

    A factor is nested if most of its levels are. Thus one plant recorded in two plots does not make
    plants crossed with plots, nor does a year with one plant make that year part of the plant.
    """
    row = np.full(levels, -1)
    row[codes] = np.arange(codes.size)
    within = row >= 0
    occupied = within.sum()
    within[codes[unit != unit[row[codes]]]] = False
    nested = np.flatnonzero(within & (2 * within.sum() > occupied))
    return nested, row[nested]


def _columns(problem: Problem) -> Iterator[Array]:
    """Everything but the response that tells one row from another."""
    yield from problem.known.values()
    for predictor in problem.predictors:
        yield from predictor.design.T
        if predictor.by_mu is not None:
            yield from predictor.by_mu.T
        if predictor.offset is not None:
            yield predictor.offset
    for term in problem.random:
        yield term.codes
        yield from term.design.T


def _distinct_rows(columns: list[Array], n: int) -> tuple[Array, Array]:
    """The position of one example of each distinct row, and for every row the number of its example."""
    columns = [column for column in columns if n and (column != column[0]).any()]
    key = np.zeros(n, dtype=np.uint64)
    for column in columns:
        key ^= (column + 0.0).astype(float, copy=False).view(np.uint64)
        for _ in range(2):
            key ^= key >> np.uint64(31)
            key *= np.uint64(0x9E3779B97F4A7C15)
    kinds, index = np.unique(key, return_inverse=True)
    first = np.empty(kinds.size, dtype=np.intp)
    first[index] = np.arange(n)
    if all((column[first][index] == column).all() for column in columns):
        return first, index
    return np.arange(n), np.arange(n)  # Two different rows share a hash.


def _take(problem: Problem, rows: Array) -> Problem:
    def cut(array: Array) -> Array:
        return np.asarray(array[rows], dtype=float)

    def optional(array: Array | None) -> Array | None:
        return None if array is None else cut(array)

    return replace(
        problem,
        response=cut(problem.response),
        weights=None,
        known={name: cut(column) for name, column in problem.known.items()},
        predictors=tuple(
            Predictor(cut(p.design), optional(p.offset), dict(p.fixed), optional(p.by_mu)) for p in problem.predictors
        ),
        random=tuple(replace(t, codes=t.codes[rows].astype(np.intp), design=cut(t.design)) for t in problem.random),
    )
