"""The ArviZ data in ArviZ's own functions, and draws that come back from the PyMC model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ipmstats as ipm
from ipmstats.uncertainty.posterior.diagnostics import diagnose
from tests.detection.test_likelihood import histories, m_array_loglik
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


def test_a_rate_selects_each_parameter_once(posterior):
    assert len(az.summary(posterior.arviz, var_names=["thin"], kind="stats")) == 3
    assert "The estimate is by maximum likelihood." in str(posterior)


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
    data = heavy.to_arviz("posterior_predictive", draws=25)
    predictive = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    for plot, options in ((az.plot_trace, {"var_names": ["thin.x", "thin"]}), (predictive, {})):
        plot(data, **options)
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


def test_the_chances_of_recovery_go_to_arviz_and_back(monkeypatch):
    monkeypatch.setattr("ipmstats.uncertainty.posterior.run._LEAST_IN_A_CHAIN", 10)
    rng, rows = np.random.default_rng(1), []
    for bird, years in enumerate(rng.geometric(0.3, 80)):
        rows += [(bird, t, "alive") for t in range(min(years, 6)) if t == 0 or rng.random() < 0.6]
        rows += [(bird, years, "dead")] if years < 6 and rng.random() < 0.4 else []
    keys = {"layout": "long", "id": "bird", "time": "year", "alive": "status == 'alive'", "dead": "status == 'dead'"}
    rate = {"formula": "survived ~ 1", "family": "bernoulli", "detection": "~ 1"}
    frame = pd.DataFrame(rows, columns=["bird", "year", "status"])
    fit = ipm.Model(data={"birds": keys}, rates={"survival": rate}).fit(frame)
    posterior, name = fit.posterior(20, chains=2, tune=50), "survival.recovery.first"
    np.testing.assert_array_equal(posterior.arviz.posterior[name].values.ravel(), posterior.parameters[name])
    assert abs(posterior.parameters[name].mean() - fit.parameters[name]) < 2 * posterior.parameters[name].std()
    pd.testing.assert_frame_equal(fit.draws_from(posterior.arviz).parameters, posterior.parameters)


@pytest.mark.parametrize("memory", [-0.3, 0.0, 0.6, 0.97])
def test_the_diagnostics_are_those_of_arviz(memory):
    chains = np.random.default_rng(1).standard_t(4, (4, 501))
    for k in range(1, 501):
        chains[:, k] += memory * chains[:, k - 1]
    chains = chains.round(1)  # With ties, as a Metropolis chain has.
    ess = min(az.ess(chains, method="bulk"), az.ess(chains, method="tail", prob=(0.05, 0.95)))
    found = diagnose(["x"], chains[..., None]).loc["x"]
    assert (found["r_hat"], found["ess"]) == pytest.approx((float(az.rhat(chains)), float(ess)), rel=1e-3)


def test_draws_come_back_with_their_levels_in_any_order(posterior):
    data = posterior.to_arviz().isel(mixed_0_level=slice(None, None, -1))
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


def test_rates_with_detection_have_the_likelihood_of_the_m_array_in_arviz_and_in_pymc():
    from tests.uncertainty.posterior.uncompiled import density_of

    seen = histories(2, [0.7] * 5, [0.5] * 5, count=30)
    rate = {"formula": "survived ~ 1", "family": "bernoulli", "detection": "~ 1 + (1 | year)"}
    frame = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen]})
    fit = ipm.Model(data={"birds": {"layout": "strings"}}, rates={"survival": rate}).fit(frame)

    def loglik(x):
        detection = special.expit(x["survival.detection.Intercept"] + np.array(x["survival.detection.year"]))
        return m_array_loglik(seen, np.full(5, x["survival.mu"]), detection)

    with pytest.MonkeyPatch.context() as patch:  # Any draws will do.
        patch.setattr("ipmstats.uncertainty.posterior.run._LEAST_IN_A_CHAIN", 10)
        posterior = fit.posterior(20, chains=2, tune=50)
    data = posterior.to_arviz("log_likelihood", "prior", draws=5)
    draw = {name: x.values[1, 2] for name, x in data.posterior.items()}
    assert data.log_likelihood["survival"][1, 2].sum() == pytest.approx(loglik(draw))
    assert set(data.prior) == set(data.posterior)
    assert "run on to 8 times" in str(posterior.warnings)
    pd.testing.assert_frame_equal(fit.draws_from(posterior.arviz).parameters, posterior.parameters)
    with pytest.raises(ipm.AnalysisError, match="no predictive groups"):
        posterior.to_arviz("posterior_predictive")

    model = fit.pymc_model()
    pytest.importorskip("pymc").Deterministic("loglik", model.potentials[0], model=model)
    function, start = density_of(model, {})
    x, move = np.random.default_rng(1).normal(0, [[0.5], [1e-6]], (2, len(start)))
    _, gradient, variables = function(x)
    assert variables["loglik"] == pytest.approx(loglik(variables))
    assert 2 * gradient @ move == pytest.approx(function(x + move)[0] - function(x - move)[0], rel=1e-4)
