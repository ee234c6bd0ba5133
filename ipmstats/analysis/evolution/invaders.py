"""The search for a mutant that can invade, near and far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ipmstats.analysis.evolution.frame import Frame
from ipmstats.analysis.evolution.invasion import Setting
from ipmstats.analysis.evolution.search import climb
from ipmstats.analysis.evolution.singular import SMALL, Singular
from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError, ModelError
from ipmstats.results import Estimate

_NEAREST, _FARTHEST = 0.5, 12.0


def wins(fitness: Estimate) -> bool:
    return fitness.estimate > 1e-7 + 3 * (fitness.mc_se or 0.0)


def fitness_or_nan(setting: Setting, mutant: Array) -> Estimate:
    """NaN for a mutant whose rates are not valid."""
    try:
        return setting.fitness(mutant)
    except ModelError:
        return Estimate(np.nan)


def best_reply(setting: Setting, frame: Frame, mutant: Array) -> Array:
    """The peak of the resident's landscape that lies uphill from a mutant."""
    try:
        return climb(setting.gradient_at, frame, mutant, tolerance=SMALL, nudge=SMALL).strategy
    except (AnalysisError, ModelError):
        return mutant


def rays(point: Singular, count: int) -> Iterator[Array]:
    """Strategies along lines from a point: both ways along each axis, and on to any bound."""
    frame, traits, centre = point.frame, point.frame.traits, point.strategy
    alone = np.diag(np.diag(frame.metric) ** -0.5)
    axes = np.vstack([point.curvatures[1], alone[~point.free]])
    for axis in (*axes, *-axes):
        walls = np.where(axis > 0, traits.upper, traits.lower)
        room = np.divide(walls - centre, axis, out=np.full(len(axis), np.inf), where=axis != 0).min()
        if room < np.inf and room > SMALL:
            distances = np.union1d(np.geomspace(min(_NEAREST, room / count), room, count), [room / 3, room / 1.5])
        else:
            distances = np.geomspace(_NEAREST, _FARTHEST, count)
        ray = traits.clip(centre + distances[:, None] * axis)
        if not np.array_equal(ray[-1], centre):
            yield ray


def _scattered(point: Singular, count: int) -> Iterator[Array]:
    """Strategies off the axes: anywhere between a trait's bounds if it has two, and else some steps away."""
    traits, rng = point.frame.traits, np.random.default_rng(0)
    axes, boxed = point.frame.axes(np.ones(len(traits), dtype=bool)), np.isfinite(traits.upper - traits.lower)
    for _ in range(count):
        strategy = traits.clip(point.strategy + 2 * rng.standard_normal(len(traits)) @ axes)
        strategy[boxed] = rng.uniform(traits.lower[boxed], traits.upper[boxed])
        yield strategy


def find_invader(point: Singular, scout: Setting) -> Array | None:
    """The best mutant found that invades. ``scout`` is the resident over a short run; the full run confirms."""
    traits = point.frame.traits
    count = (4 if len(traits) > 1 else 10) if scout.noisy else 12
    tried: list[tuple[float, Array]] = []
    uphill: list[tuple[float, Array]] = []
    for ray in rays(point, count):
        heights = np.nan_to_num([fitness_or_nan(scout, mutant).estimate for mutant in ray], nan=-np.inf, neginf=-np.inf)
        tried += zip(heights, ray, strict=True)
        # Fitness that rises again along a ray marks another peak, which may be higher off the ray.
        padded = np.concatenate([[0.0], heights, [-np.inf]])
        summits = (heights > padded[:-2] + 1e-6) & (heights >= padded[2:])
        uphill += zip(heights[summits], ray[summits], strict=True)
    if len(traits) > 1:
        scattered = _scattered(point, len(traits) * (2 if scout.noisy else 10))
        tried += [(fitness_or_nan(scout, mutant).estimate, mutant) for mutant in scattered]
    for _, mutant in sorted(uphill, key=lambda pair: -pair[0])[:2]:
        peak = best_reply(scout, point.frame, mutant)
        if point.frame.length(peak - point.strategy) > _NEAREST / 2:
            tried.append((fitness_or_nan(scout, peak).estimate, peak))
    # The short run may underrate a mutant, so those that nearly invade it are tried too.
    least = -0.002 if scout.problem is not point.setting.problem else 0.0
    hopeful = sorted((pair for pair in tried if pair[0] > least), key=lambda pair: -pair[0])
    return next((mutant for _, mutant in hopeful[:3] if wins(fitness_or_nan(point.setting, mutant))), None)
