"""Newton's method with a line search (Nocedal and Wright 2006, chapters 3 and 6)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dposv

from ipmstats.arrays import Array

# On the decrement g' H^-1 g, which is the squared distance to the maximum in standard errors.
TOLERANCE = 1e-7
_MOST_STEPS = 200
_MOST_SHORTENED_STEPS = 30  # Counted only where each costs a new difference Hessian.


class Point(NamedTuple):
    """The objective and its derivatives at x."""

    x: Array
    value: float
    gradient: Array
    information: Array | None = None  # Minus the Hessian, where it comes cheaply with the value.
    reliable: bool = True  # False where the value is an approximation that has broken down.


class Objective(Protocol):
    tolerance: float

    def evaluate(self, x: Array) -> Point: ...

    def information(self, point: Point) -> Array: ...


class Maximum(NamedTuple):
    x: Array
    value: float
    information: Array
    converged: bool


def maximise(
    objective: Objective,
    x: Array,
    initial_information: Array | None = None,
    rules_out_saddle: Callable[[Array, Array], bool] | None = None,
    *,
    extrapolate: bool = False,
) -> Maximum:
    """Maximise the objective, starting from x.

    Where the information is costly it is carried along by BFGS updates, from ``initial_information`` if that is
    given. An updated matrix cannot tell a saddle from a maximum, so the true information is computed at the end,
    unless ``rules_out_saddle(x, information)`` holds. With ``extrapolate``, a last step that is predicted to end
    within the tolerance is taken without evaluating the objective there.
    """
    point = objective.evaluate(x)
    if not _is_finite(point) or not x.size:
        return Maximum(x, point.value, np.eye(x.size), _is_finite(point))
    information = objective.information(point) if initial_information is None else initial_information
    age = 0 if initial_information is None else 1  # Updates since the information was exact.
    previous, unreliable_steps, shortened_steps = np.inf, 0, 0
    for _ in range(_MOST_STEPS):
        if (
            unreliable_steps > 2
            or shortened_steps > _MOST_SHORTENED_STEPS
            or not math.isfinite(np.vdot(information, information))
        ):
            break
        step, positive, saddle_direction = newton_step(information, point.gradient)
        decrement = float(step @ point.gradient)
        rate = decrement / previous
        if extrapolate and saddle_direction is None and 0 < rate < 0.01 and rate * decrement < objective.tolerance:
            return Maximum(point.x + step, point.value + decrement / 2, information, True)
        if decrement < objective.tolerance:
            if age and not (rules_out_saddle and rules_out_saddle(point.x, information)):
                information, age = objective.information(point), 0
                continue
            trial = None if saddle_direction is None else _leave_saddle(objective, point, saddle_direction)
            if trial is None:
                last = step if saddle_direction is None and np.abs(step).max() < 1e-2 else 0.0
                return Maximum(point.x + last, point.value + decrement / 2, information, point.reliable)
            full_step = False
        else:
            # Under separation each step cuts the decrement by only e, so longer ones are tried.
            length = 4.0 if not age and decrement < 0.5 and 0.3 < rate < 0.45 else 1.0
            trial, full_step = _line_search(objective, point, step, length)
        previous = decrement or np.inf
        if trial is None:
            if not age:  # Rounding error hides whatever rise is left.
                close = decrement < 1e3 * objective.tolerance
                return Maximum(point.x, point.value, information, close and point.reliable)
            information, age = objective.information(point), 0
            continue
        updated = None
        if trial.information is None and full_step and age < 10:
            updated = _bfgs_update(positive, trial.x - point.x, point.gradient - trial.gradient)
        information, age = (objective.information(trial), 0) if updated is None else (updated, age + 1)
        point, unreliable_steps = trial, 0 if trial.reliable else unreliable_steps + 1
        shortened_steps += trial.information is None and not full_step
    return Maximum(point.x, point.value, information, False)


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value + point.gradient @ point.gradient)


def newton_step(information: Array, gradient: Array) -> tuple[Array, Array, Array | None]:
    """The step, the positive definite matrix that gave it, and a direction of wrong curvature if any."""
    _, step, failed = dposv(information, gradient)
    if not failed:
        return step, information, None
    curvature, axes = np.linalg.eigh(information)
    size = np.maximum(np.abs(curvature), 1e-13 * np.abs(curvature).max() + 1e-100)
    saddle_direction = axes[:, 0] * min(1.0, size[0] ** -0.5)
    return axes @ (gradient @ axes / size), (axes * size) @ axes.T, saddle_direction


def _line_search(objective: Objective, point: Point, step: Array, length: float) -> tuple[Point | None, bool]:
    """Backtrack to a point that meets Armijo's condition, and say whether the first try did."""
    length = min(length, (4.0 + math.sqrt(point.x @ point.x)) / math.sqrt(step @ step))
    rise = 1e-4 * float(step @ point.gradient)
    for attempt in range(30):
        trial = objective.evaluate(point.x + length * step)
        if _is_finite(trial) and trial.value > point.value + length * rise:
            return trial, attempt == 0
        length *= 0.25 if length > 1 else 0.4
    return None, False


def _leave_saddle(objective: Objective, point: Point, direction: Array) -> Point | None:
    for length in (1.0, -1.0, 0.2, -0.2, 0.04, -0.04, 0.008, -0.008):
        trial = objective.evaluate(point.x + length * direction)
        if _is_finite(trial) and trial.value > point.value + objective.tolerance:
            return trial
    return None


def _bfgs_update(information: Array, step: Array, gradient_drop: Array) -> Array | None:
    """The BFGS update after which ``information @ step`` is ``gradient_drop``; None if the curvature is too low."""
    expected = information @ step
    actual, predicted = step @ gradient_drop, step @ expected
    if actual < 0.05 * predicted:
        return None
    return information + np.outer(gradient_drop, gradient_drop / actual) - np.outer(expected, expected / predicted)
