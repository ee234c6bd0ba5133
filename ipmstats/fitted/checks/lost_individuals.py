"""What the answer would be under each other reading of the individuals whose fate is in doubt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ipmstats.census import losses
from ipmstats.census.fates import Reading, TableWithFates, columns_of_fate
from ipmstats.census.table import TidyTable
from ipmstats.errors import IpmError, collect, warn
from ipmstats.fitted.checks.headline import Headline, headline
from ipmstats.fitted.fitting import kept_effects
from ipmstats.fitted.model import FittedModel, FittedRate
from ipmstats.model.rates import Aggregate
from ipmstats.rates.estimates import fit_estimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression


def check(fitted: FittedModel) -> None:
    for table in fitted.require_census().tables.values():
        if isinstance(table, TableWithFates) and _rates_of_fate(fitted, table.name):
            _check_table(fitted, table)


def _check_table(fitted: FittedModel, table: TableWithFates) -> None:
    doubts = losses.doubts(table.fates, fitted.description.tables[table.name])
    if not doubts:
        return
    own, shown, values = headline(fitted), [], []
    # The large come first, so that the warning begins as the one that was given at reading.
    for doubt in sorted(doubts, key=lambda doubt: not doubt.is_large(table.fates)):
        others = {words: _headline_under(fitted, table, reading) for words, reading in doubt.readings.items()}
        if doubt.is_large(table.fates) or any(x is None or own.differs_from(x) for x in others.values()):
            shown.append(doubt)
            values += [f"{'undefined' if x is None else x} {words}" for words, x in others.items()]
    if shown:
        name = "The population" if own.name == "population" else "Lambda"
        warn("lost-individuals", f"{losses.in_words(table, shown)} {name} is {own} as it stands; {'; '.join(values)}.")


def _rates_of_fate(fitted: FittedModel, table: str) -> list[str]:
    """The rates in use that are estimated from who survived in this table."""
    columns, found = columns_of_fate(fitted.description.tables[table]), []
    for name, spec in fitted.description.estimated.items():
        own = spec.estimate.names if isinstance(spec, Aggregate) else spec.columns
        uses_fate = not columns.isdisjoint([*own, *(spec.where.names if spec.where else ())])
        if uses_fate and name in fitted.dependencies.used and fitted.table_name(name) == table:
            found.append(name)
    return found


def _headline_under(fitted: FittedModel, table: TableWithFates, reading: Reading) -> Headline | None:
    """On the same mesh. None where there is no such result, as for a population that dies out."""
    other = table.under(reading, fitted.description.tables[table.name])
    try:
        with collect():
            rates = {name: _refitted(fitted, name, other) for name in _rates_of_fate(fitted, table.name)}
            return headline(_with_rates(fitted, rates))
    except IpmError:
        return None


def _with_rates(fitted: FittedModel, rates: Mapping[str, FittedRate]) -> FittedModel:
    years, by = dict(fitted.fitted_years), str(fitted.description.environment.by)
    for name, rate in rates.items():
        if name in years and isinstance(rate, FittedRegression):
            years[name] = tuple(rate.regression.levels(by) or years[name])
    rates = {**fitted.rates, **rates}
    return replace(fitted, rates=rates, fitted_years=years, fixed_meshes=fitted.meshes, variants={})


def _refitted(fitted: FittedModel, name: str, table: TidyTable) -> FittedRate:
    """Fitted afresh, since another reading may add or remove a whole year or level, and move a spline's knots."""
    spec = fitted.description.estimated[name]
    if isinstance(spec, Aggregate):
        return fit_estimate(name, spec.estimate, table, spec.where)
    return fit_regression(spec, table, keep_effects=kept_effects(fitted.dependencies, spec))
