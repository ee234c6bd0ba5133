"""Choosing among regressions and among whole models, and what the choice does to the answer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.census.table import TidyTable
from ipmstats.errors import AnalysisError, IpmError, ModelError, collect, suggest, warn
from ipmstats.fitted.changes import changed
from ipmstats.fitted.detection import compare_jointly
from ipmstats.fitted.evaluate import AnyMetric, evaluate
from ipmstats.fitted.fitting import table_with
from ipmstats.fitted.hindcast.run import hindcast
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.rate_fitter import kept_effects
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.document import Whole
from ipmstats.model.keys import as_integer
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.comparison import Comparison, akaike_weights, compare_rate, summed_aic
from ipmstats.rates.fitted_regression import FittedRegression

_LEAST_WEIGHT = 1e-3


def compare(
    scenario: Scenario,
    rate: str,
    candidates: Sequence[Mapping[str, Any] | str] | None,
    submodels: bool,
    smooths: bool,
    metrics: Sequence[AnyMetric],
) -> Comparison:
    """A rate's candidates by AIC. The table has a column for each metric."""
    fitted = scenario.fitted
    spec = fitted.description.rates.get(rate)
    if not isinstance(spec, RegressionSpec):
        known = suggest(rate, fitted.regressions, "fitted rates")
        raise ModelError(f"There is no fitted rate '{rate}' to compare. {known}")
    table, kept = _table_for(fitted, spec, candidates), kept_effects(fitted.dependencies, spec)
    detection = fitted.detections.get(table.name)
    if detection and rate in detection.rates:
        found = compare_jointly(fitted.dependencies, detection, spec, table, candidates, submodels, smooths)
    else:
        found = compare_rate(
            spec, table, candidates=candidates, submodels=submodels, smooths=smooths, keep_effects=kept
        )
    if not metrics:
        return found
    scenario.demography()  # A fault that is not any one candidate's stops here.
    rows: list[dict[str, float]] = [{} for _ in found.fits]
    for position in (k for k, fit in enumerate(found.fits) if fit is not None):
        try:
            with collect():
                values = evaluate(chosen := with_candidate(scenario, found, position), metrics)
            if position == 0 and not hindcast(fitted).off_overall and hindcast(chosen.fitted).off_overall:
                warn(
                    "best-fails-hindcast",
                    f"rates.{rate}: with the candidate that AIC puts first, the kernel does not predict the census, "
                    "as it does with the rate as written. AIC favours the shape of a distribution, and a kernel needs "
                    "its mean and spread. Prefer a candidate that passes. "
                    + " ".join(hindcast(chosen.fitted).warnings[:1]),
                )
            rows[position] = {name: value.estimate for name, value in values.items()}
        except IpmError as error:
            warn("candidate-failed", f"The candidate {found.specs[position].formula} has no metrics. {error}")
    columns = pd.DataFrame(rows).rename(columns=lambda name: f"metric.{name}" if name in found.table else name)
    return dataclasses.replace(found, table=found.table.join(columns))


def with_candidate(scenario: Scenario, found: Comparison, position: int) -> Scenario:
    if as_integer(position, "position") not in range(len(found.table)):
        raise ModelError(f"There is no candidate {position}. The table has rows 0 to {len(found.table) - 1}.")
    return changed(scenario, rates={found.name: _keys(scenario, found, position)})


def with_average(scenario: Scenario, found: Comparison) -> Scenario:
    weights = found.table["weight"][found.table["weight"] >= _LEAST_WEIGHT]
    names = {position: f"{found.name}_{position + 1}" for position in weights.index}
    for name in set(names.values()) & scenario.fitted.dependencies.kinds.keys():
        raise ModelError(f"rates.{name}: the average needs this name for a candidate. Rename what has it.")
    average = Whole(average={names[position]: weight / weights.sum() for position, weight in weights.items()})
    return changed(scenario, rates={found.name: average} | {names[k]: _keys(scenario, found, k) for k in names})


