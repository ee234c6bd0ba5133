"""Which newcomers are recruits. One that is already large when first recorded was overlooked, or came from outside."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ipmstats.arrays import Array
from ipmstats.drafting.choices import NONE, Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column, Mark, as_expression, evaluate, united
from ipmstats.drafting.evidence import correlation, ranks, share
from ipmstats.drafting.layout import Layout
from ipmstats.drafting.size import Size
from ipmstats.drafting.survival import Survival

FIRST_SEEN = "recruit"
_FEWEST = 3
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class Recruits:
    """test: picks out the recruits, which are ``rows``. It is NONE where the census has none.
    by_next_size: whether they have only a next size, and so stand in the interval that produced them.
    sizes: each row's size on that reckoning. adults: the newcomers that are not recruits.
    """

    test: Choice
    rows: Array
    by_next_size: bool
    sizes: Array
    adults: int

    @property
    def unmeasured(self) -> bool:
        """Whether they are first measured a census after they are found."""
        return share(np.isnan(self.sizes), self.rows) > _NEARLY_ALL


class _Newcomers(NamedTuple):
    """rows: first records. among: the rows of which it is known whether they are. test: an expression for them."""

    rows: Array
    among: Array
    sizes: Array
    test: str
    evidence: str
    name: str


def find_recruits(layout: Layout, size: Size, survival: Survival, choices: Choices) -> Recruits:
    skipped = {column.name for column in (*size.sources, *size.next_sources)}
    columns = [column for column in layout.changing if column.name not in skipped]
    first_seen, newcomers = _newcomers(layout, size, survival)
    if newcomers is None:
        options, sure = _marked_by_name_or_size(columns, size, survival)
    else:
        options, sure = _among(newcomers, columns, survival, layout)
    if not options and layout.histories and not layout.transitions:
        options, sure = [Candidate(NONE, "nobody new appears after the first census")], True
    elif not sure:
        options.append(Candidate(NONE, "the census has no recruits, so the model is of survival and growth alone"))
    text = "Which test picks out the new recruits, such as age == 1?"
    test = choices.choose(Question("recruit", text, options, in_place=len(options) > 1, others=None), sure=sure)
    test = test._replace(value=as_expression(test.value, layout.columns) if test.value != NONE else NONE)
    if test.value == NONE:
        return Recruits(test, np.zeros(layout.size, dtype=bool), False, size.values, 0)
    values = {"size": size.values, "size_next": size.next_values} | (
        {FIRST_SEEN: first_seen} if layout.histories else {}
    )
    own = {FIRST_SEEN: layout.columns[FIRST_SEEN].values} if FIRST_SEEN in layout.columns else {}
    rows = evaluate(test.value, "--set recruit", layout.columns, **(values | own)) > 0
    by_next_size = layout.transitions and share(size.known, rows, 1) < 0.5
    adults = int((newcomers.rows & ~rows).sum()) if newcomers else 0
    return Recruits(test, rows, by_next_size, size.next_values if by_next_size else size.values, adults)


def _newcomers(layout: Layout, size: Size, survival: Survival) -> tuple[Array, _Newcomers | None]:
    """The column that recruits = "first-seen" would give, and the newcomers if there are some."""
    histories, census, grown = layout.histories, layout.census, ~np.isnan(size.next_values)
    first_seen = np.zeros(layout.size)
    if histories:
        recorded = np.ones(layout.size, dtype=bool) if layout.transitions else survival.active
        first_seen = (histories.span(recorded)[0] == census) + 0.0
    if layout.transitions and (arrived := ~size.known & grown).sum() >= _FEWEST:
        test = "isna(size) and notna(size_next)"
        if survival.dormancy is not None:
            arrived, test = arrived & ~survival.marks[-1].rows, f"{test} and not dormant"
        elif histories and share(first_seen == 0, arrived) > 0.05:
            arrived, test = arrived & (first_seen == 1), f"{test} and fillna({FIRST_SEEN}, 1)"
        if arrived.sum() >= _FEWEST and (not histories or arrived.sum() > 0.2 * (first_seen[census > 0] == 1).sum()):
            evidence = f"{arrived.sum():,} rows have a next size and no size"
            return first_seen, _Newcomers(arrived, grown, size.next_values, test, evidence, "size_next")
    if not histories:
        return first_seen, None
    plot = survival.plot.labels + 1 if survival.plot else np.zeros(layout.size, dtype=int)
    surveyed = np.zeros((plot.max() + 1, census.max() + 2), dtype=bool)
    surveyed[plot[survival.active], census[survival.active]] = True
    among = survival.active & surveyed[plot, census - 1] & (census > 0)
    new = among & (first_seen == 1)
    evidence = f"{new.sum():,} first appear after the first census"
    found = _Newcomers(new, among, size.values, FIRST_SEEN, evidence, "size") if new.sum() >= _FEWEST else None
    return np.where((first_seen == 1) & ~among, np.nan, first_seen), found


def _marks(columns: Sequence[Column]) -> Iterator[Mark]:
    for column in columns:
        yield from column.marks
        if not column.marks and column.whole:  # Ages may be many.
            yield Mark(column, (column.levels[0],), column.values == column.levels[0])
        if len(column.levels) > 1 and column.known.mean() < 0.5:
            yield column.filled


def _as_test(mark: Mark, rows: Array, census: Array) -> str:
    """Blanks mean no, unless they fill whole censuses of a column that otherwise says so: nobody looked then."""
    blank = ~mark.column.known & rows
    skipped = not np.isin(census[blank], census[mark.column.known & rows]).any() and len(mark.column.levels) > 1
    return str(mark) if skipped else mark.definite(rows)


def _among(
    new: _Newcomers, columns: Sequence[Column], survival: Survival, layout: Layout
) -> tuple[list[Candidate], bool]:
    if share(np.isnan(new.sizes), new.rows) > _NEARLY_ALL:
        return [Candidate(new.test, f"{new.evidence}, and they are not measured until the next")], True
    order = ranks(np.where(new.among, new.sizes, np.nan))
    marks = [
        mark
        for mark in _marks(columns)
        if share(mark.rows, new.rows) > 0.02 and (mark.rows & new.rows & ~np.isnan(order)).sum() >= _FEWEST
        if share(new.rows, mark.rows & new.among) > _NEARLY_ALL or mark.says("recruit")
    ]
    typical = {mark: float(np.nanmean(order[mark.rows & new.rows])) for mark in marks}
    least = min((x for mark, x in typical.items() if share(mark.rows, new.rows) > 0.1), default=0.0)
    # A mark of all that are new, whatever their size, is no mark of recruits.
    small = [mark for mark in marks if typical[mark] < min(0.5, least + 0.03)]
    small += [mark for mark in marks if mark.says("recruit") and typical[mark] < 0.5 and mark not in small]
    small = [*united(mark for mark in small if mark.levels), *(mark for mark in small if not mark.levels)]
    if small:
        mark = max(small, key=lambda x: ((x.rows & new.rows).sum(), x.says("recruit")))
        unmarked = new.rows & ~mark.rows
        larger = correlation(np.where(new.rows, order, np.nan), unmarked).r > 0.15
        if share(unmarked, new.rows) < 0.05 or larger:
            test = _as_test(mark, survival.active | new.among, layout.census)
            # It may be a stage that lasts, or be on all that the first census tagged.
            founders = survival.active & ~new.among & (new.name == "size")
            if share(new.rows, mark.rows & new.among) <= _NEARLY_ALL or share(mark.rows, founders) > _NEARLY_ALL:
                test += f" and {new.test}"
            evidence = f"{new.evidence}, of which {(mark.rows & new.rows).sum():,} are marked so, and those are small"
            return [Candidate(test, evidence)], True
    limit = _largest_recruit(new.sizes[new.rows], new.sizes[new.among & ~new.rows])
    if limit is not None:
        adults = int((new.rows & (new.sizes >= limit)).sum())
        evidence = f"{new.evidence}, but the {adults:,} largest form a group of their own, like those already there"
        return [Candidate(f"{new.test} and {new.name} < {limit:.3g}", evidence)], True
    if not np.nanmean(np.append(order[new.rows], 0.5)) < 0.42:
        return [Candidate(new.test, f"{new.evidence}, though they are hardly smaller than the rest")], False
    return [Candidate(new.test, f"{new.evidence}, and they are small")], True


def _largest_recruit(sizes: Array, residents: Array) -> float | None:
    """Where the newcomers' sizes are a normal group of small ones mixed with a sample of the residents, the divide."""
    sizes, residents = sizes[~np.isnan(sizes)], residents[~np.isnan(residents)]
    if min(len(sizes), len(residents)) < 30 or not sizes.std() or not residents.std():
        return None

    def log_density(x: Array, mean: float, sd: float) -> Array:
        return -(((x - mean) / sd) ** 2) / 2 - np.log(sd)

    adult = (sizes > np.median(residents)) * 0.98 + 0.01
    for _ in range(30):
        mean = np.average(sizes, weights=1 - adult)
        sd = max(np.sqrt(np.average((sizes - mean) ** 2, weights=1 - adult)), 0.05 * sizes.std())
        small = np.log1p(-adult.mean()) + log_density(sizes, mean, sd)
        large = np.log(adult.mean() + 1e-12) + log_density(sizes, residents.mean(), residents.std())
        adult = np.clip(expit(large - small), 1e-9, 1 - 1e-9)
    beyond = sizes[(adult > 0.5) & (sizes > mean)]
    gain = np.logaddexp(small, large).sum() - log_density(sizes, sizes.mean(), sizes.std()).sum()
    # The tail of a skewed distribution stops short of the residents' own large sizes.
    as_large = len(beyond) and np.median(beyond) > np.quantile(residents, 0.4)
    mixed = gain > 10 and len(beyond) > 0.02 * len(sizes) and as_large
    return float(max(beyond.min(), mean + 3 * sd)) if mixed else None


