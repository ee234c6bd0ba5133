"""Kernels as arrays of factors, and the linear operators that they make."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.kernels import loops
from ipmstats.kernels.program import Program

MAX_DENSE_CELLS = 10_000
_MOST_MERGED = 500_000  # A larger transition is slower to read from memory than its rows are to apply.


def aligned(length: int, entry: int = 0) -> Array:
    """An empty array in which this entry starts a line of the processor's cache, from where it is quickest read."""
    spare = np.empty(length + 7)
    start = -(spare.ctypes.data // 8 + entry) % 8
    return spare[start : start + length]


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors of a kernel for each row of some conditions, packed for the compiled loops.

    A factor that is the same in all rows is stored once.
    """

    program: Program
    data: Array
    slots: Array

    @classmethod
    def pack(cls, program: Program, arrays: Sequence[Array]) -> Factors:
        """From each path's rates (rows or 1, cells) and then each step's transitions (rows or 1, b, i, j)."""
        sizes = [array.size for array in arrays]
        *offsets, length = itertools.accumulate(sizes, initial=0)
        strides = [array.size // len(array) if len(array) > 1 else 0 for array in arrays]
        data = aligned(length, offsets[sizes.index(max(sizes))])
        np.concatenate([array.ravel() for array in arrays], out=data)
        return cls(program, data, np.array(list(zip(offsets, strides, strict=True)), dtype=np.int64))

    @property
    def arguments(self) -> tuple[loops.Tables, Array, Array]:
        return self.program.tables, self.data, self.slots

    @functools.cached_property
    def transposed(self) -> Array:
        """``data`` with each transition transposed, so that the loops read it in order when they run backward."""
        other = replace(self, data=self.data.copy())
        for step in range(len(self.program.steps)):
            swapped = self.transitions(step).swapaxes(2, 3)
            other.transitions(step).reshape(swapped.shape)[...] = swapped
        return other.data

    @property
    def paths(self) -> int:
        return len(self.program.tables.paths)

    def rates(self, path: int) -> Array:
        """(rows or 1, cells of the source stage), as a view."""
        return self._slot(path).reshape(-1, self.program.tables.paths[path, 1])

    def transitions(self, step: int) -> Array:
        """(rows or 1, b, i, j), as a view."""
        b, _, i, j = self.program.steps[step].shape
        return self._slot(self.paths + step).reshape(-1, b, i, j)

    def _slot(self, slot: int) -> Array:
        return self.data[self.slots[slot, 0] : self.slots[slot + 1, 0] if slot + 1 < len(self.slots) else None]

    def zeros(self) -> Factors:
        return replace(self, data=np.zeros_like(self.data))

    def operator(self, weights: Array) -> Operator:
        """The sum of ``weights[row, path]`` times each path's kernel.

        Where the sum over rows has the form of a single row it is taken now, so a mean kernel is no slower
        to apply than a year's.
        """
        weights = np.array(weights, dtype=float, order="C")
        if len(weights) == 1 or np.count_nonzero(weights.any(axis=1)) <= 1:
            return Operator(self, weights)
        program = self.program
        rates = [self.rates(path) for path in range(self.paths)]
        transitions = [self.transitions(step) for step in range(len(program.steps))]
        for path, (_, size, first, end, _) in enumerate(self.program.tables.paths.tolist()):
            if all(len(transitions[step]) == 1 for step in range(first, end)):
                rates[path] = (weights[:, path, None] * rates[path]).sum(axis=0, keepdims=True)
            elif (
                end == first + 1
                and weights[:, path].any()
                and (merged := _merge_rows(program, first, weights[:, path], rates[path], transitions[first]))
            ):
                (program, transitions[first]), rates[path] = merged, np.ones((1, size))
            else:
                continue
            weights[:, path] = np.arange(len(weights)) == 0
        return Operator(Factors.pack(program, rates + transitions), weights)


def _merge_rows(
    program: Program, position: int, weights: Array, rates: Array, transitions: Array
) -> tuple[Program, Array] | None:
    """Sum weight * rate * transition over the rows, for a path of one step, or give None if that would not pay.

    The sum is a transition that depends also on the states on which the rate does, so it comes with its own program.
    """
    step = program.steps[position]
    lengths = program.source_axes(step.path)
    rates, axes = rates.reshape(len(rates), *lengths.values()), list(lengths)
    for k, axis in enumerate(axes, 1):
        if axis not in step.axes and (rates == (first := rates.take([0], axis=k))).all():
            rates = first
    varying = frozenset(axis for axis, length in zip(axes, rates.shape[1:], strict=True) if length > 1)
    if rates[0].size * step.shape[3] > max(transitions.size, _MOST_MERGED):
        return None
    try:
        program = program.widened(step, varying)
    except LimitError:  # Reordering the axes takes more working space.
        return None
    wider = program.steps[position]
    if math.prod(wider.shape) > math.prod(step.shape):
        return None
    rows, bins = len(axes), len(axes) + 1
    merged = np.einsum(
        rates * weights.reshape(-1, *(1 for _ in axes)), [rows, *range(len(axes))],
        transitions.reshape(len(transitions), *(lengths[axis] for axis in step.axes), -1),
        [rows, *map(axes.index, step.axes), bins],
        [*map(axes.index, wider.axes), bins],
    )  # fmt: skip
    return program, merged.reshape(1, wider.shape[0], *wider.shape[2:])


@dataclass(frozen=True, eq=False)
class Operator:
    """One kernel. It acts on the last axis of its argument, and is never formed unless asked."""

    factors: Factors
    weights: Array

    @property
    def size(self) -> int:
        return self.factors.program.size

    def only(self, paths: Array) -> Operator:
        """The kernel with each path multiplied by its entry: a mask picks out some paths."""
        return Operator(self.factors, self.weights * paths)

    def apply(self, x: Array, *, transpose: bool = False) -> Array:
        vectors = np.array(x, dtype=float, order="C").reshape(-1, self.size)
        return self._run(vectors, transpose)[0].reshape(np.shape(x))

    def iterate(
        self, x: Array, *, transpose: bool, shift: float, tolerance: float, max_iterations: int
    ) -> tuple[float, Array, float]:
        """Power iteration from x: the growth, the vector with sum 1, and its relative residual."""
        vector = (x / x.sum()).reshape(1, -1)
        growth, residual = self._run(vector, transpose, max_iterations, shift, tolerance)[1]
        return growth, vector[0], residual

    def series(self, x: Array, terms: int, *, transpose: bool = False) -> tuple[Array, bool]:
        """x + K x + K^2 x + ..., with at most this many powers, and whether it had ended for the last vector of x."""
        vectors = np.array(x, dtype=float, order="C").reshape(-1, self.size)
        last = self._run(vectors, transpose, terms, series=True)[0]
        return vectors.reshape(np.shape(x)), not last[-1].any()

    def dense(self) -> Array:
        """The matrix, with a column for each cell now and a row for each cell next year."""
        if self.size > MAX_DENSE_CELLS:
            raise LimitError(
                f"The dense matrix of {self.size:,} cells would take {self.size**2 * 8e-9:,.1f} GB, and the limit "
                f"is {MAX_DENSE_CELLS:,} cells. The analyses do not need it; to see it, use a coarser mesh."
            )
        matrix = np.empty((self.size, self.size))
        for start in range(0, self.size, 256):
            count = min(256, self.size - start)
            matrix[:, start : start + count] = self.apply(np.eye(count, self.size, start)).T
        return matrix

    def _run(
        self,
        x: Array,
        transpose: bool,
        iterations: int = 0,
        shift: float = 0.0,
        tolerance: float = 0.0,
        *,
        series: bool = False,
    ) -> tuple[Array, tuple[float, float]]:
        factors, out = self.factors, np.empty_like(x)
        return out, loops.apply(
            factors.program.tables, factors.transposed if transpose else factors.data, factors.slots,
            np.ascontiguousarray(self.weights, dtype=float), transpose, x, out,
            np.zeros(factors.program.work + series * self.size), iterations, series, shift, tolerance,
        )  # fmt: skip
