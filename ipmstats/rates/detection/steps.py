"""Histories as steps from one census to the next, with those that have the same future merged.

A history is cut at each sighting that tells the individual's whole state. Each piece starts with a step from that
point, a release, and goes on with steps from the mesh of hidden states until the next such sighting or the end.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.individuals import group_codes
from ipmstats.census.sightings import FOUND_DEAD, MISSED, SEEN, Sightings
from ipmstats.rates.detection.variables import Variables

NONE = -1


@dataclass(frozen=True, eq=False)
class Steps:
    """Each array has an entry for each distinct step.

    individual, census: of one that takes it, and of its start.
    start, end: the row of the sighting at that end if the state is known there, or NONE for the mesh.
    record: what the census at its end says. end_class: the class, if it was seen there and not measured.
    following: the step from the mesh that comes next, or NONE.
    may_die: whether it is never seen alive again. If it dies, ``misses`` searches fail before it is ``found``, if ever.
    is_new, just_seen: whether it starts at a first sighting, and at any sighting.
    """

    individual: Array
    census: Array
    start: Array
    end: Array
    record: Array
    end_class: Array
    following: Array
    may_die: Array
    misses: Array
    found: Array
    is_new: Array
    just_seen: Array

    def __len__(self) -> int:
        return len(self.census)

    @property
    def recovery_counts(self) -> Array:
        """(steps, 4): for a death in the step, the searches that found it and that did not: at its end, and later."""
        found, missed = self.record == FOUND_DEAD, self.may_die & (self.record == MISSED)
        return 1.0 * np.column_stack([found, missed, self.found & ~found, self.misses - missed])


def find_steps(sightings: Sightings, variables: Variables, released: Array) -> tuple[Steps, Array]:
    """The steps, and for each row that is ``released`` the step that starts there; NONE for the others."""
    records, rows = sightings.records, sightings.rows
    count, censuses = records.shape
    points = np.where(np.append(variables.measured, False)[rows], rows, NONE)
    ends = (records == FOUND_DEAD) | np.append(sightings.removed, False)[rows]
    followed = np.zeros((count, censuses), dtype=bool)
    for t in range(censuses - 1):
        going_on = followed[:, t - 1] & ~ends[:, t]
        followed[:, t] = np.where(points[:, t] != NONE, released[points[:, t]], going_on)
    state = np.append(group_codes([variables.size_of, variables.class_of]), NONE)
    of_row, following = np.full(len(released), NONE), np.full(count, NONE)
    misses, found, parts, total = np.zeros(count, dtype=int), np.zeros(count, dtype=bool), [], 0
    for t in reversed(range(censuses - 1)):
        misses, found = misses + (records[:, t + 1] == MISSED), found | (records[:, t + 1] == FOUND_DEAD)
        who = np.flatnonzero(followed[:, t])
        start, end, may_die = points[who, t], points[who, t + 1], ~sightings.seen_later[who, t]
        steps = Steps(
            individual=who,
            census=np.full(len(who), t),
            start=start,
            end=end,
            record=records[who, t + 1],
            end_class=np.append(variables.class_of, NONE)[rows[who, t + 1]],
            following=np.where(end == NONE, following[who], NONE),
            may_die=may_die,
            misses=misses[who] * may_die,
            found=found[who] & may_die,
            is_new=(start != NONE) & sightings.first[start],
            just_seen=records[who, t] == SEEN,
        )
        known = (x for census in (t, t + 1) for x in variables.known(None, who, np.full(len(who), census)).values())
        future = (getattr(steps, field.name) for field in fields(Steps)[4:])
        codes = group_codes([state[start], state[end], *future, *known])
        distinct = np.unique(codes, return_index=True)[1]
        parts.append([getattr(steps, field.name)[distinct] for field in fields(Steps)])
        of_row[start[start != NONE]] = total + codes[start != NONE]
        following = np.full(count, NONE)
        following[who], total = total + codes, total + len(distinct)
    return Steps(*map(np.concatenate, zip(*parts, strict=True))), of_row
