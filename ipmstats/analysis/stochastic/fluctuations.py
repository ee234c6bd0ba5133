"""Stationary series of a long run, and their summaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.labels import Labels, Margin
from ipmstats.analysis.stochastic.growth import autocovariance
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, suggest
from ipmstats.model.keys import as_integer, as_number
from ipmstats.results import Block, Plottable

MAX_SERIES_NUMBERS = 50_000_000
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_SHOWN = 12


def as_quantiles(levels: Sequence[object]) -> list[float]:
    if len(levels) == 1 and isinstance(levels[0], (list, tuple, np.ndarray)):
        levels = list(levels[0])
    numbers = [as_number(level, "quantiles") for level in levels or QUANTILES]
    if not all(0 <= level <= 1 for level in numbers):
        raise ModelError(f"quantiles: each must be from 0 to 1, as in quantiles(0.05, 0.95), not {numbers}.")
    return numbers


@dataclass(frozen=True, repr=False, eq=False)
class Fluctuations(Plottable):
    """Stationary time series from a long run, one for each class or quantity.

    ``LongRun.structure``, ``reproductive_value``, ``growth`` and ``numbers`` each make one.

    Attributes
    ----------
    name : str
        What fluctuates: "structure", "reproductive value", "growth" or "numbers".

    Examples
    --------
    >>> sizes = fit.stochastic().structure("size")
    >>> sizes.mean
    >>> sizes.quantiles(0.05, 0.95)
    """

    name: str
    _values: Array
    _columns: pd.Index
    _first: int
    _weights: Array

    @property
    def series(self) -> pd.DataFrame:
        """A row for each year of the run after the burn-in, and a column for each series."""
        years = pd.RangeIndex(self._first, self._first + len(self._values), name="time")
        return pd.DataFrame(self._values, years, self._columns, copy=True)

    @property
    def mean(self) -> pd.Series:
        """The long-run mean of each series."""
        return pd.Series(self._weights @ self._values / self._weights.sum(), self._columns, name="mean")

    @property
    def variance(self) -> pd.Series:
        """The variance of each series from year to year."""
        squares = (self._values - self.mean.to_numpy()) ** 2
        return pd.Series(np.maximum(self._weights @ squares / self._weights.sum(), 0), self._columns, name="variance")

    def quantiles(self, *levels: float) -> pd.DataFrame:
        """Give quantiles of each series' stationary distribution.

        Parameters
        ----------
        *levels : float
            Probabilities from 0 to 1; by default 0.025, 0.25, 0.5, 0.75 and 0.975.

        Returns
        -------
        pandas.DataFrame
            A row for each quantile, and a column for each series.
        """
        return self.series.quantile(as_quantiles(levels)).rename_axis(index="quantile")

    def autocorrelation(self, *, lags: int = 20) -> pd.DataFrame:
        """Give the autocorrelation function of each series.

        Parameters
        ----------
        lags : int, default 20
            The greatest lag, in years.

        Returns
        -------
        pandas.DataFrame
            A row for each lag from 0, and a column for each series. It is NaN for a series that does not vary.
        """
        if as_integer(lags, "lags", least=1) >= len(self._values):
            raise ModelError(f"lags: the series has only {len(self._values):,} years. Ask for fewer lags.")
        covariances = autocovariance(self._values, int(lags))
        varies = np.ptp(self._values, axis=0) > 1e-10 * np.abs(self._values).max(axis=0)
        correlations = covariances / np.where(varies, covariances[0], np.nan)
        return pd.DataFrame(correlations, pd.RangeIndex(len(covariances), name="lag"), self._columns)

    def spectrum(self, *, window: int = 128) -> pd.DataFrame:
        """Estimate the one-sided power spectrum of each series, by Welch's method. Its area is the variance.

        Parameters
        ----------
        window : int, default 128
            The number of years in each window, at least 4. It is cut to the length of the series.

        Returns
        -------
        pandas.DataFrame
            A row for each frequency, in cycles a year, and a column for each series.
        """
        from scipy.signal import welch

        window = min(as_integer(window, "window", least=4), len(self._values))
        centred = self._values - self._values.mean(axis=0)
        frequencies, power = welch(centred, nperseg=window, detrend=False, axis=0)
        return pd.DataFrame(power, pd.Index(frequencies, name="frequency"), self._columns)

    def summary(self) -> pd.DataFrame:
        """Summarise each series.

        Returns
        -------
        pandas.DataFrame
            A row for each series, with its ``mean``, ``sd``, ``autocorrelation`` at lag 1, and the quantiles ``2.5%``,
            ``50%`` and ``97.5%``.
        """
        lagged = self.autocorrelation(lags=1).iloc[1]
        table = pd.DataFrame({"mean": self.mean, "sd": self.variance**0.5, "autocorrelation": lagged})
        return table.join(self.quantiles(0.025, 0.5, 0.975).T.set_axis(["2.5%", "50%", "97.5%"], axis=1))

    def _blocks(self) -> Sequence[Block]:
        step = -(-len(self._columns) // _MOST_SHOWN)
        shown = f"Over {len(self._values):,} years." + f" One class in {step} is shown." * (step > 1)
        return [f"Fluctuations in {self.name}", shown, self.summary().iloc[::step]]


def _after_burn_in(demography: Demography, name: str, values: Array, columns: pd.Index, spare: int = 0) -> Fluctuations:
    years = demography.years
    kept = slice(years.burn_in, len(years) - spare)
    return Fluctuations(name, values[kept], columns, kept.start, years.weights[kept])


def _margin(demography: Demography, by: Sequence[str]) -> Margin:
    demography.run.require_survivors()
    margin = Labels(demography.structure, demography.parameters).margin(by)
    if len(margin) * len(demography.years) > MAX_SERIES_NUMBERS:
        raise LimitError(
            f"{len(demography.years):,} years of {len(margin):,} classes is past the limit of {MAX_SERIES_NUMBERS:,} "
            "numbers. Name one state, or ask for fewer years."
        )
    return margin


def structure_series(demography: Demography, by: Sequence[str]) -> Fluctuations:
    """The share of individuals in each class at the start of each year."""
    margin = _margin(demography, by)
    shares = np.concatenate([margin.sum(segment.structures[:-1]) for segment in demography.run.segments()])
    return _after_burn_in(demography, "structure", shares, margin.index)


def pooled(demography: Demography, total: str | None) -> Array:
    """Each cell's share of all individuals, or of a total, over the whole run."""
    structure, names = demography.structure, list(demography.structure.description.totals)
    if total is not None and total not in names:
        raise ModelError(
            f"of: there is no total {total!r}. {suggest(total, names, 'totals')} To add one, use "
            "fit.replace(totals={'in_flower': 'flowering'})."
        )
    run, weights, sums = demography.run, demography.years.weights, np.zeros(structure.space.size)
    run.require_survivors()
    if demography.density_dependent:
        weights = weights * np.exp(demography.resident.log_sizes[:-1])
    for segment in run.segments():
        numbers = weights[segment.span, None] * segment.structures[:-1]
        if total is not None:
            each = segment.kernels.total_weights(total)
            numbers *= each[segment.rows % len(each)]
        sums += numbers.sum(axis=0)
    if not sums.sum() > 0 or sums.min() < -1e-3 * sums.max():
        raise AnalysisError(
            f"of: '{total}' is 0 for all individuals, or below 0 for some, so it has no distribution.", code="undefined"
        )
    return sums.clip(0) / sums.clip(0).sum()


