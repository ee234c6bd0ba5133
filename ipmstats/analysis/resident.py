"""A population that sets its own totals: density dependence through a sequence of years."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eigen import approximate_eigenvector
from ipmstats.analysis.environments.base import YearSequence
from ipmstats.analysis.trajectory import KernelSequence, Run, Segment, project
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.structure import Structure

# A population that dies out from one size may persist from a larger one or, in small units, from a smaller one.
STARTING_LOG_SIZES = (0.0, 7.0, 14.0, -7.0, -21.0)
EXTINCT_LOG_SIZE, UNBOUNDED_LOG_SIZE = -45.0, 70.0
_EXTINCTION_FALL = 17.0  # A fall in log size that is taken for dying out.
_WARM_UP_YEARS, _WARM_UPS = 100, 60


@dataclass(frozen=True, eq=False)
class ResidentTrajectory:
    """A density-dependent population followed through a sequence of years.

    run: the run of a rare copy of the resident, whose kernel sequence holds the resident's totals.
    log_sizes: the log of the number of individuals at the start of each year, and after the last.
    """

    run: Run
    log_sizes: Array

    @property
    def totals(self) -> Array:
        assert self.run.sequence.totals is not None
        return self.run.sequence.totals


def advance(
    sequence: KernelSequence, span: slice, start: Array, log_size: float, value: Array, history: bool
) -> Segment:
    """Project a resident through the years in ``span``, and write its totals for those years into ``sequence``."""
    assert sequence.totals is not None
    if sequence.structure.density_factors is None:
        _find_totals_year_by_year(sequence, span, start, log_size)
    kernels, rows = sequence.kernels(span)
    scales = np.ones((len(rows), len(sequence.structure.paths)))
    segment = project(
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
        sequence.totals[span] = segment.totals
        with np.errstate(all="ignore"):
            if np.any(log_size + np.cumsum(np.log(segment.growth)) > UNBOUNDED_LOG_SIZE):
                raise unbounded()
        kernels.check_scales(rows, scales)
    return segment


def _find_totals_year_by_year(sequence: KernelSequence, span: slice, start: Array, log_size: float) -> None:
    assert sequence.totals is not None
    structure, years = sequence.structure, sequence.years
    population, weights = start * np.exp(log_size), np.ones((1, len(structure.paths)))
    before_density: dict[int, Kernels] = {}
    for year in range(span.start, span.stop):
        row = int(years.rows[year])
        if row not in before_density:
            before_density[row] = Kernels(structure, sequence.parameters, years.conditions.take(slice(row, row + 1)))
        kernels = before_density[row].with_totals_of(population)
        sequence.totals[year] = [kernels.conditions.values[total][0] for total in structure.description.totals]
        population = kernels.factors.operator(weights).apply(population)
        # The next year of this type reuses all that does not rest on a total.
        before_density[row] = kernels
        if population.sum() > np.exp(UNBOUNDED_LOG_SIZE):
            raise unbounded()


def resident_sequence(structure: Structure, parameters: Array, years: YearSequence) -> KernelSequence:
    return KernelSequence(structure, parameters, years, np.zeros((len(years), len(structure.description.totals))))


def log_size_after(segment: Segment, log_size: float) -> float:
    return log_size + float(np.log(segment.growth).sum()) if segment.growth.min() > 1e-300 else -np.inf


def follow_resident(
    structure: Structure,
    parameters: Array,
    years: YearSequence,
    *,
    warm_start: ResidentTrajectory | None = None,
    history: bool = False,
) -> ResidentTrajectory:
    """Follow a density-dependent population through these years.

    ``warm_start`` is a resident with similar parameters. Its starting population and its reproductive values save the
    warm-up.
    """
    sequence = resident_sequence(structure, parameters, years)
    if warm_start is None:
        start, log_size, value = _warm_up(sequence)
    else:
        start, log_size, value = warm_start.run.starts[0], float(warm_start.log_sizes[0]), warm_start.run.value
        sequence = sequence.reusing(warm_start.run.sequence)
    first = log_size

    def step(span: slice, now: Array, keep: bool) -> Segment:
        nonlocal log_size
        segment = advance(sequence, span, now, log_size, value, keep)
        log_size = log_size_after(segment, log_size)
        if log_size == -np.inf:
            raise extinct()
        return segment

    run = Run.from_segments(sequence, start, value, step, history)
    log_sizes = first + np.concatenate([[0.0], np.cumsum(np.log(run.growth))])
    _check_settled(log_sizes[years.burn_in :])
    return ResidentTrajectory(run, log_sizes)


def _warm_up(sequence: KernelSequence) -> tuple[Array, float, Array]:
    """Repeat the first years until numbers stop drifting.

    Gives the structure and the log size to start from, and approximate reproductive values to measure growth by.
    """
    cells = sequence.structure.space.size
    span, uniform = slice(0, min(_WARM_UP_YEARS, len(sequence.years))), np.full(cells, 1 / cells)
    for log_start in STARTING_LOG_SIZES:
        start, log_size = uniform, log_start
        for _ in range(_WARM_UPS):
            try:
                segment = advance(sequence, span, start, log_size, uniform, False)
            except ModelError:  # A rate may be invalid at this size alone. If it is so at all, the whole run says so.
                log_size = -np.inf
                break
            start, before, log_size = segment.end.copy(), log_size, log_size_after(segment, log_size)
            if log_size < min(log_start, 0) - _EXTINCTION_FALL or abs(log_size - before) < 0.02:
                break
        if log_size >= min(log_start, 0) - _EXTINCTION_FALL and (log_start >= 0 or log_size > log_start):
            break
    else:  # These years alone may be bad ones, so the whole run decides.
        return uniform, STARTING_LOG_SIZES[0], uniform
    assert sequence.totals is not None
    rows, counts = np.unique(sequence.years.rows[span][-20:], return_counts=True)
    totals = dict(zip(sequence.structure.description.totals, sequence.totals[span].mean(axis=0), strict=True))
    conditions = sequence.years.conditions.take(rows).with_values(totals)
    typical = ConstantKernel(Kernels(sequence.structure, sequence.parameters, conditions), counts / counts.sum())
    return start, log_size, approximate_eigenvector(typical.operator, transpose=True)


def _check_settled(log_sizes: Array) -> None:
    """A trend from one end of the run to the other that dwarfs the fluctuations around it has no long-run mean."""
    time = np.linspace(-0.5, 0.5, len(log_sizes))
    trend = float(time @ log_sizes / (time @ time))
    drifts = abs(trend) > max(1.0, 6 * float(np.std(log_sizes - trend * time)))
    if log_sizes[-len(log_sizes) // 4 :].max() < EXTINCT_LOG_SIZE or (drifts and trend < 0):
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
