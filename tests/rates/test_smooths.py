"""Penalised smooths: their formulas, their shapes, and their smoothness against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.interpolate import CubicSpline
from scipy.special import expit

from ipmstats.errors import AnalysisError, DataError, LimitError, ModelError
from ipmstats.model.families import FAMILIES
from ipmstats.model.formula import parse_formula
from ipmstats.rates.comparison import compare_rate
from ipmstats.rates.regression import family_of
from ipmstats.results import unwrap
from tests.rates import mgcv_cases
from tests.rates.regressions import fit, mean_at, messages, spec_of, table_of
from tests.rates.test_recovery import OTHERS

COLUMNS = mgcv_cases.simulated(400)
CURVED = table_of(**COLUMNS)


def parsed(terms):
    return parse_formula(f"y ~ {terms}", "formula")[1]


@pytest.mark.parametrize(
    ("mgcv", "ours"),
    [
        ('x + s(year, bs = "re")', "x + (1 | year)"),
        ("x + s(year, by=x, bs='re')", "x + (0 + x | year)"),
        ('mgcv::s(x, bs = "cr")', "s(x)"),
        ("te(x, z, k=c(4, 4))", "te(x, z, k=4)"),
        ("s(x, k=-1, m=2, fx=FALSE)", "s(x)"),
        ("s(x, k=5L)", "s(x, k=5)"),
        ("s(year, bs='re', k=8)", "(1 | year)"),
    ],
)
def test_two_spellings_of_one_term(mgcv, ours):
    assert parsed(mgcv) == parsed(ours)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, m=3)", "does not support the argument 'm'"),
        ("s(x, fx=TRUE, by=site)", r"site \* s\(size, k=4, fx=TRUE\)"),
        ("te(x, z, fx=TRUE)", "argument 'fx'"),
        ("s(x, by=ordered(site))", r"but the first.*by=I\(site == 'LEVEL'\)"),
        ("s(x, site, bs='fs')", r"site \+ s\(size, by=site\)"),
        ("s(plot, x, bs='re')", r"\(0 \+ x \| plot\).*\(1 \| plot:x\)"),
        ("x + diag(x | year)", r"\(size \|\| year\)"),
        ("s(x, bs='mpi')", "bs='mpi' is not supported.*increasing"),
        ("te(x, z, shape='increasing')", "argument 'shape'"),
        ("s(year, bs='re', m=3)", "argument 'm'"),
        ("s(x, z)", r"te\(size, age\)"),
        ("ti(x, z)", r"te\(size, age\)"),
        ("s(x, k=2)", "from 3 to 50"),
        ("s(x, k=4, k=5)", "given twice"),
        ("s(x, bs='cc', shape='increasing')", "repeats itself"),
        ("s(x) * site", r"s\(size, by=site\)"),
        ("(s(x) | year)", "1 or slopes"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(terms, message):
    with pytest.raises(ModelError, match=message):
        parsed(terms)


@given(st.sampled_from(["s", "te"]), st.lists(st.sampled_from([*"xz,,=()[]'3", "k=", "by=", "bs='re'", "c(", " "])))
def test_any_arguments_are_read_back_or_refused(kind, pieces):
    try:
        formula = parsed(f"{kind}(x{''.join(pieces)})")
    except ModelError:
        return
    assert parsed(formula) == formula


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("s(year, k=12)", DataError, "only 10 distinct.*k=10"),
        ("s(survived)", DataError, "straight line"),
        ("s(site)", DataError, "needs numbers"),
        ("s(x, upper_bound=3)", DataError, "past its bounds"),
        ("te(x, z, k=40)", LimitError, "lower k"),
        ("s(year, by=site, bs='re')", ModelError, r"\(1 \| site:year\).*I\(site == 'bog'\) \| year"),
        ("s(x, by=site, bs='re')", ModelError, "x is not a group"),
    ],
)
def test_smooths_that_the_rows_cannot_bear(terms, error, message):
    with pytest.raises(error, match=message):
        fit(CURVED, f"grown ~ {terms}", "normal")


@pytest.mark.parametrize(
    ("terms", "warns"),
    [
        ("s(x) + site + s(x, by=site)", False),
        ("site + s(x, by=site) + s(x)", False),
        ("s(x) + s(z) + te(x, z)", False),
        ("x + s(x)", False),
        ("z + s(x, by=z)", False),
        ("s(x) + s(I(2 * x))", True),
        ("s(x) + z + I(2 * z)", True),
    ],
)
def test_a_line_that_two_terms_share_is_no_fault(terms, warns):
    assert ("collinearity" in messages(fit(CURVED, f"surface ~ {terms}", "normal"))) == warns


def test_an_unpenalised_spline_is_an_ordinary_term():
    knots = np.quantile(COLUMNS["x"], [1 / 3, 2 / 3]).tolist()
    ours, natural = (
        fit(CURVED, f"by_site ~ site * {term}", "normal") for term in ("s(x, k=4, fx=TRUE)", f"ns(x, knots={knots})")
    )
    assert (ours.loglik, ours.k) == pytest.approx((natural.loglik, natural.k))


@pytest.mark.parametrize("k", [3, 7])
def test_a_thin_plate_spline_of_as_many_columns_as_values_is_the_cubic_one(k):
    table = table_of(x=COLUMNS["year"] % k, y=COLUMNS["grown"] + np.sin(COLUMNS["year"] % k))
    thin, cubic = (fit(table, f"y ~ s(x, bs='{bs}')", "normal") for bs in ("tp", "cr"))
    np.testing.assert_allclose(
        mean_at(thin, x=np.arange(-1, 9, 0.5)), mean_at(cubic, x=np.arange(-1, 9, 0.5)), atol=1e-3
    )


def test_mgcvs_method_is_taken_only_where_it_is_ours():
    smooth = spec_of("y ~ s(x)", "gaulss", method="REML", candidates=["~ x"])
    assert smooth.method is smooth.candidates[0].method is spec_of("y ~ x", "scat", method="ML").method is None
    for formula, method in (("y ~ s(x)", "GCV.Cp"), ("y ~ s(x)", "ML"), ("y ~ x + (1 | year)", "REML")):
        with pytest.raises(ModelError, match=r"method: .*Remove this key"):
            spec_of(formula, "normal", method=method)


def test_a_known_sd_against_the_exact_marginal_likelihood():
    x, y, grid = COLUMNS["x"], COLUMNS["surface"], np.linspace(0, 6, 20001)
    basis = CubicSpline(np.quantile(x, np.linspace(0, 1, 10)), np.eye(10), bc_type="natural")
    bends = basis(grid[(grid > x.min()) & (grid < x.max())], 2)
    penalty, information, score = bends.T @ bends * grid[1], 4 * basis(x).T @ basis(x), 4 * basis(x).T @ y

    def deviance(log_lambda):
        system = information + np.exp(log_lambda) * penalty
        return np.linalg.slogdet(system)[1] - 8 * log_lambda - score @ np.linalg.solve(system, score)

    system = information + np.exp(optimize.minimize_scalar(deviance, bounds=(-5, 10)).x) * penalty
    rate = fit(CURVED, "surface ~ s(x)", "normal", fixed={"sigma.Intercept": np.log(0.5)})
    assert rate.edf["s(x)"] + 1 == pytest.approx(np.trace(np.linalg.solve(system, information)), abs=0.02)
    np.testing.assert_allclose(mean_at(rate, x=x), basis(x) @ np.linalg.solve(system, score), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "parameter"), [(name, parameter) for name, info in FAMILIES.items() for parameter in info.parameters]
)
def test_each_parameter_of_each_family_finds_its_curve(name, parameter):
    rng, keys = np.random.default_rng(5), dict.fromkeys(FAMILIES[name].known, 6)
    x, family = rng.integers(25, size=5000) / 4, family_of(spec_of("y ~ 1", name, **keys))
    linear = {p: np.full(5000, OTHERS.get(p, 0.8)) + 0.6 * np.sin(x) * (p == parameter) for p in family.parameters}
    truth = {p: family.inverse_link(p, eta) for p, eta in linear.items()} | {k: np.full(5000, 6.0) for k in keys}
    formula, keys = ("y ~ s(x)", keys) if parameter == "mu" else ("y ~ 1", keys | {parameter: "~ s(x)"})
    rate = unwrap(fit(table_of(x=x, y=family.sample(rng, truth)), formula, name, **keys))
    design, own = rate.regression.design({"x": x}).fixed[parameter], rate.regression.linear[parameter].coefficients
    errors = np.sqrt((design @ rate.covariance[own, own] * design).sum(axis=1))
    assert not rate.warnings
    assert np.mean(np.abs(design @ rate.values[own] - linear[parameter]) / errors) < 2
    assert errors.mean() < 0.25
    assert rate.source.record.edf[0] > 2


def test_beyond_the_data_a_smooth_is_straight_or_flat_or_repeats():
    end = COLUMNS["x"].max()
    straight, flat = (fit(CURVED, f"grown ~ s(x{more})", "normal") for more in ("", ", extrapolate='flat'"))
    before, last = mean_at(straight, x=[end - 1e-6, end])
    expected = last + (last - before) / 1e-6 * np.array([1, 5])
    assert mean_at(straight, x=[end + 1, end + 5]) == pytest.approx(expected, rel=1e-5)
    assert mean_at(flat, x=[end - 1e-6, end + 5]) == pytest.approx([before, last])
    cyclic = fit(CURVED, "seeds ~ s(x, bs='cc', lower_bound=0, upper_bound=6)", "poisson")
    assert mean_at(cyclic, x=[-5, 6, 8]) == pytest.approx(mean_at(cyclic, x=[1, 0, 2]))


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([1, -1]), st.sampled_from(["", " + (1 | year)"]))
def test_a_monotone_smooth_is_so_in_the_estimate_and_in_every_draw(seed, sign, year):
    rng, x = np.random.default_rng(seed), COLUMNS["x"]
    table = table_of(**COLUMNS, y=rng.random(400) < expit(sign * (x - 3) / 2 + np.sin(rng.uniform(0, 3) * x)))
    rate = fit(table, f"y ~ s(x, shape='{'increasing' if sign > 0 else 'decreasing'}'){year}", "bernoulli")
    inner = unwrap(rate)
    for values in (inner.values, inner.refit(1.0 * rng.poisson(1, 400)), *inner.normal_draws(rng, 5)):
        assert (sign * np.diff(mean_at(rate, values, x=np.linspace(-2, 8, 500)))).min() > -1e-8


@pytest.mark.parametrize("year", ["", " + (1 | year)"])
def test_a_replicate_chooses_its_smoothness_again(year):
    rate = fit(CURVED, f"surface ~ s(x){year}", "normal")
    weights = np.where(COLUMNS["z"] > 0.7, 3.0, 0.0)
    again = unwrap(rate).sample_fit.refit(weights, None)
    # The same rows as weights of a first fit, in which those of no weight keep the knots where they were.
    first = fit(table_of(**COLUMNS, w=weights + 1e-9), f"surface ~ s(x){year}", "normal", weights="w")
    assert again.edf[0] == pytest.approx(first.edf.iloc[0], abs=0.03)
    assert again.edf[0] > rate.edf.iloc[0] + 1
    np.testing.assert_allclose(again.values, first.parameters, atol=2e-3)


def test_the_units_of_the_data_do_not_matter():
    plain = fit(CURVED, "grown ~ s(x)", "normal", sigma="~ s(x)")
    scaled = fit(CURVED, "1e6 * grown ~ s(2000 + x / 1000)", "normal", sigma="~ s(-1e5 * x)")
    assert list(scaled.edf) == pytest.approx(list(plain.edf), abs=0.02)
    assert mean_at(scaled, x=[1, 4]) / 1e6 == pytest.approx(mean_at(plain, x=[1, 4]), abs=1e-3)


def test_a_smooth_that_comes_out_straight_has_the_aic_of_the_line():
    x = np.tile(np.arange(10.0), 2)
    table = table_of(x=x, y=2 * x + np.repeat([-1, 1], 10))
    smooth, line = (fit(table, f"y ~ {term}", "normal") for term in ("s(x)", "x"))
    assert (smooth.edf.iloc[0], smooth.k, smooth.aic) == pytest.approx((1, 3, line.aic), abs=0.01)


def test_the_summary_gives_degrees_of_freedom_and_tests_are_refused():
    rate = fit(CURVED, "by_site ~ site + s(x, by=site, k=6)", "normal")
    assert list(rate.edf.index) == [f"s(x, by=site, k=6)[{site}]" for site in ("bog", "dry", "wet")]
    assert "conditional" in str(rate.summary())
    assert "[wet][0]" not in str(rate.summary())
    for refused in (rate.sequential_tests, rate.to_statsmodels, lambda: rate.likelihood_ratio(rate)):
        with pytest.raises(AnalysisError, match="chose the smoothness"):
            refused()


def test_a_basis_that_is_too_small_is_named_and_the_remedy_works():
    x = COLUMNS["x"]
    table = table_of(x=x, y=np.random.default_rng(1).normal(np.sin(3 * x), 0.2))
    assert "Double its k" in messages(fit(table, "y ~ s(x)", "normal"))["basis-limit"]
    assert not fit(table, "y ~ s(x, k=20)", "normal").warnings


@pytest.mark.parametrize(
    ("formula", "offered"),
    [
        ("seeds ~ x + I(x**2) + site + (1 | year)", {"site + s(x) + (1 | year)"}),
        ("seeds ~ log(x) + z", {"z + s(log(x))", "log(x) + s(z)", "s(log(x)) + s(z)"}),
        ("seeds ~ s(x, k=5) + survived", {"x + survived"}),
        ("seeds ~ poly(x, 2) + offset(log(z))", {"s(x) + offset(log(z))"}),
        ("seeds ~ scale(x) + factor(year)", {"factor(year) + s(x)"}),
        ("seeds ~ x * site + C(year)", set()),
    ],
)
def test_the_smooth_forms_that_compare_offers(formula, offered):
    table = compare_rate(spec_of(formula, "poisson"), CURVED, smooths=True).table
    assert {text.removeprefix("seeds ~ ") for text in table["formula"] if text != formula} == offered
    assert table["aic"].notna().all()


def test_compare_offers_a_smooth_of_successes_and_failures():
    table = compare_rate(spec_of("cbind(seeds, clumped + 1) ~ x", "binomial"), CURVED, smooths=True).table
    assert table["aic"].notna().tolist() == [True, True]


def test_heavy_tails_in_small_groups_are_found_beside_a_smooth():
    rng, plant = np.random.default_rng(1), np.arange(400) // 4
    y = np.sin(COLUMNS["x"]) + rng.normal(0, 1, 100)[plant] + 0.3 * rng.standard_t(3, 400)
    table = table_of(x=COLUMNS["x"], plant=plant, y=y)
    smooth, known = (fit(table, f"y ~ {term} + (1 | plant)", "student_t") for term in ("s(x)", "sin(x)"))
    assert not smooth.warnings
    assert smooth.parameters["nu.Intercept"] == pytest.approx(known.parameters["nu.Intercept"], abs=0.2)


def test_compare_finds_a_curve_in_the_mean_and_in_the_sd():
    best = compare_rate(spec_of("grown ~ x + (1 | year)", "normal"), CURVED, smooths=True).table.iloc[0]
    assert (best["formula"], best["sigma"]) == ("grown ~ s(x) + (1 | year)", "~ s(x)")


@pytest.mark.parametrize("term", ["ns(age, df=2)", "ns(age, df=4)", "bs(age, df=4)"])
def test_knots_come_from_the_distinct_values_where_most_rows_share_one(term):
    rng = np.random.default_rng(1)
    age = rng.geometric(0.6, 400).clip(max=6)
    table, knots = (
        table_of(age=age, y=rng.normal(np.sqrt(age), 0.3)),
        "[2.25, 3.5, 4.75]" if "ns(age, df=4" in term else "[3.5]",
    )
    given_knots = fit(table, f"y ~ {term[:2]}(age, knots={knots})", "normal")
    assert fit(table, f"y ~ {term}", "normal").loglik == pytest.approx(given_knots.loglik)
