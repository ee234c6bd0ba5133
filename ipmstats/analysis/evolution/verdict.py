"""The ESS with its verdict: every solution that the search finds, and what they amount to."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.evolution.frame import measure
from ipmstats.analysis.evolution.invaders import find_invader, fitness_or_nan, rays
from ipmstats.analysis.evolution.invasion import InvasionProblem, Setting
from ipmstats.analysis.evolution.lifetime import maximises_r0
from ipmstats.analysis.evolution.singular import Singular, approach, follow, no_ess, refine, runaway
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect, listing

_PEAKS = ("ess", "bound", "neutral")
_MOST_SEARCHES, _SAME = 8, 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """invader: a mutant that was found to invade it."""

    point: Singular
    invader: Array | None = None

    @property
    def kind(self) -> str:
        return "invadable" if self.point.kind in _PEAKS and self.invader is not None else self.point.kind

    @property
    def uninvadable(self) -> bool:
        return self.invader is None and self.point.kind != "branching"


@dataclass(frozen=True, eq=False)
class Finding:
    """answer: the ESS, if there is just one."""

    problem: InvasionProblem
    verdict: str
    message: str
    method: str
    solutions: tuple[Solution, ...] = ()
    answer: Singular | None = None

    def require(self) -> Singular:
        if self.answer is None:
            raise no_ess(self.verdict, self.message)
        return self.answer

    @functools.cached_property
    def offset(self) -> Array:
        """What the short run's gradient lacks of the full run's, at the ESS."""
        full = self.require().setting
        if self.problem.short is self.problem:
            return np.zeros(len(full.strategy))
        return full.gradient - self.problem.short.settle(full.strategy, full).gradient

    @functools.cached_property
    def resident(self) -> Setting:
        """The ESS itself as the resident."""
        return self.problem.settle(self.require().strategy, self.require().setting)


def find_ess(demography: Demography, traits: Traits, start: Array | None = None) -> Finding:
    key = ("ess", traits.names, traits.lower.tobytes(), traits.upper.tobytes(), start is not None and start.tobytes())
    if key not in demography.memo:
        problem = InvasionProblem(demography, traits)
        demography.memo[key] = _from_origin(problem, start) or _search(problem, start)
    finding: Finding = demography.memo[key]
    return finding


def _from_origin(problem: InvasionProblem, start: Array | None) -> Finding | None:
    """For a draw: the estimate's ESS, moved. Anything but a plain case gets the whole search."""
    origin = problem.demography.origin
    if origin is None or origin.structure is not problem.demography.structure:
        return None
    try:
        with collect():
            known = find_ess(origin, problem.traits, start)
        point = follow(problem, known.require(), known.offset) if known.verdict in ("ess", "bound") else None
    except (AnalysisError, ModelError):
        return None
    return None if point is None else _conclude(problem, [Solution(point)], searched=False)


def _method(setting: Setting) -> str:
    demography = setting.problem.demography
    if not demography.density_dependent:
        return "greatest lambda_s" if demography.environment.varies else "greatest lambda"
    return "greatest R0" if maximises_r0(setting) else "zero selection gradient"


def _search(problem: InvasionProblem, start: Array | None) -> Finding:
    traits, method = problem.traits, "none"
    try:
        first = _first_resident(problem, traits.clip(problem.estimate) if start is None else start)
        method = _method(first)
        if idle := _without_effect(first):
            if start is not None:  # Rates may only be saturated there.
                return _search(problem, None)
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
        return Finding(problem, error.code.removeprefix("ess-"), str(error), method)


def _first_resident(problem: InvasionProblem, strategy: Array) -> Setting:
    with contextlib.suppress(AnalysisError):
        return problem.short.settle(strategy)
    try:
        return problem.settle(strategy)
    except AnalysisError as error:
        if error.code != "extinct":
            raise
    raise no_ess(
        "extinct",
        f"A resident with {problem.traits.describe(strategy)} cannot persist, so nothing can invade it. "
        "Give a start at which the population persists.",
    )


def _without_effect(first: Setting) -> list[str]:
    traits, idle = first.problem.traits, []
    for trait in np.flatnonzero(np.abs(first.gradient) < 1e-9):
        steps = np.outer([-4, -1, -0.3, 0.3, 1, 4], np.eye(len(traits))[trait] * max(abs(first.strategy[trait]), 1))
        if not any(
            abs(fitness_or_nan(first, mutant).estimate) > 1e-9 for mutant in traits.clip(first.strategy + steps)
        ):
            idle.append(traits.names[trait])
    return idle


def _solve(
    problem: InvasionProblem, first: Setting, known: list[Solution], *, attracted: bool = True
) -> Solution | None:
    """The solution that selection leads to, unless it is known already."""

    def is_known(point: Singular) -> bool:
        return any(
            old.point.frame.length(point.strategy - old.point.strategy) < _SAME + 12 * old.point.noise for old in known
        )

    try:
        rough = approach(first, attracted=attracted)
    except AnalysisError:
        if first.problem is problem or known:
            raise
        rough = approach(problem.settle(first.strategy))  # A short run is not evidence enough that there is no ESS.
    if is_known(rough):
        return None
    point = refine(problem, rough)
    if is_known(point):
        return None
    if point.kind == "ridge" and _has_levelled_off(first, point):
        raise runaway(first, point.strategy)
    scout = rough.setting if point.setting.noisy and problem.short is not problem else point.setting
    return Solution(point, find_invader(point, scout))


