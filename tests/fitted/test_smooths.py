"""Smooths and the random effects of an SD in whole models: kernels, sensitivities, draws, saving and drafts."""

import functools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import ipmstats as ipm
from tests import censuses
from tests.drafts import drafted_fit
from tests.models import dense, radius, value
from tests.uncertainty.cases import census, model

Z = -1 + 6.5 / 20 * (np.arange(20) + 0.5)
RATES = {
    "survival": {"formula": "survived ~ s(z) + (1 | year)"},
    "growth": {"formula": "z_next ~ s(z) + (1 | year)", "sigma": "~ s(z, k=5) + (1 | year)"},
    "fecundity": {"formula": "seeds ~ s(z, shape='increasing', extrapolate='flat')"},
}


@functools.cache
def curved():
    data, rng = census(plants=200, years=6), np.random.default_rng(2)
    z, year = data["z"], data["year"] - 2001
    data["survived"] = 1 * (rng.random(len(z)) < expit(1 + np.sin(2 * z) + 0.3 * (year - 2.5)))
    spread = np.exp(-0.8 + 0.3 * np.cos(2 * z) + 0.3 * (-1) ** year + 0.3 * np.sin(data["plot"]))
    grown = rng.normal(1 + 0.6 * z + 0.3 * np.sin(3 * z) + 0.1 * year + 0.2 * np.cos(data["plot"]), spread)
    data["z_next"] = np.where(data["survived"], grown, np.nan)
    data["seeds"] = rng.poisson(np.exp(2 * expit(4 * (z - 2))))
    return data


@pytest.fixture(scope="module")
def fit():
    return model("(1 | year)", rates=RATES).fit(curved())


def test_a_years_kernel_is_built_from_the_rates_own_predictions(fit):
    at = {name: fit.rates[name].predict({"z": Z, "year": 2002}) for name in (*RATES, "recruit_size")}

    def sizes(rate):
        density = stats.norm.pdf(Z[:, None], rate["mean"], (rate["outcome_upper"] - rate["mean"]) / 1.959964)
        return density / density.sum(axis=0)

    births = sizes(at["recruit_size"]) * at["fecundity"]["mean"].to_numpy() * fit.parameters["establishment"]
    np.testing.assert_allclose(
        dense(fit, "2002"), sizes(at["growth"]) * at["survival"]["mean"].to_numpy() + births, atol=1e-6
    )
    assert fit.parameters["growth.sigma.year[2002]"] == pytest.approx(-0.3, abs=0.12)


def test_sensitivities_to_their_parameters(fit):
    found = fit.kernel().parameter_effects()["sensitivity"]
    for name in ("survival.s(z)[2]", "growth.sigma.s(z, k=5)[1]", "growth.sigma.year[2003]"):
        up, down = (radius(dense(fit.replace(shift={name: step}))) for step in (1e-5, -1e-5))
        assert found[name] == pytest.approx((up - down) / 2e-5, rel=1e-3)


def error_of(intervals):
    return intervals.summary().loc["lambda", "se"]


@pytest.fixture(scope="module")
def delta(fit):
    return error_of(fit.delta_method("lambda"))


@pytest.mark.parametrize("by", [None, "parametric"])
def test_a_bootstrap_agrees_with_the_delta_method(fit, delta, by):
    draws = fit.bootstrap(30, by=by)
    assert draws.parameters.notna().all().all()
    assert error_of(draws.evaluate("lambda")) == pytest.approx(delta, rel=0.4)


def test_normal_and_imported_draws_agree_with_the_delta_method(fit, delta):
    draws = fit.normal_draws(200)
    error = error_of(draws.evaluate("lambda"))
    assert error == pytest.approx(delta, rel=0.2)
    assert error_of(fit.draws_from(draws.parameters).evaluate("lambda")) == pytest.approx(error)


def test_a_draft_lists_smooths_and_compare_finds_the_curve(tmp_path):
    plants = censuses.census(0, 600, 4).drop(columns="plot")
    line = drafted_fit(plants, tmp_path)
    for rate in ("survival", "growth", "flowering", "fecundity"):
        table = line.compare(rate).table
        assert table.loc[table["formula"].str.contains(r"s\(size\)"), "aic"].notna().tolist()[:1] == [True]
    plants["seed_count"] = (plants["seed_count"] * np.exp(np.sin(4 * plants["size"]))).round()
    assert "s(size)" in drafted_fit(plants, tmp_path).compare("fecundity").table["formula"].iloc[0]


