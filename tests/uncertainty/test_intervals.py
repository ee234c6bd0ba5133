import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipmstats as ipm
from ipmstats.errors import warn
from ipmstats.uncertainty.intervals import limits
from tests.models import perennial
from tests.uncertainty.cases import census, codes, fitted, model, one_mean

SKEWED = np.random.default_rng(3).lognormal(0, 1, 40)


@functools.cache
def drawn():
    return fitted().bootstrap(199)


def test_percentile_limits_are_order_statistics():
    result = drawn().evaluate("lambda")
    values, row = np.sort(result.values["lambda"]), result.summary().loc["lambda"]
    assert [row["lower"], row["upper"], row["se"]] == pytest.approx([values[4], values[194], values.std(ddof=1)])
    assert result.probability("lambda", below=values[50]) == 50 / 199
    assert result.probability("lambda", above=values[9], below=values[20]) == 10 / 199


def test_bca_agrees_with_scipy():
    result = one_mean().fit(pd.DataFrame({"x": SKEWED})).bootstrap(2000).evaluate("lambda", interval="bca")
    earlier = type("Earlier", (), {"bootstrap_distribution": result.values["lambda"].to_numpy()})
    theirs = stats.bootstrap([SKEWED], np.mean, n_resamples=0, bootstrap_result=earlier).confidence_interval
    ours = result.summary().loc["lambda", ["lower", "upper"]]
    # The two interpolate differently between neighbouring draws.
    ranks = [np.searchsorted(np.sort(earlier.bootstrap_distribution), list(ends)) for ends in (ours, theirs)]
    assert np.abs(ranks[0] - ranks[1]).max() <= 1
    assert ranks[0][0] > 70


def test_the_bias_correction_undoes_a_shift():
    values = stats.norm.ppf(np.arange(1, 20_000) / 20_000, loc=0.3)
    assert limits(values, 0.0, 0.95, "bc") == pytest.approx([-0.3 - 1.96, -0.3 + 1.96], abs=1e-3)


def test_all_draws_share_the_estimates_sequence_of_years():
    fit = fitted("C(year)")
    same = fit.draws_from(pd.DataFrame([fit.parameters] * 3), seed=7).evaluate("lambda_s", years=300)
    expected = fit.evaluate("lambda_s", seed=7, years=300)["lambda_s"]
    assert same.summary().loc["lambda_s", ["estimate", "mc_se"]].tolist() == [expected.estimate, expected.mc_se]
    assert same.values["lambda_s"].tolist() == [expected.estimate] * 3
    assert "few-draws" in codes(same)


def test_a_metric_that_fails_leaves_the_others():
    slope = fitted().parameters["survival.z"]

    def fragile(fit):
        if fit.parameters["survival.z"] > slope:
            raise ipm.AnalysisError("There is none.", code="no-ess")
        if fit.parameters["survival.z"] < slope:
            warn("at-bound", "It is at a bound.")
        return 1.0

    result, above = drawn().evaluate(fragile, "lambda"), (drawn().parameters["survival.z"] > slope).sum()
    assert result.failures.to_numpy().tolist() == [["fragile", "no-ess", above, "There is none."]]
    assert result.values.count().tolist() == [199 - above, 199]
    assert {"many-failures", "at-bound"} <= codes(result)


def test_a_band_keeps_the_index_of_its_curve():
    def survival(fit):
        return fit.predict("survival", z=[0.5, 3.0])

    band, table = drawn().evaluate(survival).band("survival"), drawn().parameters
    by_hand = 1 / (1 + np.exp(-table["survival.Intercept"] - 3 * table["survival.z"]))
    assert band.index.tolist() == [0.5, 3.0]
    assert band.loc[3.0, "upper"] == pytest.approx(np.sort(by_hand)[194])


