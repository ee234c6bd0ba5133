import pickle
from dataclasses import replace

import numpy as np
import pytest

from ipmstats.rates.engine.mle import fit
from tests.rates.engine.cases import STRUCTURES, resampled, simulate, with_levels


def draw(unit, seed):
    count = unit.max() + 1
    return np.bincount(np.random.default_rng(seed).integers(count, size=count), minlength=count)[unit] * 1.0


def assert_equals_fresh_fit(problem, weights, unit):
    problem = replace(problem, points=fit(problem).solution.points or None)
    fresh = fit(resampled(problem, weights, unit))
    solution = fit(problem).refit(weights, unit)
    assert solution.converged
    assert fresh.solution.converged
    errors = np.sqrt(np.diag(fresh.covariance()))
    np.testing.assert_array_less(np.abs(solution.values - fresh.solution.values), 3e-3 * errors + 1e-5)
    assert solution.loglik == pytest.approx(fresh.solution.loglik, abs=1e-4)
    assert solution.boundary.tolist() == fresh.solution.boundary.tolist()
    return solution, fresh.solution


@pytest.mark.parametrize(
    ("family", "by"), [("normal", "row"), ("poisson", "plant"), ("normal", "plot"), ("poisson", "year")]
)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_refit_equals_a_fit_of_the_resampled_rows(family, structure, by):
    problem, groups = simulate(family, structure, plants=40)
    unit = groups.get(by)
    assert_equals_fresh_fit(problem, draw(np.arange(240) if unit is None else unit, 5), unit)


@pytest.mark.parametrize(
    ("family", "structure", "options"),
    [
        ("bernoulli", "plant", {}), ("bernoulli", "plant", {"method": "laplace"}), ("bernoulli", "crossed", {}),
        ("normal", "plain", {"sigma": "constant"}), ("normal", "plain", {"sigma": "mu"}),
        ("normal", "year", {"sigma": "mu"}),
        ("negative_binomial", "year", {"method": "laplace"}),
    ],
)  # fmt: skip
def test_a_refit_with_case_weights(family, structure, options):
    problem, groups = simulate(family, structure, **options)
    problem = replace(problem, weights=groups["year"] % 3 * 0.75)
    assert_equals_fresh_fit(problem, draw(groups["plant"], 1), groups["plant"])


@pytest.mark.parametrize("seed", range(8))
def test_a_variance_may_leave_zero_or_reach_it(seed):
    problem, groups = simulate("bernoulli", "year", sd=0.2, seed=seed, method="laplace")
    assert_equals_fresh_fit(problem, draw(groups["plant"], seed), groups["plant"])


@pytest.mark.parametrize("structure", ["year", "crossed"])
def test_a_level_with_no_rows_has_mode_zero(structure):
    problem, groups = simulate("normal", structure)
    solution, fresh = assert_equals_fresh_fit(problem, 1.0 * (groups["year"] != 2), None)
    np.testing.assert_allclose(solution.modes[0], np.insert(fresh.modes[0], 2, 0.0, axis=0), atol=1e-4)


@pytest.mark.parametrize("structure", ["plain", "plant"])
@pytest.mark.parametrize("lost", [0, 3])
def test_a_fixed_level_with_no_rows_spoils_only_itself(structure, lost):
    problem, groups = simulate("normal", structure)
    kept = groups["year"] != lost
    full = with_levels(problem, groups["year"])
    solution = fit(full).refit(1.0 * kept)
    smaller = with_levels(resampled(problem, 1.0 * kept), np.unique(groups["year"][kept], return_inverse=True)[1])
    expected = smaller.predictors[0].design @ fit(smaller).solution.values[:6]
    design = full.predictors[0].design
    np.testing.assert_allclose(design[kept] @ np.nan_to_num(solution.values[:7]), expected, atol=1e-5)
    assert ((np.abs(design @ solution.null_space[:7]).max(axis=1) < 1e-9) == kept).all()
    assert np.flatnonzero(np.isnan(solution.values)).tolist() == ([4] if lost else [])
    assert np.flatnonzero(solution.aliased).tolist() == ([4] if lost else [0, 2, 3, 4, 5, 6])


@pytest.mark.parametrize("structure", ["plain", "plant"])
@pytest.mark.parametrize("year", [0, 3])
def test_separation_in_a_resample_goes_on(structure, year):
    problem, groups = simulate("bernoulli", structure, method="laplace")
    problem, those = with_levels(problem, groups["year"]), groups["year"] == year
    fitted = fit(problem)
    solution, without = fitted.refit(np.where(those, problem.response, 1.0)), fitted.refit(1.0 * ~those)
    design = problem.predictors[0].design
    assert solution.converged
    assert solution.separated.any()
    assert (design[those] @ solution.values[:7] > 10).all()
    np.testing.assert_allclose(design[~those] @ (solution.values - np.nan_to_num(without.values))[:7], 0, atol=1e-3)


@pytest.mark.parametrize("structure", ["plain", "year", "crossed"])
def test_a_refit_depends_on_nothing_that_went_before(structure):
    problem, groups = simulate("poisson", structure)
    unit, fitted = groups["plant"], fit(problem)
    first = pickle.loads(pickle.dumps(fitted)).refit(draw(unit, 1), unit)
    fitted.covariance()
    fitted.refit(draw(unit, 2), unit)
    assert pickle.loads(pickle.dumps(fitted)).refit(draw(unit, 1), unit).values.tolist() == first.values.tolist()


@pytest.mark.parametrize("structure", ["year", "plant"])
def test_a_refit_of_the_same_rows_has_the_same_likelihood(structure):
    problem, groups = simulate("bernoulli", structure)
    fitted = fit(problem)
    solution = fitted.refit(np.ones(problem.response.size), groups["plant"])
    assert solution.loglik == pytest.approx(fitted.solution.loglik, abs=1e-6)
