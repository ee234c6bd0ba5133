"""Invasion fitness: the long-run growth of a rare mutant in the environment that a resident sets.

s(mutant, resident) = log growth of the mutant - log growth of a rare copy of the resident, both in the same years
and at the resident's totals (Childs et al. 2004; Ellner & Rees 2007). The selection gradient is its derivative by
the mutant's traits, at the resident.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.eigen import approximate_eigenvector, dominant_eigenpair
from ipmstats.analysis.environments.base import YearSequence
from ipmstats.analysis.equilibrium import FixedPoint, find_equilibrium
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.analysis.resident import ResidentTrajectory, follow_resident
from ipmstats.analysis.trajectory import KernelSequence, Run, Segment, project
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, collect
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.results import Estimate

_SHORT_YEARS, _SHORT_VISITS = 400, 12


@dataclass(frozen=True, eq=False)
class InvasionProblem:
    """A model, the traits that evolve in it, and the one sequence of years in which strategies are compared."""

    demography: Demography
    traits: Traits

    @property
    def estimate(self) -> Array:
        """The fitted strategy."""
        return self.demography.parameters[self.traits.positions]

    def vector(self, strategy: Array) -> Array:
        """The whole parameter vector, with the traits set to this strategy."""
        parameters = self.demography.parameters.copy()
        parameters[self.traits.positions] = strategy
        return parameters

    @functools.cached_property
    def short_run(self) -> InvasionProblem:
        """The same problem over few years, for quick searching; or this one, if that would save little."""
        demography = self.demography
        if not demography.environment.varies or demography.years.exact:
            return self
        chances = demography.years.chances
        length = _SHORT_YEARS
        if chances is not None:
            length = max(length, math.ceil(_SHORT_VISITS / chances[chances > 0].min()))
        if 2 * length > len(demography.years):
            return self
        shorter = replace(demography, length=length, origin=None)
        with collect():  # What these years lack, the full run has.
            _ = shorter.years
        return replace(self, demography=shorter)

    def resident_environment(
        self, strategy: Array, warm_start: ResidentEnvironment | None = None
    ) -> ResidentEnvironment:
        """Find the environment that a resident with this strategy sets.

        ``warm_start`` is that of a similar resident, which saves warming up.
        """
        if warm_start is not None:
            try:
                return self._settle(strategy, warm_start)
            except AnalysisError:  # The start may have been at fault.
                pass
        return self._settle(strategy, None)

    def _settle(self, strategy: Array, warm_start: ResidentEnvironment | None) -> ResidentEnvironment:
        demography, parameters = self.demography, self.vector(strategy)
        structure, (conditions, chances) = demography.structure, demography.types
        if not demography.environment.varies:
            conditions = conditions.take(np.flatnonzero(chances))
            if not demography.density_dependent:
                return ConstantResidentEnvironment(
                    self, strategy, ConstantKernel(Kernels(structure, parameters, conditions), np.ones(1))
                )
            try:
                near = warm_start.fixed_point if isinstance(warm_start, ConstantResidentEnvironment) else None
                fixed_point = find_equilibrium(structure, parameters, conditions, warm_start=near)
                if fixed_point.attracts:
                    return ConstantResidentEnvironment(self, strategy, fixed_point.kernel, fixed_point)
            except AnalysisError as error:
                if error.code != "no-equilibrium":
                    raise
        years, before = demography.years, warm_start if isinstance(warm_start, FluctuatingResidentEnvironment) else None
        if demography.density_dependent:
            trajectory = follow_resident(
                structure, parameters, years, warm_start=before.trajectory if before else None, history=True
            )
            return FluctuatingResidentEnvironment(self, strategy, trajectory.run, trajectory)
        if before:
            start, value = before.run.starts[0], before.run.value
        else:
            mean = ConstantKernel(Kernels(structure, parameters, conditions), chances).operator
            start, value = approximate_eigenvector(mean), approximate_eigenvector(mean, transpose=True)
        sequence = KernelSequence(structure, parameters, years)
        run = Run.of(sequence.reusing(before.run.sequence) if before else sequence, start, value, history=True)
        if run.dies_out:
            raise _cannot_persist()
        return FluctuatingResidentEnvironment(self, strategy, run)


def _cannot_persist() -> AnalysisError:
    return AnalysisError("The population cannot persist: in the end it leaves nobody at all.", code="extinct")


@dataclass(frozen=True, eq=False)
class ResidentEnvironment(ABC):
    """A resident strategy, with the environment that it sets for a rare mutant."""

    problem: InvasionProblem
    strategy: Array

    @abstractmethod
    def fitness(self, mutant: Array, paths: Array | None = None) -> Estimate:
        """s(mutant, resident). With the mask ``paths``, the mutant grows along those paths alone."""

    @abstractmethod
    def gradient_at(self, mutant: Array) -> Array:
        """The derivative of s by the mutant's traits."""

    @abstractmethod
    def mean_conditions(self) -> tuple[Conditions, Array]:
        """Year types at the resident's mean totals, and their chances."""

    @functools.cached_property
    def gradient(self) -> Array:
        """The selection gradient: the derivative of s by the mutant's traits, at the resident's own."""
        return self.gradient_at(self.strategy)

    @property
    def noisy(self) -> bool:
        """Whether fitness here has Monte Carlo error."""
        return False

    def errors(self, steps: Array, combinations: Array) -> Array:
        """The Monte Carlo errors of ``combinations @ gradient``, from mutants at each row of ``steps``."""
        return np.zeros(len(combinations))


