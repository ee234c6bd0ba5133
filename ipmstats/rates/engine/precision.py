"""The precision matrix H = A' W A + diag(prior) of the random effects, factored by blocks.

The factor with the most effects leads, and its part of H is block diagonal. It is eliminated level by
level, and leaves a small dense Schur complement for all the other effects::

    H = [[D, B], [B', C]]        E = D^-1 B        S = C - B' E
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrs
from scipy.sparse import csr_array

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.rates.engine.problem import RandomTerm

MOST_DENSE = 4_000
_CHUNK = 2_000_000  # Cells of E S^-1 that are held at once.


class Layout:
    """Where each effect lies in one vector u, and which cells of H are filled.

    The terms' design columns, Q in all, are taken in their own order. ``lead`` and ``rest`` divide them.
    """

    def __init__(self, terms: tuple[RandomTerm, ...]) -> None:
        owners = [term for term in terms for _ in range(term.design.shape[1])]
        alike = [
            [j for j, b in enumerate(owners) if a.levels == b.levels and np.array_equal(a.codes, b.codes)]
            for a in owners
        ]
        self.lead = max(alike, key=lambda group: len(group) * owners[group[0]].levels)
        self.rest = [j for j in range(len(owners)) if j not in self.lead]
        self.codes, self.levels = owners[self.lead[0]].codes, owners[self.lead[0]].levels
        self.size = self.split = self.levels * len(self.lead)
        self.slots = [np.empty(0, dtype=np.intp)] * len(owners)  # For each design column, by level.
        for place, j in enumerate(self.lead):
            self.slots[j] = np.arange(place, self.split, len(self.lead))
        for j in self.rest:
            self.slots[j] = self.size + np.arange(owners[j].levels)
            self.size += owners[j].levels
        self.dense = self.size - self.split
        if self.dense > MOST_DENSE:
            raise LimitError(
                f"Besides those of the largest grouping factor there are {self.dense:,} random effects, and "
                f"the limit is {MOST_DENSE:,}. Drop a random term, or use coarser groups."
            )
        self.columns = np.array([slots[term.codes] for slots, term in zip(self.slots, owners, strict=True)])
        if self.rest:
            self.others = self.columns[self.rest] - self.split
            cells, cell_of = np.unique(self.codes * self.dense + self.others, return_inverse=True)
            self.cell_of = cell_of.reshape(self.others.shape)  # The cell of B that each row adds to.
            self.cell_level, self.cell_other = np.divmod(cells, self.dense)
            self.starts = np.searchsorted(self.cell_level, np.arange(self.levels + 1))

    def to_rows(self, a: Array, u: Array) -> Array:
        """A u, where ``a`` (Q, n) holds the entries of A."""
        return a[0] * u[self.columns[0]] if len(a) == 1 else np.einsum("jn,jn->n", a, u[self.columns])

    def to_effects(self, a: Array, by_row: Array) -> Array:
        """A' times a vector."""
        return np.bincount(self.columns.ravel(), (a * by_row).ravel(), self.size)

    def sparse(self, cells: Array) -> Any:
        return csr_array((cells, self.cell_other, self.starts), shape=(self.levels, self.dense))


class Precision:
    """H, factored. Raises ``LinAlgError`` unless it is positive definite."""

    def __init__(self, layout: Layout, a: Array, curvature: Array, prior: Array) -> None:
        self._layout, self._a = layout, a
        q, split, dense = len(layout.lead), layout.split, layout.dense
        blocks = np.empty((layout.levels, q, q))
        weighted = a * curvature
        for s, j in enumerate(layout.lead):
            for t, k in enumerate(layout.lead[: s + 1]):
                blocks[:, s, t] = blocks[:, t, s] = np.bincount(layout.codes, weighted[j] * a[k], layout.levels)
            blocks[:, s, s] += prior[s:split:q]
        if q == 1:
            self.pivots, self._block_inverse = blocks.ravel(), 1 / blocks
        else:
            self.pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2).ravel() ** 2
            self._block_inverse = np.asarray(np.linalg.inv(blocks), dtype=float)
        if not self.pivots.min() > 0:
            raise np.linalg.LinAlgError
        if not layout.rest:
            return

        others, rest = layout.others, a[layout.rest]
        schur = np.diag(prior[split:])
        for j, column in zip(layout.rest, others, strict=True):
            cells = np.bincount((column * dense + others).ravel(), (weighted[j] * rest).ravel(), dense**2)
            schur += cells.reshape(dense, dense)
        b = np.array([np.bincount(layout.cell_of.ravel(), (weighted[j] * rest).ravel()) for j in layout.lead])
        self._e = np.einsum("cst,tc->sc", self._block_inverse[layout.cell_level], b)
        self._sparse_e = [layout.sparse(cells) for cells in self._e]
        for cells, e in zip(b, self._sparse_e, strict=True):
            schur -= (layout.sparse(cells).T @ e).toarray()
        self._root = np.linalg.cholesky(schur)
        self.pivots = np.concatenate([self.pivots, np.diagonal(self._root) ** 2])

    def solve(self, right: Array) -> Array:
        """H^-1 times a vector."""
        layout = self._layout
        top = right[: layout.split].reshape(layout.levels, -1)
        lead = np.einsum("lst,lt->ls", self._block_inverse, top)
        if not layout.rest:
            return lead.ravel()
        carried = np.einsum("sc,cs->c", self._e, top[layout.cell_level])
        rest = self._solve_schur(right[layout.split :] - np.bincount(layout.cell_other, carried, layout.dense))
        for s, e in enumerate(self._sparse_e):
            lead[:, s] -= e @ rest
        return np.concatenate([lead.ravel(), rest])

    def _solve_schur(self, right: Array) -> Array:
        return dpotrs(self._root.T, right)[0]

    def selected_inverse(self) -> tuple[Array, Array, Array]:
        """H^-1 where H is filled: the leading blocks, the cells of B (q, cells) and the dense part."""
        layout = self._layout
        if not layout.rest:
            return self._block_inverse, np.empty(0), np.empty(0)
        dense = np.ascontiguousarray(self._solve_schur(np.eye(layout.dense)))
        across = np.empty_like(self._e)
        stride = _CHUNK // layout.dense
        for low in range(0, layout.levels, stride):
            high = min(low + stride, layout.levels)
            cells = slice(layout.starts[low], layout.starts[high])
            for s, e in enumerate(self._sparse_e):
                product = (e if stride >= layout.levels else e[low:high]) @ dense
                across[s, cells] = -product[layout.cell_level[cells] - low, layout.cell_other[cells]]
        blocks = self._block_inverse.copy()
        for s, t in np.ndindex(blocks.shape[1:]):
            blocks[:, s, t] -= np.bincount(layout.cell_level, across[s] * self._e[t], layout.levels)
        return blocks, across, dense

    def reach(self) -> Array:
        """(Q, n): for each row a of A, the entries of H^-1 a at that row's own effects."""
        layout, a = self._layout, self._a
        blocks, across, dense = self.selected_inverse()
        reach = np.zeros_like(a)
        for s, j in enumerate(layout.lead):
            for t, k in enumerate(layout.lead):
                reach[j] += blocks[:, s, t][layout.codes] * a[k]
            for t, k in enumerate(layout.rest):
                shared = across[s][layout.cell_of[t]]
                reach[j] += shared * a[k]
                reach[k] += shared * a[j]
        for s, j in enumerate(layout.rest):
            for t, k in enumerate(layout.rest):
                reach[j] += dense[layout.others[s], layout.others[t]] * a[k]
        return reach
