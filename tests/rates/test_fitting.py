import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

from ipmstats.census.load import load_census
from ipmstats.errors import AnalysisError, DataError, FitError, IpmWarning, ModelError
from ipmstats.model.tables import parse_table
from ipmstats.rates.engine import mle
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.fitting import fit_regression
from ipmstats.rates.results import RateFit
from ipmstats.results import unwrap
from tests.rates.regressions import COLUMNS, PLANTS, fit, mean_at, messages, spec_of, table_of

FRAME = pd.DataFrame(COLUMNS).astype({"survived": int})
SIZE, YEAR = COLUMNS["size"], COLUMNS["year"]
LINKS = sm.families.links


@pytest.mark.parametrize(
    ("formula", "family", "keys", "theirs", "options"),
    [
        ("survived ~ size * site", "bernoulli", {}, sm.families.Binomial(), {}),
        ("survived ~ size", "bernoulli", {"link": "probit"}, sm.families.Binomial(LINKS.Probit()), {}),
        ("survived ~ size", "bernoulli", {"link": "cloglog"}, sm.families.Binomial(LINKS.CLogLog()), {}),
        ("fruits ~ size", "binomial", {"trials": "trials"}, sm.families.Binomial(), {}),
        (
            "seeds ~ size + C(year)",
            "poisson",
            {"offset": "log(age)"},
            sm.families.Poisson(),
            {"offset": np.log(FRAME.age)},
        ),
        ("seeds ~ size", "poisson", {"weights": "copies"}, sm.families.Poisson(), {"freq_weights": FRAME.copies}),
    ],
)
def test_plain_fits_are_statsmodels(formula, family, keys, theirs, options):
    rate = fit(PLANTS, formula, family, **keys)
    model = smf.glm(formula.replace("fruits", "fruits + I(trials - fruits)"), FRAME, family=theirs, **options)
    result, ours = model.fit(method="newton"), rate.summary().table
    assert rate.loglik == pytest.approx(result.llf, abs=1e-6)
    assert rate.aic == pytest.approx(result.aic, abs=1e-6)
    assert rate.bic == pytest.approx(result.bic_llf, abs=1e-6)
    expected = pd.concat([result.params, result.bse, result.pvalues, result.conf_int()], axis=1).loc[ours.index]
    np.testing.assert_allclose(ours[["estimate", "se", "p", "lower", "upper"]], expected, rtol=1e-4, atol=1e-5)
    pd.testing.assert_series_equal(rate.to_statsmodels().params, rate.parameters, check_names=False, atol=1e-5)


@pytest.mark.parametrize("keys", [{}, {"sigma": "~ 1"}, {"weights": 1}, {"truncate": [-np.inf, np.inf]}])
def test_constant_variance_has_one_aic_which_counts_sigma(keys):
    theirs = smf.ols("size_next ~ size", FRAME).fit()
    assert fit(PLANTS, "size_next ~ size", "normal", **keys).aic == pytest.approx(theirs.aic + 2)


def test_statsmodels_is_only_for_plain_fits():
    assert fit(PLANTS, "size_next ~ size", "normal").to_statsmodels().rsquared == pytest.approx(
        np.corrcoef(SIZE, COLUMNS["size_next"])[0, 1] ** 2
    )
    with pytest.raises(AnalysisError, match="Use summary"):
        fit(PLANTS, "size_next ~ size", "normal", sigma="~ size").to_statsmodels()


def test_survival_is_the_same_however_it_is_written():
    alive = pd.Series(COLUMNS["survived"])
    spellings = [alive, alive.astype("boolean"), alive.astype("Int64")]
    spellings += [alive.map({True: yes, False: no}) for yes, no in (("yes", "no"), ("TRUE", "FALSE"))]
    spec, expected = spec_of("survived ~ size", "bernoulli"), smf.logit("survived ~ size", FRAME).fit(disp=0).params
    for column in spellings:
        frames = {"plants": pd.DataFrame({"size": SIZE, "survived": column})}
        census = load_census(
            {"plants": parse_table("plants", {})}, folder=None, frames=frames, used={"plants": spec.columns}
        )
        np.testing.assert_allclose(fit_regression(spec, census.tables["plants"]).values, expected, atol=1e-6)


def test_fixed_coefficients_are_offsets_and_are_not_counted():
    held = fit(PLANTS, "seeds ~ size + age", "poisson", fixed={"size": 0.4})
    offset = fit(PLANTS, "seeds ~ offset(0.4 * size) + age", "poisson")
    assert (held.k, held.loglik) == (2, pytest.approx(offset.loglik))
    assert mean_at(held, size=[9.0], age=[1.0]) == pytest.approx(mean_at(offset, size=[9.0], age=[1.0]))
    assert held.summary().table.loc["size", "note"] == "fixed"
    assert (
        set(unwrap(held).normal_draws(np.random.default_rng(1), 5)[:, 1])
        == {unwrap(held).refit(COLUMNS["copies"])[1]}
        == {0.4}
    )
    spread = fit(PLANTS, "size_next ~ 1", "normal", fixed={"sigma.Intercept": 0})
    assert spread.loglik == pytest.approx(stats.norm.logpdf(COLUMNS["size_next"], FRAME.size_next.mean()).sum())
    with pytest.raises(ModelError, match=r"rates\.rate\.fixed: there is no coefficient 'sise'\. Did you mean 'size'"):
        fit(PLANTS, "seeds ~ size", "poisson", fixed={"sise": 1})


