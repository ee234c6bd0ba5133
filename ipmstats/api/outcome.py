"""The results of one run, gathered for a report or for the command line."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ipmstats.api.draws import Draws
from ipmstats.api.metrics import MetricLike
from ipmstats.errors import collect, repeat
from ipmstats.report.outcome import Outcome
from ipmstats.results import unwrap

if TYPE_CHECKING:
    from ipmstats.api.fit import Fit


def outcome_of(fit: Fit, draws: Draws | None, metrics: Sequence[MetricLike], **options: Any) -> Outcome:
    """``options`` are those of ``Draws.evaluate``. The fit's own seed sets the years."""
    with collect(forward=True) as notices:
        repeat([*fit.warnings, *(draws.warnings if draws else ())])
        intervals = draws.evaluate(*metrics, **options) if draws else None
        table = (intervals or fit.evaluate(*metrics)).summary()
        ess = fit.ess() if table.index.str.match(r"ess\b").any() else None
    return Outcome(unwrap(fit), table, unwrap(draws) if draws else None, intervals, ess, tuple(notices))
