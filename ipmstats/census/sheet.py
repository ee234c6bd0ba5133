"""A file's cells before they have types, and the search for its header."""

from __future__ import annotations

import datetime
import decimal
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.table import ReadingLog, show_rows
from ipmstats.errors import DataError, LimitError
from ipmstats.model.operations import TRUTH

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000
HEADER_ROWS = 100

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad\x1a"))
_NUMERIC = re.compile(r"[-+]?[\d.,]+")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# A spreadsheet's errors, such as #REF!, #DIV/0! and #NAME?, in any language. Exports to text have them too.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z]{3,}(/0)?[!?]|#(N/[ADB]|NV|N/V|GETTING_DATA)|Err:\d{3}|#{3,}")
_FLAW = "\ufdd0"  # Unicode keeps this character for a program's own use.


def flaw(reason: str) -> str:
    """The text of a cell whose value cannot be known. ``reason`` ends with the remedy.

    As the reason is in the cell, it stays with it through renaming, reshaping and stacking.
    """
    return _FLAW + reason


NESTED = flaw("a cell holds several values. Give each a column of its own.")


def is_error(text: str) -> bool:
    return text.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(text))


class Caution(NamedTuple):
    """A warning about some rows of a column, to be given if the model uses it."""

    code: str
    problem: str
    remedy: str
    rows: Array


class Cells(NamedTuple):
    """A column as ``values[codes]``, so that each spelling is examined once.

    The values are floats, or else trimmed text in which a blank is "".
    """

    codes: Array
    values: Array

    def take(self, rows: Array) -> Cells:
        codes, kept = pd.factorize(self.codes[rows])
        return Cells(codes, self.values[kept])

    def as_text(self) -> Cells:
        return self if self.values.dtype == object else Cells(self.codes, cell_texts(self.values))

    def filled(self) -> Array:
        return (self.values != "" if self.values.dtype == object else ~np.isnan(self.values))[self.codes]

    def first_flaw(self) -> tuple[str, Array] | None:
        """The reason why some cells cannot be read, and a mask of those cells."""
        for code, word in enumerate(self.values if self.values.dtype == object else ()):
            if word.startswith(_FLAW) and (which := self.codes == code).any():
                return word[1:], which
        return None


class Grid(NamedTuple):
    """All the cells of a file as ``words[codes]``, padded with blanks, and the length of each row."""

    codes: Array
    words: Sequence[str]
    lengths: Array


@dataclass(frozen=True)
class Sheet:
    """Named columns of cells. A name that heads several columns is in ``repeated``, and they are NAME.1, NAME.2..."""

    source: str
    columns: dict[str, Cells]
    rows: Array
    repeated: Collection[str] = ()
    separator: str | None = None
    guessed_encoding: str | None = None
    factors: Collection[str] = ()  # The columns that pandas or R had as categories.
    cautions: Mapping[str, Caution] = field(default_factory=dict)

    @property
    def unusable(self) -> dict[str, str]:
        """The columns that a model cannot use, each with the reason and the remedy."""
        return {name: found[0] for name, cells in self.columns.items() if (found := cells.first_flaw())}

    def take(self, rows: Array) -> Sheet:
        return replace(self, columns={name: c.take(rows) for name, c in self.columns.items()}, rows=self.rows[rows])


def trim(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def fold(name: str) -> str:
    """A name or word without its differences of case and spacing."""
    return trim(name).casefold()


def cell_text(value: object) -> str:
    """The text of a cell of any type. A missing value is ""."""
    if isinstance(value, str):
        return trim(value)
    if isinstance(value, bytes):
        return trim(value.decode(errors="backslashreplace"))
    if isinstance(value, (list, tuple, set, np.ndarray)):
        items = np.ravel(value) if isinstance(value, np.ndarray) else value
        return NESTED if len(items) > 1 else cell_text(next(iter(items), None))
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, (datetime.date, np.datetime64)):
        return str(value)[:10]
    if isinstance(value, (dict, complex, np.complexfloating)):
        return NESTED
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    elif isinstance(value, decimal.Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, (float, np.floating)) and re.fullmatch(r"-?\d+\.\d{3}", text := str(value)):
        return text + "0"  # A true number must not look as if its point might separate thousands.
    return trim(level_label(value))


def cell_texts(values: Iterable[object]) -> Array:
    return np.array([cell_text(value) for value in values], dtype=object)


def check_size(source: str, rows: int, columns: int) -> None:
    for size, most, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if size > most:
            raise LimitError(f"{source}: past the limit of {most:,} {what}. Keep only what the model uses.")
    if rows * columns > MAX_CELLS:
        raise LimitError(f"{source}: past the limit of {MAX_CELLS:,} cells. Keep only what the model uses.")


