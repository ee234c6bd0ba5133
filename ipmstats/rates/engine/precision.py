"""The precision matrix H = A' W A + diag(prior) of the random effects, factored by blocks.

The grouping factor with the most effects comes first, and its part D of H is block diagonal. It is eliminated
level by level, and leaves a small dense Schur complement S for all the other effects::

    H = [[D, B], [B', C]]        E = D^-1 B        S = C - B' E
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrs
from scipy.sparse import csr_array

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.rates.engine.problem import RandomTerm

MOST_DENSE = 4_000
_CHUNK = 2_000_000  # Cells of E S^-1 that are held at once.


class EffectLayout:
    """Where each effect lies in one vector u, and which cells of H are filled.

    The terms have Q design columns in all. ``block_columns`` are those of the largest grouping factor, whose
    ``n_block`` effects come first in u. ``dense_columns`` are the others, which have ``n_dense`` effects.
    ``predictors`` has the predictor that each column adds to. All are among the first ``depth``.
    """

    def __init__(self, terms: tuple[RandomTerm, ...]) -> None:
        column_terms = [term for term in terms for _ in range(term.design.shape[1])]
        self.predictors = np.array([term.predictor for term in column_terms])
        self.depth = int(self.predictors.max()) + 1
        same_groups = [
            [j for j, b in enumerate(column_terms) if a.levels == b.levels and np.array_equal(a.codes, b.codes)]
            for a in column_terms
        ]
        self.block_columns = max(same_groups, key=lambda group: len(group) * column_terms[group[0]].levels)
        self.dense_columns = [j for j in range(len(column_terms)) if j not in self.block_columns]
        self.codes, self.levels = column_terms[self.block_columns[0]].codes, column_terms[self.block_columns[0]].levels
        self.size = self.n_block = self.levels * len(self.block_columns)
        self.slots = [np.empty(0, dtype=np.intp)] * len(column_terms)  # For each design column, by level.
        for place, j in enumerate(self.block_columns):
            self.slots[j] = np.arange(place, self.n_block, len(self.block_columns))
        for j in self.dense_columns:
            self.slots[j] = self.size + np.arange(column_terms[j].levels)
            self.size += column_terms[j].levels
        self.n_dense = self.size - self.n_block
        if self.n_dense > MOST_DENSE:
            raise LimitError(
                f"Besides those of the largest grouping factor there are {self.n_dense:,} random effects, and "
                f"the limit is {MOST_DENSE:,}. Drop a random term, or use coarser groups."
            )
        self.columns = np.array([slots[term.codes] for slots, term in zip(self.slots, column_terms, strict=True)])
        if self.dense_columns:
            self.dense_slots = self.columns[self.dense_columns] - self.n_block
            cells, cell_of = np.unique(self.codes * self.n_dense + self.dense_slots, return_inverse=True)
            self.cell_of = cell_of.reshape(self.dense_slots.shape)  # The cell of B that each row adds to.
            self.cell_level, self.cell_slot = np.divmod(cells, self.n_dense)
            self.starts = np.searchsorted(self.cell_level, np.arange(self.levels + 1))

    def to_rows(self, a: Array, u: Array) -> Array:
        """A u as (depth, n), where ``a`` (Q, n) holds the entries of A."""
        if self.depth > 1:
            return self.by_predictor(a * u[self.columns])
        return (a[0] * u[self.columns[0]] if len(a) == 1 else np.einsum("jn,jn->n", a, u[self.columns]))[None]

    def by_predictor(self, by_column: Array) -> Array:
        """From (Q, ...) to (depth, ...), by summing each predictor's columns."""
        return np.array([by_column[self.predictors == k].sum(axis=0) for k in range(self.depth)])

    def by_column(self, by_predictor: Array) -> Array:
        """For each of the Q columns its predictor's entry, or one entry that serves them all."""
        return by_predictor[self.predictors] if self.depth > 1 else by_predictor[:1]

    def added(self, eta: list[Array], a: Array, u: Array) -> list[Array]:
        """The predictors with the effects added."""
        return [*map(np.add, eta, self.to_rows(a, u)), *eta[self.depth :]]

    def to_effects(self, a: Array, by_row: Array) -> Array:
        """A' times a vector for each predictor."""
        return np.bincount(self.columns.ravel(), (a * self.by_column(by_row)).ravel(), self.size)

    def sparse(self, cells: Array) -> csr_array:
        """The sparse matrix that has the pattern of B and these values in its filled cells."""
        return csr_array((cells, self.cell_slot, self.starts), shape=(self.levels, self.n_dense))


