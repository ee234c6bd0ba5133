"""The life of a cohort under one kernel, as a Markov chain with survival P and births F. N is (I - P)^-1.

An individual has age 1 at its first census. Offspring are credited to the age at the census before they are counted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic.modified_kernels import with_rates
from ipmstats.analysis.deterministic.offspring import Offspring
from ipmstats.analysis.deterministic.starts import labels_of, recruits
from ipmstats.analysis.eigen import FundamentalMatrix
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, suggest
from ipmstats.kernels.operator import Operator
from ipmstats.model.dependencies import STAGE
from ipmstats.model.expression import Expression

MAX_AGE = 100_000
_NEVER = 1e-90  # The far tails of a transition are never quite 0.
_POINTS_IN_A_BIN = 32


@dataclass(frozen=True, eq=False)
class FirstPassage:
    """The first time that something happens to an individual.

    chance: the chance that it ever happens.
    mean, variance: those of the age at which it happens, given that it does.
    states: the distribution over cells in which it happens, with sum 1.
    """

    chance: float
    mean: float
    variance: float
    states: Array


@dataclass(frozen=True, eq=False)
class Cohort:
    """A cohort whose distribution over cells at age 1 is ``start``, with sum 1.

    ``events`` names the rates that are a yes or a no for an individual, or is None to have them found.
    """

    kernel: ConstantKernel
    start: Array
    events: Collection[str] | None = None

    def __post_init__(self) -> None:
        self.kernel.require_split("Life history")

    @functools.cached_property
    def offspring(self) -> Offspring:
        return Offspring.of(self.kernel, self.events)

    @functools.cached_property
    def life_expectancy(self) -> Array:
        """N' 1: from each cell, the censuses at which an individual is alive, this one included."""
        return self.kernel.fundamental_matrix.apply(np.ones(len(self.start)), transpose=True)

    @functools.cached_property
    def years_lived(self) -> Array:
        """N c: the censuses spent in each cell."""
        return self.kernel.fundamental_matrix.apply(self.start)

    def lifespan(self) -> dict[str, float]:
        """The mean is 1' N c, and the mean square is 1' (2 N^2 - N) c."""
        mean = float(self.years_lived.sum())
        return _moments(mean, 2 * float(self.life_expectancy @ self.years_lived) - mean)

    def lifetime_reproduction(self) -> dict[str, float]:
        """The offspring of a life are this year's, X, and those to come, R'. So E R^2 = E X^2 + 2 E X R' + E R'^2."""
        to_come = self.kernel.fundamental_matrix.apply(fecundity(self.kernel), transpose=True)
        square, together = self.offspring.second_moments()
        by_year = square + 2 * together.apply(to_come, transpose=True)
        return _moments(float(to_come @ self.start), float(by_year @ self.years_lived))

    def life_table(self, ages: int | None) -> Array:
        """(ages, 2): the share alive, and their offspring. By default, until fewer than 1 in 10,000 are left."""
        if ages is not None and ages > MAX_AGE:
            raise LimitError(f"ages: {ages:,} is past the limit of {MAX_AGE:,}. Ask for fewer.")
        survival, each, alive, rows = self.kernel.survival, fecundity(self.kernel), self.start, []
        for _ in range(ages or 1000):
            rows.append((alive.sum(), each @ alive))
            alive = survival.apply(alive)
            if ages is None and alive.sum() < 1e-4:
                break
        return np.array(rows)

    @functools.cached_property
    def first_reproduction(self) -> FirstPassage:
        breeds, waiting = self.offspring.breeding_chances()
        return self._first_passage(
            breeds, waiting, "Age and state at first reproduction are undefined: nobody ever reproduces."
        )

    def first_reproduction_moments(self) -> dict[str, float]:
        first, labels = self.first_reproduction, labels_of(self.kernel)
        parts = {"chance": first.chance, "age.mean": first.mean, "age.variance": first.variance}
        for trait in labels.structure.space.meshes:
            if moments := labels.moments(first.states, trait):
                name = f"state.{trait}" if trait == "age" else trait
                parts |= {f"{name}.mean": moments[0], f"{name}.variance": moments[1]}
        return parts

    def passage(self, to: object) -> dict[str, float]:
        """The chance of ever meeting a condition, and the years from the start until the first census that does."""
        structure, factors = self.kernel.kernels.structure, self.kernel.kernels.factors
        inside = share_meeting(self.kernel, to)
        rates = {
            k: factors.rates(k) * (1 - inside[structure.space.blocks[path.source].cells])
            for k, path in enumerate(structure.paths)
            if not path.birth
        }
        never = f"The passage time is undefined: nobody from this start ever reaches '{to}'."
        first = self._first_passage(inside, with_rates(self.kernel, rates), never)
        return {"chance": first.chance, "mean": first.mean - 1, "variance": first.variance}

    def _first_passage(self, happens: Array, waiting: Operator, never: str) -> FirstPassage:
        """With M = (I - waiting)^-1, the sums over ages a of 1, a and a (a + 1) / 2 are h' M^k c for k = 1, 2, 3."""
        fundamental_matrix = FundamentalMatrix(waiting)
        once = fundamental_matrix.apply(self.start)
        chance = float(happens @ once)
        if not chance > _NEVER:
            raise AnalysisError(never, code="undefined")
        twice = fundamental_matrix.apply(once)
        mean = float(happens @ twice) / chance
        moments = _moments(mean, 2 * float(happens @ fundamental_matrix.apply(twice)) / chance - mean)
        return FirstPassage(chance, mean, moments["variance"], happens * once / chance)


def _moments(mean: float, square: float) -> dict[str, float]:
    return {"mean": mean, "variance": max(square - mean**2, 0.0)}


def fecundity(kernel: ConstantKernel) -> Array:
    """F' 1: the mean number of offspring from each cell."""
    return kernel.births.apply(np.ones(kernel.operator.size), transpose=True)


def generation_times(kernel: ConstantKernel) -> dict[str, float]:
    """R0: log R0 / log lambda, the time in which the population grows by R0.
    parental_age: lambda v' w / v' F w, the mean age of the parents of the newborn at the stable structure.
    cohort: 1' F N^2 c / 1' F N c, the mean age at which a cohort of recruits has its offspring.
    """
    net, growth = kernel.next_generation[0], kernel.growth_rate
    if not net > 0:
        raise AnalysisError("Generation time is undefined: nobody ever reproduces, so R0 is 0.", code="undefined")
    by_births = float(kernel.reproductive_value @ kernel.births.apply(kernel.stable_structure)) / growth
    if not by_births > 1e-9:
        raise AnalysisError(
            "Generation time is undefined: lambda is set by individuals that survive and never replace themselves.",
            code="undefined",
        )
    lived, each = kernel.fundamental_matrix.apply(recruits(kernel)), fecundity(kernel)
    return {
        # At lambda = 1 the ratio is 0 / 0, and its limit is the parental age.
        "R0": math.log(net) / math.log(growth) if abs(growth - 1) > 1e-7 else 1 / by_births,
        "parental_age": 1 / by_births,
        "cohort": float(each @ kernel.fundamental_matrix.apply(lived) / (each @ lived)),
    }


def share_meeting(kernel: ConstantKernel, condition: object) -> Array:
    """The share of each cell that is in a stage, or meets a condition. A threshold may fall within a bin."""
    labels = labels_of(kernel)
    space = labels.structure.space
    if not isinstance(condition, str):
        raise ModelError(f"to: give a stage, or a condition in quotes such as 'size > 3', not {condition!r}.")
    if condition in space.blocks:
        return 1.0 * (labels.values(STAGE) == condition)
    expression, known = Expression.parse(condition, "to"), [STAGE, *space.points]
    for name in sorted(expression.names - set(known)):
        raise ModelError(f"to: '{name}' is not a state or a stage. {suggest(name, [*known, *space.blocks])}")
    for node in expression.tree.walk():
        if node.operation == "text" and node.value not in space.blocks:
            raise ModelError(f"to: there is no stage '{node.value}'. {suggest(node.value, space.blocks, 'stages')}")
    centres = {name: labels.values(name) for name in expression.names}
    traits = [name for name in sorted(centres) if name in space.meshes and not space.meshes[name].whole]
    count, share = _POINTS_IN_A_BIN if traits else 1, np.zeros(space.size)
    for point in range(count):
        # A lattice: each trait takes every offset once, in an order of its own.
        offsets = {name: (point * 13**k % count + 0.5) / count - 0.5 for k, name in enumerate(traits)}
        moved = {name: centres[name] + offset * space.meshes[name].width for name, offset in offsets.items()}
        met = expression.evaluate(centres | moved)
        if met.dtype == object or not np.isin(met[~np.isnan(met)], (0, 1)).all():
            raise ModelError(f"to: '{condition}' is not true or false. Write a comparison, such as 'size > 3'.")
        share += np.nan_to_num(met) / count
    return share
