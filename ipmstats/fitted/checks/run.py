"""Every check of a fitted model against its census, made once."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from ipmstats.errors import IpmError, Notice, collect
from ipmstats.fitted.checks import (
    detection,
    dropped_years,
    group_effects,
    lost_individuals,
    odd_censuses,
    unequal_rows,
    unsurveyed_plots,
)
from ipmstats.fitted.hindcast import run as hindcast
from ipmstats.fitted.model import FittedModel

_CHECKS: tuple[Callable[[FittedModel], None], ...] = (
    detection.check,
    lost_individuals.check,
    unsurveyed_plots.check,
    odd_censuses.check,
    unequal_rows.check,
    group_effects.check,
    dropped_years.check,
    hindcast.check,
)


def census_warnings(fitted: FittedModel) -> list[Notice]:
    if fitted.what_if_of is not None:
        return census_warnings(fitted.what_if_of)
    if fitted.census is None:
        return list(fitted.saved_warnings)
    if "census warnings" not in fitted.memo:
        with collect() as notices:
            for check in _CHECKS:
                with contextlib.suppress(IpmError):  # Where there is no result to doubt, the metric will say why.
                    check(fitted)
        fitted.memo["census warnings"] = notices
    return list(fitted.memo["census warnings"])
