"""Regression formulas: patsy's syntax with lme4's random terms and mgcv's smooths, parsed and never run."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

from ipmstats.errors import LimitError, ModelError
from ipmstats.model.expression import MAX_LENGTH, Expression
from ipmstats.model.factors import QUOTED, Factor, closing_bracket, parse_factor, split_outside_brackets
from ipmstats.model.r_spellings import translate_terms
from ipmstats.model.smooths import SMOOTH_CALL, GroupEffect, is_smooth, parse_smooth

MAX_TERMS = 500
MAX_BRACKETS = 30

# A product of factors. The intercept is the empty product.
Term: TypeAlias = tuple[Factor, ...]


def term_label(term: Term) -> str:
    return _term_text(term).replace("`", "") or "Intercept"


def _term_text(term: Term) -> str:
    return term[0].smooth if is_smooth(term) else ":".join(factor.text for factor in term)


@dataclass(frozen=True)
class RandomTerm:
    """Correlated effects of ``terms``, one set for each combination of the grouping ``columns``.

    ``smooth`` is its text, if it was written as mgcv's ``s(group, bs="re")``.
    """

    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    smooth: str = field(default="", compare=False)

    @property
    def group(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        group = ":".join(name if name.isidentifier() else f"`{name}`" for name in self.columns)
        return f"({Formula(self.terms)} | {group})"


@dataclass(frozen=True)
class Formula:
    """The right side of a formula."""

    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    @property
    def factors(self) -> tuple[Factor, ...]:
        terms = [*self.terms, *(term for random in self.random for term in random.terms)]
        return tuple(dict.fromkeys([*(factor for term in terms for factor in term), *self.offsets]))

    @property
    def names(self) -> frozenset[str]:
        """The variables of its terms, slopes and offsets; not the groups."""
        return frozenset(name for factor in self.factors for name in factor.expression.names)

    def __str__(self) -> str:
        parts = [_term_text(term) for term in self.terms if term]
        start = ["0"] if () not in self.terms else [] if parts else ["1"]
        return " + ".join([*start, *parts, *(offset.text for offset in self.offsets), *map(str, self.random)])


def split_formula(text: str, place: str) -> tuple[str, str]:
    """The text on each side of the tilde."""
    if len(text) > MAX_LENGTH:
        raise LimitError(f"{place}: longer than {MAX_LENGTH:,} characters. Derive columns for its parts.")
    sides = split_outside_brackets(text, "~")
    if len(sides) == 1 and re.match(r"\s*list\s*\(", text):
        raise ModelError(
            f'{place}: in "{text.strip()}", each parameter has a key of its own. Keep the first formula here, and give '
            'the next as sigma = "~ s(size)".'
        )
    if len(sides) != 2 or not sides[1].strip():
        raise ModelError(
            f'{place}: in "{text.strip()}", there must be one ~ with terms after it, and the brackets must '
            'match, as in "survived ~ size" or, for a parameter such as sigma, "~ size".'
        )
    return sides[0].strip(), sides[1].strip()


def parse_terms(text: str, place: str) -> Formula:
    """The right side alone."""
    return _Parser(split_formula(text, place)[1], text, place).parse()


def parse_formula(text: str, place: str) -> tuple[Expression | None, Formula]:
    """The left side, if there is one, and the right."""
    left, right = split_formula(text, place)
    return Expression.parse(left, place) if left else None, _Parser(right, text, place).parse()


@dataclass(frozen=True)
class _TermSet:
    """A part of a formula. ``intercept`` is None where the part says nothing of it."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None
    extras: tuple[Factor | RandomTerm, ...] = ()

    def with_intercept(self) -> tuple[Term, ...]:
        return self.terms if self.intercept is False else ((), *self.terms)


_SYMBOL = re.compile(r"\*\*|\|\||[-+*/:|()^]")
_WORD = re.compile(r"`[^`]+`|[\w.]+")


