"""A scenario in a varying environment: its long run, forecasts and extinction."""

from __future__ import annotations

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics.headline import lengthened
from ipmstats.analysis.stochastic import forecast as forecasts
from ipmstats.analysis.stochastic.common import note_constant
from ipmstats.analysis.stochastic.futures import ForecastOptions, as_threshold, risk_by_year, typical_kernel
from ipmstats.analysis.stochastic.long_run import LongRun, StochasticLtre
from ipmstats.analysis.stochastic.ltre import contributions, log_rate
from ipmstats.arrays import Array
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.starting_population import numbers_in_cells


def long_run(scenario: Scenario, precision: float | None) -> LongRun:
    demography = scenario.demography()
    note_constant(demography)
    return LongRun(demography if precision is None else lengthened(demography, precision))


def stochastic_ltre(scenario: Scenario, other: Scenario) -> StochasticLtre:
    reference = scenario.demography()
    changed = other.demography(reference.seed, reference.length)
    if not changed.environment.varies:
        note_constant(reference)
    parts = contributions(reference, changed)
    return StochasticLtre((log_rate(reference), log_rate(changed)), parts)


def forecast(scenario: Scenario, start: object, options: ForecastOptions) -> forecasts.Forecast:
    demography = scenario.demography()
    return forecasts.forecast(demography, _numbers(scenario, demography, start), options)


def extinction(scenario: Scenario, start: object, threshold: float, options: ForecastOptions) -> forecasts.Extinction:
    demography, threshold = scenario.demography(), as_threshold(threshold)
    risk, replicates = risk_by_year(demography, _numbers(scenario, demography, start), threshold, options)
    return forecasts.extinction_of(threshold, options.method, risk, replicates)


def _numbers(scenario: Scenario, demography: Demography, start: object) -> Array:
    return numbers_in_cells(scenario.fitted, typical_kernel(demography), start)
