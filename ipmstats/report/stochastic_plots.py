"""Pictures of long runs, forecasts and extinction."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from ipmstats.report.style import BLUE, GREY, band, bars, label, legend, lines, picture
from ipmstats.results import unwrap

if TYPE_CHECKING:
    import pandas as pd

    from ipmstats.analysis.stochastic.fluctuations import Fluctuations
    from ipmstats.analysis.stochastic.forecast import Extinction, Forecast
    from ipmstats.analysis.stochastic.long_run import LongRun, StochasticLtre

_YEARS_SHOWN = 150
_MOST_SERIES = 5


@picture("Forecast", "bands")
def forecast(result: Forecast, ax: Axes) -> None:
    table = result.quantiles(0.025, 0.25, 0.5, 0.75, 0.975)
    years, (lowest, low, median, high, highest) = table.index, table.to_numpy().T
    band(ax, years, lowest, highest, label="95%")
    band(ax, years, low, high, alpha=0.4, label="50%")
    ax.plot(years, median, color=BLUE, label="median")
    if lowest.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    label(ax, "years from now", result.of or "individuals", "Forecast")
    legend(ax)


@picture("Extinction", "risk")
def extinction(result: Extinction, ax: Axes) -> None:
    table = result.summary()
    ax.plot(table.index, result.risk, color=BLUE, label=result.method)
    if "mc_se" in table:
        reach = 2 * table["mc_se"]
        band(
            ax,
            table.index,
            (result.risk - reach).clip(0),
            (result.risk + reach).clip(upper=1),
            label="Monte Carlo error",
        )
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    label(ax, "years from now", f"chance of having fallen below {result.threshold:g}", "Quasi-extinction")
    legend(ax)


def _columns_to_draw(result: Fluctuations) -> pd.Index:
    """Series spread over those that vary, since one line for each of many cells could not be read."""
    variance = result.variance
    if len(variance) <= _MOST_SERIES:
        return variance.index
    varying = variance.index[variance >= 0.05 * variance.max()]
    return varying[:: -(-len(varying) // _MOST_SERIES)]


@picture("Fluctuations", "series")
def series(result: Fluctuations, ax: Axes) -> None:
    lines(ax, result.series[_columns_to_draw(result)].head(_YEARS_SHOWN), result.name, linewidth=1)


@picture("Fluctuations", "distribution")
def distribution(result: Fluctuations, ax: Axes) -> None:
    table = result.quantiles(0.05, 0.95).T.set_axis(["5%", "95%"], axis="columns")
    lines(ax, table.assign(mean=result.mean)[["mean", "5%", "95%"]], result.name, "Over the long run")


@picture("Fluctuations", "autocorrelation")
def autocorrelation(result: Fluctuations, ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8)
    lines(ax, result.autocorrelation()[_columns_to_draw(result)], "autocorrelation", result.name)


@picture("Fluctuations", "spectrum")
def spectrum(result: Fluctuations, ax: Axes) -> None:
    lines(ax, result.spectrum()[_columns_to_draw(result)], "spectral density", result.name)


@picture("LongRun", "growth")
def growth(result: LongRun, ax: Axes) -> None:
    series(result.growth(), ax)
    label(ax, "year of the run", "log of the year's growth in numbers")


@picture("LongRun", "elasticity")
def elasticity(result: LongRun, ax: Axes, by: str | None = None) -> None:
    space = unwrap(result).structure.space
    table = result.elasticity_by_state(by or next(iter([*space.meshes, *space.points, "stage"])), density=True)
    lines(ax, table[table.index.notna()], "elasticity of λs", "Stochastic elasticity of each path")


@picture("StochasticLtre", "contributions")
def contributions(result: StochasticLtre, ax: Axes) -> None:
    bars(ax, result.contributions, "contribution to the difference in log λs")
