"""Choosing what the model leaves open about each trait's mesh, from the data and the spread of its transitions."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.discretise import bin_probabilities, evicted
from ipmstats.kernels.mesh_diagnostics import quantiles, robust_sd
from ipmstats.kernels.positive_traits import trait_scale
from ipmstats.kernels.program import Axis
from ipmstats.kernels.resolution import distortions, rough_population, severity
from ipmstats.kernels.space import Mesh, Scale
from ipmstats.kernels.structure import Structure, TransitionTerm
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.states import MAX_POINTS, RULES, Trait

Limits = dict[str, tuple[float, float]]

_TRIAL_POINTS, _TRIAL_ROWS = 24, 30
# The tail left beyond the limits by newborns, and by the most extreme individuals, who are few.
_TAIL, _EXTREME_TAIL = 1e-4, 0.01
_BINS_PER_SD = 1.5
_MOST_NODES = 200
_MOST_REFINED_POINTS = {1: 800, 2: 160, 3: 30}  # By the number of traits.
# A mesh is kept if its errors are under this share of what earns a warning, since trial conditions are a sample.
_GOOD_ENOUGH = 0.8
_MOST_WORK = 20_000_000  # The chances that may be computed to build the kernels of a refined mesh.


def choose_meshes(
    vital: VitalRates, parameters: Array, conditions: Conditions, observed: Mapping[str, tuple[float, float]]
) -> dict[str, Mesh]:
    """Limits cover the data and where growth leads from it; bins resolve the narrowest transition.

    The rule is the midpoint rule where that integrates every transition well; else ``cdf`` for a density with
    corners, and ``bin_to_bin`` for one that is narrower than the bins. If that mesh moves the mean or spread of a
    transition enough to matter, other rules and more points are tried. A raw, positive trait stays above 0.
    """
    chooser = _MeshChooser(vital, parameters, conditions)
    traits = chooser.traits
    scales = chooser.scales(observed)
    meshes = chooser.meshes(chooser.limits(observed, [name for name in scales if scales[name] == "raw"]))
    meshes = {name: replace(mesh, scale=scales.get(name, "any")) for name, mesh in meshes.items()}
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
        self.vital, self.parameters, self.rows = vital, parameters, conditions.rows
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

    def scales(self, observed: Mapping[str, tuple[float, float]]) -> dict[str, Scale]:
        seen = {name: pair for name, pair in observed.items() if pair[0] < pair[1]}
        return {
            name: trait_scale(self.vital, name, seen[name], functools.partial(self.stable_mean, name, seen))
            for name, trait in self.traits.items()
            if name in seen and not trait.whole
        }

    def stable_mean(self, name: str, seen: Limits) -> float:
        """Roughly, a trait's mean at the stable structure within the range of the data; NaN if there is none."""
        limits = self.with_given_limits(dict.fromkeys(self.traits, (1.0, 2.0))) | seen
        try:
            kernels = self.kernels(
                {trait: Mesh(*limits[trait], _TRIAL_POINTS, "bin_to_bin", "clamp", nodes=4) for trait in self.traits}
            )
            numbers = rough_population(kernels).numbers
        except (ModelError, LimitError):
            return math.nan
        values = kernels.structure.cells(self.parameters)[name].to_numpy()
        has = np.isfinite(values)
        return float(np.average(values[has], weights=numbers[has])) if numbers[has].sum() > 0 else math.nan

    def limits(self, observed: Mapping[str, tuple[float, float]], raw: Collection[str]) -> Limits:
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
        rounded = {name: _rounded(*pair) for name, pair in limits.items()}
        rounded = self.with_given_limits(
            rounded | {name: (max(rounded[name][0], 0.0), rounded[name][1]) for name in raw}
        )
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
            meshes = {name: replace(mesh, eviction="truncate") for name, mesh in self.with_points(limits, {}).items()}
            return bool(self.kernels(meshes).factors)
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
            meshes[name] = _with_nodes(mesh, narrowest[name])
        for name in undecided:
            if None in (self.traits[name].points, self.traits[name].rule):
                meshes[name] = self.refined(meshes, name, narrowest[name])
        return meshes

    def refined(self, meshes: Mapping[str, Mesh], name: str, narrowest: float) -> Mesh:
        """The first mesh whose errors do not matter, from the present one on; or else the best that was tried."""
        best, least = meshes[name], math.inf
        for mesh in self.alternatives(meshes[name], name, narrowest):
            try:
                kernels = self.kernels({**meshes, name: mesh})
                if mesh != meshes[name] and self.conditions.rows * _work(kernels.structure) > _MOST_WORK:
                    continue
                kernels.structure.check_size(self.rows)
                errors = severity(distortions(kernels, rough_population(kernels), name))
            except (ModelError, LimitError):
                continue  # If no mesh will do, building the real kernels says why.
            if errors <= _GOOD_ENOUGH:
                return mesh
            if errors < _GOOD_ENOUGH * least:
                best, least = mesh, errors
        return best

    def alternatives(self, mesh: Mesh, name: str, narrowest: float) -> Iterator[Mesh]:
        """A mesh, and then its other rules and doubled points, as far as the model leaves these open."""
        trait = self.traits[name]
        most = trait.points or _MOST_REFINED_POINTS[min(len(self.traits), 3)]
        for points in sorted({min(mesh.points * factor, most) for factor in (1, 2, 4, 8)}):
            for rule in dict.fromkeys((mesh.rule, *(() if trait.rule else RULES))):
                yield _with_nodes(replace(mesh, points=points, rule=rule), narrowest)

    def midpoint_is_accurate(self, meshes: dict[str, Mesh], name: str) -> bool:
        """Whether the midpoint rule gives each transition its true chance of falling on the mesh."""
        kernels = self.kernels({**meshes, name: replace(meshes[name], eviction="none")})
        for _, term in self.transition_terms(kernels, name):
            distribution = kernels.distribution(term)
            total = bin_probabilities(distribution, term.bins).sum(axis=-1) + sum(evicted(distribution, term.bins))
            if np.any(np.abs(total - 1) > 3e-3):
                return False
        return True


def _with_nodes(mesh: Mesh, narrowest: float) -> Mesh:
    nodes = 4 + math.floor(min(4 * mesh.width / narrowest, _MOST_NODES))
    return replace(mesh, nodes=nodes if mesh.rule == "bin_to_bin" else 1)


def _work(structure: Structure) -> int:
    """The number of chances that are computed for one row of the conditions."""
    steps = zip(structure.program.steps, structure.transition_terms, strict=True)
    return sum(len(terms) * math.prod(plan.shape) // plan.shape[1] for plan, terms in steps)


def _rounded(lower: float, upper: float) -> tuple[float, float]:
    digits = 1 - math.floor(math.log10(upper - lower))
    unit = 10.0**-digits
    return round(math.floor(lower / unit) * unit, digits), round(math.ceil(upper / unit) * unit, digits)


def _no_limits(name: str, reason: str) -> ModelError:
    return ModelError(f"states.{name}: no limits can be chosen, since {reason}. Give 'lower' and 'upper'.")
