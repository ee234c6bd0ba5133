"""The public ``Draws`` and ``Posterior``."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ipmstats.api.metrics import MetricLike, checked_metrics
from ipmstats.errors import Notice, repeat
from ipmstats.model.keys import Section, as_integer
from ipmstats.progress import shows_waits
from ipmstats.results import Block, Plottable, unwrap
from ipmstats.uncertainty import evaluation, saving
from ipmstats.uncertainty.apportion import apportion
from ipmstats.uncertainty.batches import tally
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.intervals import KINDS, Intervals, check_level
from ipmstats.uncertainty.workers import Workers

if TYPE_CHECKING:
    from ipmstats.analysis.stochastic.forecast import Forecast
    from ipmstats.api.fit import Fit
    from ipmstats.uncertainty.posterior.chains import Chains


@shows_waits
@dataclass(frozen=True, repr=False, eq=False)
class Draws(Plottable):
    """Many parameter vectors for one fit, from which any metric gets an interval.

    ``Fit.bootstrap``, ``Fit.normal_draws``, ``Fit.posterior`` and ``Fit.draws_from`` make them.

    Attributes
    ----------
    fit : Fit
        The fit that these are draws of.

    Examples
    --------
    >>> draws = fit.bootstrap(200)
    >>> draws.evaluate("lambda_s", "R0")
    """

    fit: Fit
    _draws: DrawSet

    def _unwrap(self) -> DrawSet:
        return self._draws

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def method(self) -> str:
        """The source of the draws: "bootstrap", "normal", "posterior" or "imported"."""
        return self._draws.method

    @property
    def seed(self) -> int:
        """The seed of the draws, and of the years that every draw sees."""
        return self._draws.seed

    @property
    def covers(self) -> str:
        """Which uncertainty the draws carry, in words."""
        return self._draws.covers

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings from making the draws."""
        return self._draws.warnings

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each draw. It is NaN for a replicate that failed, and for what a resample cannot estimate."""
        return self._draws.parameters

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parameters that are the same in every draw."""
        return self._draws.fixed

    @property
    def failures(self) -> pd.DataFrame:
        """The number of replicates that failed, by rate and cause, with the first one's message."""
        return tally(self._draws.failures, "rate")

    @property
    def choices(self) -> pd.DataFrame:
        """With ``reselect``, the candidate that each replicate chose for each rate."""
        return self._draws.choices

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Each parameter's estimate, standard error and percentile interval.
        """
        return self._draws.summary(check_level(level))

    def evaluate(
        self,
        *metrics: MetricLike,
        level: float = 0.95,
        interval: str = "percentile",
        years: int | None = None,
        ranges: Mapping[str, tuple[float | None, float | None]] | None = None,
        jobs: int = 1,
        cluster: object = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Intervals:
        """Work out metrics in every draw, and give their intervals.

        Parameters
        ----------
        *metrics : str or callable
            Anything that ``Fit.evaluate`` takes. With none, the quick ones that apply.
        level : float, default 0.95
            The confidence level.
        interval : {"percentile", "bc", "bca"}, default "percentile"
            The last two correct a bootstrap for bias, and "bca" for skew too.
        years : int, optional
            The length of a long run. Every draw has the same sequence of years, from the draws' seed.
        ranges : dict, optional
            The limits of your own metrics, by name, as in ``{"survival": (0, 1)}``. Their overall intervals then
            stay within those, as the intervals of the package's metrics do.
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
        Intervals
            The estimates, their overall intervals and those from the draws, and each draw's values.
        """
        level, workers = check_level(level), Workers(jobs, cluster, progress)
        kind = Section("", {"interval": interval}).choice("interval", KINDS)
        asked = checked_metrics(self.fit, metrics)
        return evaluation.intervals(self._draws.with_run(years), asked, level, kind, workers, checkpoint, ranges)

    def forecast(
        self,
        start: object,
        *,
        years: int,
        method: str = "simulation",
        replicates: int = 1_000,
        stages: str | Sequence[str] | None = None,
        of: str | None = None,
        jobs: int = 1,
        cluster: object = None,
        progress: bool | None = None,
    ) -> Forecast:
        """Forecast numbers with the uncertainty of the parameters: each draw has an equal share of the futures.

        Parameters
        ----------
        start, years, method, replicates, stages, of
            As in ``Fit.forecast``.
        jobs : int, default 1
            The number of processes, or -1 for one on each core. Results do not depend on it.
        cluster : str or dask.distributed.Client, optional
            A Dask scheduler to run on.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        Forecast
            The numbers in each replicate and year.
        """
        from ipmstats.uncertainty.forecast import forecast

        workers = Workers(jobs, cluster, progress)
        return forecast(self._draws.with_run(), start, years, method, replicates, stages, of, workers)

    def replace(self, **changes: Any) -> Self:
        """Put the same draws under a what-if.

        Parameters
        ----------
        **changes
            As in ``Fit.replace``. No rate may need fitting anew.

        Returns
        -------
        Draws
            Their results pair with those of these draws, for ``Intervals.contrast``.
        """
        fit = self.fit.replace(**changes)
        draws = self._draws.under(unwrap(fit))
        repeat(notice for notice in draws.warnings if notice not in self.warnings)
        return dataclasses.replace(self, fit=fit, _draws=draws)

    def apportion(
        self,
        *metrics: MetricLike,
        by: str = "rate",
        jobs: int = 1,
        cluster: object = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Split each metric's variance into parts.

        Parameters
        ----------
        *metrics : str or callable
            As in ``evaluate``.
        by : {"rate", "source"}, default "rate"
            "rate" varies one rate at a time, which shows what to measure next. "source" gives the parts due to
            individuals, years and simulation, and runs a second bootstrap to do so.
        jobs : int, default 1
            The number of processes, or -1 for one on each core. Results do not depend on it.
        cluster : str or dask.distributed.Client, optional
            A Dask scheduler to run on.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            For each metric and part, the ``variance``, its root ``se``, and its ``share``.
        """
        by = Section("", {"by": by}).choice("by", ("rate", "source"))
        workers = Workers(jobs, cluster, progress)
        return apportion(self._draws.with_run(), checked_metrics(self.fit, metrics), by, workers)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws and their fit to one file, without the census.

        Parameters
        ----------
        path : str or path
            The file to write. ``ipmstats.load`` opens it.
        overwrite : bool, default False
            Replace the file if it exists.
        """
        saving.save(path, self._draws.scenario, self._draws, overwrite=overwrite)

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [f"{len(self):,} {self.method} draws: {self.fit.model.name}, seed {self.seed}"]
        blocks += [self.covers, self.summary()]
        blocks += ["The estimate is by maximum likelihood."] * (self.method == "posterior")
        if self._draws.failures:
            blocks += ["Replicates that failed:", self.failures.drop(columns="message").set_index("rate")]
        return [*blocks, *(f"Warning {notice}" for notice in self.warnings)]


@shows_waits
@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from the posterior, which ``Fit.posterior`` makes. It has all that ``Draws`` has.

    Attributes
    ----------
    diagnostics : pandas.DataFrame
        Each parameter's R-hat and effective sample size.
    """

    _chains: Chains
    diagnostics: pd.DataFrame

    @functools.cached_property
    def arviz(self) -> Any:
        """The chains and the observed data, as an ``arviz.InferenceData`` or, with ArviZ 1, an ``xarray.DataTree``."""
        return self.to_arviz()

    def to_arviz(self, *groups: str, rates: str | Sequence[str] | None = None, draws: int | None = None) -> Any:
        """Give the ArviZ data with further groups.

        Parameters
        ----------
        *groups : {"log_likelihood", "posterior_predictive", "prior", "prior_predictive"}
            Those to add. All but "prior" hold a number for every row in every draw.
        rates : str or list of str, optional
            The rates whose rows are wanted; by default all. With one, ``arviz.loo`` needs no ``var_name``.
        draws : int, optional
            The most draws in each chain, to which the chains are thinned.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The groups of ``arviz``, and those that were asked for.
        """
        from ipmstats.uncertainty.posterior.to_arviz import arviz_data

        draws = None if draws is None else as_integer(draws, "draws", least=1)
        return arviz_data(self._chains, groups, [rates] if isinstance(rates, str) else rates, draws, self.seed)

    def predictive_check(self, rate: str) -> pd.DataFrame:
        """Set a rate's data beside data simulated from the posterior.

        Parameters
        ----------
        rate : str
            A fitted rate.

        Returns
        -------
        pandas.DataFrame
            A row for each statistic, observed and simulated.
        """
        from ipmstats.uncertainty.posterior.run import posterior_check

        return posterior_check(self._chains, unwrap(self.fit).fitted.regression(rate), self.seed)

    def loo(self, rate: str, *, other: Posterior | None = None) -> pd.Series:
        """Cross-validate a rate, leaving out one row at a time, by Pareto-smoothed importance sampling.

        Parameters
        ----------
        rate : str
            A fitted rate.
        other : Posterior, optional
            The posterior of another model of the same rows.

        Returns
        -------
        pandas.Series
            The expected log predictive density ``elpd``, summed over rows, with its ``se`` and the number of
            ``unreliable_rows``. With ``other``, also the ``difference`` and its standard error.
        """
        from ipmstats.uncertainty.posterior.loo import SampledRate, loo

        def sampled(posterior: Posterior) -> SampledRate:
            return SampledRate(unwrap(posterior.fit).fitted.regression(rate), posterior._chains)

        return loo(sampled(self), None if other is None else sampled(other))
