"""Following a gradient to where it is zero, within bounds.

Each step solves (mu M - J) step = gradient, where J is the gradient's Jacobian and M the frame's metric. With a
large mu this follows selection, and near an attractor it is Newton's method (pseudo-transient continuation).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ipmstats.analysis.evolution.frame import Frame
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, IpmError, ModelError

Field: TypeAlias = Callable[[Array], Array]

NO_SELECTION = 1e-9
_MOST_STEPS, _LEG = 60, 8.0


@dataclass(frozen=True, eq=False)
class Stop:
    """Where a search ended.

    why: "zero", "far" (it left the frame's reach), "blocked" (by ``error``) or "lost".
    gradient, jacobian: at the last strategy that was evaluated. free: the traits that no bound holds.
    """

    why: str
    strategy: Array
    gradient: Array
    jacobian: Array
    free: Array
    error: IpmError | None = None


def jacobian_of(field: Field, frame: Frame, strategy: Array, gradient: Array, size: float) -> Array:
    steps, changes = frame.nudges(strategy, size), []
    for step in steps:
        try:
            changes.append(field(strategy + step) - gradient)
        except (AnalysisError, ModelError):  # No such strategy: take the other side.
            changes.append(gradient - field(strategy - step))
    return np.linalg.solve(steps, np.array(changes)).T


def free_traits(frame: Frame, strategy: Array, push: Array) -> Array:
    traits = frame.traits
    return ~(((strategy <= traits.lower) & (push < 0)) | ((strategy >= traits.upper) & (push > 0)))


def climb(
    field: Field,
    frame: Frame,
    strategy: Array,
    *,
    tolerance: float,
    nudge: float,
    jacobian: Array | None = None,
    attracted: bool = True,
    stop_if: Callable[[Array], bool] | None = None,
) -> Stop:
    """Search until Newton's step is shorter than ``tolerance``. Unless ``attracted``, any zero will do."""
    gradient, radius, error = field(strategy), 1.0, None
    fresh = jacobian is None
    if jacobian is None:
        jacobian = jacobian_of(field, frame, strategy, gradient, nudge)
    for _ in range(_MOST_STEPS):
        free = free_traits(frame, strategy, gradient)
        if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
            break
        axes = frame.axes(free)
        if np.linalg.norm(axes @ gradient) < NO_SELECTION:
            return Stop("zero", strategy, gradient, jacobian, free)
        target, newton = _step(frame, strategy, gradient, jacobian, radius, attracted)
        step = target - strategy
        if newton and frame.length(step) < tolerance:
            return Stop("zero", target, gradient, jacobian, free_traits(frame, target, gradient + jacobian @ step))
        if radius < 1e-7:
            return Stop("blocked" if error else "lost", strategy, gradient, jacobian, free, error)
        try:
            after = field(target)
        except (AnalysisError, ModelError) as caught:
            radius, error = frame.length(step) / 4, caught
            if radius < 1e-4:
                return Stop("blocked", strategy, gradient, jacobian, free, error)
            continue
        miss = after - gradient - jacobian @ step
        poor = not np.linalg.norm(axes @ miss) < 0.6 * np.linalg.norm(axes @ gradient)
        if not np.isfinite(after).all() or (attracted and (gradient + after) @ step < 0):  # It overshot.
            radius = frame.length(step) / 3
            if not fresh:
                jacobian, fresh = jacobian_of(field, frame, strategy, gradient, nudge), True
            continue
        if not poor or after @ step > 0:
            radius = min(max(radius, 2 * frame.length(step)), _LEG / 2)
        strategy, gradient = target, after
        if frame.length(strategy - frame.centre) > _LEG or (stop_if and stop_if(strategy)):
            return Stop("far", strategy, gradient, jacobian, free)
        if poor:
            jacobian, fresh = jacobian_of(field, frame, strategy, gradient, nudge), True
        else:  # Broyden's update.
            jacobian, fresh = jacobian + np.outer(miss, frame.metric @ step) / frame.length(step) ** 2, False
    return Stop("blocked" if error and radius < 0.01 else "lost", strategy, gradient, jacobian, free, error)


def _step(
    frame: Frame, strategy: Array, gradient: Array, jacobian: Array, radius: float, attracted: bool
) -> tuple[Array, bool]:
    """The next strategy, and whether it is Newton's own."""
    traits, free = frame.traits, free_traits(frame, strategy, gradient)
    newton = True
    while True:
        axes = frame.axes(free)
        move, undamped = _damped(axes @ gradient, axes @ jacobian @ axes.T, radius, attracted)
        step, newton = move @ axes, newton and undamped
        stopped = free & ~free_traits(frame, strategy, step)
        if not stopped.any():
            break
        free = free & ~stopped
        if not free.any():
            return strategy, False
    walls = np.where(step > 0, traits.upper, traits.lower)
    room = np.divide(walls - strategy, step, out=np.full(len(step), np.inf), where=step != 0)
    if room.min() >= 1:
        return traits.clip(strategy + step), newton
    return np.where(room == room.min(), walls, traits.clip(strategy + room.min() * step)), False


def _damped(gradient: Array, jacobian: Array, radius: float, attracted: bool) -> tuple[Array, bool]:
    top, size = np.linalg.eigvals(jacobian).real.max(), np.abs(jacobian).max()
    if top < 1e-3 * size or not attracted:
        # Along a ridge there is neither selection nor curvature, and the step leaves that direction alone.
        step = np.linalg.lstsq(-jacobian, gradient, rcond=1e-7)[0]
        solves = np.linalg.norm(jacobian @ step + gradient) <= 0.01 * np.linalg.norm(gradient)
        length = float(np.linalg.norm(step))
        if solves and not attracted:
            return step * min(1.0, radius / length), length <= radius
        if solves and length <= radius and top < 0:
            return step, True
    damping = float(np.linalg.norm(gradient)) / radius / 16
    while True:
        step = np.linalg.solve((max(top, 0) * 1.001 + damping) * np.eye(len(gradient)) - jacobian, gradient)
        if np.linalg.norm(step) <= radius:
            return step, False
        damping *= 1.3
