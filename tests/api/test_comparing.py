"""Choosing among regressions at the level of a whole fit, and fitted rates inside kernels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipmstats as ipm
from tests.models import dense, value


@pytest.fixture(scope="module")
def fit():
    return ipm.Model.from_file(ipm.datasets.example("perennial")).fit()


def test_each_candidate_shows_its_own_metric(fit):
    table = fit.compare("growth", metrics="lambda").table.set_index(["formula", "sigma"])
    plain = fit.model.replace(rates={"growth": {"sigma": "~ 1"}}).fit()
    assert table.loc[("size_next ~ size + (1 | year)", "~ 1"), "lambda"] == pytest.approx(value(plain, "lambda"))
    assert table["lambda"].nunique() == 3


@pytest.mark.parametrize(
    ("rate", "rival"), [("survival", "~ size + I(size**2) + (1 | year)"), ("growth", {"sigma": "~ mu"})]
)
def test_the_average_is_the_weighted_mean_of_the_kernels(fit, rate, rival):
    choice = fit.compare(rate, candidates=[rival])
    assert choice.table["weight"].min() > 0.01
    expected = sum(weight * dense(choice.choose(k)) for k, weight in choice.table["weight"].items())
    np.testing.assert_allclose(dense(choice.average()), expected, atol=1e-12)
    assert choice.best().rates[rate].aic == pytest.approx(choice.table["aic"].min())
    assert choice.average().bootstrap(10).evaluate("lambda").summary()["se"].iloc[0] > 1e-3


def test_another_left_side_cannot_stand_in_for_a_mean(fit):
    shifted = fit.replace(rates={"seeds": {"where": "seed_count > 0"}})
    choice = shifted.compare("seeds", candidates=["I(seed_count - 1) ~ size"])
    with pytest.raises(ipm.AnalysisError, match="uses the mean of seed_count"):
        [choice.choose(k) for k in (0, 1)]


def test_whole_models_need_the_same_rows(fit):
    plain = fit.replace(rates={"growth": {"sigma": "~ 1"}})
    table = ipm.compare_models({"plain": plain, "full": fit})
    assert table.loc["plain", "delta"] == pytest.approx(plain.rates["growth"].aic - fit.rates["growth"].aic)
    with pytest.raises(ipm.AnalysisError, match="same data"):
        ipm.compare_models({"full": fit, "fewer": fit.replace(rates={"growth": {"where": "size > 1"}})})


RNG = np.random.default_rng(3)
SIZES = pd.DataFrame({"size": RNG.uniform(1, 9, 300), "site": RNG.choice(["wet", "dry"], 300)})
SIZES["size_next"] = np.exp(0.5 + 0.7 * np.log(SIZES["size"]) + RNG.normal(0, 0.2, 300))
EDGES = np.linspace(0, 12, 61)
Z = EDGES[:-1] + 0.1


def growing(formula, rule="cdf", data=None, **keys):
    return ipm.Model(
        data={"d": data or {}},
        states={
            "size": {"type": "continuous", "lower": 0, "upper": 12, "points": 60, "rule": rule, "eviction": "none"}
        },
        rates={"growth": {"formula": formula, "family": "normal", **keys}},
        paths={"stay": {"kind": "survival", "rate": 0.5, "next": {"size": "growth"}}},
    ).fit(SIZES)


@pytest.mark.parametrize("rule", ["midpoint", "cdf"])
def test_growth_on_the_log_scale_is_lognormal(rule):
    logged = growing("log(size_next) ~ log(size)", rule)
    a, b, log_sd = logged.parameters
    exact = stats.lognorm(np.exp(log_sd), scale=np.exp(a) * Z**b)
    expected = 0.2 * exact.pdf(Z[:, None]) if rule == "midpoint" else np.diff(exact.cdf(EDGES[:, None]), axis=0)
    np.testing.assert_allclose(dense(logged), 0.5 * expected, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("I(size_next - size) ~ size", {}),
        ("I(size - size_next) ~ size", {}),
        ("gain ~ size", {"data": {"columns": {"gain": "size_next - size"}}}),
        ("I(later / 10) ~ size", {"data": {"columns": {"later": "1 * size_next"}}, "outcome": "later"}),
    ],
)
def test_growth_as_an_increment_is_the_same_kernel(formula, keys):
    changed = growing(formula, **keys)
    np.testing.assert_allclose(dense(changed), dense(growing("size_next ~ size")), atol=1e-9)
    census, plain = (each.simulate(individuals=3000, years=1) for each in (changed, growing("size_next ~ size")))
    assert census["size_next"].mean() == pytest.approx(plain["size_next"].mean(), abs=0.1)


def test_a_response_on_an_unknown_scale_is_refused():
    with pytest.raises(ipm.ModelError, match="cannot tell how the response"):
        growing("log(size_next) ~ size", data={"columns": {"size": "log(size)"}})


def test_a_covariate_needs_a_value_and_a_spline_is_finite_beyond_the_data():
    by_site = growing("size_next ~ bs(size, df=4) + site")
    with pytest.raises(ipm.ModelError, match="'site' has no value"):
        by_site.evaluate("lambda")
    wet = by_site.replace(covariates={"site": "wet"})
    assert np.isfinite(dense(wet)).all()
    expected = by_site.rates["growth"].predict({"size": [2.0, 11.0], "site": ["wet", "wet"]})["mean"]
    np.testing.assert_allclose(wet.predict("growth", size=[2, 11]), expected)


def test_a_year_in_which_all_survive_gives_finite_kernels_and_an_unknown_year_is_an_error(fit):
    census = fit.census.tables["plants"].frame
    census.loc[census["year"] == 2013, "survived"] = 1
    keys = {"plants": {"layout": None, "columns": None}}
    lucky = fit.model.replace(data=keys, rates={"survival": {"formula": "survived ~ size + C(year)"}}).fit(census)
    assert any(notice.code == "separation" and "2013" in notice.message for notice in lucky.warnings)
    assert lucky.predict("survival", size=1, year=2013).item() == pytest.approx(1, abs=1e-4)
    assert 1 < lucky.kernel(year=2013).growth_rate < 2
    with pytest.raises(ipm.ModelError, match="1990 is not one of the model's year types"):
        lucky.kernel(year=1990)


def test_onopordum_gives_back_its_parameters():
    """Simulated from the published rates, and fitted with the paper's forms."""
    model = ipm.Model.from_file(ipm.datasets.example("onopordum"))
    drawn = {
        name: {"family": "bernoulli", "mu": model.to_dict()["rates"][name]["value"]}
        for name in ("survival", "flowering")
    }
    census = model.replace(rates=drawn).fit().simulate(individuals=3000, years=7, start="recruits", seed=1)
    refit = model.replace(
        data={"d": {"id": "id"}},
        states={"quality": {"sd": None, "group": "id"}},
        rates={
            "survival": {"formula": "survival ~ size + age + (1 | id)", "family": "bernoulli"},
            "flowering": {"formula": "flowering ~ size + age", "family": "bernoulli"},
            "growth": {"formula": "size_next ~ size", "family": "normal", "sigma": "~ mu"},
            "recruit_size": {"formula": "size ~ 1", "family": "truncated_normal", "where": "age == 1"},
        },
    ).fit(census)
    truth = {
        "survival": [-1.42, 1.08, -1.09, 0.82],
        "flowering": [-24.01, 2.91, 0.84],
        "growth": [3.24, 0.56, np.log(42.47) / 2, -0.71 / 2],
        "recruit_size": [1.06, np.log(3.37) / 2],
    }
    for name, expected in truth.items():
        table = refit.rates[name].summary().table
        assert (np.abs(table["estimate"] - expected) < 3 * table["se"]).all(), table
        assert (table["se"] < 0.2 * np.abs(expected)).all(), table
