"""Counts: Poisson and negative binomial, plain, without zeros, and with extra zeros."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.base import Derivatives, Parameters
from ipmstats.rates.families.common import Counted, tail_of_counts, times, whole

_ZERO = np.zeros(())


class Poisson(Counted):
    """P(y) = exp(-mu) mu^y / y!."""

    name, closed = "poisson", ("mu",)
    links: Mapping[str, str] = {"mu": "log"}

    def _log_density(self, y: Array, p: Mapping[str, Any]) -> Any:
        return times(y, autodiff.log(p["mu"])) - p["mu"] - special.gammaln(y + 1)

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        second = self.third(y, eta, known)
        return Derivatives(y * eta[0] + second[0] - special.gammaln(y + 1), y + second, second[None])

    def third(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        return -np.exp(np.minimum(np.broadcast_arrays(eta[0], y)[0], 300.0))[None]

    def cdf(self, y: Array, p: Parameters) -> Array:
        return tail_of_counts(y, special.gammaincc(whole(y) + 1, p["mu"]), 0.0)

    def sf(self, y: Array, p: Parameters) -> Array:
        return tail_of_counts(y, special.gammainc(whole(y) + 1, p["mu"]), 1.0)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["mu"]

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return np.asarray(rng.poisson(np.minimum(p["mu"], 1e18)), dtype=float)

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [np.log(y + 0.5)]


class NegativeBinomial(Counted):
    """Mean mu and variance mu + mu^2 / theta. As theta grows it becomes the Poisson."""

    name, closed = "negative_binomial", ("mu",)
    links: Mapping[str, str] = {"mu": "log", "theta": "log"}

    def _log_density(self, y: Array, p: Mapping[str, Any]) -> Any:
        mu, theta = p["mu"], p["theta"]
        shrink = (theta + y) * autodiff.log1p(mu / theta)
        return autodiff.log_rising(theta, y) - special.gammaln(y + 1) + times(y, autodiff.log(mu)) - shrink

    def cdf(self, y: Array, p: Parameters) -> Array:
        return tail_of_counts(y, special.betaincc(whole(y) + 1, p["theta"], p["mu"] / (p["mu"] + p["theta"])), 0.0)

    def sf(self, y: Array, p: Parameters) -> Array:
        return tail_of_counts(y, special.betainc(whole(y) + 1, p["theta"], p["mu"] / (p["mu"] + p["theta"])), 1.0)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["mu"] + p["mu"] ** 2 / p["theta"]

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return Poisson().sample(rng, {"mu": rng.gamma(p["theta"], p["mu"] / p["theta"])})

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [np.log(y + 0.5), np.full(len(y), 0.5)]


class ZeroTruncated(Counted):
    """P(y) = Q(y) / (1 - Q(0)) for y > 0. The parameters are those of the whole distribution Q."""

    def __init__(self, whole: Counted) -> None:
        self.whole, self.name, self.links = whole, f"zero_truncated_{whole.name}", whole.links

    def _log_density(self, y: Array, p: Mapping[str, Any]) -> Any:
        log_zero = -p["theta"] * autodiff.log1p(p["mu"] / p["theta"]) if "theta" in p else -p["mu"]
        return self.whole._log_density(y, p) - autodiff.log_complement(log_zero)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return 1 - self.sf(y, p)

    def sf(self, y: Array, p: Parameters) -> Array:
        return self.whole.sf(np.maximum(y, 0), p) / self.whole.sf(_ZERO, p)

    def mean(self, p: Parameters) -> Array:
        return p["mu"] / self.whole.sf(_ZERO, p)

    def variance(self, p: Parameters) -> Array:
        return np.maximum((self.whole.variance(p) + p["mu"] ** 2) / self.whole.sf(_ZERO, p) - self.mean(p) ** 2, 0.0)

    def unsuitable(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return super().unsuitable(y, known)[0] | (y == 0), "whole numbers, 1 or more"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return self.whole.start(y - 1, weights, known)


class ZeroInflated(Counted):
    """A certain zero with chance ``zero``, and otherwise a draw from the plain distribution."""

    closed = ("mu", "zero")

    def __init__(self, plain: Counted) -> None:
        self.plain, self.name, self.links = plain, f"zero_inflated_{plain.name}", {**plain.links, "zero": "logit"}

    def _mixed(self, y: Array, p: Mapping[str, Any], log_zero: Any, log_other: Any) -> Any:
        drawn = log_other + self.plain._log_density(y, p)
        larger = autodiff.plain(drawn) > autodiff.plain(log_zero)
        high, low = autodiff.where(larger, drawn, log_zero), autodiff.where(larger, log_zero, drawn)
        return autodiff.where(y == 0, high + autodiff.log1p(autodiff.exp(low - high)), drawn)

    def _log_density(self, y: Array, p: Mapping[str, Any]) -> Any:
        return self._mixed(y, p, np.log(p["zero"]), np.log1p(-p["zero"]))

    def _of_predictors(self, y: Array, eta: Sequence[Any], known: Parameters) -> Any:
        p = {name: self.natural(name, x) for name, x in zip(self.plain.links, eta, strict=False)}
        return self._mixed(y, p, autodiff.log_logistic(eta[-1]), autodiff.log_logistic(-eta[-1]))

    def cdf(self, y: Array, p: Parameters) -> Array:
        return np.where(y < 0, 0.0, p["zero"] + (1 - p["zero"]) * self.plain.cdf(y, p))

    def sf(self, y: Array, p: Parameters) -> Array:
        return np.where(y < 0, 1.0, (1 - p["zero"]) * self.plain.sf(y, p))

    def mean(self, p: Parameters) -> Array:
        return (1 - p["zero"]) * p["mu"]

    def variance(self, p: Parameters) -> Array:
        return (1 - p["zero"]) * (self.plain.variance(p) + p["zero"] * p["mu"] ** 2)

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        drawn = self.plain.sample(rng, dict(zip(p, np.broadcast_arrays(*p.values()), strict=True)))
        return drawn * (rng.random(drawn.shape) >= p["zero"])

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        typical = np.average(y, weights=weights * (y > 0) + 1e-12)
        share = np.clip(np.average(y == 0, weights=weights) / 2, 0.02, 0.5)
        return [
            *self.plain.start(np.where(y > 0, y, typical / 2), weights, known),
            np.full(len(y), special.logit(share)),
        ]
