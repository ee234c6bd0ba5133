import dataclasses

import numpy as np
import pytest

import ipmstats as ipm
from ipmstats.analysis.metrics.stochastic import stochastic_elasticity
from ipmstats.analysis.stochastic import sensitivity
from ipmstats.analysis.trajectory import Run
from ipmstats.results import unwrap
from tests.analysis.environments.cases import RANDOM, fit_in, mixed, over_seeds, scalar
from tests.analysis.stochastic.cases import KERNELS, PARTS, aged, forward_and_back, limited, stunted
from tests.models import YEAR_EFFECTS, perennial, varying

YEARS = 100


def slope(fit, change, h=1e-5):
    """Of log lambda_s, on the same years, and with the same start, weighting and totals."""
    run = unwrap(fit).demography(years=YEARS).run

    def log_rate(step):
        changed = change(step)
        other = unwrap(changed).at(unwrap(changed).fitted.estimate).demography(years=YEARS)
        sequence = dataclasses.replace(
            run.sequence, structure=other.structure, parameters=other.parameters, years=other.years, prebuilt=None
        )
        return Run.of(sequence, run.starts[0], run.value).log_growth_rate().estimate

    return (log_rate(h) - log_rate(-h)) / (2 * h)


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-8)


MODELS = {"aged": aged, "limited": limited, "stunted": stunted}


@pytest.mark.parametrize("kind", [*RANDOM, "sequence", *MODELS])
def test_elasticities_sum_to_one_and_equal_finite_differences(kind):
    fit = MODELS[kind]().fit() if kind in MODELS else fit_in(kind)
    run = fit.stochastic(years=YEARS)
    paths, demography = run.elasticity()["estimate"], unwrap(run)
    assert paths.sum() == pytest.approx(1)
    np.testing.assert_allclose(run.elasticity_by_state("z").sum(), paths)
    rates = sensitivity.rate_elasticities(demography)
    assert rates["seeds"] == close(paths["recruit"])
    for name in ("seeds", "growth.mu"):
        assert rates[name] == close(slope(fit, lambda h, name=name: fit.replace(scale={name: 1 + h})))
    slopes = sensitivity.by_parameter(demography)
    for name in ["g1", *(["seeds.sd(year)", "survival.z"] if kind == "effects" else ["s0"])]:
        assert slopes[name] == close(slope(fit, lambda h, n=name: fit.replace(parameters={n: fit.parameters[n] + h})))


def test_sensitivity_to_a_rate_is_that_to_an_added_amount():
    fit = varying(parameters={"more": 0}, rates={"seeds": {"value": "exp(f0 + 0.3 * z) + more"}}).fit()
    run = fit.stochastic(years=YEARS)
    expected = run.lambda_s.estimate * slope(fit, lambda h: fit.replace(parameters={"more": h}))
    assert run.sensitivity("rates")["estimate"]["seeds"] == close(expected)
    assert run.sensitivity()["estimate"]["more"] == close(expected)
    assert run.elasticity("parameters")["estimate"]["f0"] == close(-1.5 * run.elasticity()["estimate"]["recruit"])


def test_mean_and_variability_of_a_yearly_parameter():
    fit, mean = fit_in("independent"), np.mean(list(YEAR_EFFECTS.values()))
    run = fit.stochastic(years=YEARS)

    def moved(level, spread):
        return fit.replace(parameters={f"shift[{y}]": x + level + spread * (x - mean) for y, x in YEAR_EFFECTS.items()})

    assert run.sensitivity("mean")["estimate"]["shift"] == close(
        run.lambda_s.estimate * slope(fit, lambda h: moved(h, 0))
    )
    assert run.elasticity("variability")["estimate"]["shift"] == close(slope(fit, lambda h: moved(0, h)))


@pytest.mark.parametrize("kind", ["with_year", "resampled", "autoregressive"])
def test_mean_and_variability_of_a_covariate(kind):
    fit = fit_in(kind)
    found = sensitivity.by_mean_and_spread(unwrap(fit).demography(years=YEARS))
    for part, key, usual in (("mean", "shift", 0), ("sd", "sd_factor", 1)):
        expected = slope(fit, lambda h, k=key, u=usual: fit.replace(environment={"covariates": {"rain": {k: u + h}}}))
        assert found[f"rain.{part}"] == close(expected)


def test_mean_and_variability_of_random_effects():
    for fit in (mixed(), fit_in("effects")):
        demography, p = unwrap(fit).demography(years=YEARS), fit.parameters
        found, slopes = sensitivity.by_mean_and_spread(demography), sensitivity.by_parameter(demography)
        assert found["seeds.mean"] == close(slopes["seeds.Intercept"])
        modes = p.filter(like="seeds.year[")
        spreads = {**(modes - modes.mean()), "seeds.sd(year)": p["seeds.sd(year)"]}
        assert found["seeds.sd"] == close(sum(slopes[name] * x for name, x in spreads.items()))