def test_a_saved_fit_keeps_its_curves(fit, tmp_path):
    fit.save(tmp_path / "fit.ipm")
    loaded = ipm.load(tmp_path / "fit.ipm")
    np.testing.assert_array_equal(dense(loaded), dense(fit))
    for name in RATES:
        assert str(loaded.rates[name].summary()) == str(fit.rates[name].summary())
    assert loaded.rates["growth"].plot("smooth", ax=Figure().subplots(), smooth="sigma.s(z, k=5)").has_data()


def test_new_years_vary_in_their_sd(fit):
    new, name = fit.replace(environment={"effects": "new"}), "growth.sigma.sd(year)"
    assert value(new.replace(scale={name: 3}), "lambda_s", years=300) != value(new, "lambda_s", years=300)
    with pytest.warns(ipm.IpmWarning, match="no-effect"):
        fit.replace(scale={name: 3})


def test_the_average_over_plots_mixes_their_means_and_their_sds():
    growth = {"formula": "z_next ~ z + (1 | plot)", "sigma": "~ (1 | plot)", "groups": "average"}
    fit = model(rates={"growth": growth}, paths={"stay": {"rate": 1}, "recruit": None}).fit(curved())
    p, scores = fit.rates["growth"].parameters, np.linspace(-6, 6, 121)
    sds = np.hypot(np.exp(p["sigma.Intercept"] + p["sigma.sd(plot)"] * scores), p["sd(plot)"])
    density = stats.norm.pdf(Z[:, None, None], p["Intercept"] + p["z"] * Z[:, None], sds) @ stats.norm.pdf(scores)
    assert min(p["sigma.sd(plot)"], p["sd(plot)"]) > 0.1
    np.testing.assert_allclose(dense(fit), density / density.sum(axis=0), atol=1e-4)


def test_check_says_how_much_of_the_population_is_beyond_a_smooth():
    fit = model(rates={"survival": {"formula": "survived ~ s(z)", "where": "z < 2.5"}}).fit(curved())
    audit, (values, vectors) = fit.check(), np.linalg.eig(dense(fit))
    stable = np.abs(vectors[:, np.abs(values).argmax()])
    share = stable[Z > 2.5].sum() / stable.sum()
    (message,) = (notice.message for notice in audit.warnings if notice.code == "extrapolation")
    assert f"{share:.0%} of the stable population" in message
    assert 's(z) goes on as a straight line, unless you add extrapolate="flat"' in message


def test_check_sees_a_level_whose_curve_rests_on_small_plants_alone():
    data = curved().assign(site=lambda d: np.where((d["plot"] % 2 == 0) & (d["z"] < 2), "dry", "wet"))
    rates = {"survival": {"formula": "survived ~ site + s(z, by=site)"}}
    dry, wet = (model(rates=rates, covariates={"site": site}).fit(data) for site in ("dry", "wet"))
    values, vectors = np.linalg.eig(dense(dry))
    stable, seen = np.abs(vectors[:, np.abs(values).argmax()]), data["z"][data["site"] == "dry"]
    share = stable[(seen.max() < Z) | (seen.min() > Z)].sum() / stable.sum()
    (message,) = (notice.message for notice in dry.check().warnings if notice.code == "extrapolation")
    assert "where site is dry" in message
    assert f"{share:.0%} of the stable population" in message
    assert "extrapolation" not in {notice.code for notice in wet.check().warnings}


@pytest.mark.parametrize("terms", ["s(z, by=year)", "factor(plot) + s(z, by=plot)", "s(z, by=plot) + (1 | plot)"])
def test_numbers_that_name_levels_do_not_multiply_a_curve_unasked(terms):
    with pytest.raises(ipm.ModelError, match=r"by=factor\(\w+\) for a curve at each level"):
        model(rates={"survival": {"formula": f"survived ~ {terms}"}}, covariates={"plot": 1}).fit(curved())


def test_the_posterior_is_near_the_penalised_fit():
    rates = {"growth": {"formula": "z_next ~ s(z) + (1 | year)", "sigma": "~ s(z, k=5) + (1 | plot)"}}
    rates["fecundity"] = RATES["fecundity"]
    rates = {name: keys | {"family": "normal" if name == "growth" else "poisson"} for name, keys in rates.items()}
    fit = ipm.Model(rates=rates, paths={"born": {"kind": "birth", "rate": 1}}).fit(curved())
    drawn, normal = fit.posterior(600, chains=2, tune=200).parameters, fit.normal_draws(600).parameters
    own = [name for name in drawn if "sd(" not in name and "Intercept" not in name]
    assert ((drawn.mean() - normal.mean()) / normal.std())[own].abs().max() < 0.6
    assert (drawn.std() / normal.std())[own].between(0.6, 1.6).all()
    assert drawn["growth.sigma.sd(plot)"].median() == pytest.approx(fit.parameters["growth.sigma.sd(plot)"], rel=0.3)
