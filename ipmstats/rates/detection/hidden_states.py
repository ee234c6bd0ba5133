"""The mesh over which a size or a class that was not seen is summed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import warn
from ipmstats.rates.intervals.yearly import ResponseScale
from ipmstats.rates.sample_fit import SampleFit

MAX_NODES = 400
_FEWEST_NODES = 30
# The midpoint rule is then exact to 1e-9 for the product of two normal densities.
_NODES_PER_SD = 1.5
_REACH = 4  # Beyond the sizes that were seen, in SDs of a year's growth.


class HiddenStates(NamedTuple):
    """Each array has an entry for each state. ``position`` is that of its size among the sizes."""

    size: Array
    kind: Array
    log_width: Array
    position: Array

    @classmethod
    def of(cls, sizes: Array | None, class_count: int) -> HiddenStates:
        nodes = np.zeros(1) if sizes is None else sizes
        kind, position = np.divmod(np.arange(class_count * len(nodes)), len(nodes))
        widths = np.gradient(nodes) if len(nodes) > 1 else np.ones(1)
        return cls(nodes[position], kind, np.log(widths)[position], position)

    def nearest(self, size: Array, kind: Array) -> Array:
        nodes = self.size[self.kind == 0]
        return kind * len(nodes) + np.searchsorted((nodes[1:] + nodes[:-1]) / 2, size)


def choose_sizes(growth: SampleFit, scale: ResponseScale, seen: Array, arrived: Array, *, whole: bool) -> Array:
    """Even on the scale of the trait or of its log, whichever takes fewer to resolve a year's growth.

    ``seen`` are all the sizes in the census, and ``arrived`` those at the end of each of growth's rows.
    """
    family, parameters, rows = growth.regression.family, growth.row_parameters(), growth.sample.rows
    low, high = (family.quantile(np.full(len(rows), q), parameters) for q in (0.16, 0.84))
    with np.errstate(all="ignore"):
        spread = (high - low) / 2 / np.abs(scale.slope(arrived, rows.columns(rows.table.columns)))
    spread = np.maximum(spread, 1.0 if whole else 0.0)
    options = [(seen, spread), *([(np.log(seen), spread / arrived)] if seen.min() > 0 else [])]
    plans = []
    for values, sds in options:
        narrow, wide = np.nanquantile(sds, [0.05, 0.9])
        lower, upper = values.min() - _REACH * wide, values.max() + _REACH * wide
        plans.append((_NODES_PER_SD * (upper - lower) / max(narrow, 1e-300), lower, upper))
    logged = bool(plans[-1][0] < plans[0][0])
    needed, lower, upper = plans[logged]
    if (whole and not logged) or (whole and np.exp(upper) < MAX_NODES):
        _, lower, upper = plans[0]
        logged, needed = False, min(upper - lower + 2, MAX_NODES)
    if needed > MAX_NODES:
        warn(
            "coarse-mesh",
            f"{growth.regression.spec.place}: a year's growth is so small compared with the range of {scale.trait} "
            f"that the mesh for the sizes of unseen individuals would need {needed:,.0f} points, and the limit is "
            f"{MAX_NODES}. Growth and survival may be a little off. Look for mistyped sizes, or use another scale of "
            "size.",
        )
    nodes = np.linspace(lower, upper, max(math.ceil(min(needed, MAX_NODES)), _FEWEST_NODES))
    nodes = np.exp(nodes) if logged else nodes
    nodes = np.unique(np.rint(nodes)) if whole else nodes
    # The formulas may take the log of a trait that is never 0 or below.
    if seen.min() > 0 and not _defined_at(growth, scale, nodes[0]):
        return nodes[nodes > 0]
    return nodes[nodes >= 0] if whole else nodes


def _defined_at(growth: SampleFit, scale: ResponseScale, size: float) -> bool:
    rows = growth.sample.rows
    values = {name: x[:1] for name, x in rows.columns(rows.table.columns).items()} | {scale.trait: np.array([size])}
    with np.errstate(all="ignore"):
        design, response = growth.regression.design(values), scale.of(np.array([size]), values)
    return all(np.isfinite(x).all() for x in (response, *design.fixed.values(), *design.offsets.values()))
