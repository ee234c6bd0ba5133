"""Choosing among regressions and among whole models, and what the choice does to the answer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipmstats.api.core import FitCore, MetricLike
from ipmstats.api.fitted import kept_effects, read_tables
from ipmstats.errors import AnalysisError, IpmError, ModelError, collect, suggest, warn
from ipmstats.model.document import Whole
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.comparison import Comparison, akaike_weights, compare_rate, summed_aic
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.results import Result

if TYPE_CHECKING:
    from ipmstats.api.audit import Audit
    from ipmstats.census.table import TidyTable

_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class RateComparison(Result):
    """The candidates for one rate of a fit, best first. ``table`` has a column for each metric that was asked for."""

    name: str
    n: int
    dropped: int
    table: pd.DataFrame
    _found: Comparison
    _fit: Any

    def _blocks(self) -> Any:
        return dataclasses.replace(self._found, table=self.table).describe()

    def best(self) -> Any:
        """The fit with the best candidate as the rate."""
        return self.choose(0)

    def choose(self, position: int) -> Any:
        """The fit with the candidate in this row of the table as the rate, on the rows that were compared."""
        if position not in range(len(self.table)):
            raise ModelError(f"There is no candidate {position}. The table has rows 0 to {len(self.table) - 1}.")
        return self._fit.replace(rates={self.name: self._keys(position)})

    def average(self) -> Any:
        """The fit with the candidates averaged by Akaike weight. Those with a weight under 0.001 are left out.

        A kernel is linear in each rate, so this is the weighted mean of the candidates' kernels.
        """
        weights = self.table["weight"][self.table["weight"] >= _LEAST_WEIGHT]
        names = {position: f"{self.name}_{position + 1}" for position in weights.index}
        for name in set(names.values()) & self._fit.model._dependencies.kinds.keys():
            raise ModelError(f"rates.{name}: the average needs this name for a candidate. Rename what has it.")
        average = Whole(average={names[position]: weight / weights.sum() for position, weight in weights.items()})
        return self._fit.replace(rates={self.name: average} | {names[k]: self._keys(k) for k in names})

    def _keys(self, position: int) -> Whole:
        dependencies = self._fit.model._dependencies
        changed = [*(edit[0] for edit in self._fit._edits), *self._fit._scaled]
        if own_parts := [name for name in changed if name.startswith(f"{self.name}.")]:
            raise AnalysisError(
                f"The what-if changes {own_parts[0]}, which would mean something else in another regression. "
                "Choose the candidate first, and then make the change.",
                code="not-comparable",
            )
        own, other, keys = (
            dependencies.description.rates[self.name],
            self._found.specs[position],
            Whole(self._found.contents[position]),
        )
        if other.response != own.response:
            if self.name in dependencies.means:
                raise AnalysisError(
                    f"rates.{self.name}: the model uses the mean of {own.response}, and this candidate gives that of "
                    f"{other.response}. Put it in the model yourself, and adapt the expressions that use it.",
                    code="not-comparable",
                )
            if own.response.tree.operation == "name" and own.response.names <= other.response.names:
                keys.setdefault("outcome", own.response.tree.value)
        # Rows that only a simpler candidate could use may be of another kind, such as recruits with no size yet.
        needed = {
            name for spec, fit in zip(self._found.specs, self._found.fits, strict=True) if fit for name in spec.columns
        }
        if self.dropped:
            tests = [f"({x})" for x in dict.fromkeys(filter(None, [other.where, own.where]))]
            tests += [f"notna(`{name}`)" for name in sorted(needed - other.columns.keys())]
            keys |= {"where": " and ".join(tests)} if tests else {}
        return keys


class ComparingMethods(FitCore):
    def compare(
        self,
        rate: str,
        *,
        candidates: Sequence[Mapping[str, Any] | str] | None = None,
        submodels: bool = False,
        metrics: Sequence[MetricLike] | MetricLike = (),
        seed: int | None = None,
    ) -> RateComparison:
        """Compare a fitted rate with other regressions by AIC, on the same rows and the same scale of response.

        They are the ``candidates`` (formulas, or dicts of keys that override the rate's), all ``submodels`` of its
        formula that respect marginality, or else the candidates in the model. ``metrics`` are shown beside each.
        """
        fitted = self._fitted
        spec = fitted.description.rates.get(rate)
        if not isinstance(spec, RegressionSpec):
            known = [name for name, each in fitted.rates.items() if isinstance(each, FittedRegression)]
            raise ModelError(f"There is no fitted rate '{rate}' to compare. {suggest(rate, known, 'fitted rates')}")
        metrics = self._metric_list(metrics)
        table = self._table_for(spec, candidates)
        kept = kept_effects(self.model._dependencies, spec)
        found = compare_rate(spec, table, candidates=candidates, submodels=submodels, keep_effects=kept)
        comparison = RateComparison(found.name, found.n, found.dropped, found.table, found, self)
        if not metrics:
            return comparison
        self._demography(seed)  # A fault that is not any one candidate's stops here.
        rows: list[dict[str, Any]] = [{} for _ in found.fits]
        for position in (k for k, fit in enumerate(found.fits) if fit is not None):
            try:
                with collect():
                    values = comparison.choose(position).evaluate(*metrics, seed=seed)
                rows[position] = {name: value.estimate for name, value in values.items()}
            except IpmError as error:
                warn("candidate-failed", f"The candidate {found.specs[position].formula} has no metrics. {error}")
        columns = pd.DataFrame(rows).rename(columns=lambda name: f"metric.{name}" if name in found.table else name)
        return dataclasses.replace(comparison, table=found.table.join(columns))

    def _table_for(self, spec: RegressionSpec, candidates: Any) -> TidyTable:
        """The rate's table, read again if a candidate uses a column that no rate does."""
        fitted = self._fitted
        listed = spec.candidates if candidates is None else candidates if isinstance(candidates, (list, tuple)) else ()
        others = [x if isinstance(x, RegressionSpec) else spec.variant(x, f"{spec.place}.candidates") for x in listed]
        table = fitted.table(spec.name)
        new = [other for other in others if not other.columns.keys() <= spec.columns.keys()]
        if not new or fitted.source is None:
            return table
        try:
            with collect():
                return read_tables(self.model._dependencies, fitted.source, *new).tables[table.name]
        except IpmError:  # The candidate at fault will fail by itself, and stay in the table with its reason.
            return table

    def check(self) -> Audit:
        """Audit the data and the model without a long run."""
        from ipmstats.api.audit import audit

        return audit(self)


def compare_models(
    fits: Mapping[str, FitCore], *, metrics: Sequence[MetricLike] | MetricLike = (), seed: int | None = None
) -> pd.DataFrame:
    """Whole models by the summed AIC of their regressions, best first. They must describe the same rows."""
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, FitCore) for fit in fits.values()):
        raise ModelError('Give two or more fits by name, as in compare_models({"plain": a, "with age": b}).')
    regressions = [
        [rate for rate in fit._fitted.rates.values() if isinstance(rate, FittedRegression)] for fit in fits.values()
    ]
    table = pd.DataFrame([summed_aic(own, regressions[0]) for own in regressions], pd.Index(list(fits), name="model"))
    table["delta"] = table["aic"] - table["aic"].min()
    table["weight"] = akaike_weights(table["aic"].to_numpy(dtype=np.float64))
    for name, fit in fits.items():
        if wanted := fit._metric_list(metrics):
            for metric, value in fit.evaluate(*wanted, seed=seed).items():
                table.loc[name, metric] = value.estimate
    return table.sort_values("aic", kind="stable")
