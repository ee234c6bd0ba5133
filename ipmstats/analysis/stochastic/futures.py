"""Many futures of one population, each in years of its own, and the risk that it falls below a threshold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.demography import Demography
from ipmstats.analysis.environments.base import YearSequence
from ipmstats.analysis.environments.catastrophes import WithCatastrophe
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
from ipmstats.model.expression import Expression
from ipmstats.model.keys import as_integer, as_number
from ipmstats.results import Estimate

METHODS = ("simulation", "diffusion", "individuals")
MAX_YEARS_IN_ALL = 10_000_000
_MOST_DOUBLINGS = 40
_ROUNDING = 1e-12
_RARE = 1e-9


@dataclass(frozen=True)
class ForecastOptions:
    """How futures are found. ``stages``: those that are counted, or None for all.

    ``of``: an expression of totals that is forecast in place of numbers.
    """

    years: int
    method: str
    replicates: int
    stages: tuple[str, ...] | None
    of: Expression | None = None

    @classmethod
    def checked(
        cls,
        demography: Demography,
        years: int,
        method: str,
        replicates: int,
        stages: str | Sequence[str] | None,
        of: str | None = None,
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
        if of is not None and (stages is not None or method == "individuals"):
            raise ModelError(
                "of: totals are forecast by method=\"simulation\", and without 'stages'. To count one stage, put it in "
                "the total, as in \"stage == 'plant'\"."
            )
        if stages is None:
            return cls(years, method, replicates, None, None if of is None else _of_totals(demography, of))
        known = demography.structure.space.blocks
        stages = tuple(stages) if isinstance(stages, (list, tuple)) and stages else (str(stages),)
        for stage in stages:
            if stage not in known:
                raise ModelError(f"stages: there is no stage {stage!r}. {suggest(stage, known, 'stages')}")
        if method == "individuals":
            raise ModelError('stages: the simulator of individuals counts all stages. Use method="simulation".')
        return cls(years, method, replicates, stages)

    @property
    def label(self) -> str | None:
        return None if self.of is None else str(self.of)

    def counted(self, demography: Demography) -> Array:
        """1 for each cell that is counted."""
        blocks = demography.structure.space.blocks
        wanted = [self.stages is None or stage in self.stages for stage in blocks]
        return np.repeat(wanted, [block.size for block in blocks.values()]).astype(float)


def _of_totals(demography: Demography, of: object) -> Expression:
    model = demography.structure.description
    if not isinstance(of, str):
        raise ModelError(f"of: expected an expression of totals in quotes, such as 'old / young', not {of!r}.")
    expression = model.metrics.get(of) or Expression.parse(of, "of")
    remedy = "Declare totals as in fit.replace(totals={'old': 'age > 5'})."
    for name in sorted(expression.names - model.totals.keys() - model.parameters.keys()):
        raise ModelError(f"of: '{name}' is not a total. {suggest(name, [*model.totals, *model.metrics])} {remedy}")
    if expression.names.isdisjoint(model.totals):
        raise ModelError(f"of: this uses no total. {remedy}")
    return expression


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
    """(replicates, years + 1) logs of numbers, or of ``options.of``. With nothing left to chance, there is one."""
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
    if options.of is None:
        return _follow(demography, start, options, seed)[0]
    # A census's totals may rest on the year that follows it, so one more is drawn.
    totals = _follow(demography, start, replace(options, years=options.years + 1), seed)[1]
    model, positions = demography.structure.description, demography.structure.vital.layout.positions
    values = {name: demography.parameters[positions[name]] for name in model.parameters}
    with np.errstate(all="ignore"):
        found = np.asarray(options.of.evaluate(values | dict(zip(model.totals, totals, strict=True))), dtype=float)
        if (found < 0).any():
            raise AnalysisError(
                f"of: {options.of} falls to {np.nanmin(found):.4g}, and a forecast is of something that is never "
                "negative. Put the totals on their natural scale, as with exp(size).",
                code="undefined",
            )
        warn_if_undefined(options.of, found)
        return np.log(found)


def warn_if_undefined(of: Expression, futures: Array) -> None:
    if share := np.isnan(futures).any(axis=1).mean():
        warn(
            "undefined",
            f"{of} is undefined, as 0 / 0 is, in some year of {share:.1%} of the futures. Each year's quantiles "
            "and mean describe those in which it is defined.",
        )


def _follow(demography: Demography, start: Array, options: ForecastOptions, seed: int) -> tuple[Array, Array]:
    """The log numbers and, for ``options.of``, the (totals, replicates, years) at the start of each year."""
    certain = not demography.environment.varies or isinstance(demography.environment, Repeating)
    conditions, rows = draw_years(demography, options.years, 1 if certain else options.replicates, seed)
    # Kernels are built once if there are twice as many years as rows, so a short forecast is padded.
    padding = np.zeros(2 * conditions.rows if conditions.rows <= len(demography.types[1]) else 0, dtype=rows.dtype)
    years = YearSequence(conditions, np.append(rows, padding), 0)
    make = resident_sequence if demography.density_dependent else KernelSequence
    sequence, counted = make(demography.structure, demography.parameters, years), options.counted(demography)
    longest, size, recorded = sequence.spans()[0].stop, float(start.sum()), options.of is not None
    logs = np.full((len(rows), options.years + 1), -np.inf)
    totals = np.zeros((rows.size, len(demography.structure.description.totals) * recorded))
    with np.errstate(divide="ignore", over="ignore"):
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
                    scales = kernels.scales(own, None)
                    segment = project(kernels, own, scales, now, counted, span, history=False, record_totals=recorded)
                alive = np.logical_and.accumulate(segment.growth > 1e-300)
                sizes = log_size + np.cumsum(np.log(np.where(alive, segment.growth, 0.0)))
                path[first + 1 : last + 1] = sizes + np.log(np.where(alive, segment.mean_value, 0.0))
                if recorded:
                    before = np.append(log_size, sizes[:-1])[:, None]
                    found = segment.totals * np.exp(before) if sequence.totals is None else sequence.totals[span]
                    totals[span] = np.where(before > -np.inf, found, 0.0)
                if not alive[-1]:
                    break
                now, log_size = segment.end.copy(), float(sizes[-1])
    return logs, totals.T.reshape(totals.shape[1], *rows.shape)


def has_fallen(logs: Array, threshold: float) -> Array:
    """Whether each replicate has been below the threshold by each year."""
    return np.fmin.accumulate(logs, axis=1) < math.log(threshold) - _ROUNDING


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
    if options.method == "diffusion" and demography.environment.varies and demography.years.exact:
        warn(
            "risk-understated",
            'The diffusion sees only the trend of a repeating sequence, not its dips. Use method="simulation".',
        )
    elif options.method == "diffusion" and isinstance(demography.environment, WithCatastrophe):
        warn(
            "diffusion-unreliable",
            "The diffusion takes change as gradual, and catastrophes are sudden, so this risk may be far out. "
            'Use method="simulation".',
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
