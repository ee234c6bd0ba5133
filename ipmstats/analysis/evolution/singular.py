"""Finding one strategy at which selection stops, and what fitness looks like close to it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.evolution.frame import Frame, measure, step_functions
from ipmstats.analysis.evolution.invasion import Constant, InvasionProblem, Setting
from ipmstats.analysis.evolution.lifetime import maximises_r0, r0_gradient
from ipmstats.analysis.evolution.search import Field, Stop, climb, jacobian_of
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError

ROUGH, EXACT, SMALL = 0.02, 1e-6, 1e-4
_MOST_LEGS, _MOST_BOUNDED_LEGS, _NEARBY = 6, 25, 2.0


def no_ess(verdict: str, message: str) -> AnalysisError:
    return AnalysisError(message, code=f"ess-{verdict}")


@dataclass(frozen=True, eq=False)
class Singular:
    """A strategy at which selection is zero, or presses on a bound.

    jacobian: of the selection gradient, as the resident changes. hessian: of fitness, as the mutant does.
    setting: a resident at or very near it. errors: Monte Carlo errors, if anything was simulated.
    noise: those errors as a distance.
    """

    strategy: Array
    free: Array
    frame: Frame
    jacobian: Array
    hessian: Array
    setting: Setting
    errors: Array | None = None
    noise: float = 0.0

    @functools.cached_property
    def curvatures(self) -> tuple[Array, Array]:
        """Those of fitness, rising, and a row for the direction of each."""
        axes = self.frame.axes(self.free)
        values, vectors = np.linalg.eigh(axes @ (self.hessian + self.hessian.T) @ axes.T / 2)
        return values, vectors.T @ axes

    @functools.cached_property
    def pull(self) -> Array:
        axes = self.frame.axes(self.free)
        return axes @ self.jacobian @ axes.T

    @property
    def size(self) -> float:
        return float(max(np.abs(self.curvatures[0]).max(initial=0), np.abs(self.pull).max(initial=0)))

    @property
    def kind(self) -> str:
        if not self.free.any():
            return "bound"
        flat = 1e-6 + 3e-4 * self.size
        curvature, rates = self.curvatures[0][-1], np.linalg.eigvals(self.pull).real
        if rates.max() > flat:
            return "repeller"
        if curvature > flat:
            return "branching"
        if rates.max() > -flat:
            return "ridge"
        return "neutral" if curvature > -flat else "ess" if self.free.all() else "bound"

    @property
    def clear(self) -> bool:
        """Whether it is a peak and an attractor by so much that a short run can tell."""
        if not self.free.any():
            return True
        if self.frame.redundant:
            return False
        return bool(max(self.curvatures[0][-1], np.linalg.eigvals(self.pull).real.max()) < -0.01 * self.size - 1e-5)


class Selection:
    """The selection gradient as a function of the resident, which keeps the last resident that it met."""

    def __init__(self, problem: InvasionProblem, like: Setting) -> None:
        self.problem, self.like, self.last = problem, like, like

    def __call__(self, strategy: Array) -> Array:
        return self.at(strategy).gradient

    def at(self, strategy: Array) -> Setting:
        for setting in (self.last, self.like):
            if setting.problem is self.problem and np.array_equal(setting.strategy, strategy):
                return setting
        self.last = self.problem.settle(strategy, self.like)
        return self.last

    @property
    def nudge(self) -> float:
        """A resident's own fluctuations may be chaotic, so differences between such residents are taken widely."""
        demography = self.problem.demography
        if not (demography.density_dependent and self.last.noisy):
            return SMALL
        return ROUGH if demography.environment.varies else 10 * ROUGH


