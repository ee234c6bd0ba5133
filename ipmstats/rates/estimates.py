"""The ``estimate`` form of a rate: a function of sums and means of a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import DataError, FitError, ModelError, listing
from ipmstats.model.expression import Expression
from ipmstats.rates.rows import filtered_rows, no_census_error

if TYPE_CHECKING:
    from ipmstats.census.table import TidyTable


@dataclass(frozen=True, eq=False)
class AggregateTerms:
    """For each aggregate, what each of the table's rows adds to it, and whether the row counts."""

    outer: Expression
    kinds: Mapping[str, str]
    terms: Array  # (2, aggregates, rows of the table)
    rows: Array

    def value(self, weights: Array) -> float:
        totals, counts = self.terms @ weights
        with np.errstate(all="ignore"):
            parts = zip(self.kinds.items(), totals, totals / counts, strict=True)
        return float(
            self.outer.evaluate({name: total if kind == "sum" else mean for (name, kind), total, mean in parts})
        )


@dataclass(frozen=True, eq=False)
class FittedEstimate:
    """A rate that is worked out from the ``n`` rows that pass its filter.

    parts: each aggregate's value and the number of rows that it had.
    source: None for a fit that was loaded without its census.
    """

    name: str
    n: int
    value: float
    expression: Expression
    where: Expression | None
    dropped: Mapping[str, int]
    parts: Mapping[str, Sequence[float]]
    source: AggregateTerms | None

    @property
    def sums(self) -> AggregateTerms:
        if self.source is None:
            raise no_census_error(self.name)
        return self.source

    @property
    def values(self) -> Array:
        return np.array([self.value])

    @property
    def rows(self) -> Array:
        return self.sums.rows

    def refit(self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False) -> Array:
        value = self.sums.value(weights)
        if not math.isfinite(value):
            raise FitError(
                f"{self.expression.place}: {self.expression} is {value} in this resample.", code="not-finite"
            )
        return np.array([value])

    def refit_table(self, table: TidyTable, copies: Mapping[str, Array] | None = None) -> Array:
        return fit_estimate(self.name, self.expression, table, self.where).values

    def to_json(self) -> dict[str, Any]:
        return {"n": self.n, "value": self.value, "dropped": dict(self.dropped), "parts": dict(self.parts)}

    @classmethod
    def from_json(
        cls, name: str, expression: Expression, where: Expression | None, saved: Mapping[str, Any]
    ) -> FittedEstimate:
        return cls(name, saved["n"], saved["value"], expression, where, saved["dropped"], saved["parts"], None)


def fit_estimate(name: str, expression: Expression, table: TidyTable, where: Expression | None) -> FittedEstimate:
    place = expression.place
    outer, aggregates = expression.split_aggregates()
    if bare := sorted(outer.names - aggregates.keys()):
        raise ModelError(
            f"{place}: {listing(bare)} must be inside sum() or mean(), as in sum(recruits) / sum(flowers). "
            "Combine an estimate with parameters in another rate's 'value'."
        )
    if not aggregates:
        raise ModelError(f"{place}: there is no sum() or mean() in it. Give a constant as 'value'.")
    used = {column: x.place for x in (expression, where) if x is not None for column in sorted(x.names)}
    rows = filtered_rows(table, used, where).require_nonempty(place)
    terms, parts = np.zeros((2, len(aggregates), table.size)), {}
    for j, (kind, argument) in enumerate(aggregates.values()):
        x = rows.numbers(argument)
        label = f"{j + 1}. {kind} over {listing(sorted(argument.names)) if argument.names else 'rows'}"
        if np.isinf(x).any():
            raise DataError(
                f"{place}: a term is infinite in {rows.locate(np.isinf(x))}. Leave such rows out with 'where'."
            )
        if not (count := int((~np.isnan(x)).sum())):
            raise DataError(
                f"{place}: {listing(sorted(argument.names))} is missing in every row that is used. Check 'where'.",
                code="no-rows",
            )
        terms[0, j, rows.positions], terms[1, j, rows.positions] = np.nan_to_num(x), ~np.isnan(x)
        parts[label] = [float(np.nansum(x)) / (1 if kind == "sum" else count), count]
    sums = AggregateTerms(outer, {stand_in: kind for stand_in, (kind, _) in aggregates.items()}, terms, rows.positions)
    if not math.isfinite(value := sums.value(np.ones(table.size))):
        found = listing(f"{x:g}" for x, _ in parts.values())
        raise DataError(
            f"{place}: {expression} is {value}, as its sums and means are {found}. "
            "Check the columns and 'where', or give the rate as a 'value'.",
            code="not-finite",
        )
    return FittedEstimate(name, len(rows), value, expression, where, rows.dropped, parts, sums)
