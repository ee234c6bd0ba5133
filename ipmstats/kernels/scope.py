"""The value of every name in a model, at given states, for one parameter vector."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.errors import IpmError, ModelError, suggest
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.group_mixture import over_groups
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.tabulated import Tabulated
from ipmstats.kernels.vital import VitalRates
from ipmstats.kernels.year_average import average_year, weighted_mean
from ipmstats.model.dependencies import STAGE
from ipmstats.model.operations import is_text
from ipmstats.model.rates import Aggregate, Average, Formula, Function, Given, OverMesh, Quantile, Value
from ipmstats.model.states import Covariates, Latent
from ipmstats.rates.empty_cells import cells_reached, explain
from ipmstats.rates.families.base import OutcomeDistribution
from ipmstats.rates.regression import DesignMatrices

SCALE_PREFIX = "`factor "  # With a rate's name after it, the factor by which the conditions scale that rate.
_MOST_CACHED_ROWS = 256
_MOST_CACHED_DESIGNS = 2_000


class Distribution(NamedTuple):
    family: OutcomeDistribution
    parameters: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Grid:
    """Where rates are evaluated: a mesh, or a list of individuals.

    points: each state's values (standard scores for a latent one), and any next values. The arrays have
        ``ndim`` axes and broadcast against each other. Axis 0 has length 1: it is for the rows of the conditions.
    """

    stage: str
    points: Mapping[str, Array]
    ndim: int
    covariates: Covariates
    designs: dict[Hashable, DesignMatrices] = field(default_factory=dict)


class Scope(Mapping[str, Any]):
    """Evaluates a name when it is first asked for, and only over the axes that it depends on."""

    def __init__(self, vital: VitalRates, grid: Grid, parameters: Array, conditions: Conditions) -> None:
        self.vital, self.grid, self.parameters, self.conditions = vital, grid, parameters, conditions
        self._model = vital.description
        self._values: dict[str, Any] = {}
        self._distributions: dict[str, Distribution] = {}
        self._tables: dict[str, tuple[Array, float, float]] = {}
        self._pinned_year: int | None = None  # The one year that all rows take, while a held rate is averaged.

    def __iter__(self) -> Iterator[str]:
        return iter(self.vital.dependencies.kinds)

    def __len__(self) -> int:
        return len(self.vital.dependencies.kinds)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            if name == self._model.environment.by:
                return self._by_row(self.vital.year_values[self._years()])
            pinned, self._pinned_year = self._pinned_year, None
            self._values[name] = self._find(name)
            self._pinned_year = pinned
        return self._values[name]

    def changed(self, owner: str, parameters: Array, conditions: Conditions) -> Scope:
        """This scope after a change to one rate or parameter. What does not rest on it is kept."""
        scope = Scope(self.vital, self.grid, parameters, conditions)
        dependencies = self.vital.dependencies
        moved = {owner, *dependencies.latents.get(owner, {}).values()}

        def unaffected(name: str) -> bool:
            return (
                name not in moved
                and moved.isdisjoint(dependencies.needs.get(name, ()))
                and not name.startswith(SCALE_PREFIX)
            )

        scope._values = {name: value for name, value in self._values.items() if unaffected(name)}
        scope._distributions = {name: value for name, value in self._distributions.items() if unaffected(name)}
        return scope

    def evaluate(self, formula: Formula, owner: str) -> Array:
        """An expression that belongs to the rate, path or total ``owner``."""
        if owner in self.conditions.held and self._model.environment.by in formula.names:
            return self._mean_over_years(lambda: {"": self._run(formula, self)})[""]
        return self._run(formula, self)

    def distribution(self, rate: str) -> Distribution:
        """The distribution of a fitted or given rate, or of an integral."""
        if rate not in self._distributions:
            spec = self._model.rates[rate]
            family: OutcomeDistribution
            with np.errstate(all="ignore"):
                if isinstance(spec, Given):
                    family, parameters = Distribution(self.vital.families[rate], self._given(spec))
                elif isinstance(spec, OverMesh):
                    family = Tabulated(*self._over_mesh(spec))
                    parameters = family.rows
                else:
                    family, parameters = self._fitted(rate)
            if self.conditions.scaled or self.conditions.shifted or self._model.environment.catastrophes:
                parameters = {
                    name: self._scale_and_shift(f"{rate}.{name}", value) for name, value in parameters.items()
                }
            self._distributions[rate] = Distribution(family, parameters)
        return self._distributions[rate]

    def factor(self, name: str) -> Array | float:
        """The factor on a rate, or on one parameter of its distribution: that of a what-if, and of any catastrophe."""
        factor = self.conditions.scaled.get(name, 1.0)
        for catastrophe in self._model.environment.catastrophes.values():
            if name in catastrophe.scale:
                factor = factor * (1 + self[catastrophe.name] * (catastrophe.scale[name] - 1))
        return factor

    def _find(self, name: str) -> Any:
        model, conditions = self._model, self.conditions
        if name in model.rates:
            return self._scale_and_shift(name, self._mean(name))
        if isinstance(state := model.states.get(name), Latent):
            return self.grid.points[name] * latent_sd(self.vital, state, self.parameters)
        if name in self.grid.points:
            return self.grid.points[name]
        if name in conditions.values:
            return self._by_row(conditions.values[name])
        if name in model.parameters:
            return self.parameters[self.vital.layout.positions[name]]
        if name in model.yearly or name in conditions.yearly:
            given = conditions.yearly
            return self._of_year(
                name, given[name] if name in given else self.parameters[self.vital.year_positions[name]]
            )
        if name in self.grid.covariates or name in model.covariates:
            return {**model.covariates, **self.grid.covariates}[name]
        if name == STAGE:
            return self.grid.stage
        if name.startswith(SCALE_PREFIX):
            return self.factor(name.removeprefix(SCALE_PREFIX))
        users = [rate for rate, needs in self.vital.dependencies.needs.items() if name in needs and rate in model.rates]
        is_total = any(name in totals.all_columns for totals in model.census_totals.values())
        per = f'If a count is for each unit of it, fit a count family with per = "{name}" instead. ' * is_total
        per = self.vital.dependencies.trials_remedy(name) or per
        raise ModelError(
            f"{f'rates.{users[0]}' if users else 'covariates'}: '{name}' has no value in the kernel. {per}Make it a "
            f"state, hold it at a value with [covariates] {name} = ..., or, if it is the year, add [environment] "
            f'by = "{name}". {suggest(name, model.states, "states")}',
            code="no-value",
        )

    def _of_year(self, name: str, values: Array) -> Array:
        """From a value for each year type, that of each row; or their mean, if ``name`` is held."""
        conditions = self.conditions
        if name in conditions.held:
            return conditions.chances[conditions.chances > 0] @ values[conditions.chances > 0]
        return self._by_row(values[conditions.years])

    def _scale_and_shift(self, name: str, value: Array) -> Array:
        """Apply any factor and added term that the conditions put on this rate or parameter."""
        factor, term = self.factor(name), self.conditions.shifted.get(name, 0.0)
        return value * factor + term if isinstance(factor, np.ndarray) or factor != 1 or term else value

    def _mean(self, name: str) -> Any:
        rate = self._model.rates[name]
        if isinstance(rate, Value):
            return self.evaluate(rate.value, name)
        if isinstance(rate, Aggregate):
            if rate.by is None:
                return self.parameters[self.vital.layout.positions[name]]
            return self._of_year(name, self.parameters[self.vital.year_positions[name]])
        if isinstance(rate, Average):
            return sum(weight * self[part] for part, weight in rate.weights.items())
        if isinstance(rate, OverMesh):
            values, lower, upper = self._over_mesh(rate)
            return values.max(axis=-1) if rate.summary == "maximum" else values.mean(axis=-1) * (upper - lower)
        family, parameters = self.distribution(rate.of if isinstance(rate, Quantile) else name)
        with np.errstate(all="ignore"):
            if isinstance(rate, Quantile):
                return family.quantile(self.evaluate(rate.share, name), parameters)
            return family.mean(parameters)

    def _over_mesh(self, rate: OverMesh) -> tuple[Array, float, float]:
        """The rate's expression at the centre of each of its trait's bins, on a new last axis, and the limits."""
        if rate.name not in self._tables:
            trait = self.vital.dependencies.trait_of(rate)
            assert trait.lower is not None and trait.upper is not None and trait.points is not None
            centres = Mesh(trait.lower, trait.upper, trait.points, "midpoint", "none").centres
            points = {name: values[..., None] for name, values in self.grid.points.items()}
            points |= dict.fromkeys(self.vital.dependencies.bound[rate.name], centres[(None,) * self.grid.ndim])
            grid = Grid(self.grid.stage, points, self.grid.ndim + 1, self.grid.covariates)
            values = Scope(self.vital, grid, self.parameters, self.conditions).evaluate(rate.expression, rate.name)
            self._tables[rate.name] = values * np.ones(trait.points), trait.lower, trait.upper
        return self._tables[rate.name]

    def _given(self, rate: Given) -> dict[str, Array]:
        def parameters() -> dict[str, Array]:
            mu = self._run(rate.parameters["mu"], self)
            rest = {name: formula for name, formula in rate.parameters.items() if name != "mu"}
            return {"mu": mu} | {
                name: self._run(formula, {n: mu if n == "mu" else self[n] for n in formula.names})
                for name, formula in rest.items()
            }

        return self._mean_over_years(parameters) if self._is_held(rate.name) else parameters()

    def _fitted(self, name: str) -> Distribution:
        regression = self.vital.regressions[name]
        values = self.parameters[self.vital.layout.slices[name]]
        design: DesignMatrices | None = None

        def predictors() -> dict[str, Array]:
            nonlocal design
            design = self._design(name)
            return regression.linear_predictors(design, values, self._effects(name, values))

        if self._is_held(name):
            natural = average_year(self.vital, name, self._each_year(predictors), self.conditions.chances)
        else:
            natural = {p: regression.family.inverse_link(p, eta) for p, eta in predictors().items()}
        assert design is not None
        parameters = natural | design.known
        if not regression.spec.average_groups or not (groups := self._free_groups(name)):
            return Distribution(regression.family, parameters)
        return Distribution(*over_groups(regression, design, values, parameters, groups))

    def _free_groups(self, name: str) -> list[str]:
        groups = self.vital.dependencies.free_groups(name, self.grid.covariates)
        return [group for group in groups if (name, group) not in self.conditions.group_effects]

    def _is_held(self, rate: str) -> bool:
        return rate in self.conditions.held and self.vital.dependencies.follows_year(rate)

    def _design(self, name: str) -> DesignMatrices:
        inputs = self.vital.dependencies.inputs[name]
        key = self._design_key(name)
        if key in self.grid.designs:
            return self.grid.designs[key]
        known: Mapping[str, Any] = self
        if name in self.vital.rate_year_values:
            year = self._by_row(self.vital.rate_year_values[name][self._years()])
            known = {
                used: year if used == self._model.environment.by else self[used]
                for x in inputs.values()
                for used in x.names
            }
        values = {variable: self._full(expression.evaluate(known)) for variable, expression in inputs.items()}
        regression = self.vital.regressions[name]
        if regression.empty and not self.vital.dependencies.is_conditional(name):
            for cell, _ in cells_reached(regression.empty, regression.bases, values):
                if cell.parameter == "mu" or regression.family.support == "continuous":
                    raise ModelError(explain(cell, regression.spec, self._model.environment.by), code="unfitted-level")
        design = regression.design(values)
        if key is not None and len(self.grid.designs) < _MOST_CACHED_DESIGNS:
            self.grid.designs[key] = design
        return design

    def _design_key(self, name: str) -> Hashable | None:
        """The key under which a rate's design matrices are cached, or None if they cannot be.

        They can be cached if they depend on nothing but the grid and the year.
        """
        model, kinds = self._model, self.vital.dependencies.kinds
        by_year = False
        for expression in self.vital.dependencies.inputs[name].values():
            for used in expression.names:
                if used == model.environment.by:
                    by_year = True
                elif kinds.get(used) not in ("states", "covariates", STAGE) or isinstance(
                    model.states.get(used), Latent
                ):
                    return None
        if not by_year:
            return name
        return (name, self._years().tobytes()) if len(self._years()) <= _MOST_CACHED_ROWS else None

    def _effects(self, name: str, values: Array) -> dict[str, Array]:
        """The random effects of a fitted rate. Groups that are absent count as 0."""
        regression, effects = self.vital.regressions[name], {}
        for group in regression.spec.groups:
            if (name, group) in self.conditions.group_effects:
                effects[group] = self._by_row(self.conditions.group_effects[name, group])
            elif group in self.vital.dependencies.latents[name]:
                scores = self.grid.points[self.vital.dependencies.latents[name][group]]
                effects[group] = scores[..., None] * np.sqrt(regression.effect_covariance(values, group)[0, 0])
            elif group == self._model.environment.by:
                if name not in self.conditions.effects:
                    modes = regression.effects(values, group)
                    effects[group] = self._by_row(modes[self.vital.year_positions[name][self._years()]])
                elif name not in self.conditions.held:
                    effects[group] = self._by_row(self.conditions.effects[name])
            elif group in self.grid.covariates or group in self._model.covariates:
                level, levels = level_label(self[group]), list(regression.levels(group) or ())
                if level not in levels:
                    raise ModelError(
                        f"covariates.{group}: '{name}' was not fitted for {level}. {suggest(level, levels, 'levels')}"
                    )
                effects[group] = self._by_row(regression.effects(values, group)[[levels.index(level)]])
        return effects

    def _years(self) -> Array:
        return self.conditions.years if self._pinned_year is None else np.array([self._pinned_year])

    def _each_year(self, compute: Callable[[], dict[str, Array]]) -> dict[int, dict[str, Array]]:
        """The result in each year type that has a chance, by its position."""
        results = {}
        for year in np.flatnonzero(self.conditions.chances).tolist():
            self._pinned_year = year
            results[year] = compute()
        self._pinned_year = None
        return results

    def _mean_over_years(self, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        return weighted_mean(self._each_year(compute), self.conditions.chances)

    def _by_row(self, values: Array) -> Array:
        return values.reshape(values.shape[:1] + (1,) * (self.grid.ndim - 1) + values.shape[1:])

    def _full(self, value: Array) -> Array:
        return value.reshape((1,) * (self.grid.ndim - value.ndim) + value.shape)

    def _run(self, formula: Formula, values: Mapping[str, Any]) -> Array:
        if not isinstance(formula, Function):
            result = formula.evaluate(values)
            if result.dtype == object:
                raise ModelError(f"{formula.place}: this gives text, and a number is needed.")
            return result
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in formula.names))
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(formula.evaluate(values), dtype=float), shape)
        except IpmError:
            raise
        except Exception as error:
            raise ModelError(
                f"{formula.place}: the function failed with {error!r}. It is given arrays, and must work "
                "element by element: use numpy.where in place of 'if'."
            ) from error


def latent_sd(vital: VitalRates, state: Latent, parameters: Array) -> float:
    """The SD of a latent state. Where it drives several fitted rates, that of the first."""
    layout = vital.layout
    if state.sd is None:
        rate, group = vital.latent_rates[state.name][0]
        return float(np.sqrt(vital.regressions[rate].effect_covariance(parameters[layout.slices[rate]], group)[0, 0]))
    sd = float(state.sd.evaluate({name: parameters[layout.positions[name]] for name in state.sd.names}))
    if sd < -1e-3:  # A central difference at 0 steps just below it.
        raise ModelError(f"states.{state.name}.sd: {state.sd} is {sd:g}, and an SD cannot be negative.")
    return sd


def shifted_grid(grid: Grid, state: str, offset: float) -> Grid:
    """The grid with one trait moved within its bins."""
    return replace(grid, points={**grid.points, state: grid.points[state] + offset}, designs={})


def rate_at(
    vital: VitalRates, parameters: Array, conditions: Conditions, rate: str, points: Mapping[str, Array]
) -> Array:
    """(rows or 1, points): a rate's mean, or a parameter such as "growth.sigma", at a list of points.

    ``points`` has a value for each state, covariate and total that the rate needs. A latent state is in its own
    units, and is 0 unless given.
    """
    model, (name, _, part) = vital.description, rate.partition(".")
    needs = vital.dependencies.needs[name]
    for given in points:
        if given not in needs and given not in model.states:
            usable = sorted(needs - model.rates.keys() - model.parameters.keys() - model.yearly.keys())
            raise ModelError(f"'{name}' does not depend on '{given}'. {suggest(given, usable)}")
    values = {key: np.asarray(x, dtype=object if is_text(x) else float)[None] for key, x in points.items()}
    for key, state in model.states.items():
        if isinstance(state, Latent):
            values[key] = values.get(key, np.zeros((1, 1))) / (latent_sd(vital, state, parameters) or 1.0)
    for key in sorted(needs - values.keys()):
        if vital.dependencies.kinds.get(key) in ("states", "totals"):
            raise ModelError(f"'{name}' depends on '{key}', so give its values, as in {key}=[...].")
    scope = Scope(vital, Grid(next(iter(model.stages)), values, 2, {}), parameters, conditions)
    return np.atleast_2d(scope.distribution(name).parameters[part] if part else scope[name])
