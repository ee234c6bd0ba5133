"""Short vectors, as the database writes its levels and the settings of its environments."""

from __future__ import annotations

import math
from collections.abc import Callable

from ipmstats.model.expression import Node
from ipmstats.padrino.functions import matched
from ipmstats.padrino.r_syntax import Untranslatable, number

MAX_ELEMENTS = 1_000


def elements(node: Node, other: Callable[[Node], list[Node]], value: Callable[[Node], float]) -> list[Node]:
    """The elements of c(...), a:b or seq(...). ``other`` gives those of any other node, and ``value`` a number."""
    if node.operation == "call" and node.value in ("c", "sig_mat"):
        parts = (x.arguments[0] if x.operation == "named" else x for x in node.arguments)
        found = [element for part in parts for element in elements(part, other, value)]
    elif node.operation == ":":
        first, last = map(value, node.arguments)
        found = _sequence(first, last, math.copysign(1, last - first))
    elif node.operation == "call" and node.value == "seq":
        given = matched("seq", "from, to, by = 1", node.arguments)
        found = _sequence(*(value(given(formal)) for formal in ("from", "to", "by")))
    else:
        found = other(node)
    if not 0 < len(found) <= MAX_ELEMENTS:
        raise Untranslatable(f"a vector must have from 1 to {MAX_ELEMENTS:,} elements")
    return found


def _sequence(first: float, last: float, step: float) -> list[Node]:
    steps = (last - first) / step + 1e-10 if step else math.nan
    return (
        [number(float(f"{first + k * step:.15g}")) for k in range(int(steps) + 1)] if 0 <= steps < MAX_ELEMENTS else []
    )
