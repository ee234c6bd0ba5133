"""A measure of distance between strategies that does not depend on the units of their traits.

M_ij = sum over the kernel's factors f of elasticity(f) (d log f / d x_i) (d log f / d x_j), so a step of length 1
changes the rates that matter by about a factor of e. Traits that are nearly collinear, such as an intercept and a
slope, are no longer so in this measure.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eigen import approximate_eigenvector
from ipmstats.analysis.evolution.invasion import ResidentEnvironment
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.model.expression import Node
from ipmstats.model.states import Trait

_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class TraitMetric:
    """The distance between strategies, as measured near one of them.

    centre: the strategy at which it was measured.
    rate_effects: the matrix M of the module's docstring.
    """

    traits: Traits
    centre: Array
    rate_effects: Array

    @functools.cached_property
    def matrix(self) -> Array:
        """M with an addition to its diagonal, so that a trait's own size limits a step where rates level off."""
        return self.rate_effects + np.diag(np.maximum(np.abs(self.centre), 1.0) ** -2.0)

    @functools.cached_property
    def redundant(self) -> bool:
        """Whether some change of the traits together leaves every rate as it is."""
        spread = np.sqrt(np.diag(self.rate_effects)) + 1e-100
        return bool(np.linalg.eigvalsh(self.rate_effects / np.outer(spread, spread))[0] < 1e-6)

    def length(self, step: Array) -> float:
        return float(np.sqrt(step @ self.matrix @ step))

    def axes(self, free: Array) -> Array:
        """An orthonormal basis, in this metric, for changes to the free traits. Row i moves none after the i-th."""
        if (key := free.tobytes()) not in self._axes:
            axes = np.zeros((np.count_nonzero(free), len(free)))
            axes[:, free] = np.linalg.inv(np.linalg.cholesky(self.matrix[np.ix_(free, free)]))
            self._axes[key] = axes
        return self._axes[key].copy()

    @functools.cached_property
    def _axes(self) -> dict[bytes, Array]:
        return {}

    def difference_steps(self, strategy: Array, size: float) -> Array:
        """A small step for each trait, for finite differences. They are independent, and stay within the bounds."""
        steps = size * self.axes(np.ones(len(strategy), dtype=bool))
        steps[self.traits.upper - strategy < np.minimum(np.diag(steps), strategy - self.traits.lower)] *= -1
        return self.traits.clip(strategy + steps) - strategy


def trait_metric_at(resident: ResidentEnvironment) -> TraitMetric:
    """Measure the metric at a resident's strategy, in the mean conditions that it sets."""
    problem, strategy = resident.problem, resident.strategy
    structure, traits = problem.demography.structure, problem.traits
    conditions, chances = resident.mean_conditions()
    kernels = Kernels(structure, problem.vector(strategy), conditions)
    kernel = ConstantKernel(kernels, chances)
    numbers, value = approximate_eigenvector(kernel.operator), approximate_eigenvector(kernel.operator, transpose=True)
    value = value / (value @ kernel.operator.apply(numbers))
    factors, sensitivity = kernels.factors.data, kernel.adjoint(traits.owners, value, numbers).factors.data
    sizes = np.maximum(np.abs(strategy), 1.0)
    slopes = np.zeros((len(traits), len(factors)))
    for trait, position in enumerate(traits.positions):
        for step in (_DIFFERENCE_STEP * sizes[trait], -_DIFFERENCE_STEP * sizes[trait]):
            moved = kernels.parameters.copy()
            moved[position] += step
            try:
                changed = kernels.changed(structure.vital.layout.owners[position], moved, conditions).factors.data
            except ModelError:  # At the edge of the parameter's range.
                continue
            slopes[trait] = (changed - factors) / step
            break
    weights = np.divide(sensitivity, factors, out=np.zeros_like(factors), where=factors > 1e-100)
    return TraitMetric(traits, strategy, (slopes * weights) @ slopes.T)


def step_functions(resident: ResidentEnvironment, strategy: Array) -> set[tuple[str, str]]:
    """Each evolving probability that jumps by over a half between neighbouring mesh points, with the state."""
    problem = resident.problem
    structure = problem.demography.structure
    model, dependencies = structure.description, structure.dependencies
    kernels, found = Kernels(structure, problem.vector(strategy), resident.mean_conditions()[0]), set()
    for path, grid in zip(structure.paths, structure.grids, strict=True):
        for rate in path.rate.names & model.rates.keys():
            if problem.traits.owners.isdisjoint(dependencies.closure([rate])):
                continue
            values = np.asarray(kernels.scope(grid).evaluate(path.rate.with_tree(Node("name", value=rate)), path.name))
            if values.ndim and values.min() >= 0 and values.max() <= 1:
                for axis, state in enumerate(structure.space.blocks[path.source].states, start=1):
                    continuous = isinstance(model.states[state], Trait)
                    if continuous and np.abs(np.diff(values, axis=axis)).max(initial=0) > 0.5:
                        found.add((rate, state))
    return found
