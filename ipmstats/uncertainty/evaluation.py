"""Metrics in each draw, and the intervals that follow from them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import IpmError, ModelError, collect, listing, warn
from ipmstats.fitted.evaluate import AnyMetric, PointEstimate, all_parts, point_estimates
from ipmstats.fitted.scenario import Scenario
from ipmstats.storage import digest
from ipmstats.uncertainty.batches import Batch, Incident, tally, warn_of_failures
from ipmstats.uncertainty.bootstrap.run import jackknife
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.intervals import Intervals, MetricDraws
from ipmstats.uncertainty.workers import Workers, draw_count

_FEWEST_IN_TAIL = 2


def intervals(
    draws: DrawSet,
    metrics: Sequence[AnyMetric],
    level: float,
    kind: str,
    workers: Workers,
    checkpoint: str | os.PathLike[str] | None,
) -> Intervals:
    if kind != "percentile" and draws.method != "bootstrap":
        raise ModelError(f"interval: '{kind}' corrects a bootstrap. For {draws.method} draws use 'percentile'.")
    if kind == "bca" and draws.resampling is None:
        raise ModelError("interval: 'bca' needs a bootstrap that resamples. For a parametric one use 'bc'.")
    with collect(forward=True) as notices:
        estimates = point_estimates(draws.scenario, metrics, for_draws=True)
        draw_count(len(draws), len(all_parts(estimates)))
        left_out = _jackknife_values(draws, estimates, workers) if kind == "bca" else None
        store = None if checkpoint is None else _checkpoint(draws, estimates, checkpoint)
        batch = values_in_draws(draws, estimates, workers, store)
        warn_of_incidents(estimates, batch)
        values = MetricDraws.of(estimates, batch.values, draws.pairing, batch.failures, left_out)
        result = Intervals(draws.method, level, kind, draws.covers, draws.fixed, (), values)
        _warn_if_doubtful(result, len(draws))
    return replace(result, warnings=tuple(dict.fromkeys([*draws.warnings, *notices])))


def values_in_draws(
    draws: DrawSet, estimates: Sequence[PointEstimate], workers: Workers, checkpoint: Checkpoint | None = None
) -> Batch:
    task = MetricsInDraws(estimates, draws.at, {failure.draw: failure for failure in draws.failures})
    return workers.run(task, len(draws), "Metrics", checkpoint)


@dataclass(frozen=True, eq=False)
class MetricsInDraws:
    """A row for each draw, with every part of every metric. A metric that fails leaves the others be.

    at: the scenario of a draw.
    lost: the draws that have no parameters, with the reason.
    """

    estimates: Sequence[PointEstimate]
    at: Callable[[int], Scenario]
    lost: Mapping[int, Incident]

    def __call__(self, draws: range) -> Batch:
        known = np.isfinite([estimate.estimate for estimate in all_parts(self.estimates).values()])
        batch = Batch(np.full((len(draws), len(known)), np.nan))
        for row, draw in zip(batch.values, draws, strict=True):
            if draw in self.lost:
                batch.failures.extend(self.lost[draw]._replace(subject=each.label) for each in self.estimates)
            else:
                self._fill(batch, row, draw, known)
        batch.values[np.isinf(batch.values)] = np.nan
        return batch

    def _fill(self, batch: Batch, row: Array, draw: int, known: Array) -> None:
        scenario, stop = None, 0
        for metric in self.estimates:
            start, stop = stop, stop + len(metric.parts)
            with collect() as notices:
                try:
                    scenario = scenario or self.at(draw)
                    row[start:stop] = metric.values_in(scenario)
                except Exception as error:  # It worked at the estimate, so the fault lies with this draw.
                    batch.failures.append(Incident(draw, metric.label, *cause_of(error, scenario)))
                    continue
            batch.notices.extend(Incident(draw, metric.label, notice.code, notice.message) for notice in notices)
            for j in np.flatnonzero(known[start:stop] & ~np.isfinite(row[start:stop])):
                name = list(metric.parts)[j]
                cause = _unestimated(scenario) or ("not-finite", f"{name} is {row[start + j]} in this draw.")
                batch.failures.append(Incident(draw, name, *cause))


def cause_of(error: Exception, scenario: Scenario | None) -> tuple[str, str]:
    """The code and message under which a draw's failure is counted."""
    if isinstance(error, MemoryError):
        raise error
    return _unestimated(scenario) or (
        (error.code, str(error)) if isinstance(error, IpmError) else ("exception", repr(error))
    )


def _unestimated(scenario: Scenario | None) -> tuple[str, str] | None:
    if scenario is None or not (unknown := np.isnan(scenario.vector) & ~np.isnan(scenario.fitted.estimate)).any():
        return None
    names = np.array(scenario.fitted.vital.layout.names)[unknown]
    return (
        "not-estimable",
        f"This resample has no rows from which to estimate {listing(names, 4)}. Use strata, merge rare levels, "
        "or make them a random effect.",
    )


def warn_of_incidents(estimates: Sequence[PointEstimate], batch: Batch) -> None:
    count = len(batch.values)
    for metric in estimates:
        names = {metric.label, *metric.parts}
        warn_of_failures([each for each in batch.failures if each.subject in names], count, metric.label)
    for label, code, times, message in tally(batch.notices, "metric").itertuples(index=False):
        # What every draw says, the estimate has said too.
        if times < count:
            warn(code, f"{label} had this warning in {times:,} of {count:,} draws, which are kept: {message}")


def _checkpoint(draws: DrawSet, estimates: Sequence[PointEstimate], folder: str | os.PathLike[str]) -> Checkpoint:
    scenario, what_if, parts = draws.scenario, draws.scenario.what_if, all_parts(estimates)
    asked = digest(list(parts), draws.method, len(draws), scenario.years, what_if.saved_changes(), what_if.rate_factors)
    identity = scenario.fitted.identity(draws.seed) | {
        "draws": digest(draws.vectors, draws.year_counts, draws.choices.to_dict("list")),
        # A Python function cannot be compared, but what it gives can.
        "estimates": [f"{value.estimate:.10g}" for value in parts.values()],
    }
    return Checkpoint(folder, f"metrics-{asked[:12]}", identity)


def _jackknife_values(draws: DrawSet, estimates: Sequence[PointEstimate], workers: Workers) -> Array:
    batch = values_in_draws(jackknife(draws, workers), estimates, workers)
    if failed := len({failure.draw for failure in batch.failures}):
        warn(
            "jackknife-failures",
            f"{failed} of the {len(batch.values)} jackknife groups failed, so the BCa acceleration rests on the "
            "others. Compare the interval with interval='bc'.",
        )
    return batch.values


def _warn_if_doubtful(result: Intervals, count: int) -> None:
    needed = round(2 * _FEWEST_IN_TAIL / (1 - result.level)) - 1
    if count < needed:
        warn("few-draws", f"{count} draws are too few for a {100 * result.level:g}% interval. Use {needed:,} or more.")
        return
    table = result.summary()
    if len(table) and (table["se"] == 0).all():
        warn(
            "same-in-every-draw",
            f"{listing(table.index, 4)} is the same in every draw. A function must use the fit that it is given, "
            "and not one from outside.",
        )
    slack = 1e-9 * table["estimate"].abs() + 1e-12
    outside = (table["estimate"] < table["lower"] - slack) | (table["estimate"] > table["upper"] + slack)
    if outside.any():
        warn(
            "outside-interval",
            f"The estimate of {listing(table.index[outside], 4)} lies outside its own interval, so the draws are "
            "biased. Look at .values, and for a rate that few rows support.",
        )
