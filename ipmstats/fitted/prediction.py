"""A rate at given states, as the kernel sees it, or the chance of being seen."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
import numpy.typing as npt
import pandas as pd

from ipmstats.analysis.demography import no_single_year
from ipmstats.analysis.environments.choose import one_year
from ipmstats.arrays import Array, level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.fitted.scenario import Scenario
from ipmstats.kernels.scope import rate_at
from ipmstats.rates import prediction


def predict(scenario: Scenario, rate: str, year: object, values: Mapping[str, npt.ArrayLike]) -> pd.Series:
    vital = scenario.fitted.vital
    detections = [f"{r}.detection" for r, regression in vital.regressions.items() if regression.detection]
    known = [
        *vital.description.rates,
        *(f"{r}.{p}" for r, family in vital.families.items() for p in family.parameters),
        *detections,
    ]
    if rate not in known:
        raise ModelError(f"There is no rate '{rate}'. {suggest(rate, known, 'rates')}")
    if year is not None and scenario.year_counts is not None:
        raise no_single_year()
    axes = {name: np.atleast_1d(value) for name, value in values.items()}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)) if axes else pd.RangeIndex(1)
    points = {name: index.get_level_values(name).to_numpy() for name in axes}
    mean = (_detection if rate in detections else _in_kernel)(scenario, rate, year, points)
    return pd.Series(mean * np.ones(len(index)), index.get_level_values(0) if len(axes) == 1 else index, name=rate)


def _in_kernel(scenario: Scenario, rate: str, year: object, points: Mapping[str, Array]) -> Array:
    vital, environment, vector = scenario.fitted.vital, scenario.environment, scenario.kernel_vector(points)
    if year is not None:
        environment = one_year(environment.types(vector)[0], vital.year_position(level_label(year), "year"))
    conditions, chances = environment.types(vector)
    conditions = dataclasses.replace(conditions, scaled=scenario.what_if.rate_factors)
    by_row = rate_at(vital, vector, conditions, rate, points)
    return chances @ np.broadcast_to(by_row, (len(chances), by_row.shape[1]))


def _detection(scenario: Scenario, rate: str, year: object, points: Mapping[str, Array]) -> Array:
    """No kernel has it, so it comes straight from its regression. The year is that of the sighting."""
    fitted, name = scenario.fitted, rate.removesuffix(".detection")
    fit = dataclasses.replace(fitted.regressions[name], values=scenario.vector[fitted.vital.layout.slices[name]])
    detection = fit.detection
    assert detection is not None
    inputs, model = detection.regression.spec.inputs, fitted.description
    for given in points.keys() - inputs - model.states.keys():
        raise ModelError(f"'{rate}' does not depend on '{given}'. {suggest(given, sorted(inputs))}")
    time = {} if year is None else {model.table_spec(fit.regression.spec).time or "year": np.asarray(year)}
    return prediction.predict(detection, {**points, **time}, 0.95)["mean"].to_numpy()
