"""The real censuses, and the models that are drafted for them."""

import tomllib
from collections import Counter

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
