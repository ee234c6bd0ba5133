"""R's functions and the database's distributions, in terms of our own operations. Their definitions are in R too."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ipmstats.model.expression import Node
from ipmstats.model.operations import FUNCTIONS, OPERATORS
from ipmstats.padrino.r_syntax import Untranslatable, number, parse


class Law(NamedTuple):
    """A distribution. ``stem`` is R's name for it, as in dnorm, and ``arguments`` are R's, with their defaults.

    density, cdf: at x.
    family, parameters: the same distribution among our families.
    from_score: a draw, from the standard normal z.
    """

    stem: str
    arguments: str
    density: str
    cdf: str = ""
    family: str = ""
    parameters: Mapping[str, str] = {}
    from_score: str = ""


def _of_counts(log_chance: str, most: str = "Inf") -> str:
    return f"ifelse(abs(x - round(x)) < 1e-7 & x > -0.5 & x < {most} + 0.5, exp({log_chance}), 0)"


_BINOMIAL = Law(
    "binom", "size, prob", _of_counts("lchoose(size, x) + log(prob^x * (1 - prob)^(size - round(x)))", "size"),
    family="binomial", parameters={"mu": "prob", "trials": "size"},
)  # fmt: skip
_STUDENT = Law(
    "t", "df", "(1 + x^2 / df)^(-(df + 1) / 2) / (sqrt(df) * exp(lbeta(0.5, df / 2)))",
    family="student_t", parameters={"mu": "0", "sigma": "1", "nu": "df"},
)  # fmt: skip
LAWS = {
    "Norm": Law(
        "norm", "mean = 0, sd = 1", "exp(-((x - mean) / sd)^2 / 2) / (sd * sqrt(2 * pi))",
        "normal_cdf((x - mean) / sd)", "normal", {"mu": "mean", "sigma": "sd"}, "mean + sd * z",
    ),
    "Lognorm": Law(
        "lnorm", "meanlog = 0, sdlog = 1", "ifelse(x > 0, dnorm(log(x), meanlog, sdlog) / x, 0)",
        "pnorm(log(pmax(x, 0)), meanlog, sdlog)", "lognormal", {"mu": "meanlog", "sigma": "sdlog"},
        "exp(meanlog + sdlog * z)",
    ),
    "Expo": Law(
        "exp", "rate = 1", "ifelse(x >= 0, rate * exp(-rate * x), 0)", "1 - exp(-rate * pmax(x, 0))",
        "gamma", {"mu": "1 / rate", "sigma": "1"}, "-log(pnorm(-z)) / rate",
    ),
    "Gamma": Law(
        "gamma", "shape, rate = 1, scale = 1 / rate",
        "ifelse(x > 0, exp(shape * log(x / scale) - x / scale - lgamma(shape)) / x, 0)",
        family="gamma", parameters={"mu": "shape * scale", "sigma": "1 / sqrt(shape)"},
    ),
    "Chi": Law(
        "chisq", "df", "dgamma(x, df / 2, 0.5)", family="gamma", parameters={"mu": "df", "sigma": "sqrt(2 / df)"}
    ),
    "Beta": Law(
        "beta", "shape1, shape2",
        "ifelse(x > 0 & x < 1, exp((shape1 - 1) * log(x) + (shape2 - 1) * log1p(-x) - lbeta(shape1, shape2)), 0)",
        family="beta", parameters={"mu": "shape1 / (shape1 + shape2)", "phi": "shape1 + shape2"},
    ),
    "T_dist": _STUDENT,
    "T_Dist": _STUDENT,
    "Cauchy": Law(
        "cauchy", "location = 0, scale = 1", "1 / (pi * scale * (1 + ((x - location) / scale)^2))",
        family="student_t", parameters={"mu": "location", "sigma": "scale", "nu": "1"},
    ),
    "F_dist": Law(
        "f", "df1, df2", "dbeta(df1 * x / (df1 * x + df2), df1 / 2, df2 / 2) * df1 * df2 / (df1 * x + df2)^2"
    ),
    "Weib": Law(
        "weibull", "shape, scale = 1",
        "ifelse(x > 0, shape / scale * (x / scale)^(shape - 1) * exp(-(x / scale)^shape), 0)",
        "1 - exp(-(pmax(x, 0) / scale)^shape)", from_score="scale * (-log(pnorm(-z)))^(1 / shape)",
    ),
    "Unif": Law(
        "unif", "min = 0, max = 1", "(x >= min & x <= max) / (max - min)", "clip((x - min) / (max - min), 0, 1)",
        from_score="min + (max - min) * pnorm(z)",
    ),
    "Pois": Law(
        "pois", "lambda", _of_counts("x * log(lambda) - lambda - lgamma(x + 1)"),
        family="poisson", parameters={"mu": "lambda"},
    ),
    "Binom": _BINOMIAL,
    "Bernoulli": _BINOMIAL,
    "Negbin": Law(
        "nbinom", "size, prob = size / (size + mu), mu",
        _of_counts("lchoose(x + size - 1, x) + size * log(prob) + x * log1p(-prob)"),
        family="negative_binomial", parameters={"mu": "size * (1 - prob) / prob", "theta": "size"},
    ),
    "Geom": Law(
        "geom", "prob", "dnbinom(x, 1, prob)", family="negative_binomial",
        parameters={"mu": "(1 - prob) / prob", "theta": "1"},
    ),
    "Hgeom": Law(
        "hyper", "m, n, k", _of_counts("lchoose(m, x) + lchoose(n, k - round(x)) - lchoose(m + n, k)", "pmin(m, k)")
    ),
}  # fmt: skip

_RENAMED = {"ceiling": "ceil", "pmin": "min", "pmax": "max"}
# Each function's arguments and definition.
_DEFINED = {
    "ifelse": ("test, yes, no", "where(test, yes, no)"),
    "sign": ("x", "(x > 0) - (x < 0)"),
    "trunc": ("x", "sign(x) * floor(abs(x))"),
    "tan": ("x", "sin(x) / cos(x)"),
    "sinh": ("x", "(exp(x) - exp(-x)) / 2"),
    "cosh": ("x", "(exp(x) + exp(-x)) / 2"),
    "gamma": ("x", "ifelse(x < 0 & floor(x) %% 2 == 1, -1, 1) * exp(lgamma(x))"),
    "factorial": ("x", "gamma(x + 1)"),
    "lbeta": ("a, b", "lgamma(a) + lgamma(b) - lgamma(a + b)"),
    "lchoose": ("n, k", "lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)"),
    "plogis": ("q, location = 0, scale = 1", "logistic((q - location) / scale)"),
    "qlogis": ("p", "logit(p)"),
    **dict.fromkeys(("inv_logit", "inv.logit", "invlogit"), ("x", "logistic(x)")),
    **dict.fromkeys(("as.numeric", "as.vector", "c", "matrix"), ("x", "x")),
    **{f"d{law.stem}": (f"x, {law.arguments}", law.density) for law in LAWS.values()},
    **{f"p{law.stem}": (f"q, {law.arguments}", law.cdf) for law in LAWS.values() if law.cdf},
}
_WITH_TWO = {"log": ("x, base", "log(x) / log(base)"), "round": ("x, digits", "round(x * 10^digits) / 10^digits")}
ZERO, ONE = number(0), number(1)
_NEUTRAL = {"-": ZERO, "+": ZERO, "*": ONE, "/": ONE}

Values = Callable[[str], Node]


def operation(symbol: str, *operands: Node) -> Node:
    """Without adding 0 or multiplying by 1."""
    if symbol in _NEUTRAL and operands[1] == _NEUTRAL[symbol]:
        return operands[0]
    return operands[1] if symbol == "*" and operands[0] == ONE else Node(symbol, operands)


def take_flag(arguments: Sequence[Node], flag: str, default: bool) -> tuple[bool, list[Node]]:
    """The value of a named argument that is TRUE or FALSE, and the other arguments."""
    given = [x.arguments[0] for x in arguments if (x.operation, x.value) == ("named", flag)]
    if given and given[0] not in (ZERO, ONE):
        raise Untranslatable(f"{flag} must be TRUE or FALSE")
    rest = [x for x in arguments if (x.operation, x.value) != ("named", flag)]
    return given[0] == ONE if given else default, rest


def matched(function: str, formals: str, arguments: Sequence[Node]) -> Values:
    """The value of each formal argument, matched as R does: by name, then by position, then by its default."""
    listed = _parsed(f"f({formals})").arguments
    defaults = {x.value: x.arguments[0] for x in listed if x.operation == "named"}
    given = {x.value: x.arguments[0] for x in arguments if x.operation == "named"}
    free, unnamed = [x.value for x in listed if x.value not in given], [x for x in arguments if x.operation != "named"]
    if len(unnamed) > len(free) or not given.keys() <= {x.value for x in listed}:
        raise Untranslatable(f"{function}() is translated only with the arguments {formals}")
    given |= zip(free, unnamed, strict=False)

    def value(formal: str) -> Node:
        if formal not in given and formal not in defaults:
            raise Untranslatable(f"{function}() lacks its argument '{formal}'")
        return given[formal] if formal in given else _filled(defaults[formal], value)

    return value


def fill(definition: str, values: Values, **more: Node) -> Node:
    """A definition of this module, with values for its arguments."""
    return _filled(_parsed(definition), lambda formal: more.get(formal) or values(formal))


def call(function: str, arguments: Sequence[Node]) -> Node:
    """A function of R, whose arguments are translated already."""
    if function in _WITH_TWO and len(arguments) == 2:
        formals, definition = _WITH_TWO[function]
        return fill(definition, matched(function, formals, arguments))
    if function == "c" and len(arguments) > 1:
        raise Untranslatable("a vector from c() stands where one number is needed")
    if function in _DEFINED:
        formals, definition = _DEFINED[function]
        lower_tail, arguments = take_flag(arguments, "lower.tail", True) if formals[0] == "q" else (True, arguments)
        values = matched(function, formals, arguments)
        node = fill(definition, lambda formal: values("q" if formal == "x" and formals[0] == "q" else formal))
        return node if lower_tail else Node("-", (ONE, node))
    if function in ("pmin", "pmax"):
        arguments = take_flag(arguments, "na.rm", False)[1]
    ours = _RENAMED.get(function, function)
    if ours not in FUNCTIONS:
        raise Untranslatable(f"the function {function}() is not known")
    _, least, most = FUNCTIONS[ours]
    if not least <= len(arguments) <= most or any(x.operation == "named" for x in arguments):
        raise Untranslatable(f"{function}() is not translated with these arguments")
    return Node(ours, tuple(arguments))


_parsed = functools.cache(parse)


def _filled(node: Node, values: Values) -> Node:
    if node.operation == "name":
        return number(math.pi) if node.value == "pi" else values(node.value)
    arguments = [_filled(argument, values) for argument in node.arguments]
    if node.operation == "call":
        return call(node.value, arguments)
    return operation(node.operation, *arguments) if node.operation in OPERATORS else node
