import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.model.expression import Expression, Node
from ipmstats.padrino.functions import fill
from ipmstats.padrino.r_syntax import Untranslatable, name, number, parse
from ipmstats.padrino.spelling import spell
from tests.padrino.databases import write


# The values are those that R prints.
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^-1 * 4", 2), ("2^3^2", 512), ("2 ** 3", 8), ("10 - 4 - 3", 3), ("12 / 3 / 2", 2),
        ("2 * 7 %% 4", 6), ("-7 %% 4", 1), ("7 %/% 2", 3), ("!1 == 2", 1), ("1 | 0 & 0", 1), ("(1 < 2) + (3 >= 3)", 2),
        ("1e-2 + .5 + 2L", 2.51), ("if (1 > 2) 3 else {4} + 1", 5), ("sign(-3) * trunc(-2.5)", 2), ("log(8, 2)", 3),
        ("round(1.26, 1)", 1.3), ("gamma(-0.5)", -3.5449077), ("pmin(3, 2, 5)", 2), ("plogis(1, 2, 3)", 0.4174298),
        ("pnorm(1, 2, 3)", 0.3694413), ("ifelse(TRUE, 1, log(-1))", 1), ("pexp(1, 2)", 0.8646647), ("2^-1^2", 0.5),
    ],
)  # fmt: skip
def test_an_expression_has_the_value_that_r_gives_it(text, expected):
    assert Expression.parse(spell(fill(text, name)), "here").evaluate({}) == pytest.approx(expected)


SYMBOLS = ["+", "-", "*", "/", "**", "%", "<", "==", "and", "or", "min"]
TREES = st.recursive(
    st.sampled_from([name("x"), *map(number, (-2, 0.5, 3, 1e-7, np.inf))]),
    lambda trees: (
        st.builds(Node, st.sampled_from(SYMBOLS), st.tuples(trees, trees), st.none())
        | st.builds(Node, st.sampled_from(["negative", "not", "exp"]), st.tuples(trees), st.none())
    ),
    max_leaves=8,
)


@given(TREES)
def test_a_tree_that_is_spelled_keeps_its_value(tree):
    values = {"x": np.array([-1.5, 0.0, 2.0])}
    spelled = Expression.parse(spell(tree), "here")
    np.testing.assert_array_equal(spelled.evaluate(values), Expression(tree, "", "").evaluate(values))


WORDS = [
    *"()[]+-*/^,=!:<&'",
    "z_1",
    "z_2",
    "d_z",
    "n_z_t",
    "g",
    "s",
    "0",
    "2",
    "sum(",
    "max(",
    "Norm(",
    "ifelse(",
    "c(",
]


@given(st.lists(st.sampled_from(WORDS), max_size=7).map(" ".join) | st.text(max_size=12))
def test_any_text_is_translated_or_refused(tmp_path_factory, text):
    with contextlib.suppress(ipm.ModelError, ipm.DataError):
        model = ipm.Model.from_padrino(write(tmp_path_factory.getbasetemp(), rates={"f": text}), "made1")
        assert float(model.fit().evaluate("lambda")) >= 0


@pytest.mark.parametrize("text", ["(" * 500 + "1" + ")" * 500, "1" + " + 1" * 500, "-" * 500 + "1", "x" * 20_000])
def test_an_expression_past_the_limits_is_refused(text):
    with pytest.raises(Untranslatable, match=r"deep|longer"):
        parse(text)
