"""The methods of ``Fit`` that simulate individuals."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class IndividualsMethods(FitCore):
    pass
