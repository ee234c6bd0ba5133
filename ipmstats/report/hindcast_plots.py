"""Pictures of the hindcast."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipmstats.errors import AnalysisError, ModelError, suggest
from ipmstats.fitted.hindcast.run import ALL_YEARS, STANDARD_ERRORS, hindcast
from ipmstats.fitted.scenario import Scenario
from ipmstats.report.style import BLUE, GREY, RED, label, legend, literal, picture
from ipmstats.results import Facade, unwrap


@picture("Fit", "hindcast")
def of_fit(fit: Facade[Scenario], ax: Axes, part: str | None = None) -> None:
    fitted = unwrap(fit).fitted
    fitted.require_census()
    draw_hindcast(hindcast(fitted).table, ax, part)


def draw_hindcast(table: pd.DataFrame, ax: Axes, part: str | None = None) -> None:
    """Every part's gaps in standard errors, or one part year by year."""
    checked = table.dropna(subset="n")
    if checked.empty:
        raise AnalysisError("No part of this model could be set beside its census. fit.check().hindcast says why.")
    if part is None:
        _draw_gaps(checked, ax)
    elif part in set(checked["part"]):
        _draw_years(checked[checked["part"] == part], ax)
    else:
        raise ModelError(f"part: the hindcast has no '{part}'. {suggest(part, checked['part'].unique(), 'parts')}")


def _draw_gaps(table: pd.DataFrame, ax: Axes) -> None:
    positions, parts = pd.factorize(table["part"])
    gaps, whole = (table["observed"] - table["predicted"]) / table["se"], table["year"] == ALL_YEARS
    ax.axvspan(-STANDARD_ERRORS, STANDARD_ERRORS, color=GREY, alpha=0.15, linewidth=0, label="within chance")
    ax.axvline(0, color=GREY, linewidth=0.8)
    if not whole.all():
        ax.plot(gaps[~whole], positions[~whole], "o", color=BLUE, alpha=0.5, markersize=5, label="one year")
    ax.plot(gaps[whole], positions[whole], "D", color=RED, label="all years")
    ax.set_yticks(range(len(parts)), [literal(part) for part in parts])
    ax.set_ylim(len(parts) - 0.5, -0.5)
    label(ax, "observed − predicted (SEs)", title="The census against the kernel")
    legend(ax, beside=True)


def _draw_years(table: pd.DataFrame, ax: Axes) -> None:
    rows = table[table["year"] != ALL_YEARS] if len(table) > 1 else table
    x = np.arange(len(rows))
    ax.errorbar(x, rows["predicted"], 2 * rows["se"], fmt="_", color=BLUE, markersize=14, label="predicted, ± 2 SE")
    ax.plot(x, rows["observed"], "o", color="black", label="observed")
    ax.set_xticks(x, [literal(year) for year in rows["year"]], rotation=45 if len(rows) > 8 else 0)
    label(ax, "census at the start of the interval", rows["part"].iloc[0], "The census against the kernel")
    legend(ax, beside=True)
