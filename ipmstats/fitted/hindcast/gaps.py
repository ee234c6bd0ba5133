"""Observed against predicted: numbers, and the mean and spread of each trait, with their sampling errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ipmstats.arrays import Array
from ipmstats.fitted.hindcast.observed import Observed
from ipmstats.fitted.hindcast.predicted import Expected
from ipmstats.fitted.hindcast.recruits import Recruits

_FEWEST_VALUES = 10


class Comparison(NamedTuple):
    """``n`` individuals lie behind it. Each field is a number, or an array with one for each interval."""

    n: Array
    observed: Array
    predicted: Array
    se: Array

    @property
    def z(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.observed == self.predicted, 0.0, (self.observed - self.predicted) / self.se)


@dataclass(frozen=True, eq=False)
class Gap:
    """One part of the hindcast.

    paths: those that make the prediction. others: for a share, the paths that have the rest.
    intervals: the labels of the entries of ``by_interval``. year_types: the position of each among the model's.
    at_least: whether the prediction is only a lower bound, as some arrive from a stage that cannot be seen.
    years: over how many steps of the kernel it built up.
    unmeasured: for recruits, the share of the parents that were alive and not measured.
    """

    part: str
    kind: Literal["number", "share", "mean", "sd"]
    paths: tuple[str, ...]
    whole: Comparison
    by_interval: Comparison
    intervals: tuple[str, ...]
    year_types: Array
    trait: str | None = None
    others: tuple[str, ...] = ()
    at_least: bool = False
    unmeasured: float = 0.0
    years: float = 1.0

    def among_intervals(self) -> tuple[float, float]:
        """How many times its sampling variance the gap varies among intervals, and the chance of so much."""
        _, observed, _, se = self.by_interval
        if len(observed) < 2 or self.at_least or self.kind == "sd" or not (se > 0).all():
            return np.nan, np.nan
        statistic = float((self.departures() ** 2 / self.departure_variances()).sum())
        return statistic / (len(observed) - 1), float(chdtrc(len(observed) - 1, statistic))

    def yearly(self) -> tuple[float, float]:
        """The gap for one year, as a difference of means or of log numbers, and its standard error."""
        _, observed, predicted, se = map(float, self.whole)
        if self.kind == "mean":
            return (observed - predicted) / self.years, se / self.years
        return float(np.log(self.ratio)) / self.years, se / max(predicted, 1.0) / self.years

    def departures(self) -> Array:
        """Each interval's gap, less its part of the gap over all of them."""
        _, observed, predicted, se = self.by_interval
        if self.kind == "mean":
            return observed - predicted - np.average(observed - predicted, weights=se**-2)
        return observed - predicted * self.ratio

    def departure_variances(self) -> Array:
        return self.by_interval.se**2 * (1.0 if self.kind == "mean" else max(self.ratio, 1.0))

    @property
    def ratio(self) -> float:
        return float(self.whole.observed / self.whole.predicted) if self.whole.predicted > 0 else np.inf


