"""Delimited text: its encoding, its separator and its rows."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ipmstats.census.sheet import HEADER_ROWS, Grid, Sheet, check_size, find_header, fold, from_grid, grid_of
from ipmstats.census.table import ReadingLog, show_rows
from ipmstats.errors import DataError
from ipmstats.model.tables import WHITESPACE, FileFormat

_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8-sig",
}  # fmt: skip
_CODE_PAGES = ("cp1252", "mac-roman", "cp1250", "cp1251", "cp850", "cp932", "gb18030")


def read_delimited(data: bytes, form: FileFormat, wanted: Collection[str], log: ReadingLog) -> Sheet:
    text, guessed = _decode(data, form.encoding, wanted, log.source)
    text = re.sub(r"\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n").replace("\r", "\n")
    separator = form.separator
    if hint := re.match(r'"?sep=([^"\n])"?\n', text):  # Excel's own way to declare it.
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or _find_separator(text[:200_000], form.header, wanted)
    grid = None if separator == WHITESPACE else _split_with_arrow(text, separator, log.source)
    grid = grid or grid_of(_csv_rows(text, separator, log.source), log.source)
    # Between commas, a cell too many in every row is likelier a decimal comma than a row name.
    sheet = from_grid(grid, form.header, wanted, log, row_names=separator != ",")
    short = [finding for finding in log.findings if finding.code == "short-rows"]
    if short and separator == WHITESPACE:
        raise DataError(
            f"{log.source}, {show_rows(short[0].rows)}: a value is absent, and since spaces separate the columns it "
            "is not clear which one. Write NA for missing values; or, if spaces do not separate columns, set "
            "'separator'."
        )
    return replace(sheet, separator=separator, guessed_encoding=guessed)


def _decode(data: bytes, encoding: str | None, wanted: Collection[str], source: str) -> tuple[str, str | None]:
    """The text, and the code page where that had to be guessed."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), encoding)
    start = data[:2_000]
    unmarked = encoding is None and start.count(0) > len(start) / 4
    if unmarked:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if unmarked:
            raise _not_text(source) from None
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{source}, line {line}: this is not {encoding} text. Set 'encoding', or save the file as UTF-8."
            ) from None
        # No byte says which code page it is, but the right one spells the words that the model uses.
        accented = [fold(word) for word in wanted if not word.isascii()]
        samples = {page: data[:200_000].decode(page, "replace").casefold() for page in _CODE_PAGES}
        hits = {page: sum(word in sample for word in accented) for page, sample in samples.items()}
        page = max(hits, key=hits.__getitem__)
        text, guessed = data.decode(page, "backslashreplace"), None if hits[page] else page
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):  # Some exports are so, though named .xls.
        raise DataError(f"{source}: this is a web page or XML. Open it in a spreadsheet, and save it as .xlsx or CSV.")
    if "\0" in text:
        raise _not_text(source)
    if re.match(r'\s*(\[\s*\{|\{)\s*"[^"\n]*"\s*:', text):
        raise DataError(f"{source}: this is JSON, and not a table. Flatten it, and save it as CSV.")
    return text, guessed


def _not_text(source: str) -> DataError:
    return DataError(f"{source}: this is not a text file, a workbook, Parquet or R data. Save it as CSV.")


def _split_with_arrow(text: str, separator: str, source: str) -> Grid | None:
    """Split the text quickly, with no Python object for each cell. Returns None unless each line is one row."""
    import pyarrow as pa
    from pyarrow import compute

    check_size(source, text.count("\n"), 1)
    lines = text.split("\n")
    quoted = [i for i, line in enumerate(lines) if '"' in line]
    try:
        parsed = ["\0".join(row) for row in _csv_rows("\n".join(lines[i] for i in quoted), separator, source)]
    except DataError:
        return None
    if len(parsed) != len(quoted):
        return None
    lines = [line.replace(separator, "\0") for line in lines]
    for i, line in zip(quoted, parsed, strict=True):
        lines[i] = line
    rows = pa.array(lines, pa.large_string())
    lengths = compute.count_substring(rows, "\0").to_numpy() + 1
    check_size(source, len(lengths), int(lengths.max()))
    cells = compute.split_pattern(rows, "\0").flatten().dictionary_encode()
    codes = np.zeros((len(lengths), lengths.max()), dtype=np.int32)
    codes[np.arange(lengths.max()) < lengths[:, None]] = cells.indices.to_numpy() + 1
    return Grid(codes, ["", *cells.dictionary.to_pylist()], lengths)


def _csv_rows(text: str, separator: str, source: str) -> Iterator[list[str]]:
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip() for line in io.StringIO(text))
        reader = csv.reader(lines, delimiter=" ", skipinitialspace=True, strict=True)
    else:
        if '" ' in text and separator != " ":
            text = re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text)
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ", strict=True)
    last_line = 0
    try:
        for row in reader:
            if reader.line_num > last_line + 1 and sum(c.count(separator) for c in row if "\n" in c) >= max(
                len(row) - 1, 2
            ):
                raise csv.Error  # Two stray quotes, such as ditto marks, have swallowed the rows between them.
            last_line = reader.line_num
            yield row
    except csv.Error:
        raise DataError(
            f'{source}, line {last_line + 1}: a quotation mark (") does not close at the end of its cell, or the cell '
            "is far too long. Remove the mark, or double it inside a quoted cell."
        ) from None


def _find_separator(text: str, header: int | None, wanted: Collection[str]) -> str:
    """The separator that shows the wanted names, and that splits the header as it splits the rows below."""
    folded = {fold(name) for name in wanted}

    def score(separator: str) -> tuple[int, float, int]:
        rows: list[list[str]] = []
        with contextlib.suppress(DataError):  # The sample may end inside quotes.
            rows.extend(islice(_csv_rows(text, separator, ""), (header or 0) + HEADER_ROWS))

        rows = [row for row in rows[(header or 1) - 1 :] if any(row)]
        if not rows:
            return 0, 0.0, 0
        names, *body = rows[0 if header else find_header(rows, wanted) :]
        lengths = Counter(map(len, body or [names]))
        agreement = max(lengths[len(names)], 0.9 * lengths[len(names) + 1]) / lengths.total()
        if len(names) == 1:
            return len(folded & {fold(names[0])}), 0.0, 1
        return len(folded.intersection(map(fold, names))), round(agreement, 1), len(names) * (separator != WHITESPACE)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Spaces within headings or notes may set a wanted word apart, but they do not split the rows evenly.
    if scores[WHITESPACE][1] < 0.5 and any(agreement >= 0.9 for _, agreement, _ in scores.values()):
        del scores[WHITESPACE]
    return max(scores, key=scores.__getitem__)
