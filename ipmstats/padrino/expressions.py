"""The database's expressions in our own language. Each name is looked up as the kernel that uses it would see it."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ipmstats.kernels.density import factors_of
from ipmstats.model.dependencies import MAX_CHAIN, STAGE
from ipmstats.model.expression import Node
from ipmstats.padrino.densities import Arrival, Distribution
from ipmstats.padrino.environment import DRAWN, Variables
from ipmstats.padrino.functions import LAWS, ONE, call, operation, take_flag
from ipmstats.padrino.indices import AGE, Indices, at_level
from ipmstats.padrino.r_syntax import Untranslatable, name, number, parse, split_assignment
from ipmstats.padrino.sections import Sections, bounded, plain_name
from ipmstats.padrino.spelling import REFUSED
from ipmstats.padrino.stages import CLAMPED, Stages
from ipmstats.padrino.tables import Entry, Row

_NUMBERS = "numbers"  # The operation of a leaf that stands for a stage's population vector, until it is summed.
_R_DENSITIES = {f"d{law.stem}": word for word, law in LAWS.items()}
_R_CONSTANTS = {"pi": math.pi, "T": 1.0, "F": 0.0}


@dataclass(frozen=True)
class _Kernel:
    """The kernel that is being translated, the stage that it leads to, and the names looked up for it so far."""

    id: str = ""
    target: str = ""
    known: dict[str, Node] = field(default_factory=dict)


class Translator:
    """given: for each rate that writes out a density, the given distribution that is the same, if there is one."""

    def __init__(self, entry: Entry, indices: Indices, stages: Stages, sections: Sections) -> None:
        self._indices, self._stages, self._sections = indices, stages, sections
        self.given: dict[Node, Node] = {}
        self._parameters: dict[str, list[Row]] = {}
        for row in entry["ParameterValues"]:
            self._parameters.setdefault(row["parameter_name"], []).append(row)
        self._definitions: dict[str, list[Row]] = {}
        for row in entry["VitalRateExpr"]:
            word, text = split_assignment(row["formula"])
            if word != text.strip():
                self._definitions.setdefault(word, []).append(row)
        variables = {row["vr_expr_name"]: row for row in entry["EnvironmentalVariables"]}
        self._variables = Variables(variables, sections, self._translate)
        self._kernel = _Kernel()
        self._open: list[str] = []  # The rates whose definitions are being translated, outermost first.

    def kernel(self, row: Row, target: str) -> Node:
        self._kernel = _Kernel(row["kernel_id"], target)
        node = self._right_side(row, row["kernel_id"])
        if _holds_numbers(node):
            row.refuse("the kernel uses the numbers in each bin of a population. Only their sum() is translated")
        return node

    def _right_side(self, row: Row, word: str) -> Node:
        try:
            tree = parse(split_assignment(row["formula"])[1])
            if tree.operation == "call" and Distribution.is_named(tree.value):
                return self._density(tree, word, row["demographic_parameter"], corrected=True)
            return self._translate(tree)
        except Untranslatable as problem:
            row.refuse(f'in "{row["formula"]}", {problem}')

    def _translate(self, node: Node) -> Node:
        kind, arguments, value = node
        if kind == "name":
            if value not in self._kernel.known:
                self._kernel.known[value] = self._look_up(value)
            return self._kernel.known[value]
        if kind == "call":
            return bounded(self._call(node))
        if kind == DRAWN:
            return arguments[0]
        if kind == "[" and len(arguments) == 2 and (bins := self._bins(*arguments)):
            return bins
        if kind == "[":
            found = self._variables.elements(arguments[0])
            position = self._sections.constant(self._translate(arguments[1])) if len(arguments) == 2 else 0
            if position not in range(1, len(found) + 1):
                raise Untranslatable("brackets are translated only where they pick one of a variable's own elements")
            return found[int(position) - 1]
        if kind == "in":
            return Node(kind, (self._translate(arguments[0]), *self._variables.elements(arguments[1])))
        if kind in (":", "text"):
            raise Untranslatable(f"{'a range' if kind == ':' else 'text'} stands where a number is needed")
        return node._replace(arguments=tuple(map(self._translate, arguments)))

    def _bins(self, vector: Node, positions: Node) -> Node | None:
        """The numbers in some bins of a population, as in n_size_t[16:50], or None if that is not what is picked."""
        numbers = self._of_population(vector.value) if vector.operation == "name" else None
        if numbers is None or numbers.operation != _NUMBERS:
            return None
        domain = self._stages.domains[numbers.value]
        picked = [self._sections.constant(x) for x in self._variables.elements(positions)]
        if not all(x in range(1, domain.points + 1) for x in picked) or any(np.diff(sorted(picked)) != 1):
            raise Untranslatable(f"the bins of a population are translated only as a range within 1:{domain.points}")
        width = (domain.upper - domain.lower) / domain.points
        low, high = (number(domain.lower + width * edge) for edge in (min(picked) - 1, max(picked)))
        return Node("*", (numbers, Node("and", (Node(">", (domain.now, low)), Node("<", (domain.now, high))))))

    def _call(self, node: Node) -> Node:
        function = node.value
        if Distribution.is_named(function) or function in _R_DENSITIES:
            return self._density(node, f"{self._open[-1] if self._open else self._kernel.id}_{function}", "", False)
        arguments = [self._translate(argument) for argument in node.arguments]
        if function in ("sum", "mean", "max", "min"):
            arguments = take_flag(arguments, "na.rm", False)[1]
            if (
                not arguments
                or any(x.operation == "named" for x in arguments)
                or (function == "mean" and arguments[1:])
            ):
                raise Untranslatable(f"{function}() is not translated with these arguments")
            parts = [self._summary(function, argument) for argument in arguments]
            return functools.reduce(lambda *pair: Node("+" if function == "sum" else function, pair), parts)
        if function == "kronecker":
            if len(arguments) != 2 or all(map(self._sections.states_in, arguments)):
                raise Untranslatable("kronecker() is translated only as the product with a single number")
            return Node("*", tuple(arguments))
        return call(function, arguments)

    def _density(self, node: Node, word: str, label: str, corrected: bool) -> Node:
        """A density of the trait on arrival, unless it is told what it is the density of."""
        stages, sections, of_r = self._stages, self._sections, node.value in _R_DENSITIES
        has_x, arguments = take_flag([*map(self._translate, node.arguments)], "first_arg", of_r)
        domain = stages.domains.get(self._kernel.target)
        if has_x and arguments:
            first = arguments.pop(0)
            if first.operation == "named" and first.value != "x":
                raise Untranslatable(f"the first argument of {node.value}() must be what it is the density of")
            x = first.arguments[0] if first.operation == "named" else first
        elif domain:
            x = domain.arriving
        else:
            raise Untranslatable(
                f"a density is used by kernel {self._kernel.id}, which ends in no continuous state: its domain_end "
                f"'{self._kernel.target}' is not in ContinuousDomains.txt"
            )
        distribution = Distribution.of(_R_DENSITIES.get(node.value, node.value), arguments)
        if domain is None or domain.arriving.value not in sections.states_in(x):
            return distribution.density(x)
        arrival = Arrival(distribution, x, domain, stages.correction_in(self._kernel.id) * corrected, sections)
        keys = arrival.given(stages.correction == CLAMPED)
        if keys is None:
            return sections.add("rates", word, {"value": arrival.written_out(word)}, label)
        given = sections.add("rates", word, keys, label)
        try:
            density = arrival.written_out(word)
        except Untranslatable as problem:  # That matters only if some kernel cannot use the given distribution.
            density = Node(REFUSED, (given, domain.arriving), f"VitalRateExpr.txt: in '{word}', {problem}")
        written = sections.add("rates", f"{word}_density", {"value": density}, label)
        self.given[written] = given
        return written

    def _summary(self, function: str, node: Node) -> Node:
        """R's summary of a whole vector: of a population, or of a function's values on the mesh."""
        sections, word = self._sections, self._open[-1] if self._open else self._kernel.id
        if _holds_numbers(node):
            if function != "sum":
                raise Untranslatable(f"of the numbers in a population, {function}() is not translated: only sum() is")
            return self._total(node)
        for domain in self._stages.domains.values():
            for over in sorted({domain.now.value, domain.arriving.value} & sections.states_in(node)):
                if function in ("sum", "mean"):
                    integral = sections.add("rates", f"{word}_integral", {"integral": node, "over": over})
                    node = Node(
                        "/", (integral, domain.width if function == "sum" else number(domain.upper - domain.lower))
                    )
                    continue
                sign = (lambda x: x) if function == "max" else (lambda x: Node("negative", (x,)))
                node = sign(sections.add("rates", f"{word}_{function}", {"maximum": sign(node), "over": over}))
                sections.caution(
                    f"In '{word}', R's {function}() gives one value for the whole mesh, and so it does here. "
                    f"The authors may have meant p{function}(), which gives one for each individual."
                )
        return node

    def _total(self, node: Node) -> Node:
        if node.operation in ("+", "-"):
            return Node(node.operation, tuple(map(self._total, node.arguments)))
        held = [(symbol, factor) for symbol, factor in factors_of(node) if _holds_numbers(factor)]
        if len(held) != 1 or held[0][0] != "*" or held[0][1].operation != _NUMBERS:
            raise Untranslatable("a sum over a population must be of its numbers times some weight")
        stage, weight = held[0][1].value, ONE
        if len(self._stages.names) > 1:
            weight = Node("==", (name(STAGE), Node("text", value=stage)))
        for symbol, factor in factors_of(node):
            weight = weight if factor.operation == _NUMBERS else operation(symbol, weight, factor)
        return self._sections.add("totals", f"total_{stage}", weight)

    def _look_up(self, word: str) -> Node:
        rows = self._definitions.get(word, [])
        if own := [row for row in rows if self._kernel.id in row.items("kernel_id")]:
            return self._rate(word, self._last(word, own, "formula"))
        if word in self._variables.rows:
            if len(found := self._variables.vector(word)) > 1:
                raise Untranslatable(f"'{word}' has {len(found)} elements, and one is needed")
            return found[0]
        node = self._of_state(word) or self._by_level(word) or self._by_age(word) or self._parameter(word)
        if node or (node := self._of_population(word)):
            return node
        if rows:
            self._sections.caution(
                f"{rows[-1].place}: kernel {self._kernel.id} uses '{word}', which is listed only for other kernels. "
                "That definition is used."
            )
            return self._rate(word, self._last(word, rows, "formula"))
        if word in _R_CONSTANTS:
            return number(_R_CONSTANTS[word])
        for row in self._definitions.get("", []):
            if re.match(rf"\s*(\w+\(\s*{re.escape(word)}\s*\)|{re.escape(word)}\(.*\))\s*=", row["formula"]):
                row.refuse(f"the left side must be '{word}' alone, with the inverse of any link on the right")
        if re.fullmatch(r"n_.+_t_\d+", word):
            raise Untranslatable(f"'{word}' is the population at another time, which is not translated")
        levels = self._indices.levels.values()
        lacking = [x for level in levels if (x := at_level(word, level)) not in self._parameters]
        raise Untranslatable(f"'{lacking[0] if 0 < len(lacking) < len(levels) else word}' has no value or definition")

    def _last(self, word: str, rows: Sequence[Row], column: str) -> Row:
        if len({row[column].replace(" ", "") for row in rows}) > 1:
            self._sections.caution(f"{rows[-1].place}: '{word}' is given twice, in different ways. The last is used.")
        return rows[-1]

    def _rate(self, word: str, row: Row) -> Node:
        if word in self._open:
            row.refuse(f"these are defined in a circle: {' -> '.join([*self._open[self._open.index(word) :], word])}")
        if len(self._open) > MAX_CHAIN:
            row.refuse(f"'{self._open[0]}' rests on a chain of more than {MAX_CHAIN} definitions")
        self._open.append(word)
        node = self._right_side(row, word)
        self._open.pop()
        is_itself = node in self.given or (node.operation == "name" and node.value.rstrip("_") == plain_name(word, ()))
        if is_itself or _holds_numbers(node):
            return bounded(node)
        return self._sections.add("rates", word, {"value": node}, row["demographic_parameter"])

    def _of_state(self, word: str) -> Node | None:
        for state, domain in self._stages.domains.items():
            known = {f"{state}_1": domain.now, f"{state}_2": domain.arriving, f"d_{state}": domain.width}
            if word not in self._parameters:
                known |= {f"L_{state}": number(domain.lower), f"U_{state}": number(domain.upper)}
            if word in known:
                return known[word]
        return self._stages.age if word == AGE else None

    def _of_population(self, word: str) -> Node | None:
        match = re.fullmatch(r"n_(.+?)(_t)?", word)
        stage = self._indices.bare(match[1]) if match else ""
        if stage not in self._stages.names:
            return None
        numbers = Node(_NUMBERS, value=stage)
        return numbers if stage in self._stages.domains else self._total(numbers)

    def _value(self, word: str) -> float:
        return self._last(word, self._parameters[word], "parameter_value").number("parameter_value")

    def _parameter(self, word: str) -> Node | None:
        if word not in self._parameters:
            return None
        label = self._parameters[word][-1]["demographic_parameter"]
        return self._sections.add("parameters", word, self._value(word), label)

    def _by_level(self, word: str) -> Node | None:
        """An index as a number, or a name that stands for another in each level."""
        words = {label: at_level(word, level) for label, level in self._indices.levels.items()}
        if not words or word in words.values():
            return None
        if word in self._indices.ranges:
            try:
                return self._sections.add("parameters", word, {label: float(x) for label, x in words.items()})
            except ValueError:
                raise Untranslatable(f"the index '{word}' stands as a number, and its levels are text") from None
        if all(x in self._parameters and x not in self._definitions for x in words.values()):
            label = self._parameters[next(iter(words.values()))][-1]["demographic_parameter"]
            return self._sections.add("parameters", word, {key: self._value(x) for key, x in words.items()}, label)
        tests = {x: {label: float(y == x) for label, y in words.items()} for x in dict.fromkeys(words.values())}
        if not self._all_defined(tests):
            return None
        return self._choice(
            word, {x: self._sections.add("parameters", f"uses_{x}", table) for x, table in tests.items()}
        )

    def _by_age(self, word: str) -> Node | None:
        age = self._stages.age
        tests = {at_level(word, {AGE: str(x)}): Node("==", (age, number(x))) for x in self._indices.ages if age}
        return self._choice(word, tests) if tests and word not in tests and self._all_defined(tests) else None

    def _all_defined(self, words: Mapping[str, object]) -> bool:
        """Whether each has a value or a definition, at least once its other indices are filled in."""
        level = next(iter(self._indices.levels.values()), {})
        known = self._parameters.keys() | self._definitions.keys()
        return all(word in known or at_level(word, level) in known for word in words)

    def _choice(self, word: str, tests: Mapping[str, Node]) -> Node:
        """For each name, its value where its test holds."""
        *others, last = tests
        node = self._translate(name(last))
        for other in reversed(others):
            node = Node("where", (tests[other], self._translate(name(other)), node))
        return self._sections.add("rates", word, {"value": node})


def _holds_numbers(node: Node) -> bool:
    return any(part.operation == _NUMBERS for part in node.walk())
