"""The methods of ``Fit`` of evolution."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class EvolutionMethods(FitCore):
    pass
