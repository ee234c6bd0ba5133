"""A distribution that is written out as a function of the arriving trait, and known by its values in equal bins."""

from __future__ import annotations

import functools

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.families.base import OutcomeDistribution, Parameters

ROW = "row"


class Tabulated(OutcomeDistribution):
    """A density that is level within each bin, and in proportion to ``heights``, whose last axis runs over the bins.

    It has no parameters to fit or to change. In their place, ``rows`` says which row of the table each source takes.
    A row of zeros is taken as level, since nobody arrives by it.
    """

    name, support = "tabulated", "continuous"
    parameters: tuple[str, ...] = ()

    def __init__(self, heights: Array, lower: float, upper: float) -> None:
        self.links = {}
        self.lower, self.bins = lower, heights.shape[-1]
        self.width = (upper - lower) / self.bins
        self._heights = heights.reshape(-1, self.bins)
        self.rows = {ROW: np.arange(len(self._heights)).reshape(heights.shape[:-1])}

    @functools.cached_property
    def _chances(self) -> Array:
        totals = self._heights.sum(axis=1, keepdims=True)
        return np.where(totals > 0, self._heights / np.where(totals > 0, totals, 1.0), 1 / self.bins)

    @functools.cached_property
    def _below(self) -> Array:
        """The chance of lying below each bin."""
        return np.cumsum(self._chances, axis=1) - self._chances

    @property
    def _centres(self) -> Array:
        return self.lower + self.width * (np.arange(self.bins) + 0.5)

    def _locate(self, y: Array) -> tuple[Array, Array]:
        """The nearest bin, and how far through it y lies."""
        position = (np.asarray(y) - self.lower) / self.width
        nearest = np.clip(np.nan_to_num(position), 0, self.bins - 1).astype(int)
        return nearest, position - nearest

    def log_density(self, y: Array, p: Parameters) -> Array:
        nearest, through = self._locate(y)
        with np.errstate(divide="ignore"):
            return np.log(self._chances[p[ROW], nearest] * ((through >= 0) & (through <= 1)) / self.width)

    def cdf(self, y: Array, p: Parameters) -> Array:
        nearest, through = self._locate(y)
        within = self._below[p[ROW], nearest] + np.clip(through, 0, 1) * self._chances[p[ROW], nearest]
        return np.where(through >= 1, 1.0, np.clip(within, 0, 1))

    def sf(self, y: Array, p: Parameters) -> Array:
        return 1 - self.cdf(y, p)

    def quantile(self, q: Array, p: Parameters) -> Array:
        q, row = np.broadcast_arrays(q, p[ROW])
        low, high = np.zeros(q.shape, dtype=int), np.full(q.shape, self.bins)
        while (high - low > 1).any():
            middle = (low + high) // 2
            beyond = self._below[row, middle] < q
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        through = (q - self._below[row, low]) / np.maximum(self._chances[row, low], 1e-300)
        return self.lower + self.width * (low + np.clip(through, 0, 1))

    def mean(self, p: Parameters) -> Array:
        return (self._chances @ self._centres)[p[ROW]]

    def variance(self, p: Parameters) -> Array:
        distances = self._centres - (self._chances @ self._centres)[:, None]
        return (self._chances * distances**2).sum(axis=1)[p[ROW]] + self.width**2 / 12

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return self.quantile(rng.random(np.shape(p[ROW])), p)

    def invalid(self, p: Parameters) -> str | None:
        valid = self._heights.min() >= 0 and self._heights.max() < np.inf
        return None if valid else "what is integrated must be finite and not negative"
