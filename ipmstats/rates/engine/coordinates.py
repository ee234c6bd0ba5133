"""Working coordinates, in which each design matrix is orthonormal. Finding them also reveals collinear columns.

A step of 1 in any working coordinate moves a linear predictor by about 1 (for a continuous response's
mu, by one residual SD), whatever the units of the data. Step limits and tolerances rely on that.

The penalised columns of smooths are only scaled, and made orthogonal to the others. Their penalties thus stay
diagonal, and they are never redundant, since the penalty determines what the rows do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.merged_rows import MergedRows
from ipmstats.rates.engine.problem import Predictor

# A column is redundant if less than this share of its length lies outside the earlier columns' span.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class WorkingCoordinates:
    """The map from p working coordinates x to C coefficients: coefficients = held + axes @ x."""

    held: Array  # (C,): the fixed and redundant coefficients, and 0 elsewhere
    axes: Array  # (C, p)
    inverse: Array  # (p, C): x from coefficients
    columns: tuple[slice, ...]  # Each predictor's part of the coefficients,
    parts: tuple[slice, ...]  # and of x.
    mu_scale: float  # The scale of the first predictor: the residual SD for a continuous response, and else 1.
    initial_x: Array  # (p,): a start from least squares
    column_rms: Array  # (C,): each column's root mean square
    redundant: Array  # (C,) bool
    null_space: Array  # (C, redundant)
    penalties: Array  # (smoothing parameters, p): the diagonal of each penalty on x


class _PredictorBlock(NamedTuple):
    """One predictor's block of the ``WorkingCoordinates``, before it is scaled by ``mu_scale``."""

    held: Array
    axes: Array
    inverse: Array
    initial_x: Array
    column_rms: Array
    redundant: Array
    null_space: Array
    fitted: Array


def find_coordinates(rows: MergedRows, start: Array | None = None) -> WorkingCoordinates:
    """Find the coordinates for rows that all have weight. Redundant coefficients are held at ``start``, or at 0."""
    problem, family = rows.problem, rows.problem.family
    share = rows.weights / rows.weights.sum()
    columns = slices([p.design.shape[1] for p in problem.predictors])
    start = np.zeros(columns[-1].stop) if start is None else start
    targets = family.start(rows.response, rows.weights, problem.known)
    first = problem.predictors[0]
    penalties = np.zeros((sum(len(smooth.penalties) for smooth in problem.smooths), columns[-1].stop))
    for smooth, own in zip(problem.smooths, slices([len(x.penalties) for x in problem.smooths]), strict=True):
        penalties[own, smooth.columns] = smooth.penalties
    penalised = penalties.sum(axis=0) > 0
    location = _predictor_block(first, first.design, targets[0], share, start[columns[0]], penalised[columns[0]])

    mu_scale = 1.0
    if family.support == "continuous":
        residual = (targets[0] - location.fitted) ** 2
        if rows.spread is not None:
            mean = family.inverse_link("mu", location.fitted)
            variance = float(share @ ((rows.response - mean) ** 2 + rows.spread))
            targets = [targets[0], np.full(share.size, np.log(variance or 1.0) / 2)]
            if np.array_equal(mean, location.fitted):
                residual = residual + rows.spread
        mu_scale = float(np.sqrt(share @ residual)) or 1.0
    blocks = [
        location._replace(
            axes=location.axes * mu_scale, inverse=location.inverse / mu_scale, initial_x=location.initial_x / mu_scale
        )
    ]
    for predictor, target, part in zip(problem.predictors[1:], targets[1:], columns[1:], strict=True):
        design = predictor.design
        if predictor.by_mu is not None:
            design = design + family.inverse_link("mu", location.fitted)[:, None] * predictor.by_mu
        blocks.append(_predictor_block(predictor, design, target, share, start[part], penalised[part]))
    axes = block_diagonal([block.axes for block in blocks])
    return WorkingCoordinates(
        held=np.concatenate([block.held for block in blocks]),
        axes=axes,
        inverse=block_diagonal([block.inverse for block in blocks]),
        columns=columns,
        parts=slices([block.initial_x.size for block in blocks]),
        mu_scale=mu_scale,
        initial_x=np.concatenate([block.initial_x for block in blocks]),
        column_rms=np.concatenate([block.column_rms for block in blocks]),
        redundant=np.concatenate([block.redundant for block in blocks]),
        null_space=block_diagonal([block.null_space for block in blocks]),
        penalties=penalties @ axes**2,
    )


def _predictor_block(
    predictor: Predictor, design: Array, target: Array, share: Array, start: Array, penalised: Array
) -> _PredictorBlock:
    """Orthonormalise one design by QR, and regress ``target`` on it. ``share`` is each row's share of the weight."""
    count = design.shape[1]
    column_rms = np.sqrt(share @ design**2)
    free = np.array([j for j in range(count) if j not in predictor.fixed and not penalised[j]], dtype=np.intp)
    triangle = np.zeros((free.size, free.size))
    if free.size:
        upper = np.linalg.qr(design[:, free] * np.sqrt(share)[:, None], mode="r")
        triangle[: len(upper)] = upper

    # Of collinear columns the earliest are kept, as R does.
    independent = column_rms[free] > 0
    while True:
        kept = free[independent]
        q, r = np.linalg.qr(triangle[:, independent])
        weak = np.abs(np.diagonal(r)) <= _COLLINEAR * column_rms[kept]
        if not weak.any():
            break
        independent[np.flatnonzero(independent)[weak.argmax()]] = False
    dropped = free[~independent]

    axes, inverse = np.zeros((count, kept.size)), np.zeros((kept.size, count))
    axes[kept], inverse[:, kept] = np.linalg.inv(r), r
    null_space = -axes @ (q.T @ triangle[:, ~independent])
    null_space[np.abs(null_space) * column_rms[:, None] <= 1e-7 * column_rms[dropped]] = 0.0
    null_space[dropped, np.arange(dropped.size)] = 1.0
    redundant = np.zeros(count, dtype=bool)
    redundant[dropped] = True

    held = np.where(redundant, start, 0.0)
    for column, value in predictor.fixed.items():
        held[column] = value
    offset = design @ held + (0.0 if predictor.offset is None else predictor.offset)
    initial_x = (share * (target - offset)) @ design @ axes
    fitted = offset + design @ (axes @ initial_x)
    if wiggly := [j for j in np.flatnonzero(penalised) if j not in predictor.fixed]:
        units, size = np.eye(count)[:, wiggly], np.where(column_rms[wiggly] > 0, column_rms[wiggly], 1.0)
        overlap = ((design @ axes).T * share) @ design[:, wiggly]
        inverse = np.vstack([inverse + overlap @ units.T, (units * size).T])
        axes, initial_x = np.hstack([axes, (units - axes @ overlap) / size]), np.pad(initial_x, (0, len(wiggly)))
    return _PredictorBlock(held, axes, inverse, initial_x, column_rms, redundant, null_space, fitted)


def slices(lengths: list[int]) -> tuple[slice, ...]:
    """Consecutive slices of these lengths."""
    ends = np.cumsum(lengths, dtype=int).tolist()
    return tuple(slice(end - length, end) for end, length in zip(ends, lengths, strict=True))


def block_diagonal(blocks: list[Array]) -> Array:
    """Build a block-diagonal matrix. This is faster than scipy's function for small blocks."""
    matrix = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix
