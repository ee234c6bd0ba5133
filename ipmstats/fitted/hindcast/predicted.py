"""What the kernel expects of each individual in a table, given its own states, year, covariates and plot."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.arrays import Array, level_label
from ipmstats.census.individuals import group_codes
from ipmstats.errors import IpmError
from ipmstats.fitted.hindcast.observed import Observed
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.totals import row_effects
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.discretise import Bins, bin_probabilities, evicted
from ipmstats.kernels.scope import Distribution, Grid, Scope, latent_sd
from ipmstats.model.operations import is_missing
from ipmstats.model.paths import Path
from ipmstats.model.states import Age, Latent

_NODES = (1, 7, 3, 2)  # For each latent state, by how many of them there are.
_LEVELS = 128  # Individuals whose distributions agree to one part in this many of their range are taken together.
_MOST_DISTINCT = 4_000


@dataclass(frozen=True, eq=False)
class Expected:
    """The expected number that take one path from each of the ``rows`` of a table.

    moments: for each trait, the mean and the mean square of its value among those that arrive.
    """

    path: Path
    rows: Array
    numbers: Array
    moments: Mapping[str, tuple[Array, Array]]


class Individuals:
    """The rows that are in one stage, as points at which any rate can be evaluated.

    Axis 0 is over the rows, and axis 1 over the values that a latent state may have, given the individual's history.
    """

    def __init__(self, fitted: FittedModel, observed: Observed, reference: ConstantKernel, position: int) -> None:
        self._fitted, self._observed, self._reference = fitted, observed, reference
        self.stage = list(fitted.description.stages.values())[position]
        self.rows = np.flatnonzero((observed.stage == position) & (observed.year_type >= 0) & (observed.census >= 0))
        self._points, self._node_weights = self._states()
        self.conditions = Conditions(
            observed.year_type[self.rows],
            values=self._own_covariates(),
            yearly=reference.kernels.conditions.yearly,
            group_effects=self._own_effects(),
        )
        self._scopes: dict[object, Scope] = {}

    def scope(self, path: Path | None = None) -> Scope:
        covariates = (path or self.stage).covariates
        key = tuple(sorted(covariates.items()))
        if key not in self._scopes:
            values = {name: x for name, x in self.conditions.values.items() if name not in covariates}
            grid, fitted = Grid(self.stage.name, self._points, 2, covariates), self._fitted
            self._scopes[key] = Scope(fitted.vital, grid, fitted.estimate, replace(self.conditions, values=values))
        return self._scopes[key]

    def set_total(self, name: str, values: Array) -> None:
        self.conditions, self._scopes = self.conditions.with_values({name: values}), {}

    def mean(self, values: Array | float) -> Array:
        """For each row, the mean over its latent states."""
        return np.broadcast_to(values, (len(self.rows), len(self._node_weights))) @ self._node_weights

    def expected(self, path: Path, *, given_arrival: bool = False) -> Expected:
        """With ``given_arrival`` the path's rate is not needed: each row counts as one that takes it."""
        scope, meshes = self.scope(path), self._fitted.meshes
        rate = np.ones((1, 1)) if given_arrival else scope.evaluate(path.rate, path.name) * self._young_enough(path)
        moments = {name: (self._points[name], self._points[name] ** 2) for name in path.kept if name in meshes}
        for state in path.next:
            on_mesh, mean, mean_square = self._transition(scope, path, state)
            moments[state] = (mean, mean_square)
            rate = rate * on_mesh if meshes[state].eviction == "none" and not given_arrival else rate
        numbers = self.mean(rate)
        with np.errstate(all="ignore"):
            means = {
                name: (
                    np.nan_to_num(self.mean(rate * first) / numbers),
                    np.nan_to_num(self.mean(rate * second) / numbers),
                )
                for name, (first, second) in moments.items()
            }
        return Expected(path, self.rows, numbers, means)

    def dispersion(self, path: Path) -> Array:
        """The squared coefficient of variation of a path's rate among like individuals, which each draw their own."""
        vital, scope, spread = self._fitted.vital, self.scope(path), np.ones((1, 1))
        rate = scope.evaluate(path.rate, path.name)
        for name in sorted(vital.dependencies.closure(path.rate.names) & vital.families.keys()):
            family, parameters = scope.distribution(name)
            moved = scope.changed(name, scope.parameters, scope.conditions.with_rate_scaled(name, 1.001))
            with np.errstate(all="ignore"):
                elasticity = (moved.evaluate(path.rate, path.name) / rate - 1) / 0.001
                own = elasticity**2 * family.variance(parameters) / family.mean(parameters) ** 2
            spread = spread * (1 + np.where(np.isfinite(own), own, 0.0))
        return self.mean(spread - 1)

    def rate_values(self, path: Path) -> dict[str, Array]:
        """The mean of every rate that can be evaluated for these individuals, in the path or not."""
        found = {}
        for name in self._fitted.description.rates:
            with contextlib.suppress(IpmError, KeyError):
                found[name] = self.mean(self.scope(path)[name])
        return found

    def place_on(self, state: str, classes: Array) -> Array:
        """Where each individual lies among a state's classes, as a position that need not be whole."""
        return np.interp(np.nan_to_num(self.mean(self._points[state])), classes, np.arange(len(classes)))

    def _column(self, name: str) -> Array:
        values = self._observed.table.columns.get(name)
        return np.full(len(self.rows), np.nan) if values is None else values[self.rows]

    def _states(self) -> tuple[dict[str, Array], Array]:
        model, points = self._fitted.description, {}
        latents = [state for state in map(model.states.get, self.stage.states) if isinstance(state, Latent)]
        for name in self.stage.states:
            if not isinstance(state := model.states[name], Latent):
                values = self._column(name) if self._column(name).dtype == float else np.full(len(self.rows), np.nan)
                oldest = state.last if isinstance(state, Age) and state.absorbing else np.inf
                points[name] = np.minimum(values, oldest)[:, None]
        # One trait's distribution may rest on the next value of another, for which the observed one stands.
        for alias, name in self._fitted.dependencies.next_states.items():
            if alias not in points:
                values = self._observed.next_values.get(name, np.full(self._observed.table.size, np.nan))[self.rows]
                points[alias] = np.where(np.isnan(values), self._column(name), values)[:, None]
        nodes, weights = roots_hermitenorm(_NODES[min(len(latents), len(_NODES) - 1)])
        choices = np.array(list(itertools.product(range(len(nodes)), repeat=len(latents))), dtype=int)
        for column, latent in enumerate(latents):
            mean, sd = self._latent_scores(latent)
            points[latent.name] = mean[:, None] + sd[:, None] * nodes[choices[:, column]]
        return points, (weights / weights.sum())[choices].prod(axis=1)

    def _latent_scores(self, state: Latent) -> tuple[Array, Array]:
        """Each individual's mean and SD, in standard scores: from its own history, or else the stable population's."""
        fitted, reference, table = self._fitted, self._reference, self._observed.table
        scale = latent_sd(fitted.vital, state, fitted.estimate) or np.inf
        values = reference.kernels.structure.cells(fitted.estimate)[state.name].to_numpy() / scale
        weights = reference.stable_structure * ~np.isnan(values)
        centre = np.nansum(weights * values) / weights.sum()
        mean = np.full(len(self.rows), centre)
        sd = np.full(len(self.rows), np.sqrt(np.nansum(weights * (values - centre) ** 2) / weights.sum()))
        for name, group in fitted.vital.latent_rates.get(state.name, ())[:1]:
            rate = fitted.regressions[name]
            if set(rate.regression.spec.group_columns[group]) <= table.columns.keys():
                modes, levels = (x[self.rows] for x in row_effects(rate, group, table, rate.values))
                mean = np.where(levels >= 0, modes[:, 0] / scale, 0.0)
                sd = np.where(levels >= 0, rate.source.mode_sds[group][levels, 0] / scale, 1.0)
        return mean, sd

    def _own_covariates(self) -> dict[str, Array]:
        """The kernel holds a covariate at one value, but each individual is predicted at its own."""
        fitted, model, values = self._fitted, self._fitted.description, {}
        variables = {name for regression in fitted.vital.regressions.values() for name in regression.spec.variables}
        variables |= {name for totals in model.census_totals.values() for name in totals.all_columns}
        # A count of totals is for a whole plot. The value that the kernel gives its offset makes it one for a unit.
        of_totals = [x for x in fitted.vital.regressions.values() if model.table_of(x.spec) in model.census_totals]
        variables -= {
            name for x in of_totals for offset in x.spec.formulas["mu"].offsets for name in offset.expression.names
        }
        by_type = self._reference.kernels.conditions.yearly
        for name in sorted(variables & self._observed.table.columns.keys()):
            if fitted.dependencies.kinds.get(name) not in ("covariates", "totals") and name not in by_type:
                continue
            own = self._column(name)
            usable = ~is_missing(own)
            for levels in filter(None, (regression.levels(name) for regression in fitted.vital.regressions.values())):
                codes, distinct = pd.factorize(own)
                usable &= np.array([*(level_label(x) in levels for x in distinct), False])[codes]
            default = (
                by_type[name][self._observed.year_type[self.rows]] if name in by_type else model.covariates.get(name)
            )
            if default is not None or own.dtype == float:
                values[name] = np.where(usable, own, np.array(np.nan if default is None else default, dtype=own.dtype))
        return values

    def _own_effects(self) -> dict[tuple[str, str], Array]:
        fitted, table = self._fitted, self._observed.table
        return {
            (name, group): row_effects(rate, group, table, rate.values)[0][self.rows]
            for name, rate in fitted.regressions.items()
            for group, columns in rate.regression.spec.group_columns.items()
            if group not in fitted.dependencies.latents[name] and set(columns) <= table.columns.keys()
            if fitted.description.environment.by != group and (table.time != group or fitted.vital.years)
        }

    def _young_enough(self, path: Path) -> Array:
        """0 for those that the last age cuts off. An age beyond it counts only if a rate uses ages: 999 is a code."""
        kept = np.ones((len(self.rows), 1))
        for name in path.kept if not path.birth else ():
            if isinstance(age := self._fitted.description.states[name], Age) and not age.absorbing:
                beyond = np.greater_equal if name in self._fitted.dependencies.in_kernel else np.equal
                kept = kept * ~beyond(self._points[name], age.last)
        return kept

    def _transition(self, scope: Scope, path: Path, state: str) -> Array:
        """The chance of landing on the mesh, and the mean and mean square of the trait there."""
        vital, mesh = self._fitted.vital, self._fitted.meshes[state]
        shape, total = (len(self.rows), len(self._node_weights)), np.zeros((3, 1, 1))
        for share, part in vital.dependencies.parts(path.next[state]):
            (family, parameters), transform = scope.distribution(part.name), vital.transforms.get((part.name, state))
            states = {x: scope[x] for x in transform.response.names - {transform.column}} if transform else {}
            merged, codes = _merge_alike(
                {name: np.broadcast_to(x, shape).ravel() for name, x in (states | dict(parameters)).items()}
            )
            distribution = Distribution(family, {name: merged[name] for name in parameters})
            bins = Bins.on_scale(mesh, transform, merged)
            with np.errstate(all="ignore"):
                chances = bin_probabilities(distribution, bins)
                moments = [chances @ mesh.centres**power / chances.sum(axis=-1) for power in (1, 2)]
            on_mesh = 1 - functools.reduce(np.add, evicted(distribution, bins))
            total = total + share * np.array([on_mesh, *moments])[:, codes].reshape(3, *shape)
        return total


