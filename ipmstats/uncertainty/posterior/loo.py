"""Leave-one-out cross-validation of a rate, by Pareto-smoothed importance sampling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, warn
from ipmstats.rates.comparison import summed_aic
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.posterior.chains import Chains
from ipmstats.uncertainty.posterior.checks import row_log_likelihood
from ipmstats.uncertainty.posterior.run import draws_of

_ROWS_AT_ONCE = 10_000
_MOST_DRAWS = 2_000
_WORST_K = 0.7


class SampledRate(NamedTuple):
    rate: FittedRegression
    chains: Chains


def loo(own: SampledRate, other: SampledRate | None) -> pd.Series:
    rate = own.rate
    weights, (elpd, unreliable) = rate.sample_fit.sample.weights, _pointwise(own)

    def total(terms: Array) -> list[float]:
        return [float(weights @ terms), np.sqrt(weights @ (terms - np.average(terms, weights=weights)) ** 2)]

    result = dict(zip(("elpd", "se"), total(elpd), strict=True)) | {"unreliable_rows": unreliable}
    if other is not None:
        if summed_aic([other.rate], [rate]).loglik != other.rate.loglik:
            raise AnalysisError(
                f"rates.{rate.name}: the two responses are on different scales. Use one.", code="not-comparable"
            )
        result |= dict(zip(("difference", "difference_se"), total(elpd - _pointwise(other)[0]), strict=True))
    return pd.Series(result, name=rate.name)


def _pointwise(sampled: SampledRate) -> tuple[Array, int]:
    """Each row's expected log predictive density, and the number of rows for which that is unreliable."""
    from ipmstats.uncertainty.posterior.to_arviz import leave_one_out

    rate, draws = sampled.rate, draws_of(sampled.chains, sampled.rate, _MOST_DRAWS)
    chunks = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, rate.n, _ROWS_AT_ONCE))
    parts = [leave_one_out(row_log_likelihood(rate, draws, rows)[None]) for rows in chunks]
    elpd, shapes = (np.concatenate(each) for each in zip(*parts, strict=True))
    if unreliable := int((shapes > _WORST_K).sum()):
        warn(
            "loo-unreliable",
            f"rates.{rate.name}: Pareto's k is above {_WORST_K} in {unreliable:,} rows, so LOO is not to be trusted. "
            "Compare by AIC.",
        )
    return elpd, unreliable
