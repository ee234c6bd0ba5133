"""Faults in a tidy table: repeated ids, impossible histories and codes that stand among measurements."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from ipmstats.census.table import Table
from ipmstats.errors import DataError, listing, warn
from ipmstats.model.tables import TableSpec
from ipmstats.results import Array

_CODES = (-9999.0, -999.0, -99.0, 999.0, 9999.0)
_FATES = ("surv", "survived", "survival", "alive")


def _keys(table: Table, *columns: str) -> pd.DataFrame:
    names = [*filter(None, [table.time]), *columns]
    return pd.DataFrame({"": table.individuals} | {name: pd.factorize(table.columns[name])[0] for name in names})


def _composite_hint(table: Table, spec: TableSpec, used: Collection[str]) -> str:
    """If a column with few values tells most repeats apart, tags are probably reused, as between plots."""
    repeated = _keys(table).duplicated().sum()
    able = {
        name: levels
        for name, column in table.columns.items()
        if name not in (*used, *spec.id, table.time) and not pd.isna(column).any()
        if (levels := len(pd.unique(column))) <= table.size / 2
        and _keys(table, name).duplicated().sum() <= repeated / 2
    }
    names = [min(able, key=lambda name: able[name]) if able else "plot", *spec.id]
    return f"If tags repeat across plots, use a composite id, such as id = {names}.".replace("'", '"')


def settle_duplicates(table: Table, spec: TableSpec, used: Collection[str]) -> Table:
    """For a long or wide table. Rows that agree in all that the model uses are one row; others need a rule."""
    if not _keys(table).duplicated().any():
        return table
    hint = _composite_hint(table, spec, used)
    copies = _keys(table, *(name for name in used if name in table.columns)).duplicated().to_numpy()
    if copies.any():
        warn(
            "duplicate-rows",
            f"{table.source}: {copies.sum():,} rows repeat another of the same id and census, and are left out: "
            f"{table.locate(np.flatnonzero(copies))}. {hint}",
        )
        table = table.noting("repeated rows, left out", np.flatnonzero(copies)).take(~copies)
    clashes = np.flatnonzero(_keys(table).duplicated(keep=False))
    if not len(clashes):
        return table
    assert table.individuals is not None
    clashes = clashes[np.lexsort((table.columns[str(table.time)][clashes], table.individuals[clashes]))]
    problem = f"{table.source}: {len(clashes):,} rows share an id and a census, and disagree: {table.locate(clashes)}."
    if spec.duplicates is None:
        raise DataError(
            f'{problem} {hint} Otherwise correct them, or give {spec.place} duplicates = "first", "last" or "drop".'
        )
    gone = _keys(table).duplicated(keep=False if spec.duplicates == "drop" else spec.duplicates).to_numpy()
    warn("duplicate-rows", f'{problem} By duplicates = "{spec.duplicates}", {gone.sum():,} are left out.')
    return table.noting("conflicting duplicates", clashes).counting("duplicates left out", gone.sum()).take(~gone)


def audit_transitions(table: Table, spec: TableSpec, used: Collection[str], traits: Collection[str]) -> Table:
    """A table of transitions is used as it is, so these are only warnings."""
    if table.individuals is not None and table.time is not None:
        repeats = np.flatnonzero(_keys(table).duplicated())
        if len(repeats):
            warn(
                "duplicate-rows",
                f"{table.source}: {len(_keys(table).iloc[repeats].drop_duplicates()):,} pairs of id and census are "
                f"repeated: {table.locate(repeats)}. Every row is used. {_composite_hint(table, spec, used)}",
            )
            table = table.noting("id repeated within a census", repeats)
    fate = next((name for name in sorted(used) if name.casefold() in _FATES and name in table.columns), None)
    if fate is None or table.columns[fate].dtype == object:
        return table
    died = table.columns[fate] == 0
    for trait in sorted(traits):
        if trait in table.columns and trait.casefold().endswith("next"):
            table = report_measured_dead(
                table,
                trait,
                died & ~pd.isna(table.columns[trait]),
                f'They are used as they are: leave them out of growth with where = "{fate} == 1".',
            )
    if table.individuals is not None and table.time is not None and table.columns[table.time].dtype == float:
        table = report_revived(table, died, ~np.isnan(table.columns[fate]), "The rows are used as they are.")
    return table


def report_measured_dead(table: Table, trait: str, marked: Array, outcome: str) -> Table:
    positions = np.flatnonzero(marked)
    if len(positions):
        warn(
            "dead-with-size",
            f"{table.source}: {len(positions):,} individuals that were not found alive have a value of {trait}: "
            f"{table.locate(positions)}. {outcome}",
        )
    return table.noting(f"not alive, with a {trait}", positions)


def report_revived(table: Table, dead: Array, alive: Array, outcome: str) -> Table:
    assert table.individuals is not None
    time = table.columns[str(table.time)]
    death = np.full(table.individuals.max() + 1, np.inf)
    np.fmin.at(death, table.individuals[dead], time[dead])
    revived = np.flatnonzero(alive & (time > death[table.individuals]))
    revived = revived[np.unique(table.individuals[revived], return_index=True)[1]]
    if len(revived):
        warn(
            "dead-then-alive",
            f"{table.source}: {len(revived):,} individuals are recorded dead and later alive: {table.locate(revived)}. "
            f"{outcome} If a tag was reused, give the new individual its own id.",
        )
    return table.noting("alive after a recorded death", revived)


def report_codes(table: Table, spec: TableSpec, used: Collection[str]) -> Table:
    """A number such as -999 that lies far from all the others is probably not a measurement."""
    for name in sorted(set(used) & table.columns.keys() - {*spec.id, table.time}):
        column = table.columns[name]
        if column.dtype == object or not (coded := np.isin(column, _CODES)).any():
            continue
        others = np.abs(column[~coded & ~np.isnan(column)]).max(initial=0.0)
        lowest = np.nanmin(column[~coded], initial=0.0)
        positions = np.flatnonzero(coded & ((np.abs(column) > 3 * others) | ((column < 0) & (lowest >= 0))))
        if len(positions):
            codes = listing(f"{code:g}" for code in np.unique(column[positions]))
            warn(
                "suspect-code",
                f"{table.source}: '{name}' is {codes} in {table.locate(positions)}, far from its other values, and that is "
                f"used as a number. If it is a code, give {spec.place} missing = [{codes}].",
            )
            table = table.noting(f"{name} looks like a code", positions)
    return table
