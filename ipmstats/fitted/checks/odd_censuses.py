"""Censuses that were not taken as the others were. A year effect absorbs that, so the hindcast cannot see it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

from ipmstats.arrays import Array, level_label
from ipmstats.census.fates import ABSENT, NO_CENSUS, NOT_FOUND, UNVISITED, TableWithFates
from ipmstats.census.individuals import group_codes
from ipmstats.census.table import TidyTable
from ipmstats.census.values import as_labels
from ipmstats.errors import warn
from ipmstats.fitted.model import FittedModel
from ipmstats.model.states import next_names
from ipmstats.model.tables import TableSpec

_FEWEST = 20  # Individuals, for a census to be judged.
_FEWEST_RETAGGED, _FEWEST_RECRUITS = 5, 10
_CHANCE = 4.0  # In standard errors.
_BEYOND_OTHER_YEARS = 3.0  # In their SDs.
_GROWTH_JUMP, _SIZE_JUMP = 1.5, 0.7  # In SDs of growth, and of size. A change of units passes both.
_FEWER_FOUND = 0.88  # Of the usual share.


class Oddity(NamedTuple):
    """code, message: of the warning. sound: a test for the rows that are free of the fault, if there is one."""

    code: str
    message: str
    sound: str | None = None


def check(fitted: FittedModel) -> None:
    for oddity in oddities(fitted):
        warn(oddity.code, oddity.message)


def oddities(fitted: FittedModel) -> list[Oddity]:
    if "oddities" not in fitted.memo:
        tables = fitted.require_census().tables.values()
        fitted.memo["oddities"] = [found for table in tables for found in _of_table(fitted, table)]
    return list(fitted.memo["oddities"])


def _of_table(fitted: FittedModel, table: TidyTable) -> Iterator[Oddity]:
    model, spec = fitted.description, fitted.description.tables[table.name]
    numeric = {name for name, values in table.columns.items() if values.dtype == float}
    if table.time not in numeric:
        return
    table = table.take(~np.isnan(table.columns[table.time]))
    for state in (name for name in fitted.observed if name in numeric):
        if after := next((name for name in next_names(state) if name in numeric), None):
            yield from _changed_units(table, spec, state, after)
    if not (state := next((name for name in fitted.observed if name in numeric), "")) or not table.size:
        return
    if isinstance(table, TableWithFates):
        # A census that finds few is no fault in a model that gives each its own chance of being seen.
        allowed = (detection := fitted.detections.get(table.name)) and detection.missed.differs_by_census
        broken = _broken_histories(table, spec, table.columns[state])
        yield from (x for x in broken if not (allowed and x.code == "incomplete-census"))
    if any(path.birth for path in model.paths.values()):
        yield from _recruits_stop(table, spec, state)


def _times(table: TidyTable) -> Array:
    return table.columns[str(table.time)]


def _before(table: TidyTable, time: float) -> str:
    name = str(table.time)
    return f"{name if name.isidentifier() and name.isascii() else f'`{name}`'} < {level_label(time)}"


def _is_first(table: TidyTable) -> Array:
    """The first records of those that came after the first census."""
    time = _times(table)
    return (time == pd.Series(time).groupby(table.individuals).transform("min").to_numpy()) & (time > time.min())


def _changed_units(table: TidyTable, spec: TableSpec, state: str, next_state: str) -> Iterator[Oddity]:
    sizes = pd.DataFrame({"now": table.columns[state], "after": table.columns[next_state]}, index=_times(table))
    logged = state in spec.columns and re.match(r"log\d*\(", str(spec.columns[state]))
    # A common factor is a common step in the logs. A column of the file may be logged already.
    scales = [sizes] if logged or (sizes <= 0).any(axis=None) else [np.log(sizes), sizes]
    problem = None
    if (time := next((x for x in map(_jump, scales) if x is not None), None)) is not None:
        now, after = sizes.loc[time].dropna().median()
        steps = (sizes["after"] - sizes["now"]).groupby(level=0).median()
        times = np.exp(steps[time] - steps.drop(time).median())
        factor = f", which is {times:.2g} times as large as usual growth gives" * bool(logged and logged[0] == "log(")
        problem = (
            f"from {level_label(time)} to the next census, the survivors' sizes all jump, far more than in an "
            f"ordinary year: their median {state} goes from {now:.3g} to {after:.3g}{factor}"
        )
    elif spec.layout == "transitions" and (time := _jump_between_rows(scales[0])) is not None:
        problem = f"{state} in {level_label(time)} is far from {next_state} in the rows of the census before"
    if problem:
        yield Oddity(
            "odd-year",
            f"{table.source}: {problem}. Were the units the same? If not, correct the file, or convert them in the "
            "expression for size, as in log(height / where(year >= 2018, 10, 1)).",
        )


def _jump(sizes: pd.DataFrame) -> float | None:
    """The start of an interval in which all survivors grow or shrink far more than in the others."""
    pairs = sizes.dropna()
    pairs = pairs[pairs.groupby(level=0)["now"].transform("size").to_numpy() >= _FEWEST]
    if pairs.index.nunique() < 2:
        return None
    now, after = (pairs - pairs.groupby(level=0).transform("mean")).to_numpy().T
    if not now.any():
        return None
    slope = now @ after / (now @ now)
    least = max(_GROWTH_JUMP * np.std(after - slope * now), _SIZE_JUMP * now.std())
    steps, beyond_size = ((pairs["after"] - x * pairs["now"]).groupby(level=0).median() for x in (1, slope))
    time = (steps - np.median([*steps, 0])).abs().idxmax()
    # The small grow fast, so the first year of a cohort is odd only until size is allowed for.
    gaps = [abs(x[time] - x.drop(time).median()) for x in (steps, beyond_size)]
    usual = median_abs_deviation(steps.drop(time), scale="normal") if len(steps) > 4 else 0
    return float(time) if gaps[0] > max(least, _CHANCE * usual) and gaps[1] > 0.7 * least else None


def _jump_between_rows(sizes: pd.DataFrame) -> float | None:
    """Where both sizes of a row are in other units, the large ones differ from those that the last interval left."""
    years = sizes.groupby(level=0)
    tops = years.quantile(0.9).where(years.count() >= _FEWEST)
    gaps = (tops["now"] - tops["after"].shift()).abs().dropna()
    return float(gaps.idxmax()) if len(gaps) and gaps.max() > years["now"].std().median() else None


def _broken_histories(table: TableWithFates, spec: TableSpec, sizes: Array) -> Iterator[Oddity]:
    """Individuals whose records stop, though they may well be alive."""
    fates, time, first = table.fates, _times(table), _is_first(table)
    absent = np.isin(fates.at_next, (ABSENT, NOT_FOUND))
    vanished = absent & ~fates.seen_again & ~fates.dead_later
    remedy = "Each then counts as a loss and a newcomer. Give each individual one id, in the file or under 'recode'."
    if evidence := _former_ids(table, spec, vanished, first, sizes):
        yield Oddity("changed-ids", f"{table.source}: {evidence}. Were tags changed? {remedy}")
        return
    # The survival of the small follows pulses of recruits.
    larger = sizes >= pd.Series(sizes).groupby(time).transform("median").to_numpy()
    due = larger & ~np.isin(fates.at_next, (UNVISITED, NO_CENSUS))
    # Absences are compared, and not final ones, since those missed at the last census have no chance to return.
    found = pd.Series(~absent[due]).groupby(time[due]).agg(["mean", "size"]).query(f"size >= {_FEWEST / 2}")
    for start in found.index if len(found) > 1 else ():
        (own, count), others = found.loc[start], found.drop(start)
        usual, pooled = others["mean"].median(), np.average(found["mean"], weights=found["size"])
        error = np.sqrt(pooled * (1 - pooled) * (1 / count + 1 / others["size"].sum()))
        spread = median_abs_deviation(others["mean"], scale="normal")
        if own >= _FEWER_FOUND * usual or usual - own <= max(_CHANCE * error, _BEYOND_OTHER_YEARS * spread):
            continue
        problem = (
            f"{table.source}: of the larger individuals of {level_label(start)}, {1 - own:.0%} are not found at "
            f"the next census, against {1 - usual:.0%} at most censuses"
        )
        end = time[time > start].min(initial=np.inf)
        large = first & (sizes >= np.nanmedian(sizes[time == start]))
        arrivals = (large & (time == end)).sum()
        if arrivals - large[time < end].sum() / max((found.index < start).sum(), 1) > 0.5 * (usual - own) * count:
            text = (
                f"{problem}, and {arrivals:,} new individuals as large as residents appear at the next census. Were "
                f"tags changed? {remedy}"
            )
            yield Oddity("changed-ids", text)
        elif (fates.censuses_left[time == start] == 1).all() and (table.columns["survived"][vanished] == 0).any():
            sound = _before(table, start)
            yield Oddity(
                "incomplete-census",
                f"{problem}. They are taken as dead. Is the last census incomplete? If so, add "
                f'where = "{sound}" to [{spec.place}].',
                sound,
            )


def _former_ids(table: TidyTable, spec: TableSpec, vanished: Array, first: Array, sizes: Array) -> str | None:
    """Evidence that newcomers are those that vanished a census before, under another id."""
    if not spec.id or min(vanished.sum(), first.sum()) < _FEWEST_RETAGGED:
        return None
    census = np.unique(_times(table), return_inverse=True)[1]
    rows, gone = np.append(np.flatnonzero(vanished), np.flatnonzero(first)), vanished.sum()
    *plots, tags = (as_labels(table.columns[name][rows]) for name in spec.id)
    place = group_codes([census[rows] + (np.arange(len(rows)) < gone), *plots])

    def matches(labels: Array) -> tuple[Array, Array]:
        """The positions in ``rows`` of the pairs that share a label, if they are alike in size."""
        keys = pd.Series(group_codes([place, labels]))[pd.notna(labels)]
        old, new = keys[keys.index < gone].drop_duplicates(), keys[keys.index >= gone].drop_duplicates(keep=False)
        found = pd.Index(old).get_indexer(new)
        before, after = old.index.to_numpy()[found[found >= 0]], new.index.to_numpy()[found >= 0]
        pairs = pd.DataFrame({"before": sizes[rows[before]], "after": sizes[rows[after]]}).dropna()
        alike = len(pairs) >= _FEWEST_RETAGGED and pairs.corr("spearman").iloc[0, 1] > 0.4
        return (before, after) if alike else (before[:0], after[:0])

    before, after = matches(np.array([x and re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", x.casefold()) for x in tags]))
    if len(before):
        return (
            f"{len(before):,} ids vanish just as one spelled much like it appears, as '{tags[before[0]]}' and "
            f"'{tags[after[0]]}' do"
        )
    for name, values in table.columns.items():
        given = pd.Series(values[first]).dropna()
        fractions = values.dtype == float and (given % 1 > 0).any()
        if name not in spec.id and not name.endswith("_next") and not fractions and given.nunique() >= _FEWEST_RETAGGED:
            before, _ = matches(np.append(tags[:gone], as_labels(values[first])))
            if len(before) > 0.5 * (as_labels(values[first]) != tags[gone:])[pd.notna(values[first])].sum() > 0:
                return f"in {len(before):,} newcomers, '{name}' holds an id that vanished at that census"
    return None


def _recruits_stop(table: TidyTable, spec: TableSpec, state: str) -> Iterator[Oddity]:
    """Every census finds newcomers, until the last ones find next to none."""
    time, unmeasured = _times(table), np.isnan(table.columns[state])
    if table.individuals is not None:
        new, counted = _is_first(table), time > time.min()
    else:
        later = [table.columns[name] for name in next_names(state) if name in table.columns]
        new = unmeasured & pd.notna(later[0]) if later else np.zeros(table.size, dtype=bool)
        counted = np.isin(time, time[pd.notna(later[0])]) if later else new
    counts = pd.DataFrame({"new": new, "old": ~new})[counted].groupby(time[counted]).sum()
    rates = counts["new"] / counts["old"].clip(lower=1)
    for stop in range(1, len(counts)):
        expected, late = rates.iloc[:stop].min() * counts["old"].iloc[stop:], counts["new"].iloc[stop:]
        regular = counts["new"].iloc[:stop].min() >= _FEWEST_RECRUITS / 2 and expected.sum() >= _FEWEST_RECRUITS
        if regular and (late <= 0.1 * expected).all():
            sound = _before(table, counts.index[stop])
            yield Oddity(
                "recruits-stop",
                f"{table.source}: from {level_label(counts.index[stop])} on there are {late.sum():,} new individuals, "
                f"though each census before has at least {counts['new'].iloc[:stop].min():,}. Were new ones no longer "
                f'tagged? If so, recruitment is too low: add where = "{sound}" to [{spec.place}].',
                sound,
            )
            return
