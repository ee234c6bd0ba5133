"""One kernel that stays the same every year: a year type's, or the mean over them."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ipmstats.analysis.eigen import FundamentalMatrix, dominant_eigenpair, dominant_eigenpair_of, leading_eigenvalues
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.kernels.adjoint import Adjoint
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.operator import Operator


@dataclass(frozen=True, eq=False)
class ConstantKernel:
    """The mean of ``kernels`` over their rows, weighted by ``chances``, with its eigenvalues and eigenvectors."""

    kernels: Kernels
    chances: Array

    @functools.cached_property
    def operator(self) -> Operator:
        return self.kernels.factors.operator(self._weights)

    @property
    def _weights(self) -> Array:
        return np.asarray(self.chances, dtype=float)[:, None].repeat(len(self.kernels.structure.paths), axis=1)

    @property
    def survival(self) -> Operator:
        return self.operator.only(~self.kernels.structure.births)

    @functools.cached_property
    def births(self) -> Operator:
        return self.operator.only(self.kernels.structure.births)

    @functools.cached_property
    def _right(self) -> tuple[float, Array]:
        return dominant_eigenpair(self.operator)

    @property
    def growth_rate(self) -> float:
        return self._right[0]

    @property
    def stable_structure(self) -> Array:
        """The dominant right eigenvector w, with sum 1."""
        return self._right[1]

    @functools.cached_property
    def reproductive_value(self) -> Array:
        """The dominant left eigenvector v, scaled so that v . w = 1."""
        value = dominant_eigenpair(self.operator, transpose=True)[1]
        overlap = value @ self.stable_structure
        if self.growth_rate == 0 or overlap < 1e-9 * value.max() / len(value):
            raise AnalysisError(
                f"Reproductive value and elasticities are undefined: lambda is {self.growth_rate:.4g}, and the "
                "stable structure has no future of its own. Check that some individuals can reproduce.",
                code="undefined",
            )
        return value / overlap

    def damping_ratio(self) -> float:
        """Lambda / |lambda_2|: 1 for a structure that cycles, and infinite for one that is stable after a year."""
        if self.growth_rate == 0:
            raise AnalysisError("The damping ratio is undefined, since lambda is 0.", code="undefined")
        second = float(abs(leading_eigenvalues(self.operator.apply, self.operator.size)[1]))
        return max(self.growth_rate / second, 1.0) if second > 1e-12 * self.growth_rate else math.inf

    @functools.cached_property
    def fundamental_matrix(self) -> FundamentalMatrix:
        self.require_split("A sum over a lifetime, such as R0,")
        return FundamentalMatrix(self.survival)

    def require_split(self, result: str) -> None:
        self.kernels.structure.require_split(result)

    @functools.cached_property
    def next_generation(self) -> tuple[float, Array]:
        """R0 and the newborns' states from generation to generation: the dominant pair of F (I - P)^-1."""
        births = self.births
        return dominant_eigenpair_of(lambda newborn: births.apply(self.fundamental_matrix.apply(newborn)), births.size)

    def adjoint(self, owners: Collection[str], value: Array, structure: Array) -> Adjoint:
        """The derivatives of value . K structure."""
        adjoint = Adjoint(self.kernels, owners)
        rows = np.arange(len(self.chances))
        adjoint.add(rows, self._weights, None, np.array([structure]), np.array([value]))
        return adjoint

    def growth_adjoint(self, owners: Collection[str]) -> Adjoint:
        """The derivatives of log lambda: d log lambda = v . dK w / lambda."""
        return self.adjoint(owners, self.reproductive_value / self.growth_rate, self.stable_structure)

    def path_elasticities(self) -> Array:
        """v . K_path w / lambda for each path."""
        masks = np.eye(len(self.kernels.structure.paths))
        arrivals = [self.operator.only(mask).apply(self.stable_structure) for mask in masks]
        return np.array(arrivals) @ self.reproductive_value / self.growth_rate