def from_frame(frame: pd.DataFrame, source: str) -> Sheet:
    check_size(source, *frame.shape)
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    columns = [_series_cells(frame.iloc[:, i]) for i in range(frame.shape[1])]
    names = [trim(level_label(name)) for name in frame.columns]
    factors = [name for name, kind in zip(names, frame.dtypes, strict=True) if isinstance(kind, pd.CategoricalDtype)]
    return replace(_build_sheet(source, names, columns, np.arange(1, len(frame) + 1)), factors=factors)


def _series_cells(series: pd.Series) -> Cells:
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind == "f":
        series = series.astype(series.cat.categories.dtype)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.astype(series.dtype.subtype)
    kind = series.dtype.kind
    if kind in "fbiu":
        codes, numbers = pd.factorize(series.to_numpy(dtype=float, na_value=np.nan), use_na_sentinel=False)
        if kind == "f" and (width := getattr(series.dtype, "itemsize", 8)) < 8:
            # 0.1 in single precision widens to 0.10000000149, which no longer equals a code or a limit of 0.1.
            numbers = np.where(
                numbers == np.round(numbers), numbers, numbers.astype(f"f{width}").astype(str).astype(float)
            )
        if kind == "f" or not (np.abs(numbers) >= 2**53).any():
            return Cells(codes, numbers)
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):  # Cells that hold lists or the like.
        codes, values = np.arange(len(series)), series
    merged, words = pd.factorize(cell_texts([*values, None]))
    return Cells(merged[codes], words).take(np.arange(len(codes)))


