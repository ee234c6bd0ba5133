"""A regression's log-likelihood given its random effects. It is the families' own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.merged_rows import RowMerger
from ipmstats.rates.engine.problem import Problem
from ipmstats.rates.families.base import Family
from ipmstats.rates.families.common import AutodiffFamily
from ipmstats.rates.families.continuous import TransformedNormal
from ipmstats.rates.families.truncated import Truncated
from ipmstats.rates.intervals.chances import over_the_interval


def linear_predictors(problem: Problem, coefficients: Array, effects: Sequence[Array]) -> list[Array]:
    """(rows,) for each parameter of the family. ``effects`` is (levels, q) for each random term."""
    own = by_predictor(problem, coefficients)
    inputs = [design @ own[k] for k, design in input_designs(problem)]
    for term, effect in zip(problem.random, effects, strict=True):
        inputs[term.predictor] += np.einsum("nq,nq->n", term.design, effect.take(term.codes, axis=0))
    return predictors_from(problem, inputs)


def by_predictor(problem: Problem, coefficients: Array) -> list[Array]:
    ends = itertools.accumulate((predictor.design.shape[1] for predictor in problem.predictors), initial=0)
    return [coefficients[start:end] for start, end in itertools.pairwise(ends)]


def row_parameters(problem: Problem, coefficients: Array, effects: Sequence[Array]) -> dict[str, Array]:
    return natural_parameters(problem, linear_predictors(problem, np.nan_to_num(coefficients), effects))


def natural_parameters(problem: Problem, eta: Sequence[Array]) -> dict[str, Array]:
    family = problem.family
    natural = {name: family.inverse_link(name, x) for name, x in zip(family.parameters, eta, strict=True)}
    return over_the_interval(natural | dict(problem.known))


class Likelihood:
    """Identical rows are merged, and normal ones with the same design need only their mean and variance."""

    def __init__(self, problem: Problem) -> None:
        self.rows = RowMerger(problem).rows()
        self.problem = self.rows.problem

    def derivatives(self, eta: Sequence[Array]) -> tuple[float, Array, Array]:
        """The log-likelihood, with its first derivative and its curvature by each predictor of each row."""
        rows = self.rows
        value, first, second = self.problem.family.derivatives(rows.response, eta, self.problem.known)
        curvature = -np.einsum("kkn->kn", second)
        if rows.spread is not None:
            within = rows.spread * np.exp(-2 * eta[1])
            value, first[1], curvature[1] = value - within / 2, first[1] + within, curvature[1] + 2 * within
        return float(rows.weights @ value), first * rows.weights, curvature * rows.weights


# A row's log-density is a formula of its inputs, which are linear in the coefficients and effects. They are each
# predictor without its offset, and then the slope on the mean of each predictor that has one.


def input_designs(problem: Problem) -> list[tuple[int, Array]]:
    """For each input, the predictor whose coefficients it takes, and its design."""
    slopes = [(k, x.by_mu) for k, x in enumerate(problem.predictors) if x.by_mu is not None]
    return [*((k, x.design) for k, x in enumerate(problem.predictors)), *slopes]


def predictors_from(problem: Problem, inputs: Sequence[Any]) -> list[Any]:
    """The inputs are arrays or symbols."""
    eta = [x if p.offset is None else x + p.offset for p, x in zip(problem.predictors, inputs, strict=False)]
    for (k, _), slope in list(zip(input_designs(problem), inputs, strict=True))[len(eta) :]:
        eta[k] = eta[k] + problem.family.inverse_link("mu", eta[0]) * slope
    return eta


def has_formula(family: Family) -> bool:
    """The mass within bounds has no derivatives in closed form, unless it is that of a normal."""
    return not isinstance(family, Truncated) or isinstance(family.base, TransformedNormal)


def log_density_formula(problem: Problem, y: Any, inputs: Sequence[Any], spread: Array | None = None) -> Any:
    """From symbols. ``spread`` is the variance within merged normal rows."""
    family, eta = problem.family, predictors_from(problem, inputs)
    assert isinstance(family, AutodiffFamily)
    if isinstance(family, Truncated):
        return family.base.log_density_of_predictors(y, eta, problem.known) - _log_mass(family, eta)
    density = family.log_density_of_predictors(y, eta, problem.known)
    return density if spread is None else density - spread / 2 * (1 / np.exp(eta[1])) ** 2


def _log_mass(family: Truncated, eta: Sequence[Any]) -> Any:
    """A bound that cuts nothing off is left out, as its derivatives would be NaN."""
    base, natural = family.base, {name: family.inverse_link(name, x) for name, x in zip(family.links, eta, strict=True)}
    low, high = (
        None if base.outside_support(bound, {})[0] else base.log_tails(bound, natural)
        for bound in map(np.array, (family.lower, family.upper))
    )
    if low is None or high is None:
        return low[1] if low else high[0] if high else 0.0
    upper = low[1] < high[0]
    larger, smaller = np.where(upper, low[1], high[0]), np.where(upper, high[1], low[0])
    return larger + np.log(-np.expm1(smaller - larger))


def log_density_and_slopes(problem: Problem, y: Array, inputs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """From arrays, for a family with no formula."""
    eta = predictors_from(problem, inputs)
    value, first, _ = problem.family.derivatives(y, eta, problem.known)
    slopes = list(first)
    for (k, _), slope in list(zip(input_designs(problem), inputs, strict=True))[len(eta) :]:
        mu, up, down = (problem.family.inverse_link("mu", eta[0] + h) for h in (0.0, 1e-5, -1e-5))
        slopes[0] = slopes[0] + first[k] * slope * (up - down) / 2e-5
        slopes.append(first[k] * mu)
    return value, slopes
