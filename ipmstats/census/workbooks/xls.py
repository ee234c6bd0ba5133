"""Excel's old .xls, through xlrd."""

from __future__ import annotations

import functools
import io
import struct
from collections.abc import Iterator

import xlrd
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from ipmstats.census.sheet import cell_text
from ipmstats.census.workbooks.page import UNCALCULATED, Page, Span, Workbook
from ipmstats.errors import DataError

_FORMULA, _END_OF_SHEET = 0x06, 0x0A


def open_xls(data: bytes, encoding: str | None, source: str) -> Workbook:
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            logfile=io.StringIO(),
            encoding_override=encoding,
            formatting_info=True,  # Without it there are no merged cells or hidden rows.
            on_demand=True,
            ragged_rows=True,
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in data:
            raise DataError(f"{source}: the workbook is protected by a password. Save a copy without one.") from None
        raise
    return {title: functools.partial(_page, book, i) for i, title in enumerate(book.sheet_names())}


def _page(book: xlrd.Book, index: int, most: int | None) -> Page:
    sheet = book.sheet_by_index(index)
    hidden = [range(row, row + 1) for row, info in sheet.rowinfo_map.items() if info.hidden]
    page = Page(merged=[Span(*span) for span in sheet.merged_cells], hidden=hidden)
    for row in range(sheet.nrows):
        for column, cell in enumerate(sheet.row(row)):
            page.put(row, column, _text(cell, book))
        if len(page.cells) == most:
            return page
    # The format has no mark for a formula that was never calculated. Its writers store 0 or nothing for every one.
    formulas = list(_formulas(book, index))
    if not any(sheet.cell_value(*place) for place in formulas):
        for place in formulas:
            page.put(*place, UNCALCULATED)
    return page


def _text(cell: xlrd.sheet.Cell, book: xlrd.Book) -> str:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return cell_text(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        duration = book.format_map[book.xf_list[cell.xf_index].format_key].format_str.lower().startswith("[h")
        try:
            return cell_text(from_excel(cell.value, MAC_EPOCH if book.datemode else WINDOWS_EPOCH, duration))
        except (OverflowError, ValueError):
            return "#VALUE!"
    return cell_text(cell.value)


def _formulas(book: xlrd.Book, index: int) -> Iterator[tuple[int, int]]:
    """The row and column of each formula, which xlrd does not tell from a value."""
    position, kind = book._sh_abs_posn[index], None  # noqa: SLF001
    while kind != _END_OF_SHEET and position + 4 <= len(book.mem):
        kind, length = struct.unpack_from("<HH", book.mem, position)
        if kind == _FORMULA:
            yield struct.unpack_from("<HH", book.mem, position + 4)
        position += 4 + length
