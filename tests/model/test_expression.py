import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.model.expression import Expression

NA = np.nan
VALUES = {
    "x": np.array([1.0, 4.0, NA]),
    "flag": np.array([1.0, 0.0, NA]),
    "status": np.array(["alive", "dead", None], dtype=object),
    "fec.seed": np.array([2, 3, 4]),
    "µ": 2.0,
}


def evaluate(text, values=VALUES):
    return Expression.parse(text, "place").evaluate(values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 1", [0, -15, NA]),
        ("x > 2", [0, 1, NA]),
        ("x != 1", [0, 1, NA]),
        ("0 < x <= 1", [1, 0, NA]),
        ("not flag", [0, 1, NA]),
        ("flag and x > 9", [0, 0, NA]),
        ("flag and `fec.seed` < 4", [1, 0, 0]),
        ("flag or `fec.seed` == 4", [1, 0, 1]),
        ("status == 'alive'", [1, 0, NA]),
        ("status not in ['dead', 'gone']", [1, 0, NA]),
        ("x in (1, 2)", [1, 0, NA]),
        ("flag == 'yes'", [1, 0, NA]),
        ("where(x > 2, 10, 20)", [20, 10, NA]),
        ("where(flag, 'a', 'b') == 'a'", [1, 0, NA]),
        ("fillna(x, 0) + isna(status)", [1, 4, 1]),
        ("fillna(status, 'dead') == 'dead'", [0, 1, 1]),
        ("min(x, 2, µ + 1)", [1, 2, NA]),
        ("x**0", [1, 1, NA]),
        ("logistic(log(x))", [0.5, 0.8, NA]),
        ("(x > 0) + (x > 0)", [2, 2, NA]),
        ("9**9**9**9", np.inf),
    ],
)
def test_values_with_missing_ones(text, expected):
    np.testing.assert_allclose(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("__import__('os')", "there is no function '__import__'"),
        ("x.__class__", "is not known"),
        ("(x).__class__", "syntax is not valid"),
        ("np.log(x)", "bare names"),
        ("x[0]", "only finite numbers"),
        ("[y for y in x]", "only finite numbers"),
        ("(lambda: 1)()", "syntax is not valid"),
        ("f'{x}'", "only finite numbers"),
        ("(y := 1)", "only finite numbers"),
        ("lgo(x)", "Did you mean 'log'"),
        ("exp(x, 2)", "takes 1 values, not 2"),
        ("sum(x)", "only in an 'estimate'"),
        ("x = 1", "compare with =="),
        ("x # 2", "'#' is not allowed"),
        ("status + 1", "status is text"),
        ("status == 1", "status is text"),
        ("x == 'big'", "is text"),
        ("xx", "Did you mean 'x'"),
    ],
)
def test_refusals_give_the_remedy(text, remedy):
    with pytest.raises(ipm.ModelError, match=f"^place: .*{remedy}"):
        evaluate(text)


def test_limits():
    for text in ("1" + " + 1" * 200, "x" * 20_000):
        with pytest.raises(ipm.LimitError, match="Split it"):
            evaluate(text)


def test_aggregates_are_lifted_out():
    outer, inner = Expression.parse("sum(x) / mean(x * 2)", "place", aggregates=True).split_aggregates()
    assert [kind for kind, _ in inner.values()] == ["sum", "mean"]
    assert outer.evaluate(dict(zip(inner, (6.0, 3.0), strict=True))) == 2


FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} < {})", "({} == {})", "abs(-{} - {})", "max({}, {})"]
ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.5", "3"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=10,
)


@given(ARITHMETIC, st.floats(-9, 9), st.floats(-9, 9))
def test_arithmetic_is_pythons(text, a, b):
    expression = pickle.loads(pickle.dumps(Expression.parse(text, "place")))
    assert float(expression.evaluate({"a": a, "b": b})) == float(eval(text))


TOKENS = "x status `fec.seed` ` ' 'a' 1 1e999 ( ) [ ] , + - * ** / % < == and or not in where( log( fillna( isna("
TOKENS += " . \n \\ \0 é"


@given(st.lists(st.sampled_from(TOKENS.split(" ")), max_size=8).map(" ".join) | st.text(max_size=20))
def test_any_text_gives_an_array_or_our_own_error(text):
    try:
        assert isinstance(evaluate(text), np.ndarray)
    except ipm.IpmError as error:
        assert str(error).startswith("place: ")
