"""Life table response experiments: how much of a difference in lambda each rate, or each parameter, makes.

One kernel is turned into the other along a straight line, and each term is credited with the integral of
v . dK w that its own change makes on the way. The contributions therefore sum to the whole difference. Taking
only the midpoint of the line gives the usual first-order formula.
"""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.modified_kernels import factor_arrays, mean_operator
from ipmstats.analysis.deterministic.sensitivity import STEP, by_cell, derivative
from ipmstats.analysis.eigen import dominant_eigenpair
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.scope import SCALE_PREFIX
from ipmstats.kernels.structure import Structure
from ipmstats.model.dependencies import MAX_TREE
from ipmstats.model.expression import Expression, Node
from ipmstats.model.operations import is_text
from ipmstats.model.rates import Value
from ipmstats.model.states import MAX_POINTS

Terms: TypeAlias = dict[str, Array]  # For each rate or parameter, its part in each cell.
_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class Contributions:
    """Two kernels, and each rate's or parameter's contribution, by cell, to the difference in their lambdas."""

    reference: ConstantKernel
    other: ConstantKernel
    terms: Terms

    @property
    def difference(self) -> float:
        return self.other.growth_rate - self.reference.growth_rate

    @property
    def sums(self) -> dict[str, float]:
        return {name: float(cells.sum()) for name, cells in self.terms.items()}


def between(reference: Demography, other: Demography, by: str) -> Contributions:
    """The contributions to lambda of ``other`` less lambda of ``reference``."""
    _check(by, reference, other)
    first, second = (demography.mean_kernel for demography in _on_one_mesh(reference, other))
    if by == "rate":
        return _integrate(first, second, _RateInterpolation(first, second).slopes)
    a, b = first.kernels, second.kernels
    layout = a.structure.vital.layout
    if layout.names != b.structure.vital.layout.names:
        raise _not_by_parameter("The two models have different parameters")
    changes = np.diag(b.parameters - a.parameters)
    directions = {layout.names[k]: changes[k] for k in np.flatnonzero(changes.diagonal())}
    interpolation = _ParameterInterpolation(first, directions, b.conditions.scaled)
    interpolation.check_end(second, "The two fits differ in more than their parameters' values")
    return _integrate(first, second, interpolation.slopes)


def of_year(demography: Demography, year: str, by: str) -> Contributions:
    """The contributions to lambda of one year type less lambda of the mean kernel."""
    _check(by, demography)
    mean, own = demography.mean_kernel, demography.in_year(year).mean_kernel
    if by == "rate":
        return _integrate(mean, own, _RateInterpolation(mean, own).slopes)
    interpolation = _ParameterInterpolation(mean, _toward_year(mean.kernels, year), demography.scaled)
    interpolation.check_end(own, "The years differ in more than parameters that have a value for each year")
    return _integrate(mean, own, interpolation.slopes)


def across_years(demography: Demography, by: str) -> tuple[dict[str, Contributions], Array]:
    """Each year type that can occur, with their chances."""
    _check(by, demography)
    labels, (conditions, chances) = demography.structure.vital.years, demography.types
    if not demography.environment.varies or len(labels) < 2:
        raise AnalysisError(
            "There are no year types to compare. Pass another fit, as in fit.ltre(other).", code="constant-environment"
        )
    if conditions.values or conditions.effects:
        raise AnalysisError(
            "An experiment across years needs years that are the fitted year types and nothing else, and this "
            "environment also draws covariates, catastrophes or new effects. Use the fit without them.",
            code="undefined",
        )
    chances = np.bincount(conditions.years, chances, len(labels))
    return {labels[k]: of_year(demography, labels[k], by) for k in np.flatnonzero(chances)}, chances[chances > 0]


def variance_parts(years: Mapping[str, Contributions], chances: Array) -> dict[str, float]:
    """The covariance of each term's contribution with lambda. They sum to the variance of lambda among years."""
    rates = np.array([year.other.growth_rate for year in years.values()])
    parts: dict[str, float] = defaultdict(float)
    for year, weight in zip(years.values(), chances * (rates - chances @ rates), strict=True):
        for name, contribution in year.sums.items():
            parts[name] += float(weight) * contribution
    return dict(parts)


