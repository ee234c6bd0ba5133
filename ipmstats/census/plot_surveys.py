"""Plots that were left out of some censuses, as when one is added, given up or skipped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipmstats.arrays import Array

_FEWEST = 10  # Individuals in a plot, for its being empty at the census before or after to need a reason.
_CHANCE = 1e-4  # That all of them died.


class SurveyGaps(NamedTuple):
    """column: that of the plots. share: of all rows, those in a plot that is empty at the census before or after.
    taken_as_dead: the individuals that are counted as deaths when their whole plot has no rows.
    """

    column: str
    share: float
    taken_as_dead: int


def survey_gaps(columns: Mapping[str, Array], time: str, plots: Iterable[str]) -> SurveyGaps | None:
    """For a table of histories. Of several columns of plots, a finer one must account for far more than a coarser."""
    fates, found = columns["survived"], None
    mortality = float(np.mean(fates[~np.isnan(fates)] == 0)) if (fates == 1).any() else 1.0
    for name in sorted((x for x in plots if not pd.isna(columns[x]).any()), key=lambda x: len(pd.unique(columns[x]))):
        cells = pd.DataFrame({"rows": 1, "deaths": fates == 0}).groupby([columns[time], columns[name]]).sum()
        rows, deaths = (cells[key].unstack(fill_value=0).to_numpy() for key in ("rows", "deaths"))
        gone = (rows[1:] == 0) & (rows[:-1] >= _FEWEST) & ((deaths[:-1] == 0) | (mortality ** deaths[:-1] < _CHANCE))
        come = (rows[:-1] == 0) & (rows[1:] >= _FEWEST)
        share = float((rows[:-1][gone].sum() + rows[1:][come].sum()) / rows.sum())
        if share > (1.5 * found.share if found else 0):
            found = SurveyGaps(name, share, int(deaths[:-1][gone].sum()))
    return found
