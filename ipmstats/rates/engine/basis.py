"""Coordinates in which the designs are orthonormal, and the collinearity that finding them shows.

A step of 1 in any working coordinate moves a linear predictor by about 1 (for a continuous response's
mu, by one residual SD), whatever the units of the data. Step limits and tolerances rely on that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.merged_rows import Rows
from ipmstats.rates.engine.problem import Predictor

# A column is redundant if less than this share of its length lies outside the earlier columns' span.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Basis:
    """coefficients = held + axes @ x, for C coefficients and p working coordinates."""

    held: Array  # (C,): the fixed and redundant coefficients, and 0 elsewhere
    axes: Array  # (C, p)
    inverse: Array  # (p, C): x from coefficients
    columns: tuple[slice, ...]  # Each predictor's part of the coefficients,
    parts: tuple[slice, ...]  # and of x.
    unit: float  # The scale of the first predictor.
    rough: Array  # (p,): a start from least squares
    size: Array  # (C,): each column's root mean square
    redundant: Array  # (C,) bool
    null_space: Array  # (C, redundant)


class _Span(NamedTuple):
    """One predictor's share of a Basis, before any change of scale."""

    held: Array
    axes: Array
    inverse: Array
    rough: Array
    size: Array
    redundant: Array
    null_space: Array
    fitted: Array


def find_basis(rows: Rows, start: Array | None = None) -> Basis:
    """The basis for rows that all have weight. Redundant coefficients are held at ``start``, or at 0."""
    problem, family = rows.problem, rows.problem.family
    share = rows.weights / rows.weights.sum()
    columns = slices([p.design.shape[1] for p in problem.predictors])
    start = np.zeros(columns[-1].stop) if start is None else start
    targets = family.start(rows.response, rows.weights, problem.known)
    first = problem.predictors[0]
    location = _span(first, first.design, targets[0], share, start[columns[0]])

    unit = 1.0
    if family.support == "continuous":
        residual = (targets[0] - location.fitted) ** 2
        if rows.spread is not None:
            mean = family.natural("mu", location.fitted)
            variance = float(share @ ((rows.response - mean) ** 2 + rows.spread))
            targets = [targets[0], np.full(share.size, np.log(variance or 1.0) / 2)]
            if np.array_equal(mean, location.fitted):
                residual = residual + rows.spread
        unit = float(np.sqrt(share @ residual)) or 1.0
    spans = [location._replace(axes=location.axes * unit, inverse=location.inverse / unit, rough=location.rough / unit)]
    for predictor, target, part in zip(problem.predictors[1:], targets[1:], columns[1:], strict=True):
        design = predictor.design
        if predictor.by_mu is not None:
            design = design + family.natural("mu", location.fitted)[:, None] * predictor.by_mu
        spans.append(_span(predictor, design, target, share, start[part]))
    return Basis(
        held=np.concatenate([span.held for span in spans]),
        axes=block_diagonal([span.axes for span in spans]),
        inverse=block_diagonal([span.inverse for span in spans]),
        columns=columns,
        parts=slices([span.rough.size for span in spans]),
        unit=unit,
        rough=np.concatenate([span.rough for span in spans]),
        size=np.concatenate([span.size for span in spans]),
        redundant=np.concatenate([span.redundant for span in spans]),
        null_space=block_diagonal([span.null_space for span in spans]),
    )


def _span(predictor: Predictor, design: Array, target: Array, share: Array, start: Array) -> _Span:
    count = design.shape[1]
    size = np.sqrt(share @ design**2)
    free = np.array([j for j in range(count) if j not in predictor.fixed], dtype=np.intp)
    triangle = np.zeros((free.size, free.size))
    if free.size:
        upper = np.linalg.qr(design[:, free] * np.sqrt(share)[:, None], mode="r")
        triangle[: len(upper)] = upper

    # Of collinear columns the earliest are kept, as R does.
    independent = size[free] > 0
    while True:
        kept = free[independent]
        q, r = np.linalg.qr(triangle[:, independent])
        weak = np.abs(np.diagonal(r)) <= _COLLINEAR * size[kept]
        if not weak.any():
            break
        independent[np.flatnonzero(independent)[weak.argmax()]] = False
    dropped = free[~independent]

    axes, inverse = np.zeros((count, kept.size)), np.zeros((kept.size, count))
    axes[kept], inverse[:, kept] = np.linalg.inv(r), r
    null_space = -axes @ (q.T @ triangle[:, ~independent])
    null_space[np.abs(null_space) * size[:, None] <= 1e-7 * size[dropped]] = 0.0
    null_space[dropped, np.arange(dropped.size)] = 1.0
    redundant = np.zeros(count, dtype=bool)
    redundant[dropped] = True

    held = np.where(redundant, start, 0.0)
    for column, value in predictor.fixed.items():
        held[column] = value
    offset = design @ held + (0.0 if predictor.offset is None else predictor.offset)
    rough = (share * (target - offset)) @ design @ axes
    return _Span(held, axes, inverse, rough, size, redundant, null_space, offset + design @ (axes @ rough))


def slices(lengths: list[int]) -> tuple[slice, ...]:
    """Consecutive slices of these lengths."""
    ends = np.cumsum(lengths, dtype=int).tolist()
    return tuple(slice(end - length, end) for end, length in zip(ends, lengths, strict=True))


def block_diagonal(blocks: list[Array]) -> Array:
    """Unlike scipy's, this is quick for small blocks."""
    matrix = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix
