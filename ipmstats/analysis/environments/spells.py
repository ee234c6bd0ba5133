"""Semi-Markov years: spells of one class of years, whose lengths have a distribution of their own."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from ipmstats.analysis.environments.base import Environment, YearSequence, of_year_types, run_length, whole_cycles
from ipmstats.analysis.environments.chains import (
    Chain,
    duration_in_words,
    duration_moments,
    period_of,
    walk,
    years_in_state,
)
from ipmstats.analysis.environments.ordered import Markov, chain_classes
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates


@dataclass(frozen=True, eq=False)
class Spells(Environment):
    """Each year of a spell has a year type of the spell's class, drawn by its chance.

    successions: the chain that takes one step for each spell.
    hazards: for each of its classes, in order, the length of a spell, as in ``model/durations.py``.
    """

    conditions: Conditions
    successions: Markov
    hazards: Mapping[str, Array]

    @classmethod
    def of(cls, conditions: Conditions, successions: Markov, hazards: Mapping[str, Array]) -> Spells:
        lengths = np.array([years_in_state(each).sum() for each in hazards.values()])
        years = successions.chances * lengths[successions.classes]
        return cls(replace(conditions, chances=years / years.sum()), successions, hazards)

    @property
    def varies(self) -> bool:
        return self.successions.varies

    @property
    def persistence(self) -> float:
        """That of a Markov chain whose longest spells, and whose order of spells, are remembered as long."""
        if self._certain:
            return 0.0
        order = max(self.successions.persistence, 0.0)
        memory = max(mean + sd**2 / mean for mean, sd in map(duration_moments, self.hazards.values())) / 2
        memory = max(memory, 1.0) * (1 + order) / (1 - order)
        return (memory - 1) / (memory + 1)

    @functools.cached_property
    def period(self) -> int:
        return period_of(self._chain.parts[0], self._chain.chances)

    def describe(self) -> str:
        spells = [f"{name} for {duration_in_words(hazards)}" for name, hazards in self.hazards.items()]
        return f"Years come in spells: {listing(spells)}."

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        return self.conditions, self.conditions.chances

    def chain(self, parameters: Array) -> Chain:
        return self._chain

    @functools.cached_property
    def _chain(self) -> Chain:
        """A state is a year type, and the years that its spell has lasted."""
        classes, chances, by_class = self.successions.classes, self.conditions.chances, list(self.hazards.values())
        shares = chances / np.maximum(np.bincount(classes, chances)[classes], 1e-300)
        starts = np.cumsum([0, *(len(by_class[own]) for own in classes)])
        entries, frequencies = [], []
        for row, own in enumerate(classes):
            hazards, alike = by_class[own], np.flatnonzero(classes == own)
            ages, years = np.arange(len(hazards))[:, None], years_in_state(hazards)
            ending = np.outer(hazards, self.successions.transitions[own, classes] * shares)
            lasting = np.outer(1 - hazards, shares[alike])
            older = starts[alike] + np.minimum(ages + 1, len(hazards) - 1)
            for then, chance in ((starts[:-1], ending), (older, lasting)):
                entries.append([x[chance > 0] for x in np.broadcast_arrays(chance, starts[row] + ages, then)])
            frequencies.append(chances[row] * years / years.sum())
        chance, now, then = map(np.concatenate, zip(*entries, strict=True))
        transitions = csr_array(coo_array((chance, (now, then)), shape=(starts[-1], starts[-1])))
        rows = np.repeat(np.arange(len(classes)), np.diff(starts))
        return Chain.of(np.concatenate(frequencies), transitions)._replace(rows=rows)

    @property
    def _certain(self) -> bool:
        return self.period == np.count_nonzero(self._chain.chances)

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        chain, chances = self._chain, self.conditions.chances
        uniforms = np.random.default_rng(seed).random(run_length(years, chances, self.persistence))
        rows = chain.rows[walk(chain.parts[0], chain.chances, uniforms, restart)]
        drawn = of_year_types(self.conditions, rows, chances)
        if self._certain:
            return whole_cycles(drawn, self.period)
        return replace(drawn, cycle=sum(duration_moments(each)[0] for each in self.hazards.values()))

    def reweighted(self, counts: Array) -> Environment:
        return Spells.of(self.conditions, self.successions.reweighted(counts), self.hazards)

    def leaving_out(self, counts: Array) -> Environment:
        return Spells.of(self.conditions, self.successions.leaving_out(counts), self.hazards)


def in_spells(vital: VitalRates, successions: Markov) -> Spells:
    """A class that is given no length lasts one year at a time."""
    given, names = vital.description.environment.spells or {}, chain_classes(vital)[0]
    for name in given:
        if name not in names:
            raise ModelError(f"environment.spells: {name} is not one of the chain's states: {listing(names, 40)}.")
    return Spells.of(successions.conditions, successions, {name: np.array(given.get(name, [1.0])) for name in names})
