"""When the ESS is the strategy of greatest R0, and the search for that.

If K = P + g(totals) F, with one factor g on all births that no trait changes, a mutant invades an equilibrium just
when its R0 is greater than the resident's (Ellner & Rees 2006, appendix B).
"""

from __future__ import annotations

import numpy as np

from ipmstats.analysis.eigen import dominant_eigenpair_of
from ipmstats.analysis.evolution.invasion import ConstantResidentEnvironment, ResidentEnvironment
from ipmstats.arrays import Array
from ipmstats.kernels import loops
from ipmstats.kernels.adjoint import Adjoint
from ipmstats.kernels.builder import Kernels


def maximises_r0(resident: ResidentEnvironment) -> bool:
    structure, owners = resident.problem.demography.structure, resident.problem.traits.owners
    density_factors = structure.density_factors
    if (
        not isinstance(resident, ConstantResidentEnvironment)
        or density_factors is None
        or any(path.unsplit for path in structure.paths)
    ):
        return False
    if any(not owners.isdisjoint(structure.dependencies.closure(part.names)) for _, part in density_factors.constants):
        return False
    own = resident.kernel.kernels
    constants = Kernels(structure, own.parameters, own.conditions, factor_density=True).density_constants[0]
    factors: dict[int, tuple[object, ...]] = {}
    factor: list[object] = []
    for instruction, argument in density_factors.code.tolist():
        if instruction == loops.STORE:
            factors[argument], factor = tuple(factor), []
        else:
            factor.append((instruction, constants[argument] if instruction == loops.CONSTANT else argument))
    return sorted(factors) == np.flatnonzero(structure.births).tolist() and len(set(factors.values())) == 1


def r0_gradient(resident: ConstantResidentEnvironment, strategy: Array) -> Array:
    """d log R0 = v . (dP + dF / R0) n / v . b, for newborns b, their years of life n and their value v."""
    kernel, traits = resident.kernel_of(strategy), resident.problem.traits
    r0, newborn = kernel.next_generation
    births, fundamental_matrix = kernel.births, kernel.fundamental_matrix
    value = dominant_eigenpair_of(
        lambda v: fundamental_matrix.apply(births.apply(v, transpose=True), transpose=True), births.size
    )[1]
    adjoint = Adjoint(kernel.kernels, traits.owners)
    scales = np.where(kernel.kernels.structure.births, 1 / r0, 1.0)[None]
    lived, newborn_value = np.array([fundamental_matrix.apply(newborn)]), np.array([value / (value @ newborn)])
    adjoint.add(np.arange(1), scales, None, lived, newborn_value)
    return adjoint.by_parameters(traits.positions)
