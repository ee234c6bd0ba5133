"""The libraries of the ``bayes`` extra, which are imported only when needed."""

from __future__ import annotations

import importlib
import warnings
from typing import Any

from ipmstats.errors import IpmError


def library(name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(name)
    except ImportError as error:
        raise IpmError(
            f"This needs PyMC and ArviZ ({error}). Install them with: pip install 'ipmstats[bayes]', "
            "or in a clone: pip install '.[bayes]'",
            code="missing-extra",
        ) from None
