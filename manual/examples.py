"""Run the examples of a page, and put their output and figures in it.

A page runs from top to bottom in one folder, which starts with a copy of ``datasets/``.

- A ``python`` block is run. A ``text`` block straight after it gets what it printed, and an image straight after
  either gets the figure that it drew.
- In a ``console`` block, the line ``$ ipmstats ...`` is run, and the rest of the block gets what it printed.
  A comment ``<!-- show: PATTERN -->`` before the block keeps only the paragraphs that match the pattern.
- A block headed ``toml title="NAME"`` is written to that file.
"""

import contextlib
import io
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from manual import ROOT
from manual.images import compressed
from manual.text import PANDAS_OPTIONS, WIDTH, wrapped

_LINES = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^(?:<!-- show: (?P<show>.*) -->\n+)?```console\n\$ (?P<command>.*)\n(?P<transcript>{_LINES})```"
    rf'|^```toml title="(?P<file>.*)"\n(?P<content>{_LINES})```'
    rf"|^```python\n(?P<code>{_LINES})```(?:\s*</details>)?(?:\n\n```text\n(?P<printed>{_LINES})```)?"
    r"(?:\n\n!\[.*\]\((?P<figure>.*\.png)\))?",
    re.M,
)
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Refreshed:
    """A page's text with fresh output, and its figures as PNG by the paths where they belong."""

    text: str
    figures: dict[Path, bytes]


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text(encoding="utf-8")))


def run(page: Path, folder: Path) -> Refreshed:
    """Run the page's examples in an empty folder. The page itself is not changed."""
    text, figures, names = page.read_text(encoding="utf-8"), {}, {"__name__": "__main__"}
    shutil.copytree(ROOT / "datasets", folder / "datasets")

    def with_output(example: re.Match[str], group: str, output: str) -> str:
        return text[example.start() : example.start(group)] + output + text[example.end(group) : example.end()]

    def refreshed(example: re.Match[str]) -> str:
        if example["command"]:
            return with_output(example, "transcript", _excerpt(_run_command(example["command"]), example["show"]))
        if example["file"]:
            Path(example["file"]).write_text(example["content"], encoding="utf-8")
            return example[0]
        plt.close("all")
        lines_before = "\n" * text.count("\n", 0, example.start("code"))  # So a traceback names the page's line.
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_before + example["code"], str(page), "exec"), names)
        if example["figure"]:
            figures[(page.parent / example["figure"]).resolve()] = _current_figure(example["figure"])
        return (
            example[0] if example["printed"] is None else with_output(example, "printed", wrapped(printed.getvalue()))
        )

    with contextlib.chdir(folder), warnings.catch_warnings(), plt.rc_context(), pd.option_context(*PANDAS_OPTIONS):
        fresh = _EXAMPLE.sub(refreshed, text)
    plt.close("all")
    return Refreshed(fresh, figures)


def agree(stored: str, fresh: str) -> bool:
    """Whether two texts have the same words, and numbers that differ no more than between two computers."""
    words = [_NUMBER.sub(" ", text).split() for text in (stored, fresh)]
    old, new = ([float(number.replace(",", "")) for number in _NUMBER.findall(text)] for text in (stored, fresh))
    return (
        words[0] == words[1]
        and len(old) == len(new)
        and all(math.isclose(a, b, rel_tol=1e-3, abs_tol=2e-3) for a, b in zip(old, new, strict=True))
    )


def _run_command(command: str) -> str:
    program, *arguments = shlex.split(command)
    if program != "ipmstats":
        raise ValueError(f"A console block runs only ipmstats. Put '{command}' in an sh block.")
    done = subprocess.run(
        [sys.executable, "-u", "-X", "utf8", "-m", program, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=os.environ | {"COLUMNS": str(WIDTH)},
    )
    if done.returncode:
        raise RuntimeError(f"'{command}' failed:\n{done.stdout}")
    return done.stdout


def _excerpt(output: str, pattern: str | None) -> str:
    """Keep the paragraphs that match, with an ellipsis where others lie between them."""
    paragraphs = re.split(r"\n\s*\n", output)
    kept = [k for k, each in enumerate(paragraphs) if re.search(pattern or "", each, re.M)]
    if not kept:
        raise ValueError(f"No paragraph matches '{pattern}' in:\n{output}")
    return wrapped("\n\n".join("...\n\n" * (k > kept[0] and k - 1 not in kept) + paragraphs[k] for k in kept))


def _current_figure(name: str) -> bytes:
    if not plt.get_fignums():
        raise ValueError(f"The code before {name} draws no figure.")
    png = io.BytesIO()
    plt.gcf().savefig(png, format="png", dpi=110, bbox_inches="tight")
    return compressed(png.getvalue())
