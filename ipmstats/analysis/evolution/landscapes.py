"""Invasion fitness over grids of strategies, and selection in each year type."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.evolution.invaders import fitness_or_nan
from ipmstats.analysis.evolution.invasion import InvasionProblem, ResidentEnvironment
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.analysis.evolution.verdict import find_ess
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, warn
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS = 40_000


@dataclass(frozen=True, repr=False, eq=False)
class Landscape(Plottable):
    """fitness, mc_se: with a dimension for each trait. resident: its values of those traits."""

    fitness: xr.DataArray
    mc_se: xr.DataArray
    resident: pd.Series

    def _blocks(self) -> Sequence[Block]:
        resident = ", ".join(f"{name} = {value:.4g}" for name, value in self.resident.items())
        return [f"Invasion fitness against a resident with {resident}", _table(self.fitness)]


@dataclass(frozen=True, repr=False, eq=False)
class Invasibility(Plottable):
    """fitness, mc_se: by "resident" and "mutant" values of one parameter."""

    parameter: str
    fitness: xr.DataArray
    mc_se: xr.DataArray

    def _blocks(self) -> Sequence[Block]:
        return [f"Pairwise invasibility in {self.parameter}", _table(self.fitness)]


@dataclass(frozen=True, repr=False, eq=False)
class EssByYear(Plottable):
    """A row for each year type as a constant environment. The strategy is NaN where the verdict is that there is none.

    gradient: the selection gradient at the fitted strategy. metrics: at each year's ESS.
    """

    strategy: pd.DataFrame
    verdict: pd.Series
    gradient: pd.DataFrame
    metrics: pd.DataFrame
    fitted: pd.Series

    def summary(self) -> pd.DataFrame:
        parts = [self.strategy.add_prefix("ess."), self.gradient.add_prefix("selection_gradient."), self.metrics]
        return pd.concat([self.verdict, *parts], axis="columns")

    def _blocks(self) -> Sequence[Block]:
        return ["The ESS and selection with each year type as a constant environment", self.summary()]


def _table(values: xr.DataArray) -> pd.DataFrame:
    """At most nine points along each dimension."""
    series = values.isel({dim: slice(None, None, math.ceil(n / 9)) for dim, n in values.sizes.items()}).to_series()
    return series.to_frame() if values.ndim == 1 else series.unstack()


def read_axis(values: object, place: str) -> Array:
    try:
        axis = np.array(values, dtype=float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or not len(axis) or not np.isfinite(axis).all() or len(np.unique(axis)) < len(axis):
        raise ModelError(f"{place}: give a list of different finite numbers, such as numpy.linspace(-14, -8, 25).")
    return axis


def _check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise LimitError(f"values: {points:,} mutants are past the limit of {MAX_POINTS:,}. Use a coarser grid.")


def _row(resident: ResidentEnvironment, mutants: Sequence[Array]) -> Array:
    """(mutants, 2): fitness and its error."""
    results = [fitness_or_nan(resident, mutant) for mutant in mutants]
    if any(math.isnan(result.estimate) for result in results):
        warn("invalid-strategy", "Some strategies give rates that are not valid. Their fitness is NaN.")
    return np.array([(r.estimate, np.nan if math.isnan(r.estimate) else r.mc_se or 0.0) for r in results])


def _labelled(values: Array, axes: Mapping[str, Array]) -> tuple[xr.DataArray, xr.DataArray]:
    import xarray as xr

    shape = [len(axis) for axis in axes.values()]
    fitness, errors = (
        xr.DataArray(values[..., column].reshape(shape), dict(axes), list(axes), name=name)
        for column, name in enumerate(("fitness", "mc_se"))
    )
    return fitness, errors


def landscape(problem: InvasionProblem, resident: Array, axes: Mapping[str, Array]) -> Landscape:
    """The traits of ``axes`` come first among the problem's."""
    _check_size(math.prod(map(len, axes.values())))
    mutants = [np.concatenate([point, resident[len(axes) :]]) for point in itertools.product(*axes.values())]
    fitness, errors = _labelled(_row(problem.settle(resident), mutants), axes)
    return Landscape(fitness, errors, problem.traits.label(resident, "resident").iloc[: len(axes)])


def invasibility(problem: InvasionProblem, axis: Array) -> Invasibility:
    _check_size(len(axis) ** 2)
    values, strategies = np.full((len(axis), len(axis), 2), np.nan), list(axis[:, None])
    for row, strategy in enumerate(strategies):
        try:
            values[row] = _row(problem.settle(strategy), strategies)
        except ModelError:
            warn("invalid-strategy", "Some strategies give rates that are not valid. Their fitness is NaN.")
        except AnalysisError as error:
            warn("no-resident", f"Some residents' rows are NaN. {error}")
    return Invasibility(problem.traits.names[0], *_labelled(values, {"resident": axis, "mutant": axis}))


def ess_by_year(demography: Demography, traits: Traits, requests: Sequence[NamedMetric]) -> EssByYear:
    years = pd.Index(demography.structure.vital.years, name="year")
    if years.empty:
        raise ModelError('environment.by: the model has no year types. Name the column of years, as in by = "year".')
    strategies, gradients = np.full((2, len(years), len(traits)), np.nan)
    verdicts, metrics = [], list[dict[str, float]]()
    for row, year in enumerate(years):
        search = find_ess(demography.in_year(year), traits)
        problem = search.problem
        verdicts.append(search.verdict)
        metrics.append({})
        try:
            gradients[row] = problem.settle(problem.estimate).gradient
        except AnalysisError as error:
            warn("no-resident", f"Year {year} has no selection gradient. {error}")
        if search.verdict != "ess":
            warn(f"ess-{search.verdict}", f"Year {year}: {search.message}")
        if search.ess is not None:
            strategies[row] = search.ess.strategy
            at_ess = replace(problem.demography, parameters=problem.vector(strategies[row]))
            metrics[-1] = {name: x.estimate for request in requests for name, x in request.evaluate(at_ess).items()}
    return EssByYear(
        pd.DataFrame(strategies, years, list(traits.names)),
        pd.Series(verdicts, years, name="verdict"),
        pd.DataFrame(gradients, years, list(traits.names)),
        pd.DataFrame(metrics, years),
        traits.label(demography.parameters[traits.positions], "fitted"),
    )
