"""The continuous families."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import JetOrArray
from ipmstats.rates.families.base import Derivatives, Parameters
from ipmstats.rates.families.common import LOG_ROOT_TWO_PI, AutodiffFamily, weighted_sd


class Continuous(AutodiffFamily):
    support = "continuous"

    @abstractmethod
    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        """The y with sf(y) = q."""

    def tail_index(self, p: Parameters) -> Array:
        """The order from which moments do not exist."""
        return p.get("nu", np.array(np.inf))

    def log_tails(self, y: Array, p: Parameters) -> tuple[Array, Array]:
        """The logs of cdf and sf."""
        return np.log(self.cdf(y, p)), np.log(self.sf(y, p))

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return ~np.isfinite(y), "finite numbers"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        shapes = {"sigma": np.log(weighted_sd(y, weights)), "nu": 2.0, "skew": 0.0, "tail": 0.0}
        return [y, *(np.full(len(y), shapes[name]) for name in self.parameters[1:])]


class TransformedNormal(Continuous):
    """A family in which a rising function of y, its score, is standard normal."""

    @abstractmethod
    def _score(self, y: Array, p: Parameters) -> Array: ...

    @abstractmethod
    def _from_score(self, z: Array, p: Parameters) -> Array: ...

    def cdf(self, y: Array, p: Parameters) -> Array:
        return special.ndtr(self._score(y, p))

    def sf(self, y: Array, p: Parameters) -> Array:
        return special.ndtr(-self._score(y, p))

    def log_tails(self, y: Array, p: Parameters) -> tuple[Array, Array]:
        z = self._score(y, p)
        return special.log_ndtr(z), special.log_ndtr(-z)

    def quantile(self, q: Array, p: Parameters) -> Array:
        return self._from_score(special.ndtri(q), p)

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return self._from_score(-special.ndtri(q), p)


class Normal(TransformedNormal):
    """Mean mu and SD sigma."""

    name = "normal"
    links: Mapping[str, str] = {"mu": "identity", "sigma": "log"}

    def _score(self, y: Array, p: Parameters) -> Array:
        return (y - p["mu"]) * (1 / p["sigma"])

    def _from_score(self, z: Array, p: Parameters) -> Array:
        return p["mu"] + p["sigma"] * z

    def log_density_in_support(self, y: Array, p: Mapping[str, Any]) -> Any:
        """For arrays only, since the derivatives are written out below."""
        z = self._score(y, p)
        z *= z
        z *= -0.5
        z -= np.log(p["sigma"]) + LOG_ROOT_TWO_PI
        return z

    def log_density(self, y: Array, p: Parameters) -> Array:
        return np.asarray(self.log_density_in_support(y, p))

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        z, precision = self._standardised(y, eta)
        square, slope = z * z, z * precision
        second = np.array([[-precision * precision, -2 * slope], [-2 * slope, -2 * square]])
        return Derivatives(-0.5 * square - eta[1] - LOG_ROOT_TWO_PI, np.array([slope, square - 1]), second)

    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        precision = self._standardised(y, eta)[1]
        return np.array([np.zeros_like(precision), 2 * precision * precision])

    def log_density_of_predictors(self, y: Array, eta: Sequence[Any], known: Parameters) -> Any:
        z = (y - eta[0]) * (1 / autodiff.exp(eta[1]))
        return -0.5 * z * z - eta[1] - LOG_ROOT_TWO_PI

    def _standardised(self, y: Array, eta: Sequence[Array]) -> Sequence[Array]:
        precision = np.exp(-np.maximum(eta[1], -100.0))
        return np.broadcast_arrays((y - eta[0]) * precision, precision)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["sigma"] ** 2 + 0 * p["mu"]


class Lognormal(TransformedNormal):
    """log y is normal, with mean mu and SD sigma."""

    name = "lognormal"
    links = Normal.links

    def _score(self, y: Array, p: Parameters) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(np.maximum(y, 0.0)) - p["mu"]) / p["sigma"]

    def _from_score(self, z: Array, p: Parameters) -> Array:
        return np.exp(p["mu"] + p["sigma"] * z)

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        z = (np.log(y) - p["mu"]) / p["sigma"]
        return -0.5 * z * z - autodiff.log(p["sigma"]) - np.log(y) - LOG_ROOT_TWO_PI

    def mean(self, p: Parameters) -> Array:
        return np.exp(p["mu"] + p["sigma"] ** 2 / 2)

    def variance(self, p: Parameters) -> Array:
        return self.mean(p) ** 2 * np.expm1(p["sigma"] ** 2)

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return ~((y > 0) & (y < np.inf)), "numbers above 0"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return super().start(np.log(y), weights, known)


class SinhArcsinh(TransformedNormal):
    """sinh(tail * arcsinh((y - mu) / sigma) - skew) is standard normal (Jones & Pewsey 2009).

    A positive skew leans to the right, and a tail below 1 is heavier than the normal's.
    """

    name = "sinh_arcsinh"
    links: Mapping[str, str] = {"mu": "identity", "sigma": "log", "skew": "identity", "tail": "log"}

    def _score(self, y: Array, p: Parameters) -> Array:
        return np.sinh(p["tail"] * np.arcsinh((y - p["mu"]) / p["sigma"]) - p["skew"])

    def _from_score(self, z: Array, p: Parameters) -> Array:
        return p["mu"] + p["sigma"] * np.sinh((np.arcsinh(z) + p["skew"]) / p["tail"])

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        x = (y - p["mu"]) / p["sigma"]
        angle = p["tail"] * autodiff.arcsinh(x) - p["skew"]
        z = autodiff.sinh(autodiff.where(np.abs(autodiff.value_of(angle)) < 100, angle, 100.0))
        log_jacobian = autodiff.log(p["tail"] / p["sigma"]) + 0.5 * (autodiff.log1p(z * z) - autodiff.log1p(x * x))
        return log_jacobian - 0.5 * z * z - LOG_ROOT_TWO_PI

    def _moment(self, order: int, p: Parameters) -> Array:
        """E cosh(order * arcsinh(Z) / tail), for a standard normal Z."""
        q = order / p["tail"]
        return np.exp(0.25) / np.sqrt(8 * np.pi) * (special.kv((q + 1) / 2, 0.25) + special.kv((q - 1) / 2, 0.25))

    def mean(self, p: Parameters) -> Array:
        return p["mu"] + p["sigma"] * np.sinh(p["skew"] / p["tail"]) * self._moment(1, p)

    def variance(self, p: Parameters) -> Array:
        square = (np.cosh(2 * p["skew"] / p["tail"]) * self._moment(2, p) - 1) / 2
        return p["sigma"] ** 2 * square - (self.mean(p) - p["mu"]) ** 2


class StudentT(Continuous):
    """(y - mu) / sigma has Student's t distribution with nu degrees of freedom. It has a mean only if nu > 1."""

    name = "student_t"
    links: Mapping[str, str] = {"mu": "identity", "sigma": "log", "nu": "log"}

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        z, nu = (y - p["mu"]) / p["sigma"], p["nu"]
        return (
            autodiff.log_rising(nu / 2, 0.5)
            - autodiff.log(p["sigma"])
            - (nu + 1) / 2 * autodiff.log1p(z * z / nu)
            - LOG_ROOT_TWO_PI
        )

    def cdf(self, y: Array, p: Parameters) -> Array:
        return special.stdtr(p["nu"], (y - p["mu"]) / p["sigma"])

    def sf(self, y: Array, p: Parameters) -> Array:
        return special.stdtr(p["nu"], (p["mu"] - y) / p["sigma"])

    def quantile(self, q: Array, p: Parameters) -> Array:
        return p["mu"] + p["sigma"] * special.stdtrit(p["nu"], q)

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return 2 * p["mu"] - self.quantile(q, p)

    def mean(self, p: Parameters) -> Array:
        return np.where(p["nu"] > 1, p["mu"], np.nan)

    def variance(self, p: Parameters) -> Array:
        return np.where(p["nu"] > 2, p["sigma"] ** 2 * p["nu"] / np.maximum(p["nu"] - 2, 1e-300), np.inf) + 0 * p["mu"]


