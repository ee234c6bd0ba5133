"""The rows of a simulated census that would be seen, under a model of detection."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.fitted.model import FittedModel
from ipmstats.model.census_totals import NEXT
from ipmstats.model.expression import Expression
from ipmstats.rates.bases import level_positions
from ipmstats.rates.regression import Regression


def sighted(fitted: FittedModel, vector: Array, census: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """What an observer could not know, such as who survived, is left out too."""
    rates = [name for name, regression in fitted.vital.regressions.items() if regression.detection]
    if not rates:
        return census
    survival = fitted.vital.regressions[rates[0]]
    assert survival.detection is not None
    values, logits = vector[fitted.vital.layout.slices[rates[0]]][survival.detection_parameters], np.zeros(len(census))
    year_types = census.groupby("year")["year_type"].first() if "year_type" in census else None
    for year, rows in census.groupby("year").indices.items():
        before = None if year_types is None else year_types.get(year - 1)
        logits[rows] = _logits(fitted, survival.detection, values, census.iloc[rows], before, rng)
    seen = census[rng.random(len(census)) < expit(logits)]
    hidden = ["survived", "fate", *survival.spec.response.names, rates[0]]
    return seen.drop(columns=[x for x in seen if x in hidden or x.endswith(NEXT)]).reset_index(drop=True)


def _logits(
    fitted: FittedModel,
    detection: Regression,
    values: Array,
    rows: pd.DataFrame,
    before: str | None,
    rng: np.random.Generator,
) -> Array:
    """A census has the detection of the one that ended the year type ``before`` it, or else of any that was fitted."""
    spec, columns = detection.spec, {name: rows[name].to_numpy() for name in rows}
    time, step = str(fitted.description.table_spec(spec).time), fitted.description.table_spec(spec).interval or 1
    years = [float(x) for x in detection.levels(time) or ()] or list(detection.ranges.get(time, (0.0, 0.0)))
    own = [float(before) + step] if before is not None and time == fitted.description.environment.by else []
    for year in [*(x for x in own if x in years or not detection.levels(time)), *rng.permutation(years)]:
        known = columns | {time: np.array([year])}
        for name in sorted(spec.variables - known.keys()):
            expression = fitted.dependencies.expand(spec, Expression.parse(f"`{name}`", spec.place), known)
            if not expression.names <= known.keys():
                raise AnalysisError(
                    f"{spec.place}: the simulation has no '{name}'. Give it a value under [covariates], or simulate "
                    "with detection=False."
                )
            known[name] = expression.evaluate(known)
        effects = {}
        if time in detection.kept:
            effects[time] = detection.effects(values, time)[level_positions([f"{year:g}"], detection.kept[time])]
        logits = detection.linear_predictors(detection.design(known), values, effects)["mu"]
        if not np.isnan(logits).all():
            break
    return np.broadcast_to(np.nan_to_num(logits, nan=-np.inf), len(rows))
