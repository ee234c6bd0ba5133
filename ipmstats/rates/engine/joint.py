"""A quick refit for one scalar effect under Laplace's approximation.

Close to the maximum there is no need to find the modes before each step. The coefficients, the SD s and the
effects b take one Newton step together, from one pass over the rows. For a level drawn m times, in which b
has information I, the objective is::

    sum of weight * log-density - m b^2 / (2 s^2) - m log(1 + s^2 I / m) / 2

with b at the maximum of the first two terms. There is no line search: a refit that does not settle at once
is left to the general search.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ipmstats.arrays import Array
from ipmstats.compiled import lean
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.marginal import MarginalLikelihood
from ipmstats.rates.engine.maximisation import WorkingSolution
from ipmstats.rates.engine.newton import Maximum
from ipmstats.simd import at, dot, row, weighted_dot

_MOST_STEPS = 10


class _JointDerivatives(NamedTuple):
    """The objective and its derivatives, with b eliminated, from one pass over the rows."""

    value: float
    gradient: Array
    information: Array  # Without the second derivatives of I, which change little between resamples.
    to_mode: Array  # (levels,): Newton's step for b with x held
    slopes: Array  # (len(x), levels): db/dx
    distance: float  # From b to its mode, squared and in standard errors.


class JointNewton:
    """Refits a resample when called, or returns None if the steps do not converge quickly.

    The distinct rows must be sorted by level, and no predictor may depend on mu.
    """

    def __init__(
        self, conditional: ConditionalLikelihood, marginal: MarginalLikelihood, working: WorkingSolution
    ) -> None:
        term = conditional.rows.problem.random[0]
        self._marginal, self._x = marginal, working.maximum.x
        self._z = term.design[:, 0] * marginal.components.scale[0, 0]
        self._levels, self._counts = np.unique(term.codes, return_counts=True)
        self._b = self._x[-1] * working.u[self._levels]
        self._ends = np.cumsum(self._counts)
        self._design = np.concatenate([*(form.design for form in conditional.forms), [self._z]])
        self._squares = self._z**2
        self._form = np.array([*(c for c, form in enumerate(conditional.forms) for _ in form.design), 0])
        self._single_copies = np.ones(self._levels.size)
        # Every refit starts from the same rows, unless a resample moves their responses, as it does the normal's.
        self._at_start = self._by_row(conditional, self._x, self._b) if conditional.rows.spread is None else None
        marginal.restart(working.u)
        weighted = self._design * conditional.rows.weights
        exact = marginal.information(marginal.evaluate(self._x))
        self._information_correction = (
            exact - self._differentiate(conditional, weighted, self._x, self._b, self._single_copies).information
        )

    def __call__(self, conditional: ConditionalLikelihood) -> WorkingSolution | None:
        x, b, previous = self._x, self._b, 0.0
        copies = self._single_copies if conditional.rows.copies is None else conditional.rows.copies[0][self._levels]
        weighted = self._design * conditional.rows.weights
        for _ in range(_MOST_STEPS):
            derivatives = self._differentiate(conditional, weighted, x, b, copies)
            information = derivatives.information + self._information_correction
            _, step, failed = dposv(information, derivatives.gradient)
            rise = float(step @ derivatives.gradient)
            decrement = rise + derivatives.distance
            if failed or not np.isfinite(decrement + derivatives.value):
                return None
            if abs(step[-1]) > 0.5 * abs(x[-1]):
                step *= 0.5 * abs(x[-1] / step[-1])
            x, b = x + step, b + derivatives.to_mode + step @ derivatives.slopes
            # The next decrement is extrapolated from the last two, which saves a pass.
            close = decrement < conditional.tolerance or decrement**2 < 10 * conditional.tolerance * previous
            if close and np.abs(step).max() < 0.01 and x[-1] ** 2 * information[-1, -1] > 0.25:
                u = np.zeros(self._marginal.layout.size)
                u[self._levels] = b / x[-1]
                maximum = Maximum(x, derivatives.value + rise / 2, information, True)
                return WorkingSolution(conditional, self._marginal, maximum, u, np.empty((x.size - 1, 0)))
            previous = decrement
        return None

    def _by_row(self, conditional: ConditionalLikelihood, x: Array, b: Array) -> list[Array]:
        """Each row's log-density, and its derivatives of order 1 to 3."""
        eta = conditional.predict(x)
        eta[0] += b.repeat(self._counts) * self._z
        return [*map(np.ascontiguousarray, (*conditional.derivatives(eta), conditional.third_derivatives(eta)))]

    def _differentiate(
        self, conditional: ConditionalLikelihood, weighted: Array, x: Array, b: Array, copies: Array
    ) -> _JointDerivatives:
        at_start = x is self._x and self._at_start
        (value, first, second, third), weights = at_start or self._by_row(conditional, x, b), conditional.rows.weights
        gradient, information = np.zeros(x.size), np.zeros((x.size, x.size))
        to_mode, slopes = np.empty(b.size), np.empty((x.size, b.size))
        level_terms, distance = _sum_and_eliminate(
            weighted, self._design, self._form, self._ends, first, second, third,
            x[-1], b, copies, gradient, information, to_mode, slopes, np.empty((3, x.size)), self._squares,
        )  # fmt: skip
        return _JointDerivatives(weights @ value + level_terms, gradient, information, to_mode, slopes, distance)


