from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.numdiff import approx_hess3

from ipmstats.errors import FitError
from ipmstats.rates.engine.mle import fit
from ipmstats.rates.engine.problem import Predictor, Problem
from ipmstats.rates.families import get_family
from tests.rates.engine.cases import assert_is_maximum, log_densities, simulate, unpack, with_levels


@pytest.mark.parametrize(("name", "family"), [("bernoulli", sm.families.Binomial), ("poisson", sm.families.Poisson)])
def test_a_glm_with_weights_and_an_offset_matches_statsmodels(name, family):
    problem, groups = simulate(name)
    design = with_levels(problem, groups["year"]).predictors[0].design
    weights, offset = 1.0 + groups["plant"] % 3, 0.1 * groups["plot"]
    fitted = fit(replace(problem, predictors=(Predictor(design, offset),), weights=weights))
    expected = sm.GLM(problem.response, design, family(), offset=offset, freq_weights=weights).fit(tol=1e-13)
    np.testing.assert_allclose(fitted.solution.values, expected.params, atol=1e-7)
    np.testing.assert_allclose(fitted.covariance(), expected.cov_params(), atol=1e-7)
    assert fitted.solution.loglik == pytest.approx(expected.llf, abs=1e-7)
    assert not fitted.solution.separated.any()


def test_known_trials_are_merged_with_their_rows():
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(200), rng.integers(0, 3, 200)])
    trials = rng.integers(1, 5, 200)
    y = rng.binomial(trials, 0.4)
    solution = fit(Problem(get_family("binomial"), y, (Predictor(design),), {"trials": trials})).solution
    expected = sm.GLM(np.column_stack([y, trials - y]), design, sm.families.Binomial()).fit()
    np.testing.assert_allclose(solution.values, expected.params, atol=1e-7)
    assert solution.loglik == pytest.approx(expected.llf)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(scale=st.floats(-6, 6), shift=st.floats(-1e4, 1e4), x_scale=st.floats(-6, 6))
def test_least_squares_in_any_units(scale, shift, x_scale):
    problem, _ = simulate("normal", sigma="constant")
    expected = sm.OLS(problem.response, problem.predictors[0].design).fit()
    design = problem.predictors[0].design * [1, 10**x_scale]
    response = (problem.response + shift) * 10**scale
    solution = fit(replace(problem, response=response, predictors=(Predictor(design), problem.predictors[1]))).solution
    assert solution.converged
    assert solution.k == 3
    assert not solution.separated.any()
    assert solution.values[1] == pytest.approx(expected.params[1] * 10 ** (scale - x_scale), rel=1e-6)
    assert solution.loglik == pytest.approx(expected.llf - response.size * np.log(10**scale), abs=1e-5)


