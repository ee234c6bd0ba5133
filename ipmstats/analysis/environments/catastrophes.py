"""Catastrophes laid over any environment, as a renewal process: each one starts the wait for the next."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from ipmstats.analysis.environments.base import (
    Environment,
    YearSequence,
    chain_or_independent,
    most_controls,
    run_length,
    warn_of_missed,
    whole_cycles,
)
from ipmstats.analysis.environments.chains import (
    Chain,
    duration_in_words,
    duration_moments,
    period_of,
    walk,
    years_in_state,
)
from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.kernels.conditions import Conditions
from ipmstats.model.catastrophes import Catastrophe

_RARER = 10  # A default run meets a catastrophe this many times as often as it must meet a year type.


@dataclass(frozen=True, eq=False)
class Regime:
    """One catastrophe through the years. A kind of year is a severity or, after those, a count of years since."""

    spec: Catastrophe

    @functools.cached_property
    def values(self) -> dict[str, Array]:
        """The value of each of its names in each kind of year."""
        spec, calm = self.spec, np.arange(1.0, self.spec.since_max + 1)
        columns = np.append(list(spec.severities), 0 * calm), np.append(np.zeros(len(spec.severities)), calm)
        return dict(zip(spec.names, columns, strict=False))

    @functools.cached_property
    def chain(self) -> Chain:
        """Its states are the kinds of year, with the count of years carried on for as long as the hazard changes."""
        spec, shares = self.spec, np.array(list(self.spec.severities.values()))
        oldest = max(len(spec.hazards) - 1, spec.since_max)
        hazards = np.array([*spec.hazards, *spec.hazards[-1:] * (oldest + 1 - len(spec.hazards))])
        ages = np.append(np.zeros(len(shares), dtype=np.int64), np.arange(1, oldest + 1))
        weights, states = np.append(shares, np.ones(oldest)), np.arange(len(ages))
        older = len(shares) - 1 + np.minimum(ages + 1, oldest)
        then = np.column_stack([np.tile(np.arange(len(shares)), (len(ages), 1)), older])
        chance = np.column_stack([np.outer(hazards[ages], shares), 1 - hazards[ages]])
        now, possible = np.broadcast_to(states[:, None], then.shape), chance > 0
        transitions = csr_array(coo_array((chance[possible], (now[possible], then[possible])), shape=(len(ages),) * 2))
        years = years_in_state(hazards)[ages] * weights if hazards[-1] else (ages == oldest) * 1.0
        first = years / years.sum()
        if spec.years_ago == 0:
            first = weights * (ages == 0)
        elif spec.years_ago is not None:
            first = transitions.T @ (weights * (ages == min(spec.years_ago - 1, oldest)))
        return Chain(np.minimum(states, len(shares) - 1 + spec.since_max), years / years.sum(), (transitions,), first)

    @functools.cached_property
    def chances(self) -> Array:
        return np.bincount(self.chain.rows, self.chain.chances)

    @property
    def frequency(self) -> float:
        return float(self.chances[: len(self.spec.severities)].sum())

    @functools.cached_property
    def period(self) -> int:
        return period_of(self.chain.parts[0], self.chain.chances)

    @property
    def certain(self) -> bool:
        return self.period == np.count_nonzero(self.chain.chances)

    @property
    def has_memory(self) -> bool:
        return len(set(self.spec.hazards)) > 1 or self.spec.since is not None or self.spec.years_ago == 0

    @property
    def persistence(self) -> float:
        if self.certain or not self.has_memory:
            return 0.0
        mean, sd = duration_moments(np.array(self.spec.hazards))
        memory = (mean + sd**2 / mean) / 2
        memory = max(min(memory, self.spec.since_max) if len(self.spec.hazards) == 1 else memory, 1.0)
        return (memory - 1) / (memory + 1)

    def at_rest(self, *, held: bool) -> dict[str, float]:
        """Its names where it is not drawn: a severity of 0 or, if held, the mean one; and the median years since."""
        name, since = self.spec.name, self.spec.since
        values = {name: float(self.chances @ self.values[name]) if held else 0.0}
        if since is not None:
            median = float(self.values[since][np.searchsorted(np.cumsum(self.chances), 0.5)])
            values[since] = median if held else max(median, 1.0)
        return values

    def describe(self) -> str:
        name, hazards = f"The catastrophe '{self.spec.name}'", self.spec.hazards
        if len(set(hazards)) == 1:
            return f"{name} strikes with a chance of {hazards[0]:.3g} a year."
        return f"{name} strikes every {duration_in_words(np.array(hazards))}."


@dataclass(frozen=True, eq=False)
class WithCatastrophe(Environment):
    """The years of ``base``, with one catastrophe that is independent of them. ``stream`` tells it from any others."""

    base: Environment
    regime: Regime
    stream: int

    @property
    def varies(self) -> bool:
        regime = self.regime
        return self.base.varies or regime.spec.years_ago is not None or bool(np.count_nonzero(regime.chances) > 1)

    @property
    def persistence(self) -> float:
        return max(self.base.persistence, self.regime.persistence)

    @property
    def period(self) -> int:
        return math.lcm(self.base.period, self.regime.period)

    def describe(self) -> str:
        told = self.base.varies or isinstance(self.base, WithCatastrophe)
        return f"{self.base.describe()} " * told + self.regime.describe()

    def _conditions_at(self, conditions: Conditions, pairs: Array) -> Conditions:
        rows, kinds = np.divmod(pairs, len(self.regime.chances))
        return conditions.take(rows).with_values({name: x[kinds] for name, x in self.regime.values.items()})

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        conditions, chances = self.base.types(parameters)
        chances = np.kron(chances, self.regime.chances)
        return self._conditions_at(conditions, np.arange(len(chances))), chances

    def chain(self, parameters: Array) -> Chain | None:
        if not self.regime.has_memory and self.base.chain(parameters) is None:
            return None
        own = self.regime.chain if self.regime.has_memory else Chain.of(self.regime.chances)
        return chain_or_independent(self.base, parameters).with_each(own, len(self.regime.chances))

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        regime, chain = self.regime, self.regime.chain
        wanted = run_length(years, np.array([(regime.frequency or 1.0) / _RARER]), self.persistence)
        drawn = self.base.draw(parameters, years, seed, restart)
        if years is None and len(drawn) < wanted:
            drawn = self.base.draw(parameters, wanted, seed, restart)
        uniforms = np.random.default_rng([seed, 4, self.stream]).random(len(drawn))
        kinds = chain.rows[walk(chain.parts[0], chain.first if restart else chain.chances, uniforms, restart)]
        pairs, rows = np.unique(drawn.rows * len(regime.chances) + kinds, return_inverse=True)
        struck = YearSequence(self._conditions_at(drawn.conditions, pairs), rows, drawn.burn_in)
        if regime.certain and (drawn.exact or not self.base.varies):
            return whole_cycles(struck, self.period)
        severities = np.arange(len(regime.spec.severities))
        missed = regime.chances[np.setdiff1d(severities, kinds[drawn.burn_in :])].sum()
        warn_of_missed(f"Years of '{regime.spec.name}'", missed, len(drawn))
        # In the long run, the kinds of year and the base's own controls have known means.
        most = most_controls(len(drawn))
        columns = _indicators(kinds, regime.chances, drawn.burn_in, (most + 1) // 2)
        if drawn.controls is not None:
            columns += list(drawn.controls.T)
        else:
            cycles = np.bincount(drawn.rows[drawn.burn_in :])
            columns += _indicators(drawn.rows, cycles if drawn.chances is None else drawn.chances, drawn.burn_in, most)
        cycle = max(
            drawn.cycle, self.base.period, 1 / regime.frequency if regime.has_memory and regime.frequency else 0
        )
        return replace(struck, controls=np.column_stack(columns[:most]) if columns else None, cycle=cycle)

    def reweighted(self, counts: Array) -> Environment:
        return replace(self, base=self.base.reweighted(counts))

    def leaving_out(self, counts: Array) -> Environment:
        return replace(self, base=self.base.leaving_out(counts))


def _indicators(rows: Array, chances: Array, burn_in: int, most: int) -> list[Array]:
    seen = np.unique(rows[burn_in:])
    return [(rows == row) - chances[row] / chances[seen].sum() for row in seen[:-1][:most]]


def with_catastrophes(base: Environment, regimes: Collection[Regime], varying: Collection[str]) -> Environment:
    for stream, regime in enumerate(regimes):
        if regime.spec.name not in varying:
            continue
        if math.gcd(base.period, regime.period) > 1:
            raise ModelError(
                f"{regime.spec.place}: it keeps to a cycle of {regime.period} years and the rest of the environment to "
                f"one of {base.period}, so the long run would depend on how the two start. Give the interval some "
                f"spread, as in {{ {regime.period} = 0.9, {regime.period + 1} = 0.1 }}, or write both as one sequence."
            )
        base = WithCatastrophe(base, regime, stream)
    return base
