"""A quick refit for one scalar effect under Laplace's approximation.

Close to the maximum there is no need to find the modes before each step. The coefficients, the SD s and the
effects b take one Newton step together, from one pass over the rows. For a level drawn m times, in which b
has information I, the objective is::

    sum of weight * log-density - m b^2 / (2 s^2) - m log(1 + s^2 I / m) / 2

with b at the maximum of the first two terms. There is no line search: a refit that does not settle at once
is left to the general search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ipmstats.arrays import Array
from ipmstats.compiled import compiled
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.marginal import MarginalLikelihood
from ipmstats.rates.engine.maximisation import WorkingSolution
from ipmstats.rates.engine.newton import Maximum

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
        self._design = np.concatenate([form.design for form in conditional.forms])
        self._form = np.repeat(np.arange(len(conditional.forms)), [len(c.design) for c in conditional.forms])
        self._single_copies = np.ones(self._levels.size)
        marginal.restart(working.u)
        exact = marginal.information(marginal.evaluate(self._x))
        self._information_correction = (
            exact - self._differentiate(conditional, self._x, self._b, self._single_copies).information
        )

    def __call__(self, conditional: ConditionalLikelihood) -> WorkingSolution | None:
        x, b, previous = self._x, self._b, 0.0
        copies = self._single_copies if conditional.rows.copies is None else conditional.rows.copies[0][self._levels]
        for _ in range(_MOST_STEPS):
            derivatives = self._differentiate(conditional, x, b, copies)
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

    def _differentiate(
        self, conditional: ConditionalLikelihood, x: Array, b: Array, copies: Array
    ) -> _JointDerivatives:
        eta = conditional.predict(x)
        eta[0] += b.repeat(self._counts) * self._z
        value, first, second = map(np.ascontiguousarray, conditional.derivatives(eta))
        third, weights = np.ascontiguousarray(conditional.third_derivatives(eta)), conditional.rows.weights
        gradient, information = _conditional_derivatives(self._design, self._form, weights, first, second)
        sums = _level_sums(self._design, self._form, self._z, self._ends, weights, first, second, third)
        level_terms, to_mode, slopes, distance = _eliminate_effects(sums, x[-1], b, copies, gradient, information)
        return _JointDerivatives(weights @ value + level_terms, gradient, information, to_mode, slopes, distance)


@compiled
def _conditional_derivatives(
    design: Array, form: Array, weights: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """The gradient and information of the coefficients, with room for the SD's."""
    p, n = design.shape
    gradient, information = np.zeros(p + 1), np.zeros((p + 1, p + 1))
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += weights[i] * design[j, i] * first[form[j], i]
        gradient[j] = total
        for k in range(j + 1):
            total, curvature = 0.0, second[form[j], form[k]]
            for i in range(n):
                total += weights[i] * design[j, i] * design[k, i] * curvature[i]
            information[j, k] = information[k, j] = -total
    return gradient, information


@compiled
def _level_sums(
    design: Array, form: Array, z: Array, ends: Array, weights: Array, first: Array, second: Array, third: Array
) -> Array:
    """Sum the log-density's derivatives of order 1 to 3 within each level, as an array (levels, 3, p + 1).

    Column j is differentiated once by coefficient j, or by b for the last column. Further derivatives are by b.
    """
    p = len(design)
    sums = np.zeros((ends.size, 3, p + 1))
    for level in range(ends.size):
        low, high = ends[level - 1] if level else 0, ends[level]
        for j in range(p + 1):
            column, c = (design[j, low:high], form[j]) if j < p else (z[low:high], 0)
            w, along = weights[low:high], z[low:high]
            d1, d2, d3 = first[c, low:high], second[0, c, low:high], third[c, low:high]
            one = two = three = 0.0
            for i in range(high - low):
                one += w[i] * column[i] * d1[i]
                two += w[i] * column[i] * along[i] * d2[i]
                three += w[i] * column[i] * along[i] * along[i] * d3[i]
            sums[level, 0, j], sums[level, 1, j], sums[level, 2, j] = one, two, three
    return sums


@compiled
def _eliminate_effects(
    sums: Array, sd: float, b: Array, copies: Array, gradient: Array, information: Array
) -> tuple[float, Array, Array, float]:
    """Add each level's part to the gradient and information; give its part of the value, and b's step."""
    p = gradient.size - 1
    to_mode, slopes, cross = np.empty(b.size), np.empty((p + 1, b.size)), np.empty(p + 1)
    value = distance = 0.0
    for level in range(b.size):
        data_information, prior = -sums[level, 1, p], copies[level] / sd**2
        prior_slope, variance, ratio = prior * b[level], 1 / (data_information + prior), data_information / prior
        slope, half = sums[level, 0, p] - prior_slope, 0.5 * copies[level] * variance
        log_det_slope = half * sums[level, 2, p]  # The derivative of the log-determinant's part by b.
        penalty, shrinkage = prior_slope * b[level], data_information * prior * variance
        for j in range(p):
            cross[j] = sums[level, 1, j]
            gradient[j] += half * sums[level, 2, j]
        cross[p] = 2 * prior_slope / sd
        gradient[p] += penalty / sd - sd * shrinkage
        information[p, p] += 3 * penalty / sd**2 + shrinkage * (1 - ratio) / (1 + ratio)
        for j in range(p + 1):
            slopes[j, level] = cross[j] * variance
            gradient[j] += slopes[j, level] * (slope + log_det_slope)
            for k in range(p + 1):
                information[j, k] -= slopes[j, level] * cross[k]
        to_mode[level] = slope * variance
        distance += slope * to_mode[level]
        value += (0.5 * slope + log_det_slope) * to_mode[level] - 0.5 * (penalty + copies[level] * np.log1p(ratio))
    return value, to_mode, slopes, distance
