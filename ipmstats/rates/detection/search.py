"""Maximising the joint likelihood, with random effects and smooths integrated out by Laplace's method.

The spreads of the effects are chosen on a quadratic that matches the likelihood at the last maximum. That leaves out
how its curvature changes with the effects, which matters little where each level has many individuals, as years do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ipmstats.arrays import Array
from ipmstats.rates.detection.likelihood import Likelihood
from ipmstats.rates.detection.parameters import Effects
from ipmstats.rates.engine.coordinates import slices

_DIFFERENCE = 1e-4
_LONGEST_STEP, _MOST_STEPS, _MOST_ROUNDS = 2.0, 400, 8
_NOISE = 1e-5  # A gain in log-likelihood that differences in the gradient may promise, and not give.


class Point(NamedTuple):
    """``loglik`` and ``gradient`` are of the data alone, given the effects."""

    x: Array
    spreads: Array
    loglik: float
    gradient: Array
    converged: bool = True


class Probe(NamedTuple):
    """information: minus the second derivatives, in the columns that were probed. scores: (steps, coordinates)."""

    information: Array
    scores: Array


class Search:
    """For one set of weights. ``fixed`` are the coordinates that are estimated with no prior."""

    def __init__(self, likelihood: Likelihood, weights: Array, fixed: Array, effects: Sequence[Effects]) -> None:
        self._likelihood, self._weights, self.fixed, self.effects = likelihood, weights, fixed, effects
        self.random = np.concatenate([np.zeros(0, dtype=int), *(each.positions.ravel() for each in effects)])
        self.free = np.append(fixed, self.random)
        self.first_spreads = np.concatenate([np.zeros(0), *(each.start for each in effects)])
        self._spreads = slices([len(each.start) for each in effects])
        self._places = slices([each.positions.size for each in effects])

    def at(self, x: Array, spreads: Array) -> Point:
        found = self._likelihood(x, self._weights)
        assert found.gradient is not None
        return Point(x, spreads, float(self._weights @ found.logs), found.gradient)

    def probe(self, x: Array, columns: Array, *, scores_only: bool = False) -> Probe:
        """By forward differences."""
        weights = None if scores_only else self._weights
        centre = self._likelihood(x, weights)
        information, scores = np.zeros((len(x), len(x))), np.zeros((len(self._weights), len(x)))
        for j in columns:
            moved = self._likelihood(x + _DIFFERENCE * (np.arange(len(x)) == j), weights)
            scores[:, j] = (moved.logs - centre.logs) / _DIFFERENCE
            if centre.gradient is not None and moved.gradient is not None:
                information[:, j] = (centre.gradient - moved.gradient) / _DIFFERENCE
        if scores_only:
            return Probe(self.squares(scores), scores)
        probed = np.isin(np.arange(len(x)), columns) * 1.0
        return Probe((information + information.T) / np.maximum(np.add.outer(probed, probed), 1), scores)

    def extend(self, information: Array, x: Array, columns: Array) -> Array:
        """The information, with that in some further coordinates."""
        found, more = information.copy(), self.probe(x, columns).information
        found[columns], found[:, columns] = more[columns], more[:, columns]
        return found

    def squares(self, scores: Array) -> Array:
        return scores.T @ (scores * self._weights[:, None])

    def by_effects(self, spreads: Array) -> dict[Effects, Array]:
        return {each: spreads[own] for each, own in zip(self.effects, self._spreads, strict=True)}

    def root(self, spreads: Array) -> Array:
        root = np.zeros((len(self.random),) * 2)
        for (each, own), place in zip(self.by_effects(spreads).items(), self._places, strict=True):
            root[place, place] = each.root(own)
        return root

    def standardised(self, spreads: Array, information: Array) -> tuple[Array, Array]:
        """The matrix that gives x from the fixed coordinates and standard normals, and the information in those."""
        mapping = np.zeros((len(information), len(self.free)))
        mapping[self.free] = scipy.linalg.block_diag(np.eye(len(self.fixed)), self.root(spreads))
        return mapping, mapping.T @ information @ mapping + np.diag(self._prior)

    @property
    def _prior(self) -> Array:
        return np.repeat([0.0, 1.0], [len(self.fixed), len(self.random)])

    def maximise(self, point: Point, information: Array, tolerance: float) -> Point:
        """``information`` steers the search and sets the spreads. ``tolerance`` is in log-likelihood."""
        for _ in range(_MOST_ROUNDS):
            marginal = self.marginal(point, information)
            spreads = marginal.best(point.spreads)
            settled = point.converged and marginal(spreads) - marginal(point.spreads) < max(tolerance, _NOISE)
            point = self.given_spreads(point._replace(spreads=spreads), information, tolerance)
            if settled or not self.effects:
                break
        return point

    def given_spreads(self, point: Point, information: Array, tolerance: float) -> Point:
        """By BFGS."""
        (mapping, curvature), prior = self.standardised(point.spreads, information), self._prior
        inverse, y = invert(curvature), np.append(point.x[self.fixed], np.zeros(len(self.random)))
        if len(self.random):  # Start where the quadratic has its maximum, in these new coordinates.
            step = inverse @ (mapping.T @ (point.gradient + information @ (point.x - mapping @ y)))
            own = slice(len(self.fixed), None)
            y = y + step
            if np.abs(mapping @ y - point.x).max() > _LONGEST_STEP:
                y[: len(self.fixed)] = point.x[self.fixed]
                y[own] = np.linalg.lstsq(mapping[self.random, own], point.x[self.random], rcond=1e-3)[0].clip(-3, 3)
            point = self.at(mapping @ y, point.spreads)
        value, slope = point.loglik - prior @ y**2 / 2, point.gradient @ mapping - prior * y
        for _ in range(_MOST_STEPS):
            step = inverse @ slope
            if (gain := step @ slope / 2) < tolerance:
                return point._replace(converged=bool(np.isfinite(value)))
            step *= min(1.0, _LONGEST_STEP / np.abs(mapping @ step).max())
            for _ in range(3 if gain < _NOISE else 25):
                trial = self.at(mapping @ (y + step), point.spreads)
                if (higher := trial.loglik - prior @ (y + step) ** 2 / 2) > value and np.isfinite(trial.gradient).all():
                    break
                step /= 3
            else:
                return point._replace(converged=bool(gain < _NOISE))
            y, point, value = y + step, trial, higher
            slope, before = point.gradient @ mapping - prior * y, slope
            if (bend := step @ (before - slope)) > 0:
                turn = np.eye(len(y)) - np.outer(step, before - slope) / bend
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        return point._replace(converged=False)

    def marginal(self, point: Point, information: Array) -> Marginal:
        fixed, random = self.fixed, self.random
        pull, own = point.gradient + information @ point.x, information[np.ix_(random, random)]
        coupling = information[np.ix_(random, fixed)]
        absorbed = coupling @ invert(information[np.ix_(fixed, fixed)]) if len(random) else coupling
        return Marginal(self, pull[random] - absorbed @ pull[fixed], own - absorbed @ coupling.T, own)

    def integrated(self, point: Point, information: Array, effects: Sequence[Effects]) -> float:
        """The log-likelihood with these effects integrated out."""
        if not effects:
            return point.loglik
        own = np.isin(self.random, np.concatenate([each.positions.ravel() for each in effects]))
        root, places = self.root(point.spreads)[np.ix_(own, own)], self.random[own]
        normals = root.T @ point.gradient[places]  # At the maximum, the prior's slope balances this.
        curvature = np.eye(len(root)) + root.T @ information[np.ix_(places, places)] @ root
        return float(point.loglik - normals @ normals / 2 - np.linalg.slogdet(curvature)[1] / 2)


class Marginal(NamedTuple):
    """The log-likelihood of the spreads, but for a constant, on the quadratic.

    pull, profiled: the slope at 0 and the information in the effects, with the fixed coordinates at their best.
    held: their information with those held.
    """

    search: Search
    pull: Array
    profiled: Array
    held: Array

    def __call__(self, spreads: Array) -> float:
        root = self.search.root(spreads)
        pull, unit = self.pull @ root, np.eye(len(root))
        gain = pull @ np.linalg.solve(unit + root.T @ self.profiled @ root, pull)
        return float(gain - np.linalg.slogdet(unit + root.T @ self.held @ root)[1]) / 2

    def best(self, start: Array) -> Array:
        if not len(start):
            return start
        # A spread of 0 is always stationary, so the search starts off it, and 0 is tried afterwards.
        start = np.where(np.abs(start) < 0.1 * self.search.first_spreads, self.search.first_spreads, start)
        spreads = scipy.optimize.minimize(lambda x: -self(x), start, method="BFGS", options={"gtol": 1e-4}).x
        for j in np.flatnonzero(np.abs(spreads) < 0.02):
            without = spreads * (np.arange(len(spreads)) != j)
            spreads = without if self(without) > self(spreads) - 1e-6 else spreads
        return spreads

    def covariance(self, spreads: Array) -> Array:
        """A spread of 0 has no variance."""
        steps = 1e-3 * np.diag(np.abs(spreads))[spreads != 0]
        second = [
            [
                self(spreads + a + b) - self(spreads + a - b) - self(spreads - a + b) + self(spreads - a - b)
                for a in steps
            ]
            for b in steps
        ]
        sizes, axes = np.linalg.eigh(-np.reshape(second, (len(steps), len(steps))) / 4)
        return steps.T @ (axes / np.maximum(sizes, 1e-6)) @ axes.T @ steps


def invert(information: Array) -> Array:
    """The inverse, with any direction that is flat or curves upwards taken to curve down a little."""
    sizes, axes = np.linalg.eigh(information)
    return (axes / np.maximum(np.abs(sizes), 1e-6)) @ axes.T


def without_upward_curves(information: Array, columns: Array) -> Array:
    own, found = np.ix_(columns, columns), information.copy()
    sizes, axes = np.linalg.eigh(information[own])
    found[own] = (axes * np.abs(sizes)) @ axes.T
    return found
