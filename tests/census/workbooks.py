"""Writing one small sheet in each format of workbook. A cell that starts with = is an uncalculated formula."""

import datetime
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import xlwt
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH


def xlsx(path, rows, merged=(), hidden=()):
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merged_cells.add(span)
    for row in hidden:
        book.active.row_dimensions[row].hidden = True
    book.save(path)


def xls(path, rows, merged=(), hidden=()):
    book = xlwt.Workbook()
    book.dates_1904 = True
    sheet = book.add_sheet("Sheet")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value == "#REF!":
                sheet.row(i).set_cell_error(j, value)
            elif isinstance(value, datetime.date):
                sheet.write(i, j, value, xlwt.easyxf(num_format_str="D-MMM-YY"))
            else:
                sheet.write(i, j, xlwt.Formula(value[1:]) if str(value).startswith("=") else value)
    for left, top, right, bottom in map(range_boundaries, merged):
        sheet.merged_ranges.append((top - 1, bottom - 1, left - 1, right - 1))
    for row in hidden:
        sheet.row(row - 1).hidden = True
    book.save(path)


def _ods_cell(value, span):
    if value is None:
        return "<table:table-cell/>"
    if str(value).startswith("="):
        return f'<table:table-cell table:formula="of:{value}"/>'
    if isinstance(value, bool):
        kind = f'"boolean" office:boolean-value="{str(value).lower()}"'
    elif isinstance(value, datetime.date):
        kind = f'"date" office:date-value="{value}"'
    elif isinstance(value, str):
        kind = '"string" office:string-value=""' if value == "#REF!" else '"string"'
    else:
        kind = f'"float" office:value="{value}"'
    return f"<table:table-cell office:value-type={kind} {span}><text:p>{escape(str(value))}</text:p></table:table-cell>"


def ods(path, rows, merged=(), hidden=(), tail=""):
    spans = {
        (top, left): f'table:number-rows-spanned="{bottom - top + 1}" table:number-columns-spanned="{right - left + 1}"'
        for left, top, right, bottom in map(range_boundaries, merged)
    }
    lines = "".join(
        f'<table:table-row table:visibility="{"filter" if i in hidden else "visible"}">'
        + "".join(_ods_cell(value, spans.get((i, j), "")) for j, value in enumerate(row, 1))
        + "</table:table-row>"
        for i, row in enumerate(rows, 1)
    )
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Sheet">'
            f"{lines}{tail}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
