"""Drafts for censuses that record death in different ways."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from ipmstats.census.draft import Draft

import ipmstats as ipm

PLANTS = pd.read_csv(ipm.datasets.example("perennial").with_suffix(".csv"))
LAST = PLANTS.groupby("plant", as_index=False)["year"].max().query("year < 2019")
DEATHS = LAST.assign(year=LAST["year"] + 1)


def growth_rate(census, tmp_path):
    census.to_csv(tmp_path / "c.csv", index=False)
    draft = Draft(tmp_path / "c.csv", str(tmp_path / "c.csv"))
    return draft.needs or float(ipm.Model(**tomllib.loads(draft.text)).fit().evaluate("lambda"))


def test_each_way_gives_the_same_lambda(tmp_path):
    expected = growth_rate(PLANTS, tmp_path)
    stages = PLANTS.assign(status=np.where(PLANTS["seedling"], "seedling", "adult")).drop(columns="seedling")
    for census in (
        pd.concat([stages, DEATHS.assign(status="dead")]),
        pd.concat([PLANTS.assign(status=1), DEATHS.assign(status=0)]),
        pd.concat([PLANTS.assign(status=0), DEATHS.assign(status=1)]),
    ):
        assert growth_rate(census, tmp_path) == pytest.approx(expected, rel=1e-9)


def test_a_draft_in_which_nobody_dies_asks_how_deaths_are_recorded(tmp_path):
    everyone = PLANTS.set_index(["plant", "year"]).unstack().stack(future_stack=True).reset_index()
    born = everyone["year"] >= everyone["plant"].map(PLANTS.groupby("plant")["year"].min())
    assert "nobody dies" in growth_rate(everyone[born].fillna({"leaf_area": 0}), tmp_path)[0]


def test_a_few_unreadable_cells_do_not_change_the_guesses(tmp_path):
    PLANTS.to_csv(tmp_path / "a.csv", index=False)
    PLANTS.assign(leaf_area=PLANTS["leaf_area"].astype(object).mask(PLANTS.index == 7, "12+3")).to_csv(
        tmp_path / "b.csv", index=False
    )
    clean, slipped = (Draft(tmp_path / name, "c.csv") for name in ("a.csv", "b.csv"))
    assert "row 9" in slipped.needs[0]
    assert tomllib.loads(slipped.text) | {"name": "a"} == tomllib.loads(clean.text)
