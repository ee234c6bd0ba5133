"""From a row for each individual and census to a row for each transition."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.fates import (
    ABSENT,
    ALIVE,
    DEAD,
    DORMANT,
    NO_CENSUS,
    NOT_FOUND,
    UNVISITED,
    Fates,
    Reading,
    TableWithFates,
    Visits,
)
from ipmstats.census.individuals import group_codes, without_duplicates
from ipmstats.census.intervals import as_years, with_history_intervals
from ipmstats.census.losses import count_and_warn
from ipmstats.census.sheet import check_size
from ipmstats.census.table import ReadingLog, TidyTable
from ipmstats.census.times import check_intervals, one_step_apart
from ipmstats.census.values import as_labels
from ipmstats.census.visits import with_censuses
from ipmstats.errors import DataError, collect, listing, warn
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import TableSpec

# Working columns. No expression can name them, and they never leave the reader.
DAY, BLANK, CODED_DEAD, CODED_DORMANT, STATE = "`day", "`blank", "`dead", "`dormant", "`state"
WHEN, CODED_ALIVE = "`when", "`alive"
_KNOWN = (ALIVE, DORMANT, DEAD)
_MEANINGS = {NOT_FOUND: "unknown", ALIVE: "alive", DORMANT: "dormant", DEAD: "dead", UNVISITED: "not visited"}
DEATH_WORDS = frozenset({"dead", "died", "death", "morta", "morto", "muerta", "muerto", "mort", "tot"})
# A census with less than this share of the usual rows may be a mistyped year.
STRAY_CENSUS_SHARE = 0.02


def evaluate_condition(condition: Expression | None, table: TidyTable) -> Array:
    """Evaluate a condition for each row: 1 if it holds, 0 if not, and NaN if that is unknown."""
    if condition is None:
        return np.zeros(table.size)
    values = np.broadcast_to(condition.evaluate(table.columns), table.size)
    if values.dtype == object:
        raise DataError(f"{condition.place}: \"{condition}\" is text. Write a condition, as in status == 'alive'.")
    return np.where(np.isnan(values), np.nan, values != 0)


def to_transitions(table: TidyTable, spec: TableSpec, used: Collection[str], traits: Collection[str]) -> TidyTable:
    """The rows of living individuals, each with ``survived`` and the values of the next census."""
    assert spec.time is not None
    if spec.intervals_from:
        table = table.with_columns({WHEN: as_years(table, spec.intervals_from[0], spec)})
        table = _with_undated_placed(table, spec) if spec.time in spec.intervals_from else table
    table = with_censuses(_with_id_and_time(table, spec), spec)
    censuses, sizes = np.unique(table.columns[spec.time], return_counts=True)
    stray = np.isin(table.columns[spec.time], censuses[sizes < STRAY_CENSUS_SHARE * np.median(sizes)])
    remedy = (
        "If that time is mistyped, correct it: it counts as a census, and may separate two censuses that should be "
        "consecutive."
    )
    table.log.report("stray-census", "a census has very few rows", remedy, table.rows[stray], table.ids(stray))
    table = table.take(without_duplicates(table, spec))
    table = table.with_columns({STATE: _states(table, spec)})
    if spec.layout == "wide":
        table = _without_blanks(table, spec)
    _list_statuses(table, spec)
    if not (table.columns[STATE] == ALIVE).any():
        seen = listing(f"{status} ({count:,})" for status, _, count in table.log.statuses)
        raise DataError(f"{spec.place}.alive: no row of {table.source} is alive. Its statuses are: {seen}.")
    linked = one_step_apart(censuses, table.source, spec)
    if spec.unseen == "dormant":
        table = _with_unseen_dormant(table, spec, censuses)

    individual, state, log = _individuals(table), table.columns[STATE], table.log
    census = np.searchsorted(censuses, table.columns[spec.time])
    living = (state == ALIVE) | (state == DORMANT)
    following = pd.Index(individual * len(censuses) + census).get_indexer(individual * len(censuses) + census + 1)
    following[~linked[census]] = -1
    plot = group_codes([table.columns[spec.plot]]) if spec.plot else np.zeros(table.size, dtype=int)
    known = np.isin(state, _KNOWN)
    surveyed = np.zeros((plot.max() + 1, len(censuses) + 1), dtype=bool)
    surveyed[plot[known], census[known]] = True
    at_next = _states_at(table, following)
    if spec.plot:
        at_next[~surveyed[plot, census + 1]] = UNVISITED
    # Over a skipped census only survivors would be known, which would bias survival upwards.
    at_next[~linked[census]] = NO_CENSUS
    removed = living & (evaluate_condition(spec.removed, table) == 1)
    at_next[removed] = NO_CENSUS
    every = np.arange(table.size)
    visits = Visits(individual, census, _states_at(table, every), plot, removed, surveyed[:, :-1], censuses)
    fates = Fates(
        at_next,
        last_alive=_extreme_by_individual(np.maximum, individual, census, living, -1) - census,
        dead_later=_extreme_by_individual(np.maximum, individual, census, state == DEAD, -1) > census,
        censuses_left=len(censuses) - 1 - census,
        visit=every,
    )
    survived = fates.survived(Reading.of(spec))

    added = {}
    if spec.has_dormancy:
        added["dormant"] = np.where(living, state == DORMANT, np.nan)
    if spec.recruits:
        first = _extreme_by_individual(np.minimum, individual, census, living, len(censuses)) == census
        # Where nobody looked a step earlier, a new individual may be of any age.
        looked = surveyed[plot, census - 1] & linked[census - 1]
        looked[following[(state == UNVISITED) & (following >= 0)]] = False
        added["recruit"] = np.where(first & ~looked, np.nan, first)
    shown = {name: values for name, values in table.columns.items() if not name.startswith("`")} | added
    added |= {f"{name}_next": values_at(values, following) for name, values in shown.items()} | {"survived": survived}
    growing = [name for name, values in shown.items() if f"{name}_next" in traits and values.dtype == float]
    for name in growing:  # Growth is that of survivors, whatever was written beside a death.
        added[f"{name}_next"][values_at(state, following) != ALIVE] = np.nan
    if spec.intervals_from:
        table = with_history_intervals(table, spec, table.columns[WHEN], following, living)
    elif DAY in table.columns:
        added["interval_days"] = values_at(table.columns[DAY], following) - table.columns[DAY]
        check_intervals(added["interval_days"][living], table.columns[spec.time][living], table.source, spec)

    _check_histories(table, spec, census, following, growing)
    for name in added.keys() & table.columns.keys() & set(used):
        own = table.columns[name]
        if own.dtype != added[name].dtype or ((own != added[name]) & ~is_missing(own) & living).any():
            warn(
                "column-replaced",
                f"{table.source}: the {spec.layout} layout calculates '{name}' itself, and the file's different "
                "column of that name is not used. To use it, copy it to another name under 'columns'.",
            )
    log.count("removed, so of no further fate", removed.sum())
    log.count("rows of the dead", (state == DEAD).sum())
    log.count("rows neither alive nor dead", (state == NOT_FOUND).sum())
    log.count("rows of the unvisited", (state == UNVISITED).sum())
    return TableWithFates.of(table.with_columns(added), fates, visits).take(living)


def report_losses(table: TidyTable, spec: TableSpec) -> None:
    """Count the fates in what ``to_transitions`` gave, once it is filtered, and warn where many are in doubt."""
    assert isinstance(table, TableWithFates)
    count_and_warn(table, spec)


def _states_at(table: TidyTable, positions: Array) -> Array:
    """What the rows at these positions say of their individuals. No row, at -1, says as little as a blank one."""
    state = table.columns[STATE].astype(int)
    blank = (state == NOT_FOUND) & (table.columns.get(BLANK, 0) == 1)
    return np.append(np.select([blank, state == DORMANT], [ABSENT, ALIVE], state), ABSENT)[positions]


def _individuals(table: TidyTable) -> Array:
    assert table.individuals is not None
    return table.individuals


def values_at(values: Array, positions: Array) -> Array:
    """The values at these positions, with -1 for missing."""
    return np.append(values, np.array(None if values.dtype == object else np.nan))[positions]


def _extreme_by_individual(pick: np.ufunc, individual: Array, values: Array, among: Array, start: float) -> Array:
    """For each row, the least or greatest of its individual's values in the rows ``among``."""
    found = np.full(individual.max(initial=0) + 1, start, dtype=float)
    pick.at(found, individual[among], values[among])
    return found[individual]


