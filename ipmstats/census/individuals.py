"""Telling individuals apart, and finding those that are entered twice."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.capture_histories import COPY
from ipmstats.census.needs import made_by_layout
from ipmstats.census.table import TidyTable, show_rows
from ipmstats.census.values import as_labels
from ipmstats.errors import DataError
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import TableSpec


def group_codes(columns: Sequence[Array]) -> Array:
    """A code for each combination of values, in order of appearance. Missing is a value like any other."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        own, distinct = pd.factorize(values)
        codes = pd.factorize(codes * (len(distinct) + 1) + own + 1)[0]
    return codes


def is_repeated(codes: Array) -> Array:
    return np.bincount(codes)[codes] > 1


def identify(table: TidyTable, spec: TableSpec) -> TidyTable:
    """The table with its individuals. A row with no id is an individual of its own."""
    if not spec.id and spec.layout == "transitions":
        return table
    parts = [table.columns[name] for name in spec.id]
    nameless = np.any([is_missing(part) for part in parts], axis=0) if parts else np.ones(table.size, dtype=bool)
    copies = [table.columns[COPY]] if COPY in table.columns else []
    codes = group_codes([*parts, np.where(nameless, table.rows, 0), *copies])
    first = np.unique(codes, return_index=True)[1]
    spelled = zip(table.rows[first], nameless[first], *(as_labels(part[first]) for part in parts), strict=True)
    labels = [f"row {row}" if blank else "/".join(words) for row, blank, *words in spelled]
    if copies:  # Resampling tells individuals apart by their labels.
        labels = [f"{x}, copy {k + 1:.0f}" if k else x for x, k in zip(labels, copies[0][first], strict=True)]
    if parts and spec.layout != "long":
        rows = np.unique(table.rows[nameless])
        table.log.report("no-id", "there is no id", "Each such row counts as an individual of its own.", rows)
    return replace(table, individuals=codes, individual_labels=np.array(labels, dtype=object))


def _composite_id_hint(table: TidyTable, spec: TableSpec, visit: Array) -> str:
    """Advice on the id, if some column of few values tells most of the repeated rows apart."""
    assert table.individuals is not None
    excess, lines = table.size - visit.max() - 1, len(np.unique(table.rows))
    links = visit.max() + 1 - len(np.unique(table.individuals))
    options = []
    for name, values in table.columns.items():
        measured = (
            name.startswith("`") or name in spec.measures or name in spec.columns or name in (*spec.id, spec.time)
        )
        label = not is_missing(values).any() and (values.dtype == object or (values % 1 == 0).all())
        if not label or measured or len(pd.unique(values)) == lines:
            continue
        visits, individuals = (group_codes([codes, values]).max() + 1 for codes in (visit, table.individuals))
        # A row number tells the rows apart too, but it cuts the links between an individual's censuses.
        if table.size - visits <= excess / 10 and visits - individuals >= links / 2:
            options.append((individuals, name))
    # The best candidate splits the individuals least, as a plot does and a measurement does not.
    if not options:
        return "If tags repeat across plots, give 'id' a list of columns."
    names = ", ".join(f'"{name}"' for name in (min(options)[1], *spec.id))
    return f"If tags repeat across plots, use a composite id, as in id = [{names}]."


def _meets_where(table: TidyTable, spec: TableSpec) -> Array:
    """A mask of the rows that ``where`` will keep; all of them, if that cannot be told yet."""
    names = spec.where.names if spec.where else set()
    made_later = spec.layout != "transitions" and any(x in made_by_layout(spec) or x.endswith("_next") for x in names)
    if spec.where is not None and not made_later and names <= table.columns.keys():
        values = np.broadcast_to(spec.where.evaluate(table.columns), table.size)
        if values.dtype != object:
            return np.nan_to_num(values) != 0
    return np.ones(table.size, dtype=bool)


def first_appearances(table: TidyTable, spec: TableSpec) -> Array:
    """In a table of transitions, 1 in each individual's first row. At the first census that says nothing."""
    time = table.columns[str(spec.time)]
    if time.dtype == object:
        raise DataError(
            f"{spec.place}.recruits: the order of '{spec.time}' is unknown. Give it numbers under 'recode'."
        )
    first = pd.Series(time).groupby(table.individuals).transform("min").to_numpy()
    return np.where(np.isnan(time) | (time == np.nanmin(time)), np.nan, time == first)


