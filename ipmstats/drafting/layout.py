"""How a census is laid out: a row for each transition, for each individual and census, or for each individual."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.individuals import group_codes
from ipmstats.census.sheet import Sheet
from ipmstats.census.stack import PART_NAME
from ipmstats.census.times import full_year
from ipmstats.census.wide import matching_columns, wide_to_long
from ipmstats.drafting import pairs as paired
from ipmstats.drafting.choices import Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column, parse_columns
from ipmstats.drafting.evidence import correlation
from ipmstats.drafting.histories import Histories, find_histories
from ipmstats.drafting.times import Time, as_time, time_candidates
from ipmstats.errors import DataError, listing, suggest
from ipmstats.model.tables import TableSpec

_FEWEST_TAGGED, _MANY_UNTAGGED, _FEW_LINKED = 0.4, 0.03, 0.25  # Shares of the rows.


@dataclass(frozen=True, eq=False)
class Layout:
    """kind: the table's layout, with the reason for it. Its value is None if the rows could not be made sense of.
    columns: for a wide sheet, those of the long table that it becomes.
    pairs: in a table of transitions, each column with the one that has its next value.
    others: columns that are for no role, being the values of another census.
    """

    kind: Choice
    columns: Mapping[str, Column]
    time: Time | None = None
    id: Sequence[Column] = ()
    histories: Histories | None = None
    pairs: Mapping[str, str] = field(default_factory=dict)
    measures: Mapping[str, str] = field(default_factory=dict)
    others: Sequence[str] = ()

    @property
    def transitions(self) -> bool:
        return self.kind.value == "transitions"

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())).values)

    @functools.cached_property
    def census(self) -> Array:
        return self.time.census if self.time else np.zeros(self.size, dtype=int)

    @functools.cached_property
    def changing(self) -> list[Column]:
        """The columns that may say something of an individual at a census."""
        fixed = {*(column.name for column in self.id), self.time and self.time.column.name, *self.others, PART_NAME}
        free = [x for x in self.columns.values() if x.name not in fixed and x.known.any() and not x.counts_up]
        if self.measures:
            return [column for column in free if column.name in self.measures]
        # Where few records follow each other, or a flag is blank unless true, values can look fixed that are not.
        histories = self.histories
        return [
            x
            for x in free
            if not (histories and x.known.mean() > 0.9 and len(x.levels) > 2 and histories.is_constant(x))
        ]


def find_layout(sheet: Sheet, spec: TableSpec, given: Mapping[str, object], choices: Choices) -> Layout:
    """``spec`` has the keys for reading the file, and ``given`` any of layout, id, time and measures."""
    columns = parse_columns(sheet, spec)
    if not columns:
        raise DataError(f"{sheet.source}: no column can be used. Is this the census?")
    wanted, measures = given.get("layout"), dict(spec.measures)
    if measures:
        return _wide(sheet, spec, columns, measures)
    for name in filter(None, (*spec.id, spec.time if wanted != "wide" else None)):
        if name not in columns:
            raise DataError(f"{sheet.source} has no column '{name}'. {suggest(name, columns, 'columns')}")
    times = time_candidates(columns, spec)
    if spec.time in columns:
        times = list(filter(None, [as_time(columns[spec.time], spec)]))
    evident = [time for time in times if time.evident or spec.time]
    found = [] if wanted == "wide" else find_histories(columns, evident, spec.id)
    if not found and wanted in (None, "wide") and (measures := paired.yearly_columns(columns, sheet.repeated)):
        return _wide(sheet, spec, columns, measures)
    series = [] if found else paired.longest_series(columns)
    # The year of tagging looks like the census, and joins a few rows up by chance.
    links = found[0].links if found else 0
    if links < _FEW_LINKED * len(sheet.rows) and len(series) < 4:
        others = find_histories(columns, [time for time in times if time not in evident], spec.id)
        found = others if others and others[0].links > 2 * links else found
    if found:
        return _with_histories(columns, _choose_time(found, columns, choices), wanted, choices)
    time, pairs = next(iter(evident), None), _named_sizes(columns)
    if pairs or "size_next" in choices.answers:
        reason = f"the names pair {listing((f'{a} with {b}' for a, b in pairs.items()), 3)}"
        return _transitions(columns, time, spec, paired.named_pairs(columns), reason if pairs else "you chose")
    if found := find_histories(columns, evident, filled=_FEWEST_TAGGED):
        return _with_histories(columns, found[0], wanted, choices)
    if (len(series) < 3 or wanted) and (by_values := paired.pairs_by_values(columns)):
        now, after = by_values[0]
        for first, second in by_values:
            if not {first.name, second.name} & {*pairs, *pairs.values()}:
                pairs[first.name] = second.name
        reason = f"'{after.name}' is much like '{now.name}', and is lacking in just the rows that another column marks"
        # Seeds are much like size too, and lacking in those that did not flower. But nobody has seeds and no size.
        arrivals = (after.zero_as_code.known & ~now.zero_as_code.known).mean() > 0.01
        question = Question("layout", "Is each row an interval?", [Candidate("transitions", reason)], in_place=False)
        choices.choose(question, sure=bool(arrivals))
        return _transitions(columns, time, spec, pairs, reason)
    if wanted == "transitions":
        return _transitions(columns, time, spec, {}, "you chose")
    choices.open.append(question := _layout_question(series))
    return Layout(Choice(None, question=question), columns)


def _layout_question(series: Sequence[Column]) -> Question:
    if len(series) >= 3:
        return Question(
            "layout",
            f"Which columns belong to which census? {listing(x.name for x in series)} look like one measurement at "
            "several censuses, but their headings do not say which. Head each such column with its measure and its "
            "year, as in height_2003, and draft again.",
            in_place=False,
        )
    return Question(
        "layout",
        "How do the rows follow individuals through time? No id recurs from census to census with like sizes, and no "
        "column looks like the next value of another. With a row for each individual and census, draft again with "
        "--set id=COLUMN --set time=COLUMN. With a row for each interval, use --set size=COLUMN --set "
        "size_next=COLUMN. "
        "If growth and survival are in different files, see 'The model file' in the manual.",
        in_place=False,
    )


def _named_sizes(columns: Mapping[str, Column]) -> dict[str, str]:
    """The pairs by name that are measurements. V1 and V2 are no pair, so the values must agree."""
    return {a: b for a, b in paired.named_pairs(columns).items() if paired.are_alike(columns[a], columns[b])}


def _choose_time(found: Sequence[Histories], columns: Mapping[str, Column], choices: Choices) -> Histories:
    """Ages join rows up as well as censuses do. Under the census, those that come later come in small."""
    if found[0].time.evident:
        return found[0]

    def latecomers(histories: Histories) -> float:
        size = max((x for x in columns.values() if x.measures), key=histories.persistence).zero_as_code
        first = histories.span(size.known)[0]
        return correlation(np.where(histories.census == first, size.ranks, np.nan), first > 0).r

    ordered = sorted(found, key=lambda each: round(latecomers(each), 2))
    rivals = [each for each in ordered if 0.01 < latecomers(each) - latecomers(ordered[0]) < 0.2]
    options = [Candidate(x.time.column.name, f"it joins {x.links:,} rows to a next one") for x in (ordered[0], *rivals)]
    chosen = choices.choose(Question("time", "Which column is the census?", options, in_place=False), sure=not rivals)
    return next(each for each in found if each.time.column.name == chosen.value)


def _with_histories(columns: Mapping[str, Column], histories: Histories, wanted: object, choices: Choices) -> Layout:
    linked = paired.linked_pairs(columns, histories)
    earlier = [name for name in linked if paired.looks_back(columns[name], histories)]
    pairs = {a: b for a, b in linked.items() if a not in earlier}
    layout = Layout(Choice(None), columns, histories.time, histories.id, histories, others=earlier)
    sizes = [name for name in pairs if columns[name].measures and histories.persistence(columns[name]).r > 0]
    named = {a: b for a, b in _named_sizes(columns).items() if a not in earlier}
    if wanted == "transitions" or (wanted is None and (sizes or named)):
        reason = f"'{pairs[sizes[0]]}' is the next row's '{sizes[0]}'" if sizes else "columns are paired by name"
        return replace(
            layout,
            kind=Choice("transitions", reason),
            pairs=paired.named_pairs(columns) | pairs if not sizes else pairs,
        )
    reason = (
        f"{' with '.join(repr(x.name) for x in histories.id)} recurs across the values of "
        f"'{histories.time.column.name}' and not within one, which joins {histories.links:,} rows to a next one"
    )
    _ask_about_untagged(histories, choices)
    return replace(layout, kind=Choice("long", reason), others=[*earlier, *pairs.values()])


def _ask_about_untagged(histories: Histories, choices: Choices) -> None:
    tag = histories.id[-1]
    if (blank := tag.labels < 0).mean() > _MANY_UNTAGGED:
        text = (
            f"Who are the {blank.sum():,} rows ({blank.mean():.0%}) with no '{tag.name}'? They cannot be followed. If "
            "a blank means 'as above', or they were tagged later, fill in the ids and draft again."
        )
        omit = Candidate("omit", "leave them out. If they are seedlings, recruits count only from when they are tagged")
        choices.choose(Question("untagged", text, [omit], in_place=False))


def _transitions(
    columns: Mapping[str, Column], time: Time | None, spec: TableSpec, pairs: Mapping[str, str], reason: str
) -> Layout:
    tag = [columns[name] for name in spec.id] or _unique_tag(columns, time)
    return Layout(Choice("transitions", reason), columns, time, tag, pairs=pairs)


def _unique_tag(columns: Mapping[str, Column], time: Time | None = None) -> list[Column]:
    """An id that no link shows, and so only a name: alone or with a plot, it tells all the rows of a census apart."""
    tags = sorted((x for x in columns.values() if x.hint("id") and x.known.all()), key=lambda x: -x.hint("id"))
    plots = [x for x in columns.values() if x.hint("plot") and x.known.all()]
    for parts in ([*plot, tag] for tag in tags[:3] for plot in ([], *([x] for x in plots[:3]))):
        codes = group_codes([*(x.labels for x in parts), *([time.census] if time else [])])
        if codes.max() + 1 == len(codes):
            return parts
    return []


def _wide(sheet: Sheet, spec: TableSpec, columns: Mapping[str, Column], measures: Mapping[str, str]) -> Layout:
    name = spec.time or "year"
    while not spec.time and name in (x.casefold() for x in (*sheet.columns, *measures)):
        name = f"census_{name}"
    long = wide_to_long(sheet, replace(spec, layout="wide", time=name, measures=measures))
    own = parse_columns(long, spec)
    time = as_time(own[name], spec) or Time(own[name], own[name].values, False)
    digits = [x for pattern in measures.values() for x in matching_columns(sheet, pattern, spec.place).values()]
    # Two digits are a year, unless they go in steps that months would.
    if time.when is None and {len(x) for x in digits} == {2} and (np.diff(time.times) % 3).any():
        time = replace(time, when=time.values + full_year(int(time.times[0])) - time.times[0])
    histories = Histories(time, (), np.repeat(np.arange(len(sheet.rows)), len(time.times)), time.census)
    tags = spec.id or [column.name for column in _unique_tag({x: columns[x] for x in columns if x in own})]
    reason = f"the columns {listing(measures.values(), 3)} repeat for {len(time.times)} censuses"
    return Layout(Choice("wide", reason), own, time, [own[x] for x in tags], histories, measures=measures)
