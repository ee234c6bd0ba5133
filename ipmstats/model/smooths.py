"""The smooth terms of a formula, ``s()`` and ``te()``, as mgcv writes them.

A smooth is a term like any other: a factor of the kind "s" or "te" for each of its variables, then any ``by``.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from ipmstats.errors import ModelError, listing
from ipmstats.model.factors import MAX_COLUMNS, NAMED, Factor, parse_factor, plain_number, split_outside_brackets

SMOOTH_CALL = re.compile(r"(s|te)\s*\((.*)\)", re.DOTALL)

_ARGUMENTS = ("k", "by", "bs", "shape", "extrapolate", "lower_bound", "upper_bound")
_CHOICES = {"bs": ("cr", "cc"), "shape": ("increasing", "decreasing"), "extrapolate": ("linear", "flat")}
_REMEDIES = {
    "fx": "For a spline with no penalty write ns(size, df=4)",
    "sp": "The data choose the smoothness. For a spline with no penalty write ns(size, df=4)",
    "df": "The data choose the degrees of freedom, and k limits them",
    "knots": "Knots lie at quantiles, and lower_bound and upper_bound set the outer ones",
    "tp": "Leave bs out for a cubic regression spline, which gives much the same curve",
    "mpi": 'Write shape="increasing"',
    "mpd": 'Write shape="decreasing"',
    "fs": "For a curve for each level write site + s(size, by=site)",
}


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
    by = parse_factor(given["by"], place) if "by" in given else None
    if kind == "s" and given.get("bs") in ('"re"', "'re'"):
        _require_known(given, ("bs", "by"), "a random effect")
        if len(variables) != 1 or variables[0].kind not in ("value", "C") or not variables[0].column:
            raise ValueError(
                'bs="re" takes one column. Write (0 + size | year) for a random slope, and (1 | plot:year) for the '
                "combinations of two groups"
            )
        return GroupEffect(variables[0].column, by)
    _require_known(given, [name for name in _ARGUMENTS if kind == "s" or name != "shape"], f"{kind}()")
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
    margins = []
    for variable, own in zip(variables, options, strict=True):
        if own.get("bs") == "cc" and ("shape" in own or (kind == "s" and "extrapolate" in own)):
            raise ValueError("a cyclic smooth repeats itself, so it takes neither shape nor extrapolate")
        kept = tuple(sorted((name, x) for name, x in own.items() if x not in ("cr", "linear")))
        margins.append(Factor(kind, variable.expression, kept, f"{variable.text} in {text}", text))
    return (*margins, *filter(None, [by]))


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
    if name != "k":
        return plain_number(text)
    if plain_number(text) not in range(3, MAX_COLUMNS + 1):
        raise ValueError(f"k must be a whole number from 3 to {MAX_COLUMNS}")
    return int(plain_number(text))
