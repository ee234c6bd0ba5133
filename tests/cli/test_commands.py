import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import ipmstats as ipm
from ipmstats.cli.commands import app

PERENNIAL = ipm.datasets.example("perennial")


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def parsed(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """The example and its census in the current folder, and a function that edits the model."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(PERENNIAL.with_suffix(".csv"), tmp_path)

    def edited(old="", new=""):
        assert old in PERENNIAL.read_text()
        (tmp_path / "model.toml").write_text(PERENNIAL.read_text().replace(old, new))
        return "model.toml"

    return edited


def test_run_gives_the_numbers_that_python_gives():
    found = parsed("run", PERENNIAL, "--bootstrap", 20, "--seed", 3, "--metric", "lambda_s", "--metric", "R0")
    fit = ipm.Model.from_file(PERENNIAL).fit()
    result, overall = fit.bootstrap(20, seed=3).evaluate("lambda_s"), found["metrics"]["lambda_s"].pop("overall")
    assert found["metrics"]["lambda_s"].pop("overall_reason") is None
    assert found["metrics"]["lambda_s"] == pytest.approx(result.summary().loc["lambda_s"].to_dict(), rel=1e-12)
    assert overall.pop("covers") == list(overall.pop("variance_shares")) == ["individuals", "years"]
    assert overall == pytest.approx(result.overall.loc["lambda_s", ["se", "lower", "upper", "df"]].to_dict(), rel=1e-12)
    assert list(found["metrics"]) == ["lambda_s", "R0"]
    survival = fit.rates["survival"]
    assert {key: found["rates"]["survival"][key] for key in ("n", "loglik", "k", "aic", "parameters")} == {
        "n": survival.n,
        "loglik": survival.loglik,
        "k": 3,
        "aic": survival.aic,
        "parameters": survival.parameters.to_dict(),
    }
    assert found["seed"] == 3
    assert "few-draws" in [warning["code"] for warning in found["warnings"]]


def test_run_prints_tables_and_sends_warnings_to_standard_error():
    result = invoke("run", PERENNIAL, "--normal", 20)
    assert all(word in result.stdout for word in ("log-likelihood", "lambda_s", "95% percentile", "Seed 1"))
    assert "few-draws" in result.stderr
    assert "Warning" not in result.stdout


def test_the_ess_comes_with_its_verdict():
    found = parsed("run", ipm.datasets.example("onopordum"), "--metric", "ess")
    assert found["metrics"]["ess.flower_age"]["estimate"] == pytest.approx(0.9147822, abs=0.01)
    assert found["ess"]["uninvadable"] is True
    assert found["ess"]["fitted"] == {"flower_intercept": -24.01, "flower_age": 0.84}


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (("points", "pionts"), [], "Did you mean 'points'"),
        (("flowered ~ size", "flowerd ~ size"), [], "Did you mean 'flowered'"),
        (("flowered ~ size", "seed_count ~ size"), [], "rates.flowering"),
        (('rate = "survival"', 'rate = "2 * survival"'), [], "paths.stay"),
        (('rate = "survival"', 'rate = "-survival"'), [], "paths.stay"),
        (("perennial.csv", "absent.csv"), [], "absent.csv"),
        (("points = 90", "points = 9000000"), [], "limit"),
        (("flowered ~ size", "flowered ~ __import__('os').getcwd()"), [], "rates.flowering.formula"),
        ((), ["--bootstrap", 10**9], "--bootstrap: the number of draws: 1,000,000,000 is past the limit"),
        ((), ["--bootstrap", 0], "--bootstrap"),
        ((), ["--bootstrap", 9, "--normal", 9], "choose one"),
        ((), ["--by", "year"], "Add --bootstrap"),
        ((), ["--metric", "lamda_s"], "Did you mean 'lambda_s'"),
        ((), ["--metric", "population"], "nothing limits"),
        ((), ["--seed", -1], "--seed"),
        ((), ["--jobs", 0], "jobs"),
    ],
)
def test_bad_input_exits_2_with_the_cause(copy, edit, options, message):
    result = invoke("run", copy(*edit), *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_compare_on_carlina(models_dir, data_dir):
    rows = parsed("compare", models_dir / "carlina.toml", "--data-dir", data_dir)["comparisons"]["flowering"]
    aic = {row["formula"]: row["aic"] for row in rows}
    assert (aic["flow ~ z + age"], aic["flow ~ z"]) == pytest.approx((459.58, 476.95), abs=0.005)
    assert list(aic.values()) == sorted(aic.values())
    assert rows[0].keys() >= {"formula", "family", "k", "loglik", "aic", "aicc", "bic", "delta", "weight"}


def test_compare_whole_models_and_metrics(copy):
    plain = copy('sigma = "~ size"\n')
    rows = parsed("compare", plain, PERENNIAL, "--metric", "lambda")["models"]
    assert [row["model"] for row in rows] == [str(PERENNIAL), plain]
    assert "lambda_s" in invoke("compare", PERENNIAL, "--rate", "growth", "--metric", "lambda_s").stdout


def test_compare_says_what_its_warnings_are_about(copy):
    result = invoke("compare", copy("upper = 7.5", "upper = 4"), "--rate", "growth", "--metric", "lambda")
    assert "Warning" in result.stderr and "about the model as written" in result.stdout


def test_check_finds_a_slip_by_id_and_row(copy):
    census = pd.read_csv("perennial.csv")
    slip = census.index[census["plant"].eq(census["plant"].shift())][5]
    census.loc[slip, "leaf_area"] *= 1000
    census.to_csv("perennial.csv", index=False)
    found = parsed("check", copy())
    assert (str(census.loc[slip, "plant"]), slip + 1) in [(row["id"], row["row"]) for row in found["outliers"]]
    assert "outlying-growth" in [warning["code"] for warning in found["warnings"]]
    assert "where size_next is missing" in invoke("check", "model.toml").stdout


def test_init_writes_a_model_that_runs_and_never_overwrites(copy, tmp_path):
    assert invoke("init", "perennial.csv").exit_code == 0
    text = (tmp_path / "perennial.toml").read_text()
    assert "GUESS" in text
    expected = parsed("run", PERENNIAL)["metrics"]["lambda_s"]["estimate"]
    assert parsed("run", "perennial.toml")["metrics"]["lambda_s"]["estimate"] == pytest.approx(expected, abs=0.01)
    again = invoke("init", "perennial.csv")
    assert (again.exit_code, (tmp_path / "perennial.toml").read_text()) == (2, text)


def test_the_demo_shows_the_truth_and_writes_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ipmstats.cli.actions._DEMO_DRAWS", 80)
    result = invoke("demo")
    page = tmp_path / "ipmstats-demo/report.html"
    assert all(text in result.stdout for text in ("simulated", "The true λs is", str(page)))
    assert len(ipm.load(page.parent)) == 80
    before = page.read_bytes()
    refused = invoke("run", PERENNIAL, "--bootstrap", 80, "--seed", 2, "--out", page.parent)
    assert (refused.exit_code, page.read_bytes()) == (2, before)
    assert "seed" in refused.stderr


def test_a_folder_with_somebody_elses_files_is_refused(tmp_path):
    (tmp_path / "figures").mkdir()
    result = invoke("run", PERENNIAL, "--out", tmp_path, "--overwrite")
    assert result.exit_code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["figures"]


def test_fetch_lists_and_finds_data(data_dir):
    assert "Bruna" in invoke("fetch").stdout
    assert "ipmstats run" in invoke("fetch", "carlina", "--data-dir", data_dir).stdout


def test_help_and_import_load_nothing_heavy():
    code = "import sys, ipmstats, ipmstats.cli.commands; print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "compare" in subprocess.check_output([sys.executable, "-m", "ipmstats", "--help"], text=True)


def test_init_finds_the_sheet_or_takes_it_as_a_key(copy, tmp_path):
    census = pd.read_csv("perennial.csv").drop(columns="flowered").replace({"seed_count": {0: None}})
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"Notes": ["Simulated"]}).to_excel(book, sheet_name="About", index=False)
        census.to_excel(book, sheet_name="North", index=False)
    assert invoke("init", "book.xlsx").exit_code == 0
    text = (tmp_path / "book.toml").read_text()
    assert 'offspring = "fillna(seed_count, 0)"' in text and 'where = "year not in [2019]"' in text
    with pd.ExcelWriter("book.xlsx", mode="a", engine="openpyxl") as book:
        census.tail(2500).iloc[::-1].to_excel(book, sheet_name="South", index=False)
    assert "--set" in invoke("init", "book.xlsx", "--out", "south.toml").stderr
    assert invoke("init", "book.xlsx", "--out", "south.toml", "--set", "sheet=South").exit_code == 0
    south = census.tail(2500)
    assert (
        parsed("run", "south.toml")["rates"]["flowering"]["n"]
        == (south["leaf_area"].notna() & (south["year"] < 2019)).sum()
    )
