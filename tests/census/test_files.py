"""Files as they are really kept give the clean file's result, or a message that names the cause."""

import contextlib
import gzip

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.census import sheet
from tests.census.reading import column, read


def text(transform=str, encoding="utf-8", **options):
    return lambda frame, path: path.write_bytes(transform(frame.to_csv(index=False, **options)).encode(encoding))


def changed(change, **options):
    return lambda frame, path: text(**options)(change(frame), path)


def truths(yes, no):
    def change(frame):
        flags = [name for name in frame if set(frame[name].dropna()) == {0, 1}]
        return frame.assign(**{name: frame[name].map({1: yes, 0: no}) for name in flags})

    return changed(change)


def workbook(frame, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        pd.DataFrame({"notes": ["Field sheet"]}).to_excel(writer, sheet_name="About", index=False)
        frame.to_excel(writer, sheet_name="Plants", index=False, startrow=2, startcol=1)


def with_accents(frame):
    return frame.assign(note="près de l'étang")


FORMS = {
    "semicolons and decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "tabs": text(sep="\t"),
    "spaces": text(lambda s: s.replace(" ", "   "), sep=" ", na_rep="NA"),
    "row names": lambda frame, path: frame.to_csv(path, sep=" ", na_rep="NA", index_label=False),
    "a mark": text(encoding="utf-8-sig"),
    "utf-16": text(encoding="utf-16", sep="\t"),
    "utf-16 with no mark": text(encoding="utf-16-le"),
    "cp1252": changed(with_accents, encoding="cp1252"),
    "mac": changed(with_accents, encoding="mac_roman", lineterminator="\r"),
    "crlf": text(lineterminator="\r\n"),
    "a title": text(lambda s: "Census of the north field, 2001; draft\n\n" + s),
    "sep=": text(lambda s: "sep=;\n" + s, sep=";"),
    "empty rows and columns": text(lambda s: "".join(f",{line},,\n\n" for line in s.splitlines())),
    "stray spaces": text(lambda s: s.replace(",", " ,\u00a0")),
    "upper case": text(str.upper),
    "n/a": text(na_rep="n/a"),
    "NULL": text(na_rep="NULL"),
    "dots": text(na_rep="."),
    "yes and no": truths("Yes", "no"),
    "TRUE and FALSE": truths("TRUE", "FALSE"),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv(index=False).encode())),
    "xlsx": workbook,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "rda": lambda frame, path: rdata.write_rda(path, {"plants": frame}),
}


@pytest.fixture(scope="module", params=["perennial", "dracocephalum"])
def sample(request):
    if request.param == "perennial":
        path = ipm.datasets.example("perennial")
        model, file = ipm.Model.from_file(path), path.with_suffix(".csv")
    else:
        model = ipm.Model.from_file(request.getfixturevalue("models_dir") / "dracocephalum.toml")
        file = request.getfixturevalue("data_dir") / model.to_dict()["data"]["plants"]["file"]
    return model, pd.read_csv(file), float(model.fit(file).evaluate("lambda"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lambda(form, sample, tmp_path):
    model, frame, expected = sample
    FORMS[form](frame, tmp_path / "census")
    assert float(model.fit(tmp_path / "census").evaluate("lambda")) == pytest.approx(expected, rel=1e-9)


def test_dates_and_a_wide_sheet_give_the_same_lambda():
    path = ipm.datasets.example("perennial")
    model, frame = ipm.Model.from_file(path), pd.read_csv(path.with_suffix(".csv"))
    expected = float(model.fit().evaluate("lambda"))
    dated = frame.assign(year=(frame["plant"] % 28 + 1).astype(str) + ".06." + frame["year"].astype(str))
    assert float(model.fit(dated).evaluate("lambda")) == pytest.approx(expected, rel=1e-9)
    wide = frame.pivot(index="plant", columns="year")
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    measures = {name: name + "_{year}" for name in frame.columns[2:]}
    fit = model.replace(data={"plants": {"layout": "wide", "measures": measures}}).fit(wide)
    assert float(fit.evaluate("lambda")) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "Float64", object, "category"])
