"""The part of ``Fit`` that everything else uses: its parameter vector, what-ifs, and metrics."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd

from ipmstats.analysis.checks import check_kernels
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics.headline import MAX_YEARS
from ipmstats.analysis.metrics.registry import NamedMetric, default_metrics
from ipmstats.api.fitted import Fitted, fit_model
from ipmstats.arrays import Array
from ipmstats.census.results import Census
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, LimitError, ModelError, Notice, collect, repeat, suggest, warn
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.rates.results import EstimateFit, RateFit, public_rate
from ipmstats.results import Block, Estimate, Plottable, Result

if TYPE_CHECKING:
    from ipmstats.api.model import Model

MetricLike: TypeAlias = str | Callable[[Any], Any]
_MOST_KEPT = 16


@dataclass(frozen=True, repr=False, eq=False)
class Metrics(Result, Mapping[str, Estimate]):
    """Metrics by name. Each has an ``estimate`` and, if it was simulated, its ``mc_se``."""

    _values: Mapping[str, Estimate]
    warnings: tuple[Notice, ...] = ()

    def __getitem__(self, name: str) -> Estimate:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __float__(self) -> float:
        if len(self) != 1:
            raise ModelError(f"There are several metrics, so pick one by name: {', '.join(self)}.")
        return next(iter(self.values())).estimate

    def summary(self) -> pd.DataFrame:
        rows = [(value.estimate, value.mc_se) for value in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="metric"), ["estimate", "mc_se"], dtype=float)

    def _blocks(self) -> Sequence[Block]:
        return ["Metrics", self.summary().dropna(axis="columns", how="all")]


@dataclass(frozen=True, repr=False, eq=False)
class FitCore(Plottable):
    _fitted: Fitted
    # What-ifs: each parameter's name with a factor and a term, in order; and factors on rates.
    _edits: tuple[tuple[str, float, float], ...] = ()
    _scaled: Mapping[str, float] = field(default_factory=dict)
    # A draw: its vector before the what-ifs, how often each year was resampled, and the fit that it is a draw of.
    _drawn: Array | None = None
    _year_counts: Array | None = None
    _origin: FitCore | None = None
    # The seed and years of long runs, where a call does not give them.
    _seed: int = DEFAULT_SEED
    _years: int | None = None

    @property
    def model(self) -> Model:
        return self._fitted.model

    @property
    def census(self) -> Census:
        """The tidy tables, and their audit."""
        return Census(self._fitted.require_census())

    @property
    def rates(self) -> Mapping[str, RateFit | EstimateFit]:
        """Each rate that was fitted or estimated, by name."""
        if self._drawn is not None:
            raise AnalysisError(
                "fit.rates holds the fits to the real data, which are the same in every draw. "
                "For a draw's own values use fit.parameters or fit.predict(...)."
            )
        return MappingProxyType({name: public_rate(rate) for name, rate in self._fitted.rates.items()})

    @property
    def parameters(self) -> pd.Series:
        """The parameter vector, by name."""
        return pd.Series(
            self._vector, pd.Index(self._fitted.vital.layout.names, name="parameter"), name="value", copy=True
        )

    @property
    def years(self) -> tuple[str, ...]:
        """The labels of the year types."""
        return self._fitted.vital.years

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings of reading the census and fitting the rates."""
        return self._fitted.warnings

    def evaluate(self, *metrics: MetricLike, seed: int | None = None, years: int | None = None) -> Metrics:
        """Metrics by name, or functions of a fit that give a number or labelled numbers.

        With none, the quick ones that apply. ``seed`` and ``years`` set the sequence of years of a long run.
        """
        requests = [m if callable(m) else self._request(m) for m in metrics]
        values: dict[str, Estimate] = {}
        with collect(forward=True) as notices:
            demography = self._demography(seed, years)
            for request in requests:
                if isinstance(request, NamedMetric):
                    values |= request.evaluate(demography)
                else:
                    own = dataclasses.replace(self, _seed=demography.seed, _years=demography.length)
                    vars(own)["_demographies"] = self._demographies
                    values |= _own_values(request, request(own), values)
            for name in () if metrics else default_metrics(demography):
                try:
                    values |= self._request(name).evaluate(demography)
                except AnalysisError as error:  # Nobody asked for this one, so the others go on.
                    warn(error.code, f"{name} is left out. {error}")
        return Metrics(values, tuple(notices))

    def replace(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        scale: Mapping[str, float] | None = None,
        **sections: Any,
    ) -> Self:
        """A what-if. Every analysis, and every source of draws, carries it through.

        ``parameters`` sets parameters by name. ``scale`` multiplies parameters, rates ("survival") or one
        parameter of a rate's distribution ("growth.sigma"). Other keywords change sections of the model, as in
        ``Model.replace``: ``covariates``, ``environment``, ``rates``... Only rates that change are fitted again.
        """
        if "data" in sections:
            raise ModelError("data: to change the data, use fit.model.replace(data=...).fit().")
        given = Section("parameters", parameters or {}).content
        layout, yearly = self._fitted.vital.layout, self._fitted.description.yearly
        # A table by year, or a new name that other changes use, changes the model itself.
        declared = {
            name: value
            for name, value in given.items()
            if name not in layout.positions and (sections or name in yearly)
            if not set(name) & set(".[")
        }
        fit = self._with_sections(sections | {"parameters": declared}) if sections or declared else self
        layout, edits, scaled = fit._fitted.vital.layout, list(fit._edits), dict(fit._scaled)
        for name in given.keys() - declared.keys():
            if name not in layout.positions and name.partition(".")[0] in fit._fitted.description.rates:
                rate = name.partition(".")[0]
                raise ModelError(
                    f"parameters: there is no parameter '{name}'. "
                    f"{suggest(name, layout.names[layout.slices.get(rate, slice(0))], f'parameters of {rate}')} "
                    f"To set the rate itself, use rates={{'{rate}': {{'value': ...}}}}; to multiply it, use scale."
                )
            layout.position(name, "parameters")
            edits.append((name, 0.0, as_number(given[name], f"parameters.{name}")))
        for name, value in Section("scale", scale or {}).content.items():
            factor = as_number(value, f"scale.{name}")
            if name in fit._fitted.description.rates or name not in {*layout.positions, *layout.slices}:
                fit._check_scalable(name)
                scaled[name] = scaled.get(name, 1.0) * factor
            else:
                edits += [
                    (entry, factor, 0.0)
                    for entry in ([name] if name in layout.positions else layout.names[layout.slices[name]])
                ]
        _warn_if_idle(
            fit._fitted, [*(sections.get("covariates") or ()), *(edit[0] for edit in edits[len(fit._edits) :])]
        )
        return dataclasses.replace(fit, _edits=tuple(edits), _scaled=scaled, _origin=None)

    def _with_sections(self, sections: Mapping[str, Any]) -> Self:
        old, key = self._fitted, repr(sections)
        if key not in old.variants:
            if len(old.variants) >= _MOST_KEPT:
                old.variants.pop(next(iter(old.variants)))
            old.variants[key] = fit_model(old.model.replace(**sections), old.source, old)
            repeat(notice for notice in old.variants[key].warnings if notice not in old.warnings)
        new, drawn, counts = old.variants[key], self._drawn, self._year_counts
        if drawn is not None:
            if any(rate is not old.rates.get(name) for name, rate in new.rates.items()):
                raise AnalysisError(
                    "A draw has no values for a rate that is fitted anew. Make the change first, then draw."
                )
            moved = {
                name: x for name, x, was in zip(old.vital.layout.names, drawn, old.estimate, strict=True) if x != was
            }
            drawn = np.array([moved.get(n, x) for n, x in zip(new.vital.layout.names, new.estimate, strict=True)])
        if counts is not None:
            counts = np.array(
                [dict(zip(old.vital.years, counts, strict=False)).get(y, 1) for y in new.vital.years or [""]]
            )
        edits = tuple(edit for edit in self._edits if edit[0] in new.vital.layout.positions)
        return dataclasses.replace(self, _fitted=new, _edits=edits, _drawn=drawn, _year_counts=counts)

    def _check_scalable(self, name: str) -> None:
        vital = self._fitted.vital
        model = vital.description
        parts = [
            f"{rate}.{p}"
            for rate, family in vital.families.items()
            if rate in vital.dependencies.used
            for p in family.parameters
        ]
        if name in parts or (name in vital.dependencies.means and name in model.rates):
            return
        if name in model.rates:
            own = [part for part in parts if part.startswith(f"{name}.")]
            remedy = (
                f"Scale a parameter of its distribution: {', '.join(own)}." if own else "Scale a rate that a path uses."
            )
            raise ModelError(
                f"scale.{name}: no path uses the mean of this rate, so scaling it would change nothing. {remedy}"
            )
        raise ModelError(
            f"scale.{name}: there is no such rate or parameter. "
            f"{suggest(name, [*model.rates, *parts, *vital.layout.names])}"
        )

    @property
    def _what_if(self) -> str:
        """The changes of parameters and rates in words, or nothing."""
        changes = [f"{name} x {factor:g}" if factor else f"{name} = {term:g}" for name, factor, term in self._edits]
        return ", ".join([*changes, *(f"{name} x {factor:g}" for name, factor in self._scaled.items())])

    def _metric_list(self, metrics: Sequence[MetricLike] | MetricLike) -> list[MetricLike]:
        """One metric or several, with each name checked before any work is done."""
        listed = [metrics] if isinstance(metrics, str) or callable(metrics) else list(metrics)
        for metric in listed:
            if not callable(metric):
                self._request(metric)
        return listed

    def _request(self, metric: object) -> NamedMetric:
        if not isinstance(metric, str):
            raise ModelError(f"A metric is a name or a function, not {metric!r}. Pass several as evaluate('a', 'b').")
        return NamedMetric.parse(metric, self._fitted.description)

    @functools.cached_property
    def _vector(self) -> Array:
        vector = (self._fitted.estimate if self._drawn is None else self._drawn).copy()
        for name, factor, term in self._edits:
            position = self._fitted.vital.layout.positions[name]
            vector[position] = term + (factor * vector[position] if factor else 0.0)
        return vector

    def _at(self, drawn: Array, year_counts: Array | None = None) -> Self:
        """This fit for one draw of the parameter vector."""
        return dataclasses.replace(self, _drawn=drawn, _year_counts=year_counts, _origin=self)

    @functools.cached_property
    def _demographies(self) -> dict[tuple[int, int | None], Demography]:
        return {}

    def _demography(self, seed: int | None = None, years: int | None = None) -> Demography:
        """What the analyses work on. For all but a draw, this also gives the warnings about mesh and kernels."""
        seed = self._seed if seed is None else as_integer(seed, "seed", least=0)
        years = self._years if years is None else as_integer(years, "years", least=100)
        if years is not None and years > MAX_YEARS:
            raise LimitError(f"years: {years:,} is past the limit of {MAX_YEARS:,}. Ask for fewer.")
        structure, environment, notices = self._fitted.compiled
        if (seed, years) not in self._demographies:
            if len(self._demographies) >= 2:  # A long run's history is large.
                self._demographies.pop(next(iter(self._demographies)))
            if self._year_counts is not None:
                environment = environment.reweighted(self._year_counts)
            with collect():
                origin = self._origin._demography(seed, years) if self._origin else None
            self._demographies[seed, years] = Demography(
                structure, self._vector, environment, self._scaled, seed, years, origin, self._year_counts is not None
            )
        demography = self._demographies[seed, years]
        if self._drawn is None:
            if "checks" not in demography.memo:
                with collect() as found:
                    check_kernels(demography)
                demography.memo["checks"] = found
            repeat([*notices, *demography.memo["checks"]])
        return demography

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_demographies"}


