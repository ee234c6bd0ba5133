"""The parameters of the joint likelihood, and the linear predictors that they give.

The search moves in coordinates x, in which each predictor's columns are orthonormal: ``theta = start + basis @ x``.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg
from scipy import sparse

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError
from ipmstats.rates.bases import label_groups, level_positions
from ipmstats.rates.regression import Regression
from ipmstats.rates.sample import MAX_CELLS, fixed_positions

MAX_PARAMETERS = 400
BY_MEAN = " by mu"  # Ends the name of the predictor that is a parameter's slope on the fitted mean.
_HIDDEN_WEIGHT = 1e-3  # Of the hidden states beside those that were seen, in making columns orthonormal.


@dataclass(frozen=True, eq=False)
class Effects:
    """Coordinates that are normal about 0: the random effects of one term, or the wiggles of one smooth.

    positions: (levels, terms) for random effects. penalties: (smoothing parameters, positions) for a smooth.
    sd: that of each coordinate, if it is given and not estimated.
    """

    positions: Array
    penalties: Array | None = None
    sd: float | None = None

    @property
    def start(self) -> Array:
        """Its spreads are the entries of a Cholesky factor, or for a smooth an SD for each penalty."""
        if self.sd is not None:
            return np.zeros(0)
        if self.penalties is not None:
            return np.full(len(self.penalties), 0.3)
        return 0.3 * np.eye(self.positions.shape[1])[np.tril_indices(self.positions.shape[1])]

    def factor(self, spreads: Array) -> Array:
        factor = np.zeros((self.positions.shape[1],) * 2)
        factor[np.tril_indices(len(factor))] = spreads
        return factor

    def root(self, spreads: Array) -> Array:
        """The matrix that turns standard normals into these coordinates."""
        if self.sd is not None:
            return self.sd * np.eye(len(self.positions))
        if self.penalties is not None:
            return np.diag((1 / np.maximum(spreads**2, 1e-16) @ self.penalties) ** -0.5)
        if self.positions.shape[1] == 1:  # The usual case, for which kron is most of the cost of a refit.
            return spreads[0] * np.eye(len(self.positions))
        return np.kron(np.eye(len(self.positions)), self.factor(spreads))


@dataclass(frozen=True, eq=False)
class Part:
    """Where one regression's parameters lie. ``effects`` has one for each of its random terms."""

    regression: Regression
    coefficients: Array
    levels: Mapping[str, tuple[str, ...]]
    effects: Sequence[Effects]

    def modes(self, term: int, levels: Sequence[str]) -> Array:
        """(levels, terms): the positions of these levels' effects."""
        return self.effects[term].positions[level_positions(levels, self.levels[self.regression.random[term].group])]

    @property
    def places(self) -> Array:
        """For each of the regression's own parameters, its position; -1 for an SD or a correlation."""
        regression = self.regression
        spreads = np.full(regression.estimate_count - len(self.coefficients), -1)
        kept = ((k, part.group) for k, part in enumerate(regression.random) if part.modes is not None)
        return np.concatenate(
            [self.coefficients, spreads, *(self.modes(k, regression.kept[g]).ravel() for k, g in kept)]
        )


@dataclass(eq=False)
class Predictor:
    """A linear predictor at some sites, of which the first ``seen`` are states that were observed.

    scale: the change in it that matters. blocks: its columns, each with the positions of their parameters.
    """

    seen: int
    offset: Array
    scale: float = 1.0
    blocks: list[tuple[Array, sparse.csr_array]] = field(default_factory=list)

    def matrix(self, size: int) -> sparse.csr_array:
        if not self.blocks:
            return sparse.csr_array((len(self.offset), size))
        joined = sparse.coo_array(sparse.hstack([block for _, block in self.blocks]))
        positions = np.concatenate([own for own, _ in self.blocks])
        return sparse.csr_array((joined.data, (joined.row, positions[joined.col])), (len(self.offset), size))


