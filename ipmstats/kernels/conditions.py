"""The circumstances under which rates are evaluated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ipmstats.arrays import Array


@dataclass(frozen=True, eq=False)
class Conditions:
    """One row for each kernel that is wanted: a year type, or one year of a long run.

    years: (rows,) positions in ``VitalRates.years``; zeros for a model without year types.
    values: (rows,) for each covariate of the environment, and for each total that is known.
    effects: (rows, terms) for each fitted rate whose random year effects replace its conditional modes.
    group_effects: (rows, terms) by fitted rate and group, where each row has a level of its own.
    held: rates, paths and yearly parameters whose own dependence on the year is averaged away, with
        ``chances`` over ``VitalRates.years``. A fitted rate is averaged on the scale of its linear predictors,
        unless one of them is unbounded.
    scaled, shifted: a factor on, and a term added to, a rate's mean ("survival") or one parameter of its
        distribution ("growth.sigma").
    yearly: each covariate of the environment over ``VitalRates.years``, for where ``values`` lacks it.
    """

    years: Array
    values: Mapping[str, Array] = field(default_factory=dict)
    effects: Mapping[str, Array] = field(default_factory=dict)
    held: frozenset[str] = frozenset()
    chances: Array = field(default_factory=lambda: np.ones(1))
    scaled: Mapping[str, float] = field(default_factory=dict)
    shifted: Mapping[str, float] = field(default_factory=dict)
    yearly: Mapping[str, Array] = field(default_factory=dict)
    group_effects: Mapping[tuple[str, str], Array] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.years)

    def take(self, rows: Array | slice) -> Conditions:
        return replace(
            self,
            years=self.years[rows],
            values={name: value[rows] for name, value in self.values.items()},
            effects={name: effect[rows] for name, effect in self.effects.items()},
            group_effects={key: effect[rows] for key, effect in self.group_effects.items()},
        )

    def with_values(self, values: Mapping[str, Array | float]) -> Conditions:
        rows = {name: np.broadcast_to(value, self.years.shape) for name, value in values.items()}
        return replace(self, values={**self.values, **rows})

    def with_rate_scaled(self, name: str, factor: float) -> Conditions:
        """These conditions with a rate, or one parameter of its distribution, multiplied by a further factor."""
        return replace(self, scaled={**self.scaled, name: self.scaled.get(name, 1.0) * factor})
