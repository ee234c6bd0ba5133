"""The engine's entry point: a fit, its refits and its uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf

from ipmstats.arrays import Array
from ipmstats.errors import FitError, LimitError, ModelError
from ipmstats.rates.engine import profile
from ipmstats.rates.engine.conditional import Conditional
from ipmstats.rates.engine.least_squares import is_least_squares, least_squares
from ipmstats.rates.engine.marginal import Marginal
from ipmstats.rates.engine.merged_rows import Merger, Rows
from ipmstats.rates.engine.newton import maximise
from ipmstats.rates.engine.normal import NormalApproximation
from ipmstats.rates.engine.problem import Problem, Solution
from ipmstats.rates.engine.search import (
    MOST_POINTS,
    Summit,
    away_from_zero,
    climb,
    conclude,
    describe,
    search,
    uses_quadrature,
)


def fit(problem: Problem, start: Array | None = None) -> Fitted:
    """Maximise the likelihood. A search that fails says so in the solution's status."""
    if problem.random and problem.method == "quadrature" and not uses_quadrature(problem):
        raise ModelError(
            "Quadrature needs one scalar random effect, such as (1 | year). Use the Laplace method for "
            "several terms or for correlated slopes."
        )
    if problem.points is not None and not 1 <= problem.points <= MOST_POINTS:
        raise LimitError(f"Quadrature takes from 1 to {MOST_POINTS} points, not {problem.points}.")
    merger = Merger(problem)
    rows = merger.rows()
    if not rows.weights.any():
        raise FitError("There are no rows with a weight above 0 to fit.", code="no-rows")
    with np.errstate(all="ignore"):
        summit = _search(rows.present(), start)
        return Fitted(problem, merger, summit, describe(summit))


def _search(rows: Rows, start: Array | None) -> Summit:
    """From ``start`` if that leads anywhere, and else from scratch."""
    if start is not None:
        summit = search(rows, np.nan_to_num(start))
        if summit.maximum.converged and not summit.flat.size:
            return summit
    return search(rows)


class Fitted:
    """A solution, with what is needed to repeat it on a resample. ``problem.py`` lists the shapes."""

    def __init__(self, problem: Problem, merger: Merger, summit: Summit, solution: Solution) -> None:
        self._problem, self._merger, self._summit, self.solution = problem, merger, summit, solution

    def refit(self, weights: Array, unit: Array | None = None) -> Solution:
        """The fit of a resample, in which row i is drawn ``weights[i]`` times.

        A random level that lies within one ``unit`` counts once for each time that the unit was drawn, so
        the rows of a unit must share their weight.
        """
        rows = self._merger.rows(weights, unit)
        if not rows.weights.any():
            nothing = np.full_like(self.solution.values, np.nan)
            return replace(self.solution, values=nothing, loglik=np.nan, status="no-rows")
        with np.errstate(all="ignore"):
            summit = self._resume(rows)
            if summit is None or not summit.maximum.converged:
                # Coefficients that ran away in the first fit would be a poor start.
                start = None if self._summit.flat.size else self.solution.values
                summit = _search(rows.present(), start)
            elif summit.marginal is not None and summit.maximum.x[summit.marginal.split :].any():
                summit = summit._replace(finer=self._summit.finer)
            return describe(summit)

    def _resume(self, rows: Rows) -> Summit | None:
        """Go on from the first fit in its own coordinates, if they still serve."""
        first, maximum = self._summit.marginal, self._summit.maximum
        conditional = self._conditional.reweighted(rows)
        if not (self._is_regular and (rows.weights.all() or _has_full_rank(conditional, maximum.x))):
            return None
        if self._is_least_squares:
            return least_squares(conditional)
        if first is None:
            return climb(conditional, maximum.x, foresee=True)
        if self._joint is not None and (summit := self._joint(conditional)) is not None:
            return summit
        marginal = Marginal(Conditional(rows.present(), conditional.basis), first.components, first.points)
        marginal.restart(self._summit.u)
        return conclude(marginal, maximise(marginal, maximum.x, maximum.information, away_from_zero(marginal)))

    @cached_property
    def _conditional(self) -> Conditional:
        """Over all the distinct rows, those of weight 0 included."""
        return Conditional(self._merger.rows(), self._summit.conditional.basis)

    @cached_property
    def _joint(self) -> Callable[[Conditional], Summit | None] | None:
        marginal = self._summit.marginal
        tied = any(predictor.by_mu is not None for predictor in self._problem.predictors)
        if marginal is None or marginal.points > 1 or len(marginal.z) > 1 or tied:
            return None
        from ipmstats.rates.engine.joint import JointNewton  # Only a refit should wait for numba.

        return JointNewton(self._conditional, marginal, self._summit)

    @cached_property
    def _is_least_squares(self) -> bool:
        return is_least_squares(self._conditional)

    @cached_property
    def _is_regular(self) -> bool:
        solution = self.solution
        flags = solution.separated | solution.boundary | solution.redundant
        return solution.converged and not flags.any()

    @cached_property
    def _normal(self) -> NormalApproximation:
        with np.errstate(all="ignore"):
            return NormalApproximation(self._summit)

    def covariance(self, terms: Sequence[int] = ()) -> Array:
        """Of the values, then the modes of those terms. Whatever is fixed, redundant or 0 has no variance."""
        return self._normal.covariance(terms)

    def draws(self, rng: np.random.Generator, n: int, terms: Sequence[int] = ()) -> Array:
        """Draws of the values, then of the effects of those terms."""
        draws = self._normal.draws(rng, n, terms)
        draws[:, np.flatnonzero(np.isnan(self.solution.values))] = np.nan
        return draws

    def mode_covariance(self, term: int) -> Array:
        """(levels, q, q): the covariance of each level's effects, given the data and the values."""
        return self._normal.mode_covariance(term)

    def profile(self, index: int, sd: float) -> float:
        """The greatest log-likelihood with the SD ``values[index]`` held."""
        return profile.Profile(self._summit, self.solution, index)(sd)

    def profile_interval(self, index: int, level: float = 0.95) -> tuple[float, float]:
        """The values of an SD that a likelihood-ratio test does not reject."""
        return profile.Profile(self._summit, self.solution, index).interval(level)


def _has_full_rank(conditional: Conditional, x: Array) -> bool:
    """Whether the rows that a resample keeps can still tell all the coefficients apart."""
    weights = conditional.rows.weights
    for design in conditional.designs(x):
        gram = np.dot(design * weights, design.T)
        if gram.size:
            root, failed = dpotrf(gram)
            if failed or root.diagonal().min() ** 2 < 1e-9 * gram.trace():
                return False
    return True
