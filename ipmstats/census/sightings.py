"""What each census says of each individual, as capture-recapture models take it."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.fates import ALIVE, DEAD, NO_CENSUS, NOT_FOUND, UNVISITED, TableWithFates
from ipmstats.census.histories import evaluate_condition
from ipmstats.census.times import usual_step
from ipmstats.errors import DataError, LimitError, warn
from ipmstats.model.tables import STEP_TOLERANCE, TableSpec

MISSED, SEEN, UNSOUGHT, FOUND_DEAD = range(4)
MAX_RECORDS = 20_000_000
_LARGE_PLOT, _BY_CHANCE = 10, 0.002


@dataclass(frozen=True, eq=False)
class Sightings:
    """The histories of the individuals of a table, with a census at every step, held or not.

    whole: those individuals' rows, with any that the table's ``where`` left out.
    individual, census, removed: for each row of ``whole``. own: its position in the table itself, or -1.
    records: (individuals, censuses): one of the four marks above. Nobody is sought after a death or a removal.
    """

    whole: TableWithFates
    individual: Array
    census: Array
    removed: Array
    own: Array
    records: Array
    times: Array

    @classmethod
    def of(cls, table: TableWithFates, spec: TableSpec) -> Sightings:
        visits = table.visits
        whole = table.unfiltered if isinstance(table.unfiltered, TableWithFates) else table
        kept = np.unique(visits.individual[whole.fates.visit[_of_the_population(whole, spec)]])
        whole = whole.take(np.isin(visits.individual[whole.fates.visit], kept))
        ours = np.isin(visits.individual, kept)
        held = np.unique(visits.census[ours & np.isin(visits.state, (ALIVE, DEAD))])
        ours &= np.isin(visits.census, held)
        steps, times = _on_even_steps(visits.times[held], spec, table.source)
        if len(kept) * len(times) > MAX_RECORDS:
            raise LimitError(
                f"{table.source}: {len(kept):,} individuals by {len(times):,} censuses is over the limit of "
                f"{MAX_RECORDS:,} for a model with detection. Check 'time', or fit a part of the census."
            )
        step_of = np.full(len(visits.times), -1)
        step_of[held] = steps
        individual, census = np.searchsorted(kept, visits.individual), step_of[visits.census]
        place, state = (individual[ours], census[ours]), visits.state[ours]

        plot = np.full((len(kept), len(times)), np.nan)
        plot[place] = np.where(state == ALIVE, visits.plot[ours], np.nan)
        plot = pd.DataFrame(plot).ffill(axis=1).bfill(axis=1).to_numpy(dtype=int)
        surveyed = np.zeros((len(visits.surveyed), len(times)), dtype=bool)
        surveyed[:, steps] = visits.surveyed[:, held]
        if spec.plot:
            surveyed[:, steps] |= _empty_by_chance(table, spec, ours, held)
        absent = UNSOUGHT if spec.unseen == "unvisited" else MISSED
        records = np.where(surveyed[plot, np.arange(len(times))], absent, UNSOUGHT).astype(np.int8)
        for said, mark in ((ALIVE, SEEN), (DEAD, FOUND_DEAD), (UNVISITED, UNSOUGHT)):
            records[place[0][state == said], place[1][state == said]] = mark
        looked = (state == NOT_FOUND) & surveyed[plot[place], place[1]]
        records[place[0][looked], place[1][looked]] = MISSED

        visit = whole.fates.visit
        own = pd.Index(table.fates.visit).get_indexer(visit)
        return cls(whole, individual[visit], census[visit], visits.removed[visit], own, records, times)

    def __post_init__(self) -> None:
        ends = self.records == FOUND_DEAD
        ends[self.individual[self.removed], self.census[self.removed]] = True
        after = np.cumsum(ends, axis=1) > ends
        if (wrong := after[self.individual, self.census]).any():
            raise DataError(
                f"{self.whole.source}, {self.whole.locate(np.flatnonzero(wrong))}: seen alive after its death or "
                "removal was recorded, which cannot happen. If it was only not found, take that status out of 'dead'. "
                "If the tag was used again, give the new individual another id.",
                code="impossible-history",
            )
        self.records[after] = UNSOUGHT

    @functools.cached_property
    def rows(self) -> Array:
        """(individuals, censuses): the row of ``whole`` for each sighting, or -1."""
        rows = np.full(self.records.shape, -1)
        rows[self.individual, self.census] = np.arange(self.whole.size)
        return rows

    @functools.cached_property
    def first(self) -> Array:
        """For each row, whether it is its individual's first sighting."""
        return np.argmax(self.records == SEEN, axis=1)[self.individual] == self.census

    @functools.cached_property
    def next_row(self) -> Array:
        """For each row, its individual's row at the next census, or -1."""
        return self._at_next(self.rows, -1)

    @functools.cached_property
    def next_record(self) -> Array:
        return self._at_next(self.records, UNSOUGHT)

    def _at_next(self, by_census: Array, after_the_last: int) -> Array:
        return np.pad(by_census, ((0, 0), (0, 1)), constant_values=after_the_last)[self.individual, self.census + 1]

    @property
    def sought_before(self) -> Array:
        """For each row, whether there was a census a step earlier at which its individual could have been seen."""
        return (self.census > 0) & (self.records[self.individual, self.census - 1] != UNSOUGHT)

    @functools.cached_property
    def seen_later(self) -> Array:
        """(individuals, censuses): whether it is seen alive at some later census."""
        seen = self.records == SEEN
        return np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > seen

    def known_alive(self) -> tuple[int, int]:
        """Of the times when one was sought between two sightings, and so was alive: all of them, and the misses."""
        seen = self.records == SEEN
        between = self.records[(np.cumsum(seen, axis=1) > seen) & self.seen_later]
        return int((between != UNSOUGHT).sum()), int((between == MISSED).sum())