def _check(by: str, *demographies: Demography) -> None:
    if by not in ("rate", "parameter"):
        raise ModelError(f"by: choose 'rate' or 'parameter', not {by!r}.")
    if any(demography.density_dependent for demography in demographies):
        raise AnalysisError(
            "Under density dependence lambda is 1, so there is no difference to explain. Compare the metric "
            "'population' with fit.sweep or fit.by_level.",
            code="density-dependent",
        )


def _not_by_parameter(reason: str) -> AnalysisError:
    return AnalysisError(f"{reason}, so the difference cannot be split by parameter. Use by='rate'.", code="undefined")


def _integrate(first: ConstantKernel, second: ConstantKernel, slopes: Callable[[float], Terms]) -> Contributions:
    """Gauss-Legendre quadrature, with more nodes until the contributions sum to the difference."""
    for count in (4, 12, 48):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        along = [slopes((node + 1) / 2) for node in nodes]
        terms = {name: weights / 2 @ np.array([point[name] for point in along]) for name in along[0]}
        result = Contributions(first, second, terms)
        left = result.difference - sum(result.sums.values())
        if abs(left) <= _ACCURACY * abs(result.difference) + 1e-9:
            return result
    warn(
        "ltre-residual",
        f"The contributions leave {left:.3g} of the difference of {result.difference:.3g} in lambda unexplained, "
        "since lambda does not change smoothly between the two. Look for a threshold in a path's rate.",
    )
    return result


def _on_one_mesh(*both: Demography) -> tuple[Demography, ...]:
    """Fits that chose different meshes are compared on one that covers both."""
    first, second = (demography.structure for demography in both)
    if _life_cycle(first) != _life_cycle(second):
        raise ModelError(
            "other: the two models must have the same stages, states and paths, in the same order, and differ only "
            "in their rates. Give the simpler one the missing path with a rate of 0."
        )
    if first.space.meshes == second.space.meshes:
        return both
    meshes = {}
    for name, a in first.space.meshes.items():
        b = second.space.meshes[name]
        lower, upper = min(a.lower, b.lower), max(a.upper, b.upper)
        finer = min(a, b, key=lambda mesh: mesh.width)
        meshes[name] = replace(finer, lower=lower, upper=upper, points=round((upper - lower) / finer.width))
        if meshes[name].points > MAX_POINTS:
            raise LimitError(f"states.{name}: a mesh that covers both fits is too large. Give them the same limits.")
    moved = tuple(replace(d, structure=Structure(d.structure.vital, meshes), origin=None) for d in both)
    before, after = (np.array([d.mean_kernel.growth_rate for d in pair]) for pair in (both, moved))
    if np.abs(after - before).max() > _ACCURACY:
        warn(
            "ltre-mesh",
            f"The fits have different meshes. On one that covers both, their lambdas are {after[0]:.5g} and "
            f"{after[1]:.5g}, not {before[0]:.5g} and {before[1]:.5g}. Give them the same limits and points.",
        )
    return moved


def _life_cycle(structure: Structure) -> object:
    space = structure.space
    classes = {
        name: space.meshes[name].whole if name in space.meshes else (list(points), getattr(state, "absorbing", None))
        for (name, points), state in zip(space.points.items(), structure.description.states.values(), strict=True)
    }
    paths = [(path.name, path.birth, path.source, path.target, set(path.next), path.kept) for path in structure.paths]
    return classes, [(name, block.states) for name, block in space.blocks.items()], paths


