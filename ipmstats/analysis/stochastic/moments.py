"""The first two moments of numbers over all possible futures. Nothing is simulated (Tuljapurkar 1989, 2.3.4).

Let x_i be the moment E[n] or E[n n'] over the futures whose coming year is in state i of the environment's chain, times
their chance. A year later it is x'_j = sum_i P_ij K_i x_i, or the same with K_i x_i K_i'. Independent years need one x.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.chains import Chain
from ipmstats.analysis.stochastic.preconditions import require_unlimited, warn_if_constant
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError
from ipmstats.kernels.builder import Kernels
from ipmstats.results import Estimate

MAX_MOMENT_NUMBERS = 10_000_000
_FEWEST_ROWS = 5  # Finding an eigenvalue keeps several moments, however few kernels there are.
_POWER_STEPS = 30
_DENSE = 200


@dataclass(frozen=True, eq=False)
class Moment:
    """The yearly step of the moment of this ``order``, which is (states, cells) or (states, cells, cells).

    chain: the part of the environment that has memory.
    rows, chances: for each of its states, the rows of ``kernels`` among which the rest of the environment picks.
    """

    kernels: Kernels
    chain: Chain
    rows: Array
    chances: Array
    order: int

    @classmethod
    def of(cls, demography: Demography, order: int) -> Moment:
        mean, environment = demography.mean_kernel, demography.environment
        chain = environment.chain(demography.parameters) if environment.varies else None
        memory, rows, chances = (chain or Chain.of(mean.chances)).split_by_memory()
        cells = mean.operator.size
        if order == 2 and len(rows) * max(len(chances), _FEWEST_ROWS) * cells**2 > MAX_MOMENT_NUMBERS:
            raise LimitError(
                f"The second moment of {cells:,} cells in {rows.size:,} kinds of year is past the limit of "
                f"{MAX_MOMENT_NUMBERS:,} numbers. Use a coarser mesh, or simulate a forecast."
            )
        return cls(mean.kernels, memory, rows, chances, order)

    def start(self, numbers: Array, *, stationary: bool = False) -> Array:
        chances = self.chain.chances if stationary else self.chain.first
        return np.multiply.outer(chances, numbers if self.order == 1 else np.outer(numbers, numbers))

    def step(self, moment: Array) -> Array:
        after = np.zeros_like(moment)
        for project, states, chance in self._projections:
            once = project(moment[states])
            # A second moment is symmetric, so it may be left transposed.
            after[states] += chance * (once if self.order == 1 else project(once.swapaxes(-1, -2)))
        return self.chain.forward(after)

    @functools.cached_property
    def _projections(self) -> list[tuple[Callable[[Array], Array], Array, float]]:
        """Each row's kernel, the states in which it can come, and its chance in them."""
        return [
            (self._kernel(row), np.flatnonzero(rows == row), chance)
            for rows, chance in zip(self.rows.T, self.chances, strict=True)
            for row in np.unique(rows).tolist()
            if chance
        ]

    def _kernel(self, row: int) -> Callable[[Array], Array]:
        operator = self.kernels.row_operator(row)
        if self.order == 1 or operator.size > _DENSE:
            return operator.apply
        transposed = operator.dense().T
        return lambda x: x @ transposed

    def growth_rate(self, structure: Array) -> float:
        """The dominant eigenvalue of the step: by power iteration or, if the years cycle, by Arnoldi's method."""
        moment = self.start((structure + 1e-9) / (structure + 1e-9).sum(), stationary=True)
        for _ in range(_POWER_STEPS):
            image = self.step(moment)
            if (growth := float(image.sum())) <= 0:
                return 0.0
            if np.abs(image / growth - moment).sum() < 1e-10:
                return growth
            moment = 0.8 * image / growth + 0.2 * moment  # Keeping some damps a cycle.
        return _rightmost_eigenvalue(lambda x: self.step(x.reshape(moment.shape)).ravel(), moment.ravel())


def _rightmost_eigenvalue(apply: Callable[[Array], Array], start: Array) -> float:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    if len(start) <= _DENSE:
        return float(np.linalg.eigvals([apply(x) for x in np.eye(len(start))]).real.max())
    linear = LinearOperator((len(start), len(start)), matvec=apply, dtype=float)
    try:
        values = eigs(linear, k=1, which="LR", v0=start, ncv=30, tol=1e-10, maxiter=300, return_eigenvectors=False)
    except ArpackError:
        raise AnalysisError(
            "The growth rate of a moment of numbers was not found: the chain mixes too slowly.", code="undefined"
        ) from None
    return float(values[0].real)


def _growth_of_moment(demography: Demography, order: int) -> Estimate:
    kernel = demography.mean_kernel
    if warn_if_constant(demography) or kernel.growth_rate == 0:
        return Estimate(kernel.growth_rate**order)
    if order == 1 and demography.environment.chain(demography.parameters) is None:
        return Estimate(kernel.growth_rate)
    if demography.environment.period > 1 and demography.years.exact:
        return Estimate(math.exp(order * demography.run.log_growth_rate().estimate))
    return Estimate(Moment.of(demography, order).growth_rate(kernel.stable_structure))


def mean_numbers_rate(demography: Demography) -> Estimate:
    """The growth rate of the expected numbers, lim (E N_t)^(1/t).

    For independent years it is lambda of the mean kernel (Tuljapurkar 1989, 4.5.2).

    Returns
    -------
    Estimate
        The rate, which has no Monte Carlo error.
    """
    require_unlimited(demography, "The growth rate of mean numbers")
    return _growth_of_moment(demography, 1)


def second_moment_rate(demography: Demography) -> Estimate:
    """The growth rate of the mean square of numbers, lim (E N_t^2)^(1/t). Their variance comes to grow at this rate.

    For independent years it is the dominant eigenvalue of the mean Kronecker square of the kernel (Tuljapurkar 1989,
    3.19).

    Returns
    -------
    Estimate
        The rate, which has no Monte Carlo error.
    """
    require_unlimited(demography, "The growth rate of the second moment")
    return _growth_of_moment(demography, 2)


def through_time(demography: Demography, start: Array, years: int, counted: Array) -> tuple[Array, Array]:
    """The mean and the variance of ``counted . n`` in each year from 0."""
    require_unlimited(demography, "The exact mean and variance of numbers")
    found = np.zeros((2, years + 1))
    for order in (1,) if warn_if_constant(demography) else (1, 2):
        moment = Moment.of(demography, order)
        now, weights = moment.start(start), counted if order == 1 else np.outer(counted, counted)
        with np.errstate(over="ignore", invalid="ignore"):
            for year in range(years + 1):
                now = moment.step(now) if year else now
                found[order - 1, year] = (now * weights).sum()
        if not (finite := np.isfinite(found[order - 1])).all():
            raise LimitError(f"years: the moments of numbers overflow in year {np.argmin(finite):,}. Ask for fewer.")
    mean, square = found
    variance = square - mean**2
    return mean, np.where(variance > 1e-13 * square, variance, 0.0)
