"""The environment that a model describes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmstats.analysis.environments.base import Environment
from ipmstats.analysis.environments.catastrophes import Regime, with_catastrophes
from ipmstats.analysis.environments.covariates import (
    WithResampledCovariates,
    autoregression,
    by_year_type,
    resampled_series,
)
from ipmstats.analysis.environments.independent import Independent
from ipmstats.analysis.environments.normal import NewEffects, WithNormalVariables
from ipmstats.analysis.environments.ordered import Markov, Repeating, autocorrelation_too_negative, year_process
from ipmstats.analysis.environments.spells import in_spells
from ipmstats.errors import ModelError, listing, suggest
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.environment import AUTOREGRESSIVE, AVERAGE, RESAMPLED


def choose_environment(vital: VitalRates) -> Environment:
    spec = vital.description.environment
    years = year_process(vital)
    if spec.spells is not None:
        assert isinstance(years, Markov)
        years = in_spells(vital, years)
    conditions, chances = years.types(np.empty(0))
    held = held_sources(vital, () if spec.constant == AVERAGE else spec.vary)
    yearly = {name: by_year_type(vital, driver, chances, held=name in held) for name, driver in spec.covariates.items()}
    regimes = [Regime(catastrophe) for catastrophe in spec.catastrophes.values()]
    for regime in regimes:
        at_rest = regime.at_rest(held=regime.spec.name in held)
        yearly |= {name: np.full(len(chances), value) for name, value in at_rest.items()}
    conditions = replace(conditions, held=held, yearly=yearly)
    if spec.constant not in (None, AVERAGE):
        return one_year(conditions, vital.year_position(str(spec.constant), "environment.constant"))
    varying = year_sources(vital) - held
    resampled, autoregressive = (
        {name: driver for name, driver in spec.covariates.items() if driver.process == process and name in varying}
        for process in (RESAMPLED, AUTOREGRESSIVE)
    )
    renewed = tuple(rate for rate in _rates_with_new_effects(vital) if rate in varying)
    wholly_new = {rate for rate in renewed if not follows_fixed_year(vital, rate)}
    if varying - {*resampled, *autoregressive, *wholly_new, *spec.catastrophes}:
        environment: Environment = replace(years, conditions=conditions)  # type: ignore[type-var]
        if isinstance(years, Markov) and years.transitions.min() < -1e-12:
            raise autocorrelation_too_negative(np.bincount(years.classes, chances))
    else:
        environment = one_year(conditions, 0)
        _refuse_unused_keys(vital, bool(varying), bool(renewed))
    if isinstance(environment, Repeating) and (renewed or resampled or autoregressive):
        raise ModelError(
            f"environment.sequence: a given sequence leaves nothing to chance, and "
            f"{listing([*renewed, *resampled, *autoregressive])} would be drawn. Remove one or the other."
        )
    if resampled:
        environment = WithResampledCovariates(environment, resampled_series(vital.description, resampled))
    if renewed or autoregressive:
        weights = np.ones(len(chances)) if spec.correlated else None
        effects = NewEffects(vital, renewed, weights, spec.autocorrelation or 0.0)
        environment = WithNormalVariables(environment, effects, autoregression(vital, autoregressive))
    return with_catastrophes(environment, regimes, varying)


def one_year(conditions: Conditions, year: int) -> Environment:
    """The constant environment of one year type, with the effects and covariates that it was observed to have."""
    row = conditions.take(slice(1))
    values = {name: value for name, value in row.values.items() if name not in row.yearly}
    return Independent(replace(row, years=np.array([year]), values=values, effects={}), np.ones(1))


def random_year_rates(vital: VitalRates) -> list[str]:
    """The rates in use that have a random effect of the year."""
    return [name for name in vital.regressions if name in vital.year_positions]


def follows_fixed_year(vital: VitalRates, rate: str) -> bool:
    """Whether a fitted rate has the year among its fixed terms."""
    return any(vital.description.environment.by in used.names for used in vital.dependencies.inputs[rate].values())


def _rates_with_new_effects(vital: VitalRates) -> list[str]:
    spec = vital.description.environment
    if spec.new_effects and not random_year_rates(vital):
        raise ModelError(f"environment.effects: no rate has a random effect to draw. Add (1 | {spec.by}) to a formula.")
    return random_year_rates(vital) if spec.new_effects else []


def _refuse_unused_keys(vital: VitalRates, varies: bool, renewed: bool) -> None:
    """Where all variation is drawn apart from the year types, a key about their order would do nothing."""
    spec = vital.description.environment
    for key in ("sequence", "spells", "transitions", "classes", "chances", *(() if renewed else ("autocorrelation",))):
        if varies and spec.vary is None and getattr(spec, key) is not None:
            raise ModelError(
                f"environment.{key}: this is about the year types, and nothing follows them: all that varies is drawn "
                "anew. Remove it. A covariate has an 'autocorrelation' of its own."
            )


def year_sources(vital: VitalRates) -> frozenset[str]:
    """The rates, paths, totals, parameters, covariates and catastrophes through which years differ."""
    model, dependencies = vital.description, vital.dependencies
    own = [name for name in (*model.rates, *model.totals) if dependencies.follows_year(name)]
    paths = [name for name, path in model.paths.items() if model.environment.by in path.rate.names]
    known = {*own, *model.yearly, *model.environment.covariates}
    return (dependencies.used | model.totals.keys()) & known | {*paths, *_catastrophes_behind(vital, dependencies.used)}


def _catastrophes_behind(vital: VitalRates, names: frozenset[str]) -> set[str]:
    return {each.name for each in vital.description.environment.catastrophes.values() if names & set(each.names)}


def held_sources(vital: VitalRates, vary: tuple[str, ...] | None) -> frozenset[str]:
    """The sources that are held at their average when only what ``vary`` names, and rests on, varies."""
    if vary is None:
        return frozenset()
    model, dependencies, sources = vital.description, vital.dependencies, year_sources(vital)
    known = [*model.rates, *model.paths, *model.yearly, *model.environment.variables]
    varying: set[str] = set()
    for name in vary:
        if name not in known:
            raise ModelError(
                f"environment.vary: '{name}' is not a rate, path or yearly parameter. {suggest(name, known)}"
            )
        reached = dependencies.closure([name]) if name in dependencies.kinds else dependencies.path_needs[name] | {name}
        reached |= _catastrophes_behind(vital, reached)
        if sources.isdisjoint(reached):
            raise ModelError(
                f"environment.vary: '{name}' is the same in every year. These vary: {listing(sorted(sources))}."
            )
        varying |= reached
    return sources - varying
