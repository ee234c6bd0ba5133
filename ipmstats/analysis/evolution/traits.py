"""The parameters that evolve, and their bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError, suggest
from ipmstats.kernels.structure import Structure
from ipmstats.model.evolution import parse_evolution
from ipmstats.model.keys import as_number

MAX_TRAITS = 30


@dataclass(frozen=True, eq=False)
class Traits:
    """The parameters that evolve. A strategy is an array with an entry for each.

    positions: where each is in the parameter vector.
    owners: the rates, and names in ``[parameters]``, that they belong to.
    lower, upper: their bounds, which may be infinite.
    """

    names: tuple[str, ...]
    positions: list[int]
    owners: frozenset[str]
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.names)

    def clip(self, strategy: Array) -> Array:
        return np.clip(strategy, self.lower, self.upper)

    def label(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self.names, name="parameter"), name=name, copy=True)

    def describe(self, strategy: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, strategy, strict=True))

    def read(self, given: object, default: Array, place: str) -> Array:
        """The strategy that a user gave by name. What it leaves out is as in ``default``."""
        strategy = default.copy()
        for name, value in by_name(given, place).items():
            if name not in self.names:
                raise ModelError(f"{place}: '{name}' does not evolve. {suggest(name, self.names, 'traits')}")
            strategy[self.names.index(name)] = as_number(value, f"{place}.{name}")
        return strategy


def by_name(given: object, place: str) -> dict[str, object]:
    if not isinstance(given, (Mapping, pd.Series)):
        raise ModelError(f"{place}: give parameters by name, as in {{'flowering.Intercept': -10}}, not {given!r}.")
    return dict(given)


def traits_named(structure: Structure, names: Sequence[str], place: str) -> Traits:
    """Traits without bounds."""
    layout, by = structure.vital.layout, structure.description.environment.by
    positions = [layout.position(name, place) for name in names]
    for name in names:
        if (".sd(" in name or ".cor(" in name) and name.endswith((f"({by})", f"|{by})")):
            raise ModelError(
                f"{place}: '{name}' describes the years, which a mutant shares with the resident. "
                "Let a parameter of individuals evolve."
            )
    endless = np.full(len(names), np.inf)
    return Traits(tuple(names), positions, frozenset(layout.owners[p] for p in positions), -endless, endless)


def choose_traits(structure: Structure, parameters: object = None, bounds: object = None) -> Traits:
    """The traits of ``[evolution]``, or those given. Bounds that are given replace the model's."""
    own = structure.description.evolution
    if parameters is None:
        if own is None:
            raise ModelError(
                "evolution.parameters: the model does not say which parameters evolve. Add [evolution] with "
                'parameters = ["NAME", ...], or pass parameters=[...].'
            )
        parameters = own.parameters
    if isinstance(parameters, str):
        parameters = [parameters]
    names = parse_evolution({"parameters": list(parameters) if np.iterable(parameters) else parameters}).parameters
    if len(names) > MAX_TRAITS:
        raise LimitError(f"evolution.parameters: {len(names)} are past the limit of {MAX_TRAITS}. Let fewer evolve.")
    traits = traits_named(structure, names, "evolution.parameters")
    if bounds is None:
        limits = own.bounds if own else {}
    else:
        limits = parse_evolution({"parameters": list(names), "bounds": bounds}).bounds
    lower, upper = np.array([limits.get(name, (-np.inf, np.inf)) for name in names], dtype=float).T
    return Traits(names, traits.positions, traits.owners, lower, upper)
