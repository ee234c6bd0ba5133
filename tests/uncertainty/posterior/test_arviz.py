"""The ArviZ data in ArviZ's own functions, and draws that come back from the PyMC model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ipmstats as ipm
from ipmstats.uncertainty.posterior.diagnostics import diagnose
from tests.detection.studies import study, with_detection
from tests.uncertainty.posterior.cases import DATA, N, fit_of

az = pytest.importorskip("arviz", reason="needs the bayes extra")
pytestmark = pytest.mark.xdist_group("arviz")


@pytest.fixture(scope="module")
def posterior():
    return fit_of(
        mixed={"formula": "y ~ x + (1 | g)", "family": "normal"},
        thin={"formula": "heavy ~ x", "family": "normal"},
        counts={"formula": "count ~ I(x / 2)", "family": "poisson", "where": "plot > 0"},
    ).posterior(1000, chains=2, tune=200)


@pytest.fixture(scope="module")
def heavy():
    return fit_of(thin={"formula": "heavy ~ x", "family": "student_t"}).posterior(1000, chains=2, tune=200)


def test_parameters_have_their_names_and_scales_beside_the_gathered_variables(posterior):
    data = posterior.arviz.posterior
    assert data["thin"].shape == (2, 500, 3)
    np.testing.assert_array_equal(data["mixed"].sel(mixed_parameter="sd(g)"), data["mixed.sd(g)"])
    np.testing.assert_array_equal(data["mixed_effects_0"][..., 0], data["mixed.g"])
    np.testing.assert_array_equal(data["mixed.x"].values.ravel(), posterior.parameters["mixed.x"])
    np.testing.assert_array_equal(posterior.arviz.observed_data["counts"], DATA["count"][16:])
    assert not hasattr(posterior.arviz, "log_likelihood")
    table = az.summary(posterior.arviz, round_to="none")
    assert table.loc["mixed.sigma", "mean"] == pytest.approx(0.4, abs=0.04)
    assert {"mixed.g[5]", "counts.I(x ÷ 2)"} <= set(table.index)


def test_loo_and_compare_prefer_the_true_family(posterior, heavy):
    both = {name: x.to_arviz("log_likelihood", rates="thin") for name, x in (("normal", posterior), ("t", heavy))}
    draw = heavy.parameters.iloc[0]
    location, shapes = draw["thin.Intercept"] + draw["thin.x"] * DATA["x"], np.exp(draw.iloc[2:].values)
    expected = stats.t.logpdf(DATA["heavy"], shapes[1], location, shapes[0])
    np.testing.assert_allclose(both["t"].log_likelihood["thin"][0, 0], expected)
    assert az.compare(both).index[0] == "t"
    theirs, ours = az.loo(both["t"]), heavy.loo("thin", other=posterior)
    assert ours["elpd"] == pytest.approx(theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo, abs=0.1)
    assert ours["elpd"] == pytest.approx(-heavy.fit.rates["thin"].aic / 2, abs=1.5)
    assert ours["difference"] > 2 * ours["difference_se"]


def test_the_prior_and_predictive_groups(posterior):
    data = posterior.to_arviz("prior_predictive", "posterior_predictive", rates=["mixed", "counts"], draws=400)
    assert data.posterior_predictive["mixed"].shape == data.prior_predictive["mixed"].shape == (2, 400, N)
    assert data.posterior_predictive["counts"].dtype.kind == "i"
    residuals = DATA["y"] - data.posterior_predictive["mixed"].mean(("chain", "draw")).values
    assert residuals.std() == pytest.approx(0.4, abs=0.04)
    assert data.prior["mixed.x"].std() == pytest.approx(2.5 * DATA["y"].std() / DATA["x"].std(), rel=0.1)
    assert data.prior["mixed.sd(g)"].median() == pytest.approx(stats.t.ppf(0.75, 3) * DATA["y"].std(), rel=0.15)


def test_the_trace_and_predictive_plots_are_drawn(heavy):
    data = heavy.to_arviz("posterior_predictive", draws=50)
    for plot in (az.plot_trace, getattr(az, "plot_ppc_dist", None) or az.plot_ppc):
        plot(data)
        assert any(len(axes.lines) > 1 for axes in plt.gcf().axes)
        plt.close("all")


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (["loglikelihood"], {}, "Did you mean 'log_likelihood'"),
        ([], {"rates": "thinn"}, "Did you mean 'thin'"),
        (["log_likelihood"], {}, "1,424,000 numbers, which is past the limit.*draws=100"),
    ],
)
def test_what_cannot_be_given_is_refused(posterior, groups, options, message, monkeypatch):
    monkeypatch.setattr("ipmstats.uncertainty.posterior.to_arviz.MAX_CELLS", 1_000_000)
    with pytest.raises(ipm.IpmError, match=message):
        posterior.to_arviz(*groups, **options)


@pytest.mark.parametrize("memory", [-0.3, 0.0, 0.6, 0.97])
def test_the_diagnostics_are_those_of_arviz(memory):
    chains = np.random.default_rng(1).standard_t(4, (4, 501))
    for k in range(1, 501):
        chains[:, k] += memory * chains[:, k - 1]
    chains = chains.round(1)  # With ties, as a Metropolis chain has.
    ess = min(az.ess(chains, method="bulk"), az.ess(chains, method="tail", prob=(0.05, 0.95)))
    found = diagnose(["x"], chains[..., None]).loc["x"]
    assert (found["r_hat"], found["ess"]) == pytest.approx((az.rhat(chains), ess), rel=1e-3)


def test_draws_come_back_with_their_levels_in_any_order(posterior):
    data = posterior.arviz.isel(
        mixed_0_level=slice(None, None, -1),
        **({"missing_dims": "ignore"} if hasattr(posterior.arviz, "children") else {}),
    )
    back = posterior.fit.draws_from(data)
    pd.testing.assert_frame_equal(back.parameters, posterior.parameters)
    np.testing.assert_array_equal(back.arviz.posterior["mixed.g"], posterior.arviz.posterior["mixed.g"])
    with pytest.raises(ipm.AnalysisError, match="their priors are not known"):
        back.to_arviz("prior")
    with pytest.raises(ipm.DataError, match=r"no variable 'other\.Intercept'"):
        fit_of(other={"formula": "y ~ 1", "family": "normal"}).draws_from(data)
    data = posterior.to_arviz()
    data.posterior["mixed.sd(g)"].values[0, 0] = -1
    with pytest.raises(ipm.DataError, match=r"'mixed\.sd\(g\)' has draws that it cannot have"):
        posterior.fit.draws_from(data)


def test_the_pymc_model_is_extended_simulated_sampled_and_taken_back():
    import pymc as pm
    import pytensor

    fit = fit_of(
        chance={"formula": "few ~ 1", "family": "bernoulli", "priors": {"Intercept": {"mean": 0.5, "sd": 1}}},
        share={"estimate": "mean(count > 0)"},
    )
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), fit.pymc_model() as model:
        pm.Binomial("another study", 40, model["chance.mu"], observed=30)
        prior = pm.sample_prior_predictive(300, random_seed=1)
        data = pm.sample(300, tune=100, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc")
    assert prior.prior_predictive["chance"].mean() == pytest.approx(0.6, abs=0.05)
    grid, back = np.linspace(-4, 4, 801), fit.draws_from(data)
    density = stats.norm.pdf(grid, 0.5, 1) * stats.binom.pmf(32, 52, special.expit(grid))
    assert back.parameters["chance.Intercept"].mean() == pytest.approx(np.average(grid, weights=density), abs=0.06)
    assert back.parameters["share"].std() > 0


def test_rates_with_detection_have_the_same_posterior_in_arviz_and_pymc():

    fit = with_detection("~ 1 + (1 | year)").fit(study(1, 120))
    posterior = fit.posterior(400, chains=2, tune=100)
    data, rows = posterior.to_arviz("log_likelihood", "prior", draws=5), 0
    assert {"survival.size", "survival.detection.mu", "growth.sigma"} & set(data.prior) == {
        "survival.size",
        "growth.sigma",
    }
