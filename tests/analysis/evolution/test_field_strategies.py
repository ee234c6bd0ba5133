"""The values are from reference/results.json beside the field data: brute force on hand-built kernels."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::ipmstats.IpmWarning")
FLOWERING = ["flowering.Intercept", "flowering.z", "flowering.age"]


def assert_within_errors(result, means, sds):
    """The reference is the mean of 30 runs, with these standard deviations."""
    assert result.verdict == "ess" and result.method == "zero selection gradient"
    combined = np.hypot(result.mc_se, np.array(sds) / 30**0.5)
    assert (abs(result.strategy - means) < 4 * combined).all()
    assert (result.mc_se < 2 * np.array(sds)).all()


@pytest.mark.parametrize("start", [None, (-20, 0), (-3, 1)])
def test_carlina(reference_fit, start):
    result = reference_fit("carlina").ess(start=start and {"flowering.Intercept": start[0], "flowering.age": start[1]})
    assert_within_errors(result, [-10.78606, 0.03091522], [0.084187, 0.01813308])


def test_carlina_against_its_estimate(reference_fit):
    fit = reference_fit("carlina")
    result, names = fit.ess(), ["Intercept", "age"]
    assert result.estimate_invading_ess.estimate < 1 < result.ess_invading_estimate.estimate
    assert fit.evaluate("ess")["ess.flowering.age"].estimate == result.strategy["flowering.age"]
    region, covariance = result.confidence_region(), fit.rates["flowering"].covariance.loc[names, names].to_numpy()
    gap, edge = (result.strategy - result.fitted).to_numpy(), (region.ellipse - result.fitted).to_numpy()
    assert region.p_value == pytest.approx(np.exp(-gap @ np.linalg.solve(covariance, gap) / 2))
    assert np.sum(edge @ np.linalg.inv(covariance) * edge, axis=1) == pytest.approx(-2 * np.log(0.05))
    assert not region.inside and "outside" in repr(result)


def test_carlina_with_a_free_size_slope_hedges_its_bets(reference_fit):
    # By reference/baseline_ess.R with the slope set free: against (-24.0, 6.16, -0.133), the best thresholds at slopes
    # 4, 12, 25 and 131 all lose, by 0.001 to 0.002, and it invades the paper's step function by 0.0056.
    fit = reference_fit("carlina")
    result = fit.ess(FLOWERING)
    assert result.verdict == "ess" and 4 < result.strategy["flowering.z"] < 12
    fitness = fit.invasion_fitness(result.strategy, dict(zip(FLOWERING, [-507, 131, -3.5], strict=True)))
    assert fitness.estimate == pytest.approx(0.0056, abs=4 * 2**0.5 * fitness.mc_se) and fitness.estimate > 0


def test_carlina_in_the_average_year_runs_off_to_a_step(reference_fit):
    result = reference_fit("carlina").replace(environment={"constant": "average"}).ess(FLOWERING)
    assert result.verdict == "runaway" and "'flowering' runs off to a step function of z" in result.message
    assert not result.exists and result.solutions.empty


@pytest.mark.parametrize("start", [None, (-10, 0), (-40, 3)])
@pytest.mark.parametrize(
    ("name", "method", "expected"),
    [("constant", "greatest lambda", [-26.179, 0.9147822]), ("limited", "greatest R0", [-26.45168, 0.9477947])],
)
def test_onopordum(reference_fit, name, method, expected, start):
    start = start and {"flower_intercept": start[0], "flower_age": start[1]}
    result = reference_fit(f"onopordum_{name}").ess(start=start)
    assert (result.verdict, result.method) == ("ess", method)
    assert result.strategy.tolist() == pytest.approx(expected, abs=0.01)


def test_onopordum_ess_invading_estimate(reference_fit):
    rate = reference_fit("onopordum_limited").evaluate("ess_invading_estimate")
    assert float(rate) == pytest.approx(1.031166, rel=1e-4)


def test_stochastic_onopordum_from_a_distant_start(reference_fit):
    fit = reference_fit("onopordum_stochastic").replace(parameters={"flower_intercept": -18, "flower_age": 0})
    assert_within_errors(fit.ess(), [-26.61846, 1.241317], [0.01804834, 0.004030488])


def test_a_start_at_which_flowering_is_saturated_does_not_hide_the_ess(reference_fit):
    result = reference_fit("onopordum_limited").ess(start={"flower_intercept": 24})
    assert result.strategy.tolist() == pytest.approx([-26.45168, 0.9477947], abs=0.01)
