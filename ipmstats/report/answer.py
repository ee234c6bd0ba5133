"""The answer of a run in words, for the first screen of the report and the last lines of the terminal."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ipmstats.errors import IpmError, listing
from ipmstats.fitted.hindcast.mean_survival import mean_survival
from ipmstats.fitted.hindcast.run import hindcast
from ipmstats.model.description import Description
from ipmstats.report.outcome import Outcome
from ipmstats.uncertainty.overall.words import main_metric

_GROWTH_RATES = ("lambda", "lambda_s")
_NAMES = {
    "lambda": "growth rate λ",
    "lambda_s": "stochastic growth rate λs",
    "R0": "net reproductive rate R0",
    "population": "long-run number of individuals",
}
_OF_SURVIVAL = {"lambda": "survival rate", "lambda_s": "long-run survival rate"}
_OF_A_COHORT = {"lambda": "long-run survival rate of a cohort", "lambda_s": "stochastic survival rate of a cohort"}
_OTHER_STEP = frozenset({"census-interval", "not-yearly", "source-caution"})


@dataclass(frozen=True)
class Answer:
    """trend: what the population does, as the heading of a list of levels; empty if the metric does not say.
    agrees: whether the kernel agrees with the census, or None if it was not checked.
    """

    headline: str
    meaning: str
    trend: str
    agreement: str
    agrees: bool | None

    def sentences(self) -> list[str]:
        return [text for text in (self.headline, self.meaning, self.agreement) if text]


def answer_of(outcome: Outcome) -> Answer:
    return Answer(_headline(outcome), *_meaning(outcome), *_agreement(outcome))


def metric_in_words(metric: str, model: Description) -> str:
    kind, _, part = metric.partition(".")
    if part and kind in ("ess", "elasticity"):
        return f"ESS of {part}" if kind == "ess" else f"elasticity to {part}"
    if not model.is_survival_only:
        return _NAMES.get(metric, metric)
    return (_NAMES | (_OF_A_COHORT if _is_structured(model) else _OF_SURVIVAL)).get(metric, metric)


def _is_structured(model: Description) -> bool:
    return bool(model.states) or len(model.stages) > 1


def decimals(se: float) -> int:
    """Those that show a standard error to two figures."""
    return max(1 - math.floor(math.log10(se)), 0)


def _headline(outcome: Outcome) -> str:
    first, fitted = main_metric(outcome.table.index), outcome.scenario.fitted
    row, words = outcome.table.loc[first], metric_in_words(first, fitted.description)
    subject = first if words == first else f"The {words}"
    if first.startswith("ess."):
        others = [x.removeprefix("ess.") for x in outcome.table.index if x.startswith("ess.") and x != first]
        subject += f", with {listing(others)} evolving too," if others else ""
    if outcome.scenario.what_if:
        subject = f"What if {outcome.scenario.what_if}? {subject}"
    if outcome.intervals is None or not row["se"] > 0:
        why = "" if outcome.draws else " No draws were asked for, so there is no interval."
        return f"{subject} is {row['estimate']:.5g}.{why}"
    overall, level = outcome.intervals.overall.loc[first], f"{100 * outcome.intervals.level:g}%"
    digits, years = decimals(row["se"] if math.isnan(overall["se"]) else overall["se"]), len(fitted.vital.years)
    estimate, lower, upper = (f"{row[key]:.{digits}f}" for key in ("estimate", "lower", "upper"))
    resampled = bool(outcome.draws and outcome.draws.covers_years)
    if math.isnan(overall["se"]):
        given = f", given the {years} observed years" if years > 1 else ", given the period of the census"
        return f"{subject} is {estimate}, with a {level} interval of {lower} to {upper}{'' if resampled else given}."
    scope = "From resampling years" if resampled else f"Given the {f'{years} ' if years > 1 else ''}observed years"
    return (
        f"{subject} is {estimate}, with a {level} overall interval of {overall['lower']:.{digits}f} to "
        f"{overall['upper']:.{digits}f}, which allows for other years. {scope}, it is {lower} to {upper}."
    )


def _step(outcome: Outcome) -> str:
    tables = outcome.scenario.fitted.description.tables.values()
    yearly = all(table.period == "year" and table.interval in (None, 1) for table in tables)
    return "a year" if tables and yearly and not any(x.code in _OTHER_STEP for x in outcome.warnings) else "a time step"


def _percent(rate: float) -> str:
    change = abs(rate - 1)
    return f"{change:,.{2 if change < 0.001 else 1 if change < 0.1 else 0}%}"


def _meaning(outcome: Outcome) -> tuple[str, str]:
    """What the growth rate says of the population, judged by the widest interval that there is; and the trend."""
    first, fitted = main_metric(outcome.table.index), outcome.scenario.fitted
    row, step = outcome.table.loc[first], _step(outcome)
    if first not in _GROWTH_RATES or not math.isfinite(estimate := row["estimate"]):
        return outcome.ess.message if outcome.ess is not None else "", ""
    if fitted.description.is_survival_only:
        apparent = " One that leaves the study area for good counts as dead." * bool(fitted.detections)
        cohort = _of_a_cohort(outcome, estimate) if _is_structured(fitted.description) else ""
        return f"{cohort}The model has no births, so it does not say whether the population grows.{apparent}", ""
    if fitted.dependencies.density_dependent:
        return "The rates depend on density, so this is not a lasting rate of growth. See the metric 'population'.", ""
    change = f"{'grow' if estimate > 1 else 'decline'} by {_percent(estimate)} {step}"
    sentence = (
        f"The population is estimated to {change if abs(estimate - 1) >= 5e-5 else 'hold steady'} in the long run"
    )
    if outcome.intervals is None or not row["se"] > 0:
        return f"{sentence}. How sure that is cannot be said without an interval.", (
            f"Estimated to {'grow' if estimate > 1 else 'decline'}, with no interval"
        )
    overall = outcome.intervals.overall.loc[first]
    lower, upper = (row if math.isnan(overall["se"]) else overall)[["lower", "upper"]]
    if lower <= 1 <= upper:
        return (
            f"{sentence}, but the data do not settle whether it grows or declines: the interval runs from a fall of "
            f"{_percent(lower)} to a rise of {_percent(upper)} {step}."
        ), "Not clearly growing or declining"
    side, trend = ("above", "Growing") if lower > 1 else ("below", "Declining")
    if (lower > 1) != (estimate > 1):
        return f"{sentence}, but the interval lies {side} 1, so the two conflict.", "Not clearly growing or declining"
    if math.isnan(overall["se"]) and not (outcome.draws and outcome.draws.covers_years):
        caveat = "but it does not allow for years unlike those observed"
        return f"{sentence}. The whole interval is {side} 1, {caveat}.", f"{trend} in the observed years"
    return f"{sentence}. The whole interval is {side} 1.", trend


def _of_a_cohort(outcome: Outcome, estimate: float) -> str:
    """What the eigenvalue is when nobody is born, beside the survival that a reader may take it for."""
    fitted, model = outcome.scenario.fitted, outcome.scenario.fitted.description
    step = "a year" if any(table.intervals_from for table in model.tables.values()) else _step(outcome)
    last = "sizes that the last survivors reach, often the largest" if fitted.meshes else "states of the last survivors"
    dying = f"In the long run a cohort dies off by {_percent(estimate)} {step}. " * bool(estimate < 1)
    text = f"{dying}That rests on the {last}, and is not the survival of a typical individual. "
    if (mean := mean_survival(fitted.what_if_of or fitted)) is None:
        return text
    subject = "Before the what-if, the" if outcome.scenario.what_if else "The"
    return f"{text}{subject} mean fitted survival of the observed individuals is {mean:.3f} {step}. "


def _agreement(outcome: Outcome) -> tuple[str, bool | None]:
    fitted = outcome.scenario.fitted
    try:
        found = hindcast(fitted)
    except IpmError:
        return "The kernel could not be checked against the census.", None
    if found.table.empty:  # A fit that was loaded keeps the warnings of its hindcast, but not the table.
        if any(notice.code == "hindcast" for notice in (*outcome.warnings, *fitted.saved_warnings)):
            return "The kernel did not agree with the census when it was fitted.", False
        return "There is no census here to check the kernel against.", None
    compared = list(found.table.dropna(subset="n")["part"].unique())
    if not compared:
        return "The kernel could not be checked against the census.", None
    subject = "Before the what-if, the kernel" if outcome.scenario.what_if else "The kernel"
    rest = [part for part in found.table["part"].unique() if part not in compared]
    unchecked = f" It could not be checked for {_parts(rest)}." if rest else ""
    if found.faults:
        parts = _parts([fault.part for fault in found.faults])
        return f"{subject} does not agree with the census in {parts}, so treat the answer with care.{unchecked}", False
    return (
        f"{subject} agrees with the census: no gap is both beyond chance and large enough to matter.{unchecked}",
        True,
    )


def _parts(parts: list[str]) -> str:
    counted = {who: f"number of {who}" for who in ("survivors", "recruits")}
    *others, last = dict.fromkeys(f"the {counted.get(part, part)}" for part in parts)
    return f"{listing(others)} and {last}" if others else last
