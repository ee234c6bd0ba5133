import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

from ipmstats.errors import AnalysisError, ModelError
from tests.rates.regressions import COLUMNS, PLANTS, fit, simulated, table_of

FRAME = pd.DataFrame(COLUMNS).astype({"survived": int})


def test_sequential_f_tests_are_statsmodels():
    ours = fit(PLANTS, "size_next ~ site + age + size + site:size", "normal").sequential_tests()
    theirs = sm.stats.anova_lm(smf.ols("size_next ~ site + age + size + site:size", FRAME).fit()).loc[ours.index]
    np.testing.assert_allclose(ours[["df", "F", "p"]], theirs[["df", "F", "PR(>F)"]], rtol=1e-5)


def test_likelihood_ratio():
    small, large = (fit(PLANTS, f"seeds ~ {terms}", "poisson") for terms in ("size", "ns(size, df=3)"))
    statistic = 2 * (large.loglik - small.loglik)
    assert list(large.likelihood_ratio(small)) == pytest.approx([statistic, 2, stats.chi2.sf(statistic, 2)])
    mixed = fit(PLANTS, "survived ~ size + (1 | year)", "bernoulli")
    assert fit(PLANTS, "survived ~ (1 | year)", "bernoulli").likelihood_ratio(mixed)["chi_square"] == pytest.approx(
        mixed.sequential_tests().loc["size", "chi_square"]
    )


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("seeds ~ age + site", {}, "special case"),
        ("seeds ~ size + age + offset(log(trials))", {}, "special case"),
        ("seeds ~ size + age", {"where": "age > 1"}, "differ in their rows"),
        ("clumped ~ size + age", {}, "or response"),
    ],
)
def test_a_likelihood_ratio_needs_nested_fits_of_the_same_data(formula, keys, message):
    with pytest.raises(AnalysisError, match=message):
        fit(PLANTS, "seeds ~ size", "poisson").likelihood_ratio(fit(PLANTS, formula, "poisson", **keys))


def test_profile_intervals_and_modes_of_a_balanced_design():
    rate, y = fit(PLANTS, "size_next ~ (1 | year)", "normal"), COLUMNS["size_next"].reshape(100, 5)
    means = y.mean(axis=0)

    def loglik(sd, sigma):
        between = sigma**2 + 100 * sd**2
        squares = ((y - means) ** 2).sum() / sigma**2 + 100 * ((means - y.mean()) ** 2).sum() / between
        return -0.5 * (500 * np.log(2 * np.pi) + 495 * np.log(sigma**2) + 5 * np.log(between) + squares)

    for end in rate.intervals(level=0.9).loc["sd(year)", ["lower", "upper"]]:
        best = optimize.minimize_scalar(lambda sigma, sd=end: -loglik(sd, sigma), bounds=(0.1, 5))
        assert 2 * (rate.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)
    sd, sigma = rate.parameters["sd(year)"], np.exp(rate.parameters["sigma.Intercept"])
    variance = 1 / (1 / sd**2 + 100 / sigma**2)
    expected = np.column_stack([variance * 100 / sigma**2 * (means - y.mean()), [variance**0.5] * 5])
    np.testing.assert_allclose(rate.effects("year"), expected, atol=1e-5)
    year = rate.predict({"year": 2002}).iloc[0]
    assert year["mean"] == pytest.approx(y.mean() + expected[1, 0], abs=1e-5)
    # A year's mean is known about as well as its own hundred rows tell it.
    assert (year["upper"] - year["lower"]) / 2 == pytest.approx(1.96 * sigma / 10, rel=0.1)
    assert rate.predict({"size": 1})["mean"][0] == pytest.approx(y.mean())


def test_bands_are_statsmodels():
    new = pd.DataFrame({"size": [0.0, 3.0, 8.0], "site": ["wet", "dry", "bog"]})
    ours = fit(PLANTS, "seeds ~ size + site", "poisson").predict(new, level=0.8)
    result = smf.glm("seeds ~ size + site", FRAME, family=sm.families.Poisson()).fit()
    theirs = result.get_prediction(new).summary_frame(alpha=0.2)
    np.testing.assert_allclose(ours[["mean", "lower", "upper"]], theirs.drop(columns="mean_se"), rtol=1e-5)
    np.testing.assert_array_equal(ours["outcome_upper"], stats.poisson.ppf(0.9, theirs["mean"]))


