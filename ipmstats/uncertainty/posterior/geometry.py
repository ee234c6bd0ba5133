"""Coordinates in which a posterior is nearly standard normal, from the maximum-likelihood fit.

They change how fast the sampler moves, and not what it samples. With A A' their covariance, a level's effects are

    b = A u,    u = P^-1 A' (pull - coupling (coefficients - estimate)) + L'^-1 z,    P = L L' = 1 + A' information A

For a level about which the data say little this is the non-centred b = A z. For a well-measured one, such as a
year of thousands of plants, it removes the ridge that the non-centred form would leave with the SD and the intercept.
A smooth's penalised coefficients are treated likewise, along axes on which its information and penalty are diagonal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from ipmstats.arrays import Array
from ipmstats.uncertainty.posterior.likelihood import Likelihood, by_predictor, linear_predictors
from ipmstats.uncertainty.posterior.priors import Priors, dot


class Levels(NamedTuple):
    information: Array  # (levels, q, q)
    pull: Array  # (levels, q)
    coupling: Array  # (levels, q, coefficients)


class SmoothAxes(NamedTuple):
    """A smooth's penalised coefficients are ``axes @ w``. Each entry of w has an information, a pull and penalties."""

    axes: Array  # (penalised, penalised)
    moves: Array  # (coefficients, penalised): the same, with the other coefficients following
    information: Array
    pull: Array
    penalties: Array  # (SDs, penalised)


@dataclass(frozen=True, eq=False)
class Geometry:
    """coefficients = centre + root @ standard, plus ``moves @ w`` for each smooth."""

    estimate: Array
    centre: Array
    root: Array
    levels: tuple[Levels, ...]
    smooths: tuple[SmoothAxes, ...]


def _levels(
    likelihood: Likelihood, priors: Priors, own_terms: list[int], x: Array, first: Array, curvature: Array
) -> tuple[list[Levels], Array]:
    """The levels of one predictor's random terms, and the information on the coefficients that they take away."""
    terms, solution = [likelihood.problem.random[t] for t in own_terms], priors.rate.sample_fit.engine.solution
    designs, spreads = [], []
    for part, term in zip([priors.rate.regression.random[t] for t in own_terms], terms, strict=True):
        rows, size = term.design.shape
        places = (np.repeat(np.arange(rows), size), (term.codes[:, None] * size + np.arange(size)).ravel())
        designs.append(sparse.csc_array((term.design.ravel(), places), shape=(rows, term.levels * size)))
        spreads.append(np.tile(solution.values[part.sds], term.levels))
    whole = sparse.hstack(designs, format="csc") @ sparse.diags_array(np.concatenate(spreads))
    weighted = whole.T @ sparse.diags_array(curvature)
    system = sparse.csc_matrix(weighted @ whole + sparse.eye_array(whole.shape[1]))
    follows = splu(system, permc_spec="MMD_AT_PLUS_A").solve(weighted @ x)
    parts = np.split(follows, np.cumsum([len(spread) for spread in spreads])[:-1])
    levels = []
    for term, design, spread, own, modes in zip(
        terms, designs, spreads, parts, [solution.modes[t] for t in own_terms], strict=True
    ):
        information = np.zeros((*modes.shape, modes.shape[1]))
        np.add.at(information, term.codes, np.einsum("n,ni,nj->nij", curvature, term.design, term.design))
        pull = np.einsum("lij,lj->li", information, modes) + (design.T @ first).reshape(modes.shape)
        # What is left for this term to follow, once the other terms have followed the coefficients too.
        left = x - whole @ follows + design @ (spread[:, None] * own)
        levels.append(Levels(information, pull, (design.T @ (curvature[:, None] * left)).reshape(*modes.shape, -1)))
    return levels, (weighted @ x).T @ follows


def geometry_of(likelihood: Likelihood, priors: Priors) -> Geometry:
    problem, free = likelihood.problem, priors.free
    solution = priors.rate.sample_fit.engine.solution
    estimate = np.nan_to_num(solution.values[: len(free)])  # NaN is for a column of zeros.
    eta = linear_predictors(problem, estimate, solution.modes)
    _, first, curvature = likelihood.derivatives(eta)
    curvature, mu = np.abs(curvature), problem.family.inverse_link("mu", eta[0])[:, None]
    designs = [p.design + (0.0 if p.by_mu is None else mu * p.by_mu) for p in problem.predictors]
    information = scipy.linalg.block_diag(
        *(x.T @ (x * weights[:, None]) for x, weights in zip(designs, curvature, strict=True))
    )
    levels: list[Levels] = []
    for k, positions in enumerate(by_predictor(problem, np.arange(len(free)))):
        if own_terms := [t for t, term in enumerate(problem.random) if term.predictor == k]:
            padded = np.zeros((len(designs[k]), len(free)))
            padded[:, positions] = designs[k]
            found, taken = _levels(likelihood, priors, own_terms, padded, first[k], curvature[k])
            levels, information = levels + found, information - taken
    values, vectors = scipy.linalg.eigh(information[free][:, free], priors.precision)
    root = np.zeros((len(free), free.sum()))
    root[free] = vectors / np.sqrt(np.abs(values) + 1)
    # One Newton step towards the prior brings a separated coefficient back from far out.
    whitened = (priors.centring / priors.sds[:, None])[free]
    towards_prior = whitened.T @ ((priors.means / priors.sds)[free] - whitened @ estimate)
    centre, smooths = estimate + root @ (root.T @ towards_prior), []
    score = np.concatenate([slope @ design for slope, design in zip(first, designs, strict=True)])
    for smooth in priors.smooths:
        own = smooth.positions
        follow = np.eye(len(free))[:, own] - root @ (root.T @ information[:, own])
        left = information[own] @ follow
        values, axes = scipy.linalg.eigh(left, np.diag(smooth.penalties.sum(axis=0)))
        pull = axes.T @ (left @ estimate[own] + score[own])
        smooths.append(SmoothAxes(axes, follow @ axes, np.abs(values), pull, smooth.penalties @ axes**2))
        centre = centre - follow @ estimate[own]
    return Geometry(estimate, centre, root, tuple(levels), tuple(smooths))


def standardised_effects(
    a: Sequence[Sequence[Any]], information: Array, pull: Sequence[Any], z: Callable[[int, Any, Any], Any]
) -> list[Any]:
    """A term's effects b, each a vector over its levels, from symbols for A and for the pull less the coupling's part.

    ``z(i, mean, sd)`` gives the i-th coordinate, which a priori is normal with this mean and SD, given the later ones.
    The matrices are tiny, so they are written out entry by entry.
    """
    every, columns = range(len(a)), list(zip(*a, strict=True))
    informed = [[dot(column, list(information[:, i].T)) for i in every] for column in columns]
    lower: list[list[Any]] = []
    solved: list[Any] = []
    for i in every:
        lower.append([])
        for j in range(i + 1):
            rest = float(i == j) + dot(columns[i], informed[j]) - dot(lower[i][:j], lower[j][:j])
            lower[i].append(rest**0.5 if i == j else rest / lower[j][j])
        solved.append((dot(columns[i], pull) - dot(lower[i][:i], solved)) / lower[i][i])
    u: list[Any] = []
    for i in reversed(every):
        mean = dot([row[i] for row in lower[i + 1 :]], u) - solved[i]
        u.insert(0, (z(i, mean, lower[i][i]) - mean) / lower[i][i])
    return [dot(row, u) for row in a]
