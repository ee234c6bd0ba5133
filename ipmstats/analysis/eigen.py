"""The leading eigenvalues of an operator, and sums over a lifetime."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.kernels.operator import Operator

TOLERANCE = 1e-12
_ACCEPTED_RESIDUAL = 1e-8
_DENSE_CELLS = 600  # Up to this many cells, dense linear algebra is quick.
_FULL_SPECTRUM_CELLS = 400  # Up to this many cells, all the eigenvalues are quick to find.
_LONGEST_LIFE = 1e12
_KRYLOV_STEPS = 20


def dominant_eigenpair(operator: Operator, *, transpose: bool = False) -> tuple[float, Array]:
    """The spectral radius, and its non-negative eigenvector with sum 1.

    Power iteration does nearly always, and in a large kernel Arnoldi's method first brings it close. Adding a multiple
    of the identity damps a structure that cycles, and a direct method takes over where convergence is slow.
    """
    vector, apply = np.ones(operator.size), functools.partial(operator.apply, transpose=transpose)
    if operator.size > _DENSE_CELLS:
        for iterations in (15, 2, 2, 2):
            growth, vector, residual = operator.iterate(
                vector, transpose=transpose, shift=0.0, tolerance=TOLERANCE, max_iterations=iterations
            )
            if residual < TOLERANCE:
                return float(growth), vector
            vector = _ritz_vector(apply, vector)
    for shift, max_iterations in ((0.0, 60), (0.3, 600 if operator.size <= _DENSE_CELLS else 3000)):
        growth, vector, residual = operator.iterate(
            vector, transpose=transpose, shift=shift, tolerance=TOLERANCE, max_iterations=max_iterations
        )
        if residual < TOLERANCE:
            return float(growth), vector
    return _direct(apply, vector)


def _ritz_vector(apply: Callable[[Array], Array], start: Array) -> Array:
    """The best guess at the dominant eigenvector among combinations of ``start`` and its next images (Arnoldi 1951)."""
    basis, projected = np.empty((_KRYLOV_STEPS + 1, len(start))), np.zeros((_KRYLOV_STEPS + 1, _KRYLOV_STEPS))
    basis[0] = start / np.linalg.norm(start)
    for count in range(1, _KRYLOV_STEPS + 1):
        image = apply(basis[count - 1])
        whole = np.linalg.norm(image)
        for _ in range(2):
            parts = basis[:count] @ image
            image -= parts @ basis[:count]
            projected[:count, count - 1] += parts
            projected[count, count - 1] = rest = np.linalg.norm(image)
            if rest > 0.01 * whole:  # Otherwise much has cancelled, and a second pass removes the rounding error.
                break
        if not rest > 1e-13 * whole:
            break
        basis[count] = image / rest
    if not np.isfinite(projected).all():
        return start
    values, left, right = scipy.linalg.eig(projected[:count, :count], left=True)
    best = np.argmax(values.real)
    # An ill-conditioned value, as of many ages and hardly any births, can be far out although its residual is tiny.
    if values[best].imag or abs(left[:, best] @ right[:, best]) < 1e-3:
        return start
    return np.abs(right[:, best].real @ basis[:count])


def approximate_eigenvector(operator: Operator, *, transpose: bool = False) -> Array:
    """A positive vector near the dominant eigenvector, as a starting structure or a weighting."""
    start = np.ones(operator.size)
    vector = operator.iterate(start, transpose=transpose, shift=0.3, tolerance=1e-4, max_iterations=300)[1]
    return vector + 1e-9 / operator.size


def dominant_eigenpair_of(apply: Callable[[Array], Array], size: int) -> tuple[float, Array]:
    """As ``dominant_eigenpair``, for any non-negative linear function of the last axis of an array."""
    vector = np.full(size, 1 / size)
    for _ in range(60):
        image = apply(vector)
        growth = float(image.sum())
        if growth <= 0:
            return 0.0, vector
        vector, before = image / growth, vector
        if np.abs(vector - before).sum() < TOLERANCE:
            return growth, vector
    return _direct(apply, vector + before)


def _candidates(apply: Callable[[Array], Array], start: Array) -> Iterator[tuple[Array, Array]]:
    """Leading eigenvalues and their vectors: by Arnoldi's method, then by the QR algorithm if that is affordable."""
    size = len(start)
    if size > _DENSE_CELLS:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        linear = LinearOperator((size, size), matvec=lambda x: apply(x.ravel()), dtype=float)
        with contextlib.suppress(ArpackError):
            yield eigs(linear, k=1, which="LR", v0=start, ncv=80, tol=TOLERANCE, maxiter=200)
    if size <= 4 * _DENSE_CELLS:
        yield scipy.linalg.eig(apply(np.eye(size)).T)


