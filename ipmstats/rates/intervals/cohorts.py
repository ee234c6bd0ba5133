"""Following individuals year by year through the sizes that nobody saw.

The trait of an individual's possible survivors is kept as a normal distribution on the scale of growth's response.
Each year weights it by survival and then moves it, by Gauss-Hermite quadrature.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from ipmstats.arrays import Array
from ipmstats.rates.intervals.yearly import Evaluated, YearlyRate

NODES, _WEIGHTS = roots_hermitenorm(5)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LEAST_SPREAD = 1e-5  # Of the nodes, so that they give a slope even in the first year.


class Year(NamedTuple):
    """One year, or the ``share`` of it that falls within each row's interval. Arrays are (rows, 1) or (rows, nodes).

    weights: of the nodes among the survivors. log_survival: over the share.
    mean, variance: at its end. slope: of that mean by the one at its start.
    response: how much a node's next value moves with growth's predictor. noise: the variance that the year adds there.
    """

    share: Array
    weights: Array
    log_survival: Array
    fate: Evaluated | None
    growth: Evaluated | None
    mean: Array
    variance: Array
    slope: Array
    response: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Life:
    """The yearly rates that carry an individual through an interval. Either may be unknown."""

    fate: YearlyRate | None = None
    growth: YearlyRate | None = None
    states: tuple[str, ...] = ()
    ages: tuple[str, ...] = ()

    def start(self, columns: Mapping[str, Array], size: int) -> dict[str, Array]:
        """(size, 1) for each state that the table has. A missing value is taken as a middle one."""
        found = {name: columns[name] for name in self.states if name in columns and columns[name].dtype == float}
        middle = {name: np.median(x[~np.isnan(x)]) for name, x in found.items() if not np.isnan(x).all()}
        return {name: np.where(np.isnan(found[name]), x, found[name])[:, None] for name, x in middle.items()}

    def follow(self, columns: Mapping[str, Array], years: Array, spread: Array | float = 0.0) -> Iterator[Year]:
        """Each year of the longest interval. ``spread`` is the SD of the trait at the start."""
        size, fate, first = len(years), self.fate, self.start(columns, len(years))
        scale = self.growth.scale if self.growth else None
        growth = self.growth if scale is not None and scale.trait in first else None
        usable = [rate.usable(columns, size) if rate else {} for rate in (fate, growth)]
        ones = np.ones((size, 1))
        mean = variance = origin = least = 0 * ones
        if growth and scale:
            mean = origin = scale.of(first[scale.trait], first)
            variance = (spread * scale.slope(first[scale.trait], first)) ** 2 * ones
            least = _LEAST_SPREAD * np.abs(scale.slope(first[scale.trait], first)) * np.abs(first[scale.trait]).max()
        for year in range(int(np.ceil(years.max() - 1e-9))):
            share = np.clip(years[:, None] - year, 0, 1)
            states = first | {name: first[name] + year for name in self.ages if name in first}
            moved, nodes = set(self.ages), mean + np.sqrt(variance + least**2) * NODES
            if growth and scale:
                gamma = growth.regression.spec.family == "gamma"
                nodes = np.where(origin > 0, np.maximum(nodes, mean / 10), nodes) if gamma else nodes
                states[scale.trait] = scale.to_trait(nodes, first, first[scale.trait])
                moved.add(scale.trait)
            chances = fate.at(usable[0], states, moved) if fate else None
            weights = WEIGHTS * ones
            if fate and chances:
                weights = weights * np.fmax(fate.survival(chances.parameters["mu"]), 1e-300) ** share
            alive = weights.sum(axis=1, keepdims=True)
            weights, grown, slope, response, noise = weights / alive, None, ones, 0 * ones, 0 * ones
            if growth and scale:
                grown = growth.at(usable[1], states, moved)
                mu, sigma = grown.parameters["mu"], grown.parameters["sigma"]
                arrival = scale.to_trait(mu, states, states[scale.trait])
                response = scale.slope(arrival, first) / scale.slope(arrival, states) * (mu if gamma else 1.0)
                noise, later = share * (sigma * response) ** 2, nodes + share * (scale.of(arrival, first) - nodes)
                before, mean = nodes - expected(weights, nodes), expected(weights, later)
                slope = expected(weights, before * (later - mean)) / np.fmax(expected(weights, before**2), 1e-300)
                variance = expected(weights, (later - mean) ** 2 + noise)
            yield Year(share, weights, np.log(alive), chances, grown, mean, variance, slope, share * response, noise)


def expected(weights: Array, values: Array) -> Array:
    """The weighted sum over the nodes, as (rows, 1)."""
    return (weights * values).sum(axis=1, keepdims=True)


def weighted_design(weights: Array, design: Array) -> Array:
    """(rows, columns), from (rows, nodes) and a design that broadcasts against that."""
    return np.einsum("nq,nqp->np", weights, np.broadcast_to(design, (*weights.shape, design.shape[-1])))
