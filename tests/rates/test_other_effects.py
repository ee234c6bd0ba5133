"""Random effects in the parameters other than the mean, against Laplace's method worked out by differences."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

from ipmstats.errors import ModelError
from ipmstats.results import unwrap
from tests.rates.regressions import fit, table_of

RNG = np.random.default_rng(3)
YEAR, PLOT = np.arange(600) % 5, np.arange(600) // 150
X, GOOD, ODD = RNG.normal(size=600), np.linspace(-0.6, 0.6, 5)[YEAR], np.array([0.5, -0.5, 0, 0.4, -0.4])[YEAR]
GROWN = RNG.normal(X + GOOD + 0.3 * PLOT, np.exp(0.2 * X + ODD))
MEAN, THETA = np.exp(2 + 0.3 * X + GOOD), np.exp(1 + 2 * ODD)
CLUMPED = RNG.negative_binomial(THETA, THETA / (THETA + MEAN))
SPARSE = RNG.poisson(MEAN) * (RNG.random(600) > expit(-1 + 2 * ODD))
TABLE = table_of(x=X, year=YEAR, plot=PLOT, grown=GROWN, clumped=CLUMPED, sparse=SPARSE)
# The response, family and second parameter, with the log-density by the two predictors.
CASES = {
    ("grown", "normal", "sigma"): lambda a, b: -0.5 * ((GROWN - a) / np.exp(b)) ** 2 - b - 0.5 * np.log(2 * np.pi),
    ("clumped", "negative_binomial", "theta"): lambda a, b: stats.nbinom.logpmf(CLUMPED, np.exp(b), expit(b - a)),
    ("sparse", "zero_inflated_poisson", "zero"): lambda a, b: np.log(
        expit(b) * (SPARSE == 0) + expit(-b) * stats.poisson.pmf(SPARSE, np.exp(a))
    ),
}


def laplace(density, values, codes):
    def joint(u):
        first = values[0] + values[1] * X + values[4] * u[5:][codes]
        return 0.5 * u @ u - density(first, values[2] + values[3] * X + values[5] * u[YEAR]).sum()

    steps = 1e-3 * np.eye(6 + codes.max())
    u = optimize.minimize(joint, np.zeros(len(steps)), jac="3-point").x
    hessian = [
        [joint(u + a + b) - joint(u + a - b) - joint(u - a + b) + joint(u - a - b) for a in steps] for b in steps
    ]
    return -joint(u) - 0.5 * np.linalg.slogdet(np.array(hessian) / 4e-6)[1]


@pytest.mark.parametrize(
    ("case", "group"), [*((case, "year") for case in CASES), (("grown", "normal", "sigma"), "plot")]
)
def test_the_estimate_maximises_the_integral_over_both_effects(case, group):
    response, family, parameter = case
    rate = fit(TABLE, f"{response} ~ x + (1 | {group})", family, **{parameter: "~ x + (1 | year)"})
    values, codes = rate.parameters.to_numpy(), TABLE.columns[group].astype(int)
    assert list(rate.parameters.index[4:]) == [f"sd({group})", f"{parameter}.sd(year)"]
    assert (rate.k, rate.loglik) == pytest.approx((6, laplace(CASES[case], values, codes)), abs=1e-3)
    # A fifth of a standard error in any direction costs 0.02, as it should at a maximum with this covariance.
    direction = np.random.default_rng(1).normal(size=6)
    step = 0.2 * np.linalg.cholesky(rate.covariance) @ direction / np.linalg.norm(direction)
    for moved in (values + step, values - step):
        assert rate.loglik - laplace(CASES[case], moved, codes) == pytest.approx(0.02, abs=0.004)


def test_a_resample_is_the_fit_of_its_rows():
    weights = 1.0 * np.random.default_rng(1).poisson(1, 600)
    rate = fit(TABLE, "grown ~ x", "normal", sigma="~ (1 | year)")
    drawn = fit(TABLE.take(np.arange(600).repeat(weights.astype(int))), "grown ~ x", "normal", sigma="~ (1 | year)")
    np.testing.assert_allclose(unwrap(rate).refit(weights), drawn.parameters, atol=1e-4)


def test_quadrature_is_refused():
    with pytest.raises(ModelError, match='Use method = "laplace"'):
        fit(TABLE, "grown ~ x", "normal", sigma="~ (1 | year)", method="quadrature")
