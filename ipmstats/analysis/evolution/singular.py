"""Finding a singular strategy, at which selection stops, and classifying it by the fitness close to it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ipmstats.analysis.evolution.continuation import GradientField, SearchEnd, follow_gradient, jacobian_of
from ipmstats.analysis.evolution.invasion import ConstantResidentEnvironment, InvasionProblem, ResidentEnvironment
from ipmstats.analysis.evolution.r0_maximisation import maximises_r0, r0_gradient
from ipmstats.analysis.evolution.trait_metric import TraitMetric, step_functions, trait_metric_at
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError

# Distances between strategies, in the units of a ``TraitMetric``.
COARSE_TOLERANCE, FINE_TOLERANCE, SMALL_DISTANCE = 0.02, 1e-6, 1e-4
_MOST_ROUNDS, _MOST_BOUNDED_ROUNDS, _NEARBY = 6, 25, 2.0


def no_ess(verdict: str, message: str) -> AnalysisError:
    return AnalysisError(message, code=f"ess-{verdict}")


@dataclass(frozen=True, eq=False)
class SingularStrategy:
    """A strategy at which selection is zero, or presses on a bound.

    free: a mask of the traits that no bound holds.
    jacobian: the derivative of the selection gradient by the resident's traits, which decides convergence stability.
    hessian: the second derivative of fitness by the mutant's traits, which decides whether nearby mutants invade.
    resident: a resident at the strategy, or very near it.
    errors: the Monte Carlo error of each trait, if anything was simulated.
    error_distance: the size of those errors, as a distance in ``metric``.
    """

    strategy: Array
    free: Array
    metric: TraitMetric
    jacobian: Array
    hessian: Array
    resident: ResidentEnvironment
    errors: Array | None = None
    error_distance: float = 0.0

    @functools.cached_property
    def curvatures(self) -> tuple[Array, Array]:
        """The principal curvatures of fitness in ascending order, and a row for the direction of each."""
        axes = self.metric.axes(self.free)
        values, vectors = np.linalg.eigh(axes @ (self.hessian + self.hessian.T) @ axes.T / 2)
        return values, vectors.T @ axes

    @functools.cached_property
    def scaled_jacobian(self) -> Array:
        """The Jacobian over the free traits, in the metric's orthonormal axes."""
        axes = self.metric.axes(self.free)
        return axes @ self.jacobian @ axes.T

    @property
    def curvature_scale(self) -> float:
        """The largest second derivative, beside which a much smaller one counts as zero."""
        return float(max(np.abs(self.curvatures[0]).max(initial=0), np.abs(self.scaled_jacobian).max(initial=0)))

    @property
    def kind(self) -> str:
        """The local classification: "ess", "bound", "neutral", "ridge", "branching" or "repeller"."""
        if not self.free.any():
            return "bound"
        flat = 1e-6 + 3e-4 * self.curvature_scale
        curvature, rates = self.curvatures[0][-1], np.linalg.eigvals(self.scaled_jacobian).real
        if rates.max() > flat:
            return "repeller"
        if curvature > flat:
            return "branching"
        if rates.max() > -flat:
            return "ridge"
        return "neutral" if curvature > -flat else "ess" if self.free.all() else "bound"

    @property
    def is_clear_peak(self) -> bool:
        """Whether it is a peak and an attractor by so much that a short run can tell."""
        if not self.free.any():
            return True
        if self.metric.redundant:
            return False
        return bool(
            max(self.curvatures[0][-1], np.linalg.eigvals(self.scaled_jacobian).real.max())
            < -0.01 * self.curvature_scale - 1e-5
        )


class SelectionGradient:
    """The selection gradient as a function of the resident, which keeps the last resident that it met."""

    def __init__(self, problem: InvasionProblem, warm_start: ResidentEnvironment) -> None:
        self.problem, self.warm_start, self.last = problem, warm_start, warm_start

    def __call__(self, strategy: Array) -> Array:
        return self.at(strategy).gradient

    def at(self, strategy: Array) -> ResidentEnvironment:
        for resident in (self.last, self.warm_start):
            if resident.problem is self.problem and np.array_equal(resident.strategy, strategy):
                return resident
        self.last = self.problem.resident_environment(strategy, self.warm_start)
        return self.last

    @property
    def difference_step(self) -> float:
        """A resident's own fluctuations may be chaotic, so differences between such residents are taken widely."""
        demography = self.problem.demography
        if not (demography.density_dependent and self.last.noisy):
            return SMALL_DISTANCE
        return COARSE_TOLERANCE if demography.environment.varies else 10 * COARSE_TOLERANCE


