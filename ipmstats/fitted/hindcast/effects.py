"""What a gap is worth in lambda, and in the variance of yearly growth, if the kernel were made to close it."""

from __future__ import annotations

import functools

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.eigen import dominant_eigenpair
from ipmstats.arrays import Array
from ipmstats.fitted.checks.headline import at_estimate
from ipmstats.fitted.hindcast.gaps import Gap
from ipmstats.fitted.model import FittedModel
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions

_LINEAR = 0.03  # A path that changes by less than this share changes lambda by its elasticity.
_LARGEST_FACTOR = 1e6


def reference_kernel(fitted: FittedModel) -> ConstantKernel:
    """The mean kernel of the years as they were observed, whatever the model's environment does with them."""
    demography, count = at_estimate(fitted), max(len(fitted.vital.years), 1)
    conditions = Conditions(np.arange(count), yearly=demography.types[0].yearly)
    if demography.density_dependent:
        totals = demography.mean_kernel.kernels.conditions.values
        conditions = conditions.with_values({name: totals[name][0] for name in fitted.description.totals})
    return ConstantKernel(Kernels(fitted.compiled.structure, fitted.estimate, conditions), np.full(count, 1 / count))


class Effects:
    """Every gap is turned into a factor on some paths. For a trait, that is the change in their reproductive value."""

    def __init__(self, kernel: ConstantKernel) -> None:
        self._kernel, self._structure = kernel, kernel.kernels.structure

    @property
    def growth_rate(self) -> float:
        return self._kernel.growth_rate

    def on_lambda(self, gap: Gap) -> float:
        kernel = self._kernel
        factors = self._factors(gap, float(gap.whole.observed), float(gap.whole.predicted), float(gap.whole.n))
        if np.abs(factors - 1).max() < _LINEAR:
            return float(kernel.chances @ self._flows @ (factors - 1))
        operator = kernel.kernels.factors.operator(np.outer(kernel.chances, factors))
        return dominant_eigenpair(operator)[0] - kernel.growth_rate

    def on_variance(self, gap: Gap) -> tuple[float, float]:
        """The change in the variance of log growth among the intervals, and the variance of its changes.

        The second is large even if the good and bad years are only in the wrong order. Both are less sampling error.
        """
        n, _, predicted, _ = gap.by_interval
        flows, departures = self._flows[gap.year_types], gap.departures()
        if gap.kind != "mean":  # As shares of the numbers that the gap over all intervals would give.
            predicted = predicted * gap.ratio

        def log_growth(shifts: Array) -> Array:
            factors = np.array(
                [self._factors(gap, *each) for each in zip(predicted + shifts, predicted, n, strict=True)]
            )
            return np.log(np.maximum((flows * factors).sum(axis=1), 1e-3))

        modelled, closed = log_growth(0 * departures), log_growth(departures)
        noise = np.mean((log_growth(departures + np.sqrt(gap.departure_variances())) - closed) ** 2)
        noise *= 1 - 1 / len(n)
        return float(closed.var() - modelled.var() - noise), float((closed - modelled).var() - noise)

    @functools.cached_property
    def _flows(self) -> Array:
        """(year types, paths): the reproductive value that the stable population sends along each path."""
        kernel, paths = self._kernel, np.eye(len(self._structure.paths))
        rows = range(len(kernel.chances))
        arrivals = [
            [kernel.kernels.row_operator(row, path).apply(kernel.stable_structure) for path in paths] for row in rows
        ]
        return np.array(arrivals) @ kernel.reproductive_value

    @functools.cached_property
    def _arrivals(self) -> Array:
        """(paths, cells): where the stable population goes under the mean kernel."""
        kernel, paths = self._kernel, np.eye(len(self._structure.paths))
        return np.array([kernel.operator.only(path).apply(kernel.stable_structure) for path in paths])

    def _mask(self, paths: tuple[str, ...]) -> Array:
        return np.array([path.name in paths for path in self._structure.paths])

    def _factors(self, gap: Gap, observed: float, predicted: float, n: float) -> Array:
        def ratio(a: float, b: float) -> float:
            return min(max(a, 0.0) / b, _LARGEST_FACTOR) if b > 0 else 1.0 if a <= 0 else _LARGEST_FACTOR

        if gap.kind == "mean":
            factor = self._change_in_value(gap, observed - predicted, 1.0)
        elif gap.kind == "sd":
            factor = self._change_in_value(gap, 0.0, ratio(observed, predicted))
        else:
            factor = ratio(observed, predicted)
        rest = np.where(self._mask(gap.others), ratio(n - observed, n - predicted), 1.0)
        return np.where(self._mask(gap.paths), factor, rest) ** (1 / gap.years)

    def _change_in_value(self, gap: Gap, shift: float, stretch: float) -> float:
        """The factor on the value of those that arrive, if their trait is shifted, and stretched about its mean."""
        space, trait = self._structure.space, str(gap.trait)
        arrivals = self._arrivals[self._mask(gap.paths)].sum(axis=0)
        value, points = self._kernel.reproductive_value, space.points[trait]
        weights = np.zeros((len(points), len(points)))  # By the bin of arrival, and then the bin whose value counts.
        numbers = np.zeros(len(points))
        for block in (block for block in space.blocks.values() if trait in block.states):
            arriving, values = (
                np.moveaxis(x[block.cells].reshape(block.shape), block.states.index(trait), -1).reshape(-1, len(points))
                for x in (arrivals, value)
            )
            weights, numbers = weights + arriving.T @ values, numbers + arriving.sum(axis=0)
        if not np.trace(weights) > 0:
            return 1.0
        centre = numbers @ points / numbers.sum()
        place = np.interp(centre + shift + stretch * (points - centre), points, np.arange(len(points)))
        bins, below = np.arange(len(points)), np.minimum(place.astype(int), len(points) - 2)
        moved = weights[bins, below] * (below + 1 - place) + weights[bins, below + 1] * (place - below)
        return float(moved.sum() / np.trace(weights))
