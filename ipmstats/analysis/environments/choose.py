"""The environment that a model describes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ipmstats.analysis.environments.base import Environment
from ipmstats.analysis.environments.independent import Independent
from ipmstats.errors import ModelError, listing, suggest
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.environment import AVERAGE


def choose_environment(vital: VitalRates) -> Environment:
    spec = vital.description.environment
    chances = _chances(vital)
    vary = () if spec.constant == AVERAGE else spec.vary
    conditions = Conditions(np.arange(len(chances)), held=held_sources(vital, vary), chances=chances)
    if spec.constant not in (None, AVERAGE):
        return one_year(conditions, vital.year_position(str(spec.constant), "environment.constant"))
    if year_sources(vital) <= conditions.held:
        return one_year(conditions, 0)
    return Independent(conditions, chances)


def one_year(conditions: Conditions, year: int) -> Environment:
    """The constant environment of one year type."""
    return Independent(replace(conditions.take(slice(1)), years=np.array([year])), np.ones(1))


def year_sources(vital: VitalRates) -> frozenset[str]:
    """The rates, paths, totals, parameters and covariates through which years differ."""
    model, links = vital.description, vital.links
    own = [name for name in (*model.rates, *model.totals) if links.follows_year(name)]
    paths = [name for name, path in model.paths.items() if model.environment.by in path.rate.names]
    return (links.used | model.totals.keys()) & {*own, *model.yearly, *model.environment.covariates} | set(paths)


def held_sources(vital: VitalRates, vary: tuple[str, ...] | None) -> frozenset[str]:
    """The sources that are held at their average when only what ``vary`` names, and rests on, varies."""
    if vary is None:
        return frozenset()
    model, links, sources = vital.description, vital.links, year_sources(vital)
    known = [*model.rates, *model.paths, *model.yearly, *model.environment.covariates]
    varying: set[str] = set()
    for name in vary:
        if name not in known:
            raise ModelError(
                f"environment.vary: '{name}' is not a rate, path or yearly parameter. {suggest(name, known)}"
            )
        reached = links.closure([name]) if name in links.kinds else links.path_needs[name] | {name}
        if sources.isdisjoint(reached):
            raise ModelError(
                f"environment.vary: '{name}' is the same in every year. These vary: {listing(sorted(sources))}."
            )
        varying |= reached
    return sources - varying


def _chances(vital: VitalRates) -> np.ndarray:
    given, count = vital.description.environment.chances, max(len(vital.years), 1)
    if given is None:
        return np.full(count, 1 / count)
    chances = np.zeros(count)
    for year, chance in given.items():
        chances[vital.year_position(year, "environment.chances")] = chance
    return chances
