"""Opening a table's files or sheets as one sheet."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipmstats.census import sheet as sheets
from ipmstats.census.files import read_sheet, sheet_names
from ipmstats.census.parts import stacked_rows
from ipmstats.census.sheet import Caution, Cells, Sheet, check_size, fold, from_frame
from ipmstats.census.table import ReadingLog
from ipmstats.errors import DataError, LimitError, listing, suggest, warn
from ipmstats.model.tables import TableSpec

PART, PART_NAME = "part", "part_name"
MAX_PARTS = 1_000
_PATTERN = re.compile(r"[*?[]")
_YEAR = re.compile(r"(?<!\d)(1[89]\d\d|20\d\d)(?:[01]\d[0-3]\d)?(?!\d)")


class _Part(NamedTuple):
    name: str
    content: Path | pd.DataFrame
    sheet: str | None = None


def open_table(
    spec: TableSpec, folder: Path, wanted: Collection[str] = (), given: object = None
) -> tuple[Sheet, ReadingLog]:
    """The cells of a table's file, or of its files and sheets one below another, and the record of reading them.

    ``wanted`` are names that the model uses. ``given`` stands in for the files: a DataFrame, a path or a list of them.
    """
    if isinstance(given, pd.DataFrame):
        log = ReadingLog(f"table '{spec.name}'")
        return _renamed([from_frame(given, log.source)], spec)[0], log
    if given is None and spec.file is None:
        raise DataError(f"{spec.place}: there are no data. Add a 'file' key, or pass a DataFrame to fit().")
    named = spec.file if given is None else given
    listed = isinstance(named, (list, tuple))
    entries: list[Any] = list(named) if isinstance(named, (list, tuple)) else [named]
    if not entries or not all(isinstance(x, (str, os.PathLike, pd.DataFrame)) for x in entries):
        found = listing(dict.fromkeys(type(x).__name__ for x in entries)) if entries else "an empty list"
        raise DataError(f"{spec.place}: expected a pandas DataFrame or a path, or a list of them, not {found}.")
    folder = folder if given is None else Path()
    files = [found for entry in entries for found in _matching_files(entry, folder, spec)]
    pages = spec.sheets or tuple(filter(None, [spec.format.sheet]))
    if not (listed or spec.sheets or any(map(_PATTERN.search, pages)) or _is_pattern(entries[0], folder)):
        log = ReadingLog(files[0].name)
        return _renamed([read_sheet(files[0], spec.format, wanted, log)], spec)[0], log
    parts = _parts(files, pages, spec)
    log = ReadingLog(parts[0].name if len(parts) == 1 else f"the stack of {parts[0].name} to {parts[-1].name}")
    return _stack(parts, _renamed(_read_parts(parts, spec, wanted, log), spec), wanted, log.source), log


def _renamed(read: Sequence[Sheet], spec: TableSpec) -> list[Sheet]:
    """The sheets with the headings that the key 'rename' gives."""
    headings = dict.fromkeys(name for sheet in read for name in sheet.columns)
    for old in (name for name in spec.rename if name not in headings):
        raise DataError(f"{spec.place}.rename: there is no column '{old}'. {suggest(old, headings, 'columns')}")
    found = []
    for sheet in read:
        names = {name: spec.rename.get(name, name) for name in sheet.columns}
        for twice in (name for name, count in Counter(names.values()).items() if count > 1):
            raise DataError(f"{spec.place}.rename: {sheet.source} would have two columns '{twice}'. Use another name.")
        columns = {names[name]: cells for name, cells in sheet.columns.items()}
        cautions = {names.get(name, name): caution for name, caution in sheet.cautions.items()}
        factors = [names.get(name, name) for name in sheet.factors]
        found.append(replace(sheet, columns=columns, cautions=cautions, factors=factors))
    return found


def _is_pattern(entry: str | os.PathLike[str], folder: Path) -> bool:
    return bool(_PATTERN.search(os.fspath(entry))) and not os.path.isfile(folder / entry)


def _natural(name: str) -> list[str | int]:
    """A key by which census2 comes before census10."""
    return [int(x) if i % 2 else x.casefold() for i, x in enumerate(re.split(r"([0-9]{1,18})", name))]


def _matching_files(
    entry: str | os.PathLike[str] | pd.DataFrame, folder: Path, spec: TableSpec
) -> list[Path | pd.DataFrame]:
    if isinstance(entry, pd.DataFrame):
        return [entry]
    if not _is_pattern(entry, folder):
        return [folder / entry]
    found: list[str] = []
    for name in glob.iglob(os.fspath(entry), root_dir=folder):
        # Excel keeps a lock file beside each workbook that is open.
        if (folder / name).is_file() and not Path(name).name.startswith("~$"):
            found.append(name)
            _check_count(len(found), spec)
    if not found:
        raise DataError(
            f"{spec.place}.file: no file fits '{folder / entry}'. Correct the pattern, or name the folder of the data "
            "with --data-dir (data_dir in Python)."
        )
    return [folder / name for name in sorted(found, key=_natural)]


def _check_count(count: int, spec: TableSpec) -> None:
    if count > MAX_PARTS:
        raise LimitError(f"{spec.place}: past the limit of {MAX_PARTS:,} files or sheets. Stack fewer.")


def _parts(files: Sequence[Path | pd.DataFrame], pages: Sequence[str], spec: TableSpec) -> list[_Part]:
    _check_count(len(files), spec)
    paths = [Path(os.path.abspath(x)) for x in files if isinstance(x, Path)]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise DataError(f"{spec.place}.file: {twice[0].name} would be stacked twice. List each file once.")
    if sum(os.path.getsize(path) for path in paths if os.path.isfile(path)) > sheets.MAX_BYTES:
        raise LimitError(
            f"{spec.place}.file: together the files pass the limit of {sheets.MAX_BYTES:,} bytes. Keep only what the "
            "model uses."
        )
    shared = os.path.commonpath([path.parent for path in paths]) if paths else ""
    parts = []
    for number, file in enumerate(files, 1):
        if isinstance(file, pd.DataFrame):
            parts.append(_Part(f"DataFrame {number}", file))
            continue
        name = Path(os.path.relpath(file, shared)).as_posix()
        titles = [title for page in pages for title in _matching_sheets(file, page, spec)]
        parts += [_Part(f"{name} [{x}]", file, x) for x in dict.fromkeys(titles)] or [_Part(name, file)]
        _check_count(len(parts), spec)
    # Names that differ only in their numbers have an order of their own, whatever that of a list from glob().
    numbered = len({tuple(_natural(part.name)[::2]) for part in parts}) == 1
    return sorted(parts, key=lambda part: _natural(part.name)) if numbered else parts


def _matching_sheets(file: Path, page: str, spec: TableSpec) -> list[str]:
    if not _PATTERN.search(page):
        return [page]
    titles = sheet_names(file, replace(spec.format, sheet=None))
    if not (found := [title for title in titles if fnmatch.fnmatchcase(fold(title), fold(page))]):
        raise DataError(f"{spec.place}.sheet: no sheet of {file.name} fits '{page}'. {suggest(page, titles, 'sheets')}")
    return sorted(found, key=_natural)


def _read_parts(parts: Sequence[_Part], spec: TableSpec, wanted: Collection[str], log: ReadingLog) -> list[Sheet]:
    names, read, headings = [part.name for part in parts], [], set[str]()
    for position, part in enumerate(parts):
        own = ReadingLog(part.name)
        if isinstance(part.content, pd.DataFrame):
            read.append(from_frame(part.content, part.name))
        else:
            read.append(read_sheet(part.content, replace(spec.format, sheet=part.sheet), wanted, own))
        headings.update(map(fold, read[-1].columns))
        check_size(log.source, sum(len(sheet.rows) for sheet in read), len(headings))
        log.count(f"rows of {part.name}", len(read[-1].rows))
        for what, number in own.counts.items():
            log.count(what, number)
        log.findings += [x._replace(rows=stacked_rows(x.rows, position, names)) for x in own.findings]
    return read


def part_numbers(names: Sequence[str]) -> list[float]:
    """The year in each name, if all have one and those differ; and otherwise each one's place, from 1."""
    for years in zip(*map(_YEAR.findall, names), strict=False):
        if len(set(years)) > 1 or len(names) == 1:
            return list(map(float, years))
    return [place + 1.0 for place in range(len(names))]


