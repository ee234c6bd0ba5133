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
_MOST_SETBACKS = 30  # Shortened steps, where each costs a new difference Hessian.


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    information: Array | None = None  # Minus the Hessian, where it comes cheaply with the value.
    sound: bool = True  # False where the value is an approximation that has broken down.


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
    guess: Array | None = None,
    settled: Callable[[Array, Array], bool] | None = None,
    *,
    foresee: bool = False,
) -> Maximum:
    """Climb from x.

    Where the information is dear it is carried along by BFGS updates, from ``guess`` if there is one.
    That cannot tell a saddle from a maximum, so the true one has the last word, unless
    ``settled(x, information)`` rules a saddle out. With ``foresee``, a last step that is bound to
    end within the tolerance is taken on trust, which saves an evaluation.
    """
    point = objective.evaluate(x)
    if not _is_finite(point) or not x.size:
        return Maximum(x, point.value, np.eye(x.size), _is_finite(point))
    information = objective.information(point) if guess is None else guess
    age = 0 if guess is None else 1  # Updates since the information was exact.
    previous, unsound, setbacks = np.inf, 0, 0
    for _ in range(_MOST_STEPS):
        if unsound > 2 or setbacks > _MOST_SETBACKS or not math.isfinite(np.vdot(information, information)):
            break
        step, positive, downward = _ascent(information, point.gradient)
        decrement = float(step @ point.gradient)
        rate = decrement / previous
        if foresee and downward is None and 0 < rate < 0.01 and rate * decrement < objective.tolerance:
            return Maximum(point.x + step, point.value + decrement / 2, information, True)
        if decrement < objective.tolerance:
            if age and not (settled and settled(point.x, information)):
                information, age = objective.information(point), 0
                continue
            trial = None if downward is None else _leave_saddle(objective, point, downward)
            if trial is None:
                last = step if downward is None and np.abs(step).max() < 1e-2 else 0.0
                return Maximum(point.x + last, point.value + decrement / 2, information, point.sound)
            full = False
        else:
            # Under separation each step cuts the decrement by only e, so longer ones are tried.
            stretch = 4.0 if not age and decrement < 0.5 and 0.3 < rate < 0.45 else 1.0
            trial, full = _line_search(objective, point, step, stretch)
        previous = decrement or np.inf
        if trial is None:
            if not age:  # Rounding error hides whatever rise is left.
                close = decrement < 1e3 * objective.tolerance
                return Maximum(point.x, point.value, information, close and point.sound)
            information, age = objective.information(point), 0
            continue
        updated = None
        if trial.information is None and full and age < 10:
            updated = _bfgs(positive, trial.x - point.x, point.gradient - trial.gradient)
        information, age = (objective.information(trial), 0) if updated is None else (updated, age + 1)
        point, unsound = trial, 0 if trial.sound else unsound + 1
        setbacks += trial.information is None and not full
    return Maximum(point.x, point.value, information, False)


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value + point.gradient @ point.gradient)


def _ascent(information: Array, gradient: Array) -> tuple[Array, Array, Array | None]:
    """The step, the positive definite matrix that gave it, and a direction of wrong curvature if any."""
    _, step, failed = dposv(information, gradient)
    if not failed:
        return step, information, None
    curvature, axes = np.linalg.eigh(information)
    size = np.maximum(np.abs(curvature), 1e-13 * np.abs(curvature).max() + 1e-100)
    downward = axes[:, 0] * min(1.0, size[0] ** -0.5)
    return axes @ (gradient @ axes / size), (axes * size) @ axes.T, downward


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


def _bfgs(information: Array, moved: Array, fall: Array) -> Array | None:
    """The update that makes ``information @ moved`` equal the gradient's fall; None if it curves upward."""
    expected = information @ moved
    seen, foreseen = moved @ fall, moved @ expected
    if seen < 0.05 * foreseen:
        return None
    return information + np.outer(fall, fall / seen) - np.outer(expected, expected / foreseen)
