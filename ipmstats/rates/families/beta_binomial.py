"""Successes in a known number of trials, whose chance itself varies from row to row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import Jet
from ipmstats.rates.families.base import Parameters
from ipmstats.rates.families.binary import Binomial, log_choose
from ipmstats.rates.families.common import Discrete, floor_count, times_log

_TERMS_AT_A_TIME = 500_000
_LEAST_LOG_CHANCE = -200.0  # Below it, the square of a shape's inverse would overflow in the derivatives.


class BetaBinomial(Discrete):
    """Binomial, with a chance from a beta distribution whose shapes are mu phi and (1 - mu) phi.

    As phi grows it becomes the binomial.
    """

    name, may_reach_bounds = "beta_binomial", ("mu",)

    def __init__(self, link: str) -> None:
        self.binomial, self.links = Binomial(link), {"mu": link, "phi": "log"}

    def inverse_link(self, parameter: str, eta: Any) -> Any:
        return self.binomial.inverse_link("mu", eta) if parameter == "mu" else super().inverse_link(parameter, eta)

    def _log_chance(self, y: Array, p: Parameters, log_chances: Sequence[Any], phi: Any) -> Any:
        """The binomial's terms, each with a correction that falls to 0 as phi grows."""
        total = log_choose(p["trials"], y) - autodiff.log_rising(phi, p["trials"])
        for count, log_chance in zip((y, p["trials"] - y), log_chances, strict=True):
            tiny = autodiff.value_of(log_chance) < _LEAST_LOG_CHANCE
            shape = phi * autodiff.exp(autodiff.where(tiny, _LEAST_LOG_CHANCE, log_chance))
            total = total + times_log(count, log_chance) + autodiff.log_rising(shape, count)
        return total

    def log_density_in_support(self, y: Array, p: Mapping[str, Any]) -> Any:
        """For arrays only, since the derivatives do not use it."""
        return self._log_chance(y, p, (np.log(p["mu"]), np.log1p(-p["mu"])), p["phi"])

    def log_density_of_predictors(self, y: Array, eta: Sequence[Jet], known: Parameters) -> Jet:
        return self._log_chance(y, known, self.binomial.log_chances(eta[0]), autodiff.exp(eta[1]))

    def _chance_between(self, first: Array | float, last: Array | float, p: Parameters) -> Array:
        """P(first <= Y <= last), term by term, as there is no closed form."""
        names = ("mu", "phi", "trials")
        arrays = np.broadcast_arrays(first, np.minimum(last, p["trials"]), *(p[name] for name in names))
        low, high, *values = (np.array(x, dtype=float).ravel() for x in arrays)
        total = 0 * (low + high + sum(values))
        while (active := np.flatnonzero(low <= high)).size:
            width = int(min((high - low)[active].max() + 1, 1 + _TERMS_AT_A_TIME // active.size, 64 + low.max()))
            counts = low[active, None] + np.arange(width)
            terms = np.exp(self.log_density(counts, {n: x[active, None] for n, x in zip(names, values, strict=True)}))
            total[active] += np.where(counts <= high[active, None], terms, 0.0).sum(axis=1)
            low += width
        return np.minimum(total, 1.0).reshape(arrays[0].shape)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return np.where(y >= p["trials"], 1.0, self._chance_between(0.0, np.where(y < 0, -1, floor_count(y)), p))

    def sf(self, y: Array, p: Parameters) -> Array:
        return np.where(y < 0, 1.0, self._chance_between(floor_count(y) + 1, np.inf, p))

    def mean(self, p: Parameters) -> Array:
        return self.binomial.mean(p)

    def variance(self, p: Parameters) -> Array:
        return self.binomial.variance(p) * (p["phi"] + p["trials"]) / (p["phi"] + 1)

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        mu, phi, trials = np.broadcast_arrays(p["mu"], p["phi"], p["trials"])
        shapes = (np.maximum(share * phi, np.finfo(float).tiny) for share in (mu, 1 - mu))
        return self.binomial.sample(rng, {"mu": np.asarray(rng.beta(*shapes)), "trials": trials})

    def invalid(self, p: Parameters) -> str | None:
        return self.binomial.invalid(p) or super().invalid(p)

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return self.binomial.outside_support(y, known)

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [*self.binomial.start(y, weights, known), np.full(len(y), 1.5)]
