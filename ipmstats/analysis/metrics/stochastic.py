"""The named metrics of a varying environment."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.deterministic.starts import metric_start
from ipmstats.analysis.metrics import Metric
from ipmstats.analysis.stochastic import growth, moments, sensitivity
from ipmstats.analysis.stochastic.futures import (
    ForecastOptions,
    as_threshold,
    kernel_for_forecast_start,
    log_numbers,
    risk_by_year,
    smallest_population,
)
from ipmstats.analysis.stochastic.monte_carlo import quantile_with_error, with_monte_carlo_errors
from ipmstats.analysis.stochastic.preconditions import warn_if_constant
from ipmstats.analysis.stochastic.small_noise import SmallNoise
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError, suggest
from ipmstats.model.keys import as_number
from ipmstats.results import Estimate

REPLICATES = 1_000

Derivatives = Callable[[Demography], Mapping[str, float]]


def log_growth_rate(demography: Demography) -> Estimate:
    """The log of the stochastic growth rate, lim log(N_t) / t.

    Returns
    -------
    Estimate
        The log rate, with its Monte Carlo error.
    """
    if warn_if_constant(demography):
        rate = demography.mean_kernel.growth_rate
        return Estimate(math.log(rate) if rate > 0 else -math.inf, 0.0)
    return demography.years.mean(demography.run.log_growth)


def small_noise(demography: Demography) -> dict[str, Estimate]:
    """Tuljapurkar's small-noise approximation to the stochastic growth rate. Nothing is simulated.

    Returns
    -------
    dict of Estimate
        ``lambda_s``, and the two terms that the approximation adds to log lambda: ``variance`` and ``serial``.
    """
    approximation = SmallNoise.of(demography)
    variance, serial = approximation.terms()
    return {
        "lambda_s": Estimate(math.exp(approximation.log_growth_rate)),
        "variance": Estimate(variance),
        "serial": Estimate(serial),
    }


def variance_share(demography: Demography) -> dict[str, Estimate]:
    """The shares of the variance in yearly growth that are due to the rates and to the structure.

    Returns
    -------
    dict of Estimate
        ``rates``, ``structure`` and ``interaction``, which sum to 1. The last may be negative.
    """
    return with_monte_carlo_errors(growth.variance_shares, demography)


def _as_sensitivities(derivatives: Derivatives) -> Derivatives:
    """Turn a function that gives derivatives of log lambda_s into one that gives those of lambda_s."""

    def sensitivities(demography: Demography) -> dict[str, float]:
        rate = math.exp(demography.run.log_growth_rate().estimate)
        return {name: rate * slope for name, slope in derivatives(demography).items()}

    return sensitivities


def _parameter_elasticities(demography: Demography) -> dict[str, float]:
    slopes = sensitivity.by_parameter(demography).items()
    return {name: slope * float(value) for (name, slope), value in zip(slopes, demography.parameters, strict=True)}


def _by_mean_or_sd(part: str) -> Derivatives:
    def derivatives(demography: Demography) -> dict[str, float]:
        slopes = sensitivity.by_mean_and_spread(demography)
        if not slopes:
            raise AnalysisError(
                "The model has no yearly parameter, random year effect or covariate. Ask for to='path_variability'.",
                code="undefined",
            )
        return {name.removesuffix(part): slope for name, slope in slopes.items() if name.endswith(part)}

    return derivatives


def _by_path(*, mean: bool) -> Derivatives:
    def derivatives(demography: Demography) -> dict[str, float]:
        parts = sensitivity.by_path_of_mean(demography)
        parts = parts if mean else demography.run.path_terms().sum(axis=0) - parts
        return dict(zip(demography.structure.description.paths, parts.tolist(), strict=True))

    return derivatives


SENSITIVITIES = {
    "rates": _as_sensitivities(sensitivity.rate_slopes),
    "parameters": _as_sensitivities(sensitivity.by_parameter),
    "mean": _as_sensitivities(_by_mean_or_sd(".mean")),
}
ELASTICITIES = {
    "rates": sensitivity.rate_elasticities,
    "parameters": _parameter_elasticities,
    "variability": _by_mean_or_sd(".sd"),
    "path_mean": _by_path(mean=True),
    "path_variability": _by_path(mean=False),
}


def _derivatives(demography: Demography, choices: Mapping[str, Derivatives], to: str) -> dict[str, Estimate]:
    if not isinstance(to, str) or to not in choices:
        for kind, others in (("a sensitivity", SENSITIVITIES), ("an elasticity", ELASTICITIES)):
            if isinstance(to, str) and to in others:
                raise ModelError(f"to: {to!r} has only {kind}. Ask for that, or for one of {', '.join(choices)}.")
        raise ModelError(f"to: {to!r} is not known here. {suggest(to, choices, 'choices')}")
    warn_if_constant(demography)
    return with_monte_carlo_errors(choices[to], demography)


def stochastic_sensitivity(demography: Demography, *, to: str = "parameters") -> dict[str, Estimate]:
    """The sensitivities of the stochastic growth rate, d lambda_s / d x.

    Parameters
    ----------
    to : {"parameters", "rates", "mean"}, default "parameters"
        What x is: each parameter, each vital rate, or the mean of each yearly parameter, random year effect and
        covariate.

    Returns
    -------
    dict of Estimate
        A part for each x.
    """
    return _derivatives(demography, SENSITIVITIES, to)


def stochastic_elasticity(demography: Demography, *, to: str = "rates") -> dict[str, Estimate]:
    """The elasticities of the stochastic growth rate, d log lambda_s / d log x.

    Parameters
    ----------
    to : {"rates", "parameters", "variability", "path_mean", "path_variability"}, default "rates"
        What x is. "variability" is the SD of each yearly parameter, random year effect and covariate. The last two
        split each path's elasticity between its mean kernel and its deviations from that.

    Returns
    -------
    dict of Estimate
        A part for each x.

    Examples
    --------
    >>> fit.evaluate("stochastic_elasticity(to='variability').survival")
    """
    return _derivatives(demography, ELASTICITIES, to)


def _resident_series(demography: Demography, name: str) -> Array:
    if not demography.density_dependent:
        raise AnalysisError(
            f"{name}: nothing limits this population, so it has no long-run size.", code="not-density-dependent"
        )
    warn_if_constant(demography)
    return np.exp(demography.resident.log_sizes[:-1])


def population_sd(demography: Demography) -> Estimate:
    """The SD of a density-dependent population's numbers from year to year.

    Returns
    -------
    Estimate
        The SD, which is 0 at a stable equilibrium.
    """
    numbers, years = _resident_series(demography, "population_sd"), demography.years
    if demography.constant:
        return Estimate(0.0, 0.0)
    variance = years.mean((numbers - years.mean(numbers).estimate) ** 2)
    sd = math.sqrt(max(variance.estimate, 0.0))
    return Estimate(sd, (variance.mc_se or 0.0) / (2 * sd) if sd else 0.0)


def population_quantile(demography: Demography, *, quantile: float) -> Estimate:
    """A quantile of a density-dependent population's numbers over the long run.

    Parameters
    ----------
    quantile : float
        The probability, above 0 and below 1.

    Returns
    -------
    Estimate
        The quantile. Its Monte Carlo error follows from that of the share of years below it.
    """
    numbers, years = _resident_series(demography, "population_quantile"), demography.years
    level, kept = _as_quantile(quantile), numbers[years.burn_in :]
    below = (numbers <= np.quantile(kept, level)).astype(float)
    return quantile_with_error(kept, level, replace(years, chances=None, controls=None).mean(below).mc_se or 0.0)


def _as_quantile(quantile: float) -> float:
    if not 0 < as_number(quantile, "quantile") < 1:
        raise ModelError(f"quantile: must be above 0 and below 1, not {quantile}.")
    return float(quantile)


def _start(demography: Demography, start: object) -> Array:
    if isinstance(start, (str, Mapping)):
        return metric_start(demography, kernel_for_forecast_start(demography), start)
    if not (individuals := as_number(start, "start")) > 0:
        raise ModelError(f"start: the number of individuals must be above 0, not {start}.")
    return individuals * kernel_for_forecast_start(demography).stable_structure


def forecast_quantile(
    demography: Demography,
    *,
    start: object,
    years: int,
    quantile: float = 0.5,
    method: str = "simulation",
    replicates: int = REPLICATES,
    stages: str | Sequence[str] | None = None,
    of: str | None = None,
) -> Estimate:
    """A quantile of the numbers after some years.

    Parameters
    ----------
    start : float, str or dict
        A number of individuals at the stable structure; "observed", for the last census; a dict of numbers by stage;
        or one individual, as "recruits", "stable", a stage or a dict of states.
    years : int
        How far ahead to look.
    quantile : float, default 0.5
        The probability, above 0 and below 1.
    method : {"simulation", "individuals"}, default "simulation"
        Whether only the years vary by chance, or each individual's fate as well.
    replicates : int, default 1000
        The number of simulated futures.
    stages : str or list of str, optional
        The stages that are counted; by default all. The method "individuals" always counts all.
    of : str, optional
        An expression of totals, such as "old / young", or one of the model's own metrics, in place of numbers.

    Returns
    -------
    Estimate
        The quantile over the replicates, with its Monte Carlo error.

    Examples
    --------
    >>> fit.evaluate("forecast(start=200, years=30, quantile=0.05)")
    """
    options, level = ForecastOptions.checked(demography, years, method, replicates, stages, of), _as_quantile(quantile)
    if method == "diffusion":
        raise ModelError('method: a forecast is by "simulation" or "individuals".')
    last = np.exp(log_numbers(demography, _start(demography, start), options, demography.seed)[:, -1])
    if not len(last := last[~np.isnan(last)]):
        raise AnalysisError(f"of: {of} is undefined in the last year of every future. Is a total 0?", code="undefined")
    return quantile_with_error(last, level, math.sqrt(level * (1 - level) / len(last)))


def extinction_risk(
    demography: Demography,
    *,
    start: object,
    threshold: float,
    years: int,
    method: str = "simulation",
    replicates: int = REPLICATES,
    stages: str | Sequence[str] | None = None,
) -> Estimate:
    """The chance that numbers fall below a threshold at some census within so many years.

    Parameters
    ----------
    start : float, str or dict
        A number of individuals at the stable structure; "observed", for the last census; a dict of numbers by stage;
        or one individual, as "recruits", "stable", a stage or a dict of states.
    threshold : float
        The number of individuals below which the population counts as extinct.
    years : int
        How far ahead to look.
    method : {"simulation", "diffusion", "individuals"}, default "simulation"
        Whether to simulate the years, use the diffusion approximation, or simulate each individual's fate as well.
    replicates : int, default 1000
        The number of simulated futures.
    stages : str or list of str, optional
        The stages that are counted; by default all. The method "individuals" always counts all.

    Returns
    -------
    Estimate
        The risk, with its Monte Carlo error.

    Examples
    --------
    >>> fit.evaluate("extinction_risk(start=200, threshold=50, years=30)")
    """
    options, threshold = ForecastOptions.checked(demography, years, method, replicates, stages), as_threshold(threshold)
    numbers = _start(demography, start)
    if method == "diffusion":
        return with_monte_carlo_errors(
            lambda one: {"": float(risk_by_year(one, numbers, threshold, options)[0][-1])}, demography
        )[""]
    risks, count = risk_by_year(demography, numbers, threshold, options)
    return Estimate(float(risks[-1]), math.sqrt(risks[-1] * (1 - risks[-1]) / (count or 1)))


def viable_population(
    demography: Demography,
    *,
    threshold: float,
    years: int,
    risk: float = 0.05,
    start: object = "stable",
    method: str = "simulation",
    replicates: int = REPLICATES,
    stages: str | Sequence[str] | None = None,
) -> Estimate:
    """The minimum viable population: the smallest whose risk of quasi-extinction is acceptable.

    Parameters
    ----------
    threshold : float
        The number of individuals below which the population counts as extinct.
    years : int
        How far ahead to look.
    risk : float, default 0.05
        The greatest acceptable risk.
    start : float, str or dict, default "stable"
        A start as in ``extinction_risk``. Only its structure matters.
    method : {"simulation", "diffusion", "individuals"}, default "simulation"
        Whether to simulate the years, use the diffusion approximation, or simulate each individual's fate as well.
    replicates : int, default 1000
        The number of simulated futures.
    stages : str or list of str, optional
        The stages that are counted; by default all. The method "individuals" always counts all.

    Returns
    -------
    Estimate
        The starting number of individuals, with its Monte Carlo error.
    """
    options, threshold = ForecastOptions.checked(demography, years, method, replicates, stages), as_threshold(threshold)
    shares = _start(demography, start)
    if method == "diffusion":
        return with_monte_carlo_errors(
            lambda one: {"": float(smallest_population(one, shares, threshold, risk, options))}, demography
        )[""]
    return smallest_population(demography, shares, threshold, risk, options)


METRICS: dict[str, Metric] = {
    "log_lambda_s": log_growth_rate,
    "sigma2": growth.log_variance,
    "lambda_mean_numbers": moments.mean_numbers_rate,
    "lambda_second_moment": moments.second_moment_rate,
    "lyapunov": growth.lyapunov_exponents,
    "small_noise": small_noise,
    "variance_share": variance_share,
    "stochastic_sensitivity": stochastic_sensitivity,
    "stochastic_elasticity": stochastic_elasticity,
    "population_sd": population_sd,
    "population_quantile": population_quantile,
    "forecast": forecast_quantile,
    "extinction_risk": extinction_risk,
    "viable_population": viable_population,
}
