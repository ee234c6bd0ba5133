"""Small models with given rates, which many tests share."""

import numpy as np
from scipy.special import expit
from scipy.stats import norm

import ipmstats as ipm
from ipmstats.results import unwrap

# The mesh is narrow on purpose, so that eviction is in play.
SIZE = {"type": "continuous", "lower": 0, "upper": 5, "points": 25, "rule": "midpoint"}
Z = 0.1 + 0.2 * np.arange(25)
YEAR_EFFECTS = {"1": -0.5, "10": 0.1, "11": 0.6}


def perennial(**changes):
    """Size only, in a constant environment."""
    return ipm.Model(
        states={"z": SIZE},
        parameters={"s0": -0.6, "s1": 0.5, "g0": 1.2, "g1": 0.7, "spread": 0.6, "f0": -1.5},
        rates={
            "survival": {"value": "logistic(s0 + s1 * z)"},
            "growth": {"family": "normal", "mu": "g0 + g1 * z", "sigma": "spread * exp(-0.05 * mu)"},
            "seeds": {"value": "exp(f0 + 0.3 * z)"},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.7},
        },
        paths={
            "stay": {"kind": "survival", "rate": "survival", "next": {"z": "growth"}},
            "recruit": {"kind": "birth", "rate": "seeds", "next": {"z": "recruit_size"}},
        },
    ).replace(**changes)


def varying(**changes):
    """The same with three year types, in survival and in growth."""
    return perennial(
        environment={"by": "year"},
        parameters={"shift": YEAR_EFFECTS},
        rates={
            "survival": {"value": "logistic(s0 + s1 * z + shift)"},
            "growth": {"mu": "g0 + g1 * z + 0.5 * shift"},
        },
    ).replace(**changes)


def normal_columns(z, mu, sigma):
    """The midpoint rule with truncation: a column for each mean."""
    density = norm.pdf(z[:, None], mu, sigma)
    return density / density.sum(axis=0)


def perennial_by_hand(shift=0.0):
    """The survival and birth matrices of the two models above."""
    mu = 1.2 + 0.7 * Z + 0.5 * shift
    survival = normal_columns(Z, mu, 0.6 * np.exp(-0.05 * mu)) * expit(-0.6 + 0.5 * Z + shift)
    return survival, normal_columns(Z, 1.0, 0.7) * np.exp(-1.5 + 0.3 * Z)


def dense(fit, year=None):
    demography = unwrap(fit).demography()
    return (demography if year is None else demography.in_year(year)).mean_kernel.operator.dense()


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def value(fit, metric, **options):
    return float(fit.evaluate(metric, **options))


def draw_of(fit, vector, year_counts=None):
    """The fit as it stands in one draw of its parameters."""
    return ipm.Fit(unwrap(fit).at(np.asarray(vector), year_counts))
