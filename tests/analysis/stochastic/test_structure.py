"""Exact moments of numbers, bounds and small-noise results for the structure, and forecasts of totals."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.analysis.individuals.population import draw_years
from ipmstats.results import unwrap
from tests.analysis.environments.cases import CHAIN_MATRIX, fit_in, mixed
from tests.analysis.stochastic.cases import KERNELS, PARTS, aged, limited, stunted
from tests.models import Z, value, varying

HALVES = {"small": "z < 2.5", "large": "z > 2.5"}


def leslie(fertilities, survivals):
    matrix = np.diag(survivals, -1).astype(float)
    matrix[0] = fertilities
    return matrix


def of_matrices(matrices, **environment):
    return ipm.Model.from_matrices(list(matrices)).replace(environment=environment).fit()


@pytest.mark.parametrize(("kind", "chain"), [("independent", np.full((3, 3), 1 / 3)), ("chain", CHAIN_MATRIX)])
def test_moments_are_those_over_every_sequence_of_years(kind, chain):
    start, first = np.arange(25.0), np.linalg.matrix_power(chain, 200)[0]
    totals, chances = [], []
    for rows in itertools.product(range(3), repeat=4):
        totals.append(np.linalg.multi_dot([*KERNELS[list(rows[::-1])], start]).sum())
        chances.append(first[rows[0]] * chain[rows[:-1], rows[1:]].prod())
    mean = np.dot(chances, totals)
    found = fit_in(kind).project(start.tolist(), years=4).moments()
    np.testing.assert_allclose(found.loc[[0, 4]], [[300, 0], [mean, np.dot(chances, (totals - mean) ** 2)]], rtol=1e-9)
    blocks = np.block([[chain[i, j] * np.kron(KERNELS[j], KERNELS[j]) for i in range(3)] for j in range(3)])
    square = np.ones(len(blocks))
    for _ in range(150):
        square = blocks @ (square / square.sum())
    assert value(fit_in(kind), "lambda_second_moment") == pytest.approx(square.sum(), rel=1e-8)


def test_moments_of_one_stage_a_sequence_and_a_constant_year():
    matrices = [leslie([0.5, 2], [0.4]), leslie([0.1, 1], [0.8])]
    fit = ipm.Model.from_matrices(matrices, stages=["young", "old"]).fit()
    np.testing.assert_allclose(fit.project({"young": 10}, years=1).moments(stages="old").loc[1], [6, 4])
    numbers = fit_in("sequence").forecast(50, years=6).numbers[0]
    np.testing.assert_allclose(
        fit_in("sequence").project(50, years=6).moments(), np.column_stack([numbers, 0 * numbers])
    )
    one = fit_in("chain").project(50, years=3, year=10)
    np.testing.assert_allclose(one.moments(), np.column_stack([one.population, np.zeros(4)]))
    with pytest.raises(ipm.AnalysisError, match="density limits"):
        limited().fit().project(50, years=3).moments()
    with pytest.raises(ipm.LimitError, match="coarser mesh"):
        aged().replace(states={"z": {"points": 200}}).fit().evaluate("lambda_second_moment")


def test_bounds_of_two_ages_are_tuljapurkars_and_are_reached():
    """The appendix to 4.1, with each rate at either of its limits."""
    limits = [(0.3, 0.6), (1.0, 2.0), (0.4, 0.7)]
    fit = of_matrices(leslie([a, b], [s]) for a, b, s in itertools.product(*limits))
    low = high = 0.0
    for _ in range(500):
        high, low = 0.7 / (0.3 + 1.0 * low), 0.4 / (0.6 + 2.0 * high)
    found = fit.stochastic(years=500).structure_bounds()
    np.testing.assert_allclose(found.iloc[1], [low / (1 + low), high / (1 + high)], atol=2e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(3, 4))
def test_bounds_hold_for_every_sequence_and_are_within_tuljapurkars(seed, ages):
    rng = np.random.default_rng(seed)
    fertilities, survivals = rng.uniform(0.5, 1, (2, ages)), rng.uniform(0.5, 0.9, (2, ages - 1))
    matrices = np.array([leslie(*rates) for rates in zip(fertilities, survivals, strict=True)])
    lower, upper = of_matrices(matrices).stochastic(years=100).structure_bounds().to_numpy().T
    numbers = np.linalg.matrix_power(matrices[0], 100)[:, :1].T
    for _ in range(11):
        numbers = np.vstack([numbers @ matrix.T for matrix in matrices])
    shares = numbers / numbers.sum(axis=1, keepdims=True)
    assert (lower <= shares.min(axis=0)).all() and (shares.max(axis=0) <= upper).all()
    low = np.eye(ages)[0]
    for _ in range(200):  # (A5), for numbers relative to the first age.
        high = np.cumprod([1, *survivals.max(axis=0) / (fertilities.min(axis=0) @ low)])
        low = np.cumprod([1, *survivals.min(axis=0) / (fertilities.max(axis=0) @ high)])
    assert (upper <= high / (high + low.sum() - low) + 1e-6).all()
    assert (lower >= low / (low + high.sum() - high) - 1e-6).all()


def test_bounds_of_ages_in_a_model_with_size_and_quality():
    run = aged().fit().stochastic()
    bounds, shares = run.structure_bounds("age"), run.structure("age").series
    assert (bounds["lower"] <= shares.min()).all() and (shares.max() <= bounds["upper"]).all()
    constant = aged().fit().replace(environment={"constant": 10})
    stable = constant.kernel().stable_structure("age")
    np.testing.assert_allclose(constant.stochastic().structure_bounds("age").T, [stable, stable], atol=2e-6)
    for fit in (fit_in("autoregressive"), fit_in("effects")):
        with pytest.raises(ipm.AnalysisError, match="no bounds"):
            fit.stochastic().structure_bounds("z")


def noisy(size, **environment):
    """Three ages, whose second eigenvalue is complex."""
    mean = leslie([0.2, 1.0, 1.6], [0.6, 0.7])
    changes = [leslie([1, 1, -0.5], [0.6, -1]), leslie([-1, 0.5, 1], [-1, 0.3])]
    return of_matrices((mean * (1 + size * change) for change in (*changes, -sum(changes))), **environment)


@pytest.mark.parametrize("environment", [{}, {"autocorrelation": 0.6}])
def test_small_noise_structure_is_that_of_a_long_run(environment):
    run = noisy(0.08, **environment).stochastic(years=200_000)
    simulated, approximation = run.structure(), run.small_noise()
    found = approximation.structure()
    np.testing.assert_allclose(found["variance"], simulated.variance, rtol=0.04)
    spectrum = approximation.spectrum()
    np.testing.assert_allclose(np.trapezoid(spectrum, spectrum.index, axis=0), found["variance"], rtol=1e-6)
    np.testing.assert_allclose(spectrum.iloc[1:-1], simulated.spectrum().iloc[1:-1], rtol=0.15)


def test_small_noise_under_an_arma_driver_is_that_of_a_long_run():
    model = ipm.Model.from_matrices(leslie([0, 0, 0], [0.6, 0.7]), leslie([0.2, 1, 1.6], [0, 0]), stages=list("abc"))
    rain = {"mean": 0, "sd": 0.1, "ar": [0.5, -0.4], "ma": [0.6]}
    fit = model.replace(
        environment={"covariates": {"rain": rain}}, paths={"survival_a_to_b": {"rate": "logistic(0.4 + 2.5 * rain)"}}
    ).fit()
    errors = []
    for sd in (0.2, 0.1):
        run = fit.replace(environment={"covariates": {"rain": {"sd": sd}}}).stochastic(years=200_000)
        errors.append(math.log(run.small_noise().lambda_s / run.lambda_s.estimate))
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.25)  # The error is of fourth order.
    assert abs(errors[1]) < 0.1 * abs(value(fit, "small_noise.serial"))
    run = fit.replace(environment={"covariates": {"rain": {"sd": 0.01}}}).stochastic(years=200_000)
    np.testing.assert_allclose(run.small_noise().structure()["variance"], run.structure().variance, rtol=0.03)


def test_the_small_noise_mean_structure_under_a_chain_and_a_sequence():
    """The exact mean is over every sequence of the last years. Its departure from the stable structure is tested."""
    matrices = [leslie([0.9, 0.4], [0.5]), leslie([0.94, 0.37], [0.53])]
    for rho in (0.0, 0.7):
        fit = of_matrices(matrices, autocorrelation=rho)
        shares, chances, last = np.full((2, 2), 0.5), np.full(2, 0.5), np.arange(2)
        for _ in range(12):
            shares = np.vstack([shares @ matrix.T for matrix in matrices])
            chances = np.concatenate([chances * ((1 - rho) / 2 + rho * (last == k)) for k in range(2)])
            last = np.repeat(range(2), len(last))
        found = fit.stochastic(years=2000).small_noise().structure()
        exact = chances @ (shares / shares.sum(axis=1, keepdims=True))
        np.testing.assert_allclose(found["mean"] - found["stable"], exact - found["stable"], rtol=0.01)
    run = noisy(0.005, sequence=[1, 2, 2, 3]).stochastic()
    found, exact = run.small_noise().structure(), run.structure()
    np.testing.assert_allclose(found["mean"] - found["stable"], exact.mean - found["stable"], rtol=0.05)
    np.testing.assert_allclose(found["variance"], exact.variance, rtol=0.03)
    with pytest.raises(ipm.AnalysisError, match="lines and no density"):
        run.small_noise().spectrum()


def test_the_second_exponent_with_a_complex_eigenvalue():
    fit = noisy(0.12)
    run, without = fit.stochastic(years=250_000), math.log(value(fit, "lambda") / value(fit, "damping_ratio"))
    simulated, error = run.lyapunov().loc["second"]
    assert abs(simulated - without) > 15 * error
    assert run.small_noise().second_exponent() == pytest.approx(simulated, abs=4 * error)
    with pytest.raises(ipm.AnalysisError, match="independent years"):
        noisy(0.1, autocorrelation=0.5).stochastic().small_noise().second_exponent()


def test_the_growth_rate_from_age_ratios_is_that_of_the_first_age():
    rng, numbers, survivals = np.random.default_rng(0), [np.ones(3)], []
    for _ in range(40):
        survivals.append(rng.uniform(0.3, 0.8))
        numbers.append(leslie(rng.uniform(0, 2, 3), [survivals[-1], 0.5]) @ numbers[-1])
    first, second, _ = np.transpose(numbers)
    found, expected = ipm.growth_from_age_ratio((second / first)[1:], survivals), ipm.growth_from_counts(first)
    assert (found.log_lambda_s, found.sigma2) == pytest.approx((expected.log_lambda_s, expected.sigma2))
    ratios = dict.fromkeys(range(2001, 2005), 0.4)
    for survival, message in (
        ([0.5] * 5, "one for each year"),
        (dict.fromkeys(range(4), 0.5), "each year"),
        (45, "at most 1"),
    ):
        with pytest.raises(ipm.DataError, match=message):
            ipm.growth_from_age_ratio(ratios, survival)


@pytest.mark.parametrize("crowding", [0, 0.01])
def test_a_forecast_of_totals_is_that_of_dense_matrices(crowding):
    fit = (limited() if crowding else varying()).replace(totals={**HALVES, "set": "seeds * exp(shift)"}).fit()
    start, of = np.arange(25.0), "(large + set) / (1 + small)"
    found = fit.forecast(start.tolist(), years=5, replicates=10, of=of, seed=4).numbers
    for replicate, rows in enumerate(draw_years(unwrap(fit).demography(), 6, 10, 4)[1]):
        numbers = start
        for year, row in enumerate(rows):
            seeds = np.exp(-1.5 + 0.3 * Z + [-0.5, 0.1, 0.6][row]) @ numbers
            small, large = numbers[Z < 2.49].sum(), numbers[Z > 2.51].sum()
            assert found[replicate][year] == pytest.approx((large + seeds) / (1 + small))
            numbers = (
                PARTS[row, 0] + PARTS[row, 1] * (2 / (1 + crowding * numbers.sum()) if crowding else 1)
            ) @ numbers


def test_forecasts_of_totals_by_name_in_draws_and_where_kernels_are_rebuilt():
    fit = stunted().fit()
    np.testing.assert_allclose(
        fit.replace(environment={"sequence": [1, 10, 11]}).forecast(50, years=4, of="crowd").numbers,
        fit.replace(environment={"sequence": [1, 10, 11]}).forecast(50, years=4).numbers,
    )
    fit = mixed().replace(totals=HALVES, metrics={"ratio": "large / small"})
    known = fit.forecast(100, years=5, replicates=200, of="ratio")
    assert value(fit, "forecast(start=100, years=5, replicates=200, of='ratio')") == known.quantiles(0.5).iloc[5, 0]
    drawn = fit.normal_draws(10).forecast(100, years=5, replicates=200, of="ratio")
    assert drawn.of == "large / small" and "large / small" in str(drawn)
    assert drawn.mean[5] == pytest.approx(known.mean[5], rel=0.15)


def test_bad_and_undefined_totals():
    fit = varying(totals=HALVES).fit()
    with pytest.warns(ipm.IpmWarning, match="undefined, as 0 / 0 is, in some year of 100.0%"):
        bands = fit.forecast({"z": 1}, years=2, replicates=5, of="large / large").quantiles(0.5)[0.5]
    np.testing.assert_array_equal(bands, [np.nan, 1, 1])
    for options, message in (
        ({"of": "large / smal"}, "'smal' is not a total"),
        ({"of": "2"}, "uses no total"),
        ({"of": "small - large - 1000"}, "never negative"),
        ({"of": "large", "method": "individuals"}, 'method="simulation"'),
    ):
        with pytest.raises(ipm.IpmError, match=message):
            fit.forecast(10, years=2, replicates=5, **options)


def test_a_pooled_distribution_is_that_of_dense_matrices():
    fit = limited(environment={"sequence": [1, 11, 11, 10]}, totals={"set": "seeds * exp(shift)"}).fit()
    numbers, sums = np.ones(25), np.zeros((2, 25))
    for year, row in enumerate([0, 2, 2, 1] * 200):
        sums += (year >= 796) * numbers * [np.ones(25), np.exp(0.3 * Z + [-0.5, 0.1, 0.6][row])]
        numbers = (PARTS[row, 0] + PARTS[row, 1] * 2 / (1 + 0.01 * numbers.sum())) @ numbers
    run = fit.stochastic()
    np.testing.assert_allclose(run.distribution("z"), sums[0] / sums[0].sum(), rtol=1e-7)
    np.testing.assert_allclose(run.distribution("z", of="set", density=True), 5 * sums[1] / sums[1].sum(), rtol=1e-7)
    with pytest.raises(ipm.ModelError, match="no total 'sett'"):
        run.distribution("z", of="sett")
