"""Functions written out in arithmetic, which works on several rows at once where a call to the C library cannot.

Besides NumPy's operations there are ``two_to``, for a whole power of 2, and ``exponent``, for the floor of log2.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.rates.families.common import LOG_ROOT_TWO_PI
from ipmstats.uncertainty.posterior.symbols import Symbol

_LOG_TWO = (0.693145751953125, 1.4286068203094173e-06)  # In two parts, of which the first has few digits.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)  # The numbers B2, B4, ...
_STIRLING_FROM = 10


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    return functools.reduce(lambda total, each: total * x + each, reversed(coefficients))


def _exp(x: Any) -> Any:
    x = np.where(x > 710, 710.0, np.where(x < -746, -746.0, x))
    twos = np.rint(x * (1 / math.log(2)))
    rest, half = x - twos * _LOG_TWO[0] - twos * _LOG_TWO[1], np.rint(twos * 0.5)
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    return series * Symbol("two_to", half) * Symbol("two_to", twos - half)


def _log(x: Any) -> Any:
    shift = np.where(x < 1, 100.0, -100.0)  # Away from the ends of the range of numbers.
    shifted = x * Symbol("two_to", shift)
    twos = Symbol("exponent", shifted * math.sqrt(2))
    near_one = shifted * Symbol("two_to", -twos)
    s = (near_one - 1) / (near_one + 1)
    found = s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(11)]) + (twos - shift) * math.log(2)
    return np.where(x > 0, np.where(x < np.inf, found, x), np.where(x == 0, -np.inf, np.nan))


def _log1p(x: Any) -> Any:
    rounded = 1 + x
    lost = (x - (rounded - 1)) * (1 / rounded)
    return np.log(rounded) + np.where(np.abs(lost) < 1, lost, 0.0)


def _expit(x: Any) -> Any:
    odds = np.exp(-np.abs(x))
    return np.where(x < 0, odds, 1.0) * (1 / (1 + odds))


def _gammaln(x: Any) -> Any:
    """Stirling's series, reached from a small x by the recurrence."""
    z = np.where(x < _STIRLING_FROM, x + _STIRLING_FROM, x)
    product = np.where(x < _STIRLING_FROM, math.prod(x + k for k in range(_STIRLING_FROM)), 1.0)
    series = _polynomial((1 / z) ** 2, [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)])
    return (z - 0.5) * np.log(z) - z + LOG_ROOT_TWO_PI + series * (1 / z) - np.log(product)


def _psi(x: Any) -> Any:
    inverse = 1 / (x + _STIRLING_FROM)
    series = _polynomial(inverse**2, [0.0, *(b / (2 * k + 2) for k, b in enumerate(_BERNOULLI))])
    return np.log(x + _STIRLING_FROM) - 0.5 * inverse - series - sum(1 / (x + k) for k in range(_STIRLING_FROM))


def _log_ndtr(x: Any) -> Any:
    tail = special.ndtr(-np.abs(x))
    far = np.log(_polynomial(1 / (x * x), [1, -1, 3, -15, 105, -945]) / -x) - 0.5 * x * x - LOG_ROOT_TWO_PI
    return np.where(x > 0, np.log1p(-tail), np.where(x > -30, np.log(tail), far))


IN_ARITHMETIC: dict[str, Callable[[Any], Any]] = {
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "expit": _expit,
    "log_expit": lambda x: np.where(x < 0, x, 0.0) - np.log1p(np.exp(-np.abs(x))),
    "gammaln": _gammaln,
    "psi": _psi,
    "ndtr": lambda x: 0.5 * special.erfc(x * -math.sqrt(0.5)),
    "log_ndtr": _log_ndtr,
}
