"""A structure, a parameter vector and an environment: all that any analysis needs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eigen import approximate_eigenvector
from ipmstats.analysis.environments.base import Environment, YearSequence
from ipmstats.analysis.environments.choose import one_year
from ipmstats.analysis.equilibrium import FixedPoint, find_equilibrium
from ipmstats.analysis.resident import ResidentTrajectory, follow_resident
from ipmstats.analysis.trajectory import KernelSequence, Run
from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.structure import Structure
from ipmstats.results import Estimate


def no_single_year() -> AnalysisError:
    return AnalysisError(
        "A resample of years says nothing of any one year. For that, resample individuals.", code="years-resampled"
    )


@dataclass(frozen=True, eq=False)
class Demography:
    """Each result is found when first asked for, and kept. ``dataclasses.replace`` gives a fresh one.

    scaled: factors on rates, as in ``Conditions``.
    length: the years of a long run, or None for the environment's default.
    origin: for a draw of the parameters, the demography of the estimate. Searches may start from its results,
        which they keep in its ``memo``.
    years_resampled: whether this is a draw in which the year types themselves were resampled.
    observed_start: gives the last census as numbers in the cells of a kernel, if there is a fitted model behind this.
    """

    structure: Structure
    parameters: Array
    environment: Environment
    scaled: Mapping[str, float] = field(default_factory=dict)
    seed: int = DEFAULT_SEED
    length: int | None = None
    origin: Demography | None = None
    years_resampled: bool = False
    observed_start: Callable[[ConstantKernel], Array] | None = None

    @functools.cached_property
    def memo(self) -> dict[Hashable, Any]:
        return {}

    @property
    def density_dependent(self) -> bool:
        return self.structure.dependencies.density_dependent

    @functools.cached_property
    def constant(self) -> bool:
        """Whether one kernel holds in every year: nothing varies, and numbers do not cycle."""
        if self.environment.varies or not self.density_dependent:
            return not self.environment.varies
        try:
            return self.equilibrium.attracts
        except AnalysisError as error:
            if error.code != "no-equilibrium":
                raise
            return False

    @functools.cached_property
    def types(self) -> tuple[Conditions, Array]:
        """The year types and their chances, without totals."""
        conditions, chances = self.environment.types(self.parameters)
        return replace(conditions, scaled=self.scaled), chances

    @functools.cached_property
    def years(self) -> YearSequence:
        years = self.environment.draw(self.parameters, self.length, self.seed)
        return replace(years, conditions=replace(years.conditions, scaled=self.scaled)) if self.scaled else years

    def in_year(self, year: str) -> Demography:
        """With one year type as a constant environment."""
        if self.years_resampled:
            raise no_single_year()
        position = self.structure.vital.year_position(year, "year")
        return replace(self, environment=one_year(self.types[0], position), origin=None)

    @functools.cached_property
    def equilibrium(self) -> FixedPoint:
        conditions, chances = self.types
        assert self.density_dependent and not self.environment.varies
        return find_equilibrium(self.structure, self.parameters, conditions.take(np.flatnonzero(chances)))

    @functools.cached_property
    def resident(self) -> ResidentTrajectory:
        return follow_resident(self.structure, self.parameters, self.years, history=True)

    @functools.cached_property
    def mean_kernel(self) -> ConstantKernel:
        """The mean kernel over year types.

        Under density dependence it is taken at the equilibrium or, where numbers do not settle, at the long-run means
        of the totals.
        """
        conditions, chances = self.types
        if self.density_dependent:
            if self.constant:
                return self.equilibrium.kernel
            means = self.years.weights @ self.resident.totals
            conditions = conditions.with_values(dict(zip(self.structure.description.totals, means, strict=True)))
        return ConstantKernel(Kernels(self.structure, self.parameters, conditions), chances)

    def mean_kernel_or_none(self) -> ConstantKernel | None:
        """The mean kernel, or None where a density-dependent population dies out or grows without bound."""
        try:
            return self.mean_kernel
        except AnalysisError as error:
            if error.code not in ("extinct", "unbounded"):
                raise
            return None

    @functools.cached_property
    def run(self) -> Run:
        """The long run of the population or, under density dependence, of a rare copy of the resident."""
        if self.density_dependent:
            return self.resident.run
        sequence, mean = KernelSequence(self.structure, self.parameters, self.years), self.mean_kernel
        if self.years.conditions is self.environment.types(self.parameters)[0] and not self.scaled:
            sequence = replace(sequence, prebuilt=mean.kernels)
        start, value = approximate_eigenvector(mean.operator), approximate_eigenvector(mean.operator, transpose=True)
        return Run.of(sequence, start, value, history=self.origin is None)

    @functools.cached_property
    def total_series(self) -> Array:
        """(years, totals) over the long run. Without density dependence they are per individual."""
        if self.density_dependent:
            return self.resident.totals
        return np.concatenate([segment.totals for segment in self.run.segments(record_totals=True)])

    def total_means(self) -> dict[str, Estimate]:
        names = self.structure.description.totals
        if not self.constant:
            return {name: self.years.mean(series) for name, series in zip(names, self.total_series.T, strict=True)}
        kernel = self.mean_kernel
        population = self.equilibrium.population if self.density_dependent else kernel.stable_structure
        by_row = np.broadcast_to(kernel.kernels.all_total_weights @ population, (len(kernel.chances), len(names)))
        return {name: Estimate(float(mean)) for name, mean in zip(names, kernel.chances @ by_row, strict=True)}
