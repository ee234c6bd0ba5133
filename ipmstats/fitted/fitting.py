"""From a model and its data to a ``FittedModel``."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ipmstats.arrays import level_label
from ipmstats.census.load import load_census
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.errors import DataError, ModelError, collect, suggest
from ipmstats.fitted.model import FittedModel, Source
from ipmstats.fitted.model_warnings import check_meaning
from ipmstats.fitted.series import with_census_series
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait, next_names
from ipmstats.rates.estimates import fit_estimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression


def fit_model(dependencies: Dependencies, source: Source | None, earlier: FittedModel | None = None) -> FittedModel:
    """Fit each rate that ``earlier`` has not fitted in just the same way."""
    description = dependencies.description
    reused = {
        name
        for name in description.estimated
        if earlier and _recipe(earlier.dependencies, name) == _recipe(dependencies, name)
    }
    before = earlier or FittedModel(dependencies, None, None, {}, {}, {}, {})
    census, notices = before.census, {key: n for key, n in before.notices.items() if key in reused or not key}
    rates = {name: before.rates[name] for name in reused}
    years = {name: before.fitted_years[name] for name in reused & before.fitted_years.keys()}
    fresh = description.estimated.keys() - reused
    if fresh and not (earlier and census and _same_columns(earlier.description, description, fresh)):
        if source is None:
            before.require_census()
        assert source is not None
        with collect() as found:
            census = read_tables(dependencies, source)
        notices[""] = tuple(found)
    for name, spec in description.estimated.items():
        if name not in reused:
            assert census is not None
            table = census.tables[description.table_of(spec)]
            with collect() as found:
                if isinstance(spec, Aggregate):
                    rates[name] = fit_estimate(name, spec.estimate, table, spec.where)
                else:
                    rates[name] = rate = fit_regression(spec, table, keep_effects=kept_effects(dependencies, spec))
                    if dependencies.follows_year(name):
                        years[name] = _years_of(rate, table, str(description.environment.by))
            notices[name] = tuple(found)
    if census is not None:
        with collect() as found:
            for name, each in rates.items():
                if isinstance(each, FittedRegression):
                    check_meaning(dependencies, each, census.tables[description.table_of(description.estimated[name])])
        notices["."] = tuple(found)
    observed = _observed(description, census) if census else before.observed
    ordered = {name: rates[name] for name in description.estimated}
    dependencies = with_census_series(dependencies, census) if census else dependencies
    return FittedModel(dependencies, source, census, ordered, years, observed, notices, saved_from=before.saved_from)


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
    return {name: x.copy() if isinstance(x, pd.DataFrame) else x for name, x in data.items()}


def read_tables(dependencies: Dependencies, source: Source, *others: RegressionSpec) -> TidyCensus:
    """The census, with every column that the rates and ``others`` use typed strictly."""
    description = dependencies.description
    used: dict[str, dict[str, str]] = {name: {} for name in description.tables}
    categorical: set[str] = set()
    expressions: dict[str, list[Expression | None]] = {name: [] for name in description.tables}
    for spec in (*description.estimated.values(), *others):
        if isinstance(spec, Aggregate):
            columns = {name: part.place for part in (spec.where, spec.estimate) if part for name in sorted(part.names)}
            expressions[description.table_of(spec)] += [spec.estimate, spec.where]
        else:
            columns = dict(spec.columns)
            categorical |= spec.categorical
            expressions[description.table_of(spec)] += [
                spec.response,
                spec.where,
                *(factor.expression for factor in spec.factors),
            ]
        used[description.table_of(spec)] = columns | used[description.table_of(spec)]
    return load_census(
        description.tables,
        folder=source.folder,
        frames=source.frames,
        used=used,
        categorical=categorical,
        expressions={name: list(filter(None, each)) for name, each in expressions.items()},
        traits=dependencies.next_states.keys(),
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


def kept_effects(dependencies: Dependencies, spec: RegressionSpec) -> tuple[str, ...]:
    """The groups whose conditional modes the kernel needs: the year, and those held at a level."""
    return tuple(group for group in spec.groups if dependencies.kinds.get(group) in ("environment", "covariates"))


def _recipe(dependencies: Dependencies, name: str) -> object:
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
    )


def _years_of(rate: FittedRegression, table: TidyTable, by: str) -> tuple[str, ...]:
    levels = rate.regression.levels(by)
    if levels is None and by not in table.columns:
        raise DataError(f"environment.by: table '{table.name}' has no column '{by}'. Derive it under 'columns'.")
    return tuple(levels if levels is not None else map(level_label, np.unique(table.columns[by][rate.rows])))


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
