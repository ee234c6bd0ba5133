"""One year in the lives of many individuals, who may belong to several separate populations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipmstats.analysis.individuals.realised_rates import (
    DRAWN_PREFIX,
    realised_rate,
    recorded_rates,
    shared_events,
)
from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.scope import Grid, Scope
from ipmstats.kernels.structure import Structure
from ipmstats.kernels.transforms import to_response, to_trait
from ipmstats.model.paths import Path
from ipmstats.model.states import Age, Covariates, Latent, next_names

MAX_INDIVIDUALS = 20_000_000
_CONFINE = "Individuals can grow past the mesh: keep them on it with confined=True, or bound the rate."


@dataclass(frozen=True, eq=False)
class Group:
    """Individuals in one stage. Latent states are standard scores.

    population: the population that each belongs to. ids: 0 for a newborn that has none yet. parents: 0 if unknown.
    """

    stage: str
    states: Mapping[str, Array]
    population: Array
    ids: Array
    parents: Array

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, which: Array) -> Group:
        states = {name: values[which] for name, values in self.states.items()}
        return Group(self.stage, states, self.population[which], self.ids[which], self.parents[which])


def joined(groups: Sequence[Group]) -> list[Group]:
    """One group for each stage that has anybody."""
    result = []
    for stage in dict.fromkeys(group.stage for group in groups if len(group)):
        parts = [group for group in groups if group.stage == stage]
        states = {name: np.concatenate([part.states[name] for part in parts]) for name in parts[0].states}
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("population", "ids", "parents"))
        result.append(Group(stage, states, *columns))
    return result


@dataclass(frozen=True, eq=False)
class GroupOutcomes:
    """What became of a group: each one's draws, its survival path (-1 for none) and its number of offspring."""

    group: Group
    draws: Mapping[str, Array]
    fates: Array
    offspring: Array


@dataclass(frozen=True, eq=False)
class _ScopeWithDraws(Mapping[str, Any]):
    """A scope, with the individuals' own draws."""

    scope: Scope
    draws: Mapping[str, Array | float]

    def __getitem__(self, name: str) -> Any:
        return self.draws[name.removeprefix(DRAWN_PREFIX)] if name.startswith(DRAWN_PREFIX) else self.scope[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scope)

    def __len__(self) -> int:
        return len(self.scope)


