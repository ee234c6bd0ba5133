"""Who reproduced, and how much. Both grow with size, and output is 0 or blank in those that did not."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ipmstats.arrays import Array, level_label
from ipmstats.drafting.choices import NONE, Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column, Mark, as_expression, evaluate
from ipmstats.drafting.evidence import correlation, ranks, share, within
from ipmstats.drafting.histories import steps_vary
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.recruits import Recruits
from ipmstats.drafting.size import Size
from ipmstats.drafting.survival import Survival

_FEWEST, _FEWEST_FOR_FATAL = 5, 10
_NEARLY_ALL = 0.95
_TELLS_GROWTH = 0.8
_MANY_BLANK, _MANY_ZEROS = 0.1, 0.2


@dataclass(frozen=True, eq=False)
class Reproduction:
    """flowering, output: expressions, or None where the census lacks them. flowered, amounts: their values.
    counted: a test for the rows in which blanks can be trusted to mean none, if not all can.
    of_survivors: whether reproduction is recorded only of those that survived the interval.
    """

    flowering: Choice
    output: Choice
    flowered: Array
    amounts: Array
    counted: str | None
    of_survivors: bool
    fatal: bool


def find_reproduction(
    layout: Layout, size: Size, survival: Survival, recruits: Recruits, choices: Choices
) -> Reproduction:
    rows, order = survival.active & size.known, ranks(np.where(survival.active, size.values, np.nan))
    columns = _free_columns(layout, size, survival)
    if survival.spent:
        return _of_the_spent(survival.spent, columns, rows, layout, size, choices)
    marks = [mark for mark in _marks(columns, rows) if _marks_breeders(mark, rows, order, survival, recruits, layout)]
    marks = [mark for mark in marks if mark.says("flowering") or not _tells_growth(mark, size, layout)]
    outputs = [column for column in columns if _is_output(column, rows, order, size, layout)]
    output = _choose_output(outputs, marks, rows, order, layout, choices)
    amounts = _values(output, "output", layout, size)
    flowering = _choose_flowering(marks, output, amounts, rows, layout, choices)
    flowered = _values(flowering, "flowering", layout, size)
    recorded = ~np.isnan(flowered if flowering.value else amounts)
    lived, died = rows & (survival.survived == 1), rows & (survival.survived == 0)
    of_survivors = (
        layout.transitions and died.sum() >= _FEWEST_FOR_FATAL and not recorded[died].any() and recorded[lived].any()
    )
    counted = None
    if output.value and not flowering.value:
        trusted = np.isin(layout.census, layout.census[recorded]) & (lived if of_survivors else rows)
        # Blanks beside zeros were not counted, unless only those that flowered were given a number.
        patchy = trusted & (~recorded - within(layout.census, np.where(trusted, ~recorded, np.nan)) > _MANY_BLANK)
        blanks = bool(patchy.any()) and (
            share(amounts == 0, patchy & recorded) < _MANY_ZEROS
            or correlation(np.where(patchy, order, np.nan), recorded).r > 0.1
        )
        if blanks:
            output, counted = (
                output._replace(value=f"fillna({output.value}, 0)"),
                _censuses_counted(layout, recorded, rows),
            )
            amounts = np.where(trusted, np.nan_to_num(amounts), np.nan)
        if share(amounts == 0, rows & ~np.isnan(amounts)) > _MANY_ZEROS:
            flowering = Choice("> 0", "many have no output" + ", if a blank means none" * blanks)
            flowered = np.where(np.isnan(amounts), np.nan, amounts > 0)
    bred = rows & (flowered == 1) & np.isin(layout.census, layout.census[lived])
    later = (survival.survived == 1) & (~np.isnan(size.next_values) if layout.transitions else True)
    fatal = bool(bred.sum() >= _FEWEST_FOR_FATAL and share(later, bred) < 0.02 and share(later, rows & ~bred) > 0.1)
    return Reproduction(flowering, output, flowered, amounts, counted, bool(of_survivors), fatal)


def _of_the_spent(
    mark: Mark, columns: Sequence[Column], measured: Array, layout: Layout, size: Size, choices: Choices
) -> Reproduction:
    """Those that flower have no size, so their output is a count that they alone have."""
    outputs = [
        x for x in columns if x.measures and share(x.values > 0, mark.rows) > 0.5 > share(x.values > 0, measured)
    ]
    output = _choose_output(outputs, [mark], mark.rows, None, layout, choices)
    flowering = Choice(mark.definite(np.ones(layout.size, dtype=bool)), "they have no size, and are not seen again")
    return Reproduction(flowering, output, mark.rows + 0.0, _values(output, "output", layout, size), None, False, True)


def _tells_growth(mark: Mark, size: Size, layout: Layout) -> bool:
    """Whether it says who grew or who shrank. The large shrink more often."""
    steps, marked = size.next_values - size.values, [np.where(mark.column.known, mark.rows, np.nan)]
    marked += [layout.histories.next(marked[0])] if layout.histories else []
    return any(abs(correlation(x, np.sign(steps)).r) > _TELLS_GROWTH for x in marked)


def _values(choice: Choice, key: str, layout: Layout, size: Size) -> Array:
    if choice.value is None:
        return np.full(layout.size, np.nan)
    return evaluate(choice.value, f"--set {key}", layout.columns, size=size.values)


def _censuses_counted(layout: Layout, recorded: Array, rows: Array) -> str | None:
    if layout.time is None:
        return None
    skipped = np.setdiff1d(layout.time.values[rows & (layout.census >= 0)], layout.time.values[recorded])
    return f"{layout.time.column} not in [{', '.join(map(level_label, skipped))}]" if len(skipped) else None


def _free_columns(layout: Layout, size: Size, survival: Survival) -> list[Column]:
    taken = {column.name for column in (*size.sources, *size.next_sources)} | set(layout.pairs.values())
    fates = {mark.column.name for mark in survival.marks if len(mark.column.levels) <= 2}
    return [x for x in layout.changing if x.name not in taken | fates and (x.hint("output") or not x.hint("damage"))]


def _marks(columns: Sequence[Column], rows: Array) -> Iterator[Mark]:
    """Either side of a yes or no, and each word of a column of stages."""
    for column in columns:
        used = [mark for mark in column.marks if (mark.rows & rows).any()]
        yield from used if len(used) <= (2 if column.numeric else 6) else ()


def _marks_breeders(
    mark: Mark, rows: Array, order: Array, survival: Survival, recruits: Recruits, layout: Layout
) -> bool:
    named, events = mark.says("flowering"), mark.rows & rows
    if events.sum() < (1 if named else _FEWEST) or share(mark.rows, rows) > _NEARLY_ALL:
        return False
    if named:
        return True
    others = rows & ~recruits.rows & (mark.column.known if len(mark.column.levels) > 1 else True)
    fated = others & ~np.isnan(survival.survived)
    by_size = correlation(np.where(others, order, np.nan), mark.rows)
    # A class of size has no smaller individual outside it than inside.
    inside, outside = order[events], order[others & ~mark.rows]
    if not by_size.positive or by_size.r < 0.15 or np.mean((outside > inside.min()) & (outside < inside.max())) < 0.02:
        return False
    if share(mark.rows == (survival.survived == 1), fated) > _NEARLY_ALL:
        return False
    histories = layout.histories
    again = histories.next(np.where(rows, mark.rows, np.nan)) if histories else np.full(layout.size, np.nan)
    return share(again == 1, events & ~np.isnan(again)) < 0.98  # Once adult, always adult.


def _is_output(column: Column, rows: Array, order: Array, size: Size, layout: Layout) -> bool:
    positive = rows & (column.values > 0) if column.numeric else np.zeros(len(rows), dtype=bool)
    if positive.sum() < _FEWEST or column.levels[0] < 0 or len(column.levels) < 3 or column.hint("recruit"):
        return False
    amounts = np.where(rows & np.isin(layout.census, layout.census[positive]), np.nan_to_num(column.values), np.nan)
    by_size = correlation(order, ranks(amounts))
    if column.hint("output"):
        return by_size.r > -0.05
    later = layout.columns.get(layout.pairs.get(column.name, ""))
    after = (
        later.values if later and later.numeric else layout.histories.next(column.values) if layout.histories else None
    )
    if (
        after is not None
        and (~np.isnan(after + column.values)).sum() > _FEWEST
        and not steps_vary(np.where(positive, after - column.values, np.nan), layout.census)
    ):
        return False
    own = np.where(positive, column.ranks, np.nan)
    copy = max(correlation(own, order).r, correlation(own, ranks(size.next_values)).r) > 0.97
    # Those with none must be the smaller, and of those with some the larger must not have less.
    none = correlation(np.where(np.isnan(amounts), np.nan, order), positive)
    return none.positive and none.r > 0.15 and by_size.r > 0.15 and not copy and not correlation(own, order).negative


def _choose_output(
    outputs: Sequence[Column], marks: Sequence[Mark], rows: Array, order: Array | None, layout: Layout, choices: Choices
) -> Choice:
    def worth(column: Column) -> tuple[int, bool, bool, float]:
        """By name; then one within a mark of flowering; a count before a length; and seeds before flowers."""
        positive = rows & (column.values > 0)
        whole = np.mean(column.values[positive] % 1 == 0) > 0.7
        within = any(share(mark.rows, positive) > _NEARLY_ALL for mark in marks)
        return column.hint("output"), within, bool(whole), float(column.values[positive].mean())

    def evidence(column: Column) -> str:
        some = share(column.values > 0, rows)
        name = "; its name suggests output" * bool(column.hint("output"))
        among = "those that flowered" if order is None else "records, mostly of large individuals"
        return f"it is above 0 in {some:.0%} of {among}{name}"

    ordered = sorted(outputs, key=worth, reverse=True)
    options = [*(Candidate(str(x), evidence(x)) for x in ordered[:4]), Candidate(NONE, "no column counts it")]
    # Counts that the same individuals have, such as flowers and fruits, are the same reproduction.
    rivals = [x for x in ordered if worth(x)[:3] == worth(ordered[0])[:3]]
    sure = all(
        max(share(a.values > 0, b.values > 0), share(b.values > 0, a.values > 0)) > _NEARLY_ALL
        for a, b in combinations(rivals, 2)
    )
    # Damage is commoner in the large too. Output has a name, or a mark of flowering, or is greater in the larger.
    if ordered and order is not None and not any(worth(best := ordered[0])[:2]):
        rises = correlation(np.where(best.values > 0, best.ranks, np.nan), order).positive
        options, sure = (options, sure) if rises else ([options[-1], *options[:-1]], False)
    return _choose("output", "Which column counts reproductive output?", options, layout, choices, sure=sure)


def _choose(
    key: str, text: str, options: Sequence[Candidate], layout: Layout, choices: Choices, *, sure: bool
) -> Choice:
    chosen = choices.choose(Question(key, text, options, in_place=False, others=None), sure=sure)
    return chosen._replace(value=None if chosen.value == NONE else as_expression(chosen.value, layout.columns))


def _choose_flowering(
    marks: Sequence[Mark], output: Choice, amounts: Array, rows: Array, layout: Layout, choices: Choices
) -> Choice:
    def candidate(mark: Mark) -> Candidate:
        column = mark.column
        if len(column.levels) == 1:
            text = str(column.filled)
        else:
            text = str(column) if mark.levels == (1,) and set(column.levels) == {0, 1} else str(mark)
        agrees = ", and include all that have any output" * bool(output.value)
        return Candidate(text, f"the {(mark.rows & rows).sum():,} marked so are mostly large{agrees}")

    if output.value:
        marks = [mark for mark in marks if share(mark.rows, rows & (amounts > 0)) > _NEARLY_ALL]
    ordered = sorted(marks, key=lambda x: (not x.says("flowering"), (x.rows & rows).sum()))
    options = [*map(candidate, ordered[:4]), Candidate(NONE, "no column marks them")]
    sure = len(ordered) < 2 or bool(output.value) or ordered[0].says("flowering")
    return _choose("flowering", "Which test marks those that reproduced?", options, layout, choices, sure=sure)
