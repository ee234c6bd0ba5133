import re

import pytest
from scipy import stats

import ipmstats as ipm


def result(rate, **environment):
    model = ipm.Model(
        stages={"a": []},
        environment={"covariates": {"rain": {"mean": 10, "sd": 2, "ar": 0.5}}, **environment},
        rates={"f": {"value": rate}},
        paths={"stay": {"kind": "survival", "rate": "0.5"}, "born": {"kind": "birth", "rate": "f"}},
    )
    found = model.fit().evaluate("lambda")
    return float(found), " ".join(x.message for x in found.warnings if x.code == "rough-mean-kernel")


@pytest.mark.parametrize("threshold", [7.5, 10.2, 12.5])
def test_the_error_from_a_threshold_is_measured(threshold):
    found, message = result(f"where(rain < {threshold}, 0.1, 1)")
    side, size = re.search(r"too (high|low) by roughly ([\d.]+)", message).groups()
    exact = 1.5 - 0.9 * stats.norm(10, 2).cdf(threshold)
    assert float(size) * (1 if side == "high" else -1) == pytest.approx(found - exact, abs=0.005)


@pytest.mark.parametrize("rate", ["exp(0.1 * rain)", "where(rain < 16, exp(0.1 * rain), exp(1.6))"])
def test_a_rate_with_no_jump_is_left_alone(rate):
    assert not result(rate)[1]


def test_a_covariate_that_is_held_is_left_alone():
    assert not result("where(rain < 7.5, 0.1, 1)", constant="average")[1]
