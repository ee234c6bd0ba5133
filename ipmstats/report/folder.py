"""The folder that a report is written to."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ipmstats.errors import StorageError, collect, listing
from ipmstats.fitted.scenario import Scenario
from ipmstats.report.outcome import Outcome
from ipmstats.storage import written_whole
from ipmstats.uncertainty.checkpoints import ChangedRunError, Checkpoint
from ipmstats.uncertainty.saving import save

CHECKPOINTS, LEVELS = "checkpoints", "by-level"
_OURS = ("report.html", "results.json", "fit.ipm", "draws.ipm", "tables", "figures", CHECKPOINTS, LEVELS)


def claim_folder(folder: Path, scenario: Scenario, method: str | None, *, overwrite: bool) -> None:
    what_if = [scenario.what_if.saved_changes(), scenario.what_if.rate_factors]
    identity = scenario.fitted.identity(scenario.seed) | {"what-ifs": what_if, "source of draws": method}
    claim_for(folder, identity, overwrite=overwrite)


def claim_for(folder: Path, identity: Mapping[str, object], *, overwrite: bool) -> None:
    """Make sure that the folder is free, or holds an earlier part of this same run."""
    present = [folder / name for name in _OURS if os.path.lexists(folder / name)]
    ours = (folder / CHECKPOINTS / "results").is_dir()
    if present and not ours and present != [folder / CHECKPOINTS]:
        raise StorageError(
            f"{folder}: it has {listing(path.name for path in present)}, which no run here wrote. Use another folder."
        )
    try:
        for path in present if overwrite and ours else ():
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    except OSError as error:
        raise StorageError(
            f"{folder}: the old results cannot be removed ({error.strerror}). Use another folder."
        ) from None
    try:
        Checkpoint(folder / CHECKPOINTS, "results", identity)
    except ChangedRunError as error:
        raise StorageError(
            f"{folder}: this holds a run that differs in its {listing(error.differences)}, and nothing was "
            "overwritten. Use another folder, or replace that run with --overwrite (overwrite=True in Python).",
            code=error.code,
        ) from None


def write_report(folder: Path, outcome: Outcome, command: str | None = None, notes: Sequence[str] = ()) -> Path:
    from ipmstats.report.page import render
    from ipmstats.report.sections import page_of

    # The numbers are saved first, so that nothing about a picture can lose them.
    with collect():
        save(folder / "fit.ipm", outcome.scenario, None, overwrite=True)
        if outcome.draws:
            save(folder / "draws.ipm", outcome.draws.scenario, outcome.draws, overwrite=True)
    with written_whole(folder / "results.json") as file:
        file.write(json.dumps(outcome.to_json(), indent=1).encode())
    return write_page(folder, render(page_of(outcome, command, notes)))


def write_page(folder: Path, files: Iterable[tuple[str, bytes]]) -> Path:
    for name, content in files:
        with written_whole(folder / name) as file:
            file.write(content)
    return folder / "report.html"
