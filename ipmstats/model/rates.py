"""The forms of ``[rates.NAME]``."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy.typing as npt

from ipmstats.errors import ModelError, suggest
from ipmstats.model.document import RATE_FORMS
from ipmstats.model.expression import Expression
from ipmstats.model.families import FAMILIES
from ipmstats.model.keys import Section
from ipmstats.model.regression import RegressionSpec, parse_regression, truncation_bounds
from ipmstats.model.responses import family_and_link


@dataclass(frozen=True)
class Function:
    """The user's own function, in place of an expression. Its arguments name what it needs."""

    function: Callable[..., npt.ArrayLike]
    names: frozenset[str]
    place: str

    @classmethod
    def wrap(cls, function: Callable[..., npt.ArrayLike], place: str) -> Function:
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            arguments = None
        if arguments is None or any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise ModelError(
                f"{place}: the function's arguments must be named after the states, parameters and rates "
                "that it needs, as in lambda size, slope: slope * size."
            )
        return cls(function, frozenset(a.name for a in arguments if a.default is a.empty), place)

    def evaluate(self, values: Mapping[str, object]) -> npt.ArrayLike:
        # Copies, since a function may change its arguments in place.
        return self.function(**{name: copy.copy(values[name]) for name in self.names})

    def __str__(self) -> str:
        return f"{getattr(self.function, '__name__', 'function')}({', '.join(sorted(self.names))})"


Formula: TypeAlias = Expression | Function


@dataclass(frozen=True)
class Value:
    """The ``value`` form: a rate that is an expression or a function."""

    name: str
    value: Formula


@dataclass(frozen=True)
class Aggregate:
    """The ``estimate`` form: sums and means of a table. With ``by``, there is one for each year."""

    name: str
    estimate: Expression
    data: str | None
    where: Expression | None
    by: str | None

    @property
    def columns(self) -> dict[str, str]:
        """Each column that it reads, with a place that uses it."""
        used = {name: part.place for part in (self.where, self.estimate) if part for name in sorted(part.names)}
        return used | ({self.by: f"rates.{self.name}.by"} if self.by else {})


@dataclass(frozen=True)
class Given:
    """A distribution whose parameters are expressions. Each may use ``mu``, but for ``mu`` itself.

    response: what has this distribution, such as an increment, where that is not the trait on arrival itself.
    """

    name: str
    family: str
    parameters: Mapping[str, Formula]
    truncate: tuple[float, float] | None
    response: Expression | None = None


@dataclass(frozen=True)
class OverMesh:
    """The ``integral`` or the ``maximum`` of an expression over the mesh of a trait, now or on arrival.

    An integral over a trait on arrival also gives a distribution, in proportion to the expression.
    """

    name: str
    summary: str
    expression: Expression
    over: str


@dataclass(frozen=True)
class Quantile:
    """The value below which the rate ``of`` has the share ``share`` of its distribution."""

    name: str
    share: Expression
    of: str


@dataclass(frozen=True)
class Average:
    """A weighted mixture of other rates."""

    name: str
    weights: Mapping[str, float]


Rate: TypeAlias = RegressionSpec | Aggregate | Value | Given | Average | OverMesh | Quantile


def parse_rate(name: str, content: object) -> Rate:
    place = f"rates.{name}"
    if callable(content):
        content = {"value": content}
    keys = Section(place, content)
    if "formula" in keys:
        return parse_regression(name, keys.content)
    if "estimate" in keys:
        keys = Section(place, content, ("estimate", "data", "where", "by"))
        return Aggregate(
            name,
            keys.expression("estimate", aggregates=True),
            keys.text("data", None),
            keys.expression("where", None),
            keys.text("by", None),
        )
    if "value" in keys:
        return Value(name, _formula(Section(place, content, ("value",)), "value"))
    if "average" in keys:
        return _parse_average(name, Section(place, content, ("average",)).section("average"))
    for summary in ("integral", "maximum"):
        if summary in keys:
            keys = Section(place, content, (summary, "over"))
            return OverMesh(name, summary, keys.expression(summary), keys.text("over"))
    if "quantile" in keys:
        keys = Section(place, content, ("quantile", "of"))
        return Quantile(name, keys.expression("quantile"), keys.text("of"))
    if "mu" in keys:
        return _parse_given(name, keys)
    for key in keys.content:
        if key not in ("family", "data", "where", "sigma", "truncate", "candidates"):
            keys.fail(key, f"unknown key. {suggest(key, (*RATE_FORMS, 'family'), 'keys')}")
    raise ModelError(
        f"{place}: say what the rate is, with 'formula' and 'family' (fitted), 'estimate' (from sums and "
        "means), 'value' (an expression), or 'family' and 'mu' (a given distribution)."
    )


def _formula(keys: Section, key: str) -> Formula:
    content = keys.content.get(key)
    return Function.wrap(content, keys.at(key)) if callable(content) else keys.expression(key)


def _parse_average(name: str, keys: Section) -> Average:
    weights = {rate: keys.number(rate) for rate in keys.content}
    if not weights or min(weights.values()) < 0 or abs(sum(weights.values()) - 1) > 1e-6:
        raise ModelError(
            f"{keys.place}: give each rate a weight of 0 or more, summing to 1, as in {{ a = 0.6, b = 0.4 }}."
        )
    return Average(name, weights)


def _parse_given(name: str, keys: Section) -> Given:
    family, link = family_and_link(keys) if "family" in keys else (None, None)
    if family is None:
        Section(keys.place, keys.content, {"family", "truncate"}.union(*(f.parameters for f in FAMILIES.values())))
        keys.fail("family", f"a given distribution needs this key, with one of {', '.join(FAMILIES)}.")
    if link != FAMILIES[family].links[0]:
        keys.fail("family", f'a given mu is on its own scale, with no link. Write family = "{family}".')
    parameters = (*FAMILIES[family].parameters, *FAMILIES[family].known)
    keys = Section(keys.place, keys.content, ("family", "truncate", "response", *parameters))
    bounds = truncation_bounds(keys, family)
    formulas = {parameter: _formula(keys, parameter) for parameter in parameters}
    return Given(name, family, formulas, bounds, keys.expression("response", None))


def rate_in_words(rate: Rate) -> str:
    if isinstance(rate, Value):
        return str(rate.value)
    if isinstance(rate, Aggregate):
        return rate.estimate.text + (f", for each {rate.by}" if rate.by else "")
    if isinstance(rate, Average):
        return " + ".join(f"{weight:.3g} {name}" for name, weight in rate.weights.items())
    if isinstance(rate, OverMesh):
        return f"the {rate.summary} over {rate.over} of {rate.expression}"
    if isinstance(rate, Quantile):
        return f"the quantile of {rate.of} at {rate.share}"
    if isinstance(rate, Given):
        bounds = f" on [{rate.truncate[0]:g}, {rate.truncate[1]:g}]" if rate.truncate else ""
        bounds += f" for {rate.response}" if rate.response else ""
        return f"{rate.family}({', '.join(f'{name} = {x}' for name, x in rate.parameters.items())}){bounds}"
    others = [f", {name} {rate.content[name]}" for name in rate.formulas if name != "mu" and name in rate.content]
    others += [f", per {rate.per}"] if rate.per else []
    return f"{rate.formula} ({rate.family}{''.join(others)})"
