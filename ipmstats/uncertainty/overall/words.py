"""What the overall interval of the main metric says about the study, and its warnings."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ipmstats.errors import largest_change, warn
from ipmstats.fitted.model import FittedModel
from ipmstats.uncertainty.overall.evaluation import Overalls
from ipmstats.uncertainty.overall.interval import Overall
from ipmstats.uncertainty.overall.omissions import INDIVIDUALS, PLOTS, YEARS

_MAIN = ("lambda_s", "lambda", "population")
_CHANCE = 0.02  # Of a warning, where years are alike and normal.
_FEWEST_FOR_A_TREND = 5
_FROM = {YEARS: "which years were observed", PLOTS: "which plots", INDIVIDUALS: "which individuals"}
_REMEDIES = {
    YEARS: "So census for longer",
    PLOTS: "So add plots",
    INDIVIDUALS: "So tagging more individuals would help too",
}


def main_metric(names: Iterable[str]) -> str:
    names = list(names)
    return next((name for name in _MAIN if name in names), names[0])


def advice(name: str, overall: Overall, level: float) -> str:
    """The widths take each year to have individuals of its own, and each plot to keep its effect over the years."""
    variances = overall.variances()
    if not (total := sum(variances.values())) > 0:
        return ""
    shares, df = {source: variances[source] / total for source in _FROM if source in variances}, overall.spread.df
    fewer_errors = stdtrit(2 * df + 1, (1 + level) / 2) / stdtrit(df, (1 + level) / 2)
    widths = {
        YEARS: math.sqrt(1 - (shares[YEARS] + shares[INDIVIDUALS]) / 2) * (1 if PLOTS in shares else fewer_errors),
        PLOTS: math.sqrt(1 - (shares.get(PLOTS, 0.0) + shares[INDIVIDUALS]) / 2),
        INDIVIDUALS: math.sqrt(1 - shares[INDIVIDUALS] / 2),
    }
    parts = ", ".join(f"{share:.0%} from {_FROM[source]}" for source, share in shares.items())
    gains = "; twice the ".join(f"{source} would narrow it by {1 - widths[source]:.0%}" for source in shares)
    remedy = _REMEDIES[max(shares, key=shares.__getitem__)]
    return f"The variance of {name} is roughly {parts}. Twice the {gains}. {remedy}."


def warn_of_unlike_years(overalls: Overalls, fitted: FittedModel) -> None:
    if not overalls.by_metric:
        return
    overall = overalls.by_metric[name := main_metric(overalls.by_metric)]
    if overall.reason or (found := overall.by_year()) is None:
        return
    labels, values = found
    count, sampling = len(values), math.sqrt(sum(x for source, x in overall.variances().items() if source != YEARS))
    if np.ptp(values) <= max(sampling, 1e-9 * abs(overall.estimate)) / count:
        return
    # Grubbs's test of the year that lies furthest from the rest.
    worst = int(np.argmax(np.abs(values - values.mean())))
    others = np.delete(values, worst)
    gap, error = abs(values[worst] - others.mean()), others.std(ddof=1) * math.sqrt(count / (count - 1))
    remedy = " If a longer record says, give it in [environment] chances."
    open_chances = bool(fitted.vital.years) and fitted.description.environment.chances is None
    if gap > max(sampling, -stdtrit(count - 2, _CHANCE / (2 * count)) * error):
        warn(
            "influential-year",
            f"One year carries the result: {name} is {overall.estimate:.4g}, and {values[worst]:.4g} without "
            f"{labels[worst]}. How often such a year comes cannot be told from one, so even the overall interval may "
            f"be too narrow. Report both.{remedy * open_chances}",
            effect=largest_change(overall.estimate, [values[worst]]) if name in _MAIN else None,
            effect_on=name,
        )
    times = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy()
    if count >= _FEWEST_FOR_A_TREND and np.isfinite(times).all():
        r = min(abs(np.corrcoef(times, values)[0, 1]), 1 - 1e-12)
        if 2 * stdtr(count - 2, -r * math.sqrt((count - 2) / (1 - r**2))) < _CHANCE / 2:
            direction = "lower" if np.corrcoef(times, values)[0, 1] > 0 else "raise"
            warn(
                "year-trend",
                f"Later years {direction} {name} more than earlier ones do (r = {r:.2f} over {count} years). The "
                "overall interval takes years as independent, so it does not allow for a trend that goes on. Fit "
                "the early and the late years apart, with 'where' in [data.NAME].",
            )
