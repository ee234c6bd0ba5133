"""The public faces of fitted rates: ``RateFit`` for a regression, and ``EstimateFit`` for an ``estimate``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import ModelError, Notice, suggest
from ipmstats.rates import checks, inference, prediction
from ipmstats.rates.detection.shares import JointShare
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.summary import RateSummary, smooth_table, summarise, summarise_estimate
from ipmstats.results import Block, Plottable, Result, blocks_of, unwrap


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Plottable):
    """A vital rate fitted as a regression, by maximum likelihood. ``Fit.rates`` holds them by name.

    Examples
    --------
    >>> survival = fit.rates["survival"]
    >>> survival.summary()
    >>> survival.predict({"size": [1.0, 2.0, 3.0]})
    """

    _fit: FittedRegression

    def _unwrap(self) -> FittedRegression:
        return self._fit

    @property
    def name(self) -> str:
        """The rate's name in the model."""
        return self._fit.name

    @property
    def n(self) -> int:
        """The number of rows that were fitted."""
        return self._fit.n

    @property
    def k(self) -> float:
        """The number of estimated parameters. Coefficients that are fixed, or left out as collinear, do not count.

        It is a whole number unless there are smooths. They count their effective degrees of freedom, and an allowance
        for choosing their smoothness.
        """
        return self._fit.k

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth: 1 for a straight line, and more the more it bends."""
        return smooth_table(self._fit)["edf"]

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, with its constants, as R counts it. Smooths are at their estimates."""
        return self._fit.loglik

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings from fitting this rate."""
        return self._fit.warnings

    @property
    def formula(self) -> str:
        """The rate's ``formula``: the response, and the linear predictor of ``mu``."""
        return self._fit.formula

    @property
    def family(self) -> str:
        """The name of the distribution."""
        return self._fit.family

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k - 2 loglik."""
        return self._fit.aic

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1) / (n - k - 1), which is infinite with too few rows. With weights, n is their sum."""
        return self._fit.aicc

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, k log(n) - 2 loglik. With weights, n is their sum."""
        return self._fit.bic

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows of the table were not used, by reason."""
        return self._fit.dropped

    @property
    def parameters(self) -> pd.Series:
        """Coefficients on the scale of their links, SDs and correlations, and the modes that kernels use."""
        return pd.Series(self._fit.values, index=list(self._fit.regression.parameter_names), name=self.name, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of ``parameters``, from the observed information."""
        names = list(self._fit.regression.parameter_names)
        return pd.DataFrame(self._fit.covariance, index=names, columns=names, copy=True)

    def summary(self, *, level: float = 0.95) -> RateSummary:
        """Tabulate the estimates with standard errors, Wald tests and intervals, and the measures of fit.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the intervals.

        Returns
        -------
        RateSummary
            It prints in full, and its ``table`` is a DataFrame.
        """
        return summarise(self._fit, level)

    def intervals(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give confidence intervals: from the profile likelihood for SDs of random effects, and Wald's for the rest.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, SD and correlation, with ``estimate``, ``lower``, ``upper`` and ``method``.
        """
        return inference.intervals(self._fit, level)

    def effects(self, group: str) -> pd.DataFrame:
        """Give the conditional modes of a group's random effects.

        Parameters
        ----------
        group : str
            The grouping factor, such as "year".

        Returns
        -------
        pandas.DataFrame
            A row for each level, with the mode and the conditional SD of each term.
        """
        source, regression = self._fit.source, self._fit.regression
        if group not in (groups := regression.spec.groups):
            raise ModelError(f"rates.{self.name}: no random effects by '{group}'. {suggest(group, groups, 'groups')}")
        terms = regression.effect_terms(group)
        return pd.DataFrame(
            np.hstack([source.modes[group], source.mode_sds[group]]),
            index=pd.Index(source.record.levels[group], name=group),
            columns=[*terms, *(f"sd({term})" for term in terms)],
        )

    def likelihood_ratio(self, other: RateFit) -> pd.Series:
        """Test the smaller of two nested fits against the larger.

        Parameters
        ----------
        other : RateFit
            A fit to the same rows, nested in this one or the other way round.

        Returns
        -------
        pandas.Series
            ``chi_square``, ``df`` and ``p``.
        """
        if not isinstance(other, RateFit):
            raise ModelError(f"rates.{self.name}: expected another fitted rate, such as other.rates['{self.name}'].")
        return inference.likelihood_ratio(self._fit, unwrap(other))

    def sequential_tests(self) -> pd.DataFrame:
        """Test each term given those before it: by F for least squares, and by chi-square otherwise.

        Returns
        -------
        pandas.DataFrame
            A row for each term of ``formula`` but the intercept. Main effects come before interactions, and
            otherwise terms are in the order of the formula.
        """
        return inference.sequential_tests(self._fit)

    def predict(self, data: Mapping[str, npt.ArrayLike] | pd.DataFrame, *, level: float = 0.95) -> pd.DataFrame:
        """Predict the response for new rows.

        Parameters
        ----------
        data : DataFrame or dict
            A column for each variable of the formulas. A group that has a column takes its conditional modes;
            the effects of other groups are 0.
        level : float, default 0.95
            The level of both bands.

        Returns
        -------
        pandas.DataFrame
            The columns of ``data``, then ``mean`` with its confidence band ``lower`` and ``upper``, and the range of
            single outcomes, ``outcome_lower`` and ``outcome_upper``.
        """
        return prediction.predict(self._fit, data, level)

    def residuals(self, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """Give the randomised quantile residuals, which are standard normal if the model holds.

        Parameters
        ----------
        seed : int, default 1
            The seed of the randomisation that a discrete response needs.

        Returns
        -------
        pandas.DataFrame
            Each fitted row, by its number in the file, with its covariates, ``observed``, ``fitted`` and ``residual``.
        """
        return checks.residuals(self._fit, seed)

    def check_calibration(self, by: str | None = None, *, bins: int = 10) -> pd.DataFrame:
        """Set observed means beside expected ones.

        Parameters
        ----------
        by : str, optional
            The column whose levels or bins sort the rows; by default the fitted mean.
        bins : int, default 10
            The greatest number of bins. A column of at most 50 distinct whole numbers is sorted by level instead.

        Returns
        -------
        pandas.DataFrame
            A row for each level or bin.
        """
        return checks.calibration(self._fit, by, bins)

    def check_counts(self, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """Test a count rate for overdispersion and excess zeros, against data simulated from the fit.

        Parameters
        ----------
        seed : int, default 1
            The seed of the simulations.

        Returns
        -------
        pandas.DataFrame
            The rows ``dispersion`` and ``zeros``, with the ``observed`` and ``expected`` statistic, and ``p``, the
            share of simulations in which it is at least as high as observed.
        """
        return checks.counts(self._fit, seed)

    def check_shape(self, by: str | None = None, *, bins: int = 5) -> pd.DataFrame:
        """Describe the spread, skew and tails of a continuous rate's residuals.

        Parameters
        ----------
        by : str, optional
            The column whose levels or bins sort the rows; by default the fitted mean.
        bins : int, default 5
            The greatest number of bins. A column of at most 50 distinct whole numbers is sorted by level instead.

        Returns
        -------
        pandas.DataFrame
            A row for each level or bin.
        """
        return checks.shape(self._fit, by, bins)

    def predict_detection(
        self, data: Mapping[str, npt.ArrayLike] | pd.DataFrame, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the chance that a living individual is seen, for a survival rate with ``detection``.

        Parameters
        ----------
        data : DataFrame or dict
            A column for each variable of the formula of detection, as they are at the census in question.
        level : float, default 0.95
            The level of the band.

        Returns
        -------
        pandas.DataFrame
            The columns of ``data``, then ``mean`` with its confidence band ``lower`` and ``upper``.
        """
        found = prediction.predict(self._detection(), data, level)
        return found.drop(columns=["outcome_lower", "outcome_upper"])

    def check_detection(self) -> pd.DataFrame:
        """Test a survival rate with ``detection`` for transients and for trap response.

        Each is a score test against the fitted model, so differences that its formulas explain do not count.

        Returns
        -------
        pandas.DataFrame
            The rows ``transients`` and ``trap response``. ``shift`` is the change in survival after a first sighting,
            or in detection after any sighting, on the scale of the link; ``z`` and ``p`` test it. They are NaN where
            the model has that effect already.
        """
        self._detection()
        source = self._fit.sample_fit
        assert isinstance(source, JointShare)
        return source.joint.tests.copy()

    def _detection(self) -> FittedRegression:
        if (found := self._fit.detection) is None:
            raise ModelError(f'rates.{self.name} has no detection. To fit it, add detection = "~ 1" to survival.')
        return found

    def to_statsmodels(self) -> Any:
        """Make the same fit with statsmodels.

        This is for bernoulli, binomial, poisson and constant-variance normal rates with no random effects or
        truncation.

        Returns
        -------
        statsmodels results
            The object that statsmodels' own ``fit`` gives.
        """
        return inference.to_statsmodels(self._fit)

    def _blocks(self) -> Sequence[Block]:
        return blocks_of(self.summary())


@dataclass(frozen=True, repr=False, eq=False)
class EstimateFit(Result):
    """A rate that is worked out from sums and means of a table, such as recruits per seed."""

    _fit: FittedEstimate

    @property
    def name(self) -> str:
        """The rate's name in the model."""
        return self._fit.name

    @property
    def n(self) -> int:
        """The number of rows that pass the rate's filter."""
        return self._fit.n

    @property
    def value(self) -> float:
        """The estimate. For one by year, that over all years."""
        return self._fit.value

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows of the table were not used, by reason."""
        return dict(self._fit.dropped)

    @property
    def parameters(self) -> pd.Series:
        """The value, or that of each year, under its name in the parameter vector."""
        return pd.Series(self._fit.values, self._fit.parameter_names, name=self.name)

    def summary(self) -> RateSummary:
        """Tabulate each sum or mean behind the value, with the number of rows that it had.

        Returns
        -------
        RateSummary
            It prints in full, and its ``table`` is a DataFrame.
        """
        return summarise_estimate(self._fit)

    def _blocks(self) -> Sequence[Block]:
        return blocks_of(self.summary())


def public_rates(fits: Mapping[str, FittedRegression | FittedEstimate]) -> dict[str, RateFit | EstimateFit]:
    return {name: RateFit(fit) if isinstance(fit, FittedRegression) else EstimateFit(fit) for name, fit in fits.items()}
