"""The order of years, in a model whose step may be longer or shorter than one of them."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.errors import ModelError, listing
from ipmstats.kernels.vital import VitalRates
from ipmstats.model.description import Description
from ipmstats.model.tables import STEP_TOLERANCE


def census_step(model: Description, place: str) -> float:
    """The time from one census to the next: the ``interval`` of the tables that give one, or else 1."""
    given = {spec.place: spec.interval for spec in model.tables.values() if spec.interval is not None}
    if len(set(given.values())) > 1:
        raise ModelError(
            f"{place}: the order of years needs one step, but 'interval' differs between {listing(given)}. "
            "Give them the same."
        )
    return next(iter(given.values()), 1.0)


def confirmed_step(vital: VitalRates, place: str) -> float:
    """The step, unless the years of a census that gives no ``interval`` show that it is not 1."""
    model, times = vital.description, vital.year_values
    unstated = model.tables and all(spec.interval is None for spec in model.tables.values())
    gaps = np.diff(times) if unstated and not model.environment.years and times.dtype == float else np.empty(0)
    if len(gaps) and not is_one_step(gaps, 1).any():
        raise ModelError(
            f"{place}: an autocorrelation is over one step, and no two year types are 1 apart. Give the time "
            f"from one census to the next, as in interval = {gaps.min():g}, in [data.NAME]."
        )
    return census_step(model, place)


def as_times(years: Collection[str], place: str, remedy: str) -> Array:
    try:
        return np.array([float(year) for year in years])
    except ValueError:
        raise ModelError(f"{place}: the order of years is known only if they are numbers. {remedy}") from None


def is_one_step(gaps: Array, step: float) -> Array:
    return np.abs(gaps - step) <= STEP_TOLERANCE * step


def in_order(years: Collection[str], step: float, place: str, remedy: str) -> list[str]:
    """Years from first to last, none of which may be more than a step after the one before."""
    times = np.sort(as_times(years, place, remedy))
    gaps = [_between(a, b, step) for a, b in itertools.pairwise(times) if b - a > (1 + STEP_TOLERANCE) * step]
    if gaps:
        spacing = np.diff(times)
        if step == 1 and len(gaps) == len(spacing) and is_one_step(spacing, spacing.min()).all():
            remedy += f" If censuses are {spacing.min():g} apart, add interval = {spacing.min():g} to [data.NAME]."
        raise ModelError(f"{place}: there is nothing for {listing(gaps)}. {remedy}")
    return sorted(years, key=float)


def series_spacing(years: Collection[str], step: float, place: str, remedy: str) -> float:
    """The time between the values of a series, which may be yearly or finer whatever the step of the model."""
    shortest = np.diff(np.sort(as_times(years, place, remedy))).min(initial=np.inf)
    return float(shortest) if shortest == 1 or shortest < (1 - STEP_TOLERANCE) * step else step


def _between(before: float, after: float, step: float) -> str:
    if after - before > (2 + STEP_TOLERANCE) * step:
        return f"{level_label(before + step)} to {level_label(after - step)}"
    return level_label(before + step if after - before >= (2 - STEP_TOLERANCE) * step else (before + after) / 2)
