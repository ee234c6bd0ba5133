"""Counts: Poisson and negative binomial, plain, without zeros, and with extra zeros."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import Jet, JetOrArray
from ipmstats.rates.families.base import Derivatives, Parameters
from ipmstats.rates.families.common import Discrete, extend_tail, floor_count, times_log

_ZERO = np.zeros(())


class Poisson(Discrete):
    """P(y) = exp(-mu) mu^y / y!."""

    name, may_reach_bounds = "poisson", ("mu",)
    links: Mapping[str, str] = {"mu": "log"}

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        return times_log(y, autodiff.log(p["mu"])) - p["mu"] - special.gammaln(y + 1)

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        second = self.third_derivatives(y, eta, known)
        return Derivatives(y * eta[0] + second[0] - special.gammaln(y + 1), y + second, second[None])

    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        return -np.exp(np.minimum(np.broadcast_arrays(eta[0], y)[0], 300.0))[None]

    def cdf(self, y: Array, p: Parameters) -> Array:
        return extend_tail(y, special.gammaincc(floor_count(y) + 1, p["mu"]), 0.0)

    def sf(self, y: Array, p: Parameters) -> Array:
        return extend_tail(y, special.gammainc(floor_count(y) + 1, p["mu"]), 1.0)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["mu"]

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return np.asarray(rng.poisson(np.minimum(p["mu"], 1e18)), dtype=float)

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [np.log(y + 0.5)]


class NegativeBinomial(Discrete):
    """Mean mu and variance mu + mu^2 / theta. As theta grows it becomes the Poisson."""

    name, may_reach_bounds = "negative_binomial", ("mu",)
    links: Mapping[str, str] = {"mu": "log", "theta": "log"}

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        mu, theta = p["mu"], p["theta"]
        shrink = (theta + y) * autodiff.log1p(mu / theta)
        return autodiff.log_rising(theta, y) - special.gammaln(y + 1) + times_log(y, autodiff.log(mu)) - shrink

    def cdf(self, y: Array, p: Parameters) -> Array:
        return extend_tail(y, special.betaincc(floor_count(y) + 1, p["theta"], p["mu"] / (p["mu"] + p["theta"])), 0.0)

    def sf(self, y: Array, p: Parameters) -> Array:
        return extend_tail(y, special.betainc(floor_count(y) + 1, p["theta"], p["mu"] / (p["mu"] + p["theta"])), 1.0)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["mu"] + p["mu"] ** 2 / p["theta"]

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return Poisson().sample(rng, {"mu": rng.gamma(p["theta"], p["mu"] / p["theta"])})

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [np.log(y + 0.5), np.full(len(y), 0.5)]


class ZeroTruncated(Discrete):
    """P(y) = Q(y) / (1 - Q(0)) for y > 0. The parameters are those of the untruncated distribution Q, ``base``."""

    def __init__(self, base: Discrete) -> None:
        self.base, self.name, self.links = base, f"zero_truncated_{base.name}", base.links

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        log_zero = -p["theta"] * autodiff.log1p(p["mu"] / p["theta"]) if "theta" in p else -p["mu"]
        return self.base.log_density_in_support(y, p) - autodiff.log_complement(log_zero)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return 1 - self.sf(y, p)

    def sf(self, y: Array, p: Parameters) -> Array:
        return self.base.sf(np.maximum(y, 0), p) / self.base.sf(_ZERO, p)

    def mean(self, p: Parameters) -> Array:
        return p["mu"] / self.base.sf(_ZERO, p)

    def variance(self, p: Parameters) -> Array:
        return np.maximum((self.base.variance(p) + p["mu"] ** 2) / self.base.sf(_ZERO, p) - self.mean(p) ** 2, 0.0)

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return super().outside_support(y, known)[0] | (y == 0), "whole numbers, 1 or more"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return self.base.start(y - 1, weights, known)


class ZeroInflated(Discrete):
    """A structural zero with probability ``zero``, and otherwise a draw from the ``base`` distribution."""

    may_reach_bounds = ("mu", "zero")

    def __init__(self, base: Discrete) -> None:
        self.base, self.name, self.links = base, f"zero_inflated_{base.name}", {**base.links, "zero": "logit"}

    def _log_mixture(
        self, y: Array, p: Mapping[str, JetOrArray], log_zero: JetOrArray, log_other: JetOrArray
    ) -> JetOrArray:
        log_count = log_other + self.base.log_density_in_support(y, p)
        larger = autodiff.value_of(log_count) > autodiff.value_of(log_zero)
        high, low = autodiff.where(larger, log_count, log_zero), autodiff.where(larger, log_zero, log_count)
        return autodiff.where(y == 0, high + autodiff.log1p(autodiff.exp(low - high)), log_count)

    def log_density_in_support(self, y: Array, p: Mapping[str, Any]) -> Any:
        """For arrays only, since the derivatives do not use it."""
        return self._log_mixture(y, p, np.log(p["zero"]), np.log1p(-p["zero"]))

    def log_density_of_predictors(self, y: Array, eta: Sequence[Jet], known: Parameters) -> Jet:
        p = {name: self.inverse_link(name, x) for name, x in zip(self.base.links, eta, strict=False)}
        return self._log_mixture(y, p, autodiff.log_logistic(eta[-1]), autodiff.log_logistic(-eta[-1]))

    def cdf(self, y: Array, p: Parameters) -> Array:
        return np.where(y < 0, 0.0, p["zero"] + (1 - p["zero"]) * self.base.cdf(y, p))

    def sf(self, y: Array, p: Parameters) -> Array:
        return np.where(y < 0, 1.0, (1 - p["zero"]) * self.base.sf(y, p))

    def mean(self, p: Parameters) -> Array:
        return (1 - p["zero"]) * p["mu"]

    def variance(self, p: Parameters) -> Array:
        return (1 - p["zero"]) * (self.base.variance(p) + p["zero"] * p["mu"] ** 2)

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        drawn = self.base.sample(rng, dict(zip(p, np.broadcast_arrays(*p.values()), strict=True)))
        return drawn * (rng.random(drawn.shape) >= p["zero"])

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        typical = np.average(y, weights=weights * (y > 0) + 1e-12)
        share = np.clip(np.average(y == 0, weights=weights) / 2, 0.02, 0.5)
        return [
            *self.base.start(np.where(y > 0, y, typical / 2), weights, known),
            np.full(len(y), special.logit(share)),
        ]
