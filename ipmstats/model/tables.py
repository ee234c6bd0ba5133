"""The ``[data.NAME]`` tables of a model: where a census is, and how it is to be read."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeAlias

from ipmstats.errors import ModelError
from ipmstats.model.expression import Expression
from ipmstats.model.keys import Section, as_number

Code: TypeAlias = str | float
Codes: TypeAlias = Mapping[str, tuple[Code, ...]]

EVERY_COLUMN = "*"
TIME_MARK = "{year}"
# Numbers that often stand for a missing value.
SENTINELS = (-99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9, 999.0, 9999.0, 99999.0)
WHITESPACE = "whitespace"
# The columns that capture histories gain, and the mark in one for a census at which nobody looked.
GROUP, REMOVED, NOT_SOUGHT = "group", "removed", "."
# An interval within this share of the step counts as one step.
STEP_TOLERANCE = 0.25
# The columns that 'intervals_from' adds: the years to the next census, and those since the last.
INTERVAL, INTERVAL_BEFORE = "interval_years", "interval_years_previous"

_FILE_KEYS = ("file", "sheet", "header", "separator", "decimal", "encoding")
_COMMON_KEYS = (
    "layout", "id", "time", "columns", "where", "join", "missing", "dead_codes", "recode", "text", "case",
    "dates", "period", "year_starts", "interval", "intervals_from", "rename",
)  # fmt: skip
_HISTORY_KEYS = (
    "alive", "dead", "unvisited", "lost", "dormant", "dormant_codes", "unseen", "recruits", "plot", "duplicates",
    "removed", "never_missed", "alive_codes",
)  # fmt: skip
_STRING_KEYS = ("history", "censuses", "frequencies", "covariates")


@dataclass(frozen=True)
class FileFormat:
    """How a file is written. The reader works out any setting that is None."""

    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Join:
    """A table of plots or years. ``on`` maps each key column of the census to that of the file."""

    place: str
    file: str
    format: FileFormat
    on: Mapping[str, str]


@dataclass(frozen=True)
class TableSpec:
    """One ``[data.NAME]``. The fields are its keys, which docs/census.md describes.

    ``sheets`` is the key ``sheet`` where that is a list. One name or pattern is in ``format``.
    """

    name: str
    file: str | tuple[str, ...] | None = None
    sheets: tuple[str, ...] = ()
    format: FileFormat = FileFormat()
    layout: str = "transitions"
    id: tuple[str, ...] = ()
    time: str | None = None
    columns: Mapping[str, Expression] = field(default_factory=dict)
    where: Expression | None = None
    joins: tuple[Join, ...] = ()
    measures: Mapping[str, str] = field(default_factory=dict)
    missing: Codes = field(default_factory=dict)
    dead_codes: Codes = field(default_factory=dict)
    dormant_codes: Codes = field(default_factory=dict)
    alive_codes: Codes = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)
    recode: Mapping[str, Mapping[str, Code]] = field(default_factory=dict)
    text: tuple[str, ...] = ()
    case: str | None = None
    dates: str | None = None
    period: str = "year"
    year_starts: int | None = None
    interval: float | None = None
    intervals_from: tuple[str, ...] = ()
    alive: Expression | None = None
    dead: Expression | None = None
    dormant: Expression | None = None
    unvisited: Expression | None = None
    lost: str = "unknown"
    unseen: str = "unknown"
    recruits: str | None = None
    plot: str | None = None
    duplicates: str = "refuse"
    removed: Expression | None = None
    never_missed: Expression | None = None
    history: str | None = None
    censuses: tuple[float, ...] = ()
    frequencies: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()

    @property
    def place(self) -> str:
        return f"data.{self.name}"

    @property
    def conditions(self) -> tuple[Expression, ...]:
        """The expressions that tell an individual's state at a census."""
        return tuple(x for x in (self.alive, self.dead, self.dormant, self.unvisited) if x is not None)

    @property
    def records_fate(self) -> bool:
        """Whether the table records deaths. If not, a row means alive, and never being seen again means dead."""
        return bool(self.alive or self.dead or self.dead_codes)

    @property
    def blanks_die(self) -> bool:
        """Whether ``lost = "dead"`` reaches the blank censuses of a wide sheet, as it does unless ``unseen`` is set."""
        return self.layout == "wide" and self.lost == "dead" and self.unseen == "unknown"

    @property
    def has_dormancy(self) -> bool:
        return bool(self.dormant or self.dormant_codes) or self.unseen == "dormant"


