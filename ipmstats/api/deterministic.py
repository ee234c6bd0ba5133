"""The methods of ``Fit`` in a constant environment."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ipmstats.api.core import FitCore, MetricLike
from ipmstats.arrays import level_label
from ipmstats.errors import AnalysisError, LimitError, ModelError, collect, suggest, warn
from ipmstats.model.keys import as_integer, as_number
from ipmstats.results import Estimate

if TYPE_CHECKING:
    from ipmstats.analysis.demography import Demography
    from ipmstats.analysis.deterministic.kernel import Kernel
    from ipmstats.analysis.deterministic.life_history import LifeHistory
    from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre
    from ipmstats.analysis.deterministic.projection import Equilibrium, Projection
    from ipmstats.analysis.deterministic.what_if import Solution, Sweep

MAX_VALUES = 10_000


class DeterministicMethods(FitCore):
    def kernel(self, year: object = None) -> Kernel:
        """One year type's kernel, or the mean over them. Under density dependence, at the equilibrium."""
        from ipmstats.analysis.deterministic.kernel import Kernel

        demography = self._in_year(year)
        title = self._title("Kernel", year) + self._density(demography)
        return Kernel(demography.mean_kernel, title, tuple(self._fitted.description.paths))

    def project(self, start: Any, *, years: int = 20, year: object = None) -> Projection:
        """Expected numbers under the mean kernel, or under one ``year`` type's, with density dependence if any.

        ``start`` is a number at the stable structure, "observed", a DataFrame with a row for each individual,
        a Series of numbers by stage or state, a dict of numbers by stage, or a start as in ``life_history``.
        """
        from ipmstats.analysis.deterministic.dynamics import kernel_for_starts
        from ipmstats.analysis.deterministic.projection import project
        from ipmstats.api.populations import numbers_in_cells

        years, demography = as_integer(years, "years", least=1), self._in_year(year)
        numbers = numbers_in_cells(self._fitted, kernel_for_starts(demography), start)
        return project(demography, numbers, years, self._title("Projection", year))

    def life_history(
        self, *, start: Any = "recruits", events: Sequence[str] | None = None, year: object = None
    ) -> LifeHistory:
        """R0, generation times, lifespan, lifetime reproduction, maturity and passage times.

        ``start`` is "recruits", "stable", a stage, a dict of states such as ``{"size": 2.5}``, or any start of
        ``project``. ``events`` names the rates that are a yes or a no for the parent, such as flowering. By default
        they are those with a Bernoulli family and those that survival and birth paths share.
        """
        from ipmstats.analysis.deterministic.life_history import LifeHistory
        from ipmstats.analysis.metrics.deterministic import cohort_of
        from ipmstats.api.populations import numbers_in_cells

        demography = self._in_year(year)
        demography.mean_kernel.require_split("Life history")
        cohort = cohort_of(demography, numbers_in_cells(self._fitted, demography.mean_kernel, start), events)
        cohort.offspring  # noqa: B018  (A wrong name in ``events`` is refused now, and not when it is printed.)
        return LifeHistory(cohort, self._title("Life history", year) + self._density(demography))

    def equilibrium(self, *, year: object = None) -> Equilibrium:
        """The equilibrium under density dependence, and whether it is locally stable."""
        from ipmstats.analysis.deterministic.projection import equilibrium

        return equilibrium(self._in_year(year))

    def ltre(self, other: FitCore | None = None, *, by: str = "rate") -> Ltre | YearLtre:
        """A life table response experiment, by "rate" or "parameter": from this fit to ``other``, or across years."""
        from ipmstats.analysis.deterministic.contributions import across_years, between
        from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre

        if other is None:
            return YearLtre(*across_years(self._demography(), by), by)
        if not isinstance(other, FitCore):
            raise ModelError(
                f"other: expected a fit, not {type(other).__name__}. Use model.fit(), or a what-if such as "
                "fit.replace(covariates={'site': 'wet'})."
            )
        return Ltre(between(self._demography(), other._demography(), by), by)

    def sweep(
        self, name: str | Sequence[str], values: Iterable[Any], *metrics: MetricLike, scale: bool = False
    ) -> Sweep:
        """Metrics with a parameter, rate or covariate set to each value in turn or, with ``scale``, multiplied by it.

        Several names move together. With no metrics, the quick ones that apply.
        """
        from ipmstats.analysis.deterministic.what_if import Sweep

        names = self._inputs(name, scale)
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError(f"values: expected a list of values, not {values!r}.")
        tried = [x.item() if isinstance(x, np.generic) else x for x, _ in zip(values, range(MAX_VALUES + 1))]  # noqa: B905
        if not tried:
            raise ModelError("values: the list is empty. Give at least one value.")
        if len(tried) > MAX_VALUES:
            raise LimitError(f"values: there are more than the limit of {MAX_VALUES:,}. Give fewer.")
        label = ("scale of " if scale else "") + ", ".join(names)
        return Sweep(label, [(x, self._set(names, x, scale)._where_defined(metrics, f"{label} = {x}")) for x in tried])

    def by_level(self, covariate: str, *metrics: MetricLike) -> Sweep:
        """Metrics with a categorical covariate, or a group with random effects, held at each fitted level."""
        fitted = self._fitted
        if covariate == fitted.description.environment.by:
            from ipmstats.analysis.deterministic.what_if import Sweep

            years = [(year, self.replace(environment={"constant": year})) for year in self.years]
            return Sweep(covariate, [(y, fit._where_defined(metrics, f"{covariate} = {y}")) for y, fit in years])
        found = []
        for name, regression in fitted.vital.regressions.items():
            spec = regression.spec
            if name in fitted.vital.dependencies.used and covariate in {*spec.variables, *spec.groups}:
                levels = regression.levels(covariate)
                if levels is None and covariate in spec.groups and covariate in fitted.table(name).columns:
                    column = fitted.table(name).columns[covariate][fitted.rates[name].rows]
                    levels = tuple(map(level_label, np.unique(column)))
                found += [levels] if levels else []
        if not found:
            raise ModelError(
                f"No fitted rate has levels of '{covariate}'. For a numeric covariate, or one of given rates, "
                f"list the values: fit.sweep('{covariate}', [...])."
            )
        shared = [level for level in found[0] if all(level in levels for levels in found)]
        if lacking := sorted(set().union(*found) - set(shared)):
            warn("levels-left-out", f"{covariate}: {', '.join(lacking)} left out, since some rate has no data there.")
        return self.sweep(covariate, shared, *metrics)

    def solve(
        self,
        name: str | Sequence[str],
        *,
        target: float,
        metric: MetricLike = "lambda",
        scale: bool = False,
        bounds: tuple[float, float] | None = None,
    ) -> Solution:
        """The value of a parameter, rate or covariate, or with ``scale`` the factor on it, that gives a target.

        Of several solutions it finds one near the present value. ``bounds`` confines the search.
        """
        from ipmstats.analysis.deterministic.search import find_target
        from ipmstats.analysis.deterministic.what_if import Solution

        names, target = self._inputs(name, scale), as_number(target, "target")
        if bounds is None:
            bounds = (0.0 if scale else -math.inf, math.inf)
        elif np.shape(bounds) != (2,) or not as_number(bounds[0], "bounds", infinite=True) < as_number(
            bounds[1], "bounds", infinite=True
        ):
            raise ModelError(f"bounds: expected (lower, upper), not {bounds!r}.")

        # A draw skips the checks of mesh and kernel, which matter only at the solution.
        unchecked = self._at(self._fitted.estimate) if self._drawn is None and isinstance(metric, str) else self

        def at(x: float) -> float:
            return float(unchecked._set(names, x, scale).evaluate(metric))

        label = ("the factor on " if scale else "") + " and ".join(names)
        what = metric if isinstance(metric, str) else "the function"
        start = 1.0 if scale else self._present_value(names[0])
        value = find_target(at, target, start, bounds, f"as {label} changes, {what}")
        solved = self._set(names, value, scale)
        solved.evaluate(metric)
        return Solution(value, solved, f"With {label} at {value:.6g}, {what} is {target:g}.")

    def _in_year(self, year: object) -> Demography:
        from ipmstats.analysis.metrics.headline import in_year

        return in_year(self._demography(), year)

    def _title(self, what: str, year: object) -> str:
        if year is not None:
            return f"{what} for {level_label(year)}"
        return f"{what} for the mean over years" if self._fitted.environment.varies else what

    def _density(self, demography: Demography) -> str:
        if not demography.density_dependent:
            return ""
        return ", at equilibrium" if demography.constant else ", at the long-run means of the totals"

    def _inputs(self, name: object, scale: bool) -> list[str]:
        names = [name] if isinstance(name, str) else list(name) if isinstance(name, Sequence) else []
        if not names or not all(isinstance(each, str) for each in names):
            raise ModelError(f"name: expected the name of a parameter, rate or covariate, or a list, not {name!r}.")
        vital = self._fitted.vital
        fitted = {x for r in vital.regressions.values() for x in (*r.spec.variables, *r.spec.groups)}
        free = {x for x in fitted if x not in vital.dependencies.kinds}
        known = [*vital.layout.names, *vital.description.rates, *vital.description.covariates, *sorted(free)]
        for each in names:
            if not scale and each not in known:
                raise ModelError(
                    f"name: there is no parameter, rate or covariate '{each}' to set. {suggest(each, known)} "
                    "A table by year, or a parameter of a distribution such as 'growth.sigma', takes scale=True."
                )
        return names

    def _set(self, names: Sequence[str], value: Any, scale: bool) -> Self:
        if scale:
            return self.replace(scale=dict.fromkeys(names, value))
        vital, changes = self._fitted.vital, dict[str, dict[str, Any]]()
        for name in names:
            if name in vital.layout.positions:
                changes.setdefault("parameters", {})[name] = value
            elif name in vital.description.rates:
                changes.setdefault("rates", {})[name] = {"value": value}
            else:
                changes.setdefault("covariates", {})[name] = value
        return self.replace(**changes)

    def _present_value(self, name: str) -> float:
        """Where a search starts. A rate or a covariate may have no one value, so a typical one stands in."""
        vital = self._fitted.vital
        if name in vital.layout.positions:
            return float(self._vector[vital.layout.positions[name]])
        if name in vital.description.rates:
            from ipmstats.analysis.deterministic.sensitivity import check_rate, typical_size

            check_rate(vital, name, "name")
            with collect():
                return typical_size(self._demography().mean_kernel.kernels, name)
        ranges = [r.ranges[name] for r in vital.regressions.values() if name in r.ranges]
        return as_number(
            vital.description.covariates.get(name, np.mean(ranges) if ranges else None), f"covariates.{name}"
        )

    def _where_defined(self, metrics: Sequence[MetricLike], place: str) -> dict[str, Estimate]:
        """The metrics, without those that do not exist here. An invalid model is still an error."""
        try:
            return dict(self.evaluate(*metrics))
        except AnalysisError as error:
            if len(metrics) > 1:
                # A function that fails still takes its name, so that the others keep their columns.
                tried = [(metric, self._where_defined([metric], place)) for metric in metrics]
                kept = [m if found else _undefined(m) for m, found in tried if found or callable(m)]
                return dict(self.evaluate(*kept)) if kept else {}
            warn(error.code, f"At {place}: {error}")
            return {}
        except ModelError as error:
            raise ModelError(f"At {place}: {error}", code=error.code) from None


def _undefined(function: Any) -> MetricLike:
    return functools.wraps(function)(lambda _: math.nan)
