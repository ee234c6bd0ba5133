"""The values of metrics in each draw, with an account of those that fail."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import IpmError, collect, listing, warn
from ipmstats.fitted.evaluate import PointEstimate, all_parts
from ipmstats.fitted.scenario import Scenario
from ipmstats.uncertainty.batches import Batch, Incident, tally, warn_of_failures
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.workers import Workers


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
        if scenario is not None and scenario.draw is not None:
            scenario.forget()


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
        f"This resample has no rows from which to estimate {listing(names, 4)}. The interval is of the others. If "
        "they are too few, resample smaller units, or merge rare levels.",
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
