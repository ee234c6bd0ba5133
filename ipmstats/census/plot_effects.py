"""A quick test, for a draft, of whether an outcome differs among plots."""

from __future__ import annotations

import pandas as pd
from scipy.special import fdtrc

from ipmstats.arrays import Array
from ipmstats.census.guess import Guess

_FEWEST_PLOTS, _FEWEST_IN_A_PLOT = 5, 10
_SIZE_CLASSES = 10
# Rows of one individual are alike, and a small difference changes nothing, so the evidence must be strong.
_CHANCE, _LEAST_SHARE = 1e-4, 0.02


def differing_plots(guess: Guess, sizes: Array, values: Array) -> str | None:
    """The column of plots that explains most of what size leaves unexplained, by analysis of variance on ranks."""
    if values.dtype != float or len(values) != len(sizes):
        return None
    found = {}
    for name in guess.plots:
        rows = pd.DataFrame({"size": sizes, "value": values, "plot": guess.columns[name]}).dropna()
        plots = rows["plot"].nunique()
        if plots < _FEWEST_PLOTS or len(rows) < _FEWEST_IN_A_PLOT * plots or pd.isna(guess.columns[name]).any():
            continue
        ranks, classes = rows["value"].rank(), rows["size"].rank() * _SIZE_CLASSES // (len(rows) + 1)
        residuals = ranks - ranks.groupby(classes).transform("mean")
        among = (residuals.groupby(rows["plot"]).transform("mean") ** 2).sum()
        within = (residuals**2).sum() - among
        if within > 0:
            ratio = among / (plots - 1) / (within / (len(rows) - plots))
            share = (ratio - 1) * plots / len(rows)
            if fdtrc(plots - 1, len(rows) - plots, ratio) < _CHANCE and share > _LEAST_SHARE:
                found[name] = share
    return max(found, key=found.__getitem__, default=None)
