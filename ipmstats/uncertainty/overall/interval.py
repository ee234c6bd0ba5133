"""One metric's overall interval, from its values when each year, or each group of other units, is left out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ipmstats.arrays import Array
from ipmstats.uncertainty.overall.omissions import INDIVIDUALS, PLOTS, SOURCES, SUBSAMPLES, YEARS, Jackknife
from ipmstats.uncertainty.overall.scales import ANY, POSITIVE, Scale

_TINY = 1e-12
_FEWEST_FOR_SKEW, _SMALL_ERROR = 6, 0.4
# About the ratio at a detection of 0.3. Any more is taken for noise, as in a metric that is rough or far from linear.
_MOST_OVERCOUNT = 3.0
_MANY = 1e6  # Degrees of freedom, for the normal distribution.


class LeftOut(NamedTuple):
    """A metric in each refit of one jackknife."""

    jackknife: Jackknife
    values: Array


class Spread(NamedTuple):
    """Student's t about the estimate, with its tail drawn out on the side to which the years are skewed.

    skew: that of the years' influences, over the root of their number. The term in it is Johnson's (1978).
    """

    se: float
    df: float
    skew: float = 0.0

    def offset(self, chance: float) -> float:
        """From the estimate to the value below which the truth lies with this confidence."""
        z = float(ndtri(chance))
        extra = self.skew * (2 * z * z + min(abs(z), 1.0)) / 6 if self.skew * z > 0 else 0.0
        return self.se * (float(stdtrit(self.df, chance)) + extra)

    def chance(self, offset: float) -> float:
        if not self.offset(_TINY) < offset < self.offset(1 - _TINY):
            return float(offset > 0)
        from scipy.optimize import brentq

        return float(brentq(lambda chance: self.offset(chance) - offset, _TINY, 1 - _TINY))


@dataclass(frozen=True, eq=False)
class Overall:
    """Several jackknives of one source are of independent censuses, as in a contrast.

    failure: why some of the values are missing, if they are.
    smooth: for a share of simulated futures that is 0 or 1 in some refit, the same by a formula that still tells near
        from far. The interval contains that one's.
    """

    estimate: float
    scale: Scale = ANY
    left_out: Sequence[LeftOut] = ()
    failure: str = ""
    smooth: Overall | None = None

    @property
    def reason(self) -> str | None:
        """Why there is no interval, or None if there is one."""
        return None if self.smooth else self.own_reason

    @property
    def own_reason(self) -> str | None:
        if self.failure:
            return self.failure
        if not math.isfinite(self.estimate):
            return "The estimate is not finite."
        if not self.scale.lower < self.estimate < self.scale.upper:
            return f"It is {self.estimate:.4g}, the end of its range, where the refits cannot show its error."
        return None

    @property
    def covers(self) -> list[str]:
        found = {INDIVIDUALS, *(each.jackknife.source for each in self.left_out)}
        return [source for source in SOURCES if source in found]

    def _transformed(self, x: Array | float) -> Array:
        return self.scale.forward(x, self.estimate)

    def _variances(self, source: str, transform: Callable[[Array], Array]) -> list[tuple[float, int]]:
        """The jackknife's variance, and its degrees of freedom."""
        found = []
        for (kind, _, units, factor), values in self.left_out:
            if kind == source and len(known := transform(values[np.isfinite(values)])) > 1:
                found.append((factor * (units - 1) / units * len(values) * float(known.var()), units - 1))
        return found

    def _parts(
        self, transform: Callable[[Array], Array]
    ) -> tuple[list[tuple[float, int]], list[tuple[float, int]], float]:
        """Individuals go out with both years and plots. So that they count once, the plots' part is less theirs."""
        within = sum(variance for variance, _ in self._variances(INDIVIDUALS, transform))
        plots = self._variances(PLOTS, transform)
        beyond = max(1 - within / (sum(variance for variance, _ in plots) or math.inf), 0.0)
        years = [(variance * self._kept_share, df) for variance, df in self._variances(YEARS, transform)]
        return years, [(variance * beyond, df) for variance, df in plots], within

    @functools.cached_property
    def _kept_share(self) -> float:
        """Of the variance from leaving out years.

        Where individuals are missed, the errors of neighbouring years are opposite, and cancel in the estimate. That
        jackknife adds them up. The excess is subtracted, or divided out if that takes less.
        """
        total, counted, true = (
            sum(variance for variance, _ in self._variances(source, np.asarray))
            for source in (YEARS, SUBSAMPLES, INDIVIDUALS)
        )
        counted = min(counted, _MOST_OVERCOUNT * true)
        return max(1 - (counted - true) / total, true / counted) if counted > true and total > 0 else 1.0

    def variances(self) -> dict[str, float]:
        """The estimate's variance by source, on the metric's own scale."""
        years, plots, within = self._parts(np.asarray)
        found = {
            INDIVIDUALS: within,
            YEARS: max(sum(x for x, _ in years) - within, 0.0),
            PLOTS: sum(x for x, _ in plots),
        }
        return {source: found[source] for source in self.covers}

    @property
    def spread(self) -> Spread:
        """On the scale that has no ends, with Satterthwaite's degrees of freedom."""
        years, plots, _ = self._parts(self._transformed)
        spread, found = _pooled([*years, *plots]), self.by_year()
        if found is None or years[0][1] + 1 < _FEWEST_FOR_SKEW or not spread.se > 0:
            return spread
        values = self._transformed(found[1])
        influences = (values.mean() - values) / (math.sqrt(len(values) * values.var()) or 1.0)
        skew = float((influences**3).sum()) * (math.sqrt(years[0][0]) / spread.se) ** 3
        # Where the error is large, the log or the normal score has lengthened one side already.
        return spread._replace(skew=skew if self.scale == ANY else skew * min(_SMALL_ERROR / spread.se, 1.0) ** 2)

    def _spreads(self, *, floor: bool) -> list[Spread]:
        """A few years may agree by chance. The interval is then that of the individuals, or of the plots."""
        within = Spread(math.sqrt(self._parts(self._transformed)[2]), _MANY)
        return [self.spread, _pooled(self._variances(PLOTS, self._transformed)), *[within] * floor]

    def limits(self, level: float, inner: Array | None) -> tuple[float, float]:
        """``inner`` is an interval with the years held fixed, which this one then contains."""
        spreads, tail = self._spreads(floor=inner is None), (1 - level) / 2
        offsets = [min(each.offset(tail) for each in spreads), max(each.offset(1 - tail) for each in spreads)]
        ends = np.clip(self.scale.back(self._transformed(self.estimate) + np.array(offsets)), *self.scale)
        ends = np.append(ends, self.smooth.limits(level, None) if self.smooth else ())
        ends = np.array([*ends, self.estimate, *(() if inner is None else np.clip(inner, *self.scale))])
        return float(ends.min()), float(ends.max())

    def below(self, value: float, inner: float | None) -> float:
        """The confidence that the truth is below a value: a limit at that level lies there.

        ``inner`` is the same chance with the years held fixed.
        """
        if value <= self.scale.lower or value >= self.scale.upper:
            return float(value >= self.scale.upper)
        distance = float(self.scale.forward(value) - self._transformed(self.estimate))
        spreads = self._spreads(floor=inner is None)
        chances = [each.chance(distance) for each in spreads]
        chances += ([] if inner is None else [inner]) + ([self.smooth.below(value, None)] if self.smooth else [])
        return min(chances) if value > self.estimate else max(chances)

    def by_year(self) -> tuple[Sequence[str], Array] | None:
        """The years and the metric without each, if there is one census."""
        years = [each for each in self.left_out if each.jackknife.source == YEARS]
        return (years[0].jackknife.labels, years[0].values) if len(years) == 1 else None


