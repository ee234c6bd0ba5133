"""Long and wide tables become transitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmstats as ipm
from tests.census.reading import column, read

LONG = {"layout": "long", "id": "id", "time": "year", "used": ["survived", "size_next"]}
STATUS = LONG | {"alive": "status == 'ok'", "dead": "status == 'dead'"}
HISTORIES = """id,year,size,status
a,1,1,ok\na,2,2,ok\na,3,,dead
b,1,3,ok\nb,2,,hidden\nb,3,4,ok
c,1,5,ok\nc,2,,hidden
d,2,6,ok
"""


def test_fates_and_next_values():
    table, warnings = read(HISTORIES, **STATUS)
    assert column(table, "size") == [1, 2, 3, 4, 5, 6]
    assert column(table, "size_next") == [2, None, None, None, None, None]
    assert column(table, "survived") == [1, 0, 1, None, None, None]
    assert column(table, "first_seen") == [0, 0, 0, 0, 0, 1]
    assert "status is 'hidden' (2)" in warnings["unknown-status"]
    assert "1 individuals were lost with no recorded death, against 1 recorded" in warnings["lost-individuals"]
    assert 'lost = "dead"' in warnings["lost-individuals"]


def test_only_those_who_were_looked_for_can_be_taken_as_dead():
    assert column(read(HISTORIES, **STATUS, lost="dead")[0], "survived") == [1, 0, 1, None, 0, None]


def test_without_statuses_a_row_means_alive():
    table, warnings = read("id,year,size\na,1,1\na,3,2\nb,1,3\nb,2,4", **LONG)
    assert (column(table, "survived"), column(table, "size_next")) == ([1, None, 1, 0], [None, None, 4, None])
    assert not warnings


@given(
    st.lists(st.lists(st.sampled_from(["ok", "dead", "hidden", None]), min_size=4, max_size=4), max_size=5),
    st.randoms(),
)
def test_against_a_plain_loop_in_any_order_of_rows(histories, random):
    histories = [["ok"] * 4, *histories]
    rows = [(k, t, 10 * k + t + 1, s) for k, history in enumerate(histories) for t, s in enumerate(history) if s]
    random.shuffle(rows)
    table = read(pd.DataFrame(rows, columns=["id", "year", "size", "status"]), **STATUS)[0]
    expected = []
    for k, t, size, status in rows:
        later = [*histories[k][t + 1 :], None]
        if status == "ok":
            expected.append(
                (1 if "ok" in later else 0 if later[0] == "dead" else None, size + 1 if later[0] == "ok" else None)
            )
    assert list(zip(column(table, "survived"), column(table, "size_next"), strict=True)) == expected


def test_no_change_over_two_years_is_used_as_growth():
    table, warnings = read("id,year,size\na,1,1\na,2,2\na,4,9\na,5,10", **LONG)
    assert column(table, "size_next") == [2, None, 10, None]
    assert 'where = "year not in [2]"' in warnings["skipped-census"]
    with pytest.raises(ipm.DataError, match="'interval'"):
        read("id,year,size\na,2000,1\na,2002,2", **LONG)
    assert column(read("id,year,size\na,2000,1\na,2002,2", **LONG, interval=2)[0], "size_next") == [2, None]


REPEATS = "plot,id,year,size\nN,a,1,1\nN,a,2,2\nS,a,1,5\nS,a,2,6"


def test_conflicting_duplicates_stop_the_run_and_suggest_a_composite_id():
    with pytest.raises(ipm.DataError, match=r'a \(row 1\), a \(row 3\).*id = \["plot", "id"\].*duplicates ='):
        read(REPEATS, **LONG)
    assert column(read(REPEATS, **LONG | {"id": ["plot", "id"]})[0], "size_next") == [2, None, 6, None]
    table, warnings = read(REPEATS, **LONG, duplicates="last")
    assert column(table, "size") == [5, 6]
    assert "2 are left out" in warnings["duplicate-rows"]


def test_exact_repeats_and_nameless_rows_are_reported():
    table, warnings = read("id,year,size\na,1,1\na,1,1\na,2,2\n,2,7", **LONG)
    assert column(table, "size") == [1, 2]
    assert "a (row 2)" in warnings["duplicate-rows"]
    assert "row 4" in warnings["rows-without-id"]


def test_impossible_histories_are_reported_by_id_and_row():
    table, warnings = read("id,year,size,status\na,1,1,ok\na,2,8,dead\na,3,2,ok", **STATUS)
    assert (column(table, "size_next"), column(table, "survived")) == ([None, None], [1, None])
    assert "a (row 3)" in warnings["dead-then-alive"]
    assert "a (row 1)" in warnings["dead-with-size"]


def test_a_table_of_transitions_is_used_as_it_is():
    text = "id,year,surv,size_next\na,1,0,4\na,1,1,5\na,2,1,6"
    table, warnings = read(text, ["surv", "size_next"], id="id", time="year")
    assert column(table, "size_next") == [4, 5, 6]
    assert set(warnings) == {"duplicate-rows", "dead-with-size", "dead-then-alive"}


def test_death_written_as_a_size():
    text = "id,year,size\na,1,3\na,2,{0}\nb,1,4\nb,2,5"
    for code in (0, -999):
        table = read(text.format(code), **LONG, dead=f"size == {code}")[0]
        assert (column(table, "survived"), column(table, "size_next")) == ([0, 1, None], [None, 5, None])
    assert "a (row 2)" in read(text.format(-999), **LONG)[1]["suspect-code"]
    assert column(read(text.format(-999), **LONG, missing=[-999])[0], "size") == [3, None, 4, 5]


def test_the_log_of_zero_is_missing_and_counted():
    table, warnings = read("area\n0\n1\nNA", ["size"], columns={"size": "log(area)"})
    assert column(table, "size") == [None, 0, None]
    assert "size in 1 rows" in warnings["not-finite"]


def test_derived_columns_may_wait_for_next_values_and_where_comes_last():
    table = read("id,year,size\na,1,1\na,2,3\na,3,4", **LONG, columns={"gain": "size_next - size"}, where="year < 2")[0]
    assert column(table, "gain") == [2]


def test_dormancy():
    keys = STATUS | {"used": ["dormant_next", "size"]}
    table = read(HISTORIES, **keys, dormant="status == 'hidden'")[0]
    assert column(table, "dormant") == [0, 0, 0, 1, 0, 0, 1, 0]
    assert column(table, "dormant_next") == [0, None, 1, 0, None, 1, None, None]
    frame = (
        read("id,year,size\na,1,1\na,4,2\nb,2,3\nb,3,4", **LONG, dormant="unseen")[0]
        .frame.query("id == 'a'")
        .sort_values("year")
    )
    assert frame["dormant"].tolist() == [0, 1, 1, 0]
    np.testing.assert_array_equal(frame["size_next"], [np.nan, np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("header", "measures"),
    [
        ("size_1999,size_2000,size_2001", None),
        ("Size99,Size00,Size01", None),
        ("1999,2000,2001", None),
        ("ht 99,HT_2000,ht.01", {"size": "ht_{year}"}),
    ],
)
def test_wide_sheets(header, measures):
    text = f"plot,{header}\nN,1,2,\nS,,3,4"
    table = read(text, ["survived", "size_next", "plot"], layout="wide", measures=measures)[0]
    frame = table.frame.sort_values(["plot", "year"])
    assert frame["year"].tolist() == [1999, 2000, 2000, 2001]
    np.testing.assert_array_equal(
        frame[["size", "size_next", "survived"]].T, [[1, 2, 3, 4], [2, np.nan, 4, np.nan], [1, 0, 1, np.nan]]
    )


@pytest.mark.parametrize(
    "dates",
    [
        ("2001-06-03", "2002-06-20"),
        ("03/06/2001", "20/06/2002"),
        ("6/3/01", "6/20/02"),
        ("3 Jun 2001", "20 Jun 2002"),
        ("2001-12-28", "2003-01-05"),
        (pd.Timestamp("2001-06-03"), pd.Timestamp("2002-06-20")),
    ],
)
def test_dates(dates):
    table = read(pd.DataFrame({"id": "a", "year": dates, "size": [1, 2]}), **LONG)[0]
    assert (column(table, "year"), column(table, "size_next")) == ([2001, 2002], [2, None])


def test_dates_that_could_be_read_two_ways():
    frame = pd.DataFrame({"id": "a", "year": ["12/01/2001", "01/02/2003"], "size": [1, 2]})
    with pytest.raises(ipm.DataError, match="date_format"):
        read(frame, **LONG)
    assert column(read(frame, **LONG, date_format="%m/%d/%Y")[0], "year") == [2001, 2002]


def test_joins(tmp_path):
    (tmp_path / "plots.csv").write_text("Plot;habitat\nN;forest\nE;edge\n")
    (tmp_path / "weather.csv").write_text("year,rain\n1,10.5\n2,20\n")
    joins = [{"file": "plots.csv", "on": "plot"}, {"file": "weather.csv", "on": "year"}]
    keys = LONG | {"id": ["plot", "id"], "used": ["habitat", "rain_next"], "join": joins}
    table, warnings = read(REPEATS, folder=tmp_path, **keys)
    assert (column(table, "habitat"), column(table, "rain_next")) == (["forest"] * 2 + [None] * 2, [20, None, 20, None])
    assert "no row for S" in warnings["not-joined"]
    (tmp_path / "weather.csv").write_text("year,rain\n1,10\n1,20\n")
    with pytest.raises(ipm.DataError, match=r"weather\.csv, rows 2, 3"):
        read(REPEATS, folder=tmp_path, **keys)
