"""The compiled log-density and the PyMC model's, each against the posterior written out with SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from ipmstats.rates.intervals.chances import YEARS_AT_RISK, YEARS_SURVIVED, CompoundChance, over_the_interval
from ipmstats.results import unwrap
from ipmstats.uncertainty.posterior.density import compile_posterior
from ipmstats.uncertainty.posterior.likelihood import log_density_formula
from ipmstats.uncertainty.posterior.program import Program, evaluate
from ipmstats.uncertainty.posterior.targets import targets_of
from tests.uncertainty.posterior.cases import EVERY_FAMILY, STRUCTURES, fit_of

CASES = EVERY_FAMILY | STRUCTURES


def run(program, x):
    """The log-density, its gradient, and the memory."""
    tables, memory, gradient = program.tables(), program.memory(), np.empty(len(x))
    return evaluate(tables, *memory, np.array(x), gradient, len(tables.stages)), gradient, memory[0]


def by_row(formula, x):
    """A formula's values and slopes."""
    program = Program()
    outputs = program.stage(len(x), [[(1.0, program.variables(0 * x))]], lambda x: (formula(x),) * 2)
    _, slopes, memory = run(program, x)
    return memory[outputs[:, 0]], slopes


@pytest.mark.parametrize(
    ("function", "slope", "least"),
    [
        (np.exp, np.exp, -800),
        (np.log, lambda x: 1 / x, 1e-300),
        (np.log1p, lambda x: 1 / (1 + x), -0.999),
        (special.expit, stats.logistic.pdf, -800),
        (special.log_expit, lambda x: special.expit(-x), -800),
        (special.gammaln, special.psi, 1e-100),
        (special.log_ndtr, lambda x: np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), -800),
    ],
)
@settings(max_examples=20)
@given(st.data())
def test_functions_in_arithmetic_are_those_of_scipy(function, slope, least, data):
    x = np.array(data.draw(st.lists(st.floats(least, 700), min_size=1, max_size=20)))
    values, slopes = by_row(function, x)
    np.testing.assert_allclose(values, function(x), rtol=1e-12, atol=2e-14 if function is special.gammaln else 1e-300)
    np.testing.assert_allclose(slopes, slope(x), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("function", [np.exp, np.log, np.log1p])
def test_the_ends_of_the_range_of_numbers_keep_their_meaning(function):
    x = np.array([-np.inf, -1e308, -2, -1, 0, 5e-324, 709.7, 710, 1.7e308, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(by_row(function, x)[0], function(x), rtol=1e-14)


@pytest.mark.parametrize("formula", [lambda x: np.exp(x, out=np.empty(3)), lambda x: np.broadcast(x, x).size + x])
def test_a_formula_that_cannot_be_recorded_is_refused(formula):
    with pytest.raises(TypeError):
        by_row(formula, np.ones(3))


@pytest.mark.parametrize("years", [YEARS_SURVIVED, YEARS_AT_RISK])
def test_a_chance_over_uneven_intervals(years):
    yearly = unwrap(fit_of(r=CASES["bernoulli"]).rates["r"]).sample_fit.sample.problem
    eta, known = np.linspace(-3, 3, len(yearly.response)), {years: 0.5 + np.arange(len(yearly.response)) % 4}
    problem = replace(yearly, family=CompoundChance(yearly.family), known=known)
    chance = over_the_interval({"mu": special.expit(eta), **known})["mu"]
    found = by_row(lambda x: log_density_formula(problem, problem.response, [x]), eta)[0]
    np.testing.assert_allclose(found, stats.bernoulli.logpmf(problem.response, chance), rtol=1e-9)


def plain_posterior(rate, variables):
    """Of the parameters on their own scales, and of every row, by way of the rate's predictions."""
    priors, regression, (estimates, effects, smooth_sds) = rate.priors, rate.regression, rate.draw(variables)
    sample = priors.rate.sample_fit.sample
    coefficients, by_group, smooth_sds = estimates[: len(priors.free)], {}, iter(smooth_sds)
    total = stats.norm.logpdf(priors.centring @ coefficients, priors.means, priors.sds)[priors.free].sum()
    for smooth in priors.smooths:
        sds = np.array([next(smooth_sds) for _ in smooth.scales])
        total += stats.t.logpdf(sds / smooth.scales, 3).sum()
        total += stats.norm.logpdf(coefficients[smooth.positions], 0, (sds**-2 @ smooth.penalties) ** -0.5).sum()
    for part, term, own, scales in zip(regression.random, sample.problem.random, effects, priors.scales, strict=True):
        sds, matrix = estimates[part.sds], np.eye(len(scales))
        for (i, j), x in zip(itertools.combinations(range(len(sds)), 2), estimates[part.correlations], strict=True):
            matrix[i, j] = matrix[j, i] = x
        total += stats.t.logpdf(sds / scales, 3).sum() + np.linalg.slogdet(matrix)[1]
        total += stats.multivariate_normal.logpdf(own, cov=matrix * np.outer(sds, sds)).sum()
        by_group.setdefault(part.group, []).append(own[term.codes])
    eta = regression.linear_predictors(sample.design, estimates, {g: np.hstack(x) for g, x in by_group.items()})
    parameters = regression.parameters(sample.design, eta)
    return total + sample.weights @ regression.family.log_density(sample.problem.response, parameters)


def check_density(rate, function, start):
    """``function`` gives a log-density, its gradient and the named variables. It may differ by one constant."""
    names = [x for x in (*rate.estimates, *itertools.chain(*rate.effects), *rate.smooth_sds) if x not in rate.constants]
    rng, gaps = np.random.default_rng(1), []

    def flat(x):
        density, _, variables = function(x)
        return np.hstack([density, *(variables[name] for name in names)])

    for x in start + 0.02 * rng.normal(size=(2, len(start))):
        (density, gradient, variables), slopes = function(x), approx_fprime(x, flat, 1e-5, centered=True)
        np.testing.assert_allclose(gradient, slopes[0], rtol=1e-4, atol=1e-4)
        gaps.append(density - plain_posterior(rate, variables | rate.constants) - np.linalg.slogdet(slopes[1:])[1])
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("case", CASES)
def test_the_compiled_density(case):
    rate = targets_of(unwrap(fit_of(r=CASES[case])).fitted, None)[0].rate
    program, positions = compile_posterior(rate.priors)

    def function(x):
        density, gradient, memory = run(program, x)
        return density, gradient, {name: memory[own] for name, own in rate.named(positions).items()}

    check_density(rate, function, program.start)


@pytest.mark.parametrize(("case", "merge_rows"), [*((case, False) for case in CASES), ("crossed, and in sigma", True)])
def test_the_density_of_the_pymc_model(case, merge_rows):
    pytest.importorskip("pymc", reason="needs the bayes extra")
    from tests.uncertainty.posterior.uncompiled import density_of

    fit = fit_of(r=CASES[case])
    rate, model = targets_of(unwrap(fit).fitted, None)[0].rate, fit.pymc_model(merge_rows=merge_rows)
    coefficients = np.nan_to_num(rate.held)
    near = dict(zip(rate.estimates, np.clip(coefficients, -3, 3), strict=False))
    near |= {f"{name}_centred": x for name, x in zip(rate.estimates, rate.priors.centring @ coefficients, strict=False)}
    check_density(rate, *density_of(model, near))
