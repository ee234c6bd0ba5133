"""The posterior of one regression as a compiled program, in the coordinates of ``geometry``."""

from __future__ import annotations

from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.uncertainty.posterior import likelihood
from ipmstats.uncertainty.posterior.geometry import Levels, SmoothAxes, geometry_of, standardised_effects
from ipmstats.uncertainty.posterior.machine_code import numpy_loop
from ipmstats.uncertainty.posterior.priors import (
    Draw,
    Priors,
    SmoothPrior,
    correlation_root,
    correlations,
    dot,
    log_sd_density,
    partial_correlation_shapes,
)
from ipmstats.uncertainty.posterior.program import ONE, Linear, Program, product


def compile_posterior(priors: Priors) -> tuple[Program, Draw]:
    """The program, whose last stage is the likelihood, and the positions in it of the regression's parameters."""
    rate, program = priors.rate, Program()
    merged = likelihood.Likelihood(rate.sample_fit.sample.problem)
    geometry = geometry_of(merged, priors)
    smooths = [_add_smooth(program, *each) for each in zip(priors.smooths, geometry.smooths, strict=True)]
    sources = np.concatenate([[ONE], program.variables(np.zeros(priors.free.sum())), *(w for _, w in smooths)])
    matrix = np.column_stack([geometry.centre, geometry.root, *(axes.moves for axes in geometry.smooths)])
    coefficients = _add_coefficients(program, priors, matrix, sources)
    estimates, effects = [coefficients], []
    for part, scales, levels in zip(rate.regression.random, priors.scales, geometry.levels, strict=True):
        spreads, factor = _add_covariance(program, scales, np.maximum(rate.values[part.sds], 0.05 * scales))
        estimates.append(spreads)
        effects.append(_add_effects(program, levels, factor, coefficients, geometry.estimate))
    _add_rows(program, merged, coefficients, effects)
    smooth_sds = np.concatenate([np.zeros(0, dtype=int), *(sds for sds, _ in smooths)])
    return program, Draw(np.concatenate(estimates), effects, smooth_sds)


def _each(positions: Array) -> list[Linear]:
    return [[(1.0, position)] for position in positions]


def _add_coefficients(program: Program, priors: Priors, matrix: Array, sources: Array) -> Array:
    """They are ``matrix @ sources``, of which the first is the number 1."""
    scores = priors.centring @ matrix
    scores[:, 0] -= priors.means
    inputs = [product(matrix, sources), product(scores * (priors.free / priors.sds)[:, None], sources)]
    return program.stage(len(matrix), inputs, lambda coefficient, z: (-0.5 * z * z, coefficient))[:, 0]


def _add_covariance(program: Program, scales: Array, start: Array) -> tuple[Array, Array]:
    """The SDs and correlations, and the lower triangle of the Cholesky factor of the covariance."""
    size, shapes = len(scales), partial_correlation_shapes(len(scales))

    def formula(*free: Any) -> list[Any]:
        sds, partials = [np.exp(x) for x in free[:size]], [np.tanh(x) for x in free[size:]]
        root = correlation_root(partials, size)
        density = sum(map(log_sd_density, free[:size], scales[:, None]))
        density = density + dot([np.log1p(-x * x) for x in partials], list(shapes))
        return [density, *sds, *correlations(root), *(sds[i] * root[i][j] for i in range(size) for j in range(i + 1))]

    found = program.stage(1, _each(program.variables(np.append(np.log(start), 0 * shapes))), formula)[0]
    return found[: size + len(shapes)], found[size + len(shapes) :]


def _add_effects(program: Program, levels: Levels, factor: Array, coefficients: Array, estimate: Array) -> Array:
    count, size = levels.pull.shape

    def formula(*inputs: Any) -> list[Any]:
        z, pull, entries, terms = inputs[:size], inputs[size : 2 * size], iter(inputs[2 * size :]), []

        def coordinate(i: int, mean: Any, sd: Any) -> Any:
            terms.append(-0.5 * ((z[i] - mean) / sd) ** 2 - np.log(sd))
            return z[i]

        a = [[next(entries) if j <= i else 0.0 for j in range(size)] for i in range(size)]
        effects = standardised_effects(a, levels.information, pull, coordinate)
        return [sum(terms), *effects]

    at_zero = levels.pull + levels.coupling @ estimate
    pulls = [[(at_zero[:, i], ONE), *product(-levels.coupling[:, i], coefficients)] for i in range(size)]
    return program.stage(count, [*_each(program.variables(np.zeros((size, count)))), *pulls, *_each(factor)], formula)


def _add_smooth(program: Program, prior: SmoothPrior, axes: SmoothAxes) -> tuple[Array, Array]:
    """Its SDs, and its coordinates along the axes."""
    sds = np.concatenate([_add_covariance(program, scale, 0.2 * scale)[0] for scale in prior.scales[:, None]])

    def along_axes(z: Any, *sds: Any) -> tuple[Any, Any]:
        spread = 1 / np.sqrt(axes.information + dot([1 / sd**2 for sd in sds], list(axes.penalties)))
        return np.log(spread), spread * (z + spread * axes.pull)

    def density(coefficient: Any, *sds: Any) -> list[Any]:
        precision = dot([1 / sd**2 for sd in sds], list(prior.penalties))
        return [0.5 * (np.log(precision) - precision * coefficient**2)]

    count = len(prior.positions)
    w = program.stage(count, [*_each(program.variables(np.zeros((1, count)))), *_each(sds)], along_axes)[:, 0]
    program.stage(count, [product(axes.axes, w), *_each(sds)], density)
    return sds, w


def _add_rows(program: Program, merged: likelihood.Likelihood, coefficients: Array, effects: list[Array]) -> None:
    rows = merged.rows.without_empty()
    problem, own = rows.problem, likelihood.by_predictor(rows.problem, coefficients)
    inputs = [product(design, own[k]) for k, design in likelihood.input_designs(problem)]
    for term, positions in zip(problem.random, effects, strict=True):
        inputs[term.predictor] += product(term.design, positions[term.codes].T)

    def formula(*inputs: Any) -> list[Any]:
        return [rows.weights * likelihood.log_density_formula(problem, rows.response, inputs, rows.spread)]

    def in_numpy(*inputs: Array) -> tuple[Array, list[Array]]:
        value, slopes = likelihood.log_density_and_slopes(problem, rows.response, inputs)
        return rows.weights * value, [rows.weights * slope for slope in slopes]

    is_compiled = likelihood.has_formula(problem.family)
    program.stage(len(rows.weights), inputs, formula if is_compiled else numpy_loop(in_numpy, len(inputs)))
