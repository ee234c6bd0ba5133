"""Trying a draft before it is written: fitting it, and setting its kernel against the census."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ipmstats.errors import IpmError, Notice, collect
from ipmstats.fitted.fitting import fit_model
from ipmstats.fitted.hindcast.run import hindcast
from ipmstats.fitted.model import FittedModel, Source
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe


@dataclass(frozen=True, eq=False)
class Trial:
    """error: why the draft cannot be run. gaps: the hindcast's findings over all years, which a draft should not have.
    warnings: the others that a run will give.
    """

    fitted: FittedModel | None = None
    error: IpmError | None = None
    gaps: Sequence[str] = ()
    warnings: Sequence[Notice] = ()


def try_draft(document: Mapping[str, Any], folder: Path) -> Trial:
    try:
        with collect() as notices:
            fitted = fit_model(Dependencies(describe(document)), Source(folder, {}, folder))
            _ = Scenario(fitted).demography().mean_kernel.growth_rate
    except IpmError as error:
        return Trial(error=error)
    gaps = [x for x in hindcast(fitted).warnings if "Closing the gap" in x]
    return Trial(fitted, None, gaps, [x for x in dict.fromkeys([*fitted.warnings, *notices]) if x.message not in gaps])
