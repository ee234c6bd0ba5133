"""A rate at given states, as the kernel sees it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
import numpy.typing as npt
import pandas as pd

from ipmstats.analysis.demography import no_single_year
from ipmstats.analysis.environments.choose import one_year
from ipmstats.arrays import level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.fitted.scenario import Scenario
from ipmstats.kernels.scope import rate_at


def predict(scenario: Scenario, rate: str, year: object, values: Mapping[str, npt.ArrayLike]) -> pd.Series:
    vital = scenario.fitted.vital
    known = [
        *vital.description.rates,
        *(f"{r}.{p}" for r, family in vital.families.items() for p in family.parameters),
    ]
    if rate not in known:
        raise ModelError(f"There is no rate '{rate}'. {suggest(rate, known, 'rates')}")
    if year is not None and scenario.year_counts is not None:
        raise no_single_year()
    axes = {name: np.atleast_1d(value) for name, value in values.items()}
    environment, vector = scenario.environment, scenario.kernel_vector(axes)
    if year is not None:
        environment = one_year(environment.types(vector)[0], vital.year_position(level_label(year), "year"))
    conditions, chances = environment.types(vector)
    conditions = dataclasses.replace(conditions, scaled=scenario.what_if.rate_factors)
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)) if axes else pd.RangeIndex(1)
    points = {name: index.get_level_values(name).to_numpy() for name in axes}
    by_row = rate_at(vital, vector, conditions, rate, points)
    mean = chances @ np.broadcast_to(by_row, (len(chances), len(index)))
    return pd.Series(mean, index.get_level_values(0) if len(axes) == 1 else index, name=rate)
