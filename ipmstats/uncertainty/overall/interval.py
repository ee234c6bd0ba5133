"""One metric's overall interval, from its values when each year, or each group of other units, is left out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ipmstats.arrays import Array
from ipmstats.uncertainty.overall.omissions import INDIVIDUALS, PLOTS, SOURCES, YEARS, Jackknife
from ipmstats.uncertainty.overall.scales import ANY, POSITIVE, Scale

_TINY = 1e-12
_FEWEST_FOR_SKEW = 6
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
    """

    estimate: float
    scale: Scale = ANY
    left_out: Sequence[LeftOut] = ()
    failure: str = ""

    @property
    def reason(self) -> str | None:
        """Why there is no interval, or None if there is one."""
        if self.failure:
            return self.failure
        if not math.isfinite(self.estimate):
            return "The estimate is not finite."
        values = np.concatenate([each.values for each in self.left_out])
        if self.estimate in self.scale and (np.nanmax(np.abs(values - self.estimate)) == 0):
            return f"It is {self.estimate:g}, the end of its range, in every refit, so its error is unknown."
        return None

    @property
    def covers(self) -> list[str]:
        found = {INDIVIDUALS, *(each.jackknife.source for each in self.left_out)}
        return [source for source in SOURCES if source in found]

    @functools.cached_property
    def _scale(self) -> Scale:
        """A log has no value at its limit, so an estimate there is given a plain interval, cut off at the limit."""
        return self.scale if np.isfinite(self.scale.forward(self.estimate, self.estimate)) else ANY

    def _transformed(self, x: Array | float) -> Array:
        return self._scale.forward(x, self.estimate)

    def _variances(self, source: str, transform: Callable[[Array], Array]) -> list[tuple[float, int]]:
        """The jackknife's variance, and its degrees of freedom."""
        found = []
        for (kind, _, units), values in self.left_out:
            if kind == source and len(known := transform(values[np.isfinite(values)])) > 1:
                found.append(((units - 1) / units * len(values) * float(known.var()), units - 1))
        return found

    def _parts(
        self, transform: Callable[[Array], Array]
    ) -> tuple[list[tuple[float, int]], list[tuple[float, int]], float]:
        """Individuals go out with both years and plots. So that they count once, the plots' part is less theirs."""
        within = sum(variance for variance, _ in self._variances(INDIVIDUALS, transform))
        plots = self._variances(PLOTS, transform)
        beyond = max(1 - within / (sum(variance for variance, _ in plots) or math.inf), 0.0)
        return self._variances(YEARS, transform), [(variance * beyond, df) for variance, df in plots], within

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
        return spread._replace(skew=float((influences**3).sum()) * (math.sqrt(years[0][0]) / spread.se) ** 3)

    def _spreads(self, *, floor: bool) -> list[Spread]:
        """A few years may agree by chance. The interval is then that of the individuals, or of the plots."""
        within = Spread(math.sqrt(self._parts(self._transformed)[2]), _MANY)
        return [self.spread, _pooled(self._variances(PLOTS, self._transformed)), *[within] * floor]

    def limits(self, level: float, inner: Array | None) -> tuple[float, float]:
        """``inner`` is an interval with the years held fixed, which this one then contains."""
        spreads, tail = self._spreads(floor=inner is None), (1 - level) / 2
        offsets = [min(each.offset(tail) for each in spreads), max(each.offset(1 - tail) for each in spreads)]
        ends = np.clip(self._scale.back(self._transformed(self.estimate) + np.array(offsets)), *self.scale)
        ends = np.array([*ends, self.estimate, *(() if inner is None else np.clip(inner, *self.scale))])
        return float(ends.min()), float(ends.max())

    def below(self, value: float, inner: float | None) -> float:
        """The confidence that the truth is below a value: a limit at that level lies there.

        ``inner`` is the same chance with the years held fixed.
        """
        if value <= self.scale.lower or value >= self.scale.upper:
            return float(value >= self.scale.upper)
        distance = float(self._scale.forward(value) - self._transformed(self.estimate))
        spreads = self._spreads(floor=inner is None)
        chances = [each.chance(distance) for each in spreads]
        chances += [] if inner is None else [inner]
        return min(chances) if distance > 0 else max(chances)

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
    """Two censuses of the same years share those years, even if their individuals are independent."""
    combine: np.ufunc = np.divide if ratio else np.subtract
    left_out, rest = [], list(second.left_out)
    with np.errstate(all="ignore"):
        for each in first.left_out:
            twin = next(
                (x for x in rest if x.jackknife == each.jackknife and (paired or x.jackknife.source == YEARS)), None
            )
            rest = [x for x in rest if x is not twin]
            left_out.append(
                each._replace(values=combine(each.values, second.estimate if twin is None else twin.values))
            )
        left_out += [each._replace(values=combine(first.estimate, each.values)) for each in rest]
        result = Overall(
            float(combine(first.estimate, second.estimate)), ANY, left_out, first.failure or second.failure
        )
    if not all(np.isfinite(each.values).all() for each in left_out if each.jackknife.source == YEARS):
        return replace(result, failure=result.failure or "The contrast is not finite when some year is left out.")
    return replace(result, scale=POSITIVE) if ratio and min(first.scale.lower, second.scale.lower) >= 0 else result
