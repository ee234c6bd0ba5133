"""A simulated census of a scenario."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ipmstats.analysis.individuals.population import at_stable_structure, draw_years, newborn
from ipmstats.analysis.individuals.simulated_census import MAX_ROWS, survey
from ipmstats.analysis.individuals.simulator import Simulator
from ipmstats.arrays import level_label
from ipmstats.errors import LimitError, ModelError, collect
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.simulated_sightings import sighted
from ipmstats.model.keys import Section, as_integer

MAX_YEARS = 10_000


def simulate(
    scenario: Scenario,
    individuals: int,
    years: int | None,
    sequence: Sequence[object] | None,
    start: str,
    confined: bool,
    first_year: int,
    seed: int,
    detection: bool,
) -> pd.DataFrame:
    individuals, seed = as_integer(individuals, "individuals", least=1), as_integer(seed, "seed", least=0)
    start = Section("", {"start": start}).choice("start", ("stable", "recruits"))
    if sequence is not None and np.ndim(sequence) != 1:  # type: ignore[arg-type]
        raise ModelError(f"sequence: expected a list of year types, not {sequence!r}.")
    if sequence is not None and years not in (None, len(sequence)):
        raise ModelError("years: the sequence sets the number of years, so give only one of them.")
    years = as_integer(len(sequence) if sequence is not None else 10 if years is None else years, "years", least=1)
    if individuals > MAX_ROWS or years > MAX_YEARS:
        raise LimitError(f"The simulator's limits are {MAX_ROWS:,} individuals and {MAX_YEARS:,} years. Ask for fewer.")
    with collect():  # The kernel gives no more than the starting structure, so its warnings do not apply.
        demography = scenario.demography()
    if sequence is None:
        conditions, rows = draw_years(demography, years, 1, seed)
        conditions = conditions.take(rows[0])
    else:
        positions = [demography.structure.vital.year_position(level_label(year), "sequence") for year in sequence]
        any_year = demography.in_year(level_label(sequence[0])).types[0]
        conditions = dataclasses.replace(any_year.take(np.zeros(years, dtype=int)), years=np.array(positions))
    rng = np.random.default_rng([seed, 1])
    simulator = Simulator(demography.structure, demography.parameters, rng, confined=confined)
    groups = (
        at_stable_structure(demography, individuals, rng)
        if start == "stable"
        else newborn(demography, individuals, simulator)
    )
    census = survey(simulator, groups, conditions, as_integer(first_year, "first_year"))
    return sighted(scenario.fitted, demography.parameters, census, rng) if detection else census