class Simulator:
    """With ``confined``, traits stay on the mesh by its handling of eviction, as they do in the kernel."""

    def __init__(self, structure: Structure, parameters: Array, rng: np.random.Generator, *, confined: bool) -> None:
        self.structure, self.parameters, self.rng, self.confined = structure, parameters, rng, confined
        self.vital, self.model = structure.vital, structure.description
        structure.require_split("A simulation of individuals")
        binary = {name for name, family in self.vital.families.items() if family.support == "binary"}
        self.shared = {stage: shared_events(self.vital, stage) - binary for stage in self.model.stages}
        self.realised = {p.name: realised_rate(self.vital, p, binary | self.shared[p.source]) for p in structure.paths}

    def year(self, groups: Sequence[Group], conditions: Conditions) -> tuple[list[Group], list[GroupOutcomes]]:
        """Next year's individuals. ``conditions`` has a row for each population."""
        if self.structure.dependencies.density_dependent:
            conditions = self._with_totals(groups, conditions)
        arrivals: list[Group] = []
        events = [self._advance_group(group, conditions, arrivals) for group in groups]
        return joined(arrivals), events

    def _scope(self, group: Group, covariates: Covariates, conditions: Conditions, **more: Array) -> Scope:
        """Each individual is a row of the conditions, unless all share one."""
        rows = conditions if conditions.rows == 1 else conditions.take(group.population)
        return Scope(self.vital, Grid(group.stage, {**group.states, **more}, 1, covariates), self.parameters, rows)

    def _with_totals(self, groups: Sequence[Group], conditions: Conditions) -> Conditions:
        for total in self.structure.dependencies.total_order:
            sums = np.zeros(conditions.rows)
            for group in groups:
                if self.structure.dependencies.counts_in(total, group.stage):
                    scope = self._scope(group, self.model.stages[group.stage].covariates, conditions)
                    each = np.broadcast_to(scope.evaluate(self.model.totals[total], total), len(group))
                    sums += np.bincount(group.population, each, conditions.rows)
            conditions = conditions.with_values({total: sums})
        return conditions

    def _advance_group(self, group: Group, conditions: Conditions, arrivals: list[Group]) -> GroupOutcomes:
        count, paths = len(group), [path for path in self.structure.paths if path.source == group.stage]
        # Paths with the same covariates share their draws, so that flowering can be both fertile and fatal.
        values: dict[str, _ScopeWithDraws] = {}
        draws: dict[str, Array] = {}
        for covariates in {repr(path.covariates): path.covariates for path in paths}.values():
            alike = [path for path in paths if path.covariates == covariates]
            scope = self._scope(group, covariates, conditions)
            own = {name: self._draw(scope, name, count) for name in recorded_rates(self.vital, alike)}
            for name in sorted(
                self.shared[group.stage] & {n for path in alike for n in self.realised[path.name].draws}
            ):
                chance = np.broadcast_to(scope[name], count)
                # A shared factor that is no probability stays a plain number.
                own[name] = (self.rng.random(count) < chance) * 1.0 if np.all((chance >= 0) & (chance <= 1)) else chance
            draws = own | draws
            values |= dict.fromkeys((path.name for path in alike), _ScopeWithDraws(scope, own))
        fates = self._fates(group, [path for path in paths if not path.birth], values)
        offspring = np.zeros(count, dtype=np.int64)
        for path in paths:
            position = self.structure.paths.index(path)
            if path.birth:
                born = self._births(path, values[path.name], count)
                offspring += born
                arrivals.append(self.arrive(path, group.take(np.repeat(np.arange(count), born)), conditions))
            else:
                arrivals.append(self.arrive(path, group.take(fates == position), conditions))
        return GroupOutcomes(group, draws, fates, offspring)

    def _draw(self, scope: Scope, rate: str, count: int) -> Array:
        family, parameters = scope.distribution(rate)
        if family.support == "binary":
            return (self.rng.random(count) < scope[rate]) * 1.0
        if problem := family.invalid(parameters):
            raise ModelError(f"rates.{rate}: for a simulated individual, {problem}. {_CONFINE}", code="bad-rate")
        sample = family.sample(self.rng, {name: np.broadcast_to(x, count) for name, x in parameters.items()})
        return sample * scope.factor(rate)

    def _mean(self, path: Path, values: _ScopeWithDraws, count: int) -> Array:
        scope = values.scope
        rate = np.broadcast_to(scope.evaluate(path.rate, path.name), count)
        for total in self.model.totals.keys() & scope.conditions.values.keys():
            rate = np.where(~np.isfinite(rate) & (scope[total] == 0), 0.0, rate)
        if not (np.isfinite(rate) & (rate >= 0)).all():
            raise ModelError(
                f"paths.{path.name}.rate: this is negative or not finite for a simulated individual. {_CONFINE}",
                code="bad-rate",
            )
        return rate

    def _fates(self, group: Group, paths: list[Path], values: Mapping[str, _ScopeWithDraws]) -> Array:
        count = len(group)
        rates = [self._mean(path, values[path.name], count) for path in paths]
        if paths and np.max(sum(rates)) > 1 + 1e-9:
            names = " + ".join(f"paths.{path.name}" for path in paths)
            raise ModelError(f"{names}: survival is over 1 for a simulated individual. {_CONFINE}", code="bad-rate")
        if len({id(values[path.name]) for path in paths}) == 1 and self._draws_keep_probabilities(
            paths, values[paths[0].name]
        ):
            rates = [self.realised[path.name].rate.evaluate(values[path.name]) for path in paths]
        fates, left = np.full(count, -1), self.rng.random(count)
        for path, rate in zip(paths, rates, strict=True):
            fates[(left >= 0) & (left < rate)] = self.structure.paths.index(path)
            left = left - rate
        for name, values_now in group.states.items():
            if isinstance(age := self.model.states[name], Age) and not age.absorbing:
                fates[values_now >= age.last] = -1
        return fates

    def _draws_keep_probabilities(self, paths: list[Path], values: _ScopeWithDraws) -> bool:
        """Whether the survival paths are still chances, whatever is drawn."""
        names = sorted({name for path in paths for name in self.realised[path.name].draws})
        if not 0 < len(names) <= 8 or not values.scope.conditions.held.isdisjoint(p.name for p in paths):
            return False
        for corner in itertools.product((0.0, 1.0), repeat=len(names)):
            at_corner = _ScopeWithDraws(values.scope, dict(zip(names, corner, strict=True)))
            rates = [self.realised[path.name].rate.evaluate(at_corner) for path in paths]
            if not (all(np.all(rate >= 0) for rate in rates) and np.all(sum(rates) <= 1 + 1e-9)):
                return False
        return True

    def _births(self, path: Path, values: _ScopeWithDraws, count: int) -> Array:
        """Drawn propagules each establish by chance. Where nothing was counted, numbers are Poisson."""
        realised = self.realised[path.name]
        mean = self._mean(path, values, count)
        drawn, rest = (np.broadcast_to(part.evaluate(values), count) for part in (realised.factors, realised.rest))
        rest = np.where(mean > 0, rest, 0.0)
        held = path.name in values.scope.conditions.held
        if held or not (np.all(drawn >= 0) and np.all(rest >= 0)):
            drawn, rest = np.ones(count), mean
        if (drawn * rest).sum() > MAX_INDIVIDUALS:
            raise LimitError(
                f"paths.{path.name}: more than {MAX_INDIVIDUALS:,} offspring in one year, which is the simulator's "
                "limit. Simulate fewer individuals or years."
            )
        whole = (drawn == np.rint(drawn)) & ((rest <= 1) if realised.counted else (rest == 1) & bool(realised.draws))
        thinned = self.rng.binomial(np.where(whole, drawn, 0).astype(np.int64), np.where(whole, rest, 0))
        return thinned + self.rng.poisson(np.where(whole, 0, drawn * rest))

    def arrive(self, path: Path, leaving: Group, conditions: Conditions) -> Group:
        """The individuals, or the offspring, that take a path, in their new stage and states."""
        count, states = len(leaving), {}
        nexts: dict[str, Array] = {}
        lost = np.zeros(count, dtype=bool)
        for state in self.structure.dependencies.next_order[path.name]:
            states[state] = self._trait(path, state, leaving, conditions, nexts)
            nexts |= dict.fromkeys(next_names(state), states[state])
            mesh = self.structure.space.meshes[state]
            lost |= self.confined & ((states[state] < mesh.lower) | (states[state] > mesh.upper))
        for name in self.model.stages[path.target].states:
            spec = self.model.states[name]
            if isinstance(spec, Age):
                aged = np.minimum(leaving.states[name] + 1, spec.last) if name in path.kept else None
                states[name] = np.full(count, float(spec.first)) if aged is None else aged
            elif name in path.kept:
                states[name] = leaving.states[name]
            elif isinstance(spec, Latent):
                states[name] = self.rng.standard_normal(count)
        ids, parents = (np.zeros(count, dtype=np.int64), leaving.ids) if path.birth else (leaving.ids, leaving.parents)
        return Group(path.target, states, leaving.population, ids, parents).take(~lost)

    def _trait(
        self, path: Path, state: str, leaving: Group, conditions: Conditions, nexts: Mapping[str, Array]
    ) -> Array:
        count, mesh = len(leaving), self.structure.space.meshes[state]
        result = np.empty(count)
        if not count:
            return result
        scope = self._scope(leaving, path.covariates, conditions, **nexts)
        parts = self.structure.dependencies.parts(path.next[state])
        weights = np.array([weight for weight, _ in parts])
        which = self.rng.choice(len(parts), count, p=weights / weights.sum())
        for position, (_, part) in enumerate(parts):
            family, parameters = scope.distribution(part.name)
            if problem := family.invalid(parameters):
                raise ModelError(
                    f"rates.{part.name}: for a simulated individual, {problem}. {_CONFINE}", code="bad-rate"
                )
            parameters = {name: np.broadcast_to(x, count) for name, x in parameters.items()}
            transform = self.vital.transforms.get((part.name, state))
            if self.confined and mesh.eviction == "truncate":
                ends = [
                    family.cdf(to_response(transform, x, leaving.states), parameters) for x in (mesh.lower, mesh.upper)
                ]
                first, last = np.nan_to_num(ends[0], nan=0.0), np.nan_to_num(ends[1], nan=1.0)
                share = np.clip(first + self.rng.random(count) * (last - first), 1e-16, 1 - 1e-16)
                response = family.quantile(share, parameters)
            else:
                response = family.sample(self.rng, parameters)
            result = np.where(which == position, to_trait(transform, response, leaving.states, mesh), result)
        if self.confined and mesh.eviction != "none":
            result = np.clip(result, mesh.lower + mesh.whole / 2, mesh.upper - mesh.whole / 2)
        return np.rint(result) if mesh.whole else result
