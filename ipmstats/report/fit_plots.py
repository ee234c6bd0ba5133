"""Pictures of a whole fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipmstats.analysis.metrics.headline import stochastic_growth_rate
from ipmstats.errors import AnalysisError
from ipmstats.fitted.deterministic import kernel
from ipmstats.fitted.scenario import Scenario
from ipmstats.report.kernel_plots import known_levels, main_state
from ipmstats.report.life_cycle import draw_life_cycle
from ipmstats.report.style import BLUE, GREY, RED, label, legend, lines, literal, picture
from ipmstats.results import Facade, unwrap


@picture("Fit", "structure", default=True)
def structure(fit: Facade[Scenario], ax: Axes, by: str | None = None) -> None:
    draw_structure(unwrap(fit), ax, by)


@picture("Fit", "years")
def years(fit: Facade[Scenario], ax: Axes) -> None:
    draw_years(unwrap(fit), ax)


@picture("Fit", "life_cycle")
def life_cycle(fit: Facade[Scenario], ax: Axes) -> None:
    draw_life_cycle(unwrap(fit).fitted.description, ax)


def draw_structure(scenario: Scenario, ax: Axes, by: str | None = None) -> None:
    """The stable structure of the mean kernel, over that of all rows of the census."""
    mean, census = kernel(scenario), scenario.fitted.census
    by = by or main_state(mean)
    stable = known_levels(mean.stable_structure(by, density=True))
    tables = census.tables.values() if census else ()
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


def draw_years(scenario: Scenario, ax: Axes) -> None:
    fitted, types = scenario.fitted, scenario.fitted.vital.years
    if not types:
        raise AnalysisError("The model has no year types to draw. Add [environment] with 'by'.")
    ax.plot([literal(year) for year in types], [kernel(scenario, year).growth_rate for year in types], "o", color=BLUE)
    ax.axhline(1, color=GREY, linewidth=0.8)
    if not fitted.dependencies.density_dependent:
        ax.axhline(float(stochastic_growth_rate(scenario.demography())), color=RED, linestyle="--", label="λs")
    ax.tick_params(axis="x", labelrotation=45 if len(types) > 8 else 0)
    label(ax, fitted.description.environment.by, "λ", "Each year type as a constant environment")
    legend(ax)
