"""Censuses that are not a year apart have the environments of the same censuses numbered one by one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.models import perennial

RAIN = [0.3, -0.9, -0.4, 0.8, 1.1, -0.2]
KINDS = ["sequence", "chain", "with_year", "resampled", "autoregressive"]


def fit_at(times, kind, layout="long", rain=None, **keys):
    """The same simulated plants, with their seven censuses at these times."""
    rng, rows = np.random.default_rng(0), []
    for k, wet in enumerate(RAIN):
        z = rng.uniform(0, 5, 100)
        first = pd.DataFrame({"id": 100 * k + np.arange(100), "year": times[k], "z": z, "wet": wet})
        first["lived"] = rng.random(100) < expit(-0.6 + 0.5 * z + wet)
        rows.append(first.assign(status="ok"))
        if layout == "long":
            rows.append(first.assign(year=times[k + 1], z=np.nan, wet=np.nan, status="gone"))
    table = {"layout": layout, "id": "id", "time": "year", "alive": "status == 'ok'"} if layout == "long" else {}
    environment = {
        "sequence": {"sequence": "observed"},
        "chain": {
            "transitions": "observed",
            "classes": {"a": [times[k] for k in (0, 3, 4)], "b": [times[k] for k in (1, 2, 5)]},
        },
    }.get(kind) or {"covariates": {"rain": {"process": kind, **(rain or {"column": "wet"})}}}
    seeds = {"seeds": {"value": "exp(f0 + 0.3 * z + rain)"}} if "covariates" in environment else {}
    return perennial(
        data={"plants": table | keys},
        environment={"by": "year", **environment},
        states={"z": {"points": 12}},
        rates={"survival": {"formula": "lived ~ z + C(year)", "family": "bernoulli", "value": None}, **seeds},
    ).fit(pd.concat(rows))


def growth(fit):
    return float(fit.evaluate("lambda_s", years=200))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(step=st.sampled_from([5, 10, 4]), late=st.integers(1, 5), layout=st.sampled_from(["long", "transitions"]))
def test_the_unit_of_time_changes_nothing(kind, step, late, layout):
    times = [1990 + step * k + (k == late) for k in range(7)]
    assert growth(fit_at(times, kind, layout, interval=step)) == pytest.approx(growth(fit_at(range(7), kind)), rel=1e-9)


@pytest.mark.parametrize("kind", ["sequence", "chain"])
def test_half_years(kind):
    times = [2000 + k / 2 for k in range(7)]
    assert growth(fit_at(times, kind, interval=0.5)) == pytest.approx(growth(fit_at(range(7), kind)), rel=1e-9)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "chain"])
def test_a_true_gap_is_refused(kind):
    with pytest.raises(ipm.ModelError, match=r"there is nothing for 2005\."):
        growth(fit_at([1990, 1995, 2000, 2010, 2015, 2020, 2025], kind, "transitions", interval=5))


@pytest.mark.parametrize("kind", KINDS)
def test_with_no_interval_the_remedy_is_to_give_it(kind):
    with pytest.raises(ipm.ModelError, match=r"interval'? (= 5 to|in) \[data"):
        growth(fit_at(range(1990, 2025, 5), kind, "transitions"))


def test_a_yearly_series_has_its_autocorrelation_over_a_whole_step():
    rng, series = np.random.default_rng(1), [0.0]
    for _ in range(3999):
        series.append(0.8 * series[-1] + rng.normal(0, 0.2))
    fit = fit_at(range(1990, 2025, 5), "autoregressive", rain={"values": dict(enumerate(series))}, interval=5)
    drawn = unwrap(fit).demography(years=5000).years.conditions.values["rain"].ravel()
    assert np.corrcoef(drawn[1:], drawn[:-1])[0, 1] == pytest.approx(0.8**5, abs=0.1)
    with pytest.raises(ipm.ModelError, match="as in interval = 5"):
        growth(fit_at(range(1990, 2025, 5), "autoregressive", rain={"values": dict(enumerate(series))}))
