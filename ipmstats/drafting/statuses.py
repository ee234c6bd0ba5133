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

DEAD, DORMANT, UNSEEN, ALIVE, FLOWERED = "dead", "dormant", "missed", "alive", "flowered"
_CONSEQUENCES = {
    UNSEEN: "it was not found, and its fate is left to later censuses",
    ALIVE: "it was alive and not measured, and is taken to fare as the measured do",
    DEAD: "it had died",
    DORMANT: "it was alive below ground, which gets a stage of its own",
    FLOWERED: "it flowered, was not measured, and then died",
}
# Shares of those with a code that are measured again. Some deaths are recorded by mistake.
_SLIPS, _TOO_MANY_FOR_SLIPS = 0.04, 0.25
MATTERS = 0.03  # The share of all records above which it matters what a code means.
_FEWEST = 10
_CHANCE = 0.001


@dataclass
class Statuses:
    """meanings: the marks of those that have no size, by what they mean. reasons: the evidence for each meaning.
    foretelling: marks that say of a measured individual that it will be dead at the next census.
    """

    meanings: dict[str, list[Mark]] = field(default_factory=lambda: {x: [] for x in _CONSEQUENCES})
    reasons: dict[str, list[str]] = field(default_factory=lambda: {x: [] for x in _CONSEQUENCES})
    foretelling: list[Mark] = field(default_factory=list)

    @property
    def marks(self) -> list[Mark]:
        return [mark for marks in self.meanings.values() for mark in marks]

    @property
    def living(self) -> list[Mark]:
        """The marks of those that were seen alive, and not measured."""
        return [*self.meanings[ALIVE], *self.meanings[FLOWERED]]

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
    _StatusReader(found, layout, histories, measured, marks, choices).read()
    return found


class _StatusReader:
    """Gives a meaning to each mark of the rows that have no size."""

    def __init__(
        self,
        found: Statuses,
        layout: Layout,
        histories: Histories,
        measured: Array,
        marks: Sequence[Mark],
        choices: Choices,
    ) -> None:
        self._found, self._layout, self._histories, self._choices = found, layout, histories, choices
        self._measured, self._marks = measured, marks
        (first, last), census = histories.span(measured), histories.census
        self._tagged, self._returns, self._early = census >= first, last > census, census < census.max()
        self._sized_census = np.isin(census, census[measured])
        self._onset = histories.after(measured) & ~measured & self._sized_census
        self._usual_return = share(self._returns, measured & self._early)
        self._unmeasured = [x for x in marks if x.rows.any() and share(measured, x.rows) < 0.1]
        recorded = rows_of(self._unmeasured, layout.size) if layout.measures else np.ones(layout.size, dtype=bool)
        ends = measured & ~self._returns & self._early
        self._dead_have_no_record = share(histories.next(recorded + 0.0) != 1, ends) > 0.5
        self._by_column: dict[str, str] = {}

    def read(self) -> None:
        found, answers = self._found, self._choices.answers
        codes = [x for x in self._marks if x.coded or not (x.column.measures and x.column.hint("output"))]
        marks = list(_marks_of_the_unmeasured(codes, self._measured, self._tagged, self._onset, found.marks))
        for mark in (*marks, *(x for x in self._unmeasured if x.key in answers and x not in marks)):
            judged = mark.rows & self._onset & self._early
            back = share(self._returns, judged)
            evidence = (
                f"those with {in_words(mark)} have no size, and {back:.0%} of {judged.sum():,} are measured again"
            )
            evidence += f", against {self._usual_return:.0%} of those with a size" * bool(back > _SLIPS)
            meanings, sure = self._meanings(mark, back, int(judged.sum()))
            meaning = ask_meaning(mark, evidence, meanings, self._choices, sure=sure)
            if not named_meaning(mark) and meaning in (ALIVE, UNSEEN):
                self._by_column.setdefault(mark.column.name, meaning)
            found.add(meaning, mark, evidence)
        self._read_newcomers()
        # A code that also fills the censuses before an individual appears says only that nothing was there.
        if len(dead := found.meanings[DEAD]) == 1 and dead[0].key not in answers:
            prior = ~self._tagged & self._returns
            if prior.sum() >= _FEWEST and share(dead[0].rows, prior) > 0.5:
                found.add(UNSEEN, dead.pop(), found.reasons[DEAD].pop())

    def _meanings(self, mark: Mark, back: float, cases: int) -> tuple[list[str], bool]:
        """The likeliest first, and whether it is sure."""
        named, onsets = named_meaning(mark), (mark.rows & self._onset).sum()
        if named in (DORMANT, UNSEEN):
            return [named], True
        if back <= (_TOO_MANY_FOR_SLIPS if named else _SLIPS):
            deaths = (rows_of(self._found.meanings[DEAD], self._layout.size) & self._onset).sum()
            if not named and cases >= _FEWEST and (mark.says("flowering") or self._has_output(mark)):
                return [FLOWERED, DEAD, UNSEEN], mark.says("flowering")
            # Of a few living individuals, none may happen to be measured again.
            by_chance = self._dead_have_no_record and (1 - self._usual_return) ** cases > _CHANCE
            if named or (not by_chance and (not deaths or not onsets)):
                return [DEAD], True
            if not by_chance:
                return [UNSEEN, DEAD], bool(onsets < 0.1 * deaths)
        rare = bool((mark.rows & self._returns).sum() < MATTERS * self._measured.sum())
        like = None if mark.coded else self._by_column.get(mark.column.name)
        if like and (like == ALIVE or rare):  # One comment is as good as another.
            return [like], True
        if isinstance(mark.levels[0], str) and mark.says("alive"):
            return [ALIVE], True
        # Had some been dead, fewer would return than of the measured. Dormancy is often known only of those that do.
        usual = self._usual_return
        margin = 3 * np.sqrt(usual * (1 - usual) / max(cases, 1))
        living = [DORMANT, ALIVE] if back > usual + margin and not rare else [ALIVE, DORMANT]
        if any(x.says("alive") and share(x.rows, mark.rows & self._tagged) > 0.95 for x in self._marks):
            return living, rare
        if self._dead_have_no_record and back >= usual - margin:
            return [*living, UNSEEN], rare
        return [UNSEEN, DORMANT, ALIVE], rare

    def _has_output(self, mark: Mark) -> bool:
        """Whether some count is above 0 in these rows, and in hardly any of those that were measured."""
        counts = (x.values > 0 for x in self._layout.changing if x.measures and x is not mark.column)
        return any(share(x, mark.rows) > 0.8 and share(x, self._measured) < 0.02 for x in counts)

    def _read_newcomers(self) -> None:
        """Seedlings may be tagged a census before they are measured. Unlike those yet to appear, some never are."""
        histories, found = self._histories, self._found
        newcomers = self._measured & (histories.census > 0) & (histories.span(self._measured)[0] == histories.census)
        for mark in self._unmeasured:
            rows = mark.rows & ~self._tagged & self._early
            if (
                rows.sum() < max(_FEWEST, 0.2 * newcomers.sum())
                or share(rows_of(found.marks, len(rows)), mark.rows) > 0.5
            ):
                continue
            back, again = share(self._returns, rows), share(histories.next(mark.rows + 0.0) == 1, rows)
            if mark.says("recruit") or (_SLIPS < back < 1 - _SLIPS and again < _SLIPS):
                evidence = f"those with {in_words(mark)} are yet to be measured, and {back:.0%} of them later are"
                meaning = ask_meaning(mark, evidence, [ALIVE, UNSEEN], self._choices, sure=mark.says("recruit"))
                found.add(meaning, mark, evidence)


