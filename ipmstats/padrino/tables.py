"""The database's tables, read as text."""

from __future__ import annotations

import collections
import functools
import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

from ipmstats.errors import DataError, ModelError, listing, suggest
from ipmstats.padrino.r_syntax import TYPESET
from ipmstats.padrino.table_files import (
    Lines,
    find_files,
    is_workbook,
    read_bytes,
    table_key,
    text_lines,
    workbook_lines,
)

STRAYS = "strays"  # In an entry: rows of no model that lie next to its own.
_COLUMNS = {
    "Metadata": (),
    "StateVariables": ("state_variable", "discrete"),
    "ContinuousDomains": ("state_variable", "lower", "upper"),
    "IntegrationRules": ("state_variable", "integration_rule"),
    "StateVectors": ("expression", "n_bins"),
    "IpmKernels": ("kernel_id", "formula", "domain_start", "domain_end"),
    "VitalRateExpr": ("formula", "kernel_id"),
    "ParameterValues": ("parameter_name", "parameter_value"),
    "EnvironmentalVariables": ("vr_expr_name", "env_range", "env_function"),
    "ParSetIndices": ("vr_expr_name", "range"),
    "TestTargets": ("target_name", "target_value"),
}
_NAMES = {table_key(name): name for name in _COLUMNS}
_OPTIONAL = ("EnvironmentalVariables", "ParSetIndices", "TestTargets")
_DECIMALS = ("parameter_value", "lower", "upper", "env_range", "target_value", "periodicity", "lat", "lon", "altitude")
_FLAGS = dict.fromkeys(("TRUE", "T", "YES", "1"), True) | dict.fromkeys(("FALSE", "F", "NO", "0", ""), False)


@dataclass(frozen=True, eq=False)
class Row:
    """A line of a table. A cell that is absent, NA or NULL is empty."""

    place: str
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        text = self.cells.get(column, "").strip()
        return "" if text in ("NA", "NULL") else text

    def flag(self, column: str) -> bool:
        if (flag := _FLAGS.get(self[column].upper())) is None:
            self.refuse(f"{column} is '{self[column]}', and must be TRUE or FALSE")
        return flag

    def items(self, column: str, separators: str = "[;,]") -> list[str]:
        return [item.strip() for item in re.split(separators, self[column]) if item.strip()]

    def number(self, column: str) -> float:
        try:
            number = float(self[column].translate(TYPESET))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            self.refuse(f"{column} is '{self[column] or 'NA'}', and must be a finite number")
        return number

    def refuse(self, problem: str) -> NoReturn:
        raise ModelError(f"{self.place}: {problem}.", code="not-translated")


Entry = Mapping[str, Sequence[Row]]  # One model's rows, by table.


class Database:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        given = Path(folder).expanduser()
        if is_workbook(given):
            found = _workbook_tables(given, read_bytes(given))
            missing = {name: f"{given}, sheet {name}" for name in _COLUMNS if name not in found}
        else:
            files = find_files(given)
            paths = {name: files[key] for key, name in _NAMES.items() if key in files}
            found = {name: _text_table(path, read_bytes(path)) for name, path in paths.items()}
            missing = {name: str(paths["Metadata"].with_stem(name)) for name in _COLUMNS if name not in found}
        for name, place in missing.items():
            if name not in _OPTIONAL:
                raise DataError(f"{place}: this table cannot be read, as it is not there. Copy the whole database.")
        self._tables = {name: found.get(name, _Table([], {})) for name in _COLUMNS}

    @property
    def ids(self) -> list[str]:
        return [ipm_id for ipm_id in self._tables["Metadata"].by_model if ipm_id]

    def entry(self, ipm_id: str) -> Entry:
        if not ipm_id or ipm_id not in self._tables["Metadata"].by_model:
            raise DataError(f"The database has no model '{ipm_id}'. {suggest(ipm_id, self.ids, 'ids', most=6)}")
        rows = {name: table.by_model.get(ipm_id, []) for name, table in self._tables.items()}
        return rows | {STRAYS: self._strays.get(ipm_id, [])}

    @functools.cached_property
    def _strays(self) -> dict[str, list[Row]]:
        """Rows whose id is blank or mistyped, under the models before and after them.

        A model that was only taken out of the metadata still has its states and kernels, so its rows are no strays.
        """
        tables, strays = self._tables, collections.defaultdict(list)
        whole = tables["StateVariables"].by_model.keys() & tables["IpmKernels"].by_model.keys()
        known = {*self.ids, *whole} - {""}
        for table in (table for table in tables.values() if table.by_model.keys() - known):
            runs = [list(run) for _, run in itertools.groupby(table.rows, lambda row: row["ipm_id"] in known)]
            for k, run in enumerate(runs):
                if run[0]["ipm_id"] not in known:
                    beside = [*(x[-1] for x in runs[:k][-1:]), *(x[0] for x in runs[k + 1 : k + 2])]
                    for ipm_id in {row["ipm_id"] for row in beside}:
                        strays[ipm_id].append(run[0])
        return strays


class _Table(NamedTuple):
    rows: list[Row]
    by_model: dict[str, list[Row]]


@functools.lru_cache(maxsize=len(_COLUMNS))  # A loop over the models opens the database for each.
def _text_table(path: Path, content: bytes) -> _Table:
    return _table(_NAMES[table_key(path.stem)], text_lines(path, content), str(path), f"{path.name}, line")


@functools.lru_cache(maxsize=1)
def _workbook_tables(path: Path, content: bytes) -> dict[str, _Table]:
    return {
        (name := _NAMES[table_key(title)]): _table(name, lines, f"{path}, sheet {title}", f"Sheet {title}, row")
        for title, lines in workbook_lines(path, content, set(_NAMES))
    }


def _table(name: str, lines: Lines, source: str, place: str) -> _Table:
    if not lines and name in _OPTIONAL:
        return _Table([], {})
    header = [cell.strip() for cell in lines[0][1]] if lines else []
    if missing := [column for column in ("ipm_id", *_COLUMNS[name]) if column not in header]:
        remedy = "Add or rename it." if len(header) > 1 else "The table must be separated by tabs or commas."
        raise DataError(f"{source}: the header lacks {listing(missing)}. {remedy}")
    records = [dict(zip(header, cells, strict=True)) for _, cells in lines[1:]]
    _mend_decimal_commas(records)
    table = _Table([Row(f"{place} {line[0]}", x) for line, x in zip(lines[1:], records, strict=True)], {})
    for row in table.rows:
        table.by_model.setdefault(row["ipm_id"], []).append(row)
    return table


def _mend_decimal_commas(records: Sequence[dict[str, str]]) -> None:
    """Only if no number has a point, and some comma cannot be a separator of thousands."""
    cells = [(x, column, x[column].strip()) for x in records for column in _DECIMALS if column in x]
    commas = [cell for cell in cells if re.fullmatch(r"[-\u2212]?\d+,\d+([eE][-+]?\d+)?", cell[2])]
    if not any(re.fullmatch(r"\W?\d*\.\d+", text) for *_, text in cells) and not all(
        re.fullmatch(r"\W?[1-9]\d{0,2},\d{3}", text) for *_, text in commas
    ):
        for record, column, text in commas:
            record[column] = text.replace(",", ".")
