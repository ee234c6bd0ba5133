"""Blocks: the sets of parameters that are estimated together.

A source of draws asks each block for its part of the vector, and so needs to know nothing of how it was estimated.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.table import TidyTable
from ipmstats.errors import FitError, IpmError, listing
from ipmstats.fitted.totals import FittedTotals
from ipmstats.fitted.units import SamplingUnits, labels_of
from ipmstats.rates.corrected import correcting_weights
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.streams import stream

# The weight of a year or a reference level that was not drawn, in a rate with a coefficient for each. It moves no
# shared coefficient, and keeps those that are differences from it defined.
_TRACE = 1e-6
_COVARIANCE_DRAWS = 1_000


class TableResample(NamedTuple):
    """One table in one bootstrap replicate.

    weights: how often each row counts.
    units: for each row, the code of the whole that it was drawn with.
    simulated: whether regressions take new responses from their own fit, in place of the weights.
    year: the table's column of years. year_codes, year_weights: if years were drawn, each row's and how often.
    within: if years were drawn from a subsample of the individuals, each row's weight in that.
    copies: if drawn by year and then by individual, the weights in each year's first copy, its second, and so on.
    totals: for a table of totals, its rows as the resampled individuals make them, if those differ.
    correction: where individuals are missed, gives the correction for that under this replicate's own estimates.
    """

    weights: Array
    units: Array | None = None
    simulated: bool = False
    year: str | None = None
    year_codes: Array | None = None
    year_weights: Array | None = None
    within: Array | None = None
    copies: Sequence[Array] | None = None
    totals: TidyTable | None = None
    correction: Callable[[], Correction] | None = None

    @property
    def individual_weights(self) -> Array:
        """Where years were drawn, what the weights would be had each been drawn once."""
        return np.ones(len(self.weights)) if self.within is None else self.within


def resampled_totals(totals: FittedTotals, source: TableResample, values: Mapping[str, Array]) -> TableResample:
    """Totals under a resample of their source, given the replicate's parameters of each predicted rate.

    Where years or plots are drawn, each row of totals is drawn whole, so that recruits stay with the seeds that made
    them. Otherwise the rows stay, and are summed again from the individuals that were drawn.
    """
    totals = totals.corrected(source.correction()) if source.correction else totals
    cells = totals.cells
    rows, placed, own = cells.first_rows, cells.cells >= 0, totals.table if source.correction else None
    if source.year_codes is not None and source.year_weights is not None:
        codes, own = source.year_codes[rows], own if source.within is None else totals.resampled(source.within, {})
        return TableResample(source.year_weights[rows], codes, year=source.year, year_codes=codes, totals=own)
    units = source.units
    if cells.spec.by and units is not None and np.array_equal(units[placed], units[rows][cells.cells[placed]]):
        return TableResample(source.weights[rows], units[rows], source.simulated, totals=own)
    return TableResample(
        np.ones(len(rows)), simulated=source.simulated, totals=totals.resampled(source.weights, values)
    )


class RefitError(FitError):
    """The ``rate`` cannot be fitted to one resample."""

    def __init__(self, rate: str, cause: Exception) -> None:
        super().__init__(str(cause), code=getattr(cause, "code", None))
        self.rate = rate


@contextlib.contextmanager
def refitting(rate: str) -> Iterator[None]:
    """Put any failure down to this rate."""
    try:
        yield
    except (IpmError, np.linalg.LinAlgError) as error:
        raise RefitError(rate, error) from None


class ParameterBlock(Protocol):
    @property
    def positions(self) -> Array:
        """Where its parameters lie in the vector."""

    @property
    def covariance(self) -> Array:
        """The sampling covariance of its estimates."""

    def normal_draws(self, count: int, seed: int) -> Array:
        """(count, parameters) from a large-sample approximation, which needs no refit."""

    def refit(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        """Its estimates from a resample. A table that is not among ``tables`` is held fixed."""


@dataclass(frozen=True, eq=False)
class RegressionBlock:
    """The coefficients, variances and conditional modes of one regression.

    interval_rows: if its rows are measured at the end of their interval, a row at the start of each one's, or -1.
    held: for each covariate that the kernel holds at a level, its reference level if it has one.
    """

    rate: FittedRegression
    table: str
    positions: Array
    interval_rows: Array | None = None
    held: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def covariance(self) -> Array:
        return self.rate.covariance

    def normal_draws(self, count: int, seed: int) -> Array:
        try:
            return self.rate.normal_draws(stream(seed, f"normal {self.rate.name}"), count)
        except np.linalg.LinAlgError:
            raise FitError(
                f"rates.{self.rate.name}: the fit has no covariance to draw from. Use the bootstrap."
            ) from None

    def refit(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        if self.table not in tables:
            return self.rate.values
        resample = tables[self.table]
        if self.interval_rows is not None and resample.year_weights is not None:
            weights = np.where(self.interval_rows >= 0, resample.year_weights[self.interval_rows], 1.0)
            weights *= resample.individual_weights
            resample = resample._replace(weights=weights, units=resample.year_codes, copies=None)
        weights = resample.weights
        for column in self.lacking(tables):
            resample = resample._replace(weights=np.where(self._reference_rows[column], _TRACE, resample.weights))
        with refitting(self.rate.name):
            values = refit_regression(self.rate, resample, rng)
        return values if resample.simulated else self._without_absent_levels(values, weights)

    def lacking(self, tables: Mapping[str, TableResample]) -> list[str]:
        """The held covariates whose reference level has no rows in this resample."""
        rows = self._reference_rows if self.table in tables else {}
        return [column for column, own in rows.items() if not tables[self.table].weights[own].any()]

    @functools.cached_property
    def _reference_rows(self) -> dict[str, Array]:
        found = {}
        for column, reference in self.held.items():
            table = self.rate.sample_fit.sample.rows.table
            if reference is not None and column in table.columns:
                found[column] = np.zeros(table.size, dtype=bool)
                found[column][self.rate.rows] = labels_of([table.columns[column][self.rate.rows]]) == reference
        return found

    def _without_absent_levels(self, values: Array, weights: Array) -> Array:
        """A level of a held group that has no rows gets a mode of 0, which is no estimate of it."""
        for part, term in zip(self.rate.regression.random, self.rate.sample_fit.sample.problem.random, strict=True):
            if part.modes is not None and part.group in self.held:
                absent = np.bincount(term.codes, weights[self.rate.rows]) == 0
                values[part.modes][np.repeat(absent, len(part.design.names))] = np.nan
        return values


def refit_regression(rate: FittedRegression, resample: TableResample, rng: np.random.Generator) -> Array:
    if resample.simulated:
        return rate.refit_response(_simulate(rate, rng))
    table, weights, year = rate.sample_fit.sample.rows.table, resample.weights, resample.year
    by_year = [group for group, columns in rate.regression.spec.group_columns.items() if year in columns]
    if by_year and resample.copies is not None:
        rows = [np.repeat(np.arange(table.size), each.astype(int)) for each in resample.copies]
        copy = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return rate.refit_table(table.take(np.concatenate(rows)), dict.fromkeys(by_year, copy))
    if (codes := resample.year_codes) is not None and not by_year and rate.regression.levels(str(year)):
        weights = np.where(np.bincount(codes, weights)[codes] > 0, weights, _TRACE)
    if resample.totals is not None:
        return rate.refit_table(resample.totals, None, weights)
    if resample.correction and (old := correcting_weights(rate.regression.spec, table.correction)) is not None:
        new = correcting_weights(rate.regression.spec, resample.correction())
        return rate.refit(weights * np.nan_to_num(new / old, nan=1.0, posinf=1.0))
    return rate.refit(weights, resample.units)


def _simulate(rate: FittedRegression, rng: np.random.Generator) -> Array:
    """Years, and groups that the kernel holds at a level, keep their effects. All others get new ones."""
    regression, solved = rate.regression, rate.sample_fit
    effects = solved.modes
    for group in effects:
        if group not in regression.kept:
            covariance = regression.effect_covariance(rate.values, group)
            effects[group] = rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(effects[group]))
    return regression.family.sample(rng, solved.row_parameters(effects))


@dataclass(frozen=True, eq=False)
class EstimateBlock:
    """The ``estimate`` rates that are sums over the same sampling units. ``rates`` gives each one's table."""

    rates: Mapping[FittedEstimate, str]
    units: SamplingUnits
    positions: Array

    @property
    def covariance(self) -> Array:
        """The sum over units of the products of their influences, each centred in its stratum."""
        units, influences = self.units, []
        for rate in self.rates:
            terms = self._terms_by_unit(rate)
            totals, influence = terms.sum(axis=-1, keepdims=True), np.zeros(len(units))
            for place in np.ndindex(terms.shape[:2]):
                step = np.zeros_like(totals)
                step[place] = 1e-6 * np.abs(terms[place]).sum() or 1.0
                up, down = (replace(rate.sums, terms=totals + s).value(np.ones(1)) for s in (step, -step))
                influence += terms[place] * (up - down) / (2 * step.sum())
            influences.append(influence - np.bincount(units.first, influence)[units.first] / units.sizes)
        return np.array(influences) @ np.array(influences).T

    def normal_draws(self, count: int, seed: int) -> Array:
        """By the Bayesian bootstrap, under Dirichlet weights that the rates share."""
        rng, values = stream(seed, f"estimates of {listing(self.units.codes)}"), np.empty((count, len(self.rates)))
        sums = [replace(rate.sums, terms=self._terms_by_unit(rate)) for rate in self.rates]
        for row in values:
            weights = self.units.draw_smoothly(rng)
            row[:] = [each.value(weights) for each in sums]
        return values

    def refit(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        values = []
        for rate, table in self.rates.items():
            with refitting(rate.name):
                values.append(_refit_estimate(rate, tables[table]) if table in tables else rate.values)
        return np.concatenate(values)

    def _terms_by_unit(self, rate: FittedEstimate) -> Array:
        codes = self.units.codes[self.rates[rate]]
        return np.array([[np.bincount(codes, row, len(self.units)) for row in kind] for kind in rate.sums.terms])


def _refit_estimate(rate: FittedEstimate, resample: TableResample) -> Array:
    correction = resample.correction() if resample.correction else None
    if resample.year_weights is None or resample.within is None:
        return rate.refit(resample.weights, correction)
    return rate.refit(resample.year_weights, correction, resample.within)


@dataclass(frozen=True, eq=False)
class TotalsEstimateBlock:
    """An ``estimate`` rate of a table of totals. ``units`` are those of the table that is summed."""

    rate: FittedEstimate
    totals: FittedTotals
    units: SamplingUnits
    positions: Array

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.normal_draws(_COVARIANCE_DRAWS, 0), rowvar=False))

    def normal_draws(self, count: int, seed: int) -> Array:
        """By the Bayesian bootstrap."""
        rng, table = stream(seed, f"totals of {self.totals.table.name}"), self.totals.table
        codes = self.units.codes[self.totals.cells.source.name]
        tables = (self.totals.resampled(self.units.draw_smoothly(rng)[codes], {}) for _ in range(count))
        return np.array([self.rate.refit_totals(each, np.ones(table.size)) for each in tables])

    def refit(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        if (resample := tables.get(self.totals.table.name)) is None:
            return self.rate.values
        with refitting(self.rate.name):
            return self.rate.refit_totals(resample.totals or self.totals.table, resample.weights)
