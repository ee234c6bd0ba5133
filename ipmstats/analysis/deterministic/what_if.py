"""The public results of trying other values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import pandas as pd

from ipmstats.results import Block, Estimate, Plottable, Result

FitT = TypeVar("FitT")  # The public ``Fit``, which this folder may not import.


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Plottable):
    """Metrics at each of several values or levels of one input. ``Fit.sweep`` and ``Fit.by_level`` make one.

    Examples
    --------
    >>> fit.sweep("survival", [0.8, 0.9, 1.0], "lambda", scale=True).estimates
    """

    _name: str
    _rows: Sequence[tuple[object, Mapping[str, Estimate]]]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each value, and a column for each metric. It is NaN where the metric does not exist."""
        return self._table("estimate")

    @property
    def mc_se(self) -> pd.DataFrame:
        """The Monte Carlo errors, laid out as ``estimates``, with columns only for the metrics that have them."""
        return self._table("mc_se").dropna(axis="columns", how="all")

    def _table(self, field: str) -> pd.DataFrame:
        rows = [{name: getattr(value, field) for name, value in row.items()} for _, row in self._rows]
        index = pd.Index([value for value, _ in self._rows], name=self._name)
        return pd.DataFrame(rows, index, dtype=float).rename_axis(columns="metric")

    def _blocks(self) -> Sequence[Block]:
        return [f"Metrics by {self._name}", self.estimates]


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result, Generic[FitT]):
    """The value of an input at which a metric meets a target. ``Fit.solve`` makes one. It converts to a float.

    Attributes
    ----------
    value : float
        The value, or with ``scale=True`` the factor, that meets the target.
    fit : Fit
        The what-if that has this value.

    Examples
    --------
    >>> harvest = fit.solve("seeds", target=1, scale=True)
    >>> harvest.value, harvest.fit.evaluate("R0")
    """

    value: float
    fit: FitT
    _sentence: str

    def __float__(self) -> float:
        return self.value

    def _blocks(self) -> Sequence[Block]:
        return [self._sentence]
