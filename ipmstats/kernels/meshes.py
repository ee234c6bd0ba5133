"""Choosing the mesh of each trait."""

from __future__ import annotations

from collections.abc import Mapping

from ipmstats.errors import ModelError
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.states import Trait
from ipmstats.results import Array


def choose_meshes(
    vital: VitalRates,
    parameters: Array,
    conditions: Conditions,
    chances: Array,
    observed: Mapping[str, tuple[float, float]],
) -> dict[str, Mesh]:
    meshes = {}
    for name, state in vital.description.states.items():
        if not isinstance(state, Trait):
            continue
        if state.lower is None or state.upper is None:
            raise ModelError(f"states.{name}: give 'lower' and 'upper'.")
        if state.whole:
            points = int(state.upper - state.lower + 1)
            meshes[name] = Mesh(state.lower - 0.5, state.upper + 0.5, points, "cdf", state.eviction, whole=True)
        else:
            rule = state.rule or "midpoint"
            nodes = 8 if rule == "bin_to_bin" else 1
            meshes[name] = Mesh(state.lower, state.upper, state.points or 100, rule, state.eviction, nodes=nodes)
    return meshes
