"""The ``init`` command: drafting a model file, and asking what the census leaves open."""

from __future__ import annotations

import shlex
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ipmstats.cli.printing import say, taken, write_new
from ipmstats.drafting.choices import Question
from ipmstats.drafting.draft import Draft, Drafter, model_name
from ipmstats.drafting.model_text import candidate_lines
from ipmstats.errors import DataError, IpmError, ModelError, listing

_ROUTINE = ("mesh-chosen", "years-left-out", "zero-variance")


def init(files: Sequence[Path], out: Path | None, settings: Sequence[str]) -> None:
    out = out or Path(f"{model_name([file.name for file in files])}.toml")
    if out.exists():
        raise taken(out)
    folder, found = out.resolve().parent, [file.expanduser().resolve() for file in files]
    written = [(x.relative_to(folder) if x.is_relative_to(folder) else x).as_posix() for x in found]
    try:
        drafter = Drafter(written if len(written) > 1 else written[0], folder, dict(map(_key_and_value, settings)))
        draft = drafter.draft()
    except DataError as error:
        raise DataError(f"{error} Here a key is given as --set KEY=VALUE.") from None
    if sys.stdin.isatty() and sys.stdout.isatty():
        draft = _with_answers(drafter, draft)
    write_new(out, draft.text)
    say(f"Wrote {out}. Open it, and check each GUESS.")
    if draft.summary:
        heading = "The life cycle, with the first candidate for each question" if draft.questions else "The life cycle"
        say("\n".join([f"{heading}:", *(f"  {line}" for line in draft.summary)]))
    if codes := dict.fromkeys(x.code for x in draft.warnings if x.code not in _ROUTINE):
        say(f"Read these warnings when it runs: {listing(codes)}.")
    if draft.questions:
        say("The model will not run until these are answered. Each is marked SUPPLY in the file.")
        for question in draft.questions:
            say(_in_full(question))
    name = shlex.quote(str(out))
    say(f"Then:\n  ipmstats check {name}\n  ipmstats run {name} --bootstrap 1000 --out results")


def _key_and_value(text: str) -> tuple[str, object]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ModelError(f"--set {text}: write a key and its value, as in --set sheet=Data.")
    return key, value if key == "sheet" and value.isdigit() else _value(value)


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"x = {text}")["x"]
    except ValueError:  # Plain text needs no quotes here.
        return text


def _in_full(question: Question) -> str:
    return "\n".join([f"[{question.key}] {question.text}", *(f"  {line}" for line in candidate_lines(question))])


def _with_answers(drafter: Drafter, draft: Draft) -> Draft:
    """Ask each open question in turn. An answer may settle or raise others, so the model is drafted again after it."""
    answers: dict[str, Any] = {}
    passed: set[str] = set()
    while question := next((x for x in draft.questions if x.candidates and x.key not in passed), None):
        say(_in_full(question))
        own = ", or an expression of your own" * question.in_place
        try:
            reply = input(f"Type a number{own}. Enter alone leaves it open in the file: ").strip()
        except EOFError:
            break
        print()
        if not reply:
            passed.add(question.key)
            continue
        try:
            answer = _value(reply)
            picked = isinstance(answer, int) and 1 <= answer <= len(question.candidates)
            answered = {**answers, question.key: question.candidates[answer - 1].value if picked else answer}  # type: ignore[operator]
            draft, answers = drafter.draft(answered), answered
        except IpmError as error:
            say(error)
    return draft
