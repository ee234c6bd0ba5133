"""Reading one table, for the tests of the census."""

import io

import pandas as pd

from ipmstats.census.load import load_census
from ipmstats.errors import collect
from ipmstats.model.tables import parse_table


def read(data, used=(), folder=None, **keys):
    """The table, and its warnings by code. ``data`` is a path, a DataFrame, or CSV text for pandas to read."""
    if isinstance(data, str):
        data = pd.read_csv(io.StringIO(data), dtype=str, keep_default_na=False)
    with collect() as notices:
        census = load_census(
            {"t": parse_table("t", keys)},
            folder=folder,
            frames={"t": data},
            used={"t": dict.fromkeys(used, "rates.r")},
            traits=["size_next"],
        )
    return census.tables["t"], {notice.code: notice.message for notice in notices}


def column(table, name):
    return [None if pd.isna(x) else x for x in table.columns[name]]
