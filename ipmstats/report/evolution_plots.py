"""Pictures of fitness and of strategies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from ipmstats.errors import AnalysisError
from ipmstats.report.style import BLUE, GREY, RED, band, bars, label, legend, literal, picture, surface
from ipmstats.results import unwrap

if TYPE_CHECKING:
    from ipmstats.analysis.evolution.landscapes import EssByYear, Invasibility, Landscape
    from ipmstats.analysis.evolution.results import Ess, EvolvingFit
    from ipmstats.arrays import Array

    class _LandscapeFit(EvolvingFit, Protocol):
        """What these pictures need of the public ``Fit``, which this folder may not import."""

        def fitness_landscape(self, values: Mapping[str, Array]) -> Landscape: ...


_FITNESS = "invasion fitness (log growth rate)"
_ESS = {"marker": "*", "markersize": 14, "color": RED, "markeredgecolor": "white", "linestyle": "", "label": "ESS"}
_ESTIMATE = {"marker": "o", "color": "black", "markeredgecolor": "white", "linestyle": ""}


def _mark_strategies(ax: Axes, ess: Ess[_LandscapeFit], traits: list[str]) -> None:
    """The estimate with its confidence ellipse, and the ESS."""
    ax.plot(*ess.fitted[traits], label="estimate", **_ESTIMATE)
    if ess.exists:
        ax.plot(*ess.strategy[traits], **_ESS)
        if unwrap(ess) is not None and (ellipse := ess.confidence_region().ellipse) is not None:
            ax.plot(*ellipse[traits].to_numpy().T, color="black", linewidth=1.2, label="95% confidence region")


@picture("Landscape", "landscape")
def landscape(result: Landscape, ax: Axes, ess: Ess[_LandscapeFit] | None = None) -> None:
    """Draw invasion fitness over one trait or two.

    ``ess``, the result of ``fit.ess()``, adds the estimate, its confidence ellipse and the ESS.
    """
    traits = list(result.fitness.dims)
    if len(traits) == 1:
        x, fitness, error = result.fitness[traits[0]].values, result.fitness.values, result.mc_se.values
        ax.plot(x, fitness, color=BLUE)
        band(ax, x, fitness - 2 * error, fitness + 2 * error)
        ax.axhline(0, color=GREY, linewidth=0.8)
        marks = {"resident": result.resident} if ess is None else {"estimate": ess.fitted}
        marks |= {"ESS": ess.strategy} if ess is not None and ess.exists else {}
        for (name, strategy), style in zip(marks.items(), (("black", "--"), (RED, ":")), strict=False):
            ax.axvline(strategy[traits[0]], color=style[0], linestyle=style[1], label=name)
        label(ax, traits[0], _FITNESS, "Fitness landscape")
    else:
        table = result.fitness.transpose().to_pandas()
        finite = table.to_numpy()[np.isfinite(table.to_numpy())]
        # The contours crowd near the top, where the differences that matter are.
        levels = np.unique(np.quantile(finite, np.linspace(0, 1, 13)))
        if len(levels) < 2:
            raise AnalysisError("The landscape is flat, so there is nothing to draw.")
        colours = colormaps["cividis"](np.linspace(0.25, 1, len(levels) - 1))
        contours = ax.contourf(table.columns, table.index, table.clip(lower=levels[0]), levels, colors=colours)
        shades = ax.figure.colorbar(contours, ax=ax, label=_FITNESS, format="%.2g")
        shades.ax.tick_params(labelsize="small")
        if ess is None:
            ax.plot(*result.resident[traits], label="resident", **_ESTIMATE)
        else:
            _mark_strategies(ax, ess, traits)
        label(ax, traits[0], traits[1], "Fitness landscape")
    ax.legend(fontsize="small", framealpha=0.85)


@picture("Ess", "landscape")
def landscape_near_ess(ess: Ess[_LandscapeFit], ax: Axes, points: int = 11) -> None:
    """The first two traits near the estimate and the ESS, with the ESS as the resident."""
    strategy, estimate = ess.strategy, ess.fitted
    reach = (strategy - estimate).abs() * 0.6 + 0.05 * np.maximum(estimate.abs(), strategy.abs()) + 1e-3
    if (covariance := unwrap(ess)) is not None:
        reach = np.maximum(reach, 2.8 * np.sqrt(np.diag(covariance)))
    low, high = np.minimum(strategy, estimate) - reach, np.maximum(strategy, estimate) + reach
    values = {
        trait: np.linspace(low[trait], high[trait], points if len(strategy) > 1 else 3 * points)
        for trait in strategy.index[:2]
    }
    landscape(ess.fit.fitness_landscape(values), ax, ess)


@picture("Invasibility", "invasibility")
def invasibility(result: Invasibility, ax: Axes) -> None:
    table = result.fitness.transpose("mutant", "resident").to_pandas()
    gain = float(np.nanmax(table.to_numpy(), initial=0.0)) or None
    surface(
        ax,
        table,
        _FITNESS,
        "Pairwise invasibility: mutants invade where orange",
        cmap="PuOr_r",
        norm=CenteredNorm(0, gain),
    )
    if min(table.shape) > 1:
        ax.contour(table.columns, table.index, table, [0], colors="black", linewidths=0.8)
    ax.set(xlabel=literal(f"resident {result.parameter}"), ylabel=literal(f"mutant {result.parameter}"))


@picture("EssByYear", "strategy")
def by_year(result: EssByYear, ax: Axes, parameter: str | None = None) -> None:
    parameter = parameter or result.strategy.columns[0]
    ax.plot([literal(year) for year in result.strategy.index], result.strategy[parameter], "o", color=BLUE, label="ESS")
    ax.set_xticks(range(len(result.strategy)), [literal(year) for year in result.strategy.index])
    ax.axhline(result.fitted[parameter], color="black", linestyle="--", label="estimate")
    label(ax, "year type", parameter, "Each year as a constant environment")
    legend(ax)


@picture("EssByYear", "gradient")
def gradient(result: EssByYear, ax: Axes) -> None:
    bars(ax, result.gradient, "selection gradient at the estimate", "Each year as a constant environment")
