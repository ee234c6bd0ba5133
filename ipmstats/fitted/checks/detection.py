"""Whether individuals are missed in a model that takes absence as death, and whether a model of detection fits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ipmstats.census.fates import ALIVE, Reading, TableWithFates
from ipmstats.errors import warn
from ipmstats.fitted.checks.lost_individuals import rates_of_fate
from ipmstats.fitted.detection import Detection
from ipmstats.fitted.hindcast.observed import observe
from ipmstats.fitted.hindcast.recruits import find_recruits
from ipmstats.fitted.model import FittedModel
from ipmstats.model.rates import Aggregate
from ipmstats.model.tables import TableSpec

_NOTICEABLE, _FEWEST_RETURNS = 0.005, 5
_BEYOND_CHANCE = 0.002
_RARELY_SEEN = 20
_UNEVEN, _FAR_OFF, _STANDARD_ERRORS = 1.3, 1.25, 4
# For each test, what a negative and a positive z mean.
_FAULTS = {
    "transients": (
        "those seen for the first time come back less often than the model says, as passers-by do, so the survival of "
        "residents is higher. Add age, size or a column that marks first sightings to the formula of survival",
        "those seen for the first time come back more often than the model says, as when the old die sooner. Add age "
        "or size to the formula of survival",
    ),
    "trap response": (
        "those seen at one census are seen less often at the next, as when they shun traps, so survival is too high. "
        "Such a response cannot be modelled here",
        "those seen at one census are seen more often at the next, so survival is too low. If some kinds are easier to "
        "find, add those to 'detection'. A liking for traps, or dormancy, cannot be modelled here",
    ),
}


def check(fitted: FittedModel) -> None:
    for name, table in fitted.require_census().tables.items():
        if name in fitted.detections:
            _check_fit(fitted.detections[name])
            _check_correction(fitted, name)
        elif isinstance(table, TableWithFates) and (rates := rates_of_fate(fitted, name)):
            _check_returns(table, fitted.description.tables[name], rates[0])


def _check_returns(table: TableWithFates, spec: TableSpec, rate: str) -> None:
    """One that is missed counts as dead unless it is seen later, which it cannot be after the last census."""
    fates, reading = table.fates, Reading.of(spec)
    missed = fates.missed(reading)
    if spec.unseen == "dormant" and not (spec.dormant or spec.dormant_codes):
        missed = missed | (table.columns["dormant_next"] == 1)
    sought = missed | (fates.at_next == ALIVE)
    alive = sought & (fates.last_alive > 1)
    if not reading.lost_dead or (returns := int((alive & missed).sum())) < _FEWEST_RETURNS:
        return
    unseen, left = returns / alive.sum(), fates.censuses_left.astype(int)
    gone = np.bincount(left, ~fates.seen_again) / np.maximum(np.bincount(left), 1)
    known = ~np.isnan(table.columns["survived"])
    bias = np.mean((sought & ~missed)[known] * gone[left[known] - 1]) * unseen / max(1 - unseen, 0.05)
    if bias < _NOTICEABLE:
        return
    remedy = f'Add detection = "~ 1" to [rates.{rate}], to estimate survival and detection together.'
    if spec.has_dormancy or spec.intervals_from:
        remedy = (
            f"Leave out the last interval or two, with a 'where' in [rates.{rate}], as most of these false deaths "
            "fall in them."
        )
    warn(
        "imperfect-detection",
        f"{table.source}: {returns:,} times an individual is not seen at a census and is seen later, so the chance of "
        f"being seen is about {1 - unseen:.2f}. Those that are not seen again are all taken as dead, which makes "
        f"survival too low by about {bias:.2g}. {remedy}",
        effect=bias / (np.mean(table.columns["survived"][known]) or np.nan),
        effect_on="survival",
    )


def _check_fit(detection: Detection) -> None:
    place = detection.joint.problem.study.survival.place
    for name, test in detection.joint.tests.iterrows():
        if test["p"] < _BEYOND_CHANCE:
            words = _FAULTS[str(name)][int(test["z"] > 0)]
            warn("detection-fit", f"{place}: the test for {name} fails (z = {test['z']:.1f}): {words}.")


def _check_correction(fitted: FittedModel, table: str) -> None:
    """Of the counts of recruits and parents, if any rate rests on them."""
    model, missed = fitted.description, fitted.detections[table].missed
    if not any(
        model.sampled_table(spec) == table and (isinstance(spec, Aggregate) or fitted.table_name(name) != table)
        for name, spec in model.estimated.items()
        if name in fitted.dependencies.used
    ):
        return
    rows, place = fitted.require_census().tables[table], missed.joint.problem.study.survival.place
    assert isinstance(rows, TableWithFates)
    yearly = 1 / pd.Series(missed.at_estimate.counts).groupby(times := rows.columns[str(rows.time)]).mean()
    if missed.differs_by_census and yearly.max() > _UNEVEN * yearly.min() and times.min() == rows.visits.times[0]:
        warn(
            "detection-fit",
            f"{place}: the chance of being seen runs from {yearly.min():.2f} to {yearly.max():.2f} among censuses. At "
            "the first census it cannot be estimated and is set to the average, which may bias the first counts of "
            "parents and recruits. Leave the first interval out of recruitment, or model detection by effort.",
        )
    observed = observe(fitted, table)
    recruits = find_recruits(fitted, observed) if observed.table.size == rows.size else None
    if recruits is not None and (recruits.newborn == 1).all():
        found, expected, error = missed.overlooked(recruits.rows)
        if expected > _FAR_OFF * found and expected - found > _STANDARD_ERRORS * error:
            warn(
                "detection-fit",
                f"{place}: if recruits were missed as others are, about {expected:,.0f} would be unmarked when older, "
                f"and the first sightings show {found:,.0f}. So recruitment is too high. If the young are all found, "
                f"as in nests, add never_missed to [data.{table}], with the condition that identifies them.",
            )
    if (most := np.nanmax(missed.at_estimate.counts)) > _RARELY_SEEN:
        warn(
            "detection-fit",
            f"{place}: some individuals had a chance of only {1 / most:.2g} of being seen, so one sighting stands for "
            f"{most:,.0f} in counts of recruits and parents. Those counts rest on very few sightings; try a simpler "
            "'detection'.",
        )
