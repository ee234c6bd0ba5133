import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import ndtr
from scipy.stats import gamma

import ipmstats as ipm
from ipmstats.analysis.stochastic.growth import log_variance
from ipmstats.results import unwrap
from tests.analysis.environments.cases import CHAIN_MATRIX, fit_in, over_seeds, rainy, scalar
from tests.analysis.stochastic.cases import KERNELS, PARTS, aged, forward_and_back, limited, stunted, within
from tests.models import YEAR_EFFECTS, perennial, perennial_by_hand, radius, value, varying


def test_two_declining_matrices_make_a_growing_population():
    """Tuljapurkar (1989), 4.5.2. The values are from a long run by brute force; he reports 0.1954."""
    matrices = [[[0.25, 3 - 0.142857], [0.25, 0]], [[15 / 16 - 0.1, 1 / 16 + 0.09], [1, 0]]]
    assert all(radius(matrix) < 1 for matrix in matrices)
    found = ipm.Model.from_matrices(matrices).fit().evaluate("log_lambda_s", "sigma2", years=200_000)
    assert within(found["log_lambda_s"], 0.1955118, 2.969721e-05) and found["log_lambda_s"].mc_se < 1e-3
    assert within(found["sigma2"], 0.08819243, 0.0008819243) and found["sigma2"].mc_se < 2e-3


def test_random_fertility_has_its_exact_growth_rate():
    """Tuljapurkar (1989), 3.1: 1 / F is gamma with n = 10."""
    model = ipm.Model(
        stages={"young": [], "old": []},
        environment={"covariates": {"score": {"mean": 0, "sd": 1}}},
        rates={"F": lambda score: 1 / gamma.isf(ndtr(score), 10, scale=0.1)},
        paths={
            "early": {"kind": "birth", "from": "young", "to": "young", "rate": "0.25 * F"},
            "late": {"kind": "birth", "from": "old", "to": "young", "rate": "F"},
            "age": {"kind": "survival", "from": "young", "to": "old", "rate": "0.75"},
        },
    )
    found = model.fit().evaluate("log_lambda_s", "lambda", years=50_000)
    assert within(found["log_lambda_s"], 0.04139662) and found["log_lambda_s"].mc_se < 3e-4
    assert found["lambda"].estimate == pytest.approx(radius([[0.25 / 0.9, 1 / 0.9], [0.75, 0]]), rel=1e-8)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.8])
def test_an_autoregressive_log_rate_has_closed_forms(rho):
    fit = scalar("exp(x)", environment={"covariates": {"x": {"mean": 0.02, "sd": 0.2, "autocorrelation": rho}}}).fit()
    run, sigma2 = fit.stochastic(years=50_000), 0.04 * (1 + rho) / (1 - rho)
    assert run.lambda_s.estimate == pytest.approx(np.exp(0.02), rel=1e-9)
    assert within(run.sigma2, sigma2) and run.sigma2.mc_se < 0.05 * sigma2
    assert run.lambda_mean_numbers.estimate == pytest.approx(np.exp(0.02 + sigma2 / 2), rel=1e-6)
    assert run.lambda_mean_kernel.estimate == pytest.approx(np.exp(0.04), rel=1e-9)
    growth = run.growth()
    np.testing.assert_allclose(growth.autocorrelation(lags=3)["log_growth"], rho ** np.arange(4), atol=0.025)
    spectrum = growth.spectrum(window=64)["log_growth"].iloc[4:-1]
    expected = 0.08 * (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * spectrum.index))
    np.testing.assert_allclose(spectrum, expected, rtol=0.12)


def test_mean_numbers_under_two_correlated_processes():
    covariates = {
        "a": {"values": {1: 0, 2: 1, 3: 3, 4: 2}, "mean": 0, "sd": 0.1, "autocorrelation": 0.6},
        "b": {"values": {1: 1, 2: 0, 3: 2, 4: 3}, "mean": 0, "sd": 0.2, "autocorrelation": 0.2},
    }
    fit = scalar("exp(a + b)", environment={"covariates": covariates}).fit()
    sigma2 = 0.01 * 4 + 0.04 * 1.5 + 2 * 0.6 * 0.02 * (1 + 0.6 / 0.4 + 0.2 / 0.8)
    assert value(fit, "lambda_mean_numbers") == pytest.approx(np.exp(sigma2 / 2), rel=1e-7)


