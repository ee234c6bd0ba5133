"""Reading a census once, and giving each species or population in it the tables that a ``where`` for it would."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.fates import ABSENT, TableWithFates
from ipmstats.census.individuals import group_codes
from ipmstats.census.load import link_rows, parse_sheet, select_rows
from ipmstats.census.needs import match_column_names
from ipmstats.census.sheet import Sheet, fold
from ipmstats.census.table import ReadingLog, TidyTable
from ipmstats.census.values import ColumnNeeds, ColumnParser
from ipmstats.errors import DataError, LimitError, collect, listing, repeat, suggest, warn
from ipmstats.model.document import toml_value
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import TableSpec

MAX_LEVELS = 1_000

Level: TypeAlias = tuple[str, ...]  # A label for each column.
Rows = TypeVar("Rows", Sheet, TidyTable)


@dataclass(frozen=True, eq=False)
class WholeTable:
    """The transitions of all levels, before any ``where``.

    columns: those of ``each`` that the table has. id: with those in front, if ids are used again among levels.
    rows: the transitions of each level in the file. faults: why a level's rows could not be read.
    """

    table: TidyTable
    spec: TableSpec
    used: Mapping[str, str]
    columns: tuple[str, ...]
    id: tuple[str, ...]
    rows: Mapping[Level, Array]
    faults: Mapping[Level, DataError]

    def keys(self, values: Mapping[str, str]) -> dict[str, object]:
        """The keys of ``[data.NAME]`` that give one level's rows."""
        tests = [f"`{name}` == {_literal(values[name], self.table.columns[name])}" for name in self.columns]
        where = " and ".join([*tests, *([f"({self.spec.where})"] if self.spec.where else [])])
        return ({"where": where} if tests else {}) | ({"id": list(self.id)} if self.id != self.spec.id else {})

    def excludes(self, level: Level) -> bool:
        """Whether the table's own ``where`` leaves the level out by name."""
        parts = self.spec.where.conjuncts() if self.spec.where else []
        typed = zip(self.columns, level, strict=True)
        values = {name: x if self.table.columns[name].dtype == object else float(x) for name, x in typed}
        return any(np.nan_to_num(x.evaluate(values)) == 0 for x in parts if x.names and x.names <= values.keys())

    def select(self, values: Mapping[str, str]) -> TidyTable:
        level, table = tuple(values[name] for name in self.columns), self.table
        if level in self.faults:
            raise self.faults[level]
        if self.columns:
            if not len(rows := self.rows.get(level, np.empty(0, dtype=int))):
                raise DataError(f"{table.source} has no living individual of this level.", code="too-few-rows")
            table = table.take(rows)
            _check_absences(table, self)
        table = replace(table, log=replace(table.log, counts=dict(table.log.counts), findings=list(table.log.findings)))
        table.log.count("transitions of other levels", self.table.size - table.size)
        return select_rows(table, self.spec, self.used)


class LevelReader:
    """Its ``tidy`` stands in for that of ``load_census``, and keeps each table whole in ``tables``."""

    def __init__(self, each: Sequence[str]) -> None:
        self.each = each
        self.tables: dict[str, WholeTable] = {}

    def tidy(
        self, sheet: Sheet, spec: TableSpec, needs: ColumnNeeds, used: Mapping[str, str], folder: Path, log: ReadingLog
    ) -> TidyTable:
        headings = set(map(fold, (*sheet.columns, *sheet.repeated)))
        own = {name: "each" for name in self.each if fold(name) in headings and name not in spec.columns}
        needs = replace(needs, required=own | needs.required, labels=needs.labels | set(self.each))
        sheet, faults = match_column_names(sheet, own), dict[Level, DataError]()

        def parse(rows: Sheet) -> TidyTable:
            return parse_sheet(rows, spec, needs, folder, copy.deepcopy(log))

        def levels_in_sheet() -> dict[Level, Array]:
            parser = ColumnParser(sheet, spec, spec.format.decimal, needs, ReadingLog(log.source))
            return _rows_by_level([parser.column(name) for name in own]) if len(own) == len(self.each) else {}

        parsed = _without_faulty_levels(parse, sheet, levels_in_sheet, faults)
        columns = tuple(name for name in self.each if name in parsed.columns)
        in_file = _rows_by_level([parsed.columns[name] for name in columns])
        keyed = replace(spec, id=_id_within_levels(parsed, spec, columns))
        if columns:
            blank = np.any([is_missing(parsed.columns[name]) for name in columns], axis=0)
            problem = (
                f"{' or '.join(map(repr, columns))} is blank in {len(np.unique(parsed.rows[blank])):,} of the rows"
            )
            remedy = "They belong to no level. If a blank means 'as above', fill it in."
            parsed.log.report("blank-level", problem, remedy, np.unique(parsed.rows[blank]))

        def link(rows: TidyTable) -> TidyTable:
            return link_rows(replace(rows, log=copy.deepcopy(rows.log)), keyed, needs, used)

        table = _without_faulty_levels(link, parsed, lambda: in_file, faults)
        rows = {level: np.empty(0, dtype=int) for level in (*in_file, *faults)}
        rows |= _rows_by_level([table.columns[name] for name in columns])
        self.tables[spec.name] = WholeTable(table, spec, used, columns, keyed.id, rows, faults)
        return table

    def levels(self) -> list[Level]:
        """Those of the tables that have every column, in order. The other tables are warned of."""
        complete = [x for x in self.tables.values() if len(x.columns) == len(self.each)]
        if not complete:
            best = max(self.tables.values(), key=lambda x: len(x.columns))
            name = next(name for name in self.each if name not in best.columns)
            known = [x for x in best.table.columns if x[0] != "`" and not x.endswith("_next") and x != name]
            raise DataError(f"each: {best.table.source} has no column '{name}'. {suggest(name, known, 'columns')}")
        for whole in self.tables.values():
            if lacking := [name for name in self.each if name not in whole.columns]:
                warn(
                    "shared-table",
                    f"{whole.spec.place} has no column {listing(map(repr, lacking))}, so all levels share its rows, "
                    "and the rates that come from them. If its rows belong to different levels, add the column.",
                )
        found = {level for x in complete for level in x.rows} - {
            level for x in complete for level in x.rows if x.excludes(level)
        }
        if not found:
            raise DataError(f"each: no row has a level of {listing(self.each)}. Check the column, and any 'where'.")
        return sorted(found, key=lambda level: ([_natural_order(label) for label in level], level))


