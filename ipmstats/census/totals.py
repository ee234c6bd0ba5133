"""Totals of a table at each census, such as the seeds that were shed and the recruits that followed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.correction import require_known
from ipmstats.census.histories import values_at
from ipmstats.census.individuals import group_codes
from ipmstats.census.table import ReadingLog, TidyTable
from ipmstats.errors import DataError
from ipmstats.model.census_totals import NEXT, PREVIOUS, CensusTotalsSpec
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import INTERVAL, INTERVAL_BEFORE

_SKIPPED_CENSUS = 1.5  # A gap this many times the shortest has a census missing from it.
_EMPTIED = -2  # In place of the next cell, where the group was surveyed and nobody was left.


def following_censuses(times: Array, *, own_intervals: bool = False) -> dict[float, float]:
    """The time of each census that has one a step later, with the time of that one."""
    censuses = np.unique(times[~np.isnan(times)])
    gaps = np.diff(censuses)
    linked = gaps < _SKIPPED_CENSUS * (np.inf if own_intervals else gaps.min(initial=np.inf))
    return dict(zip(censuses[:-1][linked].tolist(), censuses[1:][linked].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class CensusTotals:
    """The rows of ``source`` sorted into cells, one for each census of each group.

    cells: the cell of each row, or -1 for a row with no time or group.
    first_rows: a row of each cell.
    following, preceding: the same group's cell at the next census and at the last, or -1.
    constants: the time, the groups, and any other column that is the same throughout each cell.
    """

    spec: CensusTotalsSpec
    source: TidyTable
    time: str | None
    cells: Array
    first_rows: Array
    following: Array
    preceding: Array
    constants: Mapping[str, Array]

    @classmethod
    def of(cls, spec: CensusTotalsSpec, source: TidyTable, time: str | None, wanted: Mapping[str, str]) -> CensusTotals:
        """``wanted`` has the other columns of the source that rates need for each cell, with the place of each."""
        for name in sorted(spec.all_columns & source.columns.keys()):
            raise DataError(f"{spec.place}.columns: {source.source} has a column '{name}' too. Rename the total.")
        spec = replace(
            spec, by=tuple(name for name in spec.by if name != time)
        )  # There is a row for each census anyway.
        groups = [source.columns[name] for name in spec.by]
        dated = time is not None and source.columns[time].dtype == float
        if time is not None and not dated:  # Years that are words are groups, with no order.
            groups.append(source.columns[time])
        times = source.columns[str(time)] if dated else np.zeros(source.size)
        placed = np.flatnonzero(~np.any([is_missing(x) for x in (times, *groups)], axis=0))
        if not len(placed):
            raise DataError(f"{spec.place}.by: no row of {source.source} has all of these and a time. Check them.")
        group = group_codes(groups) if groups else np.zeros(source.size, dtype=int)
        keys, first, codes = np.unique(
            np.column_stack([times, group])[placed], axis=0, return_index=True, return_inverse=True
        )
        cells, first_rows = np.full(source.size, -1), placed[first]
        cells[placed] = codes.ravel()

        steps = following_censuses(times, own_intervals=source.own_intervals)
        later = pd.Series(keys[:, 0]).map(steps).to_numpy(dtype=float)
        index = pd.MultiIndex.from_arrays(keys.T)
        following = index.get_indexer(pd.MultiIndex.from_arrays([later, keys[:, 1]]))
        preceding = np.full(len(keys), -1)
        preceding[following[following >= 0]] = np.flatnonzero(following >= 0)
        if "survived" in source.columns and source.columns["survived"].dtype == float:
            fates = source.columns["survived"][placed]
            died, lived = (np.bincount(cells[placed], fates == fate) > 0 for fate in (0, 1))
            following[(following < 0) & died & ~lived & ~np.isnan(later)] = _EMPTIED

        constants = {name: source.columns[name][first_rows] for name in (*filter(None, [time]), *spec.by)}
        lengths = [x for x in (INTERVAL, INTERVAL_BEFORE) if source.own_intervals and x in source.columns]
        constants |= {x: pd.Series(source.columns[x][placed]).groupby(cells[placed]).mean().to_numpy() for x in lengths}
        for name, place in wanted.items():
            if name in lengths:
                continue
            constants[name] = values = source.columns[name][first_rows]
            own, shared = source.columns[name][placed], values[cells[placed]]
            if (differs := (own != shared) & ~(is_missing(own) & is_missing(shared))).any():
                raise DataError(
                    f"{place}: '{name}' differs among the individuals of one row of table '{spec.name}', as in "
                    f"{source.locate(placed[differs][:1])}. Add it to {spec.place}.by, or define a total that is its "
                    "mean()."
                )
        return cls(spec, source, time, cells, first_rows, following, preceding, constants)

    def table(self, weights: Array | None = None, columns: Mapping[str, Array] | None = None) -> TidyTable:
        """A row for each cell. The source's rows count by ``weights``, and ``columns`` stand in for its own."""
        values = {**self.source.columns, **(columns or {})}
        totals, shares = dict(self.constants), dict[str, Array]()
        for name, expression in self.spec.columns.items():
            total = self._total(expression, values, np.ones(self.source.size) if weights is None else weights)
            totals |= self._with_neighbours(name, total)
            if self.source.correction is not None:
                shares |= self._with_neighbours(name, self._seen_share(expression, values))
        source = f"the totals '{self.spec.name}'"
        log = ReadingLog(source)
        log.count(f"rows of '{self.source.name}' with no time or group, in no total", (self.cells < 0).sum())
        rows, own = np.arange(1, len(self.first_rows) + 1), self.source.own_intervals
        table = TidyTable(self.spec.name, source, totals, rows, time=self.time, log=log, own_intervals=own)
        return replace(table, seen_shares=shares)

    def _with_neighbours(self, name: str, values: Array) -> dict[str, Array]:
        """``values`` has one for each cell, and then that for a cell with nobody in it."""
        following = np.append(values, np.nan)[self.following]
        return {name: values[:-1], name + NEXT: following, name + PREVIOUS: values_at(values[:-1], self.preceding)}

    def _seen_share(self, expression: Expression, columns: Mapping[str, Array]) -> Array:
        """A count of n seen with chance p has the mean n / p and the variance n / p², and p is their ratio."""
        assert self.source.correction is not None
        mean = self._total(expression, columns, np.ones(self.source.size))
        variance = self._total(expression, columns, np.nan_to_num(self.source.correction.counts, nan=1.0))
        with np.errstate(all="ignore"):
            return np.where(mean > 0, mean / variance, np.nansum(mean) / (np.nansum(variance) or 1.0) or 1.0)

    def _total(self, expression: Expression, columns: Mapping[str, Array], weights: Array) -> Array:
        """One total in each cell, and then in an empty one."""
        outer, aggregates = expression.split_aggregates()
        placed, count = self.cells >= 0, len(self.first_rows)
        parts = {}
        for name, (kind, argument) in aggregates.items():
            readings = list(self.source.readings(argument.names))
            x = np.concatenate([np.broadcast_to(argument.evaluate({**columns, **c}), len(placed)) for c, _ in readings])
            if x.dtype == object:
                raise DataError(f"{expression.place}: this sums text. Make it a comparison, as in status == 'new'.")
            known = np.tile(placed, len(readings)) & np.isfinite(x)
            cells = np.tile(self.cells, len(readings))[known]
            counted = np.concatenate([weights * counts for _, counts in readings])[known]
            counted = require_known(np.where(x[known] == 0, np.nan_to_num(counted), counted), expression.place)
            total: Array = np.bincount(cells, counted * x[known], count + 1)
            if kind == "mean":
                with np.errstate(all="ignore"):
                    total = total / np.bincount(cells, counted, count + 1)
            elif (x == 0).any():  # The column can say "none", so a cell that is all blank was not counted.
                total[:count][np.bincount(cells, minlength=count) == 0] = np.nan
            parts[name] = total
        values = np.broadcast_to(outer.evaluate(parts), count + 1)
        return np.where(np.isfinite(values), values, np.nan)

    def cells_of(self, table: TidyTable) -> Array:
        """The cell of each row of another selection from the source, or -1."""
        keys = [*filter(None, [self.time]), *self.spec.by]
        if table.size == self.source.size or not keys:
            return self.cells if keys else np.zeros(table.size, dtype=int)
        own, theirs = (pd.MultiIndex.from_arrays([x[key] for key in keys]) for x in (self.constants, table.columns))
        return own.get_indexer(theirs)

    def by_row(self, totals: TidyTable, name: str) -> Array:
        """A column of the totals, for each row of the source."""
        return values_at(totals.columns[name], self.cells)
