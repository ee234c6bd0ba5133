"""A resample's weights summed over identical rows, in one pass over the census."""

from __future__ import annotations

from ipmstats.arrays import Array
from ipmstats.compiled import lean


@lean
def add_by_distinct_row(weights: Array, positions: Array, index: Array, deviations: Array, sums: Array) -> None:
    """Add ``weights[positions[i]]`` to ``sums[index[i], 0]``.

    Unless ``deviations`` is empty, two further columns receive its products with them and with their squares.
    """
    for i in range(len(index)):
        weight, k = weights[positions[i]], index[i]
        sums[k, 0] += weight
        if len(deviations):
            sums[k, 1] += weight * deviations[i]
            sums[k, 2] += weight * deviations[i] * deviations[i]
