import numpy as np
import pytest

from ipmstats.errors import DataError, FitError, ModelError
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.rates.estimates import fit_estimate
from ipmstats.rates.results import EstimateFit
from ipmstats.results import unwrap
from tests.rates.regressions import COLUMNS, PLANTS, fit, mean_at, table_of

PLANT, YEAR = COLUMNS["plant"], COLUMNS["year"]
DRAWN = np.random.default_rng(3).integers(100, size=100)
WEIGHTS = np.bincount(DRAWN, minlength=100)[PLANT] * 1.0
ROWS = np.concatenate([np.flatnonzero(plant == PLANT) for plant in DRAWN])
COPY = np.repeat(np.arange(100), 5)
# Each plant that is drawn becomes a plant of its own.
RESAMPLE = table_of(**{name: x[ROWS] for name, x in COLUMNS.items()} | {"plant": COPY})


@pytest.mark.parametrize(
    ("formula", "family", "keys"),
    [
        ("survived ~ size + C(year)", "bernoulli", {"where": "age > 1"}),
        ("survived ~ size + (1 | year)", "bernoulli", {"method": "laplace"}),
        ("survived ~ size + (1 | plant)", "bernoulli", {"points": 15, "where": "age > 1"}),
        ("survived ~ size + (1 | year) + (1 | plant)", "bernoulli", {}),
        ("size_next ~ size + (1 | year)", "normal", {"sigma": "~ size"}),
        ("size_next ~ size", "normal", {"sigma": "~ mu", "weights": "copies"}),
        ("clumped ~ size + offset(log(age))", "negative_binomial", {}),
    ],
)
def test_a_weighted_refit_is_a_fresh_fit_of_the_resampled_table(formula, family, keys):
    rate, fresh = (fit(table, formula, family, keep=["year"], **keys) for table in (PLANTS, RESAMPLE))
    values, loglik, k = unwrap(rate).refit_with_loglik(WEIGHTS, PLANT)
    assert abs(unwrap(fresh).values - unwrap(rate).values).max() > 0.005
    assert (loglik, k) == (pytest.approx(fresh.loglik, abs=1e-5), fresh.k)
    np.testing.assert_allclose(values, unwrap(fresh).values, atol=1e-4)
    np.testing.assert_allclose(
        unwrap(rate).refit_table(PLANTS.take(ROWS), {"plant": COPY}), unwrap(fresh).values, atol=1e-4
    )


def test_a_fixed_year_without_rows_spoils_only_itself():
    rate = fit(PLANTS, "survived ~ size + C(year)", "bernoulli")
    rest = fit(PLANTS, "survived ~ size + C(year)", "bernoulli", where="year != 2003")
    means = mean_at(rate, unwrap(rate).refit(1.0 * (YEAR != 2003)), size=2.0, year=[2001.0, 2003.0, 2004.0])
    assert np.isnan(means[1])
    assert means[[0, 2]] == pytest.approx(mean_at(rest, size=2.0, year=[2001.0, 2004.0]))


def test_a_reference_year_without_rows_is_never_made_up():
    rate = fit(PLANTS, "survived ~ size + C(year)", "bernoulli")
    rest = fit(PLANTS, "survived ~ size + C(year)", "bernoulli", where="year != 2001")
    values = unwrap(rate).refit(1.0 * (YEAR != 2001))
    assert np.isnan(mean_at(rate, values, size=2.0, year=2001.0))
    assert values[1] == pytest.approx(rest.parameters["size"])
    kept = unwrap(rate).refit(1.0 * (YEAR != 2001), keep_aliased=True)
    assert mean_at(rate, kept, size=2.0, year=2004.0) == pytest.approx(mean_at(rest, size=2.0, year=2004.0))


def test_a_random_year_without_rows_has_a_mode_of_0():
    rate = fit(PLANTS, "size_next ~ size + (1 | year)", "normal", keep=["year"])
    rest = fit(PLANTS, "size_next ~ size + (1 | year)", "normal", keep=["year"], where="year != 2003")
    expected = rest.parameters.reindex(rate.parameters.index, fill_value=0.0)
    np.testing.assert_allclose(unwrap(rate).refit(1.0 * (YEAR != 2003)), expected, atol=1e-5)
    np.testing.assert_allclose(unwrap(rate).refit_table(PLANTS.take(np.flatnonzero(YEAR != 2003))), expected, atol=1e-5)