def test_a_what_if_is_paired_draw_by_draw():
    now = drawn().evaluate("R0")
    halved = drawn().replace(scale={"establishment": 0.5}).evaluate("R0")
    np.testing.assert_allclose(halved.contrast("R0", other=now, ratio=True).values, 0.5)
    assert halved.contrast("R0", other=now).probability("contrast", below=0) == 1
    changed = drawn().replace(rates={"establishment": {"value": 0.1}}).evaluate("R0")
    np.testing.assert_allclose(changed.values["R0"], now.values["R0"] * 0.1 / drawn().parameters["establishment"])
    with pytest.raises(ipm.AnalysisError, match="Make the change first"):
        drawn().replace(rates={"survival": {"formula": "survived ~ 1"}})


def test_two_models_of_one_census_are_paired_and_two_censuses_are_not():
    first = drawn().evaluate("lambda")
    rival = model(rates={"fecundity": {"formula": "seeds ~ z + I(z**2)"}}).fit(census()).bootstrap(199)
    assert (
        rival.evaluate("lambda").contrast("lambda", other=first).summary()["se"].item()
        < 0.2 * first.values.std().item()
    )
    here, there = (model().fit(census(seed=seed)).normal_draws(300).evaluate("lambda") for seed in (0, 1))
    with pytest.raises(ipm.AnalysisError, match="paired=False"):
        here.contrast("lambda", other=there)
    se = here.contrast("lambda", other=there, paired=False).summary()["se"].item()
    assert se == pytest.approx(np.hypot(here.values.std().item(), there.values.std().item()), rel=0.1)


def test_the_delta_method_is_exact_for_a_linear_function():
    fit = fitted("(1 | year)")

    def line(fit):
        p = fit.parameters
        return {"at 2": p["growth.Intercept"] + 2 * p["growth.z"] + p["growth.year[2001]"], "slope": p["growth.z"]}

    result, covariance = fit.delta_method(line), fit.rates["growth"].covariance
    weights = pd.Series({"Intercept": 1, "z": 2, "year[2001]": 1}).reindex(covariance.index, fill_value=0)
    row = result.summary().loc["line.at 2"]
    assert row["se"] == pytest.approx(np.sqrt(weights @ covariance @ weights))
    assert result.probability("line.at 2", below=row["upper"]) == pytest.approx(0.975)
    weights["z"] = 1
    difference = result.contrast("line.at 2", "line.slope").summary()
    assert difference["se"].item() == pytest.approx(np.sqrt(weights @ covariance @ weights))


def test_variance_is_apportioned_among_rates():
    rng = np.random.default_rng(0)
    data = {"a": pd.DataFrame({"x": rng.gamma(4, 0.1, 200)}), "b": pd.DataFrame({"x": rng.gamma(4, 0.2, 200)})}
    fit = ipm.Model(
        rates={name: {"estimate": "mean(x)", "data": name} for name in "ab"},
        parameters={"given": 1},
        paths={"recruit": {"kind": "birth", "rate": "given * (a + b)"}},
    ).fit(data)
    draws = fit.bootstrap(100)
    parts, table = draws.apportion("lambda").loc["lambda", "variance"], draws.parameters
    assert parts.tolist() == pytest.approx([table["a"].var(), table["b"].var(), 2 * table["a"].cov(table["b"])])
    assert draws.fixed == ("given",)


def test_variance_is_apportioned_between_individuals_and_years():
    years = np.repeat(np.arange(12), 30)
    data = pd.DataFrame({"year": years, "x": np.random.default_rng(0).normal(3 + 0.03 * years, 0.5)})
    parts = one_mean({"time": "year"}).fit(data).bootstrap(800).apportion("lambda", by="source").loc["lambda"]
    by_year = data.groupby("year")["x"]
    assert parts.loc["individuals", "variance"] == pytest.approx(by_year.var(ddof=0).mean() / 360, rel=0.12)
    assert parts["variance"].sum() == pytest.approx(by_year.mean().var() / 12, rel=0.12)


