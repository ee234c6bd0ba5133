"""From a worksheet to named columns, with its merged cells and headers of several rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.census.sheet import HEADER_ROWS, Grid, Sheet, check_size, find_header, flaw, fold, from_grid
from ipmstats.census.table import ReadingLog
from ipmstats.census.workbooks.page import Page, Span

_COVERED = flaw("a merged cell covers another value than it shows. Unmerge it, and keep the right values.")
_TALLEST_HEADER = 4
_YEAR = re.compile(r"(19|20)?\d\d")


def from_page(page: Page, header: int | None, wanted: Collection[str], log: ReadingLog) -> Sheet:
    height, width = max(page.cells) + 1, max(map(max, page.cells.values())) + 1
    check_size(log.source, height, width)
    vocabulary, grid = {"": 0}, np.zeros((height, width), dtype=np.int32)
    for row, texts in page.cells.items():
        grid[row, list(texts)] = [vocabulary.setdefault(text, len(vocabulary)) for text in texts.values()]
    spans = [span for span in page.merged if span.left in page.cells.get(span.top, ())]
    copied = None
    if spans and (header is None or header - 1 in page.cells):
        header, copied = _unmerge(grid, vocabulary, spans, header, {fold(name) for name in wanted}, log)
    sheet = from_grid(Grid(grid, list(vocabulary), np.full(height, width)), header, wanted, log, copied=copied)
    hidden = np.zeros(height, dtype=bool)
    for rows in page.hidden:
        hidden[rows.start : rows.stop] = True
    log.report(
        "hidden-rows",
        "rows that are hidden, or filtered out of view, are read like the rest",
        "To leave them out, use 'where' or delete them; to keep them without this warning, unhide them.",
        sheet.rows[hidden[sheet.rows - 1]],
    )
    return sheet


def _unmerge(
    grid: Array,
    vocabulary: dict[str, int],
    spans: Sequence[Span],
    header: int | None,
    wanted: set[str],
    log: ReadingLog,
) -> tuple[int, Array]:
    """Fill the merged cells of ``grid``, and make its header one row. Gives that row's number and the filled cells."""
    words, own = np.array(list(vocabulary), dtype=object), grid.copy()
    counts = (own != 0).sum(axis=1)
    banner = np.zeros(len(grid), dtype=bool)  # A title, heading or note, which has a row to itself.
    across = np.zeros(grid.shape, dtype=bool)
    for top, bottom, left, right in spans:
        if counts[top:bottom].sum() == 1 and right - left > 1:
            banner[top] = True
        else:
            grid[top:bottom, left:right] = own[top, left]
            across[top:bottom, left:right] = right - left > 1

    start = int((counts > 0).argmax())
    # A row of years looks like a header only once it is filled. But so does a merged title, which heads nothing.
    for searched in (grid, np.where(across, own, grid)):
        top_rows = words[searched[start : start + HEADER_ROWS]].tolist()
        found = header - 1 if header else start + find_header(top_rows, wanted)
        first, last = _header_rows(found, grid, words, across, spans)
        if not across[last].any():
            break
    names = _names(words[grid[first : last + 1]], across[first : last + 1], wanted)
    body = np.arange(len(grid)) > last
    for span in spans:
        if span.top <= last < span.bottom:  # A heading may be wider than its one column of data.
            for column in range(span.left + 1, min(span.right, len(names))):
                if not own[body, column].any():
                    names[column], grid[body, column] = "", 0

    repeated = body & np.any([(grid == grid[row]).all(axis=1) for row in range(first, last + 1)], axis=0)
    grid[(own != 0) & (own != grid) & body[:, None]] = vocabulary.setdefault(_COVERED, len(vocabulary))
    notes = np.flatnonzero(banner & body)
    log.count("merged headings and notes, left out", len(notes))
    problem = "a merged cell that has a row to itself is taken for a heading or note, and left out"
    log.report(
        "merged-cells", problem, "If it holds information about the rows below, put that in a column.", notes + 1
    )
    grid[notes] = grid[counts == 0] = grid[first:last] = 0
    grid[last] = grid[repeated] = [vocabulary.setdefault(name, len(vocabulary)) for name in names]
    return last + 1, (grid != 0) & (own == 0)


def _header_rows(found: int, grid: Array, words: Array, across: Array, spans: Sequence[Span]) -> tuple[int, int]:
    """The first and last row of the header that includes row ``found``."""

    tall = [span for span in spans if span.top <= found + 2 and 1 < span.bottom - span.top <= _TALLEST_HEADER]

    def tied_to_next(row: int) -> bool:
        return any(span.top <= row < span.bottom - 1 for span in tall)

    def heads_next(row: int) -> bool:
        """Whether the next row has more of the names, and is not the first of the data."""
        below, edge = words[grid[row + 1]], (grid[row] != 0).argmax()
        numbers = below[~np.isnan(pd.to_numeric(below, errors="coerce").astype(float))]
        divides = len(set(below[across[row]]) - {""}) > 1
        if divides and grid[row + 1, edge] in (0, grid[row, edge]) and (tied_to_next(row) or not across[row, edge]):
            others = (grid[row] != 0) & ~across[row]
            if ((grid[row + 1] == 0) | (grid[row + 1] == grid[row]))[others].all():
                return True  # The row has nothing but what stands under the merged headings, such as 1, 2 and 3.
        if not all(map(_YEAR.fullmatch, numbers)):
            return False
        return tied_to_next(row) or (
            divides and (not below[edge] or (across[row, edge] and below[edge] not in numbers))
        )

    first = last = found
    while last + 1 < min(len(grid), found + _TALLEST_HEADER) and heads_next(last):
        last += 1
    while first and (tied_to_next(first - 1) or across[first - 1].any()):
        first -= 1
    return first, last


def _names(rows: Array, across: Array, wanted: set[str]) -> list[str]:
    """One name for each column. A heading over several columns goes before their names only if it tells them apart."""
    names = list(rows[-1])
    for level in range(len(rows) - 2, -1, -1):
        counts = Counter(map(fold, filter(None, names)))
        repeats = {name for name, count in counts.items() if count > 1}
        # A model may already tell repeated names apart by their position, as in size.2.
        if any(re.sub(r"\.\d+$", "", name) in repeats for name in wanted - repeats):
            repeats = set()
        for column, (upper, name) in enumerate(zip(rows[level], names, strict=True)):
            joined = f"{upper} {name}".strip()
            if not upper or upper == rows[level + 1, column]:
                continue
            yearly = _YEAR.fullmatch(name) or (_YEAR.search(upper) and not _YEAR.search(name))
            if not name or fold(joined) in wanted:
                names[column] = joined
            elif (
                not across[level, column]
                and fold(upper) in wanted
                and list(rows[level]).count(upper) == 1
                and not yearly
            ):
                names[column] = upper  # The row below may hold units.
            elif fold(name) in repeats or (repeats and yearly) or (not across[level, column] and name[0] in "(["):
                names[column] = joined
    return names
