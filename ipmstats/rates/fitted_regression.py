"""One regression after fitting: its estimates, and how to fit it again to a resample."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import Notice
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.corrected import correcting_weights
from ipmstats.rates.regression import Regression
from ipmstats.rates.rows import no_census_error
from ipmstats.rates.sample_fit import FitRecord, SampleFit, SavedFit

if TYPE_CHECKING:
    from ipmstats.census.table import TidyTable


@dataclass(frozen=True, eq=False)
class FittedRegression:
    """A regression fitted by maximum likelihood to ``n`` rows, with ``k`` estimated parameters.

    values: its part of the parameter vector.
    source: the rows and the engine's fit or, for a fit that was loaded, the record of those.
    """

    name: str
    n: int
    k: float
    loglik: float
    warnings: tuple[Notice, ...]
    regression: Regression
    values: Array
    source: SampleFit | SavedFit

    @property
    def formula(self) -> str:
        return self.regression.spec.formula

    @property
    def family(self) -> str:
        return self.regression.spec.family

    @property
    def aic(self) -> float:
        return 2 * self.k - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1) / (n - k - 1), which is infinite with too few rows."""
        spare = self.source.record.size - self.k - 1
        return self.aic + 2 * self.k * (self.k + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        return self.k * math.log(self.source.record.size) - 2 * self.loglik

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows of the table were not used, by reason."""
        return dict(self.source.record.dropped)

    @property
    def sample_fit(self) -> SampleFit:
        if isinstance(self.source, SavedFit):
            raise no_census_error(self.name)
        return self.source

    @property
    def rows(self) -> Array:
        return self.sample_fit.sample.rows.positions

    @property
    def is_corrected(self) -> bool:
        """Whether its weights or its counts allow for the individuals that were missed."""
        table = self.sample_fit.sample.rows.table
        return bool(table.seen_shares) or correcting_weights(self.regression.spec, table.correction) is not None

    @property
    def detection(self) -> FittedRegression | None:
        """The regression of being seen, as a fit with no rows."""
        if (regression := self.regression.detection) is None:
            return None
        own, values = self.regression.detection_parameters, self.values[self.regression.detection_parameters]
        modes = {group: regression.effects(values, group) for group in regression.kept}
        notes = self.source.record.notes[own][: regression.estimate_count]
        record = replace(self.source.record, levels=regression.kept, notes=notes, edf=())
        source = SavedFit(record, self.covariance[own, own], modes, {group: 0 * x for group, x in modes.items()})
        return replace(self, regression=regression, values=values, source=source, warnings=())

    @property
    def covariance(self) -> Array:
        return self.source.covariance

    def refit(self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False) -> Array:
        """The parameters for a resample, given a weight and a code of what was drawn for each table row.

        When a reference level has no rows, the intercept and all its contrasts are NaN. ``keep_aliased``
        keeps them for a caller that evaluates only the levels that have rows, for which they are right.
        """
        return self.refit_with_loglik(weights, unit, keep_aliased=keep_aliased)[0]

    def refit_with_loglik(
        self, weights: Array, unit: Array | None = None, *, keep_aliased: bool = False
    ) -> tuple[Array, float, float]:
        """Refit as ``refit`` does, and also give the resample's log-likelihood and number of parameters."""
        solution = self.sample_fit.refit(weights, unit)
        return self.sample_fit.vector(solution, keep_aliased=keep_aliased), solution.loglik, solution.k

    def refit_table(
        self, table: TidyTable, copies: Mapping[str, Array] | None = None, weights: Array | None = None
    ) -> Array:
        """The parameters for any rows, with the levels, knots and centres of this fit."""
        return self.sample_fit.refit_table(table, copies, weights)

    def refit_response(self, response: Array) -> Array:
        """The parameters for another response on the fitted rows."""
        return self.sample_fit.refit_response(response)

    def normal_draws(self, rng: np.random.Generator, n: int) -> Array:
        return self.sample_fit.engine.draws(rng, n, self.sample_fit.kept_terms)

    def with_modes(self, groups: Collection[str]) -> FittedRegression:
        """This fit, with the modes of these groups among its parameters too."""
        kept = self.regression.kept
        if set(groups) <= kept.keys():
            return self
        sample, engine = self.sample_fit.sample, self.sample_fit.engine
        saved = self.regression.to_json() | {"kept": {g: sample.levels[g] for g in (*kept, *groups)}}
        regression = Regression.from_json(self.regression.spec, saved)
        values = sample.vector(regression, engine.solution)
        if self.sample_fit.is_joint:
            return self._with_separate_modes(regression, values)
        return replace(self, regression=regression, values=values, source=SampleFit(regression, sample, engine))

    def _with_separate_modes(self, regression: Regression, own: Array) -> FittedRegression:
        """A joint fit has no covariance of the new modes with the rest, so they are taken as independent."""
        values, errors = np.resize(own, len(regression.parameter_names)), np.zeros(len(regression.parameter_names))
        for part in (part for part in regression.random if part.modes and part.group not in self.regression.kept):
            columns = [regression.effect_terms(part.group).index(term) for term in part.terms]
            errors[part.modes] = self.source.mode_sds[part.group][:, columns].ravel()
        old, covariance = (
            [regression.parameter_names.index(x) for x in self.regression.parameter_names],
            np.diag(errors**2),
        )
        values[old], covariance[np.ix_(old, old)] = self.values, self.covariance
        saved = SavedFit(self.source.record, covariance, self.source.modes, self.source.mode_sds)
        return replace(self, regression=regression, values=values, source=saved)

    def to_json(self) -> dict[str, Any]:
        """Plain data with no row of the census. A number that is not finite is None."""
        source = self.source
        return {
            "n": self.n,
            "k": self.k,
            "loglik": self.loglik,
            "warnings": [asdict(notice) for notice in self.warnings],
            "regression": self.regression.to_json(),
            "values": _json_array(self.values),
            "covariance": _json_array(source.covariance),
            "record": asdict(source.record),
            "modes": {group: _json_array(x) for group, x in source.modes.items()},
            "mode_sds": {group: _json_array(x) for group, x in source.mode_sds.items()},
        }

    @classmethod
    def from_json(cls, spec: RegressionSpec, saved: Mapping[str, Any]) -> FittedRegression:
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
            SavedFit(FitRecord(**saved["record"]), covariance, arrays("modes"), arrays("mode_sds")),
        )


def _json_array(x: Array) -> Any:
    return np.where(np.isfinite(x), x, np.array(None)).tolist()
