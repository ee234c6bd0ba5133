"""Run a notebook and keep its output, or turn it into a page of the site."""

import base64
import os
from pathlib import Path

import nbclient
import nbformat

from manual.images import compressed
from manual.text import PANDAS_OPTIONS, wrapped

# A warning is shown once, and without the path of a temporary file that would otherwise start it.
_SETUP = f"""
import warnings, pandas
_shown = set()
def _format_warning(message, category, *place):
    text = category.__name__ + ": " + str(message) + "\\n\\n"
    return "" if text in _shown else _shown.add(text) or text
warnings.formatwarning = _format_warning
pandas.set_option{PANDAS_OPTIONS}
%config InlineBackend.print_figure_kwargs = dict(dpi=80, bbox_inches="tight")
"""


def run(path: Path, folder: Path) -> nbformat.NotebookNode:
    """Run the notebook in a folder. Only plain text and small figures are kept."""
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_SETUP))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(
        notebook, timeout=1200, record_timing=False, coalesce_streams=True, resources={"metadata": {"path": folder}}
    )
    client.execute(env=environment)
    del notebook.cells[0]
    notebook.metadata = nbformat.from_dict(metadata)
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        cell.execution_count = count
        cell.outputs = [output for output in cell.outputs if _is_shown(output)]
        for output in cell.outputs:
            _simplify(output, count)
    return notebook


def _is_shown(output: nbformat.NotebookNode) -> bool:
    """Whether there is anything to see, other than a progress bar."""
    data = output.get("data") or {"text/plain": output.get("text", "")}
    return bool(data.get("text/plain", "").strip()) and not any("widget" in kind for kind in data)


def _simplify(output: nbformat.NotebookNode, count: int) -> None:
    if "execution_count" in output:
        output.execution_count = count
    if "text" in output:
        output.text = wrapped(output.text)
        return
    png = output.data.get("image/png")
    output.data = {"text/plain": wrapped(output.data["text/plain"]).rstrip()}
    if png:
        output.data["image/png"] = base64.b64encode(compressed(base64.b64decode(png))).decode()


def as_markdown(path: Path) -> str:
    """Give the notebook's text, code and stored output as a page."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output.text}
            if png := data.get("image/png"):
                parts.append(f'<p><img alt="The figure that this code draws" src="data:image/png;base64,{png}"></p>')
            else:
                parts.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(parts)
