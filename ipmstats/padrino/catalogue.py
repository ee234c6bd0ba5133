"""The list of the database's models."""

from __future__ import annotations

import contextlib

import pandas as pd

from ipmstats.errors import ModelError
from ipmstats.padrino.indices import Indices
from ipmstats.padrino.tables import Database
from ipmstats.padrino.translation import species

_NUMBERS = (
    "pub_year", "duration", "start_year", "start_month", "end_year", "end_month", "periodicity", "number_populations",
    "lat", "lon", "altitude",
)  # fmt: skip
_FLAGS = ("eviction_used", "has_time_lag", "has_age", "has_dd", "is_periodic")


def catalogue(database: Database) -> pd.DataFrame:
    """A row for each model: its species, its levels, and its metadata."""
    rows = []
    for entry in map(database.entry, database.ids):
        metadata, levels = entry["Metadata"][0], []
        with contextlib.suppress(ModelError):  # Translating the model says what is wrong with its levels.
            levels = list(Indices(entry).levels)
        cells: dict[str, object] = {key: metadata[key] or None for key in metadata.cells}
        for key in cells.keys() & _FLAGS:
            with contextlib.suppress(ModelError):
                cells[key] = metadata.flag(key)
        rows.append({"species": species(entry), "levels": levels, **cells})
    table = pd.DataFrame(rows, columns=None if rows else ["ipm_id", "species", "levels"]).set_index("ipm_id")
    for column in table.columns.intersection(_NUMBERS):
        with contextlib.suppress(ValueError):  # A column with other text in it stays text.
            table[column] = pd.to_numeric(table[column])
    return table
