"""MkDocs hooks, which add the pages that are made from other files, and render equations."""

import html
import inspect
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

sys.path.insert(0, str(Path(__file__).parents[1]))  # MkDocs loads this file by its path.

import ipmstats
from manual import NOTEBOOKS, ROOT, indexes, model_keys, notebooks

# Each page of docstrings, with the modules whose public names it takes. The first page that fits has the name.
_DOCSTRINGS = {
    "Models and fits": ("api.model", "api.fit", "api.levels", "api.saving", "api.metrics", "results"),
    "Censuses and rates": ("census", "rates", "fitted", "api.comparison", "api.whole_models", "datasets"),
    "Draws and intervals": ("api.draws", "uncertainty"),
    "Varying years": ("analysis.stochastic",),
    "Evolution": ("analysis.evolution",),
    "One kernel": ("analysis",),
    "Errors": ("",),
}


def docstring_pages() -> dict[str, str]:
    pages = {title: f"# {title}\n\n" for title in _DOCSTRINGS}
    public = [getattr(ipmstats, name) for name in ipmstats.__all__ if name != "datasets"]
    public += [getattr(ipmstats.datasets, name) for name in ipmstats.datasets.__all__]
    for each in sorted(public, key=lambda each: (not inspect.isclass(each), each.__name__ not in ("Model", "Fit"))):
        module = each.__module__.removeprefix("ipmstats.")
        title = next(title for title, modules in _DOCSTRINGS.items() if module.startswith(modules))
        pages[title] += f"::: {each.__module__}.{each.__name__}\n"
        pages[title] += f"    options: {{heading: {'datasets.' * (module == 'datasets')}{each.__name__}}}\n\n"
    return {f"reference/{title.lower().replace(' ', '-')}.md": text for title, text in pages.items()}


def notebook_pages() -> dict[str, str]:
    return {f"notebooks/{path.stem}.md": notebooks.as_markdown(path) for path in NOTEBOOKS}


def on_config(config: MkDocsConfig) -> None:
    tabs = {title: pages for tab in config.nav for title, pages in tab.items()}
    tabs["Notebooks"].extend(notebook_pages())
    next(entry for entry in tabs["Reference"] if "Docstrings" in entry)["Docstrings"].extend(docstring_pages())


def on_files(files: Files, config: MkDocsConfig) -> None:
    made = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "]("),
        "reference/keys.md": indexes.keys_page(model_keys.accepted()),
        "reference/warnings.md": indexes.warnings_page(),
    }
    for path, text in (made | docstring_pages() | notebook_pages()).items():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Indent nested lists as MkDocs needs, and point links to notebooks at their pages, one folder nearer."""
    markdown = re.sub(r"^ {2,3}(?=- )", "    ", markdown, flags=re.M)
    return re.sub(r"\]\((?:\.\./)?((?:\.\./)*notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Turn TeX into MathML, which browsers draw with no script. Unescape the bars in tables, as GitHub does."""

    def equation(found: re.Match[str]) -> str:
        tex = html.unescape(found[3]).replace("'", "′")  # As a superscript, most fonts put a prime too high.
        mathml = convert(tex.replace(r"\arg", r"\operatorname{arg}"), display="block" if found[2] == "[" else "inline")
        if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
            raise ValueError(f"The site cannot draw {unknown[1]} in the equation {tex}. Write it another way.")
        return found[1] + mathml

    content = re.sub(r'(class="arithmatex">)\\([\[(])(.*?)\\[])](?=</)', equation, content, flags=re.S)
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)
