"""The methods of ``Fit`` in a varying environment."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class StochasticMethods(FitCore):
    pass
