"""Combinations of levels that an interaction needs and the fitted rows lack.

Such a cell has no coefficient, or else an arbitrary one, so nothing is predicted for it.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.model.factors import Factor
from ipmstats.model.operations import Operand
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.bases import Basis
from ipmstats.rates.design import MAX_COEFFICIENTS


class Cell(NamedTuple):
    """A level of each factor, by the factor's text, in the formula of a ``parameter``."""

    parameter: str
    levels: Mapping[str, str]


def _codes(basis: Basis, values: Mapping[str, Operand]) -> Array:
    return basis.columns(values, full=True).argmax(axis=-1)


def empty_cells(spec: RegressionSpec, bases: Mapping[Factor, Basis], columns: Mapping[str, Array]) -> list[Cell]:
    if any(":" in name for name in spec.fixed):  # The user may have given what the rows cannot.
        return []
    crossed = dict.fromkeys(
        (parameter, tuple(x for x in term if x in bases and bases[x].levels))
        for parameter, formula in spec.formulas.items()
        for term in formula.terms
    )
    cells = []
    for parameter, factors in crossed:
        levels = [bases[factor].levels or () for factor in factors]
        if len(factors) < 2 or math.prod(map(len, levels)) > 10 * MAX_COEFFICIENTS:  # So many will be refused.
            continue
        seen = np.zeros([len(each) for each in levels], dtype=bool)
        seen[tuple(_codes(bases[factor], columns) for factor in factors)] = True
        for cell in itertools.compress(itertools.product(*levels), ~seen.ravel()):
            cells.append(Cell(parameter, {factor.text: level for factor, level in zip(factors, cell, strict=True)}))
    return cells


def cells_reached(
    cells: Sequence[Cell], bases: Mapping[Factor, Basis], values: Mapping[str, Operand]
) -> Iterator[tuple[Cell, Array]]:
    """Each cell in which some of the values lie, with a mask of those."""
    by_text = {factor.text: basis for factor, basis in bases.items()}
    codes = {text: _codes(by_text[text], values) for text in {text for cell in cells for text in cell.levels}}
    for cell in cells:
        matches = (codes[text] == (by_text[text].levels or ()).index(level) for text, level in cell.levels.items())
        if (there := functools.reduce(np.logical_and, matches)).any():
            yield cell, there


def explain(cell: Cell, spec: RegressionSpec, year: str | None) -> str:
    """The cause and the remedy. ``year`` is the column of the year types."""
    names = {factor.text: factor.column or factor.label for factor in spec.factors}
    named = " and ".join(f"{names[text]} is {level}" for text, level in cell.levels.items())
    without = "".join(
        f", or list the years to use without {level}, as years = [...] under [environment]"
        for text, level in cell.levels.items()
        if names[text] == year
    )
    return (
        f"{spec.place}: there are no rows in which {named}, so {':'.join(cell.levels)} has no value there. "
        f"Write {' + '.join(cell.levels)} in place of the interaction{without}."
    )
