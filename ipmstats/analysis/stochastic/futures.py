"""Many futures of one population, each in years of its own, and the risk that it falls below a threshold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.base import YearSequence
from ipmstats.analysis.environments.ordered import Repeating
from ipmstats.analysis.individuals.population import draw_years, simulate_numbers
from ipmstats.analysis.individuals.simulator import MAX_INDIVIDUALS
from ipmstats.analysis.resident import advance, resident_sequence
from ipmstats.analysis.stochastic.growth import log_variance
from ipmstats.analysis.stochastic.monte_carlo import quantile_with_error
from ipmstats.analysis.stochastic.preconditions import require_unlimited, warn_if_constant
from ipmstats.analysis.trajectory import KernelSequence, project
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, LimitError, ModelError, suggest, warn
from ipmstats.kernels.builder import Kernels
from ipmstats.model.keys import as_integer, as_number
from ipmstats.results import Estimate

METHODS = ("simulation", "diffusion", "individuals")
MAX_YEARS_IN_ALL = 10_000_000
_MOST_DOUBLINGS = 40
_ROUNDING = 1e-12
_RARE = 1e-9


@dataclass(frozen=True)
class ForecastOptions:
    """How futures are found. ``stages``: those that are counted, or None for all."""

    years: int
    method: str
    replicates: int
    stages: tuple[str, ...] | None

    @classmethod
    def checked(
        cls, demography: Demography, years: int, method: str, replicates: int, stages: str | Sequence[str] | None
    ) -> ForecastOptions:
        years, replicates = as_integer(years, "years", least=1), as_integer(replicates, "replicates", least=1)
        if method not in METHODS:
            raise ModelError(f"method: {method!r} is not known. {suggest(method, METHODS, 'methods')}")
        if years * replicates > MAX_YEARS_IN_ALL:
            raise LimitError(
                f"{replicates:,} replicates of {years:,} years is past the limit of {MAX_YEARS_IN_ALL:,} years in all. "
                "Ask for fewer."
            )
        if method != "individuals" and not demography.environment.varies:
            warn_if_constant(demography)
        if stages is None:
            return cls(years, method, replicates, None)
        known = demography.structure.space.blocks
        stages = tuple(stages) if isinstance(stages, (list, tuple)) and stages else (str(stages),)
        for stage in stages:
            if stage not in known:
                raise ModelError(f"stages: there is no stage {stage!r}. {suggest(stage, known, 'stages')}")
        if method == "individuals":
            raise ModelError('stages: the simulator of individuals counts all stages. Use method="simulation".')
        return cls(years, method, replicates, stages)

    def counted(self, demography: Demography) -> Array:
        """1 for each cell that is counted."""
        blocks = demography.structure.space.blocks
        wanted = [self.stages is None or stage in self.stages for stage in blocks]
        return np.repeat(wanted, [block.size for block in blocks.values()]).astype(float)


def kernel_for_forecast_start(demography: Demography) -> ConstantKernel:
    """The kernel whose stable structure fills in a start: the mean one or, if no resident persists, that when rare."""
    if (kernel := demography.mean_kernel_or_none()) is not None:
        return kernel
    conditions, chances = demography.types
    empty = conditions.with_values(dict.fromkeys(demography.structure.description.totals, _RARE))
    return ConstantKernel(Kernels(demography.structure, demography.parameters, empty), chances)


def as_threshold(threshold: object) -> float:
    if not (number := as_number(threshold, "threshold")) > 0:
        raise ModelError(f"threshold: must be above 0, not {number:g}. For no individuals at all, use threshold=1.")
    return number


def log_numbers(
    demography: Demography, start: Array, options: ForecastOptions, seed: int, *, for_risk: bool = False
) -> Array:
    """(replicates, years + 1) log numbers. Where nothing is left to chance, there is one replicate."""
    if options.method == "individuals":
        # For a risk, the simulator's limit is kept by leaving the few largest populations where they are.
        ceiling = max(MAX_INDIVIDUALS / (4 * options.replicates), 2 * start.sum()) if for_risk else None
        counts = simulate_numbers(demography, start, options.years, options.replicates, seed, ceiling)
        if ceiling and counts.max() > ceiling:
            warn(
                "taken-as-safe",
                f"Populations that passed {ceiling:,.0f} individuals were taken to be safe from then on.",
            )
        with np.errstate(divide="ignore"):
            return np.log(counts)
    certain = not demography.environment.varies or isinstance(demography.environment, Repeating)
    conditions, rows = draw_years(demography, options.years, 1 if certain else options.replicates, seed)
    # Kernels are built once if there are twice as many years as rows, so a short forecast is padded.
    padding = np.zeros(2 * conditions.rows if conditions.rows <= len(demography.types[1]) else 0, dtype=rows.dtype)
    years = YearSequence(conditions, np.append(rows, padding), 0)
    make = resident_sequence if demography.density_dependent else KernelSequence
    sequence, counted = make(demography.structure, demography.parameters, years), options.counted(demography)
    longest, size = sequence.spans()[0].stop, float(start.sum())
    logs = np.full((len(rows), options.years + 1), -np.inf)
    with np.errstate(divide="ignore"):
        logs[:, 0] = np.log(counted @ start)
        for replicate, path in enumerate(logs):
            now, log_size = start / size, math.log(size)
            for first in range(0, options.years, longest):
                last, offset = min(first + longest, options.years), replicate * options.years
                span = slice(offset + first, offset + last)
                if demography.density_dependent:
                    segment = advance(sequence, span, now, log_size, counted, False)
                else:
                    kernels, own = sequence.kernels(span)
                    segment = project(kernels, own, kernels.scales(own, None), now, counted, span, history=False)
                alive = np.logical_and.accumulate(segment.growth > 1e-300)
                sizes = log_size + np.cumsum(np.log(np.where(alive, segment.growth, 0.0)))
                path[first + 1 : last + 1] = sizes + np.log(np.where(alive, segment.mean_value, 0.0))
                if not alive[-1]:
                    break
                now, log_size = segment.end.copy(), float(sizes[-1])
    return logs


def has_fallen(logs: Array, threshold: float) -> Array:
    """Whether each replicate has been below the threshold by each year."""
    return np.minimum.accumulate(logs, axis=1) < math.log(threshold) - _ROUNDING


def first_passage(distance: float, drift: float, variance: float, years: int) -> Array:
    """The chance that Brownian motion has fallen by ``distance`` by each year from 0 (the inverse Gaussian)."""
    time = np.arange(years + 1.0)
    if distance < 0 or variance == 0:
        return (np.minimum(distance, distance + drift * time) < 0).astype(float)
    sd, moved = np.sqrt(variance * time[1:]), drift * time[1:]
    returned = np.exp(-2 * drift * distance / variance + log_ndtr((moved - distance) / sd))
    return np.append(0.0, np.minimum(ndtr((-distance - moved) / sd) + returned, 1.0))


def diffusion_risk(demography: Demography, start: Array, threshold: float, options: ForecastOptions) -> Array:
    """The diffusion starts from the size that has the start's reproductive value at the stable structure."""
    require_unlimited(demography, "The diffusion approximation")
    kernel = demography.mean_kernel
    variance, counted = log_variance(demography).estimate, options.counted(demography)
    drift = math.log(kernel.growth_rate) if demography.constant else demography.run.log_growth_rate().estimate
    size = float(kernel.reproductive_value @ start) * float(counted @ kernel.stable_structure)
    if size == 0 or counted @ start < threshold * (1 - _ROUNDING):
        return np.append(float(counted @ start < threshold), np.ones(options.years))
    return first_passage(math.log(size / threshold), drift, variance, options.years)


