"""How one individual's offspring of a year vary, and how they go together with its own survival.

A kernel holds only means. The rest follows from the rates, as in the simulator of individuals:

- An *event* is a rate that stands for a yes or a no. It happens once to an individual, for all its paths, which is
  how flowering can be both fertile and fatal. Events are independent, given the state.
- A rate with a count family gives the number of propagules. Each then establishes by chance.
- Where nothing is counted, the number of offspring is Poisson, given the events.

The paths are linear in each such rate, so two well-chosen values of each give exact second moments.
"""

from __future__ import annotations

import itertools
import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic.modified_kernels import with_rates
from ipmstats.analysis.individuals.realised_rates import DRAWN_PREFIX, realised_rate, requirements, shared_events
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, listing, suggest
from ipmstats.kernels.operator import Operator
from ipmstats.kernels.scope import Grid
from ipmstats.model.expression import Expression

_MOST_DRAWS = 10
_ROUNDING = 1e-9

Draws: TypeAlias = Mapping[tuple[Grid, str], Array | float]


class StageOutcomes:
    """The outcomes of a year for the individuals of one stage. Arrays are (rows or 1, cells of the stage)."""

    def __init__(self, kernel: ConstantKernel, stage: str, events: Collection[str] | None) -> None:
        self.kernels, self.stage = kernel.kernels, stage
        self.structure = structure = self.kernels.structure
        vital = structure.vital
        self.paths = [k for k, path in enumerate(structure.paths) if path.source == stage]
        self.births = [k for k in self.paths if structure.births[k]]
        self.survival_paths = [k for k in self.paths if not structure.births[k]]
        binary = {name for name, family in vital.families.items() if family.support == "binary"}
        candidates = binary | shared_events(vital, stage) if events is None else set(events)
        valid_events = {name for name in candidates if self._is_chance(name, insist=events is not None)}
        self.realised = {k: realised_rate(vital, structure.paths[k], valid_events) for k in self.paths}
        self.draws = sorted(
            {(structure.grids[k], name) for k in self.paths for name in self.realised[k].draws}, key=lambda x: x[1]
        )
        self.events = valid_events & {name for _, name in self.draws}
        self.counts = {name for _, name in self.draws} - self.events
        if len(self.draws) > _MOST_DRAWS:
            raise LimitError(
                f"The paths from stage '{stage}' rest on {len(self.draws)} events and counts, past the limit of "
                f"{_MOST_DRAWS}. Name fewer in events=[...]."
            )
        # A path keeps its plain mean if its draws could make it an impossible one, as 1.1 * survival would.
        self._mean_only: set[int] = set()
        self._mean_only = self._paths_with_invalid_draws()
        needed = [requirements(vital, structure.paths[k].rate.tree) for k in self.survival_paths]
        surviving = set.intersection(*needed) if needed else set()
        self.breeding = {
            k: self.events
            & self.realised[k].draws
            - {name for name, _ in requirements(vital, structure.paths[k].rate.tree) & surviving}
            for k in self.births
        }

    def second_moments(self) -> tuple[Array, dict[int, Array]]:
        """E[X^2] for the number of offspring X, and for each survival path E[X, if the parent takes it]."""
        square = np.zeros(())
        together = dict.fromkeys(self.survival_paths, np.zeros(()))
        for weight, draws in self._outcomes(zeros=False):
            means = {k: self._rate(k, draws) for k in self.births}
            mean = sum(means.values())
            square = square + weight * (mean**2 + sum(means[k] * self._dispersion(k) for k in self.births))
            for k in self.survival_paths:
                together[k] = together[k] + weight * mean * self._rate(k, draws)
        return square, together

    def breeding_chances(self) -> tuple[Array, dict[int, Array]]:
        """The chance of reproducing, and for each survival path the chance of taking it without reproducing."""
        breeds = np.zeros(())
        waits = dict.fromkeys(self.survival_paths, np.zeros(()))
        for weight, draws in self._outcomes(zeros=True):
            not_breeding = math.prod(self._chance_of_not_breeding(k, draws) for k in self.births)
            breeds = breeds + weight * (1 - not_breeding)
            for k in self.survival_paths:
                waits[k] = waits[k] + weight * not_breeding * self._rate(k, draws)
        return breeds, waits

    def breeding_criterion(self, path: int) -> str:
        """In words, what counts as reproducing by this birth path."""
        if path in self._mean_only or not (self.breeding[path] or self.realised[path].counted):
            return "an offspring at the next census"
        counts = [f"{name} above 0" for name in sorted(self.counts & self.realised[path].draws)]
        return " and ".join(sorted(self.breeding[path]) or counts)

    def _chance_of_not_breeding(self, path: int, draws: Draws) -> Array:
        """The chance that an individual with these draws does not reproduce by this birth path."""
        if path in self._mean_only or not (self.breeding[path] or self.realised[path].counted):
            rate = self._rate(path, draws)
            return np.where(self._dispersion(path) == 0, rate == 0, np.exp(-rate))
        if self.breeding[path]:  # To flower is to reproduce, even if no seed is set.
            draws = {**draws, **{key: 1.0 for key in draws if key[1] in self.counts}}
        return 1.0 * (self._rate(path, draws) <= 0)

    def _outcomes(self, *, zeros: bool) -> Iterator[tuple[Array, Draws]]:
        """Each combination of two values of each draw, with its chance.

        The two values of a count keep its mean and its variance or, with ``zeros``, its chance of being 0.
        """
        pairs = [self._two_values(grid, name, zeros) for grid, name in self.draws]
        for outcome in itertools.product(*pairs):
            weight = math.prod((weight for weight, _ in outcome), start=np.ones(()))
            yield self._over_stage(weight), dict(zip(self.draws, (value for _, value in outcome), strict=True))

    def _two_values(self, grid: Grid, name: str, zeros: bool) -> tuple[tuple[Array, Array | float], ...]:
        scope = self.kernels.scope(grid)
        mean = scope[name]
        if name in self.events:
            return (1 - mean, 0.0), (mean, 1.0)
        family, parameters = scope.distribution(name)
        if zeros:
            positive = family.sf(np.zeros(()), parameters)
        else:
            square = mean**2 + family.variance(parameters) * scope.factor(name) ** 2
            positive = mean**2 / np.maximum(square, 1e-300)
        return (1 - positive, 0.0), (positive, mean / np.maximum(positive, 1e-300))

    def _rate(self, path: int, draws: Draws) -> Array:
        rates = self.kernels.factors.rates(path)
        if path in self._mean_only or not self.realised[path].draws:
            return rates
        return np.where(rates > 0, self._evaluate(path, self.realised[path].rate, draws), 0.0)

    def _evaluate(self, path: int, expression: Expression, draws: Draws) -> Array:
        grid = self.structure.grids[path]
        own: dict[str, object] = {DRAWN_PREFIX + name: value for (where, name), value in draws.items() if where is grid}
        scope: Any = self.kernels.scope(grid)
        return self._over_stage(expression.evaluate(ChainMap(own, scope)))

    def _dispersion(self, path: int) -> Array:
        """Variance over mean of a path's offspring, given the draws: 1 - p if propagules establish with chance p."""
        realised = self.realised[path]
        if path in self._mean_only or not realised.draws:
            return np.ones((1, 1))
        ones = dict.fromkeys(self.draws, 1.0)
        made, rest = (self._evaluate(path, part, ones) for part in (realised.factors, realised.rest))
        thinned = (made == np.rint(made)) & ((rest <= 1) if realised.counted else (rest == 1))
        return np.where(thinned, 1 - rest, 1.0)

    def _paths_with_invalid_draws(self) -> set[int]:
        """The paths that keep their mean rate: those held at their average, and those that draws make invalid."""
        mean_only = {k for k in self.paths if self.structure.paths[k].name in self.kernels.conditions.held}
        for weight, draws in self._outcomes(zeros=True):
            rates = {k: np.where(weight > 0, self._rate(k, draws), 0.0) for k in self.paths}
            mean_only |= {k for k in self.paths if not (np.isfinite(rates[k]) & (rates[k] >= -_ROUNDING)).all()}
            if np.max(sum(rates[k] for k in self.survival_paths)) > 1 + _ROUNDING or not mean_only.isdisjoint(
                self.survival_paths
            ):
                mean_only.update(self.survival_paths)
        return mean_only

    def _is_chance(self, name: str, *, insist: bool) -> bool:
        structure = self.structure
        users = [k for k in self.paths if name in structure.dependencies.closure(structure.paths[k].rate.names)]
        values = [self.kernels.scope(structure.grids[k])[name] for k in users]
        within = all(np.all((value >= 0) & (value <= 1 + _ROUNDING)) for value in values)
        if insist and not within:
            raise ModelError(f"events: '{name}' is not between 0 and 1 in every state, so it is not a chance.")
        return within

    def _over_stage(self, value: Array) -> Array:
        return self.kernels.over_stage(value, self.stage)


