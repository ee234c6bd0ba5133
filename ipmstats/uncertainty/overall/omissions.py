"""The refits behind the overall interval: without each year in turn, and without groups of plots or individuals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import IpmError, collect, listing
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Lacking, Scenario
from ipmstats.fitted.units import FIXED, WAYS, SamplingUnits
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import Batch
from ipmstats.uncertainty.bootstrap.replicates import NO_REFERENCE, Replicates, lacking_references
from ipmstats.uncertainty.bootstrap.scheme import Resample, Scheme, group_count
from ipmstats.uncertainty.draw_set import OMISSION, DrawSet, Resampling
from ipmstats.uncertainty.overall import design
from ipmstats.uncertainty.workers import Workers

INDIVIDUALS, YEARS, PLOTS = SOURCES = ("individuals", "years", "plots")
SUBSAMPLES = "years from subsamples"
FEWEST_YEARS = 3
_GROUPS = 20
_SUBSAMPLE_GROUPS, _SUBSAMPLE_REFITS = 10, 40


class Jackknife(NamedTuple):
    """The refits for one of the SOURCES, or for SUBSAMPLES.

    labels: what each leaves out. units: how many years or groups there are; the last census has a refit, and is none.
    factor: on its variance, where units are left out within strata, or from subsamples.
    """

    source: str
    labels: Sequence[str]
    units: int
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class Omissions:
    """refits: a draw for each label of each jackknife, in order. Without them, ``reason`` says why there are none.
    notes: sentences on what the refits could not cover.
    """

    refits: DrawSet | None = None
    jackknives: Sequence[Jackknife] = ()
    notes: Sequence[str] = ()
    reason: str = ""

    def under(self, scenario: Scenario) -> Omissions:
        if self.refits is None:
            return self
        return replace(self, refits=replace(self.refits.under(scenario), warnings=()))


def omissions_for(draws: DrawSet, workers: Workers) -> Omissions:
    return (draws.omissions or omissions_of(draws.scenario, draws.resampling, workers)).under(draws.scenario)


def omissions_of(scenario: Scenario, resampling: Resampling | None, workers: Workers) -> Omissions:
    """A bootstrap's ``resampling`` says which tables are held fixed, and which are samples of plots, in what strata."""
    fitted, (ways, strata, _) = scenario.fitted, resampling or Resampling({}, {}, False)
    chosen = {table: way for table, way in ways.items() if way == FIXED or way not in WAYS}
    strata = {table: list(strata[table]) for table in chosen if strata[table]}
    if (key := f"omissions {chosen} {strata}") not in fitted.memo:
        try:
            with collect():
                fitted.memo[key] = _refit(Scenario(fitted), chosen, strata, workers)
        except IpmError as error:
            if error.code == "worker-lost":
                raise
            fitted.memo[key] = Omissions(reason=f"Years could not be left out in turn. {error}")
    found: Omissions = fitted.memo[key]
    return found.under(scenario)


def _refit(
    scenario: Scenario, chosen: Mapping[str, str], strata: Mapping[str, Sequence[str]], workers: Workers
) -> Omissions:
    fitted = scenario.fitted
    if fitted.census is None or not fitted.rates:
        return Omissions(reason="It needs the census, to fit the rates again without each year.")
    fixed = {table: way for table, way in chosen.items() if way == FIXED}
    years = design.years_by_rate(fitted, fixed)
    if (count := design.year_count(fitted, years)) < FEWEST_YEARS:
        return Omissions(reason=design.too_few_years(count, FEWEST_YEARS))
    columns = {table: way for table, way in chosen.items() if way != FIXED} or design.plot_columns(fitted)
    parts = [
        by_year := _without_years(fitted, design.dated_tables(fitted, years) | fixed, count),
        _without_groups(fitted, INDIVIDUALS, fixed),
        *([_without_groups(fitted, PLOTS, columns | fixed, strata)] if columns else []),
        *([_in_subsamples(fitted, fixed, *by_year)] if fitted.detections else []),
    ]
    parts = [(jackknife, task) for jackknife, task in parts if jackknife.units > 1]
    vectors, counts, jackknives, held = list[Array](), [], [], list[tuple[str, str]]()
    lacking: dict[int, Lacking] = {}
    for jackknife, task in parts:
        batch = workers.run(task, len(jackknife.labels), f"Leaving out {jackknife.source}")
        if jackknife.source == YEARS:
            held = _unfitted(batch, jackknife.labels)
        elif jackknife.source == SUBSAMPLES and set(_unfitted(batch, by_year[0].labels)) - set(held):
            continue  # A rate that fails in a subsample alone would pass for sampling error.
        own, own_counts, _ = task.unpack(batch.values)
        lacking |= {row + sum(map(len, vectors)): x for row, x in lacking_references(batch).items()}
        jackknives.append(jackknife)
        vectors.append(own)
        counts.append(np.ones((len(own), len(fitted.vital.years))) if own_counts is None else own_counts)
    refits = DrawSet.of(scenario, np.concatenate(vectors), OMISSION, 0, "", ())
    refits = replace(refits, year_counts=np.concatenate(counts) if fitted.vital.years else None, lacking=lacking)
    unseen = [name for name, own in years.items() if len(own) < 2 and name in fitted.dependencies.used]
    notes = [
        f"{rate} cannot be fitted without {x}, and keeps its estimates there."
        for rate, x in dict(held).items()
        if rate not in unseen
    ]
    if unseen:
        notes.append(f"It lacks any differences among years in {listing(unseen)}: one year of rows, or no 'time'.")
    if fixed:
        notes.append(f"It lacks all the error of {listing(fixed)}, which is held fixed in every year.")
    if any(jackknife.source == PLOTS for jackknife, _ in parts):
        notes.append(f"The plots are the levels of {listing(dict.fromkeys(columns.values()))}.")
    return Omissions(refits, jackknives, notes)


