"""A fitted model at one parameter vector: the estimate or a draw, under a what-if."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

from ipmstats.analysis.checks import check_kernels
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.base import Environment
from ipmstats.analysis.environments.joint_effects import with_joint_effects
from ipmstats.analysis.metrics.headline import MAX_YEARS
from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, LimitError, collect, repeat
from ipmstats.fitted.checks.run import census_warnings
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.reference_levels import is_at_reference, without_references
from ipmstats.fitted.starting_population import observed_numbers
from ipmstats.fitted.what_if import WhatIf
from ipmstats.model.keys import as_integer

DrawKind: TypeAlias = Literal["refit", "omission", "sample"]
Lacking: TypeAlias = tuple[tuple[str, str], ...]


class Draw(NamedTuple):
    """vector: the parameters, before the what-if.
    year_counts: how often each year type was drawn, if years were resampled.
    kind: "refit" for estimates from a resample; "omission" for those from the census less a part of it; "sample" for
        values from the estimates' own distribution.
    lacking: each rate and column whose reference level has no rows in the resample.
    origin: the scenario that this is a draw of, from whose results a search may start.
    """

    vector: Array
    year_counts: Array | None = None
    kind: DrawKind = "refit"
    lacking: Lacking = ()
    origin: Scenario | None = None

    def under(self, vector: Array, year_counts: Array | None) -> Draw:
        """The same draw, in the parameters and year types of another model."""
        return Draw(vector, year_counts, self.kind, self.lacking)


class _Demographies(dict[tuple[int, int | None], Demography]):
    """By seed and years. They are large and quick to make again, so they are not sent to workers."""

    def __reduce__(self) -> tuple[type[_Demographies], tuple[()]]:
        return type(self), ()


@dataclass(frozen=True, eq=False)
class Scenario:
    """draw: None at the estimate. seed, years: of long runs, where a call does not give them."""

    fitted: FittedModel
    what_if: WhatIf = field(default_factory=WhatIf)
    draw: Draw | None = None
    seed: int = DEFAULT_SEED
    years: int | None = None
    _demographies: _Demographies = field(default_factory=_Demographies)

    @functools.cached_property
    def vector(self) -> Array:
        return self.what_if.apply(self._drawn({}), self.fitted.vital.layout)

    def kernel_vector(self, covariates: Mapping[str, Array] | None = None, *, joint: bool = False) -> Array:
        """The parameters as kernels take them, with joint year effects if the model or the caller asks for those.

        ``covariates`` are values at which rates will be evaluated, in place of the model's own.
        """
        vital, drawn = self.fitted.vital, self._drawn(covariates or {})
        if joint or vital.description.environment.joint:
            about = self.fitted.estimate if self.draw and self.draw.kind == "sample" else None
            drawn = with_joint_effects(vital, drawn, self.year_counts, about)
        return self.what_if.apply(drawn, vital.layout)

    def _drawn(self, covariates: Mapping[str, Array]) -> Array:
        if self.draw is None:
            return self.fitted.estimate
        lacking = [each for each in self.draw.lacking if is_at_reference(self.fitted.vital, *each, covariates)]
        return without_references(self.fitted.vital, self.draw.vector, lacking)

    @property
    def environment(self) -> Environment:
        environment, draw = self.fitted.environment, self.draw
        if draw is None or draw.year_counts is None:
            return environment
        return (environment.leaving_out if draw.kind == "omission" else environment.reweighted)(draw.year_counts)

    @property
    def year_counts(self) -> Array | None:
        return None if self.draw is None else self.draw.year_counts

    def with_run(self, seed: int | None = None, years: int | None = None) -> Scenario:
        """With this seed and length for long runs. The two scenarios share what either has worked out."""
        seed, years = self._run(seed, years)
        return replace(self, seed=seed, years=years)

    def with_parameters(self, fitted: FittedModel, what_if: WhatIf, draw: Draw | None) -> Scenario:
        """Another model or vector, with the same long runs."""
        return Scenario(fitted, what_if, draw, self.seed, self.years)

    def at(
        self, vector: Array, year_counts: Array | None = None, kind: DrawKind = "refit", lacking: Lacking = ()
    ) -> Scenario:
        """One draw of this scenario."""
        return self.with_parameters(self.fitted, self.what_if, Draw(vector, year_counts, kind, lacking, self))

    def require_estimate(self) -> FittedModel:
        if self.draw is not None:
            raise AnalysisError("This is one draw of a fit, which cannot be drawn from or saved. Use the fit itself.")
        return self.fitted

    def demography(self, seed: int | None = None, years: int | None = None) -> Demography:
        """What the analyses work on. For all but a draw, this also gives the warnings about mesh and kernels."""
        run = self._run(seed, years)
        if run not in self._demographies:
            if len(self._demographies) >= 2:  # A long run's history is large.
                self._demographies.pop(next(iter(self._demographies)))
            self._demographies[run] = self._new_demography(*run)
        demography = self._demographies[run]
        if self.draw is None:
            if "checks" not in demography.memo:
                with collect() as found:
                    check_kernels(demography)
                demography.memo["checks"] = found
            repeat([*self.fitted.compiled.notices, *demography.memo["checks"], *census_warnings(self.fitted)])
        return demography

    def forget(self) -> None:
        """Free what has been worked out. A search refers back to its demography, so it would outlast the scenario."""
        for demography in self._demographies.values():
            demography.memo.clear()
        self._demographies.clear()

    def joint_demography(self) -> Demography:
        """As ``demography``, with joint year effects whatever the model says."""
        own = self.demography()
        if "joint" not in own.memo:
            own.memo["joint"] = replace(own, parameters=self.kernel_vector(joint=True))
        joint: Demography = own.memo["joint"]
        return joint

    def _run(self, seed: int | None, years: int | None) -> tuple[int, int | None]:
        seed = self.seed if seed is None else as_integer(seed, "seed", least=0)
        years = self.years if years is None else as_integer(years, "years", least=100)
        if years is not None and years > MAX_YEARS:
            raise LimitError(f"years: {years:,} is past the limit of {MAX_YEARS:,}. Ask for fewer.")
        return seed, years

    def _new_demography(self, seed: int, years: int | None) -> Demography:
        structure, environment = self.fitted.compiled.structure, self.environment
        with collect():
            origin = self.draw.origin.demography(seed, years) if self.draw and self.draw.origin else None
        factors, resampled = self.what_if.rate_factors, self.year_counts is not None
        observed = functools.partial(observed_numbers, self.fitted)
        return Demography(
            structure, self.kernel_vector(), environment, factors, seed, years, origin, resampled, observed
        )
