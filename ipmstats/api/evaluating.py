"""Metrics at the estimate, and then in each draw."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.analysis.metrics.registry import NamedMetric, default_metrics
from ipmstats.api.core import FitCore, MetricLike, _own_values
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, IpmError, collect, listing, warn
from ipmstats.results import Estimate
from ipmstats.uncertainty.batches import Batch, Incident, tally, warn_of_failures


@dataclass(frozen=True, eq=False)
class Question:
    """One metric that was asked for, with its parts at the estimate.

    taken: the names before it, from which a function's own must differ.
    index: the labels of a function that gave a Series.
    """

    metric: NamedMetric | Callable[[Any], Any]
    label: str
    estimates: Mapping[str, Estimate]
    taken: Mapping[str, Estimate]
    index: pd.Index | None = None

    def answer(self, fit: FitCore) -> list[float]:
        if isinstance(self.metric, NamedMetric):
            parts = self.metric.evaluate(fit._demography())
        else:
            parts = _own_values(self.metric, self.metric(fit), self.taken)
        return [parts[name].estimate if name in parts else math.nan for name in self.estimates]


def ask(fit: FitCore, metrics: Sequence[MetricLike]) -> list[Question]:
    """Evaluate at the estimate, where a failure is an error. With no metrics, the quick ones that apply."""
    requests = [metric if callable(metric) else fit._request(metric) for metric in metrics]
    demography = fit._demography()
    questions: list[Question] = []
    taken: dict[str, Estimate] = {}
    for request in requests or map(fit._request, default_metrics(demography, for_draws=True)):
        index = None
        if isinstance(request, NamedMetric):
            label = request.label if request.part is None else f"{request.label}.{request.part}"
            try:
                parts = {name: x for name, x in request.evaluate(demography).items() if name not in taken}
            except AnalysisError as error:
                if metrics:
                    raise
                warn(error.code, f"{label} is left out. {error}")
                continue
        else:
            result = request(fit)
            parts = _own_values(request, result, taken)
            label = next(iter(parts), "").partition(".")[0]
            index = result.index if isinstance(result, pd.Series) and len(result) == len(parts) else None
        questions.append(Question(request, label, parts, dict(taken), index))
        taken |= parts
    return questions


def estimates_of(questions: Sequence[Question]) -> dict[str, Estimate]:
    return {name: estimate for question in questions for name, estimate in question.estimates.items()}


@dataclass(frozen=True, eq=False)
class Answers:
    """A row for each draw, with every part of every question. A question that fails leaves the others be.

    at: the fit for a draw.
    lost: the draws that have no parameters, with the reason.
    """

    questions: Sequence[Question]
    at: Callable[[int], FitCore]
    lost: Mapping[int, Incident]

    def __call__(self, draws: range) -> Batch:
        known = np.isfinite([estimate.estimate for estimate in estimates_of(self.questions).values()])
        batch = Batch(np.full((len(draws), len(known)), np.nan))
        for row, draw in zip(batch.values, draws, strict=True):
            if draw in self.lost:
                batch.failures.extend(self.lost[draw]._replace(subject=each.label) for each in self.questions)
            else:
                self._fill(batch, row, draw, known)
        batch.values[np.isinf(batch.values)] = np.nan
        return batch

    def _fill(self, batch: Batch, row: Array, draw: int, known: Array) -> None:
        fit, stop = None, 0
        for question in self.questions:
            start, stop = stop, stop + len(question.estimates)
            with collect() as notices:
                try:
                    fit = fit or self.at(draw)
                    row[start:stop] = question.answer(fit)
                except Exception as error:  # It worked at the estimate, so the fault lies with this draw.
                    batch.failures.append(Incident(draw, question.label, *cause_of(error, fit)))
                    continue
            batch.notices.extend(Incident(draw, question.label, notice.code, notice.message) for notice in notices)
            for j in np.flatnonzero(known[start:stop] & ~np.isfinite(row[start:stop])):
                name = list(question.estimates)[j]
                cause = _unestimated(fit) or ("not-finite", f"{name} is {row[start + j]} in this draw.")
                batch.failures.append(Incident(draw, name, *cause))


def cause_of(error: Exception, fit: FitCore | None) -> tuple[str, str]:
    """The code and message under which a draw's failure is counted."""
    if isinstance(error, MemoryError):
        raise error
    return _unestimated(fit) or (
        (error.code, str(error)) if isinstance(error, IpmError) else ("exception", repr(error))
    )


def _unestimated(fit: FitCore | None) -> tuple[str, str] | None:
    if fit is None or not (unknown := np.isnan(fit._vector) & ~np.isnan(fit._fitted.estimate)).any():
        return None
    names = np.array(fit._fitted.vital.layout.names)[unknown]
    return (
        "not-estimable",
        f"This resample has no rows from which to estimate {listing(names, 4)}. Use strata, merge rare levels, "
        "or make them a random effect.",
    )


def warn_of_incidents(questions: Sequence[Question], batch: Batch) -> None:
    count = len(batch.values)
    for question in questions:
        names = {question.label, *question.estimates}
        warn_of_failures([each for each in batch.failures if each.subject in names], count, question.label)
    for metric, code, times, message in tally(batch.notices, "metric").itertuples(index=False):
        # What every draw says, the estimate has said too.
        if times < count:
            warn(code, f"{metric} had this warning in {times:,} of {count:,} draws, which are kept: {message}")
