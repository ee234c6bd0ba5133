"""Workbooks as people keep them, and as programs write them, in each format."""

import datetime
from itertools import groupby

import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.census.files import sheet_names
from ipmstats.model.tables import FileFormat
from tests.census import workbooks
from tests.census.reading import column, read

_ = None


@pytest.fixture(params=["xlsx", "xls", "ods"])
def book(request, tmp_path):
    def write(rows, merged="", hidden=()):
        getattr(workbooks, request.param)(tmp_path / "book", rows, merged.split(), hidden)
        return tmp_path / "book"

    return write


def columns(table):
    return {name: column(table, name) for name in table.columns}


def test_types_of_cell(book):
    path = book([["x", "flag", "day"], [1.234, True, datetime.date(2001, 1, 1)], [1e-7, False, _]])
    table, warnings = read(path, ["x", "flag", "day"])
    assert columns(table) == {"x": [1.234, 1e-7], "flag": [1, 0], "day": ["2001-01-01", None]}
    assert not warnings
    assert sheet_names(path, FileFormat()) == ["Sheet"]


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from([1, 2, _]), st.sampled_from(["a", "b", _])), min_size=1, max_size=8))
def test_merging_runs_of_equal_cells_changes_nothing(book, pairs):
    rows, merged = [["plot", "site", "x"], *([*pair, i + 0.5] for i, pair in enumerate(pairs))], []
    expected = columns(read(book(rows), ["x"])[0])
    for j, letter in enumerate("AB"):
        for _value, run in groupby(range(1, len(rows)), lambda i, j=j: pairs[i - 1][j]):
            first, *rest = run
            merged += [f"{letter}{first + 1}:{letter}{rest[-1] + 1}"] if rest else []
            for i in rest:
                rows[i][j] = _
    table, warnings = read(book(rows, " ".join(merged)), ["x", "site"], id="plot")
    assert columns(table) == expected
    assert "merged-cells" not in warnings


def test_a_merged_count_is_not_multiplied_in_silence(book):
    path = book([["year", "x", "Seeds"], [2001, 1, 40], [_, 2, _], [_, 3, 7]], "A2:A4 C2:C3")
    assert not read(path, ["x"], time="year")[1]
    table, warnings = read(path, ["seeds"], time="year")
    assert (column(table, "year"), column(table, "seeds")) == ([2001] * 3, [40, 40, 7])
    assert "column 'seeds', the number in a merged cell is repeated" in warnings["merged-cells"]
    assert "row 3. If it is a total" in warnings["merged-cells"]


def test_a_merged_cell_that_covers_another_value(book):
    path = book([["plot", "x"], ["a", 1], ["a", 2], ["b", 3]], "A2:A4")
    assert column(read(path, ["x"])[0], "x") == [1, 2, 3]
    with pytest.raises(ipm.DataError, match="column 'plot', row 4: a merged cell covers another value"):
        read(path, ["plot"])


TITLE, PLANTS = ["Census of the north field"], [["N", 1, 1.5, 3, 2.5, 4], ["N", 2, 3.5, 0, 4.5, 6]]
HEADERS = {
    "tall ids": ([["plot", "tag", 2001, _, 2002, _], [_, _, "ht", "fl", "ht", "fl"]], "A2:A3 B2:B3 C2:D2 E2:F2"),
    "ids above": ([["plot", "tag", 2001, _, 2002, _], [_, _, "ht", "fl", "ht", "fl"]], "C2:D2 E2:F2"),
    "ids below": ([[_, _, 2001, _, 2002, _], ["plot", "tag", "ht", "fl", "ht", "fl"]], "C2:D2 E2:F2"),
    "ids headed": ([["Plant", _, 2001, _, 2002, _], ["plot", "tag", "ht", "fl", "ht", "fl"]], "A2:B2 C2:D2 E2:F2"),
}


@pytest.mark.parametrize("form", HEADERS)
def test_a_year_merged_above_its_measures(book, form):
    header, merged = HEADERS[form]
    path = book([TITLE, *header, *PLANTS], f"A1:F1 {merged}")
    names = ["plot", "tag", "2001 ht", "2001 fl", "2002 ht", "2002 fl"]
    for keys in ({}, {"header": 2}, {"header": 3}, {"id": "tag"}):
        assert list(read(path, **keys)[0].columns) == names
    table, warnings = read(path, layout="wide", id=["plot", "tag"], measures={"ht": "{year} ht", "fl": "{year} fl"})
    assert (column(table, "ht_next"), column(table, "fl")) == ([2.5, None, 4.5, None], [3, 4, 0, 6])
    assert (table.rows.tolist(), warnings) == ([4, 4, 5, 5], {})
    assert column(read(path, ["ht.2"])[0], "ht.2") == [2.5, 4.5]