def compare_whole(scenarios: Mapping[str, Scenario], metrics: Mapping[str, Sequence[AnyMetric]]) -> pd.DataFrame:
    """Models by the summed AIC of their regressions, best first, each with its own metrics."""
    regressions = _with_likelihoods([scenario.fitted for scenario in scenarios.values()])
    scores = [summed_aic(own, regressions[0]) for own in regressions]
    table = pd.DataFrame(scores, pd.Index(list(scenarios), name="model"))
    table["delta"] = table["aic"] - table["aic"].min()
    table["weight"] = akaike_weights(table["aic"].to_numpy(dtype=np.float64))
    for name, scenario in scenarios.items():
        for metric, value in evaluate(scenario, metrics[name]).items() if metrics[name] else ():
            table.loc[name, metric] = value.estimate
    return table.sort_values("aic", kind="stable")


def _with_likelihoods(models: Sequence[FittedModel]) -> list[list[FittedRegression]]:
    """Each model's regressions, but for those that are corrected for detection and are the same in all.

    A correction makes the data differ from model to model, so such rates have no AICs to compare.
    """
    corrected = {
        name for each in models for name, rate in each.regressions.items() if each.detections and rate.is_corrected
    }
    for name in sorted(corrected) if all(each.detections for each in models) else ():
        if any(each.description.rates.get(name) != models[0].description.rates.get(name) for each in models):
            raise AnalysisError(
                f"rates.{name} is corrected for detection, which differs among the models, so its AICs cannot be "
                "compared. Make it the same in all, and compare its forms as candidates within one.",
                code="not-comparable",
            )
    return [[rate for name, rate in each.regressions.items() if name not in corrected] for each in models]


def _keys(scenario: Scenario, found: Comparison, position: int) -> Whole:
    dependencies, what_if = scenario.fitted.dependencies, scenario.what_if
    altered = [*what_if.parameters, *what_if.rate_factors]
    if own_parts := [name for name in altered if name.startswith(f"{found.name}.")]:
        raise AnalysisError(
            f"The what-if changes {own_parts[0]}, which would mean something else in another regression. "
            "Choose the candidate first, and then make the change.",
            code="not-comparable",
        )
    own, other, keys = (
        scenario.fitted.vital.regressions[found.name].spec,
        found.specs[position],
        Whole(found.contents[position]),
    )
    if other.response != own.response:
        if found.name in dependencies.means:
            raise AnalysisError(
                f"rates.{found.name}: the model uses the mean of {own.response}, and this candidate gives that of "
                f"{other.response}. Put it in the model yourself, and adapt the expressions that use it.",
                code="not-comparable",
            )
        if own.response.tree.operation == "name" and own.response.names <= other.response.names:
            keys.setdefault("outcome", own.response.tree.value)
    # Rows that only a simpler candidate could use may be of another kind, such as recruits with no size yet.
    needed = {name for spec, fit in zip(found.specs, found.fits, strict=True) if fit for name in spec.columns}
    if found.dropped:
        tests = [f"({x})" for x in dict.fromkeys(filter(None, [other.where, own.where]))]
        tests += [f"notna(`{name}`)" for name in sorted(needed - other.columns.keys())]
        keys |= {"where": " and ".join(tests)} if tests else {}
    return keys


def _table_for(fitted: FittedModel, spec: RegressionSpec, candidates: object) -> TidyTable:
    """The rate's table, read again if a candidate uses a column that no rate does."""
    listed = spec.candidates if candidates is None else candidates if isinstance(candidates, (list, tuple)) else ()
    others = [x if isinstance(x, RegressionSpec) else spec.variant(x, f"{spec.place}.candidates") for x in listed]
    table = fitted.table(spec.name)
    new = [other for other in others if not other.columns.keys() <= spec.columns.keys()]
    if not new or fitted.source is None:
        return table
    try:
        return table_with(fitted, spec, new)
    except IpmError:  # The candidate at fault will fail by itself, and stay in the table with its reason.
        return table
