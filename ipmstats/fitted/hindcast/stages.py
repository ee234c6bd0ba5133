"""Which of the model's stages each row of a table is in."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.histories import evaluate_condition
from ipmstats.census.table import TidyTable
from ipmstats.fitted.model import FittedModel
from ipmstats.model.dependencies import STAGE
from ipmstats.model.expression import Expression
from ipmstats.model.states import Stage, Trait
from ipmstats.model.tables import TableSpec


def holds(conditions: Iterable[Expression], table: TidyTable) -> Array:
    return np.all([np.ones(table.size, dtype=bool), *(evaluate_condition(x, table) == 1 for x in conditions)], axis=0)


def is_about_outcome(table: TableSpec, condition: Expression) -> bool:
    """Whether a test looks at how the interval ended, and so cannot say who was there at its start."""
    names = set(condition.names)
    for name in reversed(list(table.columns)):
        names |= table.columns[name].names if name in names else set()
    return any(name.casefold().startswith("surv") or name.endswith(("_next", "Next")) for name in names)


def stage_of_rows(fitted: FittedModel, table: TidyTable) -> tuple[Array, Array]:
    """Each row's stage, or -1; and for each stage, whether any row can be told to be in it.

    A column called ``stage`` says so outright. Otherwise a row is in the stage whose traits it has and whose own
    covariates and filters it meets. A stage with none of those, such as a seed bank, cannot be seen.
    """
    model = fitted.description
    stages, columns = list(model.stages.values()), table.columns

    def has_traits(stage: Stage) -> Array:
        traits = [name for name in stage.states if isinstance(model.states[name], Trait)]
        known = [~np.isnan(columns[x]) if x in columns and columns[x].dtype == float else False for x in traits]
        return np.all(np.broadcast_arrays(np.ones(table.size, dtype=bool), *known), axis=0)

    if len(stages) == 1:
        return np.where(has_traits(stages[0]), 0, -1), np.ones(1, dtype=bool)
    named = pd.Index(list(model.stages)).get_indexer(columns[STAGE]) if STAGE in columns else np.full(table.size, -1)
    scores = np.zeros((len(stages), table.size))
    for position, stage in enumerate(stages):
        traits = sum(isinstance(model.states[name], Trait) for name in stage.states)
        marks = [named == position] if (named >= 0).any() else _marks(fitted, stage, table)
        # A stage that the row is marked for goes before one whose traits it merely has.
        scores[position] = np.all([has_traits(stage), *marks], axis=0) * (
            traits + len(model.states) * len(marks) + bool(marks)
        )
    best = scores.max(axis=0)
    found = np.where((best > 0) & ((scores == best).sum(axis=0) == 1), scores.argmax(axis=0), -1)
    return found, np.bincount(found[found >= 0], minlength=len(stages)) > 0


def _marks(fitted: FittedModel, stage: Stage, table: TidyTable) -> list[Array]:
    """Masks of the rows that have the stage's covariates, and that the rates of its survival alone are fitted to."""
    marks = [
        np.array([level_label(x) for x in table.columns[name]]) == level_label(value)
        for name, value in stage.covariates.items()
        if name in table.columns
    ]
    dependencies, paths = fitted.dependencies, fitted.description.paths.values()
    own = dependencies.closure(
        x for path in paths if path.source == stage.name and not path.birth for x in path.rate.names
    )
    own -= {name for path in paths if path.source != stage.name for name in dependencies.path_needs[path.name]}
    spec = fitted.description.tables[table.name]
    filters = [
        [part for part in rate.where.conjuncts() if not is_about_outcome(spec, part)] if rate.where else []
        for name, rate in fitted.description.estimated.items()
        if name in own and fitted.table_name(name) == table.name
    ]
    if filters and all(filters):
        marks.append(np.any([holds(tests, table) for tests in filters], axis=0))
    return marks
