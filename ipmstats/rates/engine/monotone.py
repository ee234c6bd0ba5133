"""Monotone smooths: the penalised likelihood maximised under linear inequalities, at the smoothness of the free fit."""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.coordinates import WorkingCoordinates
from ipmstats.rates.engine.maximisation import WorkingSolution
from ipmstats.rates.engine.newton import Maximum, Objective, newton_step
from ipmstats.rates.engine.problem import Problem, Smooth
from ipmstats.rates.engine.smoothness import Smoothness

_MOST_STEPS = 100
_ACTIVE = 1e-5  # A constraint binds if it is within this many standard errors of its limit.


def constraints_of(problem: Problem, smooths: tuple[Smooth, ...] | None = None) -> Array:
    """The matrix whose product with all the coefficients must not be negative, for all the smooths or for some."""
    count = sum(predictor.design.shape[1] for predictor in problem.predictors)
    blocks = [
        np.pad(smooth.constraints, ((0, 0), (smooth.columns.start, count - smooth.columns.stop)))
        for smooth in smooths or problem.smooths
        if smooth.constraints is not None
    ]
    return np.vstack([np.zeros((0, count)), *blocks])


def nearest_allowed(matrix: Array, slack: Array) -> Array:
    """The shortest z with ``slack + matrix @ z`` nowhere negative (Lawson and Hanson 1974, chapter 23)."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(matrix, axis=1)
    matrix, needed = matrix[lengths > 0] / lengths[lengths > 0, None], -slack[lengths > 0] / lengths[lengths > 0]
    if (most := needed.max(initial=0.0)) <= 0:
        return np.zeros(matrix.shape[1])
    system, target = np.vstack([matrix.T, needed / most]), np.eye(matrix.shape[1] + 1)[-1]
    residual = system @ nnls(system, target, maxiter=100 * len(matrix))[0] - target
    return -most * residual[:-1] / residual[-1]


def with_constraints(working: WorkingSolution) -> WorkingSolution:
    """The fit with its monotone smooths made so. One that is monotone already is left alone."""
    conditional, marginal, maximum = working[:3]
    if working.smoothness is None or not maximum.converged:
        return working
    problem, coordinates = conditional.rows.problem, conditional.coordinates
    matrix, offset = _on_coordinates(constraints_of(problem), coordinates)
    matrix = np.pad(matrix, ((0, 0), (0, maximum.x.size - matrix.shape[1])))
    if (matrix @ maximum.x + offset >= 0).all():
        return working
    maximum, u = _maximise_within(marginal or conditional, maximum, matrix, offset), working.u
    if marginal is not None:
        mode = marginal.mode(maximum.x)
        maximum, u = (maximum._replace(converged=False), u) if mode is None else (maximum, mode.u)
    lost = [
        _lost_freedom(working.smoothness, *_on_coordinates(constraints_of(problem, (each,)), coordinates), maximum.x)
        for each in problem.smooths
    ]
    edf = tuple(max(own - x, 0.0) for own, x in zip(working.smoothness.edf, lost, strict=True))
    smoothness = working.smoothness._replace(edf=edf, k=working.smoothness.k - sum(lost))
    return working._replace(maximum=maximum, u=u, smoothness=smoothness)


def _on_coordinates(constraints: Array, coordinates: WorkingCoordinates) -> tuple[Array, Array]:
    return constraints @ coordinates.axes, constraints @ coordinates.held


def _maximise_within(objective: Objective, free: Maximum, matrix: Array, offset: Array) -> Maximum:
    """Newton's method, with each step moved to the nearest allowed one, from the maximum without constraints."""

    def allowed_step(x: Array, gradient: Array, information: Array) -> Array:
        scale = (np.abs(information.diagonal()) + 1e-6) ** -0.5
        scaled = information * np.outer(scale, scale) + 1e-12 * np.eye(x.size)
        step, positive, _ = newton_step(scaled, gradient * scale)
        root, step = scale[:, None] * np.linalg.inv(np.linalg.cholesky(positive)).T, step * scale
        return step + root @ nearest_allowed(matrix @ root, matrix @ (x + step) + offset)

    information = free.information
    point = objective.evaluate(free.x + allowed_step(free.x, np.zeros(free.x.size), information))
    for _ in range(_MOST_STEPS):
        if not (np.isfinite(point.value) and np.isfinite(information := objective.information(point)).all()):
            break
        step = allowed_step(point.x, point.gradient, information)
        if (rise := float(step @ point.gradient)) < 10 * objective.tolerance:
            return Maximum(point.x, point.value, information, point.reliable)
        trials = (objective.evaluate(point.x + 0.4**attempt * step) for attempt in range(25))
        if (better := next((trial for trial in trials if trial.value > point.value), None)) is None:
            return Maximum(point.x, point.value, information, rise < 1e4 * objective.tolerance)
        point = better
    return Maximum(point.x, point.value, information, False)


def _lost_freedom(smoothness: Smoothness, matrix: Array, offset: Array, x: Array) -> float:
    """The effective degrees of freedom that the binding constraints take away."""
    root = np.linalg.cholesky(smoothness.covariance)
    lengths = np.linalg.norm(matrix @ root, axis=1)
    binding = matrix @ x[: len(root)] + offset < _ACTIVE * lengths
    if not binding.any():
        return 0.0
    _, sizes, axes = np.linalg.svd(matrix[binding] @ root / lengths[binding, None], full_matrices=False)
    held = root @ axes[sizes > 1e-8].T
    return float((held * (smoothness.information @ held)).sum())
