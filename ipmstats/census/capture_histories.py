"""Capture histories written as strings, such as 10110, in a table or in the input file of program MARK."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.sheet import Cells, Sheet, check_size, fold
from ipmstats.census.table import show_rows
from ipmstats.errors import DataError, suggest
from ipmstats.model.tables import GROUP, NOT_SOUGHT, REMOVED, FileFormat, TableSpec

COPY = "`copy"  # A working column that tells apart the individuals of one row.
_NUMBER = "`number "  # Begins the name of each column of numbers in MARK's file, until the model names it.
_MISSED = "0"


def read_inp(data: bytes, form: FileFormat, source: str) -> Sheet:
    """Each record is a history and some numbers, and ends with a semicolon. A comment before it is its ``id``."""
    text = data.decode(form.encoding or "utf-8", "replace").removeprefix("\ufeff")
    text = re.sub(r"\r\n?", "\n", text).replace("\x1a", "")
    records: list[list[str]] = []
    lines, words, line, label, ended = list[int](), list[str](), 1, "", 0
    for token in re.findall(r"/\*.*?(?:\*/|\Z)|;|\n|[^\s;/]+|/", text, re.DOTALL):
        if token.startswith("/*"):
            if not token.endswith("*/"):
                raise DataError(f"{source}, line {line}: this comment does not end. Close it with */.")
            label = label if words or line == ended else " ".join(token[2:-2].split())
        elif token == ";":
            records += [[label, *words]] if words else []
            words, label, ended = [], "", line
        elif token != "\n":
            lines += [] if words else [line]
            words.append(token)
        elif not words:
            label = ""
        line += token.count("\n")
    if words or not records:
        raise DataError(
            f"{source}, line {lines[-1] if words else 1}: expected a history, its frequency and a semicolon, as in "
            "'10110 1;'."
        )
    for number, record in zip(lines, records, strict=True):
        if len(record) != len(records[0]) or len(record) < 3:
            raise DataError(
                f"{source}, line {number}: this record has {len(record) - 2} numbers after its history, and the first "
                f"has {len(records[0]) - 2}. Give each its frequency and the same covariates, and end it with ';'."
            )
    check_size(source, len(records), len(records[0]))
    names = ["id", "ch", *(f"{_NUMBER}{k}" for k in range(len(records[0]) - 2))]
    return Sheet(source, dict(zip(names, map(_cells, zip(*records, strict=True)), strict=True)), np.array(lines))


def _cells(words: Sequence[str] | Array) -> Cells:
    codes, values = pd.factorize(np.array(words, dtype=object))
    return Cells(codes, np.array(values, dtype=object))


def strings_to_long(sheet: Sheet, spec: TableSpec) -> Sheet:
    """A row for each individual at each census at which it was seen, or was not looked for."""
    assert spec.time is not None and spec.history is not None
    sheet, frequencies = _with_named_numbers(sheet, spec)
    name = _find(sheet, spec.history, f"{spec.place}.history")
    marks = _marks(sheet, name, spec)
    counted = [_find(sheet, each, f"{spec.place}.frequencies") for each in frequencies]
    counts = np.column_stack([_counts(sheet, each) for each in counted] or [np.ones(len(marks))])
    seen = (marks != _MISSED) & (marks != NOT_SOUGHT)
    if (never := ~seen.any(axis=1) & counts.any(axis=1)).any():
        raise DataError(
            f"{sheet.source}, {_locate(sheet, spec, never)}: this history has no sighting, which cannot be, as an "
            "individual is known only once it is seen. Correct it, or delete the row.",
            code="impossible-history",
        )
    rows = np.abs(counts).sum(axis=1) @ (marks != _MISSED).sum(axis=1)
    check_size(sheet.source, int(rows), len(sheet.columns) + 3)
    record, group = np.divmod(np.repeat(np.arange(counts.size), np.abs(counts).astype(int).ravel()), counts.shape[1])
    individual, census = np.nonzero(marks[record] != _MISSED)
    row, last = record[individual], marks.shape[1] - 1 - np.argmax(seen[:, ::-1], axis=1)
    copy = np.arange(len(record)) - np.searchsorted(record, record)
    made = {
        spec.time: Cells(census, np.array(spec.censuses or range(1, marks.shape[1] + 1), dtype=float)),
        COPY: Cells(copy[individual], np.arange(copy.max(initial=0) + 1.0)),
    }
    if len(frequencies) > 1:
        made[GROUP] = Cells(group[individual], np.array(frequencies, dtype=object))
    for clash in made.keys() & sheet.columns.keys():
        raise DataError(f"{sheet.source}: capture histories gain a column '{clash}', and it has one. Rename that.")
    removed = counts[record, group][individual] < 0
    if REMOVED in sheet.columns:
        removed |= _counts(sheet, REMOVED)[row] != 0
    made[REMOVED] = Cells(1 * (removed & (census == last[row])), np.array([0.0, 1.0]))
    columns = {key: cells.take(row) for key, cells in sheet.columns.items() if key not in (name, *counted)}
    columns |= made | {spec.history: _cells(marks[row, census])}
    return replace(sheet, columns=columns, rows=sheet.rows[row])


def unnamed_numbers(sheet: Sheet) -> list[str]:
    """The columns after the history in MARK's file; none for any other file."""
    return [name for name in sheet.columns if name.startswith(_NUMBER)]