def ask_meaning(mark: Mark, evidence: str, meanings: Sequence[str], choices: Choices, *, sure: bool) -> str:
    text = f"What does {in_words(mark)} mean? {evidence[0].upper()}{evidence[1:]}."
    options = [Candidate(x, _CONSEQUENCES[x]) for x in meanings]
    others = [x for x in _CONSEQUENCES if x not in meanings]
    return str(choices.choose(Question(mark.key, text, options, in_place=False, others=others), sure=sure).value)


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


def alive_test(found: Statuses, living: Array, tagged: Array, sizes: Array) -> tuple[str, Array]:
    """The words for being alive where the column of deaths has them, or else having a size; and the rows so found.

    ``sizes`` are the rows that have one, among which the ``living`` are neither dead nor dormant.
    """
    seen = rows_of(found.living, len(living))
    absent = [mark for mark in found.marks if mark not in found.living]
    for dead in (mark for mark in found.meanings[DEAD] if not mark.coded):
        marks = [
            mark
            for mark in dead.column.marks
            if mark not in absent and (share(living | seen, mark.rows) > 0.8 or mark.says("alive"))
            if not (mark.rows & rows_of(absent)).any() and share(tagged | seen, mark.rows) > 0.95
        ]
        if marks and share(rows_of(marks), living | seen) > 0.99:
            return str(next(united(marks))), rows_of(marks)
    everywhere = np.ones(len(living), dtype=bool)
    excluded = " or ".join(filter(None, (found.test(meaning, everywhere) for meaning in (DEAD, DORMANT))))
    sized = "notna(size)" + (f" and not ({excluded})" if excluded and (sizes & ~living).any() else "")
    return " or ".join(filter(None, [sized, *(found.test(x, everywhere) for x in (ALIVE, FLOWERED))])), living | seen
