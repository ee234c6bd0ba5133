"""Year types that depend on the year before: a Markov chain, or a sequence that repeats."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.environments.base import (
    DEFAULT_YEARS,
    Environment,
    YearSequence,
    cannot_resample,
    of_year_types,
    run_length,
)
from ipmstats.analysis.environments.chains import Chain, period_of, years_into_future
from ipmstats.analysis.environments.independent import Independent
from ipmstats.analysis.environments.spacing import as_times, census_step, in_order, is_one_step
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.environment import OBSERVED


@dataclass(frozen=True, eq=False)
class Markov(Environment):
    """A Markov chain over classes of years. Within its class, a year type is drawn by its chance.

    chances: the long-run frequency of each year type.
    classes: the class of each year type.
    transitions: the transition probabilities between classes, as (from, to).
    autocorrelation: the autocorrelation that set the transitions, if one did.
    estimated: whether the transitions were estimated from the observed order of years.
    """

    conditions: Conditions
    chances: Array
    classes: Array
    transitions: Array
    autocorrelation: float | None = None
    estimated: bool = False

    @property
    def varies(self) -> bool:
        return bool(np.count_nonzero(self.chances) > 1)

    @property
    def persistence(self) -> float:
        return float(np.sort(np.linalg.eigvals(self.transitions).real)[-2]) if len(self.transitions) > 1 else 0.0

    @property
    def period(self) -> int:
        return period_of(self.transitions, np.bincount(self.classes, self.chances))

    def describe(self) -> str:
        over = f"{len(self.chances)} year types"
        if len(self.transitions) < len(self.chances):
            over = f"{len(self.transitions)} classes of {over}"
        how = "estimated from the observed order of years" if self.estimated else "as given"
        if self.autocorrelation is not None:
            how = f"set by an autocorrelation of {self.autocorrelation:g}"
        return f"Years follow a Markov chain over {over}, {how}."

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        return self.conditions, self.chances

    def chain(self, parameters: Array) -> Chain:
        shares = self.chances / np.maximum(np.bincount(self.classes, self.chances)[self.classes], 1e-300)
        return Chain.of(self.chances, self.transitions[np.ix_(self.classes, self.classes)] * shares)

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        years = run_length(years, self.chances, self.persistence)
        # The last row is for the first year, which is drawn from the long-run frequencies.
        sums = np.cumsum(np.vstack([self.chain(parameters).parts[0], self.chances]), axis=1)
        bounds = (sums / sums[:, -1:]).tolist()
        uniforms = np.random.default_rng(seed).random(years).tolist()
        walk = itertools.accumulate(uniforms, lambda row, u: bisect.bisect_right(bounds[row], u), initial=-1)
        return of_year_types(self.conditions, np.fromiter(walk, np.int64)[1:], self.chances)

    def reweighted(self, counts: Array) -> Markov:
        if self.estimated:
            raise cannot_resample("the chain is estimated from their order, which resampling destroys")
        weights = self.chances * counts
        if self.autocorrelation is not None:
            chances = weights / weights.sum()
            transitions = _autocorrelated_transitions(np.bincount(self.classes, chances), self.autocorrelation)
            if transitions.min() < -1e-12:
                raise cannot_resample("the years that were drawn do not allow so negative an autocorrelation")
        else:
            drawn, transitions = np.bincount(self.classes, weights), self.transitions
            if not drawn.all():
                raise cannot_resample("the chain needs a year in each of its states, and a resample leaves some out")
            chances = weights * (np.bincount(self.classes, self.chances) / drawn)[self.classes]
        return replace(
            self, conditions=replace(self.conditions, chances=chances), chances=chances, transitions=transitions.clip(0)
        )

    def leaving_out(self, counts: Array) -> Markov:
        """Unless the transitions were given, a class that loses a year is entered less often. An empty one never is."""
        weights = self.chances * counts
        left, before = np.bincount(self.classes, weights), np.bincount(self.classes, self.chances)
        given = not self.estimated and self.autocorrelation is None
        transitions = self.transitions.clip(0) * (left > 0 if given else left / np.maximum(before, 1e-300))
        transitions[transitions.sum(axis=1) == 0] = left
        transitions /= transitions.sum(axis=1, keepdims=True)
        chances = weights * (_frequencies(transitions).clip(0) / np.maximum(left, 1e-300))[self.classes]
        return replace(
            self, conditions=replace(self.conditions, chances=chances), chances=chances, transitions=transitions
        )


@dataclass(frozen=True, eq=False)
class Repeating(Environment):
    """The year types in ``order``, over and over."""

    conditions: Conditions
    order: Array

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.order))

    @property
    def period(self) -> int:
        return len(self.order) if self.varies else 1

    def describe(self) -> str:
        return f"A given sequence of {len(self.order)} years repeats, so their order is not left to chance."

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        return self.conditions, self.conditions.chances

    def chain(self, parameters: Array) -> Chain:
        from scipy.sparse import csr_array

        count = len(self.order)
        places = np.arange(count)
        onward = csr_array((np.ones(count), (places, (places + 1) % count)))
        return Chain(self.order, np.full(count, 1 / count), (onward,), (places == 0) * 1.0)

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        if restart and years:
            rows = self.order[years_into_future(years, restart) % len(self.order)]
            return YearSequence(self.conditions, rows, 0, exact=True)
        quarter = math.ceil((years or DEFAULT_YEARS) / (4 * len(self.order)))
        return YearSequence(self.conditions, np.tile(self.order, 4 * quarter), quarter * len(self.order), exact=True)

    def reweighted(self, counts: Array) -> Environment:
        raise cannot_resample("the environment is a given sequence, which needs every one of its years")

    def leaving_out(self, counts: Array) -> Environment:
        order = self.order[counts[self.order] > 0]
        return Repeating(
            replace(self.conditions, chances=np.bincount(order, minlength=len(counts)) / len(order)), order
        )


def year_process(vital: VitalRates) -> Environment:
    """How the year types follow each other, with every source of variation at work."""
    spec, count = vital.description.environment, max(len(vital.years), 1)
    chances = np.full(count, 1 / count)
    if spec.chances is not None:
        chances = np.zeros(count)
        for year, chance in spec.chances.items():
            chances[vital.year_position(year, "environment.chances")] = chance
    conditions = Conditions(np.arange(count), chances=chances)
    if spec.sequence is not None:
        place = "environment.sequence"
        years: Sequence[str] = spec.sequence
        if spec.sequence == OBSERVED:
            years = in_order(vital.years, census_step(vital.description, place), place, "List the sequence.")
        order = np.array([vital.year_position(year, place) for year in years] or [0])
        return Repeating(replace(conditions, chances=np.bincount(order, minlength=count) / len(order)), order)
    if spec.transitions is None and spec.autocorrelation is None and spec.spells is None:
        return Independent(conditions, chances)
    names, classes = chain_classes(vital)
    if spec.autocorrelation is not None:
        frequencies = np.bincount(classes, chances)
        transitions = _autocorrelated_transitions(frequencies, spec.autocorrelation)
        # New effects take the autocorrelation themselves, and may leave nothing to the year types.
        if transitions.min() < -1e-12 and not spec.new_effects:
            raise autocorrelation_too_negative(frequencies)
        return Markov(conditions, chances, classes, transitions, spec.autocorrelation)
    transitions = (
        _observed_transitions(vital, names, classes)
        if spec.transitions == OBSERVED
        else _given_transitions(vital, names)
    )
    chances = (_stationary(transitions, names) / np.bincount(classes))[classes]
    return Markov(
        replace(conditions, chances=chances), chances, classes, transitions, None, spec.transitions == OBSERVED
    )


def autocorrelation_too_negative(frequencies: Array) -> ModelError:
    rarest = frequencies[frequencies > 0].min()
    return ModelError(
        f"environment.autocorrelation: with these chances it cannot be below {-rarest / (1 - rarest):.4g}. "
        "Group the years into two 'classes' of like frequency, such as good and bad."
    )


def _autocorrelated_transitions(frequencies: Array, autocorrelation: float) -> Array:
    """P = rho I + (1 - rho) 1 pi', under which any function of the class has autocorrelation rho^lag."""
    transitions = autocorrelation * np.eye(len(frequencies)) + (1 - autocorrelation) * frequencies
    transitions[frequencies == 0] = frequencies
    return transitions


