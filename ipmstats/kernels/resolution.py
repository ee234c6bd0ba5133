"""What the bins do to each transition: to its mean, to its spread, and through them to lambda."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ipmstats.arrays import Array
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.discretise import Bins, evicted
from ipmstats.kernels.operator import Operator
from ipmstats.kernels.program import Axis
from ipmstats.kernels.scope import Distribution
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.transforms import to_trait

# What matters: a share of lambda, and errors in the mean and SD of growth as shares of a year's change.
_LAMBDA, _MEAN, _SD = 1e-3, 0.1, 0.5
_MOST_SOURCES = 400
# A distribution is integrated over its quantiles at these normal scores, so its shape and width do not matter.
_SCORES = np.linspace(-5.5, 5.5, 45)
_SCORE_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_ON_MESH = 1e-6  # A transition with less than this on the mesh is a matter of eviction only.

Index = tuple[Array, ...]


class Population(NamedTuple):
    """Those for whom a mesh is judged.

    chances: of the rows of the conditions.
    numbers: the stable structure.
    values: reproductive value over lambda, with v . w = 1; None where that is undefined.
    """

    chances: Array
    numbers: Array
    values: Array | None


class Moments(NamedTuple):
    """A transition's total chance, mean and SD. Where the trait grows, the mean is that of its change."""

    total: float
    mean: float
    sd: float


@dataclass(frozen=True)
class Distortion:
    """One transition as the mesh has it and as it is, averaged over those who take it.

    mean_error: the root mean square error of the mean, in which errors of opposite sign do not cancel.
    yearly_change: the root mean square of the true change in the trait; None unless the trait grows.
    lambda_error: the share by which lambda is too high, to first order.
    """

    path: str
    rate: str
    on_mesh: Moments
    exact: Moments
    mean_error: float
    yearly_change: float | None
    lambda_error: float

    @property
    def growth_severity(self) -> float:
        """Errors in growth add up over a life, so they matter to ages and times even where lambda hides them."""
        if not self.yearly_change:
            return 0.0
        return max(self.mean_error / _MEAN, abs(self.on_mesh.sd - self.exact.sd) / _SD) / self.yearly_change

    @property
    def severity(self) -> float:
        return max(self.growth_severity, abs(self.lambda_error) / _LAMBDA)


def severity(found: list[Distortion]) -> float:
    """The errors of one trait's mesh, as a multiple of the least that matters."""
    return max([abs(sum(each.lambda_error for each in found)) / _LAMBDA, *(each.growth_severity for each in found)])


def rough_population(kernels: Kernels) -> Population:
    """The population of the mean kernel, with all rows alike, after a bounded number of power iterations."""
    rows = kernels.conditions.rows
    operator = kernels.factors.operator(np.full((rows, len(kernels.structure.paths)), 1 / rows))
    (growth, numbers, _), (_, values, _) = (
        operator.iterate(np.ones(operator.size), transpose=transpose, shift=0.1, tolerance=1e-6, max_iterations=1_000)
        for transpose in (False, True)
    )
    overlap = growth * (values @ numbers)
    return Population(np.full(rows, 1 / rows), numbers, values / overlap if overlap > 1e-12 else None)


def distortions(kernels: Kernels, population: Population, state: str) -> list[Distortion]:
    """The distortion of each transition of a continuous trait that anyone takes."""
    structure = kernels.structure
    steps = [step for step, plan in enumerate(structure.program.steps) if plan.state == state]
    found = (_distortion(kernels, population, step) for step in steps if structure.transition_terms[step])
    return [each for each in found if each]


def _distortion(kernels: Kernels, population: Population, step: int) -> Distortion | None:
    structure = kernels.structure
    plan = structure.program.steps[step]
    mesh, path = structure.space.meshes[plan.state], list(structure.description.paths).index(plan.path)
    chances = kernels.on_grid(step, kernels.factors.transitions(step))
    shape = chances.shape[:-1]
    importance = _importance(kernels, population, path, step, shape)
    if not importance.sum() > 0:
        return None
    chosen, expansion = _sample(importance.ravel())
    index = np.unravel_index(chosen, shape)
    binned = chances[index]
    exact = _exact_weights(kernels, path, step, shape, index)
    exact = np.where(np.isfinite(exact).all(axis=1, keepdims=True), exact, binned)

    lambda_error = 0.0
    if population.values is not None:
        # The kernel is linear in each factor, so the error of a factor in its place gives the error of the kernel.
        factors = replace(kernels.factors, data=kernels.factors.data.copy())
        errors = kernels.on_grid(step, factors.transitions(step))
        errors[...] = 0.0
        errors[index] = (binned - exact) * expansion[:, None]
        weights = np.outer(population.chances, np.arange(len(structure.paths)) == path)
        lambda_error = float(population.values @ Operator(factors, weights).apply(population.numbers))

    grows = Axis(plan.state) in plan.axes and not structure.paths[path].birth
    origin = np.broadcast_to(structure.grids[path].points[plan.state], shape)[index] if grows else 0.0
    shares = importance.ravel()[chosen] * expansion
    shares /= shares.sum()
    (total, mean, variance), (true_total, true_mean, true_variance) = _moments(binned, mesh), _moments(exact, mesh)
    mean = np.where(total > 0, mean, true_mean)
    return Distortion(
        plan.path,
        structure.paths[path].next[plan.state],
        Moments(float(shares @ total), float(shares @ (mean - origin)), math.sqrt(shares @ variance)),
        Moments(float(shares @ true_total), float(shares @ (true_mean - origin)), math.sqrt(shares @ true_variance)),
        math.sqrt(shares @ (mean - true_mean) ** 2),
        math.sqrt(shares @ ((true_mean - origin) ** 2 + true_variance)) if grows else None,
        lambda_error,
    )


