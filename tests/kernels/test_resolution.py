"""A mesh is judged by what it does to each transition's mean and spread."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import gamma, norm

import ipmstats as ipm
from ipmstats.kernels.resolution import distortions, rough_population
from ipmstats.results import unwrap
from tests.models import perennial, value, varying


def outcome(model):
    result = model.fit().evaluate("lambda")
    return float(result), {notice.code: notice.message for notice in result.warnings}


def stated_error(message):
    way, amount = re.search(r"too (high|low) by roughly ([\d.e-]+)\. ", message).groups()
    return float(amount) * (1 if way == "high" else -1)


def increments(steps, formula="z_next - z ~ 1", family="gamma", **mesh):
    z = np.random.default_rng(1).uniform(0.5, 6, len(steps))
    model = perennial(
        states={"z": {"lower": 0, "upper": 10, "points": 200} | mesh},
        rates={"survival": {"value": "0.9 * logistic(1 + z)"}, "seeds": {"value": "0.05 * z**2"}, "growth": None,
               "recruit_size": {"mu": 1, "sigma": 0.2}},
        paths={"stay": None},
    )  # fmt: skip
    return WithData(
        model.replace(
            data={"plants": {"file": "plants.csv"}},
            rates={"growth": {"formula": formula, "family": family}},
            paths={"stay": {"kind": "survival", "rate": "survival", "next": {"z": "growth"}}},
        ),
        pd.DataFrame({"z": z, "z_next": z + steps}),
    )


class WithData:
    def __init__(self, model, data):
        self.model, self.data = model, data

    def fit(self):
        return self.model.fit(self.data)


SKEWED = gamma.ppf((np.arange(500) + 0.5) / 500, 0.44, scale=0.09)
LOGNORMAL = np.exp(norm.ppf((np.arange(500) + 0.5) / 500, -1.5, 0.6))


def lambda_of_skewed_increments(fit):
    """The Euler-Lotka equation, with no mesh: size at age t is a recruit's size plus t gamma increments."""

    rng, growth = np.random.default_rng(2), unwrap(fit).fitted.rates["growth"].values
    mean, shape = np.exp(growth[0]), np.exp(-2 * growth[1])
    z, alive, births = rng.normal(1, 0.2, 20_000), 1.0, []
    for _ in range(120):
        births.append(np.mean(alive * 0.05 * z**2))
        alive, z = alive * 0.9 * expit(1 + z), z + rng.gamma(shape, mean / shape, len(z))
    return brentq(lambda x: np.array(births) @ x ** -np.arange(1.0, 121) - 1, 0.8, 2)


def test_skewed_increments_are_warned_of_and_the_remedy_works():
    model = increments(SKEWED)
    truth = lambda_of_skewed_increments(model.fit())
    found, warnings = outcome(model)
    assert found - truth > 0.01
    assert stated_error(warnings["coarse-mesh"]) == pytest.approx(found - truth, rel=0.35)
    stated = re.search(r"mean change is [\d.]+ on the mesh and should be ([\d.]+),", warnings["coarse-mesh"])
    assert float(stated[1]) == pytest.approx(SKEWED.mean(), rel=0.01)
    assert 'rule = "bin_to_bin"' in warnings["coarse-mesh"]
    for mesh in ({"rule": "bin_to_bin"}, {"rule": None, "points": None}):
        found, warnings = outcome(increments(SKEWED, **mesh))
        assert found == pytest.approx(truth, abs=1e-3)
        assert "coarse-mesh" not in warnings


@pytest.mark.parametrize("rule", ["midpoint", "cdf", "bin_to_bin"])
@pytest.mark.parametrize("eviction", ["truncate", "clamp", "none"])
@pytest.mark.parametrize("make", [perennial, varying])
def test_the_warning_follows_the_error_in_lambda(make, rule, eviction):
    def on(points, rule):
        return outcome(
            make(states={"z": {"lower": -1, "upper": 9, "points": points, "rule": rule, "eviction": eviction}})
        )

    truth = on(600, "midpoint")[0]
    for points in (12, 20, 100):
        found, warnings = on(points, rule)
        if abs(found / truth - 1) > 1.5e-3:
            assert stated_error(warnings["coarse-mesh"]) == pytest.approx(found - truth, rel=0.35)
        elif abs(found / truth - 1) < 5e-4:
            assert "coarse-mesh" not in warnings


def test_the_points_that_are_advised_are_enough():
    def on(points):
        return outcome(perennial(states={"z": {"lower": -3, "upper": 9, "points": points, "rule": "bin_to_bin"}}))[1]

    assert "coarse-mesh" not in on(int(re.search(r"points = (\d+)", on(12)["coarse-mesh"])[1]))


def test_a_narrow_transition_that_does_no_harm_is_not_warned_of():
    def on(points):
        states = {"z": {"lower": -3, "upper": 9, "points": points}}
        return outcome(perennial(states=states, rates={"recruit_size": {"mu": 1.05, "sigma": 0.01}}))

    found, warnings = on(120)
    assert found == pytest.approx(on(1500)[0], rel=1e-4)
    assert "coarse-mesh" not in warnings
    assert "'recruit_size'" in on(60)[1]["coarse-mesh"]


