"""Opening a census when no model says which sheet it is on, or how it is encoded."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ipmstats.census.files import sheet_names
from ipmstats.census.names import hint
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import open_table
from ipmstats.drafting.different_tables import refuse_different_tables
from ipmstats.errors import DataError, collect, listing
from ipmstats.model.tables import FileFormat, parse_table

READING_KEYS = (
    "file", "sheet", "header", "separator", "decimal", "encoding", "missing", "recode", "text", "dates", "year_starts",
    "period", "rename",
)  # fmt: skip
_COMMON_NAMES = ("id", "tag", "plant", "plot", "year", "date", "census", "size", "height", "surv", "status")
_OTHER_CODE_PAGES = ("cp932", "gb18030", "cp1250", "mac-roman")
_FEWEST_ROWS = 30  # A sheet with fewer is notes, a key or a summary.


def open_census(given: Mapping[str, Any], folder: Path) -> tuple[Sheet, dict[str, Any]]:
    """The cells, and any keys beyond those ``given`` that a model needs to read the same."""

    def opened(**keys: Any) -> Sheet:
        spec = parse_table("plants", {key: given[key] for key in READING_KEYS if key in given} | keys)
        with collect() as notices:  # The draft's trial gives these warnings.
            sheet = open_table(spec, folder, _COMMON_NAMES)[0]
            if given.keys().isdisjoint(("rename", "time")) and any(x.code == "absent-columns" for x in notices):
                refuse_different_tables(sheet, spec)
        return sheet

    file = given["file"]
    single = "sheet" not in given and isinstance(file, str) and (folder / file).is_file()
    names = sheet_names(folder / file, FileFormat()) if single else []
    if censuses := _one_for_each_census(names):
        return opened(sheet=censuses), {"sheet": censuses}
    if len(names) > 1:
        tables = {}
        for name in names:
            with contextlib.suppress(DataError):
                tables[name] = opened(sheet=name)
        large = [name for name, sheet in tables.items() if len(sheet.rows) >= _FEWEST_ROWS and len(sheet.columns) > 1]
        if len(large) != 1:
            raise DataError(
                f"{file}: there are several sheets: {listing(large or names)}. Name the census with the key 'sheet'. "
                "To stack several, give a list or a pattern, such as sheet=*.",
                code="several-sheets",
            )
        return tables[large[0]], {"sheet": large[0]}
    sheet = opened()
    # A byte that the usual code page lacks is shown as an escape.
    for page in _OTHER_CODE_PAGES if sheet.guessed_encoding and "\\x" in "".join(sheet.columns) else ():
        with contextlib.suppress(DataError):
            return opened(encoding=page), {"encoding": page}
    return sheet, {}


def _one_for_each_census(names: Sequence[str]) -> list[str]:
    """The sheets whose names differ only in a year, or in the number of a census."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name) or hint(name, "time"):
            by_stem.setdefault(re.sub(r"\d+", "", name), []).append(name)
    return max((same for same in by_stem.values() if len(same) > 1), key=len, default=[])
