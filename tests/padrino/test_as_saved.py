"""Databases as people save and mistype them."""

import pandas as pd
import pytest

import ipmstats as ipm
from tests.padrino.databases import F, P, cautions, imported, radius, value, write

LAMBDA = pytest.approx(radius(P + F))


def frames(folder, **changes):
    tables = {}
    for path in write(folder, **changes).iterdir():
        tables[path.stem] = pd.read_csv(path, sep="\t", escapechar="\\")
        path.unlink()
    return tables


def opened(folder):
    return ipm.Model.from_padrino(folder, "made1").fit()


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        ("txt", {"sep": "\t", "encoding": "utf-16"}),
        ("txt", {"sep": "\t", "index": True, "index_label": False}),
        ("txt", {"sep": " ", "quoting": 2}),
        ("tsv", {"sep": "\t", "decimal": ","}),
        ("csv", {}),
        ("CSV", {"sep": ";", "decimal": ","}),
    ],
)
def test_each_kind_of_text(tmp_path, ending, options):
    for name, table in frames(tmp_path).items():
        if len(table):
            table.to_csv(tmp_path / f"{name.lower()}.{ending}", **{"index": False, **options})
    assert value(opened(tmp_path)) == LAMBDA


def test_a_workbook_with_the_old_name_of_a_table(tmp_path):
    tables = frames(tmp_path, kernels={"F": "f * d * yr"}, ParSetIndices=[("Year", "yr", "2:4", "NA")])
    with pd.ExcelWriter(tmp_path / "pdb.xlsx") as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name.replace("ParSetIndices", "HierarchTable"), index=False)
    assert value(opened(tmp_path / "pdb.xlsx")) == pytest.approx(radius(P + 3 * F))
    with pytest.raises(ipm.DataError, match=r"such as pdb\.xlsx"):
        opened(tmp_path)


def test_a_comma_that_may_mark_thousands_is_refused(tmp_path):
    with pytest.raises(ipm.ModelError, match="'1,200', and must be a finite number"):
        imported(tmp_path, parameters={"s.0": 1, "g_sd": "1,200"})


@pytest.mark.parametrize(
    "survival",
    ["inv_logit(s.0 + 0.3 * z_1)", "plogis(\u22120.5 + 0.3 * z_1)", "pmin(plogis(s.0 + 0.3 * z_1), 1, na.rm = TRUE)"],
)
def test_other_spellings(tmp_path, survival):
    fit = imported(tmp_path, rates={"s": survival})
    assert (value(fit), cautions(fit)) == (LAMBDA, "")


def test_eviction_as_a_spreadsheet_has_it(tmp_path):
    plain = {"eviction_used": "TRUE", "evict_type": "truncated_distributions"}
    expected = value(imported(tmp_path, metadata=plain))
    assert expected != LAMBDA
    assert value(imported(tmp_path, metadata=plain | {"eviction_used": 1, "evict_kernels": "P, F"})) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"f": 2}}, "'f' is also given in ParameterValues.txt, line 4"),
        ({"ContinuousDomains": [("z", 0, 9), ("z", 0, 6)]}, "line 3: 'z' is given twice"),
        ({"IntegrationRules": [("z", 300, "midpoint")]}, "30 bins here, and 300 in"),
        ({"IpmKernels": [("F", "F = f * d", "z", "z")] * 2}, "counted twice"),
        ({"ParSetIndices": [("Year", "yr", "1:2", "c('7')")]}, "drop_levels has '7'"),
        ({"metadata": {"evict_type": "discrete_extrema"}}, "eviction_used is not TRUE"),
        ({"metadata": {"eviction_used": "T", "evict_type": "rescale_kernel", "evict_kernels": "Q"}}, "has 'Q'"),
    ],
)
def test_tables_that_disagree(tmp_path, changes, words):
    assert words in cautions(imported(tmp_path, **changes))


@pytest.mark.parametrize("mistyped", ["", "Made1", "made2"])
def test_a_row_with_a_mistyped_id(tmp_path, mistyped):
    path = write(tmp_path, kernels={"C": "0.1 * d"}) / "IpmKernels.txt"
    path.write_text(path.read_text().replace('"made1"\t"C"', f'"{mistyped}"\t"C"'))
    assert "IpmKernels.txt, line 4: this line is next to the model's own" in cautions(opened(tmp_path))


def test_a_model_taken_out_of_the_metadata_is_no_fault(tmp_path):
    for path in write(tmp_path).iterdir():
        if path.stem != "Metadata":
            path.write_text(path.read_text() + path.read_text().partition("\n")[2].replace("made1", "made2"))
    assert not cautions(opened(tmp_path))


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        ("Bernoulli(0.1)", 0.1),
        ("Binom(1, 0.9863)", 0.9863),
        ("sample(c(1, 5), 1, prob = c(0.85, 0.15))", 1.6),
        ("exp(Norm(0, 0.3) - Norm(0, 0.4))", 1.1331485),
        ("2 * runif(1, 1, 2)", 3),
    ],
)
def test_the_mean_of_each_kind_of_draw(tmp_path, draw, mean):
    fit = imported(tmp_path, kernels={"F": "f * d * 20 * k"}, EnvironmentalVariables=[("k", "NULL", draw)])
    assert value(fit) == pytest.approx(radius(P + 20 * mean * F), rel=1e-5)
    assert not cautions(fit)


def test_a_count_that_is_drawn_has_a_rough_mean(tmp_path):
    fit = imported(tmp_path, kernels={"F": "f * d * k"}, EnvironmentalVariables=[("k", "NULL", "Pois(0.3)")])
    assert "rough-mean-kernel" in [notice.code for notice in fit.evaluate("lambda").warnings]


def test_a_sum_over_some_bins(tmp_path):
    found = [
        value(imported(tmp_path, kernels={"F": f"5 * f * d / (1 + sum({part}))"}), "population")
        for part in ("n_z_t[11:20]", "n_z_t * (z_1 > 2 & z_1 < 4)")
    ]
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"metadata": {"eviction_used": "WAHR"}}, "must be TRUE or FALSE"),
        ({"domains": {"z": (0, 6, 30.5)}}, "must be a whole number"),
        ({"rates": {"s": None, "logit(s)": "z_1"}}, "the left side must be 's' alone"),
        ({"kernels": {"F": ("f * d", "z", "Z")}}, "'Z' is not in ContinuousDomains"),
        ({"rates": {"f": "k"}, "EnvironmentalVariables": [("k", "NULL", "Unif(4, 0)")]}, "no distribution has"),
        ({"rates": {"f": "k"}, "EnvironmentalVariables": [("k", "NULL", "sample(1:5, 2)")]}, "only for one draw"),
    ],
)
def test_refusals(tmp_path, changes, words):
    with pytest.raises(ipm.ModelError, match=words):
        imported(tmp_path, **changes)
    assert list(ipm.datasets.padrino(tmp_path).index) == ["made1"]
