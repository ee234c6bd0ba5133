"""The engine's fit of a sample, and the record that stands in for it when a fit is loaded without its census."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import FitError, collect
from ipmstats.rates.engine import mle
from ipmstats.rates.engine.problem import Predictor, Problem, Solution
from ipmstats.rates.families.base import Derivatives
from ipmstats.rates.families.binary import Binomial
from ipmstats.rates.intervals.chances import over_the_interval
from ipmstats.rates.regression import DesignMatrices, Regression
from ipmstats.rates.rows import complete_rows
from ipmstats.rates.sample import Sample, Tangent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ipmstats.census.table import TidyTable

_MOST_TANGENTS = 200
_FAILURES = {
    "not-converged": ("no-convergence", "the search for the maximum likelihood did not converge."),
    "no-rows": ("no-rows", "no row has a weight above 0."),
    "no-spread": (
        "no-spread",
        "some responses are fitted exactly, so their spread would be 0 and the likelihood has no maximum. "
        "Use fewer terms, above all in the formula for the spread, or give the rate as a distribution.",
    ),
}


@dataclass(frozen=True)
class FitRecord:
    """What a summary needs besides the estimates.

    size: the sum of the weights, which is the sample size in AICc and BIC.
    notes: for each estimate, why it has no ordinary standard error, or "".
    edf: the effective degrees of freedom of each curve of the smooths.
    """

    size: float
    points: int
    dropped: Mapping[str, int]
    levels: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    edf: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A fit that was reopened without its census. ``modes`` and ``mode_sds`` are (levels, q) by group."""

    record: FitRecord
    covariance: Array
    modes: Mapping[str, Array]
    mode_sds: Mapping[str, Array]


class RowScores(NamedTuple):
    """The derivatives of each row's log-likelihood by its mean's linear predictor, and that predictor's design.

    positions: for each column of the design, its coefficient or kept mode among the regression's parameters.
    """

    positions: Array
    design: csr_array
    first: Array
    second: Array


