"""Forecasts, and the risk of quasi-extinction."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.stochastic.fluctuations import as_quantiles
from ipmstats.analysis.stochastic.futures import ForecastOptions, as_threshold, has_fallen, log_numbers
from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.results import Block, Plottable

_IN_WORDS = {
    "simulation": "Years vary by chance; individuals do not.",
    "diffusion": "By the diffusion approximation, started from total reproductive value.",
    "individuals": "Both years and the fates of individuals vary by chance.",
}


def _by_time(count: int) -> pd.Index:
    return pd.RangeIndex(count, name="time")


def _some_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, 11).round().astype(int))]


@dataclass(frozen=True, repr=False, eq=False)
class Extinction(Plottable):
    """The risk of quasi-extinction, year by year. ``Fit.extinction`` and ``Forecast.extinction`` make one.

    Attributes
    ----------
    threshold : float
        The number of individuals below which the population counts as extinct.
    method : str
        How the risk was found: "simulation", "diffusion" or "individuals".

    Examples
    --------
    >>> fit.extinction(200, threshold=50, years=30).risk
    """

    threshold: float
    method: str
    _risk: Array
    _errors: Array | None

    @property
    def risk(self) -> pd.Series:
        """For each year from 0, the chance that numbers have been below the threshold by then."""
        return pd.Series(self._risk, _by_time(len(self._risk)), name="risk", copy=True)

    def summary(self) -> pd.DataFrame:
        """Tabulate the risk with its error.

        Returns
        -------
        pandas.DataFrame
            A row for each year from 0, with ``risk`` and, where it was simulated, its Monte Carlo error ``mc_se``.
        """
        table = self.risk.to_frame()
        return table if self._errors is None else table.assign(mc_se=self._errors)

    def _blocks(self) -> Sequence[Block]:
        return [f"Risk of falling below {self.threshold:g}", _IN_WORDS[self.method], _some_rows(self.summary())]


def extinction_of(threshold: float, method: str, risk: Array, replicates: int | None) -> Extinction:
    """The result for a risk in each year, with binomial errors if the risk is a share of ``replicates``."""
    return Extinction(threshold, method, risk, None if replicates is None else np.sqrt(risk * (1 - risk) / replicates))


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Plottable):
    """Numbers in the years to come, in many replicates. ``Fit.forecast`` and ``Draws.forecast`` make one.

    Attributes
    ----------
    method : str
        "simulation", in which only the years vary by chance, or "individuals", in which their fates do too.
    of : str or None
        The expression of totals that is forecast, if one was asked for. It then takes the place of numbers throughout.

    Examples
    --------
    >>> future = fit.forecast(200, years=30)
    >>> future.quantiles(0.05, 0.5, 0.95)
    >>> future.extinction(50).risk
    """

    method: str
    _logs: Array
    _draws: int
    of: str | None = None

    def _unwrap(self) -> Array:
        """The log numbers, as (replicates, years + 1)."""
        return self._logs

    @property
    def log_numbers(self) -> pd.DataFrame:
        """The log of ``numbers``, which neither overflows nor underflows in a long forecast."""
        replicates = pd.RangeIndex(len(self._logs), name="replicate")
        return pd.DataFrame(self._logs.T, _by_time(self._logs.shape[1]), replicates, copy=True)

    @property
    def numbers(self) -> pd.DataFrame:
        """The number of individuals, with a row for each year from 0 and a column for each replicate."""
        with np.errstate(over="ignore"):
            numbers = np.exp(self.log_numbers)
        return numbers.round() if self.method == "individuals" else numbers

    @property
    def mean(self) -> pd.Series:
        """The mean number in each year. A few lucky replicates dominate it, so the median is the better guide."""
        return self.numbers.mean(axis=1).rename("mean")

    def quantiles(self, *levels: float) -> pd.DataFrame:
        """Give quantiles of numbers over the replicates.

        Parameters
        ----------
        *levels : float
            Probabilities from 0 to 1; by default 0.025, 0.25, 0.5, 0.75 and 0.975.

        Returns
        -------
        pandas.DataFrame
            A row for each year from 0, and a column for each quantile.
        """
        chosen = as_quantiles(levels)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A ratio may be undefined in all of one year's futures.
            bands = np.nanquantile(self.numbers.to_numpy(), chosen, axis=1, method="inverted_cdf")
        return pd.DataFrame(bands.T, _by_time(bands.shape[1]), pd.Index(chosen, name="quantile"))

    def extinction(self, threshold: float) -> Extinction:
        """Find the risk of quasi-extinction in these replicates.

        Parameters
        ----------
        threshold : float
            The number of individuals below which the population counts as extinct. It must be above 0.

        Returns
        -------
        Extinction
            The share of replicates that have been below the threshold by each year.
        """
        fallen = has_fallen(self._logs, threshold := as_threshold(threshold))
        if self._draws == 1:
            return extinction_of(threshold, self.method, fallen.mean(axis=0), len(fallen))
        by_draw = fallen.reshape(self._draws, -1, fallen.shape[1]).mean(axis=1)
        return Extinction(threshold, self.method, by_draw.mean(axis=0), by_draw.std(axis=0, ddof=1) / self._draws**0.5)

    def summary(self) -> pd.DataFrame:
        """Tabulate the forecast.

        Returns
        -------
        pandas.DataFrame
            A row for each year from 0, with the default quantiles, from ``2.5%`` to ``97.5%``, and the ``mean``.
        """
        return self.quantiles().rename(columns=lambda level: f"{100 * level:g}%").assign(mean=self.mean)

    def _blocks(self) -> Sequence[Block]:
        parameters = f"vary over {self._draws:,} draws" if self._draws > 1 else "are taken as known"
        how = f"{len(self._logs):,} replicates. {_IN_WORDS[self.method]} The parameters {parameters}."
        if len(self._logs) == 1 and self.method == "simulation":
            how = "Nothing is left to chance, so there is one course."
        return [f"Forecast of {self.of or 'numbers'}", how, _some_rows(self.summary())]


def forecast(demography: Demography, start: Array, options: ForecastOptions) -> Forecast:
    if options.method == "diffusion":
        raise ModelError('method: a forecast is by "simulation" or "individuals". For the diffusion, use extinction().')
    return Forecast(options.method, log_numbers(demography, start, options, demography.seed), 1, options.label)
