"""The factors of a formula: a column or an expression, alone or in C(), a spline or another basis."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ipmstats.arrays import level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.model.expression import Expression, Node
from ipmstats.model.operations import FUNCTIONS
from ipmstats.model.r_spellings import FUNCTION_NAMES, translate_factor

MAX_COLUMNS = 50
MAX_DEGREE = 10

QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_PIECE = re.compile(QUOTED.pattern + "|.", re.DOTALL)
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
NAMED = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)

# The arguments of each function after the first, in order.
_OPTIONS = {
    "C": ("contrast",),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "lower_bound", "upper_bound"),
    "poly": ("degree",),
    "center": (),
    "standardize": (),
    "offset": (),
}
_REPLACEMENTS = {
    "Q": "the name in backticks, as in `fec.seed`",
    "cr": "ns(size, df=3), a natural cubic spline, or s(size), whose smoothness the data choose",
    **dict.fromkeys(("ti", "t2"), "te(size, age), which holds the main effects too"),
    "us": "the term in plain brackets, as in (size | year)",
    "diag": "two bars for uncorrelated effects, as in (size || year)",
    "interaction": "C(site):C(year) for an effect of each combination, or (1 | site:year) for a random one",
}


@dataclass(frozen=True)
class Factor:
    """One factor of a term.

    ``kind`` is "value", or the function that is applied to ``expression``. ``text`` is as the user wrote it.
    ``smooth`` is the text of the whole ``s()`` or ``te()``, for one of its variables.
    """

    kind: str
    expression: Expression
    options: tuple[tuple[str, Any], ...]
    text: str = field(compare=False)
    smooth: str = field(default="", compare=False)

    @property
    def column(self) -> str | None:
        """The column, where the expression is nothing more."""
        return self.expression.tree.value if self.expression.tree.operation == "name" else None

    @property
    def label(self) -> str:
        return self.text.replace("`", "")


def _bracket_depths(text: str, start: int = 0) -> Iterator[tuple[re.Match[str], int]]:
    """Each character or quoted piece, with the number of brackets that are open after it."""
    depth = 0
    for piece in _PIECE.finditer(text, start):
        depth += (piece[0] in ("(", "[", "{")) - (piece[0] in (")", "]", "}"))
        yield piece, depth


def closing_bracket(text: str, start: int) -> int | None:
    """The position just past the bracket that closes the first one from ``start``."""
    return next((piece.end() for piece, depth in _bracket_depths(text, start) if piece[0] == ")" and not depth), None)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    cuts = [piece.start() for piece, depth in _bracket_depths(text) if piece[0] == separator and not depth]
    return [text[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def parse_factor(text: str, place: str) -> Factor:
    def fail(problem: str) -> NoReturn:
        raise ModelError(f'{place}: in "{text}", {problem.rstrip(".")}.')

    call = _CALL.fullmatch(translate_factor(text, fail))
    kind, argument, options = "value", text, {}
    if call and call[1] in _REPLACEMENTS:
        fail(f"there is no function '{call[1]}'. Write {_REPLACEMENTS[call[1]]}")
    elif call and call[1] in _OPTIONS:
        kind = call[1]
        argument, *rest = split_outside_brackets(call[2], ",")
        try:
            options = _options(kind, rest, place)
        except ValueError as problem:
            fail(str(problem))
    elif call and call[1] not in (*FUNCTIONS, *FUNCTION_NAMES, "mean", "sum"):
        fail(f"there is no function '{call[1]}'. {suggest(call[1], [*_OPTIONS, *FUNCTIONS], 'functions')}")
    if re.search(r"\b(center|standardize)\s*\(", QUOTED.sub("", argument)):
        fail("center() and standardize() cannot be inside a function. Write I((size - mean(size))**2)")
    expression = Expression.parse(argument, place, aggregates=True, scaling=True)
    if not expression.names and kind != "offset":
        fail("a term must use a column. The only numbers among terms are 1 (an intercept) and 0 (none)")
    return Factor(kind, expression, tuple(sorted(options.items())), text)


def _options(kind: str, arguments: list[str], place: str) -> dict[str, Any]:
    allowed, given = _OPTIONS[kind], {}
    for position, argument in enumerate(arguments):
        named = NAMED.fullmatch(argument)
        name = named[1] if named else allowed[position] if position < len(allowed) else None
        if name not in allowed or name in given:
            raise ValueError(f"{kind}() takes a value{''.join(f', {option}=' for option in allowed)} and no more")
        given[name] = (named[2] if named else argument).strip()
    if kind == "C":
        return _contrast(given["contrast"], place) if given else {}
    options: dict[str, Any] = {}
    for name, text in given.items():
        if name == "knots":
            listed = re.fullmatch(r"[\[(](.*?),?\s*[\])]", text, re.DOTALL)
            knots = sorted({plain_number(knot) for knot in listed[1].split(",")}) if listed else []
            if not 0 < len(knots) <= MAX_COLUMNS:
                raise ValueError(f"knots must be a list of 1 to {MAX_COLUMNS} numbers, as in knots=[2, 3.5]")
            options[name] = tuple(knots)
        elif name in ("df", "degree"):
            most = MAX_COLUMNS if name == "df" else MAX_DEGREE
            if plain_number(text) not in range(1, most + 1):
                raise ValueError(f"{name} must be a whole number from 1 to {most}")
            options[name] = int(plain_number(text))
        else:
            options[name] = plain_number(text)
    if kind == "poly" and not options:
        raise ValueError("give the degree, as in poly(size, 2)")
    if kind in ("bs", "ns") and ("df" in options) == ("knots" in options):
        raise ValueError(f"give either df or knots, as in {kind}(size, df=4)")
    if kind == "bs" and options.get("df", MAX_DEGREE) < options.get("degree", 3):
        raise ValueError(f"df must be at least the degree, {options.get('degree', 3)}")
    return options


def plain_number(text: str) -> float:
    if not re.fullmatch(r"\s*[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?L?\s*", text):
        raise ValueError(f"'{text.strip()}' must be a plain number")
    return float(text.strip().removesuffix("L"))


def _contrast(text: str, place: str) -> dict[str, bool | str]:
    if simple := re.fullmatch(r"(Sum|Treatment)\s*(\(\s*\))?", text):
        return {"sum": True} if simple[1] == "Sum" else {}
    if chosen := re.fullmatch(r"Treatment\s*\(\s*(?:reference\s*=)?(.+)\)", text, re.DOTALL):
        match Expression.parse(chosen[1], place).tree:
            case Node("number" | "text", _, level):
                return {"reference": level_label(level)}
            case Node("negative", (Node("number", _, level),)):
                return {"reference": level_label(-level)}
    raise ValueError("the contrast must be Sum, or name the reference level, as in C(year, Treatment(2003))")
