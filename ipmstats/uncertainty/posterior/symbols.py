"""Formulas, recorded by running NumPy code on symbols.

A family's log-density is thus stated once. The same record gives its gradient, its machine code and its PyTensor graph.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from ipmstats.rates.families.common import LOG_ROOT_TWO_PI

LEAVES = ("input", "data", "number")
_serials = itertools.count()


class Symbol(NDArrayOperatorsMixin):
    """A number for each row: the result of an operation, named as in NumPy, or one of the LEAVES with a value."""

    def __init__(self, operation: str, *arguments: Any, value: Any = None) -> None:
        self.operation, self.arguments, self.value = operation, tuple(map(as_symbol, arguments)), value
        self.serial: int = next(_serials)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if options or method != "__call__":  # Work in place, for one, would go unrecorded.
            return NotImplemented
        name, first = ufunc.__name__, arguments[0]
        if name == "log" and first.operation == "exp":
            return first.arguments[0]
        if name == "power":
            return {2: first * first, 0.5: np.sqrt(first)}[arguments[1]]
        if name == "minimum":
            return np.where(first > arguments[1], arguments[1], first)
        return Symbol(name, *arguments)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A symbol is not an array.")

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return Symbol("where", *arguments) if function is np.where else NotImplemented


def as_symbol(x: Any) -> Symbol:
    if isinstance(x, Symbol):
        return x
    leaf = Symbol("data", value=np.asarray(x, dtype=float)) if np.ndim(x) else Symbol("number", value=float(x))
    return Symbol("greater", leaf, 0.5) if np.asarray(x).dtype == bool else leaf


def in_order(results: Iterable[Symbol]) -> list[Symbol]:
    """All that the results depend on, each after its arguments."""
    found, waiting = {}, list(results)
    while waiting:
        if (symbol := waiting.pop()).serial not in found:
            found[symbol.serial] = symbol
            waiting += symbol.arguments
    return [found[serial] for serial in sorted(found)]


def translate(results: Sequence[Symbol], step: Callable[..., Any]) -> list[Any]:
    """The results in another form. ``step`` gives that of one symbol, from it and those of its arguments."""
    done: dict[int, Any] = {}
    for symbol in in_order(results):
        done[symbol.serial] = step(symbol, *(done[x.serial] for x in symbol.arguments))
    return [done[symbol.serial] for symbol in results]


# The derivatives of y by the arguments of its operation.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "subtract": lambda y, a, b: (1.0, -1.0),
    "add": lambda y, a, b: (1.0, 1.0),
    "negative": lambda y, x: (-1.0,),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y * (1 / b)),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (np.exp(x),),
    "log": lambda y, x: (1 / x,),
    "log1p": lambda y, x: (1 / (1 + x),),
    "sqrt": lambda y, x: (0.5 / y,),
    "sinh": lambda y, x: (np.sqrt(1 + y * y),),
    "tanh": lambda y, x: (1 - y * y,),
    "arcsinh": lambda y, x: (1 / np.sqrt(1 + x * x),),
    "gammaln": lambda y, x: (special.psi(x),),
    "expit": lambda y, x: (y * special.expit(-x),),
    "log_expit": lambda y, x: (special.expit(-x),),
    "ndtr": lambda y, x: (np.exp(-0.5 * x * x - LOG_ROOT_TWO_PI),),
    "log_ndtr": lambda y, x: (np.exp(-0.5 * x * x - LOG_ROOT_TWO_PI - y),),
    "where": lambda y, test, a, b: (None, np.where(test, 1.0, 0.0), np.where(test, 0.0, 1.0)),
}


def gradient(total: Symbol, inputs: Sequence[Symbol]) -> list[Symbol]:
    """By reverse accumulation. What has no bearing on the total, such as a branch not taken, may be NaN."""
    adjoints: dict[int, Any] = {total.serial: as_symbol(1.0)}
    for symbol in reversed(in_order([total])):
        if symbol.operation in LEAVES or (adjoint := adjoints.get(symbol.serial)) is None:
            continue
        for argument, slope in zip(symbol.arguments, _SLOPES[symbol.operation](symbol, *symbol.arguments), strict=True):
            if slope is not None:
                term = adjoint * slope if isinstance(slope, float) else np.where(adjoint == 0, 0.0, adjoint * slope)
                adjoints[argument.serial] = adjoints[argument.serial] + term if argument.serial in adjoints else term
    return [as_symbol(adjoints.get(x.serial, 0.0)) for x in inputs]
