"""What the values settle, and the questions that they leave for the user."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ipmstats.errors import ModelError, listing

NONE = "none"  # The answer that a census has no such thing.


class Candidate(NamedTuple):
    """An answer, with the evidence for it. ``value`` is what the user would type."""

    value: Any
    evidence: str


class Question(NamedTuple):
    """key: what ``--set`` calls it.
    in_place: whether an answer can stand where the file has SUPPLY. If not, it changes the rest of the file.
    others: the answers that are taken though they are not candidates, or None if any expression is.
    """

    key: str
    text: str
    candidates: Sequence[Candidate] = ()
    in_place: bool = True
    others: Collection[str] | None = ()


class Choice(NamedTuple):
    """A value with its reason. While ``question`` is open, the value is its first candidate, or None."""

    value: Any
    reason: str = ""
    question: Question | None = None


@dataclass
class Choices:
    """answers: the user's, by key. A whole number picks a candidate, counting from 1."""

    answers: Mapping[str, Any]
    open: list[Question] = field(default_factory=list)
    answered: set[str] = field(default_factory=set)

    def choose(self, question: Question, *, sure: bool = False) -> Choice:
        """The user's answer; or else the first candidate, as a guess if the evidence is ``sure`` and if not as open."""
        candidates = question.candidates
        if question.key in self.answers:
            self.answered.add(question.key)
            return Choice(self._answer(question), "as you chose")
        if sure:
            return Choice(*candidates[0])
        self.open.append(question)
        return Choice(candidates[0].value if candidates else None, question=question)

    def _answer(self, question: Question) -> Any:
        answer, values = self.answers[question.key], [candidate.value for candidate in question.candidates]
        numbered = isinstance(answer, int) and not isinstance(answer, bool)
        if numbered and 1 <= answer <= len(values):
            return values[answer - 1]
        free = question.in_place or question.others is None or not values
        if numbered or not (free or answer in [*values, *(question.others or ())]):
            known = "; ".join(f"{i} for {value}" for i, value in enumerate(values, 1)) or "none, so write it out"
            known += f". It may also be any of {listing(question.others, 30)}" if question.others else ""
            raise ModelError(f"--set {question.key}={answer}: that is not one of the candidates, which are {known}.")
        return answer
