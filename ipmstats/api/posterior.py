"""The public ``Posterior``, and the methods of ``Fit`` that make one."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.api import resampling
from ipmstats.api.drawing import DrawingMethods, varied_estimates
from ipmstats.api.draws import Draws
from ipmstats.arrays import Array
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import AnalysisError, ModelError, collect, suggest, warn
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.rates.comparison import summed_aic
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.uncertainty.posterior import checks
from ipmstats.uncertainty.posterior.priors import Priors, priors_for
from ipmstats.uncertainty.workers import Workers, draw_count

_LEAST_IN_A_CHAIN = 500
_LOO_ROWS = 10_000
_WORST_K = 0.7


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Draws):
    """Draws from the posterior. ``arviz`` is the sampler's whole output, and ``diagnostics`` its R-hat and ESS."""

    arviz: Any
    diagnostics: pd.DataFrame

    def predictive_check(self, rate: str) -> pd.DataFrame:
        """Statistics of a rate's data beside those of data simulated from the posterior."""
        fitted = _regression(self.fit, rate)
        return checks.predictive_check(fitted, self._each(rate, 500), np.random.default_rng(self.seed))

    def loo(self, rate: str, *, other: Posterior | None = None) -> pd.Series:
        """The expected log predictive density of a new row, summed over rows, by Pareto-smoothed importance sampling.

        With ``other``, the posterior of another model of the same rows, it adds the difference and its standard error.
        """
        own = _regression(self.fit, rate)
        weights, (elpd, unreliable) = own.solved.sample.weights, self._pointwise(rate)

        def total(terms: Array) -> list[float]:
            return [weights @ terms, np.sqrt(weights @ (terms - np.average(terms, weights=weights)) ** 2)]

        result = dict(zip(("elpd", "se"), total(elpd), strict=True)) | {"unreliable_rows": unreliable}
        if other is not None:
            theirs = _regression(other.fit, rate)
            if summed_aic([theirs], [own]).loglik != theirs.loglik:
                raise AnalysisError(
                    f"rates.{rate}: the two responses are on different scales. Use one.", code="not-comparable"
                )
            result |= dict(zip(("difference", "difference_se"), total(elpd - other._pointwise(rate)[0]), strict=True))
        return pd.Series(result, name=rate)

    def _each(self, rate: str, most: int) -> list[checks.Draw]:
        every = _draws_of(self.arviz, _regression(self.fit, rate))
        return every[:: math.ceil(len(every) / most)]

    def _pointwise(self, rate: str) -> tuple[Array, int]:
        from ipmstats.uncertainty.posterior.sampler import leave_one_out

        fitted, draws = _regression(self.fit, rate), self._each(rate, 2000)
        blocks = (slice(start, start + _LOO_ROWS) for start in range(0, fitted.n, _LOO_ROWS))
        parts = [leave_one_out(checks.row_log_likelihood(fitted, draws, rows)[None]) for rows in blocks]
        elpd, shapes = (np.concatenate(each) for each in zip(*parts, strict=True))
        if unreliable := int((shapes > _WORST_K).sum()):
            warn(
                "loo-unreliable",
                f"rates.{rate}: Pareto's k is above {_WORST_K} in {unreliable:,} rows, so LOO is not to be trusted. "
                "Compare by AIC.",
            )
        return elpd, unreliable