def test_nullable_types(dtype):
    frame = pd.DataFrame({"surv": pd.Series([True, False, None], dtype="boolean").astype(dtype), "k": 1})
    assert column(read(frame, ["surv"])[0], "surv") == [1, 0, None]


def from_bytes(tmp_path, content, used=("x",), **keys):
    (tmp_path / "c.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(tmp_path / "c.csv", used, **keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", r"c\.csv: the file is empty"),
        ("x,y\n", "no rows of data"),
        ("xx,y\n1,2", r"rates\.r: c\.csv has no column 'x'. Did you mean 'xx'"),
        ("x,y\n1,2\n12+3,4", r"c\.csv, column 'x', row 3: '12\+3' cannot be read as a number.*missing ="),
        ("x,y\n1 cm,2\n2 cm,4", "column 'x', rows 2, 3: '1 cm', '2 cm' cannot be read as a number"),
        ("x;y\n1,234;2\n2,500;3", r"column 'x', rows 2, 3.*decimal = "),
        ("x;y\n1.234;2,5\n2.500;3", r"column 'x', rows 2, 3.*decimal = "),
        ("x;y\n1,5;2\n2.5;3", "column 'x', row 2: '1,5' has another decimal mark"),
        ("x,y\n1,2\n3,5,4", "row 3: more cells than the 2"),
        ("x,y\n1,2,5\n3,4,5", "rows 2, 3: more cells than the 2"),
        ("x y z\n1 2 3\n4 5", "row 3: a value is absent"),
        ('x,y\n1,"a\n2,b\n3,c"\n4,d', "line 2: a quotation mark"),
        ("x,X,x\n1,2,3", "several columns of c.csv are headed 'x'"),
        ("x,y\n3,1\n-999,2", "row 3: '-999' looks like a code"),
        ("1,2\n3,4", "row 1 holds numbers, not column names"),
        (b"\x1f\x8bjunk", "damaged"),
        (b"PK\x03\x04junk", "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0", "cannot be read as a workbook"),
        ("<html><table><tr><td>x", "a web page or XML"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ipm.DataError, match=message):
        from_bytes(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("x;y\n1,234;2\n2,500;3", {"decimal": ","}, [1.234, 2.5]),
        ("x;y\n1,234;2\n2,500;3", {"decimal": "."}, [1234, 2500]),
        ("x;y\n1,234;2,5\n2,500;3", {}, [1.234, 2.5]),
        ("x;y\n1.234,5;2\n−2;3", {}, [1234.5, -2]),
        ("x,y\n1,junk\nlost,2", {"missing": ["lost"]}, [1, None]),
        ("x,y\n0,1\n0.0,0", {"missing": {"y": [0]}}, [0, 0]),
        ("x,y\nN,1\nF,0", {}, ["N", "F"]),
        ('x,y\n1,"two\nlines"\n2,b', {}, [1, 2]),
    ],
)
def test_keys_and_evidence_settle_doubts(tmp_path, content, keys, expected):
    assert column(from_bytes(tmp_path, content, **keys)[0], "x") == expected


def test_other_spellings_of_missing_are_named_with_their_rows(tmp_path):
    assert "'NULL' is read as missing: row 3" in from_bytes(tmp_path, "x,y\n1,2\nNULL,3")[1]["missing-codes"]


def test_tags_that_are_one_number_stay_apart(tmp_path):
    with pytest.raises(ipm.DataError, match=r"one number but different tags.*text = "):
        from_bytes(tmp_path, "x,id\n1,1.1\n2,1.10", id="id")
    assert from_bytes(tmp_path, "x,id\n1,1.1\n2,1.10", id="id", text="id")[0].individuals.tolist() == [0, 1]


