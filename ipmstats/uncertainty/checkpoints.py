"""Finished batches on disk, so that a run that is killed resumes where it stopped."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ipmstats.arrays import Array
from ipmstats.errors import StorageError, listing
from ipmstats.storage import damaged, digest, read_archive, write_archive
from ipmstats.uncertainty.batches import Batch, Incident

_REMEDY = "Delete it and run again: only its draws are made anew."


class ChangedRunError(StorageError):
    """The folder holds another run. ``differences`` names the parts of its identity that differ."""

    code = "changed-run"
    differences: Sequence[str] = ()


class Checkpoint:
    """A folder of batches. Each records all that decided it, the ``identity``, and is refused if that differs."""

    def __init__(self, directory: str | os.PathLike[str], name: str, identity: Mapping[str, object]) -> None:
        if not isinstance(directory, (str, os.PathLike)):
            raise StorageError(f"checkpoint: expected the path of a folder, not {directory!r}.")
        self._folder = Path(directory) / name
        self._identity = {key: digest(value) for key, value in identity.items()}
        # Written first, so that a folder that cannot be used is found before any work is done.
        heading = self._folder / "run.zip"
        if os.path.exists(heading):
            self._open(heading)
        else:
            write_archive(heading, {"identity": self._identity}, {}, overwrite=False)

    def read(self, draws: range) -> Batch | None:
        path = self._path(draws)
        if not path.exists():
            return None
        manifest, arrays = self._open(path)
        if manifest.get("draws") != [draws.start, draws.stop] or "values" not in arrays:
            raise damaged(path, _REMEDY)
        failures, notices = ([Incident(*each) for each in manifest[key]] for key in ("failures", "notices"))
        return Batch(arrays["values"], failures, notices)

    def write(self, draws: range, batch: Batch) -> None:
        manifest = {
            "identity": self._identity,
            "draws": [draws.start, draws.stop],
            "failures": batch.failures,
            "notices": batch.notices,
        }
        # If the file is there, a second process of this same run has just written the same numbers.
        write_archive(self._path(draws), manifest, {"values": batch.values}, overwrite=True)

    def _path(self, draws: range) -> Path:
        return self._folder / f"{draws.start:06d}-{draws.stop:06d}.zip"

    def _open(self, path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
        manifest, arrays = read_archive(path, _REMEDY)
        if not isinstance(manifest.get("identity"), dict):
            raise damaged(path, _REMEDY)
        if changed := [key for key, value in self._identity.items() if manifest["identity"].get(key) != value]:
            error = ChangedRunError(
                f"{self._folder}: this holds a run that differs in its {listing(changed)}, so it cannot be resumed. "
                "Nothing was overwritten. Use another folder, or delete this one."
            )
            error.differences = changed
            raise error
        return manifest, arrays
