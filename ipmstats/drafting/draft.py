"""The model file that ``ipmstats init`` writes: what the census's values say, tried out, with what is left to ask."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ipmstats.census.files import sheet_names
from ipmstats.census.names import hint
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import open_table
from ipmstats.drafting.choices import Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Mark
from ipmstats.drafting.findings import Findings, find_roles
from ipmstats.drafting.layout import Layout, find_layout
from ipmstats.drafting.life_cycle import LifeCycleWriter
from ipmstats.drafting.model_text import ModelText
from ipmstats.drafting.summary import life_cycle_in_words
from ipmstats.drafting.table_keys import TABLE, TableWriter
from ipmstats.drafting.trial import Trial, try_draft
from ipmstats.errors import DataError, Notice, collect, listing
from ipmstats.model.tables import FileFormat, TableSpec, parse_table

_ROLES = ("size", "size_next", "survived", "flowering", "output", "recruit", "each", "trial")
_READING_KEYS = (
    "file",
    "sheet",
    "header",
    "separator",
    "decimal",
    "encoding",
    "missing",
    "recode",
    "text",
    "dates",
    "year_starts",
    "period",
)
# These pick out the census among a workbook's sheets.
_COMMON_NAMES = ("id", "tag", "plant", "plot", "year", "date", "census", "size", "height", "surv", "status")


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
    """Drafts models for one census. ``file`` is a name, a pattern or a list, as the model will have it, from ``folder``."""

    def __init__(self, file: str | Sequence[str], folder: Path, settings: Mapping[str, Any] | None = None) -> None:
        self._folder, self._name = folder, model_name(file)
        self._settings = {"file": file, **(settings or {})}
        try:
            self._sheet = self._open()
        except DataError as error:
            names = (
                sheet_names(folder / file, FileFormat())
                if error.code == "several-sheets" and isinstance(file, str)
                else []
            )
            if not (censuses := _numbered(names)):
                raise
            self._settings["sheet"] = censuses
            self._sheet = self._open()

    def _open(self) -> Sheet:
        spec = parse_table(TABLE, {key: self._settings[key] for key in _READING_KEYS if key in self._settings})
        with collect():  # The trial gives these warnings.
            return open_table(spec, self._folder, _COMMON_NAMES)[0]

    def draft(self, answers: Mapping[str, Any] | None = None) -> Draft:
        """``answers`` are to the questions of an earlier draft, by key."""
        settings = {**self._settings, **(answers or {})}
        choices = Choices(settings)
        numbered = [key for key in ("time", "unseen") if isinstance(settings.get(key), int)]
        given = {key: x for key, x in settings.items() if key not in (*_ROLES, *numbered) and ":" not in key}
        with collect():
            spec, paired = _spec(given), {"layout": "transitions"} if "size_next" in settings else {}
            layout = find_layout(self._sheet, spec, paired | given, choices)
            found = find_roles(layout, spec, choices)
        if found is None:
            model = self._start(layout, choices.open)
            model[f"data.{TABLE}"].put(**given)
            return Draft(model.text, choices.open)
        trial, plain = self._best_trial(found, given, choices)
        if trial.error and not choices.open:
            text = f"What is the remedy for this? The draft cannot be fitted. {trial.error} Mend it, and delete the next line."
            choices.choose(Question("trial", text, in_place=False))
        elif trial.gaps and not choices.open:
            text = f"Is the life cycle right? The draft's kernel does not predict the census. {' '.join(trial.gaps)}"
            choices.choose(
                Question("trial", text, [Candidate("accept", "run it as it is, with that warning")], in_place=False)
            )
        model = self._model(found, given, choices.open, plain=plain)
        return Draft(model.text, choices.open, list(life_cycle_in_words(found, trial)), trial.warnings)

    def _best_trial(self, found: Findings, given: Mapping[str, Any], choices: Choices) -> tuple[Trial, bool]:
        """The trial of the full draft, or of the plain one if only that can be fitted."""
        if any(not question.candidates for question in choices.open):
            return Trial(), False
        if found.species.value:
            column, level = found.layout.columns[found.species.value], found.species_counts().index[0]
            own = str(Mark(column, (level,), column.values == level))
            given = {**given, "where": f"({given['where']}) and {own}" if "where" in given else own}
            found = replace(found, species=Choice(None))
        trial = try_draft(self._model(found, given, (), plain=False).document, self._folder)
        if trial.error:
            plain = try_draft(self._model(found, given, (), plain=True).document, self._folder)
            return (trial, False) if plain.error else (plain, True)
        return trial, False

    def _start(self, layout: Layout, stops: Sequence[Question]) -> ModelText:
        model = ModelText()
        model[""].comment("A model drafted by 'ipmstats init'. Check each GUESS, and answer each SUPPLY.")
        model[""].comment(f"The columns are: {listing(layout.columns, 60)}")
        model[""].put(format=1, name=self._name)
        for question in stops:
            model[""].stop(question)
        return model

    def _model(
        self, found: Findings, given: Mapping[str, Any], questions: Sequence[Question], *, plain: bool
    ) -> ModelText:
        model = self._start(found.layout, [question for question in questions if not question.in_place])
        if found.species.value:
            model[""].guess(
                f"'{found.species.value}' tells species apart: {found.species.reason or 'see above'}",
                each=found.species.value,
            )
        table = TableWriter(found, model, given)
        LifeCycleWriter(found, model, table, plain=plain).write()
        table.finish()
        return model


def model_name(file: str | Sequence[str]) -> str:
    """The file's name without its endings, or what the names of several start with."""
    stems = [Path(name.removesuffix(".gz")).stem for name in ([file] if isinstance(file, str) else file)]
    shared = re.split(r"[*?[]", os.path.commonprefix(stems))[0]
    return (shared if shared == stems[0] else shared.rstrip("0123456789 _-.")) or "model"


def _numbered(names: Sequence[str]) -> list[str]:
    """The sheets that seem to be one for each census: their names differ only in a year, or in the number of a census."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name) or hint(name, "time"):
            by_stem.setdefault(re.sub(r"\d+", "", name), []).append(name)
    return max((same for same in by_stem.values() if len(same) > 1), key=len, default=[])


def _spec(given: Mapping[str, Any]) -> TableSpec:
    """The keys that bear on finding the layout."""
    keys = {key: x for key, x in given.items() if key in (*_READING_KEYS, "id", "time", "measures", "interval")}
    return parse_table(TABLE, keys | ({"layout": "wide"} if "measures" in keys else {}))
