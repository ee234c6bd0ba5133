"""What an environment supplies, and how a long-run mean is taken over the years that it draws."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ipmstats.kernels.conditions import Conditions
from ipmstats.results import Array, Estimate

DEFAULT_YEARS = 5_000
_BATCHES = 25


@dataclass(frozen=True, eq=False)
class Years:
    """A sequence of years: year t has the conditions in row ``rows[t]``. Means leave out the ``burn_in``.

    Most of the noise in a mean comes from which years happened to be drawn, and is known. It is removed by
    ``chances``, the long-run frequency of each row, or by ``controls``: (years, k) series whose true mean is 0.
    ``exact`` marks a sequence with nothing random in it.
    """

    conditions: Conditions
    rows: Array
    burn_in: int
    chances: Array | None = None
    controls: Array | None = None
    exact: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def weights(self) -> Array:
        """The weight of each year in a mean. They sum to 1, and are 0 in the burn-in."""
        rows = self.rows[self.burn_in :]
        if self.chances is not None:
            weights = self.chances[rows] / np.bincount(rows)[rows]
        elif self.controls is not None:
            weights = self._regression[1][0]
        else:
            weights = np.ones(len(rows))
        return np.concatenate([np.zeros(self.burn_in), weights / weights.sum()])

    @functools.cached_property
    def _regression(self) -> tuple[Array, Array]:
        assert self.controls is not None
        design = np.column_stack([np.ones(len(self) - self.burn_in), self.controls[self.burn_in :]])
        return design, np.linalg.pinv(design.T @ design, hermitian=True) @ design.T

    def residuals(self, series: Array) -> Array:
        """After the burn-in, what the year's own conditions leave unexplained."""
        rows, kept = self.rows[self.burn_in :], series[self.burn_in :]
        if self.chances is not None:
            return kept - np.bincount(rows, kept)[rows] / np.bincount(rows)[rows]
        if self.controls is not None:
            return kept - self._regression[0] @ (self._regression[1] @ kept)
        return kept - kept.mean()

    def mean(self, series: Array) -> Estimate:
        """The long-run mean of a series with an entry for each year, and its error by overlapping batch means."""
        weights = self.weights[self.burn_in :]
        mean = float(weights @ series[self.burn_in :])
        if self.exact:
            return Estimate(mean, 0.0)
        count = len(weights)
        length = max(count // _BATCHES, 1)
        running = np.concatenate([[0.0], np.cumsum(weights * self.residuals(series))])
        batches = running[length:] - running[:-length]
        return Estimate(mean, float(np.sqrt(np.mean(batches**2) * count**2 / (length * (count - length)))))


class Environment(ABC):
    """An environment may depend on the parameters, as one drawn from fitted random effects does."""

    @property
    @abstractmethod
    def varies(self) -> bool: ...

    @abstractmethod
    def describe(self) -> str:
        """A sentence for the user."""

    @abstractmethod
    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        """Conditions, and the chances by which their kernels average to the mean kernel."""

    @abstractmethod
    def draw(self, parameters: Array, years: int | None, seed: int) -> Years:
        """About ``years`` years, or as many as are needed by default. One seed gives one stream of chance."""

    @abstractmethod
    def reweighted(self, counts: Array) -> Environment:
        """The environment after the observed years are resampled: ``counts`` is over ``VitalRates.years``."""
