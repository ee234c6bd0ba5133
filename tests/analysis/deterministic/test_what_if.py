"""Life table response experiments, sweeps and targets."""

import numpy as np
import pandas as pd
import pytest

import ipmstats as ipm
from ipmstats.results import unwrap
from tests.analysis.deterministic.cases import eigen, estimates, growth, seed_bank, stages, thistle, two_traits
from tests.models import YEAR_EFFECTS, draw_of, perennial, perennial_by_hand, radius, varying


def test_a_product_of_two_rates_in_closed_form():
    fit = ipm.Model(
        parameters={"a0": 1.0, "b0": 2.0},
        rates={"a": {"value": "a0"}, "b": {"value": "b0"}, "both": {"value": "a * b"}},
        paths={"breed": {"kind": "birth", "rate": "both"}},
    ).fit()
    other = fit.replace(parameters={"a0": 3, "b0": 5})
    assert fit.ltre(other).contributions.to_dict() == pytest.approx({"a": 2 * 3.5, "b": 3 * 2})
    assert fit.ltre(other, by="parameter").contributions.to_dict() == pytest.approx({"a0": 7, "b0": 6})
    assert fit.ltre(fit.replace(scale={"both": 2})).contributions.to_dict() == pytest.approx(
        {"a": 0, "b": 0, "both": 2}
    )


def test_matrix_entries_against_the_sensitivities_of_dense_matrices():
    fit = stages().fit()
    other = fit.replace(parameters={"survival_small_to_medium": 0.2, "births_large_to_small": 3})
    a, b = (each.kernel().matrix().to_numpy() for each in (fit, other))
    along = [eigen(a + t * (b - a)) for t in (np.arange(400) + 0.5) / 400]
    expected = (b - a) * np.mean([np.outer(v, w) for _, w, v, _ in along], axis=0)
    for by in ("rate", "parameter"):
        found = fit.ltre(other, by=by)
        assert found.contributions.tolist() == pytest.approx([expected[1, 0], expected[0, 2]], rel=1e-4)
        np.testing.assert_allclose(found.by_state("stage").sum(axis=1), expected.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("model", [perennial, varying, thistle, seed_bank, two_traits])
def test_contributions_sum_to_the_difference_and_agree_for_small_changes(model):
    fit = model().fit()
    large = fit.replace(parameters={"s0": 0.1, "g0": 0.8}, scale={"seeds": 1.5})
    for by in ("rate", "parameter"):
        assert fit.ltre(large, by=by).contributions.sum() == pytest.approx(growth(large) - growth(fit), rel=1e-4)
    changes = {"s0": -0.59, "g0": 1.19, "f0": fit.parameters["f0"] + 0.01}
    alone = [growth(fit.replace(parameters={name: x})) - growth(fit) for name, x in changes.items()]
    small = fit.replace(parameters=changes)
    assert fit.ltre(small, by="parameter").contributions.tolist() == pytest.approx(alone, rel=0.02)
    by_rate = fit.ltre(small).contributions
    assert by_rate[["survival", "growth", "seeds"]].tolist() == pytest.approx(alone, rel=0.02)
    assert by_rate["recruit_size"] == 0


def test_models_written_differently():
    fit = thistle().fit()
    others = {
        "growth": fit.replace(rates={"growth": {"mu": "g0 + g1 * z - 0.1 * age", "sigma": 0.5}}),
        "paths.stay": fit.replace(paths={"stay": {"rate": "0.9 * survival * (1 - flowering)"}}),
    }
    for name, other in others.items():
        assert fit.ltre(other).contributions[name] == pytest.approx(growth(other) - growth(fit), rel=1e-4)
        assert other.ltre(fit).contributions[name] == pytest.approx(growth(fit) - growth(other), rel=1e-4)
        with pytest.raises(ipm.AnalysisError, match=r"more than their parameters' values.*by='rate'"):
            fit.ltre(other, by="parameter")
    with pytest.raises(ipm.ModelError, match="same stages, states and paths"):
        fit.ltre(seed_bank().fit())


def test_different_meshes_are_not_a_difference_in_rates():
    with pytest.warns(ipm.IpmWarning, match="different meshes"):
        found = perennial().fit().ltre(perennial(states={"z": {"upper": 7}}).fit())
    assert found.contributions.abs().max() < 1e-12


def test_across_years():
    fit = varying(environment={"chances": {"1": 0.5, "10": 0.2, "11": 0.3}}).fit()
    rates = np.array([radius(sum(perennial_by_hand(shift))) for shift in YEAR_EFFECTS.values()])
    for by, names in (("rate", {"survival", "growth"}), ("parameter", {"shift"})):
        found = fit.ltre(by=by)
        np.testing.assert_allclose(found.contributions.sum(axis=1), rates - growth(fit), rtol=1e-4)
        assert set(found.variance[found.variance.abs() > 1e-12].index) == names
        assert found.variance.sum() == pytest.approx(np.cov(rates, aweights=[5, 2, 3], ddof=0), rel=1e-4)
        assert estimates(fit, f"variance_contribution(by='{by}')").tolist() == found.variance.tolist()
        assert (
            estimates(fit, f"year_contribution(year=10, by='{by}')").tolist() == found.contributions.loc["10"].tolist()
        )
    with pytest.raises(ipm.AnalysisError, match="no year types to compare"):
        perennial().fit().ltre()


@pytest.fixture(scope="module")
def census():
    rng, count = np.random.default_rng(4), 3000
    table = pd.DataFrame({"z": rng.uniform(0, 5, count), "year": rng.integers(1, 4, count)})
    table["site"] = rng.choice(["dry", "wet"], count)
    table["alive"] = 1.0 * (rng.logistic(size=count) < -1.5 + 0.5 * table.z + 0.4 * table.year + (table.site == "wet"))
    return table


def fitted(census, formula, **changes):
    return perennial(rates={"survival": {"formula": formula, "family": "bernoulli"}}, **changes).fit(census)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("alive ~ z * C(year)", ["survival.C(year)", "survival.z:C(year)"]),
        ("alive ~ 0 + C(year) + z", ["survival.C(year)"]),
        ("alive ~ z + (1 | year)", ["survival.year"]),
    ],
)
def test_across_years_by_fitted_parameter(census, formula, terms):
    fit = fitted(census, formula, environment={"by": "year"})
    found = fit.ltre(by="parameter")
    assert sorted(found.contributions.columns) == terms
    np.testing.assert_allclose(found.contributions.sum(axis=1), found.growth_rates - growth(fit), rtol=1e-4)
    np.testing.assert_allclose(fit.by_level("year", "lambda").estimates["lambda"], found.growth_rates)


