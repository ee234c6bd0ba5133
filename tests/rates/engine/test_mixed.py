from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from ipmstats.errors import LimitError, ModelError
from ipmstats.rates.engine import precision
from ipmstats.rates.engine.conditional import ConditionalLikelihood
from ipmstats.rates.engine.coordinates import find_coordinates
from ipmstats.rates.engine.marginal import MarginalLikelihood
from ipmstats.rates.engine.merged_rows import RowMerger
from ipmstats.rates.engine.mle import fit
from ipmstats.rates.engine.problem import Predictor, RandomTerm
from ipmstats.rates.engine.variance_components import VarianceComponents
from ipmstats.rates.families.truncated import Truncated
from tests.rates.engine import cases
from tests.rates.engine.cases import assert_is_maximum, simulate

MIXED = [name for name in cases.STRUCTURES if name != "plain"]


@pytest.mark.parametrize("structure", MIXED)
def test_a_normal_fit_maximises_the_closed_form(structure):
    problem, _ = simulate("normal", structure, plants=40)
    assert_is_maximum(fit(problem), partial(cases.normal_marginal, problem))


@pytest.mark.parametrize(
    ("family", "structure", "sigma"),
    [
        ("bernoulli", "crossed", None), ("poisson", "three", None), ("negative_binomial", "slope", None),
        ("normal", "crossed", "mu"), ("student_t", "year", "size"), ("gamma", "year", "mu"),
    ],
)  # fmt: skip
def test_laplace_matches_dense_algebra(family, structure, sigma):
    problem, _ = simulate(family, structure, sigma=sigma, method="laplace")
    assert_is_maximum(fit(problem), partial(cases.dense_laplace, problem), 1e-4)


@pytest.mark.parametrize(("family", "sigma"), [("bernoulli", None), ("zero_inflated_poisson", None), ("normal", "mu")])
def test_the_default_quadrature_matches_brute_force(family, sigma):
    problem, _ = simulate(family, "plant", sigma=sigma, sd=1.2)
    fitted = fit(problem)
    assert fitted.solution.points > 1
    assert_is_maximum(fitted, partial(cases.integrated, problem), 1e-4)


def test_huge_groups_need_one_point():
    problem, _ = simulate("bernoulli", "year", plants=4000)
    chosen, many = fit(problem).solution, fit(replace(problem, points=25)).solution
    assert (chosen.points, many.points) == (1, 25)
    np.testing.assert_allclose(chosen.values, many.values, atol=1e-3)
    assert chosen.loglik == pytest.approx(many.loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "structure", "points"),
    [
        ("bernoulli", "plant", 1),
        ("bernoulli", "plant", 2),
        ("gamma", "plant", 5),
        ("poisson", "three", 1),
        ("normal", "two_slopes", 1),
    ],
)
def test_the_gradient_of_a_resample_matches_differences(family, structure, points):
    problem, groups = simulate(family, structure, sigma="mu")
    rng = np.random.default_rng(2)
    rows = RowMerger(problem).rows(rng.exponential(size=cases.PLOTS)[groups["plot"]], groups["plot"])
    coordinates = find_coordinates(rows)
    marginal = MarginalLikelihood(
        ConditionalLikelihood(rows, coordinates), VarianceComponents(rows, coordinates.mu_scale), points
    )
    x = np.concatenate([coordinates.initial_x, rng.uniform(0.3, 0.8, marginal.components.diagonal.size)])
    expected = approx_fprime(x, lambda x: marginal.evaluate(x).value, 1e-5, centered=True)
    np.testing.assert_allclose(marginal.evaluate(x).gradient, expected, rtol=1e-6, atol=1e-5)


def test_the_selected_inverse_is_the_same_in_chunks(monkeypatch):
    problem, _ = simulate("poisson", "three")
    whole = fit(problem).solution
    monkeypatch.setattr(precision, "_CHUNK", 500)
    np.testing.assert_allclose(fit(problem).solution.values, whole.values, atol=1e-7)


@pytest.mark.parametrize("structure", ["year", "slope", "crossed"])
def test_no_variance_gives_the_plain_fit(structure):
    problem, _ = simulate("normal", structure, sigma="constant")
    design = problem.predictors[0].design
    # The noise is orthogonal to every effect, so that no variance can help.
    z = np.hstack([design, cases.unpack(problem, np.ones(9))[1]])
    noise = problem.response - z @ np.linalg.lstsq(z, problem.response, rcond=None)[0]
    problem = replace(problem, response=design @ [2, 0.7] + noise)
    fitted, plain = fit(problem), fit(replace(problem, random=()))
    solution = fitted.solution
    assert solution.converged
    assert solution.boundary[3:].all()
    assert not solution.values[3:].any()
    assert not solution.modes[0].any()
    np.testing.assert_allclose(solution.values[:3], [2, 0.7, np.log(noise.std())], atol=1e-8)
    assert solution.loglik == pytest.approx(plain.solution.loglik, abs=1e-8)
    np.testing.assert_allclose(fitted.covariance()[:3, :3], plain.covariance(), atol=1e-8)
    assert fitted.profile_interval(3)[0] == 0


