"""The example models that ship with the package, and public field data that can be downloaded."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from ipmstats.errors import DataError, listing, suggest, warn

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["available", "example", "fetch", "padrino"]

_HOST = "https://raw.githubusercontent.com"
_PACKAGE = Path(__file__).parent
# A wheel has the folder inside the package; a checkout has it beside.
_FOLDER = _PACKAGE / "_datasets" if (_PACKAGE / "_datasets").is_dir() else _PACKAGE.parent / "datasets"


def _registry() -> dict[str, Any]:
    return tomllib.loads((_FOLDER / "registry.toml").read_text(encoding="utf-8"))


def example(name: str) -> Path:
    """Give the path of an example model file that ships with the package.

    Parameters
    ----------
    name : str
        The example's name; an unknown one lists the choices. "perennial" has a simulated census beside it. The
        examples that are fitted to field data need the folder that ``fetch`` gives.

    Returns
    -------
    pathlib.Path
        The path of the model file.

    Raises
    ------
    DataError
        If there is no such example.

    Examples
    --------
    >>> fit = ipm.Model.from_file(ipm.datasets.example("perennial")).fit()
    """
    examples = {path.stem: path for path in sorted(_FOLDER.glob("*.toml")) if path.stem != "registry"}
    if name not in examples:
        raise DataError(f"There is no example model '{name}'. {suggest(name, examples, 'examples')}")
    return examples[name]


def available() -> pd.DataFrame:
    """List the public data sets that ``fetch`` can download.

    Returns
    -------
    pandas.DataFrame
        A row for each data set, indexed by its name, with the columns ``about``, ``credit`` and ``terms``.
    """
    import pandas as pd

    return pd.DataFrame.from_dict(_registry(), orient="index")[["about", "credit", "terms"]].rename_axis("name")


def padrino(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """List the published models of the PADRINO database, which ``Model.from_padrino`` translates.

    Parameters
    ----------
    folder : str or path
        The folder or workbook of the database's tables, or the one that ``fetch("padrino")`` gives.

    Returns
    -------
    pandas.DataFrame
        A row for each model, indexed by its id. It has ``species``, ``levels`` (a list of the labels of its parameter
        sets), and each column of the database's metadata, such as ``kingdom``, ``lat`` and ``apa_citation``.

    Examples
    --------
    >>> models = ipm.datasets.padrino(ipm.datasets.fetch("padrino"))
    >>> animals = models.index[models["kingdom"] == "Animalia"]
    """
    from ipmstats.padrino.catalogue import catalogue
    from ipmstats.padrino.tables import Database

    return catalogue(Database(folder))


def fetch(name: str, *, data_dir: str | os.PathLike[str] | None = None, mirror: str | None = None) -> Path:
    """Download a public data set unless it is already there, and check each SHA-256 that is on record.

    Parameters
    ----------
    name : str
        The name of a data set that ``available`` lists.
    data_dir : str or path, optional
        The folder of data sets; by default the environment variable IPMSTATS_DATA, or else the user's cache.
    mirror : str, optional
        A base URL to download from in place of https://raw.githubusercontent.com.

    Returns
    -------
    pathlib.Path
        The folder of data sets, to pass as a model's ``data_dir``. The files are in its subfolder ``name``.

    Raises
    ------
    DataError
        If there is no such data set, a file cannot be downloaded, or a file's checksum is wrong.

    Examples
    --------
    >>> folder = ipm.datasets.fetch("lathyrus")
    >>> model = ipm.Model.from_file(ipm.datasets.example("lathyrus"), data_dir=folder)
    """
    import pooch

    registry = _registry()
    if name not in registry:
        raise DataError(f"There is no data set '{name}'. {suggest(name, registry, 'data sets')}")
    entry = registry[name]
    root = Path(os.path.expanduser(data_dir or os.environ.get("IPMSTATS_DATA") or pooch.os_cache("ipmstats")))
    unchecked = []
    for file in entry["files"]:
        target = root / name / Path(file["path"]).name
        url = f"{(mirror or _HOST).rstrip('/')}/{entry['repository']}/{entry['commit']}/{quote(file['path'])}"
        checksum = file.get("sha256")
        if target.is_file():
            if checksum and pooch.file_hash(str(target)) != checksum:
                raise DataError(
                    f"{target} is not the published file: its checksum differs. Move it away and fetch again."
                )
            continue
        try:
            pooch.retrieve(url, checksum and f"sha256:{checksum}", target.name, target.parent)
        except (OSError, ValueError) as error:
            reason = type(error).__name__
            if str(error).startswith("SHA256 hash of downloaded file"):  # pooch has no exception of its own for it.
                reason = "its checksum is wrong"
            elif (response := getattr(error, "response", None)) is not None:
                reason = f"the server answered {response.status_code}"
            raise DataError(
                f"{target.name} could not be downloaded ({reason}). Get it from {url} by other means, and save it as "
                f"{target}."
            ) from None
        if not checksum:
            unchecked.append(target.name)
    if unchecked:
        warn(
            "no-checksum",
            f"No checksum is on record for {listing(unchecked)}. They were asked for at commit {entry['commit']} of "
            f"{entry['repository']}, and what came has not been checked.",
        )
    return root
