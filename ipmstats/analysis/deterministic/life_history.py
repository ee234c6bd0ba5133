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
    """What happens to a cohort. An individual has age 1 at its first census. ``Fit.life_history`` makes one."""

    _cohort: Cohort
    title: str

    @property
    def assumptions(self) -> str:
        """How numbers of offspring are taken to vary, and what counts as reproducing."""
        return self._cohort.offspring.assumptions()

    def summary(self) -> pd.Series:
        """Each result, under its name as a metric. One that is undefined is left out, with a warning that says why."""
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
        """By age: ``survivorship``, the share still alive, and ``fecundity``, their mean number of offspring."""
        alive, offspring = self._cohort.life_table(ages if ages is None else as_integer(ages, "ages", least=1)).T
        columns = {"survivorship": alive, "fecundity": offspring / np.where(alive > 0, alive, np.nan)}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(alive) + 1, name="age"))

    def life_expectancy(self, *by: str) -> pd.Series:
        """The censuses still to be lived, this one included, by a member of the cohort that is seen in each class."""
        cohort = self._cohort
        return labels_of(cohort.kernel).average(cohort.life_expectancy, cohort.years_lived, by, name="life_expectancy")

    def first_reproduction(self, *by: str, density: bool = False) -> pd.Series:
        """The states in which individuals first reproduce, as shares of those that ever do."""
        states = self._cohort.first_reproduction.states
        return labels_of(self._cohort.kernel).total(states, by, name="first_reproduction", density=density)

    def passage_time(self, to: str) -> pd.Series:
        """The ``chance`` of ever reaching a stage or meeting a condition, such as "size > 3", and the ``mean`` and
        ``variance`` of the years that it takes those that do.
        """
        return pd.Series(self._cohort.passage(to), name=to)

    def _blocks(self) -> Sequence[Block]:
        with collect() as notices:
            table = self.summary().to_frame()
        return [self.title, table, self.assumptions, *(notice.message for notice in notices)]
