"""Years that differ by normal variables: new random effects, and autoregressive covariates."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import factorial, ndtri, roots_hermitenorm

from ipmstats.analysis.environments.arma import Arma, NormalProcess, symmetric_power
from ipmstats.analysis.environments.base import (
    Environment,
    YearSequence,
    chain_or_independent,
    most_controls,
    run_length,
)
from ipmstats.analysis.environments.chains import Chain
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, listing
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.vital import VitalRates

# The points of the Gauss-Hermite rule on each axis, by the number of axes. With more axes it is a Sobol rule.
_POINTS = {1: 21, 2: 9, 3: 6, 4: 4}
_SOBOL_POINTS = 256
_MOST_CHAIN_STATES = 1_500
_HIDDEN_POINTS = range(4, 10)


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
    """Covariates that each follow an ARMA process about their mean. ``correlation`` is theirs within a year."""

    means: Mapping[str, float]
    sds: Array
    processes: Sequence[Arma]
    correlation: Array

    def describe(self) -> str:
        parts = zip(self.means.items(), self.sds, self.processes, strict=True)
        each = [f"{name} (mean {m:.4g}, SD {sd:.4g}, {process})" for (name, m), sd, process in parts]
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
        return max(self.base.persistence, *(process.persistence for process in self._process.processes))

    @property
    def period(self) -> int:
        return self.base.period

    def describe(self) -> str:
        parts = [
            (self.base, self.base.varies),
            (self.effects, self.effects.size),
            (self.covariates, self.covariates.processes),
        ]
        return " ".join(part.describe() for part, present in parts if present)  # type: ignore[attr-defined]

    @functools.cached_property
    def _process(self) -> NormalProcess:
        processes = [*[Arma((self.effects.autocorrelation,))] * self.effects.size, *self.covariates.processes]
        correlation, first = np.eye(len(processes)), self.effects.size
        correlation[first:, first:] = self.covariates.correlation
        return NormalProcess(processes, correlation)

    def _conditions_at(self, conditions: Conditions, parameters: Array, scores: Array) -> Conditions:
        first, process = self.effects.size, self.covariates
        values = {
            name: mean + sd * column
            for (name, mean), sd, column in zip(process.means.items(), process.sds, scores[:, first:].T, strict=True)
        }
        return replace(conditions.with_values(values), effects=self.effects.at(parameters, scores[:, :first]))

    def types(self, parameters: Array) -> tuple[Conditions, Array]:
        conditions, chances = self.base.types(parameters)
        nodes, weights = _quadrature_rule(len(self._process))
        scores = np.tile(nodes @ symmetric_power(self._process.correlation), (len(chances), 1))
        rows = np.repeat(np.arange(len(chances)), len(nodes))
        return self._conditions_at(conditions.take(rows), parameters, scores), np.kron(chances, weights)

    def chain(self, parameters: Array) -> Chain | None:
        process, weights = self._process, _quadrature_rule(len(self._process))[1]
        if not process.has_memory and self.base.chain(parameters) is None:
            return None
        inner = _hermite_chain(process) if process.has_memory else Chain.of(weights)
        return chain_or_independent(self.base, parameters).with_each(inner, len(weights))

    def draw(self, parameters: Array, years: int | None, seed: int, restart: int | None = None) -> YearSequence:
        chances = self.base.types(parameters)[1]
        drawn = self.base.draw(parameters, run_length(years, chances, self.persistence), seed, restart)
        scores = self._process.draw(len(drawn), seed)
        conditions = self._conditions_at(drawn.conditions.take(drawn.rows), parameters, scores)
        controls = self._controls(drawn, chances, scores)
        return YearSequence(conditions, np.arange(len(drawn)), drawn.burn_in, controls=controls, cycle=drawn.cycle)

    def _controls(self, drawn: YearSequence, chances: Array, scores: Array) -> Array:
        """The scores, the year types and the scores' products, less their true means: as many as the run can bear."""
        seen = np.unique(drawn.rows[drawn.burn_in :])
        axes = range(scores.shape[1])
        pairs = [(i, i) for i in axes] + list(itertools.combinations(axes, 2))
        columns = itertools.chain(
            scores.T,
            ((drawn.rows == row) - chances[row] / chances[seen].sum() for row in seen[1:]),
            (scores[:, i] * scores[:, j] - self._process.correlation[i, j] for i, j in pairs),
        )
        return np.column_stack(list(itertools.islice(columns, most_controls(len(drawn)))))

    def reweighted(self, counts: Array) -> Environment:
        return replace(self, base=self.base.reweighted(counts), effects=self.effects.reweighted(counts))

    def leaving_out(self, counts: Array) -> Environment:
        return replace(self, base=self.base.leaving_out(counts), effects=self.effects.reweighted(counts))


def _hermite_chain(process: NormalProcess) -> Chain:
    """The process on Gauss-Hermite nodes, whose first axes are those of ``_quadrature_rule``.

    A transition is next year's expectation of the polynomial through the nodes, so some are negative. For orthonormal
    Hermite polynomials h, E[h_a(z) h_b(z')] follows by recursion from the correlations between z and z'.
    """
    axes, hidden = len(process), process.hidden
    points = [n for n in _HIDDEN_POINTS if axes in _POINTS and _POINTS[axes] ** axes * n**hidden <= _MOST_CHAIN_STATES]
    if not points:
        raise AnalysisError(
            f"This is not available with more than {len(_POINTS)} normal variables if any is autocorrelated, and there "
            f"are {axes + hidden}{', counting the lags that ARMA processes carry' * bool(hidden)}. Let fewer rates "
            "vary, or use a lower order.",
            code="undefined",
        )
    shape, lagged = (_POINTS[axes],) * axes + (points[-1],) * hidden, process.lagged_correlation
    degrees = np.array(list(np.ndindex(shape)))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    products = np.zeros((len(degrees), len(degrees)))
    products[0, 0] = 1.0
    for a in range(1, len(degrees)):
        i = np.flatnonzero(degrees[a])[0]
        for j, stride in enumerate(strides):
            products[a] += (
                lagged[i, j] * np.sqrt(degrees[:, j] / degrees[a, i]) * np.roll(products[a - strides[i]], stride)
            )
    basis, weights = np.ones((1, 1)), np.ones(1)
    for count in shape:
        line, masses = roots_hermitenorm(count)
        values = np.polynomial.hermite_e.hermevander(line, count - 1) / np.sqrt(factorial(np.arange(count)))
        basis, weights = np.kron(basis, values), np.kron(weights, masses / masses.sum())
    chain = Chain.of(weights, basis @ products @ basis.T * weights)
    return chain._replace(rows=chain.rows // points[-1] ** hidden)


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