class _Intervals:
    """Sums over the rows of a table, by interval and by plot."""

    def __init__(self, observed: Observed) -> None:
        self.observed, self.shape = observed, (len(observed.labels), observed.plot.max() + 1)

    def by_plot(self, rows: Array, values: Array | float, interval: Array | None = None) -> Array:
        """(censuses, plots). A recruit counts in the ``interval`` that made it."""
        observed = self.observed
        cells = (observed.census[rows] if interval is None else interval) * self.shape[1] + observed.plot[rows]
        return np.bincount(cells, observed.counts[rows] * values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def sum(self, rows: Array, values: Array | float, interval: Array | None = None) -> Array:
        return self.by_plot(rows, values, interval).sum(axis=1)

    def gap(self, part: str, paths: Sequence[Expected], whole: Comparison, each: Comparison, **fields: object) -> Gap:
        kept = np.flatnonzero((each.n > 0) & np.isfinite(each.observed) & np.isfinite(each.predicted))
        year_types = np.zeros(self.shape[0], dtype=int)
        for expected in paths:
            year_types[self.observed.census[expected.rows]] = self.observed.year_type[expected.rows]
        return Gap(
            part=part,
            paths=tuple(expected.path.name for expected in paths),
            whole=whole,
            by_interval=Comparison(*(x[kept] for x in each)),
            intervals=tuple(self.observed.labels[k] for k in kept),
            year_types=year_types[kept],
            **fields,  # type: ignore[arg-type]
        )


def _counted(n: Array, observed: Array, predicted: Array, variance: Array) -> tuple[Comparison, Comparison]:
    """From (censuses, plots). Where plots differ by more than chance within intervals, the errors grow to match.

    Over all intervals they grow only as far as intervals differ too, since seeds that move among plots cancel out.
    """
    among_plots = np.fmax(_dispersion(observed, predicted, variance), 1.0)
    n, observed, predicted, variance = (x.sum(axis=1) for x in (n, observed, predicted, variance))
    among_intervals = _dispersion(observed[None], predicted[None], variance[None])
    # One individual's worth of variance more, since a count of 1 where 0.01 was expected is no surprise of 10 SEs.
    each = Comparison(n, observed, predicted, np.sqrt(variance * among_plots + (n > 0)))
    whole = variance.sum() * max(np.fmin(among_plots, among_intervals), 1.0) + 1
    return Comparison(n.sum(), observed.sum(), predicted.sum(), np.sqrt(whole)), each


def _dispersion(observed: Array, predicted: Array, variance: Array) -> float:
    """How many times their variance the counts in each row differ from a share of its total; NaN with one in a row."""
    ratio = np.nan_to_num(observed.sum(axis=1) / predicted.sum(axis=1), posinf=0.0)[:, None]
    cells = np.count_nonzero(variance)
    spare = cells - np.count_nonzero(variance.sum(axis=1))
    if not spare:
        return np.nan
    return float(
        ((observed - predicted * ratio) ** 2).sum() / (variance * np.maximum(ratio, 1.0)).sum() * cells / spare
    )


def _by_row(size: int, paths: Sequence[Expected], trait: str | None = None, power: int = 0) -> Array:
    """The number that each row of the table sends along these paths, times the mean of a power of a trait."""
    total = np.zeros(size)
    for each in paths:
        total[each.rows] += each.numbers * (each.moments[trait][power - 1] if trait and power else 1.0)
    return total


def _predictable(observed: Observed, paths: Sequence[Expected]) -> Array:
    known = np.zeros(observed.table.size, dtype=bool)
    known[np.concatenate([each.rows for each in paths])] = True
    return known & np.isfinite(_by_row(observed.table.size, paths))


def survivor_gaps(observed: Observed, paths: Sequence[Expected], stages: Sequence[str]) -> Iterator[Gap]:
    """The number of survivors, and their share in each stage."""
    sums, size = _Intervals(observed), observed.table.size
    rows = np.flatnonzero(_predictable(observed, paths) & ~np.isnan(observed.alive))
    chance = _by_row(size, paths)

    def compare(rows: Array, happened: Array, p: Array, variance: Array) -> tuple[Comparison, Comparison]:
        return _counted(*(sums.by_plot(rows, x) for x in (1.0, happened, p, variance.clip(0))))

    if len(rows):
        p, seen = chance[rows], observed.alive[rows] * observed.survivors[rows]
        yield sums.gap("survivors", paths, *compare(rows, seen, p, p * (1 - p) + seen * (seen - 1)), kind="number")
    targets = list(dict.fromkeys(each.path.target for each in paths))
    rows = rows[(observed.alive[rows] == 1) & (observed.next_stage[rows] >= 0) & (chance[rows] > 0)]
    # With two stages, the share in one gives that in the other.
    for stage in (targets[1:] if len(targets) == 2 else targets) if len(targets) > 1 and len(rows) else ():
        own = [each for each in paths if each.path.target == stage]
        p, each_is = _by_row(size, own)[rows] / chance[rows], observed.survivors[rows]
        happened = observed.next_stage[rows] == stages.index(stage)
        found = compare(rows, each_is * happened, each_is * p, each_is**2 * p * (1 - p))
        others = tuple(each.path.name for each in paths if each not in own)
        yield sums.gap(f"survivors in {stage}", own, *found, kind="share", others=others)


def recruit_gap(
    observed: Observed, paths: Sequence[Expected], dispersions: Sequence[Array], recruits: Recruits, *, at_least: bool
) -> Iterator[Gap]:
    counts = observed.stands_for
    observed = replace(observed, counts=observed.counts * counts)
    sums, size = _Intervals(observed), observed.table.size
    # A stage that has no birth path is predicted too: it makes none.
    known = (observed.stage >= 0) & (observed.year_type >= 0) & (observed.census >= 0)
    rows = np.flatnonzero(known & np.isfinite(numbers := _by_row(size, paths)))
    spread = np.zeros(size)
    for each, dispersion in zip(paths, dispersions, strict=True):
        spread[each.rows] += each.numbers * np.sqrt(dispersion)
    measured = sums.by_plot(rows, 1.0) * recruits.surveyed
    found = sums.by_plot(recruits.rows, recruits.newborn, recruits.interval) * (measured > 0)
    new, old = rows[recruits.new[rows]], rows[~recruits.new[rows]]
    counted = sums.by_plot(old, 1.0)

    def over_parents(values: Array, parents: Array) -> Array:
        """Those that were not measured are taken to be like those that were."""
        scale = np.divide(parents, counted, out=np.zeros(sums.shape), where=counted > 0)
        return (sums.by_plot(new, values[new]) + sums.by_plot(old, values[old]) * scale) * (measured > 0)

    # Where the number of parents is known only within bounds, the kernel has the benefit of the doubt.
    least, most = (over_parents(numbers, parents).sum() for parents in (recruits.fewest, recruits.most))
    parents = recruits.fewest + np.interp(found.sum(), [least, most], [0, 1]) * (recruits.most - recruits.fewest)
    if observed.correction:
        parents = sums.by_plot(np.flatnonzero(~recruits.new & (observed.census >= 0)), 1.0)
    predicted, variance = over_parents(numbers, parents), over_parents(numbers + spread**2, parents)
    # Who happened to be seen adds to the error of both, and so does the number of earlier arrivals.
    by_chance = sums.by_plot(recruits.rows, (counts - 1)[recruits.rows] * (2 - recruits.newborn), recruits.interval)
    variance += (by_chance + sums.by_plot(rows, ((counts - 1) * numbers**2)[rows])) * (measured > 0)
    if measured.any():
        unmeasured = 1 - (counted * (measured > 0)).sum() / max((parents * (measured > 0)).sum(), 1)
        whole, by_interval = _counted(measured, found, predicted, variance)
        if len(others := _plausible_weights(observed, recruits)):
            ratios = others.sum(axis=1) / [np.nansum(x.counts[rows] * numbers[rows]) for x in observed.plausible()]
            whole = whole._replace(se=np.hypot(whole.se, whole.observed * np.std(ratios) / np.mean(ratios)))
        yield sums.gap(
            "recruits",
            paths,
            whole,
            by_interval,
            kind="number",
            at_least=at_least,
            unmeasured=float(unmeasured),
        )


def _plausible_weights(observed: Observed, recruits: Recruits) -> Array:
    """(corrections, recruits): for how many each would stand under each of the other corrections."""
    rows, doubtful = recruits.rows, (recruits.newborn < 1).any()
    weights = [
        np.nan_to_num(x.counts[rows], nan=1.0) * (x.newborn[rows] if doubtful else 1) for x in observed.plausible()
    ]
    return np.reshape(weights, (len(weights), len(rows)))


def survivor_trait_gaps(
    observed: Observed, paths: Sequence[Expected], stages: Sequence[str], trait: str, *, given_arrival: bool
) -> Iterator[Gap]:
    """A survivor that was not measured counts as the kernel would have it, so that missing records make no gap."""
    sums, size = _Intervals(observed), observed.table.size
    own = [each for each in paths if trait in each.moments]
    values, alive = observed.next_values[trait], observed.alive
    measured = ~np.isnan(values) & (alive != 0)
    rows = np.flatnonzero(_predictable(observed, paths) & (measured if given_arrival else ~np.isnan(alive)))
    if not own or measured[rows].sum() < _FEWEST_VALUES:
        return
    predicted = [_by_row(size, own, trait, power)[rows] for power in range(3)]
    has_trait = np.isin(observed.next_stage[rows], [stages.index(each.path.target) for each in own])
    with np.errstate(all="ignore"):
        unmeasured = np.where(observed.next_stage[rows] < 0, 1 / _by_row(size, paths)[rows], has_trait / predicted[0])
    unmeasured = np.where((alive[rows] == 1) & np.isfinite(unmeasured), unmeasured, 0.0)
    found = [np.where(measured[rows], values[rows] ** power, unmeasured * predicted[power]) for power in range(3)]
    found = [x * observed.survivors[rows] for x in found]

    errors = []
    ours, theirs = (_Moments(*(sums.sum(rows, x).sum() for x in side)) for side in (found, predicted))
    for a, b in zip(ours.influences(*found), theirs.influences(*predicted), strict=True):
        errors.append(np.sqrt(sums.sum(rows, (a - b) ** 2).sum()))
    by_interval = [[sums.sum(rows, x) for x in side] for side in (found, predicted)]
    yield from _trait_gaps(sums, "survivors", own, trait, by_interval[0], by_interval[1], errors)


def recruit_trait_gaps(observed: Observed, paths: Sequence[Expected], recruits: Recruits, trait: str) -> Iterator[Gap]:
    sums, size = _Intervals(observed), observed.table.size
    own = [each for each in paths if trait in each.moments]
    if not own or trait not in recruits.values:
        return
    parents = np.flatnonzero(_predictable(observed, own))
    predicted = [sums.sum(parents, _by_row(size, own, trait, power)[parents]) for power in range(3)]
    kept = ~np.isnan(recruits.values[trait]) & (predicted[0] > 0)[recruits.interval]
    if kept.sum() < _FEWEST_VALUES:
        return
    rows, values = recruits.rows[kept], recruits.values[trait][kept]
    stands_for = observed.stands_for[rows] * recruits.newborn[kept]
    found = [sums.sum(rows, stands_for * values**power, recruits.interval[kept]) for power in range(3)]
    # Each interval counts by the recruits that it had, so that an error in their number makes none in their size.
    predicted = [np.divide(x * found[0], predicted[0], out=np.zeros(len(x)), where=found[0] > 0) for x in predicted]
    ours, theirs = (_Moments(*(x.sum() for x in side)) for side in (found, predicted))
    empirical = [
        np.sqrt(observed.counts[rows] @ (stands_for * x) ** 2) for x in ours.influences(1.0, values, values**2)
    ]
    errors = np.maximum(empirical, theirs.sd / np.sqrt([ours.n, 2 * ours.n]))
    if len(others := _plausible_weights(observed, recruits)[:, kept]):
        moments = _Moments(*(others @ values**power for power in range(3)))
        errors = np.hypot(errors, [np.std(moments.mean), np.std(moments.sd)])
    yield from _trait_gaps(sums, "recruits", own, trait, found, predicted, list(errors))


class _Moments(NamedTuple):
    """The number of individuals, and the sums of their values and of their squares."""

    n: Array
    total: Array
    squares: Array

    @property
    def mean(self) -> Array:
        return self.total / self.n

    @property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(self.squares / self.n - self.mean**2, 0))

    def influences(self, n: Array | float, total: Array, squares: Array) -> tuple[Array, Array]:
        """What rows with these sums add to the mean and to the SD, to first order."""
        deviation = squares - 2 * self.mean * total + n * self.mean**2
        return (total - n * self.mean) / self.n, (deviation - n * self.sd**2) / (2 * self.sd * self.n)


def _trait_gaps(
    sums: _Intervals,
    who: str,
    paths: Sequence[Expected],
    trait: str,
    found: Sequence[Array],
    predicted: Sequence[Array],
    errors: Sequence[Array],
) -> Iterator[Gap]:
    each = _Moments(*found), _Moments(*predicted)
    whole = _Moments(*map(np.sum, found)), _Moments(*map(np.sum, predicted))
    names: Mapping[str, str] = {"mean": f"mean {trait} of {who}", "sd": f"SD of {trait} of {who}"}
    for (kind, part), se in zip(names.items(), errors, strict=True):
        with np.errstate(all="ignore"):
            over_all = Comparison(whole[0].n, getattr(whole[0], kind), getattr(whole[1], kind), se)
            by_interval = Comparison(
                found[0], getattr(each[0], kind), getattr(each[1], kind), se * np.sqrt(whole[0].n / found[0])
            )
        yield sums.gap(part, paths, over_all, by_interval, kind=kind, trait=trait)