class SampleFit:
    """The engine's fit of a sample, translated into the parameters and groups of its regression."""

    is_joint = False  # Whether its estimates come from a likelihood that it shares with detection.

    def __init__(self, regression: Regression, sample: Sample, engine: mle.LikelihoodFit) -> None:
        self.regression, self.sample, self.engine = regression, sample, engine
        self.kept_terms = [i for i, part in enumerate(regression.random) if part.modes is not None]
        self._unit: tuple[Array | None, Array | None] = (None, None)
        self._covariance: Array | None = None

    @classmethod
    def fit(cls, regression: Regression, sample: Sample, start: Array | None = None) -> SampleFit:
        engine = mle.fit(sample.problem, start)
        if engine.solution.status != "not-converged" or not np.isfinite(engine.solution.loglik):
            _require_converged(regression, engine.solution)
        return cls(regression, sample, engine)

    def settled(self) -> SampleFit:
        """Where rows have their own intervals, the fit repeated until its tangent is the one at its own estimate."""
        fit, tangent = self, self.sample.tangent
        if tangent is None:
            return self
        for _ in range(_MOST_TANGENTS):
            before, problem = fit.engine.solution, fit.sample.problem
            tangent = Tangent(tangent.span, np.nan_to_num(before.values))
            sample = Sample.build(self.regression, fit.sample.rows, None, tangent)
            if all(map(_same_predictor, problem.predictors, sample.problem.predictors)):
                return fit
            fit = SampleFit.fit(self.regression, sample, before.values)
            after = fit.engine.solution
            free = np.flatnonzero(~(before.separated | after.separated)[: self.regression.coefficient_count])
            least: Array | float = 1e-7
            if problem.smooths:  # Their smoothness is found only to within a hundredth of its standard error.
                least = 0.01 * np.sqrt(fit.engine.covariance().diagonal()[free])
            if np.allclose(before.values[free], after.values[free], rtol=1e-5, atol=least, equal_nan=True):
                return fit
        raise FitError(
            f"{self.regression.spec.place}: no yearly rate was found that gives these intervals. If size at one "
            "census hardly predicts size at the next, the data cannot determine a yearly rate. Try a simpler formula.",
            code="no-convergence",
        )

    def yearly(self) -> dict[str, Array]:
        """The family's parameters for each fitted row, had its interval been one step."""
        sample = Sample.build(self.regression, self.sample.rows) if self.sample.tangent else self.sample
        return SampleFit(self.regression, sample, self.engine).row_parameters()

    def as_if_yearly(self) -> Array:
        """What each row's response would have been after one year, to be drawn beside the yearly rate."""
        family, sample = self.regression.family, self.sample
        y, seen, yearly = sample.problem.response, self.row_parameters(), self.yearly()
        if family.support == "continuous":
            return family.quantile(np.clip(family.cdf(y, seen), 1e-12, 1 - 1e-12), yearly)
        if not isinstance(family, Binomial):
            return y * yearly["mu"] / seen["mu"]
        # The residual, by the slope of a yearly chance against that over the interval.
        up = over_the_interval({**sample.design.known, "mu": yearly["mu"] * (1 - 1e-6)})["mu"]
        slope = (over_the_interval({**sample.design.known, "mu": yearly["mu"]})["mu"] - up) / (1e-6 * yearly["mu"])
        return family.mean(yearly) + (y - family.mean(seen)) / np.maximum(slope, 0.05)

    @property
    def record(self) -> FitRecord:
        solution, notes = self.engine.solution, [""] * self.regression.estimate_count
        flagged: dict[str, Array | list[int]] = {
            "separated": np.flatnonzero(solution.separated),
            "at its bound": np.flatnonzero(solution.boundary),
            "left out": np.flatnonzero(solution.redundant),
            "fixed": [
                part.coefficients.start + column
                for part, predictor in zip(self.regression.linear.values(), self.sample.problem.predictors, strict=True)
                for column in predictor.fixed
            ],
        }
        for note, positions in flagged.items():
            for position in positions:
                notes[position] = note
        size = float(self.sample.weights.sum())
        return FitRecord(
            size, int(solution.points), self.sample.rows.dropped, self.sample.levels, tuple(notes), solution.edf
        )

    @property
    def covariance(self) -> Array:
        if self._covariance is None:
            self._covariance = self.engine.covariance(self.kept_terms)
        return self._covariance

    @property
    def modes(self) -> dict[str, Array]:
        return self._by_group(list(self.engine.solution.modes))

    @property
    def mode_sds(self) -> dict[str, Array]:
        covariances = map(self.engine.mode_covariance, range(len(self.regression.random)))
        return self._by_group([np.sqrt(np.diagonal(c, axis1=1, axis2=2)) for c in covariances])

    def _by_group(self, by_term: list[Array]) -> dict[str, Array]:
        groups = [part.group for part in self.regression.random]
        return {group: np.hstack([x for g, x in zip(groups, by_term, strict=True) if g == group]) for group in groups}

    def row_parameters(self, modes: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """The family's parameters for each fitted row, with the conditional modes or with other effects."""
        design, linear = self._row_predictors(self.modes if modes is None else modes)
        parameters = over_the_interval(self.regression.parameters(design, linear))
        return {name: np.broadcast_to(x, len(self.sample.rows)) for name, x in parameters.items()}

    def row_derivatives(self) -> Derivatives:
        problem, count = self.sample.problem, len(self.sample.rows)
        linear = [np.broadcast_to(x, count) for x in self._row_predictors(self.modes)[1].values()]
        return problem.family.derivatives(problem.response, linear, problem.known)

    def scores(self) -> RowScores:
        from scipy import sparse

        regression, problem, count = self.regression, self.sample.problem, len(self.sample.rows)
        derivatives = self.row_derivatives()
        places = np.arange(len(regression.parameter_names))
        positions, designs = (
            [places[regression.linear["mu"].coefficients]],
            [sparse.csr_array(problem.predictors[0].design)],
        )
        for part, term in zip(regression.random, problem.random, strict=True):
            if part.modes is not None and part.parameter == "mu":
                width = term.design.shape[1]
                cells = np.repeat(np.arange(count), width), (term.codes[:, None] * width + np.arange(width)).ravel()
                positions.append(places[part.modes])
                designs.append(sparse.csr_array((term.design.ravel(), cells), (count, len(positions[-1]))))
        first, second = (
            np.nan_to_num(x) * self.sample.weights for x in (derivatives.first[0], derivatives.second[0, 0])
        )
        return RowScores(np.concatenate(positions), sparse.csr_array(sparse.hstack(designs)), first, second)

    def _row_predictors(self, modes: Mapping[str, Array]) -> tuple[DesignMatrices, dict[str, Array]]:
        regression, design = self.regression, self.sample.design
        terms = zip(regression.random, self.sample.problem.random, strict=True)
        effects = {part.group: modes[part.group][term.codes] for part, term in terms}
        return design, regression.linear_predictors(design, self.engine.solution.values, effects)

    def refit(self, weights: Array, unit: Array | None) -> Solution:
        positions = self.sample.rows.positions
        last = self._unit
        if unit is not last[0]:  # The engine keeps its bookkeeping for as long as it gets the same array.
            last = self._unit = (unit, None if unit is None else unit[positions])
        return _require_converged(self.regression, self.engine.refit(weights[positions], last[1]))

    def refit_table(self, table: TidyTable, copies: Mapping[str, Array] | None, weights: Array | None) -> Array:
        with collect():  # The first fit has said which rows are left out.
            rows = complete_rows(self.regression.spec, table)
            sample = Sample.build(self.regression, rows, copies, self.sample.tangent)
        problem = sample.problem
        if weights is not None and (weights != 1).any():
            problem = replace(problem, weights=sample.weights * weights[rows.positions])
        return self.vector(self._solve(problem), sample)

    def refit_response(self, response: Array) -> Array:
        return self.vector(self._solve(replace(self.sample.problem, response=response)))

    def _solve(self, problem: Problem) -> Solution:
        return _require_converged(self.regression, mle.fit(problem, self.engine.solution.values).solution)

    def vector(self, solution: Solution, sample: Sample | None = None, *, keep_aliased: bool = False) -> Array:
        """A refit's parameters, with NaN for those that its rows no longer determine."""
        values = (sample or self.sample).vector(self.regression, solution)
        if not keep_aliased and solution.redundant.sum() > self.engine.solution.redundant.sum():
            values[np.flatnonzero(solution.aliased)] = np.nan
        return values


def _same_predictor(a: Predictor, b: Predictor) -> bool:
    return np.array_equal(a.design, b.design) and np.array_equal(a.offset, b.offset)  # type: ignore[arg-type]


def _require_converged(regression: Regression, solution: Solution) -> Solution:
    if not solution.converged:
        code, problem = _FAILURES[solution.status]
        raise FitError(f"{regression.spec.place}: {problem}", code=code)
    return solution
