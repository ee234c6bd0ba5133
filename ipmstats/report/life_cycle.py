"""The life cycle graph."""

from __future__ import annotations

import collections

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from ipmstats.arrays import Array
from ipmstats.model.description import Description
from ipmstats.report.style import BLUE, RED, literal, picture
from ipmstats.results import Facade, unwrap

_RADIUS = 0.33
_STYLES = {False: {"color": BLUE, "linestyle": "-"}, True: {"color": RED, "linestyle": "--"}}


def _towards(angle: float) -> Array:
    return np.array([np.cos(angle), np.sin(angle)])


@picture("Model", "life_cycle")
def of_model(model: Facade[Description], ax: Axes) -> None:
    draw_life_cycle(unwrap(model), ax)


def draw_life_cycle(model: Description, ax: Axes) -> None:
    """Stages on a circle, and an arrow for each path."""
    count = len(model.stages)
    angles = {name: np.pi - 2 * np.pi * k / count for k, name in enumerate(model.stages)}
    places = {name: _towards(angle) * (count > 1) * max(0.9, 0.25 * count) for name, angle in angles.items()}
    for name, stage in model.stages.items():
        ax.add_patch(Circle(tuple(places[name]), _RADIUS, facecolor="#f0f0f0", edgecolor="black"))
        text = "\n".join(filter(None, [name, ", ".join(stage.states) and f"({', '.join(stage.states)})"]))
        ax.text(*places[name], literal(text), ha="center", va="center", fontsize="small" if count < 4 else "x-small")
    pairs = collections.defaultdict(list)
    for path in model.paths.values():
        pairs[path.source, path.target].append(path)
    for (source, target), paths in pairs.items():
        a, b = places[source], places[target]
        for k, path in enumerate(paths):
            if source == target:
                angle = angles[source] + (
                    2 * np.pi * k / len(paths) if count == 1 else 1.3 * (k - (len(paths) - 1) / 2)
                )
                points = [
                    a + reach * _towards(angle + turn)
                    for reach, turn in ((_RADIUS, -0.4), (1, -0.45), (1, 0.45), (_RADIUS, 0.4))
                ]
                name_at = a + 0.95 * _towards(angle)
            else:
                side = np.array([b[1] - a[1], a[0] - b[0]]) / np.linalg.norm(b - a)
                bends = [a + share * (b - a) + (0.25 + 0.3 * k) * side for share in (0.35, 0.65)]
                ends = [
                    end + _RADIUS * (bend - end) / np.linalg.norm(bend - end)
                    for end, bend in zip((a, b), bends, strict=True)
                ]
                points, name_at = [ends[0], *bends, ends[1]], (a + b) / 2 + (0.33 + 0.27 * k) * side
            curve = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3])
            ax.add_patch(FancyArrowPatch(path=curve, arrowstyle="-|>", mutation_scale=14, **_STYLES[path.birth]))
            if len(model.paths) <= 20:
                ax.text(
                    *name_at,
                    literal(path.name),
                    ha="center",
                    va="center",
                    fontsize="small",
                    color=_STYLES[path.birth]["color"],
                )
            ax.update_datalim([*points, name_at])
    ax.autoscale_view()
    ax.margins(0.12)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    ax.set_title("Life cycle", loc="left", fontsize="medium")
    ax.legend(
        [Line2D([], [], **_STYLES[birth]) for birth in _STYLES],
        ["survival", "births"],
        frameon=False,
        fontsize="small",
        loc="lower right",
    )
