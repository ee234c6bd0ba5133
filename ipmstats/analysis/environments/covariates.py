"""Covariates of the environment, such as rainfall: with the year types, resampled, or autoregressive."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.base import Chain, Environment, YearSequence, of_year_types, run_length
from ipmstats.analysis.environments.normal import Autoregression
from ipmstats.analysis.environments.spacing import census_step, confirmed_step, in_order, series_spacing
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.description import Description
from ipmstats.model.environment import WITH_YEAR, EnvironmentalCovariate

_FEWEST_YEARS = 3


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
        base, chances = self.base.chain(parameters), self.types(parameters)[1]
        anew = np.full((self._count, self._count), 1 / self._count)
        return None if base is None else Chain(np.arange(len(chances)), chances, np.kron(base.transitions, anew))

    def draw(self, parameters: Array, years: int | None, seed: int) -> YearSequence:
        conditions, chances = self.types(parameters)
        rows = self.base.draw(parameters, run_length(years, chances, self.persistence), seed).rows
        picks = np.random.default_rng([seed, 3]).integers(self._count, size=len(rows))
        return of_year_types(conditions, rows * self._count + picks, chances)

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
    """What is not given is estimated from the observed series, by its moments."""
    sds, rhos = [], []
    for driver in drivers.values():
        sd, rho = driver.sd, driver.autocorrelation
        if (driver.values or driver.column) and (sd is None or rho is None):
            series, spacing = _series(vital.description, driver)
            if len(series) < _FEWEST_YEARS or not np.ptp(series):
                raise ModelError(
                    f"{driver.place}: estimating a process takes at least {_FEWEST_YEARS} years that differ. "
                    "Give its 'sd' and 'autocorrelation'."
                )
            sd = float(series.std(ddof=1)) if sd is None else sd
            rho = (
                _autocorrelation(series, confirmed_step(vital, driver.place) / spacing, driver.place)
                if rho is None
                else rho
            )
        sds.append((sd or 0.0) * driver.sd_factor)
        rhos.append(rho or 0.0)
    correlation = np.eye(len(drivers))
    for (i, first), (j, second) in itertools.combinations(enumerate(drivers.values()), 2):
        shared = np.array([(x, second.values[year]) for year, x in first.values.items() if year in second.values])
        if len(shared) >= _FEWEST_YEARS and np.ptp(shared, axis=0).all():
            correlation[i, j] = correlation[j, i] = np.corrcoef(shared.T)[0, 1]
    means = {name: _mean(driver) + driver.shift for name, driver in drivers.items()}
    process = Autoregression(means, np.array(sds), np.array(rhos), correlation)
    if drivers and np.linalg.eigvalsh(process.innovations).min() < -1e-9:
        raise ModelError(
            f"environment.covariates: no process has both the correlations between {listing(drivers)} and their "
            'autocorrelations. Give them the same autocorrelation, or use process = "resampled".'
        )
    return process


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
