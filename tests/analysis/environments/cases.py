"""One model for each kind of environment."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.models import perennial, varying

RAIN = {2001: 0.3, 2002: -0.9, 2003: -0.4, 2004: 0.8, 2005: 1.1, 2006: -0.2}
CHAIN = {"1": {"1": 0.7, "10": 0.3}, "10": {"1": 0.1, "10": 0.5, "11": 0.4}, "11": {"1": 0.5, "11": 0.5}}
CHAIN_MATRIX = np.array([[0.7, 0.3, 0], [0.1, 0.5, 0.4], [0.5, 0, 0.5]])


def rainy(rain, **environment):
    """Rainfall acts as the year effect of ``varying`` does."""
    return perennial(
        environment={"covariates": {"rain": rain}, **environment},
        rates={"survival": {"value": "logistic(s0 + s1 * z + rain)"}, "growth": {"mu": "g0 + g1 * z + 0.5 * rain"}},
    )


def scalar(rate, **sections):
    """A population without structure."""
    return ipm.Model(stages={"all": []}, paths={"renew": {"kind": "birth", "rate": rate}}, **sections)


@functools.cache
def census():
    """Simulated, with year effects on survival and seeds that have a correlation of 0.8."""
    rng = np.random.default_rng(3)
    effects = rng.multivariate_normal([0, 0], [[0.49, 0.224], [0.224, 0.16]], 20)
    year, z = np.repeat(np.arange(20), 100), rng.uniform(0, 5, 2000)
    survived = rng.random(2000) < expit(-0.6 + 0.5 * z + effects[year, 0])
    count = rng.poisson(np.exp(-1.5 + 0.3 * z + effects[year, 1]))
    return pd.DataFrame({"year": 2000 + year, "z": z, "survived": survived, "count": count, "wet": effects[year, 0]})


@functools.cache
def mixed():
    rates = {
        "survival": {"formula": "survived ~ z + (1 | year)", "family": "bernoulli"},
        "seeds": {"formula": "count ~ z + (1 | year)", "family": "poisson"},
    }
    return perennial(environment={"by": "year"}, rates=rates, states={"z": {"points": 12}}).fit(census())


@functools.cache
def fit_in(kind):
    process = {"mean": 0.1, "sd": 0.5, "autocorrelation": 0.7}
    both = {"seeds": {"value": "exp(f0 + 0.3 * z + rain)"}}
    if kind == "effects":
        return mixed().replace(environment={"effects": "new", "autocorrelation": 0.4})
    return {
        "independent": lambda: varying(),
        "chain": lambda: varying(environment={"transitions": CHAIN}),
        "persistent": lambda: varying(environment={"autocorrelation": 0.9}),
        "sequence": lambda: varying(environment={"sequence": [10, 10, 1, 11]}),
        "with_year": lambda: rainy({"values": RAIN}, by="year"),
        "resampled": lambda: varying(
            environment={"covariates": {"rain": {"values": RAIN, "process": "resampled"}}}, rates=both
        ),
        "autoregressive": lambda: rainy(process).replace(states={"z": {"points": 12}}),
        "both": lambda: varying(environment={"autocorrelation": 0.5, "covariates": {"rain": process}}, rates=both),
    }[kind]().fit()


def over_seeds(kind, metric, count, years):
    demography = unwrap(fit_in(kind)).demography()
    return [metric(dataclasses.replace(demography, seed=seed, length=years)) for seed in range(count)]


RANDOM = ["independent", "chain", "persistent", "with_year", "resampled", "autoregressive", "both", "effects"]
