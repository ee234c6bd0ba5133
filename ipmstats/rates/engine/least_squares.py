"""The refit of a normal response with one constant sigma, which needs no search."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dposv

from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.maximisation import WorkingSolution
from ipmstats.rates.engine.newton import Maximum


def is_least_squares(conditional: ConditionalLikelihood) -> bool:
    if conditional.rows.problem.random or not conditional.is_quadratic:
        return False
    mean, log_sigma = conditional.forms
    one_sigma = len(log_sigma.design) == 1 and log_sigma.offset is None and not np.ptp(log_sigma.design)
    return one_sigma and len(mean.design) > 0


def least_squares(conditional: ConditionalLikelihood) -> WorkingSolution | None:
    """Solve the normal equations, which are well conditioned in working coordinates."""
    rows, (mean, log_sigma) = conditional.rows, conditional.forms
    response = rows.response if mean.offset is None else rows.response - mean.offset
    weighted = mean.design * rows.weights
    _, coefficients, failed = dposv(np.dot(weighted, mean.design.T), np.dot(weighted, response))
    total = rows.weights.sum()
    variance = rows.weights @ ((response - np.dot(coefficients, mean.design)) ** 2 + rows.spread) / total
    if failed or not variance > 0:
        return None
    x = np.append(coefficients, 0.5 * math.log(variance) / log_sigma.design[0, 0])
    loglik = -0.5 * total * (math.log(2 * math.pi * variance) + 1)
    return WorkingSolution(conditional, None, Maximum(x, loglik, np.empty(0), True), np.empty(0), np.empty((x.size, 0)))
