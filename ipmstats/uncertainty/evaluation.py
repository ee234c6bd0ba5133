"""From draws and metrics to their intervals."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, collect, listing, warn
from ipmstats.fitted.evaluate import AnyMetric, PointEstimate, all_parts, reported_estimates
from ipmstats.fitted.units import PARAMETRIC
from ipmstats.storage import digest
from ipmstats.uncertainty.bootstrap.run import jackknife
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.draw_values import values_in_draws, warn_of_incidents
from ipmstats.uncertainty.intervals import Intervals, draws_needed
from ipmstats.uncertainty.metric_draws import MetricDraws
from ipmstats.uncertainty.overall.evaluation import overall_intervals
from ipmstats.uncertainty.overall.omissions import omissions_for
from ipmstats.uncertainty.overall.scales import scales_of
from ipmstats.uncertainty.overall.words import warn_of_unlike_years
from ipmstats.uncertainty.workers import Workers, draw_count


def intervals(
    draws: DrawSet,
    metrics: Sequence[AnyMetric],
    level: float,
    kind: str,
    workers: Workers,
    checkpoint: str | os.PathLike[str] | None,
    ranges: object,
) -> Intervals:
    if kind != "percentile" and draws.method != "bootstrap":
        raise ModelError(f"interval: '{kind}' corrects a bootstrap. For {draws.method} draws use 'percentile'.")
    if kind == "bca" and (draws.resampling is None or PARAMETRIC in draws.resampling.by.values()):
        raise ModelError("interval: 'bca' needs a bootstrap that resamples. For a parametric one use 'bc'.")
    with collect(forward=True) as notices:
        estimates = reported_estimates(draws.scenario, metrics, for_draws=True)
        scales = scales_of(estimates, draws.scenario.fitted.description, ranges)
        draw_count(len(draws), len(all_parts(estimates)))
        left_out = _jackknife_values(draws, estimates, workers) if kind == "bca" else None
        store = None if checkpoint is None else _checkpoint(draws, estimates, checkpoint)
        batch = values_in_draws(draws, estimates, workers, store)
        warn_of_incidents(estimates, batch)
        omissions = omissions_for(draws, workers)
        if checkpoint is not None and omissions.refits is not None:
            store = _checkpoint(omissions.refits, estimates, checkpoint)
        overall = overall_intervals(draws.scenario, omissions, estimates, scales, workers, store)
        values = MetricDraws.of(estimates, batch.values, draws.pairing, overall, batch.failures, left_out)
        values = replace(values, covers_years=draws.covers_years)
        result = Intervals(draws.method, level, kind, draws.covers, draws.fixed, (), values)
        _warn_if_doubtful(result, len(draws))
        warn_of_unlike_years(overall, draws.scenario.fitted)
    return replace(result, warnings=tuple(dict.fromkeys([*draws.warnings, *notices])))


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
    needed = draws_needed(result.level)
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
