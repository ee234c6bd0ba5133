"""A scenario in a varying environment: its long run, forecasts and extinction."""

from __future__ import annotations

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics.headline import with_precision
from ipmstats.analysis.stochastic import forecast as forecasts
from ipmstats.analysis.stochastic.futures import ForecastOptions, as_threshold, kernel_for_forecast_start, risk_by_year
from ipmstats.analysis.stochastic.long_run import LongRun, StochasticLtre
from ipmstats.analysis.stochastic.ltre import contributions, log_rate
from ipmstats.analysis.stochastic.preconditions import warn_if_constant
from ipmstats.arrays import Array
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.shrinkage import warn_of_shrunk_variance
from ipmstats.fitted.starting_population import numbers_in_cells


def long_run(scenario: Scenario, precision: float | None) -> LongRun:
    demography = scenario.demography()
    warn_if_constant(demography)
    warn_of_shrunk_variance(scenario)
    return LongRun(demography if precision is None else with_precision(demography, precision))


def stochastic_ltre(scenario: Scenario, other: Scenario) -> StochasticLtre:
    reference = scenario.demography()
    changed = other.demography(reference.seed, reference.length)
    if not changed.environment.varies:
        warn_if_constant(reference)
    parts = contributions(reference, changed)
    return StochasticLtre((log_rate(reference), log_rate(changed)), parts)


def forecast(scenario: Scenario, start: object, options: ForecastOptions) -> forecasts.Forecast:
    demography = scenario.demography()
    warn_of_shrunk_variance(scenario)
    return forecasts.forecast(demography, _numbers(scenario, demography, start), options)


def extinction(scenario: Scenario, start: object, threshold: float, options: ForecastOptions) -> forecasts.Extinction:
    demography, threshold = scenario.demography(), as_threshold(threshold)
    risk, replicates = risk_by_year(demography, _numbers(scenario, demography, start), threshold, options)
    warn_of_shrunk_variance(scenario)
    return forecasts.extinction_of(threshold, options.method, risk, replicates)


def _numbers(scenario: Scenario, demography: Demography, start: object) -> Array:
    return numbers_in_cells(scenario.fitted, kernel_for_forecast_start(demography), start)
