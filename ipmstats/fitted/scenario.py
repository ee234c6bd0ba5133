"""A fitted model at one parameter vector: the estimate or a draw, under a what-if."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ipmstats.analysis.checks import check_kernels
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics.headline import MAX_YEARS
from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, LimitError, collect, repeat
from ipmstats.fitted.checks.run import census_warnings
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.starting_population import observed_numbers
from ipmstats.fitted.what_if import WhatIf
from ipmstats.model.keys import as_integer


class Draw(NamedTuple):
    """vector: the parameters, before the what-if.
    year_counts: how often each year type was drawn, if years were resampled.
    origin: the scenario that this is a draw of, from whose results a search may start.
    """

    vector: Array
    year_counts: Array | None = None
    origin: Scenario | None = None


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
        drawn = self.fitted.estimate if self.draw is None else self.draw.vector
        return self.what_if.apply(drawn, self.fitted.vital.layout)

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

    def at(self, vector: Array, year_counts: Array | None = None) -> Scenario:
        """One draw of this scenario."""
        return self.with_parameters(self.fitted, self.what_if, Draw(vector, year_counts, self))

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

    def _run(self, seed: int | None, years: int | None) -> tuple[int, int | None]:
        seed = self.seed if seed is None else as_integer(seed, "seed", least=0)
        years = self.years if years is None else as_integer(years, "years", least=100)
        if years is not None and years > MAX_YEARS:
            raise LimitError(f"years: {years:,} is past the limit of {MAX_YEARS:,}. Ask for fewer.")
        return seed, years

    def _new_demography(self, seed: int, years: int | None) -> Demography:
        structure, environment, counts = self.fitted.compiled.structure, self.fitted.environment, self.year_counts
        if counts is not None:
            environment = environment.reweighted(counts)
        with collect():
            origin = self.draw.origin.demography(seed, years) if self.draw and self.draw.origin else None
        factors = self.what_if.rate_factors
        observed = functools.partial(observed_numbers, self.fitted)
        return Demography(
            structure, self.vector, environment, factors, seed, years, origin, counts is not None, observed
        )
