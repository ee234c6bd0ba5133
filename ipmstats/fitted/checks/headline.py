"""The one number by which two readings of a census are compared."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics.headline import population, stochastic_growth_rate
from ipmstats.census.table import TidyTable
from ipmstats.errors import collect
from ipmstats.fitted.fitting import fit_rates
from ipmstats.fitted.model import FittedModel

SHORT_RUN = 500  # Enough years to compare two models that see the same ones.
_NOTICEABLE_GROWTH = 0.005
_NOTICEABLE_POPULATION = 0.05


class Headline(NamedTuple):
    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.value:,.4g}" if self.name == "population" else f"{self.value:.3f}"

    def differs_from(self, other: Headline) -> bool:
        """Whether the two are far enough apart to change what a reader concludes."""
        least = _NOTICEABLE_POPULATION * self.value if self.name == "population" else _NOTICEABLE_GROWTH
        return abs(self.value - other.value) > least


def at_estimate(fitted: FittedModel) -> Demography:
    return Demography(fitted.compiled.structure, fitted.estimate, fitted.environment, length=SHORT_RUN)


def headline(fitted: FittedModel, *, stochastic: bool = False) -> Headline:
    """Lambda, or lambda_s if that is asked for, or under density dependence the size of the population."""
    with collect():
        demography = at_estimate(fitted)
        if demography.density_dependent:
            return Headline("population", population(demography).estimate)
        if stochastic:
            return Headline("lambda_s", stochastic_growth_rate(demography).estimate)
        return Headline("lambda", demography.mean_kernel.growth_rate)


def with_table(fitted: FittedModel, table: TidyTable, rates: Collection[str]) -> FittedModel:
    """The model on the same mesh, with these rates fitted to another reading of one table."""
    census = fitted.require_census()
    with collect():
        detections = {name: found for name, found in fitted.detections.items() if name != table.name}
        census = replace(census, tables={**census.tables, table.name: table})
        other = fit_rates(replace(fitted, census=census, detections=detections), rates)
    return replace(other, fixed_meshes=fitted.meshes)
