"""The hindcast on simulated censuses: its predictions by hand, right models, and slips of each kind."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from typer.testing import CliRunner

import ipmstats as ipm
from ipmstats.cli.commands import app
from ipmstats.model.document import as_toml
from tests.censuses import as_transitions, census, growth_rate, kernel, long_run, model, warned

PLANTS = census(1)
TRANSITIONS = {
    "data": {"plants": {"layout": None}},
    "rates": {
        "survival": {"formula": "surv ~ size"},
        "recruit_size": {"formula": "size_next ~ 1", "where": "isna(size)"},
        "establishment": {"estimate": "sum(isna(size)) / sum(seed_count)"},
    },
}


def whole(fit):
    return fit.check().hindcast.query("year == 'all'").set_index("part")


def test_predictions_are_those_of_the_rates_by_hand():
    fit = model(rates={"establishment": {"value": 0.04}}).fit(PLANTS)
    p, table = fit.parameters, fit.check().hindcast.set_index(["part", "year"])
    now, later = (PLANTS[PLANTS["year"] == year] for year in (2003, 2004))
    z, stayed = now["size"], later[later["seedling"] == 0]
    survival = expit(p["survival.Intercept"] + p["survival.size"] * z)
    grown = p["growth.Intercept"] + p["growth.size"] * z
    mean = np.average(grown, weights=survival)
    sd = np.sqrt(np.average((grown - mean) ** 2, weights=survival) + np.exp(2 * p["growth.sigma.Intercept"]))
    seeds = expit(p["flowering.Intercept"] + p["flowering.size"] * z) * np.exp(
        p["seeds.Intercept"] + p["seeds.size"] * z
    )
    expected = {
        "survivors": (len(stayed), survival.sum()),
        "mean size of survivors": (stayed["size"].mean(), mean),
        "SD of size of survivors": (stayed["size"].std(ddof=0), sd),
        "recruits": (later["seedling"].sum(), 0.04 * seeds.sum()),
        "mean size of recruits": (later.query("seedling == 1")["size"].mean(), p["recruit_size.Intercept"]),
    }
    for part, values in expected.items():
        assert list(table.loc[(part, "2003"), ["observed", "predicted"]]) == pytest.approx(values, rel=1e-3), part
    assert table.loc[("survivors", "2003"), "se"] >= np.sqrt((survival * (1 - survival)).sum())


def test_the_three_layouts_give_one_table():
    wide = PLANTS.drop(columns="plot").pivot(index="plant", columns="year")
    wide = wide.set_axis([f"{name}{year}" for name, year in wide.columns], axis="columns").reset_index()
    measures = {name: name + "{year}" for name in ("size", "flowered", "seed_count", "seedling")}
    long = whole(model().fit(PLANTS.drop(columns="plot")))[["observed", "predicted"]]
    for fit in (
        model(data={"plants": {"layout": "wide", "time": None, "measures": measures}}).fit(wide),
        model(**TRANSITIONS).fit(as_transitions(PLANTS).drop(columns="plot")),
    ):
        pd.testing.assert_frame_equal(whole(fit)[["observed", "predicted"]], long, rtol=0.01)


@pytest.mark.parametrize("individuals", [100, 1000])
def test_right_models_are_seldom_flagged(individuals):
    flagged = ["hindcast" in warned(model().fit(census(seed, individuals))) for seed in range(15)]
    assert sum(flagged) <= 1


SLIPS = {
    "a factor left out": ({"paths": {"recruit": {"rate": "seeds * establishment"}}}, "'flowering' were missing"),
    "a factor twice": ({"paths": {"stay": {"rate": "survival * survival"}}}, "'survival' were included once too often"),
    "wrong timing": ({"paths": {"recruit": {"rate": "survival * flowering * seeds * establishment"}}}, "recruits"),
    "a death that is none": ({"paths": {"stay": {"rate": "survival * (1 - flowering)"}}}, "survivors"),
    "only those that grew": ({"rates": {"growth": {"where": "size_next > size"}}}, "mean size of survivors"),
    "recruits a year late": ({"rates": {"recruit_size": {"formula": "size_next ~ 1"}}}, "mean size of recruits"),
    "a table without its small": ({"data": {"plants": {"where": "fillna(size_next, 9) > 2"}}}, "survivors"),
    "a spread too wide": ({"rates": {"growth": {"fixed": {"sigma.Intercept": 0}}}}, "SD of size of survivors"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named(slip):
    changes, words = SLIPS[slip]
    assert words in warned(model(**changes).fit(PLANTS))["hindcast"]


@pytest.mark.parametrize("slip", ["a factor left out", "wrong timing", "only those that grew", "recruits a year late"])
def test_a_gap_is_worth_about_what_mending_it_does(slip):
    wrong = model(**SLIPS[slip][0]).fit(PLANTS)
    mending = float(model().fit(PLANTS).evaluate("lambda")) - float(wrong.evaluate("lambda"))
    assert whole(wrong)["lambda_change"].sum() == pytest.approx(mending, rel=0.3)


def test_a_gap_that_is_real_but_too_small_to_matter_gives_no_warning():
    fit = model(paths={"stay": {"rate": "0.99 * survival"}}).fit(census(2, 20_000))
    survivors = whole(fit).loc["survivors"]
    assert survivors["observed"] - survivors["predicted"] > 3 * survivors["se"]
    assert "hindcast" not in warned(fit)


def test_years_that_differ_more_than_the_model_allows():
    bursts = np.array([0.005, 0.005, 0.185, 0.005, 0.005, 0.005, 0.185, 0.005])
    fit = model().fit(census(3, establishment=bursts))
    assert "recruits differ among years" in warned(fit)["hindcast"]
    true = long_run([kernel(establishment=x) for x in bursts])[1]
    assert whole(fit).loc["recruits", "sigma2_change"] == pytest.approx(true, rel=0.35)


def test_unknown_fates_and_unsurveyed_plots_are_left_out():
    plants = census(4, 2000, plot_seeds=np.zeros(4)).assign(status="alive")
    last = plants.groupby("plant", as_index=False)[["plot", "year"]].max().query("year < 2009")
    plants = pd.concat([plants, last.assign(year=last["year"] + 1, status="dead")])
    plants = plants[(plants["plot"] > 1) | (plants["year"] != 2005)]
    table = {"alive": "status == 'alive'", "dead": "status == 'dead'"}
    fit = model(data={"plants": table}, rates={"establishment": {"value": 0.05}}).fit(plants)
    rows = fit.check().hindcast.set_index(["part", "year"])
    in_reach = len(plants.query("year == 2004 and plot > 1 and status == 'alive'"))
    assert rows.loc[("survivors", "2004"), "n"] == rows.loc[("recruits", "2004"), "n"] == in_reach
    assert "hindcast" not in warned(fit)


@pytest.mark.parametrize("layout", ["long", "transitions"])
def test_fatal_flowering(layout):
    plants = census(5, 2000, fatal=True, establishment=0.25, intervals=4)
    changes = {"rates": {"establishment": {"value": 0.25}, "survival": {"where": "not flowered"}}}
    base = model()
    if layout == "transitions":  # Those that flowered have no fate written.
        plants, base = as_transitions(plants), model(**TRANSITIONS)
        plants["surv"] = plants["surv"].mask(plants["flowered"] == 1)
    forgot = base.replace(**changes)
    assert "(1 - flowering) were missing" in warned(forgot.fit(plants))["hindcast"]
    assert "hindcast" not in warned(forgot.replace(paths={"stay": {"rate": "survival * (1 - flowering)"}}).fit(plants))


def test_a_seed_bank_cannot_be_seen_so_only_too_many_recruits_is_a_fault():
    def with_bank(direct):
        paths = {
            "stay": {"from": "plant", "to": "plant"},
            "recruit": {"from": "plant", "to": "plant", "rate": f"flowering * seeds * {direct}"},
            "bank": {"kind": "birth", "from": "plant", "to": "seed", "rate": "flowering * seeds * 0.1"},
            "emerge": {
                "kind": "survival",
                "from": "seed",
                "to": "plant",
                "rate": "0.3",
                "next": {"size": "recruit_size"},
            },
        }
        return model(stages={"plant": ["size"], "seed": []}, paths=paths).fit(PLANTS)

    assert "hindcast" not in warned(with_bank(0.02))
    assert "cannot be seen" in whole(with_bank(0.02)).loc["recruits", "note"]
    assert "recruits" in warned(with_bank(0.1))["hindcast"]


def test_each_individual_is_predicted_at_its_own_covariates():
    wet, dry = (census(seed, survival=x) for seed, x in ((6, 0.6), (7, -0.6)))
    plants = pd.concat([wet.assign(habitat="wet"), dry.assign(habitat="dry", plant=dry["plant"] + 10**6)])
    fit = model(covariates={"habitat": "dry"}, rates={"survival": {"formula": "survived ~ size + habitat"}}).fit(plants)
    assert whole(fit).loc["survivors", "predicted"] == pytest.approx(whole(fit).loc["survivors", "observed"], abs=0.01)
    assert "hindcast" not in warned(fit)


def test_tables_that_share_no_ids_say_what_cannot_be_checked_and_check_the_rest():
    rows = as_transitions(census(8, fatal=True, establishment=0.25, intervals=3)).drop(columns=["plant", "plot"])
    rates = {name: {"data": "fates"} for name in ("survival", "growth", "recruit_size")}
    rates |= {"flowering": {"data": "flowers"}, "seeds": {"data": "flowers"}, "establishment": {"value": 0.25}}
    tables = {"fates": rows[rows["flowered"] != 1], "flowers": rows.dropna(subset="size")}
    split = model(**TRANSITIONS).replace(
        data={"plants": None, "fates": {}, "flowers": {}},
        rates=rates,
        paths={"stay": {"rate": "survival * (1 - flowering)"}},
    )
    table = whole(split.fit(tables))
    assert table.loc[["survivors", "recruits"], "note"].str.contains("share no ids").all()
    assert table.loc["mean size of survivors", "n"] == (rows["surv"] == 1).sum()
    assert "hindcast" not in warned(split.fit(tables))


def test_a_what_if_keeps_the_warnings_of_its_fit_and_a_mended_model_loses_them(tmp_path):
    wrong, right = model(**SLIPS["a factor left out"][0]).fit(PLANTS), model().fit(PLANTS)
    assert "hindcast" in warned(wrong.replace(states={"size": {"points": 60}}))
    assert "hindcast" not in warned(wrong.replace(paths={"recruit": {"rate": "flowering * seeds * establishment"}}))
    assert "hindcast" not in warned(right.replace(rates={"establishment": {"value": 0.5}}, scale={"survival": 0.5}))
    wrong.save(tmp_path / "fit.ipm")
    assert warned(ipm.load(tmp_path / "fit.ipm"))["hindcast"] == warned(wrong)["hindcast"]


def test_the_commands_give_the_table_and_the_warning(tmp_path):
    PLANTS.to_csv(tmp_path / "c.csv", index=False)
    wrong = model(**SLIPS["a factor left out"][0]).replace(data={"plants": {"file": "c.csv"}})
    (tmp_path / "m.toml").write_text(as_toml(wrong.to_dict()))
    run, check = (
        json.loads(CliRunner().invoke(app, [x, str(tmp_path / "m.toml"), "--json"]).stdout) for x in ("run", "check")
    )
    assert [x["code"] for x in run["warnings"]].count("hindcast") == 1
    (recruits,) = (row for row in check["hindcast"] if (row["part"], row["year"]) == ("recruits", "all"))
    assert recruits["observed"] == PLANTS["seedling"].sum() < recruits["predicted"]


@functools.cache
def small():
    plants = census(9, 150, intervals=3)
    return plants, whole(model(rates={"establishment": {"value": 0.05}}).fit(plants))


@settings(max_examples=5)
@given(st.randoms(use_true_random=False), st.integers(-1000, 1000))
def test_the_order_of_rows_and_the_numbers_of_years_and_ids_change_nothing(random, shift):
    plants, expected = small()
    other = plants.sample(frac=1, random_state=random.randrange(2**31))
    other = other.assign(year=other["year"] + shift, plant=other["plant"] * 7 + shift)
    found = whole(model(rates={"establishment": {"value": 0.05}}).fit(other))
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_the_simulated_truth_is_the_one_that_these_tests_assume():
    assert float(model().fit(census(10, 10_000)).evaluate("lambda")) == pytest.approx(growth_rate(kernel()), abs=0.01)
