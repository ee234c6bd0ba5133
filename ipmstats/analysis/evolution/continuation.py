"""Following a gradient to where it is zero, within bounds, by pseudo-transient continuation.

Each step solves (mu M - J) step = gradient, where J is the gradient's Jacobian and M is the matrix of a
``TraitMetric``. With a large mu this follows selection, and near an attractor it is Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ipmstats.analysis.evolution.trait_metric import TraitMetric
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, IpmError, ModelError

GradientField: TypeAlias = Callable[[Array], Array]

NO_SELECTION = 1e-9
_MOST_STEPS, _MAX_DISTANCE = 60, 8.0


@dataclass(frozen=True, eq=False)
class SearchEnd:
    """Where a search ended, and why.

    status: "converged" at a zero; "left-region" if it went too far from where the metric was measured, or was told to
        stop; "blocked" by strategies at which ``error`` is raised; or "not-converged".
    gradient, jacobian: those at the last strategy that was evaluated.
    free: a mask of the traits that no bound holds.
    """

    status: Literal["converged", "left-region", "blocked", "not-converged"]
    strategy: Array
    gradient: Array
    jacobian: Array
    free: Array
    error: IpmError | None = None


def jacobian_of(field: GradientField, metric: TraitMetric, strategy: Array, gradient: Array, size: float) -> Array:
    steps, changes = metric.difference_steps(strategy, size), []
    for step in steps:
        try:
            changes.append(field(strategy + step) - gradient)
        except (AnalysisError, ModelError):  # No such strategy: take the other side.
            changes.append(gradient - field(strategy - step))
    return np.linalg.solve(steps, np.array(changes)).T


def free_traits(metric: TraitMetric, strategy: Array, push: Array) -> Array:
    traits = metric.traits
    return ~(((strategy <= traits.lower) & (push < 0)) | ((strategy >= traits.upper) & (push > 0)))


def follow_gradient(
    field: GradientField,
    metric: TraitMetric,
    strategy: Array,
    *,
    tolerance: float,
    difference_step: float,
    jacobian: Array | None = None,
    attractors_only: bool = True,
    stop_if: Callable[[Array], bool] | None = None,
) -> SearchEnd:
    """Follow ``field`` from a strategy until Newton's step is shorter than ``tolerance``.

    Unless ``attractors_only``, any zero will do. A ``jacobian`` that is given saves finding the first by differences.
    The search ends early at a strategy for which ``stop_if`` is true.
    """
    gradient, radius, error = field(strategy), 1.0, None
    fresh = jacobian is None
    if jacobian is None:
        jacobian = jacobian_of(field, metric, strategy, gradient, difference_step)
    for _ in range(_MOST_STEPS):
        free = free_traits(metric, strategy, gradient)
        if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
            break
        axes = metric.axes(free)
        if np.linalg.norm(axes @ gradient) < NO_SELECTION:
            return SearchEnd("converged", strategy, gradient, jacobian, free)
        target, newton = _step(metric, strategy, gradient, jacobian, radius, attractors_only)
        step = target - strategy
        if newton and metric.length(step) < tolerance:
            return SearchEnd(
                "converged", target, gradient, jacobian, free_traits(metric, target, gradient + jacobian @ step)
            )
        if radius < 1e-7:
            return SearchEnd("blocked" if error else "not-converged", strategy, gradient, jacobian, free, error)
        try:
            after = field(target)
        except (AnalysisError, ModelError) as caught:
            radius, error = metric.length(step) / 4, caught
            if radius < 1e-4:
                return SearchEnd("blocked", strategy, gradient, jacobian, free, error)
            continue
        miss = after - gradient - jacobian @ step
        poor = not np.linalg.norm(axes @ miss) < 0.6 * np.linalg.norm(axes @ gradient)
        if not np.isfinite(after).all() or (attractors_only and (gradient + after) @ step < 0):  # It overshot.
            radius = metric.length(step) / 3
            if not fresh:
                jacobian, fresh = jacobian_of(field, metric, strategy, gradient, difference_step), True
            continue
        if not poor or after @ step > 0:
            radius = min(max(radius, 2 * metric.length(step)), _MAX_DISTANCE / 2)
        strategy, gradient = target, after
        if metric.length(strategy - metric.centre) > _MAX_DISTANCE or (stop_if and stop_if(strategy)):
            return SearchEnd("left-region", strategy, gradient, jacobian, free)
        if poor:
            jacobian, fresh = jacobian_of(field, metric, strategy, gradient, difference_step), True
        else:  # Broyden's update.
            jacobian, fresh = jacobian + np.outer(miss, metric.matrix @ step) / metric.length(step) ** 2, False
    return SearchEnd(
        "blocked" if error and radius < 0.01 else "not-converged", strategy, gradient, jacobian, free, error
    )


def _step(
    metric: TraitMetric, strategy: Array, gradient: Array, jacobian: Array, radius: float, attractors_only: bool
) -> tuple[Array, bool]:
    """The next strategy within the bounds, and whether a full, undamped Newton step leads to it."""
    traits, free = metric.traits, free_traits(metric, strategy, gradient)
    newton = True
    while True:
        axes = metric.axes(free)
        move, undamped = _damped(axes @ gradient, axes @ jacobian @ axes.T, radius, attractors_only)
        step, newton = move @ axes, newton and undamped
        stopped = free & ~free_traits(metric, strategy, step)
        if not stopped.any():
            break
        free = free & ~stopped
        if not free.any():
            return strategy, False
    bounds_ahead = np.where(step > 0, traits.upper, traits.lower)
    room = np.divide(bounds_ahead - strategy, step, out=np.full(len(step), np.inf), where=step != 0)
    if room.min() >= 1:
        return traits.clip(strategy + step), newton
    return np.where(room == room.min(), bounds_ahead, traits.clip(strategy + room.min() * step)), False


def _damped(gradient: Array, jacobian: Array, radius: float, attractors_only: bool) -> tuple[Array, bool]:
    """A step no longer than ``radius``, in the metric's axes, and whether it is the undamped Newton step."""
    top, size = np.linalg.eigvals(jacobian).real.max(), np.abs(jacobian).max()
    if top < 1e-3 * size or not attractors_only:
        # Along a ridge there is neither selection nor curvature, and the step leaves that direction alone.
        step = np.linalg.lstsq(-jacobian, gradient, rcond=1e-7)[0]
        solves = np.linalg.norm(jacobian @ step + gradient) <= 0.01 * np.linalg.norm(gradient)
        length = float(np.linalg.norm(step))
        if solves and not attractors_only:
            return step * min(1.0, radius / length), length <= radius
        if solves and length <= radius and top < 0:
            return step, True
    damping = float(np.linalg.norm(gradient)) / radius / 16
    while True:
        step = np.linalg.solve((max(top, 0) * 1.001 + damping) * np.eye(len(gradient)) - jacobian, gradient)
        if np.linalg.norm(step) <= radius:
            return step, False
        damping *= 1.3
