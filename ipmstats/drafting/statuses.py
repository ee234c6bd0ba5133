"""In a long or wide table, what each code means, from what became of those that had it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.drafting.choices import Candidate, Choices, Question
from ipmstats.drafting.columns import Mark, rows_of, united
from ipmstats.drafting.evidence import share
from ipmstats.drafting.histories import Histories
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.size import Size
from ipmstats.errors import listing

DEAD, DORMANT, UNSEEN = "dead", "dormant", "missed"
# Shares of those with a code that are measured again. Some deaths are recorded by mistake.
_SLIPS, _TOO_MANY_FOR_SLIPS = 0.04, 0.25
MATTERS = 0.03  # The share of all records above which it matters what a code means.
_FEWEST = 10


@dataclass
class Statuses:
    """meanings: the marks of the dead, the dormant and those that were missed. reasons: the evidence for each meaning.
    foretelling: marks that say of a measured individual that it will be dead at the next census.
    """

    meanings: dict[str, list[Mark]] = field(default_factory=lambda: {DEAD: [], DORMANT: [], UNSEEN: []})
    reasons: dict[str, list[str]] = field(default_factory=lambda: {DEAD: [], DORMANT: [], UNSEEN: []})
    foretelling: list[Mark] = field(default_factory=list)

    @property
    def marks(self) -> list[Mark]:
        return [mark for marks in self.meanings.values() for mark in marks]

    def add(self, meaning: str, mark: Mark, reason: str) -> None:
        self.meanings[meaning].append(mark)
        self.reasons[meaning].append(reason)

    def test(self, meaning: str, definite_in: Array | None = None) -> str:
        """An expression for the marks with this meaning, other than codes among sizes."""
        marks = united(mark for mark in self.meanings[meaning] if not mark.coded)
        return " or ".join(str(mark) if definite_in is None else mark.definite(definite_in) for mark in marks)


def named_meaning(mark: Mark) -> str | None:
    """What the words say, in any of the languages that are known."""
    letter = str(mark.levels[0]).casefold() if len(mark.column.levels) < 5 or mark.coded else ""
    if mark.says("dormant"):
        return DORMANT
    if mark.says("unseen"):
        return UNSEEN
    living = {str(level).casefold() for level in mark.column.levels} & {"a", "l"}
    return DEAD if mark.says("dead", "alive") or (letter == "d" and living) else None


def in_words(mark: Mark) -> str:
    return f"{listing(map(level_label, mark.levels))} in '{mark.column.name}'"


def find_statuses(layout: Layout, size: Size, choices: Choices) -> Statuses:
    histories = layout.histories
    assert histories is not None
    columns = [x for x in layout.changing if x.name not in {source.name for source in size.sources}]
    marks = [*(x for source in size.sources for x in source.code_marks), *(x for c in columns for x in c.marks)]
    found = Statuses()
    _add_deaths_with_sizes(found, marks, histories, size)
    measured = size.known & ~rows_of(found.marks, layout.size)
    first, last = histories.span(measured)
    onset = histories.after(measured) & ~measured
    judged = onset & (histories.census < histories.census.max())
    for mark in _marks_of_the_unmeasured(marks, measured, histories.census >= first, onset, found.marks):
        cases, named = int((mark.rows & judged).sum()), named_meaning(mark)
        back = share(last > histories.census, mark.rows & judged)
        evidence = f"those with {in_words(mark)} have no size, and {back:.0%} of {cases:,} are measured again"
        deaths, onsets = (rows_of(found.meanings[DEAD], layout.size) & onset).sum(), (mark.rows & onset).sum()
        if named in (DORMANT, UNSEEN):
            meaning = named
        elif back <= (_TOO_MANY_FOR_SLIPS if named else _SLIPS):
            if named or not deaths or not onsets:
                meaning = DEAD
            else:
                meaning = _ask(mark, evidence, [UNSEEN, DEAD], choices, sure=onsets < 0.1 * deaths)
        else:
            sure = (mark.rows & (last > histories.census)).sum() < MATTERS * measured.sum()
            meaning = _ask(mark, evidence, [UNSEEN, DORMANT], choices, sure=sure)
        found.add(meaning, mark, evidence)
    return found


def _ask(mark: Mark, evidence: str, meanings: Sequence[str], choices: Choices, *, sure: bool) -> str:
    consequences = {
        UNSEEN: "it was not found or not measured, and its fate is left to later censuses",
        DEAD: "it had died",
        DORMANT: "it was alive below ground, which gets a stage of its own",
    }
    key = f"{mark.column.name}:{level_label(mark.levels[0])}"
    text = f"What does {in_words(mark)} mean? {evidence[0].upper()}{evidence[1:]}."
    question = Question(key, text, [Candidate(x, consequences[x]) for x in meanings], in_place=False)
    return str(choices.choose(question, sure=sure).value)


def _marks_of_the_unmeasured(
    marks: Sequence[Mark], measured: Array, tagged: Array, onset: Array, taken: Sequence[Mark]
) -> Iterator[Mark]:
    """Those with a plain meaning first, and then the commonest. One that only repeats another is left out."""
    covered = rows_of(taken, len(measured))
    absent = [x for x in marks if (x.rows & tagged).any() and share(measured, x.rows & tagged) < 0.1]
    for mark in sorted(absent, key=lambda x: (named_meaning(x) is None, -(x.rows & onset).sum())):
        own = mark.rows & tagged & ~covered
        if own.sum() > 0.5 * (mark.rows & tagged).sum() and (named_meaning(mark) or share(own, onset) > 0.02):
            covered |= mark.rows
            yield mark


def _add_deaths_with_sizes(found: Statuses, marks: Sequence[Mark], histories: Histories, size: Size) -> None:
    """A mark on last measurements is of a death found then, as of a standing dead tree, or of one before the next."""
    first, last = histories.span(size.known)
    early = size.known & (histories.census < histories.census.max())
    for mark in (x for x in marks if share(size.known, x.rows) >= 0.1 and (x.rows & early).sum() >= _FEWEST):
        ends = histories.span(size.known & ~mark.rows)[1] < histories.census
        named = named_meaning(mark) == DEAD
        of_the_last = share(mark.rows, early & (last == histories.census))
        if share(ends, mark.rows & early) < 1 - _SLIPS or not (named or of_the_last > 0.9):
            continue
        if not named and share(last == histories.census, mark.rows & early) < 0.9:  # It is for life, as adulthood is.
            continue
        if share(first == histories.census, mark.rows & size.known) > 0.05:
            found.foretelling.append(mark)
        elif not found.marks:
            found.add(DEAD, mark, f"those with {in_words(mark)} never have another status")


def alive_test(found: Statuses, living: Array, tagged: Array) -> tuple[str, Array]:
    """The words for being alive where the column of deaths has them, or else having a size; and the rows so found."""
    for dead in (mark for mark in found.meanings[DEAD] if not mark.coded):
        marks = [
            mark
            for mark in dead.column.marks
            if mark not in found.marks and (share(living, mark.rows) > 0.8 or mark.says("alive"))
            if not (mark.rows & rows_of(found.marks)).any() and share(tagged, mark.rows) > 0.95
        ]
        if marks and share(rows_of(marks), living) > 0.99:
            return str(next(united(marks))), rows_of(marks)
    others = [found.test(meaning, np.ones(len(living), dtype=bool)) for meaning in (DEAD, DORMANT)]
    excluded = " or ".join(filter(None, others))
    return "notna(size)" + (f" and not ({excluded})" if excluded else ""), living
