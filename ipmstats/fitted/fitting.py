"""From a model and its data to a ``FittedModel``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.census.load import load_census
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.errors import ModelError, collect, suggest
from ipmstats.fitted.model import READING, WHOLE_MODEL, FittedModel, Source
from ipmstats.fitted.model_warnings import check_births, check_meaning, check_species
from ipmstats.fitted.not_yearly import warn_of_rates_not_yearly
from ipmstats.fitted.rate_fitter import RateFitter, kept_effects
from ipmstats.fitted.series import with_census_series
from ipmstats.fitted.years import measured_on_arrival, rate_years
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait, next_names
from ipmstats.rates.fitted_regression import FittedRegression


def fit_model(dependencies: Dependencies, source: Source | None, earlier: FittedModel | None = None) -> FittedModel:
    """Fit each rate that ``earlier`` has not fitted in just the same way."""
    description = dependencies.description
    description.refuse_each()
    before = earlier or FittedModel(dependencies, None, None, {}, {}, {}, {})
    reused = {
        name
        for name in description.estimated
        if earlier and _how_fitted(earlier.dependencies, name) == _how_fitted(dependencies, name)
    }
    fresh = description.estimated.keys() - reused
    census, notices = before.census, {key: n for key, n in before.notices.items() if key in {*reused, READING}}
    if fresh and not (earlier and census and _same_columns(earlier.description, description, fresh)):
        if source is None:
            before.require_census()
        assert source is not None
        with collect() as found:
            census = read_tables(dependencies, source)
        notices[READING] = tuple(found)
        if before.census and not (reused and _same_rows(census, before.census)):
            fresh |= {name for x in before.detections.values() for name in x.rates if name in description.estimated}
            before = replace(before, detections={})
    if census is None:
        years = {name: years for name, years in before.fitted_years.items() if name in reused}
        rates = {name: before.rates[name] for name in description.estimated}
        return FittedModel(
            dependencies, source, None, rates, years, before.observed, notices, saved_hash=before.saved_hash
        )
    return fit_rates(replace(before, dependencies=dependencies, source=source, census=census, notices=notices), fresh)


def fit_rates(fitted: FittedModel, fresh: Collection[str]) -> FittedModel:
    """The model with these rates fitted to its census, and with them any whose totals rest on their predictions."""
    dependencies, census = fitted.dependencies, fitted.require_census()
    description, fitter = dependencies.description, RateFitter(fitted, fresh)
    rates = {name: fitter.rate(name) for name in description.estimated}
    regressions = {name: rate for name, rate in rates.items() if isinstance(rate, FittedRegression)}
    tables = {name: fitter.table(spec) for name, spec in description.estimated.items()}
    years = {name: years for name, years in fitted.fitted_years.items() if name in rates and name not in fitter.notices}
    for name in filter(dependencies.follows_year, fitter.notices):
        others = {
            key: rate for key, rate in regressions.items() if key != name and tables[key].name == tables[name].name
        }
        years[name] = rate_years(dependencies, rates[name], tables[name], others)
        if (detection := fitter.detections.get(tables[name].name)) and name in detection.rates:
            years[name] = detection.without_unknown_years(years[name], str(description.environment.by))
    with collect() as found:
        for name, rate in regressions.items():
            check_meaning(dependencies, rate, tables[name])
        check_births(description)
        check_species(description, census, regressions)
        warn_of_rates_not_yearly(dependencies, tables)
    return FittedModel(
        with_census_series(dependencies, [*census.tables.values(), *(x.table for x in fitter.totals.values())]),
        fitted.source,
        census,
        rates,
        {name: years[name] for name in rates if name in years},
        _observed(description, census),
        {**fitted.notices, **fitter.notices, WHOLE_MODEL: tuple(found)},
        tables=tables,
        totals=fitter.totals,
        detections=fitter.detections,
    )


def table_with(fitted: FittedModel, spec: RegressionSpec, others: Sequence[RegressionSpec]) -> TidyTable:
    """A rate's table, read again with the columns that other regressions of it would need."""
    assert fitted.source is not None
    with collect():
        census = read_tables(fitted.dependencies, fitted.source, *others)
        detections = fitted.detections if _same_rows(census, fitted.require_census()) else {}
        return RateFitter(replace(fitted, census=census, detections=detections), (), others).table(spec)


def _same_rows(new: TidyCensus, old: TidyCensus) -> bool:
    return all(name in old.tables and np.array_equal(x.rows, old.tables[name].rows) for name, x in new.tables.items())