def _merge_alike(columns: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
    """The mean values of each set of rows that are nearly the same, and the set of each row."""
    size = len(next(iter(columns.values())))
    if size <= _MOST_DISTINCT:
        return dict(columns), np.arange(size)
    with np.errstate(all="ignore"):
        codes = group_codes([np.rint(_LEVELS * x / (np.nanmax(x) - np.nanmin(x))) for x in columns.values()])
    return {name: np.bincount(codes, x) / np.bincount(codes) for name, x in columns.items()}, codes


def individuals_by_stage(fitted: FittedModel, observed: Observed, reference: ConstantKernel) -> list[Individuals]:
    """Totals that the table does not have are those of the individuals at each census."""
    stages = [Individuals(fitted, observed, reference, k) for k in np.flatnonzero(observed.seen).tolist()]
    stages = [each for each in stages if len(each.rows)]
    model, dependencies = fitted.description, fitted.dependencies
    for name in dependencies.total_order if dependencies.density_dependent else ():
        if stages and name in stages[0].conditions.values:
            continue
        counted = [dependencies.counts_in(name, stage) for stage in model.stages]
        totals = np.zeros(len(observed.labels))
        for each in (each for each in stages if dependencies.counts_in(name, each.stage.name)):
            own = each.mean(each.scope().evaluate(model.totals[name], name)) * observed.counts[each.rows]
            totals += np.bincount(observed.census[each.rows], np.nan_to_num(own), len(totals))
        if (counted & ~observed.seen).any():  # Part of it cannot be seen, so its long-run mean stands in.
            totals[:] = reference.kernels.conditions.values[name][0]
        for each in stages:
            each.set_total(name, totals[observed.census[each.rows]])
    return stages