def _with_undated_placed(table: TidyTable, spec: TableSpec) -> TidyTable:
    """Where the dates are the time, a death with none belongs to the census after the individual's last date."""
    when, individual = table.columns[WHEN], _individuals(table)
    table, dated = table.with_columns({str(spec.time): when}), ~np.isnan(when)
    with collect():  # The states are worked out again, and reported, once the rows are final.
        undated = ~dated & (_states(replace(table, log=ReadingLog("")), spec) == DEAD)
    if not undated.any() or not dated.any():
        return table
    visits = with_censuses(table.take(dated), spec)
    census = np.full(table.size, -1)
    census[dated] = np.unique(visits.columns[str(spec.time)], return_inverse=True)[1]
    last = _extreme_by_individual(np.maximum, individual, census, dated, -1).astype(int)
    middles = np.append(pd.Series(when[dated]).groupby(census[dated]).quantile(0.5, "lower"), np.nan)
    # The dead are often listed again at every later census.
    later = last + pd.Series(undated).groupby(individual).cumsum().to_numpy()
    return table.with_columns({str(spec.time): np.where(undated & (last >= 0), middles.take(later, mode="clip"), when)})


def _with_id_and_time(table: TidyTable, spec: TableSpec) -> TidyTable:
    """The rows that have an id and a time."""
    assert spec.time is not None
    time = table.columns[spec.time]
    if time.dtype == object:
        raise DataError(
            f"{table.source}, column '{spec.time}': {listing(map(repr, pd.unique(time[~is_missing(time)])), 4)} are "
            "not years, census numbers or dates, so their order is unknown. Give each a number under 'recode'."
        )
    if spec.layout == "wide":
        return table
    incomplete = np.any([is_missing(table.columns[name]) for name in (*spec.id, spec.time)], axis=0)
    if incomplete.all():
        raise DataError(f"{table.source}: no row has both an id and a time. Check 'id' and 'time' in [{spec.place}].")
    table.log.count("rows with no id or time, left out", incomplete.sum())
    remedy = "These rows are left out. If a blank means 'as above', fill it in."
    table.log.report("no-id", "the id or the time is missing", remedy, table.rows[incomplete])
    return table.take(~incomplete) if incomplete.any() else table


