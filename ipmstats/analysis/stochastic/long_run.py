"""The public results of a long run."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.labels import Labels
from ipmstats.analysis.deterministic.starts import labels_of
from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.analysis.stochastic import bounds, fluctuations, sensitivity
from ipmstats.analysis.stochastic.fluctuations import Fluctuations
from ipmstats.analysis.stochastic.small_noise import SmallNoise
from ipmstats.analysis.stochastic.small_noise_structure import FREQUENCIES, LinearStructure
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, collect, suggest
from ipmstats.results import Block, Estimate, Plottable, Result

_MEANINGS = {
    "lambda_s": "growth of almost every population in the long run",
    "log_lambda_s": "its log",
    "sigma2": "growth a year in the variance of log numbers",
    "lambda_mean_numbers": "growth of the mean over all possible futures",
    "lambda": "growth under the mean kernel",
    "small_noise.lambda_s": "the small-noise approximation to lambda_s",
}
_RESIDENT_MEANINGS = {"population": "long-run mean of numbers", "population_sd": "their SD from year to year"}


def _table(values: Mapping[str, Estimate], name: str) -> pd.DataFrame:
    rows = [(value.estimate, value.mc_se) for value in values.values()]
    return pd.DataFrame(rows, pd.Index(list(values), name=name), ["estimate", "mc_se"], dtype=float)


@dataclass(frozen=True, repr=False, eq=False)
class LongRun(Plottable):
    """One long simulated run in the model's environment. ``Fit.stochastic`` makes one.

    Each result is computed when it is asked for. Under density dependence, sensitivities and elasticities are those of
    a rare copy of the resident, and results that assume unlimited growth raise an ``AnalysisError``.

    Examples
    --------
    >>> run = fit.stochastic(seed=1)
    >>> run.lambda_s
    >>> run.elasticity("rates")
    """

    _demography: Demography

    def _unwrap(self) -> Demography:
        return self._demography

    def _metric(self, text: str) -> dict[str, Estimate]:
        found = NamedMetric.parse(text, self._demography.structure.description).evaluate(self._demography)
        return {name.removeprefix(f"{text}."): value for name, value in found.items()}

    @property
    def _labels(self) -> Labels:
        return Labels(self._demography.structure, self._demography.parameters)

    @property
    def environment(self) -> str:
        """The environment, in words."""
        return self._demography.environment.describe()

    @property
    def years(self) -> int:
        """The number of years in the run, including its burn-in."""
        return len(self._demography.years)

    @property
    def lambda_s(self) -> Estimate:
        """The stochastic growth rate, exp(lim log(N_t) / t)."""
        return self._metric("lambda_s")["lambda_s"]

    @property
    def sigma2(self) -> Estimate:
        """The yearly growth in the variance of log numbers, lim Var(log N_t) / t."""
        return self._metric("sigma2")["sigma2"]

    @property
    def lambda_mean_numbers(self) -> Estimate:
        """The growth rate of the expected numbers E(N_t), which is never below lambda_s."""
        return self._metric("lambda_mean_numbers")["lambda_mean_numbers"]

    @property
    def lambda_mean_kernel(self) -> Estimate:
        """The dominant eigenvalue of the mean kernel, which ignores the order of years."""
        return self._metric("lambda")["lambda"]

    def structure(self, *by: str) -> Fluctuations:
        """Follow the structure of the population through the run.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        Fluctuations
            The share of individuals in each class at the start of each year.
        """
        return fluctuations.structure_series(self._demography, by)

    def distribution(self, *by: str, of: str | None = None, density: bool = False) -> pd.Series:
        """Give the distribution of all individuals, or of a total, pooled over the years as field data are.

        Under density dependence a year counts by its numbers. Otherwise each year counts as one individual.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        of : str, optional
            One of the model's ``[totals]``, such as the plants that flower. By default, all individuals.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.Series
            The share in each class.

        Examples
        --------
        >>> counted = fit.replace(totals={"in_flower": "flowering"})
        >>> counted.stochastic().distribution("size", of="in_flower")
        """
        return self._labels.total(fluctuations.pooled(self._demography, of), by, name=of or "share", density=density)

    def structure_bounds(self, *by: str) -> pd.DataFrame:
        """Give limits that the share of each class keeps to in the long run, whatever the order of years.

        Nothing is simulated. Normal variables, which have no bounds, and density dependence are refused.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        pandas.DataFrame
            A row for each class, with its ``lower`` and ``upper`` bound, rounded outward to a millionth.
        """
        margin = self._labels.margin(by)
        limits = bounds.share_bounds(self._demography, margin.codes)
        return pd.DataFrame(np.column_stack(limits), margin.index, ["lower", "upper"])

    def reproductive_value(self, *by: str) -> Fluctuations:
        """Follow reproductive value through the run.

        It depends on the years to come, so the end of the run is left out, as well as the burn-in.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        Fluctuations
            The mean value of the individuals in each class, scaled so that each year's mean over all is 1.
        """
        return fluctuations.value_series(self._demography, by)

    def growth(self) -> Fluctuations:
        """Follow the yearly growth in numbers through the run.

        Returns
        -------
        Fluctuations
            The one series ``log_growth``, which is log(N_{t+1} / N_t).
        """
        return fluctuations.growth_series(self._demography)

    def numbers(self) -> Fluctuations:
        """Follow the numbers of a density-dependent population through the run.

        Returns
        -------
        Fluctuations
            The ``population`` and each of the model's totals, at the start of each year.
        """
        return fluctuations.number_series(self._demography)

    def lyapunov(self) -> pd.DataFrame:
        """Estimate the first two Lyapunov exponents. Differences in starting structure fade as exp(-gap t).

        Returns
        -------
        pandas.DataFrame
            The rows "first", "second" and "gap", with ``estimate`` and ``mc_se``.
        """
        return _table(self._metric("lyapunov"), "exponent")

    def variance_shares(self) -> pd.DataFrame:
        """Split the variance in yearly growth between changes in the rates and changes in the structure.

        Returns
        -------
        pandas.DataFrame
            The shares of "rates", "structure" and their "interaction", with ``estimate`` and ``mc_se``.
        """
        return _table(self._metric("variance_share"), "source")

    def small_noise(self) -> Approximation:
        """Find Tuljapurkar's small-noise approximation to lambda_s.

        Returns
        -------
        Approximation
            The approximation beside the simulated value, with its terms for each source of variation.
        """
        found = SmallNoise.of(self._demography)
        return Approximation(math.exp(found.log_growth_rate), self.lambda_s, found.by_source(), LinearStructure(found))

    def sensitivity(self, to: str = "parameters") -> pd.DataFrame:
        """Give the sensitivities of the stochastic growth rate, d lambda_s / d x.

        Parameters
        ----------
        to : {"parameters", "rates", "mean"}, default "parameters"
            What x is: each parameter, each vital rate, or the mean of each yearly parameter, random year effect and
            covariate.

        Returns
        -------
        pandas.DataFrame
            A row for each x, with ``estimate`` and ``mc_se``.
        """
        return _table(self._metric(f"stochastic_sensitivity(to={to!r})"), to)

    def elasticity(self, to: str = "paths") -> pd.DataFrame:
        """Give the elasticities of the stochastic growth rate, d log lambda_s / d log x.

        Parameters
        ----------
        to : {"paths", "rates", "parameters", "variability", "path_mean", "path_variability"}, default "paths"
            What x is. "variability" is the SD of each yearly parameter, random year effect and covariate. The last two
            split each path's elasticity between its mean kernel and its deviations from that.

        Returns
        -------
        pandas.DataFrame
            A row for each x, with ``estimate`` and ``mc_se``.
        """
        if to != "paths":
            return _table(self._metric(f"stochastic_elasticity(to={to!r})"), to)
        found = self._metric("elasticity")
        return _table({path: found[path] for path in self._demography.structure.description.paths}, to)

    def elasticity_by_state(self, *by: str, density: bool = False) -> pd.DataFrame:
        """Split each path's stochastic elasticity by the states that individuals are in.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.
        density : bool, default False
            Whether to divide by the width of each class, so that the result does not depend on the mesh.

        Returns
        -------
        pandas.DataFrame
            A row for each class, and a column for each path. Without ``density``, all the entries sum to 1.
        """
        margin, paths = self._labels.margin(by), list(self._demography.structure.description.paths)
        parts = margin.sum(sensitivity.by_path_and_cell(self._demography)) / (margin.widths if density else 1.0)
        return pd.DataFrame(parts.T, margin.index, pd.Index(paths, name="path"))

    def kernel_sensitivity(self) -> pd.DataFrame:
        """Give the sensitivity of lambda_s to each entry of the kernel, changed alike in every year.

        Returns
        -------
        pandas.DataFrame
            A column for each cell now, and a row for each cell next year. The limit is 2,500 cells.
        """
        matrix = sensitivity.by_entry(self._demography, None)
        return self._labelled(matrix * math.exp(self._demography.run.log_growth_rate().estimate))

    def kernel_elasticity(self, path: str | None = None) -> pd.DataFrame:
        """Give the elasticity of lambda_s to each entry of the kernel.

        Parameters
        ----------
        path : str, optional
            The one path whose part is wanted; by default all are summed.

        Returns
        -------
        pandas.DataFrame
            A column for each cell now, and a row for each cell next year. The limit is 2,500 cells.
        """
        paths = list(self._demography.structure.description.paths)
        if path is not None and path not in paths:
            raise ModelError(f"path: there is no path {path!r}. {suggest(path, paths, 'paths')}")
        chosen = range(len(paths)) if path is None else [paths.index(path)]
        return self._labelled(sensitivity.by_entry(self._demography, chosen))

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        margin = self._labels.margin()
        return pd.DataFrame(margin.sum(margin.sum(matrix).T).T, margin.index, margin.index)

    def summary(self) -> pd.DataFrame:
        """Tabulate the growth rates or, under density dependence, the mean and SD of numbers.

        Returns
        -------
        pandas.DataFrame
            A row for each of these metrics that exists for the model, with ``estimate``, ``mc_se`` and ``meaning``.
        """
        meanings = _RESIDENT_MEANINGS if self._demography.density_dependent else _MEANINGS
        found = {}
        for name in meanings:
            with contextlib.suppress(AnalysisError), collect():
                (found[name],) = self._metric(name).values()
        return _table(found, "metric").assign(meaning=[meanings[name] for name in found])

    def _blocks(self) -> Sequence[Block]:
        table = self.summary()
        how = f"{self.environment} The run has {self.years:,} years, with seed {self._demography.seed}."
        if self._demography.constant:
            how = "The environment is constant, so these are the deterministic results."
        lost = ["The population is certain to die out."] * bool(table["estimate"].iloc[:1].eq(0).any())
        return ["The long run", how, *lost, table]


@dataclass(frozen=True, repr=False, eq=False)
class Approximation(Result):
    """The small-noise approximation to lambda_s and to the structure. ``LongRun.small_noise`` makes one.

    Attributes
    ----------
    lambda_s : float
        The approximation.
    simulated : Estimate
        The stochastic growth rate of the long run, for comparison.
    """

    lambda_s: float
    simulated: Estimate
    _terms: Mapping[str, tuple[float, float]]
    _linear: LinearStructure

    @property
    def terms(self) -> pd.DataFrame:
        """What each source of variation adds to log lambda of the mean kernel.

        There is a row for each source and one for their "interaction". ``variance`` is the effect of its variance, and
        ``serial`` that of the order of years.
        """
        return pd.DataFrame(
            list(self._terms.values()), pd.Index(list(self._terms), name="source"), ["variance", "serial"]
        )

    def structure(self, *by: str) -> pd.DataFrame:
        """Approximate the mean and the variance of the share of individuals in each class.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        pandas.DataFrame
            A row for each class, with its ``stable`` share under the mean kernel, its ``mean`` and its ``variance``.
        """
        margin, stable = self._labels.margin(by), self._linear.noise.mean.stable_structure
        columns = [margin.sum(stable), margin.sum(self._linear.mean), self._linear.variance(margin)]
        return pd.DataFrame(np.column_stack(columns), margin.index, ["stable", "mean", "variance"])

    def spectrum(self, *by: str) -> pd.DataFrame:
        """Approximate the one-sided power spectrum of the share in each class. Its area is the variance.

        Parameters
        ----------
        *by : str
            The states to group the cells by; "stage" counts as one. With none, each cell is a class of its own.

        Returns
        -------
        pandas.DataFrame
            A row for each frequency from 0 to 0.5 cycles a year, in steps of 1/128, and a column for each class.
        """
        margin = self._labels.margin(by)
        return pd.DataFrame(self._linear.spectrum(margin), pd.Index(FREQUENCIES, name="frequency"), margin.index)

    def second_exponent(self) -> float:
        """Approximate the second Lyapunov exponent, for independent years.

        Returns
        -------
        float
            The exponent. ``LongRun.lyapunov`` simulates it.
        """
        return self._linear.second_exponent()

    @property
    def _labels(self) -> Labels:
        return labels_of(self._linear.noise.mean)

    def _blocks(self) -> Sequence[Block]:
        return [
            "Small-noise approximation",
            f"lambda_s is about {self.lambda_s:.6g}. Simulated, it is {self.simulated.estimate:.6g}, with a Monte "
            f"Carlo error of {self.simulated.mc_se:.2g}. The terms add to log lambda of the mean kernel:",
            self.terms,
        ]


@dataclass(frozen=True, repr=False, eq=False)
class StochasticLtre(Plottable):
    """A stochastic life table response experiment: why another fit's log lambda_s differs from this one's.

    ``Fit.stochastic_ltre`` makes one.

    Examples
    --------
    >>> fit.stochastic_ltre(fit.replace(scale={"survival": 0.95})).contributions
    """

    _log_rates: tuple[float, float]
    _parts: Mapping[str, float]

    @property
    def growth_rates(self) -> pd.Series:
        """The stochastic growth rate of the "reference" fit and of the "other"."""
        return pd.Series(map(math.exp, self._log_rates), ["reference", "other"], name="lambda_s")

    @property
    def contributions(self) -> pd.Series:
        """The contribution of each source. They sum to the other's log lambda_s less the reference's.

        "environment" is the effect of any difference in the years, covariates or mesh, and "remainder" is the error of
        the integration.
        """
        return pd.Series(self._parts, name="contribution").rename_axis("source")

    def _blocks(self) -> Sequence[Block]:
        reference, other = self._log_rates
        return [
            "Stochastic life table response experiment",
            f"Log lambda_s goes from {reference:.6g} to {other:.6g}, a change of {other - reference:+.6g}.",
            self.contributions.to_frame(),
        ]
