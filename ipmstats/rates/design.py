"""Design matrices, for the rows of a table or for any grid. This is the only module that imports patsy."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.model.factors import Factor
from ipmstats.model.formula import Term, term_label
from ipmstats.model.operations import Operand
from ipmstats.model.smooths import is_smooth
from ipmstats.rates.bases import Basis
from ipmstats.rates.smooths import product_penalties

MAX_COEFFICIENTS = 1000


class Curve(NamedTuple):
    """One curve or surface of a smooth, which has one for each level of a ``by`` factor. See ``problem.Smooth``."""

    name: str
    columns: slice
    penalties: Array
    constraints: Array | None


@dataclass(frozen=True)
class _SmoothColumns:
    """The bases of a smooth's variables, and of its ``by``."""

    margins: tuple[Basis, ...]
    by: Basis | None

    @property
    def _first(self) -> int:
        """The constant column is dropped, unless a number multiplies it."""
        return int(self.by is None or self.by.levels is not None)

    def curves(self, name: str, start: int, place: str) -> list[Curve]:
        splines, levels = [basis.spline for basis in self.margins], self.by.levels if self.by else None
        names = [f"{name}[{level}]" for level in levels] if levels else [name]
        width = math.prod(spline.penalty.size for spline in splines) - self._first
        if start + width * len(names) > MAX_COEFFICIENTS:
            raise LimitError(f"{place}: {name} makes more than {MAX_COEFFICIENTS:,} coefficients. Give it a lower k.")
        penalties, constraints = product_penalties(splines)[:, self._first :], splines[0].constraints()
        constraints = None if constraints is None else constraints[:, self._first :]
        return [
            Curve(each, slice(start + i * width, start + (i + 1) * width), penalties, constraints)
            for i, each in enumerate(names)
        ]

    def matrix(self, values: Mapping[str, Operand]) -> Array:
        columns = tensor_product([basis.columns(values) for basis in self.margins])[..., self._first :]
        return columns if self.by is None else _interact(columns, self.by.columns(values, full=True))


@dataclass(frozen=True)
class Design:
    """The columns of a design matrix: their ``names``, and the term that each belongs to.

    ``products`` has an entry for each block of columns, which lists the bases that are multiplied to give it. Each
    basis comes with a flag that is true if all its levels are coded, and false if one is omitted. The columns of
    ``smooths`` follow those, and make up the ``curves``.
    """

    names: tuple[str, ...]
    terms: tuple[Term, ...]
    products: tuple[tuple[tuple[Basis, bool], ...], ...]
    smooths: tuple[_SmoothColumns, ...]
    curves: tuple[Curve, ...]

    @classmethod
    def build(cls, terms: Sequence[Term], bases: Mapping[Factor, Basis], place: str) -> Design:
        """Lay out the columns of these terms. Main effects come before interactions; otherwise the order is kept."""
        ordered = sorted((term for term in terms if not is_smooth(term)), key=len)
        categorical = {factor for term in ordered for factor in term if bases[factor].levels is not None}
        names: list[str] = []
        column_terms: list[Term] = []
        products = []
        for term, codings in zip(ordered, _codings(ordered, categorical, place), strict=True):
            for coding in codings:
                product = tuple((bases[factor], full) for factor, full in coding)
                parts = [[b.factor.label + suffix for suffix in b.suffixes(full)] for b, full in product]
                count = math.prod(map(len, parts))
                if len(names) + count > MAX_COEFFICIENTS:
                    raise _too_many_coefficients(place)
                names += [":".join(reversed(name)) or "Intercept" for name in itertools.product(*parts[::-1])]
                column_terms += [term] * count
                products.append(product)
        smooths, curves = [], []
        for term in filter(is_smooth, terms):
            margins = tuple(bases[factor] for factor in term if factor.smooth)
            smooths.append(_SmoothColumns(margins, None if term[-1].smooth else bases[term[-1]]))
            for curve in smooths[-1].curves(term_label(term), len(names), place):
                curves.append(curve)
                names += [f"{curve.name}[{j}]" for j in range(curve.penalties.shape[1])]
                column_terms += [term] * curve.penalties.shape[1]
        return cls(tuple(names), tuple(column_terms), tuple(products), tuple(smooths), tuple(curves))

    def matrix(self, values: Mapping[str, Operand], shape: tuple[int, ...] = ()) -> Array:
        """The columns on a last axis. The others are ``shape`` broadcast with the values that are used."""
        blocks = [
            functools.reduce(_interact, (basis.columns(values, full) for basis, full in product), np.ones(1))
            for product in self.products
        ]
        blocks += [smooth.matrix(values) for smooth in self.smooths]
        shape = np.broadcast_shapes(shape, *(block.shape[:-1] for block in blocks))
        blocks = [np.broadcast_to(block, (*shape, block.shape[-1])) for block in blocks]
        return np.concatenate(blocks, axis=-1) if blocks else np.zeros((*shape, 0))


def _too_many_coefficients(place: str) -> LimitError:
    return LimitError(
        f"{place}: more than {MAX_COEFFICIENTS:,} coefficients. Fit a column with many levels as a random "
        "effect, as in (1 | plant), and leave C() off one that is continuous."
    )


def tensor_product(columns: Sequence[Array]) -> Array:
    """The columns of a tensor product."""
    return functools.reduce(_interact, columns)


def _interact(left: Array, right: Array) -> Array:
    """Every product of a column of each, with the left one changing fastest."""
    product = right[..., :, None] * left[..., None, :]
    return product.reshape(*product.shape[:-2], left.shape[-1] * right.shape[-1])


def _codings(
    terms: Sequence[Term], categorical: Collection[Factor], place: str
) -> list[list[list[tuple[Factor, bool]]]]:
    """For each term, the products that code it with no redundant column.

    patsy works this out from stand-ins for the factors, so it never sees the user's text.
    """
    if not categorical:
        return [[[(factor, False) for factor in term]] for term in terms]
    if any(2 ** sum(factor in categorical for factor in term) > MAX_COEFFICIENTS for term in terms):
        raise _too_many_coefficients(place)
    import patsy

    factors = dict.fromkeys(factor for term in terms for factor in term)
    stand_ins = {factor: patsy.LookupFactor(f"x{i}") for i, factor in enumerate(factors)}
    originals = {stand_in: factor for factor, stand_in in stand_ins.items()}
    data = {s.name(): np.array(["a", "b"] if f in categorical else [0.0, 1.0]) for f, s in stand_ins.items()}
    patsy_terms = [patsy.Term([stand_ins[factor] for factor in term]) for term in terms]
    (info,) = patsy.design_matrix_builders([patsy_terms], lambda: iter([data]), patsy.EvalEnvironment([]))

    def is_full(product: patsy.SubtermInfo, stand_in: patsy.LookupFactor) -> bool:
        return stand_in in product.contrast_matrices and product.contrast_matrices[stand_in].matrix.shape[1] == 2

    return [
        [[(originals[s], is_full(product, s)) for s in product.factors] for product in info.term_codings[term]]
        for term in patsy_terms
    ]
