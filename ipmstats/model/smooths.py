"""The smooth terms of a formula, ``s()`` and ``te()``, as mgcv writes them.

A smooth is a term like any other: a factor of the kind "s" or "te" for each of its variables, then any ``by``.
One with ``fx=TRUE`` has no penalty, and is an ordinary factor, as ``ns()`` is.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from ipmstats.errors import ModelError, listing
from ipmstats.model.factors import MAX_COLUMNS, NAMED, Factor, parse_factor, plain_number, split_outside_brackets

SMOOTH_CALL = re.compile(r"(s|te)\s*\((.*)\)", re.DOTALL)

_ARGUMENTS = ("k", "by", "bs", "fx", "shape", "extrapolate", "lower_bound", "upper_bound")
_CHOICES = {"bs": ("cr", "tp", "cc"), "shape": ("increasing", "decreasing"), "extrapolate": ("linear", "flat")}
_REMEDIES = {
    "sp": "The data choose the smoothness. For a spline with no penalty write fx=TRUE",
    "m": "The penalty is always on the second derivative, as with m=2. Leave m out",
    "id": "Each curve has its own smoothness. Leave id out",
    "df": "The data choose the degrees of freedom, and k limits them",
    "knots": "Knots lie at quantiles, and lower_bound and upper_bound set the outer ones",
    "ts": 'Write bs="tp", which shrinks to a line and not to 0, and compare the fit without the term',
    "cs": 'Write bs="cr", which shrinks to a line and not to 0, and compare the fit without the term',
    "cp": 'Write bs="cc" for a cyclic curve',
    "mpi": 'Write shape="increasing"',
    "mpd": 'Write shape="decreasing"',
    **dict.fromkeys(("fs", "sz"), "For a curve for each level write site + s(size, by=site)"),
}
# What mgcv does anyway, and so may be written out.
_DEFAULTS = {"k": ("-1",), "m": ("2", "NA"), "fx": ("FALSE", "F", "False")}


class GroupEffect(NamedTuple):
    """``s(group, bs="re")``: a random intercept or, with ``by``, a random slope."""

    column: str
    by: Factor | None


def is_smooth(term: tuple[Factor, ...]) -> bool:
    return bool(term and term[0].smooth)


def parse_smooth(text: str, place: str) -> tuple[Factor, ...] | GroupEffect:
    try:
        return _parse(text, place)
    except ValueError as problem:
        raise ModelError(f'{place}: in "{text}", {problem}.') from None


def _parse(text: str, place: str) -> tuple[Factor, ...] | GroupEffect:
    call = SMOOTH_CALL.fullmatch(text)
    if call is None:
        raise ValueError("a bracket is not closed")
    kind, variables, given = call[1], [], {}
    for argument in split_outside_brackets(call[2], ","):
        if (named := NAMED.fullmatch(argument)) is None:
            variables.append(parse_factor(argument.strip(), place))
        elif named[1] in given:
            raise ValueError(f"{named[1]} is given twice")
        else:
            given[named[1]] = named[2].strip()
    given = {name: value for name, value in given.items() if value not in _DEFAULTS.get(name, ())}
    if ordered := re.fullmatch(r"(?:as\.)?ordered\s*\((.*)\)", given.get("by", ""), re.DOTALL):
        raise ValueError(
            "an ordered factor gives a curve for each level but the first. Write one for each of those, with "
            f"by=I({ordered[1]} == 'LEVEL'), which holds the level's own effect too"
        )
    by = parse_factor(given["by"], place) if "by" in given else None
    if kind == "s" and given.get("bs") in ('"re"', "'re'"):
        _require_known(given.keys() - {"k"}, ("bs", "by"), "a random effect")  # mgcv ignores k here too.
        return _group_effect(variables, by)
    _require_known(given, [name for name in _ARGUMENTS if kind == "s" or name not in ("shape", "fx")], f"{kind}()")
    if kind == "s" and "bs" in given and len(variables) > 1:
        _option("bs", given["bs"])  # The remedy for a basis such as "fs" says more than the next.
    distinct = len({variable.expression for variable in variables})
    if distinct != len(variables) or distinct not in ((1,) if kind == "s" else (2, 3)):
        raise ValueError("s() takes one variable, as in s(size, k=6), and te() two or three, as in te(size, age)")
    if any(variable.kind != "value" for variable in variables) or (by and by.kind in ("bs", "ns", "poly", "offset")):
        raise ValueError(
            "a smooth takes columns or expressions, as in s(log(size), by=site). There is no need to centre or scale "
            "them"
        )
    options: list[dict[str, Any]] = [{} for _ in variables]
    for name in (name for name in given if name != "by"):
        listed = re.fullmatch(r"(?:c\s*\(|[\[(])(.*)[\])]", given[name], re.DOTALL)
        values = listed[1].split(",") if listed else [given[name]] * len(variables)
        if len(values) != len(variables):
            raise ValueError(f"{name} takes one value, or one for each variable")
        for own, value in zip(options, values, strict=True):
            own[name] = _option(name, value.strip())
    if options[0].get("fx"):
        if by or "shape" in given:
            raise ValueError(
                "fx=TRUE takes neither by nor shape. It is an ordinary term, so write site * s(size, k=4, fx=TRUE) for "
                "a curve at each site"
            )
        return (Factor(kind, variables[0].expression, _without_defaults(options[0]), text),)
    margins = []
    for variable, own in zip(variables, options, strict=True):
        if own.get("bs") == "cc" and ("shape" in own or (kind == "s" and "extrapolate" in own)):
            raise ValueError("a cyclic smooth repeats itself, so it takes neither shape nor extrapolate")
        margins.append(Factor(kind, variable.expression, _without_defaults(own), f"{variable.text} in {text}", text))
    return (*margins, *filter(None, [by]))


def _without_defaults(options: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted((name, x) for name, x in options.items() if x not in ("cr", "linear")))


def _group_effect(variables: list[Factor], by: Factor | None) -> GroupEffect:
    columns = [x.column for x in variables if x.column and x.kind in ("value", "C")]
    if len(variables) == len(columns) == 1:
        return GroupEffect(columns[0], by)
    a, b = (x.column or x.text for x in variables) if len(variables) == 2 else ("year", "size")
    raise ValueError(
        f'bs="re" takes one column, as a formula does not say which are factors. Write (0 + {b} | {a}) if {a} is the '
        f"group and {b} a number, (0 + {a} | {b}) for the reverse, or (1 | {a}:{b}) if both are groups"
    )


def _require_known(given: Collection[str], allowed: Collection[str], what: str) -> None:
    for name in given:
        if name not in allowed:
            remedy = _REMEDIES.get(name, f"It takes {listing(allowed)}")
            raise ValueError(f"{what} does not support the argument '{name}'. {remedy}")


def _option(name: str, text: str) -> str | float:
    if name in _CHOICES:
        if (word := text.strip("'\"")) not in _CHOICES[name]:
            choices = " or ".join(f'"{choice}"' for choice in _CHOICES[name])
            remedy = _REMEDIES.get(word) if name == "bs" else None
            raise ValueError(f"{name}={text} is not supported. {remedy or f'Write {choices}'}")
        return word
    if name == "fx":
        if text not in ("TRUE", "T", "True"):
            raise ValueError("fx must be TRUE or FALSE")
        return True
    if name != "k":
        return plain_number(text)
    if plain_number(text) not in range(3, MAX_COLUMNS + 1):
        raise ValueError(f"k must be a whole number from 3 to {MAX_COLUMNS}")
    return int(plain_number(text))