def value_series(demography: Demography, by: Sequence[str]) -> Fluctuations:
    """Reproductive value at the start of each year, with v_t . n_t = 1 (Tuljapurkar 1989, 4.4).

    It rests on the years to come, so the end of the run is left out, as its start is.
    """
    margin, count = _margin(demography, by), len(demography.years)
    values = np.zeros((count + 1, len(margin)))
    for backward in demography.run.backward(weights=np.ones(count), keep_values=True):
        after = backward.segment.structures[1:]
        own = backward.values / (backward.values * after).sum(axis=1, keepdims=True)
        weights = np.where(margin.sum(after)[:, margin.codes] > 0, after, 1.0)
        values[1:][backward.segment.span] = margin.sum(own * weights) / margin.sum(weights)
    return _after_burn_in(demography, "reproductive value", values, margin.index, demography.years.burn_in)


def growth_series(demography: Demography) -> Fluctuations:
    demography.run.require_survivors()
    return _after_burn_in(demography, "growth", np.log(demography.run.growth)[:, None], pd.Index(["log_growth"]))


def number_series(demography: Demography) -> Fluctuations:
    """A resident's numbers and totals at the start of each year."""
    if not demography.density_dependent:
        raise AnalysisError(
            "Nothing limits this population, so its numbers have no long-run distribution. Ask for a forecast.",
            code="not-density-dependent",
        )
    resident = demography.resident
    values = np.column_stack([np.exp(resident.log_sizes[:-1]), resident.totals])
    return _after_burn_in(
        demography, "numbers", values, pd.Index(["population", *demography.structure.description.totals])
    )