class Gamma(Continuous):
    """Mean mu and coefficient of variation sigma: the shape is 1 / sigma^2."""

    name = "gamma"
    links: Mapping[str, str] = {"mu": "log", "sigma": "log"}
    outside_support = Lognormal.outside_support

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        shape = autodiff.exp(-2 * autodiff.log(p["sigma"]))
        x = shape * (y / p["mu"])
        return shape * autodiff.log(x) - x - autodiff.log_gamma(shape) - np.log(y)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return special.gammainc(p["sigma"] ** -2, np.maximum(y, 0) / self._scale(p))

    def sf(self, y: Array, p: Parameters) -> Array:
        return special.gammaincc(p["sigma"] ** -2, np.maximum(y, 0) / self._scale(p))

    def quantile(self, q: Array, p: Parameters) -> Array:
        return self._scale(p) * special.gammaincinv(p["sigma"] ** -2, q)

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return self._scale(p) * special.gammainccinv(p["sigma"] ** -2, q)

    def _scale(self, p: Parameters) -> Array:
        return p["mu"] * p["sigma"] ** 2

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return (p["mu"] * p["sigma"]) ** 2

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return super().start(np.log(y), weights, known)


class Beta(Continuous):
    """Mean mu and precision phi: the shapes are mu phi and (1 - mu) phi."""

    name = "beta"
    links: Mapping[str, str] = {"mu": "logit", "phi": "log"}

    def inverse_link(self, parameter: str, eta: JetOrArray) -> JetOrArray:
        if parameter == "mu":  # Further out, 1 - mu rounds to 0.
            eta = autodiff.where(autodiff.value_of(eta) < 30, eta, 30.0)
        return super().inverse_link(parameter, eta)

    def _shapes(self, p: Mapping[str, JetOrArray]) -> tuple[JetOrArray, JetOrArray]:
        return p["mu"] * p["phi"], (1 - p["mu"]) * p["phi"]

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        a, b = self._shapes(p)
        constant = autodiff.log_gamma(p["phi"]) - autodiff.log_gamma(a) - autodiff.log_gamma(b)
        return constant + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return special.betainc(*self._shapes(p), np.clip(y, 0, 1))

    def sf(self, y: Array, p: Parameters) -> Array:
        return special.betainc(*self._shapes(p)[::-1], 1 - np.clip(y, 0, 1))

    def quantile(self, q: Array, p: Parameters) -> Array:
        return special.betaincinv(*self._shapes(p), q)

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return 1 - special.betaincinv(*self._shapes(p)[::-1], q)

    def mean(self, p: Parameters) -> Array:
        return p["mu"]

    def variance(self, p: Parameters) -> Array:
        return p["mu"] * (1 - p["mu"]) / (1 + p["phi"])

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        return ~((y > 0) & (y < 1)), "numbers above 0 and below 1"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        mean = np.average(y, weights=weights)
        phi = max(mean * (1 - mean) / weighted_sd(y, weights) ** 2 - 1, 0.5)
        return [special.logit(np.clip(y, 0.01, 0.99)), np.full(len(y), np.log(phi))]
