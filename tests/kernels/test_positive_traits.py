"""Positive traits stay positive, and logarithms are left alone."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import ipmstats as ipm
from ipmstats.results import unwrap


def census(seed, scale=np.exp, recruits=1.2):
    """One interval, some years after the founding. Growth is normal on the log scale."""
    rng = np.random.default_rng(seed)
    z = rng.normal(recruits, 0.5, 1500)
    for _ in range(10):
        z = np.where(rng.random(len(z)) < 0.75, rng.normal(0.95 + 0.75 * z, 0.5), rng.normal(recruits, 0.5, len(z)))
    alive = rng.random(len(z)) < expit(-0.6 + 0.64 * z)
    adults = {"size": z, "size_next": np.where(alive, rng.normal(0.95 + 0.75 * z, 0.5), np.nan), "alive": alive * 1.0}
    table = pd.concat([pd.DataFrame(adults), pd.DataFrame({"size_next": rng.normal(recruits, 0.5, 300)})])
    table = table.assign(size=scale(table["size"]), size_next=scale(table["size_next"]))
    return table[~(table[["size", "size_next"]] <= 0).any(axis=1)].reset_index(drop=True)


def model(columns=None, **mesh):
    return ipm.Model(
        data={"plants": {"file": "plants.csv", "columns": columns or {}}},
        states={"size": {"type": "continuous", **mesh}},
        rates={
            "survival": {"formula": "alive ~ size", "family": "bernoulli"},
            "growth": {"formula": "size_next ~ size", "family": "normal"},
            "recruit_size": {"formula": "size_next ~ 1", "family": "normal", "where": "isna(size)"},
        },
        paths={
            "stay": {"kind": "survival", "rate": "survival", "next": {"size": "growth"}},
            "recruit": {"kind": "birth", "rate": 0.25, "next": {"size": "recruit_size"}},
        },
    )


def warnings_of(fit):
    return {notice.code: notice.message for notice in fit.evaluate("lambda").warnings}


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_raw_size_stays_positive_and_the_advised_log_works(seed, unit):
    data = census(seed, lambda z: unit * np.exp(z))
    fit = model().fit(data)
    assert fit.mesh.loc["size", "lower"] == 0
    columns = dict(re.findall(r'(\w+) = "(log\(\w+\))"', warnings_of(fit)["below-zero"]))
    logged = model(columns).fit(data)
    assert "below-zero" not in warnings_of(logged)
    truth = model().fit(data.assign(size=np.log(data["size"]), size_next=np.log(data["size_next"])))
    assert float(logged.evaluate("lambda")) == pytest.approx(float(truth.evaluate("lambda")), rel=1e-4)


def test_the_warning_on_a_given_mesh_has_the_share_and_the_lambdas():
    data = census(4)
    fit = model(lower=-60, upper=400, points=300, rule="midpoint").fit(data)
    message = warnings_of(fit)["below-zero"]
    assert fit.mesh.loc["size", "lower"] == -60
    recruits = data.loc[data["size"].isna(), "size_next"]
    assert f"{norm.cdf(0, recruits.mean(), recruits.std(ddof=0)):.1%} of path 'recruit'" in message
    cut = model(lower=0, upper=400, points=300, rule="midpoint", eviction="clamp").fit(data)
    assert f"{float(cut.evaluate('lambda')):.4f} with eviction = 'clamp'" in message
    assert "cuts them off at 0" in warnings_of(cut)["below-zero"]
    assert not any("lower limit" in label for label in cut.convergence().index)


def test_a_positive_family_is_not_warned_of():
    rates = {"growth": {"formula": "log(size_next) ~ log(size)"}, "recruit_size": {"family": "lognormal"}}
    fit = model().replace(rates=rates).fit(census(5))
    assert fit.mesh.loc["size", "lower"] == 0
    assert "below-zero" not in warnings_of(fit)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_logarithm_that_is_positive_in_the_data_is_left_alone(seed):
    data = census(seed, lambda z: z)
    declared = model({"size": "log(size)", "size_next": "log(size_next)"})
    raw = data.assign(size=np.exp(data["size"]), size_next=np.exp(data["size_next"]))
    for fit in (model().fit(data), declared.fit(raw)):
        assert fit.mesh.loc["size", "lower"] < 0
        assert "below-zero" not in warnings_of(fit)


def test_a_declared_logarithm_is_believed_even_if_it_crowds_at_zero():
    data = census(6, lambda z: np.exp(np.exp(z) / 100))
    fit = model({"size": "log(size)", "size_next": "log(size_next)"}).fit(data)
    assert unwrap(fit).fitted.observed["size"][0] > 0 > fit.mesh.loc["size", "lower"]
    assert "below-zero" not in warnings_of(fit)