def _direct(apply: Callable[[Array], Array], start: Array) -> tuple[float, Array]:
    for values, vectors in _candidates(apply, start):
        # Of a repeated eigenvalue's vectors, not all are of one sign.
        for k in np.flatnonzero(values.real >= (1 - 1e-6) * values.real.max()):
            vector = np.abs(vectors[:, k]) / np.abs(vectors[:, k]).sum()
            image = apply(vector)
            growth = float(image.sum())
            leads = growth >= (1 - _ACCEPTED_RESIDUAL) * values.real.max()
            if leads and np.abs(image - growth * vector).sum() <= _ACCEPTED_RESIDUAL * growth:
                return growth, vector
    raise AnalysisError(
        "The kernel has no clear dominant eigenvalue: parts of the state space grow at nearly the same rate "
        "and hardly mix. Look for states that are never left or never reached.",
        code="no-convergence",
    )


class FundamentalMatrix:
    """N = (I - P)^-1 for the survival kernel P. It sums over a lifetime: N x = x + P x + P^2 x + ..."""

    def __init__(self, survival: Operator) -> None:
        self.survival = survival
        self._inverse: Array | None = None
        # Where all are dead within a few years, as with a last age, the series is quicker than the inverse.
        self._years = survival.size // 10
        small = survival.size <= _DENSE_CELLS
        self._ends = small and survival.series(np.ones(survival.size), self._years)[1]
        if small and not self._ends:
            self._invert()

    def apply(self, x: Array, *, transpose: bool = False) -> Array:
        """Multiply each vector on the last axis of x by N, or by its transpose."""
        if self._ends:
            return self.survival.series(x, self._years, transpose=transpose)[0]
        if self._inverse is None:
            total, term = np.array(x, dtype=float), x
            for _ in range(3000):
                term = self.survival.apply(term, transpose=transpose)
                total += term
                if np.all(np.abs(term).sum(axis=-1) <= 1e-15 * np.abs(total).sum(axis=-1)):
                    return total
            if self.survival.size > 8 * _DENSE_CELLS:
                return np.apply_along_axis(self._by_krylov, -1, x, transpose)
            self._invert()
        assert self._inverse is not None
        return x @ (self._inverse if transpose else self._inverse.T)

    def _invert(self) -> None:
        try:
            inverse = np.linalg.inv(np.eye(self.survival.size) - self.survival.dense())
        except np.linalg.LinAlgError:
            raise _immortal() from None
        lifespans = inverse.sum(axis=0)
        if not (lifespans.min() > 0.5 and lifespans.max() < _LONGEST_LIFE):
            raise _immortal()
        self._inverse = np.maximum(inverse, 0.0)

    def _by_krylov(self, x: Array, transpose: bool) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        def identity_minus_survival(y: Array) -> Array:
            return y - self.survival.apply(y, transpose=transpose)

        linear = LinearOperator((len(x), len(x)), matvec=identity_minus_survival, dtype=float)
        total, status = gmres(linear, x, rtol=1e-10, restart=100, maxiter=30)
        if status or (x.min() >= 0 and total.min() < -1e-8 * total.max()):
            raise _immortal()
        return total


def _immortal() -> AnalysisError:
    return AnalysisError(
        "Individuals in some states never die, so sums over a lifetime, such as R0, are infinite. "
        "Add an age state with a last age, cap survival below 1, or narrow the mesh.",
        code="immortal",
    )


def leading_eigenvalues(apply: Callable[[Array], Array], size: int) -> Array:
    """At least the two of greatest modulus, greatest first, of a linear function of the last axis of an array."""
    if size <= _FULL_SPECTRUM_CELLS:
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
                f"With {_FULL_SPECTRUM_CELLS} cells or fewer they are all found directly, so try a coarser mesh.",
                code="no-convergence",
            ) from None
    return values[np.argsort(-np.abs(values), kind="stable")]
