"""Pictures of a fitted rate."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from ipmstats.arrays import level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.rates.results import RateFit
from ipmstats.report.style import BLUE, GREY, RED, band, label, legend, literal, picture, styles
from ipmstats.results import unwrap

_MOST_POINTS, _MOST_LEVELS = 3000, 30


def _subsample(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sample(_MOST_POINTS, random_state=0) if len(rows) > _MOST_POINTS else rows


def _title(rate: RateFit, rows: pd.DataFrame) -> str:
    shown = f", {_MOST_POINTS:,} of {len(rows):,} rows shown" if len(rows) > _MOST_POINTS else ""
    return f"{rate.name}{shown}"


def _response_label(rate: RateFit) -> str:
    spec = unwrap(rate).regression.spec
    yearly = ", as for one year" if unwrap(rate).sample_fit.sample.tangent else ""
    return f"{spec.response}{f' per {spec.per}' if spec.per else ''}{yearly}".replace("`", "")


def _x_variable(rate: RateFit, rows: pd.DataFrame, x: str | None) -> str | None:
    """The numeric variable to draw against: by default, the one with the most values."""
    numeric = [name for name in unwrap(rate).regression.ranges if name not in unwrap(rate).regression.spec.categorical]
    if x is not None and x not in numeric:
        raise ModelError(f"x: '{rate.name}' has no numeric variable '{x}'. {suggest(x, numeric, 'variables')}")
    return x or max(numeric, key=lambda name: rows[name].nunique(), default=None)


@picture("RateFit", "fit", default=True)
def fit(rate: RateFit, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    """The mean over the data: with its band, or with a line for each level of ``by``. Others are at typical values."""
    spec, rows = unwrap(rate).regression.spec, rate.residuals()
    x, solved = _x_variable(rate, rows, x), unwrap(rate).sample_fit
    if solved.sample.tangent is not None:  # The rate is for one year, and the rows are for several.
        rows = rows.assign(observed=solved.as_if_yearly(), fitted=unwrap(rate).regression.family.mean(solved.yearly()))
    if spec.per is not None:  # As the rate is, and its predictions.
        exposure = unwrap(rate).sample_fit.sample.rows.numbers(spec.per)
        rows = rows.assign(observed=rows["observed"] / exposure, fitted=rows["fitted"] / exposure)
        if x is None:
            _draw_by_row(rate, ax, rows)
            return
    if x is None:
        _draw_distribution(rate, ax, rows)
        return
    factors = {name: rows[name].nunique() for name in sorted(spec.categorical) if name in rows}
    if by is not None and by not in factors:
        raise ModelError(f"by: '{rate.name}' has no factor or group '{by}'. {suggest(by, factors, 'factors')}")
    by = by or min(
        (name for name, count in factors.items() if count <= _MOST_LEVELS), key=factors.__getitem__, default=None
    )
    typical = {
        name: rows[name].mode().iloc[0] if name in factors or rows[name].dtype != float else rows[name].median()
        for name in spec.variables
    }
    grid = pd.DataFrame(typical | {x: np.linspace(rows[x].min(), rows[x].max(), 80)})
    binary = unwrap(rate).regression.family.support == "binary"
    if binary:
        means = rows.groupby(pd.qcut(rows[x].rank(method="first"), min(20, max(len(rows) // 15, 2))), observed=True)[
            [x, "observed"]
        ].mean()
        ax.plot(means[x], means["observed"], "o", color="black", markersize=4, zorder=5, label="observed")
    else:
        ax.plot(
            *_subsample(rows)[[x, "observed"]].to_numpy().T,
            ".",
            color=GREY,
            alpha=0.3,
            markersize=4,
            markeredgewidth=0,
            rasterized=True,
        )
    levels = sorted(rows[by].unique()) if by else []
    for level, style in zip(levels, styles(len(levels)), strict=True):
        curve = rate.predict(grid.assign(**{str(by): level}))
        ax.plot(curve[x], curve["mean"], label=literal(level), **style)
        if len(levels) <= 3:
            band(ax, curve[x], curve["lower"], curve["upper"], color=style["color"])
    if by not in spec.variables:
        curve = rate.predict(grid)
        ax.plot(curve[x], curve["mean"], color="black" if by else BLUE, linewidth=2, label="mean, 95% band")
        band(ax, curve[x], curve["lower"], curve["upper"], color=GREY if by else BLUE, alpha=0.3)
        if not binary and spec.per is None:
            ax.plot(curve[x], curve["outcome_lower"], ":", color="black", linewidth=1, label="95% of outcomes")
            ax.plot(curve[x], curve["outcome_upper"], ":", color="black", linewidth=1)
    held = [
        f"{name} = {value:.3g}"
        if isinstance(value, float) and not value.is_integer()
        else f"{name} = {level_label(value)}"
        for name, value in typical.items()
        if name not in (x, by)
    ]
    label(
        ax,
        x,
        f"chance ({_response_label(rate)})" if binary else _response_label(rate),
        (rate.name if binary else _title(rate, rows)) + (f", at {', '.join(held)}" if held else ""),
    )
    legend(ax)


def _draw_by_row(rate: RateFit, ax: Axes, rows: pd.DataFrame) -> None:
    time = unwrap(rate).sample_fit.sample.rows.table.time
    x = rows[time] if time and rows[time].dtype == float else rows.index
    ax.plot(x, rows["fitted"], "_", color=BLUE, markersize=14, label="fitted")
    ax.plot(x, rows["observed"], "o", color="black", markersize=4, label="observed")
    label(ax, x.name, _response_label(rate), rate.name)
    legend(ax)


def _draw_distribution(rate: RateFit, ax: Axes, rows: pd.DataFrame) -> None:
    family, observed = unwrap(rate).regression.family, rows["observed"]
    parameters = {name: values[:: len(rows) // 200 + 1] for name, values in unwrap(rate).sample_fit.yearly().items()}
    if family.support == "binary" and unwrap(rate).sample_fit.sample.tangent:
        observed = pd.Series(np.arange(1_000) < 1_000 * observed.mean(), dtype=float)
    continuous = family.support == "continuous"
    y = (
        np.linspace(observed.min(), observed.max(), 200)
        if continuous
        else np.unique(np.rint(np.linspace(0, observed.max(), 200)))
    )
    bins = (
        min(40, max(len(rows) // 8, 5)) if continuous or observed.max() > 200 else np.arange(-0.5, observed.max() + 1)
    )
    ax.hist(observed, bins, density=True, color=GREY, alpha=0.4, label="observed")
    ax.plot(
        y,
        np.exp(family.log_density(y[:, None], parameters)).mean(axis=1),
        "-" if continuous else "o",
        color=BLUE,
        label="fitted",
    )
    if not continuous:
        ax.locator_params(axis="x", integer=True)
    label(ax, _response_label(rate), "density" if continuous else "share", rate.name)
    legend(ax)


@picture("RateFit", "residuals")
def residuals(rate: RateFit, ax: Axes, x: str | None = None) -> None:
    """Quantile residuals, which should be standard normal everywhere."""
    rows = rate.residuals()
    x = _x_variable(rate, rows, x) or "fitted"
    ax.plot(
        *_subsample(rows)[[x, "residual"]].to_numpy().T, ".", color=GREY, alpha=0.3, markeredgewidth=0, rasterized=True
    )
    classes = rows.groupby(pd.qcut(rows[x].rank(method="first"), min(12, max(len(rows) // 40, 1))), observed=True)
    for share in (0.1, 0.5, 0.9):
        ax.axhline(
            ndtri(share), color="black", linestyle="--", linewidth=0.8, label="expected" if share == 0.5 else None
        )
        ax.plot(
            classes[x].median(),
            classes["residual"].quantile(share),
            "o-",
            color=RED,
            markersize=3,
            label="10%, 50% and 90%" if share == 0.5 else None,
        )
    label(ax, x, "quantile residual", _title(rate, rows))
    legend(ax)


@picture("RateFit", "qq")
def quantiles(rate: RateFit, ax: Axes) -> None:
    ordered = np.sort(rate.residuals()["residual"])
    ax.plot(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", color=BLUE, rasterized=True)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    label(ax, "normal quantile", "quantile residual", rate.name)
