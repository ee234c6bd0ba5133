"""Maximum-likelihood estimation: the engine's entry point, with refits and the uncertainty of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf

from ipmstats.arrays import Array
from ipmstats.errors import FitError, LimitError, ModelError
from ipmstats.rates.engine import profile
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.least_squares import is_least_squares, least_squares
from ipmstats.rates.engine.marginal import MarginalLikelihood
from ipmstats.rates.engine.maximisation import (
    MOST_POINTS,
    WorkingSolution,
    finish_mixed_fit,
    maximise_likelihood,
    maximise_without_effects,
    to_solution,
    uses_quadrature,
    variances_far_from_zero,
)
from ipmstats.rates.engine.merged_rows import MergedRows, RowMerger
from ipmstats.rates.engine.monotone import constraints_of, nearest_allowed, with_constraints
from ipmstats.rates.engine.newton import maximise
from ipmstats.rates.engine.normal_approximation import NormalApproximation
from ipmstats.rates.engine.problem import Problem, Solution


def fit(problem: Problem, start: Array | None = None) -> LikelihoodFit:
    """Maximise the likelihood. A search that fails says so in the solution's status."""
    if problem.random and problem.method == "quadrature" and not uses_quadrature(problem):
        raise ModelError(
            "Quadrature needs one scalar random effect, such as (1 | year). Use the Laplace method for "
            "several terms or for correlated slopes."
        )
    if problem.points is not None and not 1 <= problem.points <= MOST_POINTS:
        raise LimitError(f"Quadrature takes from 1 to {MOST_POINTS} points, not {problem.points}.")
    merger = RowMerger(problem)
    rows = merger.rows()
    if not rows.weights.any():
        raise FitError("There are no rows with a weight above 0 to fit.", code="no-rows")
    with np.errstate(all="ignore"):
        working = _maximise_with_fallback(rows.without_empty(), start)
        return LikelihoodFit(problem, merger, working, to_solution(working))


def _maximise_with_fallback(rows: MergedRows, start: Array | None) -> WorkingSolution:
    """Maximise from ``start``, and again from scratch if that fails or ends in separation."""
    if start is not None:
        working = maximise_likelihood(rows, np.nan_to_num(start))
        if working.maximum.converged and not working.flat_directions.size:
            return with_constraints(working)
    return with_constraints(maximise_likelihood(rows))


