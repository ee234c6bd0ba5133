"""Arithmetic that carries first and second derivatives, so that a family states its log-density only once.

Each function takes a ``Jet`` or a plain array.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import special

from ipmstats.arrays import Array


class Jet:
    """A value (...) with its first (K, ...) and second (K, K, ...) derivatives by K variables."""

    __array_ufunc__ = None  # So that array * jet comes here.

    def __init__(self, value: Array, first: Array, second: Array) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variables(cls, values: Sequence[Array], shape: tuple[int, ...]) -> list[Jet]:
        """A jet for each independent variable, whose derivative is 1 by itself and 0 by the others."""
        count, ones = len(values), (1,) * len(shape)
        second = np.zeros((count, count, *ones))
        units = np.eye(count).reshape(count, count, *ones)
        return [cls(np.broadcast_to(x, shape), unit, second) for x, unit in zip(values, units, strict=True)]

    def chain_rule(self, value: Array, slope: Array, curvature: Array) -> Jet:
        """The chain rule, for a function with this value, slope and curvature."""
        return Jet(value, slope * self.first, slope * self.second + curvature * (self.first[:, None] * self.first))

    def __add__(self, other: Jet | Array | float) -> Jet:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.first + other.first, self.second + other.second)
        return Jet(self.value + other, self.first, self.second)

    def __mul__(self, other: Jet | Array | float) -> Jet:
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.first * other, self.second * other)
        cross = self.first[:, None] * other.first
        return Jet(
            self.value * other.value,
            self.first * other.value + other.first * self.value,
            self.second * other.value + other.second * self.value + cross + cross.swapaxes(0, 1),
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Jet | Array | float) -> Jet:
        return self + -other

    def __rsub__(self, other: Jet | Array | float) -> Jet:
        return -self + other

    def __truediv__(self, other: Jet | Array | float) -> Jet:
        return self * (1 / other)

    def __rtruediv__(self, other: Jet | Array | float) -> Jet:
        inverse = 1 / self.value
        return self.chain_rule(inverse, -(inverse**2), 2 * inverse**3) * other


# A formula that is written for this type gives a jet from jets, and an array from arrays.
JetOrArray = TypeVar("JetOrArray", Jet, Array)


class _Function(Protocol):
    def __call__(self, x: JetOrArray) -> JetOrArray: ...


def _differentiable(
    value: Callable[[Array], Array], derivatives: Callable[[Array, Array], tuple[Array, Array]]
) -> _Function:
    """Extend a function of arrays to jets. ``derivatives(x, y)`` gives its first two derivatives, where y = f(x)."""

    def apply(x: JetOrArray) -> JetOrArray:
        if not isinstance(x, Jet):
            return value(x)
        y = value(x.value)
        return x.chain_rule(y, *derivatives(x.value, y))

    return apply


def _log_normal_cdf_derivatives(x: Array, log_cdf: Array) -> tuple[Array, Array]:
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    return ratio, -ratio * (x + ratio)


def _log_complement_derivatives(x: Array, y: Array) -> tuple[Array, Array]:
    odds = np.exp(x - y)
    return -odds, -odds * (1 + odds)


exp = _differentiable(np.exp, lambda x, y: (y, y))
expm1 = _differentiable(np.expm1, lambda x, y: (y + 1, y + 1))
sqrt = _differentiable(np.sqrt, lambda x, y: (0.5 / y, -0.25 / (x * y)))
log = _differentiable(np.log, lambda x, y: (1 / x, -1 / x**2))
log1p = _differentiable(np.log1p, lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2))
sinh = _differentiable(np.sinh, lambda x, y: (np.cosh(x), y))
arcsinh = _differentiable(np.arcsinh, lambda x, y: ((1 + x * x) ** -0.5, -x * (1 + x * x) ** -1.5))
log_gamma = _differentiable(special.gammaln, lambda x, y: (special.digamma(x), special.zeta(2, x)))
log_normal_cdf = _differentiable(special.log_ndtr, _log_normal_cdf_derivatives)
log_logistic = _differentiable(
    special.log_expit, lambda x, y: (special.expit(-x), -special.expit(x) * special.expit(-x))
)
# log(1 - exp(x)), for x below 0.
log_complement = _differentiable(
    lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))), _log_complement_derivatives
)


def value_of(x: Jet | Array) -> Array:
    """The value without its derivatives."""
    return x.value if isinstance(x, Jet) else x


def where(condition: Array, a: Any, b: Any) -> Any:
    if not isinstance(a, Jet) and not isinstance(b, Jet):
        return np.where(condition, a, b)
    parts = [(x.value, x.first, x.second) if isinstance(x, Jet) else (x, 0.0, 0.0) for x in (a, b)]
    return Jet(*(np.where(condition, x, y) for x, y in zip(*parts, strict=True)))


def stirling_error(x: JetOrArray) -> JetOrArray:
    """log Gamma(x) less Stirling's approximation of it."""
    direct = log_gamma(x) - (x - 0.5) * log(x) + x - 0.5 * np.log(2 * np.pi)
    return where(value_of(x) > 100, (1 / 12 - 1 / (360 * x * x)) / x, direct)


def log_rising(x: JetOrArray, y: Array | float) -> JetOrArray:
    """log(Gamma(x + y) / Gamma(x) / x^y), which falls to 0 as x grows. Stirling's series keeps its digits there."""
    stirling = (x + y - 0.5) * log1p(y / x) - y + (1 / (x + y) - 1 / x) / 12
    return where(value_of(x) > 1e3, stirling, log_gamma(x + y) - log_gamma(x) - y * log(x))