def test_mean_numbers_and_sigma2_under_a_chain():
    run = fit_in("chain").stochastic(years=40_000)
    expected = radius(block_diag(*KERNELS) @ np.kron(CHAIN_MATRIX.T, np.eye(25)))
    assert run.lambda_mean_numbers.estimate == pytest.approx(expected, rel=1e-8)
    logs = fit_in("chain").forecast(1, years=120, replicates=2000).log_numbers
    simulated = (logs.loc[120].var() - logs.loc[20].var()) / 100
    assert within(run.sigma2, simulated, 0.04 * simulated)
    assert value(fit_in("independent"), "lambda_mean_numbers") == pytest.approx(radius(KERNELS.mean(axis=0)))


def test_the_error_of_sigma2_agrees_with_its_scatter():
    found = over_seeds("chain", log_variance, 30, 5000)
    assert 0.6 < np.std([x.estimate for x in found], ddof=1) / np.mean([x.mc_se for x in found]) < 1.6


def test_precision_lengthens_the_whole_run():
    run = fit_in("chain").stochastic(precision=4e-5)
    assert run.lambda_s.mc_se <= 4e-5 and run.years > fit_in("chain").stochastic().years


def test_stationary_sequences_are_those_of_dense_matrices():
    run = fit_in("chain").stochastic(years=1000)
    structures, values = forward_and_back(unwrap(run).years.rows)
    np.testing.assert_allclose(run.structure().series, structures[100:1000], atol=1e-10)
    np.testing.assert_allclose(run.reproductive_value().series, values[100:900], rtol=1e-8)
    np.testing.assert_allclose(run.structure().variance, structures[100:1000].var(axis=0), rtol=0.15)


def test_margins_of_a_structured_model():
    run = aged().fit().stochastic(years=600)
    shares, values = run.structure("age"), run.reproductive_value("age").series
    np.testing.assert_allclose((shares.series * values).dropna().sum(axis=1), 1)
    assert list(shares.mean.index) == [1, 2, 3, 4] and shares.mean.sum() == pytest.approx(1)
    for result in (run, shares, run.structure(), run.small_noise()):
        assert "<table" in result._repr_html_()


def test_the_exponents_of_two_stages_sum_to_the_mean_log_determinant():
    matrices = np.array([[[0.3, 2.0], [0.4, 0.1]], [[0.8, 0.5], [0.9, 0.0]]])
    found = ipm.Model.from_matrices(matrices).fit().evaluate("lyapunov", years=8000)
    expected = np.log(np.abs(np.linalg.det(matrices))).mean() - found["lyapunov.first"].estimate
    assert within(found["lyapunov.second"], expected, found["lyapunov.first"].mc_se)
    moduli = np.sort(np.abs(np.linalg.eigvals(sum(perennial_by_hand()))))
    assert value(perennial().fit(), "lyapunov.gap") == pytest.approx(np.log(moduli[-1] / moduli[-2]), abs=1e-3)
    assert value(ipm.Model.from_matrices([[[1, 2], [1, 2]], matrices[0]]).fit(), "lyapunov.second") == -np.inf


def test_variance_shares_are_those_of_dense_matrices():
    run = fit_in("independent").stochastic(years=2000)
    rows, weights, mean = unwrap(run).years.rows, unwrap(run).years.weights, KERNELS.mean(axis=0)
    structures = forward_and_back(rows)[0][:-1]
    stable = np.linalg.matrix_power(mean, 300)[:, 0]
    series = [
        np.einsum("tij,tj->t", KERNELS[rows], structures),
        (KERNELS @ stable / stable.sum()).sum(axis=1)[rows],
        structures @ mean.sum(axis=0),
    ]
    total, rates, structure = (np.cov(x, aweights=weights, ddof=0) for x in series)
    np.testing.assert_allclose(run.variance_shares()["estimate"][:2], [rates / total, structure / total], rtol=1e-8)


