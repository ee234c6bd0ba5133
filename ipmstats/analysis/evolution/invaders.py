"""The search for a mutant that can invade, near and far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ipmstats.analysis.evolution.continuation import follow_gradient
from ipmstats.analysis.evolution.invasion import ResidentEnvironment
from ipmstats.analysis.evolution.singular import SMALL_DISTANCE, SingularStrategy
from ipmstats.analysis.evolution.trait_metric import TraitMetric
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.results import Estimate

_NEAREST, _FARTHEST = 0.5, 12.0


def invades_clearly(fitness: Estimate) -> bool:
    return fitness.estimate > 1e-7 + 3 * (fitness.mc_se or 0.0)


def fitness_or_nan(resident: ResidentEnvironment, mutant: Array) -> Estimate:
    """NaN for a mutant whose rates are not valid."""
    try:
        return resident.fitness(mutant)
    except ModelError:
        return Estimate(np.nan)


def best_reply(resident: ResidentEnvironment, metric: TraitMetric, mutant: Array) -> Array:
    """The peak of the resident's landscape that lies uphill from a mutant."""
    try:
        return follow_gradient(
            resident.gradient_at, metric, mutant, tolerance=SMALL_DISTANCE, difference_step=SMALL_DISTANCE
        ).strategy
    except (AnalysisError, ModelError):
        return mutant


def rays(point: SingularStrategy, count: int) -> Iterator[Array]:
    """Strategies along lines from a point: both ways along each axis, and on to any bound."""
    metric, traits, centre = point.metric, point.metric.traits, point.strategy
    alone = np.diag(np.diag(metric.matrix) ** -0.5)
    axes = np.vstack([point.curvatures[1], alone[~point.free]])
    for axis in (*axes, *-axes):
        bounds_ahead = np.where(axis > 0, traits.upper, traits.lower)
        room = np.divide(bounds_ahead - centre, axis, out=np.full(len(axis), np.inf), where=axis != 0).min()
        if room < np.inf and room > SMALL_DISTANCE:
            distances = np.union1d(np.geomspace(min(_NEAREST, room / count), room, count), [room / 3, room / 1.5])
        else:
            distances = np.geomspace(_NEAREST, _FARTHEST, count)
        ray = traits.clip(centre + distances[:, None] * axis)
        if not np.array_equal(ray[-1], centre):
            yield ray


def _scattered(point: SingularStrategy, count: int) -> Iterator[Array]:
    """Strategies off the axes: anywhere between a trait's bounds if it has two, and else some steps away."""
    traits, rng = point.metric.traits, np.random.default_rng(0)
    axes, boxed = point.metric.axes(np.ones(len(traits), dtype=bool)), np.isfinite(traits.upper - traits.lower)
    for _ in range(count):
        strategy = traits.clip(point.strategy + 2 * rng.standard_normal(len(traits)) @ axes)
        strategy[boxed] = rng.uniform(traits.lower[boxed], traits.upper[boxed])
        yield strategy


def find_invader(point: SingularStrategy, screening_resident: ResidentEnvironment) -> Array | None:
    """Find the fittest mutant that clearly invades a singular strategy, or None if none of those tried does.

    Mutants are screened against ``screening_resident``, which may have a short run, and confirmed over the full run.
    """
    traits = point.metric.traits
    count = (4 if len(traits) > 1 else 10) if screening_resident.noisy else 12
    tried: list[tuple[float, Array]] = []
    uphill: list[tuple[float, Array]] = []
    for ray in rays(point, count):
        heights = np.nan_to_num(
            [fitness_or_nan(screening_resident, mutant).estimate for mutant in ray], nan=-np.inf, neginf=-np.inf
        )
        tried += zip(heights, ray, strict=True)
        # Fitness that rises again along a ray marks another peak, which may be higher off the ray.
        padded = np.concatenate([[0.0], heights, [-np.inf]])
        summits = (heights > padded[:-2] + 1e-6) & (heights >= padded[2:])
        uphill += zip(heights[summits], ray[summits], strict=True)
    if len(traits) > 1:
        scattered = _scattered(point, len(traits) * (2 if screening_resident.noisy else 10))
        tried += [(fitness_or_nan(screening_resident, mutant).estimate, mutant) for mutant in scattered]
    for _, mutant in sorted(uphill, key=lambda pair: -pair[0])[:2]:
        peak = best_reply(screening_resident, point.metric, mutant)
        if point.metric.length(peak - point.strategy) > _NEAREST / 2:
            tried.append((fitness_or_nan(screening_resident, peak).estimate, peak))
    # The short run may underrate a mutant, so those that nearly invade it are tried too.
    least = -0.002 if screening_resident.problem is not point.resident.problem else 0.0
    hopeful = sorted((pair for pair in tried if pair[0] > least), key=lambda pair: -pair[0])
    return next((mutant for _, mutant in hopeful[:3] if invades_clearly(fitness_or_nan(point.resident, mutant))), None)
