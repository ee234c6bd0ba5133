"""A population followed through a sequence of years, forward and then backward.

Growth is measured in total reproductive value, r_t = log(v . n_{t+1} / v . n_t), which changes of structure
hardly disturb. Any positive v gives the same long-run mean. The backward pass differentiates the estimate
sum_t weight_t r_t exactly, on the same years (Tuljapurkar 1990; Ellner & Rees 2007).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ipmstats.analysis.environments.base import YearSequence
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.kernels import loops
from ipmstats.kernels.adjoint import Adjoint, taped_steps
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.structure import Structure
from ipmstats.kernels.subspace import may_pay, pilot_rows, project_in_subspace
from ipmstats.results import Estimate

# Memory stays bounded because a run is taken in segments of about this many numbers.
_SEGMENT_NUMBERS = 6_000_000
_MOST_SHARED_ROWS = 1_000
_SMOOTHING_YEARS = 24
_NO_CONSTANTS = np.empty((1, 0))


@dataclass(frozen=True, eq=False)
class KernelSequence:
    """The kernels that one type of individual meets, year after year.

    totals: (years, totals) of the resident population, in a density-dependent model.
    prebuilt: the kernels of the years' conditions, if they have been built already.
    """

    structure: Structure
    parameters: Array
    years: YearSequence
    totals: Array | None = None
    prebuilt: Kernels | None = None

    @functools.cached_property
    def shared_kernels(self) -> Kernels | None:
        """One set of kernels for the whole run, where years repeat and density only scales the paths."""
        structure, conditions = self.structure, self.years.conditions
        if conditions.rows > min(_MOST_SHARED_ROWS, len(self.years) // 2) or self._rebuilt_by_density:
            return None
        return self.prebuilt or Kernels(structure, self.parameters, conditions, factor_density=True)

    def reusing(self, other: KernelSequence) -> KernelSequence:
        """This sequence, taking from the kernels of another in the same conditions what the parameters leave alike."""
        kernels = other.shared_kernels
        if kernels is None or other.structure is not self.structure or kernels.conditions is not self.years.conditions:
            return self
        return replace(self, prebuilt=kernels.with_parameters(self.parameters))

    @property
    def _rebuilt_by_density(self) -> bool:
        return self.structure.dependencies.density_dependent and self.structure.density_factors is None

    def kernels(self, span: slice) -> tuple[Kernels, Array]:
        """Kernels for these years, and each year's row in them."""
        if self.shared_kernels is not None:
            return self.shared_kernels, self.years.rows[span]
        conditions = self.years.conditions.take(self.years.rows[span])
        if self._rebuilt_by_density:
            assert self.totals is not None
            conditions = conditions.with_values(
                dict(zip(self.structure.description.totals, self.totals[span].T, strict=True))
            )
        return Kernels(self.structure, self.parameters, conditions, factor_density=True), np.arange(conditions.rows)

    def totals_in(self, span: slice) -> Array | None:
        return None if self.totals is None else self.totals[span]

    def spans(self) -> list[slice]:
        """Cut the years into consecutive spans, each short enough for its segment to fit in memory."""
        structure = self.structure
        per_year = 2 * structure.space.size + taped_steps(structure, structure.description.rates)[1]
        if self.shared_kernels is None:
            per_year += 4 * structure.numbers_per_row
        length = max(_SEGMENT_NUMBERS // per_year, 1)
        return [slice(start, min(start + length, len(self.years))) for start in range(0, len(self.years), length)]


@dataclass(frozen=True, eq=False)
class Segment:
    """Some consecutive years of a run, after the forward pass.

    rows, scales: each year's row in ``kernels``, and its density factor on each path.
    structures: (years + 1, cells), each with sum 1; the first is that at the start of the first year. Where no history
        was asked for there are only two rows, and ``end`` finds the last.
    growth: the factor by which numbers grow in each year.
    mean_value: the mean of the run's ``value`` over individuals, after each year.
    totals: (years, totals), where they were asked for.
    """

    span: slice
    kernels: Kernels
    rows: Array
    scales: Array
    structures: Array
    growth: Array
    mean_value: Array
    totals: Array

    @property
    def end(self) -> Array:
        return self.structures[len(self.rows) % len(self.structures)]


def project(
    kernels: Kernels,
    rows: Array,
    scales: Array,
    start: Array,
    value: Array,
    span: slice,
    *,
    history: bool = True,
    record_totals: bool = False,
    log_size: float | None = None,
) -> Segment:
    """Make one forward pass. With ``record_totals`` it records the totals per individual.

    With ``log_size`` the population is a resident of that size, whose own totals set the scales.
    """
    factors, cells = kernels.factors, len(start)
    structures = np.empty((len(rows) + 1 if history else 2, cells))
    structures[0] = start
    weights = kernels.all_total_weights if record_totals or log_size is not None else np.empty((1, 0, cells))
    growth, mean_value, totals = np.empty(len(rows)), np.empty(len(rows)), np.empty((len(rows), weights.shape[1]))
    code, constants, scales = None, _NO_CONSTANTS, np.ascontiguousarray(scales)
    if log_size is not None and kernels.density_factors:
        code, constants = kernels.density_factors.code, kernels.density_constants
    loops.forward(
        *factors.arguments, rows, scales, structures, growth, np.ascontiguousarray(value), mean_value, weights, totals,
        code, constants, float(log_size or 0.0), np.zeros(factors.program.work + (0 if code is None else len(code))),
    )  # fmt: skip
    return Segment(span, kernels, rows, scales, structures, growth, mean_value, totals)


def project_quickly(kernels: Kernels, rows: Array, start: Array, value: Array, span: slice) -> Segment | None:
    """As ``project`` with no history or density, in a subspace once the start is smooth. None if there is no such."""
    if not may_pay(kernels, len(rows)):
        return None

    def on_mesh(years: Array, start: Array) -> Segment:
        return project(kernels, years, np.ones((len(years), kernels.factors.paths)), start, value, span)

    first = on_mesh(rows[:_SMOOTHING_YEARS], start)
    pilot = on_mesh(pilot_rows(kernels.conditions.rows), first.end)
    rest = project_in_subspace(kernels, rows[_SMOOTHING_YEARS:], pilot.structures, value)
    if rest is None:
        return None
    growth, mean_value = np.append(first.growth, rest.growth), np.append(first.mean_value, rest.mean_value)
    scales, totals = np.ones((len(rows), kernels.factors.paths)), np.empty((len(rows), 0))
    return Segment(span, kernels, rows, scales, np.array([rest.end, rest.end]), growth, mean_value, totals)


@dataclass(frozen=True, eq=False)
class BackwardPass:
    """The result of the backward pass over one segment.

    values: (years, cells), if kept. values[t] . K_t structures[t] is year t's term in the derivative of the growth
        rate, so values[t] is the reproductive value after year t, scaled by that year's weight.
    by_path: (years, paths), each path's part of that term.
    """

    segment: Segment
    values: Array
    by_path: Array
    adjoint: Adjoint


@dataclass(frozen=True, eq=False)
class Run:
    """A population projected through a whole sequence of years, one segment at a time.

    value: the positive weights of the cells, near their reproductive values, in which growth is measured.
    growth, mean_value: as in a ``Segment``, for all the years.
    starts: the structure at the start of each segment.
    stored_segments: the segments with their histories, if they were kept for a backward pass.
    """

    sequence: KernelSequence
    value: Array
    growth: Array
    mean_value: Array
    starts: Sequence[Array]
    stored_segments: Sequence[Segment] = field(default=())

    @classmethod
    def of(cls, sequence: KernelSequence, start: Array, value: Array, *, history: bool = False) -> Run:
        """Follow a population that is too rare to affect any totals. ``history`` saves a pass if one will follow."""

        def advance(span: slice, structure: Array, keep: bool) -> Segment:
            kernels, rows = sequence.kernels(span)
            scales = kernels.scales(rows, sequence.totals_in(span))
            kernels.check_scales(rows, scales)
            if not keep and (quick := project_quickly(kernels, rows, structure, value, span)):
                return quick
            return project(kernels, rows, scales, structure, value, span, history=keep)

        return cls.from_segments(sequence, start / start.sum(), value, advance, history)

    @classmethod
    def from_segments(
        cls,
        sequence: KernelSequence,
        start: Array,
        value: Array,
        advance: Callable[[slice, Array, bool], Segment],
        history: bool,
    ) -> Run:
        """Make a run by calling ``advance(span, structure, keep_history)`` for each span of years in turn."""
        spans = sequence.spans()
        keep = history and len(spans) <= 2
        growth, mean_value, starts, stored_segments = (
            np.empty(len(sequence.years)),
            np.empty(len(sequence.years)),
            [],
            [],
        )
        for span in spans:
            starts.append(start)
            segment = advance(span, start, keep)
            growth[span], mean_value[span], start = segment.growth, segment.mean_value, segment.end.copy()
            if keep:
                stored_segments.append(segment)
        return cls(sequence, value, growth, mean_value, starts, stored_segments)

    @property
    def years(self) -> YearSequence:
        return self.sequence.years

    @property
    def dies_out(self) -> bool:
        """Whether some year leaves nobody at all."""
        return not self.growth.min() > 1e-300

    @functools.cached_property
    def log_growth(self) -> Array:
        """The log growth in total reproductive value, r_t, for each year."""
        self.require_survivors()
        return np.log(self.growth) + np.diff(np.log(self._mean_values))

    @property
    def _mean_values(self) -> Array:
        return np.concatenate([[self.value @ self.starts[0]], self.mean_value])

    def log_growth_rate(self) -> Estimate:
        return Estimate(-np.inf, 0.0) if self.dies_out else self.years.mean(self.log_growth)

    def require_survivors(self) -> None:
        if self.dies_out:
            raise AnalysisError(
                "The population is certain to die out: some run of years leaves no survivors and no offspring.",
                code="extinct",
            )

    def segments(self, *, reverse: bool = False, record_totals: bool = False) -> Iterator[Segment]:
        """Each segment with its history, projected again from its start unless it was stored."""
        spans = list(enumerate(self.sequence.spans()))
        for position, span in reversed(spans) if reverse else spans:
            if self.stored_segments and not record_totals:
                yield self.stored_segments[position]
                continue
            kernels, rows = self.sequence.kernels(span)
            scales = kernels.scales(rows, self.sequence.totals_in(span))
            yield project(kernels, rows, scales, self.starts[position], self.value, span, record_totals=record_totals)

    def backward(
        self, owners: Collection[str] = (), *, weights: Array | None = None, keep_values: bool = False
    ) -> Iterator[BackwardPass]:
        """Pass backward over the segments, last first, differentiating sum_t weights[t] r_t.

        Segments that share kernels share one adjoint, which is complete once the last of them has been given. With
        equal ``weights`` the values are true reproductive values, away from the run's end.
        """
        self.require_survivors()
        weights = self.years.weights if weights is None else weights
        forcing = -np.diff(weights, prepend=0.0, append=0.0) / self._mean_values
        costate = forcing[-1] * self.value
        adjoint = None
        for segment in self.segments(reverse=True):
            if adjoint is None or adjoint.kernels is not segment.kernels:
                adjoint = Adjoint(segment.kernels, owners)
            values = np.empty((len(segment.rows) if keep_values else 1, len(costate)))
            by_path = adjoint.add(
                segment.rows,
                segment.scales,
                self.sequence.totals_in(segment.span),
                segment.structures,
                values,
                (segment.growth, forcing[segment.span], self.value, costate),
            )
            yield BackwardPass(segment, values, by_path, adjoint)

    def adjoints(self, owners: Collection[str]) -> Iterator[Adjoint]:
        """Each adjoint of the backward pass, once complete. What they give adds up."""
        for backward in self.backward(owners):
            if self.sequence.shared_kernels is None or backward.segment.span.start == 0:
                yield backward.adjoint

    def gradient(self, positions: Sequence[int]) -> Array:
        """The derivative of the log growth rate by these parameters, with the totals held as they are."""
        owners = {self.sequence.structure.vital.layout.owners[position] for position in positions}
        return sum((adjoint.by_parameters(positions) for adjoint in self.adjoints(owners)), np.zeros(len(positions)))

    def mean_of_terms(self, terms: Array) -> Estimate:
        """The sum of one term of a derivative for each year, with its Monte Carlo error."""
        weights = self.years.weights
        per_year = np.divide(terms, weights, out=np.zeros(len(terms)), where=weights != 0)
        return Estimate(float(terms.sum()), self.years.mean(per_year).mc_se)

    def path_terms(self) -> Array:
        """(years, paths): the terms of each path's stochastic elasticity."""
        return np.concatenate([backward.by_path for backward in self.backward()][::-1])
