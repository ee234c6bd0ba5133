"""A population that sets its own totals: density dependence through a sequence of years."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eigen import roughly_dominant
from ipmstats.analysis.environments.base import Years
from ipmstats.analysis.trajectory import Course, Run, Stretch, project
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.structure import Structure

# A population that dies out from one size may persist from a larger one or, in small units, from a smaller one.
STARTING_LOG_SIZES = (0.0, 7.0, 14.0, -7.0, -21.0)
VANISHED, UNBOUNDED = -45.0, 70.0
_FALL = 17.0  # A fall in log size that is taken for dying out.
_WARM_UP_YEARS, _WARM_UPS = 100, 60


@dataclass(frozen=True, eq=False)
class Resident:
    """run: that of a rare copy. Its course has the totals. log_sizes: at the start of each year, and at the end."""

    run: Run
    log_sizes: Array

    @property
    def totals(self) -> Array:
        assert self.run.course.totals is not None
        return self.run.course.totals


def advance(course: Course, span: slice, start: Array, log_size: float, value: Array, history: bool) -> Stretch:
    """Some years of a resident. The course's totals for those years are filled in."""
    assert course.totals is not None
    if course.structure.density_factors is None:
        _find_totals_year_by_year(course, span, start, log_size)
    kernels, rows = course.kernels(span)
    scales = np.ones((len(rows), len(course.structure.paths)))
    stretch = project(
        kernels,
        rows,
        scales,
        start,
        value,
        span,
        history=history,
        log_size=log_size if kernels.density_factors else None,
    )
    if kernels.density_factors:
        course.totals[span] = stretch.totals
        with np.errstate(all="ignore"):
            if np.any(log_size + np.cumsum(np.log(stretch.growth)) > UNBOUNDED):
                raise unbounded()
        kernels.check_scales(rows, scales)
    return stretch


def _find_totals_year_by_year(course: Course, span: slice, start: Array, log_size: float) -> None:
    assert course.totals is not None
    structure, years = course.structure, course.years
    population, weights = start * np.exp(log_size), np.ones((1, len(structure.paths)))
    before_density: dict[int, Kernels] = {}
    for year in range(span.start, span.stop):
        row = int(years.rows[year])
        if row not in before_density:
            before_density[row] = Kernels(structure, course.parameters, years.conditions.take(slice(row, row + 1)))
        kernels = before_density[row].with_totals_of(population)
        course.totals[year] = [kernels.conditions.values[total][0] for total in structure.description.totals]
        population = kernels.factors.operator(weights).apply(population)
        # The next year of this type reuses all that does not rest on a total.
        before_density[row] = kernels
        if population.sum() > np.exp(UNBOUNDED):
            raise unbounded()


def resident_course(structure: Structure, parameters: Array, years: Years) -> Course:
    return Course(structure, parameters, years, np.zeros((len(years), len(structure.description.totals))))


def log_size_after(stretch: Stretch, log_size: float) -> float:
    return log_size + float(np.log(stretch.growth).sum()) if stretch.growth.min() > 1e-300 else -np.inf


def follow_resident(
    structure: Structure,
    parameters: Array,
    years: Years,
    *,
    like: Resident | None = None,
    history: bool = False,
) -> Resident:
    """The resident's long-run course. ``like``, a resident of similar parameters, gives a start and a weighting."""
    course = resident_course(structure, parameters, years)
    if like is None:
        start, log_size, value = _warm_up(course)
    else:
        start, log_size, value = like.run.starts[0], float(like.log_sizes[0]), like.run.value
    first = log_size

    def step(span: slice, now: Array, keep: bool) -> Stretch:
        nonlocal log_size
        stretch = advance(course, span, now, log_size, value, keep)
        log_size = log_size_after(stretch, log_size)
        if log_size == -np.inf:
            raise extinct()
        return stretch

    run = Run.gather(course, start, value, step, history)
    log_sizes = first + np.concatenate([[0.0], np.cumsum(np.log(run.growth))])
    _check_settled(log_sizes[years.burn_in :])
    return Resident(run, log_sizes)


def _warm_up(course: Course) -> tuple[Array, float, Array]:
    """Repeat the first years until numbers stop drifting: a start, its log size, and a weighting."""
    cells = course.structure.space.size
    span, even = slice(0, min(_WARM_UP_YEARS, len(course.years))), np.full(cells, 1 / cells)
    for log_start in STARTING_LOG_SIZES:
        start, log_size = even, log_start
        for _ in range(_WARM_UPS):
            try:
                stretch = advance(course, span, start, log_size, even, False)
            except ModelError:  # A rate may be invalid at this size alone. If it is so at all, the whole run says so.
                log_size = -np.inf
                break
            start, before, log_size = stretch.end.copy(), log_size, log_size_after(stretch, log_size)
            if log_size < min(log_start, 0) - _FALL or abs(log_size - before) < 0.02:
                break
        if log_size >= min(log_start, 0) - _FALL and (log_start >= 0 or log_size > log_start):
            break
    else:  # These years alone may be bad ones, so the whole run decides.
        return even, STARTING_LOG_SIZES[0], even
    assert course.totals is not None
    rows, counts = np.unique(course.years.rows[span][-20:], return_counts=True)
    totals = dict(zip(course.structure.description.totals, course.totals[span].mean(axis=0), strict=True))
    conditions = course.years.conditions.take(rows).with_values(totals)
    typical = ConstantKernel(Kernels(course.structure, course.parameters, conditions), counts / counts.sum())
    return start, log_size, roughly_dominant(typical.operator, transpose=True)


def _check_settled(log_sizes: Array) -> None:
    """A trend from one end of the run to the other that dwarfs the fluctuations around it has no long-run mean."""
    time = np.linspace(-0.5, 0.5, len(log_sizes))
    trend = float(time @ log_sizes / (time @ time))
    drifts = abs(trend) > max(1.0, 6 * float(np.std(log_sizes - trend * time)))
    if log_sizes[-len(log_sizes) // 4 :].max() < VANISHED or (drifts and trend < 0):
        raise extinct()
    if drifts:
        raise unbounded()


def extinct() -> AnalysisError:
    return AnalysisError(
        "The population cannot persist: it dies out from small and from large numbers alike.", code="extinct"
    )


def unbounded() -> AnalysisError:
    return AnalysisError(
        "The population keeps growing: density does not limit it. Check that the rates fall as the totals rise.",
        code="unbounded",
    )
