"""The log-likelihood given the random effects, which is the whole of it where there are none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from ipmstats.arrays import Array
from ipmstats.rates.engine.coordinates import WorkingCoordinates
from ipmstats.rates.engine.merged_rows import MergedRows
from ipmstats.rates.engine.newton import TOLERANCE, Point
from ipmstats.rates.families.base import Derivatives


class LinearForm(NamedTuple):
    """A linear function of the working coordinates, ``x[part] @ design + offset``, with a value for each row."""

    design: Array  # (p, n)
    offset: Array | None
    part: slice


class ConditionalLikelihood:
    """The sum of weight * log-density over the rows, in working coordinates.

    There is a linear form for each predictor. A predictor that depends on the fitted mean is a + mu * s, and has a
    further form for s, at the end of ``forms``. The chain rule is applied here, so other code sees only the forms.

    ridge: with smooths, the prior precision of each coordinate, whose penalty ``evaluate`` includes.
    """

    def __init__(self, rows: MergedRows, coordinates: WorkingCoordinates) -> None:
        self.rows, self.coordinates = rows, coordinates
        self.tolerance = TOLERANCE * min(1.0, float(rows.weights.mean()))
        self.ridge: Array | None = None
        predictors = rows.problem.predictors
        self._uses_mu = [k for k, predictor in enumerate(predictors) if predictor.by_mu is not None]
        # Whether the log-density is quadratic in the first predictor, which makes Laplace exact.
        identity = rows.problem.family.inverse_link("mu", np.array([2.0]))[0] == 2.0
        self.is_quadratic = rows.spread is not None and identity and not self._uses_mu
        self.is_quadratic &= not any(term.predictor for term in rows.problem.random)
        self.forms = [self._linear_form(k, p.design, p.offset) for k, p in enumerate(predictors)]
        self.forms += [self._linear_form(k, p.by_mu, None) for k, p in enumerate(predictors) if p.by_mu is not None]

    def _linear_form(self, k: int, design: Array, offset: Array | None) -> LinearForm:
        columns, part = self.coordinates.columns[k], self.coordinates.parts[k]
        if self.coordinates.held[columns].any():
            offset = design @ self.coordinates.held[columns] + (0.0 if offset is None else offset)
        return LinearForm(np.ascontiguousarray((design @ self.coordinates.axes[columns, part]).T), offset, part)

    def reweighted(self, rows: MergedRows) -> ConditionalLikelihood:
        """The same likelihood for a resample, which has the same distinct rows with other weights."""
        other = object.__new__(ConditionalLikelihood)
        other.__dict__.update(self.__dict__, rows=rows)
        return other

    def predict(self, x: Array) -> list[Array]:
        """The value of each linear form in each row."""
        return [
            np.dot(x[part], design) if offset is None else np.dot(x[part], design) + offset
            for design, offset, part in self.forms
        ]

    def predictors(self, eta: Sequence[Array]) -> Sequence[Array]:
        """The family's linear predictors, from the values of the linear forms."""
        if not self._uses_mu:
            return eta
        mu = self.rows.problem.family.inverse_link("mu", eta[0])
        linear = list(eta[: -len(self._uses_mu)])
        for k, slope in zip(self._uses_mu, eta[len(linear) :], strict=True):
            linear[k] = linear[k] + mu * slope
        return linear

    def designs(self, x: Array) -> list[Array]:
        """Each predictor's (p, n) design, with mu at its value without random effects."""
        designs = [form.design for form in self.forms[: len(self.coordinates.parts)]]
        for k, slope in zip(self._uses_mu, self.forms[len(designs) :], strict=True):
            designs[k] = designs[k] + self.rows.problem.family.inverse_link("mu", self.predict(x)[0]) * slope.design
        return designs

    def derivatives(self, eta: Sequence[Array]) -> Derivatives:
        """Each row's unweighted log-density, with its derivatives by the linear forms."""
        rows, linear = self.rows, self.predictors(eta)
        derivatives = rows.problem.family.derivatives(rows.response, linear, rows.problem.known)
        if rows.spread is not None:
            # The mean of (y - mu)^2 over a merged row is (its mean - mu)^2 + its variance.
            extra = rows.spread * np.exp(-2 * linear[1])
            derivatives.value[:] -= 0.5 * extra
            derivatives.first[1] += extra
            derivatives.second[1, 1] -= 2 * extra
        return self._chain_rule(derivatives, eta) if self._uses_mu else derivatives

    def _chain_rule(self, derivatives: Derivatives, eta: Sequence[Array]) -> Derivatives:
        """Convert derivatives by the family's predictors to derivatives by the linear forms."""
        count = len(derivatives.first)
        mu, d_mu, d2_mu = _inverse_link(self.rows, eta[0])
        jacobian = np.zeros((count, len(eta), mu.size))
        jacobian[range(count), range(count)] = 1.0
        for s, k in enumerate(self._uses_mu, count):
            jacobian[k, 0], jacobian[k, s] = d_mu * eta[s], mu
        second = np.einsum("kcn,kdn->cdn", jacobian, np.einsum("kln,ldn->kdn", derivatives.second, jacobian))
        for s, k in enumerate(self._uses_mu, count):
            second[0, 0] += derivatives.first[k] * d2_mu * eta[s]
            second[0, s] += derivatives.first[k] * d_mu
            second[s, 0] = second[0, s]
        return Derivatives(derivatives.value, np.einsum("kn,kcn->cn", derivatives.first, jacobian), second)

    def third_derivatives(self, eta: Sequence[Array]) -> Array:
        """The derivative of ``second[0, 0]`` by each linear form."""
        rows = self.rows
        if not self._uses_mu:
            return rows.problem.family.third_derivatives(rows.response, eta, rows.problem.known)
        # The chain rule would need third derivatives that families do not give.
        h = 1e-4 * self.coordinates.mu_scale
        above, below = (self.derivatives([eta[0] + d, *eta[1:]]).second[0] for d in (h, -h))
        return (above - below) / (2 * h)

    def log_det_slopes(self, eta: Sequence[Array], variances: Array) -> Array:
        """The derivative of -log det H / 2 by each linear form in each row, for any H that is a sum over the rows.

        ``variances`` (d, d, n) is each row's covariance of its first d forms, under the inverse of H.
        """
        weighted = 0.5 * self.rows.weights * variances
        slopes = self.third_derivatives(eta) * weighted[0, 0] if len(variances) == 1 else np.zeros(np.shape(eta))
        for c in range(len(variances)) if len(variances) > 1 else ():
            h = 1e-4 * (1.0 if c else self.coordinates.mu_scale)
            if c >= len(self.coordinates.parts):  # It multiplies mu.
                h /= np.abs(self.rows.problem.family.inverse_link("mu", eta[0])).max() or 1.0
            above, below = (self.derivatives([*eta[:c], eta[c] + d, *eta[c + 1 :]]).second for d in (h, -h))
            slopes += np.einsum("dn,dkn->kn", weighted[c], (above - below)[: len(variances)]) / (2 * h)
        return slopes

    def gradient(self, by_form: Array) -> Array:
        """The gradient by x, from each row's weighted derivatives by the linear forms."""
        total = np.zeros(self.coordinates.initial_x.size)
        for (design, _, part), slope in zip(self.forms, by_form, strict=True):
            total[part] += np.dot(design, slope)
        return total

    def curvature(self, second: Array) -> Array:
        """The information on x, from each row's second derivatives by the linear forms."""
        total = np.zeros((self.coordinates.initial_x.size,) * 2)
        for c, (design, _, part) in enumerate(self.forms):
            for d, (other, _, other_part) in enumerate(self.forms[: c + 1]):
                block = np.dot(design, (other * (self.rows.weights * second[c, d])).T)
                total[part, other_part] -= block
                if d < c:
                    total[other_part, part] -= block.T
        return total

    def evaluate(self, x: Array) -> Point:
        value, first, second = self.derivatives(self.predict(x))
        weights = self.rows.weights
        return self.penalised(Point(x, float(weights @ value), self.gradient(weights * first), self.curvature(second)))

    def penalised(self, point: Point) -> Point:
        """The point less any penalty. Its x may go on past the coefficients."""
        if self.ridge is None:
            return point
        pull = np.zeros(point.x.size)
        pull[: self.ridge.size] = self.ridge * point.x[: self.ridge.size]
        information = None if point.information is None else point.information + np.diag(self.ridge)
        return point._replace(
            value=point.value - 0.5 * float(pull @ point.x), gradient=point.gradient - pull, information=information
        )

    def information(self, point: Point) -> Array:
        assert point.information is not None
        return point.information

    def flat_directions(self, x: Array, information: Array) -> Array:
        """(p, d): the directions in which some row's predictor has a standard error above 100."""
        scale = self.tolerance / TOLERANCE
        if self.ridge is not None:  # A huge penalty would hide small eigenvalues in its rounding error.
            information = information - np.diag(np.maximum(self.ridge - 1e6 * self.rows.weights.sum(), 0.0))
        # Most fits have no curvature as low as 0.1, which a factorisation shows quickest.
        if not dpotrf(information - 0.1 * scale * np.eye(len(information)))[1] or not np.isfinite(information).all():
            return np.zeros((len(information), 0))
        curvature, axes = np.linalg.eigh(information / scale)
        weak = np.abs(curvature) < 0.1
        if not weak.any():
            return axes[:, weak]
        axes, present = axes[:, weak], self.rows.weights > 0
        largest_change = [
            np.abs(axes[part].T @ design[:, present]).max(axis=1)
            for design, part in zip(self.designs(x), self.coordinates.parts, strict=True)
        ]
        largest_change[0] = largest_change[0] / self.coordinates.mu_scale
        return axes[:, np.max(largest_change, axis=0) ** 2 > 1e4 * np.abs(curvature[weak])]


def _inverse_link(rows: MergedRows, eta: Array) -> tuple[Array, Array, Array]:
    """mu, with its first and second derivatives by eta."""
    family = rows.problem.family
    mu = family.inverse_link("mu", eta)
    if np.array_equal(mu, eta):
        return mu, np.ones_like(mu), np.zeros_like(mu)
    # Every other link varies on a scale of 1, where five-point differences are good to nine digits.
    h = 5e-3
    far_below, below, above, far_above = (family.inverse_link("mu", eta + k * h) for k in (-2, -1, 1, 2))
    d_mu = (8 * (above - below) - (far_above - far_below)) / (12 * h)
    return mu, d_mu, (16 * (above + below) - (far_above + far_below) - 30 * mu) / (12 * h * h)
