import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.analysis.metrics.headline import stochastic_growth_rate
from ipmstats.results import unwrap
from tests.analysis.environments.cases import (
    CHAIN,
    CHAIN_MATRIX,
    RAIN,
    RANDOM,
    census,
    fit_in,
    mixed,
    over_seeds,
    rainy,
    scalar,
)
from tests.models import YEAR_EFFECTS, dense, draw_of, perennial, perennial_by_hand, radius, value, varying


def by_hand(shift):
    return sum(perennial_by_hand(shift))


def drawn(fit, years=40_000):
    return unwrap(fit).demography(years=years).years


@pytest.mark.parametrize("kind", RANDOM)
def test_scatter_over_seeds_agrees_with_the_reported_error(kind):
    found = over_seeds(kind, stochastic_growth_rate, 30, 5000 if kind == "persistent" else 1500)
    ratio = np.std([x.estimate for x in found], ddof=1) / np.sqrt(np.mean([x.mc_se**2 for x in found]))
    assert 0.65 < ratio < 1.45  # The SD of 30 values is known to 13%.


def test_a_sequence_is_the_product_in_that_order():
    k = {year: by_hand(shift) for year, shift in YEAR_EFFECTS.items()}
    found = fit_in("sequence").evaluate("lambda_s")["lambda_s"]
    assert found.estimate == pytest.approx(radius(k["11"] @ k["1"] @ k["10"] @ k["10"]) ** 0.25, rel=1e-12)
    assert found.mc_se == 0
    start, numbers = np.arange(25.0), [300.0]
    for year in ["10", "10", "1", "11", "10", "10"]:
        start = k[year] @ start
        numbers.append(start.sum())
    np.testing.assert_allclose(fit_in("sequence").forecast(np.arange(25.0), years=6).numbers[0], numbers)


def test_a_chain_has_its_transitions_and_its_stationary_mean_kernel():
    rows, counts = drawn(fit_in("chain")).rows, np.zeros((3, 3))
    np.add.at(counts, (rows[:-1], rows[1:]), 1)
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), CHAIN_MATRIX, atol=0.015)
    chances = np.linalg.matrix_power(CHAIN_MATRIX, 200)[0]
    expected = sum(p * by_hand(shift) for p, shift in zip(chances, YEAR_EFFECTS.values(), strict=True))
    np.testing.assert_allclose(dense(fit_in("chain")), expected, atol=1e-12)


@pytest.mark.parametrize("rho", [-0.4, 0.6])
def test_an_autocorrelation_is_that_of_the_years(rho):
    rows = drawn(varying(environment={"autocorrelation": rho}).fit()).rows
    assert np.corrcoef(rows[1:], rows[:-1])[0, 1] == pytest.approx(rho, abs=0.02)


def test_a_chain_from_the_observed_order_of_classes():
    classes = {"dry": [2002, 2003, 2006], "wet": [2001, 2004, 2005]}  # wet dry dry wet wet dry
    environment = unwrap(
        rainy({"values": RAIN}, by="year", classes=classes, transitions="observed").fit()
    ).fitted.environment
    np.testing.assert_allclose(environment.transitions, [[1 / 2, 1 / 2], [2 / 3, 1 / 3]])
    np.testing.assert_allclose(environment.chances, np.array([3, 4, 4, 3, 3, 4]) / 21)


def test_long_spells_lengthen_the_default_run_and_a_short_one_is_flagged():
    fit = varying(environment={"autocorrelation": 0.98}).fit()
    assert fit.stochastic().years > 100_000
    assert "short-run" in [notice.code for notice in fit.evaluate("lambda_s", years=2000).warnings]


def test_new_effects_have_the_fitted_sds_and_the_correlation_of_the_modes():
    fit = mixed().replace(environment={"effects": "new"})
    p = fit.parameters
    modes = [p.filter(regex=rf"^{rate}\.year\[").to_numpy() for rate in ("survival", "seeds")]
    for one in (fit, draw_of(fit, np.where(p.index.str.startswith("seeds.year["), -p, p * 1.2))):
        effects = np.hstack([drawn(one).conditions.effects[rate] for rate in ("survival", "seeds")])
        np.testing.assert_allclose(
            effects.std(axis=0), one.parameters[["survival.sd(year)", "seeds.sd(year)"]], rtol=0.015
        )
        sign = 1 if one is fit else -1
        assert np.corrcoef(effects.T)[0, 1] == pytest.approx(sign * np.corrcoef(modes)[0, 1], abs=0.015)
    assert "conditional modes over 20 years" in fit.stochastic().environment
    apart = drawn(fit.replace(environment={"correlated": False})).conditions.effects
    assert abs(np.corrcoef(apart["survival"].T, apart["seeds"].T)[0, 1]) < 0.02


def test_the_mean_kernel_of_new_effects_is_the_lognormal_mean():
    fit = mixed().replace(environment={"effects": "new"})
    p, kernel = fit.parameters, unwrap(fit).demography().mean_kernel
    z = (np.arange(12) + 0.5) * 5 / 12
    expected = np.exp(p["seeds.Intercept"] + p["seeds.z"] * z + p["seeds.sd(year)"] ** 2 / 2)
    np.testing.assert_allclose(kernel.births.dense().sum(axis=0), expected, rtol=1e-9)
    np.testing.assert_allclose(dense(fit, "2003"), dense(mixed(), "2003"))


