"""The public ``Projection`` and ``Equilibrium``."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic import dynamics
from ipmstats.analysis.deterministic.labels import Labels
from ipmstats.analysis.stochastic import moments
from ipmstats.analysis.stochastic.futures import ForecastOptions
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, warn
from ipmstats.results import Block, Plottable

MAX_NUMBERS = 50_000_000
_LONGEST_PERIOD = 128


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Plottable):
    """The expected numbers in each year, from the start in year 0. ``Fit.project`` makes one.

    Attributes
    ----------
    title : str
        The heading under which it prints, which says which kernel it is for.

    Examples
    --------
    >>> projection = fit.project(500, years=25)
    >>> projection.population
    >>> projection.numbers("size")
    """

    _demography: Demography
    _numbers: Array
    _totals: Array
    title: str

    @property
    def population(self) -> pd.Series:
        """The number of individuals in each year, over all stages."""
        return pd.Series(self._numbers.sum(axis=1), self._years, name="population")

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each year, and a column for each of the model's ``[totals]``."""
        return pd.DataFrame(self._totals, self._years, list(self._demography.structure.description.totals), copy=True)

    @property
    def transients(self) -> pd.Series:
        """The transient indices of the start, taken over all future years and not only the projected ones.

        They are ``reactivity``, ``amplification``, ``attenuation``, ``inertia``, ``distance`` and, if the structure
        settles, ``convergence_time``. Under density dependence this raises an ``AnalysisError``.
        """
        return pd.Series(self._transients, name="estimate").rename_axis("transient")

    def numbers(self, *by: str, density: bool = False) -> pd.DataFrame:
        """Give the numbers in each class, year by year.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.DataFrame
            A row for each year, and a column for each class.
        """
        margin = Labels(self._demography.structure, self._demography.parameters).margin(by)
        return pd.DataFrame(margin.sum(self._numbers) / (margin.widths if density else 1.0), self._years, margin.index)

    def moments(self, *, stages: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Give the exact mean and variance of numbers over all possible sequences of years. Nothing is simulated.

        If years are independent, the mean is ``population``. Under density dependence this raises an ``AnalysisError``.

        Parameters
        ----------
        stages : str or sequence of str, optional
            The stages that are counted; by default all.

        Returns
        -------
        pandas.DataFrame
            A row for each year, with ``mean`` and ``variance``. Chance in the fates of individuals is not included.
        """
        demography = self._demography
        counted = ForecastOptions.checked(demography, 1, "simulation", 1, stages).counted(demography)
        found = moments.through_time(demography, self._numbers[0], len(self._numbers) - 1, counted)
        return pd.DataFrame(np.column_stack(found), self._years, ["mean", "variance"])

    @functools.cached_property
    def _transients(self) -> dict[str, float]:
        return dynamics.transient_indices(self._demography, self._numbers[0])

    @property
    def _years(self) -> pd.Index:
        return pd.RangeIndex(len(self._numbers), name="year")

    def _blocks(self) -> Sequence[Block]:
        shown = np.unique(np.linspace(0, len(self._numbers) - 1, 11).round().astype(int))
        blocks: list[Block] = [self.title, pd.concat([self.population, self.totals], axis=1).iloc[shown]]
        try:
            return [*blocks, self.transients.to_frame()]
        except AnalysisError:
            return blocks


def project(demography: Demography, start: Array, years: int, title: str) -> Projection:
    if (years + 1) * len(start) > MAX_NUMBERS:
        raise LimitError(
            f"years: {years:,} years of {len(start):,} cells is past the limit of {MAX_NUMBERS:,} numbers. "
            "Ask for fewer years."
        )
    numbers, totals = zip(*dynamics.iterate_population(demography, start, years), strict=True)
    return Projection(demography, np.array(numbers), np.array(totals), title)


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Plottable):
    """The equilibrium of a density-dependent population, and its stability. ``Fit.equilibrium`` makes one.

    Attributes
    ----------
    outcome : str
        "stable"; "cycles" or "fluctuates" around the equilibrium; "unstable", if numbers leave it for good; or
        "extinct", if the only equilibrium is 0.
    eigenvalue : complex
        The Jacobian kernel's eigenvalue of greatest modulus. For an extinct population, it is lambda when rare.
    period : int or None
        The number of years in a cycle, if numbers cycle.
    extremes : tuple of float, or None
        The least and the greatest number of individuals in the long run, or None if the outcome is "unstable".

    Examples
    --------
    >>> thistle = ipm.Model.from_file(ipm.datasets.example("onopordum_varying")).fit()
    >>> equilibrium = thistle.equilibrium(year=thistle.years[0])
    >>> equilibrium.outcome, equilibrium.population
    """

    _labels: Labels
    _numbers: Array
    _totals: Array
    outcome: str
    eigenvalue: complex
    period: int | None
    extremes: tuple[float, float] | None

    def _unwrap(self) -> Labels:
        return self._labels

    @property
    def population(self) -> float:
        """The number of individuals at the equilibrium, in all stages."""
        return float(self._numbers.sum())

    @property
    def totals(self) -> pd.Series:
        """Each of the model's ``[totals]`` at the equilibrium."""
        return pd.Series(self._totals, list(self._labels.structure.description.totals), name="total", copy=True)

    def numbers(self, *by: str, density: bool = False) -> pd.Series:
        """Give the numbers in each class at the equilibrium.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The number of individuals in each class.
        """
        return self._labels.total(self._numbers, by, name="numbers", density=density)

    def _blocks(self) -> Sequence[Block]:
        values = pd.concat([pd.Series({"population": self.population}), self.totals])
        return [f"Equilibrium: {self.outcome}", values.to_frame("value"), _outcome_in_words(self)]


def _outcome_in_words(result: Equilibrium) -> str:
    modulus = f"The Jacobian's dominant eigenvalue has modulus {abs(result.eigenvalue):.4g}"
    if result.outcome == "extinct":
        return f"The population dies out from any size. When it is rare, lambda is {abs(result.eigenvalue):.4g}."
    if result.outcome == "stable":
        return f"{modulus}, so the equilibrium is locally stable."
    if result.extremes is None:
        return f"{modulus}, so the equilibrium is unstable: numbers move away from it and do not return."
    motion = f"cycle every {result.period} years" if result.period else "fluctuate with no short period"
    between = f"between {result.extremes[0]:.6g} and {result.extremes[1]:.6g}"
    return f"{modulus}, so the equilibrium is unstable. Numbers {motion}, {between}."


def equilibrium(demography: Demography) -> Equilibrium:
    labels, names = Labels(demography.structure, demography.parameters), demography.structure.description.totals
    try:
        fixed_point = dynamics.require_equilibrium(demography)
    except AnalysisError as error:
        if error.code != "extinct":
            raise
        rare = complex(dynamics.at_low_density(demography, 1e-12).growth_rate)
        nobody = np.zeros(demography.structure.space.size)
        result = Equilibrium(labels, nobody, np.zeros(len(names)), "extinct", rare, None, (0.0, 0.0))
    else:
        totals = fixed_point.kernel.kernels.all_total_weights[0] @ fixed_point.population
        eigenvalue, size = dynamics.jacobian_eigenvalue(fixed_point), float(fixed_point.population.sum())
        stable = abs(eigenvalue) < 1 - 1e-9
        outcome, period, extremes = (
            ("stable", None, (size, size)) if stable else _long_run_behaviour(demography, fixed_point.population)
        )
        result = Equilibrium(labels, fixed_point.population, totals, outcome, eigenvalue, period, extremes)
    if result.outcome != "stable":
        warn({"fluctuates": "cycles"}.get(result.outcome, result.outcome), _outcome_in_words(result))
    return result


def _long_run_behaviour(demography: Demography, numbers: Array) -> tuple[str, int | None, tuple[float, float] | None]:
    """The outcome, period and extremes of numbers after a small disturbance from an unstable equilibrium."""
    start = numbers * (1 + 0.01 * np.random.default_rng(0).random(len(numbers)))
    try:
        sizes = np.array([now.sum() for now, _ in dynamics.iterate_population(demography, start, 3000)])[
            -4 * _LONGEST_PERIOD :
        ]
    except LimitError:
        return "unstable", None, None
    if np.ptp(sizes) <= 1e-9 * sizes.max() or not sizes.min() < numbers.sum() * 1e3 or sizes.max() < 1e-9 * start.sum():
        return "unstable", None, None
    repeats = (p for p in range(2, _LONGEST_PERIOD + 1) if np.abs(sizes[p:] - sizes[:-p]).max() < 1e-4 * np.ptp(sizes))
    period = next(repeats, None)
    return "cycles" if period else "fluctuates", period, (float(sizes.min()), float(sizes.max()))