@pytest.mark.parametrize("formula", ["alive ~ z + site", "alive ~ z + (1 | site)"])
def test_level_by_level(census, formula):
    fit = fitted(census, formula)
    levels = {site: fitted(census, formula, covariates={"site": site}) for site in ("dry", "wet")}
    expected = {site: growth(level) for site, level in levels.items()}
    assert fit.by_level("site", "lambda").estimates["lambda"].to_dict() == pytest.approx(expected)
    found = levels["dry"].ltre(levels["wet"]).contributions
    assert found["survival"] == pytest.approx(expected["wet"] - expected["dry"], rel=1e-4)
    with pytest.raises(ipm.ModelError, match="No fitted rate has levels of 'z'"):
        fit.by_level("z")


def test_sweep():
    fit, (survival, births) = perennial().fit(), perennial_by_hand()
    found = fit.sweep("f0", np.array([-2.5, -1.5]), "lambda", "R0").estimates
    assert found["lambda"].to_dict() == pytest.approx({-2.5: radius(survival + births / np.e), -1.5: growth(fit)})
    moves = survival / survival.sum(axis=0)
    assert fit.sweep("survival", [0.3], "lambda").estimates["lambda"][0.3] == pytest.approx(
        radius(0.3 * moves + births)
    )
    with pytest.warns(ipm.IpmWarning, match="At scale of seeds = 0: Generation time is undefined"):
        found = fit.sweep("seeds", [0, 2], "lambda", "generation_time.cohort", scale=True).estimates
    assert found["lambda"].tolist() == pytest.approx([radius(survival), radius(survival + 2 * births)])
    assert found["generation_time.cohort"].isna().tolist() == [True, False]
    with pytest.raises(ipm.ModelError, match=r"At scale of survival = 2: .*the chance of surviving"):
        fit.sweep("survival", [2], scale=True)
    with pytest.raises(ipm.ModelError, match="Did you mean 'spread'"):
        fit.sweep("sprad", [1])
    with pytest.raises(ipm.LimitError, match="more than the limit"):
        fit.sweep("f0", range(10**12))


