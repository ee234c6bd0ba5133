"""From a fit to the bootstrap's scheme and refits, and the words for what they cover."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import ipmstats
from ipmstats.api.fitted import Fitted
from ipmstats.arrays import Array
from ipmstats.census.table import TidyTable
from ipmstats.errors import AnalysisError, ModelError, warn
from ipmstats.model.environment import AVERAGE
from ipmstats.rates.estimates import FittedEstimate
from ipmstats.uncertainty.batches import Incident
from ipmstats.uncertainty.bootstrap import Replicates, stream
from ipmstats.uncertainty.scheme import ROW, TWO_LEVEL, YEAR, Scheme
from ipmstats.uncertainty.units import Pool
from ipmstats.uncertainty.workers import Workers


def require_estimates(fitted: Fitted) -> None:
    if not fitted.rates:
        raise AnalysisError(
            "No rate of this model comes from data, so its uncertainty is not known. "
            "If you have draws of its parameters, use fit.draws_from(table).",
            code="nothing-estimated",
        )


def plan(fitted: Fitted, by: Any, strata: Any) -> Scheme:
    require_estimates(fitted)
    tables = {table.name: table for table in (_table(fitted, rate) for rate in fitted.rates)}
    environment = fitted.description.environment
    scheme = Scheme.plan(tables, by, strata, environment.by, fitted.vital.years)
    if scheme.years and environment.constant not in (None, AVERAGE):
        raise ModelError(
            f"by: the environment is held at {environment.constant}, which a resample of years may lack. "
            "Resample individuals."
        )
    return scheme


def _table(fitted: Fitted, rate: str) -> TidyTable:
    """A rate's table with its file and sheet in full, since tables with the same source share their rows."""
    table = fitted.table(rate)
    spec, given = fitted.description.tables[table.name], fitted.source.frames.get(table.name) if fitted.source else None
    if isinstance(given, pd.DataFrame):
        return table
    return replace(table, source=f"{given or spec.file}{f', sheet {spec.format.sheet}' if spec.format.sheet else ''}")


def check_scheme(fitted: Fitted, scheme: Scheme) -> None:
    if scheme.years and scheme.year_count < 2:
        raise ModelError("by: there is one year, so years cannot be resampled. Resample individuals.")
    if len(scheme.year_types):
        fitted.environment.reweighted(np.ones(len(scheme.year_types)))  # One that needs the years' order refuses.
    scheme.warn_if_thin()
    for rate, latents in fitted.model._dependencies.latents.items():
        if latents and (way := scheme.ways[fitted.table(rate).name]) in (ROW, YEAR, TWO_LEVEL):
            warn(
                "repeated-rows",
                f"rates.{rate}: resampling by {way} repeats rows within an individual, which inflates the variance "
                "among individuals. Give the table an 'id' and resample by individual, or use by='parametric'.",
            )


def replicates(fitted: Fitted, scheme: Scheme, seed: int) -> Replicates:
    tables = {rate: fitted.table(rate) for rate in fitted.rates}
    return Replicates(scheme, fitted.rates, tables, fitted.vital.layout.slices, fitted.estimate, seed)


def jackknife(
    fitted: Fitted, scheme: Scheme, seed: int, workers: Workers
) -> tuple[Array, Array | None, list[Incident]]:
    resamples = scheme.jackknife(stream(seed, "jackknife"))
    task = replace(replicates(fitted, scheme, seed), resamples=resamples)
    batch = workers.run(task, len(resamples), "Jackknife")
    return *task.split(batch.values)[:2], batch.failures


def estimate_pools(fitted: Fitted) -> list[tuple[Pool, dict[FittedEstimate, str]]]:
    """The ``estimate`` rates, each with its table, by the units that they share."""
    tables = {rate: _table(fitted, name) for name, rate in fitted.rates.items() if isinstance(rate, FittedEstimate)}
    if not tables:
        return []
    scheme = Scheme.plan({t.name: t for t in tables.values()}, None, None, fitted.description.environment.by, ())
    return [(pool, {rate: t.name for rate, t in tables.items() if t.name in pool.codes}) for pool in scheme.pools]


def covers(fitted: Fitted, how: str, *, years: bool = False) -> str:
    """What an interval covers, and what it does not."""
    if years:
        return (
            f"Covers which years were observed as well as which individuals ({how}), taking years as independent. "
            "It is about the process behind the years, and not about any one of them."
        )
    count = len(fitted.vital.years)
    held = f"The {count} observed years are held fixed" if count > 1 else "The period of the census is held fixed"
    return f"Covers the sampling of individuals ({how}). {held}, so it does not cover other years."


def data_hash(fitted: Fitted) -> str | None:
    return fitted.census.fingerprint if fitted.census else fitted.saved_from


def identity_of(fitted: Fitted, seed: int) -> dict[str, Any]:
    """What a checkpoint must share with the run that resumes it."""
    return {
        "model": fitted.description.document,
        "data": data_hash(fitted),
        "seed": seed,
        "version of ipmstats": ipmstats.__version__,
    }
