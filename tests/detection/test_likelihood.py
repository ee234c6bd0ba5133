"""The joint likelihood against ones that are written out here from the definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.detection.studies import study, with_detection

CENSUSES = 6


def histories(seed, survival, detection, count=150):
    """``count`` are first seen at each census but the last."""
    rng, seen = np.random.default_rng(seed), np.zeros((count * (CENSUSES - 1), CENSUSES), dtype=int)
    first, alive = np.arange(len(seen)) // count, np.ones(len(seen), dtype=bool)
    seen[np.arange(len(seen)), first] = 1
    for t in range(1, CENSUSES):
        alive &= (first >= t) | (rng.random(len(seen)) < survival[t - 1])
        seen[:, t] |= alive & (first < t) & (rng.random(len(seen)) < detection[t - 1])
    return seen


SEEN = histories(0, [0.6, 0.8, 0.5, 0.7, 0.65], [0.5, 0.7, 0.4, 0.6, 0.6])


def m_array_loglik(seen, survival, detection):
    """Each census's releases are multinomial over when they are next seen."""
    total = 0.0
    for t in range(CENSUSES - 1):
        later = seen[seen[:, t] == 1, t + 1 :]
        counts = np.bincount(np.where(later.any(axis=1), later.argmax(axis=1), later.shape[1]), minlength=CENSUSES - t)
        cells = np.cumprod(survival[t:]) * np.cumprod([1, *(1 - detection[t:-1])]) * detection[t:]
        chances = np.append(cells, 1 - cells.sum())
        total += counts[counts > 0] @ np.log(chances[counts > 0])
    return total


def by_m_array(seen, survivals, detections):
    """``survivals`` and ``detections`` give each interval's parameter, or -1 for a chance of 1, or -2 for one of 0."""

    def chances(x):
        every = np.append(expit(x), [0.0, 1.0])
        return every[survivals], every[detections]

    def minus(x):
        return -m_array_loglik(seen, *chances(x))

    def slopes(x):
        return np.array([minus(x + 1e-5 * step) - minus(x - 1e-5 * step) for step in np.eye(len(x))]) / 2e-5

    x = minimize(minus, np.zeros(max(*survivals, *detections) + 1), jac=slopes).x
    for _ in range(3):
        second = np.array([slopes(x + 1e-4 * step) - slopes(x - 1e-4 * step) for step in np.eye(len(x))]) / 2e-4
        x = x - np.linalg.solve(second, slopes(x))
    return -minus(x), *chances(x), np.linalg.inv(second)


def simplest(*arguments, **keys):
    return simplest_fit(*arguments, **keys).rates["survival"]


def simplest_fit(seen, survival="1", detection="1", table=None, **keys):
    rate = {"formula": f"survived ~ {survival}", "family": "bernoulli", "detection": f"~ {detection}", **keys}
    model = ipm.Model(data={"birds": {"layout": "strings", **(table or {})}}, rates={"survival": rate})
    return model.fit(pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen]}))


@pytest.mark.parametrize(
    ("survival", "detection", "survivals", "detections"),
    [
        ("1", "1", [0] * 5, [1] * 5),
        ("C(year)", "1", [0, 1, 2, 3, 4], [5] * 5),
        ("1", "C(year)", [0] * 5, [1, 2, 3, 4, 5]),
        ("C(year)", "C(year)", [0, 1, 2, 3, 4], [5, 6, 7, 8, -1]),
    ],
)
def test_it_matches_the_likelihood_of_the_m_array(survival, detection, survivals, detections):
    loglik, lives, seen, covariance = by_m_array(SEEN, survivals, detections)
    rate, known = simplest(SEEN, survival, detection), 4 if -1 in detections else 5
    assert rate.loglik == pytest.approx(loglik, abs=1e-6)
    assert rate.k == len(covariance)
    assert rate.predict({"year": range(1, known + 1)})["mean"].to_numpy() == pytest.approx(lives[:known], abs=1e-6)
    found = rate.predict_detection({"year": range(2, known + 2)})["mean"].to_numpy()
    assert found == pytest.approx(seen[:known], abs=1e-6)
    assert rate.covariance.loc["Intercept", "Intercept"] == pytest.approx(covariance[0, 0], rel=2e-3)


def test_the_last_year_is_named_and_has_no_estimate():
    rate = simplest(SEEN, "C(year)", "C(year)")
    assert list(rate.parameters.index[rate.parameters.isna()]) == ["C(year)[T.5]", "detection.C(year)[T.6]"]
    (warning,) = rate.warnings
    assert warning.code == "confounded" and "survival.C(year)[T.5], survival.detection.C(year)[T.6]" in warning.message


