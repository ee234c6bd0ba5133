"""One model for each species: in Python, from the command line, and in the report."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import ipmstats as ipm
from ipmstats.census import stack
from ipmstats.census.levels import _literal
from ipmstats.cli.commands import app
from ipmstats.fitted.levels import level_name
from ipmstats.model.document import as_toml
from ipmstats.model.expression import Expression
from ipmstats.report.levels import level_folders
from tests import censuses

A, B = censuses.census(1, 400), censuses.census(2, 900, survival=-1.0)
REUSED = pd.concat([A.assign(species="a"), B.assign(species="b")], ignore_index=True)
BOTH = REUSED.assign(plant=REUSED["plant"] + 100_000 * (REUSED["species"] == "b"))
MODEL = censuses.model()
EACH = MODEL.replace(each="species")


def table(model, **keys):
    return model.replace(data={"plants": keys})


def messages(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


def invoke(folder, rows, command, *options, model=MODEL):
    rows.to_csv(folder / "census.csv", index=False)
    (folder / "model.toml").write_text(as_toml(table(model, file="census.csv").to_dict()))
    return CliRunner().invoke(app, [command, str(folder / "model.toml"), *map(str, options)], catch_exceptions=False)


def test_each_level_is_the_model_with_a_where_and_near_its_truth():
    chosen = {"states": {"size": dict.fromkeys(("lower", "upper", "points", "rule"))}}
    levels = EACH.replace(**chosen).fit_each(BOTH)
    for name, survival in (("a", 0), ("b", -1.0)):
        alone = table(MODEL.replace(**chosen), where=f"species == '{name}'").fit(BOTH)
        assert levels[name].parameters.equals(alone.parameters) and levels[name].mesh.equals(alone.mesh)
        assert levels[name].check().hindcast.equals(alone.check().hindcast)
        truth = censuses.growth_rate(censuses.kernel(survival=survival))
        assert float(levels[name].evaluate("lambda")) == pytest.approx(truth, abs=0.04)
    assert not levels["a"].mesh.equals(levels["b"].mesh)


def test_ids_may_be_used_again_and_a_level_can_be_fitted_again():
    levels = EACH.fit_each(REUSED)
    assert levels["b"].parameters.equals(MODEL.fit(B).parameters)
    assert levels["b"].model.fit(REUSED).parameters.equals(levels["b"].parameters)
    assert levels.warnings == ()


def test_several_columns_and_a_where_that_leaves_out_a_level():
    levels = table(MODEL, columns={"site": "plant % 2"}, where="species != 'b'").replace(each=["species", "site"])
    levels = levels.fit_each(BOTH)
    assert list(levels) == ["a/0", "a/1"] and levels.failures.empty
    assert levels["a/1"].parameters.equals(MODEL.fit(A[A["plant"] % 2 == 1]).parameters)


def test_nothing_pools_silently():
    for pooled in (lambda: EACH.fit(BOTH), lambda: MODEL.fit(BOTH).replace(each="species")):
        with pytest.raises(ipm.ModelError, match="fit_each"):
            pooled()
    with pytest.raises(ipm.ModelError, match="names no column"):
        MODEL.fit_each(BOTH)
    with pytest.raises(ipm.DataError, match="Did you mean 'species'"):
        MODEL.replace(each="specis").fit_each(BOTH)
    with pytest.raises(ipm.LimitError, match="limit of 1,000"):
        MODEL.replace(each="plant").fit_each(BOTH)
    with pytest.raises(ipm.DataError, match=r"No level of species has a result.*too few rows"):
        EACH.fit_each(A[A["plant"] < 2].assign(species="a"))


def test_a_level_fails_alone():
    parts = {
        "good": A,
        "rare": A[A["plant"] < 2],
        "barren": A.assign(flowered=0),
        "twice": pd.concat([A, A.head(1).assign(size=1.0)]),
        "typo": A.assign(size=A["size"].astype(object).mask(A.index == 5, "2..1")),
        None: A.head(3),
    }
    levels = EACH.fit_each(pd.concat([rows.assign(species=name) for name, rows in parts.items()]))
    assert list(levels) == ["good"] and levels["good"].parameters.equals(MODEL.fit(A).parameters)
    codes = levels.failures["code"].to_dict()
    assert codes.pop("barren") and codes == {"rare": "too-few-rows", "twice": "duplicate-ids", "typo": "not-a-number"}
    assert "species barren has no result: rates.seeds" in messages(levels, "level-failed")
    assert "blank in 3 of the rows" in messages(levels, "blank-level")
    with pytest.raises(KeyError, match="too few rows"):
        levels["rare"]


def test_a_level_that_is_absent_died_out_unless_it_is_a_plot():
    rows = BOTH[(BOTH["species"] == "a") | (BOTH["year"] <= 2005)]
    levels, last = EACH.fit_each(rows), (B["year"] == 2005).sum()
    assert levels["b"].rates["survival"].n == (B["year"] <= 2005).sum()
    assert re.match(rf'b: .* after 2005, so {last} of .* plot = "species"', messages(levels, "absent-level"))
    levels = table(EACH, plot="species").fit_each(rows)
    assert levels["b"].rates["survival"].n == (B["year"] < 2005).sum() and not messages(levels, "absent-level")
    late = table(EACH, recruits="first-seen").fit_each(BOTH[(BOTH["species"] == "a") | (BOTH["year"] > 2002)])
    assert re.match("b: .* before 2003, .* recruits", messages(late, "absent-level"))


def test_an_individual_that_changes_level_does_not_die():
    rows = BOTH.assign(species=BOTH["species"].mask((BOTH["plant"] < 50) & (BOTH["year"] > 2001), "b"))
    levels = EACH.fit_each(rows)
    assert levels["a"].parameters.equals(table(MODEL, where="species == 'a'").fit(rows).parameters)
    assert 'id = ["species", "plant"]' in messages(levels, "level-changes")


def test_a_second_table_is_shared_or_divided():
    rates = {name: {"data": "plants"} for name in censuses.MODEL["rates"]}
    rates["establishment"] = {"estimate": "mean(grew)", "data": "trial"}
    model, trial = EACH.replace(data={"trial": {}}, rates=rates), pd.DataFrame({"grew": [0.02, 0.04, 0.09]})
    shared = model.fit_each({"plants": BOTH, "trial": trial})
    assert [fit.rates["establishment"].value for fit in shared.values()] == pytest.approx([0.05, 0.05])
    assert "data.trial" in messages(shared, "shared-table")
    divided = model.fit_each({"plants": BOTH, "trial": trial.assign(species=["a", "a", "b"])})
    assert [fit.rates["establishment"].value for fit in divided.values()] == pytest.approx([0.03, 0.09])


def test_the_command_reads_once_and_gives_the_same_numbers_with_jobs(tmp_path, monkeypatch):
    reads, read = [], stack.read_sheet
    monkeypatch.setattr(stack, "read_sheet", lambda *given, **more: reads.append(given) or read(*given, **more))
    options = ("--metric", "lambda", "--bootstrap", 8, "--seed", 3, "--json")
    one = json.loads(invoke(tmp_path, BOTH, "run", *options, model=EACH).stdout)
    assert len(reads) == 1
    assert one == json.loads(invoke(tmp_path, BOTH, "run", "--each", "species", "--jobs", 2, *options).stdout)
    alone = json.loads(invoke(tmp_path, BOTH, "run", *options, model=table(MODEL, where="species == 'b'")).stdout)
    assert all(one["levels"]["b"][key] == alone[key] for key in ("rates", "metrics", "draws", "warnings"))
    found = EACH.fit_each(BOTH).evaluate("lambda", draws=lambda fit: fit.bootstrap(8, seed=3))
    assert found.loc[("b", "lambda"), "se"] == alone["metrics"]["lambda"]["se"]


def test_check_audits_each_level_and_compare_refuses(tmp_path):
    found = json.loads(invoke(tmp_path, BOTH, "check", "--each", "species", "--json").stdout)
    assert found["levels"]["a"]["rates"][0]["used"] == (A["year"] < 2009).sum() and found["each"] == ["species"]
    refused = invoke(tmp_path, BOTH, "compare", model=EACH)
    assert refused.exit_code == 2 and "'compare' takes one population" in refused.stderr


def test_the_report_keeps_names_as_text_and_each_level_can_be_loaded(tmp_path):
    name, out = "=1+1 <b>../$x$", tmp_path / "out"
    rows = pd.concat([A.assign(species=name), A.head(4).assign(species="<i>rare")])
    found = json.loads(invoke(tmp_path, rows, "run", "--out", out, "--json", model=EACH).stdout)
    level, page = found["levels"][name], (out / "report.html").read_text(encoding="utf-8")
    assert found == json.loads((out / "results.json").read_text())
    assert float(ipm.load(out / level["folder"]).evaluate("lambda")) == level["metrics"]["lambda"]["estimate"]
    assert f'href="{level["folder"]}/report.html"' in page and "&lt;i&gt;rare" in page and "<b>" not in page
    assert set(pd.read_csv(out / "tables" / "metrics.csv")["species"]) == {f"'{name}"}
    with pytest.raises(ipm.StorageError, match="Load one of"):
        ipm.load(out)
    with pytest.raises(ipm.StorageError, match="differs in its"):
        EACH.fit_each(BOTH).report(out)


# NumPy drops a NUL from the end of any text.
LABELS = st.text(st.characters(min_codepoint=1), min_size=1, max_size=4) | st.sampled_from(["/", "'`#", "a", "A"])


@given(st.lists(st.tuples(LABELS, LABELS), unique=True, max_size=5))
def test_any_labels_give_distinct_names_safe_folders_and_a_where(levels):
    names = list(map(level_name, levels))
    folders = set(level_folders(names).values())
    assert len(folders) == len(levels) and all(re.fullmatch(r"by-level/[a-z0-9_-]+", x) for x in folders)
    for label, other in levels:
        column = np.array([label, other], dtype=object)
        test = Expression.parse(f"`x` == {_literal(label, column)} and (`x` != '')", "where")
        assert test.evaluate({"x": column}).tolist() == [1, label == other]


def test_a_model_that_pools_species_is_warned_of(tmp_path):
    message = messages(MODEL.fit(BOTH), "mixed-species")
    assert all(x in message for x in (f"a ({len(A):,} rows)", f"b ({len(B):,} rows)", 'each = "species"'))
    assert "odds of survival" in messages(MODEL.fit(BOTH.rename(columns={"species": "V3"})), "mixed-species")
    assert all("[mixed-species]" in invoke(tmp_path, BOTH, command).stderr for command in ("run", "check"))


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({"data": {"plants": {"where": "species == 'a'"}}}, False),
        ({"data": {"plants": {"where": "species != 'c'"}}}, True),
        ({"rates": {"survival": {"formula": "survived ~ size + species"}}, "covariates": {"species": "a"}}, False),
        ({"rates": {"survival": {"where": "species == 'a'"}}}, True),
    ],
)
def test_unless_it_keeps_one_or_models_them(changes, warned):
    rows = BOTH.assign(latin=BOTH["species"].map({"a": "Poa alpina", "b": "Poa annua"}))
    assert bool(messages(MODEL.replace(**changes).fit(rows), "mixed-species")) == warned
