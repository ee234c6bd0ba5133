"""Derivatives of log lambda_s, from backward passes over one run (Tuljapurkar 1990; Ellner & Rees 2007).

Under density dependence the totals stay as they were, so these are the derivatives for a rare copy of the resident.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.sensitivity import STEP, kernel_rates, typical_size
from ipmstats.analysis.environments.choose import random_year_rates
from ipmstats.analysis.environments.normal import effect_loadings
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates

MAX_MATRIX_CELLS = 2_500

Perturb: TypeAlias = Callable[[Kernels, float], tuple[Array, Conditions]]


@dataclass(frozen=True)
class Perturbation:
    """A direction in which one rate, parameter or covariate, the ``owner``, is moved.

    ``apply(kernels, h)`` gives the parameters and conditions after a move of h, and ``step`` is the h for differences.
    """

    owner: str
    apply: Perturb
    step: float = STEP


def derivatives(demography: Demography, perturbations: Mapping[str, Perturbation]) -> dict[str, float]:
    """The derivative of log lambda_s along each perturbation, all from one backward pass."""
    found = dict.fromkeys(perturbations, 0.0)
    for adjoint in demography.run.adjoints({perturbation.owner for perturbation in perturbations.values()}):
        for name, perturbation in perturbations.items():
            moved = functools.partial(perturbation.apply, adjoint.kernels)
            found[name] += adjoint.by_change(perturbation.owner, moved, perturbation.step)
    return found


def parameter_perturbation(vital: VitalRates, owner: str, direction: Array, step: float = STEP) -> Perturbation:
    """A change of one owner's parameters. New year effects keep their standard scores, and so follow their SDs."""

    def moved(kernels: Kernels, h: float) -> tuple[Array, Conditions]:
        parameters, conditions = kernels.parameters + h * direction, kernels.conditions
        if owner in conditions.effects:
            scores = conditions.effects[owner] @ np.linalg.pinv(effect_loadings(vital, kernels.parameters, owner))
            effects = scores @ effect_loadings(vital, parameters, owner)
            conditions = replace(conditions, effects={**conditions.effects, owner: effects})
        return parameters, conditions

    return Perturbation(owner, moved, step)


def rate_scaling(name: str) -> Perturbation:
    """A proportional change in a rate."""

    def moved(kernels: Kernels, h: float) -> tuple[Array, Conditions]:
        return kernels.parameters, kernels.conditions.with_rate_scaled(name, 1 + h)

    return Perturbation(name.partition(".")[0], moved)


def by_parameter(demography: Demography) -> dict[str, float]:
    vital, values = demography.structure.vital, demography.parameters
    perturbations = {
        name: parameter_perturbation(
            vital, owner, np.arange(len(values)) == position, STEP * max(1.0, abs(values[position]))
        )
        for position, (name, owner) in enumerate(zip(vital.layout.names, vital.layout.owners, strict=True))
    }
    return derivatives(demography, perturbations)


def rate_elasticities(demography: Demography) -> dict[str, float]:
    return derivatives(demography, {name: rate_scaling(name) for name in kernel_rates(demography.structure.vital)})


def rate_slopes(demography: Demography) -> dict[str, float]:
    """The derivative by an amount added to each rate in every state and year, for rates that use no total."""
    vital, perturbations = demography.structure.vital, {}
    for name in kernel_rates(vital):
        owner = name.partition(".")[0]
        if vital.dependencies.needs[owner].isdisjoint(vital.description.totals):

            def moved(kernels: Kernels, h: float, name: str = name) -> tuple[Array, Conditions]:
                return kernels.parameters, replace(kernels.conditions, shifted={name: h})

            perturbations[name] = Perturbation(owner, moved, STEP * typical_size(demography.mean_kernel.kernels, name))
    return derivatives(demography, perturbations)


def year_entries(vital: VitalRates, owner: str) -> Array:
    """(years, terms): the positions of a yearly parameter's values, or of a rate's year effects."""
    if owner not in vital.regressions:
        return vital.year_positions[owner][:, None]
    positions = np.arange(len(vital.layout.names))[vital.layout.slices[owner]]
    return vital.regressions[owner].effects(positions, str(vital.description.environment.by))[
        vital.year_positions[owner]
    ]


