"""The sightings from which individuals are followed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.sightings import Sightings
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError, ModelError
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.rows import RowSelection, filtered_rows


class Releases(NamedTuple):
    """chosen, counts: for each row of the sightings, whether it is one, and for how many individuals it stands.
    rows: the same, among those of the table. left_out: the intervals that a ``where`` leaves out whole.
    """

    chosen: Array
    counts: Array
    rows: RowSelection
    left_out: Array


def choose_releases(spec: RegressionSpec, table: TidyTable, sightings: Sightings, measured: Array) -> Releases:
    """A ``where`` cannot tell which of the unseen it would leave out, unless it takes whole individuals or years."""
    rows, of_table = filtered_rows(table, spec.columns, spec.where), np.empty(table.size, dtype=int)
    of_table[sightings.own[sightings.own >= 0]] = np.flatnonzero(sightings.own >= 0)
    last, able = sightings.census == len(sightings.times) - 1, np.ones(len(measured), dtype=bool)
    for gone, reason in (
        (last, "there is no later census"),
        (sightings.removed, "the individual was removed"),
        (~measured, "its state was not recorded, so that it counts only as a sighting"),
    ):
        rows, able = rows.without(gone[of_table[rows.positions]], reason), able & ~gone
    counts = np.ones(len(able))
    if spec.weights is not None:
        if not ((weights := rows.numbers(spec.weights)) >= 0).all():
            raise DataError(f"{spec.weights.place}: this is missing or negative in {rows.locate(~(weights >= 0))}.")
        counts[of_table[rows.positions]] = weights
    chosen = np.zeros(len(able), dtype=bool)
    chosen[of_table[rows.require_nonempty(spec.place).positions]] = True
    left_out = np.setdiff1d(sightings.census[able], sightings.census[chosen])
    partly = able & ~chosen & ~np.isin(sightings.census, left_out)
    if (partly := partly & np.isin(sightings.individual, sightings.individual[chosen])).any():
        raise ModelError(
            f"{spec.place}: a 'where' leaves out {sightings.whole.locate(np.flatnonzero(partly))} of {table.source}, "
            "and keeps other sightings of the same individuals. With detection it may leave out only whole "
            "individuals or whole years, since it cannot be applied to individuals that were not seen. Put that "
            "column in the formula."
        )
    return Releases(chosen, counts, rows, left_out)
