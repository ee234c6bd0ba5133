"""What an interval covers, in words."""

from __future__ import annotations

from ipmstats.fitted.model import FittedModel


def covers(fitted: FittedModel, how: str, *, years: bool = False) -> str:
    """What an interval covers, and what it does not."""
    if years:
        return (
            f"Covers which years were observed as well as which individuals ({how}), taking years as independent. "
            "It is about the process behind the years, and not about any one of them."
        )
    count = len(fitted.vital.years)
    held = f"The {count} observed years are held fixed" if count > 1 else "The period of the census is held fixed"
    return f"Covers the sampling of individuals ({how}). {held}, so it does not cover other years."
