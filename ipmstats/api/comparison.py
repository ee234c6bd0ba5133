"""The public ``RateComparison``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ipmstats.fitted import candidates
from ipmstats.rates.comparison import Comparison
from ipmstats.results import Block, Result, unwrap

if TYPE_CHECKING:
    from ipmstats.api.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class RateComparison(Result):
    """The candidates for one rate, best first by AIC. ``Fit.compare`` makes one.

    Examples
    --------
    >>> comparison = fit.compare("growth", submodels=True)
    >>> comparison.table
    >>> comparison.best().evaluate("lambda")
    """

    _comparison: Comparison
    _fit: Fit

    @property
    def name(self) -> str:
        """The rate's name."""
        return self._comparison.name

    @property
    def n(self) -> int:
        """The number of rows, which are the same for every candidate."""
        return self._comparison.n

    @property
    def dropped(self) -> int:
        """The number of rows that some candidates could have used and others could not."""
        return self._comparison.dropped

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, with its AIC and Akaike weight, and a column for each metric asked for."""
        return self._comparison.table

    def best(self) -> Fit:
        """Take the candidate with the least AIC.

        Returns
        -------
        Fit
            The fit with that candidate as the rate.
        """
        return self.choose(0)

    def choose(self, position: int) -> Fit:
        """Take one candidate.

        Parameters
        ----------
        position : int
            Its row in ``table``, from 0.

        Returns
        -------
        Fit
            The fit with that candidate as the rate, on the rows that were compared.
        """
        return type(self._fit)(candidates.with_candidate(unwrap(self._fit), self._comparison, position))

    def average(self) -> Fit:
        """Average the candidates by Akaike weight, leaving out those with a weight under 0.001.

        Returns
        -------
        Fit
            A kernel is linear in each rate, so this fit's is the weighted mean of the candidates' kernels.
        """
        return type(self._fit)(candidates.with_average(unwrap(self._fit), self._comparison))

    def _blocks(self) -> Sequence[Block]:
        return self._comparison.describe()
