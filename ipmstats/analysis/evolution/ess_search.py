"""The whole search for an ESS: every singular strategy that can be found, and the verdict that they amount to."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.evolution.invaders import find_invader, fitness_or_nan, rays
from ipmstats.analysis.evolution.invasion import InvasionProblem, ResidentEnvironment
from ipmstats.analysis.evolution.r0_maximisation import maximises_r0
from ipmstats.analysis.evolution.singular import (
    SingularStrategy,
    approach_singular_strategy,
    continue_from_estimate,
    no_ess,
    refine,
    runaway,
)
from ipmstats.analysis.evolution.trait_metric import trait_metric_at
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect, listing
from ipmstats.results import Estimate

_PEAKS = ("ess", "bound", "neutral")
_MOST_SEARCHES, _SAME_DISTANCE = 8, 0.1


@dataclass(frozen=True, eq=False)
class Candidate:
    """A singular strategy that may be the ESS, with a mutant that invades it if one was found."""

    point: SingularStrategy
    invader: Array | None = None

    @property
    def kind(self) -> str:
        return "invadable" if self.point.kind in _PEAKS and self.invader is not None else self.point.kind

    @property
    def uninvadable(self) -> bool:
        return self.invader is None and self.point.kind != "branching"


@dataclass(frozen=True, eq=False)
class EssSearch:
    """The outcome of the search for an ESS.

    candidates: every singular strategy that was found, with the main one first.
    ess: the ESS, if there is exactly one.
    """

    problem: InvasionProblem
    verdict: str
    message: str
    method: str
    candidates: tuple[Candidate, ...] = ()
    ess: SingularStrategy | None = None

    def require_ess(self) -> SingularStrategy:
        if self.ess is None:
            raise no_ess(self.verdict, self.message)
        return self.ess

    @functools.cached_property
    def gradient_correction(self) -> Array:
        """The selection gradient over the full run less that over the short run, at the ESS."""
        full = self.require_ess().resident
        if self.problem.short_run is self.problem:
            return np.zeros(len(full.strategy))
        return full.gradient - self.problem.short_run.resident_environment(full.strategy, full).gradient

    @functools.cached_property
    def resident(self) -> ResidentEnvironment:
        """The ESS itself as the resident."""
        return self.problem.resident_environment(self.require_ess().strategy, self.require_ess().resident)

    def ess_invading_estimate(self) -> Estimate:
        """The yearly growth rate of the ESS, when rare, relative to a resident with the fitted strategy."""
        strategy = self.require_ess().strategy
        return _as_growth_rate(self.problem.resident_environment(self.problem.estimate).fitness(strategy))

    def estimate_invading_ess(self) -> Estimate:
        """The yearly growth rate of the fitted strategy, when rare, relative to the ESS as the resident."""
        return _as_growth_rate(self.resident.fitness(self.problem.estimate))


def _as_growth_rate(fitness: Estimate) -> Estimate:
    rate = math.exp(fitness.estimate)
    return Estimate(rate, None if fitness.mc_se is None else rate * fitness.mc_se)


def find_ess(demography: Demography, traits: Traits, start: Array | None = None) -> EssSearch:
    """Search for the ESS, or take the search from the demography's memo if it has been made before."""
    key = ("ess", traits.names, traits.lower.tobytes(), traits.upper.tobytes(), start is not None and start.tobytes())
    if key not in demography.memo:
        problem = InvasionProblem(demography, traits)
        demography.memo[key] = _from_origin(problem, start) or _search_from_scratch(problem, start)
    search: EssSearch = demography.memo[key]
    return search


def _from_origin(problem: InvasionProblem, start: Array | None) -> EssSearch | None:
    """For a draw, continue from the estimate's ESS. Gives None where the whole search is needed."""
    origin = problem.demography.origin
    if origin is None or origin.structure is not problem.demography.structure:
        return None
    try:
        with collect():
            known = find_ess(origin, problem.traits, start)
        point = (
            continue_from_estimate(problem, known.require_ess(), known.gradient_correction)
            if known.verdict in ("ess", "bound")
            else None
        )
    except (AnalysisError, ModelError):
        return None
    return None if point is None else _conclude(problem, [Candidate(point)], searched=False)


def _method(resident: ResidentEnvironment) -> str:
    demography = resident.problem.demography
    if not demography.density_dependent:
        return "greatest lambda_s" if demography.environment.varies else "greatest lambda"
    return "greatest R0" if maximises_r0(resident) else "zero selection gradient"


