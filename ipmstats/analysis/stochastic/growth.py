"""Beside lambda_s: the variance of log numbers, and the forgetting of structure."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.stochastic.preconditions import require_unlimited, warn_if_constant
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.results import Estimate

_BATCHES = 16
_CYCLES, _MOST_LAGS = 4, 600


def autocovariance(series: Array, lags: int) -> Array:
    """Along the first axis, at lags 0 to ``lags``."""
    count = len(series)
    power = np.abs(np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)) ** 2
    return np.fft.irfft(power, axis=0)[: lags + 1] / count


def long_run_variance(series: Array, cycle: float = 0.0) -> Estimate:
    """The sum of the autocovariances at all lags: the spectrum at frequency 0 of an autoregression chosen by AIC.

    The order may be enough to span a ``cycle`` in the years several times.
    Its error is from the same fit to pieces of the series.
    """
    if np.ptp(series) < 1e-12:
        return Estimate(0.0, 0.0)

    def fitted(covariances: Array, order: int) -> tuple[float, float]:
        slopes = scipy.linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1]) if order else np.zeros(0)
        noise = max(covariances[0] - slopes @ covariances[1 : order + 1], 1e-300)
        return noise, noise / (1 - slopes.sum()) ** 2

    most = min(int(max(10 * math.log10(len(series)), _CYCLES * cycle)), len(series) // (4 * _BATCHES), _MOST_LAGS)
    covariances = autocovariance(series, most)
    fits = [fitted(covariances, order) for order in range(most + 1)]
    order = int(np.argmin([len(series) * math.log(noise) + 2 * order for order, (noise, _) in enumerate(fits)]))
    batches = [
        fitted(autocovariance(batch, order), order)[1] if np.ptp(batch) > 1e-12 else 0.0
        for batch in np.array_split(series, _BATCHES)
    ]
    return Estimate(float(fits[order][1]), float(np.std(batches, ddof=1)) / math.sqrt(_BATCHES))


def log_variance(demography: Demography) -> Estimate:
    """Sigma^2, the yearly growth in the variance of log numbers: lim Var(log N_t) / t (Tuljapurkar 1989, 2.3.8).

    Returns
    -------
    Estimate
        The variance, which is 0 in a constant environment or a given sequence of years.
    """
    require_unlimited(demography, "sigma2")
    if warn_if_constant(demography) or demography.years.exact:
        return Estimate(0.0, 0.0)
    return long_run_variance(demography.run.log_growth[demography.years.burn_in :], demography.years.cycle)


def lyapunov_exponents(demography: Demography) -> dict[str, Estimate]:
    """The first two Lyapunov exponents. Differences in starting structure fade as exp(-gap t).

    The second is the growth of a difference between two structures, from which the part along the population itself is
    removed each year (Tuljapurkar 1989, 4.3).

    Returns
    -------
    dict of Estimate
        ``first``, which is log lambda_s; ``second``; and the ``gap`` between them.
    """
    require_unlimited(demography, "The second Lyapunov exponent")
    warn_if_constant(demography)
    run, years, cells = demography.run, demography.years, demography.structure.space.size
    if cells == 1:
        raise AnalysisError("A population without structure has no second Lyapunov exponent.", code="undefined")
    first, growth = run.log_growth, np.zeros(len(years))
    difference = np.random.default_rng(0).standard_normal(cells)
    difference -= difference.sum() * run.starts[0]
    for segment in run.segments():
        for t, row in enumerate(segment.rows):
            difference = segment.kernels.row_operator(row).apply(difference)
            whole = np.abs(difference).sum()
            difference -= difference.sum() * segment.structures[t + 1]
            size = np.abs(difference).sum()
            if size <= 1e-13 * max(whole, segment.growth[t]):  # This year wipes out all trace of the past.
                return {"first": years.mean(first), "second": Estimate(-np.inf, 0.0), "gap": Estimate(np.inf, 0.0)}
            difference /= size
            growth[segment.span.start + t] = math.log(size)
    return {"first": years.mean(first), "second": years.mean(growth), "gap": years.mean(first - growth)}


def variance_shares(demography: Demography) -> dict[str, float]:
    """Shares of the variance in N_{t+1} / N_t (Tuljapurkar 1989, 7.2).

    "rates" is the variance of each year's kernel applied to the mean kernel's stable structure, and "structure" that of
    the mean kernel applied to each year's structure. "interaction" is the rest, covariances included.
    """
    require_unlimited(demography, "The split of variance between rates and structure")
    if not demography.environment.varies:
        raise AnalysisError("The environment does not vary, so there is no variance to share.", code="undefined")
    run, mean, weights = demography.run, demography.mean_kernel, demography.years.weights
    run.require_survivors()
    contribution = mean.operator.apply(np.ones(mean.operator.size), transpose=True)
    by_rates, by_structure = np.empty(len(weights)), np.empty(len(weights))
    for segment in run.segments():
        by_rates[segment.span] = segment.kernels.apply_each_row(mean.stable_structure).sum(axis=1)[segment.rows]
        by_structure[segment.span] = segment.structures[:-1] @ contribution
    total, rates, structure = (float(weights @ (x - weights @ x) ** 2) for x in (run.growth, by_rates, by_structure))
    if total < 1e-24:
        raise AnalysisError("Growth is the same in every year, so there is no variance to share.", code="undefined")
    return {"rates": rates / total, "structure": structure / total, "interaction": 1 - (rates + structure) / total}