class _RateInterpolation:
    """Each rate moves evenly, in every state, from its value in one kernel to that in the other.

    A transition moves as a mixture of its two distributions. Year types are paired in order.
    """

    def __init__(self, first: ConstantKernel, second: ConstantKernel) -> None:
        ends = [np.cumsum(kernel.chances) / kernel.chances.sum() for kernel in (first, second)]
        cuts = np.unique(np.round(np.concatenate([[0.0], *ends]), 12))
        self.chances = np.diff(cuts)
        self.rows = [np.searchsorted(end, cuts[1:] - self.chances / 2) for end in ends]
        self.kernels = _with_one_program(first.kernels, second.kernels)
        self.structure = structure = self.kernels[0].structure
        self.arrays = [
            [self._paired(side, array) for array in factor_arrays(kernels)] for side, kernels in enumerate(self.kernels)
        ]
        self.paths = [self._inputs(path) for path in range(len(structure.paths))]

    def slopes(self, t: float) -> Terms:
        structure = self.structure
        arrays = [(1 - t) * a + t * b for a, b in zip(*self.arrays, strict=True)]
        for path, (expression, ends) in enumerate(self.paths):
            arrays[path] = self._rate(expression, ends, t)
        operator = mean_operator(structure, arrays, self.chances)
        stable, value = dominant_eigenpair(operator)[1], dominant_eigenpair(operator, transpose=True)[1]
        weights = stable / (value @ stable)
        terms: Terms = defaultdict(lambda: np.zeros(len(stable)))
        for name, path, slot, change in self._changes(t):
            mask = np.arange(len(structure.paths)) == path
            swapped = mean_operator(structure, [*arrays[:slot], change, *arrays[slot + 1 :]], self.chances, mask)
            terms[name] += swapped.apply(value, transpose=True) * weights
        return terms

    def _changes(self, t: float) -> Iterator[tuple[str, int, int, Array]]:
        """Each term's name, a path, the slot of a factor of that path, and the speed at which the term moves it."""
        structure = self.structure
        for path, (expression, ends) in enumerate(self.paths):
            for name, (a, b) in ends.items():
                if name in structure.description.rates or (a != b).any():
                    rate = functools.partial(self._rate, expression, ends, t, name)
                    yield name.removeprefix(SCALE_PREFIX), path, path, derivative(rate, STEP, f"'{name}'")
        names = list(structure.description.paths)
        for slot, step in enumerate(structure.program.steps, len(names)):
            if rate_name := structure.description.paths[step.path].next.get(step.state):
                yield rate_name, names.index(step.path), slot, self.arrays[1][slot] - self.arrays[0][slot]

    def _rate(
        self, expression: Expression, ends: Mapping[str, list[Array]], t: float, moved: str = "", h: float = 0.0
    ) -> Array:
        values = {name: a + (t + h * (name == moved)) * (b - a) for name, (a, b) in ends.items()}
        return np.atleast_2d(expression.evaluate(values))

    def _inputs(self, path: int) -> tuple[Expression, dict[str, list[Array]]]:
        """A path's rate in terms of the rates that it multiplies, and each one's values in the two kernels.

        Where the two models write the path differently, or it names a year or a level, it is a term by itself.
        """
        specs = [kernels.structure.paths[path] for kernels in self.kernels]
        scopes = [kernels.scope(kernels.structure.grids[path]) for kernels in self.kernels]
        models = [kernels.structure.description for kernels in self.kernels]
        budget = iter(range(MAX_TREE))

        def blends(a: object, b: object) -> bool:
            if not isinstance(a, Expression) or a != b or any(model.environment.by in a.names for model in models):
                return False
            return not any(is_text(scope[name]) for scope in scopes for name in a.names)

        def write_out(node: Node) -> Node | None:
            a, b = (model.rates.get(node.value) if node.operation == "name" else None for model in models)
            if not (isinstance(a, Value) and isinstance(b, Value) and isinstance(a.value, Expression)):
                return None
            if a.value.names.isdisjoint(models[0].rates) or not blends(a.value, b.value) or next(budget, None) is None:
                return None
            return Node("*", (a.value.tree.rewrite(write_out), Node("name", value=SCALE_PREFIX + a.name)))

        rate = specs[0].rate
        if not rate.names or not blends(rate, specs[1].rate):
            name = f"paths.{specs[0].name}"
            return rate.with_tree(Node("name", value=name)), {name: [arrays[path] for arrays in self.arrays]}
        rate = rate.with_tree(rate.tree.rewrite(write_out))
        return rate, {
            name: [
                self._paired(side, kernels.over_stage(scope[name], specs[0].source))
                for side, (kernels, scope) in enumerate(zip(self.kernels, scopes, strict=True))
            ]
            for name in sorted(rate.names)
        }

    def _paired(self, side: int, array: Array) -> Array:
        return array[self.rows[side]] if len(array) > 1 else array