class LikelihoodFit:
    """A solution, with what is needed to repeat it on a resample. ``problem.py`` lists the shapes."""

    def __init__(self, problem: Problem, merger: RowMerger, working: WorkingSolution, solution: Solution) -> None:
        self._problem, self._merger, self._working, self.solution = problem, merger, working, solution

    def refit(self, weights: Array, unit: Array | None = None, positions: Array | None = None) -> Solution:
        """The fit of a resample, in which row i is drawn ``weights[i]`` times.

        A random level that lies within one ``unit`` counts once for each time that the unit was drawn, so
        the rows of a unit must share their weight. With ``positions``, row i has ``weights[positions[i]]``.
        """
        rows = self._merger.rows(weights, unit, positions)
        if not rows.weights.any():
            nothing = np.full_like(self.solution.values, np.nan)
            return replace(self.solution, values=nothing, loglik=np.nan, status="no-rows")
        with np.errstate(all="ignore"):
            working = None if self._problem.smooths else self._warm_start(rows)
            if working is None or not working.maximum.converged:
                # Coefficients that ran away in the first fit would be a poor start.
                start = None if self._working.flat_directions.size else self.solution.values
                working = _maximise_with_fallback(rows.without_empty(), start)
            elif working.marginal is not None and working.maximum.x[working.marginal.n_coefficients :].any():
                working = working._replace(quadrature_correction=self._working.quadrature_correction)
            return to_solution(working)

    def _warm_start(self, rows: MergedRows) -> WorkingSolution | None:
        """Refit from the original estimates, in their coordinates. Returns None if a fresh search is needed."""
        original, maximum = self._working.marginal, self._working.maximum
        conditional = self._conditional.reweighted(rows)
        if not (self._is_regular and (rows.weights.all() or _has_full_rank(conditional, maximum.x))):
            return None
        if self._is_least_squares:
            return least_squares(conditional)
        if original is None:
            return maximise_without_effects(conditional, maximum.x, extrapolate=True)
        if self._joint_newton is not None and (working := self._joint_newton(conditional)) is not None:
            return working
        marginal = MarginalLikelihood(
            ConditionalLikelihood(rows.without_empty(), conditional.coordinates), original.components, original.points
        )
        marginal.restart(self._working.u)
        return finish_mixed_fit(
            marginal, maximise(marginal, maximum.x, maximum.information, variances_far_from_zero(marginal))
        )

    @cached_property
    def _conditional(self) -> ConditionalLikelihood:
        """The conditional likelihood of all the distinct rows, those of weight 0 included."""
        return ConditionalLikelihood(self._merger.rows(), self._working.conditional.coordinates)

    @cached_property
    def _joint_newton(self) -> Callable[[ConditionalLikelihood], WorkingSolution | None] | None:
        """The fast refit for one scalar random effect, or None if it does not apply to this problem."""
        marginal = self._working.marginal
        uses_mu = any(predictor.by_mu is not None for predictor in self._problem.predictors)
        if marginal is None or marginal.points > 1 or len(marginal.z) > 1 or marginal.layout.depth > 1 or uses_mu:
            return None
        from ipmstats.rates.engine.joint import JointNewton  # Only a refit should wait for numba.

        return JointNewton(self._conditional, marginal, self._working)

    @cached_property
    def _is_least_squares(self) -> bool:
        return is_least_squares(self._conditional)

    @cached_property
    def _is_regular(self) -> bool:
        """Whether the fit converged with no separation, collinearity or variance on its boundary."""
        solution = self.solution
        flags = solution.separated | solution.boundary | solution.redundant
        return solution.converged and not flags.any()

    @cached_property
    def _normal_approximation(self) -> NormalApproximation:
        with np.errstate(all="ignore"):
            return NormalApproximation(self._working)

    def covariance(self, terms: Sequence[int] = ()) -> Array:
        """The covariance of the values, followed by the conditional modes of the random ``terms``.

        A value that is fixed, redundant or an SD of 0 has no variance.
        """
        return self._normal_approximation.covariance(terms)

    def draws(self, rng: np.random.Generator, n: int, terms: Sequence[int] = ()) -> Array:
        """Draws of the values, then of the effects of those terms."""
        draws = self.constrained(self._normal_approximation.draws(rng, n, terms))
        draws[:, np.flatnonzero(np.isnan(self.solution.values))] = np.nan
        return draws

    def constrained(self, draws: Array) -> Array:
        """Draws that begin with the coefficients, each moved to the nearest at which all monotone smooths are so."""
        constraints = constraints_of(self._problem)
        if not len(constraints):
            return draws
        count, draws = constraints.shape[1], draws.copy()
        root = self._normal_approximation.coefficient_root
        for draw in draws[:, :count]:
            draw += root @ nearest_allowed(constraints @ root, constraints @ np.nan_to_num(draw))
        return draws

    def mode_covariance(self, term: int) -> Array:
        """(levels, q, q): the covariance of each level's effects, given the data and the values."""
        return self._normal_approximation.mode_covariance(term)

    def profile(self, index: int, sd: float) -> float:
        """The greatest log-likelihood with the SD ``values[index]`` held."""
        return profile.Profile(self._working, self.solution, index)(sd)

    def profile_interval(self, index: int, level: float = 0.95) -> tuple[float, float]:
        """The values of an SD that a likelihood-ratio test does not reject."""
        return profile.Profile(self._working, self.solution, index).interval(level)


def _has_full_rank(conditional: ConditionalLikelihood, x: Array) -> bool:
    """Whether the rows that a resample keeps can still tell all the coefficients apart."""
    weights = conditional.rows.weights
    for design in conditional.designs(x):
        gram = np.dot(design * weights, design.T)
        if gram.size:
            root, failed = dpotrf(gram)
            if failed or root.diagonal().min() ** 2 < 1e-9 * gram.trace():
                return False
    return True