class PosteriorMethods(DrawingMethods):
    def priors(self, priors: Mapping[str, Any] | None = None) -> pd.Series:
        """The prior of each parameter, in words. ``priors`` is as for ``posterior``."""
        words = {f"{each.rate.name}.{name}": text for each in self._priors(priors) for name, text in each.words.items()}
        return pd.Series(words, name="prior", dtype=object).rename_axis("parameter")

    def prior_check(
        self, rate: str, *, priors: Mapping[str, Any] | None = None, seed: int = DEFAULT_SEED
    ) -> pd.DataFrame:
        """Statistics of a rate's data beside those of data simulated from the priors."""
        fitted, rng = _regression(self, rate), np.random.default_rng(as_integer(seed, "seed", least=0))
        (own,) = (each for each in self._priors(priors) if each.rate is fitted)
        return checks.predictive_check(fitted, [own.draw(rng) for _ in range(500)], rng)

    def posterior(
        self,
        n: int = 1000,
        *,
        priors: Mapping[str, Any] | None = None,
        chains: int = 4,
        tune: int = 500,
        target_accept: float = 0.9,
        seed: int = DEFAULT_SEED,
        jobs: int = 1,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample every regression with PyMC's NUTS. Each chain has at least 500 draws, which are thinned to ``n``.

        ``priors`` overrides by name: {"survival.size": {"mean": 0, "sd": 1}, "survival.sd(year)": {"scale": 0.5}}.
        Rates of the ``estimate`` kind vary by the Bayesian bootstrap.
        """
        fitted, seed = self._drawable(), as_integer(seed, "seed", least=0)
        count, chains = draw_count(n, len(fitted.estimate)), as_integer(chains, "chains", least=2)
        jobs = Workers(jobs).jobs
        if not 0 < as_number(target_accept, "target_accept") < 1:
            raise ModelError(f"target_accept: must lie between 0 and 1, not {target_accept}.")
        resampling.require_estimates(fitted)
        every = self._priors(priors)
        if not every:
            raise AnalysisError(
                "No rate is a regression, so there is nothing to sample. Use the bootstrap or normal draws."
            )
        from ipmstats.uncertainty.posterior import sampler

        data = sampler.sample(
            every,
            draws=max(math.ceil(count / chains), _LEAST_IN_A_CHAIN),
            tune=as_integer(tune, "tune", least=50),
            chains=chains,
            cores=min(chains, os.cpu_count() or 1) if jobs == -1 else jobs,
            seed=seed,
            target=target_accept,
            progress=sys.stdout.isatty() if progress is None else progress,
        )
        with collect(forward=True) as notices:
            found = sampler.diagnose(data, [each.rate.name for each in every])
        vectors = varied_estimates(fitted, count, seed)
        for rate in (each.rate for each in every):
            kept = [sampler.effects_name(rate.name, k) for k, part in enumerate(rate.regression.random) if part.modes]
            values = np.hstack(
                [_stacked(data, name).reshape(len(_stacked(data, name)), -1) for name in (rate.name, *kept)]
            )
            vectors[:, fitted.vital.layout.slices[rate.name]] = values[
                np.linspace(0, len(values) - 1, count).round().astype(int)
            ]
        return Posterior._of(
            self,
            vectors,
            method="posterior",
            seed=seed,
            covers=resampling.covers(fitted, "each rate by itself, from its posterior"),
            warnings=notices,
            arviz=data,
            diagnostics=pd.DataFrame.from_dict(found, orient="index", columns=["r_hat", "ess"]).rename_axis(
                "parameter"
            ),
        )

    def _priors(self, given: Mapping[str, Any] | None) -> list[Priors]:
        by_rate: dict[str, dict[str, Any]] = {
            name: {} for name, rate in self._fitted.rates.items() if isinstance(rate, FittedRegression)
        }
        for name, content in Section("priors", given or {}).content.items():
            rate, _, term = name.partition(".")
            _regression(self, rate)
            by_rate[rate][term] = content
        return [priors_for(_regression(self, rate), own) for rate, own in by_rate.items()]


def _regression(fit: Any, name: str) -> FittedRegression:
    rates = {key: rate for key, rate in fit._fitted.rates.items() if isinstance(rate, FittedRegression)}
    if name not in rates:
        raise ModelError(f"There is no fitted rate '{name}'. {suggest(name, rates, 'fitted rates')}")
    return rates[name]


def _stacked(data: Any, name: str) -> Array:
    """A variable with its chains laid end to end."""
    values = data.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def _draws_of(data: Any, rate: FittedRegression) -> list[checks.Draw]:
    from ipmstats.uncertainty.posterior.sampler import effects_name

    coefficients = _stacked(data, rate.name)[:, : rate.regression.coefficient_count]
    effects = [_stacked(data, effects_name(rate.name, k)) for k in range(len(rate.regression.random))]
    return [(row, [effect[k] for effect in effects]) for k, row in enumerate(coefficients)]
