"""Posteriors, against closed forms, quadrature and the maximum-likelihood fit."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipmstats as ipm
from ipmstats.model.families import FAMILIES
from ipmstats.results import unwrap
from ipmstats.uncertainty.posterior.likelihood import Likelihood, row_parameters
from ipmstats.uncertainty.posterior.priors import correlation_root, partial_correlation_shapes

RNG = np.random.default_rng(5)
N = 480
DATA = pd.DataFrame({"x": RNG.integers(0, 8, N) / 2, "g": np.arange(N) % 6, "plot": np.arange(N) // 16, "n": 9})
DATA["y"] = 1 + 0.5 * DATA["x"] + RNG.normal(0, 0.5, 6)[DATA["g"]] + RNG.normal(0, 0.4, N)
DATA["slopes"] = DATA["y"] + RNG.normal(0, 0.4, 30)[DATA["plot"]] * DATA["x"] + RNG.normal(0, 0.6, 30)[DATA["plot"]]
DATA["heavy"] = DATA["x"] + RNG.standard_t(2.5, N)
DATA["count"] = RNG.negative_binomial(3, 0.5, N).clip(max=9) * (RNG.random(N) < 0.8)
DATA["few"] = np.where(np.arange(N) < 12, np.arange(N) < 2, np.nan)


def fit_of(**rates):
    return ipm.Model(rates=rates, paths={"born": {"kind": "birth", "rate": 1}}).fit(DATA)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_and_its_gradient_in_every_family(family):
    info = FAMILIES[family]
    response = {"binary": "count > 2", "count": "I(count + 1)" if "truncated" in family else "count"}
    response = response.get(info.support, "logistic(y)" if family == "beta" else "exp(y / 2)")
    keys = {name: "~ mu" for name in info.parameters[1:2] if name != "zero"} | dict.fromkeys(info.known, "n")
    problem = unwrap(
        fit_of(r={"formula": f"{response} ~ x + (1 | g)", "family": family, **keys}).rates["r"]
    ).sample_fit.sample.problem
    rng = np.random.default_rng(1)
    inputs = [rng.normal(0, 0.1, sum(p.design.shape[1] for p in problem.predictors)), rng.normal(0, 0.1, (6, 1))]

    def plain(coefficients, effects):
        return problem.family.log_density(problem.response, row_parameters(problem, coefficients, [effects])).sum()

    value, *slopes = Likelihood(problem)(*inputs)
    assert value == pytest.approx(plain(*inputs), rel=1e-10)
    moves = [1e-6 * rng.normal(size=x.shape) for x in inputs]
    change = (plain(*map(np.add, inputs, moves)) - plain(*map(np.subtract, inputs, moves))) / 2
    assert sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True)) == pytest.approx(
        change, rel=1e-5
    )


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
    pytest.importorskip("pymc", reason="needs the bayes extra")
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

    def test_estimates_vary_and_the_result_is_arviz_data(self, posterior):
        share = posterior.fit.parameters["share"]
        assert posterior.parameters["share"].std() == pytest.approx((share * (1 - share) / N) ** 0.5, rel=0.1)
        assert posterior.arviz.posterior["thin"].shape == (2, 1000, 3)
        assert posterior.diagnostics.loc["thin.x", "r_hat"] < 1.02

    def test_the_predictive_check_finds_heavy_tails(self, posterior):
        assert posterior.predictive_check("thin").loc["tails", "p"] < 0.01
        assert posterior.predictive_check("slopes")["p"].between(0.02, 0.98).all()

    def test_loo_prefers_the_true_family_and_is_near_aic(self, posterior):
        other = fit_of(thin={"formula": "heavy ~ x", "family": "student_t"}).posterior(1000, chains=2, tune=150)
        loo = other.loo("thin", other=posterior)
        assert loo["difference"] > 2 * loo["difference_se"]
        assert loo["elpd"] == pytest.approx(-other.fit.rates["thin"].aic / 2, abs=1.5)

    def test_poor_sampling_is_warned_of(self, posterior):
        from ipmstats.uncertainty.posterior.sampler import diagnose

        from ipmstats.errors import collect

        data = posterior.arviz.copy()
        data.posterior["thin"].values[0] += 1
        data.sample_stats["diverging"].values[0, :3] = True
        with collect() as notices:
            diagnose(data, ["thin"])
        assert {notice.code for notice in notices} == {"r-hat", "effective-size", "divergences"}

    def test_three_methods_agree_on_dracocephalum(self, posterior, reference_fit):
        fit = reference_fit("dracocephalum")
        methods = (fit.bootstrap(600), fit.normal_draws(600), fit.posterior(600, chains=2, tune=150))
        errors = [draws.evaluate("lambda").summary()["se"].iloc[0] for draws in methods]
        assert max(errors) < 1.25 * min(errors)


def test_without_the_extra_the_message_gives_the_command():
    code = "import sys; sys.modules['pymc'] = sys.modules['arviz'] = None; from ipmstats.cli import main; main()"
    arguments = ["run", ipm.datasets.example("perennial"), "--posterior", "100"]
    result = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert result.returncode == 2
    assert "pip install 'ipmstats[bayes]'" in " ".join(result.stderr.split())
