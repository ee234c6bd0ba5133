"""Kernels with some factors swapped for others. A kernel is linear in each factor, so these give exact derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.arrays import Array
from ipmstats.kernels.adjoint import taped_steps
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.operator import Factors, Operator
from ipmstats.kernels.structure import Structure


def factor_arrays(kernels: Kernels) -> list[Array]:
    """Each path's rates, and then each step's transitions."""
    factors = kernels.factors
    steps = range(len(factors.program.steps))
    return [*map(factors.rates, range(factors.paths)), *map(factors.transitions, steps)]


def mean_operator(
    structure: Structure, arrays: Sequence[Array], chances: Array, paths: Array | None = None
) -> Operator:
    """The mean over rows of the kernels with these factors, by the ``paths`` in a mask or else by all."""
    mask = np.ones(len(structure.paths)) if paths is None else paths
    return Factors.pack(structure.program, arrays).operator(np.outer(chances, mask))


def with_rates(kernel: ConstantKernel, rates: Mapping[int, Array]) -> Operator:
    """These paths alone, with other rates: (rows or 1, cells of the source stage) for each."""
    structure = kernel.kernels.structure
    arrays = [rates.get(slot, array) for slot, array in enumerate(factor_arrays(kernel.kernels))]
    return mean_operator(structure, arrays, kernel.chances, np.isin(np.arange(len(structure.paths)), list(rates)))


def perturbed_operator(kernel: ConstantKernel, moved: Kernels, owner: str) -> Operator:
    """The kernel after a tiny change to one rate, parameter or total.

    The rates are not checked, since a derivative exists even where survival is 1 or fecundity is 0.
    """
    structure, arrays = moved.structure, factor_arrays(kernel.kernels)
    paths = len(structure.paths)
    arrays[:paths] = map(moved.path_rate, range(paths))
    for step in np.flatnonzero(taped_steps(structure, [owner])[0] >= 0):
        arrays[paths + step] = moved.transition(int(step))
    return mean_operator(structure, arrays, kernel.chances)
