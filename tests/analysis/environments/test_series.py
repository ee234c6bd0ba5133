import pytest

import ipmstats as ipm

SERIES = [410, 385, 520, 470, 300, 350, 440, 610, 580, 390, 330, 450]


def fitted(series, **keys):
    return ipm.Model(
        stages={"a": []},
        environment={"covariates": {"rain": {"values": dict(enumerate(series, 2001)), **keys}}},
        paths={"born": {"kind": "birth", "rate": "2 * logistic(rain / 500)"}},
    ).fit()


@pytest.mark.parametrize(("last", "warned"), [(-999, True), (9999, True), (999, False), (500, False)])
def test_a_code_for_a_missing_year(last, warned):
    notices = fitted([*SERIES, last], order=[1, 0]).warnings
    assert any(x.code == "suspect-code" and "2013" in x.message for x in notices) == warned


def test_an_order_as_r_writes_it():
    assert float(fitted(SERIES, order=[1, 0, 0]).evaluate("lambda")) == float(
        fitted(SERIES, order=[1, 0]).evaluate("lambda")
    )
    with pytest.raises(ipm.ModelError, match="a differenced process"):
        fitted(SERIES, order=[1, 1, 0])
