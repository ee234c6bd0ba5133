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
    assert "recruit" not in table.columns
    assert "status = hidden (2 rows)" in warnings["unknown-status"]
    assert "1 recorded deaths" in warnings["lost-individuals"]
    assert "1 individuals were looked for, not found" in warnings["lost-individuals"]
    assert 'lost = "dead"' in warnings["lost-individuals"]


def test_only_those_who_were_looked_for_can_be_taken_as_dead():
    assert column(read(HISTORIES, **STATUS, lost="dead")[0], "survived") == [1, 0, 1, None, 0, None]


def test_without_statuses_a_row_means_alive():
    table, warnings = read("id,year,size\na,1,1\na,3,2\nb,1,3\nb,2,4", **LONG)
    assert (column(table, "survived"), column(table, "size_next")) == ([1, None, 1, 0], [None, None, 4, None])
    assert not warnings


@given(
    st.lists(st.lists(st.sampled_from(["ok", "dead", "hidden", "NV", None]), min_size=4, max_size=4), max_size=5),
    st.sampled_from(["unknown", "dead"]),
    st.sampled_from(["unvisited", "not-found"]),
    st.randoms(),
)
def test_against_a_plain_loop_in_any_order_of_rows_and_in_a_wide_sheet(histories, lost, unseen, random):
    histories = [["ok"] * 4, *histories]
    keys = STATUS | {"unvisited": "status == 'NV'", "lost": lost, "unseen": unseen}
    rows = [(k, t, 10 * k + t + 1, s) for k, history in enumerate(histories) for t, s in enumerate(history) if s]
    random.shuffle(rows)
    frame = pd.DataFrame(rows, columns=["id", "year", "size", "status"])
    expected = {}
    for k, t, size, status in rows:
        later = histories[k][t + 1 :]
        if status != "ok":
            continue
        if not later or later[0] == "NV" or (later[0] is None and unseen == "unvisited"):
            survived = None
        else:
            survived = 1 if "ok" in later else 0 if later[0] == "dead" or lost == "dead" else None
        expected[size] = (survived, size + 1 if later[:1] == ["ok"] else None)
    sheet = frame.pivot(index="id", columns="year")
    sheet = sheet.set_axis([f"{name}{year}" for name, year in sheet.columns], axis=1).reset_index()
    wide = keys | {"layout": "wide", "measures": {"size": "size{year}", "status": "status{year}"}}
    for table in (read(frame, **keys)[0], read(sheet, **wide)[0]):
        found = zip(column(table, "survived"), column(table, "size_next"), strict=True)
        assert dict(zip(column(table, "size"), found, strict=True)) == expected


def test_where_gaps_are_dormancy_the_absent_were_looked_for():
    text = "id,year,size,status\na,1,1,ok\na,3,2,ok\nb,1,3,ok\nc,1,4,ok\nc,2,,NV\nc,3,5,ok"
    keys = STATUS | {"unseen": "dormant", "unvisited": "status == 'NV'"}
    table, warnings = read(text, **keys)
    assert (column(table, "size"), column(table, "survived")) == ([1, 2, 3, 4, 5, None], [1, None, None, None, None, 1])
    assert 'lost = "dead"' in warnings["lost-individuals"]
    assert column(read(text, **keys, lost="dead")[0], "survived") == [1, None, 0, None, None, 1]


def test_the_unvisited_are_neither_alive_nor_known_to_be_new():
    text = "id,year,size,status\na,1,1,ok\na,2,,NV\nb,1,,NV\nb,2,2,ok\nc,2,3,ok"
    for keys in (STATUS, LONG, LONG | {"dead": "status == 'dead'"}):
        table, warnings = read(text, **keys, unvisited="status == 'NV'", recruits="first-seen")
        assert (column(table, "survived"), column(table, "recruit")) == ([None] * 3, [None, None, 1])
        assert not warnings
    assert "rows 2 (id a), 3" in read(text, **LONG, dead="isna(size)", unvisited="status == 'NV'")[1]["alive-and-dead"]
    with pytest.raises(ipm.ModelError, match="no death is known"):
        read(text, **LONG, unseen="unvisited")


def test_no_change_over_two_years_is_used_as_growth():
    table, warnings = read("id,year,size\na,1,1\na,2,2\na,4,9\na,5,10", **LONG)
    assert column(table, "size_next") == [2, None, 10, None]
    assert column(table, "survived") == [1, None, 1, None]
    assert "from 2 to 4" in warnings["skipped-census"]
    assert "a step of 2" in read("id,year,size\na,2000,1\na,2002,2", **LONG)[1]["census-interval"]
    assert column(read("id,year,size\na,2000,1\na,2002,2", **LONG, interval=2)[0], "size_next") == [2, None]


