"""A census's columns before their roles are known, and the marks that they put on rows."""

from __future__ import annotations

import functools
import keyword
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array, level_label
from ipmstats.census.names import hint
from ipmstats.census.sheet import Cells, Sheet
from ipmstats.census.table import ReadingLog
from ipmstats.census.values import BLANKS, ColumnNeeds, ColumnParser, parse_number
from ipmstats.drafting.evidence import ranks
from ipmstats.errors import ModelError, suggest
from ipmstats.model.expression import Expression
from ipmstats.model.operations import is_missing
from ipmstats.model.tables import SENTINELS, Code, TableSpec

_MOST_LEVELS = 30  # Of a column of codes.
_FEWEST_VALUES = 4  # Of a measurement.
_MANY_VALUES = 8
_STRAY_WORDS = 0.002  # The share of a column's cells, as where a row gives units.


def quoted(name: str) -> str:
    """A column's name as an expression must write it."""
    return name if name.isidentifier() and name.isascii() and not keyword.iskeyword(name) else f"`{name}`"


@dataclass(frozen=True, eq=False)
class Column:
    """values: numbers or words. Among numbers, each of ``codes`` is missing, and is listed with its rows."""

    name: str
    cells: Cells
    values: Array
    codes: Mapping[Code, Array] = field(default_factory=dict)

    def __str__(self) -> str:
        return quoted(self.name)

    @functools.cached_property
    def known(self) -> Array:
        return ~is_missing(self.values)

    @functools.cached_property
    def numeric(self) -> bool:
        return self.values.dtype == float and bool(self.known.any())

    @functools.cached_property
    def levels(self) -> Array:
        """The distinct values."""
        return np.sort(pd.unique(self.values[self.known]))

    @functools.cached_property
    def labels(self) -> Array:
        """A number from 0 for each way that a cell is written, or -1 for a blank."""
        filled = np.any([self.known, *self.codes.values()], axis=0)
        return pd.factorize(np.where(filled, self.cells.codes, np.nan))[0]

    @functools.cached_property
    def whole(self) -> bool:
        return self.numeric and bool((self.levels % 1 == 0).all())

    @functools.cached_property
    def counts_up(self) -> bool:
        """Whether it numbers the rows, in this order or in one that they had."""
        if not self.whole or self.known.sum() < 2 * _MANY_VALUES:
            return False
        values = self.values[self.known]
        distinct = len(self.levels) == len(values)
        dense = np.ptp(self.levels) < 3 * len(values)
        return bool(np.mean(np.diff(values) == 1) > 0.9 or (distinct and (dense or (np.diff(values) > 0).all())))

    @functools.cached_property
    def measures(self) -> bool:
        """Whether it may be a measurement or a count."""
        return self.numeric and len(self.levels) >= _FEWEST_VALUES and not self.counts_up

    @functools.cached_property
    def zero_as_code(self) -> Column:
        """The column as a size, of which 0 is no value: it is the least, or on a log scale far the commonest."""
        zero = self.values == 0
        if not self.numeric or not zero.any():
            return self
        counts = pd.Series(self.values[self.known & ~zero]).value_counts()
        if self.levels[0] < 0 and zero.sum() < 3 * counts.iloc[0] + 10:
            return self
        return replace(self, values=np.where(zero, np.nan, self.values), codes={**self.codes, 0: zero})

    @functools.cached_property
    def ranks(self) -> Array:
        return ranks(self.values)

    def hint(self, role: str) -> int:
        return hint(self.name, role)

    @functools.cached_property
    def marks(self) -> list[Mark]:
        """A mark for each value, if there are few."""
        levels = self.levels if len(self.levels) <= _MOST_LEVELS else ()
        return [Mark(self, (level,), self.values == level) for level in levels]

    @property
    def code_marks(self) -> list[Mark]:
        return [Mark(self, (code,), rows, coded=True) for code, rows in self.codes.items()]

    @property
    def filled(self) -> Mark:
        """The mark of having any value."""
        return Mark(self, (), self.known)