def _pooled(parts: Sequence[tuple[float, int]]) -> Spread:
    total = sum(variance for variance, _ in parts)
    if not total > 0:
        return Spread(0.0, parts[0][1] if parts else _MANY)
    return Spread(math.sqrt(total), 1 / sum((variance / total) ** 2 / df for variance, df in parts))


def contrast(first: Overall, second: Overall, *, ratio: bool, paired: bool) -> Overall:
    """Two censuses share the years that they have in common, even if their individuals are independent."""
    combine: np.ufunc = np.divide if ratio else np.subtract
    left_out, rest = [], list(second.left_out)
    with np.errstate(all="ignore"):
        for each in first.left_out:
            twin = next((x for x in rest if _go_together(each.jackknife, x.jackknife, paired)), None)
            rest = [x for x in rest if x is not twin]
            sides = [dict(zip(x.jackknife.labels, x.values, strict=True)) if x else {} for x in (each, twin)]
            labels = list(sides[0] | sides[1])
            values = (
                [side.get(x, own.estimate) for x in labels] for side, own in zip(sides, (first, second), strict=True)
            )
            units = max(x.jackknife.units for x in (each, twin) if x)
            left_out.append(LeftOut(each.jackknife._replace(labels=labels, units=units), combine(*values)))
        left_out += [each._replace(values=combine(first.estimate, each.values)) for each in rest]
        estimate = float(combine(first.estimate, second.estimate))
    # Subsamples that do not go with the individuals, one for one, cannot say how often those are counted.
    sources = [each.jackknife.source for each in left_out]
    if not all(map(_has_subsamples, (first, second))) or sources.count(SUBSAMPLES) != sources.count(INDIVIDUALS):
        left_out = [each for each in left_out if each.jackknife.source != SUBSAMPLES]
    failure = first.own_reason or second.own_reason or ""
    if not all(np.isfinite(each.values).all() for each in left_out if each.jackknife.source == YEARS):
        failure = failure or "The contrast is not finite when some year is left out."
    positive = ratio and min(first.scale.lower, second.scale.lower) >= 0
    return Overall(estimate, POSITIVE if positive else ANY, left_out, failure)


def _has_subsamples(overall: Overall) -> bool:
    return any(each.jackknife.source == SUBSAMPLES for each in overall.left_out)


def _go_together(ours: Jackknife, theirs: Jackknife, paired: bool) -> bool:
    if ours.source == theirs.source == YEARS:
        return not set(ours.labels).isdisjoint(theirs.labels)
    return paired and ours == theirs