@dataclass(frozen=True, eq=False)
class ConstantResidentEnvironment(ResidentEnvironment):
    """A resident that meets one kernel every year. Under density dependence, it is at its ``fixed_point``."""

    kernel: ConstantKernel
    fixed_point: FixedPoint | None = None

    def __post_init__(self) -> None:
        if not self.kernel.growth_rate > 0:
            raise _cannot_persist()

    def kernel_of(self, mutant: Array) -> ConstantKernel:
        if np.array_equal(mutant, self.strategy):
            return self.kernel
        return ConstantKernel(self.kernel.kernels.with_parameters(self.problem.vector(mutant)), self.kernel.chances)

    def fitness(self, mutant: Array, paths: Array | None = None) -> Estimate:
        kernel = self.kernel_of(mutant)
        rate = kernel.growth_rate if paths is None else dominant_eigenpair(kernel.operator.only(paths))[0]
        return Estimate(math.log(rate / self.kernel.growth_rate) if rate > 0 else -math.inf)

    def gradient_at(self, mutant: Array) -> Array:
        traits = self.problem.traits
        return self.kernel_of(mutant).growth_adjoint(traits.owners).by_parameters(traits.positions)

    def mean_conditions(self) -> tuple[Conditions, Array]:
        return self.kernel.kernels.conditions, self.kernel.chances


@dataclass(frozen=True, eq=False)
class FluctuatingResidentEnvironment(ResidentEnvironment):
    """A resident whose kernel changes from year to year, because the years differ or its numbers do not settle.

    run: the run of a rare copy of the resident.
    trajectory: the resident's own numbers and totals, under density dependence.
    """

    run: Run
    trajectory: ResidentTrajectory | None = None

    @property
    def years(self) -> YearSequence:
        return self.run.years

    @property
    def noisy(self) -> bool:
        return not self.years.exact

    def _invade(self, mutant: Array, paths: Array | None = None, *, history: bool = False) -> Run:
        if paths is None and np.array_equal(mutant, self.strategy):
            return self.run
        own, value = self.run.sequence, self.run.value
        sequence = KernelSequence(own.structure, self.problem.vector(mutant), own.years, own.totals).reusing(own)
        start = self.run.starts[0]
        if paths is None:
            return Run.of(sequence, start, value, history=history)

        def advance(span: slice, structure: Array, keep: bool) -> Segment:
            kernels, rows = sequence.kernels(span)
            scales = kernels.scales(rows, sequence.totals_in(span)) * paths
            return project(kernels, rows, scales, structure, value, span, history=keep)

        return Run.from_segments(sequence, start, value, advance, history)

    def fitness(self, mutant: Array, paths: Array | None = None) -> Estimate:
        run = self._invade(mutant, paths)
        return Estimate(-math.inf, 0.0) if run.dies_out else self.years.mean(run.log_growth - self.run.log_growth)

    def gradient_at(self, mutant: Array) -> Array:
        run = self._invade(mutant, history=True)
        return run.gradient(self.problem.traits.positions)

    def mean_conditions(self) -> tuple[Conditions, Array]:
        conditions, chances = self.problem.demography.types
        if self.trajectory is None:
            return conditions, chances
        totals = self.run.sequence.structure.description.totals
        means = self.trajectory.totals[self.years.burn_in :].mean(axis=0)
        return conditions.with_values(dict(zip(totals, means, strict=True))), chances

    def errors(self, steps: Array, combinations: Array) -> Array:
        if not self.noisy:
            return super().errors(steps, combinations)
        changes = np.array([self._invade(self.strategy + step).log_growth - self.run.log_growth for step in steps])
        terms = combinations @ np.linalg.pinv(steps) @ changes
        return np.array([self.years.mean(series).mc_se for series in terms])
