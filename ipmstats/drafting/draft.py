"""The model file that ``ipmstats init`` writes: what the census's values say, tried out, with what is left to ask."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ipmstats.drafting.capture_histories import history_column, write_capture_model
from ipmstats.drafting.choices import Choice, Choices, Question
from ipmstats.drafting.columns import Mark
from ipmstats.drafting.findings import Findings, find_roles
from ipmstats.drafting.headings import (
    DIFFERENT,
    SAME,
    differ_in_month,
    headings_question,
    renamed_in_series,
    renamed_in_stack,
)
from ipmstats.drafting.layout import Layout, find_layout
from ipmstats.drafting.life_cycle import Forms, LifeCycleWriter
from ipmstats.drafting.model_text import ModelText
from ipmstats.drafting.opening import READING_KEYS, open_census
from ipmstats.drafting.summary import life_cycle_in_words
from ipmstats.drafting.table_keys import TABLE, TableWriter
from ipmstats.drafting.trial import CURVE, Trial, ask_about, ask_about_oddities, choose_survival_form, try_draft
from ipmstats.errors import ModelError, Notice, collect, listing
from ipmstats.model.tables import TableSpec, parse_table

_ROLES = (
    "size", "size_next", "survived", "flowering", "output", "recruit", "each", "survival", "trial", "census",
    "headings", "untagged",
)  # fmt: skip


@dataclass(frozen=True)
class Draft:
    """text: the model file. It runs only if there are no ``questions``.
    summary: the life cycle in words. warnings: those that its trial gave.
    """

    text: str
    questions: Sequence[Question]
    summary: Sequence[str] = ()
    warnings: Sequence[Notice] = ()


class Drafter:
    """Drafts models for one census. ``file`` is a name, a pattern or a list, as a model in ``folder`` has it."""

    def __init__(self, file: str | Sequence[str], folder: Path, settings: Mapping[str, Any] | None = None) -> None:
        self._folder, self._name = folder, model_name(file)
        self._settings = {"file": file, **(settings or {})}
        self._sheet, found = open_census(self._settings, folder)
        self._settings |= found

    def draft(self, answers: Mapping[str, Any] | None = None) -> Draft:
        """``answers`` are to the questions of an earlier draft, by key."""
        settings = {**self._settings, **(answers or {})}
        numbered = [key for key in ("time", "unseen", "layout") if isinstance(settings.get(key), int)]
        given = {key: x for key, x in settings.items() if key not in (*_ROLES, *numbered) and ":" not in key}
        if history := history_column(self._sheet, given):
            return self._of_capture_histories(history, given, Choices(settings))
        with collect():
            layout, choices, renamed = self._layout(settings, given)
            found = find_roles(layout, _spec(given), choices)
        if renamed:
            used = found is None or any(map(self._written(found, given, Forms())[1].uses, renamed.values()))
            sure = not used or differ_in_month(renamed)
            if choices.choose(headings_question(renamed), sure=sure).value == SAME:
                given["rename"] = renamed
        unusable = [f"Column '{name}' was not considered: {reason}" for name, reason in self._sheet.unusable.items()]
        if found is None:
            model = self._start(layout.columns, choices.open)
            model[f"data.{TABLE}"].put(**given)
            return Draft(model.text, choices.open, unusable)
        for key in (key for key in self._settings if ":" in key and key not in choices.answered):
            raise ModelError(
                f"--set {key}: this census raises no such question. Run init without this option to see the questions "
                "that it does raise."
            )
        trial, forms = self._trial(found, given, choices)
        if sound := ask_about_oddities(trial, choices):
            given = _only(given, sound)
            trial, forms = self._trial(found, given, choices)
        if trial.fitted and not found.species.value and not any(x.key == "census" for x in choices.open):
            trial, forms = self._with_survival_form(trial, found, given, forms, choices)
        if not choices.open:
            ask_about(trial, choices)
        model = self._model(found, given, forms, choices.open)
        return Draft(model.text, choices.open, [*life_cycle_in_words(found, trial), *unusable], trial.warnings)

    def _of_capture_histories(self, history: str, given: Mapping[str, Any], choices: Choices) -> Draft:
        model, summary = self._start([x for x in self._sheet.columns if x[0] != "`"], ()), []
        write_capture_model(model, self._sheet, history, given, choices)
        trial = Trial() if choices.open else try_draft(model.document, self._folder)
        if trial.error:
            raise trial.error
        for table in trial.fitted.require_census().tables.values() if trial.fitted else ():
            summary.append(f"{table.size:,} sightings of {table.counts['individuals']:,} individuals.")
            summary.append("Survival and the chance of being seen are fitted. There are no sizes and no births.")
        return Draft(model.text, choices.open, summary, trial.warnings)

    def _layout(self, settings: Mapping[str, Any], given: Mapping[str, Any]) -> tuple[Layout, Choices, dict[str, str]]:
        """With any columns that seem to have changed their heading taken as one, unless the user has said not."""
        spec, paired = _spec(given), {"layout": "transitions"} if "size_next" in settings else {}

        def under(renamed: Mapping[str, str]) -> tuple[Layout, Choices]:
            sheet = open_census({**given, "rename": renamed}, self._folder)[0] if renamed else self._sheet
            return find_layout(sheet, spec, {**paired, **given}, choices := Choices(settings)), choices

        if "rename" in given or settings.get("headings") in (DIFFERENT, 2):
            return *under({}), {}
        layout, choices = under(renamed := renamed_in_stack(self._sheet, spec))
        if layout.measures and not renamed and (renamed := renamed_in_series(self._sheet, spec, layout.measures)):
            layout, choices = under(renamed)
        return layout, choices, renamed

    def _trial(self, found: Findings, given: Mapping[str, Any], choices: Choices) -> tuple[Trial, Forms]:
        """With each open question at its first candidate. Of several species, the commonest is tried."""
        if any(not question.candidates for question in choices.open):
            return Trial(), Forms()
        if several := found.species.value:
            column, level = found.layout.columns[several], found.species_counts().index[0]
            given = _only(given, str(Mark(column, (level,), column.values == level)))
            found = replace(found, species=Choice(None))

        def document(forms: Forms) -> dict[str, Any]:
            return self._model(found, given, forms).document

        trial = try_draft(document(forms := Forms()), self._folder)
        if trial.error and not (plain := try_draft(document(Forms(plain=True)), self._folder)).error:
            trial, forms = plain, Forms(plain=True)
        return trial, forms

    def _with_survival_form(
        self, trial: Trial, found: Findings, given: Mapping[str, Any], forms: Forms, choices: Choices
    ) -> tuple[Trial, Forms]:
        assert trial.fitted is not None
        curved = self._model(found, given, forms._replace(survival=Choice(CURVE))).document
        forms = forms._replace(survival=choose_survival_form(trial.fitted, curved, self._folder, choices))
        return try_draft(curved, self._folder, trial.fitted) if forms.survival.value == CURVE else trial, forms

    def _start(self, columns: Iterable[str], stops: Sequence[Question]) -> ModelText:
        model = ModelText()
        model[""].comment("A model drafted by 'ipmstats init'. Check each GUESS, and answer each SUPPLY.")
        model[""].comment(f"The columns are: {listing(columns, 60)}")
        model[""].put(format=1, name=self._name)
        for question in stops:
            model[""].stop(question)
        return model

    def _model(
        self, found: Findings, given: Mapping[str, Any], forms: Forms, questions: Sequence[Question] = ()
    ) -> ModelText:
        return self._written(found, given, forms, questions)[0]

    def _written(
        self, found: Findings, given: Mapping[str, Any], forms: Forms, questions: Sequence[Question] = ()
    ) -> tuple[ModelText, TableWriter]:
        model = self._start(found.layout.columns, [question for question in questions if not question.in_place])
        if found.species.value:
            model[""].guess(
                f"'{found.species.value}' tells species or populations apart: {found.species.reason or 'see above'}",
                each=found.species.value,
            )
        table = TableWriter(found, model, given)
        LifeCycleWriter(found, model, table, forms).write()
        table.finish()
        return model, table


def _only(given: Mapping[str, Any], test: str) -> dict[str, Any]:
    return {**given, "where": f"({given['where']}) and {test}" if "where" in given else test}


def model_name(file: str | Sequence[str]) -> str:
    """The file's name without its endings, or for several what comes before a number or a wildcard."""
    stems = [Path(name.removesuffix(".gz")).stem for name in ([file] if isinstance(file, str) else file)]
    if len(stems) == 1 and not re.search(r"[*?[]", stems[0]):
        return stems[0] or "model"
    return re.split(r"[*?[\d]", stems[0])[0].rstrip(" _-.") or "model"


def _spec(given: Mapping[str, Any]) -> TableSpec:
    """The keys that bear on finding the layout."""
    keys = {key: x for key, x in given.items() if key in (*READING_KEYS, "id", "time", "measures", "interval")}
    return parse_table(TABLE, keys | ({"layout": "wide"} if "measures" in keys else {}))
