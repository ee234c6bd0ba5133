"""The database's tables, read as text."""

from __future__ import annotations

import csv
import functools
import io
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from ipmstats.errors import DataError, LimitError, ModelError, listing, suggest

MAX_TABLE_BYTES = 20_000_000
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
_OPTIONAL = ("TestTargets",)  # Rpadrino does not save it.
_WITHIN = ("", "padrino", "padrino-database/clean")  # The folder itself, that of fetch, and a clone of the database.


@dataclass(frozen=True, eq=False)
class Row:
    """A line of a table. A cell that is absent, NA or NULL is empty."""

    place: str
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        text = self.cells.get(column, "").strip()
        return "" if text in ("NA", "NULL") else text

    def flag(self, column: str) -> bool:
        return self[column].upper() in ("TRUE", "T")

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self[column].split(";") if item.strip()]

    def number(self, column: str) -> float:
        try:
            number = float(self[column])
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
        found = next((given / x for x in _WITHIN if os.path.isfile(given / x / "Metadata.txt")), None)
        if found is None:
            raise DataError(
                f"{given}: there is no Metadata.txt here. Name the folder that holds PADRINO's tables, or download "
                "them with 'ipmstats fetch padrino'."
            )
        self._tables = {name: _table(found / f"{name}.txt") for name in _COLUMNS}

    @property
    def ids(self) -> list[str]:
        return list(self._tables["Metadata"])

    def entry(self, ipm_id: str) -> Entry:
        if ipm_id not in self._tables["Metadata"]:
            raise DataError(f"The database has no model '{ipm_id}'. {suggest(ipm_id, self.ids, 'ids', most=6)}")
        return {name: table.get(ipm_id, []) for name, table in self._tables.items()}


def _table(path: Path) -> Mapping[str, list[Row]]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES + 1)
    except OSError as error:
        if path.stem in _OPTIONAL and isinstance(error, FileNotFoundError):
            return {}
        raise DataError(f"{path}: this table cannot be read ({error.strerror}). Copy the whole database.") from None
    if len(content) > MAX_TABLE_BYTES:
        raise LimitError(f"{path}: past the limit of {MAX_TABLE_BYTES:,} bytes for a table of PADRINO.")
    return _rows_by_model(path, content)


@functools.lru_cache(maxsize=len(_COLUMNS))  # A loop over the models opens the database for each.
def _rows_by_model(path: Path, content: bytes) -> Mapping[str, list[Row]]:
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    # R writes a quotation mark within text after a backslash.
    lines = csv.reader(io.StringIO(text, newline=""), delimiter="\t", escapechar="\\")
    rows: dict[str, list[Row]] = {}
    try:
        header = next(lines, [])
        if missing := [column for column in ("ipm_id", *_COLUMNS[path.stem]) if column not in header]:
            raise DataError(f"{path}: the header lacks {listing(missing)}. The table must be separated by tabs.")
        for cells in filter(any, lines):
            if len(cells) != len(header):
                raise csv.Error(f"it has {len(cells)} cells, and the header has {len(header)}")
            row = Row(f"{path.name}, line {lines.line_num}", dict(zip(header, cells, strict=True)))
            rows.setdefault(row["ipm_id"], []).append(row)
    except csv.Error as error:
        raise DataError(f"{path}, line {lines.line_num}: {error}. Mend the line, or copy the table again.") from None
    return rows