def by_mean_and_spread(demography: Demography) -> dict[str, float]:
    """For each yearly parameter, random year effect and covariate, two derivatives.

    "NAME.mean": by an amount added in every year. "NAME.sd": by the log of a factor on its deviations from the mean.
    """
    vital, (types, chances) = demography.structure.vital, demography.types
    perturbations = {}
    for owner in (
        *(name for name in vital.year_positions if name not in vital.regressions),
        *random_year_rates(vital),
    ):
        if owner in types.effects:
            perturbations[f"{owner}.mean"] = _on_effects(owner, lambda x, h: x + h * (np.arange(x.shape[1]) == 0))
            perturbations[f"{owner}.sd"] = _on_effects(owner, lambda x, h: x * (1 + h))
            continue
        entries, (level, spread) = year_entries(vital, owner), np.zeros((2, len(demography.parameters)))
        weights = types.chances if owner in types.held else np.bincount(types.years, chances, len(entries))
        values = np.nan_to_num(demography.parameters[entries])
        level[entries[:, 0]], spread[entries] = 1.0, values - weights @ values
        perturbations[f"{owner}.mean"], perturbations[f"{owner}.sd"] = (
            parameter_perturbation(vital, owner, level),
            parameter_perturbation(vital, owner, spread),
        )
    for name in sorted(vital.description.environment.covariates.keys() & vital.dependencies.used):
        values = types.values.get(name, types.yearly[name][types.years])
        mean = float((types.chances @ types.yearly[name]) if name in types.held else chances @ values)
        perturbations[f"{name}.mean"] = _on_covariate(name, lambda x, h: x + h, STEP * (np.abs(values).max() or 1.0))
        perturbations[f"{name}.sd"] = _on_covariate(name, lambda x, h, mean=mean: x + h * (x - mean), STEP)  # type: ignore[misc]
    return derivatives(demography, perturbations)


def _on_effects(rate: str, change: Callable[[Array, float], Array]) -> Perturbation:
    def moved(kernels: Kernels, h: float) -> tuple[Array, Conditions]:
        effects = kernels.conditions.effects
        return kernels.parameters, replace(kernels.conditions, effects={**effects, rate: change(effects[rate], h)})

    return Perturbation(rate, moved)


def _on_covariate(name: str, change: Callable[[Array, float], Array], step: float) -> Perturbation:
    def moved(kernels: Kernels, h: float) -> tuple[Array, Conditions]:
        old = kernels.conditions
        if name in old.values:
            return kernels.parameters, old.with_values({name: change(old.values[name], h)})
        return kernels.parameters, replace(old, yearly={**old.yearly, name: change(old.yearly[name], h)})

    return Perturbation(name, moved, step)


def by_path_and_cell(demography: Demography) -> Array:
    """(paths, cells): the elasticity of each path from each cell. They sum to 1."""
    structure = demography.structure
    found = np.zeros((len(structure.paths), structure.space.size))
    for adjoint in demography.run.adjoints(()):
        for position, path in enumerate(structure.paths):
            products = adjoint.factors.rates(position) * adjoint.kernels.factors.rates(position)
            found[position, structure.space.blocks[path.source].cells] += products.sum(axis=0)
    return found


def by_path_of_mean(demography: Demography) -> Array:
    """For each path, the elasticity to its mean: E[v_{t+1} . mean kernel n_t / v_{t+1} . K_t n_t].

    The rest of the path's elasticity is that to its deviations from the mean.
    """
    run, paths = demography.run, len(demography.structure.paths)
    if not demography.density_dependent or demography.constant:
        mean = demography.mean_kernel.operator
    elif (kernels := run.sequence.shared_kernels) is not None:
        weights = np.zeros((kernels.conditions.rows, paths))
        np.add.at(
            weights, run.years.rows, run.years.weights[:, None] * kernels.scales(run.years.rows, run.sequence.totals)
        )
        mean = kernels.factors.operator(weights)
    else:
        raise AnalysisError(
            "Elasticities to the mean and the variability of a path need year types, and density that only scales "
            "whole paths. Ask for those of the yearly parameters.",
            code="undefined",
        )
    found = np.zeros(paths)
    for backward in run.backward(keep_values=True):
        before = backward.segment.structures[:-1]
        found += [(mean.only(mask).apply(before) * backward.values).sum() for mask in np.eye(paths)]
    return found


def by_entry(demography: Demography, paths: Sequence[int] | None) -> Array:
    """(to, from): the derivative by each entry of the kernel or, given ``paths``, the elasticity of their part."""
    cells = demography.structure.space.size
    if cells > MAX_MATRIX_CELLS:
        raise LimitError(
            f"A matrix over {cells:,} cells is past the limit of {MAX_MATRIX_CELLS:,}. Ask for elasticities by state."
        )
    found = np.zeros((cells, cells))
    for backward in demography.run.backward(keep_values=True):
        segment, before = backward.segment, backward.segment.structures[:-1]
        if paths is None:
            found += backward.values.T @ before
            continue
        for row, path in itertools.product(np.unique(segment.rows), paths):
            years = segment.rows == row
            kernel = segment.kernels.row_operator(row, np.arange(segment.scales.shape[1]) == path).dense()
            found += kernel * ((backward.values[years].T * segment.scales[years, path]) @ before[years])
    return found
