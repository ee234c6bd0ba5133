"""The distributions of traits on arrival, with the database's corrections for eviction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ipmstats.model.expression import Node
from ipmstats.model.families import FAMILIES
from ipmstats.padrino.functions import LAWS, Law, Values, fill, matched
from ipmstats.padrino.r_syntax import Untranslatable, number
from ipmstats.padrino.sections import Keys, Sections, bounded
from ipmstats.padrino.stages import CLAMPED, TRUNCATED, Domain


@dataclass(frozen=True)
class Distribution:
    """A law with its arguments, and the ``bounds`` of a truncated one, such as TNorm."""

    law: Law
    values: Values
    bounds: tuple[Node, Node] | None

    @staticmethod
    def is_named(function: str) -> bool:
        return function in LAWS or (function.startswith("T") and function[1:] in LAWS)

    @classmethod
    def of(cls, function: str, arguments: Sequence[Node]) -> Distribution:
        if function == "Bernoulli" and len(arguments) == 1:
            arguments = [number(1), *arguments]
        if function in LAWS:
            return cls(LAWS[function], matched(function, LAWS[function].arguments, arguments), None)
        law = LAWS[function[1:]]
        values = matched(function, f"{law.arguments}, a = -Inf, b = Inf", arguments)
        return cls(law, values, (values("a"), values("b")))

    def keys(self, sections: Sections, within: tuple[float, float] = (-math.inf, math.inf)) -> Keys | None:
        """As a given distribution, cut to ``within``; or None if it is none of our families."""
        low, high = map(sections.constant, self.bounds) if self.bounds else within
        if not self.law.family or math.isnan(low) or math.isnan(high):
            return None
        cut = [max(low, within[0]), min(high, within[1])]
        keys = {"family": self.law.family} | {key: fill(x, self.values) for key, x in self.law.parameters.items()}
        return keys if cut == [-math.inf, math.inf] else keys | {"truncate": cut}

    def density(self, x: Node) -> Node:
        density = fill(self.law.density, self.values, x=x)
        if not self.bounds:
            return density
        low, high = self.bounds
        inside = Node("and", (Node(">=", (x, low)), Node("<=", (x, high))))
        return Node("/", (Node("*", (density, inside)), Node("-", (self._whole_cdf(high), self._whole_cdf(low)))))

    def cdf(self, x: Node) -> Node:
        if not self.bounds:
            return self._whole_cdf(x)
        low, high = map(self._whole_cdf, self.bounds)
        share = Node("/", (Node("-", (self._whole_cdf(x), low)), Node("-", (high, low))))
        return Node("clip", (share, number(0), number(1)))

    def _whole_cdf(self, x: Node) -> Node:
        if not self.law.cdf:
            raise Untranslatable(f"this needs the distribution function p{self.law.stem}(), which is not translated")
        return fill(self.law.cdf, self.values, x=x)


class Arrival:
    """A density at ``x``, which is some function of the trait on arrival, under a kernel's correction for eviction."""

    def __init__(
        self, distribution: Distribution, x: Node, domain: Domain, correction: str, sections: Sections
    ) -> None:
        self.distribution, self.x, self.domain, self.correction = distribution, x, domain, correction
        self.sections = sections

    def given(self, mesh_clamps: bool) -> Keys | None:
        """As a given distribution, if the mesh would treat one just as the database does."""
        domain, law = self.domain, self.distribution.law
        x = self.sections.definition(self.x) or self.x
        if x not in (domain.arriving, Node("-", (domain.arriving, domain.now))):
            return None
        if (
            mesh_clamps != (self.correction == CLAMPED)
            or not law.family
            or FAMILIES[law.family].support != "continuous"
        ):
            return None
        truncated = self.correction == TRUNCATED
        if truncated and x != domain.arriving:
            return None  # The bounds of an increment would differ by size.
        keys = self.distribution.keys(self.sections, *[(domain.lower, domain.upper)] * truncated)
        if keys is None or any(domain.arriving.value in self.sections.states_in(keys[p]) for p in law.parameters):
            return None
        return keys if x == domain.arriving else {**keys, "response": x}

    def written_out(self, word: str) -> Node:
        """As an expression of the trait on arrival."""
        domain, density = self.domain, self.distribution.density(self.x)
        if not self.correction:
            return density
        if self.correction == TRUNCATED and not self.distribution.law.cdf:
            return self._rescaled(word, density)
        below, not_above = (self.distribution.cdf(self._at(self.x, limit)) for limit in (domain.lower, domain.upper))
        if self.correction == TRUNCATED:
            return Node("/", (density, Node("-", (not_above, below))))
        width = (domain.upper - domain.lower) / domain.points
        first = Node("*", (Node("<", (domain.arriving, number(domain.lower + width))), below))
        last = Node(
            "*", (Node(">", (domain.arriving, number(domain.upper - width))), Node("-", (number(1), not_above)))
        )
        return self._rescaled(word, Node("+", (density, Node("/", (Node("+", (first, last)), domain.width)))))

    def _rescaled(self, word: str, density: Node) -> Node:
        """So that the chances of the bins sum to 1."""
        density = self.sections.add("rates", f"{word}_unscaled", {"value": density})
        keys = {"integral": density, "over": self.domain.arriving.value}
        return Node("/", (density, self.sections.add("rates", f"{word}_on_mesh", keys)))

    def _at(self, x: Node, limit: float) -> Node:
        """The density's argument for an arrival at a limit of the mesh."""

        def rule(node: Node) -> Node | None:
            if node == self.domain.arriving:
                return number(limit)
            definition = self.sections.definition(node)
            moves = definition and self.domain.arriving.value in self.sections.states_in(node)
            return self._at(definition, limit) if definition and moves else None

        return bounded(x.rewrite(rule))
