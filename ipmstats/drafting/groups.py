"""Columns that sort individuals into groups for life: plots, and species."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.species import species_columns
from ipmstats.drafting.choices import NONE, Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column
from ipmstats.drafting.evidence import explained, group_effect
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.size import Size

FEWEST_LEVELS = 5  # For a random effect.
_FEWEST_IN_A_PLOT = 10
_LEAST_EFFECT = 0.02  # A share of the variance. A smaller difference changes nothing.


def plot_candidates(layout: Layout, size: Size) -> list[Column]:
    """Named like plots; or kept for life, and unlike a cohort or a year of death in saying little of when it was."""
    histories, found = layout.histories, []
    for column in layout.columns.values():
        levels, rows = column.labels.max() + 1, size.known & (layout.census >= 0)
        if not 1 < levels <= rows.sum() / _FEWEST_IN_A_PLOT or (column.labels[rows] < 0).any():
            continue
        if (layout.time and column is layout.time.column) or column in layout.id[-1:]:
            continue
        if histories and not histories.is_constant(column):
            continue
        if column.hint("plot") or column in layout.id:
            found.append(column)
        elif histories and (column.whole or not column.numeric) and not column.hint("id"):
            first, last = histories.span(rows)
            if all(explained(column.labels[rows], x[rows]) < 0.5 for x in (first, last, last - first)):
                found.append(column)
    return [column for column in found if column.hint("plot")] or found


def differing_plots(plots: Sequence[Column], values: Array, sizes: Array) -> Column | None:
    """The plots that explain most of what size leaves unexplained."""
    effects = {x: group_effect(x.labels, values, sizes) for x in plots if x.labels.max() + 1 >= FEWEST_LEVELS}
    best = max(effects, key=lambda x: (effects[x] > _LEAST_EFFECT and bool(x.hint("plot")), effects[x]), default=None)
    return best if best and effects[best] > _LEAST_EFFECT else None


def find_species(layout: Layout, size: Size, survived: Array, choices: Choices) -> Choice:
    """The column for whose levels the model is run apart, or None."""
    rows, time = size.known, layout.time.column if layout.time else None
    columns = {x.name: x.values[rows] for x in layout.columns.values() if x is not time}
    individuals = layout.histories.individual[rows] if layout.histories else None
    arrays = (np.asarray(x)[rows] for x in (size.values, survived, size.next_values))
    found = species_columns(columns, individuals, *arrays) if rows.any() else []
    options = [Candidate(x.column, f"{x.reason}, so each level gets its own result") for x in found[:3]]
    options.append(Candidate(NONE, "they are one population, as in its plots, and are pooled"))
    # Sites can differ in their rates as much as species do.
    sure = not found or bool(species_columns({found[0].column: columns[found[0].column]}, individuals))
    text = "Does a column tell species or populations apart?"
    chosen = choices.choose(Question("each", text, options, in_place=False, others=list(columns)), sure=sure)
    return chosen._replace(value=None if chosen.value == NONE else chosen.value)


def differing_groups(layout: Layout, size: Size, survived: Array) -> list[Column]:
    """Columns of a few levels for life, such as treatments, among which survival or growth differs."""
    histories, found = layout.histories, []
    for column in layout.columns.values() if histories else ():
        assert histories is not None
        few = 1 < len(column.levels) < FEWEST_LEVELS and column.known[size.known].all()
        if few and histories.is_constant(column) and (histories.next(column.labels + 0.0) >= 0).any():
            marks_fate = any(len(np.unique(survived[x.rows & ~np.isnan(survived)])) < 2 for x in column.marks)
            rates = () if marks_fate else (survived, size.next_values)
            found += [column] * any(group_effect(column.labels, x, size.values) > 0 for x in rates)
    return found
