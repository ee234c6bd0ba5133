"""The columns and penalties of smooths: cubic splines, like mgcv's "cr", "cc" and "tp", and their products.

A spline is known by its values at the knots, and its penalty is the integral of its squared second derivative. The
columns are the eigenvectors of that penalty: the constant, the straight line, and ever more wiggly curves. So every
penalty is diagonal, a tensor product's too, and a smooth leaves the intercept to its formula by dropping one column.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import DataError
from ipmstats.model.factors import Factor

_DEFAULT_K = {"s": 10, "te": 5}
_ILL_CONDITIONED = 1e8
_MOST_POINTS = 500  # Of those from which a thin-plate basis is found.
_FINE_KNOTS = 6  # For each of its columns.


def learn_spline(factor: Factor, x: Array) -> dict[str, Any]:
    """The ``knots``, each column's ``values`` at them, and each column's ``penalty``."""
    options, place = dict(factor.options), f"{factor.expression.place}: {factor.label}"
    cyclic = options.get("bs") == "cc"
    lower, upper = options.get("lower_bound", x.min()), options.get("upper_bound", x.max())
    if lower > x.min() or upper < x.max():
        raise DataError(f"{place} runs from {x.min():.6g} to {x.max():.6g}, past its bounds. Widen them.")
    distinct = np.unique(np.append(x, [lower, upper]))
    # Values that differ only by rounding error, as log(2 * 3) and log(2) + log(3) may, are one.
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * (upper - lower)]
    if (k := options.get("k", max(min(_DEFAULT_K[factor.kind], len(distinct)), 3))) > len(distinct):
        remedy = f"Write k={len(distinct)}" if len(distinct) >= 3 else "Use a straight line or C() instead"
        raise DataError(f"{place} has only {len(distinct)} distinct value(s), too few for k={k}. {remedy}.")
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    units = np.eye(k - 1)[np.arange(k) % (k - 1)] if cyclic else np.eye(k)
    if options.get("bs") == "tp":
        knots, units = _thin_plate(distinct, k)
        if factor.kind == "te":  # A product's penalty depends on the coordinates. mgcv's are values at even steps.
            even = _cubic(knots, units, cyclic)(np.linspace(lower, upper, k))
            units = units @ np.linalg.inv(even) if np.linalg.cond(even) < _ILL_CONDITIONED else units
    # The second derivative is linear between knots, so its square is integrated exactly by two Gauss points.
    places = (knots - lower) / (upper - lower)
    points = (places[:-1, None] + np.diff(places)[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))).ravel()
    root = _cubic(places, units, cyclic)(points, 2) * np.sqrt(np.diff(places) / 2).repeat(2)[:, None]
    straight = np.ones((k - 1, 1)) if cyclic else np.column_stack([np.ones(len(knots)), places])
    if options.get("bs") == "tp":
        straight = np.linalg.lstsq(units, straight, rcond=None)[0]
    axes, free = np.linalg.qr(straight, mode="complete")[0], straight.shape[1]
    _, sizes, turn = np.linalg.svd(root @ axes[:, free:], full_matrices=False)
    values = units @ np.hstack([axes[:, :free], axes[:, free:] @ turn[::-1].T]) * np.sqrt(len(axes))
    values *= np.where(values[-1] < 0, -1.0, 1.0)
    if factor.kind == "s":
        values[:, 1:] -= _cubic(knots, values, cyclic)(x).mean(axis=0)[1:]
    penalty = [0.0] * free + ((sizes[::-1] / sizes[-1]) ** 2).tolist()
    return {"knots": knots.tolist(), "values": values.tolist(), "penalty": penalty}


def _thin_plate(distinct: Array, k: int) -> tuple[Array, Array]:
    """Knots, and orthogonal values at them of k curves that span the thin-plate regression spline.

    In one variable that is a line plus the sum of d |x - point|³, with the d among the k leading eigenvectors of
    those distances between the points, and orthogonal to every line. It is a natural cubic spline with a knot at each
    point. Where those are many, fewer knots follow it closely.
    """
    lower, width, count = distinct[0], np.ptp(distinct), len(distinct)
    points = (distinct - lower) / width
    if count > _MOST_POINTS:
        points = points[np.round((np.arange(_MOST_POINTS) + 0.5) * count / _MOST_POINTS - 0.5).astype(int)]
    sizes, vectors = np.linalg.eigh(np.abs(points[:, None] - points) ** 3)
    leading = vectors[:, np.argsort(-np.abs(sizes))[:k]]
    weights = leading @ np.linalg.qr(leading.T @ np.vander(points, 2), mode="complete")[0][:, 2:]
    knots = distinct
    if count > (most := _FINE_KNOTS * k):  # They crowd where the values do, and leave no wide gap.
        knots = (np.quantile(distinct, np.linspace(0, 1, most)) + np.linspace(lower, distinct[-1], most)) / 2
    places = (knots - lower) / width
    curves = np.abs(places[:, None] - points) ** 3 @ weights
    return knots, np.linalg.qr(np.hstack([np.vander(places, 2), curves]))[0] * np.sqrt(len(knots) / k)


def _cubic(knots: Array, values: Array, cyclic: bool) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")


class Spline:
    """The columns of one variable of a smooth, from the constants that ``learn_spline`` gave."""

    def __init__(self, factor: Factor, constants: Mapping[str, Any]) -> None:
        self._options, self._knots = dict(factor.options), np.array(constants["knots"])
        self.penalty, self.cyclic = np.array(constants["penalty"]), self._options.get("bs") == "cc"
        self._curves = _cubic(self._knots, np.array(constants["values"]), self.cyclic)

    @property
    def beyond(self) -> str:
        """How it goes on past its outer knots."""
        return (
            "repeats" if self.cyclic else "is flat" if "extrapolate" in self._options else "goes on as a straight line"
        )

    def columns(self, x: Array) -> Array:
        inside = x if self.cyclic else np.clip(x, self._knots[0], self._knots[-1])
        columns = self._curves(inside)
        if not self.cyclic and "extrapolate" not in self._options and (x != inside).any():
            columns = columns + (x - inside)[..., None] * self._curves(inside, 1)
        return columns

    def constraints(self) -> Array | None:
        """For a monotone smooth, rows whose products with the coefficients must not be negative.

        The slope is a quadratic on each half of the span between two knots, and keeps its sign if the control points
        of all those quadratics do.
        """
        if "shape" not in self._options:
            return None
        knots, curves = self._knots, self._curves
        starts, half = np.column_stack([knots[:-1], (knots[:-1] + knots[1:]) / 2]).ravel(), np.diff(knots).repeat(2) / 2
        slopes = np.vstack([curves(knots[[0, -1]], 1), curves(starts, 1) + half[:, None] / 2 * curves(starts, 2)])
        return slopes * (knots[-1] - knots[0]) * (1 if self._options["shape"] == "increasing" else -1)


def product_penalties(splines: Sequence[Spline]) -> Array:
    """(splines, columns): each one's penalty on all the products of their columns, the first changing fastest."""
    return np.array(
        [
            functools.reduce(np.kron, [x.penalty if x is own else np.ones(x.penalty.size) for x in reversed(splines)])
            for own in splines
        ]
    )
