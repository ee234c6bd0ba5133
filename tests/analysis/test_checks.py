"""Meshes that the package chooses, and its warnings about kernels."""

import numpy as np
import pytest
from scipy.stats import norm

import ipmstats as ipm
from tests.models import Z, dense, perennial, perennial_by_hand, radius, value

WIDE = {"z": {"lower": -3, "upper": 9, "points": 100}}
OPEN = {"z": {"lower": None, "upper": None, "points": None, "rule": None}}


def warnings_of(model):
    return {notice.code: notice.message for notice in model.fit().evaluate("lambda").warnings}


def matrix_model(entries, stages="ab"):
    paths = {f"{kind}_{a}{b}": {"kind": kind, "from": a, "to": b, "rate": rate} for kind, a, b, rate in entries}
    return ipm.Model(stages={stage: [] for stage in stages}, paths=paths)


def test_a_sound_model_has_no_warning():
    assert warnings_of(perennial(states=WIDE)) == {}
    assert (
        warnings_of(
            perennial(
                states={**WIDE, "age": {"type": "age", "last": 6}},
                rates={"seeds": {"value": "z * z / 9 * (age in [2, 3])"}},
            )
        )
        == {}
    )


def test_a_chosen_mesh_is_reported_and_is_good_enough():
    model = perennial(states=OPEN)
    assert "points = 100" in warnings_of(model)["mesh-chosen"]
    fine = perennial(states={"z": {"lower": -4, "upper": 12, "points": 400}})
    assert value(model.fit(), "lambda") == pytest.approx(value(fine.fit(), "lambda"), rel=2e-4)


def test_no_mesh_is_chosen_for_growth_without_end():
    with pytest.raises(ipm.ModelError, match=r"states\.z: no limits can be chosen"):
        perennial(states=OPEN, parameters={"g1": 1.05}).fit().evaluate("lambda")


def test_a_chosen_mesh_stays_where_the_rates_are_defined():
    model = perennial(states=OPEN, rates={"growth": {"family": "lognormal", "mu": "0.4 + 0.5 * log(z)", "sigma": 0.3},
                                          "recruit_size": {"family": "gamma", "sigma": 0.4}})  # fmt: skip
    assert model.fit().mesh.loc["z", "lower"] >= 0


@pytest.mark.parametrize("rule", [None, "midpoint", "cdf"])
def test_growth_much_finer_than_the_bins_is_kept_or_warned_of(rule):
    model = perennial(
        states={"z": {"lower": 0, "upper": 20, "points": 20, "rule": rule}},
        rates={"growth": {"mu": "z + 0.1", "sigma": 0.02}},
    )
    assert "coarse-mesh" in warnings_of(model)
    survival = dense(model.replace(paths={"recruit": None}).fit())[:, 5]
    growth = survival @ (np.arange(20) - 5) / survival.sum()
    assert growth == pytest.approx(0.0 if rule else 0.1, abs=1e-4)


def test_eviction_is_reported_by_size_with_its_effect_on_lambda():
    report = perennial().fit().eviction()
    mu = 1.2 + 0.7 * Z
    sigma = 0.6 * np.exp(-0.05 * mu)
    np.testing.assert_allclose(report.by_size.query("path == 'stay'")["above"], norm.sf(5, mu, sigma), rtol=1e-9)
    assert report.shares.loc[("recruit", "z"), "below"] == pytest.approx(norm.cdf(0, 1, 0.7))
    assert report.growth_rates["truncate"] == pytest.approx(radius(sum(perennial_by_hand())))
    lost = value(perennial(states={"z": {"eviction": "none"}}).fit(), "lambda")
    assert report.growth_rates["none"] == pytest.approx(lost)
    assert f"{lost:.4f} with eviction = 'none'" in warnings_of(perennial())["eviction"]


def test_the_convergence_check_shows_what_moves():
    with pytest.warns(ipm.IpmWarning, match="not-converged.*lower limit"):
        table = perennial().fit().convergence()
    assert table.loc["z: 50 points", "change"] < 1e-3 < table.loc["z: lower limit -1.2", "change"]
    assert perennial(states=WIDE).fit().convergence("lambda", "R0")["change"].max() < 1e-6


def test_a_structure_that_cycles():
    model = matrix_model([("survival", "a", "b", 0.5), ("birth", "b", "a", 4)])
    assert value(model.fit(), "lambda") == pytest.approx(2**0.5, rel=1e-10)
    assert "every 2 years" in warnings_of(model)["structure-cycles"]


def test_a_long_cycle_in_a_large_model():
    model = perennial(states={"age": {"type": "age", "last": 30}}, rates={"seeds": {"value": "1e4 * (age == 30)"}})
    assert value(model.fit(), "lambda") == pytest.approx(value(model.fit(), "R0") ** (1 / 30), rel=1e-8)
    assert "every 30 years" in warnings_of(model)["structure-cycles"]


def test_kernels_that_are_not_power_positive():
    apart = matrix_model([("birth", "a", "a", 1.1), ("birth", "b", "b", 0.9)])
    assert "stages b do not" in warnings_of(apart)["not-power-positive"]
    barren = perennial(states=WIDE, rates={"seeds": {"value": 0}})
    assert "never replace themselves" in warnings_of(barren)["not-power-positive"]
    assert value(barren.fit(), "R0") == 0


@pytest.mark.parametrize("survival", ["where(z > 4, 1, 0.6)", "where(z > 1, 0.9999, 0.3)", "1"])
def test_near_immortal_states(survival):
    assert "near-immortal" in warnings_of(perennial(states=WIDE, rates={"survival": {"value": survival}}))


def test_immortal_states_have_no_r0():
    fit = perennial(rates={"survival": {"value": 1}}).fit()
    with pytest.raises(ipm.AnalysisError, match="never die"):
        fit.evaluate("R0")
    assert "R0" not in fit.evaluate()


def test_cryptantha_without_age_is_near_immortal(reference_fit):
    fit = reference_fit("cryptantha")
    assert "near-immortal" not in [notice.code for notice in fit.evaluate("lambda").warnings]
    assert "near-immortal" in [notice.code for notice in fit.replace(states={"age": None}).evaluate("lambda").warnings]
