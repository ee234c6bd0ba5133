"""All that the values of a census say, found in the order in which each part needs the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ipmstats.drafting.choices import Choice, Choices
from ipmstats.drafting.columns import Column
from ipmstats.drafting.groups import find_species, plot_candidates
from ipmstats.drafting.intervals import OwnIntervals, find_own_intervals
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.recruits import Recruits, find_recruits
from ipmstats.drafting.reproduction import Reproduction, find_reproduction
from ipmstats.drafting.size import Size, find_size
from ipmstats.drafting.survival import Survival, find_survival
from ipmstats.model.tables import TableSpec


@dataclass(frozen=True, eq=False)
class Findings:
    layout: Layout
    size: Size
    survival: Survival
    recruits: Recruits
    reproduction: Reproduction
    plots: Sequence[Column]
    species: Choice
    intervals: OwnIntervals | None

    def species_counts(self) -> pd.Series:
        """The records of each species, most first."""
        return pd.Series(self.layout.columns[self.species.value].values[self.size.known]).value_counts()


def find_roles(layout: Layout, spec: TableSpec, choices: Choices) -> Findings | None:
    """None if the layout or the size is not known even as a candidate. A question then says so."""
    size = find_size(layout, choices) if layout.kind.value else None
    if size is None:
        return None
    plots = plot_candidates(layout, size)
    survival = find_survival(layout, size, plots, choices)
    recruits = find_recruits(layout, size, survival, choices)
    reproduction = find_reproduction(layout, size, survival, recruits, choices)
    species = find_species(layout, size, survival.survived, choices)
    plots = [plot for plot in plots if plot.name != species.value]
    # Stages and fatal flowering cannot be followed through an interval of several years. A run then warns.
    simple = survival.dormancy is None and not reproduction.fatal and spec.interval is None
    intervals = find_own_intervals(layout, spec) if simple else None
    return Findings(layout, size, survival, recruits, reproduction, plots, species, intervals)
