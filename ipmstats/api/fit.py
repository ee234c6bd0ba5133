"""The public ``Fit``. Each method checks its arguments, calls down, and wraps the answer.

A module that only one kind of analysis needs is imported in the method, so that a command starts quickly.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy.typing as npt
import pandas as pd

from ipmstats.analysis.eviction import Eviction, report_eviction
from ipmstats.api.comparison import RateComparison
from ipmstats.api.draws import Draws, Posterior
from ipmstats.api.metrics import MetricLike, Metrics, checked_metrics, named_metric
from ipmstats.api.model import Model, TableLike, model_of
from ipmstats.census.results import Census
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, ModelError, Notice, collect
from ipmstats.fitted.candidates import compare
from ipmstats.fitted.changes import changed
from ipmstats.fitted.convergence import convergence, mesh_table
from ipmstats.fitted.evaluate import all_parts, reported_estimates
from ipmstats.fitted.prediction import predict
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.keys import as_integer
from ipmstats.progress import shows_waits
from ipmstats.rates.results import EstimateFit, RateFit, public_rates
from ipmstats.results import Block, Estimate, Plottable, unwrap
from ipmstats.uncertainty import delta, saving
from ipmstats.uncertainty.bootstrap.run import bootstrap
from ipmstats.uncertainty.external import imported_draws, is_arviz_data
from ipmstats.uncertainty.intervals import Intervals, check_level
from ipmstats.uncertainty.normal import normal_draws
from ipmstats.uncertainty.workers import Workers

if TYPE_CHECKING:
    from ipmstats.analysis.deterministic.kernel import Kernel
    from ipmstats.analysis.deterministic.life_history import LifeHistory
    from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre
    from ipmstats.analysis.deterministic.projection import Equilibrium, Projection
    from ipmstats.analysis.deterministic.what_if import Solution, Sweep
    from ipmstats.analysis.evolution.landscapes import EssByYear, Invasibility, Landscape
    from ipmstats.analysis.evolution.locus import OneLocus
    from ipmstats.analysis.evolution.results import Ess
    from ipmstats.analysis.stochastic.forecast import Extinction, Forecast
    from ipmstats.analysis.stochastic.long_run import LongRun, StochasticLtre
    from ipmstats.fitted.audit import Audit
    from ipmstats.fitted.evolution import Bounds, Names, Strategy


@shows_waits
@dataclass(frozen=True, repr=False, eq=False)
class Fit(Plottable):
    """A model with its rates fitted: a fixed structure and one named parameter vector.

    ``Model.fit`` makes one, and ``ipmstats.load`` opens a saved one. It cannot be changed: ``replace`` gives another.

    Examples
    --------
    >>> fit = ipm.Model.from_file(ipm.datasets.example("perennial")).fit()
    >>> fit.evaluate("lambda_s")
    >>> fit.bootstrap(200).evaluate("lambda_s")
    """

    _scenario: Scenario

    def _unwrap(self) -> Scenario:
        return self._scenario

    # What was fitted

    @property
    def model(self) -> Model:
        """The model, with any sections that a what-if has changed."""
        fitted = self._scenario.fitted
        return model_of(fitted.dependencies, fitted.source.model_folder if fitted.source else None)

    @property
    def census(self) -> Census:
        """The tidy tables, and what became of the rows of each file."""
        fitted = self._scenario.fitted
        return Census(fitted.require_census(), {name: totals.table for name, totals in fitted.totals.items()})

    @property
    def rates(self) -> Mapping[str, RateFit | EstimateFit]:
        """Each rate that was fitted or estimated, by name."""
        if self._scenario.draw is not None:
            raise AnalysisError(
                "fit.rates holds the fits to the real data, which are the same in every draw. "
                "For a draw's own values use fit.parameters or fit.predict(...)."
            )
        return MappingProxyType(public_rates(self._scenario.fitted.rates))

    @property
    def parameters(self) -> pd.Series:
        """The parameter vector, by name."""
        names = pd.Index(self._scenario.fitted.vital.layout.names, name="parameter")
        return pd.Series(self._scenario.vector, names, name="value", copy=True)

    @property
    def years(self) -> tuple[str, ...]:
        """The labels of the year types."""
        return self._scenario.fitted.vital.years

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings of reading the census and fitting the rates."""
        return self._scenario.fitted.warnings

    @property
    def mesh(self) -> pd.DataFrame:
        """Each trait's limits, points, rule and handling of eviction, whether given or chosen."""
        return mesh_table(self._scenario.fitted)

    def summary(self) -> pd.DataFrame:
        """Tabulate the rates that came from data.

        Returns
        -------
        pandas.DataFrame
            A row for each, with its model, n, k, log-likelihood and AIC.
        """
        return self._scenario.fitted.summary()

    def predict(self, rate: str, /, *, year: object = None, **values: npt.ArrayLike) -> pd.Series:
        """Give a rate's mean as the kernel sees it.

        Parameters
        ----------
        rate : str
            A rate, or one parameter of its distribution, such as "growth.sigma". "survival.detection" is the chance of
            being seen, where that is fitted.
        year : optional
            A year type; by default the mean over them. For detection it is the year of the sighting, and by default
            a random year effect is 0.
        **values
            A value or several for each state, covariate and total that the rate uses.

        Returns
        -------
        pandas.Series
            The mean at every combination of the values.

        Examples
        --------
        >>> fit.predict("survival", size=[1, 2, 3], year=2014)
        """
        return predict(self._scenario, rate, year, values)

    def evaluate(self, *metrics: MetricLike, seed: int | None = None, years: int | None = None) -> Metrics:
        """Work out metrics at this fit's parameters.

        Parameters
        ----------
        *metrics : str or callable
            Names such as "lambda_s", "elasticity.births" or "lifespan(year=2014).mean", which the manual's page on the
            API lists; or functions of a fit that give a number or labelled numbers. With none, those that apply of
            lambda, lambda_s, R0, elasticity, population and the model's own.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Metrics
            The values by name.

        Examples
        --------
        >>> fit.evaluate("lambda", "lambda_s", lambda fit: fit.predict("survival", size=2))
        """
        asked = checked_metrics(self, metrics)
        with collect(forward=True) as notices:
            values = all_parts(reported_estimates(self._scenario.with_run(seed, years), asked))
        return Metrics(values, tuple(notices))

    def replace(
        self,
        *,
        parameters: Mapping[str, object] | None = None,
        scale: Mapping[str, float] | None = None,
        shift: Mapping[str, float] | None = None,
        **sections: Any,
    ) -> Self:
        """Make a what-if. Every analysis, and every source of draws, carries it through.

        Parameters
        ----------
        parameters : dict, optional
            New values of parameters, by name. Each is then the same in every draw.
        scale : dict, optional
            Factors on parameters, on rates ("survival"), or on one parameter of a rate's distribution
            ("growth.sigma").
        shift : dict, optional
            Amounts to add to parameters, by name. Each keeps its uncertainty, and its correlation with the others.
        **sections
            Changes to the model, as in ``Model.replace``: ``covariates``, ``environment``, ``rates`` and so on.
            Only rates that change are fitted again.

        Returns
        -------
        Fit
            Another fit.

        Examples
        --------
        >>> fit.replace(scale={"survival": 0.9}).evaluate("lambda_s")
        """
        return type(self)(changed(self._scenario, parameters=parameters, scale=scale, shift=shift, **sections))

    # Checking and comparing

    def check(self) -> Audit:
        """Audit the data and the model, without a long run.

        Returns
        -------
        Audit
            The tables and warnings that ``ipmstats check`` prints.
        """
        from ipmstats.fitted.audit import audit

        return audit(self._scenario)

    def eviction(self) -> Eviction:
        """Find what falls beyond the mesh.

        Returns
        -------
        Eviction
            The shares lost, by size, and lambda under each way of handling them.
        """
        return report_eviction(self._scenario.demography().mean_kernel)

    def convergence(self, *metrics: MetricLike, seed: int | None = None, years: int | None = None) -> pd.DataFrame:
        """Work out metrics as each mesh is refined and widened, latent states get more nodes, and the last age rises.

        Parameters
        ----------
        *metrics : str or callable
            As in ``evaluate``; by default lambda or, under density dependence, the population.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        pandas.DataFrame
            A row for each change. ``change`` is the greatest relative change in it, and one above 0.1% from the mesh
            is also a warning.
        """
        return convergence(self._scenario.with_run(seed, years), checked_metrics(self, metrics))

    def compare(
        self,
        rate: str,
        *,
        candidates: Sequence[Mapping[str, Any] | str] | None = None,
        submodels: bool = False,
        smooths: bool = False,
        metrics: Sequence[MetricLike] | MetricLike = (),
        seed: int | None = None,
    ) -> RateComparison:
        """Compare a fitted rate with other regressions by AIC, on the same rows and the same scale of response.

        Parameters
        ----------
        rate : str
            The rate's name.
        candidates : list, optional
            Formulas, or dicts of keys that override the rate's. By default, the candidates in the model.
        submodels : bool, default False
            Compare it with every submodel of its formula that respects marginality.
        smooths : bool, default False
            Add candidates with a smooth in place of each line or polynomial, and a line in place of each smooth.
        metrics : str, callable or list, optional
            Metrics to show beside each candidate.
        seed : int, optional
            The seed of their sequence of years.

        Returns
        -------
        RateComparison
            The candidates, best first.

        Examples
        --------
        >>> fit.compare("growth", candidates=["~ size + I(size**2)", {"sigma": "~ size"}], metrics="lambda")
        """
        asked = checked_metrics(self, metrics)
        return RateComparison(compare(self._scenario.with_run(seed), rate, candidates, submodels, smooths, asked), self)

    # A constant environment

    def kernel(self, year: object = None) -> Kernel:
        """Build a kernel. Under density dependence it is at the equilibrium, or else at the totals' long-run means.

        Parameters
        ----------
        year : optional
            A year type; by default the mean over them.

        Returns
        -------
        Kernel
            With its growth rate, stable structure, sensitivities and pictures.
        """
        from ipmstats.fitted import deterministic

        return deterministic.kernel(self._scenario, year)

    def project(self, start: object, *, years: int = 20, year: object = None) -> Projection:
        """Project expected numbers under one kernel, with density dependence if there is any.

        Parameters
        ----------
        start : number, str, DataFrame, Series or dict
            A number at the stable structure, "observed" for the last census, a DataFrame with a row for each
            individual, a Series of numbers by stage or state, a dict of numbers by stage, or a start as in
            ``life_history``.
        years : int, default 20
            How far to project.
        year : optional
            The year type whose kernel is used; by default the mean kernel.

        Returns
        -------
        Projection
            The numbers and structure in each year.
        """
        from ipmstats.fitted import deterministic

        return deterministic.project(self._scenario, start, as_integer(years, "years", least=1), year)

    def life_history(
        self, *, start: object = "recruits", events: Sequence[str] | None = None, year: object = None
    ) -> LifeHistory:
        """Follow a cohort through life.

        Parameters
        ----------
        start : str or dict, default "recruits"
            "recruits", "stable", a stage, a dict of states such as ``{"size": 2.5}``, or any start of ``project``.
        events : sequence of str, optional
            The rates that are a yes or a no for the parent, such as flowering. By default they are those with a
            Bernoulli family and those that survival and birth paths share.
        year : optional
            The year type whose kernel is used; by default the mean kernel.

        Returns
        -------
        LifeHistory
            R0, generation times, lifespan, lifetime reproduction, maturity and passage times.
        """
        from ipmstats.fitted import deterministic

        return deterministic.life_history(self._scenario, start, events, year)

    def equilibrium(self, *, year: object = None) -> Equilibrium:
        """Find the equilibrium under density dependence.

        Parameters
        ----------
        year : optional
            The year type to hold constant, where years vary.

        Returns
        -------
        Equilibrium
            Its numbers and totals, and whether it is locally stable.
        """
        from ipmstats.fitted import deterministic

        return deterministic.equilibrium(self._scenario, year)

    def ltre(self, other: Fit | None = None, *, by: str = "rate") -> Ltre | YearLtre:
        """Split differences in lambda among their causes: a life table response experiment.

        Parameters
        ----------
        other : Fit, optional
            The fit to compare this one with. Without it, the year types are compared.
        by : {"rate", "parameter"}, default "rate"
            What the contributions belong to.

        Returns
        -------
        Ltre or YearLtre
            The contributions from this fit to ``other``, or across years.
        """
        from ipmstats.analysis.deterministic.contributions import across_years, between
        from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre

        if other is None:
            return YearLtre(*across_years(self._scenario.demography(), by), by)
        if not isinstance(other, Fit):
            raise ModelError(
                f"other: expected a fit, not {type(other).__name__}. Use model.fit(), or a what-if such as "
                "fit.replace(covariates={'site': 'wet'})."
            )
        return Ltre(between(self._scenario.demography(), unwrap(other).demography(), by), by)

    def sweep(
        self, name: str | Sequence[str], values: Iterable[object], *metrics: MetricLike, scale: bool = False
    ) -> Sweep:
        """Work out metrics with a parameter, rate or covariate at each of several values.

        Parameters
        ----------
        name : str or sequence of str
            What to change. Several names move together. A key of ``[environment]`` is named in full, as in
            "environment.catastrophes.fire.chance".
        values : iterable
            The values to try.
        *metrics : str or callable
            As in ``evaluate``.
        scale : bool, default False
            Multiply by each value, and do not set to it.

        Returns
        -------
        Sweep
            The metrics at each value.

        Examples
        --------
        >>> fit.sweep("survival", [0.8, 0.9, 1.0], "lambda_s", scale=True).plot()
        """
        from ipmstats.fitted import sweeps

        return sweeps.sweep(self._scenario, name, values, checked_metrics(self, metrics), scale)

    def by_level(self, covariate: str, *metrics: MetricLike) -> Sweep:
        """Work out metrics at each fitted level of a factor.

        Parameters
        ----------
        covariate : str
            A categorical covariate, a group with random effects, or the column of years.
        *metrics : str or callable
            As in ``evaluate``.

        Returns
        -------
        Sweep
            The metrics at each level that every rate has.
        """
        from ipmstats.fitted import sweeps

        return sweeps.by_level(self._scenario, covariate, checked_metrics(self, metrics))

    def solve(
        self,
        name: str | Sequence[str],
        *,
        target: float,
        metric: MetricLike = "lambda",
        scale: bool = False,
        bounds: tuple[float, float] | None = None,
    ) -> Solution[Self]:
        """Find the value of a parameter, rate or covariate at which a metric meets a target.

        Parameters
        ----------
        name : str or sequence of str
            What to change. Several names move together. A key of ``[environment]`` is named in full, as in
            "environment.catastrophes.fire.chance".
        target : float
            The value that the metric should have.
        metric : str or callable, default "lambda"
            A metric with one value.
        scale : bool, default False
            Find a factor on it, and not a value.
        bounds : (float, float), optional
            The limits of the search. Of several solutions it finds one near the present value.

        Returns
        -------
        Solution
            The value, and the what-if that has it.

        Examples
        --------
        >>> fit.solve("survival", target=1, scale=True)
        """
        from ipmstats.analysis.deterministic.what_if import Solution
        from ipmstats.fitted import sweeps

        root = sweeps.solve(self._scenario, name, target, checked_metrics(self, [metric])[0], scale, bounds)
        return Solution(root.value, type(self)(root.scenario), root.sentence)

    # A varying environment

    def stochastic(
        self, *, years: int | None = None, seed: int | None = None, precision: float | None = None
    ) -> LongRun:
        """Follow the population through a long sequence of years.

        Parameters
        ----------
        years : int, optional
            The length of the run; by default about 5,000 years.
        seed : int, optional
            The seed of the sequence of years.
        precision : float, optional
            Lengthen the run until the Monte Carlo error of lambda_s is below this.

        Returns
        -------
        LongRun
            Growth, fluctuations and sensitivities.
        """
        from ipmstats.fitted import stochastic

        return stochastic.long_run(self._scenario.with_run(seed, years), precision)

    def stochastic_ltre(self, other: Fit, *, years: int | None = None, seed: int | None = None) -> StochasticLtre:
        """Split the change in log lambda_s from this fit to another among rates, their means and their variability.

        Parameters
        ----------
        other : Fit
            The fit to compare this one with.
        years : int, optional
            The length of both runs; by default about 5,000 years.
        seed : int, optional
            The seed of their sequence of years.

        Returns
        -------
        StochasticLtre
            The contributions.
        """
        from ipmstats.fitted import stochastic

        if not isinstance(other, Fit):
            raise ModelError(f"other: expected a fit, such as fit.replace(...), not {type(other).__name__}.")
        return stochastic.stochastic_ltre(self._scenario.with_run(seed, years), unwrap(other))

    def forecast(
        self,
        start: object,
        *,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        of: str | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Forecast numbers, in replicates that each have years of their own.

        Parameters
        ----------
        start : number, str, DataFrame, Series or dict
            The starting population, as in ``project``.
        years : int
            How far to look ahead.
        method : {"simulation", "individuals"}, default "simulation"
            "individuals" adds demographic stochasticity.
        replicates : int, default 1000
            The number of futures.
        stages : str or sequence of str, optional
            The stages that are counted; by default all.
        of : str, optional
            What to forecast in place of numbers: an expression of the model's ``[totals]``, such as "old / young", or
            the name of one of its ``[metrics]``.
        seed : int, optional
            The seed of the futures.

        Returns
        -------
        Forecast
            The numbers in each replicate and year.
        """
        from ipmstats.analysis.stochastic.futures import ForecastOptions
        from ipmstats.fitted import stochastic

        scenario = self._scenario.with_run(seed)
        options = ForecastOptions.checked(scenario.demography(), years, method, replicates, stages, of)
        return stochastic.forecast(scenario, start, options)

    def extinction(
        self,
        start: object,
        *,
        threshold: float,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        seed: int | None = None,
    ) -> Extinction:
        """Give the risk, year by year, that numbers have fallen below a threshold.

        Parameters
        ----------
        start : number, str, DataFrame, Series or dict
            The starting population, as in ``project``.
        threshold : float
            The number below which the population counts as extinct.
        years : int
            How far to look ahead.
        method : {"simulation", "individuals", "diffusion"}, default "simulation"
            "individuals" adds demographic stochasticity, and "diffusion" is an approximation that simulates no futures.
        replicates : int, default 1000
            The number of futures.
        stages : str or sequence of str, optional
            The stages that are counted; by default all.
        seed : int, optional
            The seed of the futures.

        Returns
        -------
        Extinction
            The cumulative risk in each year.

        Examples
        --------
        >>> fit.extinction("observed", threshold=20, years=50).risk
        """
        from ipmstats.analysis.stochastic.futures import ForecastOptions
        from ipmstats.fitted import stochastic

        scenario = self._scenario.with_run(seed)
        options = ForecastOptions.checked(scenario.demography(), years, method, replicates, stages)
        return stochastic.extinction(scenario, start, threshold, options)

    def simulate(
        self,
        *,
        individuals: int = 500,
        years: int | None = None,
        sequence: Sequence[object] | None = None,
        start: str = "stable",
        confined: bool = False,
        first_year: int = 1,
        seed: int = DEFAULT_SEED,
        detection: bool = True,
    ) -> pd.DataFrame:
        """Simulate a census by following each individual through the rates.

        Each rate with a distribution is drawn and recorded as a column. Counted propagules each establish by chance.
        Where the model gives only a mean number of offspring, the number is Poisson.

        Parameters
        ----------
        individuals : int, default 500
            The number at the first census.
        years : int, optional
            The number of intervals, drawn from the environment; by default 10. There is one census more.
        sequence : sequence, optional
            The year type of each interval, in place of ``years``.
        start : {"stable", "recruits"}, default "stable"
            The structure at the first census.
        confined : bool, default False
            Apply the mesh's handling of eviction. Otherwise individuals may grow past it.
        first_year : int, default 1
            The number of the first census.
        seed : int, default 1
            The seed of the simulation.
        detection : bool, default True
            Where survival has ``detection``, give only the rows that would be seen, without their fates.

        Returns
        -------
        pandas.DataFrame
            The census in long format.
        """
        from ipmstats.fitted.simulation import simulate

        return simulate(self._scenario, individuals, years, sequence, start, confined, first_year, seed, detection)

    # Evolution

    def ess(
        self,
        parameters: Names = None,
        *,
        bounds: Bounds = None,
        start: Strategy | None = None,
        seed: int | None = None,
        years: int | None = None,
    ) -> Ess[Self]:
        """Search for the evolutionarily stable strategy, which no mutant can invade.

        Parameters
        ----------
        parameters : str or sequence of str, optional
            The parameters that evolve; by default those of ``[evolution]``.
        bounds : dict, optional
            The lower and upper limit of each; by default those of ``[evolution]``.
        start : dict or Series, optional
            A strategy to search from, besides the estimate.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Ess
            The strategy, with a verdict on it.
        """
        from ipmstats.fitted import evolution

        scenario = self._scenario.with_run(seed, years)
        return evolution.ess(scenario, type(self)(scenario), parameters, bounds, start)

    def invasion_fitness(
        self, mutant: Strategy, resident: Strategy | None = None, *, seed: int | None = None, years: int | None = None
    ) -> Estimate:
        """Give the log growth rate of a rare mutant, less the resident's.

        Parameters
        ----------
        mutant : dict or Series
            How the mutant's parameters differ from the resident's.
        resident : dict or Series, optional
            How the resident's differ from this fit's.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Estimate
            The mutant invades if this is above 0.
        """
        from ipmstats.fitted import evolution

        return evolution.invasion_fitness(self._scenario.with_run(seed, years), mutant, _or_unchanged(resident))

    def selection_gradient(
        self, parameters: Names = None, *, seed: int | None = None, years: int | None = None
    ) -> Metrics:
        """Differentiate invasion fitness by each parameter of the mutant, with this fit as the resident.

        Parameters
        ----------
        parameters : str or sequence of str, optional
            By default those of ``[evolution]``.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Metrics
            The derivative by each parameter.
        """
        from ipmstats.fitted import evolution

        with collect(forward=True) as notices:
            gradient = evolution.selection_gradient(self._scenario.with_run(seed, years), parameters)
        return Metrics(gradient, tuple(notices))

    def fitness_landscape(
        self,
        values: Mapping[str, npt.ArrayLike],
        *,
        resident: Strategy | None = None,
        seed: int | None = None,
        years: int | None = None,
    ) -> Landscape:
        """Give the invasion fitness of a range of mutants.

        Parameters
        ----------
        values : dict
            The values to try of one or two parameters.
        resident : dict or Series, optional
            How the resident differs from this fit.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Landscape
            The fitness at every combination of the values.
        """
        from ipmstats.fitted import evolution

        return evolution.fitness_landscape(self._scenario.with_run(seed, years), values, _or_unchanged(resident))

    def pairwise_invasibility(
        self, parameter: str, values: npt.ArrayLike, *, seed: int | None = None, years: int | None = None
    ) -> Invasibility:
        """Give the invasion fitness of each of a parameter's values against each as the resident.

        Parameters
        ----------
        parameter : str
            The parameter that evolves.
        values : array_like
            Its values.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Invasibility
            The table behind a pairwise invasibility plot.
        """
        from ipmstats.fitted import evolution

        return evolution.pairwise_invasibility(self._scenario.with_run(seed, years), parameter, values)

    def ess_by_year(
        self, parameters: Names = None, *, bounds: Bounds = None, metrics: str | Sequence[str] = ()
    ) -> EssByYear:
        """Find the ESS and the selection gradient with each year type as a constant environment.

        Parameters
        ----------
        parameters : str or sequence of str, optional
            The parameters that evolve; by default those of ``[evolution]``.
        bounds : dict, optional
            The lower and upper limit of each.
        metrics : str or sequence of str, optional
            Named metrics to give for each year too.

        Returns
        -------
        EssByYear
            A row for each year type.
        """
        from ipmstats.fitted import evolution

        named = [named_metric(self._scenario, name) for name in ([metrics] if isinstance(metrics, str) else metrics)]
        return evolution.ess_by_year(self._scenario, parameters, bounds, named)

    def one_locus(
        self,
        genotypes: Mapping[str, Strategy],
        *,
        clonal: str | Sequence[str] = (),
        seed: int | None = None,
        years: int | None = None,
    ) -> OneLocus:
        """Find whether each of two alleles invades the other, and so whether a polymorphism is protected.

        Parameters
        ----------
        genotypes : dict
            How each of "AA", "Aa" and "aa" differs from this fit.
        clonal : str or sequence of str, optional
            The birth paths whose offspring have their parent's genotype.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        OneLocus
            Each allele's growth rate when rare.
        """
        from ipmstats.fitted import evolution

        paths = [clonal] if isinstance(clonal, str) else clonal
        return evolution.one_locus(self._scenario.with_run(seed, years), genotypes, paths)

    # Uncertainty

    def bootstrap(
        self,
        n: int = 1000,
        *,
        by: str | Mapping[str, str] | None = None,
        strata: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
        reselect: bool | str | Sequence[str] = False,
        seed: int = DEFAULT_SEED,
        jobs: int = 1,
        cluster: object = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Draws:
        """Resample the census, and fit every rate to each resample.

        Parameters
        ----------
        n : int, default 1000
            The number of bootstrap replicates.
        by : str or dict, optional
            "individual", "row", "year", "year+individual", "parametric" or a column such as "plot"; or a dict of those
            by table, where "fixed" is allowed too. The default is by individual or, in a table without ids, by row
            within year.
        strata : str, sequence of str or dict, optional
            Columns within whose levels to resample, or a dict of them by table.
        reselect : bool, str or sequence of str, default False
            Repeat the choice by AIC among the candidates of every rate, or of those named, in each replicate.
        seed : int, default 1
            The seed of the resamples, and of the years of long runs.
        jobs : int, default 1
            The number of processes, or -1 for one on each core. Results do not depend on it.
        cluster : str or dask.distributed.Client, optional
            A Dask scheduler to run on.
        checkpoint : str or path, optional
            A folder that keeps finished batches, so that the same call resumes after an interruption.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        Draws
            A parameter vector for each replicate.

        Examples
        --------
        >>> fit.bootstrap(200, by="year").evaluate("lambda_s")
        """
        seed, workers = as_integer(seed, "seed", least=0), Workers(jobs, cluster, progress)
        draws = bootstrap(
            self._scenario, n, seed, workers, by=by, strata=strata, reselect=reselect, checkpoint=checkpoint
        )
        return Draws(self, draws)

    def normal_draws(self, n: int = 1000, *, seed: int = DEFAULT_SEED) -> Draws:
        """Draw each regression from the normal approximation to its likelihood, independently of the others.

        Rates of the ``estimate`` kind vary by the Bayesian bootstrap.

        Parameters
        ----------
        n : int, default 1000
            The number of draws.
        seed : int, default 1
            The seed of the draws, and of the years of long runs.

        Returns
        -------
        Draws
            The parameter vectors.
        """
        return Draws(self, normal_draws(self._scenario, n, as_integer(seed, "seed", least=0)))

    def draws_from(
        self,
        table: TableLike | Mapping[str, TableLike] | Any,
        *,
        names: Mapping[str, str] | None = None,
        seed: int = DEFAULT_SEED,
    ) -> Draws:
        """Take draws that were made elsewhere.

        Parameters
        ----------
        table : DataFrame, path, dict or ArviZ data
            A DataFrame or CSV file with a column for each parameter, or a dict of them by rate. In a table for one
            rate, the names that brms gives are understood. ArviZ data are those sampled from ``pymc_model``.
        names : dict, optional
            The parameter that each column stands for, where their names differ. A name without a term, such as
            "growth.sigma", stands for a constant parameter on its natural scale.
        seed : int, default 1
            The seed of the years of long runs.

        Returns
        -------
        Draws
            The parameter vectors. Rates that no table mentions stay at their estimates. ArviZ data give a
            ``Posterior``, in which rates of the ``estimate`` kind vary as they do in ``posterior``.
        """
        seed = as_integer(seed, "seed", least=0)
        if is_arviz_data(table):
            from ipmstats.uncertainty.posterior import run

            return Posterior(self, *run.take_back(self._scenario, table, names, seed))
        return Draws(self, imported_draws(self._scenario, table, names, seed))

    def delta_method(
        self, *metrics: MetricLike, level: float = 0.95, seed: int | None = None, years: int | None = None
    ) -> Intervals:
        """Give standard errors sqrt(g' V g), from each metric's gradient g and the rates' covariance V.

        Parameters
        ----------
        *metrics : str or callable
            As in ``evaluate``.
        level : float, default 0.95
            The confidence level.
        seed : int, optional
            The seed of the sequence of years; by default 1.
        years : int, optional
            The length of a long run, at least 100; by default about 5,000 years.

        Returns
        -------
        Intervals
            Normal intervals about the estimates.
        """
        return delta.intervals(self._scenario.with_run(seed, years), checked_metrics(self, metrics), check_level(level))

    def priors(self, priors: Mapping[str, Mapping[str, float]] | None = None) -> pd.Series:
        """Describe the priors that ``posterior`` would use.

        Parameters
        ----------
        priors : dict, optional
            As in ``posterior``.

        Returns
        -------
        pandas.Series
            Each parameter's prior, in words.
        """
        from ipmstats.uncertainty.posterior import run

        return run.priors_in_words(self._scenario.fitted, priors)

    def prior_check(
        self, rate: str, *, priors: Mapping[str, Mapping[str, float]] | None = None, seed: int = DEFAULT_SEED
    ) -> pd.DataFrame:
        """Set a rate's data beside data simulated from its priors.

        Parameters
        ----------
        rate : str
            A fitted rate.
        priors : dict, optional
            As in ``posterior``.
        seed : int, default 1
            The seed of the simulations.

        Returns
        -------
        pandas.DataFrame
            A row for each statistic, observed and simulated.
        """
        from ipmstats.uncertainty.posterior import run

        return run.prior_check(self._scenario.fitted, rate, priors, as_integer(seed, "seed", least=0))

    def posterior(
        self,
        n: int = 1000,
        *,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        chains: int = 4,
        tune: int = 500,
        target_accept: float = 0.9,
        seed: int = DEFAULT_SEED,
        jobs: int = 1,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample every regression with NUTS. Rates of the ``estimate`` kind vary by the Bayesian bootstrap.

        Parameters
        ----------
        n : int, default 1000
            The number of draws. Each chain has at least 500, which are thinned to this many in all. Chains
            that have not mixed are run on, to at most 8 times their length.
        priors : dict, optional
            Priors in place of the defaults, by parameter, as in
            ``{"survival.size": {"mean": 0, "sd": 1}, "survival.sd(year)": {"scale": 0.5}}``.
        chains : int, default 4
            The number of chains.
        tune : int, default 500
            The steps of warm-up in each chain.
        target_accept : float, default 0.9
            The sampler's target rate of acceptance. Raise it if there are divergences.
        seed : int, default 1
            The seed of the chains, and of the years of long runs.
        jobs : int, default 1
            The number of chains that run at once, or -1 for one on each core.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        Posterior
            The draws, with the sampler's diagnostics.
        """
        from ipmstats.uncertainty.posterior import run

        seed, workers = as_integer(seed, "seed", least=0), Workers(jobs, None, progress)
        sampled = run.sample(
            self._scenario, n, seed, workers, priors=priors, chains=chains, tune=tune, target_accept=target_accept
        )
        return Posterior(self, *sampled)

    def pymc_model(self, *, priors: Mapping[str, Mapping[str, float]] | None = None, merge_rows: bool = False) -> Any:
        """Give the regressions as a PyMC model, to draw, extend and sample. ``draws_from`` takes its draws back.

        Parameters
        ----------
        priors : dict, optional
            As in ``posterior``.
        merge_rows : bool, default False
            Make each likelihood a potential over merged rows, in place of an observed variable. That is quicker to
            sample if many rows are alike, but PyMC can then give no predictive draws or log-likelihood of a row.

        Returns
        -------
        pymc.Model
            It has the posterior that ``posterior`` samples, and its variables have the parameters' names.
        """
        from ipmstats.uncertainty.posterior.pymc_model import pymc_model
        from ipmstats.uncertainty.posterior.targets import targets_of

        return pymc_model(targets_of(self._scenario.require_estimate(), priors), merge_rows=merge_rows)

    # Files

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit to one file, without the census.

        Parameters
        ----------
        path : str or path
            The file to write. ``ipmstats.load`` opens it.
        overwrite : bool, default False
            Replace the file if it exists.
        """
        saving.save(path, self._scenario, None, overwrite=overwrite)

    def report(
        self, folder: str | os.PathLike[str], *metrics: MetricLike, draws: Draws | None = None, overwrite: bool = False
    ) -> Path:
        """Write one HTML report, with its tables as CSV, its figures and the saved fit.

        Parameters
        ----------
        folder : str or path
            Where to write it.
        *metrics : str or callable
            As in ``evaluate``.
        draws : Draws, optional
            Draws of this fit, which give the metrics intervals.
        overwrite : bool, default False
            Replace the results of another run in the folder.

        Returns
        -------
        pathlib.Path
            The page.
        """
        from ipmstats.api.outcome import outcome_of
        from ipmstats.report.folder import claim_folder, write_report

        if draws is not None and not isinstance(draws, Draws):
            raise ModelError(f"draws: expected draws of this fit, such as fit.bootstrap() gives, not {draws!r}.")
        ours, theirs = self._scenario, unwrap(self if draws is None else draws.fit)
        if (ours.fitted, ours.what_if) != (theirs.fitted, theirs.what_if):
            raise ModelError("draws: these are of another fit. Use draws.fit.report(...), or draws.replace(...).")
        scenario = ours.with_run(None if draws is None else draws.seed)
        claim_folder(Path(folder), scenario, draws.method if draws else None, overwrite=overwrite)
        return write_report(Path(folder), outcome_of(type(self)(scenario), draws, metrics))

    def _blocks(self) -> Sequence[Block]:
        scenario = self._scenario
        return [
            f"Fit: {self.model.name}",
            *([self.summary()] if scenario.fitted.rates else []),
            *([f"What-if: {scenario.what_if}"] if scenario.what_if else []),
            *(f"Warning {notice}" for notice in self.warnings),
        ]


def _or_unchanged(resident: Strategy | None) -> Strategy:
    return {} if resident is None else resident
