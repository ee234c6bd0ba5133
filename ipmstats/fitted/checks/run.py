"""Every check of a fitted model against its census, made once."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from ipmstats.errors import IpmError, Notice, collect
from ipmstats.fitted.model import FittedModel

_CHECKS: tuple[Callable[[FittedModel], None], ...] = ()


def census_warnings(fitted: FittedModel) -> list[Notice]:
    if "census warnings" not in fitted.memo:
        with collect() as notices:
            for check in _CHECKS if fitted.census else ():
                with contextlib.suppress(IpmError):  # Where there is no result to doubt, the metric will say why.
                    check(fitted)
        fitted.memo["census warnings"] = notices
    return list(fitted.memo["census warnings"])