class Parameters:
    """Built up by adding regressions and further columns.

    fixed_effects, and the positions in ``effects``: the coordinates that are estimated.
    redundant: the coefficients that are combinations of earlier ones, and are held at 0.
    empty: those whose column is 0 at every site. null: for each of both, a change of theta that alters no predictor.
    """

    def __init__(self, place: str) -> None:
        self._place = place
        self.start, self.basis = np.zeros(0), np.zeros((0, 0))
        self.predictors: dict[str, Predictor] = {}
        self.fixed_effects: list[int] = []
        self.redundant: list[int] = []
        self.empty: list[int] = []
        self.null: list[tuple[Array, Array]] = []
        self.effects: list[Effects] = []

    def __len__(self) -> int:
        return len(self.start)

    def copy(self) -> Parameters:
        """One to which shifts can be added without changing this."""
        found = copy.copy(self)
        found.predictors = {name: replace(each, blocks=list(each.blocks)) for name, each in self.predictors.items()}
        return found

    def theta(self, x: Array) -> Array:
        return self.start + self.basis @ x

    def undetermined(self, matrix: sparse.csr_array) -> Array:
        """The rows of a design that need a coefficient which is redundant or empty."""
        found = np.zeros(matrix.shape[0], dtype=bool)
        for positions, change in self.null:
            found |= np.abs(matrix[:, positions] @ change) > 1e-6 * (abs(matrix[:, positions]) @ np.abs(change)) + 1e-9
        return found

    def _new(self, count: int) -> Array:
        if len(self) + count > MAX_PARAMETERS:
            raise LimitError(
                f"{self._place}: survival, growth and detection would have over {MAX_PARAMETERS} coefficients and "
                "random effects between them, which is the limit. Remove any effect of the individual, and merge plots."
            )
        self.start, self.basis = np.append(self.start, np.zeros(count)), np.pad(self.basis, (0, count))
        return np.arange(len(self) - count, len(self))

    def add_regression(
        self,
        name: str,
        regression: Regression,
        sites: Mapping[str, Array],
        shape: tuple[int, int],
        start: Array,
        scales: Mapping[str, float],
    ) -> Part:
        """A predictor NAME.PARAMETER for each parameter. ``shape`` counts the sites that were seen, and all."""
        (seen, count), spec = shape, regression.spec
        if count * regression.estimate_count > MAX_CELLS:
            raise LimitError(
                f"{spec.place}: unseen individuals have too many different combinations of covariates. Round any "
                "covariate that is measured on individuals."
            )
        for curve in (curve for curve in regression.curves if curve.constraints is not None):
            raise ModelError(f"{spec.place}: with detection, {curve.name} cannot be monotone. Use a plain smooth.")
        coefficients, held = self._new(regression.coefficient_count), fixed_positions(regression)
        self.start[coefficients] = np.nan_to_num(start[: len(coefficients)])
        self.start[coefficients[list(held)]] = list(held.values())
        levels = {group: label_groups([sites[x] for x in names])[0] for group, names in spec.group_columns.items()}
        effects = [
            Effects(self._new(len(levels[term.group]) * len(term.design.names)).reshape(len(levels[term.group]), -1))
            for term in regression.random
        ]
        part = Part(regression, coefficients, levels, effects)
        self.effects += effects
        wiggles = {
            curve.columns.start + j for curve in regression.curves for j in np.flatnonzero(curve.penalties.any(axis=0))
        }
        for parameter, predictor in predictors_at(part, sites, count).items():
            predictor.seen, predictor.scale = seen, scales.get(parameter, 1.0)
            self.predictors[f"{name}.{parameter}"] = predictor
            (positions, block), *random = predictor.blocks
            own = positions - coefficients[0]
            plain = ~np.isin(own, [*held, *wiggles])
            plain &= own != (regression.linear[parameter].mu_column if parameter in regression.linear else None)
            self._make_orthonormal(predictor, positions[plain], block[:, plain].toarray())
            for j in np.flatnonzero(np.isin(own, list(wiggles - held.keys()))):
                self.start[positions[j]] = 0.0
                self.basis[positions[j], positions[j]] = predictor.scale / _size(block[:, [j]])
            for modes, columns in random:
                width = next(x.positions.shape[1] for x in effects if x.positions[0, 0] == modes[0])
                for term in range(width):
                    self.basis[modes[term::width], modes[term::width]] = predictor.scale / _size(
                        columns[:, term::width]
                    )
        for curve in regression.curves:
            positions = coefficients[curve.columns]
            penalties = curve.penalties * self.basis[positions, positions] ** 2
            own, penalties = penalties.any(axis=0), penalties[penalties.any(axis=1)]
            if own.any():
                least = np.where(penalties > 0, penalties, np.inf).min(axis=1, keepdims=True)
                self.effects.append(Effects(positions[own], (penalties / least)[:, own]))
        return part

    def add_columns(self, name: str, columns: Array, start: Array | float = 0.0) -> Array:
        """Further coefficients of a predictor, and their positions."""
        predictor, positions = self.predictors[name], self._new(columns.shape[1])
        predictor.blocks.append((positions, sparse.csr_array(columns)))
        self.start[positions] = start
        self._make_orthonormal(predictor, positions, columns)
        return positions

    def add_shifts(self, name: str, columns: Array) -> Array:
        """Further coefficients of a predictor, which stay at 0 unless they are freed."""
        predictor, count = self.predictors[name], columns.shape[1]
        self.start, self.basis = np.append(self.start, np.zeros(count)), np.pad(self.basis, (0, count))
        positions = np.arange(len(self) - count, len(self))
        predictor.blocks.append((positions, sparse.csr_array(columns, dtype=float)))
        self.basis[positions, positions] = predictor.scale
        return positions

    def _make_orthonormal(self, predictor: Predictor, positions: Array, columns: Array) -> None:
        if not len(positions):
            return
        seen, hidden = predictor.seen, len(columns) - predictor.seen
        weights = np.repeat([1 / max(seen, 1), _HIDDEN_WEIGHT / max(hidden, 1)], [seen, hidden])
        factor = _triangular_factor(columns * np.sqrt(weights)[:, None])
        kept: list[int] = []
        for j, column in enumerate(factor.T):
            earlier = np.linalg.qr(factor[:, kept])[0]
            if np.linalg.norm(column - earlier @ (earlier.T @ column)) > 1e-10 * np.linalg.norm(column):
                kept.append(j)
            else:
                (self.redundant if column.any() else self.empty).append(int(positions[j]))
                self.null.append((positions[[j, *kept]], np.append(-1, np.linalg.lstsq(factor[:, kept], column)[0])))
                self.start[positions[j]] = 0.0
        inverse = scipy.linalg.solve_triangular(_triangular_factor(factor[:, kept]), np.eye(len(kept)))
        self.basis[np.ix_(positions[kept], positions[kept])] = predictor.scale * inverse
        self.fixed_effects += positions[kept].tolist()

    def values(self, part: Part, theta: Array, spreads: Mapping[Effects, Array]) -> Array:
        """A regression's own parameters, in its order."""
        values = theta[part.places]
        for term, effects in zip(part.regression.random, part.effects, strict=True):
            factor = self.basis[effects.positions[0], effects.positions[0]][:, None] * effects.factor(spreads[effects])
            covariance = factor @ factor.T
            values[term.sds] = sds = np.sqrt(np.diag(covariance))
            pairs = itertools.combinations(range(len(sds)), 2)
            values[term.correlations] = [covariance[i, j] / (sds[i] * sds[j] or np.inf) for i, j in pairs]
        return values


