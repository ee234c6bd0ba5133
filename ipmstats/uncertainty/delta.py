"""The delta method: standard errors from each metric's slopes along the principal directions of error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, collect
from ipmstats.fitted.evaluate import AnyMetric, reported_estimates
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.storage import digest
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.dependence import coupled_directions
from ipmstats.uncertainty.draw_values import MetricsInDraws
from ipmstats.uncertainty.intervals import Intervals
from ipmstats.uncertainty.metric_draws import DELTA, MetricDraws
from ipmstats.uncertainty.normal import warn_if_not_normal
from ipmstats.uncertainty.overall.evaluation import overall_intervals
from ipmstats.uncertainty.overall.omissions import omissions_of
from ipmstats.uncertainty.overall.scales import scales_of
from ipmstats.uncertainty.overall.words import warn_of_unlike_years
from ipmstats.uncertainty.workers import Workers

# The step of the differences, in standard errors, and the most that it moves any parameter.
_STEP, _LONGEST_STEP = 0.02, 0.1


def intervals(scenario: Scenario, metrics: Sequence[AnyMetric], level: float) -> Intervals:
    fitted = scenario.require_estimate()
    directions = coupled_directions(fitted, _directions(fitted))
    directions = directions[directions.any(axis=1)]
    steps = np.minimum(_STEP, _LONGEST_STEP / np.abs(directions).max(axis=1, keepdims=True))
    vectors = fitted.estimate + np.concatenate([steps * directions, -steps * directions])
    with collect(forward=True) as notices:
        warn_if_not_normal(fitted)
        estimates = reported_estimates(scenario, metrics, for_draws=True)
        batch = MetricsInDraws(estimates, lambda row: scenario.at(vectors[row], kind="sample"), {})(range(len(vectors)))
        workers, scales = Workers(progress=False), scales_of(estimates, fitted.description, None)
        overall = overall_intervals(scenario, omissions_of(scenario, None, workers), estimates, scales, workers)
        warn_of_unlike_years(overall, fitted)
    for failure in batch.failures:
        raise AnalysisError(
            f"{failure.subject} has no gradient, as it fails close to the estimate. Use draws. {failure.message}",
            code=failure.code,
        )
    up, down = np.split(batch.values, 2)
    moves = zip(fitted.vital.layout.names, directions.T, strict=True)
    fixed = tuple(name for name, steps in moves if not steps.any() or name in scenario.what_if.held)
    slopes = MetricDraws.of(estimates, (up - down) / (2 * steps), digest(directions), overall)
    words = covers(fitted, "to first order")
    return Intervals(DELTA, level, "normal", words, fixed, tuple(notices), slopes)


def _directions(fitted: FittedModel) -> Array:
    """Independent changes of the parameter vector, each of one standard error."""
    rows = []
    for block in fitted.blocks:
        own = _principal_directions(block.covariance)
        rows.append(np.zeros((len(own), len(fitted.estimate))))
        rows[-1][:, block.positions] = own
    return np.concatenate(rows)


def _principal_directions(covariance: Array) -> Array:
    """Rows d such that the sum of d d' is the covariance. Parameters that have no variance do not move."""
    sds = np.sqrt(np.nan_to_num(np.diag(covariance), posinf=0.0).clip(0))
    scale = np.where(sds > 0, sds, np.inf)
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0) / np.outer(scale, scale))
    kept = sizes > 1e-14
    return (axes[:, kept] * np.sqrt(sizes[kept])).T * sds
