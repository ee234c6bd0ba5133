"""The ``estimate`` form of a rate: a function of sums and means of a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, DataError, FitError, ModelError, listing
from ipmstats.model.expression import Expression
from ipmstats.rates.rows import filtered_rows, in_words
from ipmstats.rates.summary import RateSummary
from ipmstats.results import Block, Result

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.census.table import Table


@dataclass(frozen=True, eq=False)
class _Sums:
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


@dataclass(frozen=True, repr=False, eq=False)
class EstimateFit(Result):
    """A rate that is worked out from the ``n`` rows that pass its filter."""

    name: str
    n: int
    value: float
    _expression: Expression
    _where: Expression | None
    _dropped: Mapping[str, int]
    _parts: Mapping[str, Sequence[float]]  # Each aggregate's value and the number of rows that it had.
    _source: _Sums | None

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows of the table were not used, by reason."""
        return dict(self._dropped)

    @property
    def parameters(self) -> pd.Series:
        import pandas as pd

        return pd.Series({self.name: self.value}, name=self.name)

    def summary(self) -> RateSummary:
        """The value, with each sum or mean and the number of rows that it had."""
        import pandas as pd

        table = pd.DataFrame.from_dict(dict(self._parts), orient="index", columns=["value", "rows"])
        heading = (f"{self.name}: {self._expression} = {self.value:.6g}", f"n {self.n:,}")
        remarks = ["Each sum or mean skips the rows in which its own argument is missing."]
        remarks += [f"Rows left out: {in_words(self._dropped)}."] if self._dropped else []
        return RateSummary(heading, table, tuple(remarks))

    def _blocks(self) -> Sequence[Block]:
        return self.summary()._blocks()

    @property
    def _sums(self) -> _Sums:
        if self._source is None:
            raise AnalysisError(
                f"rates.{self.name}: this needs the fitted rows, and the fit was reopened without its census. "
                "Fit the model again.",
                code="no-census",
            )
        return self._source

    @property
    def _values(self) -> Array:
        return np.array([self.value])

    @property
    def _rows(self) -> Array:
        return self._sums.rows

    def _refit(self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False) -> Array:
        value = self._sums.value(weights)
        if not math.isfinite(value):
            raise FitError(
                f"{self._expression.place}: {self._expression} is {value} in this resample.", code="not-finite"
            )
        return np.array([value])

    def _refit_table(self, table: Table, copies: Mapping[str, Array] | None = None) -> Array:
        return fit_estimate(self.name, self._expression, table, self._where)._values

    def _to_json(self) -> dict[str, Any]:
        return {"n": self.n, "value": self.value, "dropped": self.dropped, "parts": dict(self._parts)}

    @classmethod
    def _from_json(
        cls, name: str, expression: Expression, where: Expression | None, saved: Mapping[str, Any]
    ) -> EstimateFit:
        return cls(name, saved["n"], saved["value"], expression, where, saved["dropped"], saved["parts"], None)


def fit_estimate(name: str, expression: Expression, table: Table, where: Expression | None) -> EstimateFit:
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
    rows = filtered_rows(table, used, where).require_some(place)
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
    sums = _Sums(outer, {stand_in: kind for stand_in, (kind, _) in aggregates.items()}, terms, rows.positions)
    if not math.isfinite(value := sums.value(np.ones(table.size))):
        found = listing(f"{x:g}" for x, _ in parts.values())
        raise DataError(
            f"{place}: {expression} is {value}, as its sums and means are {found}. "
            "Check the columns and 'where', or give the rate as a 'value'.",
            code="not-finite",
        )
    return EstimateFit(name, len(rows), value, expression, where, rows.dropped, parts, sums)