def approach_singular_strategy(first: ResidentEnvironment, *, attractors_only: bool = True) -> SingularStrategy:
    """Follow selection from a resident until it nearly stops, in that resident's problem."""
    problem, resident, traits = first.problem, first, first.problem.traits
    for rounds in range(1, _MOST_BOUNDED_ROUNDS + 1):
        metric, selection = trait_metric_at(resident), SelectionGradient(problem, resident)
        field: GradientField = selection
        if isinstance(resident, ConstantResidentEnvironment) and maximises_r0(resident):
            field = functools.partial(r0_gradient, resident)
        end = follow_gradient(
            field,
            metric,
            resident.strategy,
            tolerance=3 * COARSE_TOLERANCE if resident.noisy else COARSE_TOLERANCE,
            difference_step=selection.difference_step,
            attractors_only=attractors_only,
            stop_if=functools.partial(_has_become_step_function, first, metric),
        )
        if end.status not in ("converged", "left-region"):
            raise _failure(problem, end)
        moved = end.strategy - metric.centre
        if end.status == "left-region" and _has_become_step_function(first, metric, end.strategy):
            raise runaway(first, end.strategy)
        try:
            if end.status == "converged" and metric.length(moved) < _NEARBY:
                return with_derivatives(selection, metric, end)
            resident = problem.resident_environment(end.strategy)
        except AnalysisError as error:
            raise _failure(problem, replace(end, status="blocked", error=error)) from None
        endless = np.isinf(np.where(moved > 0, traits.upper, traits.lower))
        if rounds >= _MOST_ROUNDS and metric.length(moved * endless) > _NEARBY:
            raise runaway(first, end.strategy)
    raise _failure(problem, replace(end, status="not-converged"))


def _has_become_step_function(first: ResidentEnvironment, metric: TraitMetric, strategy: Array) -> bool:
    """Whether a rate has become a step that the mesh cannot resolve, with no bound ahead to stop it."""
    traits, moved = metric.traits, strategy - first.strategy
    growing = np.abs(strategy) > 3 * np.abs(first.strategy)
    if not growing.any() or np.isfinite(np.where(moved > 0, traits.upper, traits.lower))[growing].any():
        return False
    steps = step_functions(first, strategy)
    return bool(steps and steps - step_functions(first, first.strategy))


def runaway(first: ResidentEnvironment, last: Array) -> AnalysisError:
    """The error for selection that drives the traits on without end, from ``first`` through ``last``."""
    traits, moved = first.problem.traits, last - first.strategy
    far = np.abs(moved) * np.sqrt(np.diag(trait_metric_at(first).matrix))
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


def _failure(problem: InvasionProblem, end: SearchEnd) -> AnalysisError:
    if end.status == "not-converged" or end.error is None:
        return no_ess(
            "no-convergence",
            "The search for the ESS did not converge. Fitness may have a kink, or the traits may cycle. "
            "Look at the landscape, and try another start, bounds or more years.",
        )
    near = problem.traits.describe(end.strategy)
    if end.error.code == "extinct":
        return no_ess("extinct", f"There is no ESS: selection leads to residents that cannot persist, past {near}.")
    return no_ess(
        "runaway",
        f"There is no ESS: selection leads out of the range in which the model holds, past {near}. "
        f"Give bounds. There: {end.error}",
    )


def with_derivatives(selection: SelectionGradient, metric: TraitMetric, end: SearchEnd) -> SingularStrategy:
    """Take the Jacobian and the Hessian where a search ended. Over a long run, its last resident is near enough."""
    resident = selection.last
    if not resident.noisy or resident.problem is not selection.problem or metric.redundant or not end.free.all():
        resident = selection.at(end.strategy)
    hessian = jacobian = jacobian_of(resident.gradient_at, metric, resident.strategy, resident.gradient, SMALL_DISTANCE)
    if selection.problem.demography.density_dependent:
        # A wide difference would step off a curved ridge.
        difference_step = (
            SMALL_DISTANCE
            if metric.redundant and selection.problem.demography.environment.varies
            else selection.difference_step
        )
        jacobian = jacobian_of(selection, metric, resident.strategy, resident.gradient, difference_step)
    return SingularStrategy(end.strategy, end.free, metric, jacobian, hessian, resident)


