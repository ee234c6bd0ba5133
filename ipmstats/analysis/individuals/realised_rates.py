"""Which rates an individual draws, and how those draws enter its paths.

A path's rate is an expected number. Putting an individual's own draws in place of the means keeps that
expectation only where the rate is linear in each of them, so elsewhere the mean stays.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ipmstats.kernels.density import factors_of
from ipmstats.kernels.scope import SCALE_PREFIX
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.dependencies import MAX_TREE
from ipmstats.model.expression import Expression, Node
from ipmstats.model.paths import Path
from ipmstats.model.rates import Value

DRAWN_PREFIX = "`drawn "  # With a rate's name after it, an individual's own draw of that rate.
_MOST_DRAWS = 6


@dataclass(frozen=True)
class RealisedRate:
    """A path's rate for one individual, with its own draws in place of the means.

    rate: the whole expression.
    draws: the names of the rates that are drawn.
    factors, rest: the product of the factors of ``rate`` that hold a draw, and the product of the others.
    counted: whether some draw is a count of propagules, and not just a yes or a no.
    """

    rate: Expression
    draws: frozenset[str]
    factors: Expression
    rest: Expression
    counted: bool


def recorded_rates(vital: VitalRates, paths: list[Path]) -> list[str]:
    """The rates with a distribution that these paths' rates rest on."""
    used = vital.dependencies.closure(name for path in paths for name in path.rate.names)
    return [name for name in vital.description.rates if name in used and name in vital.families]


def realised_rate(vital: VitalRates, path: Path, events: Collection[str] | None = None) -> RealisedRate:
    """Rewrite a path's rate in terms of an individual's draws.

    ``events`` are the rates that are a yes or a no: by default, those with a binary family.
    """
    if events is None:
        events = [name for name, family in vital.families.items() if family.support == "binary"]
    counts = {name for name, family in vital.families.items() if family.support == "count" and path.birth}
    drawable = counts.union(events)
    budget = iter(range(MAX_TREE))

    def write_out(node: Node) -> Node | None:
        rate = vital.description.rates.get(node.value) if node.operation == "name" else None
        if (
            not isinstance(rate, Value)
            or not isinstance(rate.value, Expression)
            or vital.dependencies.follows_year(rate.name)
        ):
            return None
        if (
            rate.name in drawable
            or drawable.isdisjoint(vital.dependencies.needs[rate.name])
            or next(budget, None) is None
        ):
            return None
        return Node("*", (rate.value.tree.rewrite(write_out), Node("name", value=SCALE_PREFIX + rate.name)))

    tree = path.rate.tree.rewrite(write_out)
    draws = frozenset(sorted((drawable & tree.names()) - set(_nonlinear(tree)))[:_MOST_DRAWS])
    tree = path.rate.with_tree(tree).substitute({name: Node("name", value=DRAWN_PREFIX + name) for name in draws}).tree
    drawn = rest = Node("number", value=1.0)
    for operation, factor in factors_of(tree):
        if any(name.startswith(DRAWN_PREFIX) for name in factor.names()):
            drawn = Node(operation, (drawn, factor))
        else:
            rest = Node(operation, (rest, factor))
    counted = not counts.difference(events).isdisjoint(draws)
    return RealisedRate(
        path.rate.with_tree(tree), draws, path.rate.with_tree(drawn), path.rate.with_tree(rest), counted
    )


def requirements(vital: VitalRates, tree: Node) -> set[tuple[str, bool]]:
    """Each name x that is a factor of a product, with True, and each for which 1 - x is, with False."""
    found: set[tuple[str, bool]] = set()
    trees = [tree]
    while trees:
        for operation, factor in factors_of(trees.pop()):
            happens = not (factor.operation == "-" and factor.arguments[0] == Node("number", value=1.0))
            node = factor if happens else factor.arguments[1]
            if operation == "*" and node.operation == "name" and (node.value, happens) not in found:
                found.add((node.value, happens))
                rate = vital.description.rates.get(node.value)
                if happens and isinstance(rate, Value) and isinstance(rate.value, Expression):
                    trees.append(rate.value.tree)
    return found


def shared_events(vital: VitalRates, stage: str) -> frozenset[str]:
    """The rates and parameters that are a factor, as x or 1 - x, of both a survival and a birth path from a stage."""
    used: dict[bool, set[str]] = {True: set(), False: set()}
    for path in vital.description.paths.values():
        if path.source == stage:
            used[path.birth] |= {name for name, _ in requirements(vital, path.rate.tree)}
    shared = {name for name in used[True] & used[False] if vital.dependencies.kinds[name] in ("rates", "parameters")}
    shared -= {name for name, family in vital.families.items() if family.support == "count"}
    # A product of shared events is no event of its own.
    return frozenset(name for name in shared if shared.isdisjoint(_parts(vital, name)))


def _parts(vital: VitalRates, name: str) -> set[str]:
    parts = {part for part, _ in requirements(vital, Node("name", value=name))} - {name}
    return {part for part in parts if vital.dependencies.kinds[part] == "rates"}


def _nonlinear(node: Node) -> Iterator[str]:
    """The names in which a tree may not be linear."""
    parts = node.arguments
    if node.operation == "*":
        yield from parts[0].names() & parts[1].names()
    elif node.operation == "/":
        yield from parts[1].names()
    elif node.operation == "where":
        yield from parts[0].names()
    elif parts and node.operation not in ("+", "-", "negative", "I"):
        yield from node.names()
    for part in parts:
        yield from _nonlinear(part)
