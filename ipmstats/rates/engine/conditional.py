"""The log-likelihood given the random effects, which is the whole of it where there are none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from ipmstats.arrays import Array
from ipmstats.rates.engine.basis import Basis
from ipmstats.rates.engine.merged_rows import Rows
from ipmstats.rates.engine.newton import TOLERANCE, Point
from ipmstats.rates.families.base import Derivatives


class Channel(NamedTuple):
    """A function ``x[part] @ design + offset`` through which the coefficients reach each row."""

    design: Array  # (p, n)
    offset: Array | None
    part: slice


class Conditional:
    """The sum of weight * log-density over the rows, in working coordinates.

    There is a channel for each predictor. One that depends on the fitted mean is a + mu * s, and has a
    further channel for s, at the end. The chain rule is applied here, so that nothing else knows of it.
    """

    def __init__(self, rows: Rows, basis: Basis) -> None:
        self.rows, self.basis = rows, basis
        self.tolerance = TOLERANCE * min(1.0, float(rows.weights.mean()))
        predictors = rows.problem.predictors
        self._tied = [k for k, predictor in enumerate(predictors) if predictor.by_mu is not None]
        # Whether the log-density is quadratic in the first predictor, which makes Laplace exact.
        identity = rows.problem.family.natural("mu", np.array([2.0]))[0] == 2.0
        self.is_quadratic = rows.spread is not None and identity and not self._tied
        self.channels = [self._channel(k, p.design, p.offset) for k, p in enumerate(predictors)]
        self.channels += [self._channel(k, p.by_mu, None) for k, p in enumerate(predictors) if p.by_mu is not None]

    def _channel(self, k: int, design: Array, offset: Array | None) -> Channel:
        columns, part = self.basis.columns[k], self.basis.parts[k]
        if self.basis.held[columns].any():
            offset = design @ self.basis.held[columns] + (0.0 if offset is None else offset)
        return Channel(np.ascontiguousarray((design @ self.basis.axes[columns, part]).T), offset, part)

    def reweighted(self, rows: Rows) -> Conditional:
        """For a resample of the same distinct rows."""
        other = object.__new__(Conditional)
        other.__dict__.update(self.__dict__, rows=rows)
        return other

    def predict(self, x: Array) -> list[Array]:
        """Each channel's value in each row."""
        return [
            np.dot(x[part], design) if offset is None else np.dot(x[part], design) + offset
            for design, offset, part in self.channels
        ]

    def predictors(self, eta: Sequence[Array]) -> Sequence[Array]:
        """The family's linear predictors, from the channels."""
        if not self._tied:
            return eta
        mu = self.rows.problem.family.natural("mu", eta[0])
        linear = list(eta[: -len(self._tied)])
        for k, slope in zip(self._tied, eta[len(linear) :], strict=True):
            linear[k] = linear[k] + mu * slope
        return linear

    def designs(self, x: Array) -> list[Array]:
        """Each predictor's (p, n) design, with mu at its value without random effects."""
        designs = [channel.design for channel in self.channels[: len(self.basis.parts)]]
        for k, slope in zip(self._tied, self.channels[len(designs) :], strict=True):
            designs[k] = designs[k] + self.rows.problem.family.natural("mu", self.predict(x)[0]) * slope.design
        return designs

    def derivatives(self, eta: Sequence[Array]) -> Derivatives:
        """Each row's unweighted log-density, with its derivatives by the channels."""
        rows, linear = self.rows, self.predictors(eta)
        found = rows.problem.family.derivatives(rows.response, linear, rows.problem.known)
        if rows.spread is not None:
            # The mean of (y - mu)^2 over a merged row is (its mean - mu)^2 + its variance.
            extra = rows.spread * np.exp(-2 * linear[1])
            found.value[:] -= 0.5 * extra
            found.first[1] += extra
            found.second[1, 1] -= 2 * extra
        return self._chain(found, eta) if self._tied else found

    def _chain(self, found: Derivatives, eta: Sequence[Array]) -> Derivatives:
        count = len(found.first)
        mu, rise, bend = _inverse_link(self.rows, eta[0])
        jacobian = np.zeros((count, len(eta), mu.size))
        jacobian[range(count), range(count)] = 1.0
        for s, k in enumerate(self._tied, count):
            jacobian[k, 0], jacobian[k, s] = rise * eta[s], mu
        second = np.einsum("kcn,kdn->cdn", jacobian, np.einsum("kln,ldn->kdn", found.second, jacobian))
        for s, k in enumerate(self._tied, count):
            second[0, 0] += found.first[k] * bend * eta[s]
            second[0, s] += found.first[k] * rise
            second[s, 0] = second[0, s]
        return Derivatives(found.value, np.einsum("kn,kcn->cn", found.first, jacobian), second)

    def third(self, eta: Sequence[Array]) -> Array:
        """The derivative of ``second[0, 0]`` by each channel."""
        rows = self.rows
        if not self._tied:
            return rows.problem.family.third(rows.response, eta, rows.problem.known)
        # The chain rule would need third derivatives that families do not give.
        h = 1e-4 * self.basis.unit
        above, below = (self.derivatives([eta[0] + d, *eta[1:]]).second[0] for d in (h, -h))
        return (above - below) / (2 * h)

    def gradient(self, by_channel: Array) -> Array:
        """Derivatives by x, from weighted derivatives by the channels."""
        total = np.zeros(self.basis.rough.size)
        for (design, _, part), slope in zip(self.channels, by_channel, strict=True):
            total[part] += np.dot(design, slope)
        return total

    def curvature(self, second: Array) -> Array:
        """The information on x, from each row's second derivatives by the channels."""
        total = np.zeros((self.basis.rough.size,) * 2)
        for c, (design, _, part) in enumerate(self.channels):
            for d, (other, _, across) in enumerate(self.channels[: c + 1]):
                block = np.dot(design, (other * (self.rows.weights * second[c, d])).T)
                total[part, across] -= block
                if d < c:
                    total[across, part] -= block.T
        return total

    def evaluate(self, x: Array) -> Point:
        value, first, second = self.derivatives(self.predict(x))
        weights = self.rows.weights
        return Point(x, float(weights @ value), self.gradient(weights * first), self.curvature(second))

    def information(self, point: Point) -> Array:
        assert point.information is not None
        return point.information

    def flat_directions(self, x: Array, information: Array) -> Array:
        """(p, d): the directions in which some row's predictor has a standard error above 100."""
        scale = self.tolerance / TOLERANCE
        # Most fits have no curvature as low as 0.1, which a factorisation shows quickest.
        if not dpotrf(information - 0.1 * scale * np.eye(len(information)))[1] or not np.isfinite(information).all():
            return np.zeros((len(information), 0))
        curvature, axes = np.linalg.eigh(information / scale)
        weak = np.abs(curvature) < 0.1
        if not weak.any():
            return axes[:, weak]
        axes, present = axes[:, weak], self.rows.weights > 0
        reach = [
            np.abs(axes[part].T @ design[:, present]).max(axis=1)
            for design, part in zip(self.designs(x), self.basis.parts, strict=True)
        ]
        reach[0] = reach[0] / self.basis.unit
        return axes[:, np.max(reach, axis=0) ** 2 > 1e4 * np.abs(curvature[weak])]


def _inverse_link(rows: Rows, eta: Array) -> tuple[Array, Array, Array]:
    """mu, with its first and second derivatives by eta."""
    family = rows.problem.family
    mu = family.natural("mu", eta)
    if np.array_equal(mu, eta):
        return mu, np.ones_like(mu), np.zeros_like(mu)
    # Every other link varies on a scale of 1, where five-point differences are good to nine digits.
    h = 5e-3
    far_below, below, above, far_above = (family.natural("mu", eta + k * h) for k in (-2, -1, 1, 2))
    rise = (8 * (above - below) - (far_above - far_below)) / (12 * h)
    return mu, rise, (16 * (above + below) - (far_above + far_below) - 30 * mu) / (12 * h * h)