def _unfitted(batch: Batch, years: Sequence[str]) -> list[tuple[str, str]]:
    """Each rate that kept its estimates, with the year that was left out. The refits go round and round the years."""
    return [(x.subject, years[x.draw % len(years)]) for x in batch.notices if x.code != NO_REFERENCE]


def _without_years(fitted: FittedModel, by: Mapping[str, str], count: int) -> tuple[Jackknife, Replicates]:
    """A table that has no years loses a group of its individuals with each year, so that its error counts too."""
    scheme = _plan(fitted, by)
    assert scheme.years is not None
    order = np.argsort(scheme.years.labels).tolist()
    groups = scheme.groups(stream(0, YEARS), len(order))
    resamples = [scheme.without(groups, group=group, year=year) for group, year in enumerate(order)]
    blocks = [design.by_interval(fitted, block, scheme.year_columns) for block in fitted.blocks]
    task = replace(_task(fitted, scheme, resamples), blocks=blocks)
    return Jackknife(YEARS, scheme.years.labels[order].tolist(), count), task


def _in_subsamples(
    fitted: FittedModel, by: Mapping[str, str], years: Jackknife, task: Replicates
) -> tuple[Jackknife, Replicates]:
    """The jackknife over years again, without each of a few groups of individuals. The years vary fastest.

    How it changes shows how much of its variance comes from the sampling of individuals.
    """
    scheme = _plan(fitted, by)
    groups = scheme.groups(stream(0, SUBSAMPLES), _SUBSAMPLE_GROUPS)
    total = group_count(groups)
    count = min(math.ceil(_SUBSAMPLE_REFITS / len(years.labels)), total)
    labels = [f"{year} and group {group + 1} of the individuals" for group in range(count) for year in years.labels]
    subsamples = [scheme.without(groups, group=group).weights for group in range(count)]
    resamples = [each._replace(within=within) for within in subsamples for each in task.resamples or ()]
    return Jackknife(SUBSAMPLES, labels, years.units, (total - 1) / count), replace(task, resamples=resamples)


def _without_groups(
    fitted: FittedModel, source: str, by: Mapping[str, str], strata: Mapping[str, Sequence[str]] | None = None
) -> tuple[Jackknife, Replicates]:
    scheme = _plan(fitted, by, strata)
    clusters = [pool for pool in scheme.pools if scheme.ways[next(iter(pool.codes))] not in WAYS]
    groups = scheme.groups(stream(0, source), min([_GROUPS, *map(len, clusters)]))
    count = group_count(groups)
    resamples = [scheme.without(groups, group=group) for group in range(count)]
    jackknife = Jackknife(source, [f"group {group + 1} of {count} of the {source}" for group in range(count)], count)
    for pool in clusters[:1] if strata else ():
        # What a stratum loses, its other plots make up. Each stratum uses up a degree of freedom.
        resamples = [each._replace(weights=each.weights | _with_strata_whole(pool, each.weights)) for each in resamples]
        units = min(count, len(pool) - len(np.unique(pool.first)) + 1)
        kept = np.mean(1 - 1 / np.minimum(pool.sizes[pool.sizes > 1], count))
        jackknife = jackknife._replace(units=units, factor=float(kept * units / max(units - 1, 1)))
    return jackknife, _task(fitted, scheme, resamples)


def _with_strata_whole(pool: SamplingUnits, weights: Mapping[str, Array]) -> dict[str, Array]:
    kept = np.zeros(len(pool))
    for table, codes in pool.codes.items():
        kept[codes] = weights[table]
    kept *= pool.sizes / np.bincount(pool.first, kept)[pool.first]
    return {table: kept[codes] for table, codes in pool.codes.items()}


def _plan(fitted: FittedModel, by: Mapping[str, str], strata: Mapping[str, Sequence[str]] | None = None) -> Scheme:
    tables = fitted.sampled_tables(fitted.rates)
    return Scheme.plan(tables, by, strata, design.year_name(fitted), fitted.vital.years, series=FIXED)


def _task(fitted: FittedModel, scheme: Scheme, resamples: Sequence[Resample]) -> Replicates:
    return replace(Replicates.of(fitted, scheme, 0), resamples=resamples, lenient=True)