def approach(first: Setting, *, attracted: bool = True) -> Singular:
    """Follow selection from a resident until it nearly stops, in that resident's problem."""
    problem, setting, traits = first.problem, first, first.problem.traits
    for leg in range(_MOST_BOUNDED_LEGS):
        frame, selection = measure(setting), Selection(problem, setting)
        field: Field = selection
        if isinstance(setting, Constant) and maximises_r0(setting):
            field = functools.partial(r0_gradient, setting)
        stop = climb(
            field, frame, setting.strategy, tolerance=3 * ROUGH if setting.noisy else ROUGH, nudge=selection.nudge,
            attracted=attracted, stop_if=functools.partial(_has_sharpened, first, frame),
        )  # fmt: skip
        if stop.why not in ("zero", "far"):
            raise _failure(problem, stop)
        moved = stop.strategy - frame.centre
        if stop.why == "far" and _has_sharpened(first, frame, stop.strategy):
            raise runaway(first, stop.strategy)
        try:
            if stop.why == "zero" and frame.length(moved) < _NEARBY:
                return examine(selection, frame, stop)
            setting = problem.settle(stop.strategy)
        except AnalysisError as error:
            raise _failure(problem, replace(stop, why="blocked", error=error)) from None
        endless = np.isinf(np.where(moved > 0, traits.upper, traits.lower))
        if leg + 1 >= _MOST_LEGS and frame.length(moved * endless) > _NEARBY:
            raise runaway(first, stop.strategy)
    raise _failure(problem, replace(stop, why="lost"))


def _has_sharpened(first: Setting, frame: Frame, strategy: Array) -> bool:
    """Whether a rate has become a step that the mesh cannot resolve, with no bound ahead to stop it."""
    traits, moved = frame.traits, strategy - first.strategy
    growing = np.abs(strategy) > 3 * np.abs(first.strategy)
    if not growing.any() or np.isfinite(np.where(moved > 0, traits.upper, traits.lower))[growing].any():
        return False
    steps = step_functions(first, strategy)
    return bool(steps and steps - step_functions(first, first.strategy))


def runaway(first: Setting, last: Array) -> AnalysisError:
    traits, moved = first.problem.traits, last - first.strategy
    far = np.abs(moved) * np.sqrt(np.diag(measure(first).metric))
    ways = [
        f"{name} {'up' if change > 0 else 'down'}"
        for name, change, share in zip(traits.names, moved, far, strict=True)
        if share > 0.2 * far.max()
    ]
    steps = sorted(step_functions(first, last) - step_functions(first, first.strategy))
    towards = "".join(f" The rate '{rate}' runs off to a step function of {state}." for rate, state in steps)
    return no_ess(
        "runaway",
        f"There is no finite ESS: selection keeps driving {' and '.join(ways)}.{towards} "
        "Hold a parameter fixed, give it bounds, or write the trade-off that limits it.",
    )


def _failure(problem: InvasionProblem, stop: Stop) -> AnalysisError:
    if stop.why == "lost" or stop.error is None:
        return no_ess(
            "no-convergence",
            "The search for the ESS did not converge. Fitness may have a kink, or the traits may cycle. "
            "Look at the landscape, and try another start, bounds or more years.",
        )
    near = problem.traits.describe(stop.strategy)
    if stop.error.code == "extinct":
        return no_ess("extinct", f"There is no ESS: selection leads to residents that cannot persist, past {near}.")
    return no_ess(
        "runaway",
        f"There is no ESS: selection leads out of the range in which the model holds, past {near}. "
        f"Give bounds. There: {stop.error}",
    )


def examine(selection: Selection, frame: Frame, stop: Stop) -> Singular:
    """Take the Jacobian and the Hessian where a search ended. Over a long run, its last resident is near enough."""
    setting = selection.last
    if not setting.noisy or setting.problem is not selection.problem or frame.redundant or not stop.free.all():
        setting = selection.at(stop.strategy)
    hessian = jacobian = jacobian_of(setting.gradient_at, frame, setting.strategy, setting.gradient, SMALL)
    if selection.problem.demography.density_dependent:
        # A wide difference would step off a curved ridge.
        nudge = SMALL if frame.redundant and selection.problem.demography.environment.varies else selection.nudge
        jacobian = jacobian_of(selection, frame, setting.strategy, setting.gradient, nudge)
    return Singular(stop.strategy, stop.free, frame, jacobian, hessian, setting)


