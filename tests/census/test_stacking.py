"""A file or a sheet for each census, and the times of visits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipmstats.census import sheet
from ipmstats.census.intervals import find_intervals
from ipmstats.census.stack import open_table, part_numbers
from ipmstats.census.visits import group_visits
from ipmstats.errors import DataError, LimitError, ModelError
from ipmstats.model.tables import parse_table
from tests.census.reading import column, read

LONG = {"layout": "long", "id": "tag", "time": "part"}
FATES = {"alive": "status == 'A'", "dead": "status == 'D'"}


def write(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)


def stack(folder, file="c*.csv", used=("size_next",), **keys):
    return read(None, used, folder, file=file, **LONG | keys)


def test_parts_are_in_natural_order_and_columns_are_matched_whatever_their_case(tmp_path):
    write(tmp_path, c10="TAG,Size\na,3\n", c2="size,tag,note\n2,a,x\n", c1="tag,size\na,1\nb,5\n")
    for file in ("c*.csv", ["c10.csv", "c1.csv", "c2.csv"]):
        table, warnings = stack(tmp_path, file)
        assert column(table, "part") == [1, 1, 2, 3]
        assert column(table, "part_name") == ["c1.csv", "c1.csv", "c2.csv", "c10.csv"]
        assert column(table, "size_next") == [2, None, 3, None]
        assert list(table.frame.index) == [2, 3, 2, 2]
        assert "'note' in c1.csv, c10.csv" in warnings["absent-columns"].replace(" and", ",")


def test_a_list_of_unnumbered_names_keeps_its_order(tmp_path):
    write(tmp_path, spring="tag,size\na,1\n", autumn="tag,size\na,2\n")
    assert column(stack(tmp_path, ["spring.csv", "autumn.csv"])[0], "size_next") == [2, None]


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["a1995.csv", "b_2000.csv"], [1995, 2000]),
        (["plot1982_1995.csv", "plot1982_2000.csv"], [1995, 2000]),
        (["2010/c1.csv", "2010/c2.csv"], [1, 2]),
        (["c1995.csv", "last.csv"], [1, 2]),
        (["c20010512.csv", "c20030601.csv"], [2001, 2003]),
    ],
)
def test_a_part_is_its_year_or_its_place(names, numbers):
    assert part_numbers(names) == numbers


def test_sheets_by_pattern_and_by_list(tmp_path):
    with pd.ExcelWriter(tmp_path / "plot.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Notes", index=False)
        for year in (2002, 2001):
            pd.DataFrame({"tag": ["a"], "size": [year - 2000]}).to_excel(book, sheet_name=f"Y{year}", index=False)
    for pages in ("y*", ["Y2001", "Y2002"]):
        table, _ = stack(tmp_path, "plot.xlsx", sheet=pages)
        assert (column(table, "part"), column(table, "size_next")) == ([2001, 2002], [2, None])
    with pytest.raises(DataError, match=r"no sheet of plot.xlsx fits 'x\*'"):
        stack(tmp_path, "plot.xlsx", sheet="x*")


def test_messages_name_the_file_and_its_own_row(tmp_path):
    write(tmp_path, c1="tag,size\na,1\nb,2\n", c2="A title\ntag,size\na,2\nb,big\n")
    with pytest.raises(DataError, match=r"row 4 of c2\.csv: 'big'"):
        stack(tmp_path)
    write(tmp_path, c2="tag,size\na,2\nb,3\nb,3\n")
    table, warnings = stack(tmp_path)
    assert "row 4 of c2.csv (id b)" in warnings["duplicate-ids"]
    assert table.findings[["row", "part"]].to_numpy().tolist() == [[4, "c2.csv"]]
    assert pickle.loads(pickle.dumps(table)).place_of(3) == "row 3 of c2.csv"


def test_bad_stacks_are_refused(tmp_path, monkeypatch):
    write(tmp_path, c1="tag,size\na,1\nb,2\nc,2\n", c2="tag,size\na,2\nb,3\nc,2\n")
    with pytest.raises(DataError, match="no file fits"):
        stack(tmp_path, "d*.csv")
    with pytest.raises(DataError, match=r"c1\.csv would be stacked twice"):
        stack(tmp_path, ["c1.csv", "c*.csv"])
    with pytest.raises(ModelError, match="the list is empty"):
        stack(tmp_path, [])
    for limit, value in (("MAX_ROWS", 5), ("MAX_BYTES", 30)):
        with monkeypatch.context() as patch, pytest.raises(LimitError, match=f"limit of {value} "):
            patch.setattr(sheet, limit, value)
            stack(tmp_path)


def test_a_file_whose_name_looks_like_a_pattern_is_itself(tmp_path):
    write(tmp_path, **{"c[1]": "tag,size\na,1\n"})
    assert list(open_table(parse_table("t", {"file": "c[1].csv"}), tmp_path)[0].columns) == ["tag", "size"]


def test_a_long_table_may_have_its_own_next_column():
    table, _ = read("tag,year,s_next\na,1,4\na,2,5\n", ["s_next"], layout="long", id="tag", time="year")
    assert column(table, "s_next") == [4, 5]


@pytest.mark.parametrize("form", ["{}-06-01", "{}"])
def test_stems_measured_a_year_late_join_the_nearest_census(form):
    rows = [(k, form.format(y + (k < 3 and y == 2005)), y - 1999) for k in range(200) for y in (2000, 2005, 2010)]
    frame = pd.DataFrame(rows, columns=["tag", "date", "size"])
    table, warnings = read(frame, ["size_next"], layout="long", id="tag", time="date", interval=5)
    assert column(table, "size_next") == [6, 11, None] * 200
    assert "2006 in 2005" in warnings["late-visits"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 40)), min_size=1, max_size=40, unique=True))
def test_censuses_keep_the_order_of_visits_and_hold_nobody_twice(visits):
    who, when = np.array(visits).T
    census = group_visits(when.astype(float), who)
    assert (np.diff(census[np.argsort(when)]) >= 0).all()
    assert len(set(zip(who, census, strict=True))) == len(visits)


DATED = """tag,census,date,status,size
a,1,2000-01-01,A,1
b,1,2000-01-01,A,1
c,1,2000-01-01,A,1
a,2,2002-01-01,A,2
b,2,,D,
c,2,2002-01-01,A,2
a,3,2009-12-31,A,3
c,3,2010-01-02,A,3
"""


@pytest.mark.parametrize("time", ["census", "date"])
def test_each_row_has_its_own_interval_and_the_undated_dead_count(time):
    table, _ = read(DATED, ["size_next"], **LONG | FATES | {"time": time, "intervals_from": "date"})
    assert column(table, "survived") == [1, 0, 1, 1, 1, None, None]
    np.testing.assert_allclose(table.columns["interval_years"], [2, 2, 2, 8, 8, np.nan, np.nan], atol=0.01)


def test_a_wide_sheet_and_tables_of_transitions_have_intervals():
    wide = {"layout": "wide", "measures": {"size": "d{year}", "when": "t{year}"}, "intervals_from": "when"}
    table, _ = read("d1,d2,t1,t2\n1,2,2000.5,2003\n1,2,2000,2007\n", **wide)
    assert column(table, "interval_years") == [2.5, None, 7, None]
    table, _ = read("a,b\n2000-01-01,2004-01-01\n2000-01-01,\n", intervals_from=["a", "b"])
    assert column(table, "interval_years") == [4, 4]
    table, _ = read("days\n730.5\n", columns={"t": "days / 365.25", "u": "2 * interval_years"}, intervals_from="t")
    assert column(table, "u") == [4]
    for length in (0, 730):
        with pytest.raises(DataError, match=f"is {length} years in table 't', row 2"):
            read(f"t\n1\n{length}\n", intervals_from="t")


@pytest.mark.parametrize(
    ("text", "keys", "key"),
    [
        (DATED, LONG | FATES | {"time": "census"}, '"date"'),
        ("date1,date0\n2002-01-01,2000-01-01\n2008-01-01,2000-01-01\n", {}, '["date0", "date1"]'),
        ("size,interval\n1,2\n1,7\n", {}, '"interval"'),
    ],
)
def test_uneven_intervals_without_the_key_are_named(text, keys, key):
    table, warnings = read(text, **keys)
    assert f"intervals_from = {key}" in warnings["uneven-intervals"]
    assert find_intervals(table, parse_table("t", keys)).uneven


def test_yearly_dates_give_no_warning():
    assert not read("date0,date1\n2000-06-01,2001-06-20\n2000-06-10,2001-06-01\n")[1]