def parse_table(name: str, content: object) -> TableSpec:
    keys = Section(f"data.{name}", content, (*_FILE_KEYS, *_COMMON_KEYS, *_HISTORY_KEYS, *_STRING_KEYS, "measures"))
    layout = keys.choice("layout", ("transitions", "long", "wide", "strings"), "transitions")
    _check_layout(keys, layout)
    derived, recode, rename = keys.section("columns"), keys.section("recode"), keys.section("rename")
    sheets = _listed(keys, "sheet")
    spec = TableSpec(
        name=name,
        file=_listed(keys, "file") or keys.text("file", None),
        sheets=sheets,
        format=_file_format(keys, None if sheets else keys.text("sheet", None)),
        layout=layout,
        id=keys.names("id", ()),
        time=keys.text("time", "year" if layout in ("wide", "strings") else None),
        columns={column: derived.expression(column) for column in _column_names(derived)},
        where=keys.expression("where", None),
        joins=_joins(keys),
        measures=_measures(keys.section("measures")),
        missing=_codes(keys, "missing"),
        dead_codes=_codes(keys, "dead_codes"),
        dormant_codes=_codes(keys, "dormant_codes"),
        alive_codes=_codes(keys, "alive_codes"),
        rename={old: rename.text(old) for old in _column_names(rename)},
        recode={
            column: {str(old): _code(new, recode.at(column)) for old, new in recode.section(column).content.items()}
            for column in _column_names(recode)
        },
        text=keys.names("text", ()),
        case=keys.choice("case", ("ignore", "match"), None),
        dates=keys.choice("dates", ("day-first", "month-first", "excel"), None),
        period=keys.choice("period", ("year", "month"), "year"),
        year_starts=keys.integer("year_starts", None, least=1),
        interval=keys.number("interval", None),
        intervals_from=keys.names("intervals_from", ()),
        alive=keys.expression("alive", None),
        dead=keys.expression("dead", None),
        dormant=keys.expression("dormant", None),
        unvisited=keys.expression("unvisited", None),
        lost=keys.choice("lost", ("unknown", "dead"), "unknown"),
        unseen=keys.choice("unseen", ("unknown", "unvisited", "not-found", "dormant"), "unknown"),
        recruits=keys.choice("recruits", ("first-seen",), None),
        plot=keys.text("plot", None),
        duplicates=keys.choice("duplicates", ("refuse", "first", "last", "drop"), "refuse"),
        removed=keys.expression("removed", None),
        never_missed=keys.expression("never_missed", None),
    )
    spec = _with_string_keys(spec, keys) if layout == "strings" else spec
    if spec.year_starts is not None and spec.year_starts > 12:
        keys.fail("year_starts", f"expected a month from 1 to 12, not {spec.year_starts}.")
    if spec.interval is not None and spec.interval <= 0:
        keys.fail("interval", f"must be above 0, not {spec.interval:g}.")
    if spec.intervals_from and (spec.interval is not None or spec.period != "year"):
        keys.fail("intervals_from", "with this key the step is one year. Remove 'interval' and 'period'.")
    if "intervals_from" in keys and not 1 <= len(spec.intervals_from) <= 1 + (layout == "transitions"):
        keys.fail(
            "intervals_from",
            "name the column of dates or years; or in a table of transitions, one of lengths or two of dates.",
        )
    if spec.unseen == "unvisited" and not spec.records_fate:
        keys.fail("unseen", "if those with no record were not visited, no death is known. Add 'alive' and 'dead'.")
    if spec.time in spec.id:
        keys.fail("id", f"'{spec.time}' is the time. An id must stay the same from census to census.")
    return spec


def _with_string_keys(spec: TableSpec, keys: Section) -> TableSpec:
    history = keys.text("history", "ch")
    censuses = tuple(as_number(x, keys.at("censuses")) for x in keys.items("censuses", ()))
    if any(a >= b for a, b in pairwise(censuses)):
        keys.fail("censuses", "give the time of each census once, in order.")
    return replace(
        spec,
        history=history,
        censuses=censuses,
        frequencies=keys.names("frequencies", ()),
        covariates=keys.names("covariates", ()),
        text=(*spec.text, history),
        unvisited=spec.unvisited or Expression.parse(f"`{history}` == '{NOT_SOUGHT}'", keys.at("history")),
        removed=spec.removed or Expression.parse(REMOVED, keys.at("frequencies")),
    )