def given_tables(model: Description, data: object) -> dict[str, object]:
    """What a user passes in place of the model's files, by table. DataFrames are copied."""
    tables = model.tables
    if data is None:
        return {}
    if not isinstance(data, Mapping):
        if len(tables) != 1:
            raise ModelError(
                f"data: the model has {len(tables)} tables ({', '.join(tables) or 'no rate is fitted'}), "
                "so pass a dict with an entry for each that you want to replace."
            )
        data = dict.fromkeys(tables, data)
    for name in data:
        if name not in tables:
            raise ModelError(f"data: the model has no table '{name}'. {suggest(name, tables, 'tables')}")
    return {name: _copied(x) for name, x in data.items()}


def _copied(given: object) -> object:
    if isinstance(given, (list, tuple, Iterator)):  # Path.glob gives an iterator.
        return list(map(_copied, given))
    return given.copy() if isinstance(given, pd.DataFrame) else given


def read_tables(
    dependencies: Dependencies, source: Source, *others: RegressionSpec, tidier: Callable[..., TidyTable] | None = None
) -> TidyCensus:
    """The census, with every column that the rates and ``others`` use typed strictly."""
    description = dependencies.description
    used: dict[str, dict[str, str]] = {name: {} for name in description.tables}
    categorical: set[str] = set()
    expressions: dict[str, list[Expression | None]] = {name: [] for name in description.tables}
    for totals in description.census_totals.values():
        by = description.environment.by
        used[totals.source] |= totals.source_columns
        used[totals.source] |= {by: "environment.by"} if by and not description.tables[totals.source].time else {}
        categorical |= set(totals.by)
        expressions[totals.source] += totals.columns.values()
    for spec in (*description.estimated.values(), *others):
        table = description.sampled_table(spec)
        made = {name for x in description.census_totals.values() if x.source == table for name in x.all_columns}
        used[table] = {name: place for name, place in spec.columns.items() if name not in made} | used[table]
        if isinstance(spec, Aggregate):
            expressions[table] += [spec.estimate, spec.where]
        else:
            categorical |= spec.categorical
            expressions[table] += [spec.response, spec.where, *(factor.expression for factor in spec.factors)]
            expressions[table] += [factor.expression for factor in spec.detection.factors] if spec.detection else []
    return load_census(
        description.tables,
        folder=source.folder,
        frames=source.frames,
        used=used,
        categorical=categorical,
        expressions={name: list(filter(None, each)) for name, each in expressions.items()},
        traits=dependencies.next_states.keys(),
        tidier=tidier,
    )


def _same_columns(old: Description, new: Description, rates: Collection[str]) -> bool:
    """Whether the census that was read for one model has all that these rates of another need."""

    def needs(model: Description, names: Collection[str]) -> set[tuple[str, object]]:
        found: set[tuple[str, object]] = set()
        for spec in (model.estimated[name] for name in names):
            keys = (
                [spec.estimate] if isinstance(spec, Aggregate) else [*spec.columns, *((c,) for c in spec.categorical)]
            )
            found |= {(model.table_of(spec), key) for key in (*keys, spec.where)}
        return found

    return old.document.get("data") == new.document.get("data") and needs(new, rates) <= needs(old, old.estimated)


def _how_fitted(dependencies: Dependencies, name: str) -> object:
    """All that decides how a rate is fitted."""
    description = dependencies.description
    spec = description.estimated.get(name)
    if spec is None:
        return None
    kept = kept_effects(dependencies, spec) if isinstance(spec, RegressionSpec) else ()
    keys = {key: value for key, value in description.document["rates"][name].items() if key != "candidates"}
    return (
        keys,
        description.document.get("data"),
        kept,
        dependencies.follows_year(name) and description.environment.by,
        isinstance(spec, RegressionSpec)
        and _follows_environment(dependencies, spec)
        and measured_on_arrival(dependencies, spec),
    )


def _follows_environment(dependencies: Dependencies, spec: RegressionSpec) -> bool:
    covariates = dependencies.description.environment.covariates
    return dependencies.follows_year(spec.name) or not spec.variables.isdisjoint(covariates)


def _observed(description: Description, census: TidyCensus) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, state in description.states.items():
        columns = [np.empty(0)]
        for table in census.tables.values():
            spec = description.tables[table.name]
            # Beside a derived state, a raw 'next' column is on another scale.
            rescaled = name in spec.columns and spec.layout == "transitions"
            wanted = [name, *(alias for alias in next_names(name) if alias in spec.columns or not rescaled)]
            columns += [table.columns[c] for c in wanted if c in table.columns and table.columns[c].dtype == float]
        values = np.concatenate(columns)
        if isinstance(state, Trait) and np.isfinite(values).any():
            ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
    return ranges
