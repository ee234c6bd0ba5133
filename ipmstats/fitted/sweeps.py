"""Metrics as a parameter, rate or covariate takes other values: sweeps, levels, and solving for a target."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ipmstats.analysis.deterministic.root_finding import find_target
from ipmstats.analysis.deterministic.sensitivity import check_rate, typical_size
from ipmstats.analysis.deterministic.what_if import Sweep
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.arrays import level_label
from ipmstats.errors import AnalysisError, LimitError, ModelError, collect, suggest, warn
from ipmstats.fitted.changes import changed
from ipmstats.fitted.evaluate import AnyMetric, UserMetric, evaluate, metric_text, only_value
from ipmstats.fitted.scenario import Scenario
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.keys import as_number
from ipmstats.results import Estimate

MAX_VALUES = 10_000
_ENVIRONMENT = "environment."  # A name that starts so is a key of that section, as in "environment.autocorrelation".


class Root(NamedTuple):
    """The value that meets a target, the scenario that has it, and both in words."""

    value: float
    scenario: Scenario
    sentence: str


def sweep(scenario: Scenario, name: object, values: object, metrics: Sequence[AnyMetric], scale: bool) -> Sweep:
    names = _input_names(scenario.fitted.vital, name, scale)
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError(f"values: expected a list of values, not {values!r}.")
    tried = [x.item() if isinstance(x, np.generic) else x for x in itertools.islice(values, MAX_VALUES + 1)]
    if not tried:
        raise ModelError("values: the list is empty. Give at least one value.")
    if len(tried) > MAX_VALUES:
        raise LimitError(f"values: there are more than the limit of {MAX_VALUES:,}. Give fewer.")
    label = ("scale of " if scale else "") + ", ".join(names)
    rows = [(x, _where_defined(_with_value(scenario, names, x, scale), metrics, f"{label} = {x}")) for x in tried]
    return Sweep(label, rows)


def by_level(scenario: Scenario, covariate: str, metrics: Sequence[AnyMetric]) -> Sweep:
    fitted = scenario.fitted
    if covariate == fitted.description.environment.by:
        years = [(year, changed(scenario, environment={"constant": year})) for year in fitted.vital.years]
        return Sweep(covariate, [(year, _where_defined(one, metrics, f"{covariate} = {year}")) for year, one in years])
    found = []
    for name, regression in fitted.vital.regressions.items():
        spec = regression.spec
        if name in fitted.dependencies.used and covariate in {*spec.variables, *spec.groups}:
            levels = regression.levels(covariate)
            if levels is None and covariate in spec.groups and covariate in fitted.table(name).columns:
                column = fitted.table(name).columns[covariate][fitted.rates[name].rows]
                levels = tuple(map(level_label, np.unique(column)))
            found += [levels] if levels else []
    if not found:
        raise ModelError(
            f"No fitted rate has levels of '{covariate}'. For a numeric covariate, or one of given rates, "
            f"list the values: fit.sweep('{covariate}', [...])."
        )
    shared = [level for level in found[0] if all(level in levels for levels in found)]
    if lacking := sorted(set().union(*found) - set(shared)):
        warn("levels-left-out", f"{covariate}: {', '.join(lacking)} left out, since some rate has no data there.")
    return sweep(scenario, covariate, shared, metrics, scale=False)


def solve(
    scenario: Scenario, name: object, target: float, metric: AnyMetric, scale: bool, bounds: tuple[float, float] | None
) -> Root:
    names, target = _input_names(scenario.fitted.vital, name, scale), as_number(target, "target")
    bounds = (0.0 if scale else -math.inf, math.inf) if bounds is None else bounds
    ends = [as_number(end, "bounds", infinite=True) for end in bounds] if np.shape(bounds) == (2,) else []
    if not ends or ends[0] >= ends[1]:
        raise ModelError(f"bounds: expected (lower, upper), not {bounds!r}.")
    # A draw skips the checks of mesh and kernel, which matter only at the solution.
    named = isinstance(metric, NamedMetric)
    unchecked = scenario.at(scenario.fitted.estimate) if scenario.draw is None and named else scenario

    def at(x: float) -> float:
        return only_value(evaluate(_with_value(unchecked, names, x, scale), [metric]))

    label = ("the factor on " if scale else "") + " and ".join(names)
    what = "the function" if isinstance(metric, UserMetric) else metric_text(metric)
    start = 1.0 if scale else _present_value(scenario, names[0])
    # A change to the environment changes which years are drawn, so a simulated metric moves in small jumps.
    redrawn = any(each.startswith(_ENVIRONMENT) for each in names)
    error = max((x.mc_se or 0.0 for x in evaluate(scenario, [metric]).values()), default=0.0) if redrawn else 0.0
    value = find_target(at, target, start, bounds, f"as {label} changes, {what}", error)
    solved = _with_value(scenario, names, value, scale)
    evaluate(solved, [metric])
    return Root(value, solved, f"With {label} at {value:.6g}, {what} is {target:g}.")


def _input_names(vital: VitalRates, name: object, scale: bool) -> list[str]:
    names = [name] if isinstance(name, str) else list(name) if isinstance(name, Sequence) else []
    if not names or not all(isinstance(each, str) for each in names):
        raise ModelError(f"name: expected the name of a parameter, rate or covariate, or a list, not {name!r}.")
    fitted = {x for r in vital.regressions.values() for x in (*r.spec.variables, *r.spec.groups)}
    free = {x for x in fitted if x not in vital.dependencies.kinds}
    known = [*vital.layout.names, *vital.description.rates, *vital.description.covariates, *sorted(free)]
    for each in names:
        if not scale and each not in known and not each.startswith(_ENVIRONMENT):
            raise ModelError(
                f"name: there is no parameter, rate or covariate '{each}' to set. {suggest(each, known)} "
                "A table by year, or a parameter of a distribution such as 'growth.sigma', takes scale=True."
            )
    return names


def _with_value(scenario: Scenario, names: Sequence[str], value: object, scale: bool) -> Scenario:
    if scale:
        return changed(scenario, scale=dict.fromkeys(names, value))
    vital, changes = scenario.fitted.vital, dict[str, Any]()
    for name in names:
        if name.startswith(_ENVIRONMENT) and name not in vital.layout.positions:
            *tables, key = name.split(".")
            functools.reduce(lambda table, part: table.setdefault(part, {}), tables, changes)[key] = value
        elif name in vital.layout.positions:
            changes.setdefault("parameters", {})[name] = value
        elif name in vital.description.rates:
            changes.setdefault("rates", {})[name] = {"value": value}
        else:
            changes.setdefault("covariates", {})[name] = value
    return changed(scenario, **changes)


def _present_value(scenario: Scenario, name: str) -> float:
    """Where a search starts. A rate or a covariate may have no one value, so a typical one stands in."""
    vital = scenario.fitted.vital
    if name in vital.layout.positions:
        return float(scenario.vector[vital.layout.positions[name]])
    if name.startswith(_ENVIRONMENT):
        present: object = vital.description.document
        for key in name.split("."):
            present = present.get(key) if isinstance(present, Mapping) else None
        if present is None:
            raise ModelError(f"name: the model has no {name} to start from. Give it one with fit.replace.")
        return as_number(present, name)
    if name in vital.description.rates:
        check_rate(vital, name, "name")
        with collect():
            return typical_size(scenario.demography().mean_kernel.kernels, name)
    ranges = [r.ranges[name] for r in vital.regressions.values() if name in r.ranges]
    return as_number(vital.description.covariates.get(name, np.mean(ranges) if ranges else None), f"covariates.{name}")


def _where_defined(scenario: Scenario, metrics: Sequence[AnyMetric], place: str) -> dict[str, Estimate]:
    """The metrics, without those that do not exist here. An invalid model is still an error."""
    try:
        return evaluate(scenario, metrics)
    except AnalysisError as error:
        if len(metrics) <= 1:
            warn(error.code, f"At {place}: {error}")
            return {}
        kept: list[AnyMetric] = []
        for metric in metrics:
            if _where_defined(scenario, [metric], place):
                kept.append(metric)
            elif isinstance(metric, UserMetric):  # It still takes its name, so that the others keep their columns.
                kept.append(UserMetric(metric.name, lambda _: math.nan))
        return evaluate(scenario, kept) if kept else {}
    except ModelError as error:
        raise ModelError(f"At {place}: {error}", code=error.code) from None
