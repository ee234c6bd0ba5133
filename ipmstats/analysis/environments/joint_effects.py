"""Random year effects with the covariance that real years have, across all the rates.

Conditional modes are shrunk towards 0, and maximum likelihood takes no account of the mean that it estimates, so the
fitted years vary too little. Here they are moved, as little as will do, until their covariance is an unbiased estimate
of that among years. docs/environments.md has the formulas.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmstats.analysis.environments.arma import symmetric_power
from ipmstats.analysis.environments.choose import random_year_rates
from ipmstats.arrays import Array
from ipmstats.kernels.vital import VitalRates

_NO_SPREAD = 1e-8


class _Effect(NamedTuple):
    """One random term of one rate.

    sd, modes: the positions in the vector of its SD, and of its mode in each year type.
    variance_factor: the unbiased variance over the fitted one.
    shrinkage: the variance of the effects in the vector over the fitted one.
    reliability: the squared correlation of the effects in the vector with the true ones.
    on_log_mean: whether it is added to the log of the rate's mean.
    """

    sd: int
    modes: Array
    variance_factor: float
    shrinkage: float
    reliability: float
    on_log_mean: bool


def with_joint_effects(vital: VitalRates, parameters: Array, counts: Array | None, estimate: Array | None) -> Array:
    """The vector with corrected year effects and SDs.

    ``counts`` says how often each year type was drawn. Give the ``estimate`` if the effects are not modes, but draws
    from their distribution about it. Those have their whole spread, and only their correlations are too weak.
    """
    counts = np.ones(len(vital.years)) if counts is None else counts
    effects = [x for rate in random_year_rates(vital) for x in _effects(vital, rate, parameters, counts, estimate)]
    if not effects:
        return parameters
    used = counts > 0
    weights, positions = counts[used] / counts.sum(), np.column_stack([x.modes[used] for x in effects])
    factor, shrinkage, reliability = np.array([(x.variance_factor, x.shrinkage, x.reliability) for x in effects]).T
    modes = parameters[positions]
    centre = weights @ modes
    spread = np.sqrt(weights @ (modes - centre) ** 2)
    scores = _with_true_correlation((modes - centre) / spread, weights, reliability)
    moved = centre + scores * spread * np.sqrt(factor / shrinkage)
    # More spread on a log scale would raise the mean, which the census has estimated well enough.
    for column in np.flatnonzero([x.on_log_mean for x in effects]):
        moved[:, column] -= np.log(weights @ np.exp(moved[:, column]) / (weights @ np.exp(modes[:, column])))
    corrected = parameters.copy()
    corrected[positions] = moved
    corrected[[x.sd for x in effects]] *= np.sqrt(factor)
    return corrected


def _effects(vital: VitalRates, rate: str, parameters: Array, counts: Array, estimate: Array | None) -> list[_Effect]:
    """Those that differ among the years."""
    regression, model = vital.regressions[rate], vital.description
    by, own = str(model.environment.by), np.arange(len(parameters))[vital.layout.slices[rate]]
    by_level, year_types = regression.effects(own, by), vital.year_positions[rate]
    weights = np.ones(len(by_level))
    weights[year_types] = counts
    # The mean, and each coefficient of something that is the same for all in a year, uses up one of the years.
    fitted = 1 + len(regression.spec.variables & {by, *model.environment.covariates, *model.totals})
    sds = np.concatenate([own[part.sds] for part in regression.parts_of(by)])
    spare, best, found = max(weights.sum() - fitted, 1), parameters if estimate is None else estimate, []
    for sd, modes, term in zip(sds, by_level.T, regression.effect_terms(by), strict=True):
        if best[sd] > 0 and min(np.ptp(x[modes][year_types[counts > 0]]) for x in (best, parameters)) > _NO_SPREAD:
            # At the maximum of the likelihood, the mean square of the modes falls short of the variance by this.
            share = min(np.average(best[modes] ** 2, weights=weights) / best[sd] ** 2, 1.0)
            reliability = (share * spare + fitted) / (spare + fitted)
            shrinkage, reliability = (share, reliability) if estimate is None else (1.0, share * reliability)
            factor = 1 + fitted / (shrinkage * spare)
            on_log_mean = term == "Intercept" and _has_log_link(vital, rate)
            found.append(_Effect(int(sd), modes[year_types], factor, shrinkage, reliability, on_log_mean))
    return found


def _has_log_link(vital: VitalRates, rate: str) -> bool:
    return bool(np.isclose(vital.regressions[rate].family.inverse_link("mu", np.array(1.0)), np.e))


def _with_true_correlation(scores: Array, weights: Array, reliability: Array) -> Array:
    """The nearest standard scores whose correlation is not weakened by sampling error (Spearman's correction)."""
    weighted = scores * np.sqrt(weights)[:, None]
    correlation = weighted.T @ weighted / np.sqrt(np.outer(reliability, reliability))
    np.fill_diagonal(correlation, 1.0)
    # The root drops any negative eigenvalue, as few years and weak effects can give.
    root = symmetric_power(correlation.clip(-1, 1))
    left, sizes, right = np.linalg.svd(weighted @ root, full_matrices=False)
    kept = sizes > _NO_SPREAD
    nearest = left[:, kept] @ right[kept] @ root
    return nearest / np.linalg.norm(nearest, axis=0) / np.sqrt(weights)[:, None]
