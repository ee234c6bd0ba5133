"""From a model and its data to fitted rates, a structure and a parameter vector."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.analysis.environments.base import Environment
from ipmstats.analysis.environments.choose import choose_environment
from ipmstats.api.series import with_census_series
from ipmstats.api.slips import check_meaning
from ipmstats.arrays import Array, level_label
from ipmstats.census.load import load_census
from ipmstats.census.table import TidyCensus, TidyTable
from ipmstats.errors import DataError, Notice, collect
from ipmstats.kernels.meshes import choose_meshes
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.structure import Structure
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait, next_names
from ipmstats.rates.estimates import FittedEstimate, fit_estimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression

if TYPE_CHECKING:
    from ipmstats.api.model import Model


@dataclass(frozen=True, eq=False)
class Source:
    """Where the tables come from: files in ``folder``, unless ``frames`` has them."""

    folder: Path | None
    frames: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that one fitting gives. It is shared by every draw and every what-if of a ``Fit``.

    source and census are None for a fit that was loaded without its data.
    fitted_years: the years in the rows of each rate that uses the year.
    observed: the least and greatest value of each trait in the data.
    notices: the warnings of reading (under ""), of each rate, and of the model as a whole (under ".").
    meshes: if given, used in place of a fresh choice.
    saved_from: for a fit that was loaded, the fingerprint of its census.
    """

    model: Model
    source: Source | None
    census: TidyCensus | None
    rates: Mapping[str, FittedRegression | FittedEstimate]
    fitted_years: Mapping[str, tuple[str, ...]]
    observed: Mapping[str, tuple[float, float]]
    notices: Mapping[str, tuple[Notice, ...]]
    meshes: Mapping[str, Mesh] | None = None
    variants: dict[str, Fitted] = field(default_factory=dict)
    saved_from: str | None = None

    @property
    def description(self) -> Description:
        return self.model._dependencies.description

    @functools.cached_property
    def _vital(self) -> tuple[VitalRates, list[Notice]]:
        regressions = {name: rate.regression for name, rate in self.rates.items() if isinstance(rate, FittedRegression)}
        with collect() as notices:
            return VitalRates(self.model._dependencies, regressions, self.fitted_years), notices

    @property
    def vital(self) -> VitalRates:
        return self._vital[0]

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return tuple(dict.fromkeys([*(n for notices in self.notices.values() for n in notices), *self._vital[1]]))

    @functools.cached_property
    def estimate(self) -> Array:
        return self.vital.layout.vector({name: rate.values for name, rate in self.rates.items()})

    @functools.cached_property
    def environment(self) -> Environment:
        return choose_environment(self.vital)

    @functools.cached_property
    def compiled(self) -> tuple[Structure, Environment, list[Notice]]:
        """Made when first needed, since rates can be fitted and compared before a kernel is possible."""
        with collect() as notices:
            meshes = self.meshes
            if meshes is None:
                meshes = choose_meshes(
                    self.vital, self.estimate, self.environment.types(self.estimate)[0], self.observed
                )
            return Structure(self.vital, meshes), self.environment, notices

    def table(self, rate: str) -> TidyTable:
        return self.require_census().tables[self.description.table_of(self.description.estimated[rate])]

    def require_census(self) -> TidyCensus:
        if self.census is None:
            raise DataError("This needs the census, which a loaded fit does not hold. Fit the model again.")
        return self.census

    def without_data(self) -> Fitted:
        """Enough to evaluate metrics, and small enough to send to a worker."""
        return replace(self, source=None, census=None, meshes=self.compiled[0].space.meshes, variants={})


def fit_model(model: Model, source: Source | None, earlier: Fitted | None = None) -> Fitted:
    """Fit each rate that ``earlier`` has not fitted in just the same way."""
    description = model._dependencies.description
    reused = {
        name for name in description.estimated if earlier and _recipe(earlier.model, name) == _recipe(model, name)
    }
    before = earlier or Fitted(model, None, None, {}, {}, {}, {})
    census, notices = before.census, {key: n for key, n in before.notices.items() if key in reused or not key}
    rates = {name: before.rates[name] for name in reused}
    years = {name: before.fitted_years[name] for name in reused & before.fitted_years.keys()}
    fresh = description.estimated.keys() - reused
    if fresh and not (earlier and census and _same_columns(earlier.description, description, fresh)):
        if source is None:
            before.require_census()
        assert source is not None
        with collect() as found:
            census = read_tables(model._dependencies, source)
        notices[""] = tuple(found)
    for name, spec in description.estimated.items():
        if name not in reused:
            assert census is not None
            table = census.tables[description.table_of(spec)]
            with collect() as found:
                if isinstance(spec, Aggregate):
                    rates[name] = fit_estimate(name, spec.estimate, table, spec.where)
                else:
                    rates[name] = rate = fit_regression(
                        spec, table, keep_effects=kept_effects(model._dependencies, spec)
                    )
                    if model._dependencies.follows_year(name):
                        years[name] = _years_of(rate, table, str(description.environment.by))
            notices[name] = tuple(found)
    if census is not None:
        with collect() as found:
            for name, each in rates.items():
                if isinstance(each, FittedRegression):
                    check_meaning(
                        model._dependencies, each, census.tables[description.table_of(description.estimated[name])]
                    )
        notices["."] = tuple(found)
    observed = _observed(description, census) if census else before.observed
    ordered = {name: rates[name] for name in description.estimated}
    model = with_census_series(model, census) if census else model
    return Fitted(model, source, census, ordered, years, observed, notices, saved_from=before.saved_from)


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


def _recipe(model: Model, name: str) -> object:
    """All that decides how a rate is fitted."""
    description = model._dependencies.description
    spec = description.estimated.get(name)
    if spec is None:
        return None
    kept = kept_effects(model._dependencies, spec) if isinstance(spec, RegressionSpec) else ()
    keys = {key: value for key, value in description.document["rates"][name].items() if key != "candidates"}
    return (
        keys,
        description.document.get("data"),
        kept,
        model._dependencies.follows_year(name) and description.environment.by,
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
