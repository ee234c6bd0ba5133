"""One figure of a report as image files, at the width of a journal's column."""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ipmstats.errors import collect
from ipmstats.report.sheet_units import SheetUnit, in_sheet_units

_WIDTH, _HEIGHT, _LINE = 85 / 25.4, 2.45, 0.14  # Inches.
_LETTERS_ACROSS, _LETTERS_UP, _LETTERS_OF_A_KEY = 60, 30, 6
_STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "axes.linewidth": 0.6,
    "savefig.bbox": "standard",
    "pdf.fonttype": 42,  # Many journals refuse the default, Type 3.
    "svg.fonttype": "none",  # Text stays text, to be edited.
    "svg.hashsalt": "ipmstats",
}
_NO_DATES = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def figure_files(draw: Callable[[Axes], object], units: Mapping[str, SheetUnit]) -> dict[str, bytes]:
    """The content of each file, by its suffix."""
    files = {}
    with collect(), warnings.catch_warnings(), mpl.rc_context(_STYLE):  # The report lists each warning once.
        warnings.simplefilter("ignore")
        figure = column_figure(draw, units)
        for suffix, metadata in _NO_DATES.items():
            figure.savefig(file := io.BytesIO(), format=suffix, dpi=300, metadata=metadata)
            figure.set_layout_engine(None)  # The layout takes most of the time, and is the same for each.
            files[suffix] = file.getvalue()
    return files


def column_figure(draw: Callable[[Axes], object], units: Mapping[str, SheetUnit]) -> Figure:
    figure = Figure(figsize=(_WIDTH, _HEIGHT), layout="constrained")
    draw(ax := figure.subplots())
    in_sheet_units(ax, units)
    for label, letters in ((ax.xaxis.label, _LETTERS_UP + 12), (ax.yaxis.label, _LETTERS_UP)):
        label.set_text(textwrap.fill(label.get_text(), letters))
    if title := ax.get_title("left"):  # Over the whole figure, as long names beside the axes would push it off.
        ax.set_title("", loc="left")
        title = "\n".join(textwrap.fill(line, _LETTERS_ACROSS - 8) for line in title.splitlines())
        figure.suptitle(title, x=0.02, ha="left", fontsize="medium")
    height = max(_HEIGHT, _LINE * (len(ax.get_yticks()) + 5))
    figure.set_figheight(height + _LINE * (title.count("\n") + _move_legend_below(figure, ax)))
    return figure


def _move_legend_below(figure: Figure, ax: Axes) -> int:
    """There it hides no data and takes no width. Gives its number of lines."""
    if (legend := ax.get_legend()) is None:
        return 0
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        handles, labels = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
    legend.remove()
    for columns in range(min(len(labels), 6), 0, -1):
        rows = math.ceil(len(labels) / columns)
        widths = [max(map(len, labels[k : k + rows])) + _LETTERS_OF_A_KEY for k in range(0, len(labels), rows)]
        if sum(widths) <= _LETTERS_ACROSS:
            break
    options = {"frameon": False, "columnspacing": 1, "handlelength": 1.8, "handletextpad": 0.5}
    title = legend.get_title().get_text()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(widths), title=title or None, **options)
    return rows + 1 + bool(title)
