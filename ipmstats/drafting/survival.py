"""How a census records survival, and the keys of the table that read it so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.plot_surveys import survey_gaps
from ipmstats.drafting.absences import Absences, study_absences
from ipmstats.drafting.choices import Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column, Mark, evaluate, rows_of, united
from ipmstats.drafting.evidence import correlation, ranks, share
from ipmstats.drafting.histories import Histories
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.size import Size
from ipmstats.drafting.statuses import (
    ALIVE,
    DEAD,
    DORMANT,
    FLOWERED,
    MATTERS,
    UNSEEN,
    Statuses,
    alive_test,
    ask_meaning,
    find_statuses,
    in_words,
    named_meaning,
)
from ipmstats.model.tables import Code

_FEWEST = 5


@dataclass
class Survival:
    """response: what survival is fitted to. survived: its value in each row.
    active: the rows of individuals that are alive and not dormant.
    keys: of the table, each set with the reason for it.
    marks: those that have been given a meaning.
    dormancy: in a table of transitions, the columns that say who is dormant now and next; in others, none are needed.
    visited: the share of established individuals that a census reaches, if it leaves many out.
    absences: if many are overlooked, what that depends on.
    spent: the mark of those that flower, are not measured, and die.
    """

    response: Choice
    survived: Array
    active: Array
    keys: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    dormancy: dict[str, str] | None = None
    plot: Column | None = None
    visited: float | None = None
    absences: Absences | None = None
    spent: Mark | None = None


def find_survival(layout: Layout, size: Size, plots: Sequence[Column], choices: Choices) -> Survival:
    if layout.transitions:
        return _of_transitions(layout, size, choices)
    assert layout.histories is not None
    return _of_histories(layout, layout.histories, size, plots, choices)


def _codes(marks: Sequence[Mark]) -> dict[str, list[Code]]:
    return {mark.column.name: list(mark.levels) for mark in united(mark for mark in marks if mark.coded)}


def _of_histories(
    layout: Layout, histories: Histories, size: Size, plots: Sequence[Column], choices: Choices
) -> Survival:
    statuses, census = find_statuses(layout, size, choices), histories.census
    dead, dormant = (rows_of(statuses.meanings[x], layout.size) for x in (DEAD, DORMANT))
    measured = size.known & ~dead & ~dormant
    first = histories.span(measured | rows_of(statuses.living, layout.size))[0]
    alive, active = alive_test(statuses, measured, census >= first, size.known)
    vanish = active & (histories.span(active)[1] == census) & (census < census.max())
    # Where the dead simply have no more rows, a row with no size is of an individual that was seen and not measured.
    rows_live = layout.kind.value == "long" and len(statuses.marks) == len(statuses.living)
    rows_live = rows_live and share(histories.following < 0, vanish, 1) > 0.7 and (census < first).mean() < MATTERS
    if rows_live:
        active = census >= 0
    if layout.kind.value == "long":
        active = active & (histories.id[-1].labels >= 0)
    last = histories.span(active | dormant)[1]
    gone = histories.next(dead + 0.0) == 1 if dead.any() else census < census.max()
    survived = np.select([~active, last > census, gone], [np.nan, 1.0, 0.0], np.nan)
    found = Survival(Choice("survived"), survived, active, marks=[*statuses.marks, *statuses.foretelling])
    if dead.any():
        keys = {"alive": alive, "dead": statuses.test(DEAD), "dead_codes": _codes(statuses.meanings[DEAD])}
        reason = f"who is alive and who is dead: {'; '.join(statuses.reasons[DEAD])}. The fate of others is unknown"
        found.keys.append((f'{reason}; lost = "dead" takes those that are never seen again as dead', keys))
    elif rows_live:
        found.keys.append(("a row means alive, and never having another means dead, as no column marks deaths", {}))
    else:
        reason = "a size means alive, and never having another means dead, as no column marks deaths"
        found.keys.append((reason, {"alive": alive, "lost": "dead", "unseen": "not-found"}))
    if dormant.any():
        keys = {"dormant": statuses.test(DORMANT), "dormant_codes": _codes(statuses.meanings[DORMANT])}
        found.keys.append((f"who is dormant: {'; '.join(statuses.reasons[DORMANT])}", keys))
        found.dormancy = {}
    if statuses.meanings[ALIVE]:
        reason = f"who is alive, and not measured: {'; '.join(statuses.reasons[ALIVE])}"
        found.keys.append((reason, {"alive_codes": _codes(statuses.living)}))
    if statuses.meanings[FLOWERED]:
        found.spent = next(united(statuses.meanings[FLOWERED]))
        reason = f"those that flower die, and have no more records: {'; '.join(statuses.reasons[FLOWERED])}"
        others = vanish & ~found.spent.rows & ~gone
        ended = {"unseen": "not-found", "lost": "dead"} if dead.any() and share(others, vanish) < MATTERS else {}
        found.keys.append((reason, {"alive_codes": _codes(statuses.living), **ended}))
    _add_unsurveyed_plots(found, layout, plots)
    _add_gaps(found, histories, size, statuses, choices)
    _check_deaths(found, statuses, choices)
    return found


def _add_unsurveyed_plots(found: Survival, layout: Layout, plots: Sequence[Column]) -> None:
    rows = found.active & (layout.census >= 0)
    columns = {x.name: np.where(x.labels < 0, np.nan, x.labels)[rows] for x in plots}
    own = {"survived": found.survived[rows], "`census": layout.census[rows]}
    if rows.any() and (gaps := survey_gaps(columns | own, "`census", columns)):
        found.plot = layout.columns[gaps.column]
        reason = f"where a whole '{gaps.column}' has no records at a census, it was not surveyed"
        found.keys.append((reason, {"plot": gaps.column}))


def _add_gaps(found: Survival, histories: Histories, size: Size, statuses: Statuses, choices: Choices) -> None:
    """Individuals that have no status between two sightings were dormant, or missed, or not looked for."""
    census, explained = histories.census, found.active | rows_of(statuses.marks, len(found.active))
    gap = found.active & (found.survived == 1) & (histories.next(explained + 0.0) != 1) & ~histories.repeated
    plot = found.plot.labels + 1 if found.plot else np.zeros(len(census), dtype=int)
    surveyed = np.zeros((plot.max() + 1, census.max() + 2), dtype=bool)
    surveyed[plot[found.active], census[found.active]] = True
    survivors = found.active & (found.survived == 1) & surveyed[plot, census + 1]
    if (missed := share(gap, survivors)) < MATTERS:
        return
    deaths_recorded = bool(statuses.meanings[DEAD])
    absences = study_absences(histories, np.where(found.active, size.values, np.nan), gap)
    options = [
        Candidate("not-found", f"they were overlooked, so the chance of being seen is fitted; {absences.evidence}"),
        Candidate("dormant", "they were alive below ground, which gets a stage of its own"),
    ][:: -1 if absences.grew_on is False else 1]
    if deaths_recorded:
        options.insert(
            0,
            Candidate("unvisited", "nobody looked for them. Their fates are left out, and their offspring allowed for"),
        )
    text = f"Where were those with no record between two sightings? They are {missed:.0%} of the known survivors."
    sure = bool(absences.grew_on) and not deaths_recorded
    chosen = choices.choose(Question("unseen", text, options, in_place=False), sure=sure).value
    found.absences = absences if chosen == "not-found" else None
    evidence = next(x.evidence for x in options if x.value == chosen)
    keys = {"unseen": chosen} | ({"lost": "dead"} if chosen == "not-found" and deaths_recorded else {})
    for _, earlier in found.keys:
        earlier.pop("unseen", None)
    found.keys.append((f"of those with no record between two sightings, {evidence}", keys))
    found.dormancy = {} if chosen == "dormant" else found.dormancy
    if chosen == "unvisited":
        found.visited = share(histories.next(explained + 0.0) == 1, found.active & surveyed[plot, census + 1])


def _check_deaths(found: Survival, statuses: Statuses, choices: Choices) -> None:
    if not (found.survived == 0).any():
        text = (
            "How are deaths recorded? As read, nobody dies. Draft again with --set dead=TEST, or with "
            '--set "dead_codes={ COLUMN = [CODE] }".'
        )
        choices.choose(Question("dead", text, in_place=False))
    if "survived" in choices.answers:
        found.response = choices.choose(Question("survived", "", [Candidate("survived", "")]))
    for mark in statuses.foretelling[:1] if not statuses.meanings[DEAD] else ():
        said = mark.column.known & ~mark.rows & ~np.isnan(found.survived)
        if (lost := share(found.survived == 0, said)) > MATTERS:
            text = (
                f"Which is right? '{mark.column.name}' says who survives to the next census, but {lost:.0%} of its "
                "survivors are never recorded again."
            )
            options = [
                Candidate("survived", "the rows: those with no later record died"),
                Candidate(f"not ({mark})", "the column: some survivors were not recorded"),
            ]
            found.response = choices.choose(Question("survived", text, options))


def _of_transitions(layout: Layout, size: Size, choices: Choices) -> Survival:
    # A last census may have rows, and nothing after it.
    grown = ~np.isnan(size.next_values)
    followed = size.known & np.isin(layout.census, layout.census[grown & size.known])
    columns = [x for x in layout.changing if x.name not in {c.name for c in (*size.sources, *size.next_sources)}]
    codes = [mark for column in size.next_sources for mark in column.code_marks if (mark.rows & followed).any()]

    def fate_in(column: Column, asking: Choices) -> _Fate | None:
        return _fate_in(column, size, grown, followed, layout.histories, asking)

    found = [x for column in columns if (x := fate_in(column, Choices(choices.answers)))]
    found.sort(key=lambda each: -each.worth)
    if found and "survived" not in choices.answers:  # Only the codes of the likeliest column are asked about.
        fate_in(found[0].marks[0].column, choices)
    options = [each.candidate for each in found]
    dead_codes = [x for x in codes if (named_meaning(x) or _by_return(x, size, layout.histories)) == DEAD]
    back = share(layout.histories.span(size.known)[1] > layout.census, followed & ~grown) if layout.histories else None
    if not options and len(dead_codes) == 1:
        reason = f"{in_words(dead_codes[0])} means dead, as no column gives fates"
        survived = np.select([dead_codes[0].rows, grown & size.known], [0.0, 1.0], np.nan)
        if "survived" not in layout.columns and "survived" not in choices.answers:
            keys = [(reason, {"dead_codes": _codes(dead_codes)})]
            return Survival(Choice("survived"), survived, size.known, keys, dead_codes)
    if (followed & ~grown).any():
        evidence = f"the {(followed & ~grown).sum():,} with no next size died"
        options.append(Candidate("notna(size_next)", evidence + ", as they have no later rows" * (back == 0)))
    sure = (bool(found) and found[0].sure) or (not found and back is not None and back < MATTERS and bool(options))
    text = "Which test is 1 for those that survived to the next census, and 0 for deaths?"
    response = choices.choose(Question("survived", text, options), sure=sure)
    if response.value is None:
        return Survival(response, np.full(layout.size, np.nan), size.known)
    survived = evaluate(response.value, "--set survived", layout.columns, size=size.values, size_next=size.next_values)
    marks = next((each.marks for each in found if each.candidate.value == response.value), [])
    result = Survival(response, np.where(followed, survived, np.nan), size.known, marks=list(marks))
    _add_dormant_rows(result, columns, size, layout)
    return result


@dataclass(frozen=True)
class _Fate:
    """A column read as the fate. worth: how well it accounts for those that have no next size."""

    candidate: Candidate
    marks: Sequence[Mark]
    worth: float
    sure: bool


def _by_return(mark: Mark, size: Size, histories: Histories | None) -> str:
    again = share(histories.span(size.known)[1] > histories.census, mark.rows & size.known) if histories else 0
    return DORMANT if again > 0.25 else DEAD


def _meaning_of_fate(
    mark: Mark, guesses: dict[Mark, str], size: Size, followed: Array, histories: Histories | None, choices: Choices
) -> str:
    """Of the codes with no next size one is death. Another may be anything, unless its word or later rows say what."""
    rows, meaning = mark.rows & followed, guesses[mark]
    deaths = [x for x, guess in guesses.items() if guess == DEAD]
    chief = max(deaths, key=lambda x: (named_meaning(x) == DEAD, (x.rows & followed).sum()), default=mark)
    evidence = f"the {rows.sum():,} with {in_words(mark)} have no next size"
    back = share(histories.span(size.known)[1] > histories.census, rows) if histories else None
    evidence += "" if back is None else f", and {back:.0%} are measured again"
    asleep = histories is not None and share(histories.next(~size.known + 0.0) == 1, rows) > 0.5
    if named_meaning(mark) or mark is chief or (meaning == DORMANT and asleep):
        return ask_meaning(mark, evidence, [meaning], choices, sure=True)
    ends = mark.says("flowering") or (back is not None and back < MATTERS)
    meanings = [DEAD, UNSEEN] if ends else [UNSEEN, ALIVE, *[DEAD] * (meaning == DEAD)]
    rare = rows.sum() <= 0.1 * (chief.rows & followed).sum()
    return ask_meaning(mark, evidence, meanings, choices, sure=bool(rare) or mark.says("flowering"))


def _fate_in(
    column: Column, size: Size, grown: Array, followed: Array, histories: Histories | None, choices: Choices
) -> _Fate | None:
    marks = [mark for mark in column.marks if (mark.rows & followed).any()]
    gone = [x for x in marks if share(grown, x.rows & followed) < 0.1 or named_meaning(x) == DEAD]
    kept = [x for x in marks if x not in gone]
    guesses = {x: named_meaning(x) or _by_return(x, size, histories) for x in gone}
    meanings = {x: _meaning_of_fate(x, guesses, size, followed, histories, choices) for x in gone}
    meanings = {x: DEAD if meaning == FLOWERED else meaning for x, meaning in meanings.items()}
    dead = [x for x in gone if meanings[x] == DEAD]
    if not dead or not kept or len(marks) > 12:
        return None
    named = any(named_meaning(x) == DEAD for x in dead)
    covered = share(rows_of(dead), followed & ~grown & ~rows_of((x for x in gone if x not in dead), len(grown)))
    if not named and (rows_of(dead) & followed).sum() < _FEWEST:
        return None
    unknown = [x for x in gone if meanings[x] == UNSEEN]
    if unknown:  # 0 / 0 is missing.
        living, known = (
            next(united(x for x in marks if x not in (*dead, *unknown))),
            next(united(x for x in marks if x not in unknown)),
        )
        text = f"({living}) / ({known})"
    elif column.numeric and set(column.levels) == {0, 1}:
        text = str(column) if dead[0].levels == (0,) else f"1 - {column}"
    else:
        text = str(next(united(x for x in marks if x not in dead)))
    # Those that die by flowering have no next size either, but they are the large ones.
    large = correlation(np.where(followed & column.known, ranks(size.values), np.nan), rows_of(dead)).positive
    evidence = (
        f"the {(rows_of(dead) & followed).sum():,} with {in_words(next(united(dead)))} are {covered:.0%} of those "
        "with no next size"
    )
    sure = named or covered > 0.8 or (covered > 0.3 and not large)
    return _Fate(Candidate(text, evidence), marks, named + covered - 0.5 * large + column.known.mean() / 100, sure)


def _add_dormant_rows(found: Survival, columns: Sequence[Column], size: Size, layout: Layout) -> None:
    """Rows with no size that have a fate, and a mark of their own, are of dormant individuals."""
    sizeless = ~size.known
    if layout.histories:
        tagged = sizeless & (layout.histories.span(size.known)[0] < layout.census)
    marks = [x for column in columns for x in column.marks if share(sizeless, x.rows) > 0.95]
    asleep = [
        x
        for x in marks
        if x.says("dormant")
        or (layout.histories and share(tagged, x.rows) > 0.9 and share(x.rows, tagged) > 0.9 and not named_meaning(x))
    ]
    awoke = [x for x in asleep if (x.rows & ~np.isnan(size.next_values)).sum() >= _FEWEST]
    if awoke and (mark := max(awoke, key=lambda x: x.says("dormant"))).rows.sum() > MATTERS * size.known.sum() / 3:
        found.dormancy = {"dormant": mark.definite(np.ones(layout.size, dtype=bool)), "dormant_next": "isna(size_next)"}
        found.keys.append((f"those with {in_words(mark)} are dormant: they have no size, and some have a next one", {}))
        found.marks.append(mark)
