"""Which rows of a table a rate uses, and why it leaves out the others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, DataError, ModelError, listing, suggest, warn
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing, is_text
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.bases import aggregates_of, evaluate
from ipmstats.rates.intervals.spans import span_of

if TYPE_CHECKING:
    from ipmstats.census.table import TidyTable


@dataclass(frozen=True, eq=False)
class RowSelection:
    """The positions of the selected rows in a table. ``dropped`` counts the other rows, by the reason for each."""

    table: TidyTable
    positions: Array
    dropped: Mapping[str, int]

    def __len__(self) -> int:
        return len(self.positions)

    def columns(self, names: Iterable[str]) -> dict[str, Array]:
        return {name: self.table.columns[name][self.positions] for name in names}

    def numbers(self, expression: Expression) -> Array:
        x = expression.evaluate(self.columns(expression.names))
        if is_text(x):
            x = np.broadcast_to(x, len(self))
            raise DataError(
                f"{expression.place}: {expression} is text, such as {listing(dict.fromkeys(filter(None, x)), 3)}, "
                "and numbers are needed. Make it a comparison, as in status == 'alive'."
            )
        return np.broadcast_to(x, len(self))

    def without(self, gone: Array, reason: str) -> RowSelection:
        gone = np.broadcast_to(gone, len(self))
        if not gone.any():
            return self
        count = self.dropped.get(reason, 0) + int(gone.sum())
        return RowSelection(self.table, self.positions[~gone], {**self.dropped, reason: count})

    def locate(self, marked: Array) -> str:
        """The first of the marked rows as its file has it, and how many more there are."""
        others = int(marked.sum()) - 1
        return self.table.place_of(self.positions[np.argmax(marked)]) + (f" (and {others:,} more)" if others else "")

    def require_nonempty(self, place: str) -> RowSelection:
        if not len(self):
            raise DataError(
                f"{place}: no row of {self.table.source} is left to use ({in_words(self.dropped)}). Check 'where', "
                "and the missing values in those columns.",
                code="no-rows",
            )
        return self


def no_census_error(rate: str) -> AnalysisError:
    """The error for asking a loaded fit for its rows."""
    return AnalysisError(
        f"rates.{rate}: this needs the fitted rows, and the fit was reopened without its census. Fit the model again.",
        code="no-census",
    )


def in_words(dropped: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} where {reason}" for reason, count in dropped.items()) or "it is empty"


def filtered_rows(table: TidyTable, columns: Mapping[str, str], where: Expression | None) -> RowSelection:
    """Select the rows that pass ``where``.

    ``columns`` maps each column that the table must have to the place in the model that uses it.
    """
    for name, place in columns.items():
        if name not in table.columns:
            raise ModelError(
                f"{place}: {table.source} has no column '{name}'. {suggest(name, table.columns, 'columns')}"
            )
    rows = RowSelection(table, np.arange(table.size), {})
    if where is None:
        return rows
    rows = rows.without(np.isnan(rows.numbers(where)), f"'{where}' cannot be told")
    return rows.without(rows.numbers(where) == 0, f"'{where}' is false")


def complete_rows(spec: RegressionSpec, table: TidyTable) -> RowSelection:
    """The rows with all that a regression needs. A row is counted under the first reason that it meets."""
    rows = filtered_rows(table, spec.columns, spec.where)
    needed = [(spec.response, str(spec.response)), *((f.expression, f.label) for f in spec.factors)]
    needed += [(x, str(x)) for x in (*spec.known.values(), spec.weights, spec.per) if x is not None]
    for expression, label in needed:
        columns = rows.columns(expression.names)
        x = np.broadcast_to(evaluate(expression, columns, aggregates_of(expression, columns, table.columns)), len(rows))
        absent = is_missing(x) if is_text(x) else ~np.isfinite(x)
        for name in sorted(expression.names):
            gap = absent & is_missing(rows.columns([name])[name])
            rows, absent = rows.without(gap, f"{name} is missing"), absent[~gap]
        if absent.any():
            warn(
                "not-finite",
                f"{expression.place}: {label} is not finite in {rows.locate(absent)}, though nothing is missing "
                "there. Such rows are left out. If a size of 0 is a real size, use another transform.",
            )
            rows = rows.without(absent, f"{label} is not finite")
    if (span := span_of(table)) is not None:
        span.check(spec)
        for name in span.columns:
            if name not in table.columns:
                raise ModelError(f"{spec.place}: with intervals_from, {table.source} needs a column '{name}'. Add it.")
            rows = rows.without(is_missing(rows.columns([name])[name]), f"{name} is missing")
    for names in spec.group_columns.values():
        for name in names:
            rows = rows.without(is_missing(rows.columns([name])[name]), f"{name} is missing")
    if spec.weights is not None:
        if (negative := rows.numbers(spec.weights) < 0).any():
            raise DataError(
                f"{spec.weights.place}: {spec.weights} is negative in {rows.locate(negative)}. "
                "Give weights of 0 or more."
            )
        rows = rows.without(rows.numbers(spec.weights) == 0, "the weight is 0")
    return (rows if spec.per is None else _with_exposure(spec, spec.per, rows)).require_nonempty(spec.place)


def _with_exposure(spec: RegressionSpec, per: Expression, rows: RowSelection) -> RowSelection:
    exposure, counts = rows.numbers(per), rows.numbers(spec.response)
    if (exposure < 0).any():
        raise DataError(f"{per.place}: {per} is negative in {rows.locate(exposure < 0)}. It must be 0 or more.")
    if spec.known and (impossible := (exposure == 0) & (counts != 0)).any():
        raise DataError(
            f"{per.place}: {per} is 0 in {rows.locate(impossible)}, and {spec.response} is not. Correct such rows, or "
            "leave them out with 'where'."
        )
    if unexplained := counts[exposure == 0].sum():
        warn(
            "no-exposure",
            f"{per.place}: {unexplained:,.0f} of the {counts.sum():,.0f} in {spec.response} were counted where {per} "
            f"is 0, as in {rows.locate((exposure == 0) & (counts > 0))}, and are left out. If they came from other "
            "plots, take totals over the whole census; if from earlier years, the model needs a seed bank.",
        )
    return rows.without(exposure == 0, f"{per} is 0")
