"""Deterministic dynamics: projection through time, transient indices, and the stability of an equilibrium."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.modified_kernels import perturbed_operator
from ipmstats.analysis.deterministic.sensitivity import STEP, derivative
from ipmstats.analysis.eigen import leading_eigenvalues
from ipmstats.analysis.equilibrium import FixedPoint
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError
from ipmstats.kernels.builder import Kernels

MAX_YEARS = 100_000
_SETTLED, _NEARLY_STABLE = 1e-9, 0.01
_LONGEST_TRANSIENT = 5_000


def kernel_for_starts(demography: Demography) -> ConstantKernel:
    """The kernel whose stable structure fills in a start: the mean one or, with no equilibrium, that when rare."""
    return demography.mean_kernel_or_none() or at_low_density(demography, 1.0)


def at_low_density(demography: Demography, individuals: float) -> ConstantKernel:
    conditions, chances = demography.types
    cells = demography.structure.space.size
    kernels = Kernels(demography.structure, demography.parameters, conditions)
    return ConstantKernel(kernels.with_totals_of(np.full(cells, individuals / cells)), chances)


def iterate_population(demography: Demography, start: Array, years: int) -> Iterator[tuple[Array, Array]]:
    """n(t + 1) = K(totals of n(t)) n(t), with K the mean over year types: the numbers and totals of each census."""
    if years > MAX_YEARS:
        raise LimitError(f"years: {years:,} is past the limit of {MAX_YEARS:,}. Ask for fewer.")
    conditions, chances = demography.types
    kernel = ConstantKernel(Kernels(demography.structure, demography.parameters, conditions), chances)
    numbers, totals = start, demography.structure.description.totals
    for year in range(years + 1):
        if not numbers.sum() < 1e250:
            raise LimitError(f"years: by year {year:,} the population is too large to count. Ask for fewer years.")
        kernels = kernel.kernels.with_totals_of(numbers)
        yield numbers, np.array([chances @ kernels.conditions.values[name] for name in totals])
        if demography.density_dependent:
            kernel = ConstantKernel(kernels, chances)
        numbers = kernel.operator.apply(numbers)


def transient_indices(demography: Demography, start: Array) -> dict[str, float]:
    """With N(t) = |K^t n| / (lambda^t |n|), the size relative to a population that started at the stable structure:

    reactivity: N(1). amplification, attenuation: the greatest and least N(t). inertia: its limit, v . n / |n|.
    distance: half the summed difference between the starting and the stable shares (Keyfitz's delta).
    convergence_time: the years after which that stays under 0.01. It is left out if that does not happen.
    """
    if demography.density_dependent:
        raise AnalysisError(
            "Transient indices compare a population with one that grows at lambda, and under density dependence none "
            "does. Use the projection itself, or fit.equilibrium().",
            code="density-dependent",
        )
    kernel = demography.mean_kernel
    stable, numbers = kernel.stable_structure, start / start.sum()
    inertia = float(kernel.reproductive_value @ numbers)
    sizes, distances = [], []
    for _ in range(_LONGEST_TRANSIENT):
        sizes.append(float(numbers.sum()))
        distances.append(float(np.abs(numbers / sizes[-1] - stable).sum()) / 2 if sizes[-1] > 1e-200 else 1.0)
        if len(sizes) > 1 and (distances[-1] < _SETTLED or sizes[-1] <= 1e-200):
            break
        numbers = kernel.operator.apply(numbers) / kernel.growth_rate
    indices = {
        "reactivity": sizes[1],
        "amplification": max(*sizes, inertia),
        "attenuation": min(*sizes, inertia),
        "inertia": inertia,
        "distance": distances[0],
    }
    far = np.flatnonzero(np.array(distances) >= _NEARLY_STABLE)
    if len(far) == 0 or distances[-1] < _NEARLY_STABLE / 10:
        indices["convergence_time"] = float(far[-1] + 1) if len(far) else 0.0
    return indices


def require_equilibrium(demography: Demography) -> FixedPoint:
    if not demography.density_dependent:
        raise AnalysisError(
            "Nothing limits this population, so it has no equilibrium. Use a total from [totals] in a rate, "
            "or ask for lambda.",
            code="not-density-dependent",
        )
    if demography.environment.varies:
        raise AnalysisError(
            "The years differ, so numbers never come to rest. Name a year, hold the rates with "
            "environment={'constant': 'average'}, or ask for the long-run mean with the metric 'population'.",
            code="environment-varies",
        )
    return demography.equilibrium


def jacobian_eigenvalue(fixed_point: FixedPoint) -> complex:
    """The eigenvalue of greatest modulus of J = K + sum over totals of Q W' (Ellner & Rees 2006, appendix B).

    W holds a total's weights, and Q = (dK / dtotal) n. Where weights rest on other totals, the chain rule applies.
    """
    kernel, numbers = fixed_point.kernel, fixed_point.population
    kernels = kernel.kernels
    names, weights = list(kernels.structure.description.totals), kernels.all_total_weights[0]

    def response(name: str, h: float) -> Array:
        conditions = kernels.conditions.with_values({name: kernels.conditions.values[name] + h})
        moved = kernels.changed(name, kernels.parameters, conditions)
        return np.concatenate(
            [perturbed_operator(kernel, moved, name).apply(numbers), moved.all_total_weights[0] @ numbers]
        )

    steps = STEP * (np.abs(weights) @ numbers)
    slopes = np.array(
        [
            derivative(functools.partial(response, name), step or STEP, f"total '{name}'")
            for name, step in zip(names, steps, strict=True)
        ]
    )
    by_numbers = np.linalg.solve(np.eye(len(names)) - slopes[:, len(numbers) :].T, weights)

    def jacobian(z: Array) -> Array:
        return kernel.operator.apply(z) + z @ by_numbers.T @ slopes[:, : len(numbers)]

    value = leading_eigenvalues(jacobian, len(numbers))[0]
    return complex(value.real, abs(value.imag))
