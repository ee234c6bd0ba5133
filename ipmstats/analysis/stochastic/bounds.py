"""Limits that the structure of a population keeps to, whatever the order of years (Tuljapurkar 1989, 4.1).

A ratio a . n / b . n is at most r after any k years, from any start, if (a - r b)' K_1 ... K_k has no positive entry
for any choice of kernels. The recursion u' = max over the year types of K' u, entry by entry, is at least as great as
each of those vectors. So r is a bound once u has no positive entry, and the least such r is found by bisection.

This lets each cell meet a year type of its own. For a Leslie matrix the bounds are therefore never wider than
Tuljapurkar's (A5), which let each entry do so. It needs no age structure.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.stochastic.preconditions import require_unlimited, warn_if_constant
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError
from ipmstats.kernels.operator import Operator
from ipmstats.model.environment import AUTOREGRESSIVE

MAX_BOUND_NUMBERS = 2_000_000
_HALVINGS = 20
_MOST_YEARS = 1_000


def share_bounds(demography: Demography, codes: Array) -> tuple[Array, Array]:
    """The least and the greatest share of each class, where ``codes`` gives each cell's class."""
    require_unlimited(demography, "A bound on the structure")
    warn_if_constant(demography)
    (conditions, chances), drivers = demography.types, demography.structure.description.environment.covariates
    if conditions.effects or any(
        drivers[x].process == AUTOREGRESSIVE for x in drivers.keys() & conditions.values.keys()
    ):
        raise AnalysisError(
            "Normal variables have no greatest value, so the rates have no bounds to give the structure. Use year "
            "types or resampled covariates, or ask for quantiles of the structure.",
            code="undefined",
        )
    operators = [demography.mean_kernel.kernels.row_operator(row) for row in np.flatnonzero(chances).tolist()]
    if (count := int(codes.max()) + 1) * len(codes) * len(operators) > MAX_BOUND_NUMBERS:
        raise LimitError(
            f"Bounds on {count:,} classes of {len(codes):,} cells in {len(operators):,} kinds of year are past the "
            f"limit of {MAX_BOUND_NUMBERS:,} numbers. Name a state with fewer classes, or use a coarser mesh."
        )
    demography.run.require_survivors()
    members = codes == np.arange(count)[:, None]
    greatest = _greatest_shares(operators, np.vstack([~members, members]))
    return 1 - greatest[:count], greatest[count:]


def _greatest_shares(operators: Sequence[Operator], members: Array) -> Array:
    low, high = np.zeros(len(members)), np.ones(len(members))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        holds = _comes_to_hold(operators, members - middle[:, None])
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return high


def _comes_to_hold(operators: Sequence[Operator], excess: Array) -> Array:
    """For each row u, whether u . n is sure to be 0 or less in the end. One that stays undecided is not."""
    holds, undecided = np.zeros(len(excess), dtype=bool), np.arange(len(excess))
    for _ in range(_MOST_YEARS):
        holds[undecided] = excess.max(axis=1) <= 0
        mixed = (excess.max(axis=1) > 0) & (excess.min(axis=1) < 0)
        if not mixed.any():
            break
        undecided, excess = undecided[mixed], excess[mixed] / np.abs(excess[mixed]).max(axis=1, keepdims=True)
        excess = np.max([operator.apply(excess, transpose=True) for operator in operators], axis=0)
    return holds
