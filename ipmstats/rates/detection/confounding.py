"""Finding the parameters that the histories cannot separate, and those whose best value is infinite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from ipmstats.arrays import Array
from ipmstats.census.sightings import UNSOUGHT
from ipmstats.rates.detection.likelihood import DETECTION, GROWTH, SURVIVAL
from ipmstats.rates.detection.problem import Problem
from ipmstats.rates.detection.steps import NONE

_FLAT = 1e-7  # Information for each release, in orthonormal coordinates.
_MOVED = 1e-2


class Flat(NamedTuple):
    """Each has a column of coordinates for each direction.

    level: all along which the likelihood does not change. confounded: those that change some rate all the same, and
    those that only the shape of a link tells apart. unbounded: those along which chances are all but 0 or 1.
    """

    level: Array
    confounded: Array
    unbounded: Array


def find_flat(problem: Problem, x: Array, squares: Array, fixed: Array, releases: float) -> Flat:
    """``squares`` is the sum of the products of the histories' scores, whose rank is that of the model."""
    parameters, likelihood = problem.parameters, problem.likelihood
    sizes, axes = np.linalg.eigh(squares[np.ix_(fixed, fixed)])
    level = np.zeros((len(x), int((sizes < _FLAT * releases).sum())))
    level[fixed] = axes[:, : level.shape[1]]
    eta, change = likelihood.predictors(parameters.theta(x)), np.zeros((level.shape[1],) * 2)
    for name in (SURVIVAL, DETECTION, *(name for name in eta if name == GROWTH + "mu")):
        moved = likelihood.matrices[name] @ (parameters.basis @ level) / parameters.predictors[name].scale
        if name == SURVIVAL:
            chance = problem.parts["survival"].regression.family.inverse_link("mu", eta[name])
        else:
            chance = expit(eta[name]) if name == DETECTION else np.full(len(moved), 0.5)
        change += moved.T @ (moved * (chance * (1 - chance))[:, None]) / len(moved)
    sizes, axes = np.linalg.eigh(change)
    return Flat(
        level, np.hstack([level @ axes[:, sizes > 1e-5], _told_only_by_shape(problem)]), level @ axes[:, sizes <= 1e-5]
    )


def _told_only_by_shape(problem: Problem) -> Array:
    """Pairs of effects of single years, of which only a product or a sum can be estimated.

    They are the last survival and the last detection; and survival, or growth, on each side of a census at which
    nobody was sought, or measured.
    """
    steps, last, pairs = problem.steps, int(problem.steps.census.max()), []
    if not steps.found.any():
        pairs.append([(SURVIVAL, last), (DETECTION, last)])
    for t in np.unique(steps.census).tolist():
        own = steps.census == t
        if t < last and (steps.record[own] == UNSOUGHT).all():
            pairs.append([(SURVIVAL, t), (SURVIVAL, t + 1)])
        if problem.growth_alone and (steps.end[own] == NONE).all():
            pairs.append([(GROWTH + "mu", t), (GROWTH + "mu", min(t + 1, last))])
    found = [np.zeros((len(problem.parameters), 0))]
    for pair in pairs:
        directions = [x for name, t in pair if (x := own_direction(problem, name, t)) is not None]
        found += [(x / np.linalg.norm(x))[:, None] for x in directions if len(directions) == 2]
    return np.hstack(found)


def own_direction(problem: Problem, predictor: str, interval: int) -> Array | None:
    """The change of fixed effects that shifts a predictor in one interval alone, if there is one."""
    parameters, sites = problem.parameters, problem.sites[GROWTH if predictor.startswith(GROWTH) else predictor]
    matrix = problem.likelihood.matrices[predictor]
    columns = np.intersect1d(matrix.indices, parameters.fixed_effects)
    basis, wanted = parameters.basis[:, columns], 1.0 * (problem.steps.census[sites.step] == interval)
    squares, pull = basis.T @ ((matrix.T @ matrix) @ basis), (wanted @ matrix) @ basis
    solved = np.linalg.lstsq(squares, pull, rcond=1e-12)[0]
    if not wanted.any() or np.abs(matrix @ (basis @ solved) - wanted).max() > 1e-4:
        return None
    return np.bincount(columns, solved, len(parameters))


def moved_by(problem: Problem, directions: Array, matrix: csr_array, scale: float = 1.0) -> Array:
    """For each row of a design, whether any of the directions changes it."""
    return (np.abs(matrix @ (problem.parameters.basis @ directions)) > _MOVED * scale).any(axis=1)


def touched(problem: Problem, directions: Array) -> Array:
    """For each parameter, whether any of the directions changes it."""
    basis = problem.parameters.basis
    return (np.abs(basis @ directions) > _MOVED * np.linalg.norm(basis, axis=1)[:, None]).any(axis=1)
