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
from ipmstats.rates.engine.conditional import Conditional
from ipmstats.rates.engine.marginal import Marginal
from ipmstats.rates.engine.newton import Maximum
from ipmstats.rates.engine.search import Summit

_MOST_STEPS = 10


class _Pass(NamedTuple):
    value: float
    gradient: Array
    information: Array  # Without the second derivatives of I, which change little between resamples.
    to_mode: Array  # (levels,): Newton's step for b with x held
    slopes: Array  # (len(x), levels): db/dx
    distance: float  # From b to its mode, squared and in standard errors.


class JointNewton:
    """Needs distinct rows that are sorted by level, and no predictor that depends on mu."""

    def __init__(self, conditional: Conditional, marginal: Marginal, summit: Summit) -> None:
        term = conditional.rows.problem.random[0]
        self._marginal, self._x = marginal, summit.maximum.x
        self._z = term.design[:, 0] * marginal.components.scale[0, 0]
        self._levels, self._counts = np.unique(term.codes, return_counts=True)
        self._b = self._x[-1] * summit.u[self._levels]
        self._ends = np.cumsum(self._counts)
        self._design = np.concatenate([channel.design for channel in conditional.channels])
        self._channel = np.repeat(np.arange(len(conditional.channels)), [len(c.design) for c in conditional.channels])
        self._once = np.ones(self._levels.size)
        marginal.restart(summit.u)
        exact = marginal.information(marginal.evaluate(self._x))
        self._neglected = exact - self._pass(conditional, self._x, self._b, self._once).information

    def __call__(self, conditional: Conditional) -> Summit | None:
        x, b, previous = self._x, self._b, 0.0
        copies = self._once if conditional.rows.copies is None else conditional.rows.copies[0][self._levels]
        for _ in range(_MOST_STEPS):
            found = self._pass(conditional, x, b, copies)
            information = found.information + self._neglected
            _, step, failed = dposv(information, found.gradient)
            rise = float(step @ found.gradient)
            decrement = rise + found.distance
            if failed or not np.isfinite(decrement + found.value):
                return None
            if abs(step[-1]) > 0.5 * abs(x[-1]):
                step *= 0.5 * abs(x[-1] / step[-1])
            x, b = x + step, b + found.to_mode + step @ found.slopes
            # The next decrement is foreseen from the last two, which saves a pass.
            close = decrement < conditional.tolerance or decrement**2 < 10 * conditional.tolerance * previous
            if close and np.abs(step).max() < 0.01 and x[-1] ** 2 * information[-1, -1] > 0.25:
                u = np.zeros(self._marginal.layout.size)
                u[self._levels] = b / x[-1]
                maximum = Maximum(x, found.value + rise / 2, information, True)
                return Summit(conditional, self._marginal, maximum, u, np.empty((x.size - 1, 0)))
            previous = decrement
        return None

    def _pass(self, conditional: Conditional, x: Array, b: Array, copies: Array) -> _Pass:
        eta = conditional.predict(x)
        eta[0] += b.repeat(self._counts) * self._z
        value, first, second = map(np.ascontiguousarray, conditional.derivatives(eta))
        third, weights = np.ascontiguousarray(conditional.third(eta)), conditional.rows.weights
        gradient, information = _given_effects(self._design, self._channel, weights, first, second)
        sums = _by_level(self._design, self._channel, self._z, self._ends, weights, first, second, third)
        rest, to_mode, slopes, distance = _eliminate(sums, x[-1], b, copies, gradient, information)
        return _Pass(weights @ value + rest, gradient, information, to_mode, slopes, distance)


@compiled
def _given_effects(design: Array, channel: Array, weights: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The gradient and information of the coefficients, with room for the SD's."""
    p, n = design.shape
    gradient, information = np.zeros(p + 1), np.zeros((p + 1, p + 1))
    for j in range(p):
        total = 0.0
        for i in range(n):
            total += weights[i] * design[j, i] * first[channel[j], i]
        gradient[j] = total
        for k in range(j + 1):
            total, curvature = 0.0, second[channel[j], channel[k]]
            for i in range(n):
                total += weights[i] * design[j, i] * design[k, i] * curvature[i]
            information[j, k] = information[k, j] = -total
    return gradient, information


@compiled
def _by_level(
    design: Array, channel: Array, z: Array, ends: Array, weights: Array, first: Array, second: Array, third: Array
) -> Array:
    """(levels, 3, p + 1): derivatives of order 1 to 3, once by a coefficient or (last) by b, and else by b."""
    p = len(design)
    sums = np.zeros((ends.size, 3, p + 1))
    for level in range(ends.size):
        low, high = ends[level - 1] if level else 0, ends[level]
        for j in range(p + 1):
            column, c = (design[j, low:high], channel[j]) if j < p else (z[low:high], 0)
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
def _eliminate(
    sums: Array, sd: float, b: Array, copies: Array, gradient: Array, information: Array
) -> tuple[float, Array, Array, float]:
    """Add each level's part to the gradient and information; give its part of the value, and b's step."""
    p = gradient.size - 1
    to_mode, slopes, cross = np.empty(b.size), np.empty((p + 1, b.size)), np.empty(p + 1)
    value = distance = 0.0
    for level in range(b.size):
        own, prior = -sums[level, 1, p], copies[level] / sd**2
        pull, variance, ratio = prior * b[level], 1 / (own + prior), own / prior
        slope, half = sums[level, 0, p] - pull, 0.5 * copies[level] * variance
        lean = half * sums[level, 2, p]  # The derivative of the log-determinant's part by b.
        penalty, shrinkage = pull * b[level], own * prior * variance
        for j in range(p):
            cross[j] = sums[level, 1, j]
            gradient[j] += half * sums[level, 2, j]
        cross[p] = 2 * pull / sd
        gradient[p] += penalty / sd - sd * shrinkage
        information[p, p] += 3 * penalty / sd**2 + shrinkage * (1 - ratio) / (1 + ratio)
        for j in range(p + 1):
            slopes[j, level] = cross[j] * variance
            gradient[j] += slopes[j, level] * (slope + lean)
            for k in range(p + 1):
                information[j, k] -= slopes[j, level] * cross[k]
        to_mode[level] = slope * variance
        distance += slope * to_mode[level]
        value += (0.5 * slope + lean) * to_mode[level] - 0.5 * (penalty + copies[level] * np.log1p(ratio))
    return value, to_mode, slopes, distance
