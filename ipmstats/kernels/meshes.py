"""Choosing what the model leaves open about each trait's mesh, from the data and the spread of its transitions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.discretise import bin_probabilities, evicted
from ipmstats.kernels.mesh_diagnostics import quantiles, robust_sd
from ipmstats.kernels.program import Axis
from ipmstats.kernels.space import Mesh
from ipmstats.kernels.structure import Structure, TransitionTerm
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.states import MAX_POINTS, Trait

Limits = dict[str, tuple[float, float]]

_TRIAL_POINTS, _TRIAL_ROWS = 24, 30
# The tail left beyond the limits by newborns, and by the most extreme individuals, who are few.
_TAIL, _EXTREME_TAIL = 1e-4, 0.01
_BINS_PER_SD = 1.5
_MOST_NODES = 200


def choose_meshes(
    vital: VitalRates, parameters: Array, conditions: Conditions, observed: Mapping[str, tuple[float, float]]
) -> dict[str, Mesh]:
    """Limits cover the data and where growth leads from it; bins resolve the narrowest transition.

    The rule is the midpoint rule where that integrates every transition well; else ``cdf`` for a density with
    corners, and ``bin_to_bin`` for one that is narrower than the bins.
    """
    chooser = _MeshChooser(vital, parameters, conditions)
    traits = chooser.traits
    meshes = chooser.meshes(chooser.limits(observed))
    for name, trait in traits.items():
        mesh = meshes[name]
        if trait.whole and None in (trait.lower, trait.upper):
            warn("mesh-chosen", f"states.{name}: chose lower = {mesh.centres[0]:g}, upper = {mesh.centres[-1]:g}.")
        elif not trait.whole and None not in (trait.lower, trait.upper, trait.points) and trait.rule is None:
            warn("mesh-chosen", f'states.{name}: chose rule = "{mesh.rule}". Write it in the model to fix it.')
        elif not trait.whole and None in (trait.lower, trait.upper, trait.points):
            warn(
                "mesh-chosen",
                f"states.{name}: the mesh is lower = {mesh.lower:g}, upper = {mesh.upper:g}, points = {mesh.points}, "
                f'rule = "{mesh.rule}", with what the model leaves open chosen to suit the rates. Write these in the '
                "model to fix them.",
            )
    return meshes


class _MeshChooser:
    """Chooses limits, points and rules by building coarse trial kernels for a sample of the conditions."""

    def __init__(self, vital: VitalRates, parameters: Array, conditions: Conditions) -> None:
        self.vital, self.parameters = vital, parameters
        self.traits = {name: state for name, state in vital.description.states.items() if isinstance(state, Trait)}
        rows = conditions.take(slice(None, None, math.ceil(conditions.rows / _TRIAL_ROWS)))
        self.conditions = rows.with_values(dict.fromkeys(vital.description.totals, 1.0))  # A sparse population.

    def trial_kernels(self, limits: Limits) -> Kernels:
        meshes = {name: Mesh(*limits[name], _TRIAL_POINTS, "cdf", "truncate") for name in self.traits}
        return self.kernels(meshes)

    def kernels(self, meshes: Mapping[str, Mesh]) -> Kernels:
        return Kernels(Structure(self.vital, meshes), self.parameters, self.conditions)

    def transition_terms(self, kernels: Kernels, state: str) -> Iterator[tuple[int, TransitionTerm]]:
        for step, plan in enumerate(kernels.structure.program.steps):
            yield from ((step, term) for term in kernels.structure.transition_terms[step] if plan.state == state)

    def limits(self, observed: Mapping[str, tuple[float, float]]) -> Limits:
        traits = self.traits
        if all(None not in (trait.lower, trait.upper) for trait in traits.values()):
            return self.with_given_limits(dict.fromkeys(traits, (0.0, 0.0)))
        seen = {name: pair for name, pair in observed.items() if pair[0] < pair[1]}
        unseen = {name for name, trait in traits.items() if name not in seen and None in (trait.lower, trait.upper)}
        start = self.with_given_limits({name: seen.get(name, (1.0, 2.0)) for name in traits})
        newborn = self.reach(start, growing=False)
        start = limits = self.with_given_limits(
            {name: newborn.get(name, start[name]) if name in unseen else start[name] for name in traits}
        )
        # Data get one year's growth beyond them. Without data, follow growth until it turns back.
        for iteration in range(100):
            reach = self.reach(limits, growing=True)
            wider = dict(limits)
            for name in reach.keys() & (traits if iteration == 0 else unseen):
                (lower, upper), (low, high) = limits[name], reach[name]
                pad, most = (0.0, math.inf) if name in unseen else (0.05 * (upper - lower), 0.5 * (upper - lower))
                wider[name] = (lower - min(max(lower - low, pad), most), upper + min(max(high - upper, pad), most))
            wider, limits = limits, self.with_given_limits(wider)
            if iteration and all(np.ptp(limits[name]) < 1.005 * np.ptp(wider[name]) for name in unseen):
                break
        else:
            raise _no_limits(sorted(unseen)[0], "growth never turns back")
        rounded = self.with_given_limits({name: _rounded(*pair) for name, pair in limits.items()})
        positive = {
            name: (max(low, 0.0) if start[name][0] >= 0 else low, high) for name, (low, high) in rounded.items()
        }
        return next(filter(self.rates_are_defined, (rounded, self.with_given_limits(positive))), start)

    def with_given_limits(self, limits: Limits) -> Limits:
        """These limits, with any that the model itself gives put in their place."""
        result = {}
        for name, trait in self.traits.items():
            low, high = limits[name]
            lower, upper = low if trait.lower is None else trait.lower, high if trait.upper is None else trait.upper
            if lower >= upper:
                lower, upper = (upper - (high - low), upper) if trait.lower is None else (lower, lower + (high - low))
            result[name] = (lower, upper)
        return result

    def reach(self, limits: Limits, *, growing: bool) -> Limits:
        """How far transitions reach from within the limits.

        Unless ``growing``, only transitions that do not depend on the trait's present value count, such as births.
        """
        kernels, reach = self.trial_kernels(limits), {}
        for name in self.traits:
            lows, highs = [], []
            for step, term in self.transition_terms(kernels, name):
                follows = Axis(name) in kernels.structure.program.steps[step].axes
                low, high = quantiles(kernels, step, term, _EXTREME_TAIL if follows else _TAIL)
                if (growing or not follows) and np.isfinite(low + high).any():
                    lows.append(np.nanmin(low))
                    highs.append(np.nanmax(high))
            if lows and max(highs) - min(lows) > 1e12:
                raise _no_limits(name, "growth never turns back")
            if lows and min(lows) < max(highs):
                reach[name] = (float(min(lows)), float(max(highs)))
        return reach

    def rates_are_defined(self, limits: Limits) -> bool:
        """Whether every rate is defined out to the limits, as one with log(size) is not below 0."""
        try:
            return bool(self.kernels(self.with_points(limits, {})).factors)
        except ModelError as error:
            if error.code == "no-value":
                raise
            return False

    def with_points(self, limits: Limits, narrowest: Mapping[str, float]) -> dict[str, Mesh]:
        least, most = (100, 400) if len(self.traits) == 1 else (40, 100) if len(self.traits) == 2 else (16, 30)
        meshes = {}
        for name, trait in self.traits.items():
            lower, upper = limits[name]
            if trait.whole:
                lower, upper = math.floor(lower) - 0.5, math.ceil(upper) + 0.5
                if trait.lower is None:
                    lower = max(lower, -0.5)
                if upper - lower > MAX_POINTS:
                    raise LimitError(f"states.{name}: more than {MAX_POINTS:,} whole numbers. Make it continuous.")
                meshes[name] = Mesh(lower, upper, round(upper - lower), "cdf", trait.eviction, whole=True)
            else:
                wanted = 10 * math.ceil(min(_BINS_PER_SD * (upper - lower) / narrowest.get(name, math.inf), most) / 10)
                meshes[name] = Mesh(
                    lower, upper, trait.points or max(wanted, least), trait.rule or "midpoint", trait.eviction
                )
        return meshes

    def meshes(self, limits: Limits) -> dict[str, Mesh]:
        undecided = [
            name
            for name, trait in self.traits.items()
            if not trait.whole and (trait.points is None or trait.rule in (None, "bin_to_bin"))
        ]
        if not undecided:
            return self.with_points(limits, {})
        trial_kernels, narrowest = self.trial_kernels(limits), {}
        for name in undecided:
            spreads = np.concatenate(
                [
                    [np.inf],
                    *(robust_sd(trial_kernels, *pair).ravel() for pair in self.transition_terms(trial_kernels, name)),
                ]
            )
            narrowest[name] = max(float(np.nanmin(spreads)), 1e-300)
        meshes = self.with_points(limits, narrowest)
        for name in undecided:
            mesh = meshes[name]
            if self.traits[name].rule is None and narrowest[name] < 0.8 * mesh.width:
                mesh = replace(mesh, rule="bin_to_bin")
            elif self.traits[name].rule is None and not self.midpoint_is_accurate(
                {**trial_kernels.structure.space.meshes, name: mesh}, name
            ):
                mesh = replace(mesh, rule="cdf")
            if mesh.rule == "bin_to_bin":
                mesh = replace(mesh, nodes=4 + math.floor(min(4 * mesh.width / narrowest[name], _MOST_NODES)))
            meshes[name] = mesh
        return meshes

    def midpoint_is_accurate(self, meshes: dict[str, Mesh], name: str) -> bool:
        """Whether the midpoint rule gives each transition its true chance of falling on the mesh."""
        kernels = self.kernels({**meshes, name: replace(meshes[name], eviction="none")})
        for _, term in self.transition_terms(kernels, name):
            distribution = kernels.distribution(term)
            total = bin_probabilities(distribution, term.bins).sum(axis=-1) + sum(evicted(distribution, term.bins))
            if np.any(np.abs(total - 1) > 3e-3):
                return False
        return True


def _rounded(lower: float, upper: float) -> tuple[float, float]:
    digits = 1 - math.floor(math.log10(upper - lower))
    unit = 10.0**-digits
    return round(math.floor(lower / unit) * unit, digits), round(math.ceil(upper / unit) * unit, digits)


def _no_limits(name: str, reason: str) -> ModelError:
    return ModelError(f"states.{name}: no limits can be chosen, since {reason}. Give 'lower' and 'upper'.")