def test_random_slopes_keep_their_fitted_covariance():
    rates = {"seeds": {"formula": "count ~ z + (1 + z | year)"}}
    fit = mixed().replace(rates=rates).replace(environment={"effects": "new"})
    fit = fit.replace(parameters={"seeds.sd(year)": 0.4, "seeds.sd(z|year)": 0.1, "seeds.cor(Intercept,z|year)": -0.5})
    conditions, chances = unwrap(fit).demography().types
    effects = conditions.effects["seeds"]
    np.testing.assert_allclose((effects.T * chances) @ effects, [[0.16, -0.02], [-0.02, 0.01]], atol=1e-10)


def test_many_normal_variables_still_give_the_mean():
    names = list("abcdef")
    model = scalar(f"exp({' + '.join(names)})", environment={"covariates": {n: {"mean": 0, "sd": 0.1} for n in names}})
    assert value(model.fit(), "lambda") == pytest.approx(np.exp(0.03), rel=1e-4)


def test_an_observed_series_under_a_scenario():
    rain = np.array(list(RAIN.values()))
    moved = rain.mean() - 0.2 + 1.5 * (rain - rain.mean())
    for environment in ({"by": "year"}, {}):
        fit = rainy({"values": RAIN, "shift": -0.2, "sd_factor": 1.5}, **environment).fit()
        np.testing.assert_allclose(dense(fit), np.mean([by_hand(x) for x in moved], axis=0), atol=1e-12)
    fit = fit.replace(environment={"by": "year", "sequence": "observed"})
    product = np.linalg.multi_dot([by_hand(x) for x in moved[::-1]])
    assert value(fit, "lambda_s") == pytest.approx(radius(product) ** (1 / 6), rel=1e-12)
    np.testing.assert_allclose(dense(fit, "2004"), by_hand(moved[3]), atol=1e-12)


def test_autoregressive_covariates_are_estimated_from_their_series():
    rng = np.random.default_rng(0)
    first = np.convolve(rng.normal(size=60), [1, 0.6], "same")
    second = 0.5 * first + rng.normal(size=60)
    series = {"a": first, "b": second}
    covariates = {name: {"values": dict(enumerate(x)), "process": "autoregressive"} for name, x in series.items()}
    covariates["a"] |= {"shift": 1, "sd_factor": 2}
    a, b = map(
        drawn(scalar("exp(0.1 * (a + b))", environment={"covariates": covariates}).fit()).conditions.values.get, "ab"
    )
    centred = first - first.mean()
    assert (a.mean(), a.std()) == pytest.approx((first.mean() + 1, 2 * first.std(ddof=1)), abs=0.06)
    assert np.corrcoef(a[1:], a[:-1])[0, 1] == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred), abs=0.02)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(np.corrcoef(first, second)[0, 1], abs=0.02)


def test_a_covariate_from_the_census():
    model = perennial(
        environment={"by": "year", "covariates": {"wet": {"column": "wet"}}},
        rates={"survival": {"formula": "survived ~ z + wet", "family": "bernoulli"}},
    )
    fit = model.fit(census())
    p, wet = fit.parameters, census().groupby("year")["wet"].first()
    assert fit.years == tuple(map(str, wet.index))
    survival = unwrap(fit).demography().in_year("2007").mean_kernel.survival.dense().sum(axis=0)[0]
    assert np.log(survival / (1 - survival)) == pytest.approx(
        p["survival.Intercept"] + 0.1 * p["survival.z"] + p["survival.wet"] * wet[2007]
    )
    assert fit.model.fit(census().query("year < 2010")).years == fit.years[:10]
    with pytest.raises(ipm.DataError, match="one value a year"):
        model.fit(census().assign(wet=census()["z"] ** 2))


@pytest.mark.parametrize("kind", [*RANDOM, "sequence"])
def test_every_environment_can_be_held_and_pickled(kind):
    fit = fit_in(kind)
    average = fit.replace(environment={"constant": "average"})
    found = average.evaluate("lambda", "lambda_s", "sigma2")
    assert found["lambda_s"].estimate == found["lambda"].estimate and found["sigma2"].estimate == 0
    assert "constant-environment" in [notice.code for notice in found.warnings]
    np.testing.assert_allclose(dense(fit.replace(environment={"vary": []})), dense(average))
    if fit.years:
        np.testing.assert_allclose(dense(fit.replace(environment={"constant": fit.years[1]})), dense(fit, fit.years[1]))
    environment = unwrap(fit).fitted.environment
    assert pickle.loads(pickle.dumps(environment)).describe() == environment.describe()


