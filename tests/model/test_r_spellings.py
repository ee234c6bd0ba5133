"""R's spellings mean what they do in R, or are refused with the text to write. The values are those of R 4.2."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.model.expression import Expression
from tests.rates.regressions import COLUMNS, PLANTS, fit, mean_at, spec_of

NA = np.nan
VALUES = {
    "x": np.array([1.0, 4.0, NA]),
    "flag": np.array([1.0, 0.0, NA]),
    "status": np.array(["a & b", "dead", None], dtype=object),
    "fec.seed": np.array([2, 3, 4]),
}
AS_IN_R = {
    "-x^2": [-1, -16, NA],
    "2^x^2": [2, 65536, NA],
    "x^-1 * 4": [4, 1, NA],
    "x > 2 & fec.seed < 4": [0, 1, 0],
    "x > 2 | fec.seed == 4": [0, 1, 1],
    "flag | x > 2 & FALSE": [1, 0, NA],
    "!x > 2": [1, 0, NA],
    "!flag & x > 2": [0, 1, NA],
    "!flag + 1": [0, 0, NA],
    "3 * !flag": [0, 3, NA],
    "!is.na(x)": [1, 1, 0],
    "x %in% c(1, 2)": [1, 0, 0],
    "!x %in% 2:4": [1, 0, 1],
    "x %in% c(4, NA)": [0, 1, 1],
    "-x %in% c(-1)": [1, 0, 0],
    "2 * x %in% 4": [0, 2, 0],
    "status %in% c('a & b', 'x^2')": [1, 0, 0],
    "2 * x %% 3": [2, 2, NA],
    "-x %/% 3": [-1, -2, NA],
    "ifelse(x > 2, NA, 5L)": [5, NA, NA],
    "pmin(x, 2)": [1, 2, NA],
    "log(x, base = 4)": [0, 1, NA],
    "as.numeric(x > 2)": [0, 1, NA],
    "as.integer(-x / 3)": [0, -1, NA],
    "plogis(log(x))": [0.5, 0.8, NA],
}


@pytest.mark.parametrize("text", AS_IN_R)
def test_expressions(text):
    np.testing.assert_allclose(Expression.parse(text, "place").evaluate(VALUES), AS_IN_R[text])


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(year)", "C(year)"),
        ("relevel(factor(year), ref = '2003')", "C(year, Treatment(2003))"),
        ("size + I(size^2)", "size + I(size**2)"),
        ("(size + age + site)^2", "(size + age + site)**2"),
        ("I(age %in% 1:2 & !site == 'dry')", "I(age < 3 and site != 'dry')"),
        (
            "splines::ns(size, knots = c(2, 3), Boundary.knots = c(0, 6))",
            "ns(size, knots=[2, 3], lower_bound=0, upper_bound=6)",
        ),
        ("size + (1 | factor(year))", "size + (1 | year)"),
    ],
)
def test_terms(theirs, ours):
    a, b = (fit(PLANTS, f"size_next ~ {right}", "normal").parameters.to_numpy() for right in (theirs, ours))
    np.testing.assert_allclose(a, b, atol=1e-9)


def test_scale_takes_the_whole_table_and_keeps_its_centre_on_a_mesh():
    size, old = COLUMNS["size"], COLUMNS["age"] > 2
    slope, intercept = np.polyfit(((size - size.mean()) / size.std(ddof=1))[old], COLUMNS["size_next"][old], 1)
    rate = fit(PLANTS, "size_next ~ scale(size)", "gaussian", where="age > 2")
    np.testing.assert_allclose(rate.parameters[["Intercept", "scale(size)"]], [intercept, slope])
    assert mean_at(rate, size=[size.mean(), 50.0])[0] == pytest.approx(intercept)


@pytest.mark.parametrize(
    ("formula", "keys", "remedy"),
    [
        ("y ~ size^2", {}, "I(size**2)"),
        ("y ~ poly(size, 3, raw = TRUE)", {}, "(size + I(size^2) + I(size^3))"),
        ("y ~ d$size", {}, "write size by itself"),
        ("y ~ .", {}, "Write them out"),
        ("y ~ plot %in% site", {}, "site:plot"),
        ("y ~ as.numeric(year)", {}, "For the values, write year"),
        ("y ~ relevel(site, ref = 2)", {}, "relevel(site, ref = '2')"),
        ("y ~ 1", {"where": "year == c(1, 2)"}, "x %in% c(1, 2)"),
        ("y ~ 1", {"where": "scale(size) > 0"}, "y ~ scale(size)"),
        ("y ~ 1", {"subset": "size > 0"}, 'where = "..."'),
        ("y ~ 1", {"family": "quasibinomial"}, 'family = "beta_binomial"'),
        ("y ~ 1", {"family": "Gamma"}, "Gamma(link = 'log')"),
        ("y ~ 1", {"family": "hurdle_poisson"}, "a hurdle is two rates"),
        ("y | trials(n) ~ 1", {"family": "binomial"}, 'per = "n"'),
        ("cbind(a, b) ~ 1", {}, 'Write "binomial"'),
        ("cbind(a, b) ~ 1", {"family": "binomial", "trials": "n"}, "Remove this key"),
    ],
)
def test_refusals_give_the_text_to_write(formula, keys, remedy):
    with pytest.raises(ipm.ModelError) as error:
        spec_of(formula, **{"family": "normal", **keys})
    assert remedy in str(error.value)


def test_families_and_their_links():
    spec = spec_of("y ~ 1", "binomial(link = 'cloglog')")
    assert (spec.family, spec.link) == ("bernoulli", "cloglog")
    assert spec_of("y ~ 1", "nbinom2").family == "negative_binomial"


TOKENS = (
    "x fec.seed 1 2L NA TRUE 'a' ( ) , : = ! & | ^ - * $ . %in% %% c( scale( ifelse( log( factor( relevel( poly( ns( "
    "cbind( as.integer( raw= knots= ref= na.rm= mean("
)


@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7).map(" ".join), st.sampled_from(["", ")"]))
def test_any_r_gives_a_formula_or_our_own_error(text, end):
    for formula in (f"y ~ {text}{end}", f"y ~ I({text}{end})", f"{text}{end} ~ x"):
        try:
            assert spec_of(formula, "binomial").response.names
        except ipm.IpmError as error:
            assert str(error).startswith("rates.rate")
