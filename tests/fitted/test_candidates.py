"""What a choice by AIC does to the kernel."""

import numpy as np

from ipmstats.errors import collect
from tests.censuses import census, model


def test_a_winner_by_aic_that_fails_the_hindcast_is_named():
    plants = census(0, 2000)
    # Some are broken each year and stay so. Student's t follows the others, and so misses the mean.
    broken = np.random.default_rng(0).random(len(plants)) < 0.06
    plants["size"] -= 2.5 * (broken & (plants["seedling"] == 0))
    fit = model(states={"size": {"lower": -5.0}}).fit(plants)
    with collect() as notices:
        found = fit.compare("growth", candidates=[{"family": "student_t"}], metrics="lambda").table
    assert found["family"][0] == "student_t" and "best-fails-hindcast" in {notice.code for notice in notices}
