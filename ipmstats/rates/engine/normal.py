"""The normal approximation to the estimates and the random effects together.

The working parameters x have covariance V, the inverse of the information. Given x the effects are normal
about their modes b(x), so jointly cov(b) = cov(b | x) + J V J' with J = db/dx (Kass and Steffey 1989).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import FitError, LimitError
from ipmstats.rates.engine.basis import block_diagonal
from ipmstats.rates.engine.marginal import Marginal, Mode
from ipmstats.rates.engine.precision import MOST_DENSE
from ipmstats.rates.engine.search import Summit

_STEP = 1e-4


class NormalApproximation:
    def __init__(self, summit: Summit) -> None:
        self._summit, self._x = summit, summit.maximum.x
        self._basis, marginal = summit.conditional.basis, summit.marginal
        self._slopes: list[Array] = []  # For each term, (levels * q, len(x)).
        free = np.ones(self._x.size, dtype=bool)
        if marginal is None:
            information = summit.conditional.information(summit.conditional.evaluate(self._x))
        else:
            information = self._differentiate(marginal)
            entries = self._x[marginal.split :]
            empty = (
                np.count_nonzero(marginal.components.factor(entries), axis=0) == 0
            )  # Columns of L that have vanished.
            free[marginal.split :] = ~empty[marginal.components.cells[1]]
        if not np.isfinite(information).all():
            raise _no_maximum()
        curvature, axes = np.linalg.eigh(information[np.ix_(free, free)])
        flat = np.argsort(np.abs(curvature))[: summit.flat.shape[1]]
        curvature[flat] = np.maximum(np.abs(curvature[flat]), 1e-30)
        if (curvature <= 0).any():
            raise _no_maximum()
        self._root = np.zeros((free.size, curvature.size))  # V = root @ root.T
        self._root[free] = axes / np.sqrt(curvature)
        # A draw along a direction of separation would turn a probability of 1 into one of 0.
        self._drawn = np.delete(self._root, flat, axis=1)

    def _differentiate(self, marginal: Marginal) -> Array:
        """The information and the slopes of the modes, by central differences."""
        marginal.restart(self._summit.u)
        axes = marginal.axes(self._x)
        rises, slopes = [], []
        for axis in axes.T:
            ends = []
            for x in (self._x + _STEP * axis, self._x - _STEP * axis):
                mode = self._mode(marginal, x)
                effects = [b.ravel() for b in marginal.effects(x, mode.u)]
                ends.append([marginal.integrate(x, mode).gradient, *effects])
            rise, *moved = ((above - below) / (2 * _STEP) for above, below in zip(*ends, strict=True))
            rises.append(rise)
            slopes.append(moved)
        self._slopes = [(axes @ np.array(term)).T for term in zip(*slopes, strict=True)]
        hessian = axes @ np.array(rises)
        return -(hessian + hessian.T) / 2

    def _mode(self, marginal: Marginal, x: Array) -> Mode:
        marginal.restart(self._summit.u)
        mode = marginal.mode(x)
        if mode is None:
            raise _no_maximum()
        return mode

    def covariance(self, terms: Sequence[int]) -> Array:
        marginal, jacobian = self._summit.marginal, self._basis.axes
        if marginal is not None:
            entries, values = self._x[marginal.split :], marginal.components.values
            steps = 1e-7 * np.eye(entries.size)
            rise = (values(entries + steps) - values(entries - steps)).T / 2e-7
            rise[values(entries) == 0] = 0.0
            jacobian = block_diagonal([jacobian, rise])
        own = self._given_values(terms)
        root = np.concatenate([jacobian, *(self._slopes[term] for term in terms)]) @ self._root
        covariance = root @ root.T
        covariance[len(jacobian) :, len(jacobian) :] += own
        return covariance

    def draws(self, rng: np.random.Generator, n: int, terms: Sequence[int]) -> Array:
        marginal, basis = self._summit.marginal, self._basis
        change = rng.standard_normal((n, self._drawn.shape[1])) @ self._drawn.T
        x, split = self._x + change, basis.rough.size
        parts = [basis.held + x[:, :split] @ basis.axes.T]
        if marginal is not None:
            parts.append(marginal.components.values(x[:, split:]))
        if marginal is not None and len(terms):
            variance, axes = np.linalg.eigh(self._given_values(terms))
            noise = rng.standard_normal((n, variance.size)) @ (axes * np.sqrt(np.maximum(variance, 0.0))).T
            modes = marginal.effects(self._x, self._summit.u)
            means = [modes[term].ravel() + change @ self._slopes[term].T for term in terms]
            parts.append(np.concatenate(means, axis=1) + noise)
        return np.concatenate(parts, axis=1)

    def _given_values(self, terms: Sequence[int]) -> Array:
        """cov(b | x) for all the levels of some terms."""
        marginal = self._summit.marginal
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
        marginal = self._summit.marginal
        assert marginal is not None
        slots, layout = self._slots(marginal, term), marginal.layout
        blocks, _, dense = self._mode(marginal, self._x).precision.selected_inverse()
        if slots[0, 0] < layout.split:
            inverse = blocks[:, slots[0, :, None], slots[0]]
        else:
            inverse = dense[slots[:, :, None] - layout.split, slots[:, None, :] - layout.split]
        root = self._factor(marginal, term)
        return root @ inverse @ root.T

    @staticmethod
    def _slots(marginal: Marginal, term: int) -> Array:
        """(levels, q): where a term's effects lie in u."""
        return np.array(marginal.layout.slots[marginal.components.columns[term]]).T

    def _factor(self, marginal: Marginal, term: int) -> Array:
        components, part = marginal.components, marginal.components.columns[term]
        return (components.scale @ components.factor(self._x[marginal.split :]))[part, part]


def _no_maximum() -> FitError:
    return FitError(
        "The likelihood has no clear maximum at these estimates, so they have no covariance. Simplify the model.",
        code="no-covariance",
    )