def predictors_at(part: Part, sites: Mapping[str, Array], count: int) -> dict[str, Predictor]:
    """A regression's predictors at any sites. A level of a group that it never met has no effect."""
    regression, found = part.regression, {}
    with np.errstate(all="ignore"):
        design = regression.design(sites)

    def by_site(matrix: Array) -> Array:
        return np.broadcast_to(matrix, (count, matrix.shape[-1]))

    for name, linear in regression.linear.items():
        found[name] = Predictor(count, np.zeros(count) + design.offsets.get(name, 0.0))
        positions = part.coefficients[linear.coefficients]
        found[name].blocks.append((positions, sparse.csr_array(by_site(design.fixed[name]))))
        if linear.mu_column is not None:
            found[name + BY_MEAN] = Predictor(count, np.zeros(count))
            found[name + BY_MEAN].blocks.append((positions[[linear.mu_column]], sparse.csr_array(np.ones((count, 1)))))
    taken = dict.fromkeys(part.levels, 0)
    for term, effects in zip(regression.random, part.effects, strict=True):
        labels, codes = label_groups([sites[name] for name in regression.spec.group_columns[term.group]])
        level, width = level_positions(labels, part.levels[term.group])[codes], effects.positions.shape[1]
        taken[term.group] += width
        columns = by_site(design.random[term.group][..., taken[term.group] - width : taken[term.group]])
        rows = np.flatnonzero(level >= 0)
        cells = np.repeat(rows, width), (level[rows, None] * width + np.arange(width)).ravel()
        block = sparse.csr_array((columns[rows].ravel(), cells), (count, effects.positions.size))
        found[term.parameter].blocks.append((effects.positions.ravel(), block))
    return found


def _triangular_factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _size(columns: sparse.csr_array) -> float:
    """The root mean square of the entries that are not 0."""
    return float(np.sqrt(np.mean(columns.data**2))) if columns.nnz else 1.0
