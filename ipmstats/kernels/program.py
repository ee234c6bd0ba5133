"""The plan by which a kernel's factors are applied, as tables of integers for the compiled loops.

A path multiplies its stage's numbers by its rate, and then takes one *step* for each state that it draws:

    out[b, m, j] = sum over i of in[b, m, i] * transition[b, i, j]

Here i runs over the states that the transition depends on and that are not needed afterwards, b over those
that it depends on and that are, m over the others still needed, and j over the new state. Before each step
and after the last, a *map* adds each cell into its place in the next array. Maps do all the rest: they sum
away what is no longer needed, reorder axes, advance age and drop those past the last age.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.kernels.space import StateSpace
from ipmstats.model.description import Description
from ipmstats.model.paths import Path
from ipmstats.model.states import Age

MAX_WORK = 20_000_000


class Axis(NamedTuple):
    """A state, now or on arrival."""

    state: str
    arriving: bool = False


@dataclass(frozen=True)
class Step:
    """The drawing of one state along one path. ``shape`` is (b, m, i, j), and ``axes`` lists those of b and then i."""

    path: str
    state: str
    axes: tuple[Axis, ...]
    shape: tuple[int, int, int, int]


class Tables(NamedTuple):
    paths: Array  # A row for each path: source offset, size, first step, end step, work offset.
    steps: Array  # b, m, i, j, work offsets of in and out, and how many of b and m are worth computing.
    maps: Array  # First run, end run. Path p's map before step s is row p + s; its last is p + end step.
    runs: Array  # From, to, length, stride of to.


class Program:
    """The steps and maps of every path.

    ``draws`` gives, for each path, the states that it draws in order, each with the axes that it depends on.
    """

    def __init__(
        self, model: Description, space: StateSpace, draws: Mapping[str, Mapping[str, frozenset[Axis]]]
    ) -> None:
        self._source = model, space, draws
        self._wider: dict[Hashable, Program] = {}
        self.steps: list[Step] = []
        self.work = 0
        self.size = space.size
        self._lengths = {state: len(points) for state, points in space.points.items()}
        self._steps: list[tuple[int, ...]] = []
        self._runs: list[Array] = []
        paths = [self._add_path(model, space, path, draws[name]) for name, path in model.paths.items()]
        ends = np.cumsum([len(runs) for runs in self._runs])
        self.tables = Tables(
            np.array(paths, dtype=np.int64),
            np.array(self._steps, dtype=np.int64).reshape(-1, 8),
            np.column_stack([np.concatenate([[0], ends[:-1]]), ends]).astype(np.int64),
            np.concatenate(self._runs),
        )
        del self._runs, self._steps

    def source_axes(self, path: str) -> dict[Axis, int]:
        """The axes of a path's source stage, with their lengths."""
        model, space, _ = self._source
        return {Axis(state): self._lengths[state] for state in space.blocks[model.paths[path].source].states}

    def widened(self, step: Step, axes: frozenset[Axis]) -> Program:
        """The plan in which one step's transition depends on these axes as well."""
        if axes <= set(step.axes):
            return self
        if (step, axes) not in self._wider:
            model, space, draws = self._source
            wider = {**draws[step.path], step.state: axes.union(step.axes)}
            self._wider[step, axes] = Program(model, space, {**draws, step.path: wider})
        return self._wider[step, axes]

    def _add_path(
        self, model: Description, space: StateSpace, path: Path, draws: Mapping[str, frozenset[Axis]]
    ) -> tuple[int, ...]:
        source = space.blocks[path.source]
        ageing = [state for state in source.states if isinstance(model.states[state], Age) and not path.birth]
        final = {Axis(state) for state in (*path.kept, *ageing)} | {Axis(state, True) for state in draws}
        live = [Axis(state) for state in source.states]
        first_step = len(self.steps)
        start = here = self._reserve(path, source.size)
        for position, (state, given) in enumerate(draws.items()):
            later = final.union(*list(draws.values())[position + 1 :])
            b = [axis for axis in live if axis in given and axis in later]
            m = [axis for axis in live if axis not in given and axis in later]
            i = [axis for axis in live if axis in given and axis not in later]
            shape = (self._count(b), self._count(m), self._count(i), self._lengths[state])
            if b + m + i == live:
                self._runs.append(np.empty((0, 4), dtype=np.int64))
            else:
                places = self._ravel(live, [(axis, np.arange(self._lengths[axis.state])) for axis in b + m + i])
                self._runs.append(_runs(places))
                here = self._reserve(path, math.prod(shape[:3]))
            live = [*b, *m, Axis(state, True)]
            out = self._reserve(path, self._count(live))
            self.steps.append(Step(path.name, state, (*b, *i), shape))
            self._steps.append(
                (
                    *shape,
                    here,
                    out,
                    self._count_before_last_age(model, b, ageing),
                    self._count_before_last_age(model, m, () if b else ageing),
                )
            )
            here = out
        self._runs.append(_runs(self._arrivals(model, space, path, live, ageing)))
        return source.offset, source.size, first_step, len(self.steps), start

    def _arrivals(
        self, model: Description, space: StateSpace, path: Path, live: list[Axis], ageing: list[str]
    ) -> Array:
        """The cell in which each entry of the path's last array arrives, or -1 for those past the last age."""
        target = space.blocks[path.target]
        moves = []
        for state in target.states:
            classes = np.arange(self._lengths[state])
            if state in ageing:
                classes = np.minimum(classes + 1, classes[-1])
            moves.append((Axis(state, state not in path.kept), classes))
        places = self._ravel(live, moves) + target.offset
        for state in ageing:
            if not getattr(model.states[state], "absorbing", False):
                np.moveaxis(places, live.index(Axis(state)), 0)[-1] = -1
        return places

    def _ravel(self, live: list[Axis], moves: Sequence[tuple[Axis, Array]]) -> Array:
        """Over the ``live`` axes, the C-order position given by each axis's class. An absent axis gives 0."""
        places = np.zeros([self._lengths[axis.state] for axis in live], dtype=np.int64)
        for axis, classes in moves:
            places *= len(classes)
            if axis in live:
                places += classes.reshape([-1 if other == axis else 1 for other in live])
        return places

    def _count_before_last_age(self, model: Description, axes: Sequence[Axis], ageing: Sequence[str]) -> int:
        """How many entries come before those of the last age, who will be dropped anyway."""
        count = self._count(axes)
        if axes and axes[0].state in ageing and not getattr(model.states[axes[0].state], "absorbing", False):
            return count - count // self._lengths[axes[0].state] or count
        return count

    def _count(self, axes: Sequence[Axis]) -> int:
        return math.prod(self._lengths[axis.state] for axis in axes)

    def _reserve(self, path: Path, size: int) -> int:
        self.work += size
        if self.work > MAX_WORK:
            raise LimitError(
                f"paths.{path.name}: applying the kernel would take more than {MAX_WORK:,} numbers at a time. "
                "Use fewer points, or let each transition depend on fewer states."
            )
        return self.work - size


def _runs(places: Array) -> Array:
    """Run-length encode a map, as rows of (from, to, length, stride) over which the places advance evenly."""
    places = np.ravel(places)
    cells = np.flatnonzero(places >= 0)
    places = places[cells]
    if not len(cells):
        return np.empty((0, 4), dtype=np.int64)
    stride = max(int(places[1] - places[0]), 0) if len(cells) > 1 else 0
    starts = np.flatnonzero(np.concatenate([[True], (np.diff(places) != stride) | (np.diff(cells) != 1)]))
    lengths = np.diff(starts, append=len(cells))
    return np.column_stack([cells[starts], places[starts], lengths, np.full(len(starts), stride)]).astype(np.int64)