REPEATS = "plot,id,year,size\nN,a,1,1\nN,a,2,2\nS,a,1,5\nS,a,2,6"


def test_conflicting_duplicates_stop_the_run_and_suggest_a_composite_id():
    with pytest.raises(ipm.DataError, match=r'rows 1 \(id a\), 3 \(id a\).*id = \["plot", "id"\].*duplicates ='):
        read(REPEATS, **LONG)
    assert column(read(REPEATS, **LONG | {"id": ["plot", "id"]})[0], "size_next") == [2, None, 6, None]
    table, warnings = read(REPEATS, **LONG, duplicates="last")
    assert column(table, "size") == [5, 6]
    assert "The last is used" in warnings["duplicate-ids"]
    assert column(read(REPEATS + "\nN,b,1,8", **LONG, duplicates="drop")[0], "size") == [8]


def test_exact_repeats_and_nameless_rows_are_reported():
    table, warnings = read("id,year,size\na,1,1\na,1,1\na,2,2\n,2,7", **LONG)
    assert column(table, "size") == [1, 2]
    assert "row 2 (id a)" in warnings["duplicate-ids"]
    assert "row 4" in warnings["no-id"]


def test_impossible_histories_are_reported_by_id_and_row():
    table, warnings = read("id,year,size,status\na,1,1,ok\na,2,8,dead\na,3,2,ok", **STATUS)
    assert (column(table, "size_next"), column(table, "survived")) == ([None, None], [1, None])
    assert "row 3 (id a)" in warnings["dead-then-alive"]
    assert "row 2 (id a)" in warnings["dead-with-size"]


def test_a_table_of_transitions_is_used_as_it_is():
    text = "id,year,surv,size_next\na,1,0,4\na,1,1,5\na,2,1,6"
    table, warnings = read(text, ["surv", "size_next"], id="id", time="year")
    assert column(table, "size_next") == [4, 5, 6]
    assert set(warnings) == {"duplicate-ids", "dead-with-size", "dead-then-alive"}


def test_death_written_as_a_size():
    text = "id,year,size\na,1,3\na,2,{0}\nb,1,4\nb,2,5"
    for code in (0, -999, "D"):
        table = read(text.format(code), **LONG, dead_codes={"size": code})[0]
        assert (column(table, "survived"), column(table, "size_next")) == ([0, 1, None], [None, 5, None])
    assert "row 2 (id a)" in read(text.format(0), **LONG)[1]["suspect-code"]
    table = read("size,size_next\n3,0\n4,5\n6,", ["survived"], dead_codes={"size_next": 0})[0]
    assert (column(table, "survived"), column(table, "size_next")) == ([0, 1, None], [None, 5, None])
    assert column(read(text.format(-999), **LONG, missing=[-999])[0], "size") == [3, None, 4, 5]


def test_the_log_of_zero_is_missing_and_counted():
    table, warnings = read("area\n0\n1\nNA", ["size"], columns={"size": "log(area)"})
    assert column(table, "size") == [None, 0, None]
    assert "'size' is not finite in 1 row" in warnings["not-finite"]


def test_derived_columns_may_wait_for_next_values_and_where_comes_last():
    table = read("id,year,size\na,1,1\na,2,3\na,3,4", **LONG, columns={"gain": "size_next - size"}, where="year < 2")[0]
    assert column(table, "gain") == [2]


