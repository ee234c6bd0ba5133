"""Tables to paste into a paper: named in words, rounded to their precision, and with no merged cells."""

from __future__ import annotations

import math

import pandas as pd

from ipmstats.fitted.model import FittedModel
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.rates.summary import smooth_table, wald_table
from ipmstats.report.answer import decimals, metric_in_words
from ipmstats.report.outcome import Outcome

RATES_CAPTION = (
    "Estimates of the vital rates, with standard errors (SE) and 95% Wald intervals. Coefficients are on the scale of "
    "their link, n is the number of rows used, and edf is the effective degrees of freedom of a smooth."
)
_MOST_DECIMALS = 8


def rounded(value: float, se: float = math.nan) -> str:
    """To the second figure of the standard error or, without one, to four figures."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if 0 < se < math.inf and decimals(se) <= _MOST_DECIMALS:
        text = f"{value:z,.{decimals(se)}f}"
    else:
        text = f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:z#.4g}" if value else "0"
    return text.replace("-", "−")


def _interval(row: pd.Series, se: float) -> str:
    known = row[["lower", "upper"]].notna().all() and se > 0
    return f"{rounded(row['lower'], se)} to {rounded(row['upper'], se)}" if known else ""


def _without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    table = table.fillna("")
    return table.loc[:, (table != "").any()]


def results_table(outcome: Outcome) -> pd.DataFrame:
    model, intervals, rows = outcome.scenario.fitted.description, outcome.intervals, []
    overall = intervals.overall if intervals else None
    for metric, row in outcome.table.iterrows():
        if model.is_survival_only and row["estimate"] in (0, 1) and str(metric).startswith(("R0", "elasticity")):
            continue  # These follow from there being no births.
        words = metric_in_words(str(metric), model)
        cells = {"Quantity": words if words == metric else words[0].upper() + words[1:]}
        cells["Estimate"] = rounded(row["estimate"])
        if intervals and overall is not None:
            wide, level = overall.loc[metric], f"{100 * intervals.level:g}%"
            se = wide["se"] if wide["se"] > 0 else row["se"]
            scope = "years resampled" if outcome.draws and outcome.draws.covers_years else "observed years"
            cells["Estimate"] = rounded(row["estimate"], se)
            cells |= {
                f"{level} overall interval": _interval(wide, se),
                f"{level} interval, {scope}": _interval(row, se),
            }
        rows.append(cells)
    return _without_empty_columns(pd.DataFrame(rows))


def results_caption(outcome: Outcome) -> str:
    caption = "Estimates from the model."
    if outcome.scenario.what_if:
        caption += f" They are for the what-if {outcome.scenario.what_if}."
    if outcome.intervals and outcome.intervals.overall["se"].notna().any():
        caption += " The overall interval allows for which years were observed, as well as which individuals."
    if outcome.draws and not outcome.draws.covers_years:
        caption += " The interval for the observed years holds those years fixed."
    return caption


def rates_table(fitted: FittedModel) -> pd.DataFrame:
    rows: list[dict[str, str]] = []
    for name, rate in fitted.rates.items():
        own = []
        if fit := fitted.regressions.get(name):
            regression = fit.regression
            in_curves = [x for curve in regression.curves for x in regression.parameter_names[curve.columns]]
            for term, row in wald_table(fit, 0.95).drop(index=in_curves).iterrows():
                se, note = row["se"], row.get("note", "")
                cells = {"Term": str(term), "Estimate": rounded(row["estimate"], se), "SE": rounded(se, se)}
                own.append(cells | {"95% interval": _interval(row, se), "Note": note})
            own += [{"Term": str(term), "Estimate": f"edf {x:.1f}"} for term, x in smooth_table(fit)["edf"].items()]
        elif isinstance(rate, FittedEstimate):
            values = zip(rate.years, rate.values, strict=True) if rate.years else [("", rate.value)]
            own = [{"Term": str(year), "Estimate": rounded(value)} for year, value in values]
        rows += [{"Rate": name * (k == 0), "n": f"{rate.n:,}" * (k == 0)} | cells for k, cells in enumerate(own)]
    return _without_empty_columns(pd.DataFrame(rows))
