"""A gap in words, with its likely cause."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ipmstats.errors import listing
from ipmstats.fitted.hindcast.gaps import Gap
from ipmstats.fitted.hindcast.predicted import Individuals
from ipmstats.fitted.hindcast.stages import is_about_outcome
from ipmstats.fitted.model import FittedModel

_FAR = 50  # Standard errors, beyond which their number says nothing more.
_MATCH = 0.04  # How nearly a rate must account for a gap to be named as its cause, beyond two standard errors.


def overall_gap(fitted: FittedModel, gap: Gap, change: float, stages: Sequence[Individuals]) -> str:
    _, observed, predicted, _ = gap.whole
    if gap.kind in ("number", "share"):
        found = f"The census has {observed:,.0f} {gap.part}, and the kernel predicts {predicted:,.0f}"
    else:
        found = f"The {gap.part} is {observed:.3g} in the census, and {predicted:.3g} by the kernel"
    growth = "a rare invader's lambda" if fitted.dependencies.density_dependent else "lambda"
    apart = f"{abs(gap.whole.z):.0f}" if abs(gap.whole.z) < _FAR else f"over {_FAR}"
    return (
        f"{found} from the same individuals ({apart} standard errors apart). Closing the gap would "
        f"{'raise' if change > 0 else 'lower'} {growth} by about {abs(change):.3f}. {_cause(fitted, gap, stages)}"
    )


def gap_among_years(fitted: FittedModel, gap: Gap, change: float) -> str:
    _, observed, predicted, _ = gap.by_interval
    worst = np.argsort(-np.abs(gap.departures()) / gap.by_interval.se)[:2]
    form = ",.0f" if gap.kind in ("number", "share") else ".3g"
    examples = "; ".join(f"{observed[k]:{form}} against {predicted[k]:{form}} from {gap.intervals[k]}" for k in worst)
    if by_year := [name for name in _recruitment_rates(fitted, gap) if fitted.dependencies.follows_year(name)]:
        remedy = (
            f"rates.{by_year[0]} differs by year already. Check that it pairs recruits with the seeds or other output "
            "that produced them; use recruits_next if recruits get their first row one census later. Check also that "
            "this output differs among years in the kernel too, or is a sum of predicted(...)"
        )
    elif gap.part == "recruits":
        remedy = "Fit recruitment by year, from a table of totals: see 'Recruitment by year' in the manual"
    else:
        remedy = (
            f"Add (1 | year) to {listing(_regressions(fitted, gap), 4)}, or check that each row's year is that of the "
            "start of its interval"
        )
    growth = "" if fitted.dependencies.density_dependent else f", and move log lambda_s by {-change / 2:+.3f}"
    return (
        f"The {gap.part} differ{'s' * (gap.kind == 'mean')} among years in a way that the model does not allow "
        f"(observed against predicted: {examples}). That would change sigma2, the variance of yearly growth that sets "
        f"extinction risk, by about {change:+.3f}{growth}. {remedy}"
        + ("." if fitted.description.environment.by else ', and add [environment] with by = "year".')
    )


def gap_between_lengths(short: Gap, long: Gap, changes: Sequence[float]) -> str:
    form = ",.0f" if short.kind == "number" else ".4g"
    found = "; ".join(
        f"{gap.whole.observed:{form}} against {gap.whole.predicted:{form}} over about {gap.years:.2g} years"
        for gap in (short, long)
    )
    return (
        f"Short and long intervals give different yearly rates for the {short.part} (observed against predicted: "
        f"{found}). Matching the short intervals would change lambda by {changes[0]:+.3f}, and matching the long ones "
        f"by {changes[1]:+.3f}. intervals_from assumes the same rates in every year. Check whether the long intervals "
        "are those of other plots or periods, and add an effect of those; whether there are lasting differences among "
        "individuals; and whether the dead are dated by their death, and not by the visit that found them."
    )


def _recruitment_rates(fitted: FittedModel, gap: Gap) -> list[str]:
    """The rates behind a number of recruits that are ratios or fitted to totals, and so may rest on that number."""
    used = (
        {name for path in gap.paths for name in fitted.dependencies.path_needs[path]}
        if gap.part == "recruits"
        else set()
    )
    return [
        x for x in fitted.rates if x in used and (x not in fitted.regressions or fitted.table_name(x) in fitted.totals)
    ]


def is_due_to_unmeasured_parents(fitted: FittedModel, gap: Gap) -> bool:
    return abs(gap.ratio - (1 - gap.unmeasured)) < gap.unmeasured / 2 and bool(_recruitment_rates(fitted, gap))


def _regressions(fitted: FittedModel, gap: Gap) -> list[str]:
    paths = [fitted.description.paths[name] for name in gap.paths]
    names = [x for path in paths for x in ([path.next.get(gap.trait, "")] if gap.trait else path.rate.names)]
    used = fitted.dependencies.closure(names)
    return [f"rates.{name}" for name in fitted.description.rates if name in used and name in fitted.rates] or ["a rate"]


def _cause(fitted: FittedModel, gap: Gap, stages: Sequence[Individuals]) -> str:
    paths, rates = listing(f"paths.{name}" for name in gap.paths), listing(_regressions(fitted, gap), 5)
    for name, table in fitted.description.tables.items():
        if table.where is not None and is_about_outcome(table, table.where):
            return f"data.{name}.where selects rows by their outcome. Remove that condition, or correct those rows."
    if gap.trait is not None:
        selection = ", and whether survival depends on it as it should" * gap.part.endswith("survivors")
        return f"Check the response and 'where' of {rates}, the limits of states.{gap.trait}{selection}."
    if is_due_to_unmeasured_parents(fitted, gap):
        return (
            f"About {gap.unmeasured:.0%} of the parents were not visited or not measured. If their offspring were "
            f"counted and their output was not, recruits for each unit of output are too high. If "
            f"so, multiply the rate of {paths} by {gap.ratio:.2f}, for those that were seen later."
        )
    stepped = any(table.intervals_from for table in fitted.description.tables.values())
    lead = _missing_factor(fitted, gap, stages) if gap.kind == "number" and not stepped else ""
    if gap.part == "recruits":
        return (
            f"{lead}Check {paths} for a factor that is missing or included twice. Check {rates} for a blank that "
            "means none, a 'where' that leaves out the zeros, or a response or ratio that is from the wrong census."
        )
    return (
        f"{lead}Check {paths} for a factor that is missing or included twice, and {rates} for a filter on the outcome."
    )


def _missing_factor(fitted: FittedModel, gap: Gap, stages: Sequence[Individuals]) -> str:
    """The one rate, if any, that would close the gap by being put into the paths or taken out of them."""
    paths = [fitted.description.paths[name] for name in gap.paths]
    used = fitted.dependencies.closure(name for path in paths for name in path.rate.names)
    transitions = {rate for path in fitted.description.paths.values() for rate in path.next.values()}
    changes: dict[str, float] = {}
    whole = 0.0
    for individuals, path in ((x, path) for x in stages for path in paths if path.source == x.stage.name):
        numbers = np.nan_to_num(individuals.expected(path).numbers)
        whole += numbers.sum()
        for name, values in individuals.rate_values(path).items():
            options = {}
            if name in fitted.dependencies.closure(path.rate.names):
                options[f"'{name}' were included once too often"] = 1 / np.maximum(values, 1e-300)
            elif name not in used | transitions:
                options[f"'{name}' were missing"] = values
                if not path.birth and name in fitted.regressions and np.nanmax(values) <= 1:
                    options[f"(1 - {name}) were missing"] = 1 - values
            for words, factor in options.items():
                changes[words] = changes.get(words, 0.0) + np.nansum(numbers * (factor - 1))
    if not (whole > 0 and 0 < gap.ratio < np.inf):
        return ""
    misses = {words: abs(np.log(max(1 + change / whole, 1e-300) / gap.ratio)) for words, change in changes.items()}
    allowed = min(_MATCH + 2 * float(gap.whole.se / gap.whole.predicted), abs(np.log(gap.ratio)) / 3)
    close = sorted((words for words, miss in misses.items() if miss < allowed), key=misses.__getitem__)
    return f"The gap is as large as if {', or '.join(close[:2])}. " if close else ""
