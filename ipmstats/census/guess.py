"""Guessing from a census file what its columns are. Every guess is the user's to check."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.files import read_sheet
from ipmstats.census.sheet import Sheet, fold
from ipmstats.census.table import ReadingLog
from ipmstats.census.values import SENTINELS, ColumnNeeds, ColumnParser
from ipmstats.census.wide import census_numbers, wide_to_long
from ipmstats.errors import collect
from ipmstats.model.tables import TIME_MARK, TableSpec, parse_table

# For each role, patterns for the words in a column's name, the likeliest first.
_ROLES = {
    "id": (
        r"(plant|individual|indiv|ind|animal|tree)_?(id|no|number)",
        "id",
        "genet|ramet|individual|indiv|plant|ind",
        r"tag\w*|plno",
    ),
    "plot": (r"(sub)?plot\w*|site|quad\w*|transect|patch|block|population",),
    "time": ("year|yr|yeart", "census|date|time|season"),
    "size": (
        "size|z|lst",
        r"\w*area|volume|\w*mass|weight|dbh",
        r"height|ht|length|diam\w*|width",
        "shoots|shts|stems|leaves",
    ),
    "alive": (r"surv\w*|alive|living",),
    "dead": (r"dead|died?|death|mort\w*",),
    "dormant": (r"dorm\w*",),
    "offspring": (
        r"\w*seeds?|fec_seed",
        r"offspring|eggs|young|fruits?|pods|capsules|fec1",
        r"infl\w*|flowers|flow|fec\w*",
    ),
    "flowering": (r"flow\w*|fec0|fcode|repro\w*|bred",),
    "recruit": (r"seedling|sdlg|recruit\w*|newborn",),
}
# These pick out the census among a workbook's sheets.
_COMMON_NAMES = ("id", "tag", "plant", "plot", "year", "date", "census", "size", "height", "surv", "status")
_READING_KEYS = ("sheet", "header", "separator", "decimal", "encoding", "missing", "recode")
_LIVING, _DEAD = {"alive", "live", "living", "measured", "present", "ok"}, {"dead", "died"}


def snake_case(name: str) -> str:
    """A name as lower-case words joined by underscores."""
    return re.sub(r"[\W_]+", "_", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))).strip("_")


def quoted(name: str) -> str:
    """A column's name as an expression must write it."""
    return name if name.isidentifier() and name.isascii() and not keyword.iskeyword(name) else f"`{name}`"


@dataclass
class Guess:
    """What was guessed about a census.

    ``table`` has the keys of ``[data]``. The fields from ``size`` on name the column that plays each role, and are
    None where no column suits it.
    """

    columns: Mapping[str, Array]
    table: dict[str, Any] = field(default_factory=dict)
    measures: Mapping[str, str] = field(default_factory=dict)  # Every set of yearly columns in a wide sheet.
    size: str | None = None
    size_next: str | None = None
    survived: str | None = None  # An expression.
    offspring: str | None = None
    flowering: str | None = None
    recruit: str | None = None
    recruit_test: str | None = None  # An expression, where a status marks recruits.
    dormant: str | None = None
    plots: list[str] = field(default_factory=list)  # Every column that may be a plot.


def _is_numeric(column: Array) -> bool:
    return column.dtype == float and bool(np.isfinite(column).any())


def _is_flag(column: Array) -> bool:
    return _is_numeric(column) and set(np.unique(column[~np.isnan(column)])) <= {0, 1}


def _is_measurement(column: Array) -> bool:
    return _is_numeric(column) and len(np.unique(column[~np.isnan(column)])) > 2


def _is_count(column: Array) -> bool:
    return _is_numeric(column) and not _is_flag(column) and np.nanmin(column) >= 0


def _columns_for_role(
    columns: Mapping[str, Array], role: str, suits: Callable[[Array], bool] = lambda _: True
) -> list[str]:
    found = (
        name
        for whole in (True, False)
        for pattern in _ROLES[role]
        for name in columns
        if (re.fullmatch(pattern, snake_case(name)) if whole else re.search(f"(^|_)({pattern})($|_)", snake_case(name)))
        if suits(columns[name]) and not snake_case(name).endswith("next")
    )
    return list(dict.fromkeys(found))


