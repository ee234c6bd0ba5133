"""From the starting population that a user gives to numbers in cells."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipmstats.analysis.constant_kernel import ConstantKernel
from ipmstats.analysis.deterministic.starts import OBSERVED_START, labels_of, named_start, place
from ipmstats.arrays import Array, level_label
from ipmstats.errors import DataError, ModelError, listing, warn
from ipmstats.fitted.model import FittedModel
from ipmstats.model.dependencies import STAGE
from ipmstats.model.keys import as_number
from ipmstats.model.states import Latent, Trait

if TYPE_CHECKING:
    from ipmstats.census.table import TidyTable


def numbers_in_cells(fitted: FittedModel, kernel: ConstantKernel, start: object) -> Array:
    """The start as a vector. The stable structure of ``kernel`` fills in whatever the start leaves open.

    A number: so many at the stable structure. "observed": the last census. A DataFrame: a row for each individual.
    A Series: numbers, indexed by stage or states. A list or array: the number in each cell, in the order of
    ``Kernel.stable_structure()``. Anything else is as in ``named_start``.
    """
    labels = labels_of(kernel)
    if isinstance(start, Real) and not isinstance(start, bool):
        if not as_number(start, "start") > 0:
            raise ModelError(f"start: the number of individuals must be above 0, not {start}.")
        return float(start) * kernel.stable_structure
    if isinstance(start, str) and start == OBSERVED_START:
        return observed_numbers(fitted, kernel)
    if isinstance(start, pd.DataFrame):
        return _place(kernel, start, np.ones(len(start)))
    if isinstance(start, pd.Series):
        states = start.index.to_frame(index=False)
        if start.index.names == [None] and not pd.api.types.is_numeric_dtype(start.index):
            states.columns = [STAGE]
        if not set(states.columns) <= {STAGE, *labels.names}:
            raise ModelError(f"start: name each level of the Series' index after one of {listing(labels.names)}.")
        return _place(kernel, states, _numbers(start, "start"), complete=True)
    if isinstance(start, (list, tuple, np.ndarray)):
        numbers, margin = _numbers(start, "start"), labels.margin()
        if numbers.shape != (len(margin),) or not (np.isfinite(numbers).all() and numbers.min() >= 0 < numbers.sum()):
            raise ModelError(
                f"start: a list gives the number in each of the {len(margin):,} cells, none negative and not all 0. "
                "For a list of individuals, pass a DataFrame with a column for each state."
            )
        return numbers[margin.codes]
    return named_start(kernel, start)


def _numbers(values: object, where: str) -> Array:
    try:
        if isinstance(values, pd.Series):
            return values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{where}: expected numbers ({error}).") from None


def _place(kernel: ConstantKernel, frame: pd.DataFrame, counts: Array, *, complete: bool = False) -> Array:
    names = labels_of(kernel).names
    columns = {name: _numbers(frame[name], f"start.{name}") for name in names if name != STAGE and name in frame}
    if STAGE in names and STAGE in frame:
        columns[STAGE] = np.array([None if pd.isna(x) else level_label(x) for x in frame[STAGE]], dtype=object)
    if not columns:
        if len(kernel.stable_structure) == 1:
            return np.array([counts.sum()])
        raise ModelError(f"start: there is no column for any of {listing(names)}. Name the columns after the states.")
    return place(kernel, columns, counts, complete=complete)


def observed_numbers(fitted: FittedModel, kernel: ConstantKernel) -> Array:
    """The individuals of the last census, as numbers in cells."""
    model = fitted.description
    if model.estimated and fitted.census is None:
        raise DataError(
            "start: 'observed' needs the census, which a loaded fit does not hold. Fit the model again, or give the "
            "start as a number or by stage."
        )
    states = [name for name, state in model.states.items() if not isinstance(state, Latent)]
    traits = [name for name in states if isinstance(model.states[name], Trait)] or states or [STAGE]
    tables = fitted.require_census().tables.values() if model.estimated else ()
    able = [table for table in tables if all(name in table.columns for name in traits)]
    if len(able) != 1:
        raise DataError(
            f"start: 'observed' needs exactly one table with {listing(traits)}, and there are {len(able)}. "
            "Pass a number, or a DataFrame with a row for each individual."
        )
    (table,) = able
    frame = pd.DataFrame({name: table.columns[name] for name in (*states, STAGE) if name in table.columns})
    if STAGE in frame and not set(map(level_label, frame[STAGE].dropna())) <= model.stages.keys():
        del frame[STAGE]  # The column is about something else than the model's stages.
    # In a table of transitions, a row with no state yet is a recruit of the next census.
    present = frame.notna().any(axis=1).to_numpy()
    if model.tables[table.name].layout != "transitions":
        present = np.ones(table.size, dtype=bool)
    rows, when = _last_census(table, present, model.environment.by)
    numbers = _place(kernel, frame[rows], np.ones(rows.sum()))
    empty = [name for name, block in kernel.kernels.structure.space.blocks.items() if not numbers[block.cells].any()]
    warn(
        "observed-start",
        f"The start is the {rows.sum():,} individuals of table '{table.name}' {when}."
        + (f" None is in {listing(empty)}; if some are, pass the numbers yourself." if empty else ""),
    )
    return numbers


def _last_census(table: TidyTable, present: Array, by: str | None) -> tuple[Array, str]:
    time = next((name for name in (table.time, by, "year") if name in table.columns), None)
    when = "at the start of their transitions"
    if time is not None and table.columns[time].dtype == float and np.isfinite(table.columns[time][present]).any():
        last = np.nanmax(table.columns[time][present])
        present, when = present & (table.columns[time] == last), f"with {time} {level_label(last)}"
    elif time is not None or (
        table.individuals is not None and len(np.unique(table.individuals[present])) < present.sum()
    ):
        raise DataError(
            f"start: table '{table.name}' holds several censuses, and no numeric column of years says which is the "
            "last. Pass its rows as a DataFrame."
        )
    return present, when