def _states(table: TidyTable, spec: TableSpec) -> Array:
    columns, zeros = table.columns, np.zeros(table.size)
    death = evaluate_condition(spec.dead, table)
    coded_dead = columns.get(CODED_DEAD, zeros) == 1
    dead = (death == 1) | coded_dead
    dormant = (evaluate_condition(spec.dormant, table) == 1) | (columns.get(CODED_DORMANT, zeros) == 1)
    if spec.alive is not None:
        alive = (evaluate_condition(spec.alive, table) == 1) & ~coded_dead
    else:
        alive = (death == 0) & ~dead & (columns.get(BLANK, zeros) == 0)
        if spec.dead_codes:
            alive &= np.any([~is_missing(columns[name]) for name in spec.dead_codes], axis=0)
    alive |= (columns.get(CODED_ALIVE, zeros) == 1) & ~dead
    unvisited = evaluate_condition(spec.unvisited, table) == 1
    clash = unvisited & (dead | dormant | (alive & (spec.alive is not None)))
    problem = "not visited, and yet alive or dead"
    remedy = "They are taken as not visited. Correct the rows, or write the conditions so that only one can hold."
    table.log.report("alive-and-dead", problem, remedy, table.rows[clash], table.ids(clash))
    both = dead & (alive | dormant) & ~unvisited
    remedy = "They are taken as alive. Correct the rows, or write 'alive' and 'dead' so that only one can hold."
    table.log.report("alive-and-dead", "both alive and dead", remedy, table.rows[both], table.ids(both))
    return np.select([unvisited, dormant, alive, dead], [UNVISITED, DORMANT, ALIVE, DEAD], NOT_FOUND)


def _without_blanks(table: TidyTable, spec: TableSpec) -> TidyTable:
    """Drop the blank censuses of a wide sheet, which has cells for every individual at every census.

    Where fates are recorded, blanks after an individual was first found are kept, for their other columns.
    """
    assert spec.time is not None
    time, known = table.columns[spec.time], np.isin(table.columns[STATE], _KNOWN)
    recorded = (table.columns[STATE] != NOT_FOUND) | (table.columns[BLANK] == 0)
    if spec.records_fate:
        recorded |= time > _extreme_by_individual(np.minimum, _individuals(table), time, known, np.inf)
    table.log.count("blank censuses of an individual", (~recorded).sum())
    return table.take(recorded)


