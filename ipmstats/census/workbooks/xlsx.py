"""Excel's .xlsx.

openpyxl's fast mode tells nothing of merged cells, hidden rows or formulas, and drops rows that are stored out of
order. So the rows are walked here, and its parser, which has no public form, gives each cell's value.
"""

from __future__ import annotations

import functools
import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils import range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, VALUE_TAG, WorkSheetParser

from ipmstats.census.sheet import cell_text, check_size
from ipmstats.census.workbooks.page import UNCALCULATED, Page, Span, Workbook
from ipmstats.errors import DataError

_TRUE = ("1", "true")
_CONTROL = re.compile(r"_x00[01][0-9A-F]_")  # How Excel stores a carriage return and the like.


def open_xlsx(data: bytes, source: str) -> Workbook:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        settings = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    if "purl.oclc.org" in settings.tag:
        raise DataError(f"{source}: Strict Open XML is not read. Save it as an ordinary Excel workbook, or as CSV.")
    # openpyxl reports this setting as true where the file does not have it.
    awaits_calculation = any(x.get("fullCalcOnLoad") in _TRUE for x in settings.findall("{*}calcPr"))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
    return {sheet.title: functools.partial(_page, sheet, awaits_calculation, source) for sheet in book.worksheets}


def _page(sheet: Any, awaits_calculation: bool, source: str, most: int | None) -> Page:
    book, page = sheet.parent, Page()
    formats = book._date_formats, book._timedelta_formats  # noqa: SLF001
    parser = WorkSheetParser(None, sheet._shared_strings, True, book.epoch, *formats)  # noqa: SLF001
    placeholders, calculated, width = [], set(), 0
    with sheet._get_source() as stream:  # noqa: SLF001
        for _, element in ElementTree.iterparse(stream):
            if element.tag.endswith("}mergeCell"):
                left, top, right, bottom = range_boundaries(element.get("ref"))
                page.merged.append(Span(top - 1, bottom, left - 1, right))
            if element.tag != ROW_TAG:
                continue
            number, cells = parser.parse_row(element)
            for cell, stored in zip(cells, element, strict=True):
                value, column = cell["value"], cell["column"] - 1
                text = cell_text(_CONTROL.sub(" ", value) if isinstance(value, str) else value)
                if stored.find(FORMULA_TAG) is not None:
                    saved = stored.findtext(VALUE_TAG)
                    if value is None and (saved is None or stored.get("t") != "str"):
                        text = UNCALCULATED
                    elif saved in ("0", ""):
                        placeholders.append((number - 1, column))
                    else:
                        calculated.add(column)
                page.put(number - 1, column, text)
                width = max(width, column + 1) if text else width
            if element.get("hidden") in _TRUE:
                page.hidden.append(range(number - 1, number))
            element.clear()
            if most is None:
                check_size(source, len(page.cells), width)
            elif len(page.cells) >= most:
                break
    # A program that cannot calculate stores 0 for every formula, and asks for that to be done on opening.
    for row, column in placeholders if awaits_calculation else ():
        if column not in calculated:
            page.put(row, column, UNCALCULATED)
    return page
