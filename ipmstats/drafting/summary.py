"""The life cycle that a draft has understood, in a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ipmstats.arrays import level_label
from ipmstats.drafting.choices import NONE
from ipmstats.drafting.findings import Findings
from ipmstats.drafting.life_cycle import adult_size
from ipmstats.drafting.trial import Trial
from ipmstats.errors import listing


def life_cycle_in_words(found: Findings, trial: Trial) -> Iterator[str]:
    layout, size, survival = found.layout, found.size, found.survival
    records = f"{survival.active.sum():,} records"
    if layout.histories:
        records += f" of {len(np.unique(layout.histories.individual[survival.active])):,} individuals"
    if layout.time:
        times = layout.time.times
        records += f", from {level_label(times[0])} to {level_label(times[-1])}"
    yield f"{records}."
    if found.intervals:
        years = found.intervals.intervals.years
        yield f"Intervals run from {years.min():.2g} to {years.max():.2g} years. Rates and λ are for one year."
    if found.species.value:
        counts = listing((f"{level_label(name)} ({count:,})" for name, count in found.species_counts().items()), 6)
        yield f"Each level of '{found.species.value}' is a population of its own: {counts}."
    sizes = size.values[survival.active & size.known]
    yield f"Size is {size.now.value}" + (f", from {sizes.min():.3g} to {sizes.max():.3g}." if len(sizes) else ".")
    fates = survival.survived[survival.active]
    unknown = np.isnan(fates) & np.isin(layout.census, layout.census[~np.isnan(survival.survived)])[survival.active]
    yield (
        f"Over an interval, {(fates == 1).sum():,} survived and {(fates == 0).sum():,} died"
        + (f"; {unknown.sum():,} fates are unknown." if unknown.any() else ".")
        + " Survivors may go dormant and wake again." * (survival.dormancy is not None)
    )
    yield from _reproduction(found)
    if trial.fitted and not trial.gaps:
        fitted = "fitted to the commonest level" if found.species.value else "fitted"
        yield f"The draft was {fitted}, and over all years its kernel predicts the census."


def _reproduction(found: Findings) -> Iterator[str]:
    reproduction, recruits, active = found.reproduction, found.recruits, found.survival.active
    parts = []
    if reproduction.flowering.value:
        parts.append(
            f"{(reproduction.flowered[active] == 1).sum():,} reproduced{', and then died' * reproduction.fatal}"
        )
    if reproduction.output.value:
        parts.append(f"output is {reproduction.output.value}, {np.nansum(reproduction.amounts[active]):,.0f} in all")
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
    yield f"{recruits.rows.sum():,} are recruits{others}."