def test_status_words_match_in_any_case(tmp_path):
    table, warnings = from_bytes(tmp_path, "s\nAlive\nalive \nDEAD", ["x"], columns={"x": "s == 'alive'"})
    assert column(table, "x") == [1, 1, 0]
    assert "'Alive', 'alive' are all read as 'alive'" in warnings["case-merged"]


@pytest.mark.parametrize("keys", [{"id": "s"}, {"columns": {"k": "s == 'd'"}}])
def test_letters_and_tags_that_differ_in_case_are_not_merged_unasked(tmp_path, keys):
    with pytest.raises(ipm.DataError, match=r"'d', 'D' differ only in case"):
        from_bytes(tmp_path, "x,s\n1,d\n2,D", **keys)
    assert column(from_bytes(tmp_path, "x,s\n1,d\n2,D", **keys, case="match")[0], "s") == ["d", "D"]
    assert len(set(column(from_bytes(tmp_path, "x,s\n1,d\n2,D", **keys, case="ignore")[0], "s"))) == 1


def test_rows_are_numbered_as_in_a_spreadsheet_and_totals_are_left_out(tmp_path):
    table, warnings = from_bytes(tmp_path, 'Plot 4\n\nk,x\n"a\nb",1\n\nk,x\nc,2\nTotal,3\n')
    assert (column(table, "x"), table.rows.tolist()) == ([1, 2], [4, 7])
    assert "row 8" in warnings["summary-rows"]


def test_two_sheets_that_could_be_the_census(tmp_path):
    with pd.ExcelWriter(tmp_path / "c.xlsx") as writer:
        for value, name in enumerate(["North", "South"]):
            pd.DataFrame({"x": [value], "y": 1}).to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(ipm.DataError, match=r"North, South.*sheet = "):
        read(tmp_path / "c.xlsx", ["x"])
    assert column(read(tmp_path / "c.xlsx", ["x"], sheet="south")[0], "x") == [1]


def test_the_code_page_that_spells_the_models_words(tmp_path):
    content = "x,stav\n1,živá\n2,mrtvá".encode("cp1250").replace(b"x,", "x,ř".encode("cp1250"))
    table = from_bytes(tmp_path, content, columns={"k": "řstav == 'živá'"})[0]
    assert column(table, "k") == [1, 0]


def test_limits_hold_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_BYTES", 10_000)
    with pytest.raises(ipm.LimitError, match="bytes, uncompressed"):
        from_bytes(tmp_path, gzip.compress(b"x\n" + b"1\n" * 10_000))
    with pytest.raises(ipm.LimitError, match="5,000 columns"):
        from_bytes(tmp_path, "x" + "," * 5001 + "y\n1")


CELLS = [
    "id",
    "year",
    "size",
    "size_1",
    "size_22",
    "size_23",
    "1",
    "2",
    "1.5",
    "1,5",
    "NA",
    "a",
    "-",
    "1/2/2003",
    "inf",
    '"',
    "é",
    "",
    "1e999",
]
ROWS = st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=4), max_size=6)


@settings(max_examples=300)
@given(
    ROWS,
    st.sampled_from(",;\t "),
    st.sampled_from(["transitions", "long", "wide"]),
    st.booleans(),
    st.binary(max_size=3),
)
def test_any_file_gives_a_table_or_our_own_error(tmp_path, rows, separator, layout, headed, tail):
    header = ["id", "size_22", "size_23"] if layout == "wide" else ["id", "year", "size"]
    content = "\n".join(separator.join(row) for row in [header] * headed + rows).encode() + tail
    with contextlib.suppress(ipm.IpmError):
        keys = {"measures": {"size": "size_{year}"}} if layout == "wide" else {}
        table = from_bytes(tmp_path, content, ["size"], layout=layout, id="id", time="year", **keys)[0]
        assert all(len(x) == table.size and x.dtype in (float, object) for x in table.columns.values())
        assert table.columns["size"].dtype == object or not np.isinf(table.columns["size"]).any()
