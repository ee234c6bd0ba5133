"""Finding the value of one input at which a metric meets a target."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from ipmstats.errors import AnalysisError, ModelError, collect

_DOUBLINGS, _HALVINGS = 24, 30


def find_target(
    metric: Callable[[float], float],
    target: float,
    start: float,
    bounds: tuple[float, float],
    what: str,
    error: float = 0.0,
) -> float:
    """The solution that is met first on walking both ways from ``start``, as far as the model stays valid.

    ``what`` names the metric and the input, for messages. A jump past the target that ends within ``error`` of it
    counts as a solution.
    """
    from scipy.optimize import brentq

    start = min(max(start, bounds[0]), bounds[1])
    seen: dict[float, float] = {}

    def gap(x: float) -> float:
        if x not in seen:
            with collect():  # Warnings about values that are only passed through would mislead.
                seen[x] = metric(x)
        return seen[x] - target

    if gap(start) == 0:
        return start
    walks = [_walk(gap, start, bound) for bound in bounds]
    while walks:
        for walk in list(walks):
            stride = next(walk, None)
            if stride is None:
                walks.remove(walk)
            elif gap(stride[0]) * gap(stride[1]) <= 0:
                root = float(brentq(gap, *stride, xtol=1e-14 * max(map(abs, stride)), rtol=1e-12, disp=False))
                if abs(gap(root)) <= max(1e-6 * max(abs(target), abs(gap(start))), error):
                    return root
                raise AnalysisError(
                    f"There is no solution: {what} jumps past {target:g} at {root:.6g}.", code="no-solution"
                )
    raise AnalysisError(
        f"There is no solution: {what} stays between {min(seen.values()):.6g} and {max(seen.values()):.6g}, and never "
        f"reaches {target:g}, from {min(seen):.6g} to {max(seen):.6g}. Past those values the model is not valid, or "
        "the search stops. Change something else, or choose a target in that range.",
        code="no-solution",
    )


def _walk(gap: Callable[[float], float], start: float, bound: float) -> Iterator[tuple[float, float]]:
    """Give successive intervals from ``start`` towards ``bound``.

    They double in length until the model fails, and then halve to close in on where it does.
    """
    here, stride, halvings = start, math.copysign(0.05 * (abs(start) or 1.0), bound - start), 0
    for _ in range(_DOUBLINGS + _HALVINGS):
        there = here + stride if abs(stride) < abs(bound - here) else bound
        if there == here or halvings > _HALVINGS or abs(stride) > 2.0**_DOUBLINGS * 0.05 * (abs(start) or 1.0):
            return
        try:
            valid = math.isfinite(gap(there))
        except (AnalysisError, ModelError):
            valid = False
        halvings += bool(halvings) or not valid
        stride = (there - here) / 2 if halvings else 2 * stride
        if valid:
            yield here, there
            here = there
