"""The life cycle that a draft has understood, in a few plain lines."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.drafting.choices import NONE
from ipmstats.drafting.findings import Findings
from ipmstats.drafting.groups import differing_groups
from ipmstats.drafting.life_cycle import adult_size
from ipmstats.drafting.table_keys import TABLE
from ipmstats.drafting.times import YEARS
from ipmstats.drafting.trial import Trial
from ipmstats.errors import listing
from ipmstats.model.expression import Expression


class _Records(NamedTuple):
    """Each array has an entry for each record of an individual that is alive and not dormant."""

    individuals: Array | None
    census: Array
    sizes: Array
    survived: Array
    flowered: Array
    amounts: Array
    recruits: int


def _records(found: Findings, trial: Trial) -> _Records:
    """As the model has them, if it could be fitted to the whole census; or else as they were found."""
    layout, reproduction, rows = found.layout, found.reproduction, found.survival.active
    if trial.fitted is None or found.species.value:
        arrays = (
            layout.census,
            found.size.values,
            found.survival.survived,
            reproduction.flowered,
            reproduction.amounts,
        )
        census, sizes, survived, flowered, amounts = (x[rows] for x in arrays)
        individuals = layout.histories.individual[rows] if layout.histories else None
        return _Records(individuals, census, sizes, survived, flowered, amounts, int(found.recruits.rows.sum()))
    table = trial.fitted.require_census().tables[TABLE]

    def values(text: str | None) -> Array:
        if text is None or text == NONE:
            return np.full(table.size, np.nan)
        return np.broadcast_to(Expression.parse(f"1 * ({text})", "the draft").evaluate(table.columns), table.size)

    rows = ~np.isnan(values("size")) if layout.transitions else np.ones(table.size, dtype=bool)
    rows &= values("dormant") != 1 if found.survival.dormancy is not None else True
    individuals = table.individuals[rows] if layout.histories and table.individuals is not None else None
    census = table.columns[table.time] if table.time else np.zeros(table.size)
    texts = ("size", found.survival.response.value, _flowering_test(found), reproduction.output.value)
    sizes, survived, flowered, amounts = (values(text)[rows] for text in texts)
    recruits = int((values(found.recruits.test.value) > 0).sum())
    return _Records(individuals, census[rows], sizes, survived, flowered, amounts, recruits)


def _flowering_test(found: Findings) -> str | None:
    flowering, output = found.reproduction.flowering.value, found.reproduction.output.value
    return f"({output}) > 0" if flowering == "> 0" else flowering


def _period(found: Findings) -> str:
    time = found.layout.time
    if time is None:
        return ""
    if time.dated and np.array_equal(time.times, np.clip(time.times, *YEARS)):
        return f", from {level_label(time.times[0])} to {level_label(time.times[-1])}"
    if time.when is not None:
        return f", from {int(np.nanmin(time.when))} to {int(np.nanmax(time.when))}"
    return f", at {len(time.times)} censuses"


def life_cycle_in_words(found: Findings, trial: Trial) -> Iterator[str]:
    size, survival, records = found.size, found.survival, _records(found, trial)
    individuals = "" if records.individuals is None else f" of {len(np.unique(records.individuals)):,} individuals"
    yield f"{len(records.sizes):,} records{individuals}{_period(found)}."
    if found.intervals:
        yield f"{str(found.intervals).capitalize()}. Rates and λ are for one year."
    if found.species.value:
        counts = listing((f"{level_label(name)} ({count:,})" for name, count in found.species_counts().items()), 6)
        yield f"Each level of '{found.species.value}' is a population of its own: {counts}."
    for column in () if found.species.value else differing_groups(found.layout, size, survival.survived):
        yield (
            f"Survival or growth differs among the levels of '{column.name}', which are pooled. For a result for "
            f"each, draft again with --set {shlex.quote(f'each={column.name}')}."
        )
    measured = ~np.isnan(records.sizes)
    sizes, fates, census = (x[measured] for x in (records.sizes, records.survived, records.census))
    yield (
        f"Size is {size.now.value}"
        + (f", from {sizes.min():.3g} to {sizes.max():.3g}" if len(sizes) else "")
        + ("." if measured.all() else f"; {(~measured).sum():,} records are of the living with no size.")
    )
    unknown = np.isnan(fates) & np.isin(census, census[~np.isnan(fates)])
    missed = bool(trial.fitted and trial.fitted.detections)
    gone = "were never seen again, some of which were only missed" if missed else "died"
    yield (
        f"Over an interval, {(fates == 1).sum():,} survived and {(fates == 0).sum():,} {gone}"
        + (f"; {unknown.sum():,} fates are unknown." if unknown.any() else ".")
        + " Survivors may go dormant and wake again." * (survival.dormancy is not None)
    )
    yield from _reproduction(found, records)
    if trial.fitted and not (trial.gaps or trial.oddities):
        fitted = "fitted to the commonest level" if found.species.value else "fitted"
        yield f"The draft was {fitted}, and over all years its kernel predicts the census."


def _reproduction(found: Findings, records: _Records) -> Iterator[str]:
    reproduction, recruits = found.reproduction, found.recruits
    parts = []
    if test := reproduction.flowering.value:
        marked = "" if test == "> 0" else f" (marked by {test})"
        parts.append(f"{(records.flowered == 1).sum():,} reproduced{marked}{', and then died' * reproduction.fatal}")
    if reproduction.output.value:
        parts.append(f"output is {reproduction.output.value}, {np.nansum(records.amounts):,.0f} in all")
    if parts:
        text = "; ".join(parts)
        yield f"{text[0].upper()}{text[1:]}."
    if recruits.test.value == NONE:
        yield "There are no recruits, so λ will be the rate at which those present die off, and not the population's."
        return
    if not parts:
        limit = adult_size(found)
        parents = "individual" if limit is None else f"adult, taken as one with a size over {limit:g}"
        yield f"No column records reproduction, so the model has recruits per {parents}."
    others = f"; {recruits.adults:,} other newcomers are taken as adults, and not as recruits" * bool(recruits.adults)
    yield f"{records.recruits:,} are recruits{', first measured a census later' * recruits.unmeasured}{others}."
