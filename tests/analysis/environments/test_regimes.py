"""ARMA drivers, spells and catastrophes, against closed forms and dense matrices."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import expit
from statsmodels.tsa.arima_process import arma_acf, arma_acovf

import ipmstats as ipm
from ipmstats.analysis.stochastic.sensitivity import by_parameter
from ipmstats.model.durations import parse_duration
from ipmstats.model.keys import Section
from ipmstats.results import unwrap
from tests.analysis.environments.cases import RAIN, fit_in, mixed, scalar
from tests.analysis.stochastic.cases import PARTS, limited, within
from tests.analysis.stochastic.test_sensitivity import YEARS, slope
from tests.models import Z, perennial, perennial_by_hand, radius, value, varying

WAITS = {3: 0.2, 5: 0.5, 9: 0.3}
DRY, WET = {1: 0.3, 4: 0.7}, {2: 0.5, 7: 0.5}


def driven(**driver):
    return scalar("exp(rain)", environment={"covariates": {"rain": driver}}).fit()


def struck(rate="1.1 * kept", **catastrophe):
    fire = {"scale": {"kept": 0.4}, **catastrophe}
    return scalar(rate, rates={"kept": {"value": 1}}, environment={"catastrophes": {"fire": fire}}).fit()


def in_spells(dry=DRY, wet=WET):
    environment = {"by": "year", "spells": {"dry": dry, "wet": wet}}
    return scalar("r", parameters={"r": {"dry": 0.8, "wet": 1.2}}, environment=environment).fit()


def drawn(fit, years):
    sequence = unwrap(fit).demography(years=years).years
    return sequence.conditions.take(sequence.rows)


def moments(chances):
    years, weights = np.array(list(chances.items())).T
    return weights @ years, weights @ years**2 - (weights @ years) ** 2


def generating(chances, x):
    return sum(chance * x**years for years, chance in chances.items())


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.4], [0.3]), ([], [0.8, 0.3]), ([0.2, 0.1, 0.4], [])])
def test_an_arma_log_rate_has_closed_forms(ar, ma):
    fit, polynomials = driven(mean=0.02, sd=0.15, ar=ar, ma=ma), ([1, *-np.array(ar)], [1, *ma])
    variance = 0.15**2 / arma_acovf(*polynomials, 1)[0] * (sum(polynomials[1]) / sum(polynomials[0])) ** 2
    found = fit.evaluate("log_lambda_s", "sigma2", "lambda_mean_numbers", "lambda_second_moment", years=30_000)
    assert found["log_lambda_s"].estimate == pytest.approx(0.02) and within(found["sigma2"], variance)
    assert found["lambda_mean_numbers"].estimate == pytest.approx(math.exp(0.02 + variance / 2), rel=1e-6)
    assert found["lambda_second_moment"].estimate == pytest.approx(math.exp(0.04 + 2 * variance), rel=1e-4)
    correlations = fit.stochastic(years=30_000).growth().autocorrelation(lags=5)["log_growth"]
    np.testing.assert_allclose(correlations, arma_acf(*polynomials, 6), atol=0.03)


def test_an_arma_process_is_stationary_from_its_first_year():
    demography = unwrap(driven(mean=0, sd=1, ar=[1.2, -0.5], ma=[0.6])).demography()
    process = demography.environment._process
    firsts = np.array([process.draw(3, seed)[:, 0] for seed in range(1500)])
    expected = arma_acf([1, -1.2, 0.5], [1, 0.6], 3)[np.abs(np.subtract.outer(range(3), range(3)))]
    np.testing.assert_allclose(np.cov(firsts.T), expected, atol=0.12)
    np.testing.assert_allclose(np.corrcoef(firsts.T), expected, atol=0.07)


def test_an_arma_process_is_recovered_from_its_series():
    series = 300 + 40 * lfilter([1, 0.4], [1, -0.6, 0.3], np.random.default_rng(0).standard_normal(1500))
    rain = {"values": dict(enumerate(series.tolist())), "order": [2, 1], "shift": -50}
    fit = scalar("exp(rain / 1000)", environment={"covariates": {"rain": rain}}).fit()
    found = unwrap(fit).environment.covariates
    np.testing.assert_allclose([*found.processes[0].ar, *found.processes[0].ma], [0.6, -0.3, 0.4], atol=0.12)
    assert found.means["rain"] == pytest.approx(series.mean() - 50, abs=0.5)
    assert found.sds[0] == pytest.approx(series.std(), rel=0.01)


def test_arma_drivers_keep_the_correlation_of_their_series():
    heat = dict(zip(RAIN, [0.1, -0.2, 0.6, 0.9, 0.3, -0.7], strict=True))
    covariates = {"rain": {"values": RAIN, "ar": [0.5, 0.2]}, "heat": {"values": heat, "ma": [0.5]}}
    fit = scalar("exp(0.1 * rain + 0.1 * heat)", environment={"covariates": covariates}).fit()
    values, observed = drawn(fit, 30_000).values, np.cov(list(RAIN.values()), list(heat.values()))
    np.testing.assert_allclose(np.cov(values["rain"], values["heat"]), observed, atol=0.025)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(2, 40), st.floats(0.3, 1))
def test_a_duration_has_the_mean_and_sd_that_it_was_given(mean, spread):
    hazards = np.array(parse_duration(Section("", {"x": {"mean": mean, "sd": spread * mean}}), "x"))
    hazards = np.append(hazards, np.full(3000, hazards[-1]))
    chances = hazards * np.cumprod(np.append(1, 1 - hazards[:-1]))
    assert moments(dict(enumerate(chances, 1))) == pytest.approx((mean, (spread * mean) ** 2), rel=1e-4)


def test_spells_are_an_alternating_renewal_process():
    fit, (dry, dry_variance), (wet, wet_variance) = in_spells(), moments(DRY), moments(WET)
    rate = (dry * math.log(0.8) + wet * math.log(1.2)) / (dry + wet)
    variance = (dry_variance * (math.log(0.8) - rate) ** 2 + wet_variance * (math.log(1.2) - rate) ** 2) / (dry + wet)
    found = fit.evaluate("log_lambda_s", "sigma2", "lambda_mean_numbers", "lambda_second_moment", years=40_000)
    assert found["log_lambda_s"].estimate == pytest.approx(rate) and within(found["sigma2"], variance)
    for power, name in enumerate(["lambda_mean_numbers", "lambda_second_moment"], 1):
        root = brentq(lambda x, k=power: generating(DRY, 0.8**k / x) * generating(WET, 1.2**k / x) - 1, 0.5, 2)
        assert found[name].estimate == pytest.approx(root, rel=1e-8)
    years = drawn(fit, 40_000).years
    ends = np.flatnonzero(np.diff(years))
    lengths = np.diff(ends)[years[ends[1:]] == 0]
    assert set(lengths) == {1, 4} and np.mean(lengths == 1) == pytest.approx(0.3, abs=0.025)


def test_geometric_spells_are_a_markov_chain():
    classes = {"a": [1], "b": [10, 11]}
    spells = varying(environment={"classes": classes, "spells": {"a": {"mean": 2}, "b": {"mean": 5}}}).fit()
    chain = varying(
        environment={"classes": classes, "transitions": {"a": {"a": 0.5, "b": 0.5}, "b": {"a": 0.2, "b": 0.8}}}
    ).fit()
    for name in ("lambda", "lambda_mean_numbers", "small_noise.serial"):
        assert value(spells, name) == pytest.approx(value(chain, name), rel=1e-8)


def test_fixed_spells_and_intervals_are_exact_and_forecasts_start_anywhere_in_them():
    order = {"1": {"10": 1}, "10": {"11": 1}, "11": {"1": 1}}
    fit = varying(environment={"spells": {"1": 3, "11": 2}, "transitions": order}).fit()
    kernels = PARTS.sum(axis=1)
    found = fit.evaluate("lambda_s")["lambda_s"]
    assert found.mc_se == 0
    assert found.estimate == pytest.approx(radius(np.linalg.multi_dot(kernels[[2, 2, 1, 0, 0, 0]])) ** (1 / 6))
    fit = struck(interval=5)
    assert value(fit, "lambda_s") == pytest.approx(1.1 * 0.4**0.2) and value(fit, "sigma2") == 0
    first = fit.forecast(1, years=10, replicates=1000).numbers.loc[1]
    assert (first < 1).mean() == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("regime", [{"interval": WAITS}, {"chance": [0, 0, 0.2, 0, 0.625, 0, 0, 0, 1]}])
def test_catastrophes_are_a_renewal_process(regime):
    fit, (mean, variance) = struck(**regime), moments(WAITS)
    found = fit.evaluate("log_lambda_s", "sigma2", "lambda", "lambda_mean_numbers", years=40_000)
    assert found["log_lambda_s"].estimate == pytest.approx(math.log(1.1) + math.log(0.4) / mean)
    assert within(found["sigma2"], math.log(0.4) ** 2 * variance / mean**3)
    assert found["lambda"].estimate == pytest.approx(1.1 * (1 - 0.6 / mean))
    root = brentq(lambda x: 0.4 * generating(WAITS, 1.1 / x) - 1, 0.5, 2)
    assert found["lambda_mean_numbers"].estimate == pytest.approx(root, rel=1e-8)


def test_sigma2_spans_long_and_regular_intervals():
    found = struck(interval={"mean": 50, "sd": 8}).evaluate("sigma2")["sigma2"]
    assert within(found, math.log(0.4) ** 2 * 8**2 / 50**3) and found.mc_se < 0.15 * found.estimate


def test_severity_and_the_years_since():
    fit = struck("exp(-0.1 * age) * kept", chance=0.2, severity={0.5: 0.75, 1: 0.25}, since="age", since_max=6)
    mean_age = sum(0.8**k for k in range(1, 7))
    expected = -0.1 * mean_age + 0.2 * (0.75 * math.log(0.7) + 0.25 * math.log(0.4))
    assert value(fit, "log_lambda_s") == pytest.approx(expected)
    values = drawn(fit, 1000).values
    np.testing.assert_array_equal(
        values["age"][1:], np.where(values["fire"][1:], 0, np.minimum(values["age"][:-1] + 1, 6))
    )
    assert fit.stochastic().small_noise().terms["variance"]["interaction"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("ago", "year"), [(0, 0), (1, 4), (3, 2), (20, 0)])
def test_a_forecast_starts_from_the_last_catastrophe(ago, year):
    fit = struck(interval=5, years_ago=ago)
    expected = np.cumprod([1, *np.where(np.arange(8) % 5 == year, 0.44, 1.1)])
    np.testing.assert_allclose(fit.forecast(1, years=8, replicates=3).numbers, np.tile(expected, (3, 1)).T)
    np.testing.assert_allclose(fit.project(1, years=8).moments(), np.column_stack([expected, 0 * expected]))


FIRE = {"fire": {"interval": WAITS, "scale": {"survival": 0.5, "seeds": 3}}}


def test_catastrophes_over_year_types_against_dense_matrices():
    storm = {"chance": 0.1, "scale": {"survival": 0.7}}
    fit, rng = varying(environment={"catastrophes": {**FIRE, "storm": storm}}).fit(), np.random.default_rng(0)
    fires = np.isin(np.arange(30_000), np.cumsum(rng.choice(list(WAITS), 10_000, p=list(WAITS.values()))))
    numbers, logs = np.ones(25), []
    for fire, (survival, births) in zip(fires, PARTS[rng.integers(3, size=len(fires))], strict=True):
        kept = 0.5**fire * 0.7 ** (rng.random() < 0.1)
        numbers = (kept * survival + 3**fire * births) @ (numbers / numbers.sum())
        logs.append(math.log(numbers.sum()))
    batches = np.reshape(logs, (30, -1)).mean(axis=1)
    assert within(fit.evaluate("log_lambda_s")["log_lambda_s"], batches.mean(), batches.std() / 30**0.5)
    survival, births = PARTS.mean(axis=0)
    assert value(fit, "lambda") == pytest.approx(radius(survival * (1 - 0.5 / 5.8) * 0.97 + births * (1 + 2 / 5.8)))
    assert value(fit, "year_lambda.1") == pytest.approx(radius(PARTS[0].sum(axis=0)))


def test_the_error_under_catastrophes_agrees_with_its_scatter():
    fit = varying(environment={"catastrophes": FIRE}).fit()
    found = [fit.evaluate("log_lambda_s", seed=seed, years=1500)["log_lambda_s"] for seed in range(30)]
    assert np.std([x.estimate for x in found]) == pytest.approx(np.mean([x.mc_se for x in found]), rel=0.4)


@pytest.mark.parametrize("kind", ["chain", "sequence", "resampled", "autoregressive", "effects"])
def test_a_catastrophe_that_scales_every_path_alike_adds_its_own_rate_in_any_environment(kind):
    base = fit_in(kind)
    fit = base.replace(
        environment={"catastrophes": {"fire": {"chance": 0.1, "scale": {"survival": 0.5, "seeds": 0.5}}}}
    )
    before, after = (each.evaluate("log_lambda_s", years=2000)["log_lambda_s"] for each in (base, fit))
    assert within(after, before.estimate + 0.1 * math.log(0.5), before.mc_se + 1e-4)
    assert value(fit, "lambda_mean_numbers") == pytest.approx(0.95 * value(base, "lambda_mean_numbers"), rel=1e-7)


def test_a_catastrophe_reaches_transitions_density_and_individuals():
    always = {"catastrophes": {"fire": {"chance": 1, "scale": {"growth.mu": 0.9, "room": 0.5, "survival": 0.8}}}}
    model = limited(rates={"room": {"value": "6 / (1 + 0.01 * crowd)"}}, paths={"recruit": {"rate": "seeds * room"}})
    scaled = model.fit().replace(scale=always["catastrophes"]["fire"]["scale"])
    assert value(model.replace(environment=always).fit(), "population") == pytest.approx(value(scaled, "population"))
    fire = {"interval": 2, "years_ago": 0, "scale": {"survival": 0.5, "seeds": 3}}
    fit = mixed().replace(environment={"years": [2003], "catastrophes": {"fire": fire}})
    counts = fit.forecast(3000, years=3, method="individuals", replicates=10).mean
    np.testing.assert_allclose(counts, fit.project(3000, years=3).moments()["mean"], rtol=0.03)


def test_only_the_catastrophe_varies_or_it_is_held_at_its_average():
    fit = varying(environment={"catastrophes": FIRE}).fit()
    survival, births = perennial_by_hand(0.2 / 3)
    expected = radius(survival * (1 - 0.5 / 5.8) + births * (1 + 2 / 5.8))
    for environment in ({"vary": ["fire"]}, {"constant": "average"}):
        assert value(fit.replace(environment=environment), "lambda") == pytest.approx(expected)
    assert "catastrophe" not in fit.replace(environment={"vary": ["shift"]}).stochastic().environment
    with pytest.warns(ipm.IpmWarning, match="a constant year has no catastrophes"):
        fit.replace(environment={"constant": 10})


def test_the_chance_of_a_catastrophe_is_swept_and_solved_for():
    name, fit = "environment.catastrophes.fire.chance", struck(chance=0.05)
    found = fit.sweep(name, [0, 0.1, 0.3], "lambda").estimates["lambda"]
    np.testing.assert_allclose(found, 1.1 * (1 - 0.6 * found.index))
    assert fit.solve(name, target=1, metric="lambda_s").value == pytest.approx(-math.log(1.1) / math.log(0.4))
    fit = varying(environment={"catastrophes": {"fire": {"chance": 0.1, "scale": {"survival": 0.3}}}}).fit()
    assert within(fit.solve(name, target=0.9, metric="lambda_s").fit.evaluate("lambda_s")["lambda_s"], 0.9)


NEW = {
    "arma": {"covariates": {"rain": {"mean": 0, "sd": 0.3, "ar": [0.5, -0.3], "ma": [0.4]}}},
    "spells": {"classes": {"a": [*range(2000, 2010)], "b": [*range(2010, 2020)]}, "spells": {"a": DRY, "b": WET}},
    "catastrophes": {"catastrophes": {"fire": {"interval": WAITS, "since": "rain", "scale": {"survival": 0.5}}}},
}


@pytest.mark.parametrize("kind", NEW)
def test_sensitivities_forecasts_draws_and_saving(kind, tmp_path):
    rate = "seeds" if kind == "spells" else "seeds * exp(-0.2 * rain)"
    fit = mixed().replace(environment=NEW[kind], paths={"recruit": {"rate": rate}})
    expected = slope(fit, lambda h: fit.replace(shift={"survival.z": h}))
    assert by_parameter(unwrap(fit).demography(years=YEARS))["survival.z"] == pytest.approx(expected, rel=1e-5)
    last = fit.forecast(100, years=4, replicates=1500).numbers.loc[4]
    mean, variance = fit.project(100, years=4).moments().loc[4]
    assert last.mean() == pytest.approx(mean, abs=4 * math.sqrt(variance / 1500))
    assert last.var() == pytest.approx(variance, rel=0.25)
    values = fit.bootstrap(6, by="year").evaluate("lambda_s", years=1000).values["lambda_s"]
    assert 0 < values.std() < 0.1 and values.mean() == pytest.approx(value(fit, "lambda_s"), abs=0.06)
    fit.save(tmp_path / "fit.ipm")
    assert value(ipm.load(tmp_path / "fit.ipm"), "lambda_s", years=1000) == value(fit, "lambda_s", years=1000)


@pytest.mark.parametrize(
    ("environment", "bad", "share"),
    [
        ({"catastrophes": {"fire": {"interval": WAITS}}}, "fire", 1 / 5.8),
        ({"by": "year", "spells": {"dry": DRY, "wet": WET}}, "(year == 'dry')", 3.1 / 7.6),
        ({"covariates": {"rain": {"mean": 0.3, "sd": 0.1, "ar": [0.5, -0.3]}}}, "rain", 0.3),
    ],
    ids=["catastrophes", "spells", "arma"],
)
def test_the_ess_is_the_mean_of_the_best_trait_in_each_year(environment, bad, share):
    rate = f"3 * exp(-(trait - {bad}) ** 2) / (1 + crowd)"
    fit = scalar(rate, parameters={"trait": 0.0}, totals={"crowd": "1"}, environment=environment).fit()
    assert fit.ess(["trait"]).strategy["trait"] == pytest.approx(share, abs=2e-3)


def test_what_does_not_exist_is_refused_or_flagged():
    fit = perennial(environment={"catastrophes": FIRE}).fit()
    with pytest.raises(ipm.AnalysisError, match="no yearly parameter, random year effect or covariate"):
        fit.stochastic().sensitivity("mean")
    with pytest.warns(ipm.IpmWarning, match="catastrophes are sudden"):
        fit.extinction(100, threshold=50, years=10, method="diffusion")
    with pytest.warns(ipm.IpmWarning, match="Years of 'fire' .* never came up"):
        struck(chance=1e-7).evaluate("lambda_s", years=200)
    with pytest.raises(ipm.AnalysisError, match="counting the lags"):
        driven(mean=0, sd=0.1, ar=[0.1] * 6).evaluate("lambda_mean_numbers")
    with pytest.raises(ipm.ModelError, match="catastrophe scales survival past 1"):
        perennial(environment={"catastrophes": {"fire": {"chance": 0.1, "scale": {"survival": 3}}}}).fit().evaluate()


def fire(**keys):
    return {"catastrophes": {"fire": {"scale": {"survival": 0.5}, **keys}}}


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (fire(), "either its 'chance' in a year, or the 'interval'"),
        (fire(chance=1.5), "from 0 to 1"),
        (fire(chance=[0.3, 0]), "stop for good"),
        (fire(interval=2.5), "write { mean"),
        (fire(interval={0: 1}), "'0' is not a number of years"),
        (fire(interval={"mean": 2.5, "sd": 0.1}), "between 0.5 and"),
        (fire(interval=5000), "limit of 1,000 years"),
        (fire(chance=0.1, since="t"), "Add 'since_max'"),
        (fire(chance=0.1, since="z", since_max=3), "has this name too"),
        (fire(chance=0.1, severity={2: 1}), "at most 1"),
        (fire(chance=0.1, scale={"survivl": 0.5}), "no rate 'survivl'"),
        (fire(chance=0.1, scale={"growth": 0.5}), "Scale growth.mu or growth.sigma"),
        (fire(chance=0.1, scale={"growth": {"mu": 0.5}}), "in quotes"),
        (fire(interval=4) | {"sequence": [1, 10]}, "depend on how the two start"),
        ({"spells": {"1": 2}}, "two classes take turns, but there are 3"),
        ({"spells": {"c": 2}, "classes": {"a": [1], "b": [10, 11]}}, "c is not one of"),
        ({"spells": {"1": 2}, "autocorrelation": 0.2}, "remove 'autocorrelation'"),
        ({"covariates": {"rain": {"mean": 0, "sd": 1, "ar": [0.7, 0.3]}}}, "not stationary"),
        ({"covariates": {"rain": {"mean": 0, "sd": 1, "order": [1, 1]}}}, "Add its 'values'"),
        ({"covariates": {"rain": {"values": RAIN, "order": [1, 1]}}}, "at least 15 years"),
        ({"covariates": {"rain": {"values": RAIN, "order": [1, 0], "ar": [0.5]}}}, "remove 'ar'"),
    ],
)
def test_bad_regimes(environment, message):
    rates = {"seeds": {"value": "exp(rain)"}} if "covariates" in environment else {}
    with pytest.raises(ipm.IpmError, match=message):
        varying(environment=environment, rates=rates).fit().evaluate("lambda")


def test_rates_that_are_fitted_to_the_years_since_a_fire():
    """The census is simulated, in plots that were burnt at different times."""
    rng = np.random.default_rng(0)
    z, since = rng.uniform(0, 5, 3000), rng.integers(0, 4, 3000)
    census = pd.DataFrame({"z": z, "since": since, "survived": rng.random(3000) < expit(0.5 * z - 0.4 * since)})
    fit = perennial(
        rates={"survival": {"formula": "survived ~ z + C(since)", "family": "bernoulli"}},
        environment={"catastrophes": {"fire": {"interval": 5, "since": "since", "since_max": 3}}},
    ).fit(census)
    (survival, births), p = perennial_by_hand(), fit.parameters
    levels = [0, *p.filter(like="since")]
    growth, eta = survival / survival.sum(axis=0), p["survival.Intercept"] + p["survival.z"] * Z
    kernels = [growth * expit(eta + levels[k]) + births for k in (3, 3, 2, 1, 0)]
    assert value(fit, "lambda_s") == pytest.approx(radius(np.linalg.multi_dot(kernels)) ** 0.2)
    assert list(fit.stochastic().small_noise().terms.index) == ["fire", "interaction"]
    assert "hindcast" not in [warning.code for warning in fit.evaluate("lambda").warnings]
