"""Delimited text: its encoding and its separator."""

from __future__ import annotations

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import replace

from ipmstats.census.sheet import HEAD, Sheet, find_header, from_rows
from ipmstats.errors import DataError, warn
from ipmstats.model.tables import FileSpec

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp850", "cp1251", "cp1253", "shift_jis", "gb18030")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def read_text(source: str, content: bytes, spec: FileSpec, wanted: Collection[str], words: Collection[str]) -> Sheet:
    """``wanted`` are names of columns, and ``words`` is other text, that the model expects to find."""
    text = _decode(source, content, spec, {*wanted, *words}).rstrip("\x1a")
    if "\0" in text:
        raise DataError(f"{source}: this is not delimited text, Excel (.xlsx), Parquet or R data. Save it as CSV.")
    separator = spec.separator
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # A first line that Excel understands.
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or max(",;\t| ", key=lambda each: _score(source, text[:200_000], each, wanted))
    rows = _rows(source, text, separator)
    return from_rows(source, rows, replace(spec, separator=separator), wanted, aligned=separator != " ")


def _decode(source: str, content: bytes, spec: FileSpec, words: Collection[str]) -> str:
    encoding = spec.encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    sample = content[:2000]
    if encoding is None and sample.count(0) > len(sample) / 4:
        encoding = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise DataError(f'{spec.place}.encoding: \'{encoding}\' is not known. Try "utf-8" or "cp1252".') from None
    except ValueError:
        if encoding is not None:
            raise DataError(
                f"{source}: this is not {encoding} text. Save it as UTF-8, or give its 'encoding'."
            ) from None
    # A legacy file does not say which code page it has. Numbers are the same in all, so the model's own words decide.
    foreign, readings = [word for word in words if not word.isascii()], {}
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode(page)
            readings[page] = sum(word in text for word in foreign)
            if readings[page] == len(foreign):
                break
    page = max(readings, key=lambda each: readings[each])
    warn(
        "encoding-guessed",
        f"{source} is not UTF-8, and is read as {page}. Numbers are not affected. If accented text looks wrong, "
        f"give {spec.place} an 'encoding'.",
    )
    return content.decode(page)


def _rows(source: str, text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    if separator == " ":
        yield from ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        return
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows after it without a word.
            if reader.line_num > line + 1 and any(
                separator in cell and part.count(separator) >= len(row) - 1 > 0
                for cell in row
                for part in cell.split("\n")[1:]
            ):
                raise csv.Error
            line = reader.line_num
            yield row
    except csv.Error:
        raise DataError(
            f'{source}, line {line + 1}: a quote (") is opened and not closed. Close it or remove it.'
        ) from None


def _score(source: str, text: str, separator: str, wanted: Collection[str]) -> tuple[int, bool, bool, float]:
    """The best separator finds the model's columns, and gives the rows as many cells as the header."""
    head: list[list[str]] = []
    with contextlib.suppress(DataError):
        head.extend(itertools.islice(_rows(source, text, separator), HEAD))
    position, (matches, names) = find_header(head, wanted)
    widths = collections.Counter(len(row) for row in head[position:] if row)
    regular = widths[len(head[position])] / widths.total() if widths else 0.0
    return matches, names > 1, separator != " ", regular
