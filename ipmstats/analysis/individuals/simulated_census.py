"""A simulated census: one row for each individual and year."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.analysis.individuals.simulator import Group, GroupOutcomes, Simulator
from ipmstats.arrays import Array
from ipmstats.errors import LimitError
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.scope import latent_sd
from ipmstats.model.states import Latent, Trait, next_names

MAX_ROWS = 10_000_000


def survey(simulator: Simulator, groups: Sequence[Group], years: Conditions, first_year: int) -> pd.DataFrame:
    """Follow the individuals through each row of ``years``, with a census before each and one after the last."""
    vital, model = simulator.vital, simulator.model
    tables: list[pd.DataFrame] = []
    tagged = 0
    for year in range(years.rows + 1):
        tagged_groups = []
        for group in groups:
            new = group.ids == 0
            tagged_groups.append(replace(group, ids=np.where(new, tagged + np.cumsum(new), group.ids)))
            tagged += int(new.sum())
        if sum(map(len, tables)) + sum(map(len, groups)) > MAX_ROWS:
            raise LimitError(
                f"By census {year + 1} the simulation has more than {MAX_ROWS:,} rows, which is the limit. "
                "Simulate fewer individuals or years."
            )
        if year == years.rows:
            tables += [_rows(simulator, group, None).assign(year=first_year + year) for group in tagged_groups]
            break
        conditions = years.take(slice(year, year + 1))
        groups, events = simulator.year(tagged_groups, conditions)
        year_columns: dict[str, object] = {"year_type": vital.years[conditions.years[0]]} if vital.years else {}
        year_columns |= {name: values[0] for name, values in conditions.values.items()}
        tables += [_rows(simulator, e.group, e).assign(year=first_year + year, **year_columns) for e in events]
    census = pd.concat(tables, ignore_index=True).sort_values(["id", "year"], ignore_index=True)
    again = census["id"].eq(census["id"].shift(-1))
    census["recruit"] = (census["id"].ne(census["id"].shift()) & census["parent"].notna()).astype(int)
    census["survived"] = again.astype(float).where(census["year"] < first_year + years.rows)
    census["fate"] = census["fate"].mask(census["survived"] == 0, "died")
    for name, state in model.states.items():
        if isinstance(state, Trait) and name in census:
            census[next_names(name)[0]] = census[name].shift(-1).where(again)
    for name, regression in vital.regressions.items():  # The formulas' own names, so that they can be fitted again.
        response = regression.spec.response.tree
        if name in census and response.operation == "name" and response.value not in census:
            census[response.value] = census[name]
    front = [name for name in ("id", "year", "year_type", "stage", *model.states) if name in census]
    return census[front + [name for name in census if name not in front]]


def _rows(simulator: Simulator, group: Group, events: GroupOutcomes | None) -> pd.DataFrame:
    model = simulator.model
    columns: dict[str, Array | str | float] = {"id": group.ids, **group.states}
    for name in group.states:
        if isinstance(state := model.states[name], Latent):
            columns[name] = group.states[name] * latent_sd(simulator.vital, state, simulator.parameters)
    if len(model.stages) > 1:
        columns["stage"] = group.stage
    columns |= {**model.covariates, **model.stages[group.stage].covariates}
    if events is not None:
        fates = np.array([*model.paths, "died"], dtype=object)[events.fates]
        columns |= {**events.draws, "fate": fates, "offspring": events.offspring}
    return pd.DataFrame(columns | {"parent": np.where(group.parents > 0, group.parents, np.nan)})
