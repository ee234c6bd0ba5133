"""From files and DataFrames to tidy tables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census import histories
from ipmstats.census.capture_histories import COPY, strings_to_long
from ipmstats.census.files import read_sheet
from ipmstats.census.individuals import check_transitions, first_appearances, group_codes, identify, is_repeated
from ipmstats.census.intervals import check_evenness, with_transition_intervals
from ipmstats.census.needs import find_needs, late_columns, match_column_names
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import open_table
from ipmstats.census.table import ReadingLog, TidyCensus, TidyTable, show_rows
from ipmstats.census.times import census_of, decimal_years, read_days
from ipmstats.census.values import ColumnNeeds, ColumnParser, as_labels, is_coded, note_not_finite
from ipmstats.census.wide import wide_to_long
from ipmstats.errors import DataError, listing, suggest
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import Join, TableSpec


def load_census(
    specs: Mapping[str, TableSpec],
    *,
    folder: Path | None,
    frames: Mapping[str, object] | None = None,
    used: Mapping[str, Mapping[str, str]] | None = None,
    categorical: Collection[str] = (),
    expressions: Mapping[str, Iterable[Expression]] | None = None,
    traits: Collection[str] = (),
    tidier: Callable[..., TidyTable] | None = None,
) -> TidyCensus:
    """Read every table. ``frames`` has a DataFrame, a path or a list of them to stand in for a table's file.

    ``used[table][column]`` is the place in the model that uses a column: these must exist and are typed strictly.
    ``categorical`` names those used as factors or groups. ``expressions[table]`` are the rates' expressions, with
    whose words the table's are matched regardless of case. ``traits`` are the columns of a state on arrival.
    ``tidier`` stands in for ``tidy``.
    """
    tables = {}
    for name, spec in specs.items():
        columns = (used or {}).get(name, {})
        compared = list((expressions or {}).get(name, ()))
        needs = find_needs(spec, columns, categorical, compared)
        wanted = {*needs.required, *(word for words in needs.words.values() for word in words if not word.isascii())}
        sheet, log = open_table(spec, folder or Path(), wanted, (frames or {}).get(name))
        needs = find_needs(spec, columns, categorical, compared, [*sheet.columns, *spec.measures])
        needs.traits.update(traits)
        tables[name] = (tidier or tidy)(sheet, spec, needs, columns, folder or Path(), log)
    return TidyCensus(tables)


def tidy(
    sheet: Sheet, spec: TableSpec, needs: ColumnNeeds, used: Mapping[str, str], folder: Path, log: ReadingLog
) -> TidyTable:
    return select_rows(link_rows(parse_sheet(sheet, spec, needs, folder, log), spec, needs, used), spec, used)


def parse_sheet(sheet: Sheet, spec: TableSpec, needs: ColumnNeeds, folder: Path, log: ReadingLog) -> TidyTable:
    """Every row of the file, with its columns typed, joined and derived."""
    log.counts, log.factors = {"rows read": len(sheet.rows)} | log.counts, tuple(sheet.factors)
    if spec.layout == "wide":
        sheet = wide_to_long(sheet, spec)
        log.count("rows, one for each individual and census", len(sheet.rows))
    elif spec.layout == "strings":
        sheet = strings_to_long(sheet, spec)
        log.count("rows, one for each sighting", len(sheet.rows))
    table = _parse_columns(match_column_names(sheet, needs.required), spec, needs, log)
    for join in spec.joins:
        table = _with_joined(table, join, spec, needs, folder)
    _require_columns(table, spec, needs.required)
    late = late_columns(spec)
    return _with_derived(table, {k: x for k, x in spec.columns.items() if k not in late})


def link_rows(table: TidyTable, spec: TableSpec, needs: ColumnNeeds, used: Mapping[str, str]) -> TidyTable:
    """The transitions of a parsed table, with their individuals."""
    table, late = replace(identify(table, spec), own_intervals=bool(spec.intervals_from)), late_columns(spec)
    if spec.layout == "transitions":
        if spec.intervals_from:
            table = with_transition_intervals(table, spec)
        if spec.recruits:
            table = table.with_columns({"recruit": first_appearances(table, spec)})
        table = _with_derived(table, late)
        if spec.dead_codes:
            table = table.with_columns({"survived": _coded_survival(table, spec)})
        check_transitions(table, spec, needs.traits)
    else:
        table = _with_derived(histories.to_transitions(table, spec, used, needs.traits), late)
    return table


def select_rows(table: TidyTable, spec: TableSpec, used: Mapping[str, str]) -> TidyTable:
    """The transitions that meet the table's ``where``."""
    if spec.where is not None:
        keep = histories.evaluate_condition(spec.where, table) == 1
        if not keep.any():
            raise DataError(f'{spec.where.place}: no row of {table.source} meets "{spec.where}". Correct it.')
        table.log.count("rows left out by 'where'", (~keep).sum())
        table = replace(table.take(keep), unfiltered=None if keep.all() else table)
    if spec.layout != "transitions":
        histories.report_losses(table, spec)
    _require_columns(table, spec, used)
    if not spec.intervals_from:
        check_evenness(table, spec)
    if table.individuals is not None and table.individual_labels is not None:
        codes, kept = pd.factorize(table.individuals)
        table = replace(table, individuals=codes, individual_labels=table.individual_labels[kept])
    return replace(table, columns={name: x for name, x in table.columns.items() if not name.startswith("`")})


