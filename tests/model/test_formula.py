import pickle
import re

import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ipmstats.errors import IpmError, LimitError, ModelError
from ipmstats.model.formula import parse_formula, term_label
from ipmstats.model.regression import parse_regression


def right(text):
    return parse_formula(text, "here")[1]


def spec(**keys):
    return parse_regression("growth", {"formula": "y ~ size", "family": "normal"} | keys)


ALGEBRA = st.recursive(
    st.sampled_from(["a", "b", "c", "C(d)", "log(e)"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "*", ":", "/"]), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("(a + b + {})**2".format),
    ),
    max_leaves=7,
)
SUMS = st.tuples(
    st.sampled_from(["", "0 + ", "1 + ", "-1 + "]), ALGEBRA, st.sampled_from(["", " - 1", " - a", " - b:a", " + 0"])
).map("".join)


@given(SUMS)
def test_terms_are_patsys(text):
    theirs = {frozenset(f.code for f in term.factors) for term in patsy.ModelDesc.from_formula(text).rhs_termlist}
    ours = right(f"y ~ {text}").terms
    assert {frozenset(f.label for f in term) for term in ours} == theirs
    assert len(ours) == len(theirs)


@given(SUMS, st.sampled_from(["", " + (1 | g/h)", " + (a || `g g`)", " + offset(log(t)) + (0 + b | g)"]))
def test_a_formula_reads_back_from_its_text(text, extra):
    formula = right(f"y ~ {text}{extra}")
    assert right(f"y ~ {formula}") == formula


PIECES = [
    *"ab01~+-*/:|()^,=`'[]. \n",
    "**",
    "C(",
    "I(",
    "bs(",
    "poly(",
    "df=",
    "knots=[",
    "offset(",
    "Treatment(",
    "1e999",
]


@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_is_parsed_or_refused_with_its_place(text):
    for whole in (text, f"y ~ {text}", f"y ~ bs(a, {text})", f"y ~ ({text} | g)"):
        try:
            parse_formula(whole, "here")
        except IpmError as error:
            assert str(error).startswith("here: ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(1 | year)", [("year", ["Intercept"])]),
        ("(x | year)", [("year", ["Intercept", "x"])]),
        ("(0 + x | year)", [("year", ["x"])]),
        ("(x - 1 | year)", [("year", ["x"])]),
        ("(x || year)", [("year", ["Intercept"]), ("year", ["x"])]),
        ("(1 | a/b)", [("a", ["Intercept"]), ("a:b", ["Intercept"])]),
        ("(1 | a:b) + (0 + x | b:a)", [("a:b", ["Intercept"]), ("a:b", ["x"])]),
    ],
)
def test_random_terms(text, expected):
    formula = right(f"y ~ x + {text}")
    assert [(r.group, list(map(term_label, r.terms))) for r in formula.random] == expected
    assert list(map(term_label, formula.terms)) == ["Intercept", "x"]


@pytest.mark.parametrize("term", ["size^2", "size**2", "(size)**2", "age + size ** 2"])
def test_a_square_is_never_misread(term):
    with pytest.raises(ModelError, match=re.escape("I(size**2)")):
        right(f"y ~ size + {term}")


