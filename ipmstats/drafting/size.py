"""Which measurement is size, and on what scale."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipmstats.arrays import Array
from ipmstats.drafting.choices import Candidate, Choice, Choices, Question
from ipmstats.drafting.columns import Column, as_expression, evaluate
from ipmstats.drafting.evidence import correlation, ranks, within
from ipmstats.drafting.histories import LEAST_PERSISTENCE, steps_vary
from ipmstats.drafting.layout import Layout
from ipmstats.model.expression import Expression

_COPY, _RELATED, _ADDS = 0.995, 0.3, 0.08  # Correlations of ranks.
_NAMED_SIZE = 8  # The hint of a column that is called just that.
_SKEWED = 1.0
_WORDS = re.compile(r"(`[^`]*`|\w+)")


@dataclass(frozen=True, eq=False)
class Size:
    """now, after: the expressions for this census and, in a table of transitions, for the next.
    sources, next_sources: the columns that they use, in which 0 is a code.
    values, next_values: each row's size at this census and the next.
    """

    now: Choice
    after: Choice
    sources: Sequence[Column]
    next_sources: Sequence[Column]
    values: Array
    next_values: Array

    @property
    def known(self) -> Array:
        return ~np.isnan(self.values)


@dataclass(frozen=True, eq=False)
class _Measurement:
    """A column, or the product of several, at this census and the next."""

    parts: tuple[Column, ...]
    now: Array
    after: Array
    census: Array

    @property
    def persistence(self) -> float:
        return correlation(within(self.census, ranks(self.now)), within(self.census, ranks(self.after))).r

    def times(self, other: _Measurement) -> _Measurement:
        return _Measurement((*self.parts, *other.parts), self.now * other.now, self.after * other.after, self.census)


def find_size(layout: Layout, choices: Choices) -> Size | None:
    leading = _leading(layout, _measurements(layout))
    options = list(leading)
    if len(leading) > 1 and all(np.nanmin(x.now) > 0 for x in leading[:2]):
        product = leading[0].times(leading[1])
        if _correlation(*leading[:2]) > _RELATED or product.persistence > max(x.persistence for x in leading[:2]):
            options = sorted([product, *leading], key=lambda x: -x.persistence)
    candidates = [_candidate(layout, option) for option in options]
    text = "Which measurement is size?"
    text += " Several say something of their own about next year's." if leading else " None persists from year to year."
    for column in layout.changing if not leading else ():
        if not column.numeric and len(column.levels) > 10 and all(x[0].isdigit() for x in column.levels):
            text += (
                f" '{column.name}' has text beside its numbers, as in '{column.levels[0]}': if it is size, remove that."
            )
    sure = len(leading) == 1 and (leading[0].persistence > LEAST_PERSISTENCE or leading[0].parts[0].hint("size") > 0)
    now = choices.choose(Question("size", text, candidates), sure=sure)
    if now.value is None:
        return None
    now = now._replace(value=as_expression(now.value, layout.columns))
    sources, values = _evaluated(now.value, "size", layout)
    if not layout.transitions:
        assert layout.histories is not None
        return Size(now, Choice(None), sources, (), values, layout.histories.next(values))
    if all(x.name in layout.pairs for x in sources) and "size_next" not in choices.answers:
        after = now._replace(value=_at_next(now.value, layout))
    else:
        after = choices.choose(
            Question("size_next", "Which column has the size at the next census, on the same scale?")
        )
        if after.value is None:
            return None
        after = after._replace(value=as_expression(after.value, layout.columns))
    next_sources, next_values = _evaluated(after.value, "size_next", layout)
    return Size(now, after, sources, next_sources, values, next_values)


def _evaluated(text: str, key: str, layout: Layout) -> tuple[list[Column], Array]:
    names = Expression.parse(text, f"--set {key}").names
    sources = [column.zero_as_code for column in layout.columns.values() if column.name in names]
    if len(sources) > 1 and "+" in text:  # In a sum, a part may well be 0.
        sources = [layout.columns[column.name] for column in sources]
    return sources, evaluate(text, f"--set {key}", {**layout.columns, **{x.name: x for x in sources}})


def _at_next(text: str, layout: Layout) -> str:
    spelled = {str(layout.columns[now]): str(layout.columns[after]) for now, after in layout.pairs.items()}
    return "".join(spelled.get(word, word) for word in _WORDS.split(text))


def _measurements(layout: Layout) -> list[_Measurement]:
    """Those that change by different steps, and that nearly all individuals have: output is 0 or blank in many."""
    found = []
    for column in layout.changing:
        if (
            not column.measures
            or column.hint("output") > column.hint("size")
            or (layout.transitions and column.name not in layout.pairs)
        ):
            continue
        now = column.zero_as_code
        if layout.transitions:
            later = layout.columns[layout.pairs[column.name]]
            after = later.zero_as_code.values if later.numeric else np.full(layout.size, np.nan)
        else:
            assert layout.histories is not None
            after = layout.histories.next(now.values)
        each = _Measurement((now,), now.values, after, layout.census)
        if steps_vary(after - now.values, layout.census) and (
            each.persistence > LEAST_PERSISTENCE / 2 or column.hint("size")
        ):
            found.append(each)
    found = [each for each in found if each.persistence > LEAST_PERSISTENCE / 2] or found
    most = max((each.parts[0].known.sum() for each in found), default=0)
    return [each for each in found if each.parts[0].known.sum() > 0.7 * most]


def _correlation(a: _Measurement, b: _Measurement) -> float:
    return correlation(ranks(a.now), ranks(b.now)).r


def _signs(layout: Layout, each: _Measurement) -> list[str]:
    """What marks a size off from other things that persist, such as the light at a spot."""
    size, signs = within(layout.census, ranks(each.now)), []
    followed = layout.census < layout.census.max() + layout.transitions
    if correlation(np.where(followed, size, np.nan), ~np.isnan(each.after)).positive:
        signs.append("the larger are more often found again")
    arrived = np.isnan(each.now) & ~np.isnan(each.after)
    later = np.where(layout.census > 0, size, np.nan)
    new = layout.histories and correlation(later, layout.histories.span(~np.isnan(size))[0] == layout.census).negative
    if new or (layout.transitions and correlation(ranks(each.after), arrived).negative):
        signs.append("newcomers are small")
    return signs


def _leading(layout: Layout, measurements: Sequence[_Measurement]) -> list[_Measurement]:
    """The likeliest size, and then each other measurement that is more than a copy or a rough gauge of it."""
    distinct: list[_Measurement] = []
    for each in sorted(measurements, key=lambda x: (x.parts[0].hint("size") < _NAMED_SIZE, -len(x.parts[0].levels))):
        distinct += [each] if all(abs(_correlation(each, other)) < _COPY for other in distinct) else []
    if not distinct:
        return []
    signs = {each: len(_signs(layout, each)) + (each.parts[0].hint("size") > 0) for each in distinct}
    lead = max(distinct, key=lambda x: (x.parts[0].hint("size") == _NAMED_SIZE, signs[x] > 0, x.persistence))
    if lead.parts[0].hint("size") == _NAMED_SIZE:
        return [lead]

    def is_rival(other: _Measurement) -> bool:
        if _correlation(lead, other) < _RELATED:
            return signs[other] > 0 or not signs[lead]
        adds = correlation(ranks(other.now), ranks(lead.after), given=ranks(lead.now))
        return adds.positive and adds.r > _ADDS

    return [lead, *sorted((x for x in distinct if x is not lead and is_rival(x)), key=lambda x: -x.persistence)][:4]


def _candidate(layout: Layout, each: _Measurement) -> Candidate:
    text = " * ".join(map(str, each.parts))
    evidence = [
        f"it has a rank correlation of {each.persistence:.2f} with itself a census later",
        *_signs(layout, each),
    ]
    if reason := _why_logged(each):
        text = f"log({text})"
        evidence.append(reason)
    if layout.transitions:
        evidence.append(f"size_next is then {_at_next(text, layout)}")
    return Candidate(text, "; ".join(evidence))


def _why_logged(each: _Measurement) -> str | None:
    both = ~np.isnan(each.now + each.after)
    if np.nanmin(np.append(each.now, each.after)) <= 0 or both.sum() < 5:
        return None
    if (skew := pd.Series(each.now).skew()) > _SKEWED:
        return f"it is logged because it is skewed ({skew:.1f})"

    def misfit(now: Array, after: Array) -> float:
        return float(np.log(np.var(after) * (1 - correlation(now, after).r ** 2) + 1e-300)) / 2

    now, after = each.now[both], each.after[both]
    gain = misfit(now, after) - misfit(np.log(now), np.log(after)) - np.log(after).mean()
    return "it is logged because growth fits better so" if skew > _SKEWED / 3 and gain * both.sum() > 2 else None