@pytest.mark.parametrize("seed", range(6))
def test_weak_variances_reach_the_maximum(seed):
    problem, _ = simulate("normal", "slope", plants=16, sd=0.12, seed=seed, sigma="constant")
    solution = fit(problem).solution
    bounds = [(None, None)] * 3 + [(0, None), (0, None), (-1, 1)]
    start = [-0.2, 0.5, -0.7, 0.1, 0.1, 0.0]
    other = optimize.minimize(lambda values: -cases.normal_marginal(problem, values), start, bounds=bounds)
    assert solution.converged
    assert solution.loglik == pytest.approx(cases.normal_marginal(problem, solution.values), abs=1e-5)
    assert solution.loglik > -other.fun - 1e-5
    assert solution.boundary.any() == (abs(solution.values[5]) > 1 - 1e-9 or not solution.values[3:5].all())


def test_covariance_modes_and_draws_match_the_closed_form():
    problem, _ = simulate("normal", "two_slopes", plants=32)
    fitted = fit(problem)
    values = fitted.solution.values

    def posterior(values):
        (beta, gamma), z, g = cases.unpack(problem, values)
        weighted = z.T * np.exp(-2 * problem.predictors[1].design @ gamma)
        covariance = np.linalg.inv(weighted @ z + np.linalg.inv(g))
        return covariance @ weighted @ (problem.response - problem.predictors[0].design @ beta), covariance

    modes, given = posterior(values)
    np.testing.assert_allclose(np.concatenate([b.ravel() for b in fitted.solution.modes]), modes, atol=1e-8)
    blocks = np.concatenate([fitted.mode_covariance(0), fitted.mode_covariance(1)])
    np.testing.assert_allclose(blocks, [given[j : j + 2, j : j + 2] for j in range(0, modes.size, 2)], atol=1e-9)

    outer = np.linalg.inv(-approx_hess3(values, partial(cases.normal_marginal, problem), 5e-4))
    slopes = np.vstack([np.eye(values.size), approx_fprime(values, lambda v: posterior(v)[0], centered=True)])
    expected = slopes @ outer @ slopes.T
    expected[values.size :, values.size :] += given
    np.testing.assert_allclose(fitted.covariance([0, 1]), expected, atol=1e-4)

    draws = fitted.draws(np.random.default_rng(1), 20_000, [0, 1])
    assert (draws[:, [4, 5, 7, 8]] >= 0).all()
    assert (np.abs(draws[:, [6, 9]]) <= 1).all()
    linear = np.r_[0:4, values.size : len(expected)]
    scale = np.sqrt(np.diag(expected))[linear]
    error = np.cov(draws[:, linear].T) - expected[np.ix_(linear, linear)]
    assert np.abs(error / np.outer(scale, scale)).max() < 0.04
    assert np.abs((draws.mean(axis=0) - np.r_[values, modes])[linear] / scale).max() < 0.04


@pytest.mark.parametrize(("structure", "index"), [("year", 3), ("slope", 4), ("crossed", 4)])
def test_a_profile_interval_ends_where_the_likelihood_has_fallen_enough(structure, index):
    problem, _ = simulate("normal", structure, plants=24, sigma="constant")
    fitted = fit(problem)
    values = fitted.solution.values
    lower, upper = fitted.profile_interval(index, 0.9)
    assert 0 < lower < values[index] < upper
    bounds = [(None, None)] * (values.size - 2) + [(-1, 1) if structure == "slope" else (None, None)]
    for end in (lower, upper):
        held = optimize.minimize(
            lambda others, end=end: -cases.normal_marginal(problem, np.insert(others, index, end)),
            np.delete(values, index),
            bounds=bounds,
        )
        assert 2 * (fitted.solution.loglik + held.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
        assert fitted.profile(index, end) == pytest.approx(-held.fun, abs=1e-3)


def test_what_is_refused():
    problem, _ = simulate("poisson", "crossed", plants=700)
    with pytest.raises(ModelError, match="one scalar random effect"):
        fit(replace(problem, method="quadrature"))
    with pytest.raises(LimitError, match="from 1 to 101 points"):
        fit(replace(problem, points=500))
    n = problem.response.size
    terms = tuple(RandomTerm(codes, n, np.ones((n, 1))) for codes in (np.arange(n), np.arange(n)[::-1]))
    with pytest.raises(LimitError, match="4,200 random effects"):
        fit(replace(problem, random=terms))


def test_a_spike_in_laplaces_approximation_is_not_a_maximum():
    # Two clusters in each group flatten the integrand between them, where the log-determinant has a pole.
    problem, groups = simulate("student_t", "year", plants=4, sigma="constant", method="laplace")
    response = np.where(groups["plant"] % 2, 1.0, -1.0)
    design = np.ones((response.size, 1))
    held = [Predictor(design, fixed={0: value}) for value in (0.0, np.log(0.3), np.log(3.0))]
    solution = fit(replace(problem, response=response, predictors=tuple(held)), np.array([0, 0, 0, 0.2])).solution
    assert solution.status == "not-converged"


def test_a_truncated_normal_is_not_merged_as_a_normal():
    problem, _ = simulate("normal", "year", sigma="constant", sd=0.4, plants=100)
    problem = cases.resampled(problem, 1.0 * (problem.response > -0.3))
    problem = replace(problem, family=Truncated(problem.family, -0.3, np.inf))
    assert_is_maximum(fit(problem), partial(cases.integrated, problem), 1e-4)
