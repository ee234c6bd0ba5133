"""How many individuals each row stands for, in a census that misses some."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.model.census_totals import NEXT


@dataclass(frozen=True, eq=False)
class Correction:
    """Horvitz and Thompson's weights, with an entry for each row.

    counts: one over the chance that the row's individual was seen; NaN where that cannot be estimated.
    next_counts: the same for its sighting at the next census, or 1 if there is none.
    newborn: for a first sighting, the chance that it arrived in the last interval; otherwise 1.
    older: the columns that mark first sightings, and those derived from them, as they are for earlier arrivals.
    traits: the columns on which detection depends, other than those that are the same throughout a census.
    """

    counts: Array
    next_counts: Array
    newborn: Array
    older: Mapping[str, Array] = field(default_factory=dict)
    traits: frozenset[str] = frozenset()

    def take(self, rows: Array) -> Correction:
        older = {name: values[rows] for name, values in self.older.items()}
        return Correction(self.counts[rows], self.next_counts[rows], self.newborn[rows], older, self.traits)

    def readings(self, names: Collection[str]) -> Iterator[tuple[Mapping[str, Array], Array]]:
        """For a sum over these columns: each way to read the rows, as changed columns, with the weights under it."""
        counts = self.counts * (self.next_counts if _looks_ahead(names) else 1.0)
        if self.older.keys().isdisjoint(names):
            yield {}, counts
        else:
            yield {}, counts * self.newborn
            yield self.older, counts * (1 - self.newborn)

    def of_regression(self, response: Collection[str], given: Collection[str], where: Collection[str]) -> Array | None:
        """The weights for a regression on the columns ``given``; None if the seen are a fair sample for it."""
        counts = [self.counts] if not self.traits <= {*given} else []
        counts += [self.next_counts] if self.traits and _looks_ahead([*response, *where]) else []
        counts += [self.newborn] if not self.older.keys().isdisjoint(where) else []
        return np.prod(counts, axis=0) if counts else None


def _looks_ahead(names: Collection[str]) -> bool:
    return any(name.endswith(NEXT) for name in names)


def require_known(weights: Array, place: str) -> Array:
    if np.isnan(weights).any():
        raise AnalysisError(
            f"{place}: this counts individuals of a kind that is never seen again, such as a first stage, so their "
            "chance of being seen cannot be estimated. Take the term that sets them apart out of 'detection', or give "
            "its coefficient under 'fixed'. If they cannot be missed, name them in the table's 'never_missed'.",
            code="confounded",
        )
    return weights
