"""The real censuses, and the models that are drafted for them."""

import contextlib
import tomllib
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ipmstats.census.draft import Draft

import ipmstats as ipm
from tests.census.reading import read


def example_table(name, data_dir):
    keys = tomllib.loads(ipm.datasets.example(name).read_text(encoding="utf-8"))["data"]["plants"]
    return read(data_dir / keys["file"], folder=data_dir, **keys)


def test_heliconia_has_the_rows_that_r_fits(data_dir):
    table, warnings = example_table("heliconia", data_dir)
    # The n of glmer and glmmTMB for survival, growth and flowering.
    counts = [len(table.frame[names].dropna()) for names in (["size", "survived"], ["size", "size_next"], ["size"])]
    assert counts == [50097, 46702, 56798]
    assert "974 individuals" in warnings["lost-individuals"]
    assert "1,813 recorded deaths" in warnings["lost-individuals"]


def test_the_raw_heliconia_sheet_has_the_transitions_of_the_published_file(data_dir):
    raw, tidy = (example_table(name, data_dir)[0].frame for name in ("heliconia_raw", "heliconia"))
    tidy = tidy[tidy["plot_id"] != "FF-7"]  # The sheet lacks this plot.
    a, b = (
        Counter(map(tuple, x[["year", "size", "size_next", "survived"]].fillna(-9).to_numpy())) for x in (raw, tidy)
    )
    assert (a & b).total() > 0.99 * max(len(raw), len(tidy))


def test_lathyrus_deaths_count_once_and_dormant_plants_live(data_dir):
    frame = example_table("lathyrus", data_dir)[0].frame
    # The sheet's Dead columns sum to 42, 112 and 194, and its Dormant columns to 73, 65 and 85.
    assert frame.query("survived == 0").groupby("year").size().cumsum().tolist() == [42, 112, 194]
    assert frame.groupby("year")["dormant"].sum().tolist() == [0, 73, 65, 85]


def drafted(census, tmp_path):
    draft = Draft(census, str(census))
    (tmp_path / "model.toml").write_text(draft.text, encoding="utf-8")
    return draft, tmp_path / "model.toml"


@pytest.mark.parametrize(
    ("file", "layout", "size"),
    [
        ("dracocephalum/Intro_to_IPMs_Exercises_Data.csv", None, "size"),
        ("hypericum/dataIPMpackHypericum.csv.gz", None, "size"),
        ("lathyrus/lathyrus.rda", "wide", "Volume"),
    ],
)
def test_drafts_for_field_data_run(data_dir, tmp_path, file, layout, size):
    draft, path = drafted(data_dir / file, tmp_path)
    model = ipm.Model.from_file(path)
    assert (draft.needs, model.to_dict()["data"]["plants"].get("layout")) == ([], layout)
    assert f"'{size}'." in draft.text
    assert 0.8 < float(model.fit().evaluate("lambda")) < 1.3


def test_awkward_names_are_quoted_and_change_nothing(tmp_path):
    census = ipm.datasets.example("perennial").with_suffix(".csv")
    expected = float(ipm.Model.from_file(drafted(census, tmp_path)[1]).fit().evaluate("lambda"))
    names = {"leaf_area": 'Leaf area ("cm²") #1', "year": "Census year", "seed_count": "seeds \\ plant's"}
    pd.read_csv(census).rename(columns=names).to_csv(tmp_path / "c.csv", index=False)
    fit = ipm.Model.from_file(drafted(tmp_path / "c.csv", tmp_path)[1]).fit()
    assert float(fit.evaluate("lambda")) == pytest.approx(expected, rel=1e-9)


def test_a_draft_says_what_the_data_lack(tmp_path):
    (tmp_path / "c.csv").write_text("size,surv\n1,0\n2,1\n3,1\n")
    draft, _ = drafted(tmp_path / "c.csv", tmp_path)
    assert "the column with the size at the next census." in draft.needs
    assert "# SUPPLY" in draft.text


NAMES = ["id", "year", "size", "sizeNext", "surv", "status", "seeds", "h_98", "h_99", "a`b", "", "recruit", "plot"]
CELLS = ["0", "1", "2", "2.5", "-999", "2001", "", "dead", "alive", "1/2/2003"]


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(NAMES), min_size=1, max_size=6),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=6, max_size=6), min_size=1, max_size=6),
)
def test_any_file_gives_a_draft_in_valid_toml_or_our_own_error(tmp_path, names, rows):
    (tmp_path / "c.csv").write_text("\n".join(",".join(row[: len(names)]) for row in [names, *rows]))
    with contextlib.suppress(ipm.IpmError):
        assert tomllib.loads(Draft(tmp_path / "c.csv", "c.csv").text)["format"] == 1
