"""Any continuous family, cut to an interval."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ipmstats.arrays import Array
from ipmstats.errors import ModelError
from ipmstats.rates.families import autodiff
from ipmstats.rates.families.base import Derivatives, Family, Parameters
from ipmstats.rates.families.continuous import Continuous

# Tanh-sinh nodes and weights on (0, 1). They integrate a quantile function although it is unbounded.
_T = np.linspace(-3.1, 3.1, 51)
_NODES = special.expit(np.pi * np.sinh(_T))
_WEIGHTS = np.cosh(_T) * _NODES * _NODES[::-1] / (np.cosh(_T) * _NODES * _NODES[::-1]).sum()
_STEP = 0.02


class Truncated(Continuous):
    """f(y) / P(lower <= Y <= upper). The parameters are those of the untruncated distribution f, ``base``."""

    def __init__(self, base: Family, lower: float, upper: float) -> None:
        if not isinstance(base, Continuous):
            raise ModelError(
                f"truncate: only a continuous family can be truncated, and {base.name} is not one. "
                "For counts without zeros, use a zero_truncated family."
            )
        self.base, self.lower, self.upper = base, lower, upper
        self.name, self.links = f"truncated_{base.name}", base.links

    def _log_mass(self, low: Array | float, high: Array | float, p: Parameters) -> Array:
        """log P(low < Y <= high), from the nearer tail."""
        with np.errstate(all="ignore"):
            (below_low, above_low), (below_high, above_high) = (
                self.base.log_tails(np.asarray(x), p) for x in (low, high)
            )
            upper = above_low < below_high
            larger, smaller = np.where(upper, above_low, below_high), np.where(upper, above_high, below_low)
            return np.where(smaller >= larger, -np.inf, larger + autodiff.log_complement(smaller - larger))

    def log_density_in_support(self, y: Array, p: Mapping[str, Any]) -> Any:
        """For arrays only, since the derivatives do not use it."""
        return self.base.log_density(y, p) - self._log_mass(self.lower, self.upper, p)

    def derivatives(self, y: Array, eta: Sequence[Array], known: Parameters) -> Derivatives:
        """The mass within the bounds is differentiated by Richardson extrapolation.

        The derivatives of a cdf by its shape parameters have no closed form.
        """
        value, first, second = self.base.derivatives(y, eta, known)
        scales, units = self.predictor_scales(eta), np.eye(len(eta))

        def mass(move: Array) -> Array:
            moved = (x + h * scale for x, h, scale in zip(eta, move, scales, strict=True))
            return self._log_mass(
                self.lower, self.upper, {n: self.inverse_link(n, x) for n, x in zip(self.links, moved, strict=True)}
            )

        def along(direction: Array) -> tuple[Array, Array]:
            far_up, up, down, far_down = (mass(k * _STEP * direction) for k in (1, 0.5, -0.5, -1))
            slope = (8 * (up - down) - (far_up - far_down)) / (6 * _STEP)
            return slope, (16 * (up + down) - (far_up + far_down) - 30 * centre) / (3 * _STEP**2)

        with np.errstate(all="ignore"):
            centre = mass(0 * units[0])
            along_axes = [along(unit) for unit in units]
            for k, (slope, curvature) in enumerate(along_axes):
                first[k] -= slope / scales[k]
                second[k, k] -= curvature / scales[k] ** 2
            for j, k in itertools.combinations(range(len(eta)), 2):
                cross = (along(units[j] + units[k])[1] - along_axes[j][1] - along_axes[k][1]) / (
                    2 * scales[j] * scales[k]
                )
                second[j, k] -= cross
                second[k, j] -= cross
            return Derivatives(value - centre, first, second)

    def cdf(self, y: Array, p: Parameters) -> Array:
        return self._probability_between(self.lower, np.clip(y, self.lower, self.upper), p)

    def sf(self, y: Array, p: Parameters) -> Array:
        return self._probability_between(np.clip(y, self.lower, self.upper), self.upper, p)

    def _probability_between(self, low: Array | float, high: Array | float, p: Parameters) -> Array:
        return np.exp(self._log_mass(low, high, p) - self._log_mass(self.lower, self.upper, p))

    def _quantile_from_tails(self, below: Array, above: Array, p: Parameters) -> Array:
        """The y with these shares of the truncated distribution below and above it."""
        mass = np.exp(self._log_mass(self.lower, self.upper, p))
        under = self.base.cdf(np.asarray(self.lower), p) + below * mass
        over = self.base.sf(np.asarray(self.upper), p) + above * mass
        y = np.where(under < over, self.base.quantile(under, p), self.base.upper_quantile(over, p))
        return np.where(mass > 1e-290, np.clip(y, self.lower, self.upper), np.nan)

    def quantile(self, q: Array, p: Parameters) -> Array:
        return self._quantile_from_tails(q, 1 - q, p)

    def upper_quantile(self, q: Array, p: Parameters) -> Array:
        return self._quantile_from_tails(1 - q, q, p)

    def _at_nodes(self, p: Parameters) -> Array:
        return self._quantile_from_tails(
            _NODES, _NODES[::-1], {name: np.asarray(x)[..., None] for name, x in p.items()}
        )

    def _moment_exists(self, order: int, p: Parameters) -> Array:
        """A moment exists if the tail index is above its order, and the nodes reach far enough if it is well above."""
        unbounded = np.isinf(self.lower) or np.isinf(self.upper)
        return np.asarray(self.base.tail_index(p) >= 1.5 * order if unbounded else True)

    def mean(self, p: Parameters) -> Array:
        return np.where(self._moment_exists(1, p), self._at_nodes(p) @ _WEIGHTS, np.nan)

    def variance(self, p: Parameters) -> Array:
        values = self._at_nodes(p)
        return np.where(self._moment_exists(2, p), (values - (values @ _WEIGHTS)[..., None]) ** 2 @ _WEIGHTS, np.nan)

    def invalid(self, p: Parameters) -> str | None:
        if problem := self.base.invalid(p):
            return problem
        within = self._log_mass(self.lower, self.upper, p) > -600
        return None if np.all(within) else "next to nothing of the distribution lies within 'truncate'"

    def outside_support(self, y: Array, known: Parameters) -> tuple[Array, str]:
        wrong, phrase = self.base.outside_support(y, known)
        return wrong | (y < self.lower) | (y > self.upper), f"{phrase} from {self.lower:g} to {self.upper:g}"

    def start(self, y: Array, weights: Array, known: Parameters) -> list[Array]:
        return self.base.start(y, weights, known)
