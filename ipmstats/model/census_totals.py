"""A ``[data.NAME]`` with ``from``: totals of another table at each census."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ipmstats.errors import ModelError, listing
from ipmstats.model.expression import PREDICTED, Expression
from ipmstats.model.keys import Section

NEXT, PREVIOUS = "_next", "_previous"


@dataclass(frozen=True)
class CensusTotalsSpec:
    """A row for each census of the table ``source``, and for each combination of the columns ``by``."""

    name: str
    source: str
    by: tuple[str, ...]
    columns: Mapping[str, Expression]

    @property
    def place(self) -> str:
        return f"data.{self.name}"

    @property
    def all_columns(self) -> frozenset[str]:
        """Each total at this census, the next and the previous."""
        return frozenset(name + suffix for name in self.columns for suffix in ("", NEXT, PREVIOUS))

    @property
    def predicted_rates(self) -> list[str]:
        names = sorted({name for expression in self.columns.values() for name in expression.names})
        return [name.removeprefix(PREDICTED) for name in names if name.startswith(PREDICTED)]

    @property
    def source_columns(self) -> dict[str, str]:
        """Each column of the source that is read, with a place that uses it."""
        used = {name: x.place for x in self.columns.values() for name in sorted(x.names)}
        return dict.fromkeys(self.by, f"{self.place}.by") | {
            n: p for n, p in used.items() if not n.startswith(PREDICTED)
        }


def parse_census_totals(name: str, content: object) -> CensusTotalsSpec:
    keys = Section(f"data.{name}", content, ("from", "by", "columns"))
    listed = keys.section("columns")
    if not listed.content:
        keys.fail("columns", 'list the totals, as in columns = { seeds = "sum(seed_count)" }.')
    columns = {}
    for column in listed.content:
        if column.endswith((NEXT, PREVIOUS)):
            listed.fail(column, f"each total gains NAME{NEXT} and NAME{PREVIOUS} by itself. Choose another name.")
        columns[column] = total = Expression.parse(
            listed.text(column), listed.at(column), aggregates=True, predictions=True
        )
        outer, aggregates = total.split_aggregates()
        if not aggregates or (bare := sorted(outer.names - aggregates.keys())):
            outside = listing(name.removeprefix(PREDICTED) for name in bare) if aggregates else "it"
            raise ModelError(f"{total.place}: put {outside} inside sum() or mean(), as in sum(seed_count).")
    return CensusTotalsSpec(name, keys.text("from"), keys.names("by", ()), columns)
