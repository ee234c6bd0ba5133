"""Parameter sets and ages: the suffixes, such as yr in s_int_yr, that stand for each of several levels."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping

from ipmstats.arrays import level_label
from ipmstats.model.expression import Node
from ipmstats.model.states import MAX_POINTS
from ipmstats.padrino.r_syntax import Untranslatable, parse
from ipmstats.padrino.tables import Entry, Row
from ipmstats.padrino.vectors import MAX_ELEMENTS, elements

AGE, LAST_AGE = "age", "max_age"


class Indices:
    """ranges: the levels of each index, but for ages.
    levels: each combination that the model has, by its label, such as 2014_1. There are none without an index.
    not_dropped: each label in drop_levels that is no level, with its row.
    ages: every age, if the model has them. The last is ``absorbing`` if it holds all who are older too.
    """

    def __init__(self, entry: Entry) -> None:
        self.rows = {row["vr_expr_name"]: row for row in entry["ParSetIndices"]}
        self.ranges = {index: _levels(row, row["range"]) for index, row in self.rows.items()}
        self.ages, self.absorbing = range(0), LAST_AGE in self.ranges
        if entry["Metadata"][0].flag("has_age") or self.absorbing:
            self.ages = self._take_ages(entry["Metadata"][0])
        if math.prod(map(len, self.ranges.values())) > MAX_ELEMENTS:
            entry["ParSetIndices"][0].refuse(f"the indices have more than {MAX_ELEMENTS:,} combinations of levels")
        dropped = {label: row for row in self.rows.values() for label in _dropped(row)}
        every = {
            "_".join(levels): dict(zip(self.ranges, levels, strict=True))
            for levels in itertools.product(*self.ranges.values())
            if levels
        }
        self.levels = {label: level for label, level in every.items() if label not in dropped}
        self.not_dropped = [(row, label) for label, row in dropped.items() if label not in every]
        if self.ranges and not self.levels:
            entry["ParSetIndices"][0].refuse("drop_levels leaves no level")

    def _take_ages(self, metadata: Row) -> range:
        if AGE not in self.ranges:
            metadata.refuse(f"the model has ages, and ParSetIndices.txt has no index '{AGE}'")
        ages = [*self.ranges.pop(AGE), *self.ranges.pop(LAST_AGE, [])]
        if not all(age.isdecimal() and int(age) < MAX_POINTS for age in ages):
            self.rows[AGE].refuse(f"ages must be whole numbers below {MAX_POINTS:,}")
        return range(min(map(int, ages)), max(map(int, ages)) + 1)

    def bare(self, word: str) -> str:
        """A state's name without the indices after it, or the age of newborns."""
        suffixes = [*self.ranges, *([AGE, str(self.ages[0])] if self.ages else [])]
        return re.sub(f"(_({'|'.join(map(re.escape, suffixes))}))+$", "", word) if suffixes else word


def at_level(word: str, level: Mapping[str, str]) -> str:
    """A name with each index replaced by its level. An index that is set off by underscores or dots is preferred."""
    parts = re.split(r"([_.])", word)
    if level.keys() & parts or not level:
        return "".join(level.get(part, part) for part in parts)
    return re.sub("|".join(map(re.escape, level)), lambda match: level[match[0]], word)


def _levels(row: Row, text: str) -> list[str]:
    def value(node: Node) -> float:
        if node.operation not in ("number", "negative"):
            raise Untranslatable("write the levels as 2004:2012 or c('dry', 'wet')")
        return node.value if node.operation == "number" else -value(node.arguments[0])

    def single(node: Node) -> list[Node]:
        return [node if node.operation in ("text", "name") else Node("number", value=value(node))]

    try:
        return list(dict.fromkeys(level_label(node.value) for node in elements(parse(text), single, value)))
    except Untranslatable as problem:
        row.refuse(f'in "{text}", {problem}')


def _dropped(row: Row) -> list[str]:
    return _levels(row, row["drop_levels"]) if "(" in row["drop_levels"] else re.findall(r"[\w.]+", row["drop_levels"])
