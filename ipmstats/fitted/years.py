"""Which of a rate's fitted years serves each year type.

A year type is an interval between two censuses, named after the first. A rate that is measured on arrival has its
rows at the second. A rate that has no rows in some interval for a reason, as seeds have none when nobody flowered,
takes the values of its median year there.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.census.totals import following_censuses
from ipmstats.errors import DataError
from ipmstats.kernels.vital import RateYears
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.expression import Expression
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import next_names
from ipmstats.rates.bases import label_levels
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression

_TYPICAL_ROWS = 200
_NEARLY_ALL = 0.95


def measured_on_arrival(dependencies: Dependencies, spec: RegressionSpec) -> bool:
    """Whether a rate's rows are those of individuals that have just arrived, as with the size of recruits."""
    model = dependencies.description
    table, by = model.table_spec(spec), model.environment.by
    survival = [path for path in model.paths.values() if not path.birth]
    in_survival = dependencies.closure(name for path in survival for name in path.rate.names)
    if model.table_of(spec) in model.census_totals or spec.name in in_survival:
        return False
    # The years of a table that holds only recruits may have been moved back already.
    shares_table = any(
        model.table_of(other) == table.name for name, other in model.estimated.items() if name in in_survival
    )
    if not shares_table and (table.layout == "transitions" or by in table.columns):
        return False
    arrivals = [rate for rate, state in _transitions(dependencies) if is_current_value(dependencies, rate, state)]
    if any(rate.name == spec.name for rate in arrivals):
        return True
    of_the_same_rows = spec.where is not None and any(rate.where == spec.where for rate in arrivals)
    looks_ahead = any(name == "survived" or name.endswith(("_next", "Next")) for name in spec.response.names)
    return of_the_same_rows and not looks_ahead and spec.variables.isdisjoint(model.states)


def _transitions(dependencies: Dependencies) -> Iterator[tuple[RegressionSpec, str]]:
    for path in dependencies.description.paths.values():
        for state, rate in path.next.items():
            yield from ((part, state) for _, part in dependencies.parts(rate) if isinstance(part, RegressionSpec))


def is_current_value(dependencies: Dependencies, rate: RegressionSpec, state: str) -> bool:
    names = dependencies.expand(rate, rate.response, {state, *next_names(state)}).names
    return state in names and names.isdisjoint(next_names(state)) and state not in rate.variables


def rows_a_census_earlier(table: TidyTable, by: str) -> Array:
    """For each row, a row of the census before its own, or -1."""
    times = table.columns[table.time or by]
    if times.dtype != float:
        return np.full(table.size, -1)
    censuses, first = np.unique(times, return_index=True)
    row_of = dict(zip(censuses.tolist(), first, strict=True))
    steps = following_censuses(times, own_intervals=table.own_intervals)
    earlier = {later: row_of[time] for time, later in steps.items()}
    return pd.Series(times).map(earlier).fillna(-1).to_numpy(dtype=int)


def with_interval_covariates(dependencies: Dependencies, spec: RegressionSpec, table: TidyTable) -> TidyTable:
    """For a rate that is measured on arrival, the table with the environment's covariates of the interval before."""
    environment = dependencies.description.environment
    names = spec.variables & environment.covariates.keys() & table.columns.keys()
    if not names or environment.by not in table.columns or not measured_on_arrival(dependencies, spec):
        return table
    earlier = rows_a_census_earlier(table, str(environment.by))
    return table.with_columns({name: np.where(earlier >= 0, table.columns[name][earlier], np.nan) for name in names})


def rate_years(
    dependencies: Dependencies,
    rate: FittedRegression | FittedEstimate,
    table: TidyTable,
    others: Mapping[str, FittedRegression],
) -> RateYears:
    """``others`` are the regressions of the same table, whose outcomes may be why this one has no rows."""
    model = dependencies.description
    by, spec = str(model.environment.by), model.estimated[rate.name]
    levels = rate.years if isinstance(rate, FittedEstimate) else rate.regression.levels(by)
    if by not in table.columns:
        if levels is not None:
            return RateYears({year: year for year in levels})
        raise DataError(f"environment.by: table '{table.name}' has no column '{by}'. Derive it under 'columns'.")
    labels, codes = year_codes(table.columns[by])
    fitted = set(levels if levels is not None else (labels[code] for code in np.unique(codes[rate.rows]) if code >= 0))
    serving = {year: year for year in labels}
    if isinstance(spec, RegressionSpec) and measured_on_arrival(dependencies, spec):
        serving = _next_years(table, by, labels, codes) or serving
    found = {year: label for year, label in serving.items() if label in fitted}

    # The last census of a long or wide table starts no interval.
    totals = model.census_totals.get(table.name)
    times = table.columns[table.time] if table.time else None
    ends = times is not None and model.tables[totals.source if totals else table.name].layout != "transitions"
    last = (
        {labels[code] for code in np.unique(codes[times == np.nanmax(times)])} if ends and times is not None else set()
    )
    lacking = [year for year in labels if year not in found and year not in last]
    if not totals and isinstance(rate, FittedRegression):
        lacking = [
            year
            for year in lacking
            if year not in serving or _nobody_qualified(rate, table, codes == labels.index(serving[year]), by, others)
        ]
    return filled_in(rate, found, lacking, by)


