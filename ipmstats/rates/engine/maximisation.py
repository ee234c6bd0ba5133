"""Maximising the likelihood: starting values, the number of quadrature points, and the diagnosis of the result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.coordinates import find_coordinates
from ipmstats.rates.engine.marginal import WIDE_POINTS, MarginalLikelihood
from ipmstats.rates.engine.merged_rows import MergedRows
from ipmstats.rates.engine.newton import Maximum, maximise
from ipmstats.rates.engine.problem import Problem, Solution
from ipmstats.rates.engine.smoothness import Smoothness, choose_smoothness, rough_smoothness
from ipmstats.rates.engine.variance_components import VarianceComponents

_POINT_COUNTS = (1, 3, 5, 7, 9, 13, 17, 25, 35, 51, 71)
MOST_POINTS = 101
SMALL_GROUP = 20  # Rows for each level, on average.
# Quadrature has enough points once more would move the estimates by less than this many standard errors.
_QUADRATURE_TOLERANCE = 0.005


class WorkingSolution(NamedTuple):
    """The result of a maximisation in working coordinates. ``to_solution`` converts it to the user's parameters."""

    conditional: ConditionalLikelihood
    marginal: MarginalLikelihood | None
    maximum: Maximum
    u: Array  # The conditional modes of the standardised random effects.
    flat_directions: Array  # (p, d): directions of separation
    quadrature_correction: float = 0.0  # What a finer rule of quadrature adds to the log-likelihood.
    smoothness: Smoothness | None = None  # With smooths, the value of ``maximum`` is less their penalty.


def maximise_likelihood(
    rows: MergedRows, start: Array | None = None, held_sd: tuple[int, float] | None = None, ridge: Array | None = None
) -> WorkingSolution:
    """Fit rows that all have weight, from least-squares estimates or from the values ``start``.

    ``held_sd`` names a random term, and the value at which its first SD is held. ``ridge`` holds the smoothness.
    """
    coordinates = find_coordinates(rows, start)
    conditional, count = ConditionalLikelihood(rows, coordinates), coordinates.held.size
    x = coordinates.initial_x
    if start is not None:
        # A fixed coefficient is the same in both, and a redundant one is held at its start.
        x = coordinates.inverse @ start[:count]
    conditional.ridge, smoothness = ridge, None
    chooses = ridge is None and bool(rows.problem.smooths)
    if chooses:
        x, log_lambdas = rough_smoothness(conditional, x)
    if not rows.problem.random:
        if chooses:
            x, smoothness = choose_smoothness(conditional, x, log_lambdas)
        return maximise_without_effects(conditional, x)._replace(smoothness=smoothness)
    components = VarianceComponents(rows, coordinates.mu_scale)
    marginal = MarginalLikelihood(conditional, components)
    if start is None:
        x = _start_without_effects(conditional, x)
    moments, least = _starting_sds(marginal, x)
    entries = np.zeros(components.diagonal.size) if start is None else components.entries(start[count:])
    wanted = moments if start is None else entries[components.diagonal]
    entries[components.diagonal] = np.maximum(wanted, least)  # A variance of 0 is always stationary.
    x = np.concatenate([x, entries])
    if held_sd is not None:
        term, sd = held_sd
        column = components.columns[term].start
        marginal.held_entry = marginal.n_coefficients + components.parts[term].start
        x[marginal.held_entry] = sd / components.scale[column, column]
    if _chooses_points(conditional):
        marginal.points = _rough_points(marginal)
    if chooses:
        x, smoothness = choose_smoothness(marginal, *rough_smoothness(marginal, x, log_lambdas))
    return _maximise_with_effects(marginal, x)._replace(smoothness=smoothness)


def _maximise_with_effects(marginal: MarginalLikelihood, x: Array) -> WorkingSolution:
    rows = marginal.conditional.rows
    if _chooses_points(marginal.conditional):
        rough, marginal.points = maximise(marginal, x, None, _skip_saddle_check), 1
        maximum, quadrature_correction = _with_enough_points(marginal, rough)
        if not maximum.converged and rows.problem.family.has_heavy_tails:
            maximum, quadrature_correction = _with_wide_rule(marginal, x)
        working = finish_mixed_fit(marginal, maximum)
        has_variance = working.maximum.x[marginal.n_coefficients :].any()
        return working._replace(quadrature_correction=quadrature_correction) if has_variance else working
    if uses_quadrature(rows.problem) and rows.problem.points:
        marginal.points = rows.problem.points
    return finish_mixed_fit(marginal, maximise(marginal, x))


