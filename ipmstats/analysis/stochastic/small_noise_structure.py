"""Small-noise approximations for the structure of a population (Tuljapurkar 1989, 4.2.2 and 4.3.2).

Let A = K / lambda and B_t = (K_t - K) / lambda, for the mean kernel K with stable structure w, and let C = I - w 1'.
The departure y of the structure from w follows y' = C g / (1 + 1 . g), where g = A y + B w + B y. To first order that
is y' = C A y + C B w, which gives its variance and spectrum. Its mean is of second order.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ipmstats.analysis.deterministic.labels import Margin
from ipmstats.analysis.stochastic.small_noise import SmallNoise
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError

MAX_CELLS = 2_000
FREQUENCIES = np.arange(65) / 128
_MOST_LAGS = 5_000
_DOUBLINGS = 20
_APART = 1e-6


@dataclass(frozen=True, eq=False)
class LinearStructure:
    noise: SmallNoise

    @functools.cached_property
    def _kernel(self) -> Array:
        mean = self.noise.mean
        if mean.operator.size > MAX_CELLS:
            raise LimitError(
                f"The small-noise structure of {mean.operator.size:,} cells is past the limit of {MAX_CELLS:,}. Use a "
                "coarser mesh, or the structure of the long run."
            )
        return mean.operator.dense() / mean.growth_rate

    def _centred(self, vectors: Array) -> Array:
        """C times each vector on the last axis."""
        return vectors - vectors.sum(axis=-1, keepdims=True) * self.noise.mean.stable_structure

    @functools.cached_property
    def _damping(self) -> Array:
        return self._centred(self._kernel.T).T

    @functools.cached_property
    def _covariances(self) -> tuple[Array, Array]:
        """Those of y, and of g."""
        kernel, noise = self._kernel, self.noise
        serial = kernel @ self._centred(noise.lagged).T @ noise.right
        fresh = noise.right.T @ (noise.mean.chances[:, None] * noise.right) + serial + serial.T
        total, power = self._centred(self._centred(fresh).T), self._damping
        for _ in range(_DOUBLINGS):
            total, power = total + power @ total @ power.T, power @ power
            if np.abs(power).sum(axis=0).max() < 1e-8:
                return total, kernel @ total @ kernel.T + fresh
        raise AnalysisError(
            "The structure has no small-noise approximation: under the mean kernel it cycles, or never settles.",
            code="undefined",
        )

    @property
    def mean(self) -> Array:
        """E y = C A E y + C E[B y] - C E[g (1 . g)]."""
        kernel, lagged = self.noise.mean, self._centred(self.noise.lagged)
        drift = -self._covariances[1].sum(axis=1) - self._kernel @ lagged.sum(axis=0)
        for row in np.flatnonzero(lagged.any(axis=1)).tolist():
            drift += kernel.kernels.row_operator(row).apply(lagged[row]) / kernel.growth_rate
        return kernel.stable_structure + np.linalg.solve(np.eye(len(drift)) - self._damping, self._centred(drift))

    def variance(self, margin: Margin) -> Array:
        return np.maximum(np.diag(margin.sum(margin.sum(self._covariances[0]).T)), 0.0)

    def spectrum(self, margin: Margin) -> Array:
        """(frequencies, classes): the one-sided spectrum, from the autocovariances of each class."""
        noise, chain = self.noise, self.noise.chain
        # Next year's E[y z'] = C A E[y z'] + C E[B w z'], where z is the classes' departure in some earlier year.
        product, shocks = margin.sum(self._covariances[0]).T, self._centred(noise.right)
        earlier = margin.sum(self._centred(noise.lagged_by_state))
        power, scale = np.zeros((len(FREQUENCIES), len(margin))), np.abs(product).max()
        for lag in range(_MOST_LAGS):
            power += np.outer(
                (4 if lag else 2) * np.cos(2 * math.pi * lag * FREQUENCIES), np.diag(margin.sum(product.T))
            )
            product = self._damping @ product
            if chain is not None:
                product += shocks.T @ chain.by_row(earlier, len(shocks))
                earlier = chain.forward(earlier)
            to_come = 0.0 if chain is None else np.abs(earlier).sum(axis=0).max() * np.abs(shocks).max()
            if np.abs(product).max() + to_come <= 1e-10 * scale + 1e-28:
                return np.maximum(power, 0.0)
        raise AnalysisError(
            "The structure keeps to a cycle, so its spectrum has lines and no density. Look at the spectrum of the "
            "long run.",
            code="undefined",
        )

    def second_exponent(self) -> float:
        """log |mu| - Re(E[b_11^2] / (2 m^2) + E[b_01 b_10] / m), for the second eigenvalue mu = m lambda of K.

        Here b_ij = v_i . B w_j, with the left and right eigenvectors of lambda (0) and of mu (1), and v_i . w_i = 1.
        """
        noise, mean = self.noise, self.noise.mean
        if noise.chain is not None:
            raise _no_second_exponent("it is for independent years, and these have memory")
        values, lefts, rights = scipy.linalg.eig(self._kernel, left=True)
        order = [k for k in np.argsort(-np.abs(values)) if values[k].imag >= 0]
        if len(order) < 2 or abs(second := values[order[1]]) < _APART:
            raise _no_second_exponent("the mean kernel has no second eigenvalue")
        left, right = lefts[:, order[1]].conj(), rights[:, order[1]]
        rival = max(abs(values[order[2]]) if len(order) > 2 else 0.0, abs(second) ** 2)
        if rival > (1 - _APART) * abs(second) or min(abs(second.real / second), abs(left @ right)) < _APART:
            raise _no_second_exponent("the mean kernel's second eigenvalue does not stand clear of the others")
        left = left / (left @ right)
        images = mean.kernels.apply_each_row(right.real) + 1j * mean.kernels.apply_each_row(right.imag)
        images = (images - mean.chances @ images) / mean.growth_rate
        terms = (images @ left / second) ** 2 / 2 + (images @ mean.reproductive_value) * (noise.right @ left) / second
        return math.log(abs(second) * mean.growth_rate) - float(mean.chances @ terms.real)


def _no_second_exponent(reason: str) -> AnalysisError:
    return AnalysisError(
        f"The second Lyapunov exponent has no small-noise approximation here: {reason}. The metric 'lyapunov' "
        "simulates it.",
        code="undefined",
    )
