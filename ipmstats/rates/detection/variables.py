"""What is known of each variable of the formulas while an individual is unseen."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.histories import values_at
from ipmstats.census.individuals import group_codes
from ipmstats.census.sightings import Sightings
from ipmstats.errors import DataError, LimitError, ModelError, listing
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing

MAX_CLASSES = 8


class _Known(NamedTuple):
    """A variable that is ``table[group of the individual, census]``, plus ``step`` for each census."""

    table: Array
    groups: Array
    step: float = 0.0

    @property
    def by_census(self) -> bool:
        return len(self.table) == 1

    def at(self, individual: Array, census: Array) -> Array:
        values = self.table[self.groups[individual], census if self.table.shape[1] > 1 else 0]
        return values + self.step * census if self.step else values


class Variables:
    """Each variable is the ``trait``, which growth moves; or is known at every census; or is a part of a hidden class.

    One that is derived from the trait is worked out from it. ``expand`` writes a derived column out.
    classes: for each variable that is hidden with the class, its value in each class.
    class_of, size_of: for each row of the sightings; -1 and NaN where it was not recorded.
    measured: the rows that tell all of an individual's state.
    """

    def __init__(
        self,
        sightings: Sightings,
        names: Iterable[str],
        trait: str | None,
        expand: Callable[[str], Expression],
        place: str,
    ) -> None:
        self._sightings, self._expand, self._place, self.trait = sightings, expand, place, trait
        self._known: dict[str, _Known] = {}
        self._derived: dict[str, Expression] = {}
        hidden = list(dict.fromkeys(x for name in sorted(names) for x in self._classify(name)))
        columns, size = sightings.whole.columns, sightings.whole.size
        recorded = ~np.any([np.zeros(size, dtype=bool), *(is_missing(columns[name]) for name in hidden)], axis=0)
        self.class_of = np.full(size, -1)
        self.class_of[recorded] = group_codes([np.zeros(recorded.sum()), *(columns[x][recorded] for x in hidden)])
        self.class_count = max(int(self.class_of.max()) + 1, 1)
        if self.class_count > MAX_CLASSES:
            raise LimitError(
                f"{place}: {listing(hidden)} make {self.class_count} classes that are unknown while an individual is "
                f"unseen, and the limit is {MAX_CLASSES}. Merge some, or use fewer of these columns."
            )
        firsts = np.flatnonzero(recorded)[np.unique(self.class_of[recorded], return_index=True)[1]]
        self.classes = {name: columns[name][firsts] for name in hidden}
        self.size_of = columns[trait] if trait else np.zeros(size)
        self.measured = recorded & np.isfinite(self.size_of)
        # What is learnt at a later sighting is known only of survivors, so a history starts no sooner.
        for name in (name for name, known in self._known.items() if known.table.shape[1] == 1):
            times = pd.Series(np.where(is_missing(columns[name]), np.inf, sightings.census))
            self.measured &= sightings.census >= times.groupby(sightings.individual).transform("min").to_numpy()

    def _classify(self, name: str) -> list[str]:
        """Work out what the variable is, and give any columns behind it that belong to the hidden class."""
        if name == self.trait or name in self._known:
            return []
        sightings, written_out = self._sightings, self._expand(name)
        values = sightings.whole.columns[name]
        of_time = name != sightings.whole.time and sightings.whole.time in written_out.names
        if self.trait not in written_out.names and not of_time:
            if (known := self._find_known(name)) is not None:
                self._known[name] = known
                return []
            if len(pd.unique(values[~is_missing(values)])) <= MAX_CLASSES and not self._is_nearly_an_age(values):
                return [name]
        if written_out.names != {name}:
            self._derived[name] = written_out
            return [x for part in sorted(written_out.names) for x in self._classify(part)]
        if self._is_nearly_an_age(values):
            rows = np.flatnonzero(_departures(values - sightings.census, sightings.individual))
            raise DataError(
                f"{sightings.whole.source}, {sightings.whole.locate(rows)}: '{name}' rises by 1 at each census in most "
                "individuals, but not here, which cannot happen. Correct it, or leave it blank.",
                code="impossible-history",
            )
        raise ModelError(
            f"{self._place}: '{name}' changes within individuals, so it is unknown while one is unseen. With "
            "detection a variable must be the one trait that a growth rate of this table moves, an age, one of up to "
            f"{MAX_CLASSES} classes, or the same for life, throughout a census or throughout a plot's census. Use "
            "such a column, such as its value at first sighting."
        )

    def _is_nearly_an_age(self, values: Array) -> bool:
        if values.dtype != float:
            return False
        sightings = self._sightings
        later = ~sightings.first & ~np.isnan(values)
        wrong = _departures(values - sightings.census, sightings.individual)
        return bool(later.any() and wrong[later].mean() < 0.1)

    def _find_known(self, name: str) -> _Known | None:
        sightings = self._sightings
        individual, census, values = sightings.individual, sightings.census, sightings.whole.columns[name]
        count, censuses = sightings.records.shape
        everyone, each = np.zeros(count, dtype=int), np.arange(count)
        if name == sightings.whole.time:
            return _Known(sightings.times[None], everyone)
        if not _departures(values, individual).any():
            return _Known(_firsts(values, individual, count)[:, None], each)
        if not _departures(values, census).any():
            return _Known(_firsts(values, census, censuses)[None], everyone)
        if values.dtype == float and not _departures(values - census, individual).any():
            return _Known(_firsts(values - census, individual, count)[:, None], each, 1.0)
        for other in sightings.whole.columns.values():
            plots = group_codes([other])
            cells = plots * censuses + census
            shared = len(np.unique(cells)) < len(cells) / 2
            if (
                shared
                and not _departures(plots.astype(float), individual).any()
                and not _departures(values, cells).any()
            ):
                table = _firsts(values, cells, (plots.max() + 1) * censuses).reshape(-1, censuses)
                return _Known(table, _firsts(plots.astype(float), individual, count).astype(int))
        return None

    def roots(self, names: Iterable[str]) -> set[str]:
        """The variables, with each that is derived replaced by those that it rests on."""
        return {x for name in names for x in (self._derived[name].names if name in self._derived else [name])}

    def is_hidden(self, name: str) -> bool:
        return not self.roots([name]) <= self._known.keys()

    @property
    def by_census(self) -> set[str]:
        return {name for name, known in self._known.items() if known.by_census}

    def known(self, names: Iterable[str] | None, individual: Array, census: Array) -> dict[str, Array]:
        """Those of the variables, or of all, that do not depend on having seen the individual."""
        roots = self._known.keys() if names is None else self.roots(names)
        return {name: known.at(individual, census) for name, known in self._known.items() if name in roots}

    def values(self, names: Collection[str], known: Mapping[str, Array], size: Array, kind: Array) -> dict[str, Array]:
        """The variables of individuals with these sizes and classes."""
        values = {**known, **{name: x[kind] for name, x in self.classes.items()}}
        values |= {self.trait: size} if self.trait else {}
        with np.errstate(all="ignore"):
            derived = {name: self._derived[name].evaluate(values) for name in self._derived if name in names}
        return {name: np.broadcast_to(x, len(size)) for name, x in (values | derived).items()}

    def require_known(self, known: Mapping[str, Array], census: Array) -> None:
        for name, values in known.items():
            if (gaps := is_missing(values)).any():
                times = listing(map(level_label, self._sightings.times[np.unique(census[gaps])]))
                raise DataError(
                    f"{self._place}: '{name}' is needed for individuals that were unseen in {times}, and no row of "
                    f"{self._sightings.whole.source} gives it there. Derive a column that has it, as "
                    f'{name}_filled = "where({self._sightings.whole.time} == YEAR, VALUE, {name})", and use that.'
                )


def _firsts(values: Array, groups: Array, count: int) -> Array:
    """Each group's first value that is not missing."""
    rows, first = np.flatnonzero(~is_missing(values))[::-1], np.full(count, -1)
    first[groups[rows]] = rows
    return values_at(values, first)


def _departures(values: Array, groups: Array) -> Array:
    """The rows whose value is not that of their group."""
    usual = _firsts(values, groups, groups.max() + 1)[groups]
    same = np.isclose(values, usual, rtol=1e-9, atol=1e-9) if values.dtype == float else values == usual
    return ~same & ~is_missing(values)