def _check_layout(keys: Section, layout: str) -> None:
    for key in (key for key in _STRING_KEYS if key in keys and layout != "strings"):
        keys.fail(key, 'this key is for capture histories such as 10110. Add layout = "strings".')
    if layout != "wide" and "measures" in keys:
        keys.fail("measures", 'this key is for a sheet with columns for each census. Add layout = "wide".')
    for key in _HISTORY_KEYS if layout == "transitions" else ():
        if key == "recruits" and key in keys and not (keys.content.get("id") and keys.content.get("time")):
            keys.fail(key, "first appearances cannot be told without 'id' and 'time'. Add both.")
        if key in keys and key != "recruits":
            keys.fail(key, 'a table of transitions is used as it is. Remove this key, or add layout = "long".')
    for key in {"long": ("id", "time"), "wide": ("measures",)}.get(layout, ()):
        if not keys.content.get(key):
            example = {"id": '"tag"', "time": '"year"', "measures": f'{{ height = "HT_{TIME_MARK}" }}'}[key]
            keys.fail(key, f"a {layout} table needs this key, as in {key} = {example}.")


def _listed(keys: Section, key: str) -> tuple[str, ...]:
    """The names under a key, if it holds a list."""
    if not isinstance(keys.content.get(key), (list, tuple)):
        return ()
    return keys.names(key) or keys.fail(key, f"the list is empty. Name at least one {key}.")


def _file_format(keys: Section, sheet: str | None) -> FileFormat:
    separator, encoding = keys.text("separator", None), keys.text("encoding", None)
    if separator not in (None, WHITESPACE) and (len(separator) != 1 or separator in '"\r\n\0'):
        keys.fail("separator", f'expected one character, such as ";" or "\\t", or "{WHITESPACE}", not {separator!r}.')
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            keys.fail("encoding", f"'{encoding}' is not known. Try utf-8, utf-16, cp1252, cp1250 or mac-roman.")
        encoding = codecs.lookup(encoding).name
    decimal = keys.choice("decimal", (".", ","), None)
    return FileFormat(sheet, keys.integer("header", None, least=1), separator, decimal, encoding)


def _column_names(keys: Section) -> list[str]:
    for name in keys.content:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{keys.place}: expected the name of a column, not {name!r}.")
    return list(keys.content)


def _code(value: object, place: str) -> Code:
    if isinstance(value, str):
        return value.strip()
    return as_number(float(value) if isinstance(value, bool) else value, place)


def _codes(keys: Section, key: str) -> Codes:
    """Codes by column. Only codes for missing values may be given for all columns at once."""

    def listed(section: Section, name: str) -> tuple[Code, ...]:
        value = section.content[name]
        return tuple(_code(x, section.at(name)) for x in (value if isinstance(value, (list, tuple)) else [value]))

    if key in keys and not isinstance(keys.content[key], Mapping):
        if key != "missing":
            keys.fail(key, f"name the column that holds the codes, as in {key} = {{ size = [0, -999] }}.")
        return {EVERY_COLUMN: listed(keys, key)}
    section = keys.section(key)
    return {column: listed(section, column) for column in _column_names(section)}


def _measures(keys: Section) -> dict[str, str]:
    for name in _column_names(keys):
        if keys.text(name).count(TIME_MARK) != 1:
            keys.fail(name, f'write {TIME_MARK} once, where the column names have the year, as in "HT_{TIME_MARK}".')
    return dict(keys.content)


def _joins(keys: Section) -> tuple[Join, ...]:
    single = isinstance(keys.content.get("join"), Mapping)
    joins = []
    for number, content in enumerate([keys.content["join"]] if single else keys.items("join", ()), 1):
        join = Section(keys.at("join" if single else f"join[{number}]"), content, (*_FILE_KEYS, "on"))
        if isinstance(join.content.get("on"), Mapping):
            on = {name: join.section("on").text(name) for name in _column_names(join.section("on"))}
        else:
            on = {name: name for name in join.names("on")}
        if not on:
            join.fail("on", "name the column that the two tables share.")
        joins.append(Join(join.place, join.text("file"), _file_format(join, join.text("sheet", None)), on))
    return tuple(joins)
