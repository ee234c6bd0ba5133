"""The public ``load``."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from ipmstats.api.draws import Draws
from ipmstats.api.fit import Fit
from ipmstats.errors import StorageError, listing
from ipmstats.report.folder import LEVELS
from ipmstats.uncertainty import saving
from ipmstats.uncertainty.draw_set import DrawSet


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., object]] | None = None) -> Fit | Draws:
    """Open a saved fit or saved draws. No code is run.

    Any metric can be worked out without the census. What needs its rows, such as ``compare`` or BCa, is refused.

    Parameters
    ----------
    path : str or path
        A file that ``Fit.save`` or ``Draws.save`` wrote, or the folder of a report, or of one level in it.
    functions : dict, optional
        Any Python functions of the model again, by their place, such as "rates.seeds.value".

    Returns
    -------
    Fit or Draws
        Whichever was saved. A report's folder gives its draws, if it has any.

    Examples
    --------
    >>> fit.save("fit.ipm")
    >>> ipm.load("fit.ipm").evaluate("R0")
    """
    if levels := sorted(Path(path, LEVELS).glob("*/fit.ipm")):
        raise StorageError(f"{path}: this holds a run for each level. Load one of {listing(x.parent for x in levels)}.")
    saved = saving.load(path, functions or {})
    return Draws(Fit(saved.scenario), saved) if isinstance(saved, DrawSet) else Fit(saved)
