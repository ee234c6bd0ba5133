"""Make the outputs and figures of the manual again: python3 run.py refresh [PAGE or NOTEBOOK ...]."""

import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import nbformat

from ipmstats import IpmWarning
from manual import NOTEBOOKS, PAGES, examples, notebooks


def shows_output(page: Path) -> bool:
    return bool(re.search(r"^```console|^```\n\n```text|\]\(.*\.png\)", page.read_text(encoding="utf-8"), re.M))


def refresh(path: Path, folder: Path) -> None:
    if path.suffix == ".ipynb":
        nbformat.write(notebooks.run(path, folder), path)
        return
    fresh = examples.run(path, folder)
    path.write_text(fresh.text, encoding="utf-8")
    for figure, png in fresh.figures.items():
        figure.write_bytes(png)


def main(names: list[str]) -> None:
    known = [*PAGES, *NOTEBOOKS]
    paths = [Path(name).resolve() for name in names] or [*filter(shows_output, PAGES), *NOTEBOOKS]
    if unknown := [path for path in paths if path not in known]:
        sys.exit(f"{unknown[0]} is not a page or a notebook of the manual. Name one such as docs/tutorial.md.")
    if field_data := os.environ.get("IPMSTATS_TEST_DATA"):
        os.environ.setdefault("IPMSTATS_DATA", str(Path(field_data).resolve()))
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", IpmWarning)
    for path in paths:
        print(f"Running {path.name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            refresh(path, Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
