"""Covariates of the environment, such as rainfall: with the year types, resampled, or autoregressive."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.arma import Arma, NormalProcess, fitted_arma
from ipmstats.analysis.environments.base import Environment, YearSequence, of_year_types, run_length
from ipmstats.analysis.environments.chains import Chain
from ipmstats.analysis.environments.normal import Autoregression
from ipmstats.analysis.environments.spacing import census_step, confirmed_step, in_order, series_spacing
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.description import Description
from ipmstats.model.environment import WITH_YEAR, EnvironmentalCovariate

_FEWEST_YEARS = 3
_YEARS_PER_TERM = 5


@dataclass(frozen=True, eq=False)
class WithResampledCovariates(Environment):
    """The years of ``base``, each with the covariates of one observed year, drawn independently of it."""

    base: Environment
    series: Mapping[str, Array]

    @property
    def varies(self) -> bool:
        return True

    @property
    def persistence(self) -> float:
        return self.base.persistence

    @property
    def period(self) -> int:
        return self.base.period

    @property
    def _count(self) -> int:
        return len(next(iter(self.series.values())))

    def describe(self) -> str:
        own = f"Each year has the {listing(self.series)} of one of {self._count} observed years, drawn independently."
        return f"{self.base.describe()} {own}" if self.base.varies else own

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        conditions, chances = self.base.types(parameters)
        rows = np.repeat(np.arange(len(chances)), self._count)
        values = {name: np.tile(series, len(chances)) for name, series in self.series.items()}
        return conditions.take(rows).with_values(values), chances[rows] / self._count

    def chain(self, parameters: Array) -> Chain | None:
        base, anew = self.base.chain(parameters), Chain.of(np.full(self._count, 1 / self._count))
        return None if base is None else base.with_each(anew, self._count)

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        conditions, chances = self.types(parameters)
        drawn = self.base.draw(parameters, run_length(years, chances, self.persistence), seed, restart)
        picks = np.random.default_rng([seed, 3]).integers(self._count, size=len(drawn))
        return replace(of_year_types(conditions, drawn.rows * self._count + picks, chances), cycle=drawn.cycle)

    def reweighted(self, counts: Array) -> Environment:
        return replace(self, base=self.base.reweighted(counts))

    def leaving_out(self, counts: Array) -> Environment:
        return replace(self, base=self.base.leaving_out(counts))


def by_year_type(vital: VitalRates, driver: EnvironmentalCovariate, chances: Array, *, held: bool) -> Array:
    """A covariate in each year type: as observed then, under the scenario. If it was not, or is held, its mean."""
    if driver.process == WITH_YEAR:
        if missing := [year for year in vital.years if year not in _observed(driver)]:
            raise ModelError(
                f"{driver.place}: there is no value for {listing(missing)}. Add it, or list the years to use under "
                "[environment] as years = [...]."
            )
        if vital.description.environment.years is None and all(year.isdigit() for year in vital.years):
            _series(vital.description, driver, "Add it, or list the years to use under [environment] as 'years'.")
        values = np.array([driver.values[year] for year in vital.years])
        return _scenario(driver, values, float(chances @ values))
    mean = _mean(driver)
    values = np.array([mean if held else driver.values.get(year, mean) for year in vital.years] or [mean])
    return _scenario(driver, values, mean)


def resampled_series(model: Description, drivers: Mapping[str, EnvironmentalCovariate]) -> dict[str, Array]:
    """Covariates are drawn together, so all need the same years."""
    years = sorted({year for driver in drivers.values() for year in driver.values})
    for driver in drivers.values():
        if missing := [year for year in years if year not in _observed(driver)]:
            raise ModelError(
                f"{driver.place}: there is no value for {listing(missing)}, which the others have. Add it."
            )
        if all(year.isdigit() for year in years):
            _series(model, driver)
    return {
        name: _scenario(driver, np.array([driver.values[year] for year in years]), _mean(driver))
        for name, driver in drivers.items()
    }


def autoregression(vital: VitalRates, drivers: Mapping[str, EnvironmentalCovariate]) -> Autoregression:
    found = [
        _by_likelihood(vital, driver, driver.order) if driver.order else _by_moments(vital, driver)
        for driver in drivers.values()
    ]
    correlation = np.eye(len(drivers))
    for (i, first), (j, second) in itertools.combinations(enumerate(drivers.values()), 2):
        shared = np.array([(x, second.values[year]) for year, x in first.values.items() if year in second.values])
        if len(shared) >= _FEWEST_YEARS and np.ptp(shared, axis=0).all():
            correlation[i, j] = correlation[j, i] = np.corrcoef(shared.T)[0, 1]
    processes = [process for process, _, _ in found]
    if drivers and np.linalg.eigvalsh(NormalProcess(processes, correlation).innovations).min() < -1e-9:
        raise ModelError(
            f"environment.covariates: no process has both the correlations between {listing(drivers)} and their "
            'autocorrelations. Give them the same autocorrelation, or use process = "resampled".'
        )
    means = {name: mean + driver.shift for (name, driver), (_, mean, _) in zip(drivers.items(), found, strict=True)}
    sds = [sd * driver.sd_factor for driver, (_, _, sd) in zip(drivers.values(), found, strict=True)]
    return Autoregression(means, np.array(sds), processes, correlation)


def _by_moments(vital: VitalRates, driver: EnvironmentalCovariate) -> tuple[Arma, float, float]:
    """The process, mean and SD. What is not given is estimated from the observed series."""
    sd, rho = driver.sd, 0.0 if driver.coefficients else driver.autocorrelation
    if (driver.values or driver.column) and (sd is None or rho is None):
        series, spacing = _series(vital.description, driver)
        if len(series) < _FEWEST_YEARS or not np.ptp(series):
            raise ModelError(
                f"{driver.place}: estimating a process takes at least {_FEWEST_YEARS} years that differ. "
                "Give its 'sd' and 'autocorrelation'."
            )
        sd = float(series.std(ddof=1)) if sd is None else sd
        if rho is None:
            rho = _autocorrelation(series, confirmed_step(vital, driver.place) / spacing, driver.place)
    return Arma(*driver.coefficients or [(rho or 0.0,)]), _mean(driver), sd or 0.0


def _by_likelihood(
    vital: VitalRates, driver: EnvironmentalCovariate, order: tuple[int, int]
) -> tuple[Arma, float, float]:
    """The fitted process, mean and SD. A mean or SD that is given takes the place of the fitted one."""
    series, spacing = _series(vital.description, driver)
    if not math.isclose(step := confirmed_step(vital, driver.place), spacing):
        raise ModelError(
            f"{driver.place}.order: its values are {spacing:g} apart, and a step of the model is {step:g}. Give one "
            "value for each step, or give 'ar' and 'ma' from one census to the next."
        )
    if len(series) < (fewest := _YEARS_PER_TERM * (sum(order) + 1)):
        raise ModelError(
            f"{driver.place}.order: fitting it takes at least {fewest} years, and there are {len(series)}. Give a "
            "longer series, which may go back before the census, or a lower order."
        )
    if not np.ptp(series):
        raise ModelError(f"{driver.place}.order: every value of the series is the same, so there is no process to fit.")
    process, mean, sd = fitted_arma(tuple(series.tolist()), order, driver.place)
    return process, mean if driver.mean is None else driver.mean, sd if driver.sd is None else driver.sd


def _observed(driver: EnvironmentalCovariate) -> Mapping[str, float]:
    if not driver.values:
        raise ModelError(f"{driver.place}.column: no census was read, since no rate is fitted. Give its 'values'.")
    return driver.values


def _series(
    model: Description, driver: EnvironmentalCovariate, remedy: str = "Add the missing years."
) -> tuple[Array, float]:
    """The values in order, which may have no gap, and the time from one to the next."""
    values, place = _observed(driver), driver.place
    spacing = series_spacing(values, census_step(model, place), place, remedy)
    return np.array([values[year] for year in in_order(values, spacing, place, remedy)]), spacing


def _autocorrelation(series: Array, step: float, place: str) -> float:
    """Over one step of the model, which is ``step`` values of the series."""
    lag, centred = round(step), series - series.mean()
    if not math.isclose(lag, step) or len(series) - lag < _FEWEST_YEARS - 1:
        raise ModelError(
            f"{place}: too few of its values are one census interval apart to estimate an autocorrelation. "
            "Give its 'autocorrelation' from one census to the next."
        )
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred))


def _mean(driver: EnvironmentalCovariate) -> float:
    return float(np.mean(list(_observed(driver).values()))) if driver.mean is None else driver.mean


def _scenario(driver: EnvironmentalCovariate, values: Array, mean: float) -> Array:
    return values + driver.shift + (driver.sd_factor - 1) * (values - mean)
