"""What is said of repeated ids, where the file has row numbers or the table has a filter."""

import pytest

import ipmstats as ipm
from tests.census.reading import column, read

LONG = {"layout": "long", "id": "tag", "time": "year"}


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4, 5), (1, 2, 3, 3, 1)])
def test_a_row_number_is_not_offered_as_part_of_the_id(numbers):
    text = "n,tag,year,size\n{},a,1,1.5\n{},a,1,2.5\n{},b,1,1.5\n{},a,2,2.5\n{},b,2,2.5".format(*numbers)
    assert '"n"' not in read(text, id="tag", time="year")[1]["duplicate-ids"]
    with pytest.raises(ipm.DataError, match="give 'id' a list of columns"):
        read(text, **LONG)


def test_a_row_number_does_not_hide_an_exact_copy():
    table, warnings = read("X,tag,year,size\n1,a,1,1\n2,a,1,1\n3,a,2,2", **LONG)
    assert column(table, "size") == [1, 2]
    assert "exact copies" in warnings["duplicate-ids"]


@pytest.mark.parametrize("layout", ["transitions", "long"])
def test_rows_that_where_removes_are_not_listed(layout):
    text = "site,tag,year,size\nN,a,1,1\nN,a,2,2\nS,b,1,3\nS,b,1,4"
    table, warnings = read(text, **LONG | {"layout": layout}, where="site == 'N'")
    assert (column(table, "size"), warnings) == ([1, 2], {})


def test_a_tag_shared_with_a_removed_site_is_still_refused():
    with pytest.raises(ipm.DataError, match=r'id = \["site", "tag"\]'):
        read("site,tag,year,size\nN,a,1,1\nS,a,1,3\nS,a,2,4", **LONG, where="site == 'N'")
