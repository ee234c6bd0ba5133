"""Intervals, probabilities and contrasts from the values of metrics in each draw."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, Notice, listing, suggest
from ipmstats.model.keys import as_number
from ipmstats.results import Block, Estimate, Plottable
from ipmstats.uncertainty.batches import Incident, tally
from ipmstats.uncertainty.bootstrap import stream

KINDS = {"percentile": "percentile", "bc": "bias-corrected", "bca": "BCa"}
DELTA = "delta"


def check_level(level: object) -> float:
    if not 0 < (number := as_number(level, "level")) < 1:
        raise ModelError(f"level: must be between 0 and 1, as in 0.95, not {number:g}.")
    return number


def limits(values: Array, estimate: float, level: float, kind: str, jackknife: Array | None = None) -> Array:
    """The quantiles of the draws at Phi(z0 + (z0 + z) / (1 - a (z0 + z))), for the two normal quantiles z.

    z0 = 0 and a = 0 give the percentile interval. The bias z0 is the normal score of the share of draws below the
    estimate. The acceleration is a = sum(d^3) / (6 sum(d^2)^1.5), with d the jackknife's mean less each value.
    """
    z = ndtri([(1 - level) / 2, (1 + level) / 2])
    if kind != "percentile":
        if not math.isfinite(estimate):
            return np.full(2, np.nan)
        half = 0.5 / len(values)
        bias = ndtri(np.clip(np.mean(values < estimate) + np.mean(values == estimate) / 2, half, 1 - half))
        acceleration = 0.0
        if jackknife is not None:
            if len(jackknife := jackknife[np.isfinite(jackknife)]) < 2:
                return np.full(2, np.nan)
            d = jackknife.mean() - jackknife
            acceleration = (d**3).sum() / (6 * (d @ d) ** 1.5) if (d @ d) ** 1.5 > 0 else 0.0
        z = bias + (bias + z) / np.maximum(1 - acceleration * (bias + z), 1e-12)
    return np.quantile(values, ndtr(z), method="weibull")


@dataclass(frozen=True, repr=False, eq=False)
class Intervals(Plottable):
    """Metrics with their uncertainty. ``covers`` says which, and ``fixed`` lists the parameters that have none."""

    method: str
    level: float
    interval: str
    covers: str
    fixed: tuple[str, ...]
    warnings: tuple[Notice, ...]
    _estimates: Mapping[str, Estimate]
    # (draws, metrics). Under the delta method, the slopes along each independent direction of error.
    _values: Array
    # Results with the same pairing come from the same draws, or from the same resamples of one census.
    _pairing: str
    _failures: Sequence[Incident] = ()
    _jackknife: Array | None = None
    _indexes: Mapping[str, pd.Index] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """For each metric, its value at the estimate, its Monte Carlo and standard errors, and the interval."""
        rows = [(x.estimate, x.mc_se, *self._spread(j, x.estimate)) for j, x in enumerate(self._estimates.values())]
        columns = ["estimate", "mc_se", "se", "lower", "upper"]
        return pd.DataFrame(rows, pd.Index(list(self._estimates), name="metric"), columns, dtype=float)

    @property
    def values(self) -> pd.DataFrame:
        """Each metric in each draw, NaN where it failed. The delta method has no draws."""
        values = self._values[:0] if self.method == DELTA else self._values
        names = pd.Index(list(self._estimates), name="metric")
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="draw"), names, copy=True)

    @property
    def failures(self) -> pd.DataFrame:
        """The number of draws in which each metric failed, by cause, with the first one's message."""
        return tally(self._failures, "metric")

    def probability(self, metric: str, *, below: float | None = None, above: float | None = None) -> float:
        """The share of draws in which a metric is below a value, above one, or between two."""
        if below is None and above is None:
            raise ModelError("probability: say of what, as in below=1 or above=0.")
        high = math.inf if below is None else as_number(below, "below")
        low = -math.inf if above is None else as_number(above, "above")
        if low >= high:
            raise ModelError(f"probability: nothing is above {low:g} and below {high:g}. Swap them.")
        values = self._values[:, self._column(metric)]
        if self.method == DELTA:
            estimate, se = self._estimates[metric].estimate, float(np.linalg.norm(values))
            return float(ndtr((high - estimate) / se) - ndtr((low - estimate) / se) if se else low < estimate < high)
        if not len(values := values[np.isfinite(values)]):
            raise AnalysisError(f"{metric} failed in every draw. See .failures.")
        return float(np.mean((low < values) & (values < high)))

    def band(self, name: str) -> pd.DataFrame:
        """The summary of a metric with parts, such as a curve, on its own index. The limits are pointwise."""
        parts = [key for key in self._estimates if key.startswith(f"{name}.")]
        if not parts:
            known = dict.fromkeys(key.partition(".")[0] for key in self._estimates if "." in key)
            raise ModelError(f"There is no metric '{name}' with parts. {suggest(name, known)}")
        index = self._indexes.get(name, pd.Index([key.removeprefix(f"{name}.") for key in parts], name=name))
        return self.summary().loc[parts].set_axis(index)

    def contrast(
        self,
        first: str,
        second: str | None = None,
        *,
        other: Intervals | None = None,
        ratio: bool = False,
        paired: bool = True,
    ) -> Intervals:
        """``first`` less ``second``, or over it, draw by draw. The one metric of the result is "contrast".

        With ``other``, such as the intervals of a what-if or of another model, ``second`` is taken from there and
        is the same metric unless named. Pass ``paired=False`` if the two rest on independent data.
        """
        if other is None and (second is None or not paired):
            raise ModelError("contrast: name two metrics, or give other=... to compare with another result.")
        second, theirs = second or first, self if other is None else other
        if not isinstance(theirs, Intervals):
            raise ModelError("other: expected intervals, such as draws.evaluate(...) gives.")
        i, j = self._column(first), theirs._column(second)
        a, b = self._estimates[first], theirs._estimates[second]
        ours, others, order = self._aligned(theirs, i, j, paired)
        combine: Any = np.divide if ratio else np.subtract
        with np.errstate(all="ignore"):
            estimate = float(combine(a.estimate, b.estimate))
            slopes = np.array([1, -estimate]) / b.estimate if ratio else np.array([1, -1])
            values = slopes[0] * ours + slopes[1] * others if self.method == DELTA else combine(ours, others)
            jackknife = None
            if self._jackknife is not None and theirs._jackknife is not None:
                left, right = self._jackknife[:, i], theirs._jackknife[:, j]
                pieces = [(left, right)] if paired else [(left, b.estimate), (a.estimate, right)]
                jackknife = np.concatenate([combine(*piece) for piece in pieces])[:, None]
        errors = [a.mc_se or 0.0, b.mc_se or 0.0]
        causes = [
            {failure.draw: failure for failure in each._failures if f"{name}.".startswith(f"{failure.subject}.")}
            for each, name in ((self, first), (theirs, second))
        ]
        undefined = Incident(0, "", "not-finite", "The contrast is not finite.")
        return replace(
            self,
            interval="bc" if self.interval == "bca" and jackknife is None else self.interval,
            covers=f"The contrast is {first} {'/' if ratio else '-'} {second}"
            f"{'' if other is None else ' of the other result'}, {'paired' if paired else 'unpaired'}. {self.covers}",
            warnings=tuple(dict.fromkeys([*self.warnings, *theirs.warnings])),
            _estimates={"contrast": Estimate(estimate, float(np.hypot(*slopes * errors)) if any(errors) else None)},
            _values=(values if self.method == DELTA else np.where(np.isfinite(values), values, np.nan))[:, None],
            _failures=[
                (causes[0].get(d) or causes[1].get(order[d]) or undefined)._replace(draw=d, subject="contrast")
                for d in np.flatnonzero(~np.isfinite(values)).tolist()
            ],
            _jackknife=jackknife,
            _indexes={},
            _pairing=self._pairing if paired else f"{self._pairing} against {theirs._pairing}",
        )

    def _aligned(self, other: Intervals, i: int, j: int, paired: bool) -> tuple[Array, Array, Array]:
        """The two metrics row by row, and the row of ``other`` that each came from."""
        ours, theirs = self._values[:, i], other._values[:, j]
        if paired and (self._pairing != other._pairing or len(ours) != len(theirs)):
            raise AnalysisError(
                "contrast: the two results are not from the same draws, so they cannot be paired. Bootstrap both "
                "models with the same census, n, by and seed; or, if their data are independent, pass paired=False.",
                code="not-paired",
            )
        if paired:
            return ours, theirs, np.arange(len(ours))
        if self.method == other.method == DELTA:
            return np.pad(ours, (0, len(theirs))), np.pad(theirs, (len(ours), 0)), np.arange(len(ours) + len(theirs))
        if DELTA in (self.method, other.method) or len(ours) != len(theirs):
            raise AnalysisError("contrast: the two results need the same number of draws.")
        # Two sets of draws from one seed move together, whatever their data.
        order = stream(0, "unpaired").permutation(len(theirs))
        return ours, theirs[order], order

    def _column(self, metric: str) -> int:
        if metric not in self._estimates:
            raise ModelError(f"'{metric}' was not evaluated. {suggest(metric, self._estimates, 'metrics')}")
        return list(self._estimates).index(metric)

    def _spread(self, column: int, estimate: float) -> tuple[float, ...]:
        values = self._values[:, column]
        if self.method == DELTA:
            se, z = float(np.linalg.norm(values)), ndtri((1 + self.level) / 2)
            return se, estimate - z * se, estimate + z * se
        if len(values := values[np.isfinite(values)]) < 2:
            return math.nan, math.nan, math.nan
        jackknife = None if self._jackknife is None else self._jackknife[:, column]
        return float(values.std(ddof=1)), *limits(values, estimate, self.level, self.interval, jackknife)

    def _blocks(self) -> Sequence[Block]:
        source = "the delta method" if self.method == DELTA else f"{len(self._values):,} {self.method} draws"
        title = f"{100 * self.level:g}% {KINDS.get(self.interval, self.interval)} intervals from {source}"
        blocks: list[Block] = [title, self.summary().dropna(axis="columns", how="all"), self.covers]
        if self.fixed:
            blocks.append(f"Held fixed: {listing(self.fixed)}.")
        if self._failures:
            blocks += ["Draws that failed:", self.failures.drop(columns="message").set_index("metric")]
        return [*blocks, *(f"Warning {notice}" for notice in self.warnings)]
