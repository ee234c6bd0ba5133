"""The model file that ``ipmstats init`` writes: what the census's values say, tried out, with what is left to ask."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ipmstats.drafting.choices import Choice, Choices, Question
from ipmstats.drafting.columns import Mark
from ipmstats.drafting.findings import Findings, find_roles
from ipmstats.drafting.layout import Layout, find_layout
from ipmstats.drafting.life_cycle import Forms, LifeCycleWriter
from ipmstats.drafting.model_text import ModelText
from ipmstats.drafting.opening import READING_KEYS, open_census
from ipmstats.drafting.summary import life_cycle_in_words
from ipmstats.drafting.table_keys import TABLE, TableWriter
from ipmstats.drafting.trial import CURVE, Trial, ask_about, choose_survival_form, try_draft
from ipmstats.errors import ModelError, Notice, collect, listing
from ipmstats.model.tables import TableSpec, parse_table

_ROLES = ("size", "size_next", "survived", "flowering", "output", "recruit", "each", "survival", "trial")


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
        choices = Choices(settings)
        numbered = [key for key in ("time", "unseen", "layout") if isinstance(settings.get(key), int)]
        given = {key: x for key, x in settings.items() if key not in (*_ROLES, *numbered) and ":" not in key}
        with collect():
            spec, paired = _spec(given), {"layout": "transitions"} if "size_next" in settings else {}
            layout = find_layout(self._sheet, spec, paired | given, choices)
            found = find_roles(layout, spec, choices)
        unusable = [f"Column '{name}' was not considered: {reason}" for name, reason in self._sheet.unusable.items()]
        if found is None:
            model = self._start(layout, choices.open)
            model[f"data.{TABLE}"].put(**given)
            return Draft(model.text, choices.open, unusable)
        for key in (key for key in self._settings if ":" in key and key not in choices.answered):
            raise ModelError(
                f"--set {key}: this census raises no such question. Draft without it to see those it does."
            )
        trial, forms = self._best_trial(found, given, choices)
        if not choices.open:
            ask_about(trial, choices)
        model = self._model(found, given, forms, choices.open)
        return Draft(model.text, choices.open, [*life_cycle_in_words(found, trial), *unusable], trial.warnings)

    def _best_trial(self, found: Findings, given: Mapping[str, Any], choices: Choices) -> tuple[Trial, Forms]:
        """With each open question at its first candidate. Of several species, the commonest is tried."""
        if any(not question.candidates for question in choices.open):
            return Trial(), Forms()
        if several := found.species.value:
            column, level = found.layout.columns[several], found.species_counts().index[0]
            own = str(Mark(column, (level,), column.values == level))
            given = {**given, "where": f"({given['where']}) and {own}" if "where" in given else own}
            found = replace(found, species=Choice(None))

        def document(forms: Forms) -> dict[str, Any]:
            return self._model(found, given, forms).document

        trial = try_draft(document(forms := Forms()), self._folder)
        if trial.error and not (plain := try_draft(document(Forms(plain=True)), self._folder)).error:
            trial, forms = plain, Forms(plain=True)
        if trial.fitted and not several:
            curved = document(forms._replace(survival=Choice(CURVE)))
            forms = forms._replace(survival=choose_survival_form(trial.fitted, curved, self._folder, choices))
            trial = try_draft(curved, self._folder, trial.fitted) if forms.survival.value == CURVE else trial
        return trial, forms

    def _start(self, layout: Layout, stops: Sequence[Question]) -> ModelText:
        model = ModelText()
        model[""].comment("A model drafted by 'ipmstats init'. Check each GUESS, and answer each SUPPLY.")
        model[""].comment(f"The columns are: {listing(layout.columns, 60)}")
        model[""].put(format=1, name=self._name)
        for question in stops:
            model[""].stop(question)
        return model

    def _model(
        self, found: Findings, given: Mapping[str, Any], forms: Forms, questions: Sequence[Question] = ()
    ) -> ModelText:
        model = self._start(found.layout, [question for question in questions if not question.in_place])
        if found.species.value:
            model[""].guess(
                f"'{found.species.value}' tells species apart: {found.species.reason or 'see above'}",
                each=found.species.value,
            )
        table = TableWriter(found, model, given)
        LifeCycleWriter(found, model, table, forms).write()
        table.finish()
        return model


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
