"""Given rates that are increments, summaries of a mesh, or quantiles."""

import numpy as np
import pytest
from scipy import stats

import ipmstats as ipm
from ipmstats.kernels.tabulated import Tabulated

H = 0.1
Z = H * (np.arange(60) + 0.5)
NEXT = Z[:, None]
MODEL = ipm.Model(
    states={"z": {"type": "continuous", "lower": 0, "upper": 6, "points": 60, "rule": "midpoint", "eviction": "none"}},
    parameters={"a": 0.4, "b": 1.5, "c": {1: -1.0, 2: -0.2}},
    environment={"by": "year"},
    rates={
        "step": {"family": "lognormal", "mu": "c", "sigma": 0.5, "response": "z_next - z"},
        "seeds": {"value": "exp(a * z)"},
        "all_seeds": {"integral": "seeds", "over": "z"},
        "most_seeds": {"maximum": "seeds", "over": "z"},
        "near": {"value": "exp(-b * abs(z_next - z / 3) + c)"},
        "young": {"integral": "near * (z_next < 3)", "over": "z_next"},
    },
    paths={
        "stay": {"kind": "survival", "rate": "0.7", "next": {"z": "step"}},
        "breed": {
            "kind": "birth",
            "rate": "young * (9 * seeds / all_seeds + seeds / most_seeds)",
            "next": {"z": "young"},
        },
    },
)


def dense(a=0.4, b=1.5, c=(-1.0, -0.2), scale=1):
    seeds = np.exp(a * Z)
    number = 9 * seeds / (H * seeds.sum()) + seeds / seeds.max()
    growth = [stats.lognorm(0.5, scale=np.exp(x)).pdf(NEXT - Z) for x in c]
    young = [np.exp(-b * np.abs(NEXT - Z / 3) + x) * (NEXT < 3) for x in c]
    return H * (0.7 * np.mean(growth, axis=0) + scale * number * np.mean(young, axis=0))


def growth_rate(**changes):
    return np.abs(np.linalg.eigvals(dense(**changes))).max()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit()


def test_lambda_and_its_sensitivities_are_those_of_the_dense_kernel(fit):
    found = fit.evaluate("lambda", "parameter_sensitivity", "rate_elasticity")
    assert found["lambda"].estimate == pytest.approx(growth_rate(), rel=1e-9)
    for name, x in {"a": 0.4, "b": 1.5}.items():
        slope = (growth_rate(**{name: x + 1e-5}) - growth_rate(**{name: x - 1e-5})) / 2e-5
        assert found[f"parameter_sensitivity.{name}"].estimate == pytest.approx(slope, rel=1e-5)
    assert found["rate_elasticity.seeds"].estimate == pytest.approx(0, abs=1e-7)  # Only their shares matter.
    slope = np.log(growth_rate(scale=np.exp(1e-5)) / growth_rate(scale=np.exp(-1e-5))) / 2e-5
    assert found["rate_elasticity.near"].estimate == pytest.approx(slope, rel=1e-5)


def test_the_stochastic_sensitivity_is_the_slope_of_the_same_run(fit):
    def log_rate(b):
        return float(fit.replace(parameters={"b": b}).evaluate("log_lambda_s", years=1000))

    found = fit.evaluate("stochastic_sensitivity", "lambda_s", years=1000)
    slope = found["lambda_s"].estimate * (log_rate(1.501) - log_rate(1.499)) / 0.002
    assert found["stochastic_sensitivity.b"].estimate == pytest.approx(slope, rel=0.01)


def test_a_tabulated_distribution_is_consistent():
    heights = np.array([[0.0, 1, 0, 3], [2, 2, 2, 2]])
    family, rng = Tabulated(heights, 1, 3), np.random.default_rng(1)
    for row, law in enumerate(stats.rv_histogram((x, np.linspace(1, 3, 5))) for x in heights):
        p, y, q = {"row": np.array(row)}, np.linspace(0.51, 3.51, 13), np.array([0.01, 0.2, 0.6, 0.99])
        np.testing.assert_allclose(np.exp(family.log_density(y, p)), law.pdf(y))
        np.testing.assert_allclose([family.cdf(y, p), 1 - family.sf(y, p)], [law.cdf(y)] * 2, atol=1e-12)
        np.testing.assert_allclose(family.quantile(q, p), law.ppf(q))
        assert (family.mean(p), family.variance(p)) == pytest.approx((law.mean(), law.var()))
        assert stats.kstest(family.sample(rng, {"row": np.full(2000, row)}), law.cdf).pvalue > 1e-3


def test_a_quantile():
    rates = {"law": {"family": "gamma", "mu": 2, "sigma": 0.5}, "part": {"quantile": "z / 6", "of": "law"}}
    found = MODEL.replace(rates=rates).fit().predict("part", z=[1, 3])
    np.testing.assert_allclose(found, stats.gamma(4, scale=0.5).ppf([1 / 6, 0.5]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rates": {"all_seeds": {"over": "a"}}}, "all_seeds.over: name a continuous state"),
        ({"states": {"z": {"points": None}}}, "give that state its 'lower', 'upper' and 'points'"),
        ({"paths": {"stay": {"next": {"z": "all_seeds"}}}}, "'all_seeds' has no distribution"),
        ({"rates": {"step": {"response": "z_next - a"}}}, "step.response: write it from z_next"),
        ({"rates": {"near": {"value": "1.6 - z_next"}}}, "must be finite and not negative"),
        ({"rates": {"part": {"quantile": 0.5, "of": "seeds"}}}, "part.of: name a given distribution"),
        ({"source": {"cautions": [1]}}, "source.cautions"),
    ],
)
def test_bad_keys(changes, words):
    with pytest.raises(ipm.ModelError, match=words):
        MODEL.replace(**changes).fit().evaluate("lambda")
