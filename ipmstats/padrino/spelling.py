"""A tree of our own operations, as the text of an expression."""

from __future__ import annotations

import math

from ipmstats.model.expression import Node
from ipmstats.padrino.r_syntax import Untranslatable

REFUSED = "refused"  # The operation of what has no spelling. Its value says why.
_SIGN, _ATOM = 7, 9
_STRENGTHS = {
    "or": 1, "and": 2, **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4), "+": 5, "-": 5,
    **dict.fromkeys(("*", "/", "//", "%"), 6), "**": 8,
}  # fmt: skip


def spell(node: Node) -> str:
    return _spelled(node)[0]


def _within(node: Node, least: int) -> str:
    text, strength = _spelled(node)
    return text if strength >= least else f"({text})"


def _spelled(node: Node) -> tuple[str, int]:
    """The text, and how tightly its outermost operation binds."""
    operation, arguments, value = node
    if operation == "name":
        return value, _ATOM
    if operation == REFUSED:
        raise Untranslatable(value)
    if operation == "text":
        return repr(value), _ATOM
    if operation == "number":
        if math.isinf(value):
            return "1 / 0" if value > 0 else "-1 / 0", _STRENGTHS["/"]
        return repr(value).removesuffix(".0"), _SIGN if math.copysign(1, value) < 0 else _ATOM
    if operation == "negative":
        return f"-{_within(arguments[0], _SIGN + 1)}", _SIGN
    if operation == "not":
        return f"not {_within(arguments[0], _ATOM)}", 3
    if operation == "in":
        return f"{_within(arguments[0], 5)} in [{', '.join(map(spell, arguments[1:]))}]", 4
    if operation not in _STRENGTHS:
        return f"{operation}({', '.join(map(spell, arguments))})", _ATOM
    strength = _STRENGTHS[operation]
    # A power groups to the right, and comparisons would form a chain.
    left = _within(arguments[0], strength + (strength in (4, 8)))
    right = _within(arguments[1], strength + 1)
    return f"{left}**{right}" if operation == "**" else f"{left} {operation} {right}", strength