def _with_named_numbers(sheet: Sheet, spec: TableSpec) -> tuple[Sheet, Sequence[str]]:
    """The sheet with the model's names on the columns of MARK's file, and the names of the frequencies."""
    if not (numbers := unnamed_numbers(sheet)):
        for name in () if spec.frequencies else (x for x in sheet.columns if fold(x) in ("freq", "frequency")):
            raise DataError(
                f"{sheet.source}: if column '{name}' is the number of individuals with each history, add "
                f'frequencies = "{name}" to [{spec.place}]. If not, rename it.'
            )
        return sheet, spec.frequencies
    frequencies = spec.frequencies or ("frequency",)
    names = [*frequencies, *spec.covariates]
    if len({*names, "id", str(spec.history)}) != len(numbers) + 2:
        raise DataError(
            f"{sheet.source}: each history has {len(numbers)} numbers, and the file does not say what they are. Give "
            f'each its own name in [{spec.place}], as in frequencies = ["male", "female"] and covariates = ["mass"].'
        )
    renamed = dict(zip(numbers, names, strict=True)) | {"ch": str(spec.history)}
    return replace(sheet, columns={renamed.get(name, name): x for name, x in sheet.columns.items()}), frequencies


def _find(sheet: Sheet, name: str, place: str) -> str:
    for column in (name, *sheet.columns):
        if column in sheet.columns and fold(column) == fold(name):
            return column
    raise DataError(f"{place}: {sheet.source} has no column '{name}'. {suggest(name, sheet.columns, 'columns')}")


def _locate(sheet: Sheet, spec: TableSpec, rows: Array) -> str:
    name = next((name for name in (*spec.id[-1:], "id") if name in sheet.columns), None)
    cells = sheet.columns[name].as_text() if name else None
    ids = cells.values[cells.codes[rows]] if cells else None
    return show_rows(sheet.rows[rows], ids if ids is not None and all(ids) else None)


def _marks(sheet: Sheet, name: str, spec: TableSpec) -> Array:
    """(rows, censuses): each character. Where the model lists the censuses, zeros that were lost are put back."""
    cells = sheet.columns[name].as_text()
    strings = [word.replace(" ", "") for word in cells.values]
    length = len(spec.censuses) or int(np.bincount(np.array([len(x) for x in strings])[cells.codes]).argmax())
    if spec.censuses and all(x.isdigit() and x[0] != _MISSED for x in strings):
        strings = [x.zfill(length) for x in strings] if max(map(len, strings)) == length else strings
    check_size(sheet.source, len(cells.codes), length)
    if (wrong := np.array([len(x) != length or not re.fullmatch(r"[\w.]+", x) for x in strings])[cells.codes]).any():
        remedy = "If a spreadsheet has dropped the leading zeros, list the years as censuses = [...] in"
        remedy = "Correct it, or 'censuses' in" if spec.censuses else remedy
        raise DataError(
            f"{sheet.source}, column '{name}', {_locate(sheet, spec, wrong)}: expected a history of {length} "
            f"characters, with 1 for seen, 0 for missed and . for not sought, "
            f"and found {strings[cells.codes[np.argmax(wrong)]][:40]!r}. "
            f"{remedy} [{spec.place}].",
            code="impossible-history",
        )
    return np.array([list(x.ljust(length)[:length]) for x in strings], dtype=object)[cells.codes]


def _counts(sheet: Sheet, name: str) -> Array:
    cells = sheet.columns[name]
    counts = np.asarray(pd.to_numeric(cells.values, errors="coerce"), dtype=float)[cells.codes]
    with np.errstate(invalid="ignore"):
        wrong = counts % 1 != 0
    if wrong.any():
        raise DataError(
            f"{sheet.source}, '{name}', {show_rows(sheet.rows[wrong])}: expected a whole number of individuals. "
            "Correct it; or if this is a covariate, list it under 'covariates'."
        )
    return counts