def test_solve():
    fit = perennial().fit()
    # Fecundity over R0 gives replacement, and scaling every path scales lambda.
    assert fit.solve("seeds", target=1, scale=True).value == pytest.approx(1 / float(fit.evaluate("R0")))
    assert float(fit.solve(["seeds", "survival"], target=0.5, scale=True)) == pytest.approx(0.5 / growth(fit))
    found = fit.solve("survival", target=50, metric="lifespan.mean")
    assert found.value == pytest.approx(0.98)
    assert float(found.fit.evaluate("lifespan.mean")) == pytest.approx(50)
    assert fit.solve("f0", target=2, metric=lambda f: f.parameters["f0"] ** 2, bounds=(0, 9)).value == pytest.approx(
        2**0.5
    )
    harvest = perennial(covariates={"harvest": 0}, paths={"stay": {"rate": "survival * (1 - harvest)"}}).fit()
    survival, births = perennial_by_hand()
    assert radius((1 - harvest.solve("harvest", target=1).value) * survival + births) == pytest.approx(1)


def test_solve_as_a_metric():
    fit = perennial().fit()
    found = estimates(fit, "solve(name='seeds', target=1, scale=True)", "solve(name='f0', target=1, metric='R0')")
    net = float(fit.evaluate("R0"))
    assert found.tolist() == pytest.approx([1 / net, -1.5 - np.log(net)])


def test_a_function_that_fails_in_a_sweep_does_not_shift_the_columns():
    metrics = lambda f: float(f.evaluate("generation_time.cohort")), lambda f: 7.0
    found = perennial().fit().sweep("seeds", [1, 0], *metrics, scale=True).estimates
    assert found["function_"].tolist() == [7, 7]
    assert found["function"].isna().tolist() == [False, True]


def test_no_solution():
    fit = perennial().fit()
    highest = 1 / perennial_by_hand()[0].sum(axis=0).max()
    with pytest.raises(ipm.AnalysisError, match=f"no solution.*never reaches 3, from 0 to {highest:.5f}"):
        fit.solve("survival", target=3, scale=True)
    with pytest.raises(ipm.AnalysisError, match=r"jumps past 0\.5 at 2"):
        fit.solve("g0", target=0.5, metric=lambda f: float(f.parameters["g0"] > 2))
    with pytest.raises(ipm.ModelError, match="several metrics"):
        fit.solve("g0", target=0.5, metric="elasticity")
    with pytest.raises(ipm.ModelError, match=r"bounds: expected \(lower, upper\)"):
        fit.solve("g0", target=1, bounds=(2, 1))


def test_every_analysis_follows_a_draw():
    fit = varying().fit()
    moved = fit.replace(parameters={"s0": -0.3})

    def results(f):
        return [
            f.kernel(10).rate_effects().elasticity["survival"],
            f.life_history().summary()["lifespan.mean"],
            f.project({"z": 2}).population[5],
            f.ltre().variance["growth"],
            f.sweep("f0", [-1], "lambda").estimates.iloc[0, 0],
            f.solve("seeds", target=1, scale=True).value,
        ]

    assert results(draw_of(fit, unwrap(moved).vector)) == pytest.approx(results(moved))


def test_establishment_for_the_observed_growth_of_onopordum(models_dir):
    """Ellner & Rees (2006) set establishment so that lambda is 1.026."""
    found = ipm.Model.from_file(models_dir / "onopordum_constant.toml").fit().solve("establishment", target=1.026)
    assert growth(found.fit) == pytest.approx(1.026, abs=1e-9)
    # By the reference lambda of 1.00006 at 0.025, and the reference elasticity to births of 0.2517.
    assert found.value == pytest.approx(0.025 * (1.026 / 1.00006) ** (1 / 0.2516986), rel=2e-3)
