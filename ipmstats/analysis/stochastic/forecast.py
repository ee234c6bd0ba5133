"""Forecasts, and the risk of quasi-extinction."""

from __future__ import annotations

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
    """The chance that numbers have been below ``threshold`` by each year."""

    threshold: float
    method: str
    _risk: Array
    _errors: Array | None

    @classmethod
    def _of(cls, threshold: float, method: str, risk: Array, replicates: int | None) -> Extinction:
        return extinction_of(threshold, method, risk, replicates)

    @property
    def risk(self) -> pd.Series:
        return pd.Series(self._risk, _by_time(len(self._risk)), name="risk", copy=True)

    def summary(self) -> pd.DataFrame:
        """The risk and, where it was simulated, its Monte Carlo error."""
        table = self.risk.to_frame()
        return table if self._errors is None else table.assign(mc_se=self._errors)

    def _blocks(self) -> Sequence[Block]:
        return [f"Risk of falling below {self.threshold:g}", _IN_WORDS[self.method], _some_rows(self.summary())]


def extinction_of(threshold: float, method: str, risk: Array, replicates: int | None) -> Extinction:
    """The result for a risk in each year, with binomial errors if the risk is a share of ``replicates``."""
    return Extinction(threshold, method, risk, None if replicates is None else np.sqrt(risk * (1 - risk) / replicates))


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Plottable):
    """Numbers in the years to come, in many replicates. ``Fit.forecast`` makes one."""

    method: str
    _logs: Array
    _draws: int

    def _unwrap(self) -> Array:
        """The log numbers, as (replicates, years + 1)."""
        return self._logs

    @property
    def log_numbers(self) -> pd.DataFrame:
        """A row for each year from 0 and a column for each replicate. Logs neither overflow nor underflow."""
        replicates = pd.RangeIndex(len(self._logs), name="replicate")
        return pd.DataFrame(self._logs.T, _by_time(self._logs.shape[1]), replicates, copy=True)

    @property
    def numbers(self) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            numbers = np.exp(self.log_numbers)
        return numbers.round() if self.method == "individuals" else numbers

    @property
    def mean(self) -> pd.Series:
        """The mean over replicates. A few lucky ones rule it, so the median is the better guide."""
        return self.numbers.mean(axis=1).rename("mean")

    def quantiles(self, *levels: float) -> pd.DataFrame:
        """A column for each quantile: by default the median and the central 50% and 95% bands."""
        chosen = as_quantiles(levels)
        bands = np.quantile(self.numbers.to_numpy(), chosen, axis=1, method="inverted_cdf")
        return pd.DataFrame(bands.T, _by_time(bands.shape[1]), pd.Index(chosen, name="quantile"))

    def extinction(self, threshold: float) -> Extinction:
        """The share of replicates that have been below the threshold by each year."""
        fallen = has_fallen(self._logs, threshold := as_threshold(threshold))
        if self._draws == 1:
            return extinction_of(threshold, self.method, fallen.mean(axis=0), len(fallen))
        by_draw = fallen.reshape(self._draws, -1, fallen.shape[1]).mean(axis=1)
        return Extinction(threshold, self.method, by_draw.mean(axis=0), by_draw.std(axis=0, ddof=1) / self._draws**0.5)

    def summary(self) -> pd.DataFrame:
        return self.quantiles().rename(columns=lambda level: f"{100 * level:g}%").assign(mean=self.mean)

    def _blocks(self) -> Sequence[Block]:
        parameters = f"vary over {self._draws:,} draws" if self._draws > 1 else "are taken as known"
        how = f"{len(self._logs):,} replicates. {_IN_WORDS[self.method]} The parameters {parameters}."
        if len(self._logs) == 1 and self.method == "simulation":
            how = "Nothing is left to chance, so there is one course."
        return ["Forecast of numbers", how, _some_rows(self.summary())]


def forecast(demography: Demography, start: Array, options: ForecastOptions) -> Forecast:
    if options.method == "diffusion":
        raise ModelError('method: a forecast is by "simulation" or "individuals". For the diffusion, use extinction().')
    return Forecast(options.method, log_numbers(demography, start, options, demography.seed), 1)
