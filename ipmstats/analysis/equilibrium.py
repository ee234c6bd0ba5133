"""The equilibrium of a density-dependent population in a constant environment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.environments.base import YearSequence
from ipmstats.analysis.resident import (
    EXTINCT_LOG_SIZE,
    STARTING_LOG_SIZES,
    advance,
    extinct,
    log_size_after,
    resident_sequence,
    unbounded,
)
from ipmstats.analysis.trajectory import KernelSequence
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.structure import Structure

_YEARS_PER_BLOCK, _MOST_BLOCKS = 60, 20
_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """An equilibrium of a density-dependent population.

    population: the numbers in each cell.
    kernel: the kernel at the totals that those numbers give, so that its lambda is 1.
    attracts: whether the population settles there. If not, it cycles or fluctuates around it.
    """

    population: Array
    kernel: ConstantKernel
    attracts: bool


def find_equilibrium(
    structure: Structure, parameters: Array, conditions: Conditions, *, warm_start: FixedPoint | None = None
) -> FixedPoint:
    """Iterate the population and, if it has not settled, solve lambda(totals) = 1. ``conditions`` has one row."""
    sequence = resident_sequence(
        structure, parameters, YearSequence(conditions, np.zeros(_YEARS_PER_BLOCK, dtype=np.int64), 0)
    )
    kernels = Kernels(structure, parameters, conditions)
    cells = structure.space.size
    starts = [np.full(cells, np.exp(log_size) / cells) for log_size in STARTING_LOG_SIZES]
    declines, rate_errors, unsettled = True, [], False
    for population in ([warm_start.population] if warm_start else []) + starts:
        if unsettled and population.sum() < 0.5:  # Small starts are for small units, in which all larger ones fail.
            break
        for _ in range(_MOST_BLOCKS):
            try:
                population, growth = _iterate(sequence, population)
            except ModelError as error:  # A rate such as 1 - n / K is valid only from a small enough start.
                rate_errors.append(error)
                break
            if not population.sum() > np.exp(EXTINCT_LOG_SIZE):
                break
            at_totals = kernels.with_totals_of(population) if abs(growth[-1] - 1) < _TOLERANCE else None
            if at_totals and _is_fixed(fixed := ConstantKernel(at_totals, np.ones(1)), population, 100 * _TOLERANCE):
                return FixedPoint(population, fixed, True)
        else:
            declines, unsettled = declines and bool(np.prod(growth) < 1), True
            if (solved := _solve(sequence, kernels, population)) is not None:
                return solved
            if growth.min() < 1 < growth.max() and np.ptp(growth) > 1e-3:
                raise AnalysisError(
                    "The population fluctuates, and no equilibrium was found within its fluctuations.",
                    code="no-equilibrium",
                )
    if len(rate_errors) >= len(starts):
        raise rate_errors[0]
    raise extinct() if declines else unbounded()


def _iterate(sequence: KernelSequence, population: Array) -> tuple[Array, Array]:
    log_size = float(np.log(population.sum()))
    start = population / population.sum()
    segment = advance(sequence, slice(0, _YEARS_PER_BLOCK), start, log_size, start, False)
    return segment.end * np.exp(log_size_after(segment, log_size)), segment.growth


def _is_fixed(kernel: ConstantKernel, population: Array, tolerance: float) -> bool:
    return bool(np.abs(kernel.operator.apply(population) - population).sum() <= tolerance * population.sum())


def _solve(sequence: KernelSequence, kernels: Kernels, guess: Array) -> FixedPoint | None:
    """Solve lambda = 1 for the equilibrium near ``guess``, or give None if that fails.

    The unknowns are the log of the number of individuals, and each total per individual.
    """
    from scipy.optimize import root

    assert sequence.totals is not None
    names = list(kernels.structure.description.totals)
    typical = np.abs(sequence.totals).mean(axis=0)
    typical[typical == 0] = 1.0
    size = np.exp(np.mean(np.log(np.abs(sequence.totals[:, np.argmax(typical)]) + 1e-300)))
    size *= guess.sum() / (abs(sequence.totals[-1, np.argmax(typical)]) + 1e-300)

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
            x = root(mismatch, np.concatenate([[0.0], sequence.totals.mean(axis=0) / typical]), tol=1e-12).x
            if not np.abs(mismatch(x)).max() < 1e-9:
                return None
    except (AnalysisError, ModelError):  # The search strayed to totals at which the rates are not valid.
        return None
    kernel, population = at(x)
    population = population * np.exp(x[0])
    if x[0] < -10:  # Lambda is 1 only as numbers vanish.
        return None
    return FixedPoint(population, kernel, _attracts(sequence, population))


def _attracts(sequence: KernelSequence, population: Array) -> bool:
    """Whether a small disturbance shrinks, once its quick parts have gone."""
    disturbed = population * (1 + 1e-5 * np.random.default_rng(0).random(len(population)))
    distances = []
    for _ in range(_MOST_BLOCKS):
        disturbed = _iterate(sequence, disturbed)[0]
        distances.append(np.abs(disturbed - population).sum() / population.sum())
        if not 1e-9 < distances[-1] < 1e-3:
            return bool(distances[-1] <= 1e-9)
    return bool(max(distances[-5:]) < 0.999 * max(distances[:5]))