def test_a_spread_that_follows_the_mean_with_truncation():
    rng = np.random.default_rng(2)

    def law(b):
        mu = b[0] + b[1] * SIZE
        sd = np.exp(b[2] + b[3] * mu)
        return stats.truncnorm((1 - mu) / sd, np.inf, mu, sd)

    y = law([0.5, 0.8, 0.4, -0.35]).rvs(random_state=rng)
    best = optimize.minimize(lambda b: -law(b).logpdf(y).sum(), [0.5, 0.8, 0.4, -0.35])
    rate = fit(table_of(size=SIZE, y=y), "y ~ size", "normal", sigma="~ mu", truncate=[1, np.inf])
    assert list(rate.parameters.index) == ["Intercept", "size", "sigma.Intercept", "sigma.mu"]
    np.testing.assert_allclose(rate.parameters, best.x, atol=1e-4)
    np.testing.assert_allclose(mean_at(rate, size=SIZE)[:20], law(best.x).mean()[:20], atol=1e-4)


def test_nested_groups_are_the_combinations_of_their_levels():
    table = table_of(**COLUMNS, cell=[f"{s}-{y}" for s, y in zip(COLUMNS["site"], YEAR, strict=True)])
    nested = fit(table, "clumped ~ size + (1 | year/site)", "poisson")
    spelled = fit(table, "clumped ~ size + (1 | year) + (1 | cell)", "poisson")
    assert nested.loglik == pytest.approx(spelled.loglik)
    assert nested.parameters["sd(year:site)"] > 0.05
    np.testing.assert_allclose(
        nested.effects("year:site").loc["2002:wet"], spelled.effects("cell").loc["wet-2002"], atol=1e-4
    )


def test_rows_that_go_are_counted_by_reason():
    table = table_of(
        y=[1, 2, np.nan, 4, 3, 2, 5, 1, 9, 2],
        size=[1, 2, np.nan, np.nan, 0, 3, 4, 1, 1, 2],
        ok=[1, 1, 1, 1, 1, 1, 1, 0, np.nan, 1],
        w=[1, 1, 1, 1, 1, 1, 1, 1, 1, 0],
    )
    with pytest.warns(IpmWarning, match=r"\[not-finite\].*log\(size\) is not finite in row"):
        rate = RateFit(fit_regression(spec_of("y ~ log(size)", "normal", where="ok", weights="w"), table))
    reasons = [
        "'ok' cannot be told",
        "'ok' is false",
        "y is missing",
        "size is missing",
        "log(size) is not finite",
        "the weight is 0",
    ]
    assert rate.dropped == dict.fromkeys(reasons, 1)
    assert list(unwrap(rate).rows) == [0, 1, 5, 6]
    assert "1 where size is missing" in repr(rate)


def test_the_callers_variables_are_never_seen():
    height = SIZE  # noqa: F841
    with pytest.raises(ModelError, match=r"rates\.rate\.formula: .* has no column 'height'"):
        fit_regression(spec_of("survived ~ height", "bernoulli"), PLANTS)


def test_an_unsuitable_response_is_located():
    table = table_of(alive=[0, 1, np.nan, 2, 1, 3])
    with pytest.raises(
        DataError, match=rf"rates\.rate\.formula: alive is 2 in row {table.rows[3]} .*1 more.*alive > 0"
    ):
        fit(table, "alive ~ 1", "bernoulli")


@pytest.mark.parametrize(
    ("formula", "family", "keys", "error", "message"),
    [
        ("size ~ 1", "poisson", {}, DataError, "raw counts with an offset"),
        ("size ~ 1", "normal", {"truncate": [2, 9]}, DataError, "Widen 'truncate'"),
        ("site ~ size", "bernoulli", {}, DataError, "site is text"),
        ("seeds ~ 1", "poisson", {"where": "size > 99"}, DataError, "no row .*500 where 'size > 99' is false"),
        ("seeds ~ 1", "poisson", {"weights": "size - 2"}, DataError, "is negative in row"),
        ("seeds ~ (1 | year)", "poisson", {"where": "year == 2001"}, DataError, "year has one level"),
        ("size ~ (1 | plant:year)", "normal", {}, DataError, "has one row"),
        ("seeds ~ (size | year)", "poisson", {"points": 9}, ModelError, "rates.rate.method: quadrature needs"),
        ("2 * size ~ size", "normal", {}, FitError, "rates.rate: some responses are fitted exactly"),
    ],
)
def test_bad_input(formula, family, keys, error, message):
    with pytest.raises(error, match=message):
        fit(PLANTS, formula, family, **keys)


