"""Checks on whether a stochastic analysis applies to a model."""

from __future__ import annotations

from ipmstats.analysis.demography import Demography
from ipmstats.errors import AnalysisError, warn


def warn_if_constant(demography: Demography) -> bool:
    """Whether one kernel holds in all years. If so, the user is told."""
    if demography.constant:
        warn("constant-environment", "The environment does not vary, so this is the deterministic result.")
    return demography.constant


def require_unlimited(demography: Demography, result: str) -> None:
    """Refuse to give ``result``, which assumes unlimited growth, for a density-dependent population."""
    if demography.density_dependent:
        raise AnalysisError(
            f"{result} is for a population that grows or declines without limit, and density limits this one. "
            "Look at its 'population', or simulate it with a forecast.",
            code="density-dependent",
        )
