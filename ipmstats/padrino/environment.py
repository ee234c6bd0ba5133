"""Environmental variables, which the database draws anew each year.

A normal one is a covariate of the environment. One that is sampled from a list is a resampled covariate. One that is
0 or 1 is a catastrophe, which has its exact chance. Any other is a rate that turns a standard normal covariate, its
score, into the distribution that is wanted.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ipmstats.model.expression import Node
from ipmstats.padrino.densities import Distribution
from ipmstats.padrino.functions import LAWS, ONE, fill, matched, operation
from ipmstats.padrino.r_syntax import Untranslatable, number, parse
from ipmstats.padrino.sections import Sections
from ipmstats.padrino.tables import Row
from ipmstats.padrino.vectors import MAX_ELEMENTS, elements

DRAWN = "drawn"  # The operation around a draw within an expression, which is translated already.
_R_DRAWS = {f"r{law.stem}": word for word, law in LAWS.items()}


class Variables:
    """``translate`` gives our expression for one of R that is a single value."""

    def __init__(self, rows: Mapping[str, Row], sections: Sections, translate: Callable[[Node], Node]) -> None:
        self.rows, self._sections, self._translate = rows, sections, translate
        self._found: dict[str, list[Node] | None] = {}
        self._draws = itertools.count(1)

    def vector(self, word: str) -> list[Node]:
        """The elements of a variable. Most have one."""
        row = self.rows[word]
        if word not in self._found:
            self._found[word] = None
            text = row["env_function"] or row["env_range"]
            try:
                self._found[word] = self._variable(word, self._parsed(word, row))
            except Untranslatable as problem:
                row.refuse(f'in "{word} = {text}", {problem}')
        return self._found[word] or row.refuse(f"'{word}' is defined in terms of itself")

    def elements(self, node: Node) -> list[Node]:
        def other(part: Node) -> list[Node]:
            is_variable = part.operation == "name" and part.value in self.rows
            return self.vector(part.value) if is_variable else [self._translate(part)]

        return elements(node, other, lambda part: self._constant(self._translate(part)))

    def _constant(self, node: Node) -> float:
        if not math.isfinite(value := self._sections.constant(node)):
            raise Untranslatable("a fixed, finite number is needed")
        return value

    def _parsed(self, word: str, row: Row) -> Node:
        if row["env_function"] != "sample":
            return parse(row["env_function"] or row["env_range"])
        if len(limits := row.items("env_range", ";")) != 2:
            return Node("call", (parse(row["env_range"]),), "sample")
        whole = all(limit.lstrip("-").isdecimal() for limit in limits)
        self._sections.caution(
            f"{row.place}: '{word}' is sampled from {' to '.join(limits)}, with no word of how. It is taken as any "
            f"{'whole number' if whole else 'value'} in that range, all equally likely."
        )
        return parse(("sample(({}):({}))" if whole else "Unif({}, {})").format(*limits))

    def _variable(self, word: str, node: Node) -> list[Node]:
        node = node._replace(arguments=tuple(self._with_draws(word, x) for x in node.arguments))
        function = node.value if node.operation == "call" else ""
        if function in _R_DRAWS:
            if node.arguments[:1] not in ((ONE,), (Node("named", (ONE,), "n"),)):
                raise Untranslatable(f"{function}() is translated only for one draw, as in {function}(1, ...)")
            function, node = _R_DRAWS[function], node._replace(arguments=node.arguments[1:])
        if function == "sample":
            given = matched(function, "x, size = 1, replace = FALSE, prob = 1", node.arguments)
            values = [self._constant(x) for x in self.elements(given("x"))]
            if len(values) == 1 and values[0] >= 1:  # R reads one number as the end of a range.
                values = [x.value for x in self.elements(Node(":", (number(1), number(values[0]))))]
            if given("size") != ONE and self._constant(self._translate(given("size"))) != 1:
                raise Untranslatable("sample() is translated only for one draw")
            if given("prob") != ONE:
                values = _repeated(values, [self._constant(x) for x in self.elements(given("prob"))])
            return [self._sections.add("covariates", word, {"values": values})]
        if function == "MVN":
            given = matched(function, "mean, sigma", node.arguments)
            return self._multivariate(word, self.elements(given("mean")), self.elements(given("sigma")))
        if Distribution.is_named(function):
            return [self._drawn(word, Distribution.of(function, [*map(self._translate, node.arguments)]))]
        found = self.elements(node)
        if len(found) > 1:
            return found
        if not found[0].names():
            return [self._sections.add("parameters", word, self._constant(found[0]))]
        return [self._sections.add("rates", word, {"value": found[0]})]

    def _with_draws(self, word: str, node: Node) -> Node:
        """Each distribution within an expression, as in exp(Norm(0, 1)), is a draw of its own, and not a density."""
        if node.operation == "call" and (Distribution.is_named(node.value) or node.value in ("sample", *_R_DRAWS)):
            return Node(DRAWN, tuple(self._variable(f"{word}_draw_{next(self._draws)}", node)))
        return node._replace(arguments=tuple(self._with_draws(word, x) for x in node.arguments))

    def _score(self, word: str) -> Node:
        return self._sections.add("covariates", f"{word}_score", {"mean": 0, "sd": 1})

    def _drawn(self, word: str, distribution: Distribution) -> Node:
        law, sections = distribution.law, self._sections
        if law.from_score:
            low, high = (sections.constant(fill(law.from_score, distribution.values, z=number(z))) for z in (-1, 1))
            if low > high:
                raise Untranslatable("no distribution has these arguments")
        if law.stem == "binom" and not distribution.bounds:
            trials, chance = (sections.constant(distribution.values(key)) for key in ("size", "prob"))
            if trials == 1 and 0 <= chance <= 1:
                return self._event(word, chance)
        if law.stem == "norm" and not distribution.bounds:
            moments = {key: sections.constant(distribution.values(key)) for key in ("mean", "sd")}
            if math.isfinite(sum(moments.values())):
                return sections.add("covariates", word, moments)
        if law.from_score and not distribution.bounds:
            return sections.add(
                "rates", word, {"value": fill(law.from_score, distribution.values, z=self._score(word))}
            )
        if (keys := distribution.keys(sections)) is None:
            raise Untranslatable("draws from this distribution are not translated")
        share = Node("normal_cdf", (self._score(word),))
        # A share that is rounded to 1 would give an infinite value.
        share = Node("min", (share, number(1 - 1e-15)))
        return sections.add(
            "rates", word, {"quantile": share, "of": sections.add("rates", f"{word}_distribution", keys)}
        )

    def _event(self, word: str, chance: float) -> Node:
        """The catastrophe is the rarer outcome, so that a named year, which has none, is at the median."""
        if chance <= 0.5:
            return self._sections.add("catastrophes", word, {"chance": chance})
        lacking = self._sections.add("catastrophes", f"no_{word}", {"chance": float(f"{1 - chance:.15g}")})
        return self._sections.add("rates", word, {"value": Node("-", (ONE, lacking))})

    def _multivariate(self, word: str, means: list[Node], entries: list[Node]) -> list[Node]:
        if len(entries) != len(means) ** 2:
            raise Untranslatable(f"{len(means)} means need {len(means) ** 2} covariances, and there are {len(entries)}")
        covariance = np.reshape([self._constant(x) for x in entries], (len(means), -1))
        variances, axes = np.linalg.eigh(covariance)
        if not np.allclose(covariance, covariance.T) or variances.min() < -1e-8 * variances.max():
            raise Untranslatable("no distribution has this matrix of covariances")
        root = axes * np.sqrt(variances.clip(0)) @ axes.T
        scores = [self._score(f"{word}_{k}") for k in range(1, len(means) + 1)]
        found = []
        for k, (mean, weights) in enumerate(zip(means, root, strict=True), 1):
            terms = (operation("*", number(weight), score) for weight, score in zip(weights, scores, strict=True))
            total = functools.reduce(functools.partial(operation, "+"), terms, mean)
            found.append(self._sections.add("rates", f"{word}_{k}", {"value": total}))
        return found


def _repeated(values: list[float], weights: list[float]) -> list[float]:
    """Each value in proportion to its weight, since the values of a resampled covariate are equally likely."""
    if len(weights) != len(values) or min(weights) < 0 or not any(weights):
        raise Untranslatable(f"prob must have a chance for each of the {len(values)} values")
    chances = [weight / sum(weights) for weight in weights]
    fractions = [Fraction(chance).limit_denominator(MAX_ELEMENTS) for chance in chances]
    count = math.lcm(*(x.denominator for x in fractions))
    if count > MAX_ELEMENTS or not np.allclose([float(x) for x in fractions], chances, rtol=1e-9, atol=0):
        raise Untranslatable("the chances in prob are translated only to three decimal places")
    return [value for value, share in zip(values, fractions, strict=True) for _ in range(int(share * count))]


def independently_resampled(covariates: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Resampled covariates are drawn from one year together, so each combination of their values is given a year."""
    lists = {word: keys["values"] for word, keys in covariates.items() if "values" in keys}
    if math.prod(map(len, lists.values())) > MAX_ELEMENTS:
        raise Untranslatable(f"the sampled variables have more than {MAX_ELEMENTS:,} combinations of values")
    columns = zip(*itertools.product(*lists.values()), strict=True)
    return dict(covariates) | {
        word: {"process": "resampled", "values": {f"draw_{k}": value for k, value in enumerate(column, 1)}}
        for word, column in zip(lists, columns, strict=True)
    }