def filled_in(
    rate: FittedRegression | FittedEstimate, labels: Mapping[str, str], lacking: Sequence[str], by: str
) -> RateYears:
    """The rate's years with those that it lacks, in which it takes the values of its median year."""
    if not lacking or not labels:
        return RateYears(labels)
    if isinstance(rate, FittedRegression) and rate.regression.levels(by) is None:  # A trend has a value for any year.
        return RateYears({**labels, **{year: year for year in lacking}})
    return RateYears(
        {**labels, **dict.fromkeys(lacking, _median_year(rate, sorted(set(labels.values())), by))}, tuple(lacking)
    )


def year_codes(column: Array) -> tuple[tuple[str, ...], Array]:
    """The years in order, and each row's position among them, or -1."""
    codes, distinct = pd.factorize(column)
    labels, order = label_levels(distinct)
    return labels, np.append(order, -1)[codes]


def _next_years(table: TidyTable, by: str, labels: tuple[str, ...], codes: Array) -> dict[str, str]:
    """Each year with the one after it; none if the year types are not the censuses one for one."""
    earlier = rows_a_census_earlier(table, by)
    rows = np.flatnonzero((earlier >= 0) & (codes >= 0) & (codes[earlier] >= 0))
    pairs = np.unique(np.column_stack([codes[earlier[rows]], codes[rows]]), axis=0)
    if len(np.unique(table.columns[table.time or by][codes >= 0])) != len(labels):
        return {}
    return {labels[before]: labels[after] for before, after in pairs}


def _nobody_qualified(
    rate: FittedRegression, table: TidyTable, in_year: Array, by: str, others: Mapping[str, FittedRegression]
) -> bool:
    """Whether the year has no rows since none was of the kind that the rate is for, and not for want of a record."""
    where = rate.regression.spec.where
    if where is not None:
        tests = [(part.names <= {by, table.time}, _holds(part, table)[in_year]) for part in where.conjuncts()]
        if any(of_year and not (holds == 1).any() for of_year, holds in tests):
            return False  # The model itself leaves this year out.
        holds = _holds(where, table)
        # A column of flags may be blank for "no".
        if not (holds[in_year] == 1).any() and ((holds[in_year] == 0).any() or not (holds == 0).any()):
            return True
    gates = (outcome for other in others.values() if (outcome := gate(other, rate.rows, table)) is not None)
    return any((outcome[in_year] == 0).any() and not (outcome[in_year] == 1).any() for outcome in gates)


def gate(event: FittedRegression, rows: Array, table: TidyTable) -> Array | None:
    """The outcome of a yes-or-no rate in each row of the table, if it is a yes in nearly all of these ``rows``."""
    if event.regression.family.support != "binary":
        return None
    outcome = _holds(event.regression.spec.response, table)
    return outcome if np.mean(outcome[rows] == 1) > _NEARLY_ALL and (outcome == 0).any() else None


def _holds(condition: Expression, table: TidyTable) -> Array:
    values = np.broadcast_to(condition.evaluate(table.columns), table.size)
    return np.where(np.isnan(values), np.nan, values != 0)


def _median_year(rate: FittedRegression | FittedEstimate, years: list[str], by: str) -> str:
    """The median is not moved by a year whose coefficient has no finite estimate, as a mean would be."""
    if isinstance(rate, FittedEstimate):
        return years[np.argsort([rate.values[rate.years.index(year)] for year in years])[len(years) // 2]]
    regression, rows = rate.regression, rate.sample_fit.sample.rows
    columns = {
        name: x[:: len(rows) // _TYPICAL_ROWS + 1] for name, x in rows.columns(regression.spec.variables).items()
    }
    means = []
    for year in years:
        design = regression.design(columns | {by: np.array([year], dtype=rows.table.columns[by].dtype)})
        kept = regression.kept.get(by)
        effects = {by: regression.effects(rate.values, by)[kept.index(year)]} if kept else {}
        means.append(np.mean(regression.linear_predictors(design, rate.values, effects)["mu"]))
    return years[np.argsort(means)[len(years) // 2]]
