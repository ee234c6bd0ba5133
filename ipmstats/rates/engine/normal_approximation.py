"""The normal approximation to the estimates and the random effects together.

The working parameters x have covariance V, the inverse of the information. Given x the effects are normal
about their modes b(x), so jointly cov(b) = cov(b | x) + J V J' with J = db/dx (Kass and Steffey 1989).
With smooths the information includes their penalty, and V gains the same kind of term for the smoothing parameters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import FitError, LimitError
from ipmstats.rates.engine.coordinates import block_diagonal
from ipmstats.rates.engine.marginal import MarginalLikelihood, Mode
from ipmstats.rates.engine.maximisation import WorkingSolution
from ipmstats.rates.engine.precision import MOST_DENSE

_STEP = 1e-4


class NormalApproximation:
    """Covariances and draws for a fit. ``LikelihoodFit`` describes its methods."""

    def __init__(self, working: WorkingSolution) -> None:
        self._working, self._x = working, working.maximum.x
        self._coordinates, marginal = working.conditional.coordinates, working.marginal
        self._slopes: list[Array] = []  # For each term, (levels * q, len(x)).
        free = np.ones(self._x.size, dtype=bool)
        if marginal is None:
            information = working.conditional.information(working.conditional.evaluate(self._x))
        else:
            information = self._differentiate(marginal)
            entries = self._x[marginal.n_coefficients :]
            # Columns of L that have vanished.
            empty = np.count_nonzero(marginal.components.factor(entries), axis=0) == 0
            free[marginal.n_coefficients :] = ~empty[marginal.components.cells[1]]
        if not np.isfinite(information).all():
            raise _no_maximum()
        scale, ridge = np.ones(free.size), working.conditional.ridge
        if ridge is not None:  # A huge penalty would hide small eigenvalues in its rounding error.
            scale[: ridge.size] = (1 + ridge / working.conditional.rows.weights.sum()) ** -0.5
        curvature, axes = np.linalg.eigh((information * np.outer(scale, scale))[np.ix_(free, free)])
        flat = np.argsort(np.abs(curvature))[: working.flat_directions.shape[1]]
        curvature[flat] = np.maximum(np.abs(curvature[flat]), 1e-30)
        if (curvature <= 0).any():
            raise _no_maximum()
        self._root = np.zeros((free.size, curvature.size))  # V = root @ root.T
        self._root[free] = scale[free, None] * axes / np.sqrt(curvature)
        if (smoothness := working.smoothness) is not None:
            extra = np.pad(smoothness.root, ((0, free.size - len(smoothness.root)), (0, 0)))
            self._root = np.hstack([self._root, extra])
        # A draw along a direction of separation would turn a probability of 1 into one of 0.
        self._draw_root = np.delete(self._root, flat, axis=1)

    @property
    def coefficient_root(self) -> Array:
        """A root of the coefficients' covariance, without the directions of separation."""
        return self._coordinates.axes @ self._draw_root[: self._coordinates.initial_x.size]

    def _differentiate(self, marginal: MarginalLikelihood) -> Array:
        """The information and the slopes of the modes, by central differences."""
        marginal.restart(self._working.u)
        axes = marginal.axes(self._x)
        gradient_changes, slopes = [], []
        for axis in axes.T:
            ends = []
            for x in (self._x + _STEP * axis, self._x - _STEP * axis):
                mode = self._mode(marginal, x)
                effects = [b.ravel() for b in marginal.effects(x, mode.u)]
                ends.append([marginal.unpenalised(x, mode).gradient, *effects])
            change, *moved = ((above - below) / (2 * _STEP) for above, below in zip(*ends, strict=True))
            gradient_changes.append(change)
            slopes.append(moved)
        self._slopes = [(axes @ np.array(term)).T for term in zip(*slopes, strict=True)]
        hessian = axes @ np.array(gradient_changes)
        if (ridge := marginal.conditional.ridge) is not None:
            hessian[: ridge.size, : ridge.size] -= np.diag(ridge)
        return -(hessian + hessian.T) / 2

    def _mode(self, marginal: MarginalLikelihood, x: Array) -> Mode:
        marginal.restart(self._working.u)
        mode = marginal.mode(x)
        if mode is None:
            raise _no_maximum()
        return mode

    def covariance(self, terms: Sequence[int]) -> Array:
        marginal, jacobian = self._working.marginal, self._coordinates.axes
        if marginal is not None:
            entries, values = self._x[marginal.n_coefficients :], marginal.components.values
            steps = 1e-7 * np.eye(entries.size)
            change = (values(entries + steps) - values(entries - steps)).T / 2e-7
            change[values(entries) == 0] = 0.0
            jacobian = block_diagonal([jacobian, change])
        own = self._conditional_covariance(terms)
        root = np.concatenate([jacobian, *(self._slopes[term] for term in terms)]) @ self._root
        covariance = root @ root.T
        covariance[len(jacobian) :, len(jacobian) :] += own
        return covariance

    def draws(self, rng: np.random.Generator, n: int, terms: Sequence[int]) -> Array:
        marginal, coordinates = self._working.marginal, self._coordinates
        change = rng.standard_normal((n, self._draw_root.shape[1])) @ self._draw_root.T
        x, n_coefficients = self._x + change, coordinates.initial_x.size
        parts = [coordinates.held + x[:, :n_coefficients] @ coordinates.axes.T]
        if marginal is not None:
            parts.append(marginal.components.values(x[:, n_coefficients:]))
        if marginal is not None and len(terms):
            variance, axes = np.linalg.eigh(self._conditional_covariance(terms))
            noise = rng.standard_normal((n, variance.size)) @ (axes * np.sqrt(np.maximum(variance, 0.0))).T
            modes = marginal.effects(self._x, self._working.u)
            means = [modes[term].ravel() + change @ self._slopes[term].T for term in terms]
            parts.append(np.concatenate(means, axis=1) + noise)
        return np.concatenate(parts, axis=1)

    def _conditional_covariance(self, terms: Sequence[int]) -> Array:
        """cov(b | x) for all the levels of some terms."""
        marginal = self._working.marginal
        if marginal is None or not len(terms):
            return np.zeros((0, 0))
        slots = [self._slots(marginal, term) for term in terms]
        wanted = np.concatenate([each.ravel() for each in slots])
        if wanted.size > MOST_DENSE:
            raise LimitError(
                f"The joint covariance of {wanted.size:,} random effects is past the limit of {MOST_DENSE:,}. "
                "Use the bootstrap."
            )
        precision = self._mode(marginal, self._x).precision
        inverse = np.array([precision.solve(np.eye(1, marginal.layout.size, j)[0])[wanted] for j in wanted])
        root = block_diagonal(
            [np.kron(np.eye(len(each)), self._factor(marginal, t)) for t, each in zip(terms, slots, strict=True)]
        )
        return root @ inverse @ root.T

    def mode_covariance(self, term: int) -> Array:
        marginal = self._working.marginal
        assert marginal is not None
        slots, layout = self._slots(marginal, term), marginal.layout
        blocks, _, dense = self._mode(marginal, self._x).precision.selected_inverse()
        if slots[0, 0] < layout.n_block:
            inverse = blocks[:, slots[0, :, None], slots[0]]
        else:
            inverse = dense[slots[:, :, None] - layout.n_block, slots[:, None, :] - layout.n_block]
        root = self._factor(marginal, term)
        return root @ inverse @ root.T

    @staticmethod
    def _slots(marginal: MarginalLikelihood, term: int) -> Array:
        """(levels, q): where a term's effects lie in u."""
        return np.array(marginal.layout.slots[marginal.components.columns[term]]).T

    def _factor(self, marginal: MarginalLikelihood, term: int) -> Array:
        components, part = marginal.components, marginal.components.columns[term]
        return (components.scale @ components.factor(self._x[marginal.n_coefficients :]))[part, part]


def _no_maximum() -> FitError:
    return FitError(
        "The likelihood has no clear maximum at these estimates, so they have no covariance. Simplify the model.",
        code="no-covariance",
    )
