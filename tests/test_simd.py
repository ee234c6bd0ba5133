"""The vector arithmetic against NumPy, at lengths on each side of its vectors and tiles."""

import numba
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ipmstats.simd import add_outer, add_product, distance, matmul, row, weighted_dot

MARGIN = 9


@numba.njit
def products(x, matrix, y, out, outer):
    m, i, j = len(x), len(matrix), matrix.shape[1]
    matmul(row(out, MARGIN), row(x, 0), row(matrix, 0), m, i, j)
    add_outer(row(outer, MARGIN), row(x, 0), row(y, 0), m, i, j)


@numba.njit
def sums(n, x, y, out):
    add_product(row(out, MARGIN), n, 2.0, row(x, 0), row(y, 0))
    return weighted_dot(n, row(x, 0), row(x, 0), row(y, 0)), distance(n, row(x, 0), row(y, 0))


def within_margins(inside):
    return np.pad(np.ravel(inside), MARGIN, constant_values=7.0)


@settings(deadline=None, derandomize=True, max_examples=150)
@given(st.integers(1, 14), st.integers(1, 14), st.integers(1, 70))
@example(3, 5, 300)
@example(6, 6, 300)
def test_matrix_products_are_right_and_write_nothing_outside(m, i, j):
    x, matrix, y, old = map(np.random.default_rng(0).standard_normal, [(m, i), (i, j), (m, j), (i, j)])
    out, outer = within_margins(np.full((m, j), np.nan)), within_margins(old)
    products(x, matrix, y, out, outer)
    np.testing.assert_allclose(out, within_margins(x @ matrix), atol=1e-13)
    np.testing.assert_allclose(outer, within_margins(old + x.T @ y), atol=1e-13)


def test_sums_take_each_entry_once():
    x, y = np.random.default_rng(0).standard_normal((2, 90))
    for n in range(80):
        out = within_margins(np.ones(n))
        expected = (x * x * y)[:n].sum(), np.abs(x - y)[:n].sum()
        np.testing.assert_allclose(sums(n, x, y, out), expected, atol=1e-12)
        np.testing.assert_allclose(out, within_margins(1 + 2 * (x * y)[:n]), atol=1e-14)
