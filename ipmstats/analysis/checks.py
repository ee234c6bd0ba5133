"""Warnings about the kernels themselves."""

from __future__ import annotations

from ipmstats.analysis.demography import Demography


def check_kernels(demography: Demography) -> None:
    """Warn of anything about the kernels that would make the metrics misleading."""
