"""The README, the manual and the notebooks say what the package does."""

import ast
import re
import runpy
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

from ipmstats.analysis.metrics.registry import built_in
from ipmstats.model.operations import FUNCTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def prepare(code, request, monkeypatch):
    """Set up what the code needs."""
    if "fetch(" in code:  # The files are there already, so nothing is downloaded.
        monkeypatch.setenv("IPMSTATS_DATA", str(request.getfixturevalue("data_dir")))
    if "arviz" in code or "pymc" in code:
        pytest.importorskip("pymc", reason="needs the bayes extra")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_run(page, request, monkeypatch, tmp_path):
    code = "\n".join(blocks(page, "python"))
    prepare(code, request, monkeypatch)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    runpy.run_path("page.py", run_name="__main__")
    plt.close("all")


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run(path, request, monkeypatch, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs before committing"
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    prepare(code, request, monkeypatch)
    monkeypatch.delenv("MPLBACKEND")
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_toml_parses_and_links_lead_somewhere(page):
    for block in blocks(page, "toml"):
        tomllib.loads(block)
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.M)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]


def test_every_warning_metric_and_function_is_in_the_manual():
    codes = set()
    for source in (ROOT / "ipmstats").rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in ("warn", "report"):
                codes |= {first.value for first in node.args[:1] if isinstance(first, ast.Constant)}
    assert len(codes) > 50
    rows = "\n".join(re.findall(r"^\| [^|]*", MANUAL, re.M))
    assert [code for code in sorted(codes) if f"`{code}`" not in rows] == []
    assert [name for name in (*built_in(), *FUNCTIONS) if not re.search(rf"`{name}[`(.]", MANUAL)] == []
