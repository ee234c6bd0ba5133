"""A fitted rate in the average year."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import listing, warn
from ipmstats.kernels.vital import VitalRates

# On each link's scale, how far from the median year a year lies, at every state, if its coefficient has run away.
_RUNAWAY = {"log": 10.0, "logit": 10.0, "probit": 4.0, "cloglog": 10.0}


def weighted_mean(by_year: Mapping[int, Mapping[str, Array]], chances: Array) -> dict[str, Array]:
    mean: dict[str, Array] = {}
    for year, values in by_year.items():
        for name, value in values.items():
            mean[name] = mean.get(name, 0.0) + chances[year] * value
    return mean


def average_year(
    vital: VitalRates, rate: str, predictors: Mapping[int, Mapping[str, Array]], chances: Array
) -> dict[str, Array]:
    """The family's parameters from the mean of each year's linear predictors.

    Where a year's coefficient has no finite estimate, as when nobody died, that mean would depend on where the search
    for it stopped. The parameters themselves are then averaged.
    """
    family = vital.regressions[rate].family

    def natural(linear: Mapping[str, Array]) -> dict[str, Array]:
        return {name: family.inverse_link(name, eta) for name, eta in linear.items()}

    distances = np.zeros(len(predictors))
    for name, link in family.links.items():
        if link in _RUNAWAY:
            by_year = np.array(np.broadcast_arrays(*(each[name] for each in predictors.values())))
            apart = np.abs(by_year - np.median(by_year, axis=0)).reshape(len(by_year), -1)
            distances = np.fmax(
                distances, (apart.max if rate in vital.unbounded else apart.min)(axis=1) / _RUNAWAY[link]
            )
    if rate not in vital.unbounded and distances.max() < 1:
        return natural(weighted_mean(predictors, chances))
    years = [
        vital.years[year] for year, far in zip(predictors, distances, strict=True) if far >= min(distances.max(), 1)
    ]
    warn(
        "unbounded-average",
        f"rates.{rate} has no finite coefficient for {listing(years)}, so its average year is the mean of the rate "
        "itself, and not of its linear predictor. With a random effect, as in (1 | year), every year's is finite.",
    )
    return weighted_mean({year: natural(linear) for year, linear in predictors.items()}, chances)
