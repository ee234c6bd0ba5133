"""The methods of ``Fit`` that compare and audit."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class ComparingMethods(FitCore):
    pass
