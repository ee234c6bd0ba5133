"""Life histories in varying years (Tuljapurkar 1989, 6.2 and 6.3), from ``sweep`` and ``solve``."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr
from scipy.stats import gamma

import ipmstats as ipm
from tests.models import value

AGES = np.arange(1, 11)
R0 = 1.05


def iteroparous(last):
    """Net maternity is flat from age 2 to ``last``, and all fertilities share a lognormal factor with this ``cv``."""
    return ipm.Model(
        states={"age": {"type": "age", "first": 1, "last": 10}},
        environment={"covariates": {"score": {"mean": 0, "sd": 1}}},
        parameters={"cv": 0.1, "last": last},
        rates={"luck": {"value": "exp(sqrt(log(1 + cv ** 2)) * score) / sqrt(1 + cv ** 2)"}},
        paths={
            "stay": {"kind": "survival", "rate": 0.8},
            "breed": {
                "kind": "birth",
                "rate": f"{R0} * luck * (age >= 2) * (age <= last) / (last - 1) / 0.8 ** (age - 1)",
            },
        },
    ).fit()


def classical(last):
    """The intrinsic rate of increase, and the generation time."""
    maternity = R0 * ((AGES >= 2) & (last >= AGES)) / (last - 1)
    rate = brentq(lambda r: maternity @ np.exp(-r * AGES) - 1, -1, 1)
    return rate, (AGES * maternity) @ np.exp(-rate * AGES)


def approximate(fit):
    return math.log(value(fit, "small_noise.lambda_s"))


def test_two_life_histories_cross_over():
    """(6.2.1): a = r - cv^2 / (2 T^2)."""
    (brief, spread), ((r1, t1), (r2, t2)) = map(iteroparous, (4, 10)), map(classical, (4, 10))

    def advantage(fit):
        return approximate(fit) - approximate(spread.replace(parameters={"cv": fit.parameters["cv"]}))

    crossover = brief.solve("cv", target=0, metric=advantage, bounds=(0, 1)).value
    assert crossover == pytest.approx(math.sqrt(2 * (r1 - r2) / (t1**-2 - t2**-2)), rel=1e-6)
    first, second = (fit.sweep("cv", [0.8 * crossover, 1.4 * crossover], "log_lambda_s") for fit in (brief, spread))
    gaps, errors = ((first.estimates - second.estimates).iloc[:, 0], (first.mc_se + second.mc_se).iloc[:, 0])
    assert (gaps.to_numpy() * [1, -1] > 3 * errors).all()


def test_an_indifference_curve():
    """Figure 8: the longer the reproductive span, the more variation it takes to bring a down to one level."""
    curve = iteroparous(4).sweep(
        "last", [4, 7, 10], lambda fit: fit.solve("cv", target=0.001, metric="log_lambda_s", bounds=(0, 2)).value
    )
    found = curve.estimates.iloc[:, 0]
    expected = [time * math.sqrt(2 * (rate - 0.001)) for rate, time in map(classical, found.index)]
    assert found.is_monotonic_increasing
    np.testing.assert_allclose(found, expected, rtol=0.2)


def test_delayed_flowering_has_its_exact_optimum():
    """(6.3.1), whose last entry is (1 - f) times survival and not seeds. Seed set is gamma with shape k.

    R = young / old follows R' = f S / (p R + (1 - f) s). With x = p R / ((1 - f) s) and z = p f E[S] / ((1 - f) s)^2,
    that is x' = z w / (1 + x) for w of mean 1, so x has the density (3.5), and a = log((1 - f) s) + E log(1 + x).
    """
    shape, seeds, young, old = 2, 4, 0.3, 0.7
    fit = ipm.Model(
        stages={"young": [], "old": []},
        environment={"covariates": {"score": {"mean": 0, "sd": 1}}},
        parameters={"f": 0.5},
        rates={"seeds": lambda score: gamma.ppf(ndtr(score), shape, scale=seeds / shape)},
        paths={
            "flower": {"kind": "birth", "from": "old", "to": "young", "rate": "f * seeds"},
            "grow": {"kind": "survival", "from": "young", "to": "old", "rate": young},
            "wait": {"kind": "survival", "from": "old", "to": "old", "rate": f"(1 - f) * {old}"},
        },
    ).fit()

    def exact(f):
        x, z = np.exp(np.linspace(-20, 20, 4001)), young * f * seeds / ((1 - f) * old) ** 2
        weights = (x / (1 + x)) ** shape * np.exp(-shape * x / z)
        return math.log((1 - f) * old) + weights @ np.log1p(x) / weights.sum()

    found = fit.sweep("f", [0.2, 0.6, 0.9, 0.99], "log_lambda_s")
    for (f, estimate), error in zip(found.estimates["log_lambda_s"].items(), found.mc_se["log_lambda_s"], strict=True):
        assert estimate == pytest.approx(exact(f), abs=4 * error) and error < 0.004
    best = minimize_scalar(lambda f: -exact(f), bounds=(0.05, 0.999)).x
    ess = fit.ess(["f"], bounds={"f": [0.05, 0.999]})
    assert 0.5 < best < 0.95 and ess.strategy["f"] == pytest.approx(best, abs=4 * ess.mc_se["f"])
    assert fit.sweep("f", [best, 0.999], "lambda").estimates["lambda"].is_monotonic_increasing
