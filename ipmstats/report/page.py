"""A report as files: one HTML page that holds everything, with its tables as CSV and its figures as PNG."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Canvas

from ipmstats.errors import IpmError, Notice, collect
from ipmstats.progress import counted
from ipmstats.report.style import SIZE
from ipmstats.results import table_html

_MOST_ROWS = 60


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame
    caption: str = ""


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


@dataclass
class Section:
    title: str
    items: list[str | Table | Figure | Verbatim | Link | Notice] = field(default_factory=list)
    minor: bool = False


def render(title: str, headline: str, sections: Sequence[Section]) -> Iterator[tuple[str, bytes]]:
    """Each file's path within the folder, and its content. The page comes last."""
    files: dict[str, bytes] = {}

    def add_file(folder: str, name: str, suffix: str, content: bytes) -> str:
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:80] or "unnamed"
        while f"{folder}/{stem}.{suffix}" in files:
            stem += "-2"
        files[f"{folder}/{stem}.{suffix}"] = content
        return f"{folder}/{stem}.{suffix}"

    def view(item: object) -> dict[str, object]:
        if isinstance(item, Table):
            file, frame = add_file("tables", item.name, "csv", as_csv(item.frame)), item.frame
            html = table_html(frame.head(_MOST_ROWS), index=_has_index(frame))
            rest = f"The first {_MOST_ROWS} of {len(frame):,} rows are shown; all are in {file}." * (
                len(frame) > _MOST_ROWS
            )
            return {"kind": "table", "html": Markup(html), "text": item.caption, "rest": rest}
        if isinstance(item, Figure):
            try:
                png = _draw(item)
            except IpmError as error:
                return {"kind": "text", "text": f"A figure is left out ({item.caption}) {error}"}
            add_file("figures", item.name, "png", png)
            return {"kind": "figure", "data": base64.b64encode(png).decode(), "text": item.caption}
        if isinstance(item, Link):
            return {"kind": "link", "path": item.path, "text": item.text}
        if isinstance(item, Notice):
            return {"kind": "warning", "code": item.code, "text": item.message}
        return {"kind": "verbatim", "text": item.text} if isinstance(item, Verbatim) else {"kind": "text", "text": item}

    template = jinja2.Template((Path(__file__).parent / "report.html").read_text(encoding="utf-8"), autoescape=True)
    filled = counted([section for section in sections if section.items], "Writing the report, section")
    views = [(section, [view(item) for item in section.items]) for section in filled]
    yield from files.items()
    yield "report.html", template.render(title=title, headline=headline, sections=views).encode()


def _draw(figure: Figure) -> bytes:
    canvas, png = Canvas(figsize=SIZE, dpi=150, layout="constrained"), io.BytesIO()
    with collect(), warnings.catch_warnings():  # The report lists each warning once, at its head.
        warnings.simplefilter("ignore")
        figure.draw(canvas.subplots())
        FigureCanvasAgg(canvas).print_png(png, pil_kwargs={"compress_level": 3})  # savefig would draw it twice.
    return png.getvalue()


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
