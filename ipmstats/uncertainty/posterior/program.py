"""A log-density and its gradient as a series of stages, which one compiled function runs for any model.

A stage applies a formula to each of some rows. Its inputs are linear in the variables and in the outputs of earlier
stages. All of these lie in one array of memory, and are known by their positions in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import float64
from numba.extending import intrinsic

from ipmstats.arrays import Array
from ipmstats.compiled import compiled
from ipmstats.uncertainty.posterior.machine_code import BLOCK, Loop, compile_loop

ONE = 0  # The position of the number 1.

# A sum of weights times the numbers at positions. Each weight and each position is one for all rows, or one for each.
Linear: TypeAlias = Sequence[tuple[Any, Any]]


class Tables(NamedTuple):
    """A term is what one weight and position add to one block of rows of an input.

    stages: for each, the address of its loop, its start in memory, its rows, its outputs, and the range of its terms.
    terms: for each, the start of its block, its rows, whether it is the block's first, its position, and, if its rows
    differ in position, 1 more than its row of ``positions``.
    """

    variables: Array
    stages: Array
    terms: Array
    weights: Array
    positions: Array


class Program:
    """Built by asking for variables and adding stages. ``start`` has a first value for each variable."""

    def __init__(self) -> None:
        self.start, self._variables, self._values = np.zeros(0), np.zeros(0, dtype=int), [np.ones(1)]
        self._loops: list[Loop] = []
        self._stages: list[tuple[int, ...]] = []
        self._terms, self._weights = [np.zeros((0, 5), dtype=int)], [np.zeros((0, BLOCK))]
        self._positions = [np.zeros((0, BLOCK), dtype=int)]

    def _allot(self, values: Array) -> int:
        self._values.append(values.ravel())
        return sum(map(len, self._values[:-1]))

    def variables(self, start: Array) -> Array:
        """The positions of new variables, in the shape of their first values."""
        positions = self._allot(np.zeros(start.size)) + np.arange(start.size)
        self.start, self._variables = np.append(self.start, start), np.append(self._variables, positions)
        return positions.reshape(start.shape)

    def stage(self, rows: int, inputs: Sequence[Linear], formula: Callable[..., Sequence[Any]] | Loop) -> Array:
        """The positions of the outputs, as (rows, outputs). The formula gives a log-density, and then those."""
        loop = formula if isinstance(formula, Loop) else compile_loop(formula, len(inputs))
        blocks, slots = -(-rows // BLOCK), len(inputs) + loop.outputs + len(loop.data)

        def in_blocks(x: Any) -> Array:
            return np.broadcast_to(x, rows)[np.minimum(np.arange(blocks * BLOCK), rows - 1)].reshape(blocks, BLOCK)

        values = np.zeros((blocks, slots, BLOCK))
        for slot, column in enumerate(loop.data, slots - len(loop.data)):
            values[:, slot] = in_blocks(column)
        start, first_term = self._allot(values), sum(map(len, self._terms))
        starts, counts = start + np.arange(blocks) * slots * BLOCK, np.minimum(rows - np.arange(blocks) * BLOCK, BLOCK)
        for slot, linear in enumerate(inputs):
            for k, (weight, position) in enumerate(linear or [(0.0, ONE)]):
                weights, positions = in_blocks(weight), in_blocks(position)
                needed = weights.any(axis=1) | (k == 0)
                mixed = needed & (np.ptp(positions, axis=1) > 0)
                own = mixed * (sum(map(len, self._positions)) + np.cumsum(mixed)) if mixed.any() else 0 * counts
                terms = np.column_stack([starts + slot * BLOCK, counts, np.full(blocks, k == 0), positions[:, 0], own])
                self._terms.append(terms[needed])
                self._weights.append(weights[needed])
                self._positions += [positions[mixed]] if mixed.any() else []
        self._loops.append(loop)
        self._stages.append((loop.address, start, rows, loop.outputs, first_term, sum(map(len, self._terms))))
        first = (starts[:, None] + np.arange(BLOCK)).ravel()[:rows]
        return first[:, None] + (len(inputs) + np.arange(loop.outputs)) * BLOCK

    def tables(self) -> Tables:
        """They are of use for only as long as this program is kept."""
        whole = (self._variables, self._stages, np.vstack(self._terms), np.vstack(self._positions))
        variables, stages, terms, positions = (np.array(x, dtype=np.uint64) for x in whole)
        return Tables(variables, stages, terms, np.vstack(self._weights), positions)

    def memory(self) -> tuple[Array, Array]:
        """The values and the adjoints, which each thread needs for itself."""
        values = np.concatenate(self._values)
        return values, np.zeros(len(values))


def product(matrix: Array, positions: Array) -> list[tuple[Any, Any]]:
    """The matrix times the numbers at these positions."""
    return list(zip(matrix.T, positions, strict=True))


@intrinsic
def _run_loop(_: Any, address: Any, values: Any, adjoints: Any, start: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        integer = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.DoubleType(), [integer] * 3).as_pointer())
        arrays = (context.make_array(values)(context, builder, array).data for array in arguments[1:3])
        starts = (builder.ptrtoint(builder.gep(data, [arguments[3]]), integer) for data in arrays)
        return builder.call(function, [*starts, arguments[4]])

    return float64(address, values, adjoints, start, rows), generate


@compiled
def evaluate(tables: Tables, values: Array, adjoints: Array, x: Array, gradient: Array, count: int) -> float:
    """The log-density of the first ``count`` stages. It writes the gradient, and leaves their outputs in ``values``."""
    variables, stages, terms, weights, positions = tables
    for j in range(len(x)):
        values[variables[j]], adjoints[variables[j]] = x[j], 0.0
    total = 0.0
    for s in range(count):
        for t in range(stages[s, 4], stages[s, 5]):
            start, rows, first, own = terms[t, 0], terms[t, 1], terms[t, 2], np.int64(terms[t, 4]) - 1
            if own >= 0:
                for i in range(rows):
                    values[start + i] = (0.0 if first else values[start + i]) + weights[t, i] * values[
                        positions[own, i]
                    ]
            else:
                value = values[terms[t, 3]]
                for i in range(rows):
                    values[start + i] = (0.0 if first else values[start + i]) + weights[t, i] * value
        total += _run_loop(stages[s, 0], values, adjoints, stages[s, 1], stages[s, 2])
    for s in range(count - 1, -1, -1):
        if stages[s, 3]:  # Again, now that the adjoints of its outputs are known.
            _run_loop(stages[s, 0], values, adjoints, stages[s, 1], stages[s, 2])
        for t in range(stages[s, 4], stages[s, 5]):
            start, rows, own = terms[t, 0], terms[t, 1], np.int64(terms[t, 4]) - 1
            if own >= 0:
                for i in range(rows):
                    adjoints[positions[own, i]] += weights[t, i] * adjoints[start + i]
            else:
                value = 0.0
                for i in range(rows):
                    value += weights[t, i] * adjoints[start + i]
                adjoints[terms[t, 3]] += value
    for j in range(len(x)):
        gradient[j] = adjoints[variables[j]]
    return total
