"""The likelihood with the random effects integrated out, and its exact gradient.

With f(u) = sum of weight * log-density - |u|^2 / 2, its mode û and H = -f''(û), Laplace's approximation is
f(û) - log det H / 2. For one scalar effect, adaptive Gauss-Hermite quadrature (Liu and Pierce 1994) puts
its nodes at û + z / sqrt(H). The gradient follows û and H as the parameters move; docs/likelihood.md has it.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.components import Components
from ipmstats.rates.engine.conditional import Conditional
from ipmstats.rates.engine.newton import Point
from ipmstats.rates.engine.precision import Layout, Precision
from ipmstats.rates.families.base import Derivatives


class Mode(NamedTuple):
    u: Array
    a: Array  # (Q, n): the first predictor's derivatives by each row's own entries of u
    eta: list[Array]  # The channels, random effects included.
    found: Derivatives
    value: float  # f(û)
    precision: Precision


class _Integral(NamedTuple):
    """A log-likelihood and its partial derivatives, with û and H taken as given."""

    value: float
    by_channel: Array  # (C, n)
    by_a: Array  # (Q, n)
    by_mode: Array | float
    reach: Array  # (Q, n): -2 times the derivative by H, applied to each row of A


class Marginal:
    """A function of x, the working coefficients followed by the entries of L."""

    def __init__(self, conditional: Conditional, components: Components, points: int = 1) -> None:
        self.conditional, self.components, self.points = conditional, components, points
        self.tolerance = conditional.tolerance
        self.split = conditional.basis.rough.size
        self.held: int | None = None  # An entry of x that a search must leave alone.
        rows = conditional.rows
        self.layout = Layout(rows.problem.random)
        self.z = components.scale.T @ np.concatenate([term.design.T for term in rows.problem.random])
        # A level drawn m times has m times its weights, and so must have m times its prior.
        self._copies = np.ones(self.layout.size)
        for part, count in zip(components.columns, rows.copies or (), strict=False):
            for slots in self.layout.slots[part]:
                self._copies[slots] = count
        self.restart(np.zeros(self.layout.size))

    def restart(self, u: Array) -> None:
        """Forget earlier evaluations: the next search for the mode starts from u."""
        self.u, self._best = u, -np.inf

    def mode(self, x: Array) -> Mode | None:
        """Newton's method on u; None if it finds no maximum."""
        layout, weights, prior = self.layout, self.conditional.rows.weights, self._copies
        a = np.dot(self.components.factor(x[self.split :]).T, self.z)
        fixed = self.conditional.predict(x)

        def at(u: Array) -> tuple[list[Array], Derivatives, float]:
            eta = [fixed[0] + layout.to_rows(a, u), *fixed[1:]]
            found = self.conditional.derivatives(eta)
            return eta, found, float(weights @ found.value - 0.5 * (prior * u) @ u)

        u, moved = self.u, np.inf
        eta, found, value = at(u)
        precision = None
        for _ in range(100):
            if not np.isfinite(value):
                return None
            concave = True
            if precision is None or not self.conditional.is_quadratic:
                curvature = -weights * found.second[0, 0]
                try:
                    precision = Precision(layout, a, curvature, prior)
                except np.linalg.LinAlgError:
                    concave = False
                    try:
                        precision = Precision(layout, a, np.abs(curvature), prior)
                    except np.linalg.LinAlgError:
                        return None
            if moved < 1e-6:
                return Mode(u, a, eta, found, value, precision) if concave else None
            step = precision.solve(layout.to_effects(a, weights * found.first[0]) - prior * u)
            moved = np.abs(step).max()
            if moved < 1e-12 and concave:
                return Mode(u, a, eta, found, value, precision)
            least = value - 1e-11 * (1 + abs(value))
            for _ in range(30):
                eta, found, value = at(u + step)
                if value >= least:
                    break
                step = step / 3
            else:
                return None
            u = u + step
        return None

    def evaluate(self, x: Array) -> Point:
        mode = self.mode(x)
        return Point(x, -np.inf, np.full(x.size, np.nan)) if mode is None else self.integrate(x, mode)

    def integrate(self, x: Array, mode: Mode, points: int | None = None) -> Point:
        points = points or self.points
        integral = self._laplace(mode) if points == 1 else self._quadrature(mode, points)
        if integral.value > self._best - 1:
            self.u, self._best = mode.u, max(self._best, integral.value)
        layout, weights, a = self.layout, self.conditional.rows.weights, mode.a
        second = weights * mode.found.second[0]
        # H moves with each row's curvature, and û moves with everything: one solve covers all of x.
        through = self.conditional.third(mode.eta) * (0.5 * weights * (a * integral.reach).sum(axis=0))
        adjoint = mode.precision.solve(layout.to_effects(a, through[0]) + integral.by_mode)
        through += second * layout.to_rows(a, adjoint)
        by_a = (
            integral.by_a
            + through[0] * mode.u[layout.columns]
            + weights * mode.found.first[0] * adjoint[layout.columns]
            + second[0] * integral.reach
        )
        by_coefficient = self.conditional.gradient(integral.by_channel + through)
        gradient = np.concatenate([by_coefficient, np.dot(self.z, by_a.T)[self.components.cells]])
        if self.held is not None:
            gradient[self.held] = 0.0
        # A density that is not log-concave can flatten f at its mode, and -log det H then rises without bound.
        sound = bool((mode.precision.pivots / self._copies).min() > 0.1 / points)
        return Point(x, integral.value, gradient, None, sound)

    def _laplace(self, mode: Mode) -> _Integral:
        layout, weights, copies = self.layout, self.conditional.rows.weights, self._copies
        log_det, reach = np.log(mode.precision.pivots / copies).sum(), mode.precision.reach()
        repeated = copies != 1
        if repeated.any():
            # H holds one copy of each unit's own block of effects. The other m - 1 add their determinants.
            own, extra = mode.precision, reach
            if layout.rest:
                curvature = -weights * mode.found.second[0, 0]
                own = Precision(layout, mode.a * repeated[layout.columns], curvature, copies)
                extra = own.reach()
            log_det += (copies - 1) @ np.log(own.pivots / copies)
            reach = reach + (copies - 1)[layout.columns] * extra
        first = weights * mode.found.first
        # f'(û) is 0 but for rounding, which huge groups would magnify if it were left out.
        slope = layout.to_effects(mode.a, first[0]) - copies * mode.u
        return _Integral(mode.value - 0.5 * log_det, first, first[0] * mode.u[layout.columns], slope, reach)

    def _quadrature(self, mode: Mode, points: int) -> _Integral:
        codes, levels, copies = self.layout.codes, self.layout.levels, self._copies
        weights, a = self.conditional.rows.weights, mode.a[0]
        width = np.sqrt(copies / mode.precision.pivots)
        stride, weighted_a = a * width[codes], weights * a
        # Sums over the nodes are kept relative to the integrand at its mode, so that one pass is enough.
        peak = np.bincount(codes, weights * mode.found.value, levels) / copies - 0.5 * mode.u**2
        total, first, moment = np.zeros(levels), np.zeros_like(mode.found.first), np.zeros(codes.size)
        mean_z, mean_square = np.zeros(levels), np.zeros(levels)
        for z, log_weight in zip(*_hermite(points), strict=True):
            found = mode.found
            if z:
                found = self.conditional.derivatives([mode.eta[0] + z * stride, *mode.eta[1:]])
            height = np.bincount(codes, weights * found.value, levels) / copies
            mass = np.exp(height - 0.5 * (mode.u + z * width) ** 2 - peak + log_weight)
            mass[np.isnan(mass)] = 0.0  # The density overflows far in a tail.
            share = mass[codes] * found.first
            if not mass.all():
                share[:, mass[codes] == 0] = 0.0
            total += mass
            mean_z += z * mass
            mean_square += z * z * mass
            first += share
            moment += z * share[0]
        mean_z, mean_square, by_row = mean_z / total, mean_square / total, 1 / total[codes]
        first, moment = first * by_row, moment * by_row
        # The means of f'(u) and of z f'(u), which would be 0 and -1 / width if the rule were exact.
        slope = np.bincount(codes, weighted_a * first[0], levels) - copies * (mode.u + width * mean_z)
        tilt = np.bincount(codes, weighted_a * moment, levels) / copies - mode.u * mean_z - width * mean_square
        return _Integral(
            value=float(copies @ (peak + np.log(total * width))),
            by_channel=weights * first,
            by_a=(weights * (first[0] * mode.u[codes] + moment * width[codes]))[None],
            by_mode=slope,
            reach=(((1 + width * tilt) * width**2)[codes] * a)[None],
        )

    def conditional_information(self, x: Array, u: Array) -> Array:
        """The information on the coefficients if the effects were known to be u."""
        eta = self.conditional.predict(x)
        eta[0] = eta[0] + self.layout.to_rows(self.components.factor(x[self.split :]).T @ self.z, u)
        return self.conditional.curvature(self.conditional.derivatives(eta).second)

    def axes(self, x: Array) -> Array:
        """Directions for differences, chosen so that a flat one is not swamped by the error in a steep one."""
        axes, information = np.eye(x.size), self.conditional_information(x, self.u)
        if np.isfinite(information).all():
            axes[: self.split, : self.split] = np.linalg.eigh(information)[1]
        return axes

    def information(self, point: Point) -> Array:
        """By forward differences of the gradient, which is enough to steer a search."""
        h, axes = 1e-5, self.axes(point.x)
        fall = np.array([point.gradient - self.evaluate(point.x + h * axis).gradient for axis in axes.T])
        information = axes @ fall / h
        information = (information + information.T) / 2
        if self.held is not None:
            information[self.held] = information[:, self.held] = 0.0
            information[self.held, self.held] = 1.0
        return information

    def effects(self, x: Array, u: Array) -> tuple[Array, ...]:
        """(levels, q) for each term, on the scale of its own design."""
        root = self.components.scale @ self.components.factor(x[self.split :])
        return tuple((root[part, part] @ u[np.array(self.layout.slots[part])]).T for part in self.components.columns)


@cache
def _hermite(points: int) -> tuple[Array, Array]:
    """Nodes z, and the logs of the standard normal's weights times exp(z^2 / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2
