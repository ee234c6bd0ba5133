"""Simulated data give back their parameters, through a formula, in every family."""

import numpy as np
import pytest
from scipy import stats

from ipmstats.model.families import FAMILIES
from ipmstats.rates.regression import family_of
from tests.rates.regressions import fit, spec_of, table_of

OTHERS = {"sigma": -0.5, "theta": 1.0, "zero": -1.0, "phi": 2.0, "nu": 1.5, "skew": 0.3, "tail": 0.2}


def assert_recovered(rate, truth):
    table = rate.summary().table
    assert not rate.warnings
    assert set(table.index) == set(truth)
    for name, value in truth.items():
        assert table.loc[name, "estimate"] == pytest.approx(value, abs=3.5 * table.loc[name, "se"]), name


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family(name):
    rng, keys = np.random.default_rng(5), dict.fromkeys(FAMILIES[name].known, 6)
    size, family = rng.uniform(-1, 1, 1500), family_of(spec_of("y ~ size", name, **keys))
    linear = {"mu": 0.8 + 0.6 * size} | {p: np.full(1500, OTHERS[p]) for p in family.parameters[1:]}
    truth = {p: family.inverse_link(p, eta) for p, eta in linear.items()} | {k: np.full(1500, 6.0) for k in keys}
    rate = fit(table_of(size=size, y=family.sample(rng, truth)), "y ~ size", name, **keys)
    assert_recovered(
        rate, {"Intercept": 0.8, "size": 0.6} | {f"{p}.Intercept": OTHERS[p] for p in family.parameters[1:]}
    )
    band = rate.predict({"size": size[:3]}, level=0.999)
    true_mean = family.mean({p: x[:3] for p, x in truth.items()})
    assert ((band["lower"] < true_mean) & (true_mean < band["upper"]) & (band["upper"] < 1.3 * true_mean + 0.1)).all()
    assert stats.kstest(rate.residuals()["residual"], "norm").pvalue > 0.01
    assert abs(rate.check_calibration("size")["z"]).max() < 4


def test_the_forms_of_onopordum():
    """The values are those of Ellner and Rees (2006), table 1."""
    rng = np.random.default_rng(6)
    plant, age = np.divmod(np.arange(6000), 4)
    size = rng.uniform(2, 8, 6000)
    mu = 3.24 + 0.56 * size
    eta = -1.42 + rng.normal(0, 0.82, 1500)[plant] + 1.08 * size - 1.09 * (age + 1)
    table = table_of(
        plant=plant,
        age=age + 1,
        size=size,
        survived=rng.logistic(size=6000) < eta,
        size_next=rng.normal(mu, np.sqrt(42.47 * np.exp(-0.71 * mu))),
        recruit=stats.truncnorm(-1.06 / 3.37**0.5, np.inf, 1.06, 3.37**0.5).rvs(6000, random_state=rng),
    )
    assert_recovered(
        fit(table, "survived ~ size + age + (1 | plant)", "bernoulli"),
        {"Intercept": -1.42, "size": 1.08, "age": -1.09, "sd(plant)": 0.82},
    )
    assert_recovered(
        fit(table, "size_next ~ size", "normal", sigma="~ mu"),
        {"Intercept": 3.24, "size": 0.56, "sigma.Intercept": np.log(42.47) / 2, "sigma.mu": -0.71 / 2},
    )
    assert_recovered(
        fit(table, "recruit ~ 1", "truncated_normal"), {"Intercept": 1.06, "sigma.Intercept": np.log(3.37) / 2}
    )
