"""The ways in which a long table of the living may have been written down, made without the package."""

from __future__ import annotations

import numpy as np
import pandas as pd


def wide(long: pd.DataFrame) -> pd.DataFrame:
    """A row for each plant, with columns such as ``size_2001``."""
    sheet = long.pivot(index="plant", columns="year", values=["size", "flowered", "seed_count", "seedling"])
    sheet.columns = [f"{measure}_{year}" for measure, year in sheet.columns]
    return sheet.reset_index()


def transitions(long: pd.DataFrame, name: str) -> pd.DataFrame:
    """A row for each individual in the column ``name`` and interval. A recruit has a row with no current size."""
    later = long.assign(year=long["year"] - 1)
    rows = long.merge(later, how="outer", on=[name, "year"], suffixes=("", "_next"))
    rows = rows[rows["year"].between(long["year"].min(), long["year"].max() - 1)]
    return rows.assign(survived=rows["size_next"].notna().astype(float).where(rows["size"].notna()))


def with_deaths(long: pd.DataFrame, rng: np.random.Generator, found: float = 1.0) -> pd.DataFrame:
    """Add a row for each death, which says "dead" with chance ``found``, and otherwise "not found"."""
    last = long.groupby("plant", as_index=False)["year"].max()
    dead = last[last["year"] < long["year"].max()]
    dead = dead.assign(year=dead["year"] + 1, status=np.where(rng.random(len(dead)) < found, "dead", "not found"))
    return pd.concat([long.assign(status="alive"), dead], ignore_index=True)


def with_missed_visits(long: pd.DataFrame, rng: np.random.Generator, missed: float, seedlings: bool) -> pd.DataFrame:
    """Each visit is missed with chance ``missed`` and leaves no row. A death is recorded at the next visit.

    ``seedlings`` is whether they can be missed too.
    """
    rows = with_deaths(long, rng)
    dead = rows["status"] == "dead"
    rows.loc[dead, "year"] += rng.geometric(1 - missed, dead.sum()) - 1
    visited = dead | (rng.random(len(rows)) >= missed) | ((rows["seedling"] == 1) & (not seedlings))
    rows = rows[visited & (rows["year"] <= long["year"].max())]
    return rows[rows["plant"].isin(rows.loc[rows["status"] == "alive", "plant"])]
