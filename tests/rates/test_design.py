import numpy as np
import pandas as pd
import patsy
import pytest

from ipmstats.errors import DataError, LimitError, ModelError
from ipmstats.rates.regression import Regression
from ipmstats.results import unwrap
from tests.rates.regressions import COLUMNS, PLANTS, fit, mean_at, spec_of, table_of


def learn(terms, columns=PLANTS.columns):
    return Regression.learn(spec_of(f"seeds ~ {terms}", "poisson"), columns, ())


@pytest.mark.parametrize(
    "terms",
    [
        "size * C(year)",
        "0 + site + size",
        "site:C(year)",
        "site/size + age",
        "size:site:C(age) + site",
        "C(year, Sum) * site",
        "C(year, Treatment(2003)) + C(site, Treatment(reference='wet'))",
        "center(size) * standardize(age)",
        "bs(size, df=5) + bs(age, df=2, degree=1):site",
        "bs(size, knots=[2, 3.5], lower_bound=0, upper_bound=6)",
    ],
)
def test_columns_and_names_are_patsys(terms):
    regression, theirs = learn(terms), patsy.dmatrix(terms, pd.DataFrame(COLUMNS), return_type="dataframe")
    assert sorted(regression.parameter_names) == sorted(theirs.columns)
    ours = regression.design(PLANTS.columns).fixed["mu"]
    np.testing.assert_allclose(ours, theirs[list(regression.parameter_names)], atol=1e-12)


def test_natural_splines_and_polynomials_are_rs():
    # predict(splines::ns(1:10, df = 3), c(0, 4.5, 12)) and predict(poly(1:10, 2), c(0, 4.5, 12)) in R 4.2.2.
    columns, at = {"size": np.arange(1.0, 11)}, {"size": np.array([0, 4.5, 12])}
    natural = [
        [0.08451543, -0.25354628, 0.16903085],
        [0.08020517, 0.54410671, -0.3619662],
        [-0.85714286, 0.57142857, 1.28571429],
    ]
    polynomial = [[-0.60553007, 0.95742711], [-0.11009638, -0.31551575], [0.71562645, 1.47966008]]
    for term, theirs in (("ns(size, df=3)", natural), ("poly(size, 2)", polynomial)):
        np.testing.assert_allclose(learn(f"0 + {term}", columns).design(at).fixed["mu"], theirs, atol=1e-7)


@pytest.mark.parametrize("term", ["I(size - mean(size))", "center(size)", "standardize(size)", "poly(size, 1)"])
def test_constants_come_from_the_fitted_rows_and_serve_on_the_mesh(term):
    size = np.where(np.arange(500) % 7 == 0, np.nan, COLUMNS["size"])
    outcome = np.where(size > 4, np.nan, COLUMNS["size_next"])
    table, mesh = table_of(size=size, size_next=outcome), np.linspace(0, 9, 4)
    rate, plain = fit(table, f"size_next ~ {term}", "normal"), fit(table, "size_next ~ size", "normal")
    np.testing.assert_allclose(mean_at(rate, size=mesh), mean_at(plain, size=mesh), rtol=1e-7)
    assert rate.parameters["Intercept"] == pytest.approx(outcome[size <= 4].mean())


@pytest.mark.parametrize("term", ["bs(size, df=5)", "ns(size, df=4)"])
def test_splines_go_on_along_their_tangents(term):
    rate = fit(PLANTS, f"size_next ~ {term}", "normal")
    inner = (COLUMNS["size"] > 1.3) & (COLUMNS["size"] < 4.7)
    resamples = unwrap(rate).refit(inner * 1.0), unwrap(rate).refit_table(PLANTS.take(np.flatnonzero(inner)))
    np.testing.assert_allclose(*resamples, atol=1e-5)
    for values in (unwrap(rate).values, resamples[0]):
        for end, outward in zip(unwrap(rate).regression.ranges["size"], (-1, 1), strict=True):
            within, at, near, far = mean_at(rate, values, size=end + outward * np.array([-1e-6, 0, 0.5, 1]))
            assert [2 * (near - at), far - at] == pytest.approx([(at - within) * 1e6] * 2, abs=1e-4)


def test_each_predictor_has_only_its_own_axes():
    rate = fit(PLANTS, "size_next ~ size + C(year) + (size || site)", "normal", keep=["site"], sigma="~ age")
    regression, b = unwrap(rate).regression, rate.parameters
    year, age, size = np.ix_([2001.0, 2004.0], [1.0, 2.0, 3.0], [0.0, 1.0, 2.0, 7.0])
    design = regression.design({"year": year, "age": age, "size": size})
    linear = regression.linear_predictors(design, unwrap(rate).values, {"site": np.array([0.5, 0.25])})
    expected = b["Intercept"] + 0.5 + (b["size"] + 0.25) * size + b["C(year)[T.2004]"] * (year == 2004)
    np.testing.assert_allclose(linear["mu"], expected, strict=True)
    np.testing.assert_allclose(linear["sigma"], b["sigma.Intercept"] + b["sigma.age"] * age, strict=True)
    assert regression.levels("site") == ("bog", "dry", "wet")
    assert regression.levels("size") is None
    assert regression.effect_terms("site") == ("Intercept", "size")


def test_modes_and_covariances_are_read_from_their_names():
    regression = Regression.learn(
        spec_of("seeds ~ (size | site) + (0 + age | site)", "poisson"), PLANTS.columns, ["site"]
    )
    values = np.random.default_rng(1).random(len(regression.parameter_names))
    b = dict(zip(regression.parameter_names, values, strict=True))
    assert list(regression.effects(values, "site")[2]) == [b["site[wet]"], b["size|site[wet]"], b["age|site[wet]"]]
    both = b["sd(site)"] * b["sd(size|site)"] * b["cor(Intercept,size|site)"]
    expected = [[b["sd(site)"] ** 2, both, 0], [both, b["sd(size|site)"] ** 2, 0], [0, 0, b["sd(age|site)"] ** 2]]
    np.testing.assert_allclose(regression.effect_covariance(values, "site"), expected)


def test_a_year_that_was_not_fitted_is_an_error():
    rate = fit(PLANTS, "survived ~ C(year)", "bernoulli")
    assert mean_at(rate, year=["2003"]) == mean_at(rate, year=[2003.0])
    with pytest.raises(ModelError, match=r"C\(year\) was not fitted for 1990.*2001, 2002"):
        mean_at(rate, year=[2001.0, 1990.0])


def test_levels_are_in_numerical_order():
    assert learn("C(year)", {"year": np.array(["10", "9", "1"], dtype=object)}).levels("year") == ("1", "9", "10")


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("bs(age, df=20)", DataError, "only 5 distinct values, and needs 21"),
        ("ns(age, knots=[1, 3])", DataError, "knots that coincide"),
        ("poly(age, 5)", DataError, "only 5 distinct"),
        ("center(site)", DataError, "needs numbers"),
        ("C(year, Treatment(1990))", DataError, "no rows with the reference level"),
        ("C(size) * site", LimitError, "more than 1,000 coefficients"),
    ],
)
def test_terms_that_the_rows_cannot_bear(terms, error, message):
    with pytest.raises(error, match=message):
        learn(terms)


def test_numbers_with_a_slip_among_them_do_not_become_categories():
    with pytest.raises(DataError, match=r"height is mostly numbers, but also has '12\+3'"):
        learn("height", {"height": np.array(["1.5", "2", "7", "12+3"], dtype=object)})
