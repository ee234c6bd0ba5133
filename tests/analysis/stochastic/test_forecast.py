import numpy as np
import pandas as pd
import pytest
from scipy.stats import invgauss, norm

import ipmstats as ipm
from ipmstats.analysis.individuals.population import draw_years
from ipmstats.results import unwrap
from tests.analysis.environments.cases import fit_in, scalar
from tests.analysis.stochastic.cases import KERNELS, PARTS, limited, stunted, within
from tests.models import perennial, value


def walk(mean=-0.02, sd=0.2):
    return scalar("exp(x)", environment={"covariates": {"x": {"mean": mean, "sd": sd}}}).fit()


def coin():
    """Numbers halve or double."""
    return scalar("r", parameters={"r": {1: 0.5, 2: 2}}, environment={"by": "year"}).fit()


def test_bands_are_lognormal_for_a_random_walk():
    found = walk().forecast(100, years=25, replicates=2000)
    np.testing.assert_allclose(
        np.log(found.quantiles(0.1, 0.5, 0.9).loc[25] / 100), norm.ppf([0.1, 0.5, 0.9], -0.5), atol=0.12
    )
    metric = "forecast(start=100, years=25, quantile=0.9, replicates=2000)"
    assert walk().evaluate(metric)[metric].estimate == pytest.approx(found.quantiles(0.9).loc[25].item())
    assert "2,000 replicates" in repr(found)


@pytest.mark.parametrize("crowding", [False, True])
def test_each_replicate_is_a_product_of_dense_matrices(crowding):
    fit = limited().fit() if crowding else fit_in("chain")
    found = fit.forecast(np.ones(25), years=6, replicates=20, seed=4).numbers
    for replicate, rows in enumerate(draw_years(unwrap(fit).demography(), 6, 20, 4)[1]):
        n = np.ones(25)
        for row in rows:
            n = (PARTS[row, 0] + 2 * PARTS[row, 1] / (1 + 0.01 * n.sum()) if crowding else KERNELS[row]) @ n
        assert found.loc[6, replicate] == pytest.approx(n.sum())


def test_forecasts_where_kernels_are_rebuilt_or_no_resident_persists():
    fit = stunted().fit().replace(environment={"constant": 10})
    assert fit.forecast(5, years=150).numbers.iloc[-1].item() == pytest.approx(value(fit, "population"), rel=1e-5)
    assert limited(parameters={"f0": -6}).fit().extinction(100, threshold=1, years=80, replicates=50).risk.iloc[-1] == 1


def test_only_some_stages_are_counted():
    fit = ipm.Model.from_matrices([[0.2, 3], [0.1, 0.6]], stages=["seed", "plant"]).fit()
    np.testing.assert_allclose(fit.forecast([50, 10], years=2, stages="plant").numbers[0], [10, 11, 10.6])


def test_risk_is_that_of_the_gamblers_ruin():
    found = coin().extinction(4, threshold=1.5, years=4, replicates=4000)
    np.testing.assert_allclose(found.risk, [0, 0, 1 / 4, 1 / 4, 3 / 8], atol=0.025)
    metric = "extinction_risk(start=4, threshold=1.5, years=4)"
    assert within(coin().evaluate(metric)[metric], 3 / 8)
    assert value(coin(), "viable_population(threshold=1.5, years=4, risk=0.2)") == pytest.approx(6)


def test_the_diffusion_is_the_inverse_gaussian_and_near_the_simulation():
    fit, distance = walk(), np.log(10)
    sigma2, found = value(fit, "sigma2"), fit.extinction(100, threshold=10, years=100, method="diffusion").risk
    shape = distance**2 / sigma2
    np.testing.assert_allclose(found, invgauss.cdf(np.arange(101), distance / 0.02 / shape, scale=shape), atol=1e-9)
    simulated = fit.extinction(100, threshold=10, years=100).risk
    assert np.abs(found - simulated).max() < 0.08
    size = value(fit, "viable_population(threshold=10, years=50, method='diffusion')")
    assert fit.extinction(size, threshold=10, years=50, method="diffusion").risk.iloc[-1] == pytest.approx(0.05)


def test_the_diffusion_starts_from_reproductive_value():
    fit = fit_in("chain").replace(parameters={"f0": -2.6})
    worth = unwrap(fit).demography().mean_kernel.reproductive_value[0]
    options = {"threshold": 10, "years": 60, "method": "diffusion"}
    risk = fit.extinction(100 * np.eye(25)[0], **options).risk
    assert worth < 0.7 and risk.iloc[-1] > 0.01
    np.testing.assert_allclose(risk, fit.extinction(100 * worth, **options).risk)


def test_demographic_chance_is_that_of_a_branching_process():
    fit, gone = scalar("1.1").fit(), 0.0
    for _ in range(8):
        gone = np.exp(1.1 * (gone - 1))
    metric = "extinction_risk(start=3, threshold=1, years=8, method='individuals', replicates=4000)"
    assert within(fit.evaluate(metric)[metric], gone**3)
    needed = value(fit, "viable_population(threshold=1, years=8, method='individuals', replicates=4000)")
    assert abs(needed - np.log(0.05) / np.log(gone)) < 1.5


def test_the_smallest_population_under_density_dependence():
    fit = limited().fit()
    threshold = 0.7 * value(fit, "population")
    options = f"threshold={threshold}, years=5, replicates=100"
    size = value(fit, f"viable_population({options})")
    risks = [value(fit, f"extinction_risk(start={x * size}, {options})") for x in (0.99, 1)]
    assert risks[1] <= 0.05 < risks[0]
    with pytest.raises(ipm.AnalysisError, match="No starting population"):
        fit.evaluate(f"viable_population(threshold={3 * threshold}, years=150, replicates=20)")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"years": 0}, ipm.ModelError, "years: must be at least 1"),
        ({"threshold": 0}, ipm.ModelError, "threshold: must be above 0"),
        ({"method": "ibm"}, ipm.ModelError, "method: 'ibm' is not known"),
        ({"stages": "seed"}, ipm.ModelError, "no stage 'seed'"),
        ({"years": 10**6}, ipm.LimitError, "years in all"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        perennial().fit().extinction(100, **{"threshold": 10, "years": 5} | options)


def test_heyde_cohen_by_hand():
    found = ipm.growth_from_counts(pd.Series(np.exp([0, 2, 1, 3]), [2001, 2002, 2003, 2004]))
    first, second = (1 + 1 / 2**1.5) / np.log(3), (2 + 1 / 2**1.5) / np.log(2)
    assert (found.log_lambda_s, found.sigma2) == pytest.approx((1, np.pi / 8 * (first + second) ** 2))
    assert np.log(found.interval()[1]) == pytest.approx(1 + 1.959964 * np.sqrt(found.sigma2 / 3))


def test_heyde_cohen_recovers_a_random_walk():
    logs = np.random.default_rng(0).normal(0.01, 0.2, (200, 400)).cumsum(axis=1)
    found = [ipm.growth_from_counts(np.exp(row)) for row in logs]
    assert np.mean([x.log_lambda_s for x in found]) == pytest.approx(0.01, abs=0.003)
    assert np.mean([x.sigma2**0.5 for x in found]) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([3, 4, 5], "at least 4"),
        ([3, 0, 5, 6], "at 1 is 0"),
        ({1: 3, 2: 4, 4: 5, 5: 6}, "4 follows 2"),
        ("abcd", "one number"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(ipm.DataError, match=message):
        ipm.growth_from_counts(counts)
