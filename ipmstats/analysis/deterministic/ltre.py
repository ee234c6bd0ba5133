"""The public results of life table response experiments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ipmstats.analysis.deterministic.contributions import Contributions, variance_parts
from ipmstats.analysis.deterministic.starts import labels_of
from ipmstats.arrays import Array
from ipmstats.results import Block, Plottable


@dataclass(frozen=True, repr=False, eq=False)
class Ltre(Plottable):
    """A life table response experiment: why another fit's lambda differs from this one's.

    ``Fit.ltre(other)`` makes one.

    Examples
    --------
    >>> drought = fit.replace(scale={"survival": 0.9})
    >>> fit.ltre(drought).contributions
    """

    _contributions: Contributions
    _by: str

    @property
    def growth_rates(self) -> pd.Series:
        """Lambda of the "reference" fit and of the "other"."""
        rates = {"reference": self._contributions.reference.growth_rate, "other": self._contributions.other.growth_rate}
        return pd.Series(rates, name="lambda")

    @property
    def contributions(self) -> pd.Series:
        """The contribution of each rate or parameter. They sum to the other's lambda less the reference's."""
        return pd.Series(self._contributions.sums, name="contribution", dtype=float).rename_axis(self._by)

    def by_state(self, *by: str, density: bool = False) -> pd.DataFrame:
        """Split each contribution by the states that individuals are in this year.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.DataFrame
            A row for each class, and a column for each rate or parameter.
        """
        margin = labels_of(self._contributions.reference).margin(by)
        widths = margin.widths if density else 1.0
        columns = {name: margin.sum(cells) / widths for name, cells in self._contributions.terms.items()}
        return pd.DataFrame(columns, margin.index).rename_axis(columns=self._by)

    def _blocks(self) -> Sequence[Block]:
        reference, other = self.growth_rates
        return [
            "Life table response experiment",
            f"Lambda goes from {reference:.6g} to {other:.6g}, a change of {other - reference:+.6g}.",
            self.contributions.to_frame(),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class YearLtre(Plottable):
    """A life table response experiment across years: why lambda differs among them. ``Fit.ltre()`` makes one.

    Examples
    --------
    >>> years = fit.ltre()
    >>> years.contributions
    >>> years.variance
    """

    _years: Mapping[str, Contributions]
    _chances: Array
    _by: str

    @property
    def growth_rates(self) -> pd.Series:
        """Lambda of each year type that can occur."""
        rates = {year: found.other.growth_rate for year, found in self._years.items()}
        return pd.Series(rates, name="lambda").rename_axis("year")

    @property
    def contributions(self) -> pd.DataFrame:
        """A row for each year and a column for each term. A row sums to that year's lambda less the mean kernel's."""
        table = pd.DataFrame([found.sums for found in self._years.values()], list(self._years)).fillna(0.0)
        return table.rename_axis(index="year", columns=self._by)

    @property
    def variance(self) -> pd.Series:
        """Each contribution's covariance with lambda. They sum to the variance of lambda among years."""
        return pd.Series(variance_parts(self._years, self._chances), name="variance").rename_axis(self._by)

    def _blocks(self) -> Sequence[Block]:
        mean = next(iter(self._years.values())).reference.growth_rate
        return [
            "Life table response experiment across years",
            f"Contributions to each year's lambda, less the mean kernel's {mean:.6g}:",
            pd.concat([self.growth_rates, self.contributions], axis=1),
            f"Contributions to the variance of lambda among years, {self.variance.sum():.6g}:",
            self.variance.to_frame(),
        ]
