"""R data, Parquet and DataFrames give what the clean CSV gives, or a message that names the cause."""

import datetime
import gzip
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import ipmstats as ipm
from ipmstats.census.files import read_sheet, sheet_names
from ipmstats.census.table import ReadingLog
from ipmstats.census.values import ColumnNeeds, ColumnParser
from ipmstats.model.tables import FileFormat, TableSpec
from tests.census.reading import column, read

R_FILES = Path(__file__).parent / "r_files"
DAYS = ["2001-01-01", "2002-07-01", None]
R_COLUMNS = {
    "x": [1.5, 2, None], "scaled": [-1, 0, 1], "pair.b": [4, 5, 6], "inner.v": ["a", "b", None],
    "single": [1, 2, None], "count": [12, -3, None], "stage": ["small", "large", None], "flag": [1, 0, None],
    "down": [3, 2, 1], "digits": [1, 100_000, None], "sorted": [1, 2, 3], "named": [1, 2, 3],
    "labelled": [1, 2, None], "gap": [52, 53, None], "clock": ["00:01:00", "01:00:00", None], "date": DAYS,
    "idate": DAYS, "zoned": DAYS, "broken_down": DAYS, "latin": ["pré", "prè", None],
}  # fmt: skip


def test_the_types_of_r():
    table, warnings = read(R_FILES / "types.rds", R_COLUMNS, id="tag")
    assert {name: column(table, name) for name in R_COLUMNS} == R_COLUMNS
    assert table.individual_labels.tolist() == [str(2**53 + i) for i in range(3)]
    assert not warnings


@pytest.mark.parametrize("name", ["east", "west"])
def test_a_midnight_with_no_zone_keeps_its_day(name):
    table, warnings = read(R_FILES / "types.rds", [name])
    assert column(table, name) == DAYS
    assert f"column '{name}', the times have no known zone" in warnings["time-zone"]


def test_columns_that_cannot_be_used_stop_only_a_model_that_uses_them():
    sheet = read_sheet(R_FILES / "types.rds", FileFormat(), (), ReadingLog("types.rds"))
    assert set(sheet.unusable) == {"pair", "inner", "several", "period", "complex", "raw"}
    parser = ColumnParser(sheet, TableSpec("t"), None, ColumnNeeds(), ReadingLog("types.rds"))
    assert all(np.isnan(parser.column(name)).all() for name in sheet.unusable)
    with pytest.raises(ipm.DataError, match=r"column 'Pair', rows 1, 2, 3: it holds several columns.*`pair\.a`"):
        read(R_FILES / "types.rds", ["Pair"])


def test_other_objects_beside_the_data_frame():
    assert column(read(R_FILES / "workspace.rda", ["x"])[0], "x") == [1.5, 2, None]
    with pytest.raises(ipm.DataError, match=r"several columns .* are headed 'y'"):
        read(R_FILES / "workspace.rda", ["y"])
    assert column(read(R_FILES / "list.rds", ["x"], sheet="south")[0], "x") == [2]
    names = [sheet_names(R_FILES / name, FileFormat()) for name in ("workspace.rda", "list.rds", "types.rds", "make.R")]
    assert names == [["plants"], ["north", "south"], [], []]


@pytest.mark.parametrize(("declared", "expected"), [(b"CP1250", ["pré", "prč"]), (b"UTF-8", ["pré", "prè"])])
def test_the_encoding_that_an_r_file_declares(tmp_path, declared, expected):
    data = gzip.decompress((R_FILES / "types.rds").read_bytes())
    rest = data[18 + data[17] :].replace(
        b"\0\0\x40\x09\0\0\0\3pr", b"\0\0\0\x09\0\0\0\3pr"
    )  # No longer marked Latin-1.
    (tmp_path / "c.rds").write_bytes(data[:17] + bytes([len(declared)]) + declared + rest)
    table, warnings = read(tmp_path / "c.rds", ["latin"])
    assert column(table, "latin")[:2] == expected
    assert ("guessed-encoding" in warnings) == (declared == b"UTF-8")


NEW_YEAR = datetime.datetime(2000, 12, 31, 11, tzinfo=datetime.UTC)
ARROW_COLUMNS = {
    "float32": (pa.array([0.1, None], pa.float32()), [0.1, None]),
    "float16": (pa.array(np.array([0.1, 4112], np.float16)), [0.1, 4112]),
    "decimal": (pa.array([Decimal("1.234"), None]), [1.234, None]),
    "dictionary": (pa.array(["a", None]).dictionary_encode(), ["a", None]),
    "int8": (pa.array([-128, None], pa.int8()), [-128, None]),
    "flag": (pa.array([True, None]), [1, None]),
    "bytes": (pa.array([b"pr\xe9", b"pr\xe8"]), ["pr\\xe9", "pr\\xe8"]),
    "zoned": (pa.array([NEW_YEAR, None], pa.timestamp("ms", "Pacific/Auckland")), ["2001-01-01", None]),
    "naive": (pa.array([datetime.datetime(2000, 12, 31, 23), None]), ["2000-12-31", None]),
    "date": (pa.array([datetime.date(1500, 1, 2), None]), ["1500-01-02", None]),
    "duration": (pa.array([datetime.timedelta(hours=36), None]), [1.5, None]),
    "nothing": (pa.nulls(2), [None, None]),
    "single": (pa.array([[1], []]), [1, None]),
}
UNUSABLE = {
    "several": pa.array([[1, 2], None]),
    "map": pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
    "far": pa.array([2**31 - 1, 0], pa.date32()),
    "misspelt": pa.array([b"\xe9", b"a"]).view(pa.string()),
}


@pytest.mark.parametrize("odd", UNUSABLE)
def test_the_types_of_arrow(tmp_path, odd):
    columns = {name: values for name, (values, _) in ARROW_COLUMNS.items()}
    columns |= {"tag": pa.array([2**64 - 1, 2**64 - 2], pa.uint64()), "in": pa.array([{"a": 1}, None])}
    parquet.write_table(pa.table(columns | {odd: UNUSABLE[odd]}), tmp_path / "c")
    table, warnings = read(tmp_path / "c", [*ARROW_COLUMNS, "in.a"], decimal=",")
    assert {name: column(table, name) for name in ARROW_COLUMNS} == {k: x for k, (_, x) in ARROW_COLUMNS.items()}
    assert (column(table, "in.a"), column(table, "tag")) == ([1, None], [str(2**64 - 1), str(2**64 - 2)])
    assert not warnings
    with pytest.raises(ipm.DataError, match=f"column '{odd}', rows? 1.*(several values|cannot be read)"):
        read(tmp_path / "c", [odd])


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]"])
def test_a_code_matches_in_single_precision(dtype):
    frame = pd.DataFrame({"x": pd.Series([0.1, -99.9], dtype="float32").astype(dtype)})
    assert column(read(frame, ["x"], missing=[-99.9])[0], "x") == [0.1, None]
