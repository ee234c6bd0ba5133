"""From a start to a maximum, and what is to be said about it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.basis import find_basis
from ipmstats.rates.engine.components import Components
from ipmstats.rates.engine.conditional import Conditional
from ipmstats.rates.engine.marginal import Marginal
from ipmstats.rates.engine.merged_rows import Rows
from ipmstats.rates.engine.newton import Maximum, maximise
from ipmstats.rates.engine.problem import Problem, Solution

_LADDER = (1, 3, 5, 7, 9, 13, 17, 25, 35, 51, 71)
MOST_POINTS = 101
# Quadrature has enough points once more would move the estimates by less than this many standard errors.
_SHIFT = 0.005


class Summit(NamedTuple):
    """The end of a search, in working coordinates."""

    conditional: Conditional
    marginal: Marginal | None
    maximum: Maximum
    u: Array
    flat: Array  # (p, d): directions of separation
    finer: float = 0.0  # What a finer rule of quadrature adds to the log-likelihood.


def search(rows: Rows, start: Array | None = None, held_sd: tuple[int, float] | None = None) -> Summit:
    """Fit rows that all have weight, from rough estimates or from the values ``start``.

    ``held_sd`` names a random term, and the value at which its first SD is held.
    """
    basis = find_basis(rows, start)
    conditional, count = Conditional(rows, basis), basis.held.size
    x = basis.rough
    if start is not None:
        # A fixed coefficient is the same in both, and a redundant one is held at its start.
        x = basis.inverse @ start[:count]
    if not rows.problem.random:
        return climb(conditional, x)
    components = Components(rows, basis.unit)
    marginal = Marginal(conditional, components)
    if start is None:
        x = maximise(conditional, x).x
    moments, least = _rough_sds(marginal, x)
    entries = np.zeros(components.diagonal.size) if start is None else components.entries(start[count:])
    wanted = moments if start is None else entries[components.diagonal]
    entries[components.diagonal] = np.maximum(wanted, least)  # A variance of 0 is always stationary.
    x = np.concatenate([x, entries])
    if held_sd is not None:
        term, sd = held_sd
        column = components.columns[term].start
        marginal.held = marginal.split + components.parts[term].start
        x[marginal.held] = sd / components.scale[column, column]

    if _chooses_points(conditional):
        maximum, finer = _with_enough_points(marginal, maximise(marginal, x, None, _trusted))
        summit = conclude(marginal, maximum)
        return summit._replace(finer=finer) if summit.maximum.x[marginal.split :].any() else summit
    if uses_quadrature(rows.problem) and rows.problem.points:
        marginal.points = rows.problem.points
    return conclude(marginal, maximise(marginal, x))


def climb(conditional: Conditional, x: Array, *, foresee: bool = False) -> Summit:
    """The search where there are no random effects."""
    maximum = maximise(conditional, x, foresee=foresee)
    return Summit(conditional, None, maximum, np.empty(0), conditional.flat_directions(maximum.x, maximum.information))


def uses_quadrature(problem: Problem) -> bool:
    return problem.method != "laplace" and sum(term.design.shape[1] for term in problem.random) == 1


def _chooses_points(conditional: Conditional) -> bool:
    problem = conditional.rows.problem
    return uses_quadrature(problem) and problem.points is None and not conditional.is_quadratic


def _trusted(x: Array, information: Array) -> bool:
    """For a search whose end is only the start of another."""
    return True


def _rough_sds(marginal: Marginal, x: Array) -> tuple[Array, Array]:
    """For each design column, an SD by the method of moments, and the least that the data could detect."""
    conditional = marginal.conditional
    found, weights = conditional.derivatives(conditional.predict(x)), conditional.rows.weights
    moments, least = [], []
    for z, column in zip(marginal.z, marginal.layout.columns, strict=True):
        score = np.bincount(column, weights * z * found.first[0])
        information = np.abs(np.bincount(column, weights * z * z * found.second[0, 0]))
        total = information @ information + 1e-300
        moments.append((score @ score - information.sum()) / total)
        least.append(0.25 * np.sqrt(2 / total))
    sds = np.sqrt(np.clip(np.nan_to_num([moments, least]), 0.0, 1.0))
    return sds[0], sds[1]


def _with_enough_points(marginal: Marginal, maximum: Maximum) -> tuple[Maximum, float]:
    """Add points until more would not move the estimates. Also gives what more would add to the log-likelihood."""
    for _ in _LADDER:
        if (mode := marginal.mode(maximum.x)) is None:
            break
        finer = min(max(25, 2 * marginal.points + 1), MOST_POINTS)
        reference = marginal.integrate(maximum.x, mode, finer)
        curvature, axes = np.linalg.eigh(np.nan_to_num(maximum.information))
        in_errors = axes / np.sqrt(np.maximum(np.abs(curvature), 1e-6))
        for points in (n for n in _LADDER if marginal.points <= n < finer):
            coarse = marginal.integrate(maximum.x, mode, points)
            if np.linalg.norm((coarse.gradient - reference.gradient) @ in_errors) < _SHIFT:
                break
        else:
            if finer == MOST_POINTS:
                break
            points = min(n for n in _LADDER if n >= finer)
        if points == marginal.points:
            checked = maximise(marginal, maximum.x, maximum.information, away_from_zero(marginal))
            if checked.value < coarse.value + _SHIFT**2 or not checked.converged:
                return checked, reference.value - coarse.value
            maximum = checked
        else:
            marginal.points = points
            maximum = maximise(marginal, maximum.x, maximum.information, _trusted)
    return maximum._replace(converged=False), 0.0


def away_from_zero(marginal: Marginal) -> Callable[[Array, Array], bool]:
    """A test that every variance is so far from 0 that a search cannot have stopped on the saddle there."""
    entries = marginal.split + np.flatnonzero(marginal.components.diagonal)
    return lambda x, information: bool((x[entries] ** 2 * np.diagonal(information)[entries] > 0.25).all())


def conclude(marginal: Marginal, maximum: Maximum) -> Summit:
    """Set to exactly 0 whatever part of L the likelihood cannot tell from it, and find the modes."""
    conditional, split, x = marginal.conditional, marginal.split, maximum.x
    vanishing = x**2 * np.abs(np.diagonal(maximum.information)) < 100 * marginal.tolerance
    vanishing[:split] = False
    if marginal.held is not None:
        vanishing[marginal.held] = False
    if maximum.converged and vanishing.any():
        zeroed = np.where(vanishing, 0.0, x)
        if marginal.evaluate(zeroed).value > marginal.evaluate(x).value - 100 * marginal.tolerance:
            x = zeroed
    if not x[split:].any():
        plain = maximise(conditional, x[:split])
        x = np.concatenate([plain.x, x[split:]])
        maximum = maximum._replace(value=plain.value, converged=plain.converged)
    mode = marginal.mode(x)
    if mode is None:
        maximum = maximum._replace(converged=False)
        return Summit(conditional, marginal, maximum, marginal.u, np.zeros((split, 0)))
    flat = conditional.flat_directions(x, conditional.curvature(mode.found.second))
    return Summit(conditional, marginal, maximum._replace(x=x), mode.u, flat)


def describe(summit: Summit) -> Solution:
    """The summit in the user's terms."""
    conditional, marginal, maximum, u, flat, finer = summit
    basis = conditional.basis
    count, split = basis.axes.shape
    values = basis.held + basis.axes @ maximum.x[:split]
    modes: tuple[Array, ...] = ()
    if marginal is not None:
        values = np.concatenate([values, marginal.components.values(maximum.x[split:])])
        modes = marginal.effects(maximum.x, u)
    separated, boundary, redundant, aliased = np.zeros((4, values.size), dtype=bool)
    null_space = np.zeros((values.size, basis.null_space.shape[1]))
    if marginal is not None:
        boundary[count:] = marginal.components.boundary(maximum.x[split:])
    if flat.size:
        share = np.abs(basis.axes @ flat) * basis.size[:, None]
        separated[:count] = (share > 1e-3 * share.max(axis=0)).any(axis=1)
    if null_space.size:
        null_space[:count], redundant[:count] = basis.null_space, basis.redundant
        aliased[:] = null_space.any(axis=1)
        values[:count][basis.redundant & (basis.size == 0)] = np.nan
    status: Literal["converged", "not-converged", "no-spread"]
    status = "converged" if maximum.converged else "not-converged"
    if _has_no_spread(conditional, maximum.x):
        status = "no-spread"
    return Solution(
        values=values,
        modes=modes,
        loglik=float(maximum.value + finer),
        k=maximum.x.size,
        status=status,
        points=0 if marginal is None else marginal.points,
        separated=separated,
        boundary=boundary,
        redundant=redundant,
        aliased=aliased,
        null_space=null_space,
    )


def _has_no_spread(conditional: Conditional, x: Array) -> bool:
    """Whether some row's sigma has shrunk to a speck beside the residuals, or to rounding error."""
    rows = conditional.rows
    if rows.problem.family.parameters[1:2] != ("sigma",):
        return False
    eta = conditional.predictors(conditional.predict(x))
    least = max(1e-7 * conditional.basis.unit, 1e-12 * np.abs(eta[0]).max())
    return bool(eta[1][rows.weights > 0].min() < np.log(least))
