"""Pictures of kernels, and of what follows from one."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ipmstats.errors import AnalysisError
from ipmstats.report.style import BLUE, GREY, RED, bars, label, legend, lines, literal, picture, surface


@picture("KernelPart", "kernel")
def kernel(result: Any, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    """On a square-root scale, or else the births of the largest would hide all survival."""
    surface(
        ax, result.surface(now=now, next=next), "kernel (square-root scale)", result.title, norm=PowerNorm(0.5, vmin=0)
    )


@picture("KernelPart", "elasticity")
def elasticity(result: Any, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    surface(ax, result.surface("elasticity", now=now, next=next), "elasticity of λ", f"Elasticity. {result.title}")


@picture("KernelPart", "sensitivity")
def sensitivity(result: Any, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    surface(ax, result.surface("sensitivity", now=now, next=next), "sensitivity of λ", f"Sensitivity. {result.title}")


@picture("Kernel", "kernel")
def whole_kernel(result: Any, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    kernel(result, ax, now, next)


def _known(margin: pd.Series) -> pd.Series:
    return margin[margin.index.notna()]


@picture("Kernel", "structure")
def structure(result: Any, ax: Axes, by: str | None = None) -> None:
    lines(
        ax, _known(result.stable_structure(by or result._labels.main, density=True)), "stable structure", result.title
    )


@picture("Kernel", "value")
def value(result: Any, ax: Axes, by: str | None = None) -> None:
    lines(ax, _known(result.reproductive_value(by or result._labels.main)), "reproductive value", result.title)


@picture("Kernel", "rates")
def rates(result: Any, ax: Axes) -> None:
    bars(ax, result.rate_effects()["elasticity"], "elasticity of λ", result.title)


@picture("Fit", "structure")
def stable_and_observed(fit: Any, ax: Axes, by: str | None = None) -> None:
    """The stable structure of the mean kernel, over that of all rows of the census."""
    mean = fit.kernel()
    by = by or mean._labels.main
    stable = _known(mean.stable_structure(by, density=True))
    tables = fit._fitted.census.tables.values() if fit._fitted.census else ()
    seen = max((table.columns[by] for table in tables if by in table.columns), key=len, default=None)
    if seen is None or seen.dtype != float or not pd.api.types.is_numeric_dtype(stable.index) or len(stable) < 2:
        lines(ax, stable, "stable structure")
        return
    width, seen = stable.index[1] - stable.index[0], seen[np.isfinite(seen)]
    edges = np.arange(stable.index[0] - width / 2, stable.index[-1] + width, width * (len(stable) // 40 + 1))
    ax.hist(seen, edges, density=True, color=GREY, alpha=0.4, label="observed, all years")
    ax.plot(stable.index, stable / (stable.sum() * width), color=BLUE, label="stable")
    label(ax, by, "density", "Stable and observed structure")
    legend(ax)


@picture("Fit", "years")
def years(fit: Any, ax: Axes) -> None:
    if not fit.years:
        raise AnalysisError("The model has no year types to draw. Add [environment] with 'by'.")
    ax.plot(
        [literal(year) for year in fit.years],
        [fit.kernel(year=year).growth_rate for year in fit.years],
        "o",
        color=BLUE,
    )
    ax.axhline(1, color=GREY, linewidth=0.8)
    if not fit.model._dependencies.density_dependent:
        ax.axhline(float(fit.evaluate("lambda_s")), color=RED, linestyle="--", label="λs")
    ax.tick_params(axis="x", labelrotation=45 if len(fit.years) > 8 else 0)
    label(ax, fit._fitted.description.environment.by, "λ", "Each year type as a constant environment")
    legend(ax)


@picture("Eviction", "eviction")
def eviction(result: Any, ax: Axes) -> None:
    rows = result.by_size.dropna().assign(lost=lambda rows: rows["below"] + rows["above"])
    if rows.empty:
        bars(ax, result.shares[["below", "above"]], "share that falls off the mesh", "Eviction")
        return
    table = rows.pivot_table(index="value", columns=["path", "state"], values="lost")
    lines(
        ax,
        table.rename_axis(" or ".join(rows["state"].unique())).interpolate("index", limit_area="inside"),
        "chance of falling off the mesh",
        "Eviction",
    )


@picture("LifeHistory", "survivorship")
def survivorship(result: Any, ax: Axes) -> None:
    lines(ax, result.life_table()["survivorship"], "share still alive", result.title)
    ax.set_yscale("log")


@picture("LifeHistory", "fecundity")
def fecundity(result: Any, ax: Axes) -> None:
    lines(ax, result.life_table()["fecundity"], "offspring of each survivor", result.title)


@picture("Ltre", "contributions")
def contributions(result: Any, ax: Axes) -> None:
    bars(ax, result.contributions, "contribution to the difference in λ")


@picture("YearLtre", "contributions")
def year_contributions(result: Any, ax: Axes) -> None:
    table = result.contributions
    bars(ax, table[table.abs().max().loc[lambda most: most > 0].nlargest(6).index], "contribution to the year's λ")


@picture("YearLtre", "variance")
def variance(result: Any, ax: Axes) -> None:
    bars(ax, result.variance, "contribution to the variance of λ among years")


@picture("Projection", "population")
def population(result: Any, ax: Axes) -> None:
    lines(ax, result.population, "individuals", result.title)


@picture("Equilibrium", "numbers")
def equilibrium(result: Any, ax: Axes, by: str | None = None) -> None:
    lines(
        ax,
        _known(result.numbers(by or result._labels.main, density=True)),
        "individuals",
        f"Equilibrium: {result.outcome}",
    )


@picture("Sweep", "metrics")
def sweep(result: Any, ax: Axes) -> None:
    table = result.estimates
    if not pd.api.types.is_numeric_dtype(table.index):  # Levels are not joined, and bars from 0 would hide differences.
        for (name, column), marker in zip(table.items(), itertools.cycle("os^Dv"), strict=False):
            ax.plot([literal(level) for level in table.index], column, marker, label=literal(name))
        label(ax, table.index.name, table.columns[0] if table.shape[1] == 1 else "value")
        legend(ax)
        return
    lines(ax, table, table.columns[0] if table.shape[1] == 1 else "value", marker="o", markersize=3)
