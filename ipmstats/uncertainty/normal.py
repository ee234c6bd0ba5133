"""Draws from the normal approximation to each block's estimates."""

from __future__ import annotations

import numpy as np

from ipmstats.errors import collect, listing, warn
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.workers import draw_count


def normal_draws(scenario: Scenario, n: int, seed: int) -> DrawSet:
    fitted = scenario.require_estimate()
    vectors = np.tile(fitted.estimate, (draw_count(n, len(fitted.estimate)), 1))
    for block in fitted.blocks:
        vectors[:, block.positions] = block.normal_draws(len(vectors), seed)
    with collect(forward=True) as notices:
        warn_if_not_normal(fitted)
    words = covers(fitted, "each rate by itself, from the normal approximation to its fit")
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