def _with_one_program(a: Kernels, b: Kernels) -> tuple[Kernels, ...]:
    """The two kernels with factors of the same shapes, though a transition rests on more states in one."""
    if a.structure.program.steps == b.structure.program.steps:
        return a, b
    for wider, narrower in ((a, b), (b, a)):
        steps = {(step.path, step.state): set(step.axes) for step in wider.structure.program.steps}
        within = all(set(step.axes) <= steps[step.path, step.state] for step in narrower.structure.program.steps)
        if within and wider.structure.arriving == narrower.structure.arriving:
            structure = narrower.structure.with_program(wider.structure.program)
            widened = Kernels(structure, narrower.parameters, narrower.conditions)
            return (a, widened) if narrower is b else (widened, b)
    raise ModelError(
        "other: the transitions of the two models rest on different states. Make them alike, as by adding 0 * age "
        "to the one that does not use age."
    )


@dataclass(frozen=True, eq=False)
class _ParameterInterpolation:
    """The parameters move by the sum of ``directions``, and the factors on rates move to ``scaled``."""

    start: ConstantKernel
    directions: Mapping[str, Array]
    scaled: Mapping[str, float]

    def slopes(self, t: float) -> Terms:
        kernel, terms = self._at(t), {}
        kernels = kernel.kernels
        for name, direction in self.directions.items():
            owner = kernels.structure.vital.layout.owners[int(np.argmax(direction != 0))]
            moving = direction != 0
            # The step is in proportion to the parameter, so that a tiny difference does not drown in rounding.
            reach = np.abs(direction).max()
            step = STEP * max(1.0, np.abs(kernels.parameters[moving]).max() / reach) if reach else STEP

            def moved(h: float, owner: str = owner, direction: Array = direction) -> Kernels:
                return kernels.changed(owner, kernels.parameters + h * direction, kernels.conditions)

            terms[name] = by_cell(kernel, owner, moved, step)
        for name in self._factors(0.0):
            owner = name.partition(".")[0]

            def scaled(h: float, owner: str = owner, name: str = name) -> Kernels:
                factors = self._factors(t) | {name: self._factors(t + h)[name]}
                return kernels.changed(owner, kernels.parameters, replace(kernels.conditions, scaled=factors))

            if self._factors(0.0)[name] != self._factors(1.0)[name]:
                terms[f"scale.{name}"] = by_cell(kernel, owner, scaled)
        return terms

    def check_end(self, end: ConstantKernel, reason: str) -> None:
        reached, expected = (kernel.operator.apply(end.stable_structure) for kernel in (self._at(1.0), end))
        if np.abs(reached - expected).sum() > 1e-9 * expected.sum():
            raise _not_by_parameter(reason)

    def _factors(self, t: float) -> dict[str, float]:
        first = self.start.kernels.conditions.scaled
        return {
            name: (1 - t) * first.get(name, 1.0) + t * self.scaled.get(name, 1.0) for name in {**first, **self.scaled}
        }

    def _at(self, t: float) -> ConstantKernel:
        kernels = self.start.kernels
        parameters = kernels.parameters + t * sum(self.directions.values())
        conditions = replace(kernels.conditions, scaled=self._factors(t))
        return ConstantKernel(Kernels(kernels.structure, parameters, conditions), self.start.chances)


def _toward_year(kernels: Kernels, year: str) -> dict[str, Array]:
    """For each parameter that has a value by year, the change that gives every year type this one's value."""
    vital, values = kernels.structure.vital, kernels.parameters
    by, positions = re.escape(str(vital.description.environment.by)), vital.layout.positions
    level = re.compile(rf"(?P<term>\bC\({by}\b[^\[]*|(?<![\w:]){by}|^\w+)\[(?P<contrast>T\.)?(?P<year>[^\]]*)\]")
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    bases: dict[str, int | None] = {}
    for name, position in positions.items():
        owner = vital.layout.owners[position]
        if (match := level.search(name)) and owner in vital.dependencies.used and owner not in kernels.conditions.held:
            before, after = name[: match.start()], name[match.end() :]
            groups[before + match["term"] + after][match["year"]] = position
            if match["contrast"]:  # The reference year has no parameter, so the term without the year moves too.
                base = (before + after).replace(".:", ".").replace("::", ":").rstrip(":")
                bases[before + match["term"] + after] = positions.get(base + "Intercept" * base.endswith("."))
    directions = {}
    for name, members in groups.items():
        own, direction = values[members[year]] if year in members else 0.0, np.zeros(len(values))
        if (common := bases.get(name)) is not None:
            direction[common], own = own, 0.0
        direction[list(members.values())] = own - values[list(members.values())]
        directions[name] = direction
    return directions