def _require_columns(table: TidyTable, spec: TableSpec, columns: Mapping[str, str]) -> None:
    for name, place in columns.items():
        if name not in table.columns:
            known = [column for column in (*table.columns, *spec.columns) if column[:1] != "`" and column != name]
            hint = ""
            if name in spec.columns:
                hint = " Columns are derived in order, so put it before those that use it."
            elif spec.layout == "transitions" and (name == "survived" or name.endswith("_next")):
                hint = ' A table with layout = "long" or "wide" gains it.'
            raise DataError(f"{place}: {table.source} has no column '{name}'. {suggest(name, known, 'columns')}{hint}")


def _parse_columns(sheet: Sheet, spec: TableSpec, needs: ColumnNeeds, log: ReadingLog) -> TidyTable:
    parser, columns = ColumnParser(sheet, spec, spec.format.decimal, needs, log), {}
    for name in sheet.columns:
        dated = name in (spec.time, *spec.intervals_from)
        days = read_days(parser.cells(name), sheet.rows, sheet.source, spec, name) if dated else None
        if days is None:
            columns[name if name == COPY else name.replace("`", "'")] = parser.column(name)
        elif name in spec.intervals_from:
            columns[name] = decimal_years(days)
        else:
            columns |= {name: census_of(days, sheet.source, spec), histories.DAY: days}
    for key, declared in (
        (histories.CODED_DEAD, spec.dead_codes),
        (histories.CODED_DORMANT, spec.dormant_codes),
        (histories.CODED_ALIVE, spec.alive_codes),
    ):
        coded = [is_coded(c, declared[name])[c.codes] for name, c in sheet.columns.items() if name in declared]
        if coded:
            columns[key] = np.any(coded, axis=0)
    if spec.layout == "wide":
        columns[histories.BLANK] = np.all(
            [is_missing(columns[name]) for name in spec.measures if name in columns], axis=0
        )
    return TidyTable(spec.name, sheet.source, columns, sheet.rows, time=spec.time, log=log)


def _with_derived(table: TidyTable, definitions: Mapping[str, Expression]) -> TidyTable:
    columns = dict(table.columns)
    for name, expression in definitions.items():
        values = np.broadcast_to(expression.evaluate(columns), table.size)
        if values.dtype != object:
            given = np.all([np.ones(table.size), *(~is_missing(columns[x]) for x in expression.names)], axis=0)
            note_not_finite(name, table.rows[np.isinf(values) | (np.isnan(values) & given)], table.log)
            values = np.where(np.isinf(values), np.nan, values)
        columns[name] = values
    return table.with_columns(columns)


def _coded_survival(table: TidyTable, spec: TableSpec) -> Array:
    """0 where a code for death stands, 1 where a value does."""
    if "survived" in table.columns:
        raise DataError(
            f"{spec.place}.dead_codes: this key makes the column 'survived', which {table.source} has already. "
            "List the codes under 'missing' instead."
        )
    measured = np.any([~is_missing(table.columns[name]) for name in spec.dead_codes], axis=0)
    return np.where(table.columns[histories.CODED_DEAD] == 1, 0.0, np.where(measured, 1.0, np.nan))


def _with_joined(table: TidyTable, join: Join, spec: TableSpec, needs: ColumnNeeds, folder: Path) -> TidyTable:
    """The table with the columns of another file, matched on the keys."""
    _require_columns(table, spec, dict.fromkeys(join.on, f"{join.place}.on"))
    keys = dict.fromkeys(join.on.values(), f"{join.place}.on")
    wanted = {name: place for name, place in needs.required.items() if name not in table.columns} | keys
    log = ReadingLog(Path(join.file).name)
    sheet = match_column_names(read_sheet(folder / join.file, join.format, wanted, log), wanted)
    parser = ColumnParser(
        sheet, spec, join.format.decimal, ColumnNeeds(wanted, needs.labels | set(keys), needs.words), log
    )
    other = TidyTable(spec.name, sheet.source, {name: parser.column(name) for name in sheet.columns}, sheet.rows)
    _require_columns(other, TableSpec(spec.name), keys)

    labels = [np.append(as_labels(other.columns[b]), as_labels(table.columns[a])) for a, b in join.on.items()]
    if spec.case == "ignore":
        labels = [np.array([word and word.casefold() for word in words], dtype=object) for words in labels]
    codes, keyed = group_codes(labels), ~np.any([is_missing(words[: other.size]) for words in labels], axis=0)
    theirs, ours = codes[: other.size], codes[other.size :]
    if (twice := is_repeated(theirs) & keyed).any():
        raise DataError(
            f"{other.source}, {show_rows(other.rows[twice])}: the same {listing(keys)} comes twice, so the join is "
            f"ambiguous. Keep one row for each, or add a column to {join.place}.on."
        )
    lookup = np.full(codes.max() + 1, -1)
    lookup[theirs[keyed]] = np.flatnonzero(keyed)
    match = lookup[ours]
    unmatched = dict.fromkeys(zip(*(words[other.size :][match < 0] for words in labels), strict=True))
    absent = listing(("/".join(word or "(blank)" for word in key) for key in unmatched), 5)
    problem = f"{other.source} has no row for {listing(join.on)} {absent}"
    if (match < 0).all():
        raise DataError(f"{join.place}.on: {problem}, or for any other row. Are the keys spelled alike in both files?")
    table.log.report(
        "unmatched-join",
        problem,
        "The joined columns have missing values in these rows.",
        np.unique(table.rows[match < 0]),
    )

    added = {name: histories.values_at(x, match) for name, x in other.columns.items() if name not in keys}
    if both := sorted(added.keys() & table.columns.keys() & needs.required.keys()):
        raise DataError(f"{join.place}: '{both[0]}' is in both {table.source} and {other.source}. Rename one.")
    return table.with_columns({name: x for name, x in added.items() if name not in table.columns})
