"""One fitted rate, as the user meets it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, ModelError, Notice, suggest
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates import checks, inference, prediction
from ipmstats.rates.regression import Regression
from ipmstats.rates.solved import Record, Saved, Solved
from ipmstats.rates.summary import RateSummary, summarise
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.census.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Plottable):
    """A regression fitted by maximum likelihood to ``n`` rows, with ``k`` estimated parameters."""

    name: str
    n: int
    k: int
    loglik: float
    warnings: tuple[Notice, ...]
    _regression: Regression
    _values: Array
    _source: Solved | Saved

    @property
    def formula(self) -> str:
        return self._regression.spec.formula

    @property
    def family(self) -> str:
        return self._regression.spec.family

    @property
    def aic(self) -> float:
        return 2 * self.k - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1) / (n - k - 1), which is infinite with too few rows."""
        spare = self._source.record.size - self.k - 1
        return self.aic + 2 * self.k * (self.k + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        return self.k * math.log(self._source.record.size) - 2 * self.loglik

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows of the table were not used, by reason."""
        return dict(self._source.record.dropped)

    @property
    def parameters(self) -> pd.Series:
        """Coefficients on the scale of their links, SDs and correlations, and the modes that kernels use."""
        import pandas as pd

        return pd.Series(self._values, index=list(self._regression.parameter_names), name=self.name, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of ``parameters``, from the observed information."""
        import pandas as pd

        names = list(self._regression.parameter_names)
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    def summary(self, *, level: float = 0.95) -> RateSummary:
        """Estimates with standard errors, Wald tests and intervals, and the measures of fit."""
        return summarise(self, level)

    def intervals(self, *, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals: from the profile likelihood for SDs of random effects, and Wald's for the rest."""
        return inference.intervals(self, level)

    def effects(self, group: str) -> pd.DataFrame:
        """The conditional modes of a group's levels, each with its conditional SD."""
        import pandas as pd

        source, groups = self._source, self._regression.spec.groups
        if group not in groups:
            raise ModelError(f"rates.{self.name}: no random effects by '{group}'. {suggest(group, groups, 'groups')}")
        terms = self._regression.effect_terms(group)
        return pd.DataFrame(
            np.hstack([source.modes[group], source.mode_sds[group]]),
            index=pd.Index(source.record.levels[group], name=group),
            columns=[*terms, *(f"sd({term})" for term in terms)],
        )

    def likelihood_ratio(self, other: RateFit) -> pd.Series:
        """The test of the smaller of two nested fits against the larger: ``chi_square``, ``df`` and ``p``."""
        return inference.likelihood_ratio(self, other)

    def sequential_tests(self) -> pd.DataFrame:
        """The test of each term given those before it: F for least squares, and chi-square otherwise."""
        return inference.sequential_tests(self)

    def predict(self, data: Mapping[str, Any] | pd.DataFrame, *, level: float = 0.95) -> pd.DataFrame:
        """The mean with a confidence band, and the range of single outcomes, for each row of ``data``.

        A group that ``data`` names takes its conditional modes; the effects of other groups are 0.
        """
        return prediction.predict(self, data, level)

    def residuals(self, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """Each fitted row with its mean and its randomised quantile residual, standard normal if the model holds."""
        return checks.residuals(self, seed)

    def check_calibration(self, by: str | None = None, *, bins: int = 10) -> pd.DataFrame:
        """Observed against expected means, by the levels or bins of a column, or else of the fitted mean."""
        return checks.calibration(self, by, bins)

    def check_counts(self, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """Overdispersion and excess zeros, against data simulated from the fit."""
        return checks.counts(self, seed)

    def check_shape(self, by: str | None = None, *, bins: int = 5) -> pd.DataFrame:
        """The spread, skew and tails of a continuous rate's residuals, by a column or else the fitted mean."""
        return checks.shape(self, by, bins)

    def to_statsmodels(self) -> Any:
        """The same fit by statsmodels, where it is a plain linear or generalised linear model."""
        return inference.to_statsmodels(self)

    def _blocks(self) -> Sequence[Block]:
        return self.summary()._blocks()

    @property
    def _solved(self) -> Solved:
        if isinstance(self._source, Saved):
            raise AnalysisError(
                f"rates.{self.name}: this needs the fitted rows, and the fit was reopened without its census. "
                "Fit the model again.",
                code="no-census",
            )
        return self._source

    @property
    def _rows(self) -> Array:
        return self._solved.sample.rows.positions

    @property
    def _covariance(self) -> Array:
        return self._source.covariance

    def _refit(self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False) -> Array:
        """The parameters for a resample, given a weight and a code of what was drawn for each table row.

        When a reference level has no rows, the intercept and all its contrasts are NaN. ``keep_aliased``
        keeps them for a caller that evaluates only the levels that have rows, for which they are right.
        """
        return self._refit_with_loglik(weights, unit, keep_aliased=keep_aliased)[0]

    def _refit_with_loglik(
        self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False
    ) -> tuple[Array, float, int]:
        """The same, with the resample's log-likelihood and k."""
        solution = self._solved.refit(weights, unit)
        return self._solved.vector(solution, keep_aliased=keep_aliased), solution.loglik, solution.k

    def _refit_table(self, table: Table, copies: Mapping[str, Array] | None = None) -> Array:
        """The parameters for any rows, with the levels, knots and centres of this fit."""
        return self._solved.refit_table(table, copies)

    def _refit_response(self, response: Array) -> Array:
        """The parameters for another response on the fitted rows."""
        return self._solved.refit_response(response)

    def _normal_draws(self, rng: np.random.Generator, n: int) -> Array:
        return self._solved.engine.draws(rng, n, self._solved.kept_terms)

    def _keeping(self, groups: Collection[str]) -> RateFit:
        """This fit, with the modes of these groups among its parameters too."""
        kept = self._regression.kept
        if set(groups) <= kept.keys():
            return self
        sample, engine = self._solved.sample, self._solved.engine
        saved = self._regression.to_json() | {"kept": {g: sample.levels[g] for g in (*kept, *groups)}}
        regression = Regression.from_json(self._regression.spec, saved)
        values = sample.vector(regression, engine.solution)
        return replace(self, _regression=regression, _values=values, _source=Solved(regression, sample, engine))

    def _to_json(self) -> dict[str, Any]:
        """Plain data with no row of the census. A number that is not finite is None."""
        source = self._source
        return {
            "n": self.n,
            "k": self.k,
            "loglik": self.loglik,
            "warnings": [asdict(notice) for notice in self.warnings],
            "regression": self._regression.to_json(),
            "values": _listed(self._values),
            "covariance": _listed(source.covariance),
            "record": asdict(source.record),
            "modes": {group: _listed(x) for group, x in source.modes.items()},
            "mode_sds": {group: _listed(x) for group, x in source.mode_sds.items()},
        }

    @classmethod
    def _from_json(cls, spec: RegressionSpec, saved: Mapping[str, Any]) -> RateFit:
        def arrays(key: str) -> dict[str, Array]:
            return {group: np.array(x, dtype=float) for group, x in saved[key].items()}

        covariance = np.array(saved["covariance"], dtype=float)
        return cls(
            spec.name,
            saved["n"],
            saved["k"],
            saved["loglik"],
            tuple(Notice(**notice) for notice in saved["warnings"]),
            Regression.from_json(spec, saved["regression"]),
            np.array(saved["values"], dtype=float),
            Saved(Record(**saved["record"]), covariance, arrays("modes"), arrays("mode_sds")),
        )


def _listed(x: Array) -> Any:
    return np.where(np.isfinite(x), x, np.array(None)).tolist()
