"""Whether plots that were left out of some censuses are taken as deaths, or as recruits without parents."""

from __future__ import annotations

from ipmstats.census.plot_surveys import survey_gaps
from ipmstats.errors import warn
from ipmstats.fitted.hindcast.observed import plot_columns
from ipmstats.fitted.model import FittedModel

_NOTICEABLE_SHARE = 0.01


def check(fitted: FittedModel) -> None:
    model = fitted.description
    for name, table in fitted.require_census().tables.items():
        spec = model.tables[name]
        if spec.layout == "transitions" or table.time is None:
            continue
        gaps = survey_gaps(table.columns, table.time, [spec.plot] if spec.plot else plot_columns(table))
        if gaps is None or gaps.share < _NOTICEABLE_SHARE:
            continue
        problem = f"{table.source}: some levels of '{gaps.column}' are empty at one census, and full at its neighbour"
        if gaps.taken_as_dead and spec.plot is None and (spec.dead is None or spec.lost == "dead"):
            warn(
                "unsurveyed-plots",
                f"{problem}. {gaps.taken_as_dead:,} individuals are taken as dead on that account. If those plots were "
                f'not surveyed, add plot = "{gaps.column}" to [data.{name}].',
            )
        for totals in (x.cells.spec for x in fitted.totals.values() if x.cells.spec.source == name):
            if not {gaps.column, *plot_columns(table)} & set(totals.by):
                warn(
                    "unsurveyed-plots",
                    f"{problem}, so the totals of one census are not of the same plots as those of the next. If those "
                    f'plots were not surveyed, add by = "{gaps.column}" to [{totals.place}].',
                )
