"""The ``[evolution]`` of a model: the parameters that evolve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ipmstats.model.keys import Section


@dataclass(frozen=True)
class EvolutionSpec:
    parameters: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]]


def parse_evolution(content: object) -> EvolutionSpec:
    keys = Section("evolution", content, ("parameters", "bounds"))
    parameters = keys.names("parameters")
    if not parameters:
        keys.fail("parameters", "name at least one parameter.")
    limits = keys.section("bounds", parameters)
    return EvolutionSpec(parameters, {name: limits.bounds(name) for name in limits.content})
