"""What each operator and function of the expression language does to arrays.

Numbers and truth values are floats, with NaN for missing. Text is an object array, with None for missing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ipmstats.arrays import Array

# What an operation works on: a column, or a single number or word that broadcasts against it.
Operand: TypeAlias = Array | float | str
Numeric: TypeAlias = Array | float

TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}


class TextMisused(Exception):
    """Text stands where a number is needed."""


def is_text(x: object) -> bool:
    return isinstance(x, str) or (isinstance(x, np.ndarray) and x.dtype.kind in "OU")


def is_missing(x: Operand) -> Array:
    if is_text(x):
        text = np.asarray(x, dtype=object)
        return np.asarray(np.equal(text, np.array(None)) | (text != text), dtype=bool)
    return np.isnan(x)


def _unless_missing(result: Numeric, *inputs: Operand) -> Array:
    return np.where(functools.reduce(np.logical_or, map(is_missing, inputs)), np.nan, result)


def _spelled_number(x: Operand) -> float:
    """'yes' or '3' as the number that a column of such words has become."""
    if not isinstance(x, str):
        raise TextMisused
    try:
        return TRUTH[x.casefold()] if x.casefold() in TRUTH else float(x)
    except ValueError:
        raise TextMisused from None


def _equal(a: Operand, b: Operand) -> Array:
    if is_text(a) != is_text(b):
        a, b = (_spelled_number(x) if is_text(x) else x for x in (a, b))
    return _unless_missing(a == b, a, b)


def _ordering(compare: np.ufunc) -> Callable[[Numeric, Numeric], Array]:
    return lambda a, b: _unless_missing(compare(a, b), a, b)


def _truth(x: Numeric) -> Array:
    return _unless_missing(x != 0, x)


def _and(a: Numeric, b: Numeric) -> Array:
    """False if either is false, even where the other is missing."""
    return np.where((a == 0) | (b == 0), 0.0, _unless_missing(1.0, a, b))


def _or(a: Numeric, b: Numeric) -> Array:
    return 1 - _and(1 - _truth(a), 1 - _truth(b))


def _member(x: Operand, *choices: Operand) -> Array:
    return functools.reduce(_or, (_equal(x, choice) for choice in choices))


def _choose(condition: Operand, a: Operand, b: Operand) -> Array:
    if is_text(a) != is_text(b):
        if np.ndim(number := b if is_text(a) else a) or number == number:
            raise TextMisused
        a, b = (x if is_text(x) else np.array(None) for x in (a, b))  # R's NA is missing text too.
    if is_text(a):
        a, b = np.asarray(a, dtype=object), np.asarray(b, dtype=object)
    return np.where(condition, a, b)


def _where(condition: Operand, a: Operand, b: Operand) -> Array:
    if is_text(condition):
        raise TextMisused
    chosen = _choose(condition != 0, a, b)
    return np.where(np.isnan(condition), np.array(None if is_text(chosen) else np.nan), chosen)


def _power(a: Numeric, b: Numeric) -> Array:
    result = np.power(a, b)
    # IEEE arithmetic has NaN ** 0 = 1 ** NaN = 1, which would hide a missing value.
    return result if np.ndim(b) == 0 and b != 0 and b == b else _unless_missing(result, a, b)


def _logistic(x: Numeric) -> Array:
    return 1 / (1 + np.exp(-x))


def _normal_cdf(x: Numeric) -> Array:
    from scipy.special import ndtr

    return ndtr(x)


def _log_gamma(x: Numeric) -> Array:
    from scipy.special import gammaln

    return gammaln(x)


OPERATORS: dict[str, Callable[..., Operand]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": _power,
    "negative": np.negative,
    "==": _equal,
    "!=": lambda a, b: 1 - _equal(a, b),
    "<": _ordering(np.less),
    "<=": _ordering(np.less_equal),
    ">": _ordering(np.greater),
    ">=": _ordering(np.greater_equal),
    "and": _and,
    "or": _or,
    "not": lambda x: 1 - _truth(x),
    "in": _member,
}

# Each function with the least and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Operand], int, int]] = {
    "log": (np.log, 1, 1),
    "log10": (np.log10, 1, 1),
    "log2": (np.log2, 1, 1),
    "log1p": (np.log1p, 1, 1),
    "exp": (np.exp, 1, 1),
    "expm1": (np.expm1, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "abs": (np.abs, 1, 1),
    "floor": (np.floor, 1, 1),
    "ceil": (np.ceil, 1, 1),
    "trunc": (np.trunc, 1, 1),
    "round": (np.rint, 1, 1),
    "sin": (np.sin, 1, 1),
    "cos": (np.cos, 1, 1),
    "tanh": (np.tanh, 1, 1),
    "logistic": (_logistic, 1, 1),
    "logit": (lambda p: np.log(p) - np.log1p(-p), 1, 1),
    "normal_cdf": (_normal_cdf, 1, 1),
    "lgamma": (_log_gamma, 1, 1),
    "min": (lambda *xs: functools.reduce(np.minimum, xs), 2, 32),
    "max": (lambda *xs: functools.reduce(np.maximum, xs), 2, 32),
    "clip": (np.clip, 3, 3),
    "where": (_where, 3, 3),
    "fillna": (lambda x, fill: _choose(is_missing(x), fill, x), 2, 2),
    "isna": (lambda x: is_missing(x) * 1.0, 1, 1),
    "notna": (lambda x: 1.0 - is_missing(x), 1, 1),
    "I": (lambda x: x, 1, 1),
}

# Summaries of a whole column, skipping missing values.
AGGREGATES = ("sum", "mean")
# The mean and the SD that scale() is made of. As in R, they are those of the whole table, and not of the fitted rows.
CENTRE, SPREAD = SCALING = ("_scale_centre", "_scale_sd")

TAKES_TEXT = frozenset({"==", "!=", "in", "where", "fillna", "isna", "notna", "I"})
APPLY: dict[str, Callable[..., Operand]] = OPERATORS | {name: entry[0] for name, entry in FUNCTIONS.items()}