def chain_classes(vital: VitalRates) -> tuple[list[str], Array]:
    """The names of a chain's states, and the state of each year type."""
    given = vital.description.environment.classes
    if given is None:
        return list(vital.years), np.arange(max(len(vital.years), 1))
    classes = np.full(len(vital.years), -1)
    for position, (name, years) in enumerate(given.items()):
        classes[[vital.year_position(year, f"environment.classes.{name}") for year in years]] = position
    if missing := [year for year, position in zip(vital.years, classes, strict=True) if position < 0]:
        raise ModelError(
            f"environment.classes: {listing(missing)} is in no class. Add it to one, or leave it out of 'years'."
        )
    return list(given), classes


def _given_transitions(vital: VitalRates, names: list[str]) -> Array:
    given = vital.description.environment.transitions
    if given is None:
        if len(names) != 2:
            raise ModelError(
                f"environment.spells: two classes take turns, but there are {len(names)} ({listing(names)}). Group the "
                "years into two 'classes', or add 'transitions' to say which spell follows which."
            )
        return 1 - np.eye(2)
    assert not isinstance(given, str)
    for name in [*given, *(name for row in given.values() for name in row)]:
        if name not in names:
            raise ModelError(f"environment.transitions: {name} is not one of the chain's states: {listing(names, 40)}.")
    if missing := [name for name in names if name not in given]:
        raise ModelError(f"environment.transitions: nothing says what follows {listing(missing)}. Give each a row.")
    return np.array([[given[now].get(then, 0.0) for then in names] for now in names])