def _first(names: list[str]) -> str | None:
    return names[0] if names else None


def _parse_columns(sheet: Sheet, spec: TableSpec) -> dict[str, Array]:
    """Parse every column leniently: one of numbers with a few typing errors keeps the cells that can be read."""
    parser = ColumnParser(sheet, spec, spec.format.decimal, ColumnNeeds(), ReadingLog(sheet.source))
    columns = {name: parser.column(name) for name in sheet.columns if "`" not in name}
    for name, column in columns.items():
        if column.dtype == object:
            numbers = pd.to_numeric(column, errors="coerce").astype(float)
            if np.isfinite(numbers).sum() > 0.6 * pd.notna(column).sum() and len(np.unique(numbers)) > 12:
                columns[name] = numbers
        if columns[name].dtype == float and np.nanmin(columns[name], initial=0) in SENTINELS:
            columns[name] = np.where(columns[name] == np.nanmin(columns[name]), np.nan, columns[name])
    return columns


def _yearly_columns(names: Iterable[str]) -> dict[str, str]:
    """A name and a pattern for each set of columns that differ only in a year."""
    names = list(names)
    years: dict[str, list[str]] = {}
    patterns: dict[str, str] = {}
    for name in names:
        if parts := re.fullmatch(r"(\D*)((?:19|20)?[0-9]{2})(\D*)", name):
            pattern = parts[1] + TIME_MARK + parts[3]
            years.setdefault(patterns.setdefault(pattern.casefold(), pattern), []).append(parts[2])
    measures: dict[str, str] = {}
    for pattern, digits in years.items():
        if len(set(census_numbers(digits).values())) > 1:
            name = re.sub(r"[\W_]+", "_", pattern.replace(TIME_MARK, "_")).strip("_") or "size"
            while name in (*names, *measures, "year"):
                name += "_"
            measures[name] = pattern
    return measures


def guess_census(path: Path, given: Mapping[str, object]) -> Guess:
    """Guess the layout and the role of each column. ``given`` has the keys of ``[data]`` that the user knows."""
    spec = parse_table("plants", {key: given[key] for key in _READING_KEYS if key in given})
    with collect():  # The model that is written will give these warnings.
        sheet = read_sheet(path, spec.format, _COMMON_NAMES, ReadingLog(path.name))
        columns, measures = _parse_columns(sheet, spec), _yearly_columns(sheet.columns)
        wide = bool(measures) and not any(re.fullmatch("|".join(_ROLES["time"]), snake_case(name)) for name in columns)
        if wide:
            columns = _parse_columns(
                wide_to_long(sheet, TableSpec("plants", layout="wide", time="year", measures=measures)), spec
            )
    guess = Guess(columns, measures=measures if wide else {})
    time = "year" if wide else _first(_columns_for_role(columns, "time"))
    ids = _guess_id({name: x for name, x in columns.items() if name not in measures}, time, 0 if wide else 0.2)
    guess.flowering = _first(_columns_for_role(columns, "flowering", _is_flag))
    guess.offspring = _first(_columns_for_role(columns, "offspring", _is_count))
    guess.recruit = _first(
        _columns_for_role(columns, "recruit", lambda x: _is_flag(x) or (_is_numeric(x) and np.isnan(x).mean() > 0.5))
    )
    guess.plots = [name for name in _columns_for_role(columns, "plot") if name not in (time, *ids[-1:])]
    guess.dormant = _first(_columns_for_role(columns, "dormant", _is_flag))
    taken = {*ids, time, guess.offspring, *_columns_for_role(columns, "plot")}
    free = {name: x for name, x in columns.items() if name not in taken and (not wide or name in measures)}
    sizes = (
        _columns_for_role(free, "size", _is_numeric)
        or _columns_for_role(free, "size")
        or sorted((n for n in free if _is_measurement(free[n])), key=lambda n: -len(np.unique(free[n])))[:1]
    )
    nexts = {
        size: name
        for size in sizes
        for name in columns
        if re.fullmatch(re.escape(snake_case(size)) + "_?(next|t?1|t_?plus_?1)", snake_case(name))
    }
    guess.size = _first(list(nexts) or sizes)
    alive, dead = (_first(_columns_for_role(columns, role, _is_flag)) for role in ("alive", "dead"))
    if not wide and (nexts or not (ids and time)):
        guess.table = {"id": ids, "time": time}
        guess.size_next = nexts.get(str(guess.size))
        guess.survived = quoted(alive) if alive else f"1 - {quoted(dead)}" if dead else None
        return guess
    guess.table = {"layout": "wide" if wide else "long", "id": ids, "time": None if wide else time}
    guess.size_next, guess.survived = guess.size and f"{guess.size}_next", "survived"
    guess.table |= _guess_statuses(columns, guess.size, alive, dead, wide)
    for name, column in columns.items() if not guess.recruit else ():
        young = [
            word
            for word in pd.unique(column)
            if isinstance(word, str) and re.fullmatch(_ROLES["recruit"][0], word.casefold())
        ]
        guess.recruit_test = f"{quoted(name)} in {young}" if young else guess.recruit_test
    if not guess.recruit and not guess.recruit_test:
        guess.table["recruits"] = "first-seen"
    if wide:
        used = " ".join(
            str(x)
            for x in (
                *guess.table.values(),
                guess.size,
                guess.offspring,
                guess.flowering,
                guess.recruit,
                guess.recruit_test,
                guess.dormant,
            )
        )
        guess.table["measures"] = {name: pattern for name, pattern in measures.items() if name in used}
    return guess


