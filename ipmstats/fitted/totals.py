"""Totals by census as a fitted model holds them, and as they are in a resample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.table import TidyTable
from ipmstats.census.totals import CensusTotals
from ipmstats.model.expression import PREDICTED
from ipmstats.model.operations import is_missing
from ipmstats.rates.bases import label_groups, label_levels, level_positions
from ipmstats.rates.fitted_regression import FittedRegression


@dataclass(frozen=True, eq=False)
class FittedTotals:
    """cells: how the rows of the source add up. Its source has a column for each rate in ``predictors``.
    table: the totals of the census as it is.
    """

    cells: CensusTotals
    predictors: Mapping[str, FittedRegression]
    table: TidyTable

    def corrected(self, correction: Correction) -> FittedTotals:
        cells = replace(self.cells, source=replace(self.cells.source, correction=correction))
        return FittedTotals(cells, self.predictors, cells.table())

    def resampled(self, weights: Array, values: Mapping[str, Array]) -> TidyTable:
        """The totals with the source's rows weighted, and with each predicted rate at these parameters."""
        source = self.cells.source
        columns = {PREDICTED + name: predicted_means(self.predictors[name], source, x) for name, x in values.items()}
        return self.cells.table(weights, columns)


def predicted_means(rate: FittedRegression, table: TidyTable, values: Array) -> Array:
    """A rate's mean for each row of its table, with the row's own random effects. NaN where a covariate is missing."""
    regression, known = rate.regression, np.ones(table.size, dtype=bool)
    for name in regression.spec.variables:
        known &= ~is_missing(table.columns[name])
    for factor, basis in regression.bases.items():
        if basis.levels is not None and factor.column is not None:
            # A level that the rate never met, such as a year in which nobody flowered, has no prediction.
            labels, codes = label_levels(table.columns[factor.column])
            known &= np.append(level_positions(labels, basis.levels) >= 0, False)[codes]
    columns = {name: table.columns[name][known] for name in regression.spec.columns}
    effects = {group: row_effects(rate, group, table, values)[0][known] for group in regression.spec.groups}
    means = np.full(table.size, np.nan)
    with np.errstate(all="ignore"):
        design = regression.design(columns)
        linear = regression.linear_predictors(design, values, effects)
        means[known] = regression.family.mean(regression.parameters(design, linear))
        return means * (1 if regression.spec.per is None else regression.spec.per.evaluate(table.columns))


def row_effects(rate: FittedRegression, group: str, table: TidyTable, values: Array) -> tuple[Array, Array]:
    """(rows, terms): each row's conditional modes, which are 0 for a level that was not fitted. Also its level."""
    regression, source = rate.regression, rate.source
    modes = regression.effects(values, group) if group in regression.kept else source.modes[group]
    columns = [table.columns[name] for name in regression.spec.group_columns[group]]
    known = ~np.any([is_missing(column) for column in columns], axis=0)
    labels, codes = label_groups([column[known] for column in columns])
    levels = np.full(table.size, -1)
    levels[known] = level_positions(labels, regression.kept.get(group) or source.record.levels[group])[codes]
    return np.vstack([modes, np.zeros(modes.shape[1])])[levels], levels
