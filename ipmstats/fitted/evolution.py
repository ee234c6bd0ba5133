"""A scenario as the resident: from the strategies that a user names to invasion fitness and the ESS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ipmstats.analysis.evolution import landscapes, locus
from ipmstats.analysis.evolution.ess_search import find_ess
from ipmstats.analysis.evolution.invasion import InvasionProblem
from ipmstats.analysis.evolution.results import Ess, FitT
from ipmstats.analysis.evolution.traits import Traits, by_name, choose_traits, traits_named
from ipmstats.analysis.metrics.evolution import gradient_with_errors
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, collect, warn
from ipmstats.fitted.scenario import Scenario
from ipmstats.results import Estimate

Strategy: TypeAlias = "Mapping[str, float] | pd.Series"
Names: TypeAlias = str | Sequence[str] | None
Bounds: TypeAlias = Mapping[str, Sequence[float]] | None


def ess(scenario: Scenario, fit: FitT, parameters: Names, bounds: Bounds, start: Strategy | None) -> Ess[FitT]:
    """``fit`` is the scenario's public face, which the result hands back."""
    with collect(forward=True) as notices:
        demography = scenario.demography()
        traits, first = choose_traits(demography.structure, parameters, bounds), None
        if start is not None:
            first = traits.read(start, traits.clip(scenario.vector[traits.positions]), "start")
            if not np.array_equal(first, traits.clip(first)):
                raise ModelError(f"start: {traits.describe(first)} is outside the bounds. Start within them.")
        finding = find_ess(demography, traits, first)
        if finding.verdict != "ess":
            warn(f"ess-{finding.verdict}", finding.message)
    return Ess(finding, fit, _covariance(scenario, traits), tuple(notices))


def invasion_fitness(scenario: Scenario, mutant: Strategy, resident: Strategy) -> Estimate:
    problem = _invasion_problem(scenario, {"mutant": mutant, "resident": resident})
    common = problem.traits.read(resident, problem.estimate, "resident")
    return problem.resident_environment(common).fitness(problem.traits.read(mutant, common, "mutant"))


def selection_gradient(scenario: Scenario, parameters: Names) -> dict[str, Estimate]:
    demography = scenario.demography()
    problem = InvasionProblem(demography, choose_traits(demography.structure, parameters, {}))
    return gradient_with_errors(problem.resident_environment(problem.estimate))


def fitness_landscape(scenario: Scenario, values: Mapping[str, object], resident: Strategy) -> landscapes.Landscape:
    problem = _invasion_problem(scenario, {"values": values, "resident": resident})
    if len(values) not in (1, 2):
        raise ModelError(f"values: a landscape has one or two parameters, not {len(values)}.")
    axes = {name: landscapes.read_axis(axis, f"values.{name}") for name, axis in values.items()}
    return landscapes.landscape(problem, problem.traits.read(resident, problem.estimate, "resident"), axes)


def pairwise_invasibility(scenario: Scenario, parameter: str, values: object) -> landscapes.Invasibility:
    if not isinstance(parameter, str):
        raise ModelError(f"parameter: name one parameter, not {parameter!r}.")
    problem = _invasion_problem(scenario, {"parameter": {parameter: 0}})
    return landscapes.invasibility(problem, landscapes.read_axis(values, "values"))


def ess_by_year(
    scenario: Scenario, parameters: Names, bounds: Bounds, metrics: Sequence[NamedMetric]
) -> landscapes.EssByYear:
    with collect(forward=True):
        demography = scenario.demography()
        return landscapes.ess_by_year(demography, choose_traits(demography.structure, parameters, bounds), metrics)


def one_locus(scenario: Scenario, genotypes: Mapping[str, Strategy], clonal: Sequence[str]) -> locus.OneLocus:
    if not isinstance(genotypes, Mapping) or set(genotypes) != set(locus.GENOTYPES):
        raise ModelError("genotypes: give the parameters of each of 'AA', 'Aa' and 'aa', with {} for no change.")
    given = {f"genotypes.{name}": genotypes[name] for name in locus.GENOTYPES}
    problem = _invasion_problem(scenario, given)
    strategies = [problem.traits.read(strategy, problem.estimate, place) for place, strategy in given.items()]
    return locus.one_locus(problem, strategies, clonal)


def _invasion_problem(scenario: Scenario, given: Mapping[str, object]) -> InvasionProblem:
    """Its traits are all that the arguments in ``given`` name, in order."""
    demography, names = scenario.demography(), list[str]()
    for place, strategy in given.items():
        names += traits_named(demography.structure, list(by_name(strategy, place)), place).names
    return InvasionProblem(demography, traits_named(demography.structure, list(dict.fromkeys(names)), "parameters"))


def _covariance(scenario: Scenario, traits: Traits) -> Array | None:
    """The sampling covariance of the traits, if they are at their estimates and each has a standard error."""
    fitted, positions = scenario.fitted, list(traits.positions)
    if scenario.draw is not None or not np.array_equal(scenario.vector[positions], fitted.estimate[positions]):
        return None
    covariance = fitted.covariance(positions)
    usable = np.isfinite(covariance).all() and np.diag(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0
    return covariance if usable else None
