"""Histories written as strings, and MARK's input files."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ipmstats as ipm
from ipmstats.census.load import load_census
from ipmstats.drafting.draft import Drafter
from ipmstats.model.tables import parse_table
from tests.censuses import census
from tests.drafts import draft_for, fit_of

INP = """/* Simulated. A comment may have a ; and run
over lines */
/* a 1 */ 1010 2 0 10.5;
0110\t0 -1 9.0 ; /* not an id */
1.01 1 1 8.25;\r
"""


def read(given, **keys):
    spec = parse_table("birds", {"layout": "strings", **keys})
    return load_census({"birds": spec}, folder=None, frames={"birds": given}).tables["birds"]


@given(st.lists(st.tuples(st.from_regex(r"[01]{5}", fullmatch=True).filter(int), st.integers(1, 3)), max_size=6))
def test_each_sighting_of_each_individual_is_a_row(records):
    records = [("11111", 1), *records]
    table = read(pd.DataFrame(records, columns=["ch", "n"]), frequencies="n")
    years = table.frame.groupby(table.individuals)["year"].agg(set)
    found = ["".join("01"[t in own] for t in range(1, 6)) for own in years]
    assert found == [history for history, count in records for _ in range(count)]


def test_an_inp_file_has_groups_covariates_and_losses_on_capture(tmp_path):
    (path := tmp_path / "birds.inp").write_text(INP)
    table = read(path, frequencies=["m", "f"], covariates="mass", censuses=[2001, 2002, 2003, 2004])
    each = table.frame.groupby(table.individuals).agg(
        {"group": "first", "mass": "first", "year": list, "removed": list}
    )
    assert each.to_numpy().tolist() == [
        *[["m", 10.5, [2001, 2003], [0, 0]]] * 2,
        ["f", 9.0, [2002, 2003], [0, 1]],
        ["m", 8.25, [2001, 2004], [0, 0]],
        ["f", 8.25, [2001, 2004], [0, 0]],
    ]
    assert table.frame["id"].iloc[0] == "a 1" and list(table.frame.index.unique()) == [3, 4, 5]


def test_leading_zeros_stay_in_text_and_are_put_back_on_numbers(tmp_path):
    (path := tmp_path / "birds.csv").write_text("ch\n0011\n1101\n")
    numbers = read(pd.DataFrame({"ch": [11, 1101]}), censuses=[1, 2, 3, 4])
    assert list(read(path).columns["year"]) == list(numbers.columns["year"]) == [3, 4, 1, 2, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1010 1;\n/* b7 */ 0000 1;", r"row 2 \(id b7\).*no sighting"),
        ("1010 1;\n1100 1;\n101 1;", "row 3.*4 characters"),
        ("1010 1;\n1100 1", "line 2.*semicolon"),
        ("1010 1\n1100 1;\n1111 1;", "line 3.*numbers"),
        ("1010 1 2;\n1100 1 0;", "frequencies = "),
        ("1010 1.5;", "whole number"),
        ("1010 1; /* open", "does not end"),
        ("1010 99999999999;", "limit"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(text, message, tmp_path):
    (path := tmp_path / "birds.inp").write_text(text)
    with pytest.raises(ipm.IpmError, match=message):
        read(path)


def test_a_column_of_frequencies_is_not_passed_over():
    with pytest.raises(ipm.DataError, match='frequencies = "freq"'):
        read(pd.DataFrame({"ch": ["11", "10"], "freq": [4, 9]}))


def test_a_bootstrap_draws_individuals_and_not_rows():
    frame = pd.DataFrame({"ch": ["111", "110", "101", "100", "011", "010"], "n": [30, 40, 20, 90, 50, 70]})
    rate = {"formula": "survived ~ 1", "family": "bernoulli", "detection": "~ 1"}
    fit = ipm.Model(data={"birds": {"layout": "strings", "frequencies": "n"}}, rates={"survival": rate}).fit(frame)
    error = fit.rates["survival"].summary().table.loc["Intercept", "se"]
    assert fit.bootstrap(150).parameters["survival.Intercept"].std() == pytest.approx(error, rel=0.3)


def test_a_draft_of_strings_is_the_simplest_model(tmp_path):
    frame = pd.DataFrame({"history": ["111", "110", "101", "100", "011", "010"], "n": [30, 40, 20, 90, 50, 70]})
    rate = fit_of(draft_for(frame, tmp_path), tmp_path).rates["survival"]
    (tmp_path / "birds.inp").write_text("".join(f"{history} {n} 0;\n" for history, n in frame.to_numpy()))
    drafter = Drafter("birds.inp", tmp_path)
    assert [question.key for question in drafter.draft().questions] == ["frequencies"]
    same = fit_of(drafter.draft({"frequencies": ["m", "f"]}), tmp_path).rates["survival"]
    assert (rate.n, rate.loglik) == (370, pytest.approx(same.loglik))


def test_strings_beside_sizes_do_not_hide_them_from_a_draft(tmp_path):
    plants = census(0, 300, 4)
    wide = plants.pivot(index="plant", columns="year", values="size").add_prefix("size")
    wide["ch"] = ["".join(map(str, row)) for row in 1 * wide.notna().to_numpy()]
    for table in (wide.reset_index(), plants.join(wide["ch"], on="plant")):
        assert "size_next ~ size" in draft_for(table, tmp_path).text
