"""Simulated censuses with correlated year effects, and what is true of the process that makes them.

Growth rates and risks come from dense kernels that are built here, without the package. The ESS comes from the
package, given the true rates.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import ipmstats as ipm

# Of the year effects on the logit of survival, on mean growth, and on the log of recruits.
YEAR_SDS = {"weak": (0.1, 0.04, 0.1), "strong": (0.5, 0.2, 0.5), "bursts": (0.1, 0.04, 1.3), "thistle": (0.5, 0.2, 0.0)}
CORRELATION = 0.5
START, THRESHOLD, HORIZON = 100, 50, 20
RISK = f"extinction_risk(start={START}, threshold={THRESHOLD}, years={HORIZON})"
# Sizes are recorded to this step at the start of a year, as with a ruler. Equal rows make the refits quick.
STEP = 0.5
SIZES = np.linspace(-1.375, 5.875, 30)


def effects_at(scores: np.ndarray, effects: str) -> np.ndarray:
    root = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(3))
    return scores @ root.T * YEAR_SDS[effects]


def simulate(rng: np.random.Generator, plants: int, effects: np.ndarray) -> pd.DataFrame:
    """``plants`` are followed each year. One that dies is replaced by a recruit."""
    ids, z, tables = np.arange(plants), rng.normal(1.8, 0.8, plants), []
    for year, (s, g, f) in enumerate(effects):
        z = np.round(z / STEP) * STEP
        survived, grown = rng.random(plants) < expit(-0.3 + 0.6 * z + s), rng.normal(1 + 0.6 * z + g, 0.5)
        columns = {"id": ids, "year": year, "z": z, "survived": survived, "z_next": np.where(survived, grown, np.nan)}
        columns |= {"recruits": rng.poisson(np.exp(0.4 * z - 2 + f)), "flowered": rng.random(plants) < expit(3 * z - 8)}
        tables.append(pd.DataFrame(columns))
        ids = np.where(survived, ids, (year + 1) * plants + np.arange(plants))
        z = np.where(survived, grown, rng.normal(1, 0.5, plants))
    return pd.concat(tables, ignore_index=True)


def structure(thistle: bool) -> dict[str, Any]:
    """In a thistle, flowering is fatal and recruits are limited, so that there is an ESS."""
    sections: dict[str, Any] = {
        "states": {"z": {"type": "continuous", "lower": -1.5, "upper": 6, "points": 15, "rule": "midpoint"}},
        "paths": {
            "stay": {"kind": "survival", "rate": "survival", "next": {"z": "growth"}},
            "recruit": {"kind": "birth", "rate": "fecundity", "next": {"z": "recruit_size"}},
        },
    }
    if thistle:
        sections["totals"] = {"seed_rain": "survival * flowering * exp(2 * z)"}
        sections["paths"]["stay"]["rate"] = "survival * (1 - flowering)"
        sections["paths"]["recruit"]["rate"] = "survival * flowering * exp(2 * z) * 30 / seed_rain"
    return sections


@functools.cache
def model(thistle: bool) -> ipm.Model:
    flowering = {"flowering": {"formula": "flowered ~ z", "family": "bernoulli", "fixed": {"z": 3}}}
    fecundity = {"fecundity": {"formula": "recruits ~ z + (1 | year)", "family": "poisson"}}
    return ipm.Model(
        **structure(thistle),
        data={"plants": {"id": "id", "time": "year"}},
        environment={"by": "year", "covariance": "joint"},
        evolution={"parameters": ["flowering.Intercept"]} if thistle else None,
        rates={
            "survival": {"formula": "survived ~ z + (1 | year)", "family": "bernoulli"},
            "growth": {"formula": "z_next ~ z + (1 | year)", "family": "normal"},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.5},
            **(flowering if thistle else fecundity),
        },
    )


def kernels(effects: np.ndarray) -> np.ndarray:
    s, g, f = effects.T[..., None, None]
    stay = norm.pdf(SIZES[:, None], 1 + 0.6 * SIZES + g, 0.5) * expit(-0.3 + 0.6 * SIZES + s)
    return 0.25 * (stay + norm.pdf(SIZES[:, None], 1, 0.5) * np.exp(0.4 * SIZES - 2 + f))


def log_numbers(year_types: np.ndarray, years: int, futures: int) -> np.ndarray:
    """(years, futures), from the stable structure of the mean kernel. Each year, every type comes equally often."""
    rng, (values, vectors) = np.random.default_rng(0), np.linalg.eig(year_types.mean(axis=0))
    numbers, growth = np.tile(np.abs(vectors[:, np.argmax(np.abs(values))])[:, None], (futures, 1, 1)), []
    for _ in range(years):
        numbers = year_types[rng.permutation(futures) % len(year_types)] @ (numbers / numbers.sum(1, keepdims=True))
        growth.append(np.log(numbers.sum(axis=(1, 2))))
    return np.cumsum(growth, axis=0)


def growth_rate(logs: np.ndarray) -> float:
    return float(np.exp((logs[-1] - logs[9]).mean() / (len(logs) - 10)))


def risk_of(logs: np.ndarray) -> float:
    return float((logs[:HORIZON].min(axis=0) < np.log(THRESHOLD / START)).mean())


def balanced_scores(pairs: int) -> np.ndarray:
    """Three normal scores for each of twice as many years, with exactly the mean and covariance of standard ones."""
    scores = np.random.default_rng(0).standard_normal((pairs, 3))
    scores = np.vstack([scores, -scores])
    return scores @ np.linalg.inv(np.linalg.cholesky(scores.T @ scores / len(scores))).T


def observed_truth(effects: np.ndarray) -> float:
    """Lambda_s if these years were the only ones."""
    return growth_rate(log_numbers(kernels(effects), 40, 10 * len(effects)))


@functools.cache
def process_truth(effects: str) -> dict[str, float]:
    if effects == "thistle":
        return {"ess": _true_ess()}
    scores = balanced_scores(5000)
    logs = log_numbers(kernels(effects_at(scores, effects)), 210, len(scores))
    sigma2 = np.diff(logs[9::50], axis=0).var(axis=1).mean() / 50
    return {"lambda_s": growth_rate(logs), "sigma2": float(sigma2), RISK: risk_of(logs)}


def _true_ess() -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    effects = effects_at(np.array([(a, b, 0) for a, b in itertools.product(nodes, nodes)]), "thistle")
    chances = np.outer(weights, weights).ravel() / weights.sum() ** 2
    true = ipm.Model(
        **structure(True),
        environment={"by": "year", "chances": dict(enumerate(chances))},
        parameters={"s": dict(enumerate(effects[:, 0])), "g": dict(enumerate(effects[:, 1])), "threshold": -8},
        evolution={"parameters": ["threshold"]},
        rates={
            "survival": {"value": "logistic(-0.3 + 0.6 * z + s)"},
            "growth": {"family": "normal", "mu": "1 + 0.6 * z + g", "sigma": 0.5},
            "recruit_size": {"family": "normal", "mu": 1, "sigma": 0.5},
            "flowering": {"value": "logistic(threshold + 3 * z)"},
        },
    )
    return float(true.fit().evaluate("ess", years=100_000))
