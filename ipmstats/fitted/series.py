"""Covariates of the environment that are columns of the census."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ipmstats.arrays import level_label
from ipmstats.census.table import TidyTable
from ipmstats.errors import DataError
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.document import merged


def with_census_series(dependencies: Dependencies, tables: Sequence[TidyTable]) -> Dependencies:
    """The model with the ``values`` of each covariate that names a ``column`` read from these tables."""
    model, covariates = dependencies.description, {}
    for name, driver in model.environment.covariates.items():
        if driver.column is not None:
            found = _by_year(tables, driver.column, str(model.environment.by), f"{driver.place}.column")
            covariates[name] = {"values": dict.fromkeys(driver.values) | found}
    if not covariates:
        return dependencies
    return Dependencies(describe(merged(model.document, {"environment": {"covariates": covariates}})))


def _by_year(tables: Sequence[TidyTable], column: str, by: str, place: str) -> dict[str, float]:
    found: dict[str, float] = {}
    for table in tables:
        if column not in table.columns or by not in table.columns:
            continue
        if table.columns[column].dtype != float:
            raise DataError(f"{place}: '{column}' in table '{table.name}' is text. Make it a column of numbers.")
        pairs = pd.DataFrame({"year": table.columns[by], "value": table.columns[column]}).dropna().drop_duplicates()
        for year, value in zip(map(level_label, pairs["year"]), pairs["value"], strict=True):
            if not np.isclose(found.setdefault(year, value), value, rtol=1e-9, atol=0):
                raise DataError(
                    f"{place}: '{column}' is both {found[year]:g} and {value:g} in {by} {year}. A covariate of the "
                    "environment has one value a year; give the yearly 'values' yourself."
                )
    if not found:
        raise DataError(f"{place}: no table has values of both '{column}' and '{by}'. Check the names.")
    return found