@dataclass(frozen=True, eq=False)
class Offspring:
    """A ``StageOutcomes`` for each stage that has births, joined into vectors and operators of the mean kernel."""

    kernel: ConstantKernel
    stages: tuple[StageOutcomes, ...]

    @classmethod
    def of(cls, kernel: ConstantKernel, events: Collection[str] | None) -> Offspring:
        structure = kernel.kernels.structure
        dependencies = structure.dependencies
        used = dependencies.closure(name for path in structure.paths for name in path.rate.names)
        known = sorted(name for name in used if dependencies.kinds[name] in ("rates", "parameters"))
        for name in events or ():
            if name not in known:
                raise ModelError(f"events: no path's rate uses '{name}'. {suggest(name, known)}")
        fertile = dict.fromkeys(path.source for path in structure.paths if path.birth)
        offspring = cls(kernel, tuple(StageOutcomes(kernel, stage, events) for stage in fertile))
        for name in set(events or ()).difference(*(stage.events for stage in offspring.stages)):
            raise AnalysisError(
                f"events: '{name}' cannot be an event, since no path from a fertile stage is in proportion to it "
                "or to 1 minus it. Leave it out.",
                code="undefined",
            )
        return offspring

    def second_moments(self) -> tuple[Array, Operator]:
        """E[X^2] in each cell, and the survival kernel with each move weighted by the X that goes with it."""
        return self._join_stages([stage.second_moments() for stage in self.stages], {})

    def breeding_chances(self) -> tuple[Array, Operator]:
        """The chance of reproducing in each cell, and the survival kernel of those that do not."""
        factors, births = self.kernel.kernels.factors, self.kernel.kernels.structure.births
        survival_rates = {k: factors.rates(k) for k in np.flatnonzero(~births).tolist()}
        return self._join_stages([stage.breeding_chances() for stage in self.stages], survival_rates)

    def assumptions(self) -> str:
        events = sorted({name for stage in self.stages for name in stage.events})
        counts = sorted({name for stage in self.stages for name in stage.counts})
        criteria = sorted({stage.breeding_criterion(path) for stage in self.stages for path in stage.births})
        sentences = [
            f"These happen or not, once a year for all of an individual's paths: {listing(events)}." if events else "",
            f"These follow their own distributions: {listing(counts)}." if counts else "",
            f"{'Otherwise, numbers' if events or counts else 'Numbers'} of offspring are Poisson, and independent of "
            "the parent's fate.",
            f"Reproducing means {', or '.join(criteria)}." if criteria else "",
        ]
        return " ".join(filter(None, sentences))

    def _join_stages(
        self, parts: list[tuple[Array, dict[int, Array]]], rates_by_path: dict[int, Array]
    ) -> tuple[Array, Operator]:
        space, chances = self.kernel.kernels.structure.space, self.kernel.chances
        vector = np.zeros(space.size)
        for stage, (values, rates) in zip(self.stages, parts, strict=True):
            block = space.blocks[stage.stage]
            vector[block.cells] = chances @ np.broadcast_to(values, (len(chances), block.size))
            rates_by_path = rates_by_path | rates
        return vector, with_rates(self.kernel, rates_by_path)
