"""The answer in words, the order of warnings, and the methods."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from ipmstats.api.outcome import outcome_of
from ipmstats.cli.printing import say_warnings
from ipmstats.errors import Notice
from ipmstats.report.answer import answer_of
from ipmstats.report.methods import methods_of
from ipmstats.report.paper_tables import rounded
from ipmstats.report.ranking import ranked

NOTICES = [
    Notice("mesh-chosen", "A mesh was chosen."),
    Notice("few-draws", "Few."),
    Notice("a-new-code", "New."),
    Notice("eviction", "Small.", 0.002),
    Notice("years-left-out", "A year.", 0.01),
    Notice("lost-individuals", "Large.", 0.03),
    Notice("lost-individuals", "Nothing.", 0.0001),
    Notice("mixed-species", "Two."),
]


@pytest.fixture(scope="module")
def model():
    return ipm.Model.from_file(ipm.datasets.example("perennial")).replace(
        environment=None,
        rates={"survival": {"formula": "survived ~ s(size)"}, "growth": {"formula": "size_next ~ size"}},
    )


def test_warnings_are_ranked_by_code_and_effect():
    serious, routine = ranked(NOTICES)
    assert [x.message for x in serious] == ["Two.", "Large.", "A year.", "Small.", "New.", "Few."]
    assert [x.message for x in routine] == ["A mesh was chosen.", "Nothing."]


def test_a_run_only_names_routine_notices_in_the_terminal(capsys):
    say_warnings(NOTICES, brief=True)
    brief = capsys.readouterr().err
    assert "Large. This could move λ by about 3.0%." in brief
    assert "[mesh-chosen]" in brief and "A mesh was chosen." not in brief
    say_warnings(NOTICES, brief=False)
    assert "A mesh was chosen." in capsys.readouterr().err


def test_a_wrong_kernel_is_named_and_its_effect_is_that_of_mending_it(model, tmp_path):
    wrong = model.replace(paths={"recruit": {"rate": "2 * flowering * seeds * establishment"}}).fit()
    outcome = outcome_of(wrong, None, ["lambda"])
    assert re.search("does not agree with the census in .*the number of recruits", answer_of(outcome).agreement)
    first = ranked(outcome.warnings)[0][0]
    change = 1 - float(model.fit().evaluate("lambda")) / float(wrong.evaluate("lambda"))
    assert (first.code, first.effect) == ("hindcast", pytest.approx(change, rel=0.05))
    wrong.save(tmp_path / "fit.ipm")
    loaded = outcome_of(ipm.load(tmp_path / "fit.ipm"), None, ["lambda"])
    assert answer_of(loaded).agrees is False
    assert ranked(loaded.warnings)[0][0].effect == first.effect


def test_the_trend_follows_the_interval_and_the_methods_follow_the_model(model):
    fit = model.fit()
    draws = fit.normal_draws(20)
    outcome = outcome_of(fit, draws, ["lambda"])
    assert outcome.intervals.overall.loc["lambda", "lower"] < 1 < outcome.intervals.overall.loc["lambda", "upper"]
    assert "do not settle" in answer_of(outcome).meaning
    halved = draws.replace(scale={"survival": 0.5})
    assert answer_of(outcome_of(halved.fit, halved, ["lambda"])).trend == "Declining"

    methods = methods_of(outcome)
    text = " ".join(methods.paragraphs)
    for words in ("survived ~ s(size)", f"n = {fit.rates['growth'].n:,}", "90 classes from -1.5 to 7.5", "jackknife"):
        assert words in text
    assert [work.split(",")[0] for work in methods.works] == ["Easterling", "Ellner", "Williams", "Wood"]
    assert "jackknife" not in " ".join(methods_of(replace(outcome, draws=None, intervals=None)).paragraphs)


def test_with_states_and_no_births_the_eigenvalue_is_told_from_mean_survival():
    rng = np.random.default_rng(1)
    size, years = rng.normal(2, 0.5, 600), rng.uniform(2, 6, 600)
    lived = rng.random(600) < (1 / (1 + np.exp(-1 - 0.5 * size))) ** years
    grown = np.where(lived, size + rng.normal(0.05 * years, 0.1 * np.sqrt(years)), np.nan)
    fit = ipm.Model(
        data={"trees": {"intervals_from": "years"}},
        states={"size": {"type": "continuous", "lower": 0, "upper": 5, "points": 100}},
        rates={
            "survival": {"formula": "survived ~ size", "family": "bernoulli"},
            "growth": {"formula": "size_next ~ size", "family": "normal"},
        },
        paths={"stay": {"kind": "survival", "rate": "survival", "next": {"size": "growth"}}},
    ).fit(pd.DataFrame({"size": size, "size_next": grown, "survived": lived, "years": years}))
    a, b = fit.rates["survival"].parameters
    answer = answer_of(outcome_of(fit, None, ["lambda"]))
    assert answer.headline.startswith("The long-run survival rate of a cohort is")
    assert f"dies off by {1 - float(fit.evaluate('lambda')):.1%} a year" in answer.meaning
    assert f"observed individuals is {np.mean(1 / (1 + np.exp(-a - b * size))):.3f} a year" in answer.meaning


def test_the_ess_names_the_traits_that_evolve_with_it(model):
    outcome = outcome_of(model.fit(), None, ["lambda"])
    table = pd.DataFrame({"estimate": [-10.9, 0.05]}, ["ess.flowering.Intercept", "ess.flowering.age"])
    both, one = (answer_of(replace(outcome, table=x)).headline for x in (table, table[:1]))
    assert both.startswith("The ESS of flowering.Intercept, with flowering.age evolving too, is -10.9.")
    assert one.startswith("The ESS of flowering.Intercept is -10.9.")


def test_a_posterior_says_what_is_not_bayesian():
    result = ipm.Model.from_file(ipm.datasets.example("perennial")).fit().normal_draws(20).evaluate("lambda")
    for words in ("estimate is by maximum likelihood", "not credible intervals"):
        assert words in str(replace(result, method="posterior")) and words not in str(result)


def test_the_methods_say_how_the_census_was_read():
    # In each plot and year, three plants arrive: one lives to the end, one dies and one is lost.
    rows = [
        (f"{plot}-{year}-{i}", plot, year + later, code if later else "ok")
        for plot in "ab"
        for year in (1, 2, 3)
        for i, code in enumerate(["ok", "dead", "lost"])
        for later in ((0, 1) if i else range(5 - year))
    ]
    table = {"layout": "long", "id": "tag", "time": "year", "alive": "code == 'ok'", "dead": "code == 'dead'"}
    model = ipm.Model(
        data={
            "plants": table | {"missing": {"code": ["?"]}},
            "totals": {"from": "plants", "by": "plot", "columns": {"output": "sum(predicted(survival))"}},
        },
        rates={
            "survival": {"formula": "survived ~ 1", "family": "bernoulli"},
            "mean_output": {"data": "totals", "estimate": "mean(output)"},
        },
        paths={"stay": {"kind": "survival", "rate": "survival"}},
    )
    census = pd.DataFrame(rows, columns=["tag", "plot", "year", "code"])

    def text(model):
        return " ".join(methods_of(outcome_of(model.fit(census), None, ["lambda"])).paragraphs)

    unknown, dead = text(model), text(model.replace(data={"plants": {"lost": "dead"}}))
    for words in (
        "as dead where code == 'dead'",
        "unknown in 6 of the rows",
        "to missing: '?' in code",
        "one row for each plot in each census year",
        "output as sum(predicted(survival))",
        "For mean_output, n counts these rows",
    ):
        assert words in unknown
    assert "taken as dead" in dead and "taken as dead" not in unknown and "was unknown" not in dead


@pytest.mark.parametrize("covariance", ["joint", "modes"])
def test_the_methods_say_if_year_effects_were_adjusted(covariance):
    model = ipm.Model.from_file(ipm.datasets.example("perennial")).replace(environment={"covariance": covariance})
    text = " ".join(methods_of(outcome_of(model.fit(), None, ["lambda"])).paragraphs)
    assert ('covariance = "joint"' in text) == (covariance == "joint")


def test_capture_histories_give_survival_and_no_kernel(tmp_path):
    rng = np.random.default_rng(1)
    seen = np.cumprod(rng.random((200, 4)) < 0.7, axis=1) * (rng.random((200, 4)) < 0.6)
    rate = {"formula": "survived ~ 1", "family": "bernoulli", "detection": "~ 1"}
    model = ipm.Model(data={"birds": {"layout": "strings"}}, rates={"survival": rate})
    fit = model.fit(pd.DataFrame({"ch": ["1" + "".join(map(str, row)) for row in seen]}))
    text = fit.report(tmp_path).read_text(encoding="utf-8")
    assert f"The survival rate is {1 / (1 + np.exp(-fit.parameters['survival.Intercept'])):.5g}." in text
    assert "The growth rate" not in text and "Lebreton" in text
    assert not list(tmp_path.glob("figures/kernel.*")) + list(tmp_path.glob("figures/elasticity.*"))
    warnings = json.loads((tmp_path / "results.json").read_text())["warnings"]
    assert [(x["code"], list(x)) for x in warnings] == [("no-births", ["code", "message"])]


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [(1.03131, 0.0196, "1.031"), (-0.0001, 0.5, "0.00"), (-12.14, 1.1, "−12.1"), (12345.6, np.nan, "12,346")],
)
def test_numbers_are_rounded_to_their_error(value, se, text):
    assert rounded(value, se) == text