def test_only_some_things_vary():
    only_years = fit_in("both").replace(environment={"vary": "survival"})
    same = varying(environment={"autocorrelation": 0.5}, parameters={"f0": -1.4}).fit()
    assert value(only_years, "lambda_s") == pytest.approx(value(same, "lambda_s"), rel=1e-10)
    only_rain = unwrap(fit_in("both").replace(environment={"vary": "rain"})).demography().mean_kernel
    np.testing.assert_allclose(only_rain.survival.dense(), perennial_by_hand(0.2 / 3)[0], atol=1e-12)
    assert list(drawn(fit_in("effects").replace(environment={"vary": "seeds"}), 5000).conditions.effects) == ["seeds"]


@pytest.mark.parametrize("kind", ["independent", "persistent", "resampled", "both"])
def test_resampled_years_change_the_chances(kind):
    fit = fit_in(kind)
    draw = draw_of(fit, unwrap(fit).vector, np.array([2, 0, 1]))
    same = fit.replace(environment={"chances": {1: 2 / 3, 11: 1 / 3}})
    assert value(draw, "lambda_s") == pytest.approx(value(same, "lambda_s"), rel=1e-10)


def test_resampled_years_keep_a_given_chain_over_classes_or_are_refused():
    moves = {"bad": {"bad": 0.8, "good": 0.2}, "good": {"bad": 0.2, "good": 0.8}}
    fit = varying(environment={"classes": {"bad": [1], "good": [10, 11]}, "transitions": moves}).fit()
    np.testing.assert_allclose(
        dense(draw_of(fit, unwrap(fit).vector, np.array([1, 0, 2]))), (by_hand(-0.5) + by_hand(0.6)) / 2
    )
    for refusing in (fit, fit_in("sequence"), fit_in("chain")):
        with pytest.raises(ipm.AnalysisError, match="Years cannot be resampled"):
            draw_of(refusing, unwrap(fit).vector, np.array([0, 1, 2])).evaluate("lambda_s")


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"chances": {1: 0.5, 10: 0.4}}, "sum to 0.9"),
        ({"sequence": [1, 12]}, "sequence: 12 is not one of"),
        ({"sequence": []}, "at least one year"),
        ({"sequence": "observed"}, "nothing for 2 to 9"),
        ({"sequence": [1, 10], "autocorrelation": 0.5}, "remove 'autocorrelation'"),
        ({"transitions": CHAIN | {"1": {"1": 0.5}}}, r"transitions\.1: chances must"),
        ({"transitions": CHAIN | {"1": {"1": 1}}}, "never get from 1 to 10"),
        ({"transitions": CHAIN | {"1": {"2": 1}}}, "2 is not one of the chain's states"),
        ({"transitions": {"1": {"10": 1}}}, "nothing says what follows 10"),
        ({"transitions": "observed"}, "observed only once"),
        ({"transitions": "observed", "classes": {"a": [1], "b": [10, 11]}}, "no observed year follows"),
        ({"autocorrelation": 0.5, "classes": {"a": [1], "b": [10]}}, "11 is in no class"),
        ({"autocorrelation": 1}, "below 1"),
        ({"autocorrelation": -0.7}, "cannot be below -0.5"),
        ({"effects": "new"}, "no rate has a random effect"),
        ({"covariates": {"rain": {"values": {1: 3, 10: 4}}}}, "rain: there is no value for 11"),
        ({"covariates": {"rain": {"mean": 3}}}, "'mean' and 'sd'"),
        ({"covariates": {"rain": {"mean": 3, "sd": -1}}}, "0 or more"),
        ({"covariates": {"rain": {"column": "rain"}}}, "no census was read"),
    ],
)
def test_bad_environments(environment, message):
    with pytest.raises(ipm.ModelError, match=message):
        varying(environment=environment).fit().evaluate("lambda_s")


@pytest.mark.parametrize("process", ["with_year", "resampled", "autoregressive"])
def test_a_covariate_with_missing_years(process):
    with pytest.raises(ipm.ModelError, match="rain: there is nothing for 2003"):
        rainy({"values": RAIN | {2003: None}, "process": process}, by="year").fit().evaluate("lambda_s")


def test_other_bad_input():
    with pytest.raises(ipm.ModelError, match="no value for 11"):
        varying(parameters={"g0": {1: 1.2, 10: 1.3}}).fit().evaluate("lambda_s")
    with pytest.raises(ipm.ModelError, match="leaves nothing to chance"):
        fit_in("both").replace(environment={"autocorrelation": None, "sequence": [1, 10]}).evaluate("lambda_s")
    with pytest.raises(ipm.ModelError, match="nothing follows them"):
        mixed().replace(environment={"effects": "new", "sequence": "observed"}).evaluate("lambda_s")


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.05, 1), min_size=9, max_size=9))
def test_without_structure_any_chain_gives_the_mean_log_rate(entries):
    moves = np.reshape(entries, (3, 3))
    moves /= moves.sum(axis=1, keepdims=True)
    transitions = {now: dict(enumerate(row)) for now, row in enumerate(moves)}
    model = scalar(
        "r", parameters={"r": {0: 0.5, 1: 1.0, 2: 3.0}}, environment={"by": "year", "transitions": transitions}
    )
    expected = np.linalg.matrix_power(moves, 2000)[0] @ np.log([0.5, 1, 3])
    assert value(model.fit(), "log_lambda_s") == pytest.approx(expected, abs=1e-9)
