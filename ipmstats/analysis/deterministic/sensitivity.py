"""Derivatives of lambda by vital rates and by parameters: d lambda = v . dK w, where v . w = 1.

dK is that of the kernel as it is built, so the handling of eviction is differentiated too. Under density
dependence the totals stay where they are, so these are the derivatives for a rare copy of the resident.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic.modified_kernels import perturbed_operator
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, suggest
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.vital import VitalRates

STEP = 1e-6


def kernel_rates(vital: VitalRates) -> list[str]:
    """The rates whose means are in the kernel, and each parameter of each transition, as "growth.mu"."""
    dependencies, paths = vital.dependencies, vital.description.paths.values()
    drawn = {part.name for path in paths for rate in path.next.values() for _, part in dependencies.parts(rate)}
    as_mean = dependencies.closure(name for path in paths for name in path.rate.names).union(
        *(dependencies.needs[r] for r in drawn)
    )
    names = []
    for rate in vital.description.rates:
        names += [rate] if rate in as_mean else []
        if rate in drawn and rate in vital.families:
            names += [f"{rate}.{parameter}" for parameter in vital.families[rate].parameters]
    return names


def check_rate(vital: VitalRates, name: str, place: str) -> None:
    known = kernel_rates(vital)
    parts = [
        f"{r}.{p}"
        for r, family in vital.families.items()
        if r in vital.dependencies.in_kernel
        for p in family.parameters
    ]
    if name not in (*known, *parts):
        own = [other for other in known if other.startswith(f"{name}.")]
        remedy = f"Name a parameter of its distribution: {', '.join(own)}." if own else suggest(name, known, "rates")
        raise ModelError(f"{place}: the kernel uses no mean or distribution parameter called '{name}'. {remedy}")


def derivative(at: Callable[[float], Array], step: float, what: str) -> Array:
    """A central difference at 0 or, at the edge of the range in which ``at`` is defined, a one-sided one."""

    def tried(h: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                return at(h)
        except ModelError as error:
            if error.code != "bad-rate":
                raise
            return np.array(np.nan)

    slope = (tried(step) - tried(-step)) / (2 * step)
    for h in (step, -step):
        if not np.isfinite(slope).all():
            slope = np.where(np.isfinite(slope), slope, (4 * tried(h) - 3 * tried(0.0) - tried(2 * h)) / (2 * h))
    if not np.isfinite(slope).all():
        raise AnalysisError(f"There is no derivative by {what}: any change to it is out of range.", code="undefined")
    return slope


def by_cell(kernel: ConstantKernel, owner: str, moved: Callable[[float], Kernels], step: float = STEP) -> Array:
    """The derivative of lambda along ``moved``, in parts by the cell that individuals are in now."""
    value = kernel.reproductive_value
    slope = derivative(
        lambda h: perturbed_operator(kernel, moved(h), owner).apply(value, transpose=True), step, f"'{owner}'"
    )
    return slope * kernel.stable_structure


def rate_sensitivity(kernel: ConstantKernel, name: str) -> Array:
    """For each cell, d lambda / d rate there, with the same amount added in every year."""
    kernels, owner = kernel.kernels, name.partition(".")[0]
    check_rate(kernels.structure.vital, name, "rate")

    def moved(h: float) -> Kernels:
        return kernels.changed(owner, kernels.parameters, replace(kernels.conditions, shifted={name: h}))

    # A rate may span many orders of magnitude, so the step shrinks until that makes no difference.
    step = STEP * typical_size(kernels, name)
    slopes = by_cell(kernel, owner, moved, step)
    for _ in range(4):
        step /= 30
        finer = by_cell(kernel, owner, moved, step)
        if np.abs(finer - slopes).sum() <= 1e-6 * np.abs(finer).sum() + 1e-15 * kernel.growth_rate / step:
            break
        slopes = finer
    return slopes


def rate_elasticity(kernel: ConstantKernel, name: str) -> Array:
    """For each cell, d log lambda / d log rate there."""
    kernels, owner = kernel.kernels, name.partition(".")[0]
    check_rate(kernels.structure.vital, name, "rate")

    def moved(h: float) -> Kernels:
        return kernels.changed(owner, kernels.parameters, kernels.conditions.with_rate_scaled(name, 1 + h))

    return by_cell(kernel, owner, moved) / kernel.growth_rate


def parameter_sensitivities(kernel: ConstantKernel) -> Array:
    """d lambda / d parameter, for the whole vector."""
    owners = kernel.kernels.structure.vital.layout.owners
    return kernel.growth_rate * kernel.growth_adjoint(set(owners)).by_parameters(range(len(owners)))


def typical_size(kernels: Kernels, name: str) -> float:
    """The usual size of a rate, which sets the size of a step in it."""
    structure, (rate, _, part) = kernels.structure, name.partition(".")
    sizes = []
    for path, grid in zip(structure.paths, structure.grids, strict=True):
        if rate in structure.dependencies.path_needs[path.name]:
            scope = kernels.scope(grid)
            values = np.abs(scope.distribution(rate).parameters[part] if part else scope[rate]).ravel()
            sizes.append(values[np.isfinite(values)])
    return float(np.concatenate(sizes).mean()) or 1.0
