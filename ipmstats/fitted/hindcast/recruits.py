"""The recruits that a table shows for each interval, and the parents that could have made them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.histories import evaluate_condition
from ipmstats.fitted.hindcast.observed import Observed, next_census
from ipmstats.fitted.hindcast.stages import holds
from ipmstats.fitted.model import FittedModel
from ipmstats.model.expression import Expression
from ipmstats.model.rates import Aggregate
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait

_NEARLY_ALL, _ABOUT_AS_OFTEN = 0.95, 0.7


class Recruits(NamedTuple):
    """rows: those of the recruits in the table. interval: the census that began the interval of each.
    values: each trait on arrival.
    surveyed: (censuses, plots): whether recruits were looked for at the end of the interval.
    new: a mask of the rows that are a recruit's first.
    fewest, most: (censuses, plots): bounds on the other individuals that were alive at its start, measured or not.
    newborn: for each of ``rows``, the chance that it is a recruit and not an earlier arrival that was missed.
    """

    rows: Array
    interval: Array
    values: Mapping[str, Array]
    surveyed: Array
    new: Array
    fewest: Array
    most: Array
    newborn: Array


def recruit_regressions(fitted: FittedModel) -> list[RegressionSpec]:
    """Those that give the traits of the newborn."""
    births = [path for path in fitted.description.paths.values() if path.birth]
    parts = (part for path in births for rate in path.next.values() for _, part in fitted.dependencies.parts(rate))
    return [part for part in parts if isinstance(part, RegressionSpec)]


def find_recruits(fitted: FittedModel, observed: Observed) -> Recruits | None:
    """None if the table does not show which individuals are new."""
    table, model = observed.table, fitted.description
    traits = [name for name, state in model.states.items() if isinstance(state, Trait) and name in table.columns]
    histories = model.tables[table.name].layout != "transitions"
    if histories:
        new = observed.census == _extreme_census(observed, np.minimum)
    else:
        measured = np.any([np.zeros(table.size), *(~np.isnan(x) for x in observed.next_values.values())], axis=0)
        new = measured & np.all([np.ones(table.size), *(np.isnan(table.columns[x]) for x in traits)], axis=0)
        new &= bool(traits)
    marked = _marked_by_the_model(fitted, observed, new)
    rows = new if marked is None else marked & new if histories else marked
    if not rows.any():
        return None

    shape = (len(observed.labels), observed.plot.max() + 1)
    dated = observed.census >= 0

    def by_cell(numbers: Array) -> Array:
        cells = observed.census[dated] * shape[1] + observed.plot[dated]
        return np.bincount(cells, numbers[dated], shape[0] * shape[1]).reshape(shape)

    # In a table of transitions, a recruit has either a row with only its next size or a row at the next census.
    on_arrival = histories or np.mean(observed.stage[rows] >= 0) > 0.5
    present = observed.counts * (histories | (observed.stage >= 0) | (~rows & ~np.isnan(observed.alive)))
    parents, later = by_cell(present), next_census(observed.times, table)
    surveyed = by_cell(1.0 * (observed.stage >= 0)) > 0
    interval, values = observed.census, observed.next_values
    earlier = np.full(shape[0] + 1, -1)
    earlier[later[later >= 0]] = np.flatnonzero(later >= 0)
    if on_arrival:
        interval, values = earlier[observed.census], {name: table.columns[name] for name in traits}
        surveyed &= (later >= 0)[:, None] & (
            (parents[later] > 0) | (histories & (by_cell(1.0 * (observed.alive == 0)) > 0))
        )
        if marked is not None:
            surveyed &= (by_cell(1.0 * ~_unmarked(fitted, observed)) > 0)[later] | (parents[later] == 0)
    first = rows & on_arrival
    fewest = most = parents - by_cell(present * first)
    if histories:
        # Some were alive and not visited. At least those that were seen later, and at most as many as had no fate.
        known = np.maximum(fewest, _known_alive(observed, shape) - (parents - fewest))
        with np.errstate(all="ignore"):
            visited = by_cell(present * ~np.isnan(observed.alive)).sum(axis=1) / parents.sum(axis=1)
        most = np.maximum(known, fewest / np.append(np.where(visited > 0, visited, 1.0), 1.0)[earlier[:-1], None])
        # Where recruits are missed too, as those first found when older show, the two may cancel.
        overlooked = (new & ~rows & (interval >= 0) & surveyed[interval, observed.plot]).sum()
        fewest = fewest if overlooked > (1 - _NEARLY_ALL) * rows.sum() else known
    rows = np.flatnonzero(rows & (interval >= 0) & surveyed[interval, observed.plot])
    newborn = np.ones(len(rows))
    if (correction := observed.correction) and (marked is None or _marks(fitted, table.name) & correction.older.keys()):
        newborn = correction.newborn[rows]
    values = {name: x[rows] for name, x in values.items()}
    return Recruits(rows, interval[rows], values, surveyed, first, fewest, most, newborn)


def _marks(fitted: FittedModel, table: str) -> set[str]:
    """The columns by which the model tells recruits."""
    tests = [spec.where for spec in recruit_regressions(fitted) if spec.where is not None]
    return {name for test in tests or _counts_in_births(fitted, table) for name in test.names}


def _extreme_census(observed: Observed, pick: np.ufunc) -> Array:
    """For each row, the first or the last census at which its individual was seen."""
    individuals = observed.table.individuals
    assert individuals is not None
    found = np.empty(individuals.max() + 1, dtype=int)
    found[individuals] = observed.census
    pick.at(found, individuals, observed.census)
    return found[individuals]


def _known_alive(observed: Observed, shape: tuple[int, int]) -> Array:
    """(censuses, plots): the individuals seen both before and after, whether or not they were seen then."""
    first, last = _extreme_census(observed, np.minimum), _extreme_census(observed, np.maximum)
    starts, changes = observed.census == first, np.zeros((shape[0] + 1, shape[1]))
    np.add.at(changes, (first[starts], observed.plot[starts]), observed.counts[starts])
    np.add.at(changes, (last[starts] + 1, observed.plot[starts]), -observed.counts[starts])
    return np.cumsum(changes, axis=0)[:-1]


def _marked_by_the_model(fitted: FittedModel, observed: Observed, new: Array) -> Array | None:
    """The rows that the model calls recruits, since an adult that was overlooked is new and yet no recruit."""
    model, table = fitted.description, observed.table
    marks = []
    for spec in recruit_regressions(fitted):
        if spec.where is not None and model.table_of(spec) == table.name:
            # Sizes may have been taken in only some years or plots, or fitted for only some sizes.
            incidental = {table.time, model.environment.by, model.tables[table.name].plot, *spec.response.names}
            parts = spec.where.conjuncts()
            telling = [x for x in parts if x.names.isdisjoint(incidental) and _tells_apart(holds([x], table), new)]
            marks.append(holds(telling or parts, table))
    if marks:
        return np.any(marks, axis=0)
    for count in _counts_in_births(fitted, table.name):
        if count.names <= table.columns.keys() and (x := count.evaluate(table.columns)).dtype == float:
            x = np.broadcast_to(x, table.size)
            if (x == 1).any() and np.isin(x[~np.isnan(x)], (0, 1)).all() and new[x == 1].mean() > _NEARLY_ALL:
                return x == 1
    return None


def _unmarked(fitted: FittedModel, observed: Observed) -> Array:
    """The rows in which the mark of a recruit is blank, if it is usually filled in. Nobody may have looked."""
    table, blank = observed.table, np.zeros(observed.table.size, dtype=bool)
    for spec in recruit_regressions(fitted):
        if spec.where is not None and fitted.description.table_of(spec) == table.name:
            blank |= np.isnan(evaluate_condition(spec.where, table))
    return blank & (blank.mean() < 0.5)


def _tells_apart(passed: Array, new: Array) -> bool:
    """A test that old individuals pass about as often as new ones picks a sample, and does not say who is a recruit."""
    return bool(not (new & passed).any() or new.all() or passed[~new].mean() < _ABOUT_AS_OFTEN * passed[new].mean())


def _counts_in_births(fitted: FittedModel, table: str) -> Iterator[Expression]:
    """What the estimates and totals behind the birth paths add up."""
    model = fitted.description
    used = {name for path in model.paths.values() if path.birth for name in fitted.dependencies.path_needs[path.name]}
    for name, spec in model.estimated.items():
        if name in used and model.sampled_table(spec) == table:
            totals = model.census_totals.get(model.table_of(spec))
            sums = totals.columns.values() if totals else [spec.estimate] if isinstance(spec, Aggregate) else []
            yield from (argument for each in sums for _, argument in each.split_aggregates()[1].values())
