"""The methods of ``Fit`` that draw the parameters."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class DrawingMethods(FitCore):
    pass
