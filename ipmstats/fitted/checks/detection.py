"""Whether individuals are missed in a model that takes absence as death, and whether a model of detection fits."""

from __future__ import annotations

import numpy as np

from ipmstats.census.fates import ALIVE, Reading, TableWithFates
from ipmstats.errors import warn
from ipmstats.fitted.checks.lost_individuals import rates_of_fate
from ipmstats.fitted.detection import Detection
from ipmstats.fitted.model import FittedModel
from ipmstats.model.tables import TableSpec

_NOTICEABLE, _FEWEST_RETURNS = 0.005, 5
_BEYOND_CHANCE = 0.002
_RARELY_SEEN = 20
_FAULTS = {
    "transients": (
        "those seen for the first time are {} likely to be seen again than the model says. If less, as with "
        "passers-by, the survival of residents is higher. Add age, size or a column that marks first sightings to the "
        "formula of survival"
    ),
    "trap response": (
        "those seen at one census are {} likely to be seen at the next than those that were missed, as when they learn "
        "about traps, go dormant, or differ in how easy they are to find. If more, survival is too low. Add to "
        "'detection' whatever makes them differ"
    ),
}


def check(fitted: FittedModel) -> None:
    for name, table in fitted.require_census().tables.items():
        if name in fitted.detections:
            _check_fit(fitted.detections[name])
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
    remedy = f'Add detection = "~ 1" to [rates.{rate}], to estimate both.'
    if spec.has_dormancy or spec.intervals_from:
        remedy = f"Leave out the last interval or two, with a 'where' in [rates.{rate}], as most of them are there."
    warn(
        "imperfect-detection",
        f"{table.source}: {returns:,} times an individual is not seen at a census and is seen later, so the chance of "
        f"being seen is about {1 - unseen:.2f}. Those that are not seen again are all taken as dead, which makes "
        f"survival too low by about {bias:.2g}. {remedy}",
    )


def _check_fit(detection: Detection) -> None:
    place = detection.joint.problem.study.survival.place
    for name, test in detection.joint.tests.iterrows():
        if test["p"] < _BEYOND_CHANCE:
            words = _FAULTS[str(name)].format("more" if test["z"] > 0 else "less")
            warn("detection-fit", f"{place}: the test for {name} fails (z = {test['z']:.1f}): {words}.")
    if (most := np.nanmax(detection.missed.at_estimate.counts)) > _RARELY_SEEN:
        warn(
            "detection-fit",
            f"{place}: some individuals had a chance of only {1 / most:.2g} of being seen, so one sighting stands for "
            f"{most:,.0f} in counts of recruits and parents. Those counts rest on very few; try a simpler 'detection'.",
        )
