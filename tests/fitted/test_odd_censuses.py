"""Faults of one census, which a year effect would absorb in any model."""

import numpy as np
import pandas as pd
import pytest

from tests import censuses

PLANTS = censuses.census(3, 600, 4)
YEAR, CODES = PLANTS["year"], {"odd-year", "changed-ids", "incomplete-census", "recruits-stop"}
CHANCE = np.random.default_rng(0).random(len(PLANTS))


def warned(table, **keys):
    found = censuses.warned(censuses.model(data={"plants": keys}).fit(table))
    return {code: found[code] for code in CODES & found.keys()}


def retagged():
    changed = (CHANCE < 0.06) & PLANTS["plant"].duplicated()
    tags = PLANTS["plant"] + 10**4 * changed.groupby(PLANTS["plant"]).cumsum()
    return PLANTS.assign(plant=tags, was=tags.groupby(PLANTS["plant"]).shift().where(changed))


FAULTS = {
    "millimetres from then on": (PLANTS.assign(size=PLANTS["size"] + 2.3 * (YEAR > 2003)), "odd-year", "from 2003"),
    "inches at first": (PLANTS.assign(size=PLANTS["size"] - 0.93 * (YEAR < 2002)), "odd-year", "from 2001"),
    "one year": (PLANTS.assign(size=PLANTS["size"] + 0.93 * (YEAR == 2003)), "odd-year", "units"),
    "padding": (
        PLANTS.assign(plant=[f"A{x:03}" if y < 2003 else f"a-{x}" for x, y in zip(PLANTS["plant"], YEAR, strict=True)]),
        "changed-ids",
        "spelled",
    ),
    "new numbers": (PLANTS.assign(plant=PLANTS["plant"] + 10**4 * (YEAR > 2002)), "changed-ids", "of 2002"),
    "a column of old tags": (retagged(), "changed-ids", "'was'"),
    "unfinished": (PLANTS[(YEAR < 2005) | (CHANCE < 0.65)], "incomplete-census", "year < 2004"),
    "no more tagging": (
        PLANTS[YEAR.groupby(PLANTS["plant"]).transform("min") < 2004],
        "recruits-stop",
        "year < 2004",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_cause_is_named(name):
    table, code, words = FAULTS[name]
    found = warned(table)
    assert list(found) == [code]
    assert words in found[code]


@pytest.mark.parametrize("name", ["unfinished", "no more tagging"])
def test_the_remedy_ends_the_warning(name):
    assert not warned(FAULTS[name][0], where=FAULTS[name][2])


def test_the_factor_is_given_for_a_logged_size():
    table = PLANTS.assign(height=np.exp(PLANTS["size"]) * np.where(YEAR > 2003, 10, 1)).drop(columns="size")
    factor = warned(table, columns={"size": "log(height)"})["odd-year"].split(" times as large")[0].split()[-1]
    assert float(factor) == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_years_that_merely_differ_are_not_warned_of(seed):
    rng = np.random.default_rng(seed)
    years = {"survival": rng.normal(0, 0.3, 6), "growth": rng.normal(0, 0.15, 6), "seeds": rng.normal(0, 0.5, 6)}
    assert not warned(censuses.census(seed, 600, 6, **years))


def test_recorded_deaths_and_a_drought_in_the_middle_are_believed():
    assert not warned(censuses.census(0, 600, 4, survival=[0, -2, 0, 0]))
    plants = censuses.census(0, 600, 4, survival=[0, 0, 0, -2])
    last = plants.groupby("plant", as_index=False)["year"].max().query("year < 2005")
    table = pd.concat([plants.assign(s=1), last.assign(year=last["year"] + 1, s=0)])
    assert not warned(table, alive="s == 1", dead="s == 0")
