"""Metrics of one scenario: the package's own by name, and users' functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ipmstats.analysis.metrics.registry import NamedMetric, default_metrics
from ipmstats.errors import AnalysisError, ModelError, collect, warn
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.shrinkage import warn_of_shrinkage
from ipmstats.results import Estimate


class UserMetric(NamedTuple):
    """A user's function, which gives a number or labelled numbers."""

    name: str
    function: Callable[[Scenario], object]


AnyMetric: TypeAlias = NamedMetric | UserMetric


@dataclass(frozen=True, eq=False)
class PointEstimate:
    """One metric with the values of its parts, ready to be worked out again for each draw.

    label: the name that its parts begin with.
    index: the labels of a function that gave a Series.
    """

    metric: AnyMetric
    label: str
    parts: Mapping[str, Estimate]
    index: pd.Index | None = None

    def values_in(self, draw: Scenario) -> list[float]:
        """The same parts in a draw; NaN for any that it lacks."""
        if isinstance(self.metric, NamedMetric):
            parts = self.metric.evaluate(draw.demography())
        else:
            parts = _named_numbers(self.label, self.metric.function(draw))
        return [parts[name].estimate if name in parts else math.nan for name in self.parts]


def point_estimates(
    scenario: Scenario, metrics: Sequence[AnyMetric], *, for_draws: bool = False
) -> list[PointEstimate]:
    """A failure is an error. With no metrics, the quick ones that apply, less any that fails."""
    demography, model = scenario.demography(), scenario.fitted.description
    wanted = metrics or [NamedMetric.parse(name, model) for name in default_metrics(demography, for_draws=for_draws)]
    found: list[PointEstimate] = []
    for metric in wanted:
        taken = all_parts(found)
        if isinstance(metric, UserMetric):
            found.append(_of_function(scenario, metric, taken))
            continue
        label = metric_text(metric)
        try:
            parts = {name: value for name, value in metric.evaluate(demography).items() if name not in taken}
            found.append(PointEstimate(metric, label, parts))
        except AnalysisError as error:
            if metrics:
                raise
            warn(error.code, f"{label} is left out. {error}")
    return found


def all_parts(estimates: Sequence[PointEstimate]) -> dict[str, Estimate]:
    return {name: value for each in estimates for name, value in each.parts.items()}


def reported_estimates(
    scenario: Scenario, metrics: Sequence[AnyMetric], *, for_draws: bool = False
) -> list[PointEstimate]:
    """The estimates that a user asked for, which get a check that the steps of a sweep or a search do not."""
    estimates = point_estimates(scenario, metrics, for_draws=for_draws)
    warn_of_shrinkage(scenario, (each.metric for each in estimates))
    return estimates


def evaluate(scenario: Scenario, metrics: Sequence[AnyMetric]) -> dict[str, Estimate]:
    with collect(forward=True):  # So that each warning is given once.
        return all_parts(point_estimates(scenario, metrics))


def only_value(values: Mapping[str, Estimate]) -> float:
    if len(values) != 1:
        raise ModelError(f"There are several metrics, so pick one by name: {', '.join(values)}.")
    return next(iter(values.values())).estimate


def metric_text(metric: NamedMetric) -> str:
    """The metric as the user wrote it."""
    return metric.label if metric.part is None else f"{metric.label}.{metric.part}"


def _of_function(scenario: Scenario, metric: UserMetric, taken: Mapping[str, Estimate]) -> PointEstimate:
    label = metric.name
    while any(name.partition(".")[0] == label for name in taken):
        label += "_"
    result = metric.function(scenario)
    parts = _named_numbers(label, result)
    index = result.index if isinstance(result, pd.Series) and len(result) == len(parts) else None
    return PointEstimate(metric, label, parts, index)


def _named_numbers(label: str, result: Any) -> dict[str, Estimate]:
    """The numbers that a user's function gave, named after it."""
    if hasattr(result, "to_series") and hasattr(result, "dims"):
        result = result.to_series() if result.dims else float(result)
    if isinstance(result, pd.DataFrame):
        result = result.stack()
    elif isinstance(result, (np.ndarray, list, tuple)) and np.ndim(result):
        result = {",".join(map(str, index)): x for index, x in np.ndenumerate(np.asarray(result))}
    parts = result.items() if isinstance(result, (Mapping, pd.Series)) else [(None, result)]
    try:
        return {
            label if key is None else f"{label}.{','.join(map(str, key)) if isinstance(key, tuple) else key}": (
                value if isinstance(value, Estimate) else Estimate(float(value))
            )
            for key, value in parts
        }
    except (TypeError, ValueError):
        raise ModelError(f"The function '{label}' must give a number, or a dict, Series or array of numbers.") from None
