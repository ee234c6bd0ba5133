"""The chance of surviving one step, averaged over the individuals that were observed."""

from __future__ import annotations

import contextlib

import numpy as np

from ipmstats.errors import IpmError, collect
from ipmstats.fitted.hindcast.effects import reference_kernel
from ipmstats.fitted.hindcast.observed import observe
from ipmstats.fitted.hindcast.predicted import individuals_by_stage
from ipmstats.fitted.model import FittedModel


def mean_survival(fitted: FittedModel) -> float | None:
    """Over the rows with a known fate, each at its own states, year and covariates. None if no table has any."""
    paths = [path for path in fitted.description.paths.values() if not path.birth]
    used = fitted.dependencies.closure(name for path in paths for name in path.rate.names) & fitted.rates.keys()
    for name in sorted({fitted.table_name(x) for x in used} & set(fitted.census.tables if fitted.census else ())):
        with contextlib.suppress(IpmError), collect(), np.errstate(all="ignore"):
            observed = observe(fitted, name)
            chances = np.full(observed.table.size, np.nan)
            for stage in individuals_by_stage(fitted, observed, reference_kernel(fitted)):
                own = (path for path in paths if path.source == stage.stage.name)
                chances[stage.rows] = sum(stage.mean(stage.scope(x).evaluate(x.rate, x.name)) for x in own)
            if (known := np.isfinite(chances) & ~np.isnan(observed.alive)).any():
                return float(np.average(chances[known], weights=observed.counts[known]))
    return None
