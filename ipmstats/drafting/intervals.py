"""Whether a census needs yearly rates to be fitted over each row's own interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ipmstats.census.intervals import Intervals, find_intervals
from ipmstats.census.table import TidyTable
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.times import as_time
from ipmstats.model.tables import STEP_TOLERANCE, TableSpec

_MOSTLY_YEARLY = 0.6


class OwnIntervals(NamedTuple):
    """keys: those of the table that give each row its interval."""

    intervals: Intervals
    keys: Mapping[str, Any]

    def __str__(self) -> str:
        least, most = (f"{x:.2g}" for x in (self.intervals.years.min(), self.intervals.years.max()))
        return f"intervals are of {least} years" if least == most else f"intervals run from {least} to {most} years"


def find_own_intervals(layout: Layout, spec: TableSpec) -> OwnIntervals | None:
    """None for a yearly census, even if it skipped a few years."""
    found = _of_transitions(layout, spec) if layout.transitions else _of_histories(layout, spec)
    if found is None or (layout.time and "intervals_from" in layout.time.keys):
        return found
    years = found.intervals.years
    yearly = np.abs(years - 1) <= STEP_TOLERANCE
    skipped = not layout.transitions and (np.abs(years - np.rint(years)) <= STEP_TOLERANCE).mean() > 0.95
    return None if yearly.mean() > (_MOSTLY_YEARLY if skipped else 0.95) else found


def _of_transitions(layout: Layout, spec: TableSpec) -> OwnIntervals | None:
    table = TidyTable("", "", {x.name: x.values for x in layout.columns.values()}, np.arange(layout.size))
    found = find_intervals(table, replace(spec, layout="transitions"))
    return found and OwnIntervals(found, {"intervals_from": list(found.columns)})


def _of_histories(layout: Layout, spec: TableSpec) -> OwnIntervals | None:
    histories = layout.histories
    assert histories is not None
    others = (as_time(column, spec) for column in layout.changing)
    for time in (*filter(None, others), histories.time):
        if time.when is not None:
            years = histories.next(time.when) - time.when
            years = years[~np.isnan(years)]
            if len(years) > 0.3 * histories.links and (years > 0).mean() > 0.99:
                keys = {"intervals_from": time.column.name, "dates": time.keys.get("dates")}
                return OwnIntervals(Intervals((time.column.name,), years[years > 0]), keys)
    return None
