"""A regression's log-likelihood given its random effects, with the gradient. It is the families' own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.rates.engine.merged_rows import RowMerger
from ipmstats.rates.engine.problem import Problem
from ipmstats.rates.intervals.chances import over_the_interval


def linear_predictors(problem: Problem, coefficients: Array, effects: Sequence[Array]) -> list[Array]:
    """(rows,) for each parameter of the family. ``effects`` is (levels, q) for each random term."""
    eta: list[Array] = []
    for predictor, own in zip(problem.predictors, by_predictor(problem, coefficients), strict=True):
        x = predictor.design @ own + (0.0 if predictor.offset is None else predictor.offset)
        for term, effect in zip(problem.random, effects, strict=True):
            if term.predictor == len(eta):
                x = x + np.einsum("nq,nq->n", term.design, effect.take(term.codes, axis=0))
        if predictor.by_mu is not None:
            x = x + problem.family.inverse_link("mu", eta[0]) * (predictor.by_mu @ own)
        eta.append(x)
    return eta


def by_predictor(problem: Problem, coefficients: Array) -> list[Array]:
    ends = itertools.accumulate((predictor.design.shape[1] for predictor in problem.predictors), initial=0)
    return [coefficients[start:end] for start, end in itertools.pairwise(ends)]


def row_parameters(problem: Problem, coefficients: Array, effects: Sequence[Array]) -> dict[str, Array]:
    family, eta = problem.family, linear_predictors(problem, coefficients, effects)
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

    def __call__(self, coefficients: Array, *effects: Array) -> list[Array]:
        """The log-likelihood, and its gradient by the coefficients and by each term's effects."""
        problem = self.problem
        with np.errstate(all="ignore"):
            eta = linear_predictors(problem, coefficients, effects)
            value, first, _ = self.derivatives(eta)
            slopes = [np.empty(0)] * len(eta)
            for k, (predictor, own) in reversed(
                list(enumerate(zip(problem.predictors, by_predictor(problem, coefficients), strict=True)))
            ):
                slopes[k] = first[k] @ predictor.design
                if predictor.by_mu is not None:
                    mu, up, down = (problem.family.inverse_link("mu", eta[0] + h) for h in (0.0, 1e-5, -1e-5))
                    slopes[k] += (first[k] * mu) @ predictor.by_mu
                    first[0] += first[k] * (predictor.by_mu @ own) * (up - down) / 2e-5
            by_effects = [
                np.column_stack(
                    [np.bincount(term.codes, first[term.predictor] * z, term.levels) for z in term.design.T]
                )
                for term in problem.random
            ]
        return [np.array(value if np.isfinite(value) else -np.inf), np.concatenate(slopes), *by_effects]
