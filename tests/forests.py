"""A simulated stand that is stepped year by year, and whose plots are each measured in years of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm


class Truth(NamedTuple):
    """Yearly rates. Each individual has ``births`` recruits, which are a year old when they could first be seen."""

    survival: tuple[float, float] = (-0.5, 1.0)
    growth: tuple[float, float, float] = (0.25, 0.95, 0.1)
    births: float = 0.12
    recruit: tuple[float, float] = (2.0, 0.25)

    @property
    def growth_rate(self):
        x = np.linspace(-2, 9, 700)
        (a, b), (c, d, sd), width = self.survival, self.growth, x[1] - x[0]
        kernel = norm.pdf(x[:, None], c + d * x, sd) * expit(a + b * x)
        return np.linalg.eigvals(width * (kernel + self.births * norm.pdf(x[:, None], *self.recruit))).real.max()


MODERATE = Truth()
SLOW = Truth((np.log(0.96 / 0.04), 0.0), (0.02, 1.0, 0.03), 0.04, (2.3, 0.1))
FAST = Truth((-0.6, 0.64), (0.95, 0.75, 0.5), 0.3, (1.2, 0.5))


def forest(truth, seed, stems=3_000, plots=20, censuses=3, lengths=(2, 9)):
    """A row for each stem and census. A death has a row at the next census, with no date."""
    rng, tables, tags = np.random.default_rng(seed), [], 0
    for plot in range(plots):
        visits = np.cumsum([20, *rng.integers(lengths[0], lengths[1] + 1, censuses - 1)])
        size = rng.normal(*truth.recruit, 2 * stems // plots)
        stem, listed = np.zeros(len(size), dtype=int), np.zeros(0, dtype=int)
        for year in range(1, visits[-1] + 1):
            lives = rng.random(len(size)) < expit(truth.survival[0] + truth.survival[1] * size)
            born = rng.normal(*truth.recruit, rng.poisson(truth.births * len(size)))
            size = np.append(rng.normal(truth.growth[0] + truth.growth[1] * size[lives], truth.growth[2]), born)
            stem = np.append(stem[lives], np.zeros(len(born), dtype=int))
            if year == visits[0]:
                size = rng.choice(size, stems // plots)
                stem = np.zeros(len(size), dtype=int)
            if year in visits:
                new = stem == 0
                stem[new], tags = tags + 1 + np.arange(new.sum()), tags + new.sum()
                shared = {"plot": plot, "census": list(visits).index(year) + 1}
                alive = {"date": f"{1980 + year}-06-15", "status": "A", "dbh": np.exp(size)}
                tables.append(pd.DataFrame({"stem": stem, **shared, **alive}))
                tables.append(pd.DataFrame({"stem": np.setdiff1d(listed, stem), **shared, "status": "D"}))
                listed = stem.copy()
    return pd.concat(tables, ignore_index=True)


def forest_model(**table):
    keys = {"layout": "long", "id": "stem", "time": "census", "intervals_from": "date", "plot": "plot"}
    keys |= {"alive": "status == 'A'", "dead": "status == 'D'", "recruits": "first-seen"}
    totals = {"from": "trees", "by": "plot", "columns": {"recruits": "sum(recruit)", "stems": "sum(1)"}}
    return {
        "data": {"trees": keys | {"columns": {"size": "log(dbh)"}} | table, "totals": totals},
        "states": {"size": {"type": "continuous", "lower": -1.5, "upper": 8, "points": 300}},
        "rates": {
            "survival": {"formula": "survived ~ size", "family": "bernoulli"},
            "growth": {"formula": "size_next ~ size", "family": "normal"},
            "recruit_size": {"formula": "size ~ 1", "family": "normal", "where": "recruit"},
            "births": {"data": "totals", "formula": "recruits_next ~ 1", "family": "poisson", "per": "stems"},
        },
        "paths": {
            "stay": {"kind": "survival", "rate": "survival", "next": {"size": "growth"}},
            "recruit": {"kind": "birth", "rate": "births", "next": {"size": "recruit_size"}},
        },
    }
