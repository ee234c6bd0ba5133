"""A kernel's formula as a sum of terms, each a rate times a distribution on arrival."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ipmstats.model.expression import Node
from ipmstats.padrino.functions import ONE, ZERO, operation
from ipmstats.padrino.sections import Sections
from ipmstats.padrino.stages import Stages

_MOST_TERMS = 16
_MOST_STEPS = 2_000

Factor = tuple[str, Node]  # "*" or "/", and what is multiplied or divided by.


class Term(NamedTuple):
    """A product in three parts: the ``factors`` of the present state, those of the state on arrival, and bin widths."""

    factors: tuple[Factor, ...] = ()
    arriving: tuple[Factor, ...] = ()
    widths: tuple[Factor, ...] = ()

    def times(self, other: Term) -> Term:
        return Term(*(a + b for a, b in zip(self, other, strict=True)))

    def inverse(self) -> Term:
        return Term(*(tuple(("/" if symbol == "*" else "*", x) for symbol, x in part) for part in self))


def product(factors: Iterable[Factor]) -> Node:
    return functools.reduce(lambda total, factor: operation(factor[0], total, factor[1]), factors, ONE)


class Expander:
    """A sum or a choice is taken apart only if each part is a rate times at most one of the ``given`` distributions.

    Other parts, taken alone, might be negative.
    """

    def __init__(self, stages: Stages, sections: Sections, given: Mapping[Node, Node]) -> None:
        self._sections, self._given = sections, given
        self._widths = {domain.width for domain in stages.domains.values()}
        self._arriving = {domain.arriving.value for domain in stages.domains.values()}
        self._steps = itertools.count()

    def distribution(self, term: Term) -> Node | None:
        """The given distribution that is all that the term has on arrival."""
        return self._given.get(term.arriving[0][1]) if [x[0] for x in term.arriving] == ["*"] else None

    def terms(self, node: Node) -> list[Term]:
        if node in self._widths:
            return [Term(widths=(("*", node),))]
        arrives = not self._arriving.isdisjoint(self._sections.states_in(node))
        whole = [Term(arriving=(("*", node),)) if arrives else Term(factors=(("*", node),))]
        if node.operation not in ("*", "/") and not arrives and self._widths.isdisjoint(node.walk()):
            return whole
        if node in self._given or next(self._steps) > _MOST_STEPS:
            return whole
        found = self._parts(node, arrives)
        return found if found and len(found) <= _MOST_TERMS else whole

    def _parts(self, node: Node, arrives: bool) -> list[Term]:
        if definition := self._sections.definition(node):
            found = self.terms(definition)
            return found if self._are_plain(found, arrives) else []
        if node.operation in ("*", "/"):
            left, right = map(self.terms, node.arguments)
            if node.operation == "/":
                right = [right[0].inverse()] if len(right) == 1 else []
            return [a.times(b) for a in left for b in right]
        if node.operation == "+":
            found = [term for part in node.arguments for term in self.terms(part)]
        elif node.operation == "where" and self._arriving.isdisjoint(self._sections.states_in(node.arguments[0])):
            test, yes, no = node.arguments
            found = [
                term._replace(factors=(("*", Node("where", (test, *(product(term.factors), ZERO)[::order]))),))
                for branch, order in ((yes, 1), (no, -1))
                if branch != ZERO
                for term in self.terms(branch)
            ]
        else:
            return []
        return found if self._are_plain(found, arrives) else []

    def _are_plain(self, terms: list[Term], arrives: bool) -> bool:
        return not arrives or all(map(self.distribution, terms))