def check_transitions(table: TidyTable, spec: TableSpec, traits: Collection[str]) -> None:
    """Warn of repeated ids and of deaths that did not last. The rows are used as they are."""
    table = table.take(_meets_where(table, spec))
    if not table.size:
        return
    log, individual = table.log, table.individuals
    survival = next(
        (x for name, x in table.columns.items() if name.casefold() in SURVIVAL_COLUMNS and x.dtype == float), None
    )
    died = np.zeros(table.size, dtype=bool) if survival is None else survival == 0
    for name, values in table.columns.items():
        if name in traits and name.casefold().endswith("next") and values.dtype == float:
            odd = died & ~np.isnan(values)
            problem = f"dead, but with a value of '{name}'"
            remedy = "The rows are used as they are, so leave them out of growth with 'where', or declare 'dead_codes'."
            log.report("dead-with-size", problem, remedy, table.rows[odd], table.ids(odd))
    if individual is None or spec.time is None:
        return
    time = table.columns[spec.time]
    visit = group_codes([individual, time])
    if (twice := is_repeated(visit) & ~is_missing(time)).any():
        shown = np.flatnonzero(twice)[np.argsort(visit[twice], kind="stable")]
        log.report(
            "duplicate-ids",
            f"{len(shown) - len(np.unique(visit[twice])):,} rows repeat an id within a census",
            f"Every row is used. {_composite_id_hint(table, spec, visit)}",
            table.rows[shown],
            table.ids(shown),
        )
    if survival is not None and time.dtype == float:
        death = np.full(individual.max() + 1, np.inf)
        np.fmin.at(death, individual[died], time[died])
        revived = (survival == 1) & (time > death[individual])
        remedy = "The rows are used as they are. Was the tag used again?"
        log.report("dead-then-alive", "alive after a recorded death", remedy, table.rows[revived], table.ids(revived))


# A table of transitions declares no roles, so its checks go by the customary names.
SURVIVAL_COLUMNS = ("survived", "surv", "survival")


def _is_row_number(name: str, table: TidyTable, spec: TableSpec) -> bool:
    """Whether this is the first column, unnamed or as R or pandas names it, with another value in every row."""
    unnamed = name == next(iter(table.columns)) and re.fullmatch(r"column 1|X|\.\.\.1|Unnamed: 0", name)
    if not unnamed or name in (*spec.id, spec.time):
        return False
    values = table.columns[name]
    return values.dtype == float and (values % 1 == 0).all() and len(pd.unique(values)) == len(np.unique(table.rows))


def without_duplicates(table: TidyTable, spec: TableSpec) -> Array:
    """A mask of the rows to keep, so that each individual has at most one at each census."""
    assert spec.time is not None and table.individuals is not None
    log, visit = table.log, group_codes([table.individuals, table.columns[spec.time]])
    twice, keep = np.flatnonzero(is_repeated(visit)), np.ones(table.size, dtype=bool)
    if not len(twice):
        return keep

    # The repeats of an individual that 'where' leaves out altogether cannot matter.
    matters = np.isin(table.individuals, table.individuals[_meets_where(table, spec)])

    def lines(positions: Array) -> tuple[Array, Array | None]:
        """Each row of the file once, with those of one individual together."""
        positions = positions[matters[positions]]
        positions = positions[np.unique(table.rows[positions], return_index=True)[1]]
        positions = positions[np.argsort(visit[positions], kind="stable")]
        return table.rows[positions], table.ids(positions)

    content = group_codes([x[twice] for name, x in table.columns.items() if not _is_row_number(name, table, spec)])
    if spec.layout == "wide":  # A row of the sheet is a copy only if all of its censuses are.
        line = pd.factorize(table.rows[twice])[0]
        whole = group_codes(list(content.reshape(line.max() + 1, -1).T))
        content = group_codes([content, whole[line]])
    copies = pd.Series(content).duplicated().to_numpy()
    keep[twice[copies]] = False
    log.count("exact copies of a row, left out", copies.sum())
    log.report("duplicate-ids", "exact copies of earlier rows are left out", "Delete them.", *lines(twice[copies]))
    conflict = twice[~copies][is_repeated(visit[twice[~copies]])]
    if not len(conflict):
        return keep
    problem = "an id has different rows for one census"
    if spec.duplicates == "refuse" and matters[conflict].any():
        raise DataError(
            f"{table.source}, {show_rows(*lines(conflict), most=6)}: {problem}. "
            f"{_composite_id_hint(table, spec, visit)} "
            f'Otherwise correct the rows, or add duplicates = "first", "last" or "drop" to [{spec.place}].',
            code="duplicate-ids",
        )
    before = keep.sum()
    if spec.duplicates == "drop":
        keep &= ~np.isin(table.individuals, table.individuals[conflict])
    else:
        keep[
            conflict[
                pd.Series(visit[conflict]).duplicated(keep="last" if spec.duplicates == "last" else "first").to_numpy()
            ]
        ] = False
    log.count("rows of duplicated ids, left out", before - keep.sum())
    done = "These individuals are left out." if spec.duplicates == "drop" else f"The {spec.duplicates} is used."
    log.report("duplicate-ids", problem, done, *lines(conflict))
    return keep
