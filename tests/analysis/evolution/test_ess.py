import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.analysis.evolution.cases import competition, effort, monocarp, unstructured, with_rivals
from tests.models import draw_of

pytestmark = pytest.mark.filterwarnings("ignore::ipmstats.IpmWarning")
CROWDED = {"totals": {"N": "1"}}


def refusal(fit, *parameters, **options):
    result = fit.ess(*parameters, **options)
    assert not result.exists and list(result.summary()) == ["fitted"]
    assert result.message in repr(result)
    with pytest.raises(ipm.AnalysisError) as caught:
        _ = result.strategy
    assert caught.value.code == f"ess-{result.verdict}" == result.warnings[-1].code
    return result


@settings(max_examples=6)
@given(gain=st.floats(0.1, 1.7), start=st.floats(0, 1))
def test_without_density_the_ess_has_the_greatest_lambda(gain, start):
    result = effort(births=f"{gain} * e").ess(start={"e": start})
    assert (result.verdict, result.method) == ("ess", "greatest lambda")
    assert result.uninvadable and result.attracting
    assert result.strategy["e"] == pytest.approx(gain / 1.8, abs=1e-6)


def test_with_density_acting_on_births_the_ess_has_the_greatest_r0():
    # R0 is proportional to e / (0.1 + 0.9 e^2).
    result = effort(births="2 * e / (1 + N)", **CROWDED).ess()
    assert (result.verdict, result.method) == ("ess", "greatest R0")
    assert result.strategy["e"] == pytest.approx(1 / 3, abs=1e-6)
    # The resident at e = 0.6 leaves (1 - 0.576) / 0.6 recruits for each unit of effort.
    assert result.ess_invading_estimate.estimate == pytest.approx(0.8 + 0.424 / 1.8, abs=1e-6)
    assert result.estimate_invading_ess.estimate == pytest.approx(0.576 + 0.36, abs=1e-6)
    assert result.compare("population").loc["population"].tolist() == pytest.approx([1.2 / 0.424 - 1, 7 / 3], abs=1e-5)


def test_with_density_acting_on_survival_r0_misleads():
    # R0 of a sparse population still peaks at 1/3, but the ESS solves 0.8 e^2 - 2 e + 0.8 = 0.
    result = effort("0.9 * (1 - e**2) * exp(-N)", "0.8 * e", **CROWDED).replace(parameters={"e": 0.3}).ess()
    assert (result.verdict, result.method) == ("ess", "zero selection gradient")
    assert result.strategy["e"] == pytest.approx(0.5, abs=1e-6)


def test_r0_is_not_used_where_a_trait_changes_the_density_factor():
    # With N from lambda = 1, the gradient is -1.8 e + (0.1 + 0.9 e^2) (1 / e - N).
    result = effort(births="4 * e * exp(-e * N)", **CROWDED).ess()
    e = result.strategy["e"]
    deaths = 0.1 + 0.9 * e**2
    assert result.method == "zero selection gradient"
    assert deaths * (1 - np.log(4 * e / deaths)) / e == pytest.approx(1.8 * e, abs=1e-5)


def test_bet_hedging_germination_has_cohens_optimum():
    fit = unstructured(
        "0.8 * (1 - g)", "g * crop", {"g": 0.9, "crop": {"bad": 0, "good": 5}}, environment={"by": "year"}
    )
    result = fit.ess("g", bounds={"g": [0, 1]})
    assert (result.verdict, result.method) == ("ess", "greatest lambda_s")
    assert result.strategy["g"] == pytest.approx((2.5 - 0.8) / (5 - 0.8), abs=1e-6)


def test_a_resident_that_cycles_is_followed_through_its_cycle():
    # In a Ricker model the mean of N is r(x), so the ESS has the greatest r.
    result = with_rivals("2.3 - (x - 0.7)**2 - N").ess(years=600)
    assert result.verdict == "ess" and result.strategy["x"] == pytest.approx(0.7, abs=1e-4)


def test_narrow_competition_branches_and_wide_competition_does_not():
    result = refusal(competition(0.6))
    assert (result.verdict, result.attracting, result.uninvadable) == ("branching", True, False)
    assert result.solutions["x"].tolist() == pytest.approx([0], abs=1e-5)
    assert competition(1.5).ess().strategy["x"] == pytest.approx(0, abs=1e-5)


def test_a_repeller_is_named_though_nothing_can_invade_it():
    result = refusal(with_rivals("0.5 - N + 0.3 * (x - X / N) * X / N - 0.1 * (x - X / N)**2"))
    assert (result.verdict, result.attracting, result.uninvadable) == ("repeller", False, True)
    assert result.solutions["x"].tolist() == pytest.approx([0], abs=1e-5)


