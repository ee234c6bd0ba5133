"""Years that differ by normal variables: new random effects, and autoregressive covariates."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from ipmstats.analysis.environments.base import Chain, Environment, YearSequence, run_length
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates

# The points of the Gauss-Hermite rule on each axis, by the number of axes. With more axes it is a Sobol rule.
_POINTS = {1: 21, 2: 9, 3: 6, 4: 4}
_SOBOL_POINTS = 256
_YEARS_PER_CONTROL = 50


def symmetric_power(matrix: Array, power: float = 0.5) -> Array:
    """A power of a covariance matrix, by default its square root.

    The result is symmetric, so similar matrices turn the same random numbers into similar years.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max(initial=0.0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def effect_loadings(vital: VitalRates, parameters: Array, rate: str) -> Array:
    """(q, q): independent standard scores times this have the fitted covariance of a rate's year effects."""
    values = parameters[vital.layout.slices[rate]]
    covariance = vital.regressions[rate].effect_covariance(values, str(vital.description.environment.by))
    sds = np.sqrt(np.diag(covariance))
    units = np.where(sds > 0, sds, 1.0)
    return symmetric_power(covariance / np.outer(units, units)) * sds


@dataclass(frozen=True, eq=False)
class NewEffects:
    """Random year effects that are drawn anew, for the fitted ``rates``.

    weights: the weight of each year type in estimating the correlation between rates, or None if they are independent.
    """

    vital: VitalRates
    rates: tuple[str, ...]
    weights: Array | None
    autocorrelation: float

    @functools.cached_property
    def blocks(self) -> dict[str, slice]:
        by = str(self.vital.description.environment.by)
        ends = np.cumsum([0, *(len(self.vital.regressions[rate].effect_terms(by)) for rate in self.rates)]).tolist()
        return {rate: slice(*span) for rate, span in zip(self.rates, itertools.pairwise(ends), strict=True)}

    @property
    def size(self) -> int:
        return self.blocks[self.rates[-1]].stop if self.rates else 0

    def correlation(self, parameters: Array) -> Array:
        """Between the standard scores of all rates: that of their conditional modes over the year types.

        Each rate's modes are first made uncorrelated among themselves, since its own covariance is the fitted one.
        """
        if self.weights is None or len(self.rates) < 2:
            return np.eye(self.size)
        vital, used, scores = self.vital, self.weights > 0, []
        weights = self.weights[used] / self.weights.sum()
        for rate in self.rates:
            values = parameters[vital.layout.slices[rate]]
            modes = vital.regressions[rate].effects(values, str(vital.description.environment.by))
            modes = modes[vital.year_positions[rate][used]]
            centred = (modes - weights @ modes) * np.sqrt(weights)[:, None]
            sds = np.linalg.norm(centred, axis=0)
            standard = centred / np.where(sds > 1e-10, sds, np.inf)
            scores.append(standard @ symmetric_power(standard.T @ standard, -0.5))
        correlation = np.hstack(scores).T @ np.hstack(scores)
        for block in self.blocks.values():
            correlation[block, block] = np.eye(block.stop - block.start)
        return correlation

    def reweighted(self, counts: Array) -> NewEffects:
        return self if self.weights is None else replace(self, weights=self.weights * counts)

    def at(self, parameters: Array, scores: Array) -> dict[str, Array]:
        scores = scores @ symmetric_power(self.correlation(parameters))
        return {rate: scores[:, at] @ effect_loadings(self.vital, parameters, rate) for rate, at in self.blocks.items()}

    def describe(self) -> str:
        text = f"New year effects on {listing(self.rates)} are drawn from their fitted normal distributions"
        text += f", with an autocorrelation of {self.autocorrelation:g}." if self.autocorrelation else "."
        if len(self.rates) < 2:
            return text
        if self.weights is None:
            return f"{text} Those of different rates are independent."
        if self.vital.description.environment.joint:
            return text
        return (
            f"{text} The correlation between rates is that of their conditional modes over "
            f"{np.count_nonzero(self.weights)} years, which tends to understate it where a year has few data."
        )


@dataclass(frozen=True, eq=False)
class Autoregression:
    """Covariates that each follow x' = mean + rho (x - mean) + noise. ``correlation`` is theirs within a year."""

    means: Mapping[str, float]
    sds: Array
    autocorrelations: Array
    correlation: Array

    @property
    def innovations(self) -> Array:
        """The covariance of the noise in standard scores."""
        return self.correlation * (1 - np.outer(self.autocorrelations, self.autocorrelations))

    def describe(self) -> str:
        parts = zip(self.means.items(), self.sds, self.autocorrelations, strict=True)
        each = [f"{name} (mean {m:.4g}, SD {sd:.4g}, autocorrelation {rho:.3g})" for (name, m), sd, rho in parts]
        together = " Their correlations are those of the observed series." * bool(np.triu(self.correlation, 1).any())
        return f"A normal autoregressive process drives {listing(each)}.{together}"


@dataclass(frozen=True, eq=False)
class WithNormalVariables(Environment):
    """The years of ``base``, each with normal variables that are independent of it.

    The variables are standard scores: first those of the effects, then those of the covariates.
    """

    base: Environment
    effects: NewEffects
    covariates: Autoregression

    @property
    def varies(self) -> bool:
        return True

    @property
    def persistence(self) -> float:
        return max(self.base.persistence, self._autocorrelations.max())

    def describe(self) -> str:
        parts = [
            (self.base, self.base.varies),
            (self.effects, self.effects.size),
            (self.covariates, self._autocorrelations.size > self.effects.size),
        ]
        return " ".join(part.describe() for part, present in parts if present)  # type: ignore[attr-defined]

    @functools.cached_property
    def _autocorrelations(self) -> Array:
        return np.append(np.full(self.effects.size, self.effects.autocorrelation), self.covariates.autocorrelations)

    @functools.cached_property
    def _correlation(self) -> Array:
        matrix, first = np.eye(len(self._autocorrelations)), self.effects.size
        matrix[first:, first:] = self.covariates.correlation
        return matrix

    @property
    def _noise(self) -> Array:
        return symmetric_power(self._correlation * (1 - np.outer(self._autocorrelations, self._autocorrelations)))

    def _conditions_at(self, conditions: Conditions, parameters: Array, scores: Array) -> Conditions:
        first, process = self.effects.size, self.covariates
        values = {
            name: mean + sd * column
            for (name, mean), sd, column in zip(process.means.items(), process.sds, scores[:, first:].T, strict=True)
        }
        return replace(conditions.with_values(values), effects=self.effects.at(parameters, scores[:, :first]))

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        conditions, chances = self.base.types(parameters)
        nodes, weights = _quadrature_rule(len(self._autocorrelations))
        scores = np.tile(nodes @ symmetric_power(self._correlation), (len(chances), 1))
        rows = np.repeat(np.arange(len(chances)), len(nodes))
        return self._conditions_at(conditions.take(rows), parameters, scores), np.kron(chances, weights)

    def chain(self, parameters: Array) -> Chain | None:
        base, (nodes, weights) = self.base.chain(parameters), _quadrature_rule(len(self._autocorrelations))
        if base is None and not self._autocorrelations.any():
            return None
        chances = self.base.types(parameters)[1]
        outer = np.tile(chances, (len(chances), 1)) if base is None else base.transitions
        inner = (
            self._transitions(nodes, weights) if self._autocorrelations.any() else np.tile(weights, (len(weights), 1))
        )
        return Chain(np.arange(len(chances) * len(nodes)), np.kron(chances, weights), np.kron(outer, inner))

    def _transitions(self, nodes: Array, weights: Array) -> Array:
        """Next year's expectation of the polynomial through the nodes. Some of these weights are negative."""
        axes = len(self._autocorrelations)
        if axes not in _POINTS:
            raise AnalysisError(
                f"This is not available with more than {len(_POINTS)} normal variables if any is autocorrelated, "
                f"and there are {axes}. Let fewer rates vary.",
                code="undefined",
            )
        now = nodes @ symmetric_power(self._correlation)
        then = ((now * self._autocorrelations)[:, None] + nodes @ self._noise) @ symmetric_power(
            self._correlation, -0.5
        )
        line, degree = roots_hermitenorm(_POINTS[axes])[0], _POINTS[axes] - 1
        vander = np.polynomial.hermite_e.hermevander
        lagrange = vander(then, degree) @ np.linalg.inv(vander(line, degree))
        basis = lagrange[:, :, 0]
        for axis in range(1, axes):
            basis = (basis[..., None] * lagrange[:, :, axis, None]).reshape(len(nodes), len(nodes), -1)
        return np.einsum("e,iej->ij", weights, basis)

    def draw(self, parameters: Array, years: int | None, seed: int) -> YearSequence:
        chances = self.base.types(parameters)[1]
        drawn = self.base.draw(parameters, run_length(years, chances, self.persistence), seed)
        noise = np.random.default_rng([seed, 2]).standard_normal((len(drawn), len(self._autocorrelations)))
        scores = noise @ self._noise
        scores[0] = noise[0] @ symmetric_power(self._correlation)
        for axis in np.flatnonzero(self._autocorrelations):
            from scipy.signal import lfilter

            scores[:, axis] = lfilter([1.0], [1.0, -self._autocorrelations[axis]], scores[:, axis])
        conditions = self._conditions_at(drawn.conditions.take(drawn.rows), parameters, scores)
        return YearSequence(
            conditions, np.arange(len(drawn)), drawn.burn_in, controls=self._controls(drawn, chances, scores)
        )

    def _controls(self, drawn: YearSequence, chances: Array, scores: Array) -> Array:
        """The scores, the year types and the scores' products, less their true means: as many as the run can bear."""
        seen = np.unique(drawn.rows[drawn.burn_in :])
        axes = range(scores.shape[1])
        pairs = [(i, i) for i in axes] + list(itertools.combinations(axes, 2))
        columns = itertools.chain(
            scores.T,
            ((drawn.rows == row) - chances[row] / chances[seen].sum() for row in seen[1:]),
            (scores[:, i] * scores[:, j] - self._correlation[i, j] for i, j in pairs),
        )
        return np.column_stack(list(itertools.islice(columns, min(max(len(drawn) // _YEARS_PER_CONTROL, 1), 40))))

    def reweighted(self, counts: Array) -> Environment:
        return replace(self, base=self.base.reweighted(counts), effects=self.effects.reweighted(counts))

    def leaving_out(self, counts: Array) -> Environment:
        return replace(self, base=self.base.leaving_out(counts), effects=self.effects.reweighted(counts))


@functools.cache
def _quadrature_rule(axes: int) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of independent standard normal variables."""
    if axes in _POINTS:
        line, weights = roots_hermitenorm(_POINTS[axes])
        nodes = np.array(list(itertools.product(line, repeat=axes)))
        return nodes, functools.reduce(np.kron, [weights / weights.sum()] * axes)
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(axes, seed=0).random(_SOBOL_POINTS // 2))
    nodes = np.vstack([half, -half])
    return nodes @ symmetric_power(nodes.T @ nodes / len(nodes), -0.5), np.full(len(nodes), 1 / len(nodes))