class _Parser:
    """Recursive descent. From the loosest to the tightest: ``|``, then ``+ -``, ``* /``, ``:`` and ``**``."""

    def __init__(self, source: str, text: str, place: str) -> None:
        self.text, self.place, self.depth = text, place, 0
        self.tokens = ["", *reversed(list(self._tokens(translate_terms(source, self.fail))))]

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f'{self.place}: in "{self.text.strip()}", {problem}.')

    def _tokens(self, source: str) -> Iterator[str]:
        while source := source.strip():
            if match := _SYMBOL.match(source):
                end = match.end()
            elif match := _WORD.match(source):
                end = match.end()
                if source[end:].lstrip().startswith("("):
                    end = closing_bracket(source, end) or self.fail("a bracket is not closed")
            else:
                found = quoted[0] if (quoted := QUOTED.match(source)) else source[0]
                self.fail(f"{found!r} cannot stand among the terms. Put arithmetic and comparisons in I(...)")
            yield source[:end]
            source = source[end:]

    def _take(self, *symbols: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in symbols else None

    def parse(self) -> Formula:
        whole = self._sum()
        if self.tokens[-1] in ("|", "||"):
            self.fail("a random term needs brackets of its own, as in size + (1 | year)")
        if self.tokens[-1]:
            self.fail(f"'{self.tokens[-1]}' is out of place. Join terms with +, and check the brackets")
        random = tuple(extra for extra in whole.extras if isinstance(extra, RandomTerm))
        offsets = tuple(extra for extra in whole.extras if isinstance(extra, Factor))
        effects = [(frozenset(r.columns), frozenset(term)) for r in random for term in r.terms]
        if len(set(effects)) < len(effects):
            self.fail("a random effect appears twice. A slope alone is written (0 + size | year)")
        # One spelling for a:b and b:a.
        spellings = {frozenset(r.columns): r.columns for r in reversed(random)}
        random = tuple(RandomTerm(r.terms, spellings[frozenset(r.columns)], r.smooth) for r in random)
        return Formula(whole.with_intercept(), offsets, random)

    def _sum(self) -> _TermSet:
        total, sign = _TermSet(), self._take("+", "-") or "+"
        while True:
            part = self._product()
            if sign == "+":
                intercept = total.intercept if part.intercept is None else part.intercept
                extras = tuple(dict.fromkeys(total.extras + part.extras))
                total = _TermSet(self._distinct(total.terms + part.terms), intercept, extras)
            else:
                if part.extras:
                    self.fail("a random term or an offset cannot be subtracted. Write offset(-x) for the latter")
                gone = set(map(frozenset, part.terms))
                intercept = total.intercept if part.intercept is None else not part.intercept
                total = _TermSet(tuple(t for t in total.terms if frozenset(t) not in gone), intercept, total.extras)
            if not (sign := self._take("+", "-") or ""):
                return total
            if sign == "+" and self._take("-"):
                sign = "-"

    def _product(self) -> _TermSet:
        left = self._interaction()
        while symbol := self._take("*", "/"):
            a, b = self._fixed_terms(left), self._fixed_terms(self._interaction())
            if symbol == "*":
                left = _TermSet(self._distinct(a + b + self._interactions(a, b)))
            else:
                left = _TermSet(self._distinct(a + self._interactions((sum(a, ()),), b)))
        return left

    def _interaction(self) -> _TermSet:
        left = self._power()
        while self._take(":"):
            left = _TermSet(self._interactions(self._fixed_terms(left), self._fixed_terms(self._power())))
        return left

    def _power(self) -> _TermSet:
        base = self._atom()
        if not (symbol := self._take("**", "^")):
            return base
        terms, power = self._fixed_terms(base), self.tokens[-1]
        if len(terms) == 1:
            name = _term_text(terms[0])
            self.fail(f"{name}{symbol}{power} is not a power in a formula. Write I({name}**{power})")
        if not re.fullmatch(r"[1-9][0-9]?", power):
            self.fail("write (a + b + c)**2 for all interactions of two terms, and I(size**2) for a square")
        result = terms
        for _ in range(min(int(self.tokens.pop()), len(terms)) - 1):
            result = self._distinct(result + self._interactions(terms, result))
        return _TermSet(result)

    def _atom(self) -> _TermSet:
        if self._take("("):
            self.depth += 1
            if self.depth > MAX_BRACKETS:
                raise LimitError(f"{self.place}: more than {MAX_BRACKETS} brackets deep. Write it more simply.")
            inner = self._sum()
            if bar := self._take("|", "||"):
                inner = self._random(inner, self._sum(), correlated=bar == "|")
            self.depth -= 1
            return inner if self._take(")") else self.fail("a bracket is not closed, or a + is missing")
        if not _WORD.match(self.tokens[-1]):
            self.fail(f"a term is missing {f'before {self.tokens[-1]!r}' if self.tokens[-1] else 'at the end'}")
        token = self.tokens.pop()
        if token in ("0", "1"):
            return _TermSet(intercept=token == "1")
        if SMOOTH_CALL.fullmatch(token):
            if not isinstance(smooth := parse_smooth(token, self.place), GroupEffect):
                return _TermSet((smooth,))
            return _TermSet(extras=(RandomTerm(((smooth.by,) if smooth.by else (),), (smooth.column,), token),))
        factor = parse_factor(token, self.place)
        return _TermSet(extras=(factor,)) if factor.kind == "offset" else _TermSet(((factor,),))

    def _random(self, effects: _TermSet, groups: _TermSet, *, correlated: bool) -> _TermSet:
        terms = effects.with_intercept()
        if effects.extras or not terms or any(map(is_smooth, terms)):
            self.fail("the left of | must be 1 or slopes, as in (1 | year) or (size | year)")
        factors = [factor for term in groups.terms for factor in term]
        if (
            groups != _TermSet(groups.terms)
            or not factors
            or any(f.kind not in ("value", "C") or not f.column for f in factors)
        ):
            self.fail("the right of | must be columns, as in (1 | year), (1 | plot/id) or (1 | plot:year)")
        blocks = [terms] if correlated else [(term,) for term in terms]
        columns = [tuple(str(factor.column) for factor in term) for term in groups.terms]
        return _TermSet(extras=tuple(RandomTerm(block, group) for group in columns for block in blocks))

    def _fixed_terms(self, part: _TermSet) -> tuple[Term, ...]:
        if part != _TermSet(part.terms) or not part.terms:
            self.fail("0, 1, offsets and random terms can only be added. Put arithmetic in I(...)")
        if any(map(is_smooth, part.terms)):
            self.fail(
                "a smooth can only be added. Write site + s(size, by=site) for a curve at each site, or te(size, age)"
            )
        return part.terms

    def _interactions(self, left: tuple[Term, ...], right: tuple[Term, ...]) -> tuple[Term, ...]:
        return self._distinct(tuple(tuple(dict.fromkeys(a + b)) for a, b in itertools.product(left, right)))

    def _distinct(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        first: dict[frozenset[Factor], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
            if len(first) > MAX_TERMS:
                raise LimitError(f"{self.place}: more than {MAX_TERMS} terms. Ask for fewer interactions.")
        return tuple(first.values())
