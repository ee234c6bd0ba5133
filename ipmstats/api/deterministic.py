"""The methods of ``Fit`` in a constant environment."""

from __future__ import annotations

from ipmstats.api.core import FitCore


class DeterministicMethods(FitCore):
    pass
