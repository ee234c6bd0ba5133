"""Predictive checks: statistics of the data beside those of data simulated from draws."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.posterior.likelihood import row_parameters
from ipmstats.uncertainty.posterior.priors import Draw


def _statistics(y: Array, rate: FittedRegression, fitted: Array, spread: Array) -> dict[str, float]:
    support, weights = rate.regression.family.support, rate.sample_fit.sample.weights
    mean = np.average(y, weights=weights)
    found = {"mean": mean, "sd": np.sqrt(np.average((y - mean) ** 2, weights=weights))}
    if support == "binary":
        return {
            "mean": mean,
            "mean of the likelier half": np.average(y, weights=weights * (fitted >= np.median(fitted))),
        }
    if support == "count":
        return found | {"zeros": np.average(y == 0, weights=weights), "largest": y.max()}
    # The shape is that of the residuals, by quantiles, which one wild row cannot upset.
    q = np.quantile(
        (y - fitted) / spread, [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99], weights=weights, method="inverted_cdf"
    )
    return found | {"skew": (q[5] + q[1] - 2 * q[3]) / (q[5] - q[1]), "tails": (q[6] - q[0]) / (q[4] - q[2]) / 3.449}


def predictive_check(rate: FittedRegression, draws: Iterable[Draw], rng: np.random.Generator) -> pd.DataFrame:
    """``p`` is the share of simulations above the observed value: near 0 or 1, the model misses that feature.

    Skew is 0, and tails are 1, for a normal distribution.
    """
    problem, at_estimate = rate.sample_fit.sample.problem, rate.sample_fit.row_parameters()
    family = problem.family
    if family.support == "continuous":
        low, fitted, high = (family.quantile(np.array(q), at_estimate) for q in (0.25, 0.5, 0.75))
    else:
        low, fitted, high = np.zeros(1), family.mean(at_estimate), np.ones(1)
    with np.errstate(all="ignore"):
        samples = (family.sample(rng, row_parameters(problem, draw.estimates, draw.effects)) for draw in draws)
        simulated = pd.DataFrame([_statistics(y, rate, fitted, high - low) for y in samples])
        observed = pd.Series(_statistics(problem.response, rate, fitted, high - low))
    ends = simulated.quantile([0.025, 0.5, 0.975]).T.set_axis(["lower", "median", "upper"], axis="columns")
    p = (simulated > observed).mean() + (simulated == observed).mean() / 2
    return pd.concat({"observed": observed, **ends, "p": p}, axis="columns").rename_axis("statistic")


def row_log_likelihood(rate: FittedRegression, draws: Iterable[Draw], rows: slice) -> Array:
    """(draws, rows), given the random effects."""
    problem = rate.sample_fit.sample.problem
    each = (
        {name: x[rows] for name, x in row_parameters(problem, draw.estimates, draw.effects).items()} for draw in draws
    )
    return np.array([problem.family.log_density(problem.response[rows], parameters) for parameters in each])
