"""A long benchmark's results, kept as lines of JSON so that it can resume."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def read_records(out: Path) -> list[Record]:
    """A line that a kill cut short is skipped."""
    lines = out.read_text().splitlines() if out.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]


def add_records(out: Path, run: Callable[..., Record], work: Sequence[tuple[Any, ...]], jobs: int) -> None:
    """Call ``run`` with each tuple of arguments, and save each result as it comes."""
    with ProcessPoolExecutor(jobs) as pool:  # It starts no process until it is given work.
        for record in (pool.map if jobs > 1 else map)(run, *zip(*work, strict=True)) if work else ():
            with out.open("a") as file:
                file.write("\n" + json.dumps(record))