def test_no_year_effect_gives_the_least_squares_line_and_a_warning():
    size = np.tile(np.linspace(1, 5, 30), 3)
    y = 2 + 0.7 * size + np.tile(np.random.default_rng(1).normal(0, 0.2, 30), 3)
    rate = fit(
        table_of(size=size, y=y, year=np.repeat([1, 2, 3], 30)), "y ~ size + (1 | year)", "normal", keep=["year"]
    )
    np.testing.assert_allclose(rate.parameters[["size", "Intercept"]], np.polyfit(size, y, 1), atol=1e-6)
    assert list(rate.parameters[["sd(year)", "year[2]"]]) == [0, 0]
    assert "rates.rate: sd(year) is estimated as 0" in messages(rate)["zero-variance"]
    assert rate.intervals().loc["sd(year)", "lower"] == 0


@pytest.mark.parametrize("year", [2001, 2003])
def test_a_year_in_which_all_survive(year):
    rate = fit(
        table_of(**COLUMNS | {"survived": COLUMNS["survived"] | (year == YEAR)}),
        "survived ~ size + C(year)",
        "bernoulli",
    )
    assert f"rates.rate: survived is always 1 where year is {year}" in messages(rate)["separation"]
    rest = fit(PLANTS, "survived ~ size + C(year)", "bernoulli", where=f"year != {year}")
    assert mean_at(rate, size=[0.0, 6.0], year=float(year)) == pytest.approx(1, abs=1e-4)
    assert mean_at(rate, size=2.0, year=2004.0) == pytest.approx(mean_at(rest, size=2.0, year=2004.0), abs=1e-5)


def test_flowering_exactly_above_a_size():
    rate = fit(PLANTS, "size > 3 ~ size", "bernoulli")
    assert "predicted perfectly" in messages(rate)["separation"]
    assert "size has no finite estimate" in messages(rate)["separation"]
    assert mean_at(rate, size=[-50, 2.9, 3.1, 50]) == pytest.approx([0, 0, 1, 1], abs=1e-6)


def test_collinear_terms_are_named_and_not_counted():
    rate, plain = fit(PLANTS, "seeds ~ size + I(2 * size)", "poisson"), fit(PLANTS, "seeds ~ size", "poisson")
    assert "I(2 * size) cannot be told apart from size" in messages(rate)["collinearity"]
    assert rate.aic == pytest.approx(plain.aic)
    assert mean_at(rate, unwrap(rate).refit(np.ones(500)), size=7.0) == pytest.approx(mean_at(plain, size=7.0))


def test_a_saved_fit_gives_the_same_values_in_a_new_process(tmp_path):
    rate = fit(PLANTS, "size_next ~ bs(size, df=4) + site + (1 | year)", "normal", keep=["year"])
    (tmp_path / "fit").write_bytes(pickle.dumps(rate))
    (tmp_path / "json").write_text(json.dumps(unwrap(rate).to_json(), allow_nan=False))
    script = """
import json, pickle, sys, numpy as np
from ipmstats.results import unwrap
first = pickle.load(open("fit", "rb"))
second = type(first)(unwrap(first).from_json(unwrap(first).regression.spec, json.load(open("json"))))
unwrap(first).refit(np.ones(500)), first.summary()
assert "statsmodels" not in sys.modules
print([list(rate.predict({"size": [0, 3, 6], "site": "wet", "year": 2002})["upper"]) for rate in (first, second)])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = list(rate.predict({"size": [0, 3, 6], "site": "wet", "year": 2002})["upper"])
    np.testing.assert_allclose(json.loads(done.stdout), [expected, expected], rtol=1e-9)


def test_a_reopened_fit_has_its_summary_but_no_rows():
    rate = fit(PLANTS, "survived ~ size + I(2 * size) + (1 | year)", "bernoulli", where="age > 1")
    again = RateFit(
        FittedRegression.from_json(
            unwrap(rate).regression.spec, json.loads(json.dumps(unwrap(rate).to_json(), allow_nan=False))
        )
    )
    assert repr(again) == repr(rate)
    assert "take their effects as 0 unless they are a latent state" in repr(again)
    pd.testing.assert_frame_equal(again.covariance, rate.covariance)
    pd.testing.assert_frame_equal(again.effects("year"), rate.effects("year"))
    with pytest.raises(AnalysisError, match="reopened without its census"):
        again.residuals()


def test_a_search_that_stops_short_is_named(monkeypatch):
    real = mle.fit

    def stopped(problem, start=None):
        result = real(problem, start)
        result.solution = replace(result.solution, status="not-converged")
        return result

    monkeypatch.setattr(mle, "fit", stopped)
    rate = fit(PLANTS, "seeds ~ size", "poisson")
    assert "rates.rate: the search for the maximum likelihood of seeds ~ size" in messages(rate)["no-convergence"]
    with pytest.raises(FitError, match="did not converge"):
        unwrap(rate).refit_table(PLANTS)


def test_a_t_with_light_tails_says_so():
    message = messages(fit(table_of(y=np.linspace(0, 1, 200)), "y ~ 1", "student_t"))["separation"]
    assert "the tails are no heavier than normal" in message and 'family = "normal"' in message
