"""What one table of the census says happened in each interval, whatever rows the rates were fitted to."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction
from ipmstats.census.fates import TableWithFates
from ipmstats.census.histories import values_at
from ipmstats.census.individuals import SURVIVAL_COLUMNS, group_codes
from ipmstats.census.names import hint
from ipmstats.census.sightings import SEEN, UNSOUGHT
from ipmstats.census.table import TidyTable
from ipmstats.census.totals import following_censuses
from ipmstats.fitted.detection import Detection
from ipmstats.fitted.hindcast.stages import holds, is_about_outcome, stage_of_rows
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.years import is_current_value, year_codes
from ipmstats.model.expression import Expression
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Trait, next_names

_NEARLY_ALL = 0.95
_FEWEST_EVENTS = 10
_FEWEST_IN_A_PLOT = 20


@dataclass(frozen=True, eq=False)
class Observed:
    """Each array has an entry for each row of ``table``, where -1 or NaN stands for what is not known.

    counts: the number of individuals that the row stands for.
    labels, times: of each census. census: the row's position among them.
    year_type: its position among the model's year types; 0 in a model with none.
    stage, next_stage: positions among the model's stages. seen: for each stage, whether the table can show it.
    alive: 1 for those that were alive at the next census, and 0 for deaths.
    next_values: each trait at the next census.
    correction: where individuals are missed. ``alive`` is then 1 only for those that were seen at the next census.
    plausible: gives other corrections, which are as likely. They are slow, so they wait until they are wanted.
    """

    table: TidyTable
    counts: Array
    labels: tuple[str, ...]
    times: Array
    census: Array
    year_type: Array
    plot: Array
    stage: Array
    seen: Array
    alive: Array
    next_stage: Array
    next_values: Mapping[str, Array]
    correction: Correction | None = None
    plausible: Callable[[], Sequence[Correction]] = tuple

    @property
    def stands_for(self) -> Array:
        """For how many individuals each that was seen stands."""
        return np.nan_to_num(self.correction.counts, nan=1.0) if self.correction else np.ones(self.table.size)

    @property
    def survivors(self) -> Array:
        """For how many survivors each that was seen at the next census stands."""
        return np.nan_to_num(self.correction.next_counts, nan=1.0) if self.correction else np.ones(self.table.size)


def observe(fitted: FittedModel, name: str) -> Observed:
    model, table = fitted.description, _whole_table(fitted, name)
    regressions = [rate.regression.spec for key, rate in fitted.regressions.items() if fitted.table_name(key) == name]
    table = table.take(_rows_of_the_population(fitted, table, regressions))
    by = model.environment.by
    time = table.time or (by if by in table.columns else None)
    labels, census = year_codes(table.columns[time]) if time else (("",), np.zeros(table.size, dtype=int))
    numeric = time is not None and table.columns[time].dtype == float
    times = np.array([float(label) if numeric else np.nan for label in labels])
    year_type = np.zeros(table.size, dtype=int)
    if fitted.vital.years:
        years, codes = year_codes(table.columns.get(str(by), np.full(table.size, np.nan)))
        year_type = np.array([*(fitted.vital.years.index(x) if x in fitted.vital.years else -1 for x in years), -1])[
            codes
        ]
    stage, seen = stage_of_rows(fitted, table)
    next_values = _next_values(fitted, table, regressions)
    weights = [spec.weights for spec in regressions if spec.weights is not None and spec.family == "bernoulli"]
    observed = Observed(
        table=table,
        counts=np.nan_to_num(_numbers(weights[0], table)) if weights else np.ones(table.size),
        labels=labels,
        times=times,
        census=census,
        year_type=year_type,
        plot=_plots(fitted, table),
        stage=stage,
        seen=seen,
        alive=_fates(fitted, table, regressions, next_values),
        next_stage=_next_stages(fitted, table, census, times, stage),
        next_values=next_values,
    )
    return _as_sighted(observed, fitted.detections[name]) if name in fitted.detections else observed


def _as_sighted(observed: Observed, detection: Detection) -> Observed:
    sightings, table = detection.joint.problem.study.sightings, observed.table
    assert isinstance(table, TableWithFates)
    rows = pd.Index(sightings.whole.fates.visit).get_indexer(table.fates.visit)
    record = sightings.next_record[rows]
    unknown = (record == UNSOUGHT) | (rows < 0) | np.isin(sightings.census[rows], detection.joint.unknown_intervals)
    missed, own = detection.missed, sightings.own[rows]
    return replace(
        observed,
        alive=np.where(unknown, np.nan, record == SEEN),
        correction=missed.at_estimate.take(own),
        plausible=functools.cache(lambda: [each.take(own) for each in missed.plausible()]),
    )


def next_census(times: Array, table: TidyTable) -> Array:
    """For each census, the position of the one a step later, or -1."""
    later = following_censuses(times, own_intervals=table.own_intervals)
    return (
        pd.Index(times).get_indexer([later.get(time, np.inf) for time in times]) if later else np.full(len(times), -1)
    )


def _numbers(expression: Expression, table: TidyTable) -> Array:
    return np.broadcast_to(expression.evaluate(table.columns), table.size)


def _whole_table(fitted: FittedModel, name: str) -> TidyTable:
    """With its totals as columns, and with any rows that its ``where`` left out for how they turned out."""
    table, spec = fitted.require_census().tables[name], fitted.description.tables[name]
    totals = [each for each in fitted.totals.values() if each.cells.spec.source == name]
    if table.unfiltered is not None and spec.where is not None:
        tests = [part for part in spec.where.conjuncts() if not is_about_outcome(spec, part)]
        table = table.unfiltered.take(holds(tests, table.unfiltered))
    for each in totals:
        cells = each.cells.cells_of(table)
        table = table.with_columns({x: values_at(each.table.columns[x], cells) for x in each.cells.spec.all_columns})
    return table


def _rows_of_the_population(fitted: FittedModel, table: TidyTable, regressions: Sequence[RegressionSpec]) -> Array:
    """A test that every regression of the table shares, such as one of the site, says which population is meant."""
    each = [spec.where.conjuncts() if spec.where else [] for spec in regressions]
    shared = [part for part in each[0] if all(part in own for own in each)] if len(each) > 1 else []
    spec = fitted.description.tables[table.name]
    states = fitted.description.states.keys()
    return holds([x for x in shared if not is_about_outcome(spec, x) and x.names.isdisjoint(states)], table)


def plot_columns(table: TidyTable) -> list[str]:
    return [name for name in table.columns if hint(name, "plot") and not name.endswith("_next")]


def _plots(fitted: FittedModel, table: TidyTable) -> Array:
    """The declared plot or, since a plot may go unsurveyed, as many columns as are named like one, coarsest first."""
    if declared := fitted.description.tables[table.name].plot:
        return group_codes([table.columns[declared]])
    named = [group_codes([table.columns[name]]) for name in plot_columns(table)]
    plots, individuals = np.zeros(table.size, dtype=int), table.individuals
    for codes in sorted(named, key=lambda codes: codes.max(initial=0)):
        finer = group_codes([plots, codes])
        stays = individuals is None or group_codes([individuals, finer]).max() <= 1.01 * len(np.unique(individuals))
        # A plot must hold enough for its emptiness to mean that nobody looked.
        if (
            stays
            and group_codes([finer, table.columns.get(str(table.time), finer)]).max() < table.size / _FEWEST_IN_A_PLOT
        ):
            plots = finer
    return plots


def _next_values(fitted: FittedModel, table: TidyTable, regressions: Sequence[RegressionSpec]) -> dict[str, Array]:
    model, spec = fitted.description, fitted.description.tables[table.name]
    found: dict[str, Array] = {}
    for name, state in model.states.items():
        # Beside a derived state, a raw 'next' column is on another scale.
        rescaled = name in spec.columns and spec.layout == "transitions"
        for alias in next_names(name) if isinstance(state, Trait) else ():
            if (
                alias in table.columns
                and table.columns[alias].dtype == float
                and (alias in spec.columns or not rescaled)
            ):
                found.setdefault(name, table.columns[alias])
    for rate in regressions:
        for (moving, name), transform in fitted.vital.transforms.items():
            if moving == rate.name and name not in found and not is_current_value(fitted.dependencies, rate, name):
                found[name] = _numbers(rate.response, table) if transform is None else table.columns[transform.column]
    return found


def _fates(
    fitted: FittedModel, table: TidyTable, regressions: Sequence[RegressionSpec], next_values: Mapping[str, Array]
) -> Array:
    if fitted.description.tables[table.name].layout != "transitions":
        return table.columns["survived"]
    # A table of transitions declares no roles. Its fate is a yes or a no that says who has a next size.
    measured = np.any([np.zeros(table.size, dtype=bool), *(~np.isnan(x) for x in next_values.values())], axis=0)
    events = [_numbers(spec.response, table) for spec in regressions if spec.family == "bernoulli"]
    named = [x for name, x in table.columns.items() if name.casefold() in SURVIVAL_COLUMNS and x.dtype == float]

    def mostly(rows: Array) -> float:
        return float(measured[rows].mean()) if rows.any() else np.nan

    able = [
        x for event in events for x in (event, 1 - event) if mostly(x == 0) < 1 - _NEARLY_ALL and mostly(x == 1) > 0.5
    ]
    options = [x for x in named if np.isin(x[~np.isnan(x)], (0, 1)).all()] or able
    if not options:
        return np.full(table.size, np.nan)
    alive = np.array(max(options, key=lambda x: (x == 0).sum()))
    # Those that die by reproducing are often left blank, or marked as having lived to do so.
    for event in events:
        if measured.any() and (event == 1).sum() >= _FEWEST_EVENTS and not measured[event == 1].any():
            alive[event == 1] = 0
    return alive


def _next_stages(fitted: FittedModel, table: TidyTable, census: Array, times: Array, stage: Array) -> Array:
    stages = list(fitted.description.stages)
    if len(stages) == 1:
        return np.zeros(table.size, dtype=int)
    for alias in next_names("stage"):
        if alias in table.columns and (found := pd.Index(stages).get_indexer(table.columns[alias])).max() >= 0:
            return found
    if table.individuals is None:
        return np.full(table.size, -1)
    later = np.append(next_census(times, table), -1)[census]
    visits = pd.Series(np.arange(table.size), table.individuals * (len(times) + 1) + census + 1)
    visits = visits[~visits.index.duplicated() & (census >= 0)]
    rows = visits.reindex(table.individuals * (len(times) + 1) + later + 1, fill_value=-1).to_numpy()
    return np.nan_to_num(values_at(stage.astype(float), rows), nan=-1).astype(int)
