"""What all results share: how they print, and the value of a metric."""

from __future__ import annotations

import html
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Block: TypeAlias = "str | pd.DataFrame"
T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Estimate:
    """The value of a metric. It converts to a float, formats as one, and works with <, <=, > and >=.

    Attributes
    ----------
    estimate : float
        The value.
    mc_se : float or None
        Its Monte Carlo error, or None where nothing was simulated.
    """

    estimate: float
    mc_se: float | None = None

    def __float__(self) -> float:
        return float(self.estimate)

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else repr(self)

    def __lt__(self, other: float) -> bool:
        return float(self) < float(other)

    def __gt__(self, other: float) -> bool:
        return float(self) > float(other)

    def __le__(self, other: float) -> bool:
        return float(self) <= float(other)

    def __ge__(self, other: float) -> bool:
        return float(self) >= float(other)


class Result:
    """A result that prints as a title, sentences and tables, in a terminal and in a notebook.

    Subclasses are declared with ``@dataclass(frozen=True, repr=False, eq=False)``.
    """

    def _blocks(self) -> Sequence[Block]:
        """The title, and then each sentence or table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(show_block, self._blocks()))

    def _repr_html_(self) -> str:
        title, *rest = self._blocks()
        body = (f"<p>{html.escape(block)}</p>" if isinstance(block, str) else table_html(block) for block in rest)
        return f"<div><p><strong>{html.escape(str(title))}</strong></p>{''.join(body)}</div>"


class Plottable(Result):
    """A result that has pictures."""

    def plot(self, kind: str | None = None, *, ax: Axes | None = None, **options: object) -> Axes:
        """Draw the result.

        Parameters
        ----------
        kind : str, optional
            Which of the result's pictures to draw; by default the first. An unknown kind lists the choices.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        **options
            The picture's own options, which the manual's page on pictures lists.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        # Looked up by name, so that results know nothing of drawing and matplotlib loads only here.
        return importlib.import_module("ipmstats.report.plots").plot(self, kind, ax=ax, **options)


class Facade(Protocol[T_co]):
    """A public object in front of an internal one, which does the work and whose fields the package may use."""

    def _unwrap(self) -> T_co: ...


def unwrap(facade: Facade[T_co]) -> T_co:
    """The internal object behind a public one."""
    return facade._unwrap()  # noqa: SLF001  (Private so that users do not see it; this is its one caller.)


def blocks_of(result: Result) -> Sequence[Block]:
    """What a result prints, for the terminal, the report, or another result."""
    return result._blocks()  # noqa: SLF001  (As for ``unwrap``.)


def show_block(block: Block) -> str:
    return block if isinstance(block, str) else _compact(block).to_string(float_format=show_number, na_rep="")


def table_html(table: pd.DataFrame, *, index: bool = True) -> str:
    return str(_compact(table).to_html(float_format=show_number, na_rep="", border=0, index=index))


def _compact(table: pd.DataFrame) -> pd.DataFrame:
    """With the name of its index in the corner, where pandas would give it a line of its own."""
    if table.index.nlevels > 1 or table.columns.nlevels > 1 or table.columns.name is not None:
        return table
    return table.rename_axis(index=None, columns=table.index.name)


def show_number(value: float) -> str:
    """A number to six significant figures, with large ones written out and tiny ones cut short."""
    if 1e4 <= abs(value) < 1e10:
        return f"{value:,.2f}".removesuffix(".00")
    return f"{value:.6g}" if abs(value) >= 1e-3 else f"{value:.3g}"