def test_a_resample_with_no_rows_fails_by_name():
    with pytest.raises(FitError, match=r"rates\.rate: no row") as caught:
        unwrap(fit(PLANTS, "seeds ~ 1", "poisson", where="year == 2001")).refit(1.0 * (YEAR != 2001))
    assert caught.value.code == "no-rows"


def test_simulated_responses_vary_as_the_covariance_says():
    rate, rng = fit(PLANTS, "size_next ~ size + (1 | year)", "normal", keep=["year"]), np.random.default_rng(1)
    se = np.sqrt(np.diag(unwrap(rate).covariance))

    def refit(new_effects):
        modes = {"year": rng.normal(0, rate.parameters["sd(year)"], unwrap(rate).sample_fit.modes["year"].shape)}
        parameters = unwrap(rate).sample_fit.row_parameters(modes if new_effects else None)
        return unwrap(rate).refit_response(unwrap(rate).regression.family.sample(rng, parameters))

    anew, same = (np.array([refit(new) for _ in range(100)]) for new in (True, False))
    np.testing.assert_allclose(anew.std(axis=0)[:3], se[:3], rtol=0.25)
    assert same[:, 0].std() < se[0] / 2
    np.testing.assert_allclose(unwrap(rate).normal_draws(rng, 4000).std(axis=0)[:3], se[:3], rtol=0.05)


def estimate(text, table=PLANTS, where=None):
    filter_ = where and Expression.parse(where, "rates.share.where")
    return fit_estimate(
        Aggregate("share", Expression.parse(text, "rates.share.estimate", aggregates=True), None, filter_, None), table
    )


def test_an_estimate_skips_missing_values():
    table = table_of(a=[1, np.nan, 3, 100], b=[2, 4, 6, 100], ok=[1, 1, 1, 0])
    share = estimate("mean(a) / sum(b) + sum(1)", table, "ok")
    assert (share.value, share.n, share.dropped) == (pytest.approx(2 / 12 + 3), 3, {"'ok' is false": 1})
    assert list(EstimateFit(share).summary().table["rows"]) == [2, 3, 3]
    assert repr(EstimateFit(share.from_json(share.spec, share.to_json()))) == repr(EstimateFit(share))


def test_an_estimate_is_resampled():
    share = estimate("mean(seeds) / sum(age)", where="size > 2")
    chosen = ROWS[COLUMNS["size"][ROWS] > 2]
    expected = COLUMNS["seeds"][chosen].mean() / COLUMNS["age"][chosen].sum()
    assert [*share.refit(WEIGHTS), *share.refit_totals(RESAMPLE, np.ones(RESAMPLE.size))] == pytest.approx(
        [expected, expected]
    )
    with pytest.raises(FitError, match="is nan in this resample"):
        share.refit(1.0 * (COLUMNS["size"] <= 2))


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("seeds / sum(age)", ModelError, "seeds must be inside sum"),
        ("0.3", ModelError, "Give a constant as 'value'"),
        ("sum(sedes)", ModelError, "Did you mean 'seeds'"),
        ("sum(seeds) / sum(size > 9)", DataError, "is inf"),
        ("mean(log(seeds))", DataError, "infinite in row"),
        ("sum(site)", DataError, "is text"),
    ],
)
def test_bad_estimates(text, error, message):
    with pytest.raises(error, match=rf"rates\.share\.estimate: .*{message}"):
        estimate(text)


def test_a_refit_with_the_points_that_the_first_fit_chose():
    rate, fresh = (
        fit(table, "survived ~ size + (1 | year)", "bernoulli", keep=["year"]) for table in (PLANTS, RESAMPLE)
    )
    np.testing.assert_allclose(unwrap(rate).refit(WEIGHTS, PLANT), unwrap(fresh).values, atol=1e-4)
