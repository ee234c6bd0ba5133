"""Smooths against those of mgcv 1.8.41 under R 4.2.2. mgcv.R has the calls, and mgcv.json the results."""

import json
from pathlib import Path

import numpy as np
import pytest

from ipmstats.results import unwrap
from tests.rates import mgcv_cases as cases
from tests.rates.regressions import fit, table_of

R = json.loads(Path(__file__).with_name("mgcv.json").read_text())


def gaps(rate, theirs):
    """For each predictor, the mean distance from mgcv's in its standard errors, and the ratio of the errors."""
    fitted = unwrap(rate)
    grid = {"x": np.array(theirs["x"]), "z": np.tile([0.1, 0.35, 0.65, 0.9], 6)}
    design = fitted.regression.design(grid | {"site": np.tile(["bog", "dry", "wet"], 8)})
    found = []
    for (name, part), link, se in zip(fitted.regression.linear.items(), theirs["link"], theirs["se"], strict=False):
        x, own = design.fixed[name], part.coefficients
        ours = np.sqrt((x @ fitted.covariance[own, own] * x).sum(axis=1))
        found.append((np.mean(np.abs(x @ fitted.values[own] - link) / se), np.mean(ours / se)))
    return np.array(found)


def assert_agrees(rate, theirs, *, edf=True):
    distance, ratio = gaps(rate, theirs).T
    assert rate.n == theirs["n"]
    assert distance[0] < 0.25
    # mgcv fits an SD at the modes of the mean's random effects, and we integrate them out, which makes it larger.
    assert distance.max() < (1 if unwrap(rate).regression.random else 0.25)
    assert ratio == pytest.approx(1, abs=0.25)
    assert not edf or list(rate.edf) == pytest.approx(theirs["edf"], abs=0.5)
    assert {notice.code for notice in rate.warnings} <= {"basis-limit"}


@pytest.mark.parametrize("name", cases.FIELD)
def test_smooths_of_field_data_are_mgcvs(data_dir, name):
    formula, family, keys = cases.FIELD[name][4:]
    assert_agrees(fit(table_of(**cases.field(name, data_dir)), formula, family, **keys), R[name])


@pytest.mark.parametrize("name", cases.SIMULATED)
def test_smooths_of_strongly_curved_simulated_data_are_mgcvs(name):
    formula, family, keys = cases.SIMULATED[name]
    rate = fit(table_of(**cases.simulated()), formula, family, **keys)
    # mgcv gives no degrees of freedom under constraints, and its AIC is conditional on random effects too.
    # A curve with no penalty is an ordinary term, whose AIC shows its degrees of freedom.
    assert_agrees(rate, R[name], edf=name != "monotone" and "fx=" not in formula)
    if name != "monotone" and "year" not in formula:
        assert rate.aic == pytest.approx(R[name]["aic"], abs=2)
