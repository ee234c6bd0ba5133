"""Whether the sums above and below the line of a ratio are over the same individuals.

A sum skips missing values. That is right where a blank means none, as with the seeds of a plant that did not flower,
and wrong where it means not counted.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.errors import largest_change, listing, warn
from ipmstats.fitted.checks.headline import headline, with_table
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.totals import predicted_means
from ipmstats.fitted.years import gate, rows_a_census_earlier
from ipmstats.model.expression import PREDICTED, Expression
from ipmstats.model.states import Trait
from ipmstats.rates.estimates import AggregateTerms, FittedEstimate, fit_estimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.rows import filtered_rows


def check(fitted: FittedModel) -> None:
    for name, rate in fitted.rates.items():
        if name not in fitted.dependencies.used:
            continue
        if (totals := fitted.description.census_totals.get(fitted.table_name(name))) is not None:
            spec = rate.spec if isinstance(rate, FittedEstimate) else rate.regression.spec
            sums = [total for column, total in totals.columns.items() if column in spec.columns]
            _check_filled(fitted, name, totals.source, [x for total in sums for x in _summed(total)], None)
        elif isinstance(rate, FittedEstimate):
            _check_ratio(fitted, rate)


def _summed(expression: Expression) -> list[Expression]:
    return [argument for kind, argument in expression.split_aggregates()[1].values() if kind == "sum"]


def _check_ratio(fitted: FittedModel, rate: FittedEstimate) -> None:
    sums, table = rate.sums, fitted.table(rate.name)
    arguments = [argument for _, argument in rate.expression.split_aggregates()[1].values()]
    effects = [_direction(sums, k) if kind == "sum" else 0 for k, kind in enumerate(sums.kinds.values())]
    above, below = ([k for k, effect in enumerate(effects) if effect == side] for side in (1, -1))
    if not above or not below:
        return
    (terms, counted), spec = sums.terms, rate.spec
    top, bottom = ((terms[side] != 0).any(axis=0) for side in (above, below))
    if (bottom | ~counted[below].all(axis=0))[top].all() and bottom[top].mean() > 0.5:
        # What is counted above is a part of what is counted below, row by row.
        complete = fit_estimate(spec, table, complete=True)
        if complete.n < rate.n:
            other = replace(fitted, rates={**fitted.rates, rate.name: complete}, fixed_meshes=fitted.meshes)
            test = " and ".join(f"notna({name})" for name in sorted(spec.estimate.names) if _has_blanks(table, name))
            problem = f"{rate.n - complete.n:,} rows count on one side of the ratio and are blank on the other"
            _warn(fitted, other, rate.name, problem, "with only the complete rows", f'Add where = "{test}".')
    else:
        _check_filled(
            fitted, rate.name, table.name, [arguments[k] for k in below], _rows_with_offspring(fitted, table, top)
        )


def _has_blanks(table: TidyTable, name: str) -> bool:
    return table.columns[name].dtype == float and bool(np.isnan(table.columns[name]).any())


def _direction(sums: AggregateTerms, position: int) -> int:
    """1 if the estimate rises with this aggregate, and -1 if it falls."""
    totals = sums.terms.sum(axis=-1, keepdims=True)
    more = totals.copy()
    more[0, position] *= 1.001
    before, after = (abs(replace(sums, terms=x).value(np.ones(1))) for x in (totals, more))
    return int(np.sign(after - before))


def _rows_with_offspring(fitted: FittedModel, table: TidyTable, counted: Array) -> Array | None:
    """The rows of the censuses whose offspring are among those ``counted``; None for a table with no times."""
    by = table.time or fitted.description.environment.by
    if by is None or by not in table.columns or table.columns[by].dtype != float:
        return None
    times, earlier = table.columns[by], rows_a_census_earlier(table, by)
    sized = np.any([counted & ~np.isnan(table.columns[x]) for x in _traits(fitted, table)] or [counted], axis=0)
    # A recruit that has a size is on its row of the next census. One with none yet is on a row of its parents'.
    return np.isin(times, [*times[earlier[sized & (earlier >= 0)]], *times[counted & ~sized]])


def _traits(fitted: FittedModel, table: TidyTable) -> list[str]:
    states = fitted.description.states
    return [
        x for x in states if isinstance(states[x], Trait) and x in table.columns and table.columns[x].dtype == float
    ]


def _check_filled(fitted: FittedModel, rate: str, name: str, sums: Iterable[Expression], among: Array | None) -> None:
    """Compare the rate with what it would be if each blank that was a failure to count had its expected value."""
    table, filled, remedies = fitted.require_census().tables[name], {}, []
    for argument in (x for x in sums if not any(column.startswith(PREDICTED) for column in x.names)):
        skipped = np.isnan(np.broadcast_to(argument.evaluate(table.columns), table.size)) & (
            True if among is None else among
        )
        for column in sorted(x for x in argument.names if _has_blanks(table, x)):
            expected, regressions = _expected(fitted, table, column)
            if (blank := skipped & np.isnan(table.columns[column]) & (expected > 0)).any():
                filled[column] = np.where(blank, expected, table.columns[column])
                remedies.append((column, int(blank.sum()), regressions))
    if not filled:
        return
    column, _, regressions = remedies[0]
    blanks = listing(f"{x} is blank in {count:,} rows" for x, count, _ in remedies)
    problem = f"{blanks} that should have a value, and its sum skips them"
    remedy = f"If a blank means none, write fillna({column}, 0), in its regression too."
    if regressions:
        remedy += (
            f" If it means not counted, use the total sum({' * '.join(f'predicted({x})' for x in regressions)}): see "
            "'Recruitment by year' in the manual."
        )
    _warn(
        fitted,
        with_table(fitted, table.with_columns(filled), [rate]),
        rate,
        problem,
        "with their expected values",
        remedy,
    )


def _expected(fitted: FittedModel, table: TidyTable, column: str) -> tuple[Array, list[str]]:
    """What the kernel takes a column to be in each row, and the regressions whose product says so, if there are any."""
    values = table.columns[column]
    own: Mapping[str, FittedRegression] = {
        name: rate for name, rate in fitted.regressions.items() if fitted.table_name(name) == table.name
    }
    applies = np.all([np.ones(table.size), *(~np.isnan(table.columns[x]) for x in _traits(fitted, table))], axis=0)
    recorded, gates = np.flatnonzero(values > 0), []
    for event in own.values():
        if len(recorded) and event.name in _births(fitted) and (outcome := gate(event, recorded, table)) is not None:
            applies &= outcome == 1
            gates.append(event.name)
    for name, rate in own.items():
        spec = rate.regression.spec
        if spec.response.tree.operation == "name" and spec.response.names == {column}:
            passes = np.isin(np.arange(table.size), filtered_rows(fitted.table(name), {}, spec.where).positions)
            return np.nan_to_num(predicted_means(rate, fitted.table(name), rate.values)) * applies * passes, [
                *gates,
                name,
            ]
    known = applies & ~np.isnan(values)
    # A column that is never 0 is blank for none.
    return applies * (values[known].mean() if (values[known] == 0).any() else 0.0), []


def _births(fitted: FittedModel) -> set[str]:
    paths = fitted.description.paths.values()
    return {name for path in paths if path.birth for name in fitted.dependencies.path_needs[path.name]}


def _warn(fitted: FittedModel, other: FittedModel, rate: str, problem: str, reading: str, remedy: str) -> None:
    written, mended = headline(fitted), headline(other)
    if written.differs_from(mended):
        warn(
            "unequal-rows",
            f"rates.{rate}: {problem}. As written, {written.name} is {written}; {reading}, it is {mended}. {remedy}",
            effect=largest_change(written.value, [mended.value]),
            effect_on=written.name,
        )
