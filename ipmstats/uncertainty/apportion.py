"""The variance of a metric in parts: by rate, or by source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.fitted.evaluate import AnyMetric, PointEstimate, all_parts, point_estimates
from ipmstats.fitted.units import YEAR
from ipmstats.uncertainty.bootstrap.run import bootstrap, plan
from ipmstats.uncertainty.draw_set import DrawSet
from ipmstats.uncertainty.draw_values import values_in_draws, warn_of_incidents
from ipmstats.uncertainty.workers import Workers


def apportion(draws: DrawSet, metrics: Sequence[AnyMetric], by: str, workers: Workers) -> pd.DataFrame:
    estimates = point_estimates(draws.scenario, metrics, for_draws=True)
    parts = (_by_rate if by == "rate" else _by_source)(draws, estimates, workers)
    table = pd.DataFrame(parts, pd.Index(list(all_parts(estimates)), name="metric")).rename_axis(columns=by)
    variance, share = table.stack(), table.div(table.sum(axis="columns"), axis="index").stack()
    return pd.DataFrame({"variance": variance, "se": variance.where(variance >= 0) ** 0.5, "share": share})


def _variances(draws: DrawSet, estimates: Sequence[PointEstimate], workers: Workers) -> Array:
    batch = values_in_draws(draws, estimates, workers)
    warn_of_incidents(estimates, batch)
    return pd.DataFrame(batch.values).var().to_numpy()


def _by_rate(draws: DrawSet, estimates: Sequence[PointEstimate], workers: Workers) -> dict[str, Array]:
    fitted, fixed, parts = draws.scenario.fitted, set(draws.fixed), {}
    for owner, own in fitted.vital.layout.slices.items():
        if not fixed.issuperset(fitted.vital.layout.names[own]):
            vectors = np.tile(fitted.estimate, (len(draws), 1))
            vectors[:, own] = draws.vectors[:, own]
            alone = replace(draws, vectors=vectors, year_counts=None, selection=None, lacking={})
            parts[owner] = _variances(alone, estimates, workers)
    return parts | {"(jointly)": _variances(draws, estimates, workers) - sum(parts.values())}


def _by_source(draws: DrawSet, estimates: Sequence[PointEstimate], workers: Workers) -> dict[str, Array]:
    """Resampling whole years carries both parts, since each year's rates have their sampling error in them."""
    years = plan(draws.scenario.fitted, YEAR, None).year_count
    if years < 2:
        raise AnalysisError("by: the census has one year, so the part due to years cannot be estimated.")

    def variances(by: str | None) -> Array:
        reselect = list(draws.selection.winners) if draws.selection else False
        again = bootstrap(draws.scenario, len(draws), draws.seed, workers, by=by, reselect=reselect)
        return _variances(again, estimates, workers)

    within = variances(None) if draws.covers_years else _variances(draws, estimates, workers)
    both = variances(YEAR) * years / (years - 1)
    errors = np.array([estimate.mc_se or 0.0 for estimate in all_parts(estimates).values()])
    return {"individuals": within, "years": np.maximum(both - within, 0), "simulation": errors**2}
