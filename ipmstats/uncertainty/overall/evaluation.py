"""Metrics in the refits that leave out years, plots and individuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.errors import IpmError, collect
from ipmstats.fitted.evaluate import PointEstimate, all_parts, point_estimates
from ipmstats.fitted.scenario import Scenario
from ipmstats.uncertainty.batches import Incident
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.draw_values import values_in_draws
from ipmstats.uncertainty.overall import design
from ipmstats.uncertainty.overall.interval import LeftOut, Overall
from ipmstats.uncertainty.overall.omissions import SUBSAMPLES, YEARS, Omissions
from ipmstats.uncertainty.overall.scales import SHARE, Scale
from ipmstats.uncertainty.workers import Workers

_ONE_YEAR = "It is about one named year, which other years do not change."


@dataclass(frozen=True, eq=False)
class Overalls:
    """notes: sentences on what the intervals assume, and on what they lack."""

    by_metric: Mapping[str, Overall] = field(default_factory=dict)
    notes: Sequence[str] = ()


def overall_intervals(
    scenario: Scenario,
    omissions: Omissions,
    estimates: Sequence[PointEstimate],
    scales: Mapping[str, Scale],
    workers: Workers,
    checkpoint: Checkpoint | None = None,
) -> Overalls:
    fitted, parts = scenario.fitted, all_parts(estimates)
    year = design.named_year(fitted)
    if year is not None or omissions.refits is None:
        reason = omissions.reason if year is None else f"The model is held at one named year, {year}."
        return Overalls({name: Overall(value.estimate, failure=reason) for name, value in parts.items()})
    found = _in_refits(omissions, estimates, scales, workers, checkpoint)
    for name in (name for name in found if any(f"[{year}]" in name for year in fitted.vital.years)):
        found[name] = replace(found[name], failure=_ONE_YEAR)
    for each in estimates:
        if isinstance(each.metric, NamedMetric) and each.metric.name == "extinction_risk" and each.parts:
            risk = found[each.label]
            if not risk.failure and np.isin([risk.estimate, *risk.left_out[0].values], (0, 1)).any():
                found[each.label] = replace(risk, smooth=_by_diffusion(scenario, each.metric, omissions, workers))
    return Overalls(found, [*design.assumptions(fitted), *omissions.notes])


def _in_refits(
    omissions: Omissions,
    estimates: Sequence[PointEstimate],
    scales: Mapping[str, Scale],
    workers: Workers,
    checkpoint: Checkpoint | None = None,
) -> dict[str, Overall]:
    assert omissions.refits is not None
    batch = values_in_draws(omissions.refits, estimates, workers, checkpoint)
    ends = np.cumsum([len(jackknife.labels) for jackknife in omissions.jackknives])[:-1]
    found = {}
    for (name, value), column in zip(all_parts(estimates).items(), batch.values.T, strict=True):
        left_out = list(map(LeftOut, omissions.jackknives, np.split(column, ends)))
        failures = [each for each in batch.failures if f"{name}.".startswith(f"{each.subject}.")]
        failure = _failure([each for each in left_out if each.jackknife.source != SUBSAMPLES], failures)
        left_out = [
            _as_changes(x, left_out[0], value.estimate) if x.jackknife.source == SUBSAMPLES else x for x in left_out
        ]
        found[name] = Overall(value.estimate, scales[name], left_out, failure)
    return found


def _as_changes(subsamples: LeftOut, years: LeftOut, estimate: float) -> LeftOut:
    """What each subsample changes in each year's influence, laid about the estimate as any jackknife's values are."""
    changes = subsamples.values.reshape(-1, len(years.values)) - years.values
    return subsamples._replace(values=estimate + (changes - changes.mean(axis=1, keepdims=True)).ravel())


def _by_diffusion(scenario: Scenario, risk: NamedMetric, omissions: Omissions, workers: Workers) -> Overall | None:
    """None where there is no such approximation, as under density dependence."""
    metric = replace(risk, options={**risk.options, "method": "diffusion"})
    try:
        with collect():
            (found,) = _in_refits(omissions, point_estimates(scenario, [metric]), {risk.label: SHARE}, workers).values()
    except IpmError:
        return None
    return None if found.reason else found


def _failure(left_out: Sequence[LeftOut], failures: Sequence[Incident]) -> str:
    """No year can be spared, as the one whose loss breaks a metric is the one that matters. Some groups can."""
    first = 0
    for (source, labels, *_), values in left_out:
        missing = np.flatnonzero(np.isnan(values))
        if len(missing) > (0 if source == YEARS else len(values) / 2):
            cause = next((each for each in failures if each.draw == first + missing[0]), None)
            if cause is not None and cause.code == "years-resampled":
                return _ONE_YEAR
            where = "in any refit" if len(missing) == len(values) else f"without {labels[missing[0]]}"
            return f"It has no value {where}. {cause.message if cause else ''}".strip()
        first += len(values)
    return ""
