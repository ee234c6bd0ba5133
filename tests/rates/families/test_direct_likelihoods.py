"""Fits against likelihoods that are written out with SciPy, and those families in kernels and the simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests.models import Z, dense, perennial, perennial_by_hand
from tests.rates.families.test_distributions import johnson_su, skew_t
from tests.rates.regressions import fit, messages, table_of

SKEWED = {"johnson_su": (johnson_su, 1.5), "skew_t": (skew_t, 5.0)}


def assert_is_the_maximum(rate, loglik, tolerance):
    """The value is the same, and a Newton step from the estimate would gain nothing."""
    values = rate.parameters.to_numpy()
    assert not rate.warnings
    assert rate.loglik == pytest.approx(loglik(values), abs=tolerance)
    slope = optimize.approx_fprime(values, loglik, 1e-6)
    assert slope @ rate.covariance.to_numpy() @ slope < tolerance


@pytest.mark.parametrize("family", SKEWED)
def test_skewed_growth_from_fit_to_kernel_and_simulator(family):
    (distribution, shape), rng = SKEWED[family], np.random.default_rng(1)
    z = rng.uniform(0, 5, 600)
    y = 1.2 + 0.6 * z + distribution(0, 0.5, -0.5, shape).rvs(600, random_state=rng)

    def at(v, z):
        return distribution(v[0] + v[1] * z, np.exp(v[2]), v[3] + v[4] * z, np.exp(v[5]))

    rates = {"grown": {"formula": "z_next ~ z", "family": family, "skew": "~ z"}}
    described = perennial(data={"plants": {}}, rates=rates, paths={"stay": {"next": {"z": "grown"}}})
    result = described.fit(pd.DataFrame({"z": z, "z_next": y}))
    assert_is_the_maximum(result.rates["grown"], lambda v: at(v, z).logpdf(y).sum(), 1e-5)
    values = result.rates["grown"].parameters.to_numpy()
    density = at(values, Z).pdf(Z[:, None])
    survival = density / density.sum(axis=0) * special.expit(-0.6 + 0.5 * Z)
    np.testing.assert_allclose(dense(result), survival + perennial_by_hand()[1], rtol=1e-7)
    sizes = result.simulate(individuals=2000, years=1).pivot(index="id", columns="year", values="z").dropna().to_numpy()
    assert stats.kstest(at(values, sizes[:, 0]).cdf(sizes[:, 1]), "uniform").pvalue > 0.001


def test_a_hurdle_is_two_rates():
    rng = np.random.default_rng(1)
    z = rng.uniform(0, 5, 500)
    mu = np.exp(-0.5 + 0.3 * z)
    y = (rng.logistic(size=500) < z - 3) * stats.poisson.ppf(rng.uniform(np.exp(-mu), 1), mu)
    rates = {
        "any_fruit": {"formula": "y > 0 ~ z", "family": "bernoulli"},
        "fruits": {"formula": "y ~ z", "family": "zero_truncated_poisson", "where": "y > 0"},
    }
    described = perennial(data={"plants": {}}, rates=rates, paths={"recruit": {"rate": "any_fruit * fruits * 0.2"}})
    result = described.fit(pd.DataFrame({"z": z, "y": y}))

    def chances(v, z, y):
        some, mu = special.expit(v[0] + v[1] * z), np.exp(v[2] + v[3] * z)
        return np.where(y == 0, 1 - some, some * stats.poisson.pmf(y, mu) / -np.expm1(-mu))

    joint = optimize.minimize(lambda v: -np.log(chances(v, z, y)).sum(), np.zeros(4), method="L-BFGS-B", tol=1e-12)
    assert sum(result.rates[name].loglik for name in rates) == pytest.approx(-joint.fun)
    births = (dense(result) - perennial_by_hand()[0]).sum(axis=0)
    np.testing.assert_allclose(births, 0.2 * np.arange(60) @ chances(joint.x, Z, np.arange(60)[:, None]), rtol=1e-4)


def test_the_beta_binomial_in_the_simulator():
    rates = {"fruits": {"family": "beta_binomial", "mu": 0.3, "phi": 2, "trials": 10}}
    census = (
        perennial(rates=rates, paths={"recruit": {"rate": "0.1 * fruits"}}).fit().simulate(individuals=3000, years=1)
    )
    counts = np.bincount(census["fruits"].dropna().astype(int), minlength=11)
    assert stats.chisquare(counts, counts.sum() * stats.betabinom.pmf(np.arange(11), 10, 0.6, 1.4)).pvalue > 0.001


def pairs(levels, rows, nu, sd, seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(levels), rows)
    x, year = rng.uniform(0, 4, group.size), rng.integers(0, 5, group.size)
    y = 1 + 0.7 * x + rng.normal(0, sd, levels)[group] + 0.3 * rng.standard_t(nu, group.size)
    return {"plant": group, "x": x, "year": year, "y": y}


# In the first two, a search can end at the normal limit. In the last, no Gauss-Hermite rule is enough.
@pytest.mark.parametrize("case", [(100, 3, 3, 0.5, 0), (100, 2, 4, 1, 0), (60, 2, 1.5, 1, 1)])
def test_students_t_in_small_groups(case):
    data, u = pairs(*case), np.linspace(-8, 8, 801)

    def loglik(v):
        residuals = (data["y"] - v[0] - v[1] * data["x"])[:, None] - v[4] * u
        rows = stats.t.logpdf(residuals, np.exp(v[3]), scale=np.exp(v[2])).reshape(*case[:2], -1)
        return special.logsumexp(rows.sum(axis=1) + stats.norm.logpdf(u) + np.log(0.02), axis=1).sum()

    assert_is_the_maximum(fit(table_of(**data), "y ~ x + (1 | plant)", "student_t"), loglik, 1e-3)


@pytest.mark.parametrize(("case", "code"), [((60, 2, 1.5, 1, 1), "no-convergence"), ((100, 2, 4, 1, 0), "separation")])
def test_laplace_says_why_it_fails_in_small_groups(case, code):
    rate = fit(table_of(**pairs(*case)), "y ~ x + (1 | plant)", "student_t", method="laplace")
    assert "(1 | plant) as the only random term" in messages(rate)[code]
