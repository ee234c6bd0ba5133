"""OpenDocument's .ods.

calamine gives the values. It tells nothing of merged cells or hidden rows, gives errors and uncalculated formulas as
blanks, and expands repeated rows in memory. So a first pass over the XML finds those, and holds the limits.
"""

from __future__ import annotations

import functools
import io
import zipfile
from dataclasses import dataclass, field
from itertools import product
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from ipmstats.census.sheet import cell_text, check_size, is_error
from ipmstats.census.workbooks.page import UNCALCULATED, Page, Span, Workbook
from ipmstats.errors import DataError

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"


@dataclass
class _Outline:
    """What calamine leaves out of one worksheet, and how far the pass has come."""

    page: Page = field(default_factory=Page)
    rows: int = 0
    width: int = 0


def open_ods(data: bytes, source: str) -> Workbook:
    outlines, outline = {}, _Outline()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise DataError(f"{source}: the workbook is protected by a password. Save a copy without one.")
        with archive.open("content.xml") as stream:
            for _, element in ElementTree.iterparse(stream):
                if element.tag == _TABLE + "table-row":
                    _add_row(element, outline, source)
                    element.clear()
                elif element.tag == _TABLE + "table":
                    outlines[element.get(_TABLE + "name")], outline = outline, _Outline()
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {title: functools.partial(_page, book, title, outlines[title].page) for title in book.sheet_names}


def _count(element: ElementTree.Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _add_row(row: ElementTree.Element, outline: _Outline, source: str) -> None:
    rows, columns, page = range(outline.rows, outline.rows + _count(row, "rows-repeated")), range(0), outline.page
    outline.rows = rows.stop
    if row.get(_TABLE + "visibility", "visible") != "visible":
        page.hidden.append(rows)
    for cell in row:
        columns = range(columns.stop, columns.stop + _count(cell, "columns-repeated"))
        typed, formula = _VALUE_TYPE in cell.attrib, _TABLE + "formula" in cell.attrib
        paragraphs = cell.findall(_PARAGRAPH)
        if not (typed or formula or paragraphs):
            continue
        outline.width = max(outline.width, columns.stop)
        check_size(source, rows.stop, outline.width)
        text = cell_text(" ".join("".join(paragraph.itertext()) for paragraph in paragraphs))
        if formula and not typed and not paragraphs:
            text = UNCALCULATED
        for top, left in product(rows, columns) if not typed or is_error(text) else ():
            page.put(top, left, text)
        height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if height * width > 1:
            page.merged += [Span(top, top + height, left, left + width) for top, left in product(rows, columns)]


def _page(book: CalamineWorkbook, title: str, outline: Page, most: int | None) -> Page:
    page = Page(merged=outline.merged, hidden=outline.hidden)
    for row, values in enumerate(book.get_sheet_by_name(title).to_python(skip_empty_area=False)):
        for column, value in enumerate(values):
            page.put(row, column, cell_text(value))
        if len(page.cells) == most:
            break
    for row, texts in outline.cells.items():
        page.cells.setdefault(row, {}).update(texts)
    return page
