"""Environments as Markov chains: their products, their periods, and walks along them."""

from __future__ import annotations

import bisect
import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmstats.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Chain(NamedTuple):
    """An environment as a Markov chain, whose state is that of one or more independent chains.

    rows: for each state of the chain, its row in the environment's ``types``.
    chances: the long-run frequency of each state.
    parts: the transition probabilities of each independent chain, as (from, to); or only (to,), if it has no memory.
    first: the chance of each state in the first year of a forecast.
    """

    rows: Array
    chances: Array
    parts: tuple[Array | csr_array, ...]
    first: Array

    @classmethod
    def of(cls, chances: Array, transitions: Array | csr_array | None = None) -> Chain:
        """With a state for each row. Without ``transitions`` the years are independent."""
        return cls(np.arange(len(chances)), chances, (chances if transitions is None else transitions,), chances)

    def with_each(self, inner: Chain, count: int) -> Chain:
        """Run beside an independent chain, whose ``count`` rows are taken with each row of this one."""
        return Chain(
            np.add.outer(self.rows * count, inner.rows).ravel(),
            np.kron(self.chances, inner.chances),
            (*self.parts, *inner.parts),
            np.kron(self.first, inner.first),
        )

    def forward(self, amounts: Array) -> Array:
        """Carry amounts, with the states on the first axis, into next year's states: sum_i P_ij x_i."""
        moved = amounts.reshape(*(part.shape[0] for part in self.parts), -1)
        for axis, part in enumerate(self.parts):
            moved = np.moveaxis(moved, axis, 0)
            flat = moved.reshape(len(moved), -1)
            flat = np.outer(part, flat.sum(axis=0)) if len(part.shape) == 1 else part.T @ flat
            moved = np.moveaxis(flat.reshape(moved.shape), 0, axis)
        return moved.reshape(amounts.shape)

    def split_by_memory(self) -> tuple[Chain, Array, Array]:
        """The chain of the parts that have memory; the rows by its states and the others; and the others' chances."""
        shape = [part.shape[0] for part in self.parts]
        kept = [axis for axis, part in enumerate(self.parts) if len(part.shape) == 2]
        rows, chances, first = (
            np.moveaxis(x.reshape(shape), kept, range(len(kept))).reshape(math.prod(shape[k] for k in kept), -1)
            for x in (self.rows, self.chances, self.first)
        )
        memory = Chain(np.arange(len(rows)), chances.sum(axis=1), tuple(self.parts[k] for k in kept), first.sum(axis=1))
        return memory, rows, chances.sum(axis=0)

    def by_row(self, amounts: Array, count: int) -> Array:
        """Amounts for each state, summed for each of the ``count`` rows."""
        summed = np.zeros((count, *amounts.shape[1:]))
        np.add.at(summed, self.rows, amounts)
        return summed


def period_of(transitions: Array | csr_array, chances: Array) -> int:
    """The greatest number that divides the length of every way from a state back to itself."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import shortest_path

    graph = csr_array(transitions > 0)
    steps = shortest_path(graph, unweighted=True, indices=int(np.argmax(chances)))
    now, then = graph.nonzero()
    reached = np.isfinite(steps[now])
    return int(np.gcd.reduce((steps[now[reached]] + 1 - steps[then[reached]]).astype(np.int64)))


def pick(chances: Array, uniforms: Array) -> Array:
    bounds = np.cumsum(chances)
    return np.searchsorted(bounds / bounds[-1], uniforms, side="right")


def years_into_future(years: int, restart: int) -> Array:
    """For each year, how far it is into its own future. Futures of ``restart`` years are counted back from the end."""
    return np.arange(-years, 0) % restart


def walk(transitions: csr_array, first: Array, uniforms: Array, restart: int | None) -> Array:
    """A state for each uniform number. The first is drawn from ``first``, as is that of each future."""
    rows = [slice(*ends) for ends in itertools.pairwise(transitions.indptr)]
    targets = [transitions.indices[row].tolist() for row in rows] + [list(range(len(first)))]
    sums = [np.cumsum(chances) for chances in (*(transitions.data[row] for row in rows), first)]
    bounds: list[list[float]] = [(row / row[-1]).tolist() if len(row) else [] for row in sums]
    anew = years_into_future(len(uniforms), restart or len(uniforms)) == 0
    states, state = [], -1
    for uniform, starts in zip(uniforms.tolist(), anew.tolist(), strict=True):
        row = -1 if starts else state
        states.append(state := targets[row][bisect.bisect_right(bounds[row], uniform)])
    return np.array(states)


def years_in_state(hazards: Array) -> Array:
    """The expected years that one duration spends at each age from 0. The last age includes all later ones."""
    years = np.cumprod(np.append(1.0, 1 - hazards[:-1]))
    years[-1] /= hazards[-1]
    return years


def duration_moments(hazards: Array) -> tuple[float, float]:
    """The mean and the SD of a duration."""
    years, ages = years_in_state(hazards), np.arange(len(hazards), dtype=float)
    ages[-1] += 1 / hazards[-1] - 1
    mean = float(years.sum())
    return mean, float(np.sqrt(max(years @ (2 * ages + 1) - mean**2, 0.0)))


def duration_in_words(hazards: Array) -> str:
    mean, sd = duration_moments(hazards)
    years = f"{mean:.3g} year{'s' * (mean != 1)}"
    return years if sd < 1e-6 else f"{years} on average (SD {sd:.3g})"