def test_dormancy():
    keys = STATUS | {"used": ["dormant_next", "size"]}
    table = read(HISTORIES, **keys, dormant="status == 'hidden'")[0]
    assert column(table, "dormant") == [0, 0, 0, 1, 0, 0, 1, 0]
    assert column(table, "dormant_next") == [0, None, 1, 0, None, 1, None, None]
    frame = (
        read("id,year,size\na,1,1\na,4,2\nb,2,3\nb,3,4", **LONG, unseen="dormant")[0]
        .frame.query("id == 'a'")
        .sort_values("year")
    )
    assert frame["dormant"].tolist() == [0, 1, 1, 0]
    np.testing.assert_array_equal(frame["size_next"], [np.nan, np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("header", "measures"),
    [
        ("size_1999,size_2000,size_2001", {"size": "size_{year}"}),
        ("Size99,Size00,Size01", {"size": "size{year}"}),
        ("1999,2000,2001", {"size": "{year}"}),
        ("ht_99,HT_2000,ht_01", {"size": "ht_{year}"}),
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
        ("20010603", "20020620"),
        (pd.Timestamp("2001-06-03"), pd.Timestamp("2002-06-20")),
    ],
)
def test_dates(dates):
    table = read(pd.DataFrame({"id": "a", "year": dates, "size": [1, 2]}), **LONG)[0]
    assert (column(table, "year"), column(table, "size_next")) == ([2001, 2002], [2, None])


def test_dates_that_could_be_read_two_ways():
    frame = pd.DataFrame({"id": "a", "year": ["12/01/2001", "01/02/2003"], "size": [1, 2]})
    with pytest.raises(ipm.DataError, match='dates = "day-first"'):
        read(frame, **LONG)
    assert column(read(frame, **LONG, dates="month-first", year_starts=7)[0], "year") == [2001, 2002]


def test_a_field_season_across_new_year():
    text = "id,year,size\na,2001-12-28,1\nb,2002-01-04,5\na,2003-01-05,2\nb,2002-12-20,6"
    with pytest.raises(ipm.DataError, match="year_starts = 7"):
        read(text, **LONG)
    assert column(read(text, **LONG, year_starts=7)[0], "size_next") == [2, 6, None, None]


def test_irregular_intervals_are_reported():
    table, warnings = read("id,year,size\na,2001-06-01,1\na,2002-06-01,2\na,2003-10-01,3", **LONG)
    assert column(table, "interval_days") == [365, 487, None]
    assert "487 days from 2002" in warnings["irregular-intervals"]


def test_first_appearances_are_recruits_only_where_someone_looked_before():
    text = "plot,id,year,size\nN,a,1,1\nN,a,2,2\nN,b,2,3\nS,c,2,4"
    assert column(read(text, **LONG, recruits="first-seen")[0], "recruit") == [None, 0, 1, 1]
    assert column(read(text, **LONG, recruits="first-seen", plot="plot")[0], "recruit") == [None, 0, 1, None]


def test_a_plot_that_was_not_surveyed_has_no_deaths():
    text = "plot,id,year,size\nN,a,1,1\nN,a,2,2\nN,b,1,3\nS,c,1,4"
    assert column(read(text, **LONG)[0], "survived") == [1, None, 0, 0]
    assert column(read(text, **LONG, plot="plot")[0], "survived") == [1, None, 0, None]


def test_repeated_tags_in_a_wide_sheet():
    keys = {"layout": "wide", "id": "id", "measures": {"size": "s{year}"}}
    assert column(read("id,s1,s2\na,1,2\na,1,2", **keys)[0], "size") == [1, 2]
    with pytest.raises(ipm.DataError, match=r"rows 1 \(id a\), 2 \(id a\)"):
        read("id,s1,s2\na,1,2\na,1,3", **keys)


def test_joins(tmp_path):
    (tmp_path / "plots.csv").write_text("Plot;habitat\nN;forest\nE;edge\n")
    (tmp_path / "weather.csv").write_text("year,rain\n1,10.5\n2,20\n")
    joins = [{"file": "plots.csv", "on": "plot"}, {"file": "weather.csv", "on": "year"}]
    keys = LONG | {"id": ["plot", "id"], "used": ["habitat", "rain_next"], "join": joins}
    table, warnings = read(REPEATS, folder=tmp_path, **keys)
    assert (column(table, "habitat"), column(table, "rain_next")) == (["forest"] * 2 + [None] * 2, [20, None, 20, None])
    assert "no row for plot S" in warnings["unmatched-join"]
    (tmp_path / "weather.csv").write_text("year,rain\n1,10\n1,20\n")
    with pytest.raises(ipm.DataError, match=r"weather\.csv, rows 2, 3"):
        read(REPEATS, folder=tmp_path, **keys)


def test_codes_for_death_and_dormancy_in_a_wide_sheet():
    keys = {"measures": {"size": "HT_{year}"}, "dead_codes": {"size": ["X", -999]}, "dormant_codes": {"size": "dorm"}}
    table = read("HT_1,HT_2,HT_3\n1,Dorm,3\n4,X,X\n,5,-999", ["size_next"], layout="wide", **keys)[0]
    assert column(table, "size") == [1, None, 3, 4, 5]
    assert column(table, "survived") == [1, 1, None, 0, 0]
    assert column(table, "dormant_next") == [1, 0, None, None, None]