def maximise_without_effects(
    conditional: ConditionalLikelihood, x: Array, *, extrapolate: bool = False
) -> WorkingSolution:
    """Maximise a likelihood that has no random effects, starting from x."""
    maximum = maximise(conditional, x, extrapolate=extrapolate)
    return WorkingSolution(
        conditional, None, maximum, np.empty(0), conditional.flat_directions(maximum.x, maximum.information)
    )


def uses_quadrature(problem: Problem) -> bool:
    return problem.method != "laplace" and [(t.design.shape[1], t.predictor) for t in problem.random] == [(1, 0)]


def _chooses_points(conditional: ConditionalLikelihood) -> bool:
    problem = conditional.rows.problem
    return uses_quadrature(problem) and problem.points is None and not conditional.is_quadratic


def _start_without_effects(conditional: ConditionalLikelihood, x: Array) -> Array:
    """Effects that are left out can hide heavy tails, and a search that starts at the normal limit never leaves it."""
    best = maximise(conditional, x)
    if conditional.rows.problem.family.has_heavy_tails and conditional.flat_directions(best.x, best.information).size:
        return conditional.coordinates.initial_x
    return best.x


def _rough_points(marginal: MarginalLikelihood) -> int:
    """In small groups Laplace's method undervalues heavy tails, and would lead the search to the normal limit."""
    rows = marginal.conditional.rows
    return 13 if rows.problem.family.has_heavy_tails and rows.weights.sum() < SMALL_GROUP * marginal.layout.size else 1


def _skip_saddle_check(x: Array, information: Array) -> bool:
    """Accept any stationary point. This suits a search whose result is only the start of another."""
    return True


def _starting_sds(marginal: MarginalLikelihood, x: Array) -> tuple[Array, Array]:
    """For each design column, an SD by the method of moments, and the least that the data could detect."""
    conditional = marginal.conditional
    derivatives, weights = conditional.derivatives(conditional.predict(x)), conditional.rows.weights
    moments, least = [], []
    for z, column, k in zip(marginal.z, marginal.layout.columns, marginal.layout.predictors, strict=True):
        score = np.bincount(column, weights * z * derivatives.first[k])
        information = np.abs(np.bincount(column, weights * z * z * derivatives.second[k, k]))
        total = information @ information + 1e-300
        moments.append((score @ score - information.sum()) / total)
        least.append(0.25 * np.sqrt(2 / total))
    sds = np.sqrt(np.clip(np.nan_to_num([moments, least]), 0.0, 1.0))
    return sds[0], sds[1]


def _with_enough_points(marginal: MarginalLikelihood, maximum: Maximum) -> tuple[Maximum, float]:
    """Add points until more would not move the estimates. Also gives what more would add to the log-likelihood."""
    for _ in _POINT_COUNTS:
        if (mode := marginal.mode(maximum.x)) is None:
            break
        finer_points = min(max(25, 2 * marginal.points + 1), MOST_POINTS)
        reference = marginal.integrate(maximum.x, mode, finer_points)
        curvature, axes = np.linalg.eigh(np.nan_to_num(maximum.information))
        to_standard_errors = axes / np.sqrt(np.maximum(np.abs(curvature), 1e-6))
        for points in (n for n in _POINT_COUNTS if marginal.points <= n < finer_points):
            coarse = marginal.integrate(maximum.x, mode, points)
            if np.linalg.norm((coarse.gradient - reference.gradient) @ to_standard_errors) < _QUADRATURE_TOLERANCE:
                break
        else:
            if finer_points == MOST_POINTS:
                break
            points = min(n for n in _POINT_COUNTS if n >= finer_points)
        if points == marginal.points:
            checked = maximise(marginal, maximum.x, maximum.information, variances_far_from_zero(marginal))
            if checked.value < coarse.value + _QUADRATURE_TOLERANCE**2 or not checked.converged:
                return checked, reference.value - coarse.value
            maximum = checked
        else:
            marginal.points = points
            maximum = maximise(marginal, maximum.x, maximum.information, _skip_saddle_check)
    return maximum._replace(converged=False), 0.0


def _with_wide_rule(marginal: MarginalLikelihood, x: Array) -> tuple[Maximum, float]:
    """The same for a small group with an outlier, whose effect is nothing like normal given the data."""
    for marginal.points in (WIDE_POINTS, 3 * WIDE_POINTS):
        marginal.restart(np.zeros(marginal.layout.size))
        maximum = maximise(marginal, x)
        if not maximum.converged or (mode := marginal.mode(x := maximum.x)) is None:
            break
        finer = marginal.integrate(x, mode, 2 * marginal.points - 1)
        if finer.gradient @ np.linalg.pinv(maximum.information) @ finer.gradient < _QUADRATURE_TOLERANCE**2:
            return maximum, finer.value - maximum.value
    return maximum._replace(converged=False), 0.0


