"""Fitting rates in an order that suits the totals: a total may rest on a rate's predictions, and a rate on a total."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from ipmstats.census.table import TidyTable
from ipmstats.census.totals import CensusTotals
from ipmstats.errors import ModelError, Notice, collect, suggest
from ipmstats.fitted.detection import Detection, fit_detection, survival_with_detection
from ipmstats.fitted.intervals import Spans
from ipmstats.fitted.model import FittedModel, FittedRate
from ipmstats.fitted.totals import FittedTotals, predicted_means
from ipmstats.fitted.units import year_column
from ipmstats.fitted.years import with_interval_covariates
from ipmstats.model.census_totals import CensusTotalsSpec
from ipmstats.model.dependencies import SET_BY_THE_KERNEL, Dependencies
from ipmstats.model.expression import PREDICTED
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.estimates import fit_estimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression
from ipmstats.rates.intervals.spans import Span, SpannedTable, span_of


class RateFitter:
    """Gives each rate and table of a model when it is first asked for.

    ``earlier`` has the model and its census. Its rates are kept, but for those in ``fresh`` and those that rest on
    them. ``others`` are regressions outside the model whose columns are wanted too.
    notices: the warnings of each rate that was fitted here.
    """

    def __init__(self, earlier: FittedModel, fresh: Collection[str], others: Sequence[RegressionSpec] = ()) -> None:
        self._earlier, self._fresh, self._model = earlier, fresh, earlier.description
        self._specs = [*self._model.estimated.values(), *others]
        self._rates: dict[str, FittedRate] = {}
        self._spans: dict[str, Span | None] = {}
        self._detections: dict[str, Detection | None] = {}
        self._joint_notices: dict[str, tuple[Notice, ...]] = {}
        self._waiting: list[str] = []
        self.totals: dict[str, FittedTotals] = {}
        self.notices: dict[str, tuple[Notice, ...]] = {}
        self._finder = Spans(earlier.dependencies, dict(earlier.require_census().tables), self._plain_table)

    def rate(self, name: str) -> FittedRate:
        if name not in self._rates:
            spec = self._model.estimated[name]
            predictors = {rate for totals in self._totals_used(spec) for rate in self._totals(totals).predictors}
            # Over uneven intervals, survival, growth and recruitment are each fitted with the others.
            linked = bool(self._fresh and self._model.tables[self._model.sampled_table(spec)].intervals_from)
            detection = self._detection(source := self._model.sampled_table(spec))
            linked = linked or detection is not self._earlier.detections.get(source)
            if detection and name in detection.rates and (linked or name not in self._fresh):
                self._rates[name] = detection.rates[name]
                self.notices |= {name: self._joint_notices.get(name, ())} if linked else {}
            elif name in self._fresh or linked or not predictors.isdisjoint(self.notices):
                table = self.table(spec)
                with collect() as found:
                    self._rates[name] = self._fit(spec, table)
                self.notices[name] = tuple(found)
            else:
                self._rates[name] = self._earlier.rates[name]
        return self._rates[name]

    def _detection(self, table: str) -> Detection | None:
        """A what-if that puts a value in the place of survival or growth leaves the earlier fit as it is."""
        if table not in self._detections:
            model, earlier = self._model, self._earlier.detections.get(table)
            survival, found = survival_with_detection(model, table), earlier
            if (survival and (not earlier or survival.name in self._fresh)) or (
                earlier and any(name in self._fresh for name in earlier.rates)
            ):
                found = None
            if survival and not found:
                with collect() as notices:
                    found = fit_detection(self._earlier.dependencies, self._earlier.require_census().tables[table])
                self._joint_notices[survival.name] = tuple(notices)
            self._detections[table] = found
        return self._detections[table]

    @property
    def detections(self) -> dict[str, Detection]:
        return {table: found for table, found in self._detections.items() if found}

    def _census_table(self, name: str, rate: str | None = None) -> TidyTable:
        """Corrected for the individuals that were missed, unless it is for a rate that is fitted with detection."""
        table, detection = self._earlier.require_census().tables[name], self._detection(name)
        if detection is None or rate in detection.rates:
            return table
        return replace(table, correction=detection.missed.at_estimate)

    def table(self, spec: RegressionSpec | Aggregate) -> TidyTable:
        """A rate's table, which knows whether the rate spans each row's own interval."""
        if spec.name in self._model.estimated and spec.name not in self._spans:
            kept = None if self._fresh else self._earlier.tables.get(spec.name)
            self._spans[spec.name] = span_of(kept) if kept else self._finder.of(self._model.estimated[spec.name])
        table, span = self._plain_table(spec), self._spans.get(spec.name)
        return table if span is None else SpannedTable.of(table, span)

    def _plain_table(self, spec: RegressionSpec | Aggregate) -> TidyTable:
        """One of individuals gains the totals that any of its rates uses."""
        name = self._model.table_of(spec)
        if name in self._model.census_totals:
            table = self._totals(self._model.census_totals[name]).table
        else:
            table = self._census_table(name, spec.name)
        for each in self._totals_used(spec):
            if each.name != name:
                totals = self._totals(each)
                if name != each.source:
                    raise ModelError(
                        f"rates.{spec.name}: it uses totals of both '{name}' and '{each.name}'. Put them in one table."
                    )
                table = table.with_columns({x: totals.cells.by_row(totals.table, x) for x in each.all_columns})
        if isinstance(spec, RegressionSpec):
            return with_interval_covariates(self._earlier.dependencies, spec, table)
        return table

    def _fit(self, spec: RegressionSpec | Aggregate, table: TidyTable) -> FittedRate:
        if isinstance(spec, Aggregate):
            return fit_estimate(spec, table, complete=table.name in self._model.census_totals)
        return fit_regression(spec, table, keep_effects=kept_effects(self._earlier.dependencies, spec))

    def _totals_used(self, spec: RegressionSpec | Aggregate) -> list[CensusTotalsSpec]:
        model = self._model
        columns = {column for each in self._specs if each.name == spec.name for column in each.columns}
        return [
            totals
            for totals in model.census_totals.values()
            if totals.name == model.table_of(spec)
            or (totals.source == model.sampled_table(spec) and not columns.isdisjoint(totals.all_columns))
        ]

    def _totals(self, spec: CensusTotalsSpec) -> FittedTotals:
        if spec.name not in self.totals:
            if spec.name in self._waiting:
                raise ModelError(
                    f"{spec.place}.columns: these use the predictions of a rate that itself uses these totals. Put the "
                    "totals that the rate uses in a table of their own."
                )
            self._waiting.append(spec.name)
            source = self._census_table(spec.source)
            predictors = {name: self._predictor(spec, name) for name in spec.predicted_rates}
            for name, rate in predictors.items():
                # The rate's own rows may have totals that the source lacks.
                source = source.with_columns({**rate.sample_fit.sample.rows.table.columns, **source.columns})
                source = source.with_columns({PREDICTED + name: predicted_means(rate, source, rate.values)})
            made = {name for totals in self._model.census_totals.values() for name in totals.all_columns}
            wanted = {
                name: place
                for rate in self._specs
                if self._model.table_of(rate) == spec.name
                for name, place in rate.columns.items()
                if name not in made
            }
            by = year_column(source, self._model.environment.by)
            wanted |= {by: "environment.by"} if by and by == self._model.environment.by else {}
            cells = CensusTotals.of(spec, source, source.time or by, wanted)
            self.totals[spec.name] = FittedTotals(cells, predictors, cells.table())
        return self.totals[spec.name]

    def _predictor(self, totals: CensusTotalsSpec, name: str) -> FittedRegression:
        able = [
            rate
            for rate, spec in self._model.estimated.items()
            if isinstance(spec, RegressionSpec) and self._model.table_of(spec) == totals.source
        ]
        if name in able and isinstance(rate := self.rate(name), FittedRegression):
            return rate
        # A what-if may put a value in the rate's place. That changes the kernel, and not the census.
        if totals.name in self._earlier.totals and name in self._earlier.totals[totals.name].predictors:
            return self._earlier.totals[totals.name].predictors[name]
        raise ModelError(
            f"{totals.place}.columns: predicted({name}) needs a regression of table '{totals.source}'. "
            f"{suggest(name, able, 'regressions')}"
        )


def kept_effects(dependencies: Dependencies, spec: RegressionSpec) -> tuple[str, ...]:
    """The groups whose conditional modes the kernel needs: the year, and those held at a level."""
    return tuple(group for group in spec.groups if dependencies.kinds.get(group) in SET_BY_THE_KERNEL)