def _search_from_scratch(problem: InvasionProblem, start: Array | None) -> EssSearch:
    traits, method = problem.traits, "none"
    try:
        first = _first_resident(problem, traits.clip(problem.estimate) if start is None else start)
        method = _method(first)
        if idle := _without_effect(first):
            if start is not None:  # Rates may only be saturated there.
                return _search_from_scratch(problem, None)
            raise no_ess(
                "no-effect",
                f"There is no ESS for {listing(idle)}, with no effect on a mutant's fitness near "
                f"{traits.describe(first.strategy)}. Use it in a rate that a path uses, or leave it out of the "
                "parameters that evolve. If its rate is saturated there, as a chance at 0 or 1, check the bounds.",
            )
        # The estimate is searched from too, so that a poor start cannot hide the ESS near it.
        return _explore(problem, first, [] if start is None else [traits.clip(problem.estimate)])
    except AnalysisError as error:
        if not error.code.startswith("ess-"):
            raise
        return EssSearch(problem, error.code.removeprefix("ess-"), str(error), method)


def _first_resident(problem: InvasionProblem, strategy: Array) -> ResidentEnvironment:
    with contextlib.suppress(AnalysisError):
        return problem.short_run.resident_environment(strategy)
    try:
        return problem.resident_environment(strategy)
    except AnalysisError as error:
        if error.code != "extinct":
            raise
    raise no_ess(
        "extinct",
        f"A resident with {problem.traits.describe(strategy)} cannot persist, so nothing can invade it. "
        "Give a start at which the population persists.",
    )


def _without_effect(first: ResidentEnvironment) -> list[str]:
    traits, idle = first.problem.traits, []
    for trait in np.flatnonzero(np.abs(first.gradient) < 1e-9):
        steps = np.outer([-4, -1, -0.3, 0.3, 1, 4], np.eye(len(traits))[trait] * max(abs(first.strategy[trait]), 1))
        if not any(
            abs(fitness_or_nan(first, mutant).estimate) > 1e-9 for mutant in traits.clip(first.strategy + steps)
        ):
            idle.append(traits.names[trait])
    return idle


def _solve(problem: InvasionProblem, first: ResidentEnvironment, known: list[Candidate]) -> Candidate | None:
    """The candidate that selection leads to from ``first``, or None if it is known already."""

    def is_known(point: SingularStrategy) -> bool:
        return any(
            old.point.metric.length(point.strategy - old.point.strategy)
            < _SAME_DISTANCE + 12 * old.point.error_distance
            for old in known
        )

    try:
        rough = approach_singular_strategy(first)
    except AnalysisError:
        if first.problem is problem or known:
            raise
        # A short run is not evidence enough that there is no ESS.
        rough = approach_singular_strategy(problem.resident_environment(first.strategy))
    if is_known(rough):
        return None
    point = refine(problem, rough)
    if is_known(point):
        return None
    if point.kind == "ridge" and _has_levelled_off(first, point):
        raise runaway(first, point.strategy)
    screening_resident = rough.resident if point.resident.noisy and problem.short_run is not problem else point.resident
    return Candidate(point, find_invader(point, screening_resident))


def _has_levelled_off(first: ResidentEnvironment, point: SingularStrategy) -> bool:
    """Whether fitness is flat only because selection drove the rates to their limits, as a probability to 1."""
    before, flat = trait_metric_at(first), point.curvatures[1][np.argmin(np.abs(point.curvatures[0]))]
    if before.redundant or before.length(point.strategy - first.strategy) < 0.3:
        return False
    return bool(flat @ trait_metric_at(point.resident).rate_effects @ flat < 1e-3)


