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
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.newton import Point
from ipmstats.rates.engine.precision import EffectLayout, Precision
from ipmstats.rates.engine.variance_components import VarianceComponents
from ipmstats.rates.families.base import Derivatives

WIDE_POINTS = 201


class Mode(NamedTuple):
    """The conditional mode û of the standardised random effects, with what was computed there."""

    u: Array
    a: Array  # (Q, n): the predictors' derivatives by each row's own entries of u
    eta: list[Array]  # The values of the linear forms, random effects included.
    derivatives: Derivatives
    value: float  # f(û)
    precision: Precision


class _Integral(NamedTuple):
    """A log-likelihood and its partial derivatives, with û and H taken as given."""

    value: float
    by_form: Array  # (C, n)
    by_a: Array  # (Q, n)
    by_mode: Array | float
    solved_rows: Array  # (depth, Q, n): -2 times the derivative by H, applied to each row of A


class MarginalLikelihood:
    """The marginal log-likelihood as a function of x: ``n_coefficients`` working coordinates, then the entries of L."""

    def __init__(self, conditional: ConditionalLikelihood, components: VarianceComponents, points: int = 1) -> None:
        self.conditional, self.components, self.points = conditional, components, points
        self.tolerance = conditional.tolerance
        self.n_coefficients = conditional.coordinates.initial_x.size
        self.held_entry: int | None = None  # An entry of x that a search must leave alone.
        rows = conditional.rows
        self.layout = EffectLayout(rows.problem.random)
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
        """Find the conditional mode of u by Newton's method. Returns None if there is no maximum to be found."""
        layout, weights, prior = self.layout, self.conditional.rows.weights, self._copies
        a = np.dot(self.components.factor(x[self.n_coefficients :]).T, self.z)
        fixed = self.conditional.predict(x)

        def evaluate_at(u: Array) -> tuple[list[Array], Derivatives, float]:
            eta = layout.added(fixed, a, u)
            derivatives = self.conditional.derivatives(eta)
            return eta, derivatives, float(weights @ derivatives.value - 0.5 * (prior * u) @ u)

        u, step_size = self.u, np.inf
        eta, derivatives, value = evaluate_at(u)
        precision = None
        for _ in range(100):
            if not np.isfinite(value):
                return None
            concave = True
            if precision is None or not self.conditional.is_quadratic:
                curvature = self._curvature(derivatives)
                try:
                    precision = Precision(layout, a, curvature, prior)
                except np.linalg.LinAlgError:
                    concave = False
                    try:
                        precision = Precision(layout, a, np.abs(curvature) * np.eye(layout.depth)[..., None], prior)
                    except np.linalg.LinAlgError:
                        return None
            if step_size < 1e-6:
                return Mode(u, a, eta, derivatives, value, precision) if concave else None
            step = precision.solve(layout.to_effects(a, weights * derivatives.first[: layout.depth]) - prior * u)
            step_size = np.abs(step).max()
            if step_size < 1e-12 and concave:
                return Mode(u, a, eta, derivatives, value, precision)
            least = value - 1e-11 * (1 + abs(value))
            for _ in range(30):
                eta, derivatives, value = evaluate_at(u + step)
                if value >= least:
                    break
                step = step / 3
            else:
                return None
            u = u + step
        return None

    def _curvature(self, derivatives: Derivatives) -> Array:
        return -self.conditional.rows.weights * derivatives.second[: self.layout.depth, : self.layout.depth]

    def evaluate(self, x: Array) -> Point:
        mode = self.mode(x)
        return Point(x, -np.inf, np.full(x.size, np.nan)) if mode is None else self.integrate(x, mode)

    def integrate(self, x: Array, mode: Mode, points: int | None = None) -> Point:
        """The log-likelihood and its gradient, from the mode at x. One point is Laplace's approximation."""
        return self.conditional.penalised(self.unpenalised(x, mode, points))

    def unpenalised(self, x: Array, mode: Mode, points: int | None = None) -> Point:
        points = points or self.points
        integral = self._laplace(mode) if points == 1 else self._quadrature(mode, points)
        if integral.value > self._best - 1:
            self.u, self._best = mode.u, max(self._best, integral.value)
        layout, weights, a = self.layout, self.conditional.rows.weights, mode.a
        second = weights * mode.derivatives.second[: layout.depth]
        # H moves with each row's curvature, and û moves with everything: one solve covers all of x.
        variances = layout.by_predictor((a * integral.solved_rows).swapaxes(0, 1))
        indirect = self.conditional.log_det_slopes(mode.eta, variances)
        adjoint = mode.precision.solve(layout.to_effects(a, indirect) + integral.by_mode)
        for by_form, moved in zip(second, layout.to_rows(a, adjoint), strict=True):
            indirect += by_form * moved
        by_a = (
            integral.by_a
            + layout.by_column(indirect) * mode.u[layout.columns]
            + weights * layout.by_column(mode.derivatives.first) * adjoint[layout.columns]
            + sum(layout.by_column(by_form) * x for by_form, x in zip(second, integral.solved_rows, strict=True))
        )
        by_coefficient = self.conditional.gradient(integral.by_form + indirect)
        gradient = np.concatenate([by_coefficient, np.dot(self.z, by_a.T)[self.components.cells]])
        if self.held_entry is not None:
            gradient[self.held_entry] = 0.0
        # A density that is not log-concave can flatten f at its mode, and -log det H then rises without bound.
        reliable = bool((mode.precision.pivots / self._copies).min() > 0.1 / points)
        return Point(x, integral.value, gradient, None, reliable)

    def _laplace(self, mode: Mode) -> _Integral:
        layout, weights, copies = self.layout, self.conditional.rows.weights, self._copies
        log_det, solved_rows = np.log(mode.precision.pivots / copies).sum(), mode.precision.solve_rows()
        repeated = copies != 1
        if repeated.any():
            # H holds one copy of each unit's own block of effects. The other m - 1 add their determinants.
            own, extra = mode.precision, solved_rows
            if layout.dense_columns:
                own = Precision(layout, mode.a * repeated[layout.columns], self._curvature(mode.derivatives), copies)
                extra = own.solve_rows()
            log_det += (copies - 1) @ np.log(own.pivots / copies)
            solved_rows = solved_rows + (copies - 1)[layout.columns] * extra
        first = weights * mode.derivatives.first
        # f'(û) is 0 but for rounding, which huge groups would magnify if it were left out.
        slope = layout.to_effects(mode.a, first) - copies * mode.u
        by_a = layout.by_column(first) * mode.u[layout.columns]
        return _Integral(mode.value - 0.5 * log_det, first, by_a, slope, solved_rows)

    def _quadrature(self, mode: Mode, points: int) -> _Integral:
        codes, levels, copies = self.layout.codes, self.layout.levels, self._copies
        weights, a = self.conditional.rows.weights, mode.a[0]
        width = np.sqrt(copies / mode.precision.pivots)
        node_step, weighted_a = a * width[codes], weights * a
        # Sums over the nodes are kept relative to the integrand at its mode, so that one pass is enough.
        peak = np.bincount(codes, weights * mode.derivatives.value, levels) / copies - 0.5 * mode.u**2
        total, first, first_times_z = np.zeros(levels), np.zeros_like(mode.derivatives.first), np.zeros(codes.size)
        mean_z, mean_square = np.zeros(levels), np.zeros(levels)
        for z, log_weight in zip(*_nodes(points), strict=True):
            derivatives = mode.derivatives
            if z:
                derivatives = self.conditional.derivatives([mode.eta[0] + z * node_step, *mode.eta[1:]])
            height = np.bincount(codes, weights * derivatives.value, levels) / copies
            mass = np.exp(height - 0.5 * (mode.u + z * width) ** 2 - peak + log_weight)
            mass[np.isnan(mass)] = 0.0  # The density overflows far in a tail.
            share = mass[codes] * derivatives.first
            if not mass.all():
                share[:, mass[codes] == 0] = 0.0
            total += mass
            mean_z += z * mass
            mean_square += z * z * mass
            first += share
            first_times_z += z * share[0]
        mean_z, mean_square, by_row = mean_z / total, mean_square / total, 1 / total[codes]
        first, first_times_z = first * by_row, first_times_z * by_row
        # The means of f'(u) and of z f'(u), which would be 0 and -1 / width if the rule were exact.
        slope = np.bincount(codes, weighted_a * first[0], levels) - copies * (mode.u + width * mean_z)
        mean_z_slope = (
            np.bincount(codes, weighted_a * first_times_z, levels) / copies - mode.u * mean_z - width * mean_square
        )
        return _Integral(
            value=float(copies @ (peak + np.log(total * width))),
            by_form=weights * first,
            by_a=(weights * (first[0] * mode.u[codes] + first_times_z * width[codes]))[None],
            by_mode=slope,
            solved_rows=(((1 + width * mean_z_slope) * width**2)[codes] * a)[None, None],
        )

    def conditional_information(self, x: Array, u: Array) -> Array:
        """The information on the coefficients if the effects were known to be u."""
        a = self.components.factor(x[self.n_coefficients :]).T @ self.z
        eta = self.layout.added(self.conditional.predict(x), a, u)
        return self.conditional.curvature(self.conditional.derivatives(eta).second)

    def profiled_information(self, mode: Mode) -> tuple[Array, Array]:
        """The information on the coefficients when the effects follow them, and du/dx as (coefficients, effects).

        It lacks only the second derivatives of log det H.
        """
        conditional, depth = self.conditional, self.layout.depth
        cross = np.zeros((self.n_coefficients, self.layout.size))
        for (design, _, part), second in zip(conditional.forms, mode.derivatives.second, strict=True):
            weighted = conditional.rows.weights * second[:depth]
            for total, column in zip(cross[part], design, strict=True):
                total += self.layout.to_effects(mode.a, weighted * column)
        follow = np.array([mode.precision.solve(row) for row in cross]).reshape(cross.shape)
        return conditional.curvature(mode.derivatives.second) - cross @ follow.T, follow

    def axes(self, x: Array) -> Array:
        """Directions for differences, chosen so that a flat one is not swamped by the error in a steep one."""
        axes, information = np.eye(x.size), self.conditional_information(x, self.u)
        if np.isfinite(information).all():
            axes[: self.n_coefficients, : self.n_coefficients] = np.linalg.eigh(information)[1]
        return axes

    def information(self, point: Point) -> Array:
        """The information by forward differences of the gradient, which is accurate enough to steer a search."""
        h, ridge, count = 1e-5, self.conditional.ridge, self.n_coefficients
        # Smooths have too many coefficients for a difference along each.
        mode = None if ridge is None else self.mode(point.x)
        axes = self.axes(point.x) if mode is None else np.eye(point.x.size)[:, count:]
        fall = np.array([point.gradient - self.evaluate(point.x + h * axis).gradient for axis in axes.T])
        information = axes @ fall / h
        if mode is not None and ridge is not None:
            information[:count, :count] = self.profiled_information(mode)[0] + np.diag(ridge)
            information[:count, count:] = information[count:, :count].T
        information = (information + information.T) / 2
        if self.held_entry is not None:
            information[self.held_entry] = information[:, self.held_entry] = 0.0
            information[self.held_entry, self.held_entry] = 1.0
        return information

    def effects(self, x: Array, u: Array) -> tuple[Array, ...]:
        """The random effects b = T L u, as (levels, q) for each term, on the scale of the term's own design."""
        root = self.components.scale @ self.components.factor(x[self.n_coefficients :])
        return tuple((root[part, part] @ u[np.array(self.layout.slots[part])]).T for part in self.components.columns)


@cache
def _nodes(points: int) -> tuple[Array, Array]:
    """Nodes z, and the logs of the standard normal's weights times exp(z^2 / 2).

    From ``WIDE_POINTS`` on, it is the trapezoid rule in arcsinh z, which takes in a flat top or a distant second peak.
    """
    if points >= WIDE_POINTS:
        t, step = np.linspace(-7, 7, points, retstep=True)
        return 0.2 * np.sinh(t), np.log(0.2 * np.cosh(t) * step / np.sqrt(2 * np.pi))
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2
