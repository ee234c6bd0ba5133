"""Opening a census file. Its content tells its format, whatever its name; only MARK's files go by their ending."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from ipmstats.census import sheet as sheets
from ipmstats.census.capture_histories import read_inp
from ipmstats.census.delimited import read_delimited
from ipmstats.census.sheet import Sheet, check_size, flaw, fold, from_frame
from ipmstats.census.table import ReadingLog
from ipmstats.census.workbooks.merged import from_page
from ipmstats.census.workbooks.page import Page, Workbook
from ipmstats.errors import DataError, IpmError, LimitError, listing, suggest
from ipmstats.model.tables import FileFormat

_COMPRESSED: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_R_DATA = rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_sheet(path: Path, form: FileFormat, wanted: Collection[str], log: ReadingLog) -> Sheet:
    """The cells of a file. ``wanted`` are names that the model uses, which help to find the header."""
    data, source = _read_bytes(path), log.source
    if data.startswith((_ZIP, _OLD_EXCEL)):
        with _reading(source, "a workbook"):
            book = _open_workbook(data, form, source)
            page = book[_choose_worksheet(book, form.sheet, wanted, source)](None)
        return from_page(page, form.header, wanted, log)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, source)
    if re.match(_R_DATA, data):
        with _reading(source, "R data"):
            frames = _open_r(data, form, source)
            return frames["" if "" in frames else _choose_sheet(source, form.sheet, frames, "data frames")]()
    if path.name.casefold().removesuffix(".gz").endswith(".inp"):
        return read_inp(data, form, source)
    return read_delimited(data, form, wanted, log)


def read_pages(data: bytes, source: str, wanted: Callable[[str], bool]) -> dict[str, Page]:
    """The worksheets whose titles are wanted, as they stand."""
    with _reading(source, "a workbook"):
        book = _open_workbook(data, FileFormat(), source)
        return {title: read(None) for title, read in book.items() if wanted(title)}


def sheet_names(path: Path, form: FileFormat) -> list[str]:
    """The sheets or data frames that hold data. A file that has none to choose among gives an empty list."""
    data = _read_bytes(path)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        with _reading(path.name, "a workbook"):
            return _filled_titles(_open_workbook(data, form, path.name))
    if re.match(_R_DATA, data):
        with _reading(path.name, "R data"):
            return [name for name in _open_r(data, form, path.name) if name]
    return []


@contextlib.contextmanager
def _reading(source: object, kind: str) -> Iterator[None]:
    """Turn any exception into a ``DataError``, since libraries fail on a damaged file in too many ways to list."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except IpmError:
        raise
    except Exception as error:
        raise DataError(f"{source}: cannot be read as {kind} ({error}). Is it damaged? Save it again.") from error


def _check_bytes(source: object, size: int) -> None:
    if size > sheets.MAX_BYTES:
        raise LimitError(
            f"{source}: past the limit of {sheets.MAX_BYTES:,} bytes, uncompressed. Keep only what the model uses."
        )


def _read_bytes(path: Path) -> bytes:
    path = Path(os.path.expanduser(path))
    try:
        if not path.is_file():
            near = sorted(p.name for p in path.parent.iterdir() if p.is_file()) if path.parent.is_dir() else []
            raise DataError(
                f"{path}: there is no such file. Correct the 'file' key, or name the folder of the data with "
                f"--data-dir (data_dir in Python). {suggest(path.name, near, 'files', 8) if near else ''}".strip()
            )
        _check_bytes(path, path.stat().st_size)
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be opened ({error}). Check its name and permissions.") from None
    for mark, opener in _COMPRESSED.items():
        if data.startswith(mark):
            with _reading(path, "a compressed file"), opener(io.BytesIO(data)) as stream:
                data = stream.read(sheets.MAX_BYTES + 1)
            _check_bytes(path, len(data))
            break
    return data


def _choose_sheet(source: str, name: str | None, names: Collection[str], kind: str) -> str:
    if not names:
        raise DataError(f"{source}: the file holds no {kind} with data.")
    if name is None:
        if len(names) > 1:
            raise DataError(
                f'{source}: there are several {kind}: {listing(names)}. Name one, as in sheet = "{next(iter(names))}".',
                code="several-sheets",
            )
        return next(iter(names))
    matches = [name] if name in names else [known for known in names if fold(known) == fold(name)]
    if len(matches) != 1:
        raise DataError(f"{source}: sheet = '{name}' is not there. {suggest(name, names, kind)}")
    return matches[0]


def _open_workbook(data: bytes, form: FileFormat, source: str) -> Workbook:
    if data.startswith(_OLD_EXCEL):
        from ipmstats.census.workbooks.xls import open_xls

        return open_xls(data, form.encoding, source)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_bytes(source, sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
        kind = archive.read("mimetype") if "mimetype" in members else b""
    if "xl/workbook.xml" in members:
        from ipmstats.census.workbooks.xlsx import open_xlsx

        return open_xlsx(data, source)
    if b"opendocument.spreadsheet" in kind:
        from ipmstats.census.workbooks.ods import open_ods

        return open_ods(data, source)
    if "xl/workbook.bin" in members:
        raise DataError(f"{source}: Excel's binary workbooks (.xlsb) are not read. Save it as .xlsx or CSV.")
    raise DataError(f"{source}: this archive is not an .xlsx or .ods workbook. Unpack it, or save it as CSV.")


def _filled_titles(book: Workbook) -> list[str]:
    return [title for title, read in book.items() if read(1).cells]


def _choose_worksheet(book: Workbook, name: str | None, wanted: Collection[str], source: str) -> str:
    titles, folded = _filled_titles(book), set(map(fold, wanted))
    if name is None and len(titles) > 1:
        # Two sheets with any of the model's columns may be two sites or two versions, so that is for the user to say.
        tops = {title: book[title](sheets.HEADER_ROWS).cells.values() for title in titles}
        matching = [t for t in titles if any(fold(text) in folded for row in tops[t] for text in row.values())]
        titles = matching or titles
    return _choose_sheet(source, name, titles, "sheets")


def _open_r(data: bytes, form: FileFormat, source: str) -> dict[str, Callable[[], Sheet]]:
    from ipmstats.census.r_data import r_frames

    return r_frames(data, form.encoding, source)


def _read_parquet(data: bytes, source: str) -> Sheet:
    import pyarrow as pa
    from pyarrow import parquet

    with _reading(source, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        metadata = file.metadata
        check_size(source, metadata.num_rows, metadata.num_columns)
        _check_bytes(source, sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)))
        table = file.read(use_threads=False)
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        with contextlib.suppress(Exception):  # One column, or the note of pandas's own types, may be to blame.
            return from_frame(table.to_pandas(integer_object_nulls=True), source)
        for i, name in enumerate(table.column_names):
            try:
                table[i].validate(full=True)
                list(table[i].to_pandas())
            except Exception:
                reason = flaw(f"its values, of type {table[i].type}, cannot be read. Save it as numbers or UTF-8 text.")
                table = table.set_column(i, name, pa.repeat(reason, len(table)))
        return from_frame(table.replace_schema_metadata().to_pandas(integer_object_nulls=True), source)