@pytest.mark.parametrize(
    "template",
    ["y ~ {}", "{} ~ x", "y ~ I({})", "y ~ C(x, {})", "y ~ C(x, Treatment({}))", "y ~ bs(x, df={})",
     "y ~ bs(x, knots=[{}])", "y ~ (1 | {})", "y ~ ({} | g)", "y ~ offset({})"],
)  # fmt: skip
def test_a_formula_cannot_run_code(template, tmp_path):
    target = tmp_path / "made"
    for code in (
        "open({!r}, 'w')",
        "__import__('os').mkdir({!r})",
        "(lambda: open({!r}, 'w'))()",
        "[open({!r}, 'w') for x in y]",
        "x.tofile({!r})",
    ):
        with pytest.raises(ModelError, match=r"^here: "):
            parse_formula(template.format(code.format(str(target))), "here")
    assert not target.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + x", "one ~"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ x +", "a term is missing at the end"),
        ("y ~ x z", "Join terms with +"),
        ("y ~ x + 1 | year", "brackets of its own"),
        ("y ~ (1 | year) + (x | year)", "appears twice"),
        ("y ~ (1 | log(year))", "must be columns"),
        ("y ~ x * (1 | year)", "can only be added"),
        ("y ~ x - offset(t)", "cannot be subtracted"),
        ("y ~ x > 3", "in I(...)"),
        ("y ~ 2 * x", "must use a column"),
        ("y ~ np.log(x)", "bare names"),
        ("y ~ cr(x, df=3)", "ns(size, df=3)"),
        ("y ~ standardise(x)", "Did you mean 'standardize'"),
        ("y ~ I(center(x)**2)", "mean(size)"),
        ("y ~ bs(x)", "either df or knots"),
        ("y ~ bs(x, df=2)", "at least the degree"),
        ("y ~ bs(x, df=1000)", "from 1 to 50"),
        ("y ~ poly(x)", "give the degree"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        right(text)


@pytest.mark.parametrize(
    "text", ["*".join(f"x{i}" for i in range(30)), "(" * 400 + "x" + ")" * 400, "x + " * 5000 + "x"]
)
def test_limits(text):
    with pytest.raises(LimitError, match=r"more than|longer than"):
        right(f"y ~ {text}")


def test_what_a_rate_reads():
    rate = spec(
        formula="`size.next` - size ~ size + C(site) + offset(log(t)) + (age | plot/year)",
        sigma="~ mu + rain",
        weights="w",
        where="kept",
    )
    assert rate.variables == {"size", "site", "t", "age", "rain"}
    assert rate.groups == ("plot", "plot:year")
    assert rate.categorical == {"site", "plot", "year"}
    assert set(rate.columns) == rate.variables | {"size.next", "plot", "year", "w", "kept"}
    assert rate.columns["rain"] == "rates.growth.sigma"
    assert pickle.loads(pickle.dumps(rate)) == rate


def test_candidates_inherit_what_suits_their_family():
    first, second = spec(sigma="~ size", where="ok", candidates=["~ 1", {"family": "poisson"}]).candidates
    assert first.content == {"formula": "y ~ 1", "family": "normal", "sigma": "~ size", "where": "ok"}
    assert second.content == {"formula": "y ~ size", "family": "poisson", "where": "ok"}


def test_a_dotted_key_fixes_a_coefficient():
    assert spec(fixed={"sigma": {"Intercept": -1}, "size": 1}).fixed == {"sigma.Intercept": -1, "size": 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"famly": "normal"}, "rates.growth.famly: unknown key. Did you mean 'family'"),
        ({"theta": "~ 1"}, "rates.growth.theta: the normal family has no theta"),
        ({"link": "cloglog"}, "rates.growth.link: 'cloglog' is not known"),
        ({"sigma": 0.3}, 'fixed = { "sigma.Intercept"'),
        ({"sigma": "y ~ size"}, "no left side"),
        ({"sigma": "~ (mu | year)"}, "cannot have a random slope"),
        ({"sigma": "~ log(mu)"}, "a term by itself"),
        ({"formula": "~ size"}, "put the response"),
        ({"formula": "y ~ mu"}, "stands for the fitted mean"),
        ({"family": "beta_binomial"}, "rates.growth.formula: give the number of trials"),
        ({"truncate": [3, 1]}, "a lower and a higher bound"),
        ({"method": "laplace", "points": 5}, "Remove one of the two"),
        ({"candidates": [{"formla": "y ~ 1"}]}, "rates.growth.candidates[1].formla: unknown key"),
        ({"candidates": [{"data": "other"}]}, "cannot have its own 'data'"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        spec(**keys)
