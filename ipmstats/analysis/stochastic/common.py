"""What the stochastic analyses share: refusals, one year's kernel, and Monte Carlo errors by repeated runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, collect, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.operator import Operator
from ipmstats.results import Estimate

_REPEATS = 8
_SHORTEST_REPEAT = 500


def note_constant(demography: Demography) -> bool:
    """Whether one kernel holds in all years. If so, the user is told."""
    if demography.constant:
        warn("constant-environment", "The environment does not vary, so this is the deterministic result.")
    return demography.constant


def require_unlimited(demography: Demography, result: str) -> None:
    if demography.density_dependent:
        raise AnalysisError(
            f"{result} is for a population that grows or declines without limit, and density limits this one. "
            "Look at its 'population', or simulate it with a forecast.",
            code="density-dependent",
        )


def in_row(kernels: Kernels, row: int, scales: Array | float = 1.0) -> Operator:
    """The kernel of one row, with a factor on each path."""
    weights = np.zeros((kernels.conditions.rows, len(kernels.structure.paths)))
    weights[row] = scales
    return Operator(kernels.factors, weights)


def each_row(kernels: Kernels, vector: Array, *, transpose: bool = False) -> Array:
    """(rows, cells): each row's kernel applied to the vector."""
    return np.array([in_row(kernels, row).apply(vector, transpose=transpose) for row in range(kernels.conditions.rows)])


def with_monte_carlo_errors(
    find: Callable[[Demography], Mapping[str, float]], demography: Demography
) -> dict[str, Estimate]:
    """What ``find`` gives, with errors from its scatter over shorter runs in other years.

    A draw of the parameters has no use for the errors, and is spared them.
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
                find(replace(demography, length=short, seed=seed)) for seed in other_seeds(demography.seed, _REPEATS)
            ]
    except AnalysisError:  # A short run may not show that a resident persists.
        return {name: Estimate(value, math.nan) for name, value in found.items()}
    return {
        name: Estimate(value, float(np.std([repeat[name] for repeat in repeats], ddof=1)) * math.sqrt(short / length))
        for name, value in found.items()
    }


def other_seeds(seed: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(count).tolist()


def quantile_with_error(values: Array, level: float, error: float) -> Estimate:
    """A quantile, with half the range that an ``error`` in its level spans."""
    levels = np.clip([level - error, level, level + error], 0, 1)
    lower, middle, upper = np.quantile(values, levels, method="inverted_cdf").tolist()
    return Estimate(middle, (upper - lower) / 2)