def risk_by_year(
    demography: Demography, start: Array, threshold: float, options: ForecastOptions
) -> tuple[Array, int | None]:
    """The cumulative risk in each year from 0, and the number of replicates behind it, if any."""
    if options.method == "diffusion" and isinstance(demography.environment, Repeating):
        warn(
            "risk-understated",
            'The diffusion sees only the trend of a repeating sequence, not its dips. Use method="simulation".',
        )
    if options.method != "individuals" and threshold == 1:
        warn(
            "risk-understated",
            "If a threshold of 1 is the last individual, the chance in individuals' fates adds much to this risk. "
            'Use method="individuals" to include it.',
        )
    if options.method == "diffusion":
        return diffusion_risk(demography, start, threshold, options), None
    fallen = has_fallen(log_numbers(demography, start, options, demography.seed, for_risk=True), threshold)
    return fallen.mean(axis=0), len(fallen)


def smallest_population(
    demography: Demography, shares: Array, threshold: float, risk: float, options: ForecastOptions
) -> Estimate:
    """The least total, at the structure ``shares``, whose risk by the last year is at most ``risk``."""
    if not 0 < as_number(risk, "risk") < 1:
        raise ModelError(f"risk: must be above 0 and below 1, such as 0.05, not {risk}.")
    if options.method != "diffusion" and risk * options.replicates < 1:
        raise ModelError(f"replicates: a risk of {risk:g} takes at least {math.ceil(10 / risk):,} to measure.")
    shares, error = shares / shares.sum(), math.sqrt(risk * (1 - risk) / options.replicates)
    if options.method == "simulation" and not demography.density_dependent:
        with np.errstate(over="ignore"):
            needed = threshold * np.exp(-log_numbers(demography, shares, options, demography.seed).min(axis=1))
        if math.isfinite((size := quantile_with_error(needed, 1 - risk, error)).estimate):
            return size
        raise _unreachable(risk)
    whole = options.method == "individuals"

    def risk_at(size: float) -> float:
        return float(risk_by_year(demography, size * shares, threshold, options)[0][-1])

    low = high = float(math.ceil(threshold)) if whole else threshold
    best, stalled = 1.0, 0
    for _ in range(1000 if options.method == "diffusion" else _MOST_DOUBLINGS):
        if (found := risk_at(high)) <= risk:
            break
        # Under density dependence, a start far above the usual numbers is no safer.
        best, stalled = (found, 0) if found < best else (best, stalled + (best < 1))
        if stalled > 3 and demography.density_dependent:
            raise _unreachable(risk)
        low, high = high, 2 * high
    else:
        raise _unreachable(risk)
    while high - low > (max(1.0, 0.01 * high) if whole else (1e-9 if options.method == "diffusion" else 1e-3) * high):
        middle = (low + high) // 2 if whole else (low + high) / 2
        low, high = (low, middle) if risk_at(middle) <= risk else (middle, high)
    if options.method == "diffusion":
        return Estimate(high)
    # The error in the risk, over the slope of the risk on log size.
    fall = risk_at(high / 1.25) - risk_at(high * 1.25)
    return Estimate(high, high * error * 2 * math.log(1.25) / fall if fall > 0 else math.nan)


def _unreachable(risk: float) -> AnalysisError:
    return AnalysisError(
        f"No starting population keeps the risk within {risk:g}. Lower the threshold, or shorten the time.",
        code="no-viable-population",
    )
