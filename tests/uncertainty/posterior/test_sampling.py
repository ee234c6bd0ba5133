"""Posteriors, against closed forms, quadrature and the maximum-likelihood fit."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipmstats as ipm
from ipmstats.errors import collect
from ipmstats.uncertainty.posterior import chains, diagnostics
from ipmstats.uncertainty.posterior.nuts import STATISTICS, Chain
from ipmstats.uncertainty.posterior.priors import correlation_root, partial_correlation_shapes
from ipmstats.uncertainty.posterior.program import Program
from tests.uncertainty.posterior.cases import DATA, EVERY_FAMILY, N, fit_of


def test_the_sampler_against_known_distributions():
    """The logs of gamma variables, on scales that warm-up must find."""
    shapes, scales, program = np.array([0.7, 3, 50]), np.array([100, 1, 0.01]), Program()
    x = program.variables(np.zeros(3))
    program.stage(3, [[(1 / scales, x)]], lambda y: [shapes * y - np.exp(y)])
    chain = Chain(program, program.tables(), np.random.default_rng(1), 500, 0.9, "")
    draws, statistics = chain.run({"x": x}, 6_000, 5, lambda _: None)
    for column, shape in zip(np.exp(draws["x"] / scales).T, shapes, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 0.001
    assert statistics[:, STATISTICS.index("acceptance_rate")].mean() == pytest.approx(0.9, abs=0.05)
    assert statistics[:, STATISTICS.index("n_steps")].mean() < 10


def test_partial_correlations_make_an_lkj_matrix():
    shapes, rng = partial_correlation_shapes(3), np.random.default_rng(1)
    roots = np.array([correlation_root(2 * rng.beta(shapes, shapes) - 1, 3) for _ in range(4000)])
    matrices = roots @ roots.transpose(0, 2, 1)
    np.testing.assert_allclose(matrices[:, range(3), range(3)], 1)
    np.testing.assert_allclose(matrices[:, [0, 0, 1], [1, 2, 2]].var(axis=0), 1 / 6, rtol=0.08)


def test_priors_are_printed_overridden_and_checked():
    fit = fit_of(r={"formula": "y ~ x + (1 | g)", "family": "normal", "priors": {"x": {"mean": 1, "sd": 2}}})
    words = fit.priors({"r.sd(g)": {"scale": 0.3}})
    assert (words["r.x"], words["r.sd(g)"]) == ("normal(1, 2)", "half-t(3, scale 0.3)")
    assert words["r.Intercept"].startswith(f"normal({DATA['y'].mean():.3g}, {2.5 * DATA['y'].std(ddof=0):.3g})")
    check = fit.prior_check("r").loc["mean"]
    assert check["lower"] < check["observed"] - 2 < check["observed"] + 2 < check["upper"]
    with pytest.raises(ipm.ModelError, match=r"rates\.r\.priors\.xx: .*Did you mean 'x'"):
        fit.priors({"r.xx": {"sd": 1}})


@pytest.fixture(scope="module")
def posterior():
    return fit_of(
        chance={"formula": "few ~ 1", "family": "bernoulli", "priors": {"Intercept": {"mean": 0.5, "sd": 1}}},
        mixed={"formula": "y ~ x + (1 | g)", "family": "normal", "fixed": {"x": 0.5, "sigma.Intercept": np.log(0.4)},
               "priors": {"Intercept": {"sd": 10}, "sd(g)": {"scale": 1}}},
        slopes={"formula": "slopes ~ x + (x | plot)", "family": "normal"},
        thin={"formula": "heavy ~ x", "family": "normal"},
        share={"estimate": "mean(count > 0)"},
    ).posterior(2000, seed=2, chains=2, tune=200)  # fmt: skip


@pytest.mark.xdist_group("posterior")
class TestSampling:
    def test_a_small_sample_against_quadrature(self, posterior):
        grid = np.linspace(-6, 4, 2001)
        density = stats.norm.pdf(grid, 0.5, 1) * stats.binom.pmf(2, 12, 1 / (1 + np.exp(-grid)))
        mean = np.average(grid, weights=density)
        drawn = posterior.parameters["chance.Intercept"]
        assert drawn.mean() == pytest.approx(mean, abs=0.05)
        assert drawn.std() == pytest.approx(np.average((grid - mean) ** 2, weights=density) ** 0.5, rel=0.08)

    def test_the_sd_of_a_random_effect_against_its_closed_form(self, posterior):
        means = (DATA["y"] - 0.5 * DATA["x"]).groupby(DATA["g"]).mean()
        grid = np.linspace(0.01, 6, 600)
        density = [
            stats.multivariate_normal.pdf(means, np.zeros(6), 100 + (sd**2 + 0.16 / 80) * np.eye(6)) for sd in grid
        ]
        cumulative = np.cumsum(density * stats.t.pdf(grid, 3))
        expected = np.interp([0.1, 0.5, 0.9], cumulative / cumulative[-1], grid)
        np.testing.assert_allclose(posterior.parameters["mixed.sd(g)"].quantile([0.1, 0.5, 0.9]), expected, rtol=0.1)
        assert (posterior.parameters["mixed.x"] == 0.5).all()

    def test_correlated_effects_agree_with_maximum_likelihood(self, posterior):
        names = ["slopes.x", "slopes.sd(plot)", "slopes.sd(x|plot)", "slopes.cor(Intercept,x|plot)"]
        drawn = posterior.parameters[names]
        assert ((drawn.mean() - posterior.fit.parameters[names]).abs() < 0.7 * drawn.std()).all()

    def test_estimates_vary_and_chains_are_diagnosed(self, posterior):
        share = posterior.fit.parameters["share"]
        assert posterior.parameters["share"].std() == pytest.approx((share * (1 - share) / N) ** 0.5, rel=0.1)
        assert posterior.diagnostics.loc["thin.x", "r_hat"] < 1.02

    def test_the_predictive_check_finds_heavy_tails(self, posterior):
        assert posterior.predictive_check("thin").loc["tails", "p"] < 0.01
        assert posterior.predictive_check("slopes")["p"].between(0.02, 0.98).all()

    def test_three_methods_agree_on_dracocephalum(self, reference_fit):
        fit = reference_fit("dracocephalum")
        methods = (fit.bootstrap(600), fit.normal_draws(600), fit.posterior(600, chains=2, tune=150))
        errors = [draws.evaluate("lambda").summary()["se"].iloc[0] for draws in methods]
        assert max(errors) < 1.25 * min(errors)


def test_draws_do_not_depend_on_the_number_of_jobs():
    fit = fit_of(r={"formula": "y ~ x + (1 | g)", "family": "normal"})
    one, two, other = (fit.posterior(100, **keys).parameters for keys in ({}, {"jobs": 2}, {"seed": 2}))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one.equals(other)


def test_a_repeated_term_and_a_rate_with_nothing_to_sample_stay_as_they_are():
    posterior = fit_of(
        twice={"formula": "y ~ x + I(2 * x) + I(0 * x)", "family": "normal"},
        held={"formula": "count ~ 1", "family": "poisson", "fixed": {"Intercept": 1}},
    ).posterior(200)
    assert posterior.parameters["twice.x"].mean() == pytest.approx(posterior.fit.parameters["twice.x"], abs=0.01)
    assert list(posterior.diagnostics.index) == ["twice.Intercept", "twice.x", "twice.sigma.Intercept"]


def test_chains_are_run_on_until_they_mix_and_then_to_a_limit(monkeypatch):
    """A low rate of acceptance makes chains that often stick."""
    fit, moves, move = fit_of(r=EVERY_FAMILY["poisson"]), [], Chain._move
    monkeypatch.setattr(Chain, "_move", lambda *arguments: moves.append(0) or move(*arguments))

    def sampled():
        moves.clear()
        posterior = fit.posterior(1000, chains=2, tune=200, target_accept=0.4)
        assert len(posterior) == 1000
        return {notice.code for notice in posterior.warnings} - {"divergences"}, len(moves) // 2 - 200

    codes, length = sampled()
    assert not codes
    assert length in (1000, 2000, 4000)
    monkeypatch.setattr(diagnostics, "_LEAST_ESS", 5000)
    assert sampled() == ({"effective-size"}, 500 * chains.MOST_THINNING)


def test_poor_sampling_is_warned_of():
    apart = np.random.default_rng(1).normal([[0], [1]], 1, (2, 500))
    with collect() as notices:
        diagnostics.warn_of_faults(diagnostics.diagnose(["x"], apart[..., None]), 3, "")
    assert {notice.code for notice in notices} == {"r-hat", "effective-size", "divergences"}


def test_divergences_are_found():
    posterior = fit_of(r=EVERY_FAMILY["gamma"]).posterior(100, chains=2, tune=100, target_accept=0.01)
    assert "divergences" in {notice.code for notice in posterior.warnings}


def test_sampling_needs_no_extra_and_what_does_gives_the_command(monkeypatch):
    for name in ("pymc", "arviz"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("pymc_model", "to_arviz"):
        monkeypatch.delitem(sys.modules, f"ipmstats.uncertainty.posterior.{name}", raising=False)
    posterior = fit_of(r=EVERY_FAMILY["poisson"]).posterior(100)
    for ask in (posterior.to_arviz, posterior.fit.pymc_model):
        with pytest.raises(ipm.IpmError, match=r"pip install 'ipmstats\[bayes\]'"):
            ask()