def _importance(kernels: Kernels, population: Population, path: int, step: int, shape: tuple[int, ...]) -> Array:
    """The weight of each source of a step: half by the numbers who take it, and half by their reproductive value."""
    structure = kernels.structure
    steps, source = structure.program.steps, structure.paths[path].source
    block = structure.space.blocks[source]
    weight = population.chances[:, None] * kernels.factors.rates(path) * population.numbers[block.cells]
    if population.values is not None and (valued := weight * population.values[block.cells]).sum() > 0:
        weight = weight / weight.sum() + valued / valued.sum()
    weight = weight.reshape(len(weight), *block.shape, *(1,) * len(structure.arriving))
    drawn_before = [
        kernels.on_grid(earlier, kernels.factors.transitions(earlier)).swapaxes(
            1 + structure.axes(source).index(arriving), -1
        )[..., 0]
        for earlier in range(step)
        if steps[earlier].path == steps[step].path
        and (arriving := Axis(steps[earlier].state, True)) in steps[step].axes
    ]
    weight = _sum_to(weight, np.broadcast_shapes(shape, *(chances.shape for chances in drawn_before)))
    return np.broadcast_to(_sum_to(math.prod(drawn_before, start=weight), shape), shape)


def _sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    return array.sum(axis=tuple(axis for axis, length in enumerate(shape) if length == 1), keepdims=True)


def _sample(importance: Array) -> tuple[Array, Array]:
    """Some sources, and how many each stands for: all of a few, or else an even sample by importance."""
    if np.count_nonzero(importance) <= _MOST_SOURCES:
        return np.flatnonzero(importance), np.ones(np.count_nonzero(importance))
    cumulative, strata = np.cumsum(importance), np.arange(_MOST_SOURCES)
    # Golden-ratio offsets keep the sample from falling into step with the bins.
    marks = (strata + (0.5 + strata * (math.sqrt(5) - 1) / 2) % 1) / _MOST_SOURCES
    chosen, counts = np.unique(np.searchsorted(cumulative, marks * cumulative[-1]), return_counts=True)
    return chosen, counts / _MOST_SOURCES * cumulative[-1] / importance[chosen]


def _exact_weights(kernels: Kernels, path: int, step: int, shape: tuple[int, ...], index: Index) -> Array:
    """(sources, bins): weights on the bins' centres that give the true expectation of any cubic.

    The truth is the distribution from the centre of the source bin, after the mesh's handling of eviction. The weights
    may be negative, and are NaN where next to nothing falls on the mesh.
    """
    mesh = kernels.structure.transition_terms[step][0].bins.mesh
    weights = np.zeros((len(index[0]), mesh.points))
    sources = np.arange(len(weights))[:, None]
    for values, chances in _quadrature(kernels, path, step, shape, index):
        position = (np.clip(np.nan_to_num(values), mesh.lower, mesh.upper) - mesh.centres[0]) / mesh.width
        count = min(4, mesh.points)
        first = np.clip(np.floor(position).astype(int) - 1, 0, mesh.points - count)
        for node in range(count):
            lagrange = math.prod((position - first - other) / (node - other) for other in range(count) if other != node)
            np.add.at(weights, (sources, first + node), np.where(np.isnan(values), np.nan, chances * lagrange))
    return weights


def _quadrature(
    kernels: Kernels, path: int, step: int, shape: tuple[int, ...], index: Index
) -> Iterator[tuple[Array, Array]]:
    """Next values of the trait and their chances, as (sources, nodes), for each part of a transition."""
    structure = kernels.structure
    state, grid = structure.program.steps[step].state, structure.grids[path]
    mesh = structure.space.meshes[state]

    def at_sources(value: Array) -> Array:
        return np.broadcast_to(value, shape)[index][:, None]

    for share, part in structure.dependencies.parts(structure.paths[path].next[state]):
        if share == 0:
            continue
        family, parameters = kernels.scope(grid).distribution(part.name)
        parameters = {name: at_sources(value) for name, value in parameters.items()}
        transform = structure.vital.transforms.get((part.name, state))
        names = transform.response.names - {transform.column} if transform else ()
        states = {name: at_sources(grid.points[name]) for name in names}
        bins = Bins.on_scale(mesh, transform, states)
        below, above = evicted(Distribution(family, parameters), bins)
        inside = 1 - below - above
        levels = np.clip((above if bins.falling else below) + inside * ndtr(_SCORES), 1e-15, 1 - 1e-15)
        with np.errstate(all="ignore"):
            values = to_trait(transform, family.quantile(levels, parameters), states, mesh)
        kept = 1.0 if mesh.eviction == "truncate" else inside
        yield np.where(inside > _ON_MESH, values, np.nan), share * kept * _SCORE_WEIGHTS
        if mesh.eviction == "clamp":
            yield np.full(below.shape, mesh.lower), share * below
            yield np.full(above.shape, mesh.upper), share * above


def _moments(weights: Array, mesh: Mesh) -> tuple[Array, Array, Array]:
    total = weights.sum(axis=1)
    scaled = weights / np.where(total > 0, total, 1.0)[:, None]
    mean = scaled @ mesh.centres
    return total, mean, np.maximum((scaled * (mesh.centres - mean[:, None]) ** 2).sum(axis=1), 0.0)
