"""A small simulated census, and models of it."""

import functools

import numpy as np
import pandas as pd
from scipy.special import expit

import ipmstats as ipm


def census(plants=120, years=4, seed=0):
    """One row per transition. A plant that dies is replaced by a recruit with a new id."""
    rng, tables = np.random.default_rng(seed), []
    ids, z, new = np.arange(plants), rng.normal(2, 0.7, plants), np.zeros(plants, dtype=bool)
    for year, shift in enumerate(np.linspace(-0.7, 0.7, years), 2001):
        survived = rng.random(plants) < expit(-0.4 + 0.5 * z + shift)
        grown = rng.normal(1 + 0.6 * z + 0.3 * shift, 0.5)
        columns = {"id": ids, "plot": ids % 12, "year": year, "z": z, "new": 1 * new, "survived": 1 * survived}
        columns |= {"z_next": np.where(survived, grown, np.nan), "seeds": rng.poisson(np.exp(0.3 * z))}
        tables.append(pd.DataFrame(columns))
        ids = np.where(survived, ids, ids.max() + 1 + np.arange(plants))
        z, new = np.where(survived, grown, rng.normal(1, 0.5, plants)), ~survived
    return pd.concat(tables, ignore_index=True)


def model(year="", ids=True, **changes):
    """``year`` is the year's term in survival and growth, if any."""
    term = f" + {year}" if year else ""
    return ipm.Model(
        name="Simulated herb",
        data={"plants": {"time": "year", **({"id": "id"} if ids else {})}},
        states={"z": {"type": "continuous", "lower": -1, "upper": 5.5, "points": 20, "rule": "midpoint"}},
        environment={"by": "year"} if year else None,
        rates={
            "survival": {"formula": f"survived ~ z{term}", "family": "bernoulli"},
            "growth": {"formula": f"z_next ~ z{term}", "family": "normal"},
            "fecundity": {"formula": "seeds ~ z", "family": "poisson"},
            "recruit_size": {"formula": "z ~ 1", "family": "normal", "where": "new"},
            "establishment": {"estimate": "sum(new) / sum(seeds)"},
        },
        paths={
            "stay": {"kind": "survival", "rate": "survival", "next": {"z": "growth"}},
            "recruit": {"kind": "birth", "rate": "fecundity * establishment", "next": {"z": "recruit_size"}},
        },
    ).replace(**changes)


@functools.cache
def fitted(year="", ids=True):
    return model(year, ids).fit(census())


def one_mean(table=None, estimate="mean(x)", **changes):
    """A model whose lambda is its one estimate, so that its intervals are known."""
    return ipm.Model(
        data={"rows": table or {}},
        rates={"births": {"estimate": estimate}},
        paths={"recruit": {"kind": "birth", "rate": "births"}},
    ).replace(**changes)


def codes(result):
    return {notice.code for notice in result.warnings}