def test_kernel_derivatives_are_tuljapurkars_formula():
    run = varying(environment={"sequence": [10, 10, 1, 11, 1]}).fit().stochastic(years=2000)
    rows = unwrap(run).years.rows
    structures, values = forward_and_back(rows)
    cycle = range(1000, 1005)
    terms = [np.outer(values[t + 1], structures[t]) / (values[t + 1] @ KERNELS[rows[t]] @ structures[t]) for t in cycle]
    np.testing.assert_allclose(
        run.kernel_sensitivity(), run.lambda_s.estimate * np.mean(terms, axis=0), rtol=2e-3, atol=1e-9
    )
    births = np.mean([term * PARTS[rows[t], 1] for term, t in zip(terms, cycle, strict=True)], axis=0)
    np.testing.assert_allclose(run.kernel_elasticity("recruit"), births, rtol=2e-3, atol=1e-12)
    of_mean = (np.mean(terms, axis=0) * PARTS[rows].mean(axis=0)).sum(axis=(1, 2))
    np.testing.assert_allclose(run.elasticity("path_mean")["estimate"], of_mean, rtol=1e-4)
    both = run.elasticity("path_mean") + run.elasticity("path_variability")
    np.testing.assert_allclose(both["estimate"], run.elasticity()["estimate"])


def test_variability_of_a_path_without_structure_and_under_density_dependence():
    fit = scalar("r", parameters={"r": {1: 0.5, 2: 2}}, environment={"by": "year"}).fit()
    assert fit.stochastic().elasticity("path_mean")["estimate"].item() == pytest.approx(1.25 * 1.25)
    run = limited().fit().stochastic(years=YEARS)
    np.testing.assert_allclose(run.kernel_elasticity().sum(), run.elasticity_by_state().sum(axis=1))
    demography, weights = unwrap(run), unwrap(run).years.weights
    mean = 2 * PARTS[0, 1] * (weights @ (1 / (1 + 0.01 * demography.resident.totals[:, 0])))
    assert sensitivity.by_path_of_mean(demography)[1] == close((sensitivity.by_entry(demography, None) * mean).sum())


def test_errors_of_elasticities_agree_with_their_scatter():
    found = over_seeds("chain", lambda one: stochastic_elasticity(one, to="variability")["shift"], 16, 4000)
    assert 0.55 < np.std([x.estimate for x in found], ddof=1) / np.mean([x.mc_se for x in found]) < 1.6


def test_a_constant_environment_gives_the_deterministic_derivatives():
    fit = perennial().fit()
    found = fit.evaluate("stochastic_sensitivity.g1")
    assert "constant-environment" in [notice.code for notice in found.warnings]
    assert float(found) == close(float(fit.evaluate("parameter_sensitivity.g1")))


def test_ltre_without_structure_has_a_closed_form():
    fit = scalar(
        "a * exp(x)",
        parameters={"x": {1: -0.2, 2: 0.2}, "b": 1},
        rates={"a": {"value": "b"}},
        environment={"by": "year"},
    ).fit()
    other = fit.replace(
        parameters={"b": 1.2, "x[1]": -0.3, "x[2]": 0.5}, scale={"a": 0.8}, environment={"chances": {1: 0.25, 2: 0.75}}
    )
    expected = {
        "b": np.log(1.2),
        "x.mean": 0.1,
        "x.variability": 0,
        "scale a": np.log(0.8),
        "environment": 0.2,
        "remainder": 0,
    }
    assert dict(fit.stochastic_ltre(other).contributions) == pytest.approx(expected, abs=1e-7)


def test_ltre_of_new_effects_puts_a_wider_sd_under_variability():
    fit = fit_in("effects")
    found = fit.stochastic_ltre(fit.replace(scale={"survival.sd(year)": 1.5}), years=500)
    change = np.log(found.growth_rates["other"] / found.growth_rates["reference"])
    assert found.contributions["survival.variability"] == pytest.approx(change, rel=0.01)
    assert "survival.variability" in repr(found)


def test_bad_requests():
    run = fit_in("independent").stochastic()
    with pytest.raises(ipm.ModelError, match="to: 'rate' is not known"):
        run.elasticity("rate")
    with pytest.raises(ipm.ModelError, match="no path 'birth'"):
        run.kernel_elasticity("birth")
    with pytest.raises(ipm.ModelError, match="same parameters"):
        fit_in("independent").stochastic_ltre(perennial().fit())
