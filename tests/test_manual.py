"""The README, the manual and the notebooks say what the package does."""

import ast
import re
import tomllib

import nbformat
import pytest

import ipmstats as ipm
from ipmstats.analysis.metrics.registry import built_in
from ipmstats.model.keys import Section
from ipmstats.model.operations import FUNCTIONS
from manual import NOTEBOOKS, PAGES, ROOT, examples, indexes, model_keys, notebooks

MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\b[^\n]*\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def prepare(code, request, monkeypatch):
    """Set up what the code needs."""
    if "fetch(" in code:  # The files are there already, so nothing is downloaded.
        monkeypatch.setenv("IPMSTATS_DATA", str(request.getfixturevalue("data_dir")))
    if "arviz" in code or "pymc" in code:
        pytest.importorskip("pymc", reason="needs the bayes extra")


@pytest.mark.parametrize("page", [page for page in PAGES if examples.has_examples(page)], ids=name)
def test_the_examples_run_and_print_what_the_page_shows(page, request, monkeypatch, tmp_path):
    prepare("\n".join(blocks(page, "python")), request, monkeypatch)
    stored, fresh = page.read_text(encoding="utf-8"), examples.run(page, tmp_path).text
    if not examples.agree(stored, fresh):
        assert stored == fresh, f"The output has changed. Run: python3 run.py refresh {name(page)}"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebooks_run_and_keep_their_figures(path, request, monkeypatch, tmp_path):
    def figures(notebook):
        return [sum("image/png" in each.get("data", ()) for each in cell.get("outputs", ())) for cell in notebook.cells]

    stored = nbformat.read(path, as_version=4)
    code = "\n".join(cell.source for cell in stored.cells if cell.cell_type == "code")
    prepare(code, request, monkeypatch)
    fresh = notebooks.run(path, tmp_path)
    assert any(figures(fresh))
    assert figures(stored) == figures(fresh), f"Run: python3 run.py refresh {name(path)}"
    assert path.stat().st_size < 400_000
    assert not re.search(r"(?<![\w/+])/(tmp|home|work|root|Users)/", path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_toml_parses_and_links_lead_somewhere(page):
    for block in blocks(page, "toml"):
        tomllib.loads(block)
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_warning_metric_and_function_is_in_the_manual():
    codes = set()
    for source in (ROOT / "ipmstats").rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in ("warn", "report"):
                codes |= {first.value for first in node.args[:1] if isinstance(first, ast.Constant)}
    assert len(codes) > 50
    assert codes - {code for code, _ in indexes.warning_rows()} == set()
    assert [name for name in (*built_in(), *FUNCTIONS) if not re.search(rf"`{name}[`(.]", MANUAL)] == []


def test_every_key_is_in_the_manual():
    keys = model_keys.accepted()
    assert [(section, key) for section in keys for key in keys[section] if not indexes.place_of(section, key)] == []
    assert indexes.place_of("rates", "colour") is None
    assert [row for row in indexes.keys_page(keys).splitlines() if "|  |" in row] == []


def test_the_index_has_every_key_that_the_examples_meet(monkeypatch):
    """The index reads the source. Here the reader itself says what it allows."""
    met, start = set(), Section.__init__

    def record(self, place, content, allowed=None):
        if not place.endswith(".bounds"):  # Those keys are the user's parameters.
            met.update((place.partition(".")[0], key) for key in allowed or ())
        start(self, place, content, allowed)

    monkeypatch.setattr(Section, "__init__", record)
    for path in (ROOT / "datasets").glob("*.toml"):
        if path.stem != "registry":
            ipm.Model.from_file(path)
    assert len(met) > 100
    assert met - {(section, key) for section, keys in model_keys.accepted().items() for key in keys} == set()


def test_a_page_gets_its_output_and_its_figure(tmp_path):
    page = tmp_path / "page.md"
    code = "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint(open('a.toml').read(), 6 * 7)"
    page.write_text(
        f'```toml title="a.toml"\nx = 1\n```\n\n```python\n{code}\n```\n\n```text\nold\n```\n\n![](a.png)\n'
    )
    fresh = examples.run(page, tmp_path)
    assert fresh.text == page.read_text().replace("old", "x = 1\n 42")
    assert fresh.figures[tmp_path.resolve() / "a.png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("fresh", "same"),
    [
        ("λ is  0.9879, of 1,693", True),
        ("λ is 0.9978, of 1,693", False),
        ("R0 is 0.9878, of 1,693", False),
        ("λ is , of", False),
    ],
)
def test_stale_output_is_told_from_rounding(fresh, same):
    assert examples.agree("λ is 0.9878, of 1,693", fresh) == same
