"""Yearly rates from uneven intervals, against stands that were simulated year by year."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import ipmstats as ipm
from ipmstats.errors import ModelError
from tests.forests import FAST, MODERATE, SLOW, Truth, forest, forest_model

pytestmark = pytest.mark.filterwarnings("ignore::ipmstats.IpmWarning")
MODEL = ipm.Model(**forest_model())


@functools.cache
def stand(truth=MODERATE, stems=1_500):
    return forest(truth, 1, stems)


@functools.cache
def fitted(truth=MODERATE, stems=1_500):
    return MODEL.fit(stand(truth, stems))


def growth_rate(fit):
    return fit.evaluate("lambda")["lambda"].estimate


def messages(fit, code):
    return [x.message for x in fit.evaluate("lambda").warnings if x.code == code]


@pytest.mark.parametrize(("truth", "stems"), [(MODERATE, 1_500), (SLOW, 1_500), (FAST, 3_000)])
def test_yearly_rates_are_recovered(truth, stems):
    fit = fitted(truth, stems)
    true = [*truth.survival, *truth.growth[:2], np.log(truth.growth[2])]
    errors = np.sqrt(np.concatenate([np.diag(fit.rates[x].covariance) for x in ("survival", "growth")]))
    assert (np.abs(fit.parameters.to_numpy()[:5] - true) < 3.5 * errors).all()
    assert fit.parameters["recruit_size.Intercept"] == pytest.approx(
        truth.recruit[0], abs=0.1 * truth.recruit[1] + 0.01
    )
    assert growth_rate(fit) == pytest.approx(truth.growth_rate, abs=0.012)
    assert not messages(fit, "hindcast")


def test_fits_agree_with_the_closed_form_likelihoods():
    fit = MODEL.replace(rates={"survival": {"formula": "survived ~ 1"}}).fit(stand())
    rows = fit.census.tables["trees"].frame.dropna(subset="survived")
    grown = rows.dropna(subset="size_next")

    def of_survival(p):
        chance = expit(p[0]) ** rows["interval_years"]
        return -np.log(np.where(rows["survived"] == 1, chance, 1 - chance)).sum()

    def of_growth(p):
        (a, b, log_sd), t = p, grown["interval_years"].round()
        mean = b**t * grown["size"] + a * (1 - b**t) / (1 - b)
        return -norm.logpdf(grown["size_next"], mean, np.exp(log_sd) * np.sqrt((1 - b ** (2 * t)) / (1 - b**2))).sum()

    for name, objective, start in (("survival", of_survival, [2.0]), ("growth", of_growth, [0.2, 0.9, -2.0])):
        best = minimize(objective, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-7})
        np.testing.assert_allclose(fit.parameters.filter(regex=f"^{name}"), best.x, atol=2e-3)
        assert fit.rates[name].loglik == pytest.approx(-best.fun, abs=0.1)


RAW = {"size": {"lower": 1, "upper": 400, "points": 800}}


@pytest.mark.parametrize(
    "changes",
    [
        {"rates": {"growth": {"formula": "I(size_next - size) ~ size"}}},
        {"rates": {"growth": {"formula": "size_next ~ size + (1 | plot)", "sigma": "~ size"}}},
        {"rates": {"survival": {"formula": "I(1 - survived) ~ size"}}, "paths": {"stay": {"rate": "1 - survival"}}},
        {"rates": {"births": {"estimate": "sum(recruits_next) / sum(stems)", "data": "totals"}}},
        {"rates": {"births": {"estimate": "sum(recruit) / sum(census < 3)", "data": "trees"}}},
        {"rates": {"births": {"per": "stems * interval_years"}}},
        {
            "data": {"trees": {"columns": {"size": "dbh"}}},
            "states": RAW,
            "rates": {
                "survival": {"formula": "survived ~ log(size)"},
                "growth": {"formula": "log(size_next / size) ~ log(size)"},
                "recruit_size": {"family": "lognormal"},
            },
        },
    ],
)
def test_other_ways_to_write_the_model_agree(changes):
    assert growth_rate(MODEL.replace(**changes).fit(stand())) == pytest.approx(growth_rate(fitted()), abs=0.002)


def test_gamma_increments_add_up():
    rng = np.random.default_rng(1)
    years, size = rng.uniform(2, 9, 3_000), rng.uniform(1, 5, 3_000)
    frame = pd.DataFrame().assign(size=size, t=years, size_next=size + rng.gamma(0.5 * years, 0.2))
    model = ipm.Model(
        data={"trees": {"intervals_from": "t"}},
        states={"size": {"type": "continuous"}},
        rates={"growth": {"formula": "I(size_next - size) ~ 1", "family": "gamma"}},
        paths={"stay": {"kind": "survival", "rate": "0.9", "next": {"size": "growth"}}},
    )
    np.testing.assert_allclose(np.exp(model.fit(frame).parameters), [0.1, 0.5**-0.5], rtol=0.04)


def test_a_table_of_transitions_gives_the_same_fit():
    rows = fitted().census.tables["trees"].frame
    old, new = rows.dropna(subset="survived"), rows[rows["recruit"] == 1]
    new = new.assign(size_next=new["size"], size=np.nan, survived=np.nan, interval_years=new["interval_years_previous"])
    frame = pd.concat([old, new])[["size", "size_next", "survived", "interval_years"]].rename(
        columns={"interval_years": "t"}
    )
    sections = forest_model() | {"data": {"trees": {"intervals_from": "t"}}}
    sections["rates"] |= {
        "recruit_size": {"formula": "size_next ~ 1", "family": "normal", "where": "isna(size)"},
        "births": {"estimate": "sum(isna(size)) / sum(notna(size))"},
    }
    fit = ipm.Model(**sections).fit(frame)
    assert growth_rate(fit) == pytest.approx(growth_rate(fitted()), abs=0.002)
    assert not messages(fit, "hindcast")


def test_stacks_draws_saving_and_comparing(tmp_path):
    for number, rows in stand().groupby("census"):
        rows.drop(columns="census").to_csv(tmp_path / f"census{number}.csv", index=False)
    model = MODEL.replace(data={"trees": {"time": "part", "file": "census*.csv"}}, states={"size": {"points": 100}})
    fit = model.fit(data_dir=tmp_path)
    np.testing.assert_allclose(fit.parameters, fitted().parameters, rtol=1e-6)
    assert model.fit(list(tmp_path.glob("*.csv"))).census.fingerprint == fit.census.fingerprint
    normal = fit.normal_draws(400).parameters.std()
    for draws in (fit.bootstrap(60), fit.bootstrap(60, by="parametric")):
        np.testing.assert_allclose(draws.parameters.std()[:5], normal[:5], rtol=0.35)
    fit.save(tmp_path / "fit.ipm")
    assert growth_rate(ipm.load(tmp_path / "fit.ipm")) == pytest.approx(growth_rate(fit))
    table = fit.compare("survival", candidates=["~ 1"]).table
    assert table["aic"].iloc[0] == pytest.approx(fit.rates["survival"].aic)


def test_the_hindcast_sees_that_long_intervals_had_other_rates():
    harsher = Truth(survival=(-1.2, 1.0))
    short, long = forest(MODERATE, 1, 1_500, 10, lengths=(2, 3)), forest(harsher, 2, 1_500, 10, lengths=(7, 9))
    fit = MODEL.fit(pd.concat([short, long.assign(stem=long["stem"] + 10**6, plot=long["plot"] + 10)]))
    assert any("Short and long intervals" in x for x in messages(fit, "hindcast"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rates": {"gain": {"estimate": "mean(size_next - size)"}}}, "rates.gain"),
        ({"rates": {"recruit_size": {"truncate": [0, 9]}}}, "born at the size at which they were first measured"),
        ({"rates": {"survival": {"formula": "survived ~ C(census)"}}, "environment": {"by": "census"}}, "sigma2"),
    ],
)
def test_what_is_not_for_one_year_is_named(changes, words):
    assert [words in x.message for x in MODEL.replace(**changes).fit(stand()).warnings if x.code == "not-yearly"] == [
        True
    ]


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"growth": {"family": "sinh_arcsinh"}}, "no known family"),
        ({"growth": {"sigma": "~ mu"}}, "cannot depend on mu"),
        ({"growth": {"formula": "log(size_next - size) ~ 1", "where": "size_next > size"}}, "log of an increment"),
        ({"survival": {"estimate": "mean(survived)"}}, "Fit it as a regression"),
        ({"survival": {"formula": "I(size > 2) ~ 1"}}, "not seen in the years between"),
    ],
)
def test_what_has_no_yearly_meaning_is_refused(rates, words):
    with pytest.raises(ModelError, match=words):
        MODEL.replace(rates=rates).fit(stand())
