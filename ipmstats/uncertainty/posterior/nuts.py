"""The No-U-Turn sampler, compiled together with the log-density.

It draws from the whole trajectory, and tests for a U-turn across the halves of each subtree as well as over the whole,
as Stan does. Warm-up adapts the step size by dual averaging (Hoffman & Gelman 2014), and each
variable's scale to the geometric mean of its SD and the inverse of its gradient's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.compiled import compiled
from ipmstats.errors import FitError
from ipmstats.uncertainty.posterior.program import ONE, Program, Tables, evaluate

STATISTICS = ("lp", "energy", "diverging", "n_steps", "tree_depth", "acceptance_rate", "step_size")
_DEEPEST, _DIVERGENCE = 10, 1000.0
_WINDOWS = (0.0, 0.06, 0.15, 0.35, 0.7, 1.0)  # Shares of the warm-up. The scales change between them.


@compiled
def _transition(
    tables: Tables,
    values: Array,
    adjoints: Array,
    scales: Array,
    step: float,
    uniforms: Array,
    ends: Array,
    trees: Array,
    logs: Array,
) -> tuple[float, int, int, float]:
    """One trajectory. It gives whether that diverged, its steps, its depth and its mean chance of acceptance.

    ends: (2, 3, variables), the position, gradient and momentum at each end. Both come in as the start.
    trees: a stack of the trajectory and its unfinished subtrees. Each has the position and gradient that it has chosen,
    the momenta at its inner and outer ends, and their sum over it.
    logs: for each tree, its log weight, and the log-density and energy of its choice.
    """
    size, energy = len(scales), -logs[0, 1]
    for j in range(size):
        energy += 0.5 * ends[0, 2, j] ** 2
        trees[0, 4, j] = ends[0, 2, j]
    logs[0, 0], logs[0, 2] = 0.0, energy
    steps = used = 0
    accepted = 0.0
    for depth in range(_DEEPEST):
        side = 1 if uniforms[used] < 0.5 else 0
        x, gradient, momentum = ends[side, 0], ends[side, 1], ends[side, 2]
        signed, top, used = step if side else -step, 0, used + 1
        for j in range(size):
            trees[0, 2, j], trees[0, 3, j] = ends[1 - side, 2, j], momentum[j]
        for leaf in range(1 << depth):
            for j in range(size):
                momentum[j] += 0.5 * signed * scales[j] * gradient[j]
                x[j] += signed * scales[j] * momentum[j]
            density = evaluate(tables, values, adjoints, x, gradient, len(tables.stages))
            here, top, steps = -density, top + 1, steps + 1
            for j in range(size):
                momentum[j] += 0.5 * signed * scales[j] * gradient[j]
                here += 0.5 * momentum[j] ** 2
                trees[top, 0, j], trees[top, 1, j] = x[j], gradient[j]
                trees[top, 2, j] = trees[top, 3, j] = trees[top, 4, j] = momentum[j]
            if not -np.inf < here - energy < _DIVERGENCE:
                return 1.0, steps, depth + 1, accepted / steps
            accepted += math.exp(energy - here) if here > energy else 1.0
            logs[top, 0], logs[top, 1], logs[top, 2] = energy - here, density, here
            # Each trailing 1 of this number closes a subtree. The last leaf also joins the whole to the trajectory.
            closing = leaf + (1 << depth)
            while closing & 1:
                old, new, closing = top - 1, top, closing >> 1
                excess = logs[new, 0] - logs[old, 0]
                growth = excess if excess > 40 else math.log1p(math.exp(excess))
                taken = uniforms[used] < math.exp(excess - growth if old else excess)
                logs[old, 0] += growth
                if taken:
                    logs[old, 1], logs[old, 2] = logs[new, 1], logs[new, 2]
                a = b = c = d = e = f = 0.0
                for j in range(size):
                    whole = trees[old, 4, j] + trees[new, 4, j]
                    early, late = trees[old, 4, j] + trees[new, 2, j], trees[new, 4, j] + trees[old, 3, j]
                    a, b = a + whole * trees[old, 2, j], b + whole * trees[new, 3, j]
                    c, d = c + early * trees[old, 2, j], d + early * trees[new, 2, j]
                    e, f = e + late * trees[old, 3, j], f + late * trees[new, 3, j]
                    trees[old, 3, j], trees[old, 4, j] = trees[new, 3, j], whole
                    if taken:
                        trees[old, 0, j], trees[old, 1, j] = trees[new, 0, j], trees[new, 1, j]
                if a <= 0 or b <= 0 or c <= 0 or d <= 0 or e <= 0 or f <= 0:
                    return 0.0, steps, depth + 1, accepted / steps
                top, used = old, used + 1
    return 0.0, steps, _DEEPEST, accepted / steps


class Chain:
    """One chain, which warms up when it is first run and can then be run on. ``place`` names its rate in errors."""

    def __init__(
        self, program: Program, tables: Tables, rng: np.random.Generator, tune: int, target_accept: float, place: str
    ) -> None:
        size = len(program.start)
        self._program, self._tables, self._rng = program, tables, rng
        self._tune, self._target, self._place = tune, target_accept, place
        self._scales, self._step = np.ones(size), 0.25
        self._ends, self._trees = np.zeros((2, 3, size)), np.zeros((_DEEPEST + 2, 5, size))
        self._logs = np.zeros((_DEEPEST + 2, 3))

    def _begin(self, memory: tuple[Array, Array]) -> None:
        x, gradient = self._trees[0, :2]
        for reach in 0.5 ** np.arange(12):
            x[:] = self._program.start + self._rng.uniform(-reach, reach, len(x))
            self._logs[0, 1] = evaluate(self._tables, *memory, x, gradient, len(self._tables.stages))
            if np.isfinite(self._logs[0, 1] + gradient.sum()):
                return
        raise FitError(
            f"{self._place}: the sampler could not start, as the posterior density is not finite near the estimate. "
            "Simplify the rate, or give tighter priors."
        )

    def _move(self, memory: tuple[Array, Array]) -> tuple[float, ...]:
        """One transition, and its STATISTICS."""
        self._ends[:, :2], self._ends[:, 2] = self._trees[0, :2], self._rng.standard_normal(len(self._scales))
        uniforms = self._rng.random(2**_DEEPEST + _DEEPEST)
        found = _transition(
            self._tables, *memory, self._scales, self._step, uniforms, self._ends, self._trees, self._logs
        )
        return self._logs[0, 1], self._logs[0, 2], *found, self._step

    def _warm_up(self, memory: tuple[Array, Array], count: int, tick: Callable[[int], None]) -> None:
        self._begin(memory)
        for start, stop in itertools.pairwise(round(share * count) for share in _WINDOWS):
            visited = np.empty((stop - start, 2, len(self._scales)))
            centre, shortfall, mean = math.log(2 * self._step), 0.0, 0.0
            for n in range(1, len(visited) + 1):
                shortfall += (self._target - self._move(memory)[5] - shortfall) / (n + 10)
                self._step = math.exp(min(centre - 10 * math.sqrt(n) * shortfall, 5.0))
                mean += (math.log(self._step) - mean) * n**-0.75
                visited[n - 1] = self._trees[0, :2]
                tick(1)
            self._step = math.exp(mean)
            if stop < count and len(visited) >= 10:
                spreads = visited[len(visited) // 5 :].std(axis=0)
                moved = (spreads > 0).all(axis=0)
                self._scales[moved] = np.sqrt(spreads[0, moved] / spreads[1, moved])

    def run(
        self, kept: Mapping[str, Array], count: int, thinning: int, tick: Callable[[int], None]
    ) -> tuple[dict[str, Array], Array]:
        """Draws of what is at the ``kept`` positions, none in the last stage, and (count, STATISTICS).

        Each draw counts the divergences since the last.
        """
        memory, scratch = self._program.memory(), np.empty(len(self._scales))
        if self._tune:
            self._warm_up(memory, self._tune, tick)
            self._tune = 0
        positions = np.unique(np.hstack([ONE, *kept.values()]))
        draws, statistics = np.empty((count, len(positions))), np.empty((count, len(STATISTICS)))
        for k in range(count):
            moves = [self._move(memory) for _ in range(thinning)]
            statistics[k], statistics[k, 2] = moves[-1], sum(move[2] for move in moves)
            evaluate(self._tables, *memory, self._trees[0, 0], scratch, len(self._tables.stages) - 1)
            draws[k] = memory[0][positions]
            tick(1)
        return {name: draws[:, np.searchsorted(positions, own)] for name, own in kept.items()}, statistics
