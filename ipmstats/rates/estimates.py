"""The ``estimate`` form of a rate: a function of sums and means of a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction, require_known
from ipmstats.errors import DataError, FitError, ModelError, listing
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.rates.bases import label_levels
from ipmstats.rates.intervals.spans import RecruitCountSpan, Span, SpannedTable, span_of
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
    table: TidyTable | None = None  # If it is corrected for detection.
    drawn_with: Array | None = None  # (aggregates, rows): the row whose weight each takes, if that is not its own.

    def value(self, weights: Array) -> float:
        terms = self.terms if "mean" in self.kinds.values() else self.terms[:1]  # Only a mean needs the counts.
        sums = terms @ weights if self.drawn_with is None else (terms * weights[self.drawn_with]).sum(-1)
        totals, counts = sums[0], sums[-1]
        with np.errstate(all="ignore"):
            parts = zip(self.kinds.items(), totals, totals / counts, strict=True)
        return float(
            self.outer.evaluate({name: total if kind == "sum" else mean for (name, kind), total, mean in parts})
        )


@dataclass(frozen=True, eq=False)
class FittedEstimate:
    """A rate that is worked out from the ``n`` rows that pass its filter.

    parts: each aggregate's value and the number of rows that it had.
    by_year: the value in each year that has one, for an estimate by year. ``value`` is then that over all years.
    span: where rows have their own intervals, what turns its sums of recruits into those for one year.
    source: None for a fit that was loaded without its census.
    """

    spec: Aggregate
    n: int
    value: float
    dropped: Mapping[str, int]
    parts: Mapping[str, Sequence[float]]
    source: AggregateTerms | None
    by_year: Mapping[str, float] = field(default_factory=dict)
    span: Span | None = None

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def expression(self) -> Expression:
        return self.spec.estimate

    @property
    def years(self) -> tuple[str, ...]:
        return tuple(self.by_year)

    @property
    def parameter_names(self) -> list[str]:
        return [f"{self.name}[{year}]" for year in self.by_year] or [self.name]

    @property
    def sums(self) -> AggregateTerms:
        if self.source is None:
            raise no_census_error(self.name)
        return self.source

    @property
    def values(self) -> Array:
        return np.array(list(self.by_year.values()) or [self.value])

    @property
    def rows(self) -> Array:
        return self.sums.rows

    def refit(self, weights: Array, correction: Correction | None = None, within: Array | None = None) -> Array:
        """``within`` is a further weight, which stays with its own row whatever that is drawn with."""
        sums = self.sums
        if correction is not None and sums.table is not None:
            sums = replace(sums, terms=_corrected_terms(self.spec, replace(sums.table, correction=correction)))
        if within is not None:
            sums = replace(sums, terms=sums.terms * within)
        return self._finite([sums.value(weights)])

    def refit_totals(self, table: TidyTable, weights: Array) -> Array:
        """The values from other totals of the same cells. A year whose rows all have a weight of 0 keeps its own."""
        table = SpannedTable.of(table, self.span) if self.span else table
        sums = fit_estimate(replace(self.spec, by=None), table, complete=True).sums
        if self.spec.by is None:
            return self._finite([sums.value(weights)])
        labels, codes = label_levels(table.columns[self.spec.by])
        drawn = [weights * (codes == labels.index(year)) for year in self.by_year]
        # A year that is drawn twice is the same year, so its totals are not doubled.
        return self._finite(
            [sums.value(w / w[w > 0].mean()) if w.any() else own for w, own in zip(drawn, self.values, strict=True)]
        )

    def _finite(self, values: Sequence[float]) -> Array:
        for value in values:
            if not math.isfinite(value):
                raise FitError(
                    f"{self.expression.place}: {self.expression} is {value} in this resample.", code="not-finite"
                )
        return np.array(values)

    def to_json(self) -> dict[str, Any]:
        saved = {"n": self.n, "value": self.value, "dropped": dict(self.dropped), "parts": dict(self.parts)}
        return saved | ({"by_year": dict(self.by_year)} if self.by_year else {})

    @classmethod
    def from_json(cls, spec: Aggregate, saved: Mapping[str, Any]) -> FittedEstimate:
        return cls(spec, saved["n"], saved["value"], saved["dropped"], saved["parts"], None, saved.get("by_year", {}))


def fit_estimate(spec: Aggregate, table: TidyTable, *, complete: bool = False) -> FittedEstimate:
    """With ``complete``, a row counts only if every aggregate has a value there."""
    expression = spec.estimate
    place = expression.place
    outer, aggregates = expression.split_aggregates()
    if bare := sorted(outer.names - aggregates.keys()):
        raise ModelError(
            f"{place}: {listing(bare)} must be inside sum() or mean(), as in sum(recruits) / sum(flowers). "
            "Combine an estimate with parameters in another rate's 'value'."
        )
    if not aggregates:
        raise ModelError(f"{place}: there is no sum() or mean() in it. Give a constant as 'value'.")
    rows = filtered_rows(table, spec.columns, spec.where)
    for _, argument in aggregates.values() if complete else ():
        rows = rows.without(np.isnan(rows.numbers(argument)), f"{listing(sorted(argument.names))} is missing")
    rows.require_nonempty(place)
    terms, parts = np.zeros((2, len(aggregates), table.size)), {}
    span = span_of(table)
    for j, (kind, argument) in enumerate(aggregates.values()):
        x = rows.numbers(argument)
        if isinstance(span, RecruitCountSpan) and argument.tree in span.counts:
            x = x / span.years_worth(argument.tree, table.columns)[rows.positions]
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
    if table.correction is not None:
        sums = replace(sums, terms=_corrected_terms(spec, table), table=table)
        for label, (kind, _), (total, count) in zip(parts, aggregates.values(), sums.terms.sum(-1).T, strict=True):
            parts[label][0] = float(total / (1 if kind == "sum" else count))
    if not math.isfinite(value := sums.value(np.ones(table.size))):
        found = listing(f"{x:g}" for x, _ in parts.values())
        raise DataError(
            f"{place}: {expression} is {value}, as its sums and means are {found}. "
            "Check the columns and 'where', or give the rate as a 'value'.",
            code="not-finite",
        )
    by_year = {}
    if spec.by is not None:
        labels, codes = label_levels(table.columns[spec.by])
        by_year = {labels[code]: sums.value(1.0 * (codes == code)) for code in np.unique(codes[rows.positions])}
    by_year = {year: x for year, x in by_year.items() if math.isfinite(x)}
    return FittedEstimate(spec, len(rows), value, rows.dropped, parts, sums, by_year, span)


def _corrected_terms(spec: Aggregate, table: TidyTable) -> Array:
    """As ``AggregateTerms`` has them, with each row counted for all the individuals that it stands for."""
    aggregates = spec.estimate.split_aggregates()[1].values()
    terms = np.zeros((2, len(aggregates), table.size))
    for j, (kind, argument) in enumerate(aggregates):
        for changed, counts in table.readings({*argument.names, *(spec.where.names if spec.where else ())}):
            columns = {**table.columns, **changed}
            x = np.broadcast_to(argument.evaluate(columns), table.size)
            passed = np.nan_to_num(spec.where.evaluate(columns)) != 0 if spec.where else True
            used = passed & ~np.isnan(x) & ((x != 0) | (kind == "mean"))
            counts = require_known(np.where(used, counts, 0.0), spec.estimate.place)
            terms[:, j] += counts * np.nan_to_num(x), counts
    return terms