def exact_log_rate(kernels, moves, depth=11):
    """The mean yearly growth over every history of ``depth`` years, in the mean kernel's reproductive value."""
    power = np.linalg.matrix_power(kernels.mean(axis=0), 200)
    structures, chances, last, worth = power[None, :, 0], np.ones(1), None, power[0] / power[0].sum()
    structures = structures / (structures @ worth)
    for _ in range(depth):
        chances = np.concatenate([chances * (0.5 if last is None else moves[last, j]) for j in (0, 1)])
        last, structures = np.repeat([0, 1], len(structures)), np.concatenate(structures @ kernels.transpose(0, 2, 1))
        growth = structures @ worth
        structures = structures / growth[:, None]
    return chances @ np.log(growth)


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.6])
def test_the_small_noise_error_is_of_fourth_order(rho):
    """Symmetric noise has no third moment, so halving it divides the error by 16."""
    mean, noise, errors = np.array([[0.6, 1.0], [0.5, 0.5]]), np.array([[0.3, -0.5], [0.3, 0.1]]), []
    for size in (0.4, 0.2):
        kernels = np.array([mean + size * noise, mean - size * noise])
        fit = ipm.Model.from_matrices(kernels, environment={"autocorrelation": rho}).fit()
        exact = exact_log_rate(kernels, rho * np.eye(2) + (1 - rho) / 2, 16)
        errors.append(np.log(value(fit, "small_noise.lambda_s")) - exact)
        assert rho == 0 or abs(value(fit, "small_noise.serial")) > 20 * abs(errors[-1])
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def test_small_noise_under_a_sequence_and_an_autoregression():
    small = {year: 0.1 * shift for year, shift in YEAR_EFFECTS.items()}
    ordered = varying(parameters={"shift": small}, environment={"sequence": [10, 10, 1, 11, 1]}).fit()
    drifting = rainy({"mean": 0, "sd": 0.1, "autocorrelation": 0.7}).fit()
    for fit in (ordered, drifting):
        found = fit.stochastic().small_noise()
        allowed = 0.05 * abs(found.terms["serial"].sum()) + 4 * found.simulated.mc_se
        assert abs(found.lambda_s - found.simulated.estimate) < allowed < 0.5 * abs(found.terms["serial"].sum())


def test_small_noise_by_source():
    covariates = {"a": {"mean": 0, "sd": 0.02}, "b": {"mean": 0, "sd": 0.04}}
    terms = scalar("1 + a + b", environment={"covariates": covariates}).fit().stochastic().small_noise().terms
    np.testing.assert_allclose(terms["variance"], [-0.0002, -0.0008, 0], atol=1e-14)
    terms = fit_in("effects").stochastic(years=3000).small_noise().terms["variance"]
    assert terms[["seeds", "survival"]].max() < 0 and abs(terms["interaction"]) < 0.1 * abs(terms.sum())


def test_a_resident_is_that_of_dense_matrices():
    run, numbers, sizes = limited().fit().stochastic(years=2000), np.ones(25), []
    for row in unwrap(run).years.rows:
        sizes.append(numbers.sum())
        numbers = (PARTS[row, 0] + 2 * PARTS[row, 1] / (1 + 0.01 * numbers.sum())) @ numbers
    found = run.numbers()
    np.testing.assert_allclose(found.series["population"], sizes[200:], rtol=1e-8)
    np.testing.assert_allclose(found.series["crowd"], found.series["population"])
    summary = run.summary()["estimate"]
    assert summary["population"] == pytest.approx(found.mean["population"])
    assert summary["population_sd"] == pytest.approx(found.series["population"].std(), rel=0.05)
    quantile = value(limited().fit(), "population_quantile(quantile=0.1)", years=2000)
    assert quantile == pytest.approx(found.quantiles(0.1)["population"].item(), rel=1e-3)
    assert stunted().fit().stochastic(years=200).structure().mean.sum() == pytest.approx(1)


@pytest.mark.parametrize("metric", ["sigma2", "lambda_mean_numbers", "lyapunov", "small_noise", "variance_share"])
def test_results_for_unlimited_growth_are_refused_under_density_dependence(metric):
    with pytest.raises(ipm.AnalysisError, match="density limits this one"):
        limited().fit().evaluate(metric)


def test_extremes():
    for rates in ([1e3, 1e5], [1e-3, 1e-5]):
        fit = scalar("r", parameters={"r": dict(enumerate(rates))}, environment={"by": "year"}).fit()
        assert value(fit, "lambda_s", years=100_000) == pytest.approx(np.sqrt(np.prod(rates)))
        assert np.isfinite(fit.forecast(1, years=500, replicates=5).log_numbers).all(axis=None)
    barren = varying(parameters={"crop": {1: 0, 10: 1, 11: 2}}, paths={"recruit": {"rate": "seeds * crop"}}).fit()
    assert barren.stochastic().elasticity()["estimate"].sum() == pytest.approx(1)
    doomed = scalar("r", parameters={"r": {1: 0, 2: 5}}, environment={"by": "year"}).fit()
    assert doomed.stochastic().lambda_s.estimate == 0 and "certain to die out" in repr(doomed.stochastic())
    with pytest.raises(ipm.AnalysisError, match="certain to die out"):
        doomed.evaluate("sigma2")
    np.testing.assert_allclose(doomed.extinction(9, threshold=1, years=3).risk, [0, 0.5, 0.75, 0.875], atol=0.05)
