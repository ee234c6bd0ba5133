"""Monte Carlo errors for results that are not simple means over a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, collect
from ipmstats.results import Estimate

_REPEATS = 8
_SHORTEST_REPEAT = 500


def with_monte_carlo_errors(
    find: Callable[[Demography], Mapping[str, float]], demography: Demography
) -> dict[str, Estimate]:
    """The values that ``find`` gives, with errors from their scatter over shorter runs with other seeds.

    A draw of the parameters has no use for the errors, so they are not computed for one.
    """
    found, length = find(demography), len(demography.years)
    if demography.years.exact or not demography.environment.varies:
        return {name: Estimate(value, 0.0) for name, value in found.items()}
    if demography.origin is not None:
        return {name: Estimate(value) for name, value in found.items()}
    short = max(length // _REPEATS, min(length, _SHORTEST_REPEAT))
    try:
        with collect():
            repeats = [
                find(replace(demography, length=short, seed=seed)) for seed in _other_seeds(demography.seed, _REPEATS)
            ]
    except AnalysisError:  # A short run may not show that a resident persists.
        return {name: Estimate(value, math.nan) for name, value in found.items()}
    return {
        name: Estimate(value, float(np.std([repeat[name] for repeat in repeats], ddof=1)) * math.sqrt(short / length))
        for name, value in found.items()
    }


def _other_seeds(seed: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(count).tolist()


def quantile_with_error(values: Array, level: float, error: float) -> Estimate:
    """A quantile of ``values``. Its error is half the range that it covers as ``level`` moves by +- ``error``."""
    levels = np.clip([level - error, level, level + error], 0, 1)
    lower, middle, upper = np.quantile(values, levels, method="inverted_cdf").tolist()
    return Estimate(middle, (upper - lower) / 2)
