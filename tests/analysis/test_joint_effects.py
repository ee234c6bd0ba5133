"""Year effects with their joint covariance, against analysis of variance and against a known truth."""

import functools

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from tests import censuses

YEARS, EACH = 8, 20


def rows(seed, sd=0.2):
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], sd**2 * np.array([[1, 0.6], [0.6, 1]]), YEARS)
    values = np.repeat(effects, EACH, axis=0) + rng.normal(0, 0.5, (YEARS * EACH, 2))
    return pd.DataFrame(values, columns=["a", "b"]).assign(year=np.repeat(range(YEARS), EACH))


@functools.cache
def model(**environment):
    """One stage that grows by exp(first + second), so that sigma2 is the variance of that sum."""
    return ipm.Model(
        data={"rows": {}},
        stages={"adult": []},
        environment={"by": "year", **environment},
        rates={
            "first": {"formula": "a ~ (1 | year)", "family": "normal"},
            "second": {"formula": "b ~ (1 | year)", "family": "normal"},
        },
        paths={"born": {"kind": "birth", "rate": "exp(first + second)"}},
    )


def by_year(fit):
    return np.array([[fit.predict(rate, year=year).item() for rate in ("first", "second")] for year in fit.years])


def test_the_years_get_the_covariance_that_analysis_of_variance_estimates():
    table = rows(0, sd=0.4)
    within = table.groupby("year").var().mean().to_numpy()
    expected = table.groupby("year").mean().cov().to_numpy() - np.diag(within) / EACH
    fit = model(covariance="joint").fit(table)
    assert np.cov(by_year(fit).T, ddof=0) == pytest.approx(expected, rel=1e-3)
    assert by_year(fit).mean(axis=0) == pytest.approx(table[["a", "b"]].mean(), abs=1e-5)
    for effects in ("fitted", "new"):
        sigma2 = fit.replace(environment={"effects": effects}).evaluate("sigma2", years=50_000)
        assert float(sigma2) == pytest.approx(expected.sum(), rel=0.05)


def test_the_variance_is_unbiased_where_that_of_modes_is_not():
    def variances(covariance):
        return [by_year(model(covariance=covariance).fit(rows(seed))).sum(axis=1).var() for seed in range(150)]

    truth = 0.2**2 * 3.2  # The mean of 150 has a standard error of 5%.
    assert np.mean(variances("joint")) == pytest.approx(truth, rel=0.15)
    assert np.mean(variances("modes")) < 0.75 * truth


@pytest.mark.parametrize("seed", range(10))
def test_weak_effects_in_three_years_stay_finite(seed):
    table = rows(seed, sd=0.03).query("year < 3")
    found = model(covariance="joint").fit(table).bootstrap(10).evaluate("lambda_s", years=200)
    assert found.failures.empty
    assert np.ptp(np.log(found.values)) < 1


def test_every_source_of_draws_carries_it():
    fit = model(covariance="joint").fit(rows(0, sd=0.4))

    def variance(fit):
        return by_year(fit).sum(axis=1).var()

    for draws in (fit.bootstrap(100), fit.normal_draws(100)):
        plain = draws.replace(environment={"covariance": "modes"}).evaluate(variance).values
        assert (draws.evaluate(variance).values / plain).min().item() > 1.1
        assert draws.evaluate(variance).values.mean().item() == pytest.approx(variance(fit), rel=0.1)


def test_a_rate_on_a_log_scale_keeps_its_mean():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat(range(6), 10), "n": rng.poisson(np.repeat(rng.lognormal(0, 1.3, 6), 10))})
    rates = {"first": {"formula": "n ~ (1 | year)", "family": "poisson"}, "second": {"formula": "n ~ 1"}}
    modes, joint = (model(covariance=x).replace(rates=rates).fit(table) for x in ("modes", "joint"))
    assert joint.predict("first").item() == pytest.approx(modes.predict("first").item())
    assert np.log(by_year(joint)[:, 0]).var() > 1.2 * np.log(by_year(modes)[:, 0]).var()


def test_a_result_from_modes_warns_with_both_values():
    table = rows(1)
    modes, joint = (float(model(covariance=x).fit(table).evaluate("sigma2")) for x in ("modes", "joint"))
    message = censuses.warned(model().fit(table), "sigma2")["shrinkage"]
    assert f"{modes:.4g} with them, and {joint:.4g}" in message
    with pytest.warns(ipm.IpmWarning, match="shrinkage"):
        model().fit(table).extinction(100, threshold=10, years=10)
    assert "shrinkage" not in censuses.warned(model().fit(table), "lambda_s")  # It is the mean of the logs.
    assert "shrinkage" not in censuses.warned(model(covariance="modes").fit(table), "sigma2")