def find_header(top: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The row with most of the names that the model wants; failing that, the first that is as full as any."""
    folded = {fold(name) for name in wanted}
    cells = [[cell for cell in map(fold, row) if cell] for row in top]
    hits = [len(folded.intersection(row)) for row in cells]
    # A title is shorter than the rows below it, but so is a header that leaves row names unnamed.
    lengths = sorted(len(row) for row in cells if row) or [0]
    usual = lengths[len(lengths) // 2]
    full = [i for i, row in enumerate(cells) if row and len(row) >= usual - 1] or [0]
    # Below a row of words, one with measurements is data, even if a cell of it happens to be a wanted word.
    numbers = [any(_NUMERIC.fullmatch(cell) and not cell.isdigit() for cell in row) for row in cells]
    start = next((i for i in full if not numbers[i] and len(cells[i]) > 1), len(top))
    end = next((i for i in range(start, len(top)) if numbers[i] and i in full), len(top))
    hits = [0 if i >= end or (i > start and numbers[i]) else count for i, count in enumerate(hits)]
    if any(hits):
        return max(range(len(top)), key=lambda i: (hits[i] * (i in full), hits[i], -i))
    first_data = next((i for i in full if i > full[0] and any(map(_NUMERIC.fullmatch, cells[i]))), full[0] + 2)
    return max((i for i in full if i < first_data), key=lambda i: (len(cells[i]), -i))


def from_grid(
    cells: Grid,
    header: int | None,
    wanted: Collection[str],
    log: ReadingLog,
    *,
    row_names: bool = False,
    copied: Array | None = None,
) -> Sheet:
    """A sheet from rows of text, without its title, empty rows and columns, comments and repeated headers.

    ``copied`` is a mask of the cells that have their value from a merged cell.
    """
    merged, words = pd.factorize(np.array([trim(word) for word in cells.words], dtype=object))
    grid, lengths = merged.astype(np.int32)[cells.codes], cells.lengths
    filled = (words != "")[grid]
    if not filled.any():
        raise DataError(f"{log.source}: the file is empty. It needs a header and rows of data.")
    if header is not None and not filled[header - 1 : header].any():
        raise DataError(f"{log.source}: header = {header}, but that row is empty. Give the row of the column names.")
    start = int(filled.any(axis=1).argmax())
    header_row = (
        header - 1 if header else start + find_header(words[grid[start : start + HEADER_ROWS]].tolist(), wanted)
    )
    names = ["" if name.startswith(_FLAW) else name for name in words[grid[header_row]]]
    if header is None and all(_NUMERIC.fullmatch(x) and not re.fullmatch(r"\d{4}", x) for x in names if x):
        raise DataError(f"{log.source}: row {header_row + 1} holds numbers, not column names. Add a header row.")
    log.count("lines above the header", filled[:header_row].any(axis=1).sum())

    first = grid[np.arange(len(grid)), filled.argmax(axis=1)]
    body = filled.any(axis=1) & (np.arange(len(grid)) > header_row)
    comment = np.array([word.startswith("#") and not word[1:2].isalnum() and not is_error(word) for word in words])[
        first
    ]
    comment &= body & (filled.sum(axis=1) < filled[header_row].sum())
    repeated_header = body & (grid == grid[header_row]).all(axis=1)
    log.count("comments and repeated headers, left out", (comment | repeated_header).sum())
    body &= ~(comment | repeated_header)
    summary = np.zeros_like(body)
    for row in np.flatnonzero(body)[::-1]:
        if not _SUMMARY.fullmatch(words[first[row]]):
            break
        summary[row] = True
    log.report(
        "summary-rows",
        "rows of totals at the bottom of the file are left out",
        "Delete them.",
        np.flatnonzero(summary) + 1,
    )
    log.count("rows of totals, left out", summary.sum())
    kept = np.flatnonzero(body & ~summary)

    one_short = (
        len(kept) and (lengths[kept] == lengths[header_row] + 1).all() and filled[kept, lengths[header_row]].any()
    )
    if row_names and one_short and len(np.unique(grid[kept, 0])) == len(kept):
        problem = "the header is one name short, so the first column is read as R's row names"
        log.report(
            "row-names",
            problem,
            "If it is really the last column that lacks a name, give that column one.",
            np.array([header_row + 1]),
        )
        names, lengths[header_row] = ["", *names[:-1]], lengths[header_row] + 1
    _check_lengths(kept + 1, lengths[kept], int(lengths[header_row]), filled[kept], log)
    used = [i for i, name in enumerate(names) if name or filled[kept, i].any()]
    columns = [Cells(grid[:, i], words).take(kept) for i in used]
    sheet = _build_sheet(log.source, [names[i] or f"column {i + 1}" for i in used], columns, kept + 1)
    if copied is None:
        return sheet
    # A word such as 'dead' cannot be a total, though 'yes' may be counted.
    copied = copied & np.array([word[:1] in "+-." or word[:1].isdigit() or fold(word) in TRUTH for word in words])[grid]
    problem = "the number in a merged cell is repeated in every cell that it covers"
    remedy = "If it is a total, that multiplies it. Unmerge the cells, and give each its own value."
    cautions = {
        name: Caution("merged-cells", problem, remedy, sheet.rows[copied[kept, i]])
        for name, i in zip(sheet.columns, used, strict=True)
        if copied[kept, i].any()
    }
    return replace(sheet, cautions=cautions)


def grid_of(rows: Iterable[Sequence[str]], source: str) -> Grid:
    """Encode rows of text as a grid. They are read in chunks, so that few are held as text at once."""
    rows, vocabulary = iter(rows), {"": 0}
    blocks, lengths, width = [], [], 1
    while chunk := list(islice(rows, 500)):
        lengths += list(map(len, chunk))
        width = max(width, *lengths[-len(chunk) :])
        check_size(source, len(lengths), width)
        if min(lengths[-len(chunk) :]) < width:
            chunk = [[*row, *[""] * (width - len(row))] for row in chunk]
        codes, words = pd.factorize(np.fromiter(chain.from_iterable(chunk), object, len(chunk) * width))
        known = np.array([vocabulary.setdefault(word, len(vocabulary)) for word in words], dtype=np.int32)
        blocks.append(known[codes].reshape(-1, width))

    grid = np.vstack([np.zeros((0, width), np.int32), *(np.pad(b, ((0, 0), (0, width - b.shape[1]))) for b in blocks)])
    return Grid(grid, list(vocabulary), np.array(lengths, dtype=int))


def _check_lengths(rows: Array, lengths: Array, expected: int, filled: Array, log: ReadingLog) -> None:
    """Refuse rows that are too long and warn of short ones, whose later values may be under the wrong names."""
    usual = max(expected, int(np.bincount(lengths, minlength=1).argmax()))
    long = (lengths > usual) & filled[:, expected - 1] | filled[:, expected:].any(axis=1)
    if long.any():
        raise DataError(
            f"{log.source}, {show_rows(rows[long])}: more cells than the {expected} of the header. Put quotes round "
            "values that hold the separator, such as decimal commas; or set 'separator' or 'header'."
        )
    log.report(
        "short-rows",
        f"fewer cells than the {expected} of the header, so the last columns are read as missing",
        "Check that no cell was skipped, and that the file is whole.",
        rows[lengths < expected],
    )


def _build_sheet(source: str, names: Sequence[str], columns: Sequence[Cells], rows: Array) -> Sheet:
    if not len(rows) or not columns:
        raise DataError(f"{source}: there are no rows of data.")
    repeated = {name for name, count in Counter(names).items() if count > 1}
    taken, seen, named = set(names), Counter[str](), {}
    for name, cells in zip(names, columns, strict=True):
        seen[name] += 1
        if name in repeated:
            name = f"{name}.{seen[name]}"
            while name in taken:
                name += "_"
        named[name] = cells
    return Sheet(source, named, rows, repeated)