def _guess_id(columns: Mapping[str, Array], time: str | None, repeated: float) -> list[str]:
    """The likeliest id column, with a plot column in front if that helps.

    The result is empty if more than the share ``repeated`` of the rows repeat an id within a census.
    """
    ids, plots = ([name for name in _columns_for_role(columns, role) if name != time] for role in ("id", "plot"))
    ids = [name for name in ids if name not in plots and pd.isna(columns[name]).mean() < 0.1]
    choices = [[name] for name in ids[:3]] + [[plot, name] for name in ids[:3] for plot in plots[:3]]

    def repeats(names: list[str]) -> int:
        return int(pd.DataFrame({name: columns[name] for name in (*names, *filter(None, [time]))}).duplicated().sum())

    best = min(choices, key=repeats, default=[])
    return best if not best or repeats(best) <= repeated * len(columns[best[0]]) else []


def _guess_statuses(
    columns: Mapping[str, Array], size: str | None, alive: str | None, dead: str | None, wide: bool
) -> dict[str, str]:
    for name, column in columns.items():
        words = {word for word in pd.unique(column) if isinstance(word, str)} if column.dtype == object else set()
        # Single letters and 0 or 1 are a status only under a heading that says so: A to L may be rows of a grid.
        headed = bool(re.search("stat|fate|cond", snake_case(name)))
        dead_words = sorted(word for word in words if word.casefold() in _DEAD | ({"d"} if headed else set()))
        living_words = sorted(word for word in words if word.casefold() in _LIVING | ({"a", "l"} if headed else set()))
        if (
            dead_words and size and len(words) < 12
        ):  # Whatever else goes with a measurement, such as a stage, means alive.
            measured = pd.Series(pd.notna(columns[size])).groupby(column).mean()
            living_words = sorted({*living_words, *measured.index[measured > 0.5]} - set(dead_words))
        if living_words and dead_words and len(words) < 12:
            return {"alive": f"{quoted(name)} in {living_words}", "dead": f"{quoted(name)} in {dead_words}"}
        if headed and size and _is_flag(column) and not (alive or dead):
            measured = (
                pd.Series(columns[size] > 0 if _is_numeric(columns[size]) else np.ones(len(column)))
                .groupby(column)
                .mean()
            )
            alive, dead = (name, None) if measured.get(1, 0) >= measured.get(0, 0) else (None, name)
    if alive:
        return {"alive": f"{quoted(alive)} == 1", "dead": f"{quoted(alive)} == 0"}
    if dead:
        seen = {"alive": f"notna({quoted(size)}) and fillna({quoted(dead)}, 0) == 0"} if wide and size else {}
        return seen | {"dead": f"{quoted(dead)} == 1"}
    return {}
