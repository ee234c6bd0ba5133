"""A long run in the few dimensions that a population reaches.

Growth blurs sizes, so the structure is always a smooth curve. To rounding error, all those of a run are combinations of
a few dozen, however fine the mesh. A short pilot run finds them, and in those coordinates each year's kernel is a small
matrix. What those matrices leave out is known, so the error is bounded after the run, and the run is kept only if that
is negligible.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3, dorgqr

from ipmstats.arrays import Array
from ipmstats.kernels import loops
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.operator import aligned

_PILOT_YEARS, _MOST_DIMENSIONS = 72, 62
_NEGLIGIBLE = 1e-14
# For the bound on any year's error, as a share of numbers or of reproductive value. True errors are far below it.
_TOLERANCE = 1e-9


class Projection(NamedTuple):
    """As in ``loops.forward``. ``end`` is the last structure."""

    growth: Array
    mean_value: Array
    end: Array


def may_pay(kernels: Kernels, years: int) -> bool:
    """Whether to try. A state that is carried along, such as age, multiplies the dimensions."""
    shapes = [step.shape for step in kernels.structure.program.steps]
    return (
        not kernels.density_factors
        and kernels.conditions.rows <= min(years / (2 * _MOST_DIMENSIONS), _PILOT_YEARS / 2)
        and sum(map(math.prod, shapes)) > _MOST_DIMENSIONS**2
        and all(b * m == 1 for b, m, _, _ in shapes)
    )


@functools.cache
def pilot_rows(count: int) -> Array:
    """Years in which each of this many rows comes up alike, however rare it is in the run."""
    return np.random.default_rng(0).permutation(np.arange(_PILOT_YEARS) % count)


def project_in_subspace(kernels: Kernels, rows: Array, pilot: Array, value: Array) -> Projection | None:
    """Project through the years ``rows``, from the first of the ``pilot`` structures. None unless that is accurate."""
    basis = _basis(pilot)
    (size, cells), count = basis.shape, kernels.conditions.rows
    if size > _MOST_DIMENSIONS or not np.isfinite(basis).all():
        return None
    images = _images(kernels, basis).reshape(-1, cells)
    # Two further columns give the numbers and the reproductive value, and zeros fill the last line of the cache.
    columns = np.column_stack([basis.T, np.ones(cells), value, np.zeros((cells, -(size + 2) % 8))])
    width = columns.shape[1]
    matrices = np.matmul(images, columns, out=aligned(len(images) * width).reshape(-1, width))
    images -= matrices[:, :size] @ basis
    left_out = np.sqrt(np.einsum("ij,ij->i", images, images)).reshape(count, size)
    matrices = matrices.reshape(count, size, width)
    growth, mean_value, work = np.empty(len(rows)), np.empty(len(rows)), aligned(3 * width).reshape(3, width)
    work[0], work[2] = pilot[0] @ columns, 0.0
    with np.errstate(all="ignore"):
        if not _forgets_its_start(matrices[:, :, :size].mean(axis=0)):
            return None
        loops.forward_dense(matrices, rows, work, growth, mean_value)
        # No year's coordinate is above the root of its sum of squares.
        errors = left_out @ np.sqrt(work[2, :size])
        allowed = _TOLERANCE * growth * np.minimum(mean_value / np.linalg.norm(value), cells**-0.5)
    if not ((errors[rows] < allowed).all() and growth.min() > 0):
        return None
    return Projection(growth, mean_value, np.maximum(work[0, :size] @ basis, 0.0))


def _images(kernels: Kernels, vectors: Array) -> Array:
    """(rows, vectors, cells): each row's kernel applied to each vector. A path of one plain step takes all at once."""
    factors, tables = kernels.factors, kernels.factors.program.tables
    images, others = np.zeros((kernels.conditions.rows, *vectors.shape)), np.zeros(factors.paths)
    for path, (offset, size, first, end, _) in enumerate(tables.paths.tolist()):
        i, j = tables.steps[first, 2:4].tolist() if end == first + 1 else (0, 0)
        arrivals = tables.runs[slice(*tables.maps[path + end])].tolist()
        if i not in (1, size) or len(arrivals) != 1 or arrivals[0][2:] != [j, 1]:
            others[path] = 1.0
            continue
        sources, rates, place = vectors[:, offset : offset + size], factors.rates(path), arrivals[0][1]
        leaving = sources * rates[:, None] if i == size else (rates @ sources.T)[..., None]
        chances = factors.transitions(first)[:, 0]
        images[..., place : place + j] += leaving @ chances if i > 1 else leaving * chances
    for row in range(len(images)) if others.any() else ():
        images[row] += kernels.row_operator(row, others).apply(vectors)
    return images


def _basis(vectors: Array) -> Array:
    """Orthonormal rows that span these, by QR with pivoting."""
    factored, _, reflectors, *_ = dgeqp3(vectors.T)
    size = max(np.count_nonzero(np.abs(factored.diagonal()) > _NEGLIGIBLE * abs(factored[0, 0])), 1)
    return dorgqr(factored[:, :size], reflectors[:size])[0].T


def _forgets_its_start(matrix: Array) -> bool:
    """Whether its 512th power has rank 1. Otherwise rounding errors could join parts of a population that never mix."""
    for _ in range(9):
        matrix = matrix / np.abs(matrix).max()
        matrix = matrix @ matrix
    return bool(abs((matrix * matrix.T).sum() / matrix.trace() ** 2 - 1) < 1e-6)
