"""The range of each metric, and a scale on which that range has no ends."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ipmstats.analysis.metrics.registry import NamedMetric
from ipmstats.arrays import Array
from ipmstats.errors import ModelError, suggest
from ipmstats.fitted.evaluate import PointEstimate
from ipmstats.model.description import Description
from ipmstats.model.keys import Section

_EDGE = 5e-4  # A share of 0 or 1 is taken as this near it: half of one future in a thousand.
_LEAST_RATIO = (
    0.25  # On a log scale, a value nearer its limit than this share of the estimate's distance is taken as that near.
)


class Scale(NamedTuple):
    """The log of the distance from one limit, or the normal score of the place between two."""

    lower: float = -math.inf
    upper: float = math.inf

    def forward(self, x: Array | float, estimate: float | None = None) -> Array:
        """Given the ``estimate``, values at or very near a limit are moved in, so that they stay finite."""
        x = np.clip(x, *self)
        with np.errstate(all="ignore"):
            if np.isfinite(self).all():
                share = (x - self.lower) / (self.upper - self.lower)
                own = 0.0 if estimate is None else (estimate - self.lower) / (self.upper - self.lower)
                edge = 0.0 if estimate is None else min(_EDGE, _LEAST_RATIO * min(own, 1 - own) or _EDGE)
                return ndtri(np.where((share > 0) & (share < 1), share, np.clip(share, edge, 1 - max(edge, 1e-16))))
            for sign, limit in zip((1, -1), self, strict=True):
                if math.isfinite(limit):
                    least = 0.0 if estimate is None else _LEAST_RATIO * abs(estimate - limit)
                    return sign * np.log(np.maximum(np.abs(x - limit), least))
        return x

    def back(self, y: Array) -> Array:
        if np.isfinite(self).all():
            return self.lower + (self.upper - self.lower) * ndtr(y)
        with np.errstate(over="ignore"):
            if math.isfinite(self.lower):
                return self.lower + np.exp(y)
            return self.upper - np.exp(-y) if math.isfinite(self.upper) else y


ANY, POSITIVE, SHARE = Scale(), Scale(0.0), Scale(0.0, 1.0)

_BY_METRIC = dict.fromkeys(("elasticity", "extinction_risk", "survivorship"), SHARE) | dict.fromkeys(
    (
        "lambda", "lambda_s", "R0", "population", "sigma2", "lambda_mean_numbers", "population_sd",
        "population_quantile", "forecast", "viable_population", "damping_ratio", "reproductive_value",
        "generation_time", "projected_population", "jacobian_radius", "ess_invading_estimate", "estimate_invading_ess",
        "small_noise.lambda_s", "small_noise.variance", "lyapunov.gap", "passage_time", "lifespan.mean",
        "lifetime_reproduction.mean",
    ),
    POSITIVE,
)  # fmt: skip
_BY_PART = {"chance": SHARE, "variance": POSITIVE, "sd": POSITIVE}


def scales_of(estimates: list[PointEstimate], model: Description, ranges: object) -> dict[str, Scale]:
    """For each part of each metric. ``ranges`` are the user's, by the name of a metric or of one part."""
    given = Section("ranges", ranges or {}).content
    known = [name for each in estimates for name in (each.label, *each.parts)]
    for name in given.keys() - known:
        raise ModelError(f"ranges: '{name}' is not among the metrics. {suggest(name, known, 'metrics')}")
    found = {}
    for each in estimates:
        for name, value in each.parts.items():
            key = name if name in given else each.label
            scale = _checked(key, given[key], value.estimate) if key in given else _built_in(each, name, model)
            found[name] = scale if np.isclose(np.clip(value.estimate, *scale), value.estimate) else ANY
    return found


def _built_in(estimate: PointEstimate, name: str, model: Description) -> Scale:
    if not isinstance(metric := estimate.metric, NamedMetric):
        return ANY
    part = name.removeprefix(metric.label).removeprefix(".")
    if metric.name == "stable_structure" and part in model.stages:
        return SHARE
    if metric.name in ("lambda", "lambda_s") and model.is_survival_only:
        return SHARE
    of_part = None if metric.name.endswith(("sensitivity", "elasticity", "contribution")) else part.rpartition(".")[2]
    return _BY_METRIC.get(f"{metric.name}.{part}") or _BY_PART.get(str(of_part)) or _BY_METRIC.get(metric.name, ANY)


def _checked(name: str, limits: object, estimate: float) -> Scale:
    try:
        lower, upper = limits  # type: ignore[misc]
        scale = Scale(-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))  # type: ignore[has-type]
    except (TypeError, ValueError):
        raise ModelError(f"ranges.{name}: give a lower and an upper limit, as in (0, 1) or (0, None).") from None
    if not scale.lower < scale.upper or estimate < scale.lower or estimate > scale.upper:
        raise ModelError(f"ranges.{name}: the estimate, {estimate:g}, is not between these limits. Widen them.")
    return scale