def _observed_transitions(vital: VitalRates, names: list[str], classes: Array) -> Array:
    """The maximum-likelihood estimate: how often each class followed each, over pairs of years one step apart."""
    place = "environment.transitions"
    gaps, step = np.diff(as_times(vital.years, place, "Give the transitions.")), census_step(vital.description, place)
    counts, consecutive = np.zeros((len(names), len(names))), is_one_step(gaps, step)
    if not consecutive.any():
        raise ModelError(
            f"{place}: no two year types are a step of {step:g} apart. Give the time from one census to the next as "
            "'interval' in [data.NAME], or give the transitions."
        )
    np.add.at(counts, (classes[:-1][consecutive], classes[1:][consecutive]), 1)
    if unseen := [name for name, row in zip(names, counts, strict=True) if not row.any()]:
        raise ModelError(
            f"environment.transitions: no observed year follows one of class {listing(unseen)}. "
            "Use fewer classes, or give the transitions."
        )
    return counts / counts.sum(axis=1, keepdims=True)


def _stationary(transitions: Array, names: list[str]) -> Array:
    reach = (transitions > 0) | np.eye(len(transitions), dtype=bool)
    for _ in range(len(transitions).bit_length()):
        reach = reach @ reach
    for now, then in np.argwhere(~reach):
        raise ModelError(
            f"environment.transitions: the chain can never get from {names[now]} to {names[then]}, so the long run "
            "would depend on the first year. Give that a chance above 0, or use other classes."
        )
    return _frequencies(transitions)


def _frequencies(transitions: Array) -> Array:
    return np.linalg.lstsq((np.eye(len(transitions)) - transitions + 1).T, np.ones(len(transitions)), rcond=None)[0]