@pytest.mark.parametrize(
    ("header", "merged", "names"),
    [
        ([["plot", "tag", "ht", _, "fl", _], [_, _, 2001, 2002, 2001, 2002]], "C1:D1 E1:F1",
         "ht 2001,ht 2002,fl 2001,fl 2002"),
        ([[_, _, "Size", _, "Output", _], ["plot", "tag", "a", "b", "c", "d"]], "C1:D1 E1:F1", "a,b,c,d"),
        ([["plot", "tag", "ht", "fl", "c", "d"], [_, _, "(cm)", _, _, _]], "A1:A2 B1:B2", "ht (cm),fl,c,d"),
        ([["plot", "tag", "ht", _, "fl", _], [_, _, 1, 2, 1, 2]], "A1:A2 B1:B2 C1:D1 E1:F1", "ht 1,ht 2,fl 1,fl 2"),
        ([[_, _, 2001, _, 2002, "x"], ["plot", "tag", "a01", "b01", "a02", "d"]], "C1:D1", "a01,b01,a02,d"),
        ([["Site:", "North field"], ["plot", "tag", "a", "b", "c", "d"]], "B1:F1", "a,b,c,d"),
        ([["plot", "tag", "ht", _, "c", "d"]], "C1:D1", "ht.1,ht.2,c,d"),
    ],
)  # fmt: skip
def test_other_merged_headers(book, header, merged, names):
    table = read(book([*header, *PLANTS], merged))[0]
    assert (list(table.columns), table.size) == (["plot", "tag", *names.split(",")], 2)


def test_a_note_merged_down_from_the_header_takes_no_rows_with_it(book):
    table = read(book([["tag", "x", "Heights are in cm"], [1, 2.5], [2, 3.5], [3, 4.5]], "C1:C3"), ["x"])[0]
    assert column(table, "x") == [2.5, 3.5, 4.5]


def test_cells_merged_across_columns(book):
    rows = [["tag", "x", "y", _], [1, 2, 3, _], ["Upper slope"], [2, "dead", _, _], [3, 4, 5, _]]
    table, warnings = read(book(rows, "C1:D1 C2:D2 A3:D3 B4:D4"), ["x", "y"], dead_codes={"x": "dead", "y": "dead"})
    assert columns(table) == {"tag": [1, 2, 3], "x": [2, None, 4], "y": [3, None, 5], "survived": [1, 0, 1]}
    assert "heading or note, and left out: row 3" in warnings["merged-cells"]


def test_errors_are_missing_and_hidden_rows_are_named(book):
    path = book([["habitat", "x", "y"], ["#REF!", 1, _], ["edge", "#REF!", 1], ["edge", 3, 1]], hidden=[4])
    assert set(read(path, ["y"])[1]) == {"hidden-rows"}
    table, warnings = read(path, ["habitat"])
    assert (column(table, "habitat"), column(table, "x")) == ([None, "edge", "edge"], [1, None, 3])
    assert "'#REF!' is read as missing: row 2." in warnings["error-cells"]
    assert "row 4." in warnings["hidden-rows"]
    assert "error-cells" not in read(path, ["habitat"], missing=["#REF!"])[1]


def test_errors_in_an_export_to_text(tmp_path):
    (tmp_path / "c.csv").write_text("k,x\n#¡DIV/0!,\n#BEZUG!,1\n#A12?,2\n", encoding="utf-8")
    assert column(read(tmp_path / "c.csv", ["k"])[0], "k") == [None, None, "#A12?"]


def test_uncalculated_formulas_stop_only_a_model_that_uses_them(book):
    path = book([["tag", "x1", "x2"], [1, 1, 2], [2, 2, "=B3+1"]])
    assert column(read(path, ["x1"])[0], "x1") == [1, 2]
    with pytest.raises(ipm.DataError, match=r"column 'x', row 3: a formula has no saved value.*recalculate"):
        read(path, layout="wide", id="tag", measures={"x": "x{year}"})


def test_zeros_that_stand_in_for_results_and_rich_text(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "c.xlsx") as written:
        sheet = written.add_worksheet()
        sheet.write_row(0, 0, ["x", "y", "status", "share"])
        for row in (1, 2):
            sheet.write_formula(row, 0, "=1+1")
            sheet.write_formula(row, 1, f"={row}-1", value=row - 1)
            sheet.write(row, 3, 0.25, written.add_format({"num_format": "0%"}))
        sheet.write_rich_string(1, 2, "al", written.add_format({"bold": True}), "ive")
        sheet.write(2, 2, "alive\r\n")
    table = read(tmp_path / "c.xlsx", ["y", "status", "share"])[0]
    assert columns(table) == {"x": [None] * 2, "y": [0, 1], "status": ["alive"] * 2, "share": [0.25] * 2}
    with pytest.raises(ipm.DataError, match="column 'x', rows 2, 3: a formula has no saved value"):
        read(tmp_path / "c.xlsx", ["x"])


def test_repeated_ranges_are_not_expanded_past_the_limits(tmp_path):
    def write(rows, columns, value):
        cell = f'<table:table-cell table:number-columns-repeated="{columns}" {value}/>'
        tail = f'<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>'
        workbooks.ods(tmp_path / "c.ods", [["x", "y"], [1, 2]], tail=tail)
        return tmp_path / "c.ods"

    seven = 'office:value-type="float" office:value="7"'
    assert column(read(write(2, 2, seven))[0], "y") == [2, 7, 7]
    assert column(read(write(1_048_000, 16_384, ""))[0], "y") == [2]
    with pytest.raises(ipm.LimitError, match="cells"):
        read(write(1_048_000, 1_000, seven))
