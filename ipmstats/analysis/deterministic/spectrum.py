"""Eigenvalues beyond the dominant one, and those of operators that are not positive."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ipmstats.analysis.fixed import FixedKernel
from ipmstats.errors import AnalysisError
from ipmstats.results import Array

_SMALL = 400  # Up to this many cells, all the eigenvalues are quick to find.
_NEGLIGIBLE = 1e-12


def leading_eigenvalues(apply: Callable[[Array], Array], size: int) -> Array:
    """At least the two of greatest modulus, greatest first, of a linear function of the last axis of an array."""
    if size <= _SMALL:
        values = np.append(np.linalg.eigvals(apply(np.eye(size))), 0.0)
    else:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        linear = LinearOperator((size, size), matvec=lambda x: apply(x.ravel()), dtype=float)
        start = np.random.default_rng(0).random(size)
        try:
            values = eigs(linear, k=3, v0=start, ncv=60, tol=1e-10, maxiter=300, return_eigenvectors=False)
        except ArpackError:
            raise AnalysisError(
                "The leading eigenvalues could not be told apart: many have nearly the same modulus. "
                f"With {_SMALL} cells or fewer they are all found directly, so try a coarser mesh.",
                code="no-convergence",
            ) from None
    return values[np.argsort(-np.abs(values), kind="stable")]


def damping_ratio(kernel: FixedKernel) -> float:
    """Lambda / |lambda_2|: 1 for a structure that cycles, and infinite for one that is stable after a year."""
    if kernel.growth_rate == 0:
        raise AnalysisError("The damping ratio is undefined, since lambda is 0.", code="undefined")
    second = float(abs(leading_eigenvalues(kernel.operator.apply, kernel.operator.size)[1]))
    return max(kernel.growth_rate / second, 1.0) if second > _NEGLIGIBLE * kernel.growth_rate else math.inf
