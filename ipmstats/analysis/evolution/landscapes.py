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
from ipmstats.analysis.evolution.ess_search import find_ess
from ipmstats.analysis.evolution.invaders import fitness_or_nan
from ipmstats.analysis.evolution.invasion import InvasionProblem, ResidentEnvironment
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, warn
from ipmstats.progress import counted
from ipmstats.results import Block, Plottable

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS = 40_000


@dataclass(frozen=True, repr=False, eq=False)
class Landscape(Plottable):
    """The invasion fitness of a grid of mutants against one resident. ``Fit.fitness_landscape`` makes one.

    Attributes
    ----------
    fitness : xarray.DataArray
        The mutant's log growth rate less the resident's, with a dimension for each trait of the grid. It is NaN where
        the mutant's rates are not valid.
    mc_se : xarray.DataArray
        The Monte Carlo errors of ``fitness``, which are 0 where nothing was simulated.
    resident : pandas.Series
        The resident's values of the grid's traits.

    Examples
    --------
    >>> fit.fitness_landscape({"flowering.Intercept": [-12, -10, -8]}).fitness
    """

    fitness: xr.DataArray
    mc_se: xr.DataArray
    resident: pd.Series

    def _blocks(self) -> Sequence[Block]:
        resident = ", ".join(f"{name} = {value:.4g}" for name, value in self.resident.items())
        return [f"Invasion fitness against a resident with {resident}", _table(self.fitness)]


@dataclass(frozen=True, repr=False, eq=False)
class Invasibility(Plottable):
    """A pairwise invasibility table for one parameter. ``Fit.pairwise_invasibility`` makes one.

    Attributes
    ----------
    parameter : str
        The name of the parameter.
    fitness : xarray.DataArray
        The invasion fitness, with the dimensions "resident" and "mutant". It is NaN where the rates are not valid, or
        where the resident dies out or is not limited.
    mc_se : xarray.DataArray
        The Monte Carlo errors of ``fitness``, which are 0 where nothing was simulated.

    Examples
    --------
    >>> pairs = fit.pairwise_invasibility("flowering.Intercept", [-12, -10, -8])
    >>> pairs.fitness.sel(resident=-10)
    """

    parameter: str
    fitness: xr.DataArray
    mc_se: xr.DataArray

    def _blocks(self) -> Sequence[Block]:
        return [f"Pairwise invasibility in {self.parameter}", _table(self.fitness)]


@dataclass(frozen=True, repr=False, eq=False)
class EssByYear(Plottable):
    """The ESS and selection with each year type as a constant environment. ``Fit.ess_by_year`` makes one.

    Attributes
    ----------
    strategy : pandas.DataFrame
        The ESS, with a row for each year type and a column for each trait. It is NaN where there is none.
    verdict : pandas.Series
        The verdict in each year type, as in ``Ess.verdict``.
    gradient : pandas.DataFrame
        The selection gradient at the fitted strategy, laid out as ``strategy``.
    metrics : pandas.DataFrame
        A column for each metric that was asked for, evaluated at each year's ESS.
    fitted : pandas.Series
        The fitted strategy.
    """

    strategy: pd.DataFrame
    verdict: pd.Series
    gradient: pd.DataFrame
    metrics: pd.DataFrame
    fitted: pd.Series

    def summary(self) -> pd.DataFrame:
        """Join the results in one table.

        Returns
        -------
        pandas.DataFrame
            A row for each year type, with ``verdict``, ``ess.TRAIT``, ``selection_gradient.TRAIT`` and the metrics.
        """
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
    """The invasion fitness of each mutant and its Monte Carlo error, as an array of (mutants, 2)."""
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
    """The fitness of every combination of the values in ``axes``, whose traits must be the problem's first."""
    _check_size(math.prod(map(len, axes.values())))
    mutants = [np.concatenate([point, resident[len(axes) :]]) for point in itertools.product(*axes.values())]
    fitness, errors = _labelled(_row(problem.resident_environment(resident), mutants), axes)
    return Landscape(fitness, errors, problem.traits.label(resident, "resident").iloc[: len(axes)])


def invasibility(problem: InvasionProblem, axis: Array) -> Invasibility:
    _check_size(len(axis) ** 2)
    values, strategies = np.full((len(axis), len(axis), 2), np.nan), list(axis[:, None])
    for row, strategy in enumerate(strategies):
        try:
            values[row] = _row(problem.resident_environment(strategy), strategies)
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
    for row, year in enumerate(counted(years, "The ESS of year")):
        search = find_ess(demography.in_year(year), traits)
        problem = search.problem
        verdicts.append(search.verdict)
        metrics.append({})
        try:
            gradients[row] = problem.resident_environment(problem.estimate).gradient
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