def _list_statuses(table: TidyTable, spec: TableSpec) -> None:
    """Count the rows by status code, and warn of codes that the model does not explain."""
    state, log = table.columns[STATE].astype(int), table.log
    names = sorted({name for condition in spec.conditions for name in condition.names})
    if not spec.records_fate:
        for name, values in table.columns.items():
            if values.dtype == object and (
                words := [w for w in pd.unique(values) if w and w.casefold() in DEATH_WORDS]
            ):
                problem = f"column '{name}' says '{words[0]}', but with no 'alive' and 'dead' every row means alive"
                rows = table.rows[pd.Index(values, dtype=object).isin(words)]
                log.report("unknown-status", problem, f"Add both keys to [{spec.place}].", rows)
    if not names or not table.size:
        return
    # Of a measurement, only whether it is there can be a status.
    shown = [
        np.where(is_missing(x), np.array(None), "given") if x.dtype == float and len(pd.unique(x)) > 25 else x
        for x in (table.columns[name] for name in names)
    ]
    _, first, counts = np.unique(group_codes([state, *shown]), return_index=True, return_counts=True)
    for i, *words in sorted(
        zip(range(len(first)), *(as_labels(x[first]) for x in shown), strict=True), key=lambda x: -counts[x[0]]
    ):
        status = " and ".join(f"{name} = {word}" for name, word in zip(names, words, strict=True) if word) or "blank"
        log.statuses.append((status, _MEANINGS[state[first[i]]], int(counts[i])))
    unknown = [f"{s} ({n:,} rows)" for s, meaning, n in log.statuses if meaning == "unknown" and s != "blank"]
    if unknown:
        taken = "not found, and as dead unless seen again" if spec.lost == "dead" else "unknown"
        warn(
            "unknown-status",
            f"{table.source}: neither alive nor dead, and so taken as {taken}: {listing(unknown, 8)}. "
            "If a code means one or the other, add it to 'alive' or 'dead'; if it means that nobody looked, to "
            "'unvisited'.",
        )
    words = [name for name in names if table.columns[name].dtype == object]
    if spec.alive is None and words and len(living := [s for s, meaning, _ in log.statuses if meaning == "alive"]) > 1:
        warn(
            "unknown-status",
            f"{table.source}: with no 'alive' key, all of these count as alive: {listing(living, 8)}. "
            "If some mean 'not found', add 'alive'.",
        )


def _with_unseen_dormant(table: TidyTable, spec: TableSpec, censuses: Array) -> TidyTable:
    """The table with an individual dormant at each census between two sightings, in a new row if need be."""
    assert spec.time is not None
    individual, state = _individuals(table), table.columns[STATE]
    census = np.searchsorted(censuses, table.columns[spec.time])
    living = (state == ALIVE) | (state == DORMANT)
    first, last = (
        _extreme_by_individual(np.minimum, individual, census, living, np.inf),
        _extreme_by_individual(np.maximum, individual, census, living, -1),
    )
    between = (first < census) & (census < last) & (state == NOT_FOUND)
    order = np.lexsort((census, individual))
    inside = ((census >= first) & (census < last))[order]
    gaps = np.where(inside, np.diff(census[order], append=0) - 1, 0)
    check_size(table.source, table.size + gaps.sum(), len(table.columns))
    before = np.repeat(order, gaps)
    steps = np.arange(len(before)) - np.repeat(np.cumsum(gaps) - gaps, gaps) + 1
    columns = {}
    for name, values in table.columns.items():
        # What never changes within an individual, such as its plot, holds while it is dormant too.
        constant = group_codes([individual, values]).max() + 1 == len(pd.unique(individual))
        columns[name] = np.append(values, values[before] if constant else values_at(values, np.full(len(before), -1)))
    columns[spec.time][table.size :] = censuses[census[before] + steps]
    columns[STATE] = np.append(np.where(between, DORMANT, state), np.full(len(before), DORMANT))
    table.log.count("unseen between two sightings, taken as dormant", between.sum() + len(before))
    rows = table.rows[np.append(np.arange(table.size), before)]
    return replace(table, columns=columns, rows=rows, individuals=np.append(individual, individual[before]))


def _check_histories(
    table: TidyTable, spec: TableSpec, census: Array, following: Array, traits: Collection[str]
) -> None:
    individual, state, log = _individuals(table), table.columns[STATE], table.log
    living = (state == ALIVE) | (state == DORMANT)
    revived = living & (census > _extreme_by_individual(np.minimum, individual, census, state == DEAD, np.inf))
    revived &= census == _extreme_by_individual(np.minimum, individual, census, revived, np.inf)
    remedy = "The death is taken as a mistake. If the tag was used again, give the new individual another id."
    log.report("dead-then-alive", "alive after a recorded death", remedy, table.rows[revived], table.ids(revived))
    for name in traits:
        values = table.columns[name]
        sized = ~living & ~np.isnan(values) & (values != 0)
        remedy = "The value is not used. If the individual was alive, correct its status."
        log.report(
            "dead-with-size",
            f"not found alive, but with a value of '{name}'",
            remedy,
            table.rows[sized],
            table.ids(sized),
        )
        zero = living & (values == 0)
        if zero.any() and not (values < 0).any() and not (values_at(values, following)[zero] > 0).any():
            problem = f"'{name}' is 0 in living individuals that never grow again"
            remedy = f"If 0 means dead, add dead_codes = {{ {name} = 0 }} to [{spec.place}]."
            log.report("suspect-code", problem, remedy, table.rows[zero], table.ids(zero))
