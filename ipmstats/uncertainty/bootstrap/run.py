"""From a scenario to its bootstrap draws, and to the jackknife that BCa needs."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from ipmstats.census.individuals import group_codes
from ipmstats.errors import ModelError, collect, warn
from ipmstats.fitted.model import FittedModel
from ipmstats.fitted.scenario import Scenario
from ipmstats.fitted.units import FIXED, PARAMETRIC, ROW, TWO_LEVEL, YEAR
from ipmstats.model.environment import AVERAGE
from ipmstats.storage import digest
from ipmstats.streams import stream
from ipmstats.uncertainty.batches import warn_of_failures
from ipmstats.uncertainty.bootstrap.replicates import Replicates, lacking_references
from ipmstats.uncertainty.bootstrap.scheme import Scheme
from ipmstats.uncertainty.bootstrap.selection import Selection, candidate_sets
from ipmstats.uncertainty.checkpoints import Checkpoint
from ipmstats.uncertainty.coverage import covers
from ipmstats.uncertainty.draw_set import DrawSet, Resampling
from ipmstats.uncertainty.workers import Workers, draw_count


def bootstrap(
    scenario: Scenario,
    n: int,
    seed: int,
    workers: Workers,
    *,
    by: object = None,
    strata: object = None,
    reselect: object = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> DrawSet:
    fitted = scenario.require_estimate()
    count = draw_count(n, len(fitted.estimate))
    with collect(forward=True) as notices:
        scheme = plan(fitted, by, strata)
        _check_scheme(fitted, scheme)
        _require_whole_histories(fitted, scheme, reselect)
        candidates, models = candidate_sets(fitted, reselect)
        for rate, each in candidates.items():
            if each.table in fitted.totals:
                raise ModelError(
                    f"reselect: '{rate}' is fitted to totals, whose choice cannot be repeated. Name others."
                )
            if (way := scheme.ways[each.table]) in (PARAMETRIC, TWO_LEVEL, FIXED):
                raise ModelError(f"reselect: the choice for '{rate}' cannot be repeated with by='{way}'.")
        task = replace(Replicates.of(fitted, scheme, seed), candidates=candidates)
        identity = fitted.identity(seed) | {"resampling": [scheme.fingerprint(), list(candidates)]}
        store = None if checkpoint is None else Checkpoint(checkpoint, "bootstrap", identity)
        batch = workers.run(task, count, "Bootstrap", store)
        warn_of_failures(batch.failures, count, "Fitting")
    vectors, year_counts, winners = task.unpack(batch.values)
    how = scheme.in_words() + "".join(f"; {rate} chosen by AIC in each" for rate in candidates)
    draws = DrawSet.of(scenario, vectors, "bootstrap", seed, covers(fitted, how, years=bool(scheme.years)), notices)
    if PARAMETRIC not in scheme.ways.values():
        draws = replace(draws, pairing=digest(scheme.fingerprint(), seed))
    draws = replace(draws, resampling=Resampling(scheme.ways, scheme.strata, bool(scheme.years)))
    selection = Selection(models, winners) if candidates else None
    lacking = lacking_references(batch)
    return replace(draws, year_counts=year_counts, failures=batch.failures, selection=selection, lacking=lacking)


def jackknife(draws: DrawSet, workers: Workers) -> DrawSet:
    """The refits that leave out, in turn, each year or group of the units that this bootstrap resampled."""
    assert draws.resampling is not None
    fitted = draws.scenario.fitted
    scheme = plan(fitted, draws.resampling.by, draws.resampling.strata)
    resamples = scheme.jackknife(stream(draws.seed, "jackknife"))
    task = replace(Replicates.of(fitted, scheme, draws.seed), resamples=resamples)
    batch = workers.run(task, len(resamples), "Jackknife")
    vectors, year_counts, _ = task.unpack(batch.values)
    draws = replace(draws, vectors=vectors, year_counts=year_counts, failures=batch.failures)
    return replace(draws, selection=None, lacking=lacking_references(batch))


def plan(fitted: FittedModel, by: object, strata: object) -> Scheme:
    fitted.require_estimates()
    tables, environment = fitted.sampled_tables(fitted.rates), fitted.description.environment
    scheme = Scheme.plan(tables, by, strata, environment.by, fitted.vital.years)
    if scheme.years and environment.constant not in (None, AVERAGE):
        raise ModelError(
            f"by: the environment is held at {environment.constant}, which a resample of years may lack. "
            "Resample individuals."
        )
    return scheme


def _require_whole_histories(fitted: FittedModel, scheme: Scheme, reselect: object) -> None:
    for block in (block for block in fitted.joint_blocks if scheme.ways.get(block.table, FIXED) != FIXED):
        way, individuals = scheme.ways[block.table], fitted.require_census().tables[block.table].individuals
        assert individuals is not None
        units = scheme.units(block.table)
        if way == PARAMETRIC or units is None or group_codes([individuals, units]).max() > individuals.max():
            raise ModelError(
                f"by: '{block.name}' is fitted with detection, to whole histories, which by='{way}' would cut. Leave "
                "out 'by' to resample individuals. The overall interval covers the years."
            )
        if reselect:
            raise ModelError("reselect: choices cannot be repeated in a model with detection. Leave this option out.")


def _check_scheme(fitted: FittedModel, scheme: Scheme) -> None:
    if scheme.years and scheme.year_count < 2:
        raise ModelError("by: there is one year, so years cannot be resampled. Resample individuals.")
    if len(scheme.year_types):
        fitted.environment.reweighted(np.ones(len(scheme.year_types)))  # One that needs the years' order refuses.
    scheme.warn_if_thin()
    for rate, latents in fitted.dependencies.latents.items():
        if latents and (way := scheme.ways.get(fitted.table_name(rate))) in (ROW, YEAR, TWO_LEVEL):
            warn(
                "repeated-rows",
                f"rates.{rate}: resampling by {way} repeats rows within an individual, which inflates the variance "
                "among individuals. Give the table an 'id' and resample by individual, or use by='parametric'.",
            )
