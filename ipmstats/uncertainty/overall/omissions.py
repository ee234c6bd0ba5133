"""The refits behind the overall interval: without each year in turn, and without groups of plots or individuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import IpmError, collect, listing
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.units import FIXED, WAYS
from ipmstats.streams import stream
from ipmstats.uncertainty.bootstrap.replicates import NO_REFERENCE, Replicates, lacking_references
from ipmstats.uncertainty.bootstrap.scheme import Resample, Scheme, group_count
from ipmstats.uncertainty.draw_set import OMISSION, DrawSet
from ipmstats.uncertainty.overall import design
from ipmstats.uncertainty.workers import Workers

INDIVIDUALS, YEARS, PLOTS = SOURCES = ("individuals", "years", "plots")
FEWEST_YEARS = 3
_GROUPS = 20


class Jackknife(NamedTuple):
    """The refits for one of the SOURCES.

    labels: what each leaves out. units: how many years or groups there are; the last census has a refit, and is none.
    """

    source: str
    labels: Sequence[str]
    units: int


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
    return draws.omissions or omissions_of(draws.scenario, draws.resampling.by if draws.resampling else {}, workers)


def omissions_of(scenario: Scenario, ways: Mapping[str, str], workers: Workers) -> Omissions:
    """``ways`` are those of a bootstrap, if there is one. The tables that it holds fixed stay so."""
    fitted = scenario.fitted
    chosen = {table: way for table, way in ways.items() if way == FIXED or way not in WAYS}
    if (key := f"omissions {chosen}") not in fitted.memo:
        try:
            with collect():
                fitted.memo[key] = _refit(Scenario(fitted), chosen, workers)
        except IpmError as error:
            if error.code == "worker-lost":
                raise
            fitted.memo[key] = Omissions(reason=f"Years could not be left out in turn. {error}")
    found: Omissions = fitted.memo[key]
    return found.under(scenario)


def _refit(scenario: Scenario, chosen: Mapping[str, str], workers: Workers) -> Omissions:
    fitted = scenario.fitted
    if fitted.census is None or not fitted.rates:
        return Omissions(reason="It needs the census, to fit the rates again without each year.")
    fixed = {table: way for table, way in chosen.items() if way == FIXED}
    years = design.years_by_rate(fitted, fixed)
    if (count := design.year_count(fitted, years)) < FEWEST_YEARS:
        return Omissions(reason=design.too_few_years(count, FEWEST_YEARS))
    columns = {table: way for table, way in chosen.items() if way != FIXED} or design.plot_columns(fitted)
    parts = [
        _without_years(fitted, design.dated_tables(fitted, years) | fixed, count),
        _without_groups(fitted, INDIVIDUALS, fixed),
        *([_without_groups(fitted, PLOTS, columns | fixed)] if columns else []),
    ]
    parts = [(jackknife, task) for jackknife, task in parts if jackknife.units > 1]
    vectors, counts, held = list[Array](), [], {}
    lacking: dict[int, tuple[tuple[str, str], ...]] = {}
    for jackknife, task in parts:
        batch = workers.run(task, len(jackknife.labels), f"Leaving out {jackknife.source}")
        own, own_counts, _ = task.unpack(batch.values)
        lacking |= {row + sum(map(len, vectors)): x for row, x in lacking_references(batch).items()}
        if jackknife.source == YEARS:
            held = {x.subject: jackknife.labels[x.draw] for x in batch.notices if x.code != NO_REFERENCE}
        vectors.append(own)
        counts.append(np.ones((len(own), len(fitted.vital.years))) if own_counts is None else own_counts)
    refits = DrawSet.of(scenario, np.concatenate(vectors), OMISSION, 0, "", ())
    refits = replace(refits, year_counts=np.concatenate(counts) if fitted.vital.years else None, lacking=lacking)
    unseen = [name for name, own in years.items() if len(own) < 2 and name in fitted.dependencies.used]
    notes = [f"It lacks any differences among years in {listing(unseen)}, as the data have no more than one."] * bool(
        unseen
    )
    notes += [
        f"{rate} cannot be fitted without {year}, and keeps its estimates there."
        for rate, year in held.items()
        if rate not in unseen
    ]
    notes += [f"The plots are the levels of {listing(set(columns.values()))}."] * any(
        x.source == PLOTS for x, _ in parts
    )
    return Omissions(refits, [jackknife for jackknife, _ in parts], notes)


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


def _without_groups(fitted: FittedModel, source: str, by: Mapping[str, str]) -> tuple[Jackknife, Replicates]:
    scheme = _plan(fitted, by)
    clusters = [len(pool) for pool in scheme.pools if scheme.ways[next(iter(pool.codes))] not in WAYS]
    groups = scheme.groups(stream(0, source), min([_GROUPS, *clusters]))
    count = group_count(groups)
    resamples = [scheme.without(groups, group=group) for group in range(count)]
    labels = [f"group {group + 1} of {count} of the {source}" for group in range(count)]
    return Jackknife(source, labels, count), _task(fitted, scheme, resamples)


def _plan(fitted: FittedModel, by: Mapping[str, str]) -> Scheme:
    tables = fitted.sampled_tables(fitted.rates)
    return Scheme.plan(tables, by, None, design.year_name(fitted), fitted.vital.years, series=FIXED)


def _task(fitted: FittedModel, scheme: Scheme, resamples: Sequence[Resample]) -> Replicates:
    return replace(Replicates.of(fitted, scheme, 0), resamples=resamples, lenient=True)
