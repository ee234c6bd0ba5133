"""A report as files: one HTML page that holds everything, with its tables as CSV and its figures as images."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from ipmstats.errors import IpmError, Notice
from ipmstats.report.figure_files import figure_files
from ipmstats.report.ranking import effect_in_words, gist, ranked
from ipmstats.report.sheet_units import SheetUnit
from ipmstats.results import table_html

_MOST_ROWS, _ROWS_OF_A_LONG_TABLE, _MOST_AT_TOP = 40, 12, 4


@dataclass(frozen=True)
class Table:
    """for_paper: its cells are finished text, and it is shown whole, as a journal would set it."""

    name: str
    frame: pd.DataFrame
    caption: str = ""
    for_paper: bool = False


@dataclass(frozen=True)
class Figure:
    """A picture in the report. ``draw`` paints it on the matplotlib axes that it is given."""

    name: str
    caption: str
    draw: Callable[[Axes], object]


@dataclass(frozen=True)
class Verbatim:
    text: str


@dataclass(frozen=True)
class Link:
    """``path`` is that of another page, within the report's folder."""

    text: str
    path: str


@dataclass(frozen=True)
class References:
    works: Sequence[str]


@dataclass
class Section:
    title: str
    items: list[str | Table | Figure | Verbatim | Link | References | Notice] = field(default_factory=list)
    minor: bool = False


@dataclass(frozen=True)
class Page:
    """answer: the paragraphs of the first screen, the main one first. units: those of the figures' axes.

    The warnings get a section after the first of ``sections``, and routine notices one before the last.
    """

    title: str
    answer: Sequence[str]
    warnings: Sequence[Notice]
    sections: Sequence[Section]
    units: Mapping[str, SheetUnit] = field(default_factory=dict)


def render(page: Page) -> Iterator[tuple[str, bytes]]:
    """Each file's path within the folder, and its content. The page comes last."""
    files: dict[str, bytes] = {}
    serious, routine = ranked(page.warnings)
    first, *middle, last = page.sections
    sections = [first, Section("Warnings", [*serious]), *middle, Section("Routine notices", [*routine]), last]

    def add_file(folder: str, name: str, suffix: str, content: bytes) -> str:
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:80] or "unnamed"
        while f"{folder}/{stem}.{suffix}" in files:
            stem += "-2"
        files[f"{folder}/{stem}.{suffix}"] = content
        return f"{folder}/{stem}.{suffix}"

    def view(item: object) -> dict[str, object]:
        if isinstance(item, Table):
            file, frame = add_file("tables", item.name, "csv", as_csv(item.frame)), item.frame
            if item.for_paper:
                return {"kind": "paper", "head": list(frame), "rows": frame.to_numpy().tolist(), "text": item.caption}
            shown = len(frame) if len(frame) <= _MOST_ROWS else _ROWS_OF_A_LONG_TABLE
            html = table_html(frame.head(shown), index=_has_index(frame))
            rest = f"The first {shown} of {len(frame):,} rows are shown; all are in {file}." * (len(frame) > shown)
            return {
                "kind": "table",
                "html": Markup(html),
                "text": item.caption,
                "rest": rest,
                "wide": frame.shape[1] > 8,
            }
        if isinstance(item, Figure):
            try:
                images = figure_files(item.draw, page.units)
            except IpmError as error:
                return {"kind": "text", "text": f"A figure is left out ({item.caption}) {error}"}
            for suffix, image in images.items():
                file = add_file("figures", item.name, suffix, image)
            data = base64.b64encode(images["png"]).decode()
            return {"kind": "figure", "data": data, "text": item.caption, "file": file.rpartition(".")[0]}
        if isinstance(item, References):
            return {"kind": "references", "works": item.works}
        if isinstance(item, Link):
            return {"kind": "link", "path": item.path, "text": item.text}
        if isinstance(item, Notice):
            if item not in serious:
                return {"kind": "notice", "code": item.code, "text": item.message}
            about = {"number": serious.index(item) + 1, "gist": gist(item), "effect": effect_in_words(item)}
            return {"kind": "warning", "code": item.code, "text": item.message} | about
        return {"kind": "verbatim", "text": item.text} if isinstance(item, Verbatim) else {"kind": "text", "text": item}

    template = jinja2.Template((Path(__file__).parent / "report.html").read_text(encoding="utf-8"), autoescape=True)
    views = [(section, [view(item) for item in section.items]) for section in sections if section.items]
    yield from files.items()
    kinds: dict[str, Notice] = {}
    for notice in serious:
        kinds.setdefault(notice.code, notice)
    top = list(kinds.values())[:_MOST_AT_TOP]
    counts = {"more": len(serious) - len(top), "routine": len(routine)}
    yield "report.html", template.render(page=page, top=[view(x) for x in top], sections=views, **counts).encode()


def _has_index(frame: pd.DataFrame) -> bool:
    return not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None


def as_csv(frame: pd.DataFrame) -> bytes:
    """A table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def escape_formula(value: object) -> object:
        risky = (
            isinstance(value, str)
            and value.lstrip()[:1] in ("=", "+", "-", "@")
            and not re.fullmatch(r"[-+]?[\d.]+", value)
        )
        return f"'{value}" if risky else value

    flat = (
        frame.rename_axis([name or "name" for name in frame.index.names]).reset_index(allow_duplicates=True)
        if _has_index(frame)
        else frame
    )
    flat = flat.apply(lambda column: column if pd.api.types.is_numeric_dtype(column) else column.map(escape_formula))
    return flat.rename(columns=escape_formula).to_csv(index=False).encode("utf-8-sig")
