"""Draws in which each replicate chose its own regression for some rates."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ipmstats.api.core import FitCore
from ipmstats.api.fitted import Fitted, fit_model, kept_effects, read_tables
from ipmstats.api.model import Model
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect, listing, suggest, warn
from ipmstats.model.keys import Section
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.comparison import compare_rate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.bootstrap import Contest

F = TypeVar("F", bound=FitCore)


@dataclass(frozen=True, eq=False)
class Selection:
    """candidates: for each rate, the model with each candidate in its place; None for one that cannot be fitted.
    winners: for each rate, a row for each draw with the winner's position and then its parameters.
    """

    candidates: Mapping[str, Sequence[Fitted | None]]
    winners: Mapping[str, Array]

    @functools.cached_property
    def _models(self) -> dict[tuple[Fitted, tuple[int, ...]], Fitted]:
        return {}

    def names(self, rate: str) -> list[str | None]:
        """Each draw's winner, in words."""
        words = [str(_keys(each, rate)) if each else "" for each in self.candidates[rate]]
        formulas = [_keys(each, rate)["formula"] if each else "" for each in self.candidates[rate]]
        labels = formulas if len(set(formulas)) == len(formulas) else words
        return [None if np.isnan(winner) else labels[int(winner)] for winner in self.winners[rate][:, 0]]

    def applied(self, fit: F, draw: int) -> F:
        """The fit for a draw, with that draw's winners in place of the rates as they are written."""
        old, chosen = fit._fitted, tuple(int(winners[draw, 0]) for winners in self.winners.values())
        if (old, chosen) not in self._models:
            self._models[old, chosen] = self._model(old, chosen)
        new, before = self._models[old, chosen], old.vital.layout
        if lost := [name for name, _, _ in fit._edits if name not in new.vital.layout.positions]:
            raise AnalysisError(f"The winning candidate has no {listing(lost)} to change.", code="not-in-candidate")
        assert fit._drawn is not None
        drawn = np.empty(len(new.estimate))
        for owner, block in new.vital.layout.slices.items():
            values = self.winners[owner][draw, 1:] if owner in self.winners else fit._drawn[before.slices[owner]]
            drawn[block] = values[: block.stop - block.start]
        counts = fit._year_counts
        if counts is not None:
            by_year = dict(zip(old.vital.years, counts, strict=True))
            counts = np.array([by_year.get(year, 1) for year in new.vital.years or [""]])
        return replace(fit, _fitted=new, _drawn=drawn, _year_counts=counts, _origin=None)

    def _model(self, old: Fitted, chosen: tuple[int, ...]) -> Fitted:
        sources = {rate: each[i] or old for (rate, each), i in zip(self.candidates.items(), chosen, strict=True)}
        years = {rate: labels for rate, labels in old.fitted_years.items() if rate not in sources}
        years |= {rate: each.fitted_years[rate] for rate, each in sources.items() if rate in each.fitted_years}
        return replace(
            old,
            model=_with_rates(old.model, {rate: _keys(each, rate) for rate, each in sources.items()}),
            rates={**old.rates, **{rate: each.rates[rate] for rate, each in sources.items()}},
            fitted_years=years,
            meshes=old.compiled[0].space.meshes,
            variants={},
        )


def _keys(fitted: Fitted, rate: str) -> Mapping[str, Any]:
    return fitted.description.document["rates"][rate]


def _with_rates(model: Model, rates: Mapping[str, Any]) -> Model:
    document = model.to_dict()
    return Model._of(document | {"rates": document["rates"] | dict(rates)}, model._folder)


def contests(fitted: Fitted, reselect: Any) -> tuple[dict[str, Contest], dict[str, list[Fitted | None]]]:
    """For each rate whose choice is repeated, its contest, and the model with each candidate."""
    if reselect is False or reselect is None:
        return {}, {}
    rates = fitted.description.estimated
    able = {name: spec for name, spec in rates.items() if isinstance(spec, RegressionSpec) and spec.candidates}
    names = tuple(able) if reselect is True else Section("", {"reselect": reselect}).names("reselect")
    if not able:
        raise ModelError("reselect: no rate has 'candidates' to choose among. List them in the model.")
    found, models = {}, {}
    for name in names:
        if name not in able:
            raise ModelError(f"reselect: '{name}' is not a rate with 'candidates'. {suggest(name, able, 'rates')}")
        spec = able[name]
        assert fitted.source is not None
        with collect():
            table = read_tables(fitted.model._dependencies, fitted.source, *spec.candidates).tables[
                fitted.table(name).name
            ]
        comparison = compare_rate(spec, table, keep_effects=kept_effects(fitted.model._dependencies, spec))
        with collect():
            models[name] = [
                fit_model(_with_rates(fitted.model, {name: content}), fitted.source, fitted) if fit else None
                for fit, content in zip(comparison.fits, comparison.contents, strict=True)
            ]
        fits = [each and each.rates[name] for each in models[name]]
        found[name] = Contest(comparison, [fit if isinstance(fit, FittedRegression) else None for fit in fits])
        if comparison.contents[0] != spec.content:
            warn(
                "not-best-candidate",
                f"rates.{name}: the estimate uses the rate as it is written, but the draws choose by AIC, which "
                f"prefers {comparison.specs[0].formula}. Write that one as the rate.",
            )
    return found, models
