"""Year types drawn independently. A constant environment is the case of one type."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.base import Environment, YearSequence, of_year_types, run_length
from ipmstats.arrays import Array
from ipmstats.kernels.conditions import Conditions


@dataclass(frozen=True, eq=False)
class Independent(Environment):
    conditions: Conditions
    chances: Array

    @property
    def varies(self) -> bool:
        return bool(np.count_nonzero(self.chances) > 1)

    def describe(self) -> str:
        if not self.varies:
            return "The environment is constant."
        equal = "equal" if np.ptp(self.chances) < 1e-12 else "given"
        return f"Each year is drawn independently from {len(self.chances)} year types, with {equal} chances."

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        return self.conditions, self.chances

    def draw(self, parameters: Array, years: int | None, seed: int) -> YearSequence:
        bounds, years = np.cumsum(self.chances), run_length(years, self.chances)
        rows = np.searchsorted(bounds / bounds[-1], np.random.default_rng(seed).random(years), side="right")
        return of_year_types(self.conditions, rows, self.chances)

    def reweighted(self, counts: Array) -> Environment:
        held = self.conditions.chances * counts
        conditions = replace(self.conditions, chances=held / held.sum()) if held.any() else self.conditions
        chances = self.chances * counts[self.conditions.years] if self.varies else self.chances
        return Independent(conditions, chances / chances.sum())
