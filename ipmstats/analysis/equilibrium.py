"""The equilibrium of a density-dependent population in a constant environment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.environments.base import Years
from ipmstats.analysis.resident import (
    STARTING_LOG_SIZES,
    VANISHED,
    advance,
    extinct,
    log_size_after,
    resident_course,
    unbounded,
)
from ipmstats.analysis.trajectory import Course
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.structure import Structure

_BLOCK, _BLOCKS = 60, 20
_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Steady:
    """population: numbers in each cell. kernel: at the totals that they give, so its lambda is 1.

    attracts: whether the population settles there. If not, it cycles or fluctuates around it.
    """

    population: Array
    kernel: ConstantKernel
    attracts: bool


def find_equilibrium(
    structure: Structure, parameters: Array, conditions: Conditions, *, near: Steady | None = None
) -> Steady:
    """Iterate the population and, if it has not settled, solve lambda(totals) = 1. ``conditions`` has one row."""
    course = resident_course(structure, parameters, Years(conditions, np.zeros(_BLOCK, dtype=np.int64), 0))
    kernels = Kernels(structure, parameters, conditions)
    cells = structure.space.size
    starts = [np.full(cells, np.exp(log_size) / cells) for log_size in STARTING_LOG_SIZES]
    declines, faults, lingered = True, [], False
    for population in ([near.population] if near else []) + starts:
        if lingered and population.sum() < 0.5:  # Small starts are for small units, in which all larger ones fail.
            break
        for _ in range(_BLOCKS):
            try:
                population, growth = _iterate(course, population)
            except ModelError as error:  # A rate such as 1 - n / K is valid only from a small enough start.
                faults.append(error)
                break
            if not population.sum() > np.exp(VANISHED):
                break
            at_totals = kernels.with_totals_of(population) if abs(growth[-1] - 1) < _TOLERANCE else None
            if at_totals and _is_fixed(fixed := ConstantKernel(at_totals, np.ones(1)), population, 100 * _TOLERANCE):
                return Steady(population, fixed, True)
        else:
            declines, lingered = declines and bool(np.prod(growth) < 1), True
            if (solved := _solve(course, kernels, population)) is not None:
                return solved
            if growth.min() < 1 < growth.max() and np.ptp(growth) > 1e-3:
                raise AnalysisError(
                    "The population fluctuates, and no equilibrium was found within its fluctuations.",
                    code="no-equilibrium",
                )
    if len(faults) >= len(starts):
        raise faults[0]
    raise extinct() if declines else unbounded()


def _iterate(course: Course, population: Array) -> tuple[Array, Array]:
    log_size = float(np.log(population.sum()))
    start = population / population.sum()
    stretch = advance(course, slice(0, _BLOCK), start, log_size, start, False)
    return stretch.end * np.exp(log_size_after(stretch, log_size)), stretch.growth


def _is_fixed(kernel: ConstantKernel, population: Array, tolerance: float) -> bool:
    return bool(np.abs(kernel.operator.apply(population) - population).sum() <= tolerance * population.sum())


def _solve(course: Course, kernels: Kernels, guess: Array) -> Steady | None:
    """Unknowns: the log of the number of individuals, and each total per individual."""
    from scipy.optimize import root

    assert course.totals is not None
    names = list(kernels.structure.description.totals)
    typical = np.abs(course.totals).mean(axis=0)
    typical[typical == 0] = 1.0
    size = np.exp(np.mean(np.log(np.abs(course.totals[:, np.argmax(typical)]) + 1e-300)))
    size *= guess.sum() / (abs(course.totals[-1, np.argmax(typical)]) + 1e-300)

    def at(x: Array) -> tuple[ConstantKernel, Array]:
        totals = np.exp(x[0]) * x[1:] * typical
        conditions = kernels.conditions.with_values(dict(zip(names, totals, strict=True)))
        kernel = ConstantKernel(Kernels(kernels.structure, kernels.parameters, conditions), np.ones(1))
        return kernel, size * kernel.stable_structure

    def mismatch(x: Array) -> Array:
        kernel, population = at(x)
        implied = kernel.kernels.all_total_weights[0] @ population / typical
        return np.concatenate([[np.log(kernel.growth_rate)], implied - x[1:]])

    try:
        with np.errstate(all="ignore"):
            x = root(mismatch, np.concatenate([[0.0], course.totals.mean(axis=0) / typical]), tol=1e-12).x
            if not np.abs(mismatch(x)).max() < 1e-9:
                return None
    except (AnalysisError, ModelError):  # The search strayed to totals at which the rates are not valid.
        return None
    kernel, population = at(x)
    population = population * np.exp(x[0])
    if x[0] < -10:  # Lambda is 1 only as numbers vanish.
        return None
    return Steady(population, kernel, _attracts(course, population))


def _attracts(course: Course, population: Array) -> bool:
    """Whether a small disturbance shrinks, once its quick parts have gone."""
    disturbed = population * (1 + 1e-5 * np.random.default_rng(0).random(len(population)))
    distances = []
    for _ in range(_BLOCKS):
        disturbed = _iterate(course, disturbed)[0]
        distances.append(np.abs(disturbed - population).sum() / population.sum())
        if not 1e-9 < distances[-1] < 1e-3:
            return bool(distances[-1] <= 1e-9)
    return bool(max(distances[-5:]) < 0.999 * max(distances[:5]))
