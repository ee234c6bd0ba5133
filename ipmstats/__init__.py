"""Integral projection models, from a field census to growth rates and strategies with intervals.

Only the names in ``__all__`` are public. Each is imported when first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from ipmstats.errors import (
    AnalysisError,
    DataError,
    FitError,
    IpmError,
    IpmWarning,
    LimitError,
    ModelError,
    Notice,
    StorageError,
)
from ipmstats.version import __version__ as __version__

if TYPE_CHECKING:
    from ipmstats import datasets
    from ipmstats.analysis.deterministic.kernel import Kernel, KernelPart
    from ipmstats.analysis.deterministic.life_history import LifeHistory
    from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre
    from ipmstats.analysis.deterministic.projection import Equilibrium, Projection
    from ipmstats.analysis.deterministic.what_if import Solution, Sweep
    from ipmstats.analysis.eviction import Eviction
    from ipmstats.analysis.evolution.landscapes import EssByYear, Invasibility, Landscape
    from ipmstats.analysis.evolution.locus import OneLocus
    from ipmstats.analysis.evolution.results import ConfidenceRegion, Ess
    from ipmstats.analysis.stochastic.counts import CountGrowth, growth_from_age_ratio, growth_from_counts
    from ipmstats.analysis.stochastic.fluctuations import Fluctuations
    from ipmstats.analysis.stochastic.forecast import Extinction, Forecast
    from ipmstats.analysis.stochastic.long_run import Approximation, LongRun, StochasticLtre
    from ipmstats.api.comparison import RateComparison
    from ipmstats.api.draws import Draws, Posterior
    from ipmstats.api.fit import Fit
    from ipmstats.api.levels import Levels
    from ipmstats.api.metrics import Metrics
    from ipmstats.api.model import Model
    from ipmstats.api.saving import load
    from ipmstats.api.whole_models import compare_models
    from ipmstats.census.results import Census, Table
    from ipmstats.fitted.audit import Audit
    from ipmstats.rates.results import EstimateFit, RateFit
    from ipmstats.rates.summary import RateSummary
    from ipmstats.results import Estimate
    from ipmstats.uncertainty.intervals import Intervals

_HOMES = {
    "analysis.deterministic.kernel": ("Kernel", "KernelPart"),
    "analysis.deterministic.life_history": ("LifeHistory",),
    "analysis.deterministic.ltre": ("Ltre", "YearLtre"),
    "analysis.deterministic.projection": ("Equilibrium", "Projection"),
    "analysis.deterministic.what_if": ("Solution", "Sweep"),
    "analysis.eviction": ("Eviction",),
    "analysis.evolution.landscapes": ("EssByYear", "Invasibility", "Landscape"),
    "analysis.evolution.locus": ("OneLocus",),
    "analysis.evolution.results": ("ConfidenceRegion", "Ess"),
    "analysis.stochastic.counts": ("CountGrowth", "growth_from_age_ratio", "growth_from_counts"),
    "analysis.stochastic.fluctuations": ("Fluctuations",),
    "analysis.stochastic.forecast": ("Extinction", "Forecast"),
    "analysis.stochastic.long_run": ("Approximation", "LongRun", "StochasticLtre"),
    "api.comparison": ("RateComparison",),
    "api.draws": ("Draws", "Posterior"),
    "api.fit": ("Fit",),
    "api.levels": ("Levels",),
    "api.metrics": ("Metrics",),
    "api.model": ("Model",),
    "api.saving": ("load",),
    "api.whole_models": ("compare_models",),
    "census.results": ("Census", "Table"),
    "fitted.audit": ("Audit",),
    "rates.results": ("EstimateFit", "RateFit"),
    "rates.summary": ("RateSummary",),
    "results": ("Estimate",),
    "uncertainty.intervals": ("Intervals",),
}

__all__ = [
    "AnalysisError",
    "Approximation",
    "Audit",
    "Census",
    "ConfidenceRegion",
    "CountGrowth",
    "DataError",
    "Draws",
    "Equilibrium",
    "Ess",
    "EssByYear",
    "Estimate",
    "EstimateFit",
    "Eviction",
    "Extinction",
    "Fit",
    "FitError",
    "Fluctuations",
    "Forecast",
    "Intervals",
    "Invasibility",
    "IpmError",
    "IpmWarning",
    "Kernel",
    "KernelPart",
    "Landscape",
    "Levels",
    "LifeHistory",
    "LimitError",
    "LongRun",
    "Ltre",
    "Metrics",
    "Model",
    "ModelError",
    "Notice",
    "OneLocus",
    "Posterior",
    "Projection",
    "RateComparison",
    "RateFit",
    "RateSummary",
    "Solution",
    "StochasticLtre",
    "StorageError",
    "Sweep",
    "Table",
    "YearLtre",
    "compare_models",
    "datasets",
    "growth_from_age_ratio",
    "growth_from_counts",
    "load",
]


def __getattr__(name: str) -> object:
    if name == "datasets":
        return importlib.import_module("ipmstats.datasets")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"ipmstats.{module}"), name)
    raise AttributeError(f"module 'ipmstats' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
