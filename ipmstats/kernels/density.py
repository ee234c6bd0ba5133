"""Splitting a density-dependent path into a part that depends on state and a part that depends on totals.

Most density dependence multiplies a path by one number a year. The kernels are then built once, and a
compiled loop finds that number. Any other kind is right too, but its kernels are rebuilt every year.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ipmstats.arrays import Array
from ipmstats.kernels import loops
from ipmstats.kernels.scope import SCALE_PREFIX
from ipmstats.model.dependencies import MAX_TREE, Dependencies
from ipmstats.model.expression import Expression, Node
from ipmstats.model.rates import Value

_ONE = Node("number", value=1.0)


@dataclass(frozen=True, eq=False)
class DensityFactors:
    """Each path's rate, split into a part that depends on state and a factor that depends on the totals.

    by_state: each path's rate without its density factor.
    code: the instructions by which the compiled loops compute those factors.
    constants: the parts of the factors that use no total, each with the name of its path.
    """

    by_state: Mapping[str, Expression]
    code: Array
    constants: tuple[tuple[str, Expression], ...]


class _Inseparable(Exception):
    pass


def factor_density(dependencies: Dependencies) -> DensityFactors | None:
    """Split the density factors from the paths' rates, or give None where density acts in any other way."""
    model = dependencies.description
    transitions = [rate for path in model.paths.values() for rate in path.next.values()]
    if any(not dependencies.needs[name].isdisjoint(model.totals) for name in (*model.totals, *transitions)):
        return None
    factoriser = _Factoriser(dependencies)
    try:
        by_state = {name: factoriser.add(position, name) for position, name in enumerate(model.paths)}
    except _Inseparable:
        return None
    return DensityFactors(
        by_state, np.array(factoriser.code, dtype=np.int64).reshape(-1, 2), tuple(factoriser.constants)
    )


class _Factoriser:
    def __init__(self, dependencies: Dependencies) -> None:
        self.dependencies, self.model = dependencies, dependencies.description
        self.code: list[tuple[int, int]] = []
        self.constants: list[tuple[str, Expression]] = []
        self.written_out = 0

    def add(self, position: int, name: str) -> Expression:
        rate = self.model.paths[name].rate
        if not self._uses(rate.tree, self.model.totals):
            return rate
        if self.model.environment.by in rate.names:
            raise _Inseparable
        by_state = by_density = _ONE
        for operation, factor in factors_of(rate.tree.rewrite(self._write_out)):
            if not self._uses(factor, self.model.totals):
                by_state = Node(operation, (by_state, factor))
            elif not self._uses(factor, self.model.states):
                by_density = Node(operation, (by_density, factor))
            else:
                raise _Inseparable
        self._emit(by_density, name)
        self.code.append((loops.STORE, position))
        return rate.with_tree(by_state)

    def _uses(self, node: Node, names: Mapping[str, object]) -> bool:
        return not self.dependencies.closure(node.names()).isdisjoint(names)

    def _write_out(self, node: Node) -> Node | None:
        """A rate that uses a total, replaced by its definition."""
        if node.operation != "name" or node.value not in self.model.rates or not self._uses(node, self.model.totals):
            return None
        rate = self.model.rates[node.value]
        self.written_out += 1
        if not isinstance(rate, Value) or not isinstance(rate.value, Expression):
            raise _Inseparable
        if self.dependencies.follows_year(rate.name) or self.written_out > MAX_TREE:
            raise _Inseparable
        return Node("*", (rate.value.tree.rewrite(self._write_out), Node("name", value=SCALE_PREFIX + rate.name)))

    def _emit(self, node: Node, path: str) -> None:
        if not self._uses(node, self.model.totals):
            self.code.append((loops.CONSTANT, len(self.constants)))
            self.constants.append((path, self.model.paths[path].rate.with_tree(node)))
        elif node.operation == "name":
            self.code.append((loops.TOTAL, list(self.model.totals).index(node.value)))
        elif node.operation not in loops.INSTRUCTIONS:
            raise _Inseparable
        elif len(node.arguments) > 2:
            self._emit(functools.reduce(lambda a, b: Node(node.operation, (a, b)), node.arguments), path)
        else:
            for argument in node.arguments:
                self._emit(argument, path)
            self.code.append((loops.INSTRUCTIONS[node.operation], 0))


def factors_of(node: Node, operation: str = "*") -> Iterator[tuple[str, Node]]:
    """The factors of a product, each with '*' or '/'."""
    if node.operation not in ("*", "/"):
        yield operation, node
        return
    yield from factors_of(node.arguments[0], operation)
    yield from factors_of(node.arguments[1], "*" if operation == node.operation else "/")
