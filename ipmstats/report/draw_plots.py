"""Pictures of draws and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipmstats.errors import ModelError, suggest
from ipmstats.report.style import BLUE, GREY, SKY, band, label, legend, literal, picture
from ipmstats.results import Facade, unwrap
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.intervals import Intervals


def _histogram(
    ax: Axes,
    values: pd.DataFrame,
    summary: pd.DataFrame,
    name: str | None,
    level: float,
    title: str,
    overall: pd.DataFrame | None = None,
) -> None:
    if name is None:
        name = "lambda_s" if "lambda_s" in values else values.columns[np.argmax(summary["se"].to_numpy() > 0)]
    if name not in values:
        raise ModelError(f"There is no '{name}' among these draws. {suggest(name, values.columns)}")
    drawn, row = values[name].dropna(), summary.loc[name]
    if drawn.nunique() > 1 and np.ptp(drawn) > 1e-12 * drawn.abs().max():
        ax.hist(drawn, min(40, max(len(drawn) // 10, 5)), color=SKY)
    ax.margins(y=0.3)
    ax.axvline(row["estimate"], ymax=0.78, color="black", label="estimate")
    ax.axvline(row["lower"], ymax=0.78, color="black", linestyle="--", label=f"{100 * level:g}% of draws")
    ax.axvline(row["upper"], ymax=0.78, color="black", linestyle="--")
    if overall is not None and np.isfinite(ends := overall.loc[name, ["lower", "upper"]].to_numpy(dtype=float)).all():
        ax.axvspan(*ends, ymax=0.78, color=GREY, alpha=0.2, linewidth=0, zorder=0, label=f"{100 * level:g}% overall")
    ax.locator_params(axis="x", nbins=6)
    label(ax, name, "draws", title)
    legend(ax)


@picture("Draws", "histogram")
def parameter(result: Facade[DrawSet], ax: Axes, parameter: str | None = None) -> None:
    draws = unwrap(result)
    _histogram(ax, draws.parameters, draws.summary(0.95), parameter, 0.95, f"{len(draws):,} {draws.method} draws")


@picture("Intervals", "histogram")
def metric(result: Intervals, ax: Axes, metric: str | None = None) -> None:
    if result.values.empty:  # The delta method has no draws.
        forest(result, ax)
        return
    _histogram(
        ax,
        result.values,
        result.summary(),
        metric,
        result.level,
        f"{len(result.values):,} {result.method} draws",
        result.overall,
    )


@picture("Intervals", "forest")
def forest(result: Intervals, ax: Axes) -> None:
    table = result.summary()
    ax.hlines(range(len(table)), table["lower"], table["upper"], color=SKY, linewidth=6, label="from the draws")
    ax.plot(table["estimate"], range(len(table)), "o", color=BLUE)
    if (overall := result.overall)["se"].notna().any():
        ax.hlines(range(len(table)), overall["lower"], overall["upper"], color="black", linewidth=1, label="overall")
        legend(ax)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.yaxis.set_inverted(True)
    label(ax, f"estimate and {100 * result.level:g}% interval")


@picture("Intervals", "band")
def curve(result: Intervals, ax: Axes, metric: str | None = None) -> None:
    metric = metric or result.summary().index[0].partition(".")[0]
    table = result.band(metric)
    x = pd.to_numeric(table.index.get_level_values(-1), errors="coerce")
    if np.isnan(x).any():
        x = np.arange(len(table))
        ax.set_xticks(x, [literal(name) for name in table.index])
    ax.plot(x, table["estimate"], color=BLUE, label="estimate")
    band(ax, x, table["lower"], table["upper"], label=f"{100 * result.level:g}% pointwise")
    if (overall := result.band(metric, overall=True))["se"].notna().any():
        ax.plot(x, overall["lower"], color=GREY, linestyle="--", label=f"{100 * result.level:g}% overall")
        ax.plot(x, overall["upper"], color=GREY, linestyle="--")
    label(ax, table.index.name, metric)
    legend(ax)
