"""What a draft makes of a census, against the simulator that made it."""

import contextlib
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from benchmarks.census_forms import Form, population
from benchmarks.drafts import outcome, right_growth_rate
from ipmstats.drafting.draft import Drafter
from tests import censuses
from tests.drafts import draft_for, drafted_fit, fit_of

PLANTS = censuses.census(0, 600, 4).drop(columns="plot")
LAST = PLANTS.groupby("plant", as_index=False)["year"].max().query("year < 2005")
DEATHS = LAST.assign(year=LAST["year"] + 1)


def growth_rate(table, folder, **answers):
    return float(drafted_fit(table, folder, **answers).evaluate("lambda"))


def numbered(table):
    return table.set_axis([f"V{k + 1}" for k in range(table.shape[1])], axis="columns")


def asked(table, folder):
    return {x.key: [value for value, _ in x.candidates] for x in draft_for(table, folder).questions}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return growth_rate(PLANTS, tmp_path_factory.mktemp("plain"))


def test_the_plain_census_gives_the_right_models_growth_rate(expected):
    assert expected == pytest.approx(right_growth_rate(PLANTS), abs=0.005)


SAME = {
    "numbered": numbered(PLANTS),
    "words": pd.concat([PLANTS.assign(s="elossa"), DEATHS.assign(s="poissa")]),
    "1 for alive": numbered(pd.concat([PLANTS.assign(s=1), DEATHS.assign(s=0)])),
    "1 for dead": numbered(pd.concat([PLANTS.assign(s=0), DEATHS.assign(s=1)])),
    "a code for size": pd.concat([PLANTS, DEATHS.assign(size=-999)]),
    "a blank row": pd.concat([PLANTS, DEATHS]),
    "the dead measured": pd.concat([PLANTS.assign(s="A"), DEATHS.assign(s="D", size=2.0)]),
    "the fate to come": PLANTS.assign(f=PLANTS["year"] != PLANTS["plant"].map(LAST.set_index("plant")["year"])),
    "row numbers": numbered(PLANTS.reset_index()),
    "tags within plots": numbered(PLANTS.assign(plant=PLANTS["plant"] // 4, plot=PLANTS["plant"] % 4)),
    "unmarked recruits": PLANTS.drop(columns="seedling"),
    "last year's size": PLANTS.assign(z=PLANTS.groupby("plant")["size"].shift()),
    "ages beside numbered censuses": numbered(
        PLANTS.assign(age=PLANTS.groupby("plant").cumcount() + 1, year=PLANTS["year"] - 2000).iloc[:, ::-1]
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_another_way_of_writing_it_gives_the_same(name, expected, tmp_path):
    assert growth_rate(SAME[name], tmp_path) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("layout", ["long", "wide", "transitions", "arrivals"])
@pytest.mark.parametrize("language", ["Finnish", "Chinese"])
def test_generated_forms(layout, language):
    plants = population()
    form = Form.random(len(layout + language), layout=layout, language=language)
    verdict, details = outcome(form.write, plants, right_growth_rate(plants))
    assert verdict == "right", details


def test_transitions_are_told_from_the_next_row_and_a_count_from_a_length(tmp_path):
    rows = censuses.as_transitions(PLANTS).dropna(subset="size")
    rows = rows.assign(stalk=rows["flowered"] * np.random.default_rng(0).uniform(20, 60, len(rows)))
    model = drafted_fit(numbered(rows.fillna({"size_next": 0})), tmp_path).model.to_dict()
    table, rates = model["data"]["plants"], model["rates"]
    assert (table["id"], table["time"], table.get("layout")) == ("V1", "V2", None)
    assert (table["columns"]["size"], table["columns"]["size_next"], table["missing"]) == ("V3", "V6", {"V6": [0]})
    assert [rates[x]["formula"].split()[0] for x in ("survival", "flowering", "fecundity")] == ["V7", "V4", "V5"]


def test_a_new_adult_is_not_a_recruit(expected, tmp_path):
    adults = PLANTS[(PLANTS["year"] >= 2003) & PLANTS["plant"].isin(PLANTS.query("year == 2003 and size > 3")["plant"])]
    table = pd.concat([PLANTS, adults.assign(plant=adults["plant"] + 10**4)])
    for each in (table, table.drop(columns="seedling")):
        fit = drafted_fit(each, tmp_path)
        assert fit.rates["recruit_size"].n == pytest.approx(PLANTS["seedling"].sum(), rel=0.01)


def test_with_no_column_for_reproduction_recruits_are_per_adult(expected, tmp_path):
    draft = draft_for(PLANTS.drop(columns=["flowered", "seed_count"]), tmp_path)
    assert "recruits per adult" in " ".join(draft.summary)
    assert float(fit_of(draft, tmp_path).evaluate("lambda")) == pytest.approx(expected, abs=0.01)


def test_a_census_with_no_recruits_says_so_when_it_runs(tmp_path):
    fit = drafted_fit(PLANTS[PLANTS["plant"] < 600], tmp_path)
    assert "no-births" in censuses.warned(fit)


def test_size_from_two_measurements_is_asked_for_and_a_rough_gauge_is_not(tmp_path):
    rng = np.random.default_rng(0)
    split = PLANTS["size"] / 2 + rng.normal(0, 0.3, len(PLANTS))
    parts = PLANTS.assign(a=np.exp(split), b=np.exp(PLANTS["size"] - split)).drop(columns="size")
    assert asked(parts, tmp_path)["size"][0] in ("log(a * b)", "log(b * a)")
    gauge = PLANTS.rename(columns={"size": "a"}).assign(b=1 + rng.poisson(np.exp(PLANTS["size"] / 2)))
    assert not asked(gauge, tmp_path)


def _with_gaps():
    later = PLANTS["year"] > PLANTS.groupby("plant")["year"].transform("min")
    inside = later & (PLANTS["year"] < PLANTS.groupby("plant")["year"].transform("max"))
    return inside & (np.random.default_rng(0).random(len(PLANTS)) < 0.2)


def test_a_code_from_which_many_return_is_asked_about_unless_its_word_is_known(expected, tmp_path):
    gaps = _with_gaps()
    table = PLANTS.assign(s="seen")
    table.loc[gaps, ["size", "flowered", "seed_count"]] = np.nan
    unknown, named = (
        pd.concat([table.assign(s=table["s"].mask(gaps, x)), DEATHS.assign(s="dead")]) for x in ("U", "dormant")
    )
    assert asked(unknown, tmp_path) == {"s:U": ["missed", "dormant", "alive"]}
    fit = drafted_fit(named, tmp_path)
    assert "asleep" in fit.model.to_dict()["stages"]
    assert float(fit.evaluate("lambda")) == pytest.approx(growth_rate(unknown, tmp_path, **{"s:U": 2}))
    assert float(fit.evaluate("lambda")) == pytest.approx(expected, abs=0.015)


def test_parents_that_were_not_visited_are_allowed_for(tmp_path):
    plants = censuses.census(0, 2000).drop(columns="plot")
    last = plants.groupby("plant", as_index=False)["year"].max().query("year < 2009")
    table = pd.concat([plants.assign(s="alive"), last.assign(year=last["year"] + 1, s="dead")], ignore_index=True)
    missed = (np.random.default_rng(0).random(len(table)) < 0.25) & (table["year"] > 2001) & (table["seedling"] != 1)
    table["year"] += missed & (table["s"] == "dead")
    table = table[~(missed & (table["s"] == "alive")) & (table["year"] <= 2009)]
    assert asked(table, tmp_path)["unseen"][0] == "unvisited"
    assert growth_rate(table, tmp_path, unseen=1) == pytest.approx(right_growth_rate(plants), abs=0.012)


def test_species_get_a_result_each(tmp_path):
    other = censuses.census(1, 600, 4, survival=-1).drop(columns="plot")
    table = pd.concat([PLANTS.assign(sp="Poa alpina"), other.assign(sp="Poa annua")])
    model = ipm.Model(**tomllib.loads(draft_for(table, tmp_path).text))
    found = [float(fit.evaluate("lambda")) for fit in model.fit_each(data_dir=tmp_path).values()]
    assert found == pytest.approx([right_growth_rate(x) for x in (PLANTS, other)], abs=0.01)
    assert "each" in asked(numbered(table.replace({"Poa alpina": 1, "Poa annua": 2})), tmp_path)


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (PLANTS[PLANTS["plant"].isin(PLANTS.query("year == 2005")["plant"])], "dead"),
        (PLANTS.drop(columns="plant"), "layout"),
        (numbered(PLANTS.pivot(index="plant", columns="year", values="size").reset_index()), "layout"),
        (censuses.as_transitions(PLANTS).drop(columns=["plant", "surv"]), "survived"),
    ],
    ids=["nobody dies", "no id", "wide with no years", "no fate"],
)
def test_what_the_values_cannot_say_is_asked_and_the_model_does_not_run(table, key, tmp_path):
    draft = draft_for(table, tmp_path)
    (tmp_path / "model.toml").write_text(draft.text)
    assert key in [question.key for question in draft.questions]
    with pytest.raises(ipm.ModelError, match="question open"):
        ipm.Model.from_file(tmp_path / "model.toml")


def test_a_draft_that_fails_the_hindcast_does_not_run(tmp_path):
    draft = draft_for(PLANTS, tmp_path, survived="survived * (size > 2)")
    assert [question.key for question in draft.questions] == ["trial"]


def test_a_few_unreadable_cells_are_named_and_change_little(expected, tmp_path):
    draft = draft_for(PLANTS.assign(size=PLANTS["size"].astype(object).mask(PLANTS.index == 7, "12+3")), tmp_path)
    assert "12+3 in 'size' (1)" in " ".join(draft.text.replace("#", "").split())
    assert float(fit_of(draft, tmp_path).evaluate("lambda")) == pytest.approx(expected, abs=0.002)


def test_awkward_names_are_quoted_and_change_nothing(expected, tmp_path):
    names = {"size": 'Leaf area ("cm²") #1', "year": "Census year", "seed_count": "seeds \\ plant's"}
    assert growth_rate(PLANTS.rename(columns=names), tmp_path) == pytest.approx(expected, rel=1e-9)


NAMES = ["id", "year", "size", "sizeNext", "surv", "status", "seeds", "h_98", "h_99", "a`b", "", "recruit", "plot"]
CELLS = ["0", "1", "2", "2.5", "-999", "2001", "", "dead", "alive", "1/2/2003"]


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(NAMES), min_size=1, max_size=6),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=6, max_size=6), min_size=1, max_size=12),
)
def test_any_file_gives_a_draft_in_valid_toml_or_our_own_error(tmp_path, names, rows):
    (tmp_path / "c.csv").write_text("\n".join(",".join(row[: len(names)]) for row in [names, *rows]))
    with contextlib.suppress(ipm.IpmError):
        assert tomllib.loads(Drafter("c.csv", tmp_path).draft().text)["format"] == 1


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6))
def test_any_damage_to_a_census_gives_a_draft_or_our_own_error(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = Form.random(seed).table(
        censuses.census(seed, int(rng.choice([5, 15, 40])), int(rng.integers(1, 4)), np.zeros(2))
    )
    table = table.loc[:, rng.random(table.shape[1]) < 0.85].astype(object)
    table.mask(rng.random(table.shape) < rng.choice([0, 0.02, 0.3]), rng.choice(CELLS)).to_csv(
        tmp_path / "c.csv", index=False
    )
    with contextlib.suppress(ipm.IpmError):
        assert tomllib.loads(Drafter("c.csv", tmp_path).draft().text)["format"] == 1
