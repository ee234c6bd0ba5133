"""Year types drawn independently. A constant environment is the case of one type."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.base import Environment, YearSequence, of_year_types, run_length
from ipmstats.analysis.environments.chains import pick
from ipmstats.arrays import Array
from ipmstats.kernels.conditions import Conditions


@dataclass(frozen=True, eq=False)
class Independent(Environment):
    """former_chances: those before some years were left out.

    The years are then those that one seed gave before, with others in place of the missing ones. So the difference
    between the two runs has little noise.
    """

    conditions: Conditions
    chances: Array
    former_chances: Array | None = None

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

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        chances = self.chances if self.former_chances is None else self.former_chances
        rows = pick(chances, np.random.default_rng(seed).random(run_length(years, chances)))
        if (missing := self.chances[rows] == 0).any():
            rows[missing] = pick(self.chances, np.random.default_rng([seed, 3]).random(len(rows))[missing])
        return of_year_types(self.conditions, rows, self.chances)

    def reweighted(self, counts: Array) -> Independent:
        held = self.conditions.chances * counts
        conditions = replace(self.conditions, chances=held / held.sum()) if held.any() else self.conditions
        chances = self.chances * counts[self.conditions.years] if self.varies else self.chances
        return Independent(conditions, chances / chances.sum())

    def leaving_out(self, counts: Array) -> Environment:
        return replace(self.reweighted(counts), former_chances=self.chances)