def brms_table(fit):
    own = fit.normal_draws(30).parameters
    names = {"Intercept": "b_Intercept", "z": "b_z", "sd(year)": "sd_year__Intercept"}
    names |= {f"year[{year}]": f"r_year[{year},Intercept]" for year in fit.years}
    table = pd.DataFrame({theirs: own[f"growth.{ours}"] for ours, theirs in names.items()})
    return own, table.assign(sigma=np.exp(own["growth.sigma.Intercept"]), Intercept=99.0, lp__=0.0, b_x=1.0)


def test_draws_come_from_brms(tmp_path):
    fit = fitted("(1 | year)")
    own, table = brms_table(fit)
    table.to_csv(tmp_path / "growth.csv", index=False)
    draws = fit.draws_from({"growth": tmp_path / "growth.csv"})
    np.testing.assert_allclose(draws.parameters.filter(like="growth."), own.filter(like="growth."))
    assert set(draws.fixed) == {name for name in own if not name.startswith("growth.")}
    assert codes(draws) == {"columns-unused"}
    wrong = fit.draws_from({"growth": table.assign(b_z=table["b_z"] + 1)})
    assert "far-from-estimate" in codes(wrong)


def test_draws_give_a_model_without_data_its_intervals():
    fit = perennial().fit()
    values = fit.draws_from(pd.DataFrame({"beta.1": [-1.0, -2.0]}), names={"beta.1": "f0"}).evaluate("R0").values
    assert values["R0"][0] / values["R0"][1] == pytest.approx(np.e)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="b_z"), r"lack growth\.z"),
        (lambda table: table.assign(b_z=["x", *table["b_z"][1:]]), "'b_z', draw 1: x is not a finite number"),
        (lambda table: table.assign(sd_year__Intercept=-1), "is not an SD"),
        (lambda table: table.assign(b_sigma_Intercept=0), "both draws of growth.sigma.Intercept"),
        (lambda table: table[["lp__"]], "No column names a parameter"),
    ],
)
def test_bad_tables_of_draws_are_refused(change, message):
    fit = fitted("(1 | year)")
    with pytest.raises(ipm.DataError, match=message):
        fit.draws_from({"growth": change(brms_table(fit)[1])})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda draws: draws.evaluate("lambda", level=95), "between 0 and 1"),
        (lambda draws: draws.evaluate("lambda", interval="BCA"), "Did you mean 'bca'"),
        (lambda draws: draws.evaluate("lambda", interval="bc"), "corrects a bootstrap"),
        (lambda draws: draws.evaluate("lamda"), "Did you mean 'lambda'"),
        (lambda draws: draws.evaluate("lambda").probability("lambda"), "say of what"),
        (lambda draws: draws.evaluate("lambda").probability("R0", below=1), "'R0' was not evaluated"),
        (lambda draws: draws.evaluate("lambda").contrast("lambda"), "name two metrics"),
        (lambda draws: draws.evaluate("lambda").band("lambda"), "with parts"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(ipm.ModelError, match=message):
        call(fitted().normal_draws(3))


def test_a_forecast_carries_the_uncertainty_of_the_parameters():
    draws = one_mean().fit(pd.DataFrame({"x": SKEWED})).bootstrap(20)
    numbers = draws.forecast(100, years=5, replicates=40).numbers
    np.testing.assert_allclose(numbers.loc[5], np.repeat(100 * draws.parameters["births"] ** 5, 2))


def test_each_draw_of_a_forecast_has_years_of_its_own_and_failures_are_told():
    fit = fitted("C(year)")
    table = pd.DataFrame([fit.parameters] * 6).reset_index(drop=True)
    table.loc[0, "establishment"] = -1
    with pytest.warns(ipm.IpmWarning, match="failed in 1 of 6 draws"):
        numbers = fit.draws_from(table).forecast(100, years=10, replicates=6).numbers
    assert numbers.loc[10].nunique() == 5