@pytest.mark.parametrize("mark", [".", "0"])
def test_a_census_that_was_not_held_is_no_miss(mark):
    seen = SEEN.copy()
    seen[:, 2] = 0
    seen = seen[seen.any(axis=1)]
    written = seen.astype(str)
    written[:, 2] = mark
    assert simplest(written).loglik == pytest.approx(by_m_array(seen, [0] * 5, [1, -2, 1, 1, 1])[0], abs=1e-6)


def test_a_fixed_chance_of_detection_is_held():
    rate = simplest(SEEN, fixed={"detection.Intercept": logit(0.5)})
    best = minimize(lambda x: -m_array_loglik(SEEN, np.full(5, expit(x[0])), np.full(5, 0.5)), [0.0])
    assert (rate.k, rate.loglik) == (1, pytest.approx(-best.fun, abs=1e-6))


def test_random_year_effects_match_an_integral_over_them():
    seen = histories(1, expit(0.6 + np.array([0.9, -0.8, 0.1, -0.6, 0.7])), [0.6] * 5)
    rate, rng = simplest(seen, "1 + (1 | year)"), np.random.default_rng(0)
    (mean, sd, detection), modes = rate.parameters, rate.effects("year").to_numpy()
    effects = rng.normal(modes[:, 0], 1.3 * modes[:, 1], (3000, 5))
    logs = np.array([m_array_loglik(seen, expit(mean + u), np.full(5, expit(detection))) for u in effects])
    logs += (norm.logpdf(effects, 0, sd) - norm.logpdf(effects, modes[:, 0], 1.3 * modes[:, 1])).sum(axis=1)
    assert rate.loglik == pytest.approx(logs.max() + np.log(np.exp(logs - logs.max()).mean()), abs=0.1)
    assert 0.4 < sd < 1


def brute_force(plants, values):
    """Every path of hidden sizes, and every time of death, is written out and added up."""
    (a, b, c, d, e, f, log_sd), total, last = values, 0.0, plants["year"].max()
    grid = np.arange(-3, 9, 0.2)
    for _, rows in plants.groupby("plant"):
        known, chance = dict(zip(rows["year"], rows["size"], strict=True)), 0.0
        for end in range(max(known), last + 1):
            years = range(min(known), end + 1)
            sizes = np.meshgrid(*([known[year]] if year in known else grid for year in years), sparse=True)
            path = 1 - expit(a + b * sizes[-1]) if end < last else np.ones(1)
            for year, (before, now) in zip(years[1:], itertools.pairwise(sizes), strict=True):
                seen = expit(c + d * now)
                step = expit(a + b * before) * np.exp(-0.5 * ((now - e - f * before) / np.exp(log_sd)) ** 2 - log_sd)
                path = path * step / np.sqrt(2 * np.pi) * (seen if year in known else 0.2 * (1 - seen))
            chance += path.sum()
        total += np.log(chance)
    return total


def test_with_size_it_matches_a_sum_over_every_hidden_path():
    plants = study(3, 45, 3, 0.6, 0.5)
    fit = with_detection("~ size", rates={"establishment": {"estimate": None, "value": 0.05}}).fit(plants)
    survival, growth = fit.rates["survival"], fit.rates["growth"]
    values = np.append(survival.parameters, growth.parameters)
    best = brute_force(plants, values)
    assert survival.loglik + growth.loglik == pytest.approx(best, abs=1e-6)
    errors = np.sqrt(np.append(np.diag(survival.covariance), np.diag(growth.covariance)))
    direction = 1e-3 * errors * np.random.default_rng(0).normal(size=7)
    assert brute_force(plants, values + direction) - brute_force(plants, values - direction) == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize(
    "growth",
    [
        {"formula": "size_next ~ size + (1 | year)", "sigma": "~ mu"},
        {"formula": "I(size_next - size) ~ size + flowered", "family": "student_t"},
    ],
)
def test_the_gradient_matches_differences(growth):
    plants = study(4, 150, 4)
    plants.loc[plants.index % 11 == 0, "size"] = np.nan
    fit = with_detection("~ size + (1 | year)", rates={"growth": growth}).fit(plants)
    joint = unwrap(fit).fitted.detections["plants"].joint
    likelihood, rng = joint.problem.likelihood, np.random.default_rng(0)
    x = joint.point.x + 0.1 * rng.normal(size=len(joint.point.x))
    for direction in rng.normal(size=(3, len(x))):
        up, down = (joint.weights @ likelihood(x + step * direction).logs for step in (1e-5, -1e-5))
        assert likelihood(x, joint.weights).gradient @ direction == pytest.approx((up - down) / 2e-5, rel=1e-4)
