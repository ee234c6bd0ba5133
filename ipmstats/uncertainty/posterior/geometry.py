"""Coordinates in which a posterior is nearly standard normal, from the maximum-likelihood fit.

They change how fast the sampler moves, and not what it samples. A scalar random effect is written as

    b = s^2 (pull - coupling . (coefficients - estimate)) + s z,    s^2 = 1 / (1 / sd^2 + information)

For a level about which the data say little this is the non-centred b = sd z. For a well-measured one, such as a
year of thousands of plants, it removes the ridge that the non-centred form would leave with the SD and the intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ipmstats.results import Array
from ipmstats.uncertainty.posterior.likelihood import Likelihood, linear_predictors
from ipmstats.uncertainty.posterior.priors import Priors


class Levels(NamedTuple):
    information: Array  # (levels,)
    pull: Array  # (levels,)
    coupling: Array  # (levels, coefficients)


@dataclass(frozen=True, eq=False)
class Geometry:
    """coefficients = centre + root @ standard. ``levels`` is None for a term with correlated effects."""

    estimate: Array
    centre: Array
    root: Array
    levels: tuple[Levels | None, ...]


def geometry_of(likelihood: Likelihood, priors: Priors) -> Geometry:
    problem, regression, free = likelihood.problem, priors.rate._regression, priors.free
    solution = priors.rate._solved.engine.solution
    estimate = solution.values[: len(free)]
    eta = linear_predictors(problem, estimate, solution.modes)
    _, first, curvature = likelihood.derivatives(eta)
    curvature, mu = np.abs(curvature), problem.family.natural("mu", eta[0])[:, None]
    designs = [p.design + (0.0 if p.by_mu is None else mu * p.by_mu) for p in problem.predictors]
    information = scipy.linalg.block_diag(
        *(x.T @ (x * weights[:, None]) for x, weights in zip(designs, curvature, strict=True))
    )
    levels: list[Levels | None] = []
    for part, term, modes in zip(regression.random, problem.random, solution.modes, strict=True):
        if term.design.shape[1] > 1:
            levels.append(None)
            continue
        z, coupling = term.design[:, 0], np.zeros((term.levels, len(free)))
        np.add.at(coupling[:, : designs[0].shape[1]], term.codes, designs[0] * (curvature[0] * z)[:, None])
        own = np.bincount(term.codes, curvature[0] * z * z, term.levels)
        levels.append(Levels(own, own * modes[:, 0] + np.bincount(term.codes, first[0] * z, term.levels), coupling))
        variance = solution.values[part.sds][0] ** 2
        information -= coupling.T @ (coupling * (variance / (1 + variance * own))[:, None])
    # Crossed terms each take away the same information, which may leave less than none.
    values, vectors = scipy.linalg.eigh(information[free][:, free], priors.precision)
    root = np.zeros((len(free), free.sum()))
    root[free] = vectors / np.sqrt(np.abs(values) + 1)
    # One Newton step towards the prior brings a separated coefficient back from far out.
    whitened = (priors.centring / priors.sds[:, None])[free]
    towards_prior = whitened.T @ ((priors.means / priors.sds)[free] - whitened @ estimate)
    return Geometry(estimate, estimate + root @ (root.T @ towards_prior), root, tuple(levels))