def _has_levelled_off(first: Setting, point: Singular) -> bool:
    """Whether fitness is flat only because selection drove the rates to their limits, as a probability to 1."""
    before, flat = measure(first), point.curvatures[1][np.argmin(np.abs(point.curvatures[0]))]
    if before.redundant or before.length(point.strategy - first.strategy) < 0.3:
        return False
    return bool(flat @ measure(point.setting).effect @ flat < 1e-3)


def _explore(problem: InvasionProblem, first: Setting, starts: list[Array]) -> Finding:
    """Search from the first resident, from whatever invades a solution, and from wherever selection leads away."""
    solutions: list[Solution] = []
    failure, queue = None, list[Setting | Array]([first, *starts])
    for _ in range(_MOST_SEARCHES):
        if not queue:
            break
        start = queue.pop(0)
        try:
            solution = _solve(problem, start if isinstance(start, Setting) else problem.short.settle(start), solutions)
        except (AnalysisError, ModelError) as error:
            failure = failure or error
            continue
        if solution is not None:
            solutions.append(solution)
            if solution.invader is not None and solution.point.kind != "branching":
                queue.append(solution.invader)
            if problem.demography.density_dependent and not maximises_r0(solution.point.setting):
                queue += _other_basins(problem, solution.point)
    if any(solution.kind in _PEAKS for solution in solutions):  # A plateau that can be invaded was only a poor start.
        solutions = [solution for solution in solutions if solution.kind != "ridge" or solution.invader is None]
    if len(solutions) == 2:
        between = (solutions[0].point.strategy + solutions[1].point.strategy) / 2
        solutions += _repeller(problem, between, solutions)
    elif not solutions and not first.noisy:
        solutions += _repeller(problem, first.strategy, solutions)
    if failure and all(solution.kind in ("invadable", "ridge") and not solution.uninvadable for solution in solutions):
        raise failure
    finding = _conclude(problem, solutions)
    if failure and failure.code in ("ess-runaway", "ess-extinct"):
        if finding.verdict == "repeller":
            return replace(finding, message=f"{finding.message} {failure}")
        end = "runs away" if failure.code == "ess-runaway" else "leads to extinction"
        return replace(finding, message=f"{finding.message} From another start, selection {end}.")
    return finding


def _other_basins(problem: InvasionProblem, point: Singular) -> Iterator[Setting]:
    """Distant residents in which selection leads away from a solution."""
    for ray in rays(point, 4):
        for strategy in ray[2:3] if point.setting.noisy and len(ray[0]) > 1 else ray[1:]:
            with contextlib.suppress(AnalysisError, ModelError):
                setting = problem.short.settle(strategy, point.setting)
                if setting.gradient @ (strategy - point.strategy) > 1e-7:
                    yield setting
                    break


def _repeller(problem: InvasionProblem, strategy: Array, known: list[Solution]) -> list[Solution]:
    with contextlib.suppress(AnalysisError, ModelError):
        rough = approach(problem.short.settle(strategy), attracted=False)
        if rough.kind == "repeller" and not any(solution.kind == "repeller" for solution in known):
            point = refine(problem, rough)
            if point.kind == "repeller":
                return [Solution(point, find_invader(point, point.setting))]
    return []


def _conclude(problem: InvasionProblem, solutions: list[Solution], *, searched: bool = True) -> Finding:
    attractors = [solution for solution in solutions if solution.kind != "repeller"]
    peaks = [solution for solution in solutions if solution.kind in _PEAKS]
    main = (peaks or attractors or solutions)[0]
    verdict, message = main.kind, _in_words(main, searched)
    if len(attractors) > 1 and verdict != "ridge":
        places = "; ".join(f"{problem.traits.describe(s.point.strategy)} ({s.kind})" for s in solutions)
        remedy = (
            "Only one cannot be invaded, and it is the one given." if len(peaks) == 1 else "Choose one with bounds."
        )
        verdict = "several"
        message = f"There are several solutions, and where evolution ends depends on its start: {places}. {remedy}"
    ordered = (main, *(solution for solution in solutions if solution is not main))
    return Finding(
        problem, verdict, message, _method(main.point.setting), ordered, main.point if len(peaks) == 1 else None
    )


def _in_words(solution: Solution, searched: bool) -> str:
    point, traits = solution.point, solution.point.frame.traits
    at = traits.describe(point.strategy)
    safe = f"No mutant that was tried, {'near or far' if searched else 'nearby'}, can invade it"
    match solution.kind:
        case "ess":
            message = f"This is an ESS. {safe}, and evolution leads to it."
            if np.linalg.eigvalsh(point.pull + point.pull.T).max() >= 0:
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
    assert solution.invader is not None
    return (
        f"There is no ESS. Small steps lead to {at}, but a distant mutant with "
        f"{traits.describe(solution.invader)} can invade there."
    )
