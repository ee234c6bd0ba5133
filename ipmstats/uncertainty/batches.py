"""What a stretch of draws gives: a row of numbers for each, and an account of what went wrong."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import listing, warn

if TYPE_CHECKING:
    import pandas as pd

TOLERATED_SHARE = 0.05


class Incident(NamedTuple):
    """A failure or a warning in one draw. ``subject`` is the rate or the metric."""

    draw: int
    subject: str
    code: str
    message: str


@dataclass(frozen=True, eq=False)
class Batch:
    values: Array
    failures: list[Incident] = field(default_factory=list)
    notices: list[Incident] = field(default_factory=list)

    @classmethod
    def join(cls, batches: Sequence[Batch]) -> Batch:
        return cls(
            np.concatenate([batch.values for batch in batches]),
            [failure for batch in batches for failure in batch.failures],
            [notice for batch in batches for notice in batch.notices],
        )


def tally(incidents: Iterable[Incident], subject: str) -> pd.DataFrame:
    """The number of draws by subject and cause, with the message of the first."""
    import pandas as pd

    groups: dict[tuple[str, str], list[Incident]] = {}
    for incident in incidents:
        groups.setdefault((incident.subject, incident.code), []).append(incident)
    rows = [(*key, len({each.draw for each in group}), group[0].message) for key, group in groups.items()]
    return pd.DataFrame(rows, columns=[subject, "code", "count", "message"])


def warn_of_failures(failures: Sequence[Incident], count: int, what: str) -> None:
    failed = len({failure.draw for failure in failures})
    if failed > TOLERATED_SHARE * count:
        causes = tally(failures, "subject").groupby("code", sort=False)["count"].max()
        warn(
            "many-failures",
            f"{what} failed in {failed:,} of {count:,} draws ({listing(f'{c}: {n:,}' for c, n in causes.items())}). "
            "An interval describes only the others, and may be biased or too narrow. See .failures.",
        )