def test_two_attractors_are_both_found_with_the_repeller_between():
    fit = with_rivals("0.5 - N + 0.3 * (x - X / N) * (X / N - (X / N)**3) - 0.5 * (x - X / N)**2")
    result = refusal(fit)
    found = result.solutions.sort_values("x")
    assert result.verdict == "several" and found["verdict"].tolist() == ["ess", "repeller", "ess"]
    assert found["x"].tolist() == pytest.approx([-1, 0, 1], abs=1e-5)
    assert fit.ess(bounds={"x": [0.2, 3]}).strategy["x"] == pytest.approx(1, abs=1e-5)


def test_a_far_invader_leads_from_a_low_peak_to_the_high_one():
    fit = unstructured("0.3", "0.2 + 0.5 * exp(-x**2) + 0.8 * exp(-(x - 5)**2)", {"x": 0.3})
    result = fit.ess("x")
    assert result.verdict == "several" and result.solutions["verdict"].tolist() == ["ess", "invadable", "repeller"]
    assert result.strategy["x"] == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize("e", ["(a + b)", "(a * b)"])
def test_traits_that_act_only_together_give_a_ridge(e):
    fit = unstructured(f"0.9 * exp(-{e}**2)", f"0.6 * {e} / (1 + {e}**2)", {"a": 0.5, "b": 0.2})
    assert refusal(fit, ["a", "b"]).verdict == "ridge"


def test_a_curved_ridge_is_seen_through_the_noise_of_years():
    fit = monocarp().replace(parameters={"c": 1.0}, rates={"flowering": {"value": "logistic(b0 * c + b1 * z)"}})
    assert refusal(fit, ["b0", "c"], years=1000).verdict == "ridge"


def test_a_free_threshold_in_a_constant_environment_becomes_a_step():
    result = refusal(monocarp().replace(environment={"constant": "10"}), ["b0", "b1"])
    assert result.verdict == "runaway" and "step function of z" in result.message


def test_a_bound_is_named_and_given():
    fit = effort(births="3 * e")
    with pytest.warns(ipm.IpmWarning, match="ess-bound.*at a bound of e"):
        assert fit.evaluate("ess")["ess.e"].estimate == 1


def test_a_free_trait_adapts_to_one_at_its_bound():
    fit = unstructured("0.2", "exp(-(a - 2)**2 - (b - a)**2)", {"a": 0.0, "b": 0.0})
    result = fit.ess(["a", "b"], bounds={"a": [-1, 1]})
    assert result.verdict == "bound" and result.strategy.tolist() == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("survival", "births"), [("0.5", "exp(x)"), ("0.5", "x"), ("logistic(x)", "0.5"), ("x", "0.5")]
)
def test_a_trait_without_a_cost_runs_away(survival, births):
    result = refusal(unstructured(survival, births, {"x": 0.5}), "x")
    assert result.verdict == "runaway"


def test_no_effect_extinction_and_failure_are_named():
    assert "unused, with no effect" in refusal(effort(), ["e", "unused"]).message
    assert refusal(effort(births="0.1 * e / (1 + N)", **CROWDED)).verdict == "extinct"
    # Selection raises x for ever, while N = 1 - x falls to 0.
    suicide = refusal(with_rivals("1 - X / N - N + 0.5 * (x - X / N)"))
    assert suicide.verdict == "extinct" and "selection leads" in suicide.message
    # At a kink the gradient is nowhere zero.
    assert refusal(unstructured("0.5", "exp(min(x, -3 * x))", {"x": 0.37}), "x").verdict == "no-convergence"


def test_the_metric_raises_the_verdict_and_leaves_the_result():
    fit = competition(0.6)
    with pytest.raises(ipm.AnalysisError, match="branching point") as caught:
        fit.evaluate("ess")
    assert caught.value.code == "ess-branching" and unwrap(fit).demography().memo["ess"].verdict == "branching"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.ess("unusde"), "no parameter 'unusde'. Did you mean 'unused'"),
        (lambda fit: fit.ess([]), "at least one parameter"),
        (lambda fit: fit.ess(bounds={"e": [1, 0]}), "lower and a higher bound"),
        (lambda fit: fit.ess(start={"e": 2}), "start: e = 2 is outside the bounds"),
        (lambda fit: fit.ess(start={"unused": 2}), "start: 'unused' does not evolve"),
        (lambda fit: fit.ess(start=[0.5]), "start: give parameters by name"),
        (lambda fit: fit.ess_by_year(), "no year types"),
        (lambda fit: unstructured("0.5", "x", {"x": 1}).evaluate("ess"), "does not say which parameters evolve"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ipm.ModelError, match=message):
        call(effort())


@pytest.mark.parametrize("limited", [True, False])
def test_the_monte_carlo_error_matches_the_scatter_over_seeds(limited):
    fit = monocarp(limited)
    results = [fit.ess(seed=seed, years=2000) for seed in range(30)]
    scatter = np.std([result.strategy["b0"] for result in results], ddof=1)
    assert 0.7 < scatter / np.mean([result.mc_se["b0"] for result in results]) < 1.4