def _stack(parts: Sequence[_Part], read: Sequence[Sheet], wanted: Collection[str], source: str) -> Sheet:
    names, sizes = [part.name for part in parts], [len(sheet.rows) for sheet in read]
    # Headings that differ in case are one column, unless some part has both.
    distinct = {key for sheet in read for key, count in Counter(map(fold, sheet.columns)).items() if count > 1}
    spellings: dict[str, str] = {}
    found: dict[str, dict[int, Cells]] = {}
    for position, sheet in enumerate(read):
        for name, cells in sheet.columns.items():
            heading = name if fold(name) in distinct else spellings.setdefault(fold(name), name)
            found.setdefault(heading, {})[position] = cells
    used = set(map(fold, wanted))
    for sheet in read:
        if twice := [name for name in sheet.repeated if fold(name) in used and fold(name) in spellings]:
            raise DataError(f"{sheet.source}: several columns are headed '{twice[0]}'. Rename all but one.")
    absent = {name: [x for i, x in enumerate(names) if i not in cells] for name, cells in found.items()}
    gaps = [f"'{x}' in {listing(absent[x], 4)}" for x in sorted(absent, key=lambda x: fold(x) not in used) if absent[x]]
    if gaps:
        warn(
            "absent-columns",
            f"{source}: some of the stacked files or sheets lack a column, so its values are missing in their rows: "
            f"{'; '.join(gaps[:8])}{f'; and {len(gaps) - 8:,} more' * (len(gaps) > 8)}. If it has another heading "
            "there, use 'rename'.",
        )
    columns = {name: _one_below_another(cells, sizes) for name, cells in found.items()}
    part = np.repeat(np.arange(len(parts)), sizes)
    for name, values in ((PART, np.array(part_numbers(names))), (PART_NAME, np.array(names, dtype=object))):
        if name not in map(fold, found):
            codes, kept = pd.factorize(values)
            columns[name] = Cells(codes[part], kept)
        elif name in used:
            warn(
                "column-kept",
                f"{source}: the files have their own column '{name}', which is used as it is and does not say which "
                "file a row came from.",
            )
    cautions: dict[str, Caution] = {}
    for position, sheet in enumerate(read):
        for name, caution in sheet.cautions.items():
            heading = name if fold(name) in distinct else spellings.get(fold(name), name)
            rows = stacked_rows(caution.rows, position, names)
            rows = np.append(cautions[heading].rows, rows) if heading in cautions else rows
            cautions[heading] = caution._replace(rows=stacked_rows(rows, 0, names))
    separators = {sheet.separator for sheet in read}
    return replace(
        read[0],
        source=source,
        columns=columns,
        cautions=cautions,
        rows=stacked_rows(np.concatenate([sheet.rows for sheet in read]), part, names),
        repeated={name for sheet in read for name in sheet.repeated},
        separator=";" if ";" in separators else read[0].separator,
        guessed_encoding=next(filter(None, (sheet.guessed_encoding for sheet in read)), None),
        factors={spellings.get(fold(name), name) for sheet in read for name in sheet.factors},
    )


def _one_below_another(found: dict[int, Cells], sizes: Sequence[int]) -> Cells:
    parts = [found.get(i) or Cells(np.zeros(size, dtype=int), np.array([np.nan])) for i, size in enumerate(sizes)]
    if any(part.values.dtype == object for part in parts):
        parts = [part.as_text() for part in parts]
    merged, values = pd.factorize(np.concatenate([part.values for part in parts]), use_na_sentinel=False)
    starts = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
    return Cells(merged[np.concatenate([x.codes + start for x, start in zip(parts, starts, strict=True)])], values)