@pytest.mark.parametrize(
    ("family", "sigma"),
    [
        ("normal", "size"), ("normal", "mu"), ("gamma", "mu"), ("lognormal", "size"), ("student_t", "mu"),
        ("beta", None), ("sinh_arcsinh", "size"), ("negative_binomial", None), ("zero_inflated_poisson", None),
        ("zero_truncated_negative_binomial", None),
    ],
)  # fmt: skip
def test_the_maximum_and_its_curvature_are_those_of_the_log_density(family, sigma):
    problem, _ = simulate(family, sigma=sigma, plants=200)
    fitted = fit(problem)

    def loglik(values):
        return log_densities(problem, unpack(problem, values)[0]).sum()

    assert_is_maximum(fitted, loglik)
    information = -approx_hess3(fitted.solution.values, loglik, 2e-4)
    np.testing.assert_allclose(np.linalg.inv(fitted.covariance()), information, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("start", [[30, -20, 5, 2], [0, 0, -4, 0]])
def test_a_start_where_the_hessian_is_indefinite(start):
    problem, _ = simulate("normal")
    np.testing.assert_allclose(
        fit(problem, np.array(start, float)).solution.values, fit(problem).solution.values, atol=1e-6
    )


def test_a_fixed_coefficient_is_an_offset():
    problem, _ = simulate("poisson")
    design = problem.predictors[0].design
    fitted = fit(replace(problem, predictors=(Predictor(design, fixed={1: 0.3}),)))
    intercept = np.log(problem.response.sum() / np.exp(0.3 * design[:, 1]).sum())
    np.testing.assert_allclose(fitted.solution.values, [intercept, 0.3])
    np.testing.assert_allclose(fitted.covariance(), [[1 / problem.response.sum(), 0], [0, 0]], rtol=1e-6)
    assert fitted.solution.k == 1


def test_every_coefficient_fixed():
    problem, _ = simulate("poisson")
    fitted = fit(replace(problem, predictors=(replace(problem.predictors[0], fixed={0: 0.1, 1: 0.3}),)))
    assert fitted.solution.loglik == pytest.approx(log_densities(problem, [np.array([0.1, 0.3])]).sum())
    assert (fitted.solution.k, fitted.solution.converged) == (0, True)
    assert fitted.refit(np.ones(problem.response.size)).values.tolist() == [0.1, 0.3]
    assert not fitted.covariance().any()


def test_collinear_columns_are_named_and_the_earliest_kept():
    problem, groups = simulate()
    design = np.column_stack([problem.predictors[0].design, groups["year"]])
    wider = np.column_stack([design, 2 - 3 * design[:, 1], np.zeros(len(design))])
    solution = fit(replace(problem, predictors=(Predictor(wider),))).solution
    expected = fit(replace(problem, predictors=(Predictor(design),))).solution
    np.testing.assert_allclose(solution.values, [*expected.values, 0, np.nan], atol=1e-8)
    assert solution.redundant.tolist() == [False, False, False, True, True]
    assert solution.aliased.tolist() == [True, True, False, True, True]
    assert solution.k == 3
    np.testing.assert_allclose(wider @ solution.null_space, 0, atol=1e-10)


@pytest.mark.parametrize("structure", ["plain", "plant"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_year_in_which_all_survive(link, structure):
    problem, groups = simulate(structure=structure)
    problem = replace(with_levels(problem, groups["year"]), family=get_family("bernoulli", link))
    fitted = fit(replace(problem, response=np.where(groups["year"] == 3, 1.0, problem.response)))
    solution, without = fitted.solution, fit(replace(problem, weights=1.0 * (groups["year"] != 3))).solution
    assert solution.converged
    assert np.flatnonzero(solution.separated).tolist() == [4]
    np.testing.assert_allclose(np.delete(solution.values, 4), np.delete(without.values, 4), atol=2e-3)
    survival = problem.family.inverse_link("mu", fitted.draws(np.random.default_rng(1), 50)[:, [0, 1, 4]].sum(axis=1))
    assert (survival > 0.999).all()


def test_flowering_exactly_above_a_size():
    problem, _ = simulate()
    design = problem.predictors[0].design
    response = 1.0 * (design[:, 1] > 1.55)
    solution = fit(replace(problem, response=response)).solution
    assert solution.converged
    assert solution.separated.all()
    np.testing.assert_allclose(problem.family.inverse_link("mu", design @ solution.values), response, atol=1e-6)


@pytest.mark.parametrize("structure", ["plain", "year"])
def test_an_exact_line_has_no_spread(structure):
    problem, _ = simulate("normal", structure, sigma="constant")
    solution = fit(replace(problem, response=problem.predictors[0].design @ [2, 0.7])).solution
    assert solution.status == "no-spread"
    np.testing.assert_allclose(solution.values[:2], [2, 0.7])


def test_no_rows():
    problem, _ = simulate()
    nothing = np.zeros(problem.response.size)
    assert fit(problem).refit(nothing).status == "no-rows"
    with pytest.raises(FitError, match="no rows with a weight"):
        fit(replace(problem, weights=nothing))
