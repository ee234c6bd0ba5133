"""``result.plot(kind)``: finding the picture."""

from __future__ import annotations

import inspect

from matplotlib.axes import Axes

from ipmstats.errors import ModelError, suggest
from ipmstats.report import (  # noqa: F401
    detection_plots,
    draw_plots,
    evolution_plots,
    fit_plots,
    hindcast_plots,
    kernel_plots,
    life_cycle,
    rate_plots,
    smooth_plots,
    stochastic_plots,
)
from ipmstats.report.style import PICTURES, SIZE, Painter


def kinds(result: object) -> dict[str, Painter]:
    found: dict[str, Painter] = {}
    for each in type(result).__mro__:
        found |= {kind: painter for kind, painter in PICTURES.get(each.__name__, {}).items() if kind not in found}
    return found


def plot(result: object, kind: str | None, *, ax: Axes | None, **options: object) -> Axes:
    known = kinds(result)
    kind = next(iter(known)) if kind is None else kind
    if kind not in known:
        raise ModelError(f"There is no picture '{kind}' of this result. {suggest(kind, known, 'pictures')}")
    allowed = list(inspect.signature(known[kind]).parameters)[2:]
    for option in options.keys() - allowed:
        raise ModelError(f"The picture '{kind}' has no option '{option}'. {suggest(option, allowed, 'options')}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    known[kind](result, ax, **options)
    return ax
