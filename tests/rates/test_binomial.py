"""The ways to give successes out of trials, and a chance on a path."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import ipmstats as ipm
from tests.forests import MODERATE, forest, forest_model
from tests.models import Z, dense, normal_columns, perennial, perennial_by_hand
from tests.rates.regressions import COLUMNS, PLANTS, fit, table_of

FRUITS, TRIALS = COLUMNS["fruits"], COLUMNS["trials"]


@pytest.mark.parametrize(
    ("left", "keys"),
    [
        ("cbind(fruits, trials - fruits)", {}),
        ("cbind(fruits, lost)", {}),
        ("fruits / trials", {"weights": "trials"}),
        ("share", {"weights": "trials"}),
        ("fruits", {"per": "trials"}),
    ],
)
def test_each_way_gives_the_glm_and_stands_for_the_chance(left, keys):
    glm = sm.GLM(np.c_[FRUITS, TRIALS - FRUITS], sm.add_constant(COLUMNS["size"]), sm.families.Binomial()).fit()
    table = table_of(**COLUMNS, lost=TRIALS - FRUITS, share=(FRUITS / TRIALS).round(4))
    rate = fit(table, f"{left} ~ size", "binomial", **keys)
    np.testing.assert_allclose(rate.summary().table[["estimate", "se"]], np.c_[glm.params, glm.bse], rtol=1e-5)
    assert (rate.loglik, rate.aic) == pytest.approx((glm.llf, glm.aic))
    assert rate.predict({"size": [2.0]})["mean"][0] == pytest.approx(glm.predict([1, 2.0])[0])
    assert rate.residuals()["residual"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("left", "keys", "message"),
    [
        ("cbind(fruits, 3 - fruits)", {}, "whole successes and failures"),
        ("cbind(fruits, -fruits)", {}, "is 0 in .* and fruits is not"),
        ("size / 5", {"weights": "trials"}, "whole successes and failures"),
    ],
)
def test_impossible_counts_are_refused(left, keys, message):
    with pytest.raises(ipm.DataError, match=message):
        fit(PLANTS, f"{left} ~ size", "binomial", **keys)


def fruiting(left, family="binomial", **keys):
    rng = np.random.default_rng(1)
    z, flowers = rng.uniform(0, 5, 300), rng.integers(0, 30, 300)
    chance = expit(-2 + 0.4 * z)
    data = pd.DataFrame(
        {"z": z, "flowers": flowers, "fruits": rng.binomial(flowers, rng.beta(3 * chance, 3 - 3 * chance))}
    )
    rates = {"fruit_set": {"formula": f"{left} ~ z", "family": family, **keys}}
    return perennial(data={"plants": {}}, rates=rates, paths={"recruit": {"rate": "seeds * fruit_set"}}).fit(data)


@pytest.mark.parametrize("family", ["binomial", "beta_binomial"])
def test_the_chance_on_a_path(family, tmp_path):
    result = fruiting("cbind(fruits, flowers - fruits)", family)
    a, b = result.rates["fruit_set"].parameters[["Intercept", "z"]]
    births = normal_columns(Z, 1.0, 0.7) * np.exp(-1.5 + 0.3 * Z) * expit(a + b * Z)
    np.testing.assert_allclose(dense(result), perennial_by_hand()[0] + births)
    result.save(tmp_path / "fit.ipm")
    np.testing.assert_allclose(dense(ipm.load(tmp_path / "fit.ipm")), dense(result))
    draws = result.bootstrap(60).parameters["fruit_set.z"]
    assert draws.mean() == pytest.approx(b, abs=draws.std() / 2)
    advice = [notice.message for notice in result.warnings if notice.code == "overdispersion"]
    assert ['"beta_binomial"' in message for message in advice] == [True] * (family == "binomial")


def test_trials_on_a_path_are_told_of_per():
    with pytest.raises(ipm.ModelError, match='write per = "flowers" in place of trials = "flowers"'):
        dense(fruiting("fruits", trials="flowers"))
    np.testing.assert_allclose(
        dense(fruiting("fruits", per="flowers")), dense(fruiting("fruits / flowers", weights="flowers"))
    )


def test_candidates_inherit_the_two_counts():
    candidates = [{"formula": "~ 1"}, {"family": "betabinomial"}]
    table = fruiting("cbind(fruits, flowers - fruits)", candidates=candidates).compare("fruit_set").table
    assert table["aic"].min() == pytest.approx(
        fruiting("fruits", "beta_binomial", per="flowers").rates["fruit_set"].aic
    )


def test_survivors_out_of_several_over_uneven_intervals():
    """Three stems with one fate count as a row of weight 3."""
    data, described = forest(MODERATE, 1, 400), ipm.Model(**forest_model())
    counted = {"formula": "cbind(3 * survived, 3 - 3 * survived) ~ size", "family": "binomial"}
    a, b = (
        described.replace(rates={"survival": keys}).fit(data).rates["survival"] for keys in (counted, {"weights": "3"})
    )
    np.testing.assert_allclose(a.summary().table[["estimate", "se"]], b.summary().table[["estimate", "se"]], rtol=1e-4)
