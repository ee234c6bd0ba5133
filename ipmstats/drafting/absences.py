"""What the values say of the individuals that have no record between two sightings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array
from ipmstats.drafting.evidence import correlation, group_effect, ranks
from ipmstats.drafting.histories import Histories

_FEWEST_RETURNS = 30
_SLIGHT = 0.35  # In SDs of two years' growth.


class Absences(NamedTuple):
    """grew_on: whether they come back as large as those that were seen throughout, as the overlooked would; False if
    they are clearly smaller, as the dormant are; None if that cannot be told.
    by_size, by_year: whether the chance of being absent depends on these.
    """

    grew_on: bool | None
    evidence: str
    by_size: bool
    by_year: bool


def study_absences(histories: Histories, sizes: Array, absent_next: Array) -> Absences:
    """``absent_next`` marks the rows whose individual has no record at the next census, and one later."""
    measured = ~np.isnan(sizes) & (histories.census >= 0)
    table = np.full((histories.individual.max() + 1, histories.census.max() + 3), np.nan)
    table[histories.individual[measured], histories.census[measured]] = (ranked := ranks(sizes))[measured]
    later = table[histories.individual, histories.census + 2]
    rows = measured & ~np.isnan(later)
    absent = np.where(rows, absent_next, np.nan)
    slope = correlation(ranked, absent)
    by_size, by_year = bool(slope.positive or slope.negative), group_effect(histories.census, absent, sizes) > 0
    counts = np.bincount(absent_next[rows], minlength=2)
    if counts.min() < _FEWEST_RETURNS:
        return Absences(None, "too few come back for their sizes to tell", by_size, by_year)
    design = np.column_stack([np.vander(ranked[rows], 3), absent_next[rows]])
    coefficients = np.linalg.lstsq(design, later[rows])[0]
    gap, margin = coefficients[-1] / np.std(later[rows] - design @ coefficients), 2 * np.sqrt((1 / counts).sum())
    evidence = f"they come back {abs(gap):.2f} SD {'smaller' if gap < 0 else 'larger'} than those seen throughout"
    grew_on = True if abs(gap) + margin < _SLIGHT else False if gap + margin < -_SLIGHT else None
    return Absences(grew_on, evidence, by_size, by_year)
