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

from ipmstats.rates.engine.conditional import Conditional
from ipmstats.rates.engine.marginal import Marginal
from ipmstats.rates.engine.newton import Maximum
from ipmstats.rates.engine.search import Summit
from ipmstats.results import Array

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
        self._levels, self._starts, self._counts = np.unique(term.codes, return_index=True, return_counts=True)
        self._b = self._x[-1] * summit.u[self._levels]
        self._by_z = [channel.design * self._z for channel in conditional.channels]
        self._by_z_squared = [design * self._z for design in self._by_z]
        self._powers = self._z, -(self._z**2), self._z**3
        marginal.restart(summit.u)
        exact = marginal.information(marginal.evaluate(self._x))
        self._neglected = exact - self._pass(conditional, self._x, self._b, 1.0).information

    def __call__(self, conditional: Conditional) -> Summit | None:
        x, b, previous = self._x, self._b, 0.0
        copies = 1.0 if conditional.rows.copies is None else conditional.rows.copies[0][self._levels]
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

    def _pass(self, conditional: Conditional, x: Array, b: Array, copies: Array | float) -> _Pass:
        weights, p, sd = conditional.rows.weights, x.size - 1, float(x[-1])
        eta = conditional.predict(x)
        eta[0] += np.repeat(b, self._counts) * self._z
        value, first, second = conditional.derivatives(eta)
        first, mixed, third = weights * first, weights * second[0], weights * conditional.third(eta)

        terms = np.empty((2 * p + 3, weights.size))
        for c, part in enumerate(conditional.basis.parts):
            np.multiply(self._by_z[c], mixed[c], out=terms[part])
            np.multiply(self._by_z_squared[c], third[c], out=terms[p:][part])
        for row, power, derivative in zip(terms[-3:], self._powers, (first, mixed, third), strict=True):
            np.multiply(power, derivative[0], out=row)
        sums = np.add.reduceat(terms, self._starts, axis=1)
        score, own, skew = sums[-3:]  # By b: the first derivative, I, and -dI/db.

        prior = copies / sd**2
        pull, variance, ratio = prior * b, 1 / (own + prior), own / prior
        slope = score - pull
        to_mode, half = slope * variance, 0.5 * copies * variance
        shrinkage, penalty = own * prior * variance, float(pull @ b)
        gradient, information = np.empty(p + 1), np.zeros((p + 1, p + 1))
        gradient[:p] = conditional.gradient(first) + sums[p : 2 * p] @ half
        gradient[p] = penalty / sd - sd * shrinkage.sum()
        information[:p, :p] = conditional.curvature(second)
        information[p, p] = 3 * penalty / sd**2 + shrinkage @ ((1 - ratio) / (1 + ratio))
        cross = sums[: p + 1]  # Second derivatives by x and b; the row after the coefficients' is now free.
        cross[p] = pull * (2 / sd)
        slopes, lean = cross * variance, half * skew
        gradient += slopes @ (slope + lean)
        information -= slopes @ cross.T
        distance = float(slope @ to_mode)
        total = weights @ value + 0.5 * (distance - penalty - (copies * np.log1p(ratio)).sum()) + lean @ to_mode
        return _Pass(float(total), gradient, information, to_mode, slopes, distance)
