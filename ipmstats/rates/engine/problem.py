"""What the engine takes and what it gives back.

The entry point is ``engine.mle.fit(problem, start=None) -> LikelihoodFit``, where ``start`` is the ``values`` of
a like problem. A ``LikelihoodFit`` can be pickled, and has::

    .solution                       the Solution
    .refit(weights, unit=None)      the Solution for a resample; one weight and unit code for each row
    .covariance(terms=())           of ``values`` followed by the raveled modes of those random terms
    .draws(rng, n, terms=())        (n, the same length), with SDs >= 0 and valid correlations
    .constrained(draws)             draws of ``values``, each moved to the nearest that keeps its smooths monotone
    .mode_covariance(term)          (levels, q, q), given the data and ``values``
    .profile(index, sd)             the log-likelihood with the SD ``values[index]`` held
    .profile_interval(index, level) (lower, upper) for that SD

``values`` is one vector of length P: each predictor's coefficients, in the family's order; then, for each
random term, its q SDs and its correlations in the order (0, 1), (0, 2), ..., (1, 2), ...
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ipmstats.arrays import Array
from ipmstats.rates.families.base import Family


@dataclass(frozen=True)
class Predictor:
    """eta = (design + mu * by_mu) @ coefficients + offset.

    ``mu`` is the first parameter on its natural scale, random effects included. For ``sigma ~ mu`` the
    rows of ``design`` are [1, 0] and those of ``by_mu`` are [0, 1].
    """

    design: Array  # (n, p)
    offset: Array | None = None  # (n,)
    fixed: Mapping[int, float] = field(default_factory=dict)  # Coefficients given by the user, by column.
    by_mu: Array | None = None  # (n, p); never on the first predictor.


@dataclass(frozen=True)
class RandomTerm:
    """Adds ``design[i] @ b[codes[i]]`` to one predictor. Each level's b is normal, with mean 0."""

    codes: Array  # (n,) whole numbers below ``levels``
    levels: int
    design: Array  # (n, q); a column of ones for a random intercept
    predictor: int = 0


@dataclass(frozen=True)
class Smooth:
    """Coefficients that are normal with mean 0 and the precisions ``lambdas @ penalties``, for unknown lambdas.

    A coefficient with no penalty, such as a curve's straight part, is an ordinary one.
    """

    columns: slice  # Of ``values``.
    penalties: Array  # (smoothing parameters, columns)
    constraints: Array | None = None  # (any, columns): its product with the coefficients must not be negative


@dataclass(frozen=True)
class Problem:
    """A regression of n rows. Every number is finite, and the response suits the family."""

    family: Family
    response: Array  # (n,)
    predictors: tuple[Predictor, ...]  # One for each of ``family.parameters``.
    known: Mapping[str, Array] = field(default_factory=dict)  # Each (n,), such as ``trials``.
    weights: Array | None = None  # (n,) >= 0; each multiplies its row's log-density.
    random: tuple[RandomTerm, ...] = ()
    # "auto" is quadrature where there is one scalar effect, in the first predictor, and Laplace elsewhere.
    method: Literal["auto", "laplace", "quadrature"] = "auto"
    points: int | None = None  # Of quadrature; None takes as many as are needed.
    smooths: tuple[Smooth, ...] = ()


@dataclass(frozen=True)
class Solution:
    """A maximum of the likelihood, or the point at which the search stopped.

    Where columns are collinear, ``values`` is one of many maxima. The prediction for a design row x can
    be trusted if ``x @ null_space`` is 0, as it is for each row that was fitted. When a resample loses a
    reference level, the intercept and the contrasts are all ``aliased``, yet the other levels' sums are right.
    """

    values: Array  # (P,); NaN only for a column that is 0 in every row with weight
    modes: tuple[Array, ...]  # (levels, q) for each random term; 0 for a level without rows
    loglik: float
    k: float  # Estimated parameters: neither fixed nor redundant. A whole number unless there are smooths.
    # "no-spread": some responses are fitted exactly, so the likelihood has no maximum.
    status: Literal["converged", "not-converged", "no-spread", "no-rows"]
    points: int  # 0 without random effects, 1 for Laplace
    separated: Array  # (P,) bool: the likelihood still rises as these go to infinity; they stop at a finite value
    boundary: Array  # (P,) bool: an SD of 0, or a correlation of a singular covariance matrix
    redundant: Array  # (P,) bool: a combination of earlier columns, held at its start (0 in a first fit)
    aliased: Array  # (P,) bool: redundant, or one of the columns that make another so
    null_space: Array  # (P, number of redundant columns): changes of ``values`` that alter no fitted row
    edf: tuple[float, ...] = ()  # The effective degrees of freedom of each smooth.

    @property
    def converged(self) -> bool:
        return self.status == "converged"
