"""Every named metric that takes a start takes the last census."""

import inspect
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ipmstats as ipm
from ipmstats.analysis.metrics.registry import built_in
from ipmstats.cli.commands import app

RISK = "extinction_risk(start='observed', threshold={}, years=10, replicates=100)"
NEEDED = {"years": 3, "threshold": 50, "age": 2, "to": "size > 3", "replicates": 50}
WITH_START = [name for name, metric in built_in().items() if "start" in inspect.signature(metric).parameters]


@pytest.fixture(scope="module")
def fit():
    return ipm.Model.from_file(ipm.datasets.example("perennial")).fit()


@pytest.fixture(scope="module")
def last(fit):
    frame = fit.census.tables["plants"].frame
    return frame.loc[frame["year"] == frame["year"].max(), ["size"]]


@pytest.mark.parametrize("name", WITH_START)
def test_each_metric_takes_it(fit, name):
    options = [f"{key}={x!r}" for key, x in NEEDED.items() if key in inspect.signature(built_in()[name]).parameters]
    observed, stable = (
        fit.evaluate(f"{name}({', '.join([f'start={start!r}', *options])})").summary()["estimate"].to_numpy()
        for start in ("observed", "stable")
    )
    assert np.isfinite(observed).all()
    assert not np.array_equal(observed, stable)


def test_it_is_the_last_census_at_the_estimate_and_in_what_ifs(fit, last):
    assert float(fit.evaluate("projected_population(start='observed', years=0)")) == pytest.approx(len(last))
    for each in (fit, fit.replace(scale={"survival": 0.98}), fit.replace(states={"size": {"points": 40}})):
        expected = each.project(last, years=4, year=2012).population.iloc[-1]
        assert float(each.evaluate("projected_population(start='observed', years=4, year=2012)")) == pytest.approx(
            expected
        )


def test_in_draws_with_several_jobs(fit, last):
    draws = fit.normal_draws(4)
    found = draws.evaluate("projected_population(start='observed', years=4)", jobs=2).values
    expected = draws.evaluate(lambda each: each.project(last, years=4).population.iloc[-1]).values
    np.testing.assert_allclose(pd.DataFrame(found), pd.DataFrame(expected))


def test_from_the_command_line(fit, last):
    threshold = round(0.9 * len(last))
    metric = RISK.format(threshold)
    result = CliRunner().invoke(app, ["run", str(ipm.datasets.example("perennial")), "--metric", metric, "--json"])
    expected = fit.extinction(last, threshold=threshold, years=10, replicates=100).risk.iloc[-1]
    assert 0 < expected < 1
    assert json.loads(result.stdout)["metrics"][metric]["estimate"] == pytest.approx(expected)


def test_a_loaded_fit_has_none(fit, tmp_path):
    fit.save(tmp_path / "fit.ipm")
    with pytest.raises(ipm.DataError, match="start: 'observed' needs the census"):
        ipm.load(tmp_path / "fit.ipm").evaluate(RISK.format(50))
