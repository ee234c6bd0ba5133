"""The one kind of file that is written: a zip of ``manifest.json`` and NumPy arrays, with no pickle."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, StorageError

FORMAT = 1
MAX_BYTES = 4_000_000_000
_MANIFEST = "manifest.json"


@contextlib.contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which appears at the path whole or not at all."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            remedy = "the disk is full. Free some space and run again; what was written before is intact."
        else:
            remedy = f"this cannot be written ({error.strerror or error}). Choose another place."
        raise StorageError(f"{path}: {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_archive(path: Path, manifest: Mapping[str, Any], arrays: Mapping[str, Array], *, overwrite: bool) -> None:
    text = json.dumps(encode({"format": FORMAT, **manifest}), indent=1, allow_nan=False)
    if not overwrite and os.path.exists(path):
        raise StorageError(f"{path}: this exists already. Choose another name, or pass overwrite=True.")
    with written_whole(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def read_archive(
    path: Path, remedy: str, function: Callable[[str], Any] = str
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest and the arrays. ``function`` gives what stands for a Python function, from its place."""

    def decode(entry: dict[str, Any]) -> Any:
        if "$function" in entry:
            return function(entry["$function"])
        return float(entry["$number"]) if "$number" in entry else entry

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise LimitError(f"{path}: its contents are past the limit of {MAX_BYTES:,} bytes.")
            manifest = json.loads(archive.read(_MANIFEST), object_hook=decode)
            if manifest["format"] != FORMAT:
                raise StorageError(
                    f"{path}: this version of ipmstats reads format {FORMAT}, not {manifest['format']}. Upgrade it."
                )
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as entry:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(entry, allow_pickle=False)
            return manifest, arrays
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise StorageError(f"{path}: this cannot be read ({error.strerror}). Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError):
        raise damaged(path, remedy) from None


def damaged(path: Path, remedy: str) -> StorageError:
    return StorageError(f"{path}: this file is damaged, or was not written by ipmstats. {remedy}", code="damaged")


def encode(content: Any, place: str = "") -> Any:
    """Strict JSON: numbers that are not finite are spelt out, and a function leaves only its place."""
    if isinstance(content, (np.ndarray, np.generic)):
        content = content.tolist()
    if isinstance(content, Mapping):
        return {str(key): encode(value, f"{place}.{key}" if place else str(key)) for key, value in content.items()}
    if isinstance(content, (list, tuple)):
        return [encode(item, place) for item in content]
    if isinstance(content, float) and not math.isfinite(content):
        return {"$number": repr(content)}
    if callable(content):
        return {"$function": place}
    return content if content is None or isinstance(content, (str, int, float)) else str(content)


def digest(*parts: Any) -> str:
    """A hash of arrays and plain data."""
    hashed = hashlib.sha256()
    for part in parts:
        numeric = isinstance(part, np.ndarray) and part.dtype != object
        hashed.update(part.tobytes() if numeric else json.dumps(encode(part)).encode())
    return hashed.hexdigest()