def test_the_cdf_rule_adds_the_variance_of_rounding():
    model = perennial(states={"z": {"lower": -5, "upper": 11, "points": 32, "rule": "cdf"}})
    kernels = unwrap(model.fit()).demography().mean_kernel.kernels
    recruits = distortions(kernels, rough_population(kernels), "z")[1]
    assert recruits.exact == pytest.approx((1, 1, 0.7), rel=1e-5)
    assert recruits.on_mesh == pytest.approx((1, 1, np.sqrt(0.7**2 + 0.5**2 / 12)), rel=1e-5)


def test_a_second_trait_that_follows_the_first():
    def on(points, rule):
        return outcome(
            perennial(
                states={"z": {"lower": -2, "upper": 8, "points": 30},
                        "y": {"type": "continuous", "lower": -3, "upper": 7, "points": points, "rule": rule}},
                rates={"store": {"family": "normal", "mu": "0.3 * y + 0.4 * z_next", "sigma": 0.3},
                       "first": {"family": "normal", "mu": 0.5, "sigma": 0.4},
                       "seeds": {"value": "exp(-2.5 + y)"}},
                paths={"stay": {"next": {"z": "growth", "y": "store"}},
                       "recruit": {"next": {"z": "recruit_size", "y": "first"}}},
            )
        )  # fmt: skip

    (truth, quiet), (found, warnings) = on(50, "midpoint"), on(16, "cdf")
    assert "coarse-mesh" not in quiet
    assert warnings["coarse-mesh"].startswith("states.y:")
    assert stated_error(warnings["coarse-mesh"]) == pytest.approx(found - truth, rel=0.2)


def test_a_chosen_mesh_is_refined_where_the_first_choice_would_matter():
    def on(**mesh):
        rates = {"growth": {"mu": "0.3 + 0.9 * z", "sigma": 0.02}, "seeds": {"value": "exp(-4 + 2 * z)"},
                 "survival": {"value": 0.9}, "recruit_size": {"mu": 1, "sigma": 0.2}}  # fmt: skip
        return outcome(perennial(states={"z": {"lower": -1, "upper": 9, "points": 40} | mesh}, rates=rates))

    assert "coarse-mesh" in on(rule="bin_to_bin")[1]
    found, warnings = on(rule=None, points=None)
    assert "coarse-mesh" not in warnings
    assert found == pytest.approx(on(points=1000)[0], rel=1e-3)


def narrow(**mesh):
    return perennial(
        states={"z": {"lower": 0, "upper": 5, "points": 50, "eviction": "none"} | mesh},
        rates={"survival": {"value": 0.9}, "growth": {"mu": "z", "sigma": 0.01}},
    )


def test_survival_over_1_from_the_midpoint_rule_is_refused():
    survival = 0.9 * 0.1 * norm.pdf(0, 0, 0.01)
    with pytest.raises(ipm.ModelError, match=rf"paths\.stay: .* surviving is {survival:.6g} .*bin_to_bin") as caught:
        outcome(narrow())
    assert caught.value.code == "bad-rate"
    assert outcome(narrow(rule="bin_to_bin"))[0] < 2
    assert outcome(narrow(rule=None))[0] < 2


def test_survival_over_1_under_density_dependence():
    crowded = narrow().replace(totals={"N": "1"}, rates={"survival": {"value": "0.9 * exp(-0.001 * N)"}})
    # At the equilibrium, crowding holds survival under 1.
    assert f"sum to {0.1 * norm.pdf(0, 0, 0.01):.4g} " in outcome(crowded)[1]["coarse-mesh"]
    sparse = crowded.replace(
        environment={"by": "year"},
        parameters={"good": {"1": 0.01, "2": 1}},
        paths={"stay": {"rate": "good * survival"}},
    )
    with pytest.raises(ipm.ModelError, match="on the mesh, the chance of surviving"):
        sparse.fit().evaluate("population")


def test_a_handling_that_would_be_refused_is_left_out_of_the_comparison():
    fit = narrow(eviction="truncate").fit()
    rates = fit.eviction().growth_rates
    assert np.isnan(rates["none"])
    assert rates["truncate"] == value(fit, "lambda")


def test_a_small_excess_of_the_midpoint_rule_is_let_be():
    # The chances sum to 1 + 2 exp(-2 pi^2 0.7^2) = 1.00013.
    assert outcome(narrow().replace(rates={"survival": {"value": 1}, "growth": {"sigma": 0.07}}))[0] > 1


@pytest.mark.parametrize("mesh", [{}, {"rule": "bin_to_bin"}, dict.fromkeys(("lower", "upper", "points", "rule"))])
def test_a_normal_log_increment_is_a_lognormal_increment(mesh):
    logged = increments(LOGNORMAL, "log(z_next - z) ~ 1", "normal", **mesh)
    plain = increments(LOGNORMAL, family="lognormal", **mesh)
    assert unwrap(logged.fit()).fitted.meshes == unwrap(plain.fit()).fitted.meshes
    assert outcome(logged)[0] == pytest.approx(outcome(plain)[0], rel=1e-7)
    assert outcome(logged)[1].keys() == outcome(plain)[1].keys()
