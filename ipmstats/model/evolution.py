"""The ``[evolution]`` of a model: the parameters that evolve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ipmstats.model.keys import Section, as_number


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
    bounds = {}
    for name in limits.content:
        pair = [as_number(bound, limits.at(name), infinite=True) for bound in limits.items(name)]
        if len(pair) != 2 or pair[0] >= pair[1]:
            limits.fail(name, "give a lower and a higher bound, as in [0, inf].")
        bounds[name] = (pair[0], pair[1])
    return EvolutionSpec(parameters, bounds)
