"""Stochastic growth from counts alone: the estimators of Heyde and Cohen (Tuljapurkar 1989, 7.1 and 4.5.4)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy.special import ndtri

from ipmstats.arrays import Array
from ipmstats.errors import DataError, ModelError
from ipmstats.model.keys import as_number
from ipmstats.results import Block, Result

_FEWEST = 4

Yearly: TypeAlias = npt.ArrayLike | Mapping[int, float] | Mapping[str, float] | pd.Series


@dataclass(frozen=True, repr=False, eq=False)
class CountGrowth(Result):
    """Stochastic growth as estimated from a series of counts. ``growth_from_counts`` makes one.

    So does ``growth_from_age_ratio``.

    Attributes
    ----------
    log_lambda_s : float
        The mean yearly change in log numbers.
    sigma2 : float
        The long-run variance of that change: the yearly growth in the variance of log numbers.
    years : int
        The number of yearly changes, which is one less than the number of counts.
    """

    log_lambda_s: float
    sigma2: float
    years: int

    @property
    def lambda_s(self) -> float:
        """The stochastic growth rate, exp(log_lambda_s)."""
        return math.exp(self.log_lambda_s)

    def interval(self, *, level: float = 0.95) -> tuple[float, float]:
        """Give a confidence interval for lambda_s, exp(log_lambda_s +- z sqrt(sigma2 / years)).

        It holds for long series, and is too narrow for short ones.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and the upper limit.
        """
        if not 0 < as_number(level, "level") < 1:
            raise ModelError(f"level: must be above 0 and below 1, such as 0.95, not {level}.")
        half = float(ndtri((1 + level) / 2)) * math.sqrt(self.sigma2 / self.years)
        return math.exp(self.log_lambda_s - half), math.exp(self.log_lambda_s + half)

    def _blocks(self) -> Sequence[Block]:
        lower, upper = self.interval()
        return [
            f"Stochastic growth from {self.years + 1} counts (Heyde-Cohen)",
            f"lambda_s is {self.lambda_s:.4g}, with a 95% interval of {lower:.4g} to {upper:.4g}. "
            f"sigma2 is {self.sigma2:.4g}.",
        ]


def growth_from_counts(counts: Yearly) -> CountGrowth:
    """Estimate the stochastic growth rate and its variance from total counts, as Heyde and Cohen do.

    Parameters
    ----------
    counts : list, array, Series or dict
        The counts in at least four consecutive years, all above 0. A Series or a dict is indexed by year.

    Returns
    -------
    CountGrowth
        The estimates, with a method for the confidence interval.

    Raises
    ------
    DataError
        If there are too few counts, a count is not above 0, or the years are not consecutive.

    Examples
    --------
    >>> growth = ipm.growth_from_counts({2011: 120, 2012: 135, 2013: 118, 2014: 150, 2015: 161})
    >>> growth.lambda_s, growth.interval()
    """
    return _heyde_cohen(np.log(_checked(counts, "counts", "count").to_numpy()))


def growth_from_age_ratio(ratio: Yearly, survival: Yearly | float) -> CountGrowth:
    """Estimate the stochastic growth rate from the ratio of the first two age classes, and first-year survival.

    Log lambda_s is E log survival - E log ratio (Tuljapurkar 1989, 4.5.7). It needs no count of the whole population,
    and holds if the second class is just the survivors of the first, and both are equally easy to find.

    Parameters
    ----------
    ratio : list, array, Series or dict
        The number in the second age class over that in the first, in at least four consecutive years.
    survival : float, list, array, Series or dict
        For each of those censuses, the share of the first class that survived the year up to it; or one number, if that
        does not vary. The geometric mean of a survival that varies gives the right rate, but not its variance.

    Returns
    -------
    CountGrowth
        The estimates. Survival over ratio is the growth of the first age class, so they are those from its counts.

    Raises
    ------
    DataError
        If there are too few years, the two series are not of the same years, or a value is out of range.

    Examples
    --------
    >>> ipm.growth_from_age_ratio([0.42, 0.31, 0.55, 0.38, 0.36], [0.45, 0.35, 0.5, 0.4, 0.42]).lambda_s
    """
    ratios = _checked(ratio, "ratio", "ratio")
    shares = _checked([survival] * len(ratios) if isinstance(survival, Real) else survival, "survival", "chance")
    labelled = all(isinstance(series, (Mapping, pd.Series)) for series in (ratio, survival))
    if len(shares) != len(ratios) or (labelled and shares.index[0] != ratios.index[0]):
        raise DataError("survival: give one for each year of 'ratio', labelled by the census that ends its year.")
    if shares.max() > 1:
        raise DataError(f"survival: it is {shares.max():g} at {shares.idxmax():g}. Give shares, of at most 1.")
    return _heyde_cohen(np.cumsum(np.append(0.0, np.log(shares.to_numpy() / ratios.to_numpy()))))


def _heyde_cohen(logs: Array) -> CountGrowth:
    rate = float(logs[-1] - logs[0]) / (len(logs) - 1)

    def spread(series: Array) -> float:
        lags = np.arange(1, len(series))
        return float(lags**-1.5 @ np.abs(series[1:] - series[0] - lags * rate)) / math.log(len(lags))

    sigma = math.sqrt(math.pi / 2) * (spread(logs) + spread(logs[1:])) / 2
    return CountGrowth(rate, sigma**2, len(logs) - 1)


def _checked(counts: object, place: str, noun: str) -> pd.Series:
    try:
        series = pd.Series(counts if isinstance(counts, (Mapping, pd.Series)) else np.asarray(counts)).astype(float)
    except (TypeError, ValueError):
        raise DataError(f"{place}: expected one number for each year, as a list, a Series or a dict.") from None
    if len(series) < _FEWEST:
        raise DataError(f"{place}: the estimators need at least {_FEWEST} years, and there are {len(series)}.")
    years = pd.to_numeric(getattr(series.index, "year", series.index), errors="coerce").to_numpy(dtype=float)
    for k in np.flatnonzero(np.diff(years) != 1):
        raise DataError(
            f"{place}: {series.index[k + 1]} follows {series.index[k]}. Give the years in order, without gaps."
        )
    for year, count in series[~(np.isfinite(series) & (series > 0))].items():
        raise DataError(
            f"{place}: the {noun} at {year} is {count:g}. Use a run of years whose {noun}s are all above 0."
        )
    return series.set_axis(years)
