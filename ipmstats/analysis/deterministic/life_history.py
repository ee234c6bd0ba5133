"""The public ``LifeHistory``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.deterministic.cohort import Cohort, generation_times
from ipmstats.analysis.deterministic.starts import labels_of
from ipmstats.errors import AnalysisError, collect, warn
from ipmstats.model.keys import as_integer
from ipmstats.results import Block, Plottable


@dataclass(frozen=True, repr=False, eq=False)
class LifeHistory(Plottable):
    """What happens to a cohort under one kernel. ``Fit.life_history`` makes one.

    An individual has age 1 at its first census.

    Attributes
    ----------
    title : str
        The heading under which it prints, which says which kernel it is for.

    Examples
    --------
    >>> history = fit.life_history()
    >>> history.summary()
    >>> history.passage_time("size > 4")
    """

    _cohort: Cohort
    title: str

    @property
    def assumptions(self) -> str:
        """In words, how numbers of offspring are taken to vary, and what counts as reproducing."""
        return self._cohort.offspring.assumptions()

    def summary(self) -> pd.Series:
        """Tabulate R0, the generation times, lifespan, lifetime reproduction and first reproduction.

        Returns
        -------
        pandas.Series
            Each result under its name as a metric. One that is undefined is left out, with a warning that says why.
        """
        cohort = self._cohort
        groups: dict[str, Callable[[], dict[str, float]]] = {
            "R0": lambda: {"": cohort.kernel.next_generation[0]},
            "generation_time": functools.partial(generation_times, cohort.kernel),
            "lifespan": cohort.lifespan,
            "lifetime_reproduction": cohort.lifetime_reproduction,
            "first_reproduction": cohort.first_reproduction_moments,
        }
        values: dict[str, float] = {}
        for name, find in groups.items():
            try:
                values |= {f"{name}.{part}" if part else name: value for part, value in find().items()}
            except AnalysisError as error:
                warn(error.code, f"{name} is left out. {error}")
        return pd.Series(values, name="estimate", dtype=float).rename_axis("metric")

    def life_table(self, *, ages: int | None = None) -> pd.DataFrame:
        """Tabulate survivorship and fecundity by age.

        Parameters
        ----------
        ages : int, optional
            The number of ages. By default the table runs until fewer than 1 in 10,000 are alive, or for 1,000 ages.

        Returns
        -------
        pandas.DataFrame
            A row for each age from 1, with ``survivorship``, the share of the cohort still alive, and ``fecundity``,
            their mean number of offspring.
        """
        alive, offspring = self._cohort.life_table(ages if ages is None else as_integer(ages, "ages", least=1)).T
        columns = {"survivorship": alive, "fecundity": offspring / np.where(alive > 0, alive, np.nan)}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(alive) + 1, name="age"))

    def life_expectancy(self, *by: str) -> pd.Series:
        """Give the expected number of censuses still to be lived, the present one included.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        pandas.Series
            The life expectancy of a member of the cohort that is seen in each class.
        """
        cohort = self._cohort
        return labels_of(cohort.kernel).average(cohort.life_expectancy, cohort.years_lived, by, name="life_expectancy")

    def first_reproduction(self, *by: str, density: bool = False) -> pd.Series:
        """Give the distribution of the states in which individuals first reproduce.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The share in each class, of those that ever reproduce.
        """
        states = self._cohort.first_reproduction.states
        return labels_of(self._cohort.kernel).total(states, by, name="first_reproduction", density=density)

    def passage_time(self, to: str) -> pd.Series:
        """Find how likely an individual is to reach a stage or meet a condition, and how long that takes.

        Parameters
        ----------
        to : str
            A stage, or a condition on the states such as "size > 3".

        Returns
        -------
        pandas.Series
            The ``chance`` of ever doing so, and the ``mean`` and ``variance`` of the years that it takes those that do.
        """
        return pd.Series(self._cohort.passage(to), name=to)

    def _blocks(self) -> Sequence[Block]:
        with collect() as notices:
            table = self.summary().to_frame()
        return [self.title, table, self.assumptions, *(notice.message for notice in notices)]