def variances_far_from_zero(marginal: MarginalLikelihood) -> Callable[[Array, Array], bool]:
    """A test that every variance is so far from 0 that a search cannot have stopped on the saddle there."""
    entries = marginal.n_coefficients + np.flatnonzero(marginal.components.diagonal)
    return lambda x, information: bool((x[entries] ** 2 * np.diagonal(information)[entries] > 0.25).all())


def finish_mixed_fit(marginal: MarginalLikelihood, maximum: Maximum) -> WorkingSolution:
    """Set to exactly 0 the entries of L that the likelihood cannot tell from 0, and find the conditional modes."""
    conditional, n_coefficients, x = marginal.conditional, marginal.n_coefficients, maximum.x
    vanishing = x**2 * np.abs(np.diagonal(maximum.information)) < 100 * marginal.tolerance
    vanishing[:n_coefficients] = False
    if marginal.held_entry is not None:
        vanishing[marginal.held_entry] = False
    if maximum.converged and vanishing.any():
        zeroed = np.where(vanishing, 0.0, x)
        if marginal.evaluate(zeroed).value > marginal.evaluate(x).value - 100 * marginal.tolerance:
            x = zeroed
    if not x[n_coefficients:].any():
        without_effects = maximise(conditional, x[:n_coefficients])
        x = np.concatenate([without_effects.x, x[n_coefficients:]])
        maximum = maximum._replace(value=without_effects.value, converged=without_effects.converged)
    mode = marginal.mode(x)
    if mode is None:
        maximum = maximum._replace(converged=False)
        return WorkingSolution(conditional, marginal, maximum, marginal.u, np.zeros((n_coefficients, 0)))
    information = conditional.curvature(mode.derivatives.second)
    if conditional.ridge is not None:
        information += np.diag(conditional.ridge)
    flat_directions = conditional.flat_directions(x, information)
    return WorkingSolution(conditional, marginal, maximum._replace(x=x), mode.u, flat_directions)


def to_solution(working: WorkingSolution) -> Solution:
    """Convert to coefficients, SDs and correlations, and flag separation, collinearity and boundary estimates."""
    conditional, marginal, maximum, u, flat_directions, quadrature_correction, smoothness = working
    coordinates = conditional.coordinates
    count, n_coefficients = coordinates.axes.shape
    values = coordinates.held + coordinates.axes @ maximum.x[:n_coefficients]
    modes: tuple[Array, ...] = ()
    if marginal is not None:
        values = np.concatenate([values, marginal.components.values(maximum.x[n_coefficients:])])
        modes = marginal.effects(maximum.x, u)
    separated, boundary, redundant, aliased = np.zeros((4, values.size), dtype=bool)
    null_space = np.zeros((values.size, coordinates.null_space.shape[1]))
    if marginal is not None:
        boundary[count:] = marginal.components.boundary(maximum.x[n_coefficients:])
    if flat_directions.size:
        share = np.abs(coordinates.axes @ flat_directions) * coordinates.column_rms[:, None]
        separated[:count] = (share > 1e-3 * share.max(axis=0)).any(axis=1)
    if null_space.size:
        null_space[:count], redundant[:count] = coordinates.null_space, coordinates.redundant
        aliased[:] = null_space.any(axis=1)
        values[:count][coordinates.redundant & (coordinates.column_rms == 0)] = np.nan
    status: Literal["converged", "not-converged", "no-spread"]
    status = "converged" if maximum.converged else "not-converged"
    if _has_no_spread(conditional, maximum.x):
        status = "no-spread"
    solution = Solution(
        values=values,
        modes=modes,
        loglik=float(maximum.value + quadrature_correction),
        k=maximum.x.size,
        status=status,
        points=0 if marginal is None else marginal.points,
        separated=separated,
        boundary=boundary,
        redundant=redundant,
        aliased=aliased,
        null_space=null_space,
    )
    if smoothness is None:
        return solution
    penalty = 0.5 * float(smoothness.ridge @ maximum.x[:n_coefficients] ** 2)
    return replace(solution, loglik=solution.loglik + penalty, k=smoothness.k, edf=smoothness.edf)


def _has_no_spread(conditional: ConditionalLikelihood, x: Array) -> bool:
    """Whether some row's sigma is negligible beside the residuals, or is no larger than rounding error."""
    rows = conditional.rows
    if rows.problem.family.parameters[1:2] != ("sigma",):
        return False
    eta = conditional.predictors(conditional.predict(x))
    least = max(1e-7 * conditional.coordinates.mu_scale, 1e-12 * np.abs(eta[0]).max())
    return bool(eta[1][rows.weights > 0].min() < np.log(least))
