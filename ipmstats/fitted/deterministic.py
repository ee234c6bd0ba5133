"""A scenario in a constant environment: its kernel, projections and life history."""

from __future__ import annotations

from collections.abc import Sequence

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic import projection
from ipmstats.analysis.deterministic.dynamics import kernel_for_starts
from ipmstats.analysis.deterministic.kernel import Kernel
from ipmstats.analysis.deterministic.life_history import LifeHistory
from ipmstats.analysis.metrics.deterministic import cohort_of
from ipmstats.analysis.metrics.headline import in_year
from ipmstats.arrays import level_label
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.starting_population import numbers_in_cells


def kernel(scenario: Scenario, year: object = None) -> Kernel:
    demography = in_year(scenario.demography(), year)
    title = _title(scenario, "Kernel", year) + _density(demography)
    return Kernel(demography.mean_kernel, title, tuple(scenario.fitted.description.paths))


def project(scenario: Scenario, start: object, years: int, year: object) -> projection.Projection:
    demography = in_year(scenario.demography(), year)
    numbers = numbers_in_cells(scenario.fitted, kernel_for_starts(demography), start)
    return projection.project(demography, numbers, years, _title(scenario, "Projection", year))


def life_history(scenario: Scenario, start: object, events: Sequence[str] | None, year: object) -> LifeHistory:
    demography = in_year(scenario.demography(), year)
    demography.mean_kernel.require_split("Life history")
    cohort = cohort_of(demography, numbers_in_cells(scenario.fitted, demography.mean_kernel, start), events)
    cohort.offspring  # noqa: B018  (A wrong name in ``events`` is refused now, and not when it is printed.)
    return LifeHistory(cohort, _title(scenario, "Life history", year) + _density(demography))


def equilibrium(scenario: Scenario, year: object) -> projection.Equilibrium:
    return projection.equilibrium(in_year(scenario.demography(), year))


def _title(scenario: Scenario, what: str, year: object) -> str:
    if year is not None:
        return f"{what} for {level_label(year)}"
    return f"{what} for the mean over years" if scenario.fitted.environment.varies else what


def _density(demography: Demography) -> str:
    if not demography.density_dependent:
        return ""
    return ", at equilibrium" if demography.constant else ", at the long-run means of the totals"
