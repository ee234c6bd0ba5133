"""Each family against scipy.stats, or against sums and integrals of its own density."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from ipmstats.model.families import FAMILIES, OF_TRIALS
from ipmstats.rates.families import get_family
from ipmstats.rates.families.truncated import Truncated


def by_weights(weights):
    return stats.rv_discrete(values=(np.arange(len(weights)), weights / weights.sum()))


def johnson_su(mu, sigma, skew, tail):
    plain = stats.johnsonsu(-skew, tail)
    return stats.johnsonsu(-skew, tail, mu - sigma * plain.mean() / plain.std(), sigma / plain.std())


def skew_t(mu, sigma, skew, nu):
    a, b = nu * (1 + np.exp(2 * skew)) / 4, nu * (1 + np.exp(-2 * skew)) / 4
    scale = sigma * (2 * a + 1) * (2 * b + 1) / (a + b + 1) ** 2
    mode = (a - b) * np.sqrt((a + b) / (2 * a + 1) / (2 * b + 1))
    return stats.jf_skew_t(a, b, mu - scale * mode, scale)


K = np.arange(200)
POISSON, NEGATIVE = stats.poisson(2.5), stats.nbinom(1.7, 1.7 / 4.2)
COUNT = {"mu": 2.5, "theta": 1.7}
CASES = {
    "bernoulli": ({"mu": 0.3}, stats.bernoulli(0.3)),
    "binomial": ({"mu": 0.3, "trials": 7.0}, stats.binom(7, 0.3)),
    "beta_binomial": ({"mu": 0.3, "phi": 4.0, "trials": 7.0}, stats.betabinom(7, 1.2, 2.8)),
    "poisson": ({"mu": 2.5}, POISSON),
    "negative_binomial": (COUNT, NEGATIVE),
    "zero_truncated_poisson": ({"mu": 2.5}, by_weights(POISSON.pmf(K) * (K > 0))),
    "zero_truncated_negative_binomial": (COUNT, by_weights(NEGATIVE.pmf(K) * (K > 0))),
    "zero_inflated_poisson": ({"mu": 2.5, "zero": 0.2}, by_weights(0.8 * POISSON.pmf(K) + 0.2 * (K == 0))),
    "zero_inflated_negative_binomial": (COUNT | {"zero": 0.2}, by_weights(0.8 * NEGATIVE.pmf(K) + 0.2 * (K == 0))),
    "normal": ({"mu": 1.0, "sigma": 2.0}, stats.norm(1, 2)),
    "truncated_normal": ({"mu": -1.0, "sigma": 2.0}, stats.truncnorm(0.5, np.inf, -1, 2)),
    "lognormal": ({"mu": 0.3, "sigma": 0.6}, stats.lognorm(0.6, scale=np.exp(0.3))),
    "gamma": ({"mu": 3.0, "sigma": 0.5}, stats.gamma(4, scale=0.75)),
    "beta": ({"mu": 0.3, "phi": 10.0}, stats.beta(3, 7)),
    "student_t": ({"mu": 1.0, "sigma": 2.0, "nu": 5.0}, stats.t(5, 1, 2)),
    "sinh_arcsinh": ({"mu": 1.0, "sigma": 2.0, "skew": 0.0, "tail": 1.0}, stats.norm(1, 2)),
    "johnson_su": ({"mu": 1.0, "sigma": 2.0, "skew": 0.7, "tail": 1.4}, johnson_su(1, 2, 0.7, 1.4)),
    "skew_t": ({"mu": 1.0, "sigma": 2.0, "skew": 0.5, "nu": 6.0}, skew_t(1, 2, 0.5, 6)),
}
Y = np.array([-np.inf, -1, 0, 0.4, 1, 2, 2.5, 6, 9, np.inf])
Q = np.array([0.01, 0.25, 0.6, 0.99])


def arrays(parameters):
    return {name: np.asarray(value) for name, value in parameters.items()}


@pytest.mark.parametrize("name", FAMILIES)
def test_against_scipy(name):
    family, (p, reference) = pickle.loads(pickle.dumps(get_family(name))), CASES[name]
    p, info = arrays(p), FAMILIES[name]
    assert (family.name, family.parameters, family.support) == (name, info.parameters, info.support)
    density = reference.pdf if family.support == "continuous" else reference.pmf
    np.testing.assert_allclose(np.exp(family.log_density(Y[1:-1], p)), density(Y[1:-1]), rtol=1e-10)
    np.testing.assert_allclose(family.cdf(Y, p), reference.cdf(Y), atol=1e-12)
    np.testing.assert_allclose(family.sf(Y, p), reference.sf(Y), atol=1e-12)
    np.testing.assert_allclose(family.quantile(Q, p), reference.ppf(Q), rtol=1e-9)
    np.testing.assert_allclose([family.mean(p), family.variance(p)], [reference.mean(), reference.var()], rtol=1e-8)
    sample = family.sample(np.random.default_rng(1), {key: np.full(20_000, x) for key, x in p.items()})
    np.testing.assert_allclose((sample <= Y[:, None]).mean(axis=1), reference.cdf(Y), atol=0.012)
    assert family.invalid(p) is None
    assert "mu must" in family.invalid(p | {"mu": np.array(np.nan)})


SKEWED = {"mu": 1.0, "sigma": 2.0, "skew": 0.6, "tail": 0.7}


@pytest.mark.parametrize(
    ("family", "p", "ends"),
    [
        (get_family("sinh_arcsinh"), SKEWED, (-np.inf, np.inf)),
        (Truncated(get_family("sinh_arcsinh"), 0, 5), SKEWED, (0, 5)),
        (Truncated(get_family("gamma"), 4, np.inf), CASES["gamma"][0], (4, np.inf)),
        (Truncated(get_family("student_t"), -np.inf, 0), CASES["student_t"][0], (-np.inf, 0)),
        (Truncated(get_family("johnson_su"), 0, np.inf), CASES["johnson_su"][0], (0, np.inf)),
        (Truncated(get_family("skew_t"), 0, np.inf), CASES["skew_t"][0], (0, np.inf)),
        (get_family("skew_t"), {"mu": 1.0, "sigma": 2.0, "skew": -15.0, "nu": 12.0}, (-np.inf, np.inf)),
        (get_family("truncated_normal"), {"mu": -20.0, "sigma": 1.0}, (0, 3)),
    ],
)
def test_against_integrals(family, p, ends):
    p = arrays(p)

    def moment(order, upper=ends[1]):
        return integrate.quad(lambda y: y**order * np.exp(family.log_density(np.array(y), p)), ends[0], upper)[0]

    assert moment(0) == pytest.approx(1, rel=1e-7)
    assert family.mean(p) == pytest.approx(moment(1), rel=1e-6)
    assert family.variance(p) == pytest.approx(moment(2) - moment(1) ** 2, rel=1e-6)
    point = float(family.quantile(np.array(0.3), p))
    assert [moment(0, point), family.cdf(point, p), 1 - family.sf(point, p)] == pytest.approx([0.3] * 3, rel=1e-6)


LINKED = [get_family(name, link) for name, info in FAMILIES.items() for link in info.links]


@pytest.mark.parametrize(
    "family", [*LINKED, Truncated(get_family("gamma"), 0.2, 4)], ids=lambda f: f"{f.name}-{f.links['mu']}"
)
def test_derivatives_against_differences(family):
    rng = np.random.default_rng(2)
    eta = rng.normal(0, 0.5, (len(family.parameters), 30))
    eta[-1] += family.name == "johnson_su"  # With a tail far below 1, its peak is narrower than the step.
    known = {"trials": np.full(30, 5.0)} if family.name in OF_TRIALS else {}
    p = {name: family.inverse_link(name, x) for name, x in zip(family.parameters, eta, strict=True)} | known
    y = family.sample(rng, p)
    value, first, second = family.derivatives(y, eta, known)
    np.testing.assert_allclose(value, family.log_density(y, p), rtol=1e-9, atol=1e-12)
    for k, step in enumerate(1e-4 * np.eye(len(eta))[:, :, None]):
        up, down = (family.derivatives(y, eta + h, known) for h in (step, -step))
        slopes = [(a - b) / 2e-4 for a, b in zip(up, down, strict=True)]
        np.testing.assert_allclose(first[k], slopes[0], rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(second[k], slopes[1], rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(family.third_derivatives(y, eta, known)[k], slopes[2][0, 0], rtol=1e-4, atol=1e-5)
    assert not family.outside_support(y, known)[0].any()
    assert np.isfinite(family.start(y, np.ones(30), known)).all()


@given(
    st.sampled_from([f for f in LINKED if f.support != "continuous"]), st.floats(-700, 700), st.sampled_from([0.0, 1.0])
)
def test_extreme_predictors_give_finite_derivatives(family, x, y):
    y = np.array([y + ("truncated" in family.name)])
    eta = [np.array([x])] + [np.zeros(1)] * (len(family.parameters) - 1)
    assert all(np.isfinite(part).all() for part in family.derivatives(y, eta, {"trials": np.ones(1)}))


def test_limits_of_the_shape_parameters():
    y = np.array([0.0, 3.0, 40.0])
    for size in (1e10, 1e25):
        negative = get_family("negative_binomial").log_density(y, arrays({"mu": 2.5, "theta": size}))
        np.testing.assert_allclose(negative, POISSON.logpmf(y), rtol=1e-8)
        student = get_family("student_t").log_density(y, arrays({"mu": 1.0, "sigma": 9.0, "nu": size}))
        np.testing.assert_allclose(student, stats.norm.logpdf(y, 1, 9), rtol=1e-8)
        for name, shape in (("skew_t", "nu"), ("johnson_su", "tail")):
            skewed = get_family(name).log_density(y, arrays({"mu": 1.0, "sigma": 9.0, "skew": 0.0, shape: size}))
            np.testing.assert_allclose(skewed, stats.norm.logpdf(y, 1, 9), rtol=1e-8)
        chances = get_family("beta_binomial").log_density(y, arrays({"mu": 0.3, "phi": size, "trials": 50.0}))
        np.testing.assert_allclose(chances, stats.binom.logpmf(y, 50, 0.3), rtol=1e-7)


def test_the_beta_binomial_sums_many_unequal_trials():
    trials, y = np.array([0.0, 1, 30, 5000]), np.array([[0.0], [20], [2500]])
    family, p = get_family("beta_binomial"), arrays({"mu": 0.3, "phi": 4.0, "trials": trials})
    np.testing.assert_allclose(family.cdf(y, p), stats.betabinom.cdf(y, trials, 1.2, 2.8), rtol=1e-8)
    np.testing.assert_allclose(family.sf(y, p), stats.betabinom.sf(y, trials, 1.2, 2.8), rtol=1e-8)


def test_what_does_not_exist_is_not_a_number():
    heavy = Truncated(get_family("student_t"), 0, np.inf)
    assert np.isnan(heavy.mean(arrays({"mu": 0.0, "sigma": 1.0, "nu": 0.8})))
    assert np.isnan(heavy.variance(arrays({"mu": 0.0, "sigma": 1.0, "nu": 1.5})))
    assert heavy.mean(arrays({"mu": 0.0, "sigma": 1.0, "nu": 2.0})) == pytest.approx(2**0.5, rel=1e-6)
    assert "truncate" in get_family("truncated_normal").invalid(arrays({"mu": -50.0, "sigma": 1.0}))
    assert "whole numbers" in get_family("binomial").invalid(arrays({"mu": 0.5, "trials": 2.5}))
