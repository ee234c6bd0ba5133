"""The small-noise approximation to log lambda_s (Tuljapurkar 1989, 4.2.6).

With B_t = K_t - K, and lambda, v and w those of the mean kernel K,

    log lambda_s = log lambda - E[(v . B_t w)^2] / (2 lambda^2) + sum_i E[v . B_{t+i} Q_i B_t w] / lambda^2,

where Q_i = (K / lambda)^(i-1) - w v', and the sum runs over lags i from 1. Nothing is simulated.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.chains import Chain
from ipmstats.analysis.environments.choose import year_sources
from ipmstats.analysis.stochastic.preconditions import require_unlimited, warn_if_constant
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.kernels.builder import Kernels

_MOST_LAGS = 20_000


@dataclass(frozen=True, eq=False)
class SmallNoise:
    """The vectors from which the approximation is made, with a row for each row of the conditions.

    left, right: B' v / lambda and B w / lambda.
    chain: how the rows follow each other, or None if independently.
    """

    mean: ConstantKernel
    left: Array
    right: Array
    chain: Chain | None

    @classmethod
    def of(cls, demography: Demography) -> SmallNoise:
        require_unlimited(demography, "The small-noise approximation")
        mean = demography.mean_kernel
        chain = None if warn_if_constant(demography) else demography.environment.chain(demography.parameters)
        return cls(mean, *_deviations(mean, mean.kernels), chain)

    @functools.cached_property
    def lagged_by_state(self) -> Array:
        return np.zeros_like(self.right) if self.chain is None else _over_lags(self.mean, self.chain, self.right)

    @functools.cached_property
    def lagged(self) -> Array:
        """The sum over lags of earlier years' deviations, whose product with ``left`` is the serial term."""
        return self.lagged_by_state if self.chain is None else self.chain.by_row(self.lagged_by_state, len(self.right))

    def terms(self, left: Array | None = None) -> tuple[float, float]:
        """The variance term and the serial term, or the parts of them that some deviations account for."""
        left, mean = self.left if left is None else left, self.mean
        covariance = mean.chances @ ((left @ mean.stable_structure) * (self.right @ mean.reproductive_value))
        return -float(covariance) / 2, float((left * self.lagged).sum())

    @property
    def log_growth_rate(self) -> float:
        return math.log(self.mean.growth_rate) + sum(self.terms())

    def by_source(self) -> dict[str, tuple[float, float]]:
        """Each source's covariance with the whole, found with the others held at their average.

        "interaction" is what the sources do only together, which is of higher order.
        """
        kernels, chances = self.mean.kernels, self.mean.chances
        conditions, sources, parts = kernels.conditions, year_sources(kernels.structure.vital), {}
        for source in sorted(sources - conditions.held):
            means = {name: chances @ values for name, values in conditions.values.items() if name != source}
            for each in kernels.structure.description.environment.catastrophes.values():
                if (since := each.since) and since in means:  # It may be a category, so it takes a value that it has.
                    means[since] = conditions.values[since] if each.name == source else conditions.yearly[since][0]
            alone = replace(conditions.with_values(means), held=sources - {source})
            parts[source] = self.terms(_deviations(self.mean, Kernels(kernels.structure, kernels.parameters, alone))[0])
        variance, serial = np.array(self.terms()) - np.reshape(list(parts.values()), (-1, 2)).sum(axis=0)
        return parts | {"interaction": (float(variance), float(serial))}


def _deviations(mean: ConstantKernel, kernels: Kernels) -> tuple[Array, Array]:
    left = kernels.apply_each_row(mean.reproductive_value, transpose=True) / mean.growth_rate
    right = kernels.apply_each_row(mean.stable_structure) / mean.growth_rate
    return left - mean.chances @ left, right - mean.chances @ right


def _over_lags(mean: ConstantKernel, chain: Chain, right: Array) -> Array:
    """For each state of the chain, sum_i E[Q_i B_t w; year t + i is in that state] / lambda."""
    value, structure = mean.reproductive_value, mean.stable_structure
    term = chain.chances[:, None] * right[chain.rows]
    total, scale = np.zeros_like(term), float(np.abs(term).sum())
    for _ in range(_MOST_LAGS):
        term = chain.forward(term - np.outer(term @ value, structure))
        total += term
        term = mean.operator.apply(term) / mean.growth_rate
        if np.abs(term).sum() <= 1e-12 * scale:
            return total
    raise AnalysisError(
        "The serial term of the small-noise approximation does not converge: both the years and the structure cycle.",
        code="undefined",
    )
