"""Which visits make one census, where a census takes months or years."""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError, listing
from ipmstats.model.tables import TableSpec

# Where intervals are uneven, so few pairs of visits are repeats within a census, and do not make two of it.
REPEATS = 0.01


def group_visits(times: Array, individuals: Array, usual: float | None = None, repeats: float = 0.0) -> Array:
    """The census of each visit, counted from 0. No time may be missing.

    A census ends at any gap of half the ``usual`` interval, and at the widest gap between two visits to one individual.
    """
    distinct, position = np.unique(times, return_inverse=True)
    first, second = _revisits(position, individuals)
    if not len(first):
        return position
    gaps = np.diff(distinct)
    ends = gaps >= (usual or np.median(distinct[second] - distinct[first])) / 2
    while True:
        census = np.append(0, np.cumsum(ends))
        together = np.flatnonzero(census[first] == census[second])
        if len(together) <= repeats * len(first):
            return census[position]
        if repeats:  # Short pairs may be the repeats, so they are the last to be parted.
            lengths = distinct[second[together]] - distinct[first[together]]
            together = together[lengths >= np.median(lengths) / 2]
        pair = together[np.argmin(second[together])]
        ends[second[pair] - 1 - np.argmax(gaps[first[pair] : second[pair]][::-1])] = True


def _revisits(position: Array, individuals: Array) -> tuple[Array, Array]:
    """The positions of each visit and of the same individual's next."""
    order = np.lexsort((position, individuals))
    again = (np.diff(individuals[order]) == 0) & (np.diff(position[order]) > 0)
    return position[order][:-1][again], position[order][1:][again]


def with_censuses(table: TidyTable, spec: TableSpec) -> TidyTable:
    """The table with one time for all the visits of a census, which is that of its middle visit."""
    assert spec.time is not None and table.individuals is not None
    times, own = table.columns[spec.time], spec.time in spec.intervals_from
    if spec.intervals_from and not own:
        census = np.unique(times, return_inverse=True)[1]
    else:
        census = group_visits(times, table.individuals, spec.interval, REPEATS * own)
    first, second = _revisits(census, table.individuals)
    if spec.intervals_from and len(first) and np.mean(second - first > 1) > 0.5:
        raise DataError(
            f"{table.source}, column '{spec.time}': most individuals skip the census after their own, so these times "
            f"do not fall into censuses. In [{spec.place}], name as 'time' a column that numbers each plot's visits."
        )
    ordered, counts = np.sort(times), np.bincount(census)
    last = np.cumsum(counts) - 1
    middle = ordered[last - counts // 2]
    if own:
        whole = np.floor(middle)
        return table.with_columns({spec.time: (whole if np.diff(whole).all() else middle.round(3))[census]})
    moved = times != middle[census]
    if not moved.any() or (ordered[last] - ordered[last - counts + 1]).max() >= np.diff(middle).min(initial=np.inf) / 2:
        return table
    pairs = np.unique(np.column_stack([times, middle[census]])[moved], axis=0)
    table.log.report(
        "late-visits",
        "some visits count in the census nearest them, "
        + listing((f"{level_label(a)} in {level_label(b)}" for a, b in pairs), 4),
        f'Their intervals count as one step. To give each row its own interval, add intervals_from = "{spec.time}".',
        table.rows[moved],
        table.ids(moved),
    )
    return table.with_columns({spec.time: middle[census]})
