"""The individuals whose fate is in doubt: how many there are, and how else they could be read."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipmstats.census.fates import ABSENT, ALIVE, DEAD, NOT_FOUND, Fates, Reading, TableWithFates
from ipmstats.errors import warn
from ipmstats.model.tables import TableSpec

# Losses above this share of the recorded deaths could change survival noticeably.
MANY_LOST_SHARE = 0.05
# A count that is within this many SDs of what missed visits would give is put down to them.
_CHANCE = 3


class Doubt(NamedTuple):
    """A reason to doubt how a table is read.

    size: the individuals that it concerns, beyond any that missed visits explain.
    text: the facts and the remedy, as sentences.
    readings: the other readings, each under the words that tell it to the user.
    """

    size: float
    text: str
    readings: Mapping[str, Reading]

    def is_large(self, fates: Fates) -> bool:
        return bool(self.size > MANY_LOST_SHARE * fates.died.sum())


def count_and_warn(table: TableWithFates, spec: TableSpec) -> None:
    fates, reading, log = table.fates, Reading.of(spec), table.log
    lost, unvisited = fates.lost(reading), fates.unvisited(reading)
    if spec.records_fate:
        log.count("deaths", fates.died.sum())
        log.count("lost at the next census" + (", taken as dead" if reading.lost_dead else ""), lost.sum())
    else:
        log.count("deaths", lost.sum())
    log.count("not visited at the next census, so of unknown fate", unvisited.sum())
    log.count("not visited, and seen alive later", (unvisited & fates.seen_again).sum())
    log.count("not visited, and recorded dead later", (unvisited & ~fates.seen_again & fates.dead_later).sum())
    log.count("not visited, and never seen again", (unvisited & ~fates.seen_again & ~fates.dead_later).sum())
    if large := [doubt for doubt in doubts(fates, spec) if doubt.is_large(fates)]:
        warn("lost-individuals", in_words(table, large))


def in_words(table: TableWithFates, found: Sequence[Doubt]) -> str:
    deaths = (
        f"{table.source} has {table.fates.died.sum():,} recorded deaths of individuals that were alive at the "
        "previous census."
    )
    return " ".join([deaths, *(doubt.text for doubt in found)])


def doubts(fates: Fates, spec: TableSpec) -> list[Doubt]:
    if not spec.records_fate:
        return []
    found = (find(fates, spec) for find in (_lost, _vanished, _hidden, _blanks_taken_as_dead))
    return [doubt for doubt in found if doubt is not None]


def _lost(fates: Fates, spec: TableSpec) -> Doubt | None:
    """Those that were looked for and not found are left out, while those that turn up again count as survivors."""
    reading = Reading.of(spec)
    lost = fates.lost(reading)
    if reading.lost_dead or not lost.any():
        return None
    late = (lost & fates.dead_later).sum()
    text = (
        f"{lost.sum():,} individuals were looked for, not found, and not seen alive after that"
        f"{f' ({late:,} of them were recorded dead later)' if late else ''}. Their fate is left unknown, so survival "
        f'is too high if they died. To take them as dead, add lost = "dead" to [{spec.place}].'
    )
    readings = {'with lost = "dead"': Reading.of(replace(spec, lost="dead"))}
    if ((fates.at_next == NOT_FOUND) & fates.seen_again).any():
        text += " If their status means that nobody looked, give it as the condition 'unvisited'."
        readings["with their status as 'unvisited'"] = replace(reading, not_found_sought=False)
    return Doubt(lost.sum(), text, readings)


def _vanished(fates: Fates, spec: TableSpec) -> Doubt | None:
    """More have no record ever again than would be missed at every census that is left."""
    if Reading.of(spec).absent_sought:
        return None
    absent, due = fates.at_next == ABSENT, np.isin(fates.at_next, (ALIVE, DEAD, NOT_FOUND, ABSENT))
    outlived = due & (fates.last_alive > 1)
    missed_share = absent[outlived].mean() if outlived.any() else 0.0
    expected = float((missed_share ** fates.censuses_left[due]).sum())
    vanished = (absent & ~fates.seen_again & ~fates.dead_later).sum()
    if vanished - expected <= _CHANCE * math.sqrt(expected):
        return None
    keys = 'unseen = "not-found"' + ("" if spec.lost == "dead" else ' and lost = "dead"')
    text = (
        f"{_absences(fates, spec)}. Of those, {vanished:,} are never seen again, alive or dead, which is more than "
        f"missed visits explain. If they died, survival is too high: add {keys} to [{spec.place}]."
    )
    reading = Reading.of(replace(spec, unseen="not-found", lost="dead"))
    return Doubt(vanished - expected, text, {f"with {keys}": reading})


def _hidden(fates: Fates, spec: TableSpec) -> Doubt | None:
    """The absent are seen alive later more often than the visited, so it is survivors that are being left out."""
    if Reading.of(spec).absent_sought:
        return None
    could_return, returned = fates.censuses_left > 1, fates.last_alive > 1
    absent = could_return & (fates.at_next == ABSENT)
    visited = could_return & np.isin(fates.at_next, (ALIVE, DEAD, NOT_FOUND))
    if not absent.any() or not visited.any():
        return None
    pooled, excess = returned[absent | visited].mean(), returned[absent].mean() - returned[visited].mean()
    if excess <= _CHANCE * math.sqrt(pooled * (1 - pooled) * (1 / absent.sum() + 1 / visited.sum())):
        return None
    text = (
        f"{_absences(fates, spec)}, but {returned[absent].mean():.0%} of those with a later census are seen alive "
        f"again, against {returned[visited].mean():.0%} of the individuals that were visited. If they were overlooked "
        f'or dormant, survival is too low: add unseen = "not-found" or unseen = "dormant" to [{spec.place}].'
    )
    reading = Reading.of(replace(spec, unseen="not-found"))
    return Doubt(excess * absent.sum(), text, {'with unseen = "not-found"': reading})


def _blanks_taken_as_dead(fates: Fates, spec: TableSpec) -> Doubt | None:
    """A record after a blank suggests that blanks are missed visits, of which ``lost`` says nothing."""
    recorded = ((fates.at_next == ABSENT) & (fates.seen_again | fates.dead_later)).sum()
    if not spec.blanks_die or not recorded:
        return None
    text = (
        f'With lost = "dead", a blank census is taken as looked for and not found, but {recorded:,} such blanks are '
        f'followed by a record. If a blank means that nobody looked, add unseen = "unvisited" to [{spec.place}].'
    )
    return Doubt(recorded, text, {'with unseen = "unvisited"': Reading.of(replace(spec, unseen="unvisited"))})


def _absences(fates: Fates, spec: TableSpec) -> str:
    what = "are blank" if spec.layout == "wide" else "have no row"
    return f"{(fates.at_next == ABSENT).sum():,} individuals {what} at the next census and are taken as not visited"
