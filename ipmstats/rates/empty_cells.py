"""Combinations of levels that an interaction needs and the fitted rows lack."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.model.factors import Factor
from ipmstats.model.operations import Operand
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.bases import Basis
from ipmstats.rates.design import MAX_COEFFICIENTS

Cell = Mapping[str, str]  # A level of each factor, by the factor's text.


def _codes(basis: Basis, values: Mapping[str, Operand]) -> Array:
    return basis.columns(values, full=True).argmax(axis=-1)


def empty_cells(spec: RegressionSpec, bases: Mapping[Factor, Basis], columns: Mapping[str, Array]) -> list[Cell]:
    if any(":" in name for name in spec.fixed):  # The user may have given what the rows cannot.
        return []
    terms = (term for formula in spec.formulas.values() for term in formula.terms)
    crossed = dict.fromkeys(tuple(x for x in term if x in bases and bases[x].levels) for term in terms)
    cells = []
    for factors in (factors for factors in crossed if len(factors) > 1):
        levels = [bases[factor].levels or () for factor in factors]
        if np.prod([float(len(each)) for each in levels]) > 10 * MAX_COEFFICIENTS:  # The design will be refused.
            continue
        seen = np.zeros([len(each) for each in levels], dtype=bool)
        seen[tuple(_codes(bases[factor], columns) for factor in factors)] = True
        for cell in itertools.compress(itertools.product(*levels), ~seen.ravel()):
            cells.append({factor.text: level for factor, level in zip(factors, cell, strict=True)})
    return cells


def refuse_empty_cells(
    cells: Sequence[Cell], bases: Mapping[Factor, Basis], values: Mapping[str, Operand], year: str | None
) -> None:
    """Such a cell has no coefficient, or else an arbitrary one. ``year`` is the column of the year types."""
    by_text = {factor.text: basis for factor, basis in bases.items()}
    codes = {text: _codes(by_text[text], values) for text in {text for cell in cells for text in cell}}
    for cell in cells:
        there = np.broadcast_arrays(*(codes[x] == (by_text[x].levels or ()).index(cell[x]) for x in cell))
        if not np.all(there, axis=0).any():
            continue
        factors = [by_text[text].factor for text in cell]
        named = " and ".join(f"{factor.column or factor.label} is {cell[factor.text]}" for factor in factors)
        without = "".join(
            f", or list the years to use without {cell[factor.text]}, as years = [...] under [environment]"
            for factor in factors
            if year is not None and factor.column == year
        )
        raise ModelError(
            f"{factors[0].expression.place}: there are no rows in which {named}, so {':'.join(cell)} has no value "
            f"there, and the kernel needs one. Write {' + '.join(cell)} in place of the interaction{without}.",
            code="unfitted-level",
        )
