"""How many years a spell lasts, or pass between catastrophes.

A duration is kept as its hazards: entry k is the chance that it ends with its year k + 1, if it has lasted until then.
The last entry holds for all later years.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.errors import LimitError, ModelError
from ipmstats.model.keys import Section

MAX_DURATION = 1_000
_TAIL = 1e-6  # A Weibull hazard is held constant once this share of durations is left.
_SHAPES = (0.3, 1e4)


def parse_chances(keys: Section) -> dict[str, float]:
    chances = {level_label(year): keys.number(year) for year in keys.content}
    total = sum(chances.values())
    if not chances or min(chances.values()) < 0 or abs(total - 1) > 1e-6:
        raise ModelError(f"{keys.place}: chances must be 0 or more and sum to 1. These sum to {total:g}.")
    return {year: chance / total for year, chance in chances.items()}


def parse_duration(keys: Section, key: str) -> tuple[float, ...]:
    """The hazards, from a number of years, a table of the chance of each number, or a ``mean`` and ``sd``."""
    place = keys.at(key)
    if not isinstance(keys.content[key], Mapping):
        if not keys.number(key).is_integer():
            keys.fail(key, "a fixed length is a whole number of years. For a mean, write { mean = ... }.")
        return _from_chances({keys.integer(key, least=1): 1.0}, place)
    if keys.section(key).content.keys() & {"mean", "sd"}:
        return _from_moments(keys.section(key, ("mean", "sd")))
    for years in keys.section(key).content:
        if not (years.isdecimal() and len(years) < 10 and int(years) >= 1):
            raise ModelError(
                f"{place}: '{years}' is not a number of years. Give the chance of each whole number from 1, as in "
                "{ 2 = 0.3, 5 = 0.7 }, or a mean and an SD, as in { mean = 12, sd = 4 }."
            )
    chances: dict[int, float] = {}
    for years, chance in parse_chances(keys.section(key)).items():
        chances[int(years)] = chances.get(int(years), 0.0) + chance
    return _from_chances(chances, place)


def too_long(place: str, remedy: str = "Make it shorter.") -> LimitError:
    return LimitError(f"{place}: this can run past the limit of {MAX_DURATION:,} years. {remedy}")


def _from_chances(chances: Mapping[int, float], place: str) -> tuple[float, ...]:
    if (longest := max(years for years, chance in chances.items() if chance)) > MAX_DURATION:
        raise too_long(place)
    each = [chances.get(years, 0.0) for years in range(1, longest + 1)]
    left = list(itertools.accumulate(reversed(each)))[::-1]
    return tuple(chance / rest for chance, rest in zip(each, left, strict=True))


def _from_moments(keys: Section) -> tuple[float, ...]:
    """The discrete Weibull, P(T > k) = exp(-(k / scale)^shape), with this mean and SD. Without an SD its shape is 1."""
    from scipy.optimize import brentq

    mean, sd = keys.number("mean"), keys.number("sd", None)
    if mean < 1:
        keys.fail("mean", f"must be at least 1 year, not {mean:g}.")
    if sd is None:
        return (1 / mean,)
    if sd == 0 and mean.is_integer():
        return _from_chances({int(mean): 1.0}, keys.place)
    if mean == 1:
        keys.fail("sd", "with a mean of 1, every length is 1 year. Remove this key.")
    if mean > MAX_DURATION:
        raise too_long(keys.place)
    years = np.arange(4.0 * MAX_DURATION)

    def survivorship(log_shape: float) -> Array:
        def at(log_scale: float) -> Array:
            with np.errstate(over="ignore"):
                return np.exp(-((years / math.exp(log_scale)) ** math.exp(log_shape)))

        return at(brentq(lambda log_scale: at(log_scale).sum() - mean, -20, 20))

    def spread(log_shape: float) -> float:
        return math.sqrt(max((2 * years + 1) @ survivorship(log_shape) - mean**2, 0.0))

    most, least = map(spread, np.log(_SHAPES))
    if not least < sd < most:
        keys.fail("sd", f"with a mean of {mean:g} whole years it must be between {least:.3g} and {most:.3g}.")
    left = survivorship(brentq(lambda log_shape: spread(log_shape) - sd, *np.log(_SHAPES)))
    if (count := int((left > _TAIL).sum())) > MAX_DURATION:
        raise too_long(keys.place, "Lower the mean or the SD, or leave out the SD for the same chance in every year.")
    return tuple((1 - left[1 : count + 1] / left[:count]).tolist())
