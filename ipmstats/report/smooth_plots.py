"""The picture of one smooth of a fitted rate."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ipmstats.arrays import Array
from ipmstats.errors import ModelError, suggest
from ipmstats.model.factors import Factor
from ipmstats.rates.bases import Basis, evaluate
from ipmstats.rates.design import Curve, tensor_product
from ipmstats.rates.fitted_regression import FittedRegression
from ipmstats.rates.results import RateFit
from ipmstats.rates.sample_fit import SampleFit
from ipmstats.report.style import BLUE, GREY, band, label, legend, picture
from ipmstats.results import unwrap

_MOST_MARKS = 1000


@picture("RateFit", "smooth")
def draw_smooth(rate: RateFit, ax: Axes, smooth: str | None = None) -> None:
    """What a smooth adds to its linear predictor: a curve with its band, or a surface as contours."""
    fit = unwrap(rate)
    curves = {curve.name: curve for curve in fit.regression.curves}
    if not curves:
        raise ModelError(f"rates.{rate.name} has no smooth to draw. Write one in its formula, as in s(size).")
    if smooth is not None and smooth not in curves:
        raise ModelError(f"smooth: '{rate.name}' has no smooth '{smooth}'. {suggest(smooth, curves, 'smooths')}")
    curve = curves[smooth or next(iter(curves))]
    term = [term for part in fit.regression.linear.values() for term in part.design.terms][curve.columns.start]
    bases = [fit.regression.bases[factor] for factor in term if factor.smooth]
    grids = np.meshgrid(*(np.linspace(*_ends(basis), 120) for basis in bases[:2]))
    middles = [np.median(basis.constants["knots"]) for basis in bases[2:]]
    columns = tensor_product(
        [basis.spline.columns(np.asarray(x)) for basis, x in zip(bases, [*grids, *middles], strict=True)]
    )
    columns = columns[..., -curve.penalties.shape[1] :]
    effect = columns @ np.nan_to_num(fit.values[curve.columns])
    names, seen = [str(basis.factor.expression) for basis in bases], _seen(fit, term, curve)
    title = f"{rate.name}: {curve.name}\n{rate.edf[curve.name]:.1f} effective degrees of freedom"
    if len(bases) == 1:
        error = 1.96 * np.sqrt((columns @ fit.covariance[curve.columns, curve.columns] * columns).sum(axis=1))
        ax.plot(grids[0], effect, color=BLUE, linewidth=2, label="estimate, 95% band")
        band(ax, grids[0], effect - error, effect + error, color=BLUE, alpha=0.3)
        for x in seen:
            ax.plot(x, np.full(len(x), 0.02), "|", color=GREY, alpha=0.4, transform=ax.get_xaxis_transform())
        label(ax, names[0], "effect on the scale of the link", title)
        legend(ax)
        return
    ax.figure.colorbar(ax.contourf(*grids, effect, 12), ax=ax, label="effect on the scale of the link")
    ax.plot(*seen[:2], ".", color="black", alpha=0.3, markersize=3, markeredgewidth=0, scalex=False, scaley=False)
    label(ax, names[0], names[1], title + "".join(f", at {names[2]} = {x:.3g}" for x in middles))


def _ends(basis: Basis) -> tuple[float, float]:
    return basis.constants["knots"][0], basis.constants["knots"][-1]


def _seen(fit: FittedRegression, term: tuple[Factor, ...], curve: Curve) -> list[Array]:
    """Each variable's values in some of the rows that the curve was fitted to; none without the census."""
    if not isinstance(fit.source, SampleFit):
        return []
    sample = fit.source.sample
    rows = np.flatnonzero(np.hstack([p.design for p in sample.problem.predictors])[:, curve.columns].any(axis=1))
    rows, columns = rows[:: len(rows) // _MOST_MARKS + 1], sample.rows.columns(fit.regression.spec.variables)
    bases = [fit.regression.bases[factor] for factor in term if factor.smooth]
    return [evaluate(x.factor.expression, columns, x.constants["aggregates"])[rows] for x in bases]
