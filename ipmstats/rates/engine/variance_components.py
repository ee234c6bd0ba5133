"""Variance components: SDs and correlations for the user, Cholesky factors for the search.

A level's effects are b = T L u with u standard normal. T is constant and makes the term's design
orthonormal. The entries of the lower triangle L are free, signs included, so the likelihood is smooth at a
variance of 0 and has an ordinary maximum there (Bates et al. 2015 use the same factor, with bounds).
"""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.coordinates import block_diagonal, slices
from ipmstats.rates.engine.merged_rows import MergedRows


class VarianceComponents:
    """The covariance parameters of all the random terms. T (``scale``) and L are block diagonal over Q columns.

    "Entries" are the free elements of L, on which the search works. "Values" are the SDs and correlations.
    """

    def __init__(self, rows: MergedRows, mu_scale: float) -> None:
        terms = rows.problem.random
        sizes = [term.design.shape[1] for term in terms]
        share = rows.weights / rows.weights.sum()
        self.scale = block_diagonal([(1 if t.predictor else mu_scale) * _whitener(t.design, share) for t in terms])
        self.columns = slices(sizes)  # Each term's part of the Q columns,
        self.parts = slices([q * (q + 1) // 2 for q in sizes])  # and of the entries or the values.
        self.cells = np.nonzero(block_diagonal([np.tri(q) for q in sizes]))
        self.diagonal = self.cells[0] == self.cells[1]
        # The cell of the covariance matrix that each value describes.
        pairs = [
            (part.start + s, part.start + t)
            for part, q in zip(self.columns, sizes, strict=True)
            for s, t in [*((j, j) for j in range(q)), *zip(*np.triu_indices(q, 1), strict=True)]
        ]
        self._first, self._second = np.array(pairs).T
        self.is_sd = self._first == self._second

    def factor(self, entries: Array) -> Array:
        """The Cholesky factor L with these entries, which may have leading axes."""
        lower = np.zeros(entries.shape[:-1] + self.scale.shape)
        lower[..., self.cells[0], self.cells[1]] = entries
        return lower

    def values(self, entries: Array) -> Array:
        """SDs and correlations; a correlation with an effect that does not vary is 0."""
        root = self.scale @ self.factor(entries)
        if len(self.scale) == 1:
            return np.abs(root[..., 0])
        sd = np.sqrt((root * root).sum(axis=-1))
        first, second = sd[..., self._first], sd[..., self._second]
        covariance = (root[..., self._first, :] * root[..., self._second, :]).sum(axis=-1)
        correlation = covariance / np.maximum(first * second, 1e-300)
        return np.where(self.is_sd, first, np.clip(correlation, -1.0, 1.0))

    def entries(self, values: Array) -> Array:
        """The inverse of ``values``, for a start: a singular covariance matrix is moved just inside."""
        correlation = np.eye(len(self.scale))
        pairs = self._first[~self.is_sd], self._second[~self.is_sd]
        correlation[pairs] = correlation[pairs[::-1]] = values[~self.is_sd] * (1 - 1e-8)
        root = values[self.is_sd, None] * np.linalg.cholesky(correlation)
        return np.linalg.solve(self.scale, root)[self.cells]

    def boundary(self, entries: Array) -> Array:
        """Which values are an SD of 0, or a correlation in a singular matrix."""
        singular = np.zeros(entries.size, dtype=bool)
        for part in self.parts:
            singular[part] = (entries[part][self.diagonal[part]] == 0).any()
        return np.where(self.is_sd, self.values(entries) == 0, singular) if singular.any() else singular


def _whitener(design: Array, share: Array) -> Array:
    """The lower triangular T for which ``design @ T`` is orthonormal."""
    gram = (design.T * share) @ design
    size = np.sqrt(np.diagonal(gram))
    size = np.where(size > 0, size, 1.0)
    gram = gram / np.outer(size, size)
    if np.linalg.eigvalsh(gram)[0] < 1e-12:
        return np.diag(1 / size)
    return np.linalg.cholesky(np.linalg.inv(gram)) / size[:, None]
