"""The public results of the search for an evolutionarily stable strategy (ESS)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from ipmstats.analysis.evolution.ess_search import EssSearch
from ipmstats.analysis.evolution.invaders import best_reply
from ipmstats.analysis.evolution.trait_metric import trait_metric_at
from ipmstats.analysis.evolution.traits import Traits
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, Notice
from ipmstats.model.keys import as_integer, as_number
from ipmstats.results import Block, Estimate, Plottable, Result, blocks_of


class MetricTable(Protocol):
    """The metrics that a fit evaluates."""

    def summary(self) -> pd.DataFrame: ...


class EvolvingFit(Protocol):
    """What an ``Ess`` needs of the public ``Fit``, which this folder may not import."""

    def replace(self, *, parameters: Mapping[str, float]) -> Self: ...

    def evaluate(self, *metrics: str | Callable[[Self], object]) -> MetricTable: ...


FitT = TypeVar("FitT", bound=EvolvingFit)


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Result):
    """The Wald confidence region of the fitted strategy, and whether the ESS lies in it.

    ``Ess.confidence_region`` makes one.

    Attributes
    ----------
    level : float
        The confidence level.
    inside : bool
        Whether the ESS is in the region.
    statistic : float
        The Wald statistic, (ESS - estimate)' covariance^-1 (ESS - estimate).
    p_value : float
        Its upper tail in the chi-square distribution, with a degree of freedom for each trait.
    covariance : pandas.DataFrame
        The sampling covariance of the fitted traits.
    ellipse : pandas.DataFrame or None
        Points on the region's edge, if there are exactly two traits.
    """

    level: float
    inside: bool
    statistic: float
    p_value: float
    covariance: pd.DataFrame
    ellipse: pd.DataFrame | None

    def _blocks(self) -> Sequence[Block]:
        return [
            f"The ESS is {'inside' if self.inside else 'outside'} the estimate's {100 * self.level:g}% confidence "
            f"region (chi-square {self.statistic:.3g} on {len(self.covariance)} df, p = {self.p_value:.2g})."
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Ess(Plottable, Generic[FitT]):
    """The result of the search for an evolutionarily stable strategy (ESS). ``Fit.ess`` makes one.

    Where there is no ESS, whatever needs one, such as ``strategy``, raises an ``AnalysisError`` that holds the verdict.

    Attributes
    ----------
    warnings : tuple of Notice
        The warnings that the search gave.

    Examples
    --------
    >>> thistle = ipm.Model.from_file(ipm.datasets.example("onopordum")).fit()
    >>> ess = thistle.ess("flower_intercept")
    >>> ess.verdict, ess.strategy
    >>> ess.compare("lambda")
    """

    _search: EssSearch
    _fit: FitT
    _covariance: Array | None = None
    warnings: tuple[Notice, ...] = ()

    def _unwrap(self) -> Array | None:
        """The sampling covariance of the fitted strategy, or None where it has none."""
        return self._covariance

    @property
    def verdict(self) -> str:
        """What the search found, in one word. The manual's page on evolution explains each.

        "ess", "bound" and "neutral" give a strategy, and so does "several" if just one solution cannot be invaded.
        "branching", "repeller", "invadable", "ridge", "runaway", "no-effect", "extinct" and "no-convergence" do not.
        """
        return self._search.verdict

    @property
    def message(self) -> str:
        """The verdict in words."""
        return self._search.message

    @property
    def method(self) -> str:
        """What the ESS is found as, which depends on the model.

        It is "greatest lambda", "greatest lambda_s", "greatest R0" or "zero selection gradient"; or "none" if the first
        resident could not persist.
        """
        return self._search.method

    @property
    def exists(self) -> bool:
        """Whether there is one strategy to give."""
        return self._search.ess is not None

    @property
    def uninvadable(self) -> bool | None:
        """Whether no mutant was found to invade the first of ``solutions``; None if there are none."""
        return next((candidate.uninvadable for candidate in self._search.candidates), None)

    @property
    def attracting(self) -> bool | None:
        """Whether evolution leads to the first of ``solutions`` (convergence stability); None if there are none."""
        return next((candidate.kind not in ("repeller", "ridge") for candidate in self._search.candidates), None)

    @property
    def _traits(self) -> Traits:
        return self._search.problem.traits

    @property
    def strategy(self) -> pd.Series:
        """The value of each trait at the ESS."""
        return self._traits.label(self._search.require_ess().strategy, "ess")

    @property
    def mc_se(self) -> pd.Series:
        """The Monte Carlo error of each trait at the ESS, which is 0 where nothing was simulated."""
        errors = self._search.require_ess().errors
        return self._traits.label(np.zeros(len(self._traits)) if errors is None else errors, "mc_se")

    @property
    def fitted(self) -> pd.Series:
        """The value of each trait in the fit."""
        return self._traits.label(self._search.problem.estimate, "fitted")

    @property
    def solutions(self) -> pd.DataFrame:
        """A row for each strategy found at which selection stops, whether or not it is an ESS.

        The columns are the traits, the strategy's own ``verdict``, and whether it is ``uninvadable``.
        """
        rows = [(*s.point.strategy, s.kind, s.uninvadable) for s in self._search.candidates]
        return pd.DataFrame(rows, columns=[*self._traits.names, "verdict", "uninvadable"]).rename_axis("solution")

    @functools.cached_property
    def fit(self) -> FitT:
        """The fit with the ESS in place of the estimate, for any other analysis."""
        return self._fit.replace(parameters=self.strategy.to_dict())

    @functools.cached_property
    def ess_invading_estimate(self) -> Estimate:
        """The yearly growth rate of the ESS, when rare, relative to a resident with the fitted strategy."""
        return self._search.ess_invading_estimate()

    @functools.cached_property
    def estimate_invading_ess(self) -> Estimate:
        """The yearly growth rate of the fitted strategy, when rare, relative to the ESS as the resident."""
        return self._search.estimate_invading_ess()

    def summary(self) -> pd.DataFrame:
        """Set the ESS beside the fitted strategy.

        Returns
        -------
        pandas.DataFrame
            A row for each trait, with ``fitted``, ``ess`` if there is one, and ``mc_se`` if it was simulated.
        """
        ess, columns = self._search.ess, [self.fitted]
        if ess is not None:
            columns += [self.strategy] if ess.errors is None else [self.strategy, self.mc_se]
        return pd.concat(columns, axis="columns")

    def compare(self, *metrics: str | Callable[[FitT], object]) -> pd.DataFrame:
        """Evaluate metrics with the fitted strategy as the resident, and with the ESS as the resident.

        Parameters
        ----------
        *metrics : str or callable
            Metrics as in ``Fit.evaluate``. With none, the quick ones that apply.

        Returns
        -------
        pandas.DataFrame
            A row for each metric, with ``fitted`` and ``ess`` and, where there are Monte Carlo errors, ``fitted_mc_se``
            and ``ess_mc_se``.
        """
        sides = {"fitted": self._fit.evaluate(*metrics).summary(), "ess": self.fit.evaluate(*metrics).summary()}
        columns = {name: table["estimate"] for name, table in sides.items()}
        errors = {f"{name}_mc_se": table["mc_se"] for name, table in sides.items() if table["mc_se"].notna().any()}
        return pd.DataFrame(columns | errors)

    def confidence_region(self, *, level: float = 0.95) -> ConfidenceRegion:
        """Test whether the ESS lies in the fitted strategy's confidence region, taking the ESS as known.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ConfidenceRegion
            The Wald region, with the test.

        Raises
        ------
        AnalysisError
            Unless each trait is a fitted parameter, at its fitted value and with a standard error.
        """
        from scipy.special import chdtrc, chdtri

        if not 0 < as_number(level, "level") < 1:
            raise ModelError(f"level: {level} is not between 0 and 1. Write 95% as 0.95.")
        names, estimate, covariance = list(self._traits.names), self._search.problem.estimate, self._covariance
        gap = self._search.require_ess().strategy - estimate
        if covariance is None:
            raise AnalysisError(
                "The estimate has no confidence region: each trait must be a fitted parameter, at its fitted value "
                "and with a standard error.",
                code="no-covariance",
            )
        statistic, edge = float(gap @ np.linalg.solve(covariance, gap)), float(chdtri(len(names), 1 - level))
        ellipse = None
        if len(names) == 2:
            angles = np.linspace(0, 2 * np.pi, 181)
            circle = np.sqrt(edge) * np.column_stack([np.cos(angles), np.sin(angles)])
            ellipse = pd.DataFrame(estimate + circle @ np.linalg.cholesky(covariance).T, columns=names)
        p_value, table = float(chdtrc(len(names), statistic)), pd.DataFrame(covariance, names, names, copy=True)
        return ConfidenceRegion(level, statistic <= edge, statistic, p_value, table, ellipse)

    def repeated_invasion(self, *, gain: float = 1e-6, most: int = 30) -> pd.DataFrame:
        """Let the best invader replace the resident again and again, from the fitted strategy (Childs et al. 2004).

        Parameters
        ----------
        gain : float, default 1e-6
            The rounds end when the best invader's fitness is below this.
        most : int, default 30
            The greatest number of rounds. If they have not ended by then, an ``AnalysisError`` is raised.

        Returns
        -------
        pandas.DataFrame
            A row for each round, with the resident's traits and the ``fitness`` of its best invader.
        """
        problem, rows = self._search.problem, []
        strategy, gain = problem.traits.clip(problem.estimate), as_number(gain, "gain")
        for _ in range(as_integer(most, "most", least=1)):
            resident = problem.resident_environment(strategy)
            strategy = best_reply(resident, trait_metric_at(resident), strategy)
            rows.append((*resident.strategy, resident.fitness(strategy).estimate))
            if rows[-1][-1] < gain:
                return pd.DataFrame(rows, columns=[*problem.traits.names, "fitness"]).rename_axis("round")
        raise AnalysisError(
            f"Repeated invasion had not settled after {most} rounds: the best invader's fitness was still "
            f"{rows[-1][-1]:.2g}. Large steps can overshoot even an ESS, so see the verdict, or raise 'most'.",
            code="ess-no-convergence",
        )

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [f"The search for an ESS. Verdict: {self.verdict}", self.message, self.summary()]
        if self.method != "none":
            blocks.append(f"Method: {self.method}.")
        if self.exists:
            try:
                ess, estimate = _show(self.ess_invading_estimate), _show(self.estimate_invading_ess)
                blocks.append(f"When rare, the ESS grows by {ess} a year against the estimate, and the estimate by "
                              f"{estimate} against the ESS.")  # fmt: skip
            except AnalysisError as error:
                blocks.append(f"With the fitted strategy as the resident: {error}")
            if self._covariance is not None:
                blocks += blocks_of(self.confidence_region())
        return blocks


def _show(rate: Estimate) -> str:
    return f"{rate.estimate:.4f}" + (f" (Monte Carlo error {rate.mc_se:.1g})" if rate.mc_se else "")