def refine(problem: InvasionProblem, rough: Singular) -> Singular:
    """Solve over the full run, until what is left is well below the Monte Carlo error."""
    frame, selection = rough.frame, Selection(problem, rough.setting)
    setting = selection.at(rough.strategy)
    point = with_errors(rough, setting) if rough.clear else rough
    tolerance = min(max(0.5 * point.noise, EXACT), ROUGH if problem.short is not problem else 5 * ROUGH)
    stop = climb(selection, frame, rough.strategy, tolerance=tolerance, nudge=selection.nudge, jacobian=rough.jacobian)
    if rough.kind == "repeller":
        stop = climb(selection, frame, rough.strategy, tolerance=EXACT, nudge=selection.nudge, attracted=False)
    if stop.why == "far":
        if rough.setting.problem is problem:
            raise runaway(setting, stop.strategy)
        return refine(problem, approach(problem.settle(stop.strategy)))
    if stop.why != "zero":
        raise _failure(problem, stop)
    near = frame.length(stop.strategy - rough.strategy) < max(0.25, 5 * point.noise)
    if rough.clear and setting.noisy and near and np.array_equal(stop.free, rough.free):
        point = replace(point, strategy=stop.strategy, jacobian=stop.jacobian, setting=selection.last)
        if point.clear:
            return point
    point = examine(selection, frame, stop)
    return point if point.kind == "ridge" else with_errors(point, point.setting)


def with_errors(point: Singular, setting: Setting) -> Singular:
    """An error e in the gradient moves its zero by -J^-1 e."""
    if not setting.noisy:
        return point
    count, axes = len(point.strategy), point.frame.axes(point.free)
    if not point.free.any():
        return replace(point, errors=np.zeros(count))
    along_axes = np.linalg.pinv(point.pull) @ axes
    steps = point.frame.nudges(setting.strategy, SMALL)
    errors = setting.errors(steps, np.vstack([axes.T @ along_axes, along_axes]))
    return replace(point, errors=errors[:count], noise=float(np.linalg.norm(errors[count:])))


def follow(problem: InvasionProblem, known: Singular, offset: Array) -> Singular | None:
    """The ESS of a draw, from that of the estimate; None unless it is plainly an attracting peak.

    offset: the estimate's gradient over the full run less that over the short one, which much of a draw's shares.
    """
    frame = known.frame

    def solve(selection: Selection, strategy: Array, jacobian: Array, tolerance: float) -> Stop:
        return climb(
            lambda x: selection(x) + offset,
            frame,
            strategy,
            tolerance=tolerance,
            nudge=selection.nudge,
            jacobian=jacobian,
        )

    short = Selection(problem.short, known.setting)
    stop = solve(short, known.strategy, known.jacobian, 10 * ROUGH if known.noise else ROUGH)
    if stop.why != "zero" or _has_sharpened(known.setting, frame, stop.strategy):
        return None
    point = examine(short, frame, stop)
    stop = solve(Selection(problem.short, point.setting), point.setting.strategy, point.jacobian, 5 * ROUGH)
    if stop.why != "zero" or not point.clear:
        return None
    point = replace(point, strategy=stop.strategy, jacobian=stop.jacobian)
    full = Selection(problem, point.setting)
    # With a fresh Jacobian, Newton's step leaves only a small part of its own length as error.
    tolerance = max(2 * known.noise, EXACT)
    stop = climb(full, frame, point.strategy, tolerance=tolerance, nudge=full.nudge, jacobian=point.jacobian)
    if stop.why != "zero" or not np.array_equal(stop.free, point.free):
        return None
    point = replace(point, strategy=stop.strategy, setting=full.last, noise=known.noise)
    return (
        replace(point, errors=known.errors) if np.array_equal(point.free, known.free) else with_errors(point, full.last)
    )