def _of_the_population(whole: TableWithFates, spec: TableSpec) -> Array:
    """The rows that pass the table's ``where``, but for its tests of the year. Those of other years lead to these."""
    passed, census = np.ones(whole.size, dtype=bool), whole.visits.census[whole.fates.visit]
    for test in spec.where.conjuncts() if spec.where else ():
        holds = evaluate_condition(test, whole) == 1
        if np.intersect1d(census[holds], census[~holds]).size:
            passed &= holds
    return passed


def _empty_by_chance(table: TableWithFates, spec: TableSpec, ours: Array, held: Array) -> Array:
    """(plots, censuses): those with no record that hold so few that all may have been missed."""
    visits, fates = table.visits, table.fates
    seen = np.zeros(visits.surveyed.shape)
    np.add.at(seen, (visits.plot[ours], visits.census[ours]), visits.state[ours] == ALIVE)
    surveyed, sought = visits.surveyed[:, held], fates.at_next != NO_CENSUS
    before = pd.DataFrame(np.where(surveyed, seen[:, held], np.nan)).ffill(axis=1).to_numpy()
    large = sought & (seen[visits.plot, visits.census][fates.visit] >= _LARGE_PLOT) & (fates.at_next != UNVISITED)
    again = np.mean(np.isin(fates.at_next[large if large.any() else sought], (ALIVE, DEAD)))
    by_chance = ~surveyed & ((1 - again) ** before > _BY_CHANCE)
    if by_chance.any():
        warn(
            "small-plots",
            f"{table.source}: {by_chance.sum():,} times a '{spec.plot}' has no record at a census, and holds so few "
            "individuals that all may have been missed. It is taken as searched, but which individuals are new at the "
            f"following census is left unknown. Remove 'plot' from [{spec.place}], and mark any plot that was not "
            "searched with 'unvisited'.",
        )
    return by_chance


def _on_even_steps(times: Array, spec: TableSpec, source: str) -> tuple[Array, Array]:
    """The step at which each census was held, and the time of every step."""
    gaps = np.diff(times)
    if not len(gaps):
        raise DataError(f"{source}: these individuals were seen at one census only. Check 'time' and 'where'.")
    step = usual_step(times, spec)
    counts = np.maximum(np.rint(gaps / step), 1)
    if (uneven := np.abs(gaps / step - counts) > STEP_TOLERANCE).any():
        k = int(np.argmax(uneven))
        raise DataError(
            f"{source}: with detection, censuses must be a whole number of steps of {step:g} apart, and "
            f"{level_label(times[k])} and {level_label(times[k + 1])} are not. Correct the time, or set 'interval'."
        )
    if counts.sum() > MAX_RECORDS**0.5:
        raise LimitError(f"{source}: the censuses span {counts.sum():,.0f} steps. Correct any mistyped time.")
    steps = np.append(0, np.cumsum(counts)).astype(int)
    return steps, np.interp(np.arange(steps[-1] + 1), steps, times)