def _explore(problem: InvasionProblem, first: ResidentEnvironment, starts: list[Array]) -> EssSearch:
    """Search from the first resident, from whatever invades a solution, and from wherever selection leads away."""
    candidates: list[Candidate] = []
    failure, queue = None, list[ResidentEnvironment | Array]([first, *starts])
    for _ in range(_MOST_SEARCHES):
        if not queue:
            break
        start = queue.pop(0)
        try:
            candidate = _solve(
                problem,
                start if isinstance(start, ResidentEnvironment) else problem.short_run.resident_environment(start),
                candidates,
            )
        except (AnalysisError, ModelError) as error:
            failure = failure or error
            continue
        if candidate is not None:
            candidates.append(candidate)
            if candidate.invader is not None and candidate.point.kind != "branching":
                queue.append(candidate.invader)
            if problem.demography.density_dependent and not maximises_r0(candidate.point.resident):
                queue += _other_basins(problem, candidate.point)
    if any(
        candidate.kind in _PEAKS for candidate in candidates
    ):  # A plateau that can be invaded was only a poor start.
        candidates = [candidate for candidate in candidates if candidate.kind != "ridge" or candidate.invader is None]
    if len(candidates) == 2:
        between = (candidates[0].point.strategy + candidates[1].point.strategy) / 2
        candidates += _repeller(problem, between, candidates)
    elif not candidates and not first.noisy:
        candidates += _repeller(problem, first.strategy, candidates)
    if failure and all(
        candidate.kind in ("invadable", "ridge") and not candidate.uninvadable for candidate in candidates
    ):
        raise failure
    search = _conclude(problem, candidates)
    if failure and failure.code in ("ess-runaway", "ess-extinct"):
        if search.verdict == "repeller":
            return replace(search, message=f"{search.message} {failure}")
        end = "runs away" if failure.code == "ess-runaway" else "leads to extinction"
        return replace(search, message=f"{search.message} From another start, selection {end}.")
    return search


def _other_basins(problem: InvasionProblem, point: SingularStrategy) -> Iterator[ResidentEnvironment]:
    """Distant residents in which selection leads away from a solution."""
    for ray in rays(point, 4):
        for strategy in ray[2:3] if point.resident.noisy and len(ray[0]) > 1 else ray[1:]:
            with contextlib.suppress(AnalysisError, ModelError):
                resident = problem.short_run.resident_environment(strategy, point.resident)
                if resident.gradient @ (strategy - point.strategy) > 1e-7:
                    yield resident
                    break


def _repeller(problem: InvasionProblem, strategy: Array, known: list[Candidate]) -> list[Candidate]:
    with contextlib.suppress(AnalysisError, ModelError):
        rough = approach_singular_strategy(problem.short_run.resident_environment(strategy), attractors_only=False)
        if rough.kind == "repeller" and not any(candidate.kind == "repeller" for candidate in known):
            point = refine(problem, rough)
            if point.kind == "repeller":
                return [Candidate(point, find_invader(point, point.resident))]
    return []


def _conclude(problem: InvasionProblem, candidates: list[Candidate], *, searched: bool = True) -> EssSearch:
    attractors = [candidate for candidate in candidates if candidate.kind != "repeller"]
    peaks = [candidate for candidate in candidates if candidate.kind in _PEAKS]
    main = (peaks or attractors or candidates)[0]
    verdict, message = main.kind, _in_words(main, searched)
    if len(attractors) > 1 and verdict != "ridge":
        places = "; ".join(f"{problem.traits.describe(s.point.strategy)} ({s.kind})" for s in candidates)
        remedy = (
            "Only one cannot be invaded, and it is the one given." if len(peaks) == 1 else "Choose one with bounds."
        )
        verdict = "several"
        message = f"There are several solutions, and where evolution ends depends on its start: {places}. {remedy}"
    ordered = (main, *(candidate for candidate in candidates if candidate is not main))
    return EssSearch(
        problem, verdict, message, _method(main.point.resident), ordered, main.point if len(peaks) == 1 else None
    )


def _in_words(candidate: Candidate, searched: bool) -> str:
    point, traits = candidate.point, candidate.point.metric.traits
    at = traits.describe(point.strategy)
    safe = f"No mutant that was tried, {'near or far' if searched else 'nearby'}, can invade it"
    match candidate.kind:
        case "ess":
            message = f"This is an ESS. {safe}, and evolution leads to it."
            if np.linalg.eigvalsh(point.scaled_jacobian + point.scaled_jacobian.T).max() >= 0:
                message += " With some genetic correlations between the traits it would not."
            return message
        case "bound":
            held = listing(name for name, free in zip(traits.names, point.free, strict=True) if not free)
            return f"The strategy is at a bound of {held}, and selection would take it further. {safe}."
        case "neutral":
            return "Evolution leads to this strategy, but once it is there some mutants are neutral, and may drift in."
        case "branching":
            return (
                f"There is no ESS, but a branching point at {at}: evolution leads there, and then mutants on both "
                "sides can invade, so the population may split in two."
            )
        case "repeller":
            return f"Evolution leads to no ESS. Selection is zero at {at}, but that is a repeller: it leads away."
        case "ridge":
            return (
                "There is no single ESS, but a flat ridge: some change of the traits leaves fitness as it is. "
                "Hold one of them fixed."
            )
    assert candidate.invader is not None
    return (
        f"There is no ESS. Small steps lead to {at}, but a distant mutant with "
        f"{traits.describe(candidate.invader)} can invade there."
    )
