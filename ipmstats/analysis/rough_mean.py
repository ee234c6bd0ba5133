"""The warning that a rate jumps at some value of a normal covariate, which the mean kernel's nodes cannot follow."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic.modified_kernels import factor_arrays, mean_operator
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, collect, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.environment import AUTOREGRESSIVE
from ipmstats.model.expression import Expression
from ipmstats.model.families import FAMILIES
from ipmstats.model.rates import Given, OverMesh, Quantile, Value

_STEPS = frozenset({"<", "<=", ">", ">=", "floor", "ceil", "trunc", "round", "//", "%"})
_NOTICEABLE = 1e-3  # A share of lambda.
_SCORES = np.linspace(-4.5, 4.5, 512)
_ROWS_AT_ONCE = 16


def check_steps(kernel: ConstantKernel) -> None:
    """Average over each such covariate again on a fine grid, with all else as in the likeliest year."""
    structure, chances = kernel.kernels.structure, kernel.chances
    values, stepped = kernel.kernels.conditions.values, frozenset().union(*_under_steps(structure.dependencies))
    for name, covariate in structure.description.environment.covariates.items():
        if covariate.process != AUTOREGRESSIVE or name not in stepped or not np.ptp(values.get(name, 0)):
            continue
        nodes, rows = np.unique(values[name], return_inverse=True)
        mean = chances @ values[name]
        grid, density = mean + np.sqrt(chances @ (values[name] - mean) ** 2) * _SCORES, np.exp(-(_SCORES**2) / 2)
        error = 0.0
        with collect(), contextlib.suppress(ModelError):  # A rate may be undefined far out on the grid.
            rough = _growth(kernel, name, nodes, np.bincount(rows, chances))
            error = rough - _growth(kernel, name, grid, density / density.sum())
        if abs(error) > _NOTICEABLE * kernel.growth_rate:
            warn(
                "rough-mean-kernel",
                f"environment.covariates.{name}: a rate jumps at some value of this covariate, and the mean kernel "
                f"averages over only {len(nodes)} values of it. That makes lambda too "
                f"{'high' if error > 0 else 'low'} by roughly {abs(error):.2g}, and also affects R0, exact moments and "
                "the small-noise approximation. Use lambda_s and forecasts, which are not affected, or write the "
                "jump as a catastrophe with its own chance.",
            )


def _growth(kernel: ConstantKernel, name: str, values: Array, weights: Array) -> float:
    """Lambda to first order, if the covariate has these values and nothing else varies."""
    kernels, total = kernel.kernels, np.zeros_like(kernel.stable_structure)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        conditions = kernels.conditions.take(np.full(len(values[part]), np.argmax(kernel.chances)))
        moved = Kernels(kernels.structure, kernels.parameters, conditions.with_values({name: values[part]}))
        total += mean_operator(kernels.structure, factor_arrays(moved), weights[part]).apply(kernel.stable_structure)
    return float(kernel.reproductive_value @ total / (kernel.reproductive_value @ kernel.stable_structure))


def _under_steps(dependencies: Dependencies) -> Iterator[frozenset[str]]:
    """The names behind each comparison, rounding or count in the kernel."""
    model = dependencies.description
    formulas: list[object] = [path.rate for path in model.paths.values()]
    for rate in (rate for name, rate in model.rates.items() if name in dependencies.in_kernel):
        if isinstance(rate, Value):
            formulas.append(rate.value)
        elif isinstance(rate, Given):
            formulas += rate.parameters.values()
        elif isinstance(rate, OverMesh):
            formulas.append(rate.expression)
        elif isinstance(rate, Quantile):
            formulas.append(rate.share)
            if isinstance(of := model.rates[rate.of], Given) and FAMILIES[of.family].support != "continuous":
                yield dependencies.closure([rate.name])
        formulas += dependencies.inputs.get(rate.name, {}).values()
    for formula in formulas:
        if isinstance(formula, Expression):
            yield from (dependencies.closure(x.names()) for x in formula.tree.walk() if x.operation in _STEPS)
