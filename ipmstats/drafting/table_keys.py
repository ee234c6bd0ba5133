"""Writing the draft's table: how it is read, and a column for each role."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ipmstats.arrays import level_label
from ipmstats.census.values import parse_number
from ipmstats.drafting.choices import Choice
from ipmstats.drafting.columns import Column
from ipmstats.drafting.findings import Findings
from ipmstats.drafting.model_text import ModelText
from ipmstats.drafting.recruits import FIRST_SEEN
from ipmstats.errors import listing
from ipmstats.model.expression import Expression
from ipmstats.model.tables import TIME_MARK, Code

TABLE = "plants"
_CODE_KEYS = ("alive_codes", "dead_codes", "dormant_codes")
_ROWS = {"long": "individual and census", "wide": "individual", "transitions": "individual and interval"}


class TableWriter:
    """``given`` has the keys of the table that the user has set, which prevail."""

    def __init__(self, found: Findings, model: ModelText, given: Mapping[str, Any]) -> None:
        self._found, self._layout, self._given = found, found.layout, given
        self._table, self._derived = model[f"data.{TABLE}"], model[f"data.{TABLE}.columns"]
        self._used: set[str] = set()
        self._written = set(given)
        time, size = self._layout.time, found.size
        self._used |= {time.column.name} if time else set()
        self._derived.put(**(time.keys.get("columns", {}) if time else {}))
        self._derived.put(**given.get("columns", {}))
        if self._layout.transitions:  # It comes first, as it may use the file's own column 'size'.
            self._define("size_next", size.after._replace(reason=""), "the size at the next census")
        self._define("size", size.now, "size")
        for name, test in (found.survival.dormancy or {}).items():
            self._derived.put(**{name: self.use(test)})

    def use(self, expression: str) -> str:
        """Note the columns that an expression needs."""
        self._used |= Expression.parse(expression, "the draft").names
        return expression

    def uses(self, heading: str) -> bool:
        """Whether the model reads this column of the file."""
        patterns = [x for name, x in self._layout.measures.items() if name in self._used]
        shapes = (r"\d+".join(map(re.escape, pattern.split(TIME_MARK))) for pattern in patterns)
        named = heading in self._used or any(heading == x.name for x in self._layout.id)
        return named or any(re.fullmatch(shape, heading) for shape in shapes)

    def column(self, name: str, choice: Choice, meaning: str) -> str:
        """A name for what was chosen: the file's own if it is a plain column, or else that of a new one."""
        plain = choice.value is not None and Expression.parse(choice.value, "the draft").tree.operation == "name"
        if plain and not (choice.question and choice.question.in_place):
            if choice.reason:
                self._derived.guess(f"{choice.value} is {meaning}: {choice.reason}")
            return self.use(choice.value)
        name = self.unused(name)
        self._define(name, choice, meaning)
        return name

    def unused(self, name: str) -> str:
        while any(x.casefold() in (name, f"{name}_next", f"{name}_previous") for x in self._layout.columns):
            name += "_"
        return name

    def _define(self, name: str, choice: Choice, meaning: str) -> None:
        if choice.value == name and not choice.question:
            self._derived.guess(f"the column '{name}' is {meaning}{f': {choice.reason}' * bool(choice.reason)}")
        else:
            self._derived.decide(name, choice, meaning)
        self.use(choice.value or "0")

    def finish(self) -> None:
        """Write the keys for reading the table, now that the columns in use are known."""
        layout, survival, time = self._layout, self._found.survival, self._layout.time
        self._table.put(**{key: x for key, x in self._given.items() if key not in ("columns", "missing", "recode")})
        if "rename" in self._given:
            self._table.comment("'rename' gives one heading to a column that has several, so that no census is lost.")
        for _, keys in survival.keys:
            for key in keys.keys() & {"alive", "dead", "dormant"}:
                self.use(self._given.get(key, keys[key]) or "0")
        for key in self._given.keys() & {"where", "alive", "dead", "dormant", "unvisited"}:
            self.use(self._given[key])
        tag, kind = [column.name for column in layout.id], layout.kind
        self._guess(
            f"there is one row for each {_ROWS[kind.value]}, as {kind.reason}",
            layout=not layout.transitions and kind.value,
            id=tag[0] if len(tag) == 1 else tag,
            time=time and not (layout.measures and time.column.name == "year") and time.column.name,
            **({key: x for key, x in time.keys.items() if key in ("dates", "year_starts")} if time else {}),
        )
        if own := self._found.intervals:
            self._used |= set(own.intervals.columns)
            reason = f"{own}, and the same yearly rates hold throughout each. The kernel is for one year"
            self._guess(reason, **own.keys)
        self._table.put(recode={**(time.keys.get("recode", {}) if time else {}), **self._given.get("recode", {})})
        if layout.measures:
            used = {name: x for name, x in layout.measures.items() if name in self._used}
            self._guess(None, measures=used)
            if others := [x for name, x in layout.measures.items() if name not in used]:
                self._table.comment(f"Other yearly columns, which are not used: {listing(others, 30)}")
        if layout.histories and not layout.transitions and layout.histories.repeated.any():
            repeated = layout.histories.repeated & (layout.census >= 0)
            reason = f"of the {repeated.sum():,} rows that share an id and a census with another, the first is right"
            self._guess(reason if repeated.any() else None, duplicates=repeated.any() and "first")
        for reason, keys in survival.keys:
            self._guess(reason, **keys)
        if FIRST_SEEN in self._used and FIRST_SEEN not in layout.columns:
            self._table.comment(f"This gives a column '{FIRST_SEEN}', which is 1 at each first appearance.")
            self._guess(None, recruits="first-seen")
        self._write_codes()

    def _guess(self, reason: str | None, **keys: Any) -> None:
        if reason:
            self._table.guess(reason)
        self._table.put(**{key: value for key, value in keys.items() if key not in self._written})
        self._written |= {key for key, value in keys.items() if value}

    def _columns_in_use(self) -> Iterator[Column]:
        sizes = {x.name: x for x in (*self._found.size.sources, *self._found.size.next_sources)}
        return (sizes.get(name, column) for name, column in self._layout.columns.items() if name in self._used)

    def _write_codes(self) -> None:
        """Declare each code that has no other meaning as missing, and each column of words and numbers as text."""
        taken = [keys.get(key, {}) for _, keys in self._found.survival.keys for key in _CODE_KEYS]
        missing, counts, text = dict[str, list[Code]](), [], []
        for column in self._columns_in_use():
            codes = [x for x in column.codes if not any(x in each.get(column.name, ()) for each in taken)]
            missing |= {column.name: codes} if codes else {}
            counts += [f"{level_label(x)} in '{column.name}' ({column.codes[x].sum():,})" for x in codes]
            if column.values.dtype == object and not all(np.isnan(parse_number(x)) for x in column.levels):
                text.append(column.name)
        given = self._given.get("missing", {})
        if missing:
            self._table.guess(f"these are not values, and are read as missing: {listing(counts, 20)}")
        everywhere = given if isinstance(given, Mapping) else {"*": given}
        self._table.put(missing=missing | dict(everywhere))
        self._guess(None, text=text)
