"""Opening a census file. Its content tells its format, whatever its name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census import sheet as sheets
from ipmstats.census.delimited import read_delimited
from ipmstats.census.sheet import Sheet, cell_text, check_size, fold, from_frame, from_grid, grid_of
from ipmstats.census.table import ReadingLog
from ipmstats.errors import DataError, IpmError, LimitError, listing, suggest
from ipmstats.model.tables import FileFormat

_COMPRESSED: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_R_DATA = rb"RD[XA][23]\n|X\n\0\0\0[\2\3]|A\n[23]\n\d{6}\n"


def read_sheet(path: Path, form: FileFormat, wanted: Collection[str], log: ReadingLog) -> Sheet:
    """The cells of a file. ``wanted`` are names that the model uses, which help to find the header."""
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _read_zip(data, form, wanted, log)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, log.source)
    if re.match(_R_DATA, data):
        return _read_r(data, form.sheet, log.source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path}: this is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV.")
    return read_delimited(data, form, wanted, log)


def sheet_names(path: Path, form: FileFormat) -> list[str]:
    """The sheets or data frames that hold data. A file that has none to choose among gives an empty list."""
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        import openpyxl

        with _reading(path.name, "an Excel workbook"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()
            return [p.title for p in book.worksheets if any(cell_text(cell) for row in p.values for cell in row)]
    if re.match(_R_DATA, data):
        return [name for name in _r_frames(data, "", path.name) if name]
    return []


@contextmanager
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


def _read_zip(data: bytes, form: FileFormat, wanted: Collection[str], log: ReadingLog) -> Sheet:
    with _reading(log.source, "an Excel workbook"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_bytes(log.source, sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError(f"{log.source}: this archive is not an .xlsx workbook. Unpack it, or save it as CSV.")
        return from_grid(
            grid_of(_workbook_rows(data, form.sheet, wanted, log.source), log.source), form.header, wanted, log
        )


def _workbook_rows(data: bytes, name: str | None, wanted: Collection[str], source: str) -> list[list[str]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # Some programs state a wrong extent, which would cut the sheet short.
    top_words = {
        page.title: {fold(cell_text(cell)) for row in islice(page.values, sheets.HEADER_ROWS) for cell in row} - {""}
        for page in book.worksheets
    }
    filled = [title for title, words in top_words.items() if words]
    # Two sheets with any of the model's columns may be two sites or two versions, so that is for the user to say.
    matching = [title for title in filled if top_words[title].intersection(map(fold, wanted))]
    title = _choose_sheet(source, name, matching if matching and name is None else filled, "sheets")
    rows, width = [], 0
    for row in book[title].values:
        cells = [cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        check_size(source, len(rows), width)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # A formula that no spreadsheet program has calculated would be read as a blank.
        xml = archive.read(book[title]._worksheet_path)  # noqa: SLF001  (openpyxl has no public form)
    if blank := re.search(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>', xml):
        raise DataError(
            f"{source}, cell {blank[1].decode()}: a formula has no saved value. Open the workbook and save it again."
        )
    return [row + [""] * (width - len(row)) for row in rows]


def _read_parquet(data: bytes, source: str) -> Sheet:
    from pyarrow import parquet

    with _reading(source, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        metadata = file.metadata
        check_size(source, metadata.num_rows, metadata.num_columns)
        _check_bytes(source, sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)))
        return from_frame(file.read(use_threads=False).to_pandas(integer_object_nulls=True), source)


def _read_r(data: bytes, name: str | None, source: str) -> Sheet:
    frames = _r_frames(data, name, source)
    return from_frame(frames[_choose_sheet(source, name, frames, "data frames")], source)


def _r_frames(data: bytes, name: str | None, source: str) -> dict[str, pd.DataFrame]:
    import rdata

    def dates(unit: str) -> Callable[[Array, Mapping[str, Any]], Array]:
        def convert(values: Array, attributes: Mapping[str, Any]) -> Array:
            times = pd.to_datetime(pd.Series(values).astype(float), unit=unit, utc=True)
            zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
            return times.dt.tz_convert(zone).dt.tz_localize(None).to_numpy()

        return convert

    with _reading(source, "R data"):
        parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
        content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = content if isinstance(content, dict) else {name or "": content}
    return {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
