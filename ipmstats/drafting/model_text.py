"""A model file with comments, in which some values wait on the user."""

from __future__ import annotations

import shlex
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ipmstats.drafting.choices import Choice, Question
from ipmstats.model.document import SUPPLY, toml_key, toml_value

_WIDTH = 118


@dataclass
class Section:
    """lines: comments, and keys with their values. pending: the keys that the file shows as SUPPLY."""

    lines: list[str | tuple[str, Any]] = field(default_factory=list)
    pending: set[str] = field(default_factory=set)

    def comment(self, text: str, indent: str = "") -> None:
        plain = "".join(letter if letter.isprintable() else " " for letter in text)
        wrapped = textwrap.wrap(
            plain,
            _WIDTH,
            initial_indent=indent,
            subsequent_indent=2 * indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        self.lines += [f"# {line}" for line in wrapped]

    def put(self, **keys: Any) -> None:
        """Add the keys that have a value."""
        self.lines += [(key, value) for key, value in keys.items() if value]

    def guess(self, reason: str, **keys: Any) -> None:
        self.comment(f"GUESS: {reason}.")
        self.put(**keys)

    def ask(self, question: Question) -> None:
        self.comment(f"{SUPPLY}: {question.text}")
        for line in candidate_lines(question):
            self.comment(line, "  ")

    def decide(self, key: str, choice: Choice, meaning: str) -> None:
        """Write a choice: with its reason, or as SUPPLY under its question."""
        if choice.question and choice.question.in_place:
            self.ask(choice.question)
            self.pending.add(key)
        else:
            self.guess(f"{meaning}: {choice.reason}" if choice.reason else meaning)
        self.lines.append((key, choice.value))

    def stop(self, question: Question) -> None:
        """Add a line that keeps the model from running, for a question whose answer would change the rest of it."""
        self.ask(question)
        if question.candidates:
            accept = (
                "This draft takes candidate 1: to accept that, delete the next line. For another, delete this file "
                f"and draft again with --set {shlex.quote(question.key + '=NUMBER')}."
            )
            self.comment(accept)
        self.pending.add(key := f"question_{question.key}")
        self.lines.append((key, None))


def candidate_lines(question: Question) -> Iterator[str]:
    for number, (value, evidence) in enumerate(question.candidates, 1):
        yield f"{number}. {toml_value(value)}: {evidence}."


@dataclass
class ModelText:
    """sections: by their dotted names. The keys at the top are under ""."""

    sections: dict[str, Section] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Section:
        return self.sections.setdefault(name, Section())

    @property
    def text(self) -> str:
        lines: list[str] = []
        for name, section in self.sections.items():
            lines += ["", f"[{name}]"] if name and section.lines else []
            for line in section.lines:
                shown = (
                    line
                    if isinstance(line, str)
                    else f"{toml_key(line[0])} = {toml_value(SUPPLY if line[0] in section.pending else line[1])}"
                )
                lines.append(shown)
        return "\n".join(lines) + "\n"

    @property
    def document(self) -> dict[str, Any]:
        """The model with each open question at its first candidate."""
        document: dict[str, Any] = {}
        for name, section in self.sections.items():
            keys = dict(line for line in section.lines if not isinstance(line, str) and line[1] is not None)
            table = document
            for part in name.split(".") if name and keys else ():
                table = table.setdefault(part, {})
            table.update(keys)
        return document
