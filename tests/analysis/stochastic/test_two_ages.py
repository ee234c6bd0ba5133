"""The two-age model of Tuljapurkar (1989, 3.1 to 3.7), whose stationary structure is known exactly.

Both fertilities are multiplied by F, and 1 / F is gamma with mean 1 and shape n. R = m2 N(2) / (m1 N(1)).
"""

import functools
import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, quad
from scipy.special import digamma, ndtr
from scipy.stats import gamma

import ipmstats as ipm
from tests.analysis.stochastic.cases import within
from tests.models import value

M1, M2, P = 0.25, 1.0, 0.75
Z = M1**2 / (M2 * P)
X = np.linspace(1e-6, 20, 40_001)


@functools.cache
def two_ages(n):
    return ipm.Model(
        stages={"young": [], "old": []},
        environment={"covariates": {"score": {"mean": 0, "sd": 1}}},
        rates={"F": lambda score: 1 / gamma.isf(ndtr(score), n, scale=1 / n)},
        paths={
            "early": {"kind": "birth", "from": "young", "to": "young", "rate": f"{M1} * F"},
            "late": {"kind": "birth", "from": "old", "to": "young", "rate": f"{M2} * F"},
            "age": {"kind": "survival", "from": "young", "to": "old", "rate": P},
        },
        totals={"first": "stage == 'young'", "second": "stage == 'old'"},
    ).fit()


@functools.cache
def run_of(n):
    return two_ages(n).stochastic(years=20_000)


def density(n):
    """(3.5), on the grid."""
    logs = (n - 1) * np.log(X) - n * np.log1p(X) - n * Z * X
    return np.exp(logs - logs.max()) / np.trapezoid(np.exp(logs - logs.max()), X)


def mean_of(values, n):
    return np.trapezoid(values * density(n), X)


def exact_rate(n):
    """(3.11)."""
    return math.log(P * M2 / M1) - mean_of(np.log(X), n)


def exact_second_exponent(n):
    """(3.14)."""
    return math.log(M2 * P) + math.log(n) - digamma(n) - exact_rate(n)


def distance(sample, cdf):
    return np.abs(np.searchsorted(np.sort(sample), X) / len(sample) - cdf).max()


@pytest.mark.parametrize("n", [10, 100])
def test_the_structure_has_its_exact_distribution(n):
    shares = run_of(n).structure("stage").series
    ratios = M2 * shares["old"] / (M1 * shares["young"])
    assert distance(ratios, cumulative_trapezoid(density(n), X, initial=0)) < 0.015
    assert ratios.mean() == pytest.approx(mean_of(X, n), rel=0.005)
    assert ratios.var() == pytest.approx(mean_of(X**2, n) - mean_of(X, n) ** 2, rel=0.07)


@pytest.mark.parametrize("n", [10, 100])
def test_both_exponents_are_exact(n):
    found = run_of(n).lyapunov()
    for name, exact in (("first", exact_rate(n)), ("second", exact_second_exponent(n))):
        assert found["estimate"][name] == pytest.approx(exact, abs=4 * found["mc_se"][name])
        assert found["mc_se"][name] < 0.01 / n


def test_the_average_rates():
    """(3.6) to (3.9)."""
    mean = 10 / 9
    rate = M2 * P / (M1 * np.roots([Z * mean, Z * mean, -1]).max())
    assert value(two_ages(10), "lambda") == pytest.approx(rate)
    assert value(two_ages(10), "damping_ratio") == pytest.approx(rate**2 / (M2 * mean * P))


def test_the_distribution_converges_by_its_linear_operator():
    """(3.15), from R = 1. The ratio is a forecast of totals (7.3)."""
    future = two_ages(10).forecast({"young": 4, "old": 1}, years=25, replicates=3000, of=f"{M2 / M1} * second / first")
    ratios, coarse = future.numbers, X[::100]
    after_one = gamma(10, scale=0.1 / (2 * Z))
    weights = after_one.pdf(coarse) / after_one.pdf(coarse).sum()
    after_two = np.interp(X, coarse, gamma.cdf(Z * np.outer(coarse, 1 + coarse), 10, scale=0.1) @ weights)
    stationary = cumulative_trapezoid(density(10), X, initial=0)
    np.testing.assert_allclose(ratios.loc[0], 1)
    for year, cdf in ((1, after_one.cdf(X)), (2, after_two), (25, stationary)):
        assert distance(ratios.loc[year], cdf) < 0.035
    assert distance(ratios.loc[1], stationary) > 0.3
    np.testing.assert_allclose(future.quantiles(0.05, 0.5, 0.95).loc[1], after_one.ppf([0.05, 0.5, 0.95]), rtol=0.04)


def test_the_small_noise_errors_fall_as_the_square_of_the_variance():
    """(3.16), (4.2.9) and (4.3.8)."""
    errors, effects = [], []
    for n in (200, 800):
        approximation = two_ages(n).stochastic(years=100).small_noise()
        young, structure = M2 / (M2 + M1 * X), approximation.structure("stage").loc["young"]
        exact = [exact_rate(n), exact_second_exponent(n), mean_of(young, n)]
        exact.append(mean_of(young**2, n) - exact[2] ** 2)
        found = [math.log(approximation.lambda_s), approximation.second_exponent(), *structure[["mean", "variance"]]]
        rate, mean = value(two_ages(n), "lambda"), n / (n - 1)
        without = [math.log(rate), math.log(M2 * mean * P / rate), structure["stable"], 0]
        errors.append(np.subtract(found, exact))
        effects.append(np.subtract(without, exact))
        noise = mean**2 / (n - 2) * ((M1 + M2 * P / rate) / (rate * (2 - M1 * mean / rate))) ** 2 / 2
        assert found[0] == pytest.approx(math.log(rate) - noise, rel=1e-8)
    np.testing.assert_allclose(errors[0] / errors[1], 16, rtol=0.1)
    assert (np.abs(errors[1] / effects[1]) < 0.02).all()


def test_the_mean_log_eigenvalue_is_no_guide():
    """(3.17)."""
    logs = quad(lambda w: gamma.pdf(w, 10, scale=0.1) * math.log(M1 / (2 * w) * (1 + math.sqrt(1 + 4 * w / Z))), 0, 9)
    assert not within(two_ages(10).evaluate("log_lambda_s", years=20_000)["log_lambda_s"], logs[0])


def test_the_growth_rate_from_the_first_two_ages():
    """(4.5.7)."""
    shares = run_of(10).structure("stage").series
    found = ipm.growth_from_age_ratio(shares["old"] / shares["young"], P)
    assert found.log_lambda_s == pytest.approx(exact_rate(10), abs=4 * math.sqrt(run_of(10).sigma2.estimate / 19_000))
