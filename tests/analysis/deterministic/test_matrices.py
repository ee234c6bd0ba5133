"""Matrix models."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ipmstats as ipm
from tests.analysis.deterministic.cases import eigen

from_matrices = ipm.Model.from_matrices
P, F = np.array([[0.1, 0], [0.5, 0.8]]), np.array([[0, 2.0], [0, 0]])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 4).flatmap(lambda n: arrays(float, (n, n), elements=st.floats(0.01, 5))))
def test_any_positive_matrix(matrix):
    kernel, (rate, w, v, _) = from_matrices(matrix).fit().kernel(), eigen(matrix)
    np.testing.assert_array_equal(kernel.matrix(), matrix)
    assert kernel.growth_rate == pytest.approx(rate)
    np.testing.assert_allclose(kernel.surface("sensitivity"), np.outer(v, w), rtol=1e-6)
    np.testing.assert_allclose(kernel.surface("elasticity"), np.outer(v, w) * matrix / rate, rtol=1e-6)


@pytest.mark.parametrize("metric", ["R0", "generation_time", "lifespan", "passage_time(to='stage2', start='stage1')"])
def test_an_unsplit_matrix_has_no_life_history(metric):
    with pytest.raises(ipm.AnalysisError, match="which entries are survival and which are births"):
        from_matrices(P + F).fit().evaluate(metric)


def test_an_unsplit_matrix_has_no_elasticity_to_births():
    fit = from_matrices(P + F).fit()
    assert not {"R0", "elasticity.births"} & set(fit.evaluate())
    with pytest.raises(ipm.AnalysisError, match="The part 'births' needs to know"):
        fit.kernel().path("births")
    with pytest.raises(ipm.AnalysisError, match="A simulation of individuals needs to know"):
        fit.simulate()


def test_yearly_matrices():
    fit = from_matrices(P, {2001: F, 2000.0: 3 * F}).fit()
    assert fit.years == ("2000", "2001")
    np.testing.assert_allclose(fit.kernel(2000).matrix(), P + 3 * F)
    np.testing.assert_allclose(fit.kernel().matrix(), P + 2 * F)
    for several in ([P + F, P + 3 * F], np.array([P + F, P + 3 * F])):
        np.testing.assert_allclose(from_matrices(several).fit().kernel(2).matrix(), P + 3 * F)
    assert from_matrices([P, P], F).fit().years == ("1", "2")


def test_labels_name_stages_and_parameters():
    names = ["1-2 cm", "adult"]
    fit = from_matrices(pd.DataFrame(P, names, names), F).fit()
    assert fit.kernel().stable_structure().index.tolist() == names
    assert fit.parameters["births_adult_to_1_2_cm"] == 2
    assert ipm.Model(**fit.model.to_dict()) == fit.model


@pytest.mark.parametrize(
    ("survival", "births", "stages", "message"),
    [
        ([[0.5, 0.1]], None, None, "must be square"),
        ([[0.5, 0.1], [0.2]], None, None, "square table of numbers"),
        ("matrix.csv", None, None, "square table of numbers"),
        ([], None, None, "must be square"),
        ({}, None, None, "at least one year"),
        (P, np.eye(3), None, "births: the matrix has 3 rows, but there are 2 stages"),
        (P, [F, -F], None, r"births\[2\]: the entry from 'stage2' to 'stage1' is -2"),
        (P * np.nan, F, None, "is nan"),
        (P + F, F, ["young", "old"], r"survival: the column of 'old' sums to 2\.8"),
        ([P, P], [F], None, "are not those of survival"),
        (P, F, ["a", "a"], "used twice"),
        (P, F, "ab", "list of names"),
        ([[0, 0], [0.5, 1]], None, None, "the row of 'stage1' is all 0"),
        (pd.DataFrame(P, ["a", "b"], ["b", "a"]), F, None, "must be labelled a, b, in that order"),
        (pd.DataFrame(P, ["a", "b"], ["a", "b"]), F, ["b", "a"], "in another order"),
    ],
)
def test_bad_matrices(survival, births, stages, message):
    with pytest.raises(ipm.ModelError, match=message):
        from_matrices(survival, births, stages=stages)


def test_too_many_entries():
    with pytest.raises(ipm.LimitError, match="more than 2,500 entries"):
        from_matrices(np.ones((51, 51)))
