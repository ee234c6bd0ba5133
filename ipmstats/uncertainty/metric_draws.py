"""Metrics at the estimate and in each draw, and the contrast of two of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, suggest
from ipmstats.fitted.evaluate import PointEstimate, all_parts
from ipmstats.results import Estimate
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import Incident
from ipmstats.uncertainty.overall.evaluation import Overalls
from ipmstats.uncertainty.overall.interval import contrast

DELTA = "delta"


@dataclass(frozen=True, eq=False)
class MetricDraws:
    """Metrics at the estimate and in each draw.

    values: (draws, metrics). Under the delta method, the slopes along each independent direction of error.
    pairing: the same for results that come from the same draws, or from the same resamples of one census.
    jackknife: (groups left out, metrics), for BCa.
    indexes: the labels of each function that gave a Series.
    covers_years: whether the draws themselves resample years.
    """

    estimates: Mapping[str, Estimate]
    values: Array
    pairing: str
    overall: Overalls
    failures: Sequence[Incident] = ()
    jackknife: Array | None = None
    indexes: Mapping[str, pd.Index] = field(default_factory=dict)
    covers_years: bool = False

    @classmethod
    def of(
        cls,
        estimates: Sequence[PointEstimate],
        values: Array,
        pairing: str,
        overall: Overalls,
        failures: Sequence[Incident] = (),
        jackknife: Array | None = None,
    ) -> MetricDraws:
        indexes = {each.label: each.index for each in estimates if each.index is not None}
        return cls(all_parts(estimates), values, pairing, overall, failures, jackknife, indexes)

    def column(self, metric: str) -> int:
        if metric not in self.estimates:
            raise ModelError(f"'{metric}' was not evaluated. {suggest(metric, self.estimates, 'metrics')}")
        return list(self.estimates).index(metric)


def contrasted(
    ours: MetricDraws,
    first: str,
    theirs: MetricDraws,
    second: str,
    methods: tuple[str, str],
    *,
    ratio: bool,
    paired: bool,
) -> MetricDraws:
    delta = methods[0] == DELTA
    i, j = ours.column(first), theirs.column(second)
    a, b = ours.estimates[first], theirs.estimates[second]
    if paired and (ours.pairing != theirs.pairing or len(ours.values) != len(theirs.values)):
        raise AnalysisError(
            "contrast: the two results are not from the same draws, so they cannot be paired. Bootstrap both "
            "models with the same census, n, by and seed; or, if their data are independent, pass paired=False.",
            code="not-paired",
        )
    left, right, order = ours.values[:, i], theirs.values[:, j], np.arange(len(ours.values))
    if not paired:
        left, right, order = _unpaired(left, right, methods)
    combine: np.ufunc = np.divide if ratio else np.subtract
    with np.errstate(all="ignore"):
        estimate = float(combine(a.estimate, b.estimate))
        slopes = np.array([1, -estimate]) / b.estimate if ratio else np.array([1, -1])
        values = slopes[0] * left + slopes[1] * right if delta else combine(left, right)
        jackknife = None
        if ours.jackknife is not None and theirs.jackknife is not None:
            left, right = ours.jackknife[:, i], theirs.jackknife[:, j]
            pieces = [(left, right)] if paired else [(left, b.estimate), (a.estimate, right)]
            jackknife = np.concatenate([combine(*piece) for piece in pieces])[:, None]
    errors = [a.mc_se or 0.0, b.mc_se or 0.0]
    causes = [
        {failure.draw: failure for failure in each.failures if f"{name}.".startswith(f"{failure.subject}.")}
        for each, name in ((ours, first), (theirs, second))
    ]
    undefined = Incident(0, "", "not-finite", "The contrast is not finite.")
    return MetricDraws(
        {"contrast": Estimate(estimate, float(np.hypot(*slopes * errors)) if any(errors) else None)},
        (values if delta else np.where(np.isfinite(values), values, np.nan))[:, None],
        ours.pairing if paired else f"{ours.pairing} against {theirs.pairing}",
        Overalls(
            {
                "contrast": contrast(
                    ours.overall.by_metric[first], theirs.overall.by_metric[second], ratio=ratio, paired=paired
                )
            },
            list(dict.fromkeys([*ours.overall.notes, *theirs.overall.notes])),
        ),
        [
            (causes[0].get(d) or causes[1].get(order[d]) or undefined)._replace(draw=d, subject="contrast")
            for d in np.flatnonzero(~np.isfinite(values)).tolist()
        ],
        jackknife,
        covers_years=ours.covers_years or theirs.covers_years,
    )


def _unpaired(ours: Array, theirs: Array, methods: tuple[str, str]) -> tuple[Array, Array, Array]:
    """Two independent metrics row by row, and the row of the second that each came from."""
    if methods == (DELTA, DELTA):
        return np.pad(ours, (0, len(theirs))), np.pad(theirs, (len(ours), 0)), np.arange(len(ours) + len(theirs))
    if DELTA in methods or len(ours) != len(theirs):
        raise AnalysisError("contrast: the two results need the same number of draws.")
    # Two sets of draws from one seed move together, whatever their data.
    order = stream(0, "unpaired").permutation(len(theirs))
    return ours, theirs[order], order
