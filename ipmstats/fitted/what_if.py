"""A what-if: changes to parameters, and factors on rates, that any parameter vector can be put through."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ipmstats.arrays import Array
from ipmstats.kernels.vital import ParameterLayout

_SIGNS = {"set": "=", "scale": "x", "shift": "+"}


class ParameterChange(NamedTuple):
    name: str
    kind: Literal["set", "scale", "shift"]
    amount: float


@dataclass(frozen=True)
class WhatIf:
    """changes: to parameters, in the order in which they are made.
    rate_factors: on a rate, or on one parameter of its distribution.
    """

    changes: tuple[ParameterChange, ...] = ()
    rate_factors: Mapping[str, float] = field(default_factory=dict)

    def setting(self, name: str, value: float) -> WhatIf:
        return replace(self, changes=(*self.changes, ParameterChange(name, "set", value)))

    def scaling(self, name: str, factor: float) -> WhatIf:
        if factor == 0:  # It is then 0 even in a draw that has no value for it.
            return self.setting(name, 0.0)
        return replace(self, changes=(*self.changes, ParameterChange(name, "scale", factor)))

    def shifting(self, name: str, amount: float) -> WhatIf:
        return replace(self, changes=(*self.changes, ParameterChange(name, "shift", amount)))

    def scaling_rate(self, name: str, factor: float) -> WhatIf:
        return replace(self, rate_factors={**self.rate_factors, name: self.rate_factors.get(name, 1.0) * factor})

    def within(self, names: Collection[str]) -> WhatIf:
        """Without the changes to any parameter or rate but these."""
        factors = {name: factor for name, factor in self.rate_factors.items() if name in names}
        return WhatIf(tuple(change for change in self.changes if change.name in names), factors)

    @property
    def parameters(self) -> list[str]:
        return [change.name for change in self.changes]

    @property
    def held(self) -> set[str]:
        """The parameters that are set, and so are the same in every draw."""
        return {change.name for change in self.changes if change.kind == "set"}

    def apply(self, vectors: Array, layout: ParameterLayout) -> Array:
        """A changed copy of one vector, or of a matrix with one in each row."""
        changed = vectors.copy()
        for name, kind, amount in self.changes:
            if kind == "set":
                changed[..., layout.positions[name]] = amount
            elif kind == "scale":
                changed[..., layout.positions[name]] *= amount
            else:
                changed[..., layout.positions[name]] += amount
        return changed

    def __bool__(self) -> bool:
        return bool(self.changes or self.rate_factors)

    def __str__(self) -> str:
        words = [f"{name} {_SIGNS[kind]} {amount:g}" for name, kind, amount in self.changes]
        return ", ".join([*words, *(f"{name} x {factor:g}" for name, factor in self.rate_factors.items())])

    def saved_changes(self) -> list[tuple[str, float, float]]:
        """As files hold them: a name, a factor on the old value, and a term to add."""
        return [
            (name, amount, 0.0) if kind == "scale" else (name, float(kind == "shift"), amount)
            for name, kind, amount in self.changes
        ]

    @classmethod
    def from_saved(cls, changes: Iterable[tuple[str, float, float]], rate_factors: Mapping[str, float]) -> WhatIf:
        what_if = cls(rate_factors=rate_factors)
        for name, factor, term in changes:
            if not factor:
                what_if = what_if.setting(name, term)
            else:
                what_if = what_if.shifting(name, term) if term else what_if.scaling(name, factor)
        return what_if
