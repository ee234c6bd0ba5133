"""Draws in which each replicate chose its own regression for some rates."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect, listing, suggest, warn
from ipmstats.fitted.blocks import TableResample, refit_regression, refitting
from ipmstats.fitted.changes import realigned
from ipmstats.fitted.fitting import fit_model, table_with
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.rate_fitter import kept_effects
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe
from ipmstats.model.keys import Section
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.comparison import Comparison, compare_rate
from ipmstats.rates.fitted_regression import FittedRegression


class CandidateSet(NamedTuple):
    """A rate's candidates: on shared rows for their AIC, and each as a model would fit it."""

    table: str
    comparison: Comparison
    fits: Sequence[FittedRegression | None]

    @property
    def width(self) -> int:
        return 1 + max(len(fit.values) for fit in self.fits if fit)

    def choose(self, tables: Mapping[str, TableResample], rng: np.random.Generator) -> Array:
        """The position of the candidate with the least AIC in a resample, and then its parameters."""
        resample = tables[self.table]
        with refitting(self.comparison.name):
            winner = int(np.nanargmin(self.comparison.refit(resample.weights, resample.units)[1]))
            fit = self.fits[winner]
            assert fit is not None
            return np.concatenate([[winner], refit_regression(fit, resample, rng)])


@dataclass(frozen=True, eq=False)
class Selection:
    """candidates: for each rate, the model with each candidate in its place; None for one that cannot be fitted.
    winners: for each rate, a row for each draw with the winner's position and then its parameters.
    """

    candidates: Mapping[str, Sequence[FittedModel | None]]
    winners: Mapping[str, Array]

    @functools.cached_property
    def _models(self) -> dict[tuple[FittedModel, tuple[int, ...]], FittedModel]:
        return {}

    def names(self, rate: str) -> list[str | None]:
        """Each draw's winner, in words."""
        words = [str(_keys(each, rate)) if each else "" for each in self.candidates[rate]]
        formulas = [_keys(each, rate)["formula"] if each else "" for each in self.candidates[rate]]
        labels = formulas if len(set(formulas)) == len(formulas) else words
        return [None if np.isnan(winner) else labels[int(winner)] for winner in self.winners[rate][:, 0]]

    def applied(self, scenario: Scenario, draw: int) -> Scenario:
        """The scenario of a draw, with that draw's winners in place of the rates as they are written."""
        old, chosen = scenario.fitted, tuple(int(winners[draw, 0]) for winners in self.winners.values())
        if (old, chosen) not in self._models:
            self._models[old, chosen] = self._model(old, chosen)
        new = self._models[old, chosen]
        if lost := [name for name in scenario.what_if.parameters if name not in new.vital.layout.positions]:
            raise AnalysisError(f"The winning candidate has no {listing(lost)} to change.", code="not-in-candidate")
        assert scenario.draw is not None
        vector, year_counts = realigned(old, new, scenario.draw.vector, scenario.draw.year_counts)
        for rate, winners in self.winners.items():
            own = new.vital.layout.slices[rate]
            vector[own] = winners[draw, 1 : 1 + own.stop - own.start]
        return scenario.with_parameters(new, scenario.what_if, scenario.draw.under(vector, year_counts))

    def _model(self, old: FittedModel, chosen: tuple[int, ...]) -> FittedModel:
        sources = {rate: each[i] or old for (rate, each), i in zip(self.candidates.items(), chosen, strict=True)}
        years = {rate: labels for rate, labels in old.fitted_years.items() if rate not in sources}
        years |= {rate: each.fitted_years[rate] for rate, each in sources.items() if rate in each.fitted_years}
        return replace(
            old,
            dependencies=_with_rates(old, {rate: _keys(each, rate) for rate, each in sources.items()}),
            rates={**old.rates, **{rate: each.rates[rate] for rate, each in sources.items()}},
            fitted_years=years,
            fixed_meshes=old.meshes,
            variants={},
        )


def _keys(fitted: FittedModel, rate: str) -> Mapping[str, Any]:
    return fitted.description.document["rates"][rate]


def _with_rates(fitted: FittedModel, rates: Mapping[str, Any]) -> Dependencies:
    document = dict(fitted.description.document)
    return Dependencies(describe(document | {"rates": document["rates"] | dict(rates)}))


def candidate_sets(
    fitted: FittedModel, reselect: object
) -> tuple[dict[str, CandidateSet], dict[str, list[FittedModel | None]]]:
    """For each rate whose choice is repeated, its candidates, and the model with each of them."""
    if reselect is False or reselect is None:
        return {}, {}
    rates = fitted.description.estimated
    able = {name: spec for name, spec in rates.items() if isinstance(spec, RegressionSpec) and spec.candidates}
    names = (
        tuple(name for name in able if fitted.table_name(name) not in fitted.totals)
        if reselect is True
        else Section("", {"reselect": reselect}).names("reselect")
    )
    if not able:
        raise ModelError("reselect: no rate has 'candidates' to choose among. List them in the model.")
    found, models = {}, {}
    for name in names:
        if name not in able:
            raise ModelError(f"reselect: '{name}' is not a rate with 'candidates'. {suggest(name, able, 'rates')}")
        spec = able[name]
        table = table_with(fitted, spec, spec.candidates)
        comparison = compare_rate(spec, table, keep_effects=kept_effects(fitted.dependencies, spec))
        with collect():
            models[name] = [
                fit_model(_with_rates(fitted, {name: content}), fitted.source, fitted) if fit else None
                for fit, content in zip(comparison.fits, comparison.contents, strict=True)
            ]
        fits = [each.regressions[name] if each else None for each in models[name]]
        found[name] = CandidateSet(table.name, comparison, fits)
        if comparison.contents[0] != spec.content:
            warn(
                "not-best-candidate",
                f"rates.{name}: the estimate uses the rate as it is written, but the draws choose by AIC, which "
                f"prefers {comparison.specs[0].formula}. Write that one as the rate.",
            )
    return found, models
