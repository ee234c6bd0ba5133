"""Two families for growth that is both skewed and heavy-tailed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.autodiff import JetOrArray
from ipmstats.rates.families.base import Parameters
from ipmstats.rates.families.common import LOG_ROOT_TWO_PI
from ipmstats.rates.families.continuous import Continuous, TransformedNormal

_LARGEST_SHAPE = 1e10  # A tail is then at its limit, to within rounding.


class JohnsonSU(TransformedNormal):
    """tail * arcsinh(x) - skew is standard normal, for the linear function x of y that gives mean mu and SD sigma.

    A positive skew leans to the right. As tail grows it becomes the normal.
    """

    name = "johnson_su"
    links: Mapping[str, str] = {"mu": "identity", "sigma": "log", "skew": "identity", "tail": "log"}

    def _mean_and_sd(self, p: Mapping[str, JetOrArray]) -> tuple[JetOrArray, JetOrArray]:
        """Those of x."""
        excess, lean = autodiff.expm1(1 / (p["tail"] * p["tail"])), autodiff.sinh(p["skew"] / p["tail"])
        variance = 0.5 * excess * ((excess + 1) * (1 + 2 * lean * lean) + 1)
        return autodiff.sqrt(excess + 1) * lean, autodiff.sqrt(variance)

    def _score(self, y: Array, p: Parameters) -> Array:
        mean, sd = self._mean_and_sd(p)
        return p["tail"] * np.arcsinh(mean + sd * (y - p["mu"]) / p["sigma"]) - p["skew"]

    def _from_score(self, z: Array, p: Parameters) -> Array:
        mean, sd = self._mean_and_sd(p)
        return p["mu"] + p["sigma"] * (np.sinh((z + p["skew"]) / p["tail"]) - mean) / sd

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        mean, sd = self._mean_and_sd(p)
        x = mean + sd * (y - p["mu"]) / p["sigma"]
        z = p["tail"] * autodiff.arcsinh(x) - p["skew"]
        return autodiff.log(p["tail"] * sd / p["sigma"]) - 0.5 * (autodiff.log1p(x * x) + z * z) - LOG_ROOT_TWO_PI

    def mean(self, p: Parameters) -> Array:
        return p["mu"] + 0 * p["sigma"]

    def variance(self, p: Parameters) -> Array:
        return p["sigma"] ** 2 + 0 * p["mu"]

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return [*super().start(y, weights, known)[:-1], np.full(len(y), np.log(2.0))]


class _Shape(NamedTuple):
    """With B from Beta(a, b), sinh(logit(B) / 2) is ``mode + slope * (y - mu)``. B is ``left`` at the mode."""

    a: Any
    b: Any
    left: Any
    right: Any  # 1 - left
    mode: Any
    slope: Any


class SkewT(Continuous):
    """The skewed t of Jones and Faddy (2003), moved so that its mode is mu and scaled to keep its width there.

    Its tails are those of Student's t with 2a degrees of freedom on the left and 2b on the right. Their harmonic mean
    is nu, and a / b = exp(2 skew). Unlike a t that is joined from two halves it is smooth at its mode, which Laplace's
    approximation needs.
    """

    name = "skew_t"
    links: Mapping[str, str] = {"mu": "identity", "sigma": "log", "skew": "identity", "nu": "log"}

    def _shape(self, p: Mapping[str, Any]) -> _Shape:
        shapes = (p["nu"] * (1 + autodiff.exp(side * p["skew"])) * 0.25 for side in (2, -2))
        a, b = (autodiff.where(autodiff.value_of(x) > _LARGEST_SHAPE, _LARGEST_SHAPE, x) for x in shapes)
        left, right = (a + 0.5) / (a + b + 1), (b + 0.5) / (a + b + 1)
        mode = (left - right) / (2 * autodiff.sqrt(left * right))
        return _Shape(a, b, left, right, mode, 1 / (4 * left * right * autodiff.sqrt(a + b) * p["sigma"]))

    def log_density_in_support(self, y: Array, p: Mapping[str, JetOrArray]) -> JetOrArray:
        """Written as the height at the mode and the fall from it, so that large shapes do not cancel."""
        a, b, left, right, mode, slope = self._shape(p)
        step = 2 * (autodiff.arcsinh(mode + slope * (y - p["mu"])) - autodiff.arcsinh(mode))
        fall = (a + b + 1) * autodiff.log1p(right * autodiff.expm1(-left * step) + left * autodiff.expm1(right * step))
        height = autodiff.stirling_error(a + b) - (a + b - 1) * autodiff.log1p(1 / (a + b))
        for shape in (a, b):
            height = height + (shape - 0.5) * autodiff.log1p(0.5 / shape) - autodiff.stirling_error(shape)
        return height - fall - autodiff.log(p["sigma"]) - LOG_ROOT_TWO_PI

    def cdf(self, y: Array, p: Parameters) -> Array:
        shape = self._shape(p)
        logit = 2 * np.arcsinh(shape.mode + shape.slope * (y - p["mu"]))
        a, b, logit = np.broadcast_arrays(shape.a, shape.b, logit)
        nearer, low = special.expit(-np.abs(logit)), logit < 0
        chance = np.empty(logit.shape)
        chance[low] = special.betainc(a[low], b[low], nearer[low])
        chance[~low] = special.betaincc(b[~low], a[~low], nearer[~low])
        return chance

    def sf(self, y: Array, p: Parameters) -> Array:
        return self.cdf(-y, _mirrored(p))

    def quantile(self, q: Array, p: Parameters) -> Array:
        a, b, _, _, mode, slope = self._shape(p)
        with np.errstate(divide="ignore"):
            logit = np.log(special.betaincinv(a, b, q)) - np.log(special.betainccinv(b, a, q))
        return p["mu"] + (np.sinh(logit / 2) - mode) / slope

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return -self.quantile(q, _mirrored(p))

    def tail_index(self, p: Parameters) -> Array:
        return p["nu"] * (1 + np.exp(-2 * np.abs(p["skew"]))) / 2

    def _mean_of_sinh(self, a: Array, b: Array) -> Array:
        return (a - b) / (2 * special.poch(a - 0.5, 0.5) * special.poch(b - 0.5, 0.5))

    def mean(self, p: Parameters) -> Array:
        a, b, _, _, mode, slope = self._shape(p)
        with np.errstate(all="ignore"):
            return np.where(self.tail_index(p) > 1, p["mu"] + (self._mean_of_sinh(a, b) - mode) / slope, np.nan)

    def variance(self, p: Parameters) -> Array:
        a, b, _, _, _, slope = self._shape(p)
        with np.errstate(all="ignore"):
            square = ((a - b) ** 2 + a + b - 2) / (4 * (a - 1) * (b - 1))
            variance = (square - self._mean_of_sinh(a, b) ** 2) / slope**2
        return np.where(self.tail_index(p) > 2, variance, np.inf) + 0 * p["mu"]


def _mirrored(p: Parameters) -> Parameters:
    """The parameters of -y."""
    return {**p, "mu": -p["mu"], "skew": -p["skew"]}
