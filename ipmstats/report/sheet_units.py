"""Axes in the units of the field sheet, for a size that the model holds as a log or a root."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ipmstats.arrays import Array
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression
from ipmstats.model.states import next_names
from ipmstats.report.style import literal

_Function = Callable[[Array], Array]
_SCALES: dict[str, tuple[_Function, _Function]] = {
    "log": (np.log, np.exp),
    "log10": (np.log10, lambda x: 10.0**x),
    "log2": (np.log2, np.exp2),
    "sqrt": (np.sqrt, lambda x: np.maximum(x, 0) ** 2),
}
_MOST_TICKS = 6


@dataclass(frozen=True)
class SheetUnit:
    """The model's variable is ``function(measure + offset)``."""

    measure: str
    function: str
    offset: float = 0.0
    when: str = ""

    @property
    def label(self) -> str:
        return f"{self.measure}{self.when} ({'square-root' if self.function == 'sqrt' else 'log'}\u00a0scale)"

    def ticks(self, low: float, high: float) -> tuple[Array, Array]:
        """Round values of the measure between two of the model's, and where each lies on the model's scale."""
        forward, back = _SCALES[self.function]
        with np.errstate(all="ignore"):
            least, most = back(np.array([low, high])) - self.offset
            if not math.isfinite(most):
                return np.empty(0), np.empty(0)
            values = np.asarray(MaxNLocator(_MOST_TICKS - 1).tick_values(least, most))
            if self.function != "sqrt" and most + self.offset > 8 * (least + self.offset) and most > 0:
                count = _MOST_TICKS if most < 1e4 else _MOST_TICKS - 2  # Long numbers need more room.
                start = max(least, self.offset, 1e-30)
                powers = 10.0 ** np.arange(math.floor(math.log10(start)), math.ceil(math.log10(most)) + 1)
                for steps in ([1, 2, 5], [1, 3], [1]):
                    values = np.outer(powers, steps).ravel()
                    if len(values := values[(values >= start) & (values <= most)]) <= count:
                        break
                values = np.r_[[0.0] * (self.offset > 0), values[:: max(math.ceil(len(values) / count), 1)]]
            values = values[(values >= least) & (values <= most)]
            return values, forward(values + self.offset)


def _unit_of(expression: Expression) -> SheetUnit | None:
    tree, call = expression.tree, re.fullmatch(r"[\w.]+\s*\((.*)\)", expression.text, re.DOTALL)
    function, offset = ("log", 1.0) if tree.operation == "log1p" else (tree.operation, 0.0)
    if function not in _SCALES or len(tree.arguments) != 1 or call is None:
        return None
    inner, measure = tree.arguments[0], call[1].strip().replace("`", "")
    leaves = {node.operation: node.value for node in inner.arguments}
    if inner.operation == "name":
        measure = inner.value
    elif inner.operation == "+" and leaves.keys() == {"name", "number"}:
        measure, offset = leaves["name"], offset + leaves["number"]
    return SheetUnit(measure, function, offset)


def sheet_units(model: Description) -> dict[str, SheetUnit]:
    """By the label of an axis. A column that the tables define in different ways keeps the model's scale."""
    found: dict[str, set[SheetUnit | None]] = {}
    for table in model.tables.values():
        for name, expression in table.columns.items():
            found.setdefault(name, set()).add(_unit_of(expression))
    own = {name: unit for name, units in found.items() if len(units) == 1 and (unit := units.pop())}
    later = {
        label: SheetUnit(unit.measure, unit.function, unit.offset, ", next census")
        for name, unit in own.items()
        for label in next_names(name)
        if label in own or label not in found
    }
    return later | own


def in_sheet_units(ax: Axes, units: Mapping[str, SheetUnit]) -> None:
    """Label each axis of such a variable by the measure. What is drawn stays where it is."""
    for axis in (ax.xaxis, ax.yaxis):
        if (unit := units.get(axis.get_label_text())) is not None:
            values, places = unit.ticks(*sorted(axis.get_view_interval()))
            if len(values) > 1:
                axis.set_ticks(places, [f"{value:,.6g}" for value in values])
                axis.set_label_text(literal(unit.label))
