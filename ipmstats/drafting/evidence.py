"""Quick tests on ranks, which do not depend on the units or the scale of a measurement."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ipmstats.arrays import Array

# Many columns are tried, and rows of one individual are alike, so the evidence must be strong.
_CLEAR_Z, _CLEAR_CHANCE = 4.0, 1e-4
_FEWEST_PAIRS, _FEWEST_IN_A_GROUP, _SIZE_CLASSES = 5, 10, 10


class Correlation(NamedTuple):
    r: float
    n: int

    @property
    def positive(self) -> bool:
        """Whether it is above 0 beyond doubt."""
        return self.r * np.sqrt(self.n) > _CLEAR_Z

    @property
    def negative(self) -> bool:
        return self.r * np.sqrt(self.n) < -_CLEAR_Z


def ranks(values: Array) -> Array:
    """Ranks between 0 and 1. Missing values stay missing."""
    return pd.Series(values, dtype=float).rank(pct=True).to_numpy()


def share(rows: Array, among: Array, default: float = 0.0) -> float:
    """The share of the rows ``among`` that are also in ``rows``."""
    return float(np.count_nonzero(rows & among) / np.count_nonzero(among)) if among.any() else default


def correlation(a: Array, b: Array, given: Array | None = None) -> Correlation:
    """Over the rows that have every value. With ``given``, it is that of what a cubic in it leaves unexplained."""
    known = ~np.isnan(a + 0.0) & ~np.isnan(b + 0.0) & (True if given is None else ~np.isnan(given))
    pair = np.column_stack([a[known], b[known]]).astype(float)
    if len(pair) < _FEWEST_PAIRS:
        return Correlation(0.0, len(pair))
    basis = np.ones((len(pair), 1)) if given is None else np.vander(given[known], 4)
    left = pair - basis @ np.linalg.lstsq(basis, pair)[0]
    squares = (left**2).sum(axis=0)
    if (squares <= 1e-20 * (pair**2).sum(axis=0)).any():
        return Correlation(0.0, len(pair))
    return Correlation(float(left[:, 0] @ left[:, 1] / np.sqrt(squares.prod())), len(pair))


def within(groups: Array, values: Array) -> Array:
    """Each value less the mean of its group. ``groups`` are codes from -1 up."""
    known = ~np.isnan(values)
    totals = np.bincount(groups + 1, np.where(known, values, 0))
    return values - (totals / np.maximum(np.bincount(groups + 1, known), 1))[groups + 1]


def explained(groups: Array, values: Array) -> float:
    """The share of the variance of the values that lies among groups."""
    return 1 - float(np.var(within(groups, values)) / np.var(values)) if np.var(values) > 0 else 0.0


def group_effect(groups: Array, values: Array, sizes: Array | None = None) -> float:
    """The share of the variance that groups explain beyond size, by analysis of variance; 0 if it may be chance."""
    known = (groups >= 0) & ~np.isnan(values) & (True if sizes is None else ~np.isnan(sizes))
    codes, rows = pd.factorize(groups[known])[0], int(known.sum())
    levels = codes.max(initial=0) + 1
    if levels < 2 or rows < _FEWEST_IN_A_GROUP * levels:
        return 0.0
    classes = np.zeros(rows) if sizes is None else ranks(sizes[known]) * _SIZE_CLASSES * (1 - 1e-9)
    among = explained(codes, within(classes.astype(int), ranks(values[known])))
    ratio = among / (levels - 1) / (max(1 - among, 1e-12) / (rows - levels))
    return float((ratio - 1) * levels / rows) if fdtrc(levels - 1, rows - levels, ratio) < _CLEAR_CHANCE else 0.0
