"""The design of a census, as the overall interval needs it: its years, its plots, and what is assumed of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.census.names import names_years
from ipmstats.census.table import TidyTable
from ipmstats.errors import listing
from ipmstats.fitted.blocks import EstimateBlock, ParameterBlock, RegressionBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.reference_levels import held_levels
from ipmstats.fitted.units import YEAR, labels_of, year_column
from ipmstats.fitted.years import measured_on_arrival, rows_a_census_earlier
from ipmstats.model.environment import AVERAGE, OBSERVED, WITH_YEAR
from ipmstats.rates.estimates import FittedEstimate

_FEWEST_PLOTS = 3
_STRAY = 0.02  # Of the rows of a usual year.


def year_name(fitted: FittedModel) -> str | None:
    """The environment's column. A model that names no time at all may still have a column that is called one."""
    tables = fitted.sampled_tables(fitted.rates).values()
    if (by := fitted.description.environment.by) or any(table.time for table in tables):
        return by
    return next((name for table in tables for name in table.columns if names_years(name)), None)


def years_by_rate(fitted: FittedModel, fixed: Collection[str]) -> dict[str, set[str]]:
    """The years in which each rate has more than stray rows, for those whose table is not held fixed."""
    year, found = year_name(fitted), {}
    for name, rate in fitted.rates.items():
        if fitted.description.sampled_table(fitted.description.estimated[name]) not in fixed:
            column = year_column(table := fitted.table(name), year)
            rows = pd.Series(labels_of([table.columns[column][rate.rows]]) if column else []).value_counts()
            found[name] = set(rows.index[rows >= _STRAY * rows.median()])
    return found


def dated_tables(fitted: FittedModel, years: Mapping[str, set[str]]) -> dict[str, str]:
    model = fitted.description
    return {model.sampled_table(model.estimated[name]): YEAR for name, own in years.items() if len(own) > 1}


def year_count(fitted: FittedModel, years: Mapping[str, set[str]]) -> int:
    """The year types that can come or, in a model with none, the intervals over which individuals were followed."""
    dependencies, paths = fitted.dependencies, fitted.description.paths.values()
    surviving = {name for path in paths if not path.birth for name in dependencies.path_needs[path.name]}
    counts = [len(own) for name, own in years.items() if name in surviving and own] or map(len, years.values())
    if fitted.vital.years and dated_tables(fitted, years):
        chances = fitted.environment.types(fitted.estimate)[0].chances
        possible = {year for year, chance in zip(fitted.vital.years, chances, strict=False) if chance > 0}
        return len(possible & set().union(*years.values()))
    return max(counts, default=0)


def too_few_years(count: int, fewest: int) -> str:
    if not count:
        return "No table says which year its rows are from. Name that column as 'time' in [data.NAME]."
    return (
        f"How years differ cannot be told from {count} of them. It takes {fewest} intervals between censuses or more."
    )


def plot_columns(fitted: FittedModel) -> dict[str, str]:
    """For each table, the coarsest column whose levels a random effect of the kernel takes as a sample."""
    model, held = fitted.description, held_levels(fitted.description)
    tables, sizes = fitted.sampled_tables(fitted.rates), {}
    for name, rate in fitted.regressions.items():
        table = tables[model.sampled_table(rate.regression.spec)]
        for group in fitted.dependencies.free_groups(name, held) if name in fitted.dependencies.used else ():
            for column in rate.regression.spec.group_columns[group]:
                others = {*held, *model.tables[table.name].id[-1:], table.time, year_name(fitted)}
                if column in table.columns and column not in others:
                    sizes[column] = len(set(labels_of([table.columns[column]])))
    plot = min((name for name, size in sizes.items() if size >= _FEWEST_PLOTS), key=sizes.__getitem__, default=None)
    return {name: plot for name, table in tables.items() if plot is not None and _is_complete(table, plot)}


def _is_complete(table: TidyTable, column: str) -> bool:
    return column in table.columns and "missing" not in labels_of([table.columns[column]])


def by_interval(fitted: FittedModel, block: ParameterBlock, years: Mapping[str, str | None]) -> ParameterBlock:
    """The block with what is measured on arrival left out along with the interval that produced it."""
    if isinstance(block, EstimateBlock):
        rates = {_lined_up(rate, fitted.table(rate.name), years[table]): table for rate, table in block.rates.items()}
        return replace(block, rates=rates)
    if not isinstance(block, RegressionBlock) or (year := years.get(block.table)) is None:
        return block
    if measured_on_arrival(fitted.dependencies, block.rate.regression.spec):
        return replace(block, interval_rows=rows_a_census_earlier(fitted.table(block.rate.name), year))
    return block


def _lined_up(rate: FittedEstimate, table: TidyTable, year: str | None) -> FittedEstimate:
    """Where one sum lacks the first census and another the last, as recruits and seeds do, the first is moved back."""
    if year is None or table.columns[year].dtype != float:
        return rate
    times, terms = table.columns[year], rate.sums.terms
    first, last = (terms[0][:, times == end].any(axis=1) for end in (np.nanmin(times), np.nanmax(times)))
    if not (first & ~last).any():
        return rate
    earlier = rows_a_census_earlier(table, year)
    drawn_with = np.where(~first[:, None] & (earlier >= 0), earlier, np.arange(table.size))
    return replace(rate, source=replace(rate.sums, drawn_with=drawn_with))


def named_year(fitted: FittedModel) -> str | None:
    """The one year at which the model is held, if it is."""
    model = fitted.description
    if model.environment.constant not in (None, AVERAGE):
        return model.environment.constant
    if len(fitted.vital.years) > 1:
        chances = fitted.environment.types(fitted.estimate)[0].chances
        return fitted.vital.years[int(np.argmax(chances))] if np.count_nonzero(chances) == 1 else None
    for column in _year_columns(fitted) & model.covariates.keys():
        if any(regression.levels(column) for regression in fitted.vital.regressions.values()):
            return listing(held_levels(model)[column])
    return None


def _year_columns(fitted: FittedModel) -> set[str]:
    model = fitted.description
    named = filter(names_years, model.covariates)
    return set(filter(None, [model.environment.by, *(table.time for table in model.tables.values()), *named]))


def assumptions(fitted: FittedModel) -> list[str]:
    environment, years = fitted.description.environment, _year_columns(fitted)
    found = ["It takes the observed years as independent samples of those to come."]
    if fitted.detections:
        found.append("With detection, a year is left out by giving it coefficients of its own.")
    trends = [
        name
        for name, regression in fitted.vital.regressions.items()
        if any(
            basis.levels is None and not years.isdisjoint(factor.expression.names)
            for factor, basis in regression.bases.items()
        )
    ]
    if trends:
        found.append(f"The trend in {listing(trends)} is taken as right, and only departures from it as chance.")
    if environment.sequence is not None:
        found.append("The sequence is kept, less each year in turn.")
    elif environment.transitions == OBSERVED:
        found.append("The chain's transitions follow how common each class is, and their own error is not covered.")
    elif environment.transitions or environment.spells or environment.autocorrelation is not None:
        found.append("How years follow each other is taken as known. If like years came in runs, it is too narrow.")
    if series := [name for name, covariate in environment.covariates.items() if covariate.process != WITH_YEAR]:
        found.append(f"The distribution of {listing(series)} is taken as known.")
    if environment.catastrophes:
        found.append(f"The regime of {listing(environment.catastrophes)} is taken as known.")
    return found