@dataclass(frozen=True, eq=False)
class Mark:
    """The rows in which a column has one of ``levels``, or with none of those any value.

    coded: whether the level is a code among numbers, which no expression can test.
    """

    column: Column
    levels: Sequence[Code]
    rows: Array
    coded: bool = False

    def __str__(self) -> str:
        """As a test, which is missing where the column is blank."""
        words = [repr(x) if isinstance(x, str) else level_label(x) for x in self.levels]
        if not words:
            return f"notna({self.column})"
        return f"{self.column} == {words[0]}" if len(words) == 1 else f"{self.column} in [{', '.join(words)}]"

    @property
    def key(self) -> str:
        """What ``--set`` calls it."""
        return f"{self.column.name}:{level_label(self.levels[0])}"

    def definite(self, rows: Array) -> str:
        """As a test that is true or false in each of these rows."""
        return str(self) if not self.levels or self.column.known[rows].all() else f"notna({self.column}) and {self}"

    def says(self, role: str, opposite: str | None = None) -> bool:
        """Whether its word has this meaning; or it is a yes in a column so named, or a no in the opposite one."""
        level = self.levels[0] if self.levels else 1
        if isinstance(level, str) and hint(level, role):
            return True
        if self.coded or (isinstance(level, str) and len(self.column.levels) > 1):
            return False
        if level == 0:
            return opposite is not None and self.column.hint(opposite) > 0
        return self.column.hint(role) > 0 and (len(self.column.levels) <= 2 or not self.levels)


def united(marks: Iterable[Mark]) -> Iterator[Mark]:
    """One mark for each column."""
    by_column: dict[str, list[Mark]] = {}
    for mark in marks:
        by_column.setdefault(mark.column.name, []).append(mark)
    for same in by_column.values():
        yield replace(same[0], levels=[x for mark in same for x in mark.levels], rows=rows_of(same))


def rows_of(marks: Iterable[Mark], size: int | None = None) -> Array:
    """The rows that have any of the marks. ``size`` is needed only if there may be none."""
    return np.any([*(mark.rows for mark in marks), *([np.zeros(size, dtype=bool)] if size else [])], axis=0)


def parse_columns(sheet: Sheet, spec: TableSpec) -> dict[str, Column]:
    """Every column that a model could use. One of numbers with some words among them keeps the words as codes."""
    log = ReadingLog(sheet.source)
    parser, columns = ColumnParser(sheet, spec, spec.format.decimal, ColumnNeeds(), log), {}
    for name in (name for name in sheet.columns if "`" not in name):
        cells, values = parser.cells(name), parser.column(name)
        words = [x for x in cells.values if _is_word(x)] if cells.values.dtype == object else []
        numerals = len(cells.values) - len(words)
        stray = words and np.mean(pd.Index(cells.values, dtype=object).isin(words)[cells.codes]) < _STRAY_WORDS
        if values.dtype == object and (numerals > max(1.5 * len(words), _MANY_VALUES) or (stray and numerals > 2)):
            blanked = Cells(cells.codes, np.where(pd.Index(cells.values, dtype=object).isin(words), "", cells.values))
            other = ColumnParser(
                replace(sheet, columns={**sheet.columns, name: blanked}), spec, spec.format.decimal, ColumnNeeds(), log
            )
            numbers = other.column(name)
            values = numbers if numbers.dtype == float else values
        codes: dict[Code, Array] = {}
        if values.dtype == float:
            blank = np.isnan(values)
            spelled = (code for code in np.unique(cells.codes[blank]) if words and _is_word(str(cells.values[code])))
            codes = {cells.values[code]: cells.codes == code for code in spelled}
            codes |= {_plain(code): values == code for code in _number_codes(np.unique(values[~blank]))}
            values = np.where(np.any([blank, *codes.values()], axis=0), np.nan, values)
        columns[name] = Column(name, cells, values, codes)
    return columns


def _is_word(text: str) -> bool:
    return text.casefold() not in BLANKS and bool(np.isnan(parse_number(text)) and np.isnan(parse_number(text, ",")))


def _plain(number: float) -> float:
    return int(number) if number % 1 == 0 else float(number)


def _number_codes(levels: Array) -> Array:
    """The values that stand for something else: those such as 999 far from the rest, and a few whole negative ones."""
    suspect = np.isin(levels, (*SENTINELS, 99, -9))
    if suspect.all():
        return levels[:0]
    far = suspect & (np.abs(levels) > 3 * np.abs(levels[~suspect]).max())
    negative = (levels < 0) & ~far
    if (
        negative.sum() <= 2
        and (levels[negative] % 1 == 0).all()
        and (len(levels) > _MANY_VALUES or suspect[negative].all())
    ):
        far |= negative
    return levels[far]


def as_expression(answer: object, columns: Mapping[str, Column]) -> str:
    """A column's bare name needs no backticks in an answer."""
    return str(columns.get(str(answer), answer))


def evaluate(text: str, place: str, columns: Mapping[str, Column], **others: Array) -> Array:
    """An expression of the columns, as numbers. What is not finite is missing."""
    expression = Expression.parse(f"1 * ({text})", place)
    for name in sorted(expression.names - {*columns, *others}):
        raise ModelError(f"{place}: the census has no column '{name}'. {suggest(name, columns, 'columns')}")
    values = expression.evaluate({name: column.values for name, column in columns.items()} | others)
    return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), len(next(iter(columns.values())).values))