def test_repeated_invasion_reaches_the_same_strategy():
    result = monocarp().ess(years=1000)
    rounds = result.repeated_invasion(gain=1e-9)
    assert rounds["b0"].iloc[0] == -6
    assert rounds["b0"].iloc[-1] == pytest.approx(result.strategy["b0"], abs=0.2 * result.mc_se["b0"] + 1e-3)
    assert pickle.loads(pickle.dumps(result)).strategy.equals(result.strategy)


def test_a_draw_gets_the_answer_of_a_whole_search_whatever_came_before():
    def draw(fit, s0):
        return draw_of(fit, unwrap(fit.replace(parameters={"s0": s0})).vector).evaluate("ess")["ess.b0"]

    fit = monocarp()
    draw(fit, -0.4)
    whole = fit.replace(parameters={"s0": 0.5}).ess()
    assert draw(fit, 0.5) == draw(monocarp(), 0.5)
    assert draw(fit, 0.5).estimate == pytest.approx(whole.strategy["b0"], abs=0.3 * whole.mc_se["b0"])


def test_a_draw_reports_branching_and_bounds():
    fit = unstructured(
        "0", "exp(0.5 * (1 - N * exp(x**2 / 2 - (x - X / N)**2 / (2 * w**2))))", {"x": 0.4, "w": 1.5},
        totals={"N": "1", "X": "x"}, evolution={"parameters": ["x"]},
    )  # fmt: skip
    with pytest.raises(ipm.AnalysisError, match="branching"):
        draw_of(fit, np.array([0.4, 0.6])).evaluate("ess")
    drawn = draw_of(effort(births="unused * e"), np.array([0.6, 2.5])).evaluate("ess")
    assert float(drawn) == 1 and [notice.code for notice in drawn.warnings] == ["ess-bound"]


def test_each_year_as_a_constant_environment():
    fit = unstructured(
        "0.9 * (1 - e**2)", "gain * e", {"e": 0.5, "gain": {"1": 0.45, "2": 1.35, "3": 3}}, environment={"by": "year"}
    )
    years, gain = fit.ess_by_year("e", bounds={"e": [0, 1]}, metrics="lambda"), np.array([0.45, 1.35, 3])
    assert years.verdict.tolist() == ["ess", "ess", "bound"]
    assert years.strategy["e"].tolist() == pytest.approx([0.25, 0.75, 1], abs=1e-6)
    assert years.gradient["e"].to_numpy() == pytest.approx((gain - 0.9) / (0.675 + gain / 2), abs=1e-7)
    assert years.metrics["lambda"].tolist() == pytest.approx([0.95625, 1.40625, 3]) and "ess.e" in repr(years)


def test_only_some_rates_vary():
    fit = unstructured(
        "keep * (1 - g)", "g * crop", {"g": 0.9, "crop": {"1": 0, "2": 5}, "keep": {"1": 0.7, "2": 0.9}},
        environment={"by": "year"}, evolution={"parameters": ["g"], "bounds": {"g": [0, 1]}},
    )  # fmt: skip
    assert fit.replace(environment={"vary": ["crop"]}).ess().strategy["g"] == pytest.approx(1.7 / 4.2, abs=1e-6)
    assert fit.replace(environment={"vary": ["keep"]}).ess().verdict == "bound"


@pytest.mark.parametrize("environment", [{"sequence": ["1", "1", "11", "10"]}, {"autocorrelation": 0.6}])
def test_nothing_on_the_landscape_beats_the_ess_when_years_have_an_order(environment):
    fit = monocarp().replace(environment=environment)
    result = fit.ess(years=1000)
    mutants = {"b0": result.strategy["b0"] + np.array([-2, -0.1, 0.1, 2])}
    fitness = fit.fitness_landscape(mutants, resident=result.strategy, years=1000).fitness
    assert result.verdict == "ess" and (fitness < 0).all()


def test_a_continuous_environment_has_the_ess_of_its_quadrature():
    weather = {"process": "autoregressive", "mean": 0, "sd": 1.5, "autocorrelation": 0}
    fit = unstructured("0.8 * (1 - g)", "g * exp(w)", {"g": 0.9}, environment={"covariates": {"w": weather}})
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    crop = np.exp(1.5 * nodes)
    expected = brentq(lambda g: weights @ ((crop - 0.8) / (0.8 * (1 - g) + g * crop)), 0.01, 0.99)
    result = fit.ess("g", bounds={"g": [0, 1]})
    assert abs(result.strategy["g"] - expected) < 4 * result.mc_se["g"] < 0.05


def test_an_ess_that_only_some_starts_reach_says_so():
    result = with_rivals("0.5 - N + 0.3 * (x - X / N) * X / N * (X / N - 1) - 0.5 * (x - X / N)**2").ess()
    assert result.strategy["x"] == pytest.approx(0, abs=1e-5) and "From another start" in result.message
