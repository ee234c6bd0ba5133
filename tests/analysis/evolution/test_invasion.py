import numpy as np
import pytest
from scipy.special import expit

import ipmstats as ipm
from tests.analysis.evolution.cases import competition, effort, monocarp, unstructured
from tests.models import YEAR_EFFECTS, Z, normal_columns, perennial_by_hand

pytestmark = pytest.mark.filterwarnings("ignore::ipmstats.IpmWarning")
FITS = {
    "limited": monocarp,
    "unlimited": lambda: monocarp(False),
    "equilibrium": lambda: monocarp().replace(environment={"constant": "10"}),
    "rebuilt": lambda: monocarp().replace(rates={"growth": {"mu": "g0 + g1 * z + 0.5 * shift - 0.001 * rain"}}),
}


@pytest.mark.parametrize("case", FITS)
def test_a_resident_is_neutral_and_the_gradient_equals_finite_differences(case):
    fit = FITS[case]()
    assert fit.invasion_fitness({"b0": -6.0}, years=200).estimate == 0
    for name, slope in fit.selection_gradient(["b0", "g1", "s0"], years=200).items():
        up, down = (fit.invasion_fitness({name: fit.parameters[name] + h}, years=200).estimate for h in (1e-5, -1e-5))
        assert slope.estimate == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_fitness_equals_that_of_dense_kernels_on_other_years():
    seeds, recruits = np.exp(-1.5 + 1.1 * Z), normal_columns(Z, 1.0, 0.7)[:, 0]
    types = []
    for shift in YEAR_EFFECTS.values():
        growth = perennial_by_hand(shift)[0]
        types.append((growth / growth.sum(axis=0), expit(0.5 * Z + shift), np.exp(3 - 2 * shift)))
    common, rare, logs = recruits, recruits, []
    own, other = expit(-5 + 2 * Z), expit(-7.5 + 2 * Z)
    for year in np.random.default_rng(5).integers(3, size=20_000):
        growth, survival, count = types[year]
        share = count / ((survival * own * seeds) @ common)
        common = growth @ (survival * (1 - own) * common) + count * recruits
        rare = growth @ (survival * (1 - other) * rare) + share * ((survival * other * seeds) @ rare) * recruits
        logs.append(np.log(rare.sum()))
        rare = rare / rare.sum()
    batches = np.reshape(logs, (20, -1)).mean(axis=1)
    fitness = monocarp().invasion_fitness({"b0": -7.5}, {"b0": -5})
    error = np.hypot(fitness.mc_se, batches.std(ddof=1) / 20**0.5)
    assert abs(fitness.estimate - batches.mean()) < 4 * error < 0.2 * abs(fitness.estimate)


def test_pairwise_invasibility_has_its_closed_form():
    x = np.linspace(-1, 1, 5)
    result = competition(0.6).pairwise_invasibility("x", x)
    resident, mutant = x[:, None], x[None]
    expected = 0.5 * (1 - np.exp((mutant**2 - resident**2) / 2 - (mutant - resident) ** 2 / 0.72))
    assert result.fitness.dims == ("resident", "mutant") and "mutant" in repr(result)
    assert result.fitness.to_numpy() == pytest.approx(expected, abs=1e-8)


def test_landscapes_have_their_closed_form_and_mark_what_is_invalid():
    fit = unstructured("a", "b * c", {"a": 0.5, "b": 0.25, "c": 1})
    with pytest.warns(ipm.IpmWarning, match="invalid-strategy"):
        result = fit.fitness_landscape({"b": [0.25, 0.5, 1], "a": [0.1, 1.5]}, resident={"c": 2})
    assert result.fitness.dims == ("b", "a") and result.resident.to_dict() == {"b": 0.25, "a": 0.5}
    assert result.fitness.sel(a=0.1).to_numpy() == pytest.approx(np.log([0.6, 1.1, 2.1]))
    assert result.fitness.sel(a=1.5).isnull().all() and "b = 0.25" in repr(result)


def test_a_resident_that_dies_out_is_not_a_number():
    fit = effort(births="2 * e / (1 + N)", totals={"N": "1"})
    with pytest.warns(ipm.IpmWarning, match="no-resident"):
        assert fit.pairwise_invasibility("e", [0.01, 0.5]).fitness.sel(resident=0.01).isnull().all()
    with pytest.raises(ipm.AnalysisError, match="cannot persist"):
        fit.invasion_fitness({"e": 0.5}, {"e": 0.01})


def test_a_steady_heterozygote_is_protected_by_fluctuating_years():
    fit = unstructured("0.2", "1 + x * swing", {"x": 0, "swing": {"1": -0.6, "2": 0.6}}, environment={"by": "year"})
    result = fit.one_locus({"AA": {"x": 1}, "Aa": {}, "aa": {"x": -1}})
    assert result.protected and "is protected" in repr(result)
    assert result.fitness["heterozygote"].tolist() == pytest.approx([np.log(1.2 / (0.6 * 1.8) ** 0.5)] * 2)
    assert result.fitness["clone"].tolist() == pytest.approx([np.log(0.2 / (0.6 * 1.8) ** 0.5)] * 2)


def test_cloning_lets_an_allele_in_whose_heterozygote_is_worse():
    fit = unstructured("0.5", "seeds", {"seeds": 0.5, "buds": 0.1}).replace(
        paths={"bud": {"kind": "birth", "rate": "buds"}}
    )
    genotypes = {"AA": {}, "Aa": {"seeds": 0.3}, "aa": {"buds": 0.9}}
    assert fit.one_locus(genotypes).invades.to_dict() == {"A": False, "a": False}
    result = fit.one_locus(genotypes, clonal="bud")
    assert result.invades.to_dict() == {"A": False, "a": True} and result.protected is False
    assert result.fitness.loc["a", ["heterozygote", "clone"]].tolist() == pytest.approx(np.log([0.9 / 1.1, 1.4 / 1.1]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.invasion_fitness({"ee": 1}), ipm.ModelError, "mutant: there is no parameter 'ee'. Did you"),
        (lambda fit: fit.invasion_fitness({"e": "high"}), ipm.ModelError, "mutant.e"),
        (lambda fit: fit.fitness_landscape({}), ipm.ModelError, "one or two parameters"),
        (lambda fit: fit.fitness_landscape({"e": 3}), ipm.ModelError, "values.e: give a list"),
        (lambda fit: fit.pairwise_invasibility("e", range(500)), ipm.LimitError, "past the limit"),
        (lambda fit: fit.one_locus({"AA": {}}), ipm.ModelError, "each of 'AA', 'Aa' and 'aa'"),
        (lambda fit: fit.one_locus({"AA": {}, "Aa": {}, "aa": {}}, clonal="stay"), ipm.ModelError, "not a birth path"),
        (lambda fit: fit.ess().confidence_region(), ipm.AnalysisError, "no confidence region"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(effort())
