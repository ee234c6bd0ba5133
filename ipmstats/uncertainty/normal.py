"""Draws from the normal approximation to each block's estimates."""

from __future__ import annotations

import math

import numpy as np

from ipmstats.errors import IpmError, collect, listing, warn
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.dependence import coupled_draws
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.workers import draw_count

_BEYOND_PROFILE = 1.2


def normal_draws(scenario: Scenario, n: int, seed: int) -> DrawSet:
    fitted = scenario.require_estimate()
    vectors = np.tile(fitted.estimate, (draw_count(n, len(fitted.estimate)), 1))
    for block in fitted.blocks:
        vectors[:, block.positions] = block.normal_draws(len(vectors), seed)
    vectors = coupled_draws(fitted, vectors)
    with collect(forward=True) as notices:
        warn_if_not_normal(fitted)
    words = covers(fitted, "from the normal approximation to each rate's fit")
    return DrawSet.of(scenario, vectors, "normal", seed, words, notices)


def warn_if_not_normal(fitted: FittedModel) -> None:
    doubtful = [
        f"{rate.name} ({notice.code})"
        for rate in fitted.regressions.values()
        for notice in rate.warnings
        if notice.code in ("separation", "no-convergence", "zero-variance")
    ]
    if doubtful:
        warn(
            "not-normal",
            f"The likelihood is far from normal in {listing(dict.fromkeys(doubtful))}, so these standard errors and "
            "intervals cannot be trusted. Use the bootstrap or a posterior.",
        )
    for rate in fitted.regressions.values():
        _warn_if_beyond_profile(rate)


def _warn_if_beyond_profile(rate: FittedRegression) -> None:
    """Near 0 the likelihood of an SD is flat, so its curvature there says little about how large the SD can be."""
    places = np.arange(len(rate.values))
    for position in (int(x) for part in rate.regression.random for x in places[part.sds]):
        sd, error = rate.values[position], math.sqrt(rate.covariance[position, position])
        if not error > sd > 0:
            continue
        try:
            limit = rate.sample_fit.engine.profile_interval(position)[1]
        except IpmError:  # There is no profile to vouch for it.
            limit = math.nan
        if not (reach := sd + 2 * error) <= _BEYOND_PROFILE * limit:
            profile = f", and its profile likelihood allows {limit:.3g}" if math.isfinite(limit) else ""
            warn(
                "not-normal",
                f"{rate.name}.{rate.regression.parameter_names[position]} is estimated near 0 ({sd:.3g}). The normal "
                f"approximation lets it reach {reach:.3g}{profile}, so what rests on it cannot be trusted. Use the "
                "bootstrap or a posterior.",
            )
