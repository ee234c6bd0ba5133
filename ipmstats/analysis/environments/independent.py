"""Year types drawn independently. A constant environment is the case of one type."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.base import DEFAULT_YEARS, Environment, Years
from ipmstats.errors import warn
from ipmstats.kernels.conditions import Conditions
from ipmstats.results import Array

_VISITS = 30
_MOST_DEFAULT_YEARS = 200_000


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

    def draw(self, parameters: Array, years: int | None, seed: int) -> Years:
        if years is None:
            rarest = self.chances[self.chances > 0].min()
            years = min(max(DEFAULT_YEARS, math.ceil(_VISITS / rarest)), _MOST_DEFAULT_YEARS)
        bounds = np.cumsum(self.chances)
        rows = np.searchsorted(bounds / bounds[-1], np.random.default_rng(seed).random(years), side="right")
        burn_in = min(years // 10, 1000)
        missed = self.chances[np.bincount(rows[burn_in:], minlength=len(self.chances)) == 0].sum()
        if missed > 0:
            warn(
                "rare-year",
                f"Year types with a chance of {missed:.2g} in all never came up in {years:,} years, so the result "
                "leaves them out. Ask for more years.",
            )
        return Years(self.conditions, rows, burn_in, self.chances)

    def reweighted(self, counts: Array) -> Environment:
        held = self.conditions.chances * counts
        conditions = replace(self.conditions, chances=held / held.sum()) if held.any() else self.conditions
        chances = self.chances * counts[self.conditions.years] if self.varies else self.chances
        return Independent(conditions, chances / chances.sum())
