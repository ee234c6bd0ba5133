"""What most families share: links, checks, and derivatives that follow from the log-density."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import Jet, JetOrArray
from ipmstats.rates.families.base import Derivatives, Family, Parameters

# Past this, a parameter with a log link is at its limit, and its powers would overflow.
_LARGEST_LOG = 100.0
# What each link allows of a given parameter.
_RANGES = {"identity": "must be finite", "log": "must be above 0", "logit": "must lie between 0 and 1"}


class AutodiffFamily(Family):
    """A family whose derivatives come from its log-density by automatic differentiation.

    A subclass gives ``links``, and ``log_density_in_support`` in the arithmetic of ``autodiff``. ``may_reach_bounds``
    names the parameters that may be given at the ends of their range, such as a mean count of 0.
    """

    may_reach_bounds: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.links)

    @abstractmethod
    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        """The log-density, for a y that is known to lie within the support."""

    def inverse_link(self, parameter: str, eta: JetOrArray) -> JetOrArray:
        link = self.links[parameter]
        if link == "identity":
            return eta
        return autodiff.exp(eta if link == "log" else autodiff.log_logistic(eta))

    def log_density(self, y: Array, p: Parameters) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.outside_support(np.asarray(y), p)[0], -np.inf, self.log_density_in_support(y, p))

    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        return self.quantile(rng.uniform(1e-16, 1, np.broadcast_shapes(*map(np.shape, p.values()))), p)

    def invalid(self, p: Parameters) -> str | None:
        for name, link in self.links.items():
            least, most = np.min(p[name], initial=np.inf), np.max(p[name], initial=-np.inf)
            low, high = -np.inf if link == "identity" else 0.0, np.inf if link in ("identity", "log") else 1.0
            if name in self.may_reach_bounds:
                if not (least >= low and most <= high and most < np.inf):
                    return f"{name} {'must be 0 or more' if link == 'log' else _RANGES['logit']}"
            elif not (least > low and most < high):
                return f"{name} {_RANGES[link]}"
        return None

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, eta))
        bounded = [
            x if link == "identity" else np.clip(x, -_LARGEST_LOG, _LARGEST_LOG)
            for x, link in zip(eta, self.links.values(), strict=True)
        ]
        with np.errstate(all="ignore"):
            jet = self.log_density_of_predictors(y, Jet.variables(bounded, shape), known)
        count = len(eta)
        first, second = np.empty((count, *shape)), np.empty((count, count, *shape))
        first[...], second[...] = jet.first, jet.second
        return Derivatives(jet.value, first, second)

    def log_density_of_predictors(self, y: Array, eta: Sequence[Jet], known: Parameters) -> Jet:
        """The log-density as a function of the linear predictors, which are jets or the posterior's symbols."""
        natural: dict[str, Any] = {name: self.inverse_link(name, x) for name, x in zip(self.links, eta, strict=True)}
        natural.update(known)
        return self.log_density_in_support(y, natural)

    def predictor_scales(self, eta: Sequence[Array]) -> list[Array | float]:
        """The natural scale of each predictor, for finite differences: sigma for a location, and otherwise 1."""
        return [np.exp(eta[1]) if self.links["mu"] == "identity" else 1.0] + [1.0] * (len(eta) - 1)

    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        """By symmetry it is the derivative of ``second[0]`` by the first predictor: one central difference."""
        step = 1e-4 * self.predictor_scales(eta)[0]
        up, down = (self.derivatives(y, [eta[0] + h, *eta[1:]], known).second[0] for h in (step, -step))
        return (up - down) / (2 * step)


class Discrete(AutodiffFamily):
    """A family on the whole numbers."""

    support = "count"

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return (y < 0) | (y != np.floor(y)) | np.isinf(y), "whole numbers, 0 or more"

    def quantile(self, q: Array, p: Parameters) -> Array:
        """Bracket the quantile by doubling, and then find it by bisection."""
        shape = np.broadcast_shapes(np.shape(q), *map(np.shape, p.values()))
        low, high = np.full(shape, -1.0), np.ones(shape)
        while (short := (self.cdf(high, p) < q) & (high < 2.0**50)).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            enough = ~(self.cdf(middle, p) < q)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high


def extend_tail(y: Array, within: Array, below: float) -> Array:
    """Extend a cdf or sf that was computed at ``floor_count(y)`` to infinity, and to y < 0, where it is ``below``."""
    return np.where(y < 0, below, np.where(np.isposinf(y), 1 - below, within))


def floor_count(y: Array) -> Array:
    """The largest count that is not above y, kept between 0 and 1e15."""
    return np.floor(np.clip(y, 0, 1e15))


def times_log(count: Array, log_chance: JetOrArray) -> JetOrArray:
    """count * log_chance, which is 0 for a count of 0 even if the chance is."""
    return autodiff.where(count == 0, 0.0, count * log_chance)


def weighted_sd(y: Array, weights: Array) -> float:
    """The weighted standard deviation, or 1 if that is 0."""
    return float(np.sqrt(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))) or 1.0


LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
