"""Finding the database's tables, in a folder or a workbook, and splitting them into cells."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterator
from pathlib import Path

from ipmstats.errors import DataError, LimitError, listing

MAX_TABLE_BYTES = 20_000_000
_WITHIN = ("", "padrino", "padrino-database/clean")  # The folder itself, that of fetch, and a clone of the database.
_ENDINGS = (".txt", ".tsv", ".csv")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_OLD_NAMES = {"hierarchtable": "parsetindices"}

Lines = list[tuple[int, list[str]]]  # The cells of each line that has any, with its number.


def table_key(title: str) -> str:
    """The same for each way in which a file or a sheet may be named for one table."""
    folded = title.strip().casefold()
    return _OLD_NAMES.get(folded, folded)


def is_workbook(path: Path) -> bool:
    return path.suffix.casefold() in _WORKBOOKS and path.is_file()


def find_files(given: Path) -> dict[str, Path]:
    """The file of each table, by its key. All have the ending of the metadata, so that two copies are not mixed."""
    seen: list[Path] = []
    for folder in (given / x for x in _WITHIN):
        try:
            files = sorted(folder.iterdir())
        except (OSError, ValueError):
            continue
        seen += files
        for ending in _ENDINGS:
            found = {table_key(file.stem): file for file in files if file.suffix.casefold() == ending}
            if "metadata" in found:
                return found
    books = [file.name for file in seen if is_workbook(file)]
    raise DataError(
        f"{given}: there is no Metadata.txt here. Name the folder or the workbook that holds PADRINO's tables"
        f"{f', such as {listing(books, 3)} in this folder' if books else ''}, or download them with "
        "'ipmstats fetch padrino'."
    )


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES + 1)
    except OSError as error:
        raise DataError(f"{path}: this table cannot be read ({error.strerror}). Copy the whole database.") from None
    if len(content) > MAX_TABLE_BYTES:
        raise LimitError(f"{path}: past the limit of {MAX_TABLE_BYTES:,} bytes for a table of PADRINO.")
    return content


def workbook_lines(path: Path, content: bytes, keys: set[str]) -> Iterator[tuple[str, Lines]]:
    """The title and lines of each sheet that has one of these keys. Cells under no heading are notes."""
    from ipmstats.census.files import read_pages

    for title, page in read_pages(content, str(path), lambda title: table_key(title) in keys).items():
        rows = sorted(page.cells.items())
        columns = sorted(rows[0][1]) if rows else []
        lines = ((row + 1, [cells.get(column, "") for column in columns]) for row, cells in rows)
        yield title, [line for line in lines if any(line[1])]


def text_lines(path: Path, content: bytes) -> Lines:
    text = _decoded(content)
    separator = max("\t,; ", key=lambda x: "ipm_id" in _first_cells(text, x))
    # R writes a quotation mark within text after a backslash.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, escapechar="\\")
    try:
        lines = [(reader.line_num, cells) for cells in reader if any(cells)]
    except csv.Error as error:
        raise _damaged(path, reader.line_num, str(error)) from None
    width = len(lines[0][1]) if lines else 0
    if all(len(cells) == width + 1 and cells[0].isdecimal() for _, cells in lines[1:]):  # R's row names.
        lines[1:] = [(number, cells[1:]) for number, cells in lines[1:]]
    for number, cells in lines:
        if len(cells) != width:
            raise _damaged(path, number, f"it has {len(cells)} cells, and the header has {width}")
    return lines


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _first_cells(text: str, separator: str) -> list[str]:
    header = text[:10_000].lstrip().splitlines()[:1]
    return [cell.strip() for cell in next(csv.reader(header, delimiter=separator), [])]


def _damaged(path: Path, line: int, problem: str) -> DataError:
    return DataError(f"{path}, line {line}: {problem}. Mend the line, or copy the table again.")
