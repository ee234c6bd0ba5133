"""The example models that ship with the package, and public field data that can be downloaded."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from ipmstats.errors import DataError, suggest

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["available", "example", "fetch"]

_HOST = "https://raw.githubusercontent.com"
_PACKAGE = Path(__file__).parent
# A wheel has the folder inside the package; a checkout has it beside.
_FOLDER = _PACKAGE / "_datasets" if (_PACKAGE / "_datasets").is_dir() else _PACKAGE.parent / "datasets"


def _registry() -> dict[str, Any]:
    return tomllib.loads((_FOLDER / "registry.toml").read_text(encoding="utf-8"))


def example(name: str) -> Path:
    """The path of an example model file. "perennial" has a simulated census beside it, and the others use ``fetch``."""
    examples = {path.stem: path for path in sorted(_FOLDER.glob("*.toml")) if path.stem != "registry"}
    if name not in examples:
        raise DataError(f"There is no example model '{name}'. {suggest(name, examples, 'examples')}")
    return examples[name]


def available() -> pd.DataFrame:
    """The public data sets, with their credit and terms."""
    import pandas as pd

    return pd.DataFrame.from_dict(_registry(), orient="index")[["about", "credit", "terms"]].rename_axis("name")


def fetch(name: str, *, data_dir: str | os.PathLike[str] | None = None, mirror: str | None = None) -> Path:
    """Download a public data set unless it is already there, and give the folder of data files.

    The folder is ``data_dir``, the environment variable IPMSTATS_DATA, or the user's cache.
    ``mirror`` replaces the host.
    """
    import pooch

    registry = _registry()
    if name not in registry:
        raise DataError(f"There is no data set '{name}'. {suggest(name, registry, 'data sets')}")
    entry, root = registry[name], Path(data_dir or os.environ.get("IPMSTATS_DATA") or pooch.os_cache("ipmstats"))
    for file in entry["files"]:
        target = root / name / Path(file["path"]).name
        url = f"{(mirror or _HOST).rstrip('/')}/{entry['repository']}/{entry['commit']}/{quote(file['path'])}"
        if target.is_file():
            if pooch.file_hash(str(target)) != file["sha256"]:
                raise DataError(
                    f"{target} is not the published file: its checksum differs. Move it away and fetch again."
                )
            continue
        try:
            pooch.retrieve(url, f"sha256:{file['sha256']}", target.name, target.parent)
        except (OSError, ValueError) as error:
            reason = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
            raise DataError(
                f"{target.name} could not be downloaded ({reason}). Get it from {url} by other means, and save it as "
                f"{target}."
            ) from None
    return root
