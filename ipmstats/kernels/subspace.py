"""A long run in the few dimensions that a population can reach.

Growth blurs sizes, so after any year the structure is a smooth curve. To rounding error, all such curves are
combinations of a few dozen, however fine the mesh. In those coordinates each year's kernel is a small matrix. They are
found from the kernels' images of random vectors, and checked on further ones (Halko, Martinsson & Tropp 2011).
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

_SAMPLES, _CHECKS = 72, 2  # Random vectors: in all to find the subspace, and for each kernel to check it.
_NEGLIGIBLE = 2e-14
# The most that the estimated error may be in any year, as a share of total numbers or of total reproductive value.
_TOLERANCE = 1e-10


class Projection(NamedTuple):
    """As in ``loops.forward``. ``end`` is the last structure."""

    growth: Array
    mean_value: Array
    end: Array


def project_in_subspace(kernels: Kernels, rows: Array, start: Array, value: Array) -> Projection | None:
    """Project through the years ``rows``, or give None where that would be slower or less accurate than on the mesh."""
    steps, count, cells = kernels.structure.program.steps, kernels.conditions.rows, len(start)
    work = sum(math.prod(step.shape) for step in steps)
    # A state that is carried along, such as age, multiplies the dimensions.
    if (
        work < _SAMPLES**2
        or 3 * count * _SAMPLES > len(rows)
        or any(step.shape[0] * step.shape[1] > 1 for step in steps)
    ):
        return None
    operators = [kernels.row_operator(row) for row in range(count)]
    probes = _random_vectors(count, _CHECKS + math.ceil(_SAMPLES / count), cells)
    images = np.array([operator.apply(own) for operator, own in zip(operators, probes, strict=True)])
    basis = _basis(np.vstack([start, *images[:, _CHECKS:]]))
    size = len(basis)
    if size > _SAMPLES - 4 or 2 * size**2 > work:
        return None
    checks = images[:, :_CHECKS]
    errors = np.linalg.norm(checks - checks @ basis.T @ basis, axis=2).max(axis=1)
    # Two further columns give the numbers and the reproductive value, and zeros fill the last line of the cache.
    columns = np.column_stack([basis.T, np.ones(cells), value, np.zeros((cells, -(size + 2) % 8))])
    matrices = aligned(count * size * columns.shape[1]).reshape(count, size, -1)
    for operator, matrix in zip(operators, matrices, strict=True):
        np.matmul(operator.apply(basis), columns, out=matrix)
    growth, mean_value, now = np.empty(len(rows)), np.empty(len(rows)), aligned(2 * columns.shape[1]).reshape(2, -1)
    with np.errstate(all="ignore"):
        if not _forgets_its_start(matrices[:, :, :size].mean(axis=0)):
            return None
        now[0] = start @ columns
        loops.forward_dense(matrices, rows, now, growth, mean_value)
        least = _TOLERANCE * growth * np.minimum(mean_value / np.linalg.norm(value), cells**-0.5)
    if not (errors[rows] < least).all():
        return None
    return Projection(growth, mean_value, np.maximum(now[0, :size] @ basis, 0.0))


@functools.lru_cache(maxsize=4)
def _random_vectors(*shape: int) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


def _basis(vectors: Array) -> Array:
    """Orthonormal rows that span these, by QR with pivoting."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    factored, _, reflectors, *_ = dgeqp3((vectors / np.maximum(lengths, 1e-300)).T)
    size = max(np.count_nonzero(np.abs(factored.diagonal()) > _NEGLIGIBLE), 1)
    return dorgqr(factored[:, :size], reflectors[:size])[0].T


def _forgets_its_start(matrix: Array) -> bool:
    """Whether its 512th power has rank 1. Otherwise rounding errors could join parts of a population that never mix."""
    for _ in range(9):
        matrix = matrix / np.abs(matrix).max()
        matrix = matrix @ matrix
    return bool(abs((matrix * matrix.T).sum() / matrix.trace() ** 2 - 1) < 1e-6)
