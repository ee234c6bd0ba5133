"""The look of every picture, and the table of which results have which."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import matplotlib as mpl
import numpy as np
import numpy.typing as npt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

# The palette of Okabe and Ito, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#666666"
SIZE = (6.0, 4.0)
_COLOURS, _DASHES = (BLUE, RED, GREEN, ORANGE, PINK, SKY), ("-", "--", "-.", ":")
_MOST_BARS = 25

Painter = Callable[..., None]
PICTURES: dict[str, dict[str, Painter]] = {}


def picture(result: str, kind: str, *, default: bool = False) -> Callable[[Painter], Painter]:
    """Register a picture for a class of result, by its name. The first for a class is its default.

    Where several modules draw one class, the order depends on their imports, so one is marked as the ``default``.
    """

    def register(painter: Painter) -> Painter:
        known = PICTURES.get(result, {})
        PICTURES[result] = {kind: painter} | known if default else known | {kind: painter}
        return painter

    return register


def literal(text: object) -> str:
    """The user's text as it is: matplotlib would take $...$ as mathematics, and hide a label that starts with _."""
    parts = text if isinstance(text, tuple) else (text,)
    text = ", ".join(f"{part:.6g}" if isinstance(part, float) else str(part) for part in parts)
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def label(ax: Axes, x: object = "", y: object = "", title: object = "") -> None:
    ax.set(xlabel=literal(x or ""), ylabel=literal(y or ""))
    ax.set_title(literal(title or ""), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, title: str | None = None, *, beside: bool = False) -> None:
    count = len(ax.get_legend_handles_labels()[1])
    outside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + count // 19} if beside or count > 6 else {}
    if 0 < count < 40:
        ax.legend(frameon=False, fontsize="small", title=title and literal(title), **outside)


def styles(count: int) -> list[dict[str, object]]:
    """Lines that differ in dash as well as colour or, for many, that run from dark to light."""
    if count <= len(_COLOURS):
        return [{"color": _COLOURS[k], "linestyle": _DASHES[k % 4]} for k in range(count)]
    shades = mpl.colormaps["viridis"](np.linspace(0, 0.9, count))
    return [{"color": shade, "linestyle": _DASHES[k % 2], "linewidth": 1} for k, shade in enumerate(shades)]


def lines(ax: Axes, table: pd.DataFrame | pd.Series, y: object = "", title: object = "", **options: object) -> None:
    """A line for each column over a numeric index, or else bars."""
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if not pd.api.types.is_numeric_dtype(table.index):
        bars(ax, table, y, title)
        return
    for style, (name, column) in zip(styles(table.shape[1]), table.items(), strict=True):
        ax.plot(table.index, column, label=literal(name), **style | options)
    if pd.api.types.is_integer_dtype(table.index):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(ax, table.index.name, y, title)
    if table.shape[1] > 1:
        legend(ax, table.columns.name, beside=table.shape[1] > 3)


def bars(ax: Axes, table: pd.DataFrame | pd.Series, x: object = "", title: object = "") -> None:
    """Horizontal bars, so that long names can be read. Of very many rows, the largest are shown."""
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if len(table) > _MOST_BARS:
        table = table.iloc[np.sort(np.argsort(-table.abs().max(axis="columns").to_numpy())[:_MOST_BARS])]
        title = f"{title} (the {_MOST_BARS} largest)"
    height = 0.8 / table.shape[1]
    for k, (style, (name, column)) in enumerate(zip(styles(table.shape[1]), table.items(), strict=True)):
        places = np.arange(len(table)) - 0.4 + (k + 0.5) * height
        ax.barh(places, column, height, color=style["color"], label=literal(name))
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color=GREY, linewidth=0.8)
    label(ax, x, "", title)
    if table.shape[1] > 1:
        legend(ax, beside=True)


def surface(ax: Axes, table: pd.DataFrame, scale: str, title: object = "", **options: object) -> None:
    """Draw a table as a heat map, with its columns along x, its rows along y, and a colour bar labelled ``scale``."""
    places = []
    for axis, index in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        places.append(index if pd.api.types.is_numeric_dtype(index) else np.arange(len(index)))
        if places[-1] is not index:
            axis.set_ticks(places[-1], [literal(name) for name in index])
    mesh = ax.pcolormesh(*places, table.to_numpy(), shading="nearest", rasterized=True, **{"cmap": "viridis"} | options)
    ax.figure.colorbar(mesh, ax=ax, label=literal(scale))
    label(ax, table.columns.name, table.index.name, title)


def band(ax: Axes, x: Iterable[float], lower: npt.ArrayLike, upper: npt.ArrayLike, **options: object) -> None:
    ax.fill_between(np.asarray(x), lower, upper, **{"color": BLUE, "alpha": 0.2, "linewidth": 0} | options)
