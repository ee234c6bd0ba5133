"""The public ``Fit``."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import no_single_year
from ipmstats.analysis.environments.choose import one_year
from ipmstats.api.comparing import ComparingMethods
from ipmstats.api.deterministic import DeterministicMethods
from ipmstats.api.evolution import EvolutionMethods
from ipmstats.api.individuals import IndividualsMethods
from ipmstats.api.numerics import NumericsMethods
from ipmstats.api.posterior import PosteriorMethods
from ipmstats.api.reporting import ReportMethods
from ipmstats.api.stochastic import StochasticMethods
from ipmstats.arrays import level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.kernels.scope import rate_at
from ipmstats.model.rates import rate_in_words
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.results import Block


class Fit(
    DeterministicMethods,
    StochasticMethods,
    EvolutionMethods,
    IndividualsMethods,
    PosteriorMethods,
    ComparingMethods,
    NumericsMethods,
    ReportMethods,
):
    """A model with its rates fitted: a fixed structure and one named parameter vector. ``Model.fit`` makes one."""

    def summary(self) -> pd.DataFrame:
        """A row for each rate that came from data, with n, k, the log-likelihood and AIC."""
        rows = {
            name: {"model": rate_in_words(self._fitted.description.rates[name]), "n": rate.n}
            | ({"k": rate.k, "loglik": rate.loglik, "aic": rate.aic} if isinstance(rate, FittedRegression) else {})
            for name, rate in self._fitted.rates.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=["model", "n", "k", "loglik", "aic"])
        return table.rename_axis("rate")

    def predict(self, rate: str, /, *, year: object = None, **values: Any) -> pd.Series:
        """A rate's mean at every combination of the states, covariates and totals given, as the kernel sees it.

        "growth.sigma" gives one parameter of a distribution. Without ``year``, the mean over year types.
        """
        vital = self._fitted.vital
        known = [
            *vital.description.rates,
            *(f"{r}.{p}" for r, family in vital.families.items() for p in family.parameters),
        ]
        if rate not in known:
            raise ModelError(f"There is no rate '{rate}'. {suggest(rate, known, 'rates')}")
        environment = self._fitted.environment
        if self._year_counts is not None:
            if year is not None:
                raise no_single_year()
            environment = environment.reweighted(self._year_counts)
        if year is not None:
            environment = one_year(environment.types(self._vector)[0], vital.year_position(level_label(year), "year"))
        conditions, chances = environment.types(self._vector)
        conditions = dataclasses.replace(conditions, scaled=self._scaled)
        axes = {name: np.atleast_1d(value) for name, value in values.items()}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)) if axes else pd.RangeIndex(1)
        points = {name: index.get_level_values(name).to_numpy() for name in axes}
        by_row = rate_at(vital, self._vector, conditions, rate, points)
        mean = chances @ np.broadcast_to(by_row, (len(chances), len(index)))
        return pd.Series(mean, index.get_level_values(0) if len(axes) == 1 else index, name=rate)

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [f"Fit: {self.model.name}"]
        if self._fitted.rates:
            blocks.append(self.summary())
        if self._what_if:
            blocks.append(f"What-if: {self._what_if}")
        return [*blocks, *(f"Warning {notice}" for notice in self.warnings)]
