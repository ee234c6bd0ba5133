"""What the answer would be under each other reading of the individuals whose fate is in doubt."""

from __future__ import annotations

import math

from ipmstats.census import losses
from ipmstats.census.fates import Reading, TableWithFates, columns_of_fate
from ipmstats.errors import IpmError, largest_change, warn
from ipmstats.fitted.checks.headline import Headline, headline, with_table
from ipmstats.fitted.model import FittedModel


def check(fitted: FittedModel) -> None:
    for table in fitted.require_census().tables.values():
        if (
            isinstance(table, TableWithFates)
            and table.name not in fitted.detections
            and rates_of_fate(fitted, table.name)
        ):
            _check_table(fitted, table)


def _check_table(fitted: FittedModel, table: TableWithFates) -> None:
    doubts = losses.doubts(table.fates, fitted.description.tables[table.name])
    if not doubts:
        return
    own, shown, values, moved = headline(fitted), [], [], []
    # The large come first, so that the warning begins as the one that was given at reading.
    for doubt in sorted(doubts, key=lambda doubt: not doubt.is_large(table.fates)):
        others = {words: _headline_under(fitted, table, reading) for words, reading in doubt.readings.items()}
        if doubt.is_large(table.fates) or any(x is None or own.differs_from(x) for x in others.values()):
            shown.append(doubt)
            moved += [math.nan if x is None else x.value for x in others.values()]
            values += [f"{'undefined' if x is None else x} {words}" for words, x in others.items()]
    if shown:
        name = "The population" if own.name == "population" else "Lambda"
        warn(
            "lost-individuals",
            f"{losses.in_words(table, shown)} {name} is {own} as it stands; {'; '.join(values)}.",
            effect=largest_change(own.value, moved) if all(map(math.isfinite, moved)) else None,
            effect_on=own.name,
        )


def rates_of_fate(fitted: FittedModel, table: str) -> list[str]:
    """The rates in use that are estimated from who survived in this table."""
    columns, found = columns_of_fate(fitted.description.tables[table]), []
    for name, spec in fitted.description.estimated.items():
        uses_fate = not columns.isdisjoint(spec.columns)
        if uses_fate and name in fitted.dependencies.used and fitted.table_name(name) == table:
            found.append(name)
    return found


def _headline_under(fitted: FittedModel, table: TableWithFates, reading: Reading) -> Headline | None:
    """On the same mesh. None where there is no such result, as for a population that dies out."""
    other = table.under(reading, fitted.description.tables[table.name])
    try:
        return headline(with_table(fitted, other, rates_of_fate(fitted, table.name)))
    except IpmError:
        return None
