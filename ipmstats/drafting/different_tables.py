"""Files that are tables of different things, and so cannot be stacked as the censuses of one."""

from __future__ import annotations

import itertools

import numpy as np

from ipmstats.census.names import hint
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import PART, PART_NAME, part_numbers
from ipmstats.drafting.columns import parse_columns
from ipmstats.errors import DataError, listing
from ipmstats.model.tables import TableSpec


def refuse_different_tables(sheet: Sheet, spec: TableSpec) -> None:
    """For a stack whose parts differ in their headings. Those that are named for their censuses are taken on trust.

    Two parts are different tables if they share no more than half their columns, or if each has a column of its own
    and they cover the same times.
    """
    if PART_NAME not in sheet.columns:
        return
    names, part = [str(x) for x in sheet.columns[PART_NAME].values], sheet.columns[PART_NAME].codes
    if part_numbers(names)[0] != 1 or all(hint(name, "time") for name in names):
        return
    columns = {name: x for name, x in parse_columns(sheet, spec).items() if name not in (PART, PART_NAME)}
    filled = {i: {name for name, x in columns.items() if x.known[part == i].any()} for i in np.unique(part)}
    for (i, one), (j, other) in itertools.pairwise(filled.items()):
        times = (columns[name] for name in one & other if hint(name, "time"))
        together = any(len(set(x.values[x.known & (part == i)]) & set(x.values[x.known & (part == j)])) for x in times)
        if 2 * len(one & other) <= max(len(one), len(other)) or (together and one - other and other - one):
            own = [f"only {names[k]} has {listing(sorted(x), 6)}" for k, x in ((i, one - other), (j, other - one)) if x]
            raise DataError(
                f"{listing(names, 4)}: these are not successive censuses with the same columns, as "
                f"{', and '.join(own)}. A draft is of one table. For a model with several, write the file yourself: "
                'give each table a section, as in [data.fates] with file = "fates.csv", and each rate its table, as in '
                'data = "fates". See "Several tables" in docs/recipes.md. If they are parts of one table after all, '
                "match their headings with the key 'rename', or name the column of the census with the key 'time' "
                f"(time={PART} for a census in each file)."
            )
