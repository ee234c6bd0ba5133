"""Long runs and their derivatives, against dense products and finite differences."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import ipmstats as ipm
from ipmstats.analysis import trajectory
from ipmstats.analysis.stochastic.sensitivity import rate_scaling
from ipmstats.analysis.trajectory import Run
from ipmstats.results import unwrap
from tests.models import YEAR_EFFECTS, Z, perennial, perennial_by_hand, radius, value, varying

RICH = {
    "states": {"age": {"type": "age", "last": 5}, "q": {"type": "latent", "sd": "q_sd", "points": 3}},
    "parameters": {"q_sd": 0.4},
    "rates": {"seeds": {"value": "exp(f0 + 0.3 * z + q + 0.2 * age)"}, "recruit_size": {"mu": "1 + q * g1"}},
}
# Density as a factor on a path, and density inside a rate, which has its kernels rebuilt each year.
SCALED = {
    "totals": {"n": "1", "cover": "z"},
    "parameters": {"crowding": 0.01},
    "rates": {"room": {"value": "3 / (1 + crowding * cover + 0.001 * n)"}},
    "paths": {"recruit": {"rate": "seeds * room"}},
}
INSIDE = {
    "totals": {"n": "1", "cover": "z"},
    "parameters": {"crowding": 0.01},
    "paths": {"recruit": {"rate": "3 * seeds / (1 + crowding * cover + 0.001 * n + 0 * z)"}},
}
MODELS = {
    "plain": varying(),
    "rich": varying(**RICH),
    "wide": varying(states={"age": {"type": "age", "last": 9}}, rates={"seeds": {"value": "exp(f0 + 0.1 * age * z)"}}),
    "bin_to_bin": varying(states={"z": {"rule": "bin_to_bin", "eviction": "clamp"}}),
    "scaled": varying(**RICH).replace(**SCALED),
    "inside": varying(**INSIDE),
}


def test_growth_equals_the_product_of_dense_kernels():
    run = unwrap(varying().fit()).demography(years=200).run
    kernels = [sum(perennial_by_hand(shift)) for shift in YEAR_EFFECTS.values()]
    n = run.starts[0]
    for row in run.years.rows:
        n = kernels[row] @ n
    assert np.log(run.growth).sum() == pytest.approx(np.log(n.sum()), abs=1e-10)


def test_half_and_double_give_one():
    one = 1 / radius(sum(perennial_by_hand()))
    model = perennial(
        environment={"by": "year"},
        parameters={"times": {"bad": one / 2, "good": 2 * one}},
        paths={"stay": {"kind": "birth", "rate": "times * survival"}, "recruit": {"rate": "times * seeds"}},
    )
    result = model.fit().evaluate("lambda_s", "lambda")
    assert result["lambda_s"].estimate == pytest.approx(1, abs=1e-6)
    assert result["lambda"].estimate == pytest.approx(1.25)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("segment", [6_000_000, 40_000])
def test_the_gradient_equals_finite_differences_on_the_same_years(name, segment, monkeypatch):
    monkeypatch.setattr(trajectory, "_SEGMENT_NUMBERS", segment)
    demography = unwrap(MODELS[name].fit()).demography(years=100)
    run, parameters = demography.run, demography.parameters

    def log_rate(vector):
        sequence = replace(run.sequence, parameters=vector, prebuilt=None)
        return Run.of(sequence, run.starts[0], run.value).log_growth_rate().estimate

    steps = 1e-6 * np.eye(len(parameters))
    expected = [(log_rate(parameters + h) - log_rate(parameters - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(run.gradient(range(len(parameters))), expected, rtol=1e-5, atol=1e-8)
    assert run.path_terms().sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("name", ["plain", "rich", "wide", "bin_to_bin"])
def test_the_gradient_of_the_mean_kernel_equals_finite_differences(name):
    fit = MODELS[name].fit()
    demography = unwrap(fit).demography()
    layout = demography.structure.vital.layout
    adjoint = demography.mean_kernel.growth_adjoint(set(layout.owners) | {"growth"})

    def slope(changed):
        return (np.log(value(changed(1e-5), "lambda")) - np.log(value(changed(-1e-5), "lambda"))) / 2e-5

    expected = [slope(lambda h, n=n, x=x: fit.replace(parameters={n: x + h})) for n, x in fit.parameters.items()]
    np.testing.assert_allclose(adjoint.by_parameters(range(len(expected))), expected, rtol=1e-5, atol=1e-7)
    for rate in ("survival", "growth.sigma"):
        scaling = rate_scaling(rate)
        assert adjoint.by_change(scaling.owner, partial(scaling.apply, adjoint.kernels)) == pytest.approx(
            slope(lambda h, r=rate: fit.replace(scale={r: 1 + h})), abs=1e-7
        )


@pytest.mark.parametrize("density", [SCALED, INSIDE])
def test_a_resident_follows_the_dense_recursion(density):
    demography = unwrap(varying(**density).fit()).demography(years=150)
    assert (demography.structure.density_factors is None) == (density is INSIDE)
    resident = demography.resident
    kernels = [perennial_by_hand(shift) for shift in YEAR_EFFECTS.values()]
    n = resident.run.starts[0] * np.exp(resident.log_sizes[0])
    for row, totals in zip(demography.years.rows, resident.totals, strict=True):
        np.testing.assert_allclose(totals, [n.sum(), Z @ n], rtol=1e-9)
        n = (kernels[row][0] + kernels[row][1] * 3 / (1 + 0.01 * Z @ n + 0.001 * n.sum())) @ n


@pytest.mark.parametrize("density", [SCALED, INSIDE])
def test_the_equilibrium_is_where_the_dense_recursion_ends(density):
    survival, births = perennial_by_hand()
    n = np.ones(25)
    for _ in range(1000):
        n = (survival + births * 3 / (1 + 0.01 * Z @ n + 0.001 * n.sum())) @ n
    result = (
        perennial(**density, metrics={"mean_size": "cover / n"}).fit().evaluate("population", "mean_size", "lambda")
    )
    assert result["population"].estimate == pytest.approx(n.sum(), rel=1e-8)
    assert result["mean_size"].estimate == pytest.approx(Z @ n / n.sum(), rel=1e-8)
    assert result["lambda"].estimate == pytest.approx(1, abs=1e-8)


def ricker(rate, **changes):
    paths = {"born": {"kind": "birth", "rate": f"exp({rate} - n / 100)"}}
    return ipm.Model(totals={"n": "1"}, paths=paths).replace(**changes).fit()


@pytest.mark.parametrize(
    ("rate", "code"), [(0.001, None), (1.0, None), (1.999, None), (2.3, "cycles"), (3.0, "cycles")]
)
def test_the_ricker_map_has_a_known_mean(rate, code):
    result = ricker(rate).evaluate("population")
    assert float(result) == pytest.approx(100 * rate, rel=1e-3 if code else 1e-7)
    assert ("cycles" in [notice.code for notice in result.warnings]) == bool(code)


@pytest.mark.parametrize("rate", [-1, -0.0005])
def test_extinction_is_reported(rate):
    result = ricker(rate).evaluate("population")
    assert float(result) == 0
    assert "extinct" in [notice.code for notice in result.warnings]


def test_a_population_that_density_does_not_limit_is_reported():
    with pytest.raises(ipm.AnalysisError, match="keeps growing"):
        ricker(1, paths={"born": {"rate": "1.5 + 1 / (1 + n)"}}).evaluate("population")


def test_the_reported_error_matches_the_scatter_over_seeds():
    fit = varying().fit()
    runs = [fit.evaluate("lambda_s", seed=seed, years=2000)["lambda_s"] for seed in range(60)]
    assert np.std([run.estimate for run in runs]) / np.mean([run.mc_se for run in runs]) == pytest.approx(1, abs=0.3)
    assert fit.evaluate("lambda_s(precision=1e-5)")["lambda_s(precision=1e-5)"].mc_se <= 1e-5


@pytest.mark.parametrize(
    ("rate", "expected"), [("2.5 * (1 - n / 0.5)", 0.3), ("2 * exp(-n / 1e-8)", 1e-8 * np.log(2)), ("exp(-n / 100)", 0)]
)
def test_the_equilibrium_does_not_depend_on_units(rate, expected):
    assert value(ricker(1, paths={"born": {"rate": rate}}), "population") == pytest.approx(expected, rel=1e-7, abs=0)