def _warn_if_idle(fitted: Fitted, changed: Sequence[str]) -> None:
    """Some covariates and parameters can be set, and yet no kernel uses them."""
    model, dependencies = fitted.description, fitted.vital.dependencies
    for name in changed:
        rate, _, term = name.partition(".")
        if name in model.covariates and name not in dependencies.used:
            warn("no-effect", f"covariates.{name}: no rate or path uses this, so it changes nothing.")
        elif rate in fitted.vital.regressions and term.startswith(("sd(", "cor(")):
            drawn = {*dependencies.latents[rate], model.environment.new_effects and model.environment.by}
            if term[term.index("(") + 1 : -1].rpartition("|")[2] not in drawn:
                warn(
                    "no-effect",
                    f"{name} changes nothing, since the kernel takes each level's effect as it was fitted. For years "
                    "drawn with this SD, add environment={'effects': 'new'}.",
                )


def _own_values(function: Callable[..., Any], result: Any, taken: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """The numbers that a user's function gave, named after it."""
    label = getattr(function, "__name__", "function").replace("<lambda>", "function")
    while any(name.partition(".")[0] == label for name in taken):
        label += "_"
    if hasattr(result, "to_series") and hasattr(result, "dims"):
        result = result.to_series() if result.dims else float(result)
    if isinstance(result, pd.DataFrame):
        result = result.stack()
    elif isinstance(result, (np.ndarray, list, tuple)) and np.ndim(result):
        result = {",".join(map(str, index)): x for index, x in np.ndenumerate(np.asarray(result))}
    parts = result.items() if isinstance(result, (Mapping, pd.Series)) else [(None, result)]
    try:
        return {
            label if key is None else f"{label}.{','.join(map(str, key)) if isinstance(key, tuple) else key}": (
                value if isinstance(value, Estimate) else Estimate(float(value))
            )
            for key, value in parts
        }
    except (TypeError, ValueError):
        raise ModelError(f"The function '{label}' must give a number, or a dict, Series or array of numbers.") from None
