"""Leaving intervals out of the joint fit, by giving them survival and growth coefficients of their own.

Their releases stay in. An individual that is released in one year and missed in the next also informs later years, so
dropping it would remove more than one year's data, and make a jackknife over years several times too variable.
"""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.detection.likelihood import CLASS, GROWTH, SURVIVAL, Likelihood
from ipmstats.rates.detection.parameters import Effects
from ipmstats.rates.detection.problem import Problem

# SDs of an interval's own coefficients, in units of each predictor's scale. The first only keeps them finite. The
# second, for growth's SD and shape, stops a year with a handful of measurements from fitting them exactly.
_FREE, _TIED = 10.0, 1.0


def with_own_coefficients(problem: Problem, intervals: Array) -> tuple[Likelihood, list[Effects]]:
    """The likelihood with further coordinates at the end, which act in these intervals alone, and their priors."""
    parameters, effects = problem.parameters.copy(), []
    for name, matrix in problem.likelihood.matrices.items():
        if name != SURVIVAL and not name.startswith((GROWTH, CLASS)):
            continue
        sites = problem.sites[SURVIVAL if name == SURVIVAL else GROWTH]
        within = np.isin(problem.steps.census[sites.step], intervals)
        own, scale = matrix[np.flatnonzero(within)], parameters.predictors[name].scale
        shared = np.intersect1d(own.indices, parameters.fixed_effects)
        design = own @ problem.parameters.basis[:, shared] / scale
        if name in problem.shifts:  # Its level is free even if the model fixes the intercept.
            design = np.column_stack([design, np.ones(len(design))])
        sizes, axes = np.linalg.eigh(design.T @ design)
        columns = np.zeros((len(within), int((sizes > 1e-9 * sizes.max(initial=0)).sum())))
        columns[within] = design @ axes[:, len(sizes) - columns.shape[1] :]
        sd = _TIED if name.startswith(GROWTH) and name != GROWTH + "mu" else _FREE
        effects.append(Effects(parameters.add_shifts(name, columns), sd=sd))
    return problem.likelihood.with_parameters(parameters), effects
