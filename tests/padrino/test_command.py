import json
import tomllib

import pytest
from typer.testing import CliRunner

import ipmstats as ipm
from ipmstats.cli.commands import app
from tests.padrino.databases import F, P, radius, write


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_model_is_listed_written_and_run(tmp_path):
    write(tmp_path, metadata={"authors": "First; Second", "pub_year": 2001, "periodicity": 2})
    assert "made1  Herba ficta          First et al. 2001" in command("import", "padrino", tmp_path).stdout
    out = tmp_path / "herb.toml"
    written = command("import", "padrino", tmp_path, "made1", "--out", out)
    assert written.exit_code == 0
    assert "[source-caution] One step of this model is 2 years" in written.stderr
    source = tomllib.loads(out.read_text(encoding="utf-8"))["source"]
    assert (source["species"], source["citation"], source["id"]) == ("Herba ficta", 'A "made-up" paper.', "made1")
    assert ipm.Model.from_file(out) == ipm.Model.from_padrino(tmp_path, "made1")
    result = json.loads(command("run", out, "--json").stdout)
    assert result["metrics"]["lambda"]["estimate"] == pytest.approx(radius(P + F))
    assert "source-caution" in [warning["code"] for warning in result["warnings"]]


def test_the_list_in_python(tmp_path):
    (tmp_path / "padrino").mkdir()
    write(tmp_path / "padrino", metadata={"lat": 51.5, "has_dd": "FALSE"}, ParSetIndices=[("Year", "yr", "3:4", "NA")])
    row = ipm.datasets.padrino(tmp_path).loc["made1"]
    assert (row["species"], row["levels"], row["lat"], row["has_dd"]) == ("Herba ficta", ["3", "4"], 51.5, False)


def test_tables_as_windows_saves_them(tmp_path):
    write(tmp_path, metadata={"apa_citation": "Färber"})
    (tmp_path / "TestTargets.txt").unlink()
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode("cp1252"))
    assert ipm.Model.from_padrino(tmp_path, "made1").to_dict()["source"]["citation"] == "Färber"


@pytest.mark.parametrize(
    ("damage", "arguments", "words"),
    [
        (lambda x: None, ["made2"], "Did you mean 'made1'"),
        (lambda x: None, ["--out", "x.toml"], "name the model to write"),
        (lambda x: (x / "made1.toml").write_text("mine"), ["made1"], "exists already"),
        (lambda x: (x / "Metadata.txt").unlink(), [], "ipmstats fetch padrino"),
        (lambda x: (x / "IpmKernels.txt").unlink(), ["made1"], "IpmKernels.txt: this table cannot be read"),
        (lambda x: (x / "StateVectors.txt").write_text("ipm_id|expression"), [], "separated by tabs"),
        (lambda x: (x / "StateVectors.txt").write_text("ipm_id,expression"), [], "the header lacks n_bins"),
        (lambda x: (x / "Metadata.txt").write_text("ipm_id\tlat\nmade1"), [], "Metadata.txt, line 2: it has 1 cells"),
        (lambda x: write(x, rates={"f": "unknown"}), ["made1"], "'unknown' has no value"),
    ],
)
def test_bad_input_gets_a_message_and_changes_nothing(tmp_path, monkeypatch, damage, arguments, words):
    monkeypatch.chdir(write(tmp_path))
    damage(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = command("import", "padrino", tmp_path, *arguments)
    assert result.exit_code == 2
    assert words in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
