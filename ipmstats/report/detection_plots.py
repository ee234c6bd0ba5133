"""The picture of the chance of being seen."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipmstats.arrays import level_label
from ipmstats.errors import ModelError, suggest
from ipmstats.rates.detection.shares import JointShare, detection_share
from ipmstats.rates.results import RateFit
from ipmstats.report.style import BLUE, band, label, literal, picture
from ipmstats.results import unwrap


@picture("RateFit", "detection")
def detection(rate: RateFit, ax: Axes, x: str | None = None) -> None:
    """The chance of being seen against one variable, with its 95% band. Others are at typical values."""
    share = unwrap(rate).sample_fit
    if not (regression := unwrap(rate).regression.detection) or not isinstance(share, JointShare):
        raise ModelError(f'rates.{rate.name} has no detection to draw. To fit it, add detection = "~ 1" to survival.')
    spec = regression.spec
    rows = pd.DataFrame(detection_share(share.joint).sample_fit.sample.rows.columns(sorted(spec.inputs)))
    if x is not None and x not in rows:
        raise ModelError(f"x: detection has no variable '{x}'. {suggest(x, list(rows), 'variables')}")
    x = x or max(rows, key=lambda name: rows[name].nunique(), default=None)
    levels = {name for name in rows if name in spec.categorical or rows[name].dtype != float}
    held = {name: rows[name].mode().iloc[0] if name in levels else rows[name].median() for name in spec.variables - {x}}
    if x is None or x in levels:
        values = sorted(rows[x].unique()) if x else ["all"]
        found = rate.predict_detection(pd.DataFrame(held | {x or "individuals": values}))
        errors = [found["mean"] - found["lower"], found["upper"] - found["mean"]]
        ax.errorbar(range(len(values)), found["mean"], errors, fmt="o", color=BLUE)
        ax.set_xticks(range(len(values)), [literal(value) for value in values])
    else:
        found = rate.predict_detection(pd.DataFrame(held | {x: np.linspace(rows[x].min(), rows[x].max(), 80)}))
        ax.plot(found[x], found["mean"], color=BLUE, linewidth=2)
        band(ax, found[x], found["lower"], found["upper"], color=BLUE, alpha=0.3)
    at = ", ".join(
        f"{name} = {level_label(value) if name in levels else f'{value:.3g}'}" for name, value in held.items()
    )
    ax.set_ylim(0, 1)
    label(ax, x or "individuals", "chance of being seen", "detection" + (f", at {at}" if at else ""))
