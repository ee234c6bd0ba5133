"""Pictures of kernels, and of what follows from one."""

from __future__ import annotations

import itertools

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ipmstats.analysis.deterministic.kernel import Kernel, KernelPart
from ipmstats.analysis.deterministic.life_history import LifeHistory
from ipmstats.analysis.deterministic.ltre import Ltre, YearLtre
from ipmstats.analysis.deterministic.projection import Equilibrium, Projection
from ipmstats.analysis.deterministic.starts import labels_of
from ipmstats.analysis.deterministic.what_if import Sweep
from ipmstats.analysis.eviction import Eviction
from ipmstats.report.style import bars, label, legend, lines, literal, picture, surface
from ipmstats.results import unwrap


@picture("KernelPart", "kernel")
def kernel(result: KernelPart, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    """On a square-root scale, or else the births of the largest would hide all survival."""
    surface(
        ax, result.surface(now=now, next=next), "kernel (square-root scale)", result.title, norm=PowerNorm(0.5, vmin=0)
    )


@picture("KernelPart", "elasticity")
def elasticity(result: KernelPart, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    surface(ax, result.surface("elasticity", now=now, next=next), "elasticity of λ", f"Elasticity. {result.title}")


@picture("KernelPart", "sensitivity")
def sensitivity(result: KernelPart, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    surface(ax, result.surface("sensitivity", now=now, next=next), "sensitivity of λ", f"Sensitivity. {result.title}")


@picture("Kernel", "kernel")
def whole_kernel(result: Kernel, ax: Axes, now: str | None = None, next: str | None = None) -> None:
    kernel(result, ax, now, next)


def known_levels(margin: pd.Series) -> pd.Series:
    return margin[margin.index.notna()]


def main_state(result: Kernel) -> str:
    return labels_of(unwrap(result)).main


@picture("Kernel", "structure")
def structure(result: Kernel, ax: Axes, by: str | None = None) -> None:
    lines(
        ax,
        known_levels(result.stable_structure(by or main_state(result), density=True)),
        "stable structure",
        result.title,
    )


@picture("Kernel", "value")
def value(result: Kernel, ax: Axes, by: str | None = None) -> None:
    lines(ax, known_levels(result.reproductive_value(by or main_state(result))), "reproductive value", result.title)


@picture("Kernel", "rates")
def rates(result: Kernel, ax: Axes) -> None:
    bars(ax, result.rate_effects()["elasticity"], "elasticity of λ", result.title)


@picture("Eviction", "eviction")
def eviction(result: Eviction, ax: Axes) -> None:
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
def survivorship(result: LifeHistory, ax: Axes) -> None:
    lines(ax, result.life_table()["survivorship"], "share still alive", result.title)
    ax.set_yscale("log")


@picture("LifeHistory", "fecundity")
def fecundity(result: LifeHistory, ax: Axes) -> None:
    lines(ax, result.life_table()["fecundity"], "offspring of each survivor", result.title)


@picture("Ltre", "contributions")
def contributions(result: Ltre, ax: Axes) -> None:
    bars(ax, result.contributions, "contribution to the difference in λ")


@picture("YearLtre", "contributions")
def year_contributions(result: YearLtre, ax: Axes) -> None:
    table = result.contributions
    bars(ax, table[table.abs().max().loc[lambda most: most > 0].nlargest(6).index], "contribution to the year's λ")


@picture("YearLtre", "variance")
def variance(result: YearLtre, ax: Axes) -> None:
    bars(ax, result.variance, "contribution to the variance of λ among years")


@picture("Projection", "population")
def population(result: Projection, ax: Axes) -> None:
    lines(ax, result.population, "individuals", result.title)


@picture("Equilibrium", "numbers")
def equilibrium(result: Equilibrium, ax: Axes, by: str | None = None) -> None:
    lines(
        ax,
        known_levels(result.numbers(by or unwrap(result).main, density=True)),
        "individuals",
        f"Equilibrium: {result.outcome}",
    )


@picture("Sweep", "metrics")
def sweep(result: Sweep, ax: Axes) -> None:
    table = result.estimates
    if not pd.api.types.is_numeric_dtype(table.index):  # Levels are not joined, and bars from 0 would hide differences.
        for (name, column), marker in zip(table.items(), itertools.cycle("os^Dv"), strict=False):
            ax.plot([literal(level) for level in table.index], column, marker, label=literal(name))
        label(ax, table.index.name, table.columns[0] if table.shape[1] == 1 else "value")
        legend(ax)
        return
    lines(ax, table, table.columns[0] if table.shape[1] == 1 else "value", marker="o", markersize=3)
