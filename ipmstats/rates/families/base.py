"""What a family supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ipmstats.arrays import Array

# Parameters on their natural scale, by name. The arrays broadcast against each other and against y.
Parameters: TypeAlias = Mapping[str, Array]


class Derivatives(NamedTuple):
    """The log-density of n rows, with its derivatives by the K linear predictors."""

    value: Array  # (n,)
    first: Array  # (K, n)
    second: Array  # (K, K, n)


class OutcomeDistribution(ABC):
    """What kernels and the simulator need of a distribution."""

    name: str
    parameters: tuple[str, ...]  # "mu" comes first.
    links: Mapping[str, str]  # The name of each parameter's link.
    support: str  # "binary", "count" or "continuous"

    @abstractmethod
    def log_density(self, y: Array, p: Parameters) -> Array:
        """The full log-density or log-probability; -inf outside the support."""

    @abstractmethod
    def cdf(self, y: Array, p: Parameters) -> Array:
        """P(Y <= y), for any real or infinite y."""

    @abstractmethod
    def sf(self, y: Array, p: Parameters) -> Array:
        """P(Y > y), accurate far into the upper tail."""

    @abstractmethod
    def quantile(self, q: Array, p: Parameters) -> Array:
        """The least y with cdf(y) >= q."""

    @abstractmethod
    def mean(self, p: Parameters) -> Array:
        """The true mean, truncation and zero-inflation included."""

    @abstractmethod
    def variance(self, p: Parameters) -> Array: ...

    @abstractmethod
    def sample(self, rng: np.random.Generator, p: Parameters) -> Array:
        """One draw for each element of the broadcast parameters."""

    @abstractmethod
    def invalid(self, p: Parameters) -> str | None:
        """What is wrong with given parameters, such as 'sigma must be above 0', or None."""


class Family(OutcomeDistribution):
    """A distribution that can be fitted, with a link for each parameter.

    ``eta`` is always the K linear predictors in the order of ``parameters``, each of shape (n,).
    ``known`` holds parameters that are data and are not estimated, such as a binomial's ``trials``.
    """

    @property
    def has_heavy_tails(self) -> bool:
        """Whether it can have them. An outlier can then give the likelihood of a group's effect a second peak."""
        return not {"nu", "tail"}.isdisjoint(self.parameters)

    @abstractmethod
    def inverse_link(self, parameter: str, eta: Array) -> Array:
        """A parameter from its linear predictor: the inverse link."""

    @abstractmethod
    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        """A mask of the responses that the family cannot have, and a phrase for those that it can."""

    @abstractmethod
    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        """Rough linear predictors for each row, from which least squares gives starting coefficients."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        """The log-density of each row, with its first and second derivatives by the linear predictors."""

    @abstractmethod
    def third_derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Array:
        """(K, n): the derivative of ``second[0, 0]`` by each predictor, for the Laplace gradient."""
