"""Capture-recapture studies of the simulated perennial, made without the package."""

import numpy as np
from scipy.special import expit, logit

from tests.censuses import FIRST, census, model

GIVEN_BIRTHS = {
    "establishment": {"value": 0.05},
    "recruit_size": {"formula": None, "where": None, "mu": 1.2, "sigma": 0.5},
}


def sighted(plants, seed, chance=0.6, slope=0.0, by_year=0.0):
    """The rows that are seen. ``chance`` is that at a size of 2.4, and the others are logits."""
    year = np.broadcast_to(by_year, plants["year"].nunique())[plants["year"] - FIRST]
    seen = np.random.default_rng([seed, 1]).random(len(plants)) < expit(
        logit(chance) + slope * (plants["size"] - 2.4) + year
    )
    return plants[seen].reset_index(drop=True)


def study(seed, individuals=600, intervals=8, chance=0.6, slope=0.0, **rates):
    return sighted(census(seed, individuals, intervals, **rates), seed, chance, slope)


def with_detection(detection="~ 1", survival="survived ~ size", rates=None, **changes):
    return model(rates={"survival": {"formula": survival, "detection": detection}, **(rates or {})}, **changes)


def first_seen(detection="~ 1", last=2009, **changes):
    """The model of a census in which a recruit cannot be told from any other that is seen for the first time."""
    rates = {
        "recruit_size": {"where": "recruit"},
        "establishment": {"estimate": f"sum(recruit) / sum(seed_count * (year < {last}))"},
    }
    return with_detection(detection, rates=rates, data={"plants": {"recruits": "first-seen"}}, **changes)