def refine(problem: InvasionProblem, rough: SingularStrategy) -> SingularStrategy:
    """Solve over the full run, until what is left is well below the Monte Carlo error."""
    metric, selection = rough.metric, SelectionGradient(problem, rough.resident)
    resident = selection.at(rough.strategy)
    point = with_errors(rough, resident) if rough.is_clear_peak else rough
    tolerance = min(
        max(0.5 * point.error_distance, FINE_TOLERANCE),
        COARSE_TOLERANCE if problem.short_run is not problem else 5 * COARSE_TOLERANCE,
    )
    end = follow_gradient(
        selection,
        metric,
        rough.strategy,
        tolerance=tolerance,
        difference_step=selection.difference_step,
        jacobian=rough.jacobian,
    )
    if rough.kind == "repeller":
        end = follow_gradient(
            selection,
            metric,
            rough.strategy,
            tolerance=FINE_TOLERANCE,
            difference_step=selection.difference_step,
            attractors_only=False,
        )
    if end.status == "left-region":
        if rough.resident.problem is problem:
            raise runaway(resident, end.strategy)
        return refine(problem, approach_singular_strategy(problem.resident_environment(end.strategy)))
    if end.status != "converged":
        raise _failure(problem, end)
    near = metric.length(end.strategy - rough.strategy) < max(0.25, 5 * point.error_distance)
    if rough.is_clear_peak and resident.noisy and near and np.array_equal(end.free, rough.free):
        point = replace(point, strategy=end.strategy, jacobian=end.jacobian, resident=selection.last)
        if point.is_clear_peak:
            return point
    point = with_derivatives(selection, metric, end)
    return point if point.kind == "ridge" else with_errors(point, point.resident)


def with_errors(point: SingularStrategy, resident: ResidentEnvironment) -> SingularStrategy:
    """Add the strategy's Monte Carlo errors. An error e in the gradient moves its zero by -J^-1 e."""
    if not resident.noisy:
        return point
    count, axes = len(point.strategy), point.metric.axes(point.free)
    if not point.free.any():
        return replace(point, errors=np.zeros(count))
    along_axes = np.linalg.pinv(point.scaled_jacobian) @ axes
    steps = point.metric.difference_steps(resident.strategy, SMALL_DISTANCE)
    errors = resident.errors(steps, np.vstack([axes.T @ along_axes, along_axes]))
    return replace(point, errors=errors[:count], error_distance=float(np.linalg.norm(errors[count:])))


def continue_from_estimate(
    problem: InvasionProblem, known: SingularStrategy, gradient_correction: Array
) -> SingularStrategy | None:
    """Find the ESS of a draw, starting from that of the estimate. Gives None unless it is a clear, attracting peak.

    ``gradient_correction`` is the estimate's gradient over the full run less that over the short one. A draw has the
    same years, so adding this removes much of its short run's error.
    """
    metric = known.metric

    def solve(selection: SelectionGradient, strategy: Array, jacobian: Array, tolerance: float) -> SearchEnd:
        return follow_gradient(
            lambda x: selection(x) + gradient_correction,
            metric,
            strategy,
            tolerance=tolerance,
            difference_step=selection.difference_step,
            jacobian=jacobian,
        )

    short_run = SelectionGradient(problem.short_run, known.resident)
    end = solve(
        short_run, known.strategy, known.jacobian, 10 * COARSE_TOLERANCE if known.error_distance else COARSE_TOLERANCE
    )
    if end.status != "converged" or _has_become_step_function(known.resident, metric, end.strategy):
        return None
    point = with_derivatives(short_run, metric, end)
    end = solve(
        SelectionGradient(problem.short_run, point.resident),
        point.resident.strategy,
        point.jacobian,
        5 * COARSE_TOLERANCE,
    )
    if end.status != "converged" or not point.is_clear_peak:
        return None
    point = replace(point, strategy=end.strategy, jacobian=end.jacobian)
    full = SelectionGradient(problem, point.resident)
    # With a fresh Jacobian, Newton's step leaves only a small part of its own length as error.
    tolerance = max(2 * known.error_distance, FINE_TOLERANCE)
    end = follow_gradient(
        full, metric, point.strategy, tolerance=tolerance, difference_step=full.difference_step, jacobian=point.jacobian
    )
    if end.status != "converged" or not np.array_equal(end.free, point.free):
        return None
    point = replace(point, strategy=end.strategy, resident=full.last, error_distance=known.error_distance)
    return (
        replace(point, errors=known.errors) if np.array_equal(point.free, known.free) else with_errors(point, full.last)
    )