@lean
def _sum_and_eliminate(
    weighted: Array,
    design: Array,
    form: Array,
    ends: Array,
    first: Array,
    second: Array,
    third: Array,
    sd: float,
    b: Array,
    copies: Array,
    gradient: Array,
    information: Array,
    to_mode: Array,
    slopes: Array,
    work: Array,
    squares: Array,
) -> tuple[float, float]:
    """Fill in the gradient, the information, and b's step and slopes. Gives the levels' value, and b's distance.

    ``design`` has a row for each coefficient and then z, whose ``squares`` are given. ``weighted`` is it times the
    weights, and ``form`` says which linear form each row belongs to.
    """
    p, n = len(design) - 1, design.shape[1]
    for j in range(p):
        gradient[j] = dot(n, row(weighted, j), row(first, form[j]))
        for k in range(j + 1):
            curvature = at(row(second, form[j]), form[k] * n)
            information[j, k] = information[k, j] = -weighted_dot(n, row(weighted, j), row(design, k), curvature)
    by_second, by_third, cross = row(work, 0), row(work, 1), row(work, 2)
    value, distance, low = 0.0, 0.0, 0
    for level in range(len(b)):
        # The level's derivatives of order 1 to 3: once by coefficient j, or by b for the last, and then by b.
        count, effect, copied = ends[level] - low, b[level], copies[level]
        for j in range(p + 1):
            column, place = at(row(weighted, j), low), form[j] * n + low
            by_second[j] = weighted_dot(count, column, at(row(design, p), low), at(row(second, 0), place))
            by_third[j] = weighted_dot(count, column, row(squares, low), at(row(third, 0), place))
        first_order = dot(count, at(row(weighted, p), low), at(row(first, 0), low))
        low += count
        data_information, prior = -by_second[p], copied / (sd * sd)
        prior_slope, variance, ratio = prior * effect, 1 / (data_information + prior), data_information / prior
        slope, half = first_order - prior_slope, 0.5 * copied * variance
        log_det_slope = half * by_third[p]  # The derivative of the log-determinant's part by b.
        penalty, shrinkage = prior_slope * effect, data_information * prior * variance
        for j in range(p):
            cross[j] = by_second[j]
            gradient[j] += half * by_third[j]
        cross[p] = 2 * prior_slope / sd
        gradient[p] += penalty / sd - sd * shrinkage
        information[p, p] += 3 * penalty / (sd * sd) + shrinkage * (1 - ratio) / (1 + ratio)
        for j in range(p + 1):
            slopes[j, level] = cross[j] * variance
            gradient[j] += slopes[j, level] * (slope + log_det_slope)
            for k in range(p + 1):
                information[j, k] -= slopes[j, level] * cross[k]
        to_mode[level] = slope * variance
        distance += slope * to_mode[level]
        value += (0.5 * slope + log_det_slope) * to_mode[level] - 0.5 * (penalty + copied * math.log1p(ratio))
    return value, distance
