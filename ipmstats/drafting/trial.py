"""Trying a draft before it is written: fitting it, and setting its kernel against the census."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ipmstats.drafting.choices import Candidate, Choice, Choices, Question
from ipmstats.errors import IpmError, Notice, collect
from ipmstats.fitted.checks.headline import headline
from ipmstats.fitted.checks.odd_censuses import Oddity, oddities
from ipmstats.fitted.fitting import fit_model
from ipmstats.fitted.hindcast.run import hindcast
from ipmstats.fitted.model import FittedModel, Source
from ipmstats.fitted.scenario import Scenario
from ipmstats.model.dependencies import Dependencies
from ipmstats.model.description import describe

LINE, CURVE = "line", "curve"
_OMIT = "omit"
_CLEARLY_BETTER = 4.0  # In AIC.
_NOTICEABLE, _LARGE = 0.01, 0.02  # In lambda.


@dataclass(frozen=True, eq=False)
class Trial:
    """error: why the draft cannot be run. gaps: the hindcast's warnings, if the kernel is off over all years.
    warnings: the others that a run will give. oddities: censuses that seem not to have been taken as the rest were.
    """

    fitted: FittedModel | None = None
    error: IpmError | None = None
    gaps: Sequence[str] = ()
    warnings: Sequence[Notice] = ()
    oddities: Sequence[Oddity] = ()


def _fit(document: Mapping[str, Any], folder: Path, earlier: FittedModel | None) -> FittedModel:
    return fit_model(Dependencies(describe(document)), Source(folder, {}, folder), earlier)


def try_draft(document: Mapping[str, Any], folder: Path, earlier: FittedModel | None = None) -> Trial:
    try:
        with collect() as notices:
            fitted = _fit(document, folder, earlier)
            Scenario(fitted).demography()
            headline(fitted)
    except IpmError as error:
        return Trial(error=error)
    gaps = hindcast(fitted).warnings if hindcast(fitted).off_overall else ()
    others = [x for x in dict.fromkeys([*fitted.warnings, *notices]) if x.message not in gaps]
    return Trial(fitted, None, gaps, others, oddities(fitted))


def ask_about_oddities(trial: Trial, choices: Choices) -> str | None:
    """A test for the rows to keep, if the user would leave the odd censuses out."""
    if not trial.oddities:
        return None
    tests = dict.fromkeys(x.sound for x in trial.oddities if x.sound)
    options = [Candidate("real", "it is real, so run the model as it is, with that warning")]
    options += [Candidate(_OMIT, f"keep only the rows with {' and '.join(tests)}")] * bool(tests)
    text = f"Is this real, or a fault of the census? {' '.join(x.message for x in trial.oddities)}"
    omit = choices.choose(Question("census", text, options, in_place=False)).value == _OMIT
    return " and ".join(tests) if omit else None


def choose_survival_form(line: FittedModel, curved: Mapping[str, Any], folder: Path, choices: Choices) -> Choice:
    """A curve in place of a line, where it fits better and changes the answer. The hindcast cannot see this."""
    try:
        with collect():
            curve = _fit(curved, folder, line)
            values = [headline(fitted).value for fitted in (line, curve)]
    except IpmError:
        return Choice(LINE)
    gain = line.regressions["survival"].aic - curve.regressions["survival"].aic
    change, clear = abs(values[1] - values[0]), gain > _CLEARLY_BETTER
    options = [
        Candidate(
            CURVE,
            f"a quadratic in size has an AIC {abs(gain):.1f} {'lower' if gain > 0 else 'higher'} than a line's, "
            f"and makes λ {values[1]:.3f} in place of {values[0]:.3f}",
        ),
        Candidate(LINE, "a line on the logit scale is simpler, and cannot turn round at the largest sizes"),
    ]
    matters = gain > 0 and change > (_NOTICEABLE if clear else _LARGE)
    question = Question(
        "survival", "How does survival depend on size?", options if matters else options[::-1], in_place=False
    )
    return choices.choose(question, sure=clear or not matters)


def ask_about(trial: Trial, choices: Choices) -> None:
    """Keep a draft that failed its trial from running."""
    if trial.error:
        text = (
            f"What is the remedy for this? The draft cannot be fitted. {trial.error} Mend it, and delete the next line."
        )
        choices.choose(Question("trial", text, in_place=False))
    elif trial.gaps:
        text = f"Is the life cycle right? The draft's kernel does not predict the census. {' '.join(trial.gaps)}"
        choices.choose(
            Question("trial", text, [Candidate("accept", "run it as it is, with that warning")], in_place=False)
        )