def test_the_band_of_a_mean_that_rests_on_two_parameters():
    rate = fit(PLANTS, "size ~ 1", "lognormal")
    mu, variance = np.log(COLUMNS["size"]).mean(), np.log(COLUMNS["size"]).var()
    # Cox's interval for the mean of a lognormal.
    expected = np.exp(mu + variance / 2 + np.array([0, -1.96, 1.96]) * np.sqrt((variance + variance**2 / 2) / 500))
    np.testing.assert_allclose(rate.predict({})[["mean", "lower", "upper"]].iloc[0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rate: rate.predict({"year": 2001}), "needs values of size"),
        (lambda rate: rate.predict({"size": 1, "year": 1990}), "year 1990 was not fitted"),
        (lambda rate: rate.predict({"size": [1, 2], "year": [2001] * 3}), "lists of one length"),
        (lambda rate: rate.predict({"size": "big"}), "was fitted to numbers"),
        (lambda rate: rate.summary(level=95), "such as 0.95"),
        (lambda rate: rate.effects("yaer"), "Did you mean 'year'"),
        (lambda rate: rate.check_calibration("sise"), "Did you mean 'size'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ModelError, match=message):
        call(fit(PLANTS, "size_next ~ size + (1 | year)", "normal"))


def test_quantile_residuals_are_normal_only_when_the_family_is_right():
    def p(formula, family):
        return stats.kstest(fit(PLANTS, formula, family).residuals()["residual"], "norm").pvalue

    assert (
        min(p("seeds ~ size", "poisson"), p("clumped ~ size", "negative_binomial"), p("survived ~ size", "bernoulli"))
        > 0.05
    )
    assert p("clumped ~ size", "poisson") < 1e-4
    growth = fit(PLANTS, "size_next ~ size", "normal").residuals()
    raw = growth["observed"] - growth["fitted"]
    np.testing.assert_allclose(growth["residual"], raw / raw.std(ddof=0), atol=1e-6)


def test_calibration_finds_what_the_formula_leaves_out():
    by_year = fit(PLANTS, "survived ~ 1", "bernoulli").check_calibration("year")
    p, observed = FRAME.survived.mean(), FRAME.groupby("year").survived.mean()
    np.testing.assert_allclose(by_year["z"], (observed - p) / np.sqrt(p * (1 - p) / 100), atol=1e-5)
    assert list(by_year.index) == ["2001", "2002", "2003", "2004", "2005"]
    flat, right = (
        fit(PLANTS, f"seeds ~ {terms}", "poisson").check_calibration("size", bins=5) for terms in ("1", "size")
    )
    assert list(flat["n"]) == [100] * 5
    assert abs(right["z"]).max() < 3 < abs(flat["z"]).max()


def test_overdispersion_and_excess_zeros():
    clumped = fit(PLANTS, "clumped ~ size", "poisson").check_counts()
    theirs = smf.glm("clumped ~ size", FRAME, family=sm.families.Poisson()).fit()
    assert clumped.loc["dispersion", "observed"] == pytest.approx(theirs.pearson_chi2 / 500, rel=1e-5)
    assert clumped.loc["zeros", "expected"] == pytest.approx(np.exp(-theirs.mu).sum(), rel=1e-5)
    assert clumped["p"].max() < 0.01
    assert fit(PLANTS, "clumped ~ size", "negative_binomial").check_counts()["p"].min() > 0.05
    with pytest.raises(AnalysisError, match="checked for counts"):
        fit(PLANTS, "size ~ 1", "normal").check_counts()


def test_spread_skew_and_tails_by_size():
    table = table_of(**simulated(plants=600))
    constant, varying = (
        fit(table, "size_next ~ size + C(year)", "normal", sigma=s).check_shape("size") for s in ("~ 1", "~ size")
    )
    assert constant["sd"].iloc[0] < 0.85 < 1.15 < constant["sd"].iloc[-1]
    assert (abs(varying["sd"] - 1) < 3 * varying["sd_se"]).all()
    whole, y = (
        fit(PLANTS, "clumped ~ 1", "normal", where="clumped < 20").check_shape().iloc[0],
        FRAME.clumped[FRAME.clumped < 20],
    )
    assert list(whole[["skew", "excess_kurtosis"]]) == pytest.approx([stats.skew(y), stats.kurtosis(y)])