def _natural_order(label: str) -> str:
    """Puts site2 before site10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold())


def _literal(label: str, column: Array) -> str:
    """A level as the expression language writes it."""
    if column.dtype != object and not np.isnan(pd.to_numeric(label, errors="coerce")):
        return label
    return "'" + "".join(x if x.isprintable() and x not in "'\\" else f"\\U{ord(x):08x}" for x in label) + "'"


def _rows_by_level(columns: Sequence[Array]) -> dict[Level, Array]:
    if not columns:
        return {}
    known = np.flatnonzero(~np.any([is_missing(x) for x in columns], axis=0))
    codes = group_codes([x[known] for x in columns])
    if codes.max(initial=0) >= MAX_LEVELS:
        raise LimitError(f"each: {codes.max() + 1:,} levels are past the limit of {MAX_LEVELS:,}. Check the column.")
    groups = np.split(known[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    return {tuple(level_label(x[rows[0]]) for x in columns): rows for rows in groups if len(rows)}


def _without_faulty_levels(
    step: Callable[[Rows], TidyTable],
    rows: Rows,
    levels: Callable[[], Mapping[Level, Array]],
    faults: dict[Level, DataError],
) -> TidyTable:
    """A step of reading. If it fails, it is taken without the levels on which it fails alone, which join ``faults``."""
    try:
        with collect() as notices:
            table = step(rows)
        repeat(notices)
        return table
    except DataError as error:
        of_all = error
    keep, sound = np.ones(len(rows.rows), dtype=bool), 0
    with collect():
        for level, own in levels().items():
            try:
                step(rows.take(own))
                sound += 1
            except DataError as error:
                faults[level], keep[own] = error, False
    if keep.all() or not sound:
        raise of_all
    return step(rows.take(np.flatnonzero(keep)))


def _id_within_levels(table: TidyTable, spec: TableSpec, columns: Sequence[str]) -> tuple[str, ...]:
    """The id, with the level in front where one id is in two levels at one census, and so is two individuals."""
    added = [name for name in columns if name not in (*spec.id, spec.time)]
    if not spec.id or not added:
        return spec.id
    table = table.take(~np.any([is_missing(table.columns[name]) for name in (*spec.id, *added)], axis=0))
    who, level = (group_codes([table.columns[name] for name in names]) for names in (spec.id, added))
    visit = group_codes([who, table.columns[spec.time]]) if spec.time else who
    if group_codes([visit, level]).max(initial=0) > visit.max(initial=0):
        return (*added, *spec.id)
    if spec.layout != "transitions":
        moved = np.flatnonzero(level != level[np.unique(who, return_index=True)[1]][who])
        moved = moved[np.unique(who[moved], return_index=True)[1]]
        table.log.report(
            "level-changes",
            f"individuals change their {listing(added)} between censuses",
            "Each interval counts for the level at its start. If these are different individuals, write "
            f"id = {toml_value([*added, *spec.id])}.",
            table.rows[moved],
        )
    return spec.id


def _check_absences(table: TidyTable, whole: WholeTable) -> None:
    """A level with no rows at a census of the file either had no individuals, or was not surveyed."""
    if not isinstance(table, TableWithFates) or table.time is None:
        return
    spec, time, found = whole.spec, table.columns[table.time], []
    for census in np.unique(time):
        now = time == census
        if (table.fates.at_next[now] == ABSENT).all() and (dead := (table.columns["survived"][now] == 0).sum()):
            found.append(f"after {level_label(census)}, so {dead:,} of its {now.sum():,} individuals are taken as dead")
        new = spec.recruits and (table.columns["recruit"][now] == 1).all()
        if new and not _follows(time, census, whole):
            found.append(f"before {level_label(census)}, so all {now.sum():,} of its individuals are taken as recruits")
    if found:
        remedy = f"add plot = {toml_value(whole.columns[-1])} to [{spec.place}]"
        if spec.plot or len(whole.columns) > 1:
            remedy = f"give 'plot' in [{spec.place}] a column whose levels are each surveyed as a whole"
        warn(
            "absent-level",
            f"{table.source} has no row of this level at the census {'; nor at that '.join(found)}. That is right "
            f"if it was looked for and there were none. If it was not surveyed, {remedy}.",
        )


def _follows(own: Array, census: float, whole: WholeTable) -> bool:
    """Whether the level had individuals at the file's census before this one."""
    times = whole.table.columns[str(whole.table.time)]
    return bool(times[times < census].max(initial=-np.inf) in own)