class Precision:
    """H, factored. ``curvature`` is W, as (depth, depth, n). Raises ``LinAlgError`` unless H is positive definite."""

    def __init__(self, layout: EffectLayout, a: Array, curvature: Array, prior: Array) -> None:
        self._layout, self._a = layout, a
        q, n_block, n_dense = len(layout.block_columns), layout.n_block, layout.n_dense
        blocks = np.empty((layout.levels, q, q))
        weighted = a[:, None] * layout.by_column(curvature)
        for s, j in enumerate(layout.block_columns):
            for t, k in enumerate(layout.block_columns[: s + 1]):
                products = weighted[j, layout.predictors[k]] * a[k]
                blocks[:, s, t] = blocks[:, t, s] = np.bincount(layout.codes, products, layout.levels)
            blocks[:, s, s] += prior[s:n_block:q]
        if q == 1:
            self.pivots, self._block_inverse = blocks.ravel(), 1 / blocks
        else:
            self.pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2).ravel() ** 2
            self._block_inverse = np.asarray(np.linalg.inv(blocks), dtype=float)
        if not self.pivots.min() > 0:
            raise np.linalg.LinAlgError
        if not layout.dense_columns:
            return

        dense_slots, dense_entries = layout.dense_slots, a[layout.dense_columns]
        schur = np.diag(prior[n_block:])
        weighted = weighted[:, layout.predictors[layout.dense_columns]] if layout.depth > 1 else weighted
        for j, column in zip(layout.dense_columns, dense_slots, strict=True):
            cells = np.bincount(
                (column * n_dense + dense_slots).ravel(), (weighted[j] * dense_entries).ravel(), n_dense**2
            )
            schur += cells.reshape(n_dense, n_dense)
        b = np.array(
            [np.bincount(layout.cell_of.ravel(), (weighted[j] * dense_entries).ravel()) for j in layout.block_columns]
        )
        self._e = np.einsum("cst,tc->sc", self._block_inverse[layout.cell_level], b)
        self._sparse_e = [layout.sparse(cells) for cells in self._e]
        for cells, e in zip(b, self._sparse_e, strict=True):
            schur -= (layout.sparse(cells).T @ e).toarray()
        self._root = np.linalg.cholesky(schur)
        self.pivots = np.concatenate([self.pivots, np.diagonal(self._root) ** 2])

    def solve(self, right: Array) -> Array:
        """H^-1 times a vector."""
        layout = self._layout
        top = right[: layout.n_block].reshape(layout.levels, -1)
        block_part = np.einsum("lst,lt->ls", self._block_inverse, top)
        if not layout.dense_columns:
            return block_part.ravel()
        carried = np.einsum("sc,cs->c", self._e, top[layout.cell_level])
        dense_part = self._solve_schur(right[layout.n_block :] - np.bincount(layout.cell_slot, carried, layout.n_dense))
        for s, e in enumerate(self._sparse_e):
            block_part[:, s] -= e @ dense_part
        return np.concatenate([block_part.ravel(), dense_part])

    def _solve_schur(self, right: Array) -> Array:
        return dpotrs(self._root.T, right)[0]

    def selected_inverse(self) -> tuple[Array, Array, Array]:
        """H^-1 where H is filled: the leading blocks, the cells of B (q, cells) and the dense part."""
        layout = self._layout
        if not layout.dense_columns:
            return self._block_inverse, np.empty(0), np.empty(0)
        dense = np.ascontiguousarray(self._solve_schur(np.eye(layout.n_dense)))
        off_diagonal = np.empty_like(self._e)
        stride = _CHUNK // layout.n_dense
        for low in range(0, layout.levels, stride):
            high = min(low + stride, layout.levels)
            cells = slice(layout.starts[low], layout.starts[high])
            for s, e in enumerate(self._sparse_e):
                product = (e if stride >= layout.levels else e[low:high]) @ dense
                off_diagonal[s, cells] = -product[layout.cell_level[cells] - low, layout.cell_slot[cells]]
        blocks = self._block_inverse.copy()
        for s, t in np.ndindex(blocks.shape[1:]):
            blocks[:, s, t] -= np.bincount(layout.cell_level, off_diagonal[s] * self._e[t], layout.levels)
        return blocks, off_diagonal, dense

    def solve_rows(self) -> Array:
        """(depth, Q, n): for each predictor's row a of A, the entries of H^-1 a at that row's own effects."""
        layout, a = self._layout, self._a
        blocks, off_diagonal, dense = self.selected_inverse()
        solved, own = np.zeros((layout.depth, *a.shape)), layout.predictors
        for s, j in enumerate(layout.block_columns):
            for t, k in enumerate(layout.block_columns):
                solved[own[k], j] += blocks[:, s, t][layout.codes] * a[k]
            for t, k in enumerate(layout.dense_columns):
                shared = off_diagonal[s][layout.cell_of[t]]
                solved[own[k], j] += shared * a[k]
                solved[own[j], k] += shared * a[j]
        for s, j in enumerate(layout.dense_columns):
            for t, k in enumerate(layout.dense_columns):
                solved[own[k], j] += dense[layout.dense_slots[s], layout.dense_slots[t]] * a[k]
        return solved
