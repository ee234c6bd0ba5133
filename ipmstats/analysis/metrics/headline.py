"""The headline metrics: growth rates, elasticities by path, and numbers under density dependence."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ipmstats.analysis.demography import Demography
from ipmstats.analysis.metrics import Metric
from ipmstats.arrays import level_label
from ipmstats.errors import AnalysisError, LimitError, warn
from ipmstats.model.keys import as_number
from ipmstats.results import Estimate

MAX_YEARS = 10_000_000


def in_year(demography: Demography, year: object) -> Demography:
    """The demography itself, or with one year type as a constant environment."""
    if year is None:
        return demography
    key = ("year", level_label(year))
    if key not in demography.memo:
        demography.memo[key] = demography.in_year(key[1])
    return demography.memo[key]  # type: ignore[no-any-return]


def growth_rate(demography: Demography, *, year: object = None) -> Estimate:
    """Lambda, the asymptotic growth rate: the dominant eigenvalue of the kernel.

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The yearly growth rate.

    Examples
    --------
    >>> fit.evaluate("lambda", "lambda(year=2014)")
    """
    return Estimate(in_year(demography, year).mean_kernel.growth_rate)


def net_reproductive_rate(demography: Demography, *, year: object = None) -> Estimate:
    """R0, the net reproductive rate: the dominant eigenvalue of F (I - P)^-1 (Ellner & Rees 2006, appendix B).

    Parameters
    ----------
    year : int or str, optional
        The year type to take as a constant environment; by default the kernel is the mean over year types.

    Returns
    -------
    Estimate
        The growth from one generation to the next.
    """
    return Estimate(in_year(demography, year).mean_kernel.next_generation[0])


def stochastic_growth_rate(demography: Demography, *, precision: float | None = None) -> Estimate:
    """Lambda_s, the stochastic growth rate: exp(lim log(N_t) / t).

    Parameters
    ----------
    precision : float, optional
        If given, the run is lengthened until the Monte Carlo error is within this.

    Returns
    -------
    Estimate
        The rate with its Monte Carlo error. In a constant environment it is lambda, with a warning.

    Examples
    --------
    >>> fit.evaluate("lambda_s(precision=1e-4)")
    """
    if demography.constant:
        warn("constant-environment", "The environment does not vary, so lambda_s is the deterministic lambda.")
        return Estimate(demography.mean_kernel.growth_rate, 0.0)
    if demography.run.dies_out:
        warn(
            "extinct",
            "Some run of years leaves no survivors and no offspring, so extinction is certain and lambda_s is 0.",
        )
    return _simulated_rate(demography if precision is None else with_precision(demography, precision))


def _simulated_rate(demography: Demography) -> Estimate:
    log_rate = demography.run.log_growth_rate()
    rate = math.exp(log_rate.estimate)
    return Estimate(rate, rate * (log_rate.mc_se or 0.0))


def with_precision(demography: Demography, precision: float) -> Demography:
    """With a run long enough that the Monte Carlo error of lambda_s is within ``precision``."""
    precision = as_number(precision, "precision")
    while not demography.constant and (error := _simulated_rate(demography).mc_se or 0.0) > precision:
        needed = 1.3 * len(demography.years) * (error / precision) ** 2 if precision > 0 else math.inf
        if needed > MAX_YEARS:
            raise LimitError(
                f"precision: an error of {precision:g} would take {needed:,.0f} years, past the limit of "
                f"{MAX_YEARS:,}. Ask for {error * math.sqrt(1.5 * len(demography.years) / MAX_YEARS):.1g} or more."
            )
        demography = replace(demography, length=math.ceil(needed))
    return demography


def elasticity(demography: Demography) -> dict[str, Estimate]:
    """The elasticity of lambda or, where the kernel varies from year to year, of lambda_s to each path.

    Returns
    -------
    dict of Estimate
        A part for each path; these sum to 1. ``births`` is the sum over the birth paths, where they are known.

    Examples
    --------
    >>> fit.evaluate("elasticity.births")
    """
    structure = demography.structure
    names = [*structure.description.paths, "births"]
    parts = np.column_stack([np.eye(len(structure.paths)), structure.births])
    if any(path.unsplit for path in structure.paths):  # Which of them are births is not known.
        names, parts = names[:-1], parts[:, :-1]
    if demography.constant:
        return dict(
            zip(
                names,
                map(Estimate, (demography.mean_kernel.path_elasticities() @ parts).tolist()),
                strict=True,
            )
        )
    terms = demography.run.path_terms() @ parts
    return dict(zip(names, map(demography.run.mean_of_terms, terms.T), strict=True))


def population(demography: Demography) -> Estimate:
    """The number of individuals in a density-dependent population, over all stages.

    Returns
    -------
    Estimate
        The number at the equilibrium or, where numbers do not settle, their long-run mean. It is 0, with a warning, if
        the population dies out.
    """
    if not demography.density_dependent:
        raise AnalysisError(
            "population: nothing limits this population, so it has no long-run size. Use a total from [totals] "
            "in a rate, or ask for lambda.",
            code="not-density-dependent",
        )
    try:
        if demography.constant:
            return Estimate(float(demography.equilibrium.population.sum()))
        if not demography.environment.varies:
            warn(
                "cycles",
                "Numbers cycle or fluctuate and do not settle, so 'population' is their long-run mean.",
            )
        return demography.years.mean(np.exp(demography.resident.log_sizes[:-1]))
    except AnalysisError as error:
        if error.code != "extinct":
            raise
        warn("extinct", f"{error} Its long-run size is 0.")
        return Estimate(0.0)


METRICS: dict[str, Metric] = {
    "lambda": growth_rate,
    "R0": net_reproductive_rate,
    "lambda_s": stochastic_growth_rate,
    "elasticity": elasticity,
    "population": population,
}
