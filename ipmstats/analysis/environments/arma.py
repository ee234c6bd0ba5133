"""Normal ARMA processes: fitting one to a series, and several of them as one linear system."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ipmstats.arrays import Array
from ipmstats.errors import ModelError


def symmetric_power(matrix: Array, power: float = 0.5) -> Array:
    """A power of a covariance matrix, by default its square root.

    The result is symmetric, so similar matrices turn the same random numbers into similar years.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max(initial=0.0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


class Arma(NamedTuple):
    """x_t = sum_i ar_i x_{t-i} + e_t + sum_j ma_j e_{t-j}, where the e are independent."""

    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """The numbers in its state: x itself, and then what the past adds to each of the coming years."""
        return max(len(self.ar), len(self.ma) + 1)

    @property
    def update(self) -> Array:
        matrix = np.eye(self.size, k=1)
        matrix[: len(self.ar), 0] = self.ar
        return matrix

    @property
    def impulse(self) -> Array:
        return np.array([1.0, *self.ma, *[0.0] * (self.size - len(self.ma) - 1)])

    @property
    def covariance(self) -> Array:
        """That of its state, when e has variance 1."""
        return scipy.linalg.solve_discrete_lyapunov(self.update, np.outer(self.impulse, self.impulse))

    @property
    def persistence(self) -> float:
        """Its autocorrelation at lag 1 or, if that is more, the share of a swing that is left after a year."""
        if self.size == 1:
            return sum(self.ar)
        lagged = (self.update @ self.covariance)[0, 0] / self.covariance[0, 0]
        return float(max(lagged, np.abs(np.linalg.eigvals(self.update)).max()))

    def __str__(self) -> str:
        if self.size == 1:
            return f"autocorrelation {sum(self.ar):.3g}"
        terms = [f"{name} [{', '.join(f'{x:.3g}' for x in xs)}]" for name, xs in self._asdict().items() if xs]
        return ", ".join(terms)


@functools.lru_cache(maxsize=64)
def fitted_arma(series: tuple[float, ...], order: tuple[int, int], place: str) -> tuple[Arma, float, float]:
    """By exact maximum likelihood: the process, its mean and its SD."""
    from statsmodels.tsa.arima.model import ARIMA

    centre, unit = float(np.mean(series)), float(np.std(series))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of its starting values. The outcome is checked below.
        model = ARIMA((np.array(series) - centre) / unit, order=(order[0], 0, order[1]), trend="c")
        try:
            found = model.fit(method_kwargs={"maxiter": 500}, cov_type="none")
        except np.linalg.LinAlgError:
            found = None
    if found is None or not found.mle_retvals["converged"] or np.abs(found.arroots).min(initial=2.0) < 1.001:
        raise ModelError(
            f"{place}.order: no stationary process of order {list(order)} could be fitted. Try a lower order, and "
            "take any trend out of the series."
        )
    process = Arma(tuple(found.arparams.tolist()), tuple(found.maparams.tolist()))
    return process, centre + unit * found.params[0], unit * math.sqrt(found.params[-1] * process.covariance[0, 0])


@dataclass(frozen=True, eq=False)
class NormalProcess:
    """Standard scores that each follow an ARMA process, and have this ``correlation`` within a year.

    Together they follow s' = T s + R e. The state s holds the scores first, and then the hidden part of each process.
    """

    processes: Sequence[Arma]
    correlation: Array

    def __len__(self) -> int:
        return len(self.processes)

    @property
    def has_memory(self) -> bool:
        return any(any(process.ar) or any(process.ma) for process in self.processes)

    @functools.cached_property
    def _positions(self) -> list[list[int]]:
        ends = len(self) + np.cumsum([0, *(process.size - 1 for process in self.processes)])
        return [[axis, *range(*span)] for axis, span in enumerate(itertools.pairwise(ends))]

    @functools.cached_property
    def _system(self) -> tuple[Array, Array]:
        size = sum(process.size for process in self.processes)
        update, impulses = np.zeros((size, size)), np.zeros((size, len(self)))
        for axis, (process, own) in enumerate(zip(self.processes, self._positions, strict=True)):
            update[np.ix_(own, own)], impulses[own, axis] = process.update, process.impulse
        return update, impulses

    @property
    def hidden(self) -> int:
        return len(self._system[0]) - len(self)

    @functools.cached_property
    def innovations(self) -> Array:
        """The covariance of e that gives the scores their correlation. It is not valid if no such process exists."""
        update, impulses = self._system
        common = impulses.sum(axis=1)
        gains = scipy.linalg.solve_discrete_lyapunov(update, np.outer(common, common))[: len(self), : len(self)]
        return self.correlation / np.where(gains == 0, 1e-300, gains)

    @functools.cached_property
    def _loadings(self) -> tuple[Array, Array]:
        """F, where the state is F z for independent standard z, and its inverse. Scores use only the first z."""
        (update, impulses), count = self._system, len(self)
        covariance = scipy.linalg.solve_discrete_lyapunov(update, impulses @ self.innovations @ impulses.T)
        loadings = np.zeros_like(covariance)
        loadings[:count, :count] = symmetric_power(self.correlation)
        loadings[count:, :count] = shared = covariance[count:, :count] @ symmetric_power(self.correlation, -0.5)
        rest = covariance[count:, count:] - shared @ shared.T
        if np.abs(rest).max(initial=0.0) > 1e-12:
            loadings[count:, count:] = symmetric_power(rest)
        return loadings, np.linalg.pinv(loadings, 1e-7)

    @property
    def lagged_correlation(self) -> Array:
        """Between this year's z and next year's, as (now, next)."""
        loadings, inverse = self._loadings
        return (inverse @ self._system[0] @ loadings).T

    def draw(self, years: int, seed: int) -> Array:
        """(years, scores), stationary from the first year."""
        noise = np.random.default_rng([seed, 2]).standard_normal((years, len(self)))
        first = self._loadings[0] @ np.append(noise[0], np.random.default_rng([seed, 5]).standard_normal(self.hidden))
        scores = noise @ symmetric_power(self.innovations)
        scores[0] = first[: len(self)]
        for axis, (process, own) in enumerate(zip(self.processes, self._positions, strict=True)):
            if any(process.ar) or any(process.ma):
                from scipy.signal import lfilter

                feedback = np.append(1.0, -process.update[:, 0])
                scores[1:, axis] = lfilter(process.impulse, feedback, scores[1:, axis], zi=process.update @ first[own])[
                    0
                ]
        return scores
