"""What an environment supplies, and how a long-run mean is taken over the years that it draws."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.environments.chains import Chain
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, warn
from ipmstats.kernels.conditions import Conditions
from ipmstats.results import Estimate

DEFAULT_YEARS = 5_000
_BATCHES = 25
_VISITS = 30
_YEARS_PER_CONTROL = 50
_MOST_DEFAULT_YEARS = 200_000


@dataclass(frozen=True, eq=False)
class YearSequence:
    """A sequence of years: year t has the conditions in row ``rows[t]``. Means leave out the ``burn_in``.

    Most of the noise in a mean comes from which years happened to be drawn, and is known. It is removed by
    ``chances``, the long-run frequency of each row, or by ``controls``: (years, k) series whose true mean is 0.
    ``exact`` marks a sequence with nothing random in it. ``cycle`` is the mean length of any rough cycle in the years.
    """

    conditions: Conditions
    rows: Array
    burn_in: int
    chances: Array | None = None
    controls: Array | None = None
    exact: bool = False
    cycle: float = 0.0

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


def run_length(years: int | None, chances: Array, persistence: float = 0.0) -> int:
    """``years`` or, by default, enough to meet the rarest year type often and to outlast the environment's memory."""
    memory = (1 + persistence) / (1 - persistence) if persistence > 0 else 1.0
    if years is None:
        needed = memory * max(_VISITS / chances[chances > 0].min(), DEFAULT_YEARS / 4)
        years = min(max(DEFAULT_YEARS, math.ceil(needed)), _MOST_DEFAULT_YEARS)
    if memory > 1 and years < 10 * _BATCHES * memory:
        warn(
            "short-run",
            f"Spells of like years last about {memory:,.0f} years, so a run of {years:,} understates its Monte Carlo "
            f"error. Ask for {10 * _BATCHES * memory:,.0f} years or more.",
        )
    return years


def most_controls(years: int) -> int:
    """As many as a run can bear."""
    return min(max(years // _YEARS_PER_CONTROL, 1), 40)


def warn_of_missed(what: str, chance: float, years: int) -> None:
    if chance > 0:
        warn(
            "rare-year",
            f"{what} with a chance of {chance:.2g} in all never came up in {years:,} years, so the result "
            "leaves them out. Ask for more years.",
        )


def of_year_types(conditions: Conditions, rows: Array, chances: Array) -> YearSequence:
    burn_in = min(len(rows) // 10, 1000)
    warn_of_missed("Year types", chances[np.bincount(rows[burn_in:], minlength=len(chances)) == 0].sum(), len(rows))
    return YearSequence(conditions, rows, burn_in, chances)


def whole_cycles(years: YearSequence, period: int) -> YearSequence:
    """Years that repeat with nothing left to chance, with a burn-in that leaves a whole number of cycles."""
    if not (cycles := 3 * len(years) // (4 * period)):
        warn("short-run", f"The years repeat every {period:,}, so ask for a run of {4 * period:,} years or more.")
        return years
    return YearSequence(years.conditions, years.rows, len(years) - cycles * period, exact=True)


def cannot_resample(reason: str) -> AnalysisError:
    return AnalysisError(
        f"Years cannot be resampled: {reason}. Resample individuals, or draw the years independently.",
        code="years-not-resampled",
    )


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
    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        """About ``years`` years, or as many as are needed by default. One seed gives one stream of chance.

        With ``restart``, the years are to be cut from the end into futures of that length. A process that would not
        be at the start of a forecast at each cut, such as one that cycles, starts anew there.
        """

    @abstractmethod
    def reweighted(self, counts: Array) -> Environment:
        """The environment after the observed years are resampled: ``counts`` is over ``VitalRates.years``."""

    @abstractmethod
    def leaving_out(self, counts: Array) -> Environment:
        """Without the years whose count is 0, and otherwise as like this one as can be. It is never refused."""

    @property
    def persistence(self) -> float:
        """The largest autocorrelation from one year to the next."""
        return 0.0

    @property
    def period(self) -> int:
        """The length of any strict cycle that the years keep to."""
        return 1

    def chain(self, parameters: Array) -> Chain | None:
        """How the rows of ``types`` follow each other, or None if independently."""
        return None


def chain_or_independent(environment: Environment, parameters: Array) -> Chain:
    return environment.chain(parameters) or Chain.of(environment.types(parameters)[1])