def _is_an_amount(mark: Mark) -> bool:
    """A small output is commonest in the small. Of ages or numbered stages, only the least can be of recruits."""
    column = mark.column
    graded = column.numeric and len(column.levels) > 2 and tuple(mark.levels) != (column.levels[0],)
    return graded or bool(column.hint("output") or column.hint("flowering"))


def _marked_by_name_or_size(columns: Sequence[Column], size: Size, survival: Survival) -> tuple[list[Candidate], bool]:
    """With no first records to go by, a mark of the small is only a candidate unless its name agrees."""
    order, taken = ranks(size.values), {mark.column.name for mark in survival.marks}
    marks = [
        mark
        for mark in _marks([column for column in columns if column.name not in taken])
        if mark.says("recruit") or not _is_an_amount(mark)
        if _FEWEST <= (mark.rows & size.known).sum() < 0.7 * size.known.sum()
        if np.nanmean(order[mark.rows]) < (0.5 if mark.says("recruit") else 0.3)
    ]
    marks.sort(key=lambda mark: (not mark.says("recruit"), np.nanmean(order[mark.rows])))
    named = [mark for mark in marks if mark.says("recruit")]
    marks = [*united(named), *marks[len(named) :]][:3]
    options = [Candidate(x.definite(size.known), f"these {x.rows.sum():,} are among the smallest") for x in marks]
    return options, len(named) == 1
