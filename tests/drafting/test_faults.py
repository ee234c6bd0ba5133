"""Censuses with the faults and habits of real field sheets: the draft is right, or asks what is the cause."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from benchmarks.census_forms import Form, population
from benchmarks.drafts import outcome, right_growth_rate
from ipmstats.drafting.draft import Drafter
from tests import censuses
from tests.drafting.test_readings import DEATHS, PLANTS, asked, growth_rate
from tests.drafts import draft_for, fit_of

YEAR, RIGHT = PLANTS["year"], pytest.approx(right_growth_rate(PLANTS), abs=0.015)
CHANCE = np.random.default_rng(1).random(len(PLANTS))
HEIGHTS = PLANTS.assign(size=np.exp(PLANTS["size"]).round(2)).rename(columns={"size": "height"})
ROWS = censuses.as_transitions(PLANTS)


def wide(table, headings):
    return table.pivot(index="plant", columns="year", values="height").set_axis(headings, axis=1).reset_index()


def summary(table, folder, **answers):
    return " ".join(draft_for(table, folder, **answers).summary)


def test_a_change_of_units_is_the_only_question_and_its_remedy_works(tmp_path):
    table = HEIGHTS.assign(height=HEIGHTS["height"] * np.where(YEAR == 2005, 10, 1))
    assert asked(table, tmp_path) == {"census": ["real"]}
    assert growth_rate(table, tmp_path, size="log(height / where(year >= 2005, 10, 1))") == RIGHT


def test_an_unfinished_census_is_real_or_is_left_out(tmp_path):
    table = PLANTS[(YEAR < 2005) | (CHANCE < 0.5)]
    assert asked(table, tmp_path) == {"census": ["real", "omit"]}
    assert "incomplete-census" in censuses.warned(fit_of(draft_for(table, tmp_path, census="real"), tmp_path))
    assert growth_rate(table, tmp_path, census="omit") == pytest.approx(
        right_growth_rate(PLANTS[YEAR < 2004]), abs=0.015
    )


UNMEASURED = HEIGHTS["height"].astype(object).mask(CHANCE < 0.15, "NM")


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (HEIGHTS.assign(height=UNMEASURED.replace({"NM": -1})), "height:-1"),
        (wide(HEIGHTS.assign(height=UNMEASURED), [f"h{x}" for x in range(2001, 2006)]), "h:NM"),
    ],
    ids=["long", "wide"],
)
def test_a_code_may_mean_alive_and_not_measured(table, key, tmp_path):
    assert asked(table, tmp_path)[key][0] == "alive"
    assert growth_rate(table, tmp_path, **{key: "alive"}) == RIGHT


def test_the_unmeasured_are_alive_beside_blank_rows_for_the_dead(tmp_path):
    table = pd.concat([HEIGHTS.assign(height=UNMEASURED), DEATHS])
    assert growth_rate(table, tmp_path, **{"height:NM": "alive"}) == RIGHT


def test_rare_comments_behave_like_common_ones(tmp_path):
    notes = np.select([CHANCE < 0.1, CHANCE < 0.12], ["cropped", "trodden"], "").astype(object)
    table = HEIGHTS.assign(note=notes, height=HEIGHTS["height"].mask(CHANCE < 0.12))
    last = table.index[(YEAR == 2003) & table["plant"].isin(DEATHS.query("year == 2004")["plant"])][:2]
    table.loc[last, ["height", "note"]] = [np.nan, "snapped"]
    assert list(asked(table, tmp_path)) == ["note:cropped"]
    assert growth_rate(table, tmp_path, **{"note:cropped": 1}) == RIGHT


def test_a_size_of_zero_in_the_living_is_not_called_unknown(tmp_path):
    table = pd.concat([HEIGHTS.assign(s="alive", height=HEIGHTS["height"] * (CHANCE > 0.15)), DEATHS.assign(s="dead")])
    assert asked(table, tmp_path) == {"height:0": ["alive", "dormant"]}
    fit = fit_of(draft_for(table, tmp_path, **{"height:0": 1}), tmp_path)
    assert "unknown-status" not in censuses.warned(fit)
    assert float(fit.evaluate("lambda")) == RIGHT


def test_seedlings_that_are_not_measured_get_a_stage(tmp_path):
    new = PLANTS["seedling"] == 1
    table = HEIGHTS.assign(s=np.where(new, "seedling", "alive"), height=HEIGHTS["height"].mask(new))
    assert growth_rate(pd.concat([table, DEATHS.assign(s="dead")]).drop(columns="seedling"), tmp_path) == RIGHT


def test_those_that_flower_unmeasured_and_die_get_a_stage(tmp_path):
    plants = censuses.census(0, 1200, 4, fatal=True, establishment=0.12).drop(columns=["plot", "seedling"])
    spent = plants["flowered"] == 1
    table = plants.assign(size=plants["size"].mask(spent), flowered=np.where(spent, "G", "V"))
    table = table.rename(columns={"flowered": "s"})
    assert asked(table, tmp_path)["s:G"][0] == "flowered"
    found = growth_rate(table, tmp_path, output="seed_count", **{"s:G": 1})
    assert found == pytest.approx(growth_rate(plants, tmp_path), abs=0.015)


@pytest.mark.parametrize("dropped", [[], ["plant"]])
def test_an_unknown_fate_is_asked_about(dropped, tmp_path):
    lost = (np.random.default_rng(0).random(len(ROWS)) < 0.12) & ROWS["size"].notna()
    table = ROWS.assign(size_next=ROWS["size_next"].mask(lost), fate=ROWS["surv"].mask(lost, 9))
    table = table.drop(columns=["surv", *dropped])
    assert asked(table, tmp_path)["fate:9"][0] == "missed"
    assert growth_rate(table, tmp_path, **{"fate:9": "missed"}) == RIGHT


def test_a_small_output_is_no_mark_of_recruits(tmp_path):
    rows = ROWS.dropna(subset="size").drop(columns=["plant", "flowered"])
    rows = rows.assign(seed_count=np.where(rows["size"] < 1, 1, rows["seed_count"] // 8 * 2))
    assert asked(rows, tmp_path)["recruit"] == ["none"]


def test_treatments_are_mentioned_and_any_column_can_be_set(tmp_path):
    other = censuses.census(1, 600, 4, survival=-0.7).drop(columns="plot")
    table = pd.concat([PLANTS.assign(treatment="a"), other.assign(treatment="b", plant=other["plant"] + 10**4)])
    assert "--set each=treatment" in summary(table, tmp_path)
    assert tomllib.loads(draft_for(table, tmp_path, each="treatment").text)["each"] == "treatment"
    assert "Output is `my count`" in summary(PLANTS.assign(**{"my count": 3}), tmp_path, output="my count")
    with pytest.raises(ipm.ModelError, match="no column 'seeds'"):
        draft_for(PLANTS, tmp_path, output="seeds")


def test_a_heading_that_changes_between_files(tmp_path):
    for year, rows in HEIGHTS.groupby("year"):
        names = {"height": "Ht (cm)", "plant": "tag"} if year > 2003 else {}
        rows.drop(columns="year").rename(columns=names).to_csv(tmp_path / f"c{year}.csv", index=False)
    drafter = Drafter("c*.csv", tmp_path)
    assert [question.key for question in drafter.draft().questions] == ["headings"]
    assert float(fit_of(drafter.draft({"headings": "same"}), tmp_path).evaluate("lambda")) == RIGHT


@pytest.mark.parametrize("columns", [["year", "plant", "size", "flowered"], ["size", "seeds", "mass"]])
def test_tables_of_different_things_are_not_stacked(columns, tmp_path):
    table = PLANTS.assign(died=CHANCE < 0.2, flowered=CHANCE > 0.7, seeds=3, mass=CHANCE)
    table[["year", "plant", "size", "died"]].to_csv(tmp_path / "fates.csv", index=False)
    table[columns].to_csv(tmp_path / "flowers.csv", index=False)
    with pytest.raises(ipm.DataError, match=r"not successive censuses.*only fates.csv has died.*Several tables"):
        Drafter("f*.csv", tmp_path)
    Drafter("f*.csv", tmp_path, {"time": "part"})


def test_parts_of_one_table_are_stacked_though_one_has_notes(tmp_path):
    PLANTS.query("plant % 2 == 0").to_csv(tmp_path / "north.csv", index=False)
    PLANTS.query("plant % 2 == 1").assign(notes="seen").to_csv(tmp_path / "south.csv", index=False)
    assert f"{len(PLANTS):,} records" in " ".join(Drafter("*th.csv", tmp_path).draft().summary)


def test_no_census_of_a_wide_sheet_is_dropped_for_its_heading(tmp_path):
    assert growth_rate(wide(HEIGHTS, ["Jun-01", "Jul-02", "Jun-03", "Jun-04", "Aug-05"]), tmp_path) == RIGHT
    table = wide(HEIGHTS, ["ht2001", "ht2002", "ht2003", "ht2004", "Height 2005"])
    assert list(asked(table, tmp_path)) == ["headings"]
    assert f"{len(PLANTS):,} records" in summary(table, tmp_path, headings=1)


@pytest.mark.parametrize(("rename", "words"), [({"sise": "z"}, "no column 'sise'"), ({"size": "year"}, "two columns")])
def test_a_rename_that_cannot_be_done_is_refused(rename, words):
    with pytest.raises(ipm.DataError, match=words):
        censuses.model(data={"plants": {"rename": rename}}).fit(PLANTS)


def test_rows_with_no_id_are_asked_about(tmp_path):
    table = PLANTS.assign(plant=PLANTS["plant"].mask(PLANTS["seedling"] == 1))
    assert "untagged" in asked(table, tmp_path)


def test_the_counts_are_the_models(tmp_path):
    table = PLANTS.assign(plot=PLANTS["plant"] % 6).query("plot > 1 or year < 2004")
    deaths = DEATHS.query("plant % 6 > 1 or year < 2004")
    assert f"and {len(deaths):,} died" in summary(table, tmp_path)


def test_shrinking_and_damage_are_not_reproduction(tmp_path):
    rows = ROWS.drop(columns=["flowered", "seed_count", "surv"])
    fate = np.select([rows["size_next"].isna(), rows["size_next"] < rows["size"]], ["dead", "smaller"], "larger")
    assert "No column records reproduction" in summary(rows.assign(fate=fate), tmp_path)
    table = PLANTS.assign(x=PLANTS["flowered"] * (1 + (60 * CHANCE).astype(int))).drop(
        columns=["flowered", "seed_count"]
    )
    assert asked(table, tmp_path) == {"output": ["none", "x"]}


def test_two_digit_headings_give_yearly_rates(tmp_path):
    table = wide(HEIGHTS, ["h00", "h04", "h08", "h12", "h16"])
    assert "from 2000 to 2016. Intervals are of 4 years." in summary(table, tmp_path)


def test_zeros_before_recruitment_are_not_deaths(tmp_path):
    fit = fit_of(draft_for(wide(HEIGHTS, [f"a{x}" for x in range(2001, 2006)]).fillna(0), tmp_path), tmp_path)
    assert "dead-then-alive" not in censuses.warned(fit)
    assert float(fit.evaluate("lambda")) == RIGHT


def test_the_product_of_unrelated_parts_is_offered(tmp_path):
    count = 1 + np.random.default_rng(0).poisson(HEIGHTS["height"] / 8)
    table = HEIGHTS.assign(a=count, b=HEIGHTS["height"] / count).drop(columns="height")
    assert asked(table, tmp_path)["size"][0] in ("log(a * b)", "log(b * a)")


@pytest.mark.parametrize(
    "seed", [68, 135, 137, 97], ids=["spaces in notes", "spaces in headings", "sparse rows", "year of tagging"]
)
def test_forms_whose_header_or_census_is_easily_mistaken(seed):
    plants = population()
    verdict, details = outcome(Form.random(seed).write, plants, right_growth_rate(plants))
    assert verdict == "right", details
