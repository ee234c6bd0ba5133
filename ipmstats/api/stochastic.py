"""The methods of ``Fit`` in a varying environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ipmstats.analysis.metrics.headline import lengthened
from ipmstats.api.core import FitCore
from ipmstats.api.populations import numbers_in_cells
from ipmstats.arrays import Array
from ipmstats.errors import ModelError

if TYPE_CHECKING:
    from ipmstats.analysis.demography import Demography
    from ipmstats.analysis.stochastic.forecast import Extinction, Forecast
    from ipmstats.analysis.stochastic.long_run import LongRun, StochasticLtre


class StochasticMethods(FitCore):
    def stochastic(
        self, *, years: int | None = None, seed: int | None = None, precision: float | None = None
    ) -> LongRun:
        """The long run: growth, fluctuations and sensitivities.

        With ``precision``, the run lengthens until the Monte Carlo error of lambda_s is below that.
        """
        from ipmstats.analysis.stochastic.common import note_constant
        from ipmstats.analysis.stochastic.long_run import LongRun

        demography = self._demography(seed, years)
        note_constant(demography)
        return LongRun(demography if precision is None else lengthened(demography, precision))

    def stochastic_ltre(self, other: FitCore, *, years: int | None = None, seed: int | None = None) -> StochasticLtre:
        """Split the change in log lambda_s from this fit to ``other`` among rates, their means and variability."""
        from ipmstats.analysis.stochastic.common import note_constant
        from ipmstats.analysis.stochastic.long_run import StochasticLtre
        from ipmstats.analysis.stochastic.ltre import contributions, log_rate

        if not isinstance(other, FitCore):
            raise ModelError(f"other: expected a fit, such as fit.replace(...), not {type(other).__name__}.")
        reference = self._demography(seed, years)
        changed = other._demography(reference.seed, reference.length)
        if not changed.environment.varies:
            note_constant(reference)
        parts = contributions(reference, changed)
        return StochasticLtre((log_rate(reference), log_rate(changed)), parts)

    def forecast(
        self,
        start: Any,
        *,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Numbers over the coming ``years``, in replicates that each have years of their own.

        ``start`` is as in ``project``. The ``method`` "individuals" adds demographic stochasticity.
        ``stages`` names those that are counted, by default all.
        """
        from ipmstats.analysis.stochastic.forecast import forecast
        from ipmstats.analysis.stochastic.futures import ForecastOptions

        demography = self._demography(seed)
        plan = ForecastOptions.checked(demography, years, method, replicates, stages)
        return forecast(demography, _cells(self, demography, start), plan)

    def extinction(
        self,
        start: Any,
        *,
        threshold: float,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        seed: int | None = None,
    ) -> Extinction:
        """The risk, year by year, that numbers have fallen below ``threshold``.

        The options are those of ``forecast``, and the ``method`` may also be "diffusion".
        """
        from ipmstats.analysis.stochastic.forecast import Extinction
        from ipmstats.analysis.stochastic.futures import ForecastOptions, as_threshold, risk_by_year

        demography, threshold = self._demography(seed), as_threshold(threshold)
        plan = ForecastOptions.checked(demography, years, method, replicates, stages)
        return Extinction._of(
            threshold, method, *risk_by_year(demography, _cells(self, demography, start), threshold, plan)
        )


def _cells(fit: FitCore, demography: Demography, start: Any) -> Array:
    from ipmstats.analysis.stochastic.futures import typical_kernel

    return numbers_in_cells(fit._fitted, typical_kernel(demography), start)
