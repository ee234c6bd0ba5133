"""Integral projection models, from a field census to growth rates and strategies with intervals.

Only the names in ``__all__``, and what they return, are public. Each is imported when first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ipmstats import datasets
    from ipmstats.api.comparing import compare_models
    from ipmstats.api.fit import Fit
    from ipmstats.api.model import Model
    from ipmstats.api.saving import load

from ipmstats.errors import (
    AnalysisError,
    DataError,
    FitError,
    IpmError,
    IpmWarning,
    LimitError,
    ModelError,
    StorageError,
)

__version__ = "0.1.0"

_HOMES = {
    "growth_from_counts": "analysis.stochastic.counts",
    "compare_models": "api.comparing",
    "Fit": "api.fit",
    "Model": "api.model",
    "load": "api.saving",
}

__all__ = [
    "AnalysisError",
    "DataError",
    "Fit",
    "FitError",
    "IpmError",
    "IpmWarning",
    "LimitError",
    "Model",
    "ModelError",
    "StorageError",
    "compare_models",
    "datasets",
    "growth_from_counts",
    "load",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("ipmstats.datasets")
    if name in _HOMES:
        return getattr(importlib.import_module(f"ipmstats.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ipmstats' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
