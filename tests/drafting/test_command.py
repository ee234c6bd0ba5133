"""``ipmstats init``: its files, its questions, and censuses kept in several files or sheets."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from ipmstats.cli import drafting
from ipmstats.cli.commands import app
from tests import censuses

PLANTS = censuses.census(0, 400, 3).drop(columns="plot")
SPLIT = PLANTS["size"] / 2 + np.random.default_rng(0).normal(0, 0.3, len(PLANTS))
TWO_SIZES = PLANTS.assign(a=np.exp(SPLIT), b=np.exp(PLANTS["size"] - SPLIT)).drop(columns="size")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(*arguments):
    return CliRunner().invoke(app, list(arguments))


def results(model):
    return json.loads(invoke("run", model, "--metric", "lambda", "--json").stdout)


def growth_rate(model):
    return results(model)["metrics"]["lambda"]["estimate"]


@pytest.fixture
def expected():
    PLANTS.to_csv("plain.csv", index=False)
    shown = invoke("init", "plain.csv").stdout
    assert f"{len(PLANTS):,} records of {PLANTS['plant'].nunique():,} individuals" in shown
    assert f"{PLANTS['seedling'].sum():,} are recruits" in shown
    return growth_rate("plain.toml")


def test_a_question_is_answered_in_the_file_by_a_flag_or_in_a_terminal(expected, tmp_path, monkeypatch):
    TWO_SIZES.to_csv("c.csv", index=False)
    assert "[size]" in invoke("init", "c.csv").stdout
    refused, text = invoke("run", "c.toml"), (tmp_path / "c.toml").read_text()
    assert refused.exit_code == 2 and "data.plants.columns.size" in refused.stderr
    (tmp_path / "c.toml").write_text(text.replace('"SUPPLY"', re.search(r'1\. (".*?")', text)[1]))
    invoke("init", "c.csv", "--out", "flag.toml", "--set", "size=log(a * b)")
    replies = iter(["9", "log(nothing)", "1"])
    monkeypatch.setattr("builtins.input", lambda _: next(replies))
    for stream in (sys.stdin, sys.stdout):
        monkeypatch.setattr(type(stream), "isatty", lambda _: True)
    drafting.init([tmp_path / "c.csv"], tmp_path / "asked.toml", [])
    assert [growth_rate(f"{x}.toml") for x in ("c", "flag", "asked")] == pytest.approx([expected] * 3, abs=1e-6)


def test_a_file_or_a_sheet_for_each_census(expected):
    with pd.ExcelWriter("book.xlsx", engine="openpyxl") as book:
        for year, rows in PLANTS.groupby("year"):
            rows.drop(columns="year").to_csv(f"visit{year - 2000}.csv", index=False)
            rows.drop(columns="year").to_excel(book, sheet_name=f"Census {year}", index=False)
    invoke("init", *(f"visit{k}.csv" for k in range(1, 5)), "--out", "list.toml")
    invoke("init", "visit*.csv")
    invoke("init", "book.xlsx")
    assert [growth_rate(f"{x}.toml") for x in ("list", "visit", "book")] == pytest.approx([expected] * 3, abs=1e-6)


@pytest.mark.parametrize("form", ["files", "one file", "transitions"])
def test_uneven_intervals_give_yearly_rates(form):
    rng, n = np.random.default_rng(0), 2000
    when, size, alive, visits = 2000 + rng.random(n), rng.normal(4, 0.7, n), np.ones(n, dtype=bool), []
    for census, start in enumerate((2000, 2004, 2011)):
        years = start + 2 * rng.random(n) - when if census else np.zeros(n)
        when, size = when + years, size + rng.normal(0.02 * years, 0.03 * np.sqrt(years))
        before, alive = alive, alive & (rng.random(n) < 0.96**years)
        dates = (pd.Timestamp("2000-01-01") + pd.to_timedelta((when - 2000) * 365.25, "D")).date
        visit = {"stem": np.arange(n), "date": dates, "status": np.where(alive, "A", "D")}
        visits.append(pd.DataFrame(visit | {"dbh": np.where(alive, np.exp(size).round(1), np.nan)})[before])
    if form == "files":
        for k, visit in enumerate(visits):
            visit.to_csv(f"trees{k + 1}.csv", index=False)
    elif form == "one file":
        pd.concat(visits).to_csv("trees.csv", index=False)
    else:
        pairs = visits[0].merge(visits[1], on="stem", suffixes=("0", "1"))
        pairs.to_csv("trees.csv", index=False)
    invoke("init", "trees*.csv" if form == "files" else "trees.csv", "--set", "recruit=none")
    rates = {name: rate["parameters"] for name, rate in results("trees.toml")["rates"].items()}
    assert 1 / (1 + np.exp(-rates["survival"]["Intercept"] - 4 * rates["survival"]["size"])) == pytest.approx(
        0.96, abs=0.007
    )
    assert rates["growth"]["Intercept"] + 4 * (rates["growth"]["size"] - 1) == pytest.approx(0.02, abs=0.002)
