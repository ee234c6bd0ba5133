"""Reading one section of a model description, with errors that start at the place of the fault."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NoReturn, TypeVar

from ipmstats.errors import ModelError, suggest
from ipmstats.model.expression import Expression

T = TypeVar("T")


class Required:
    """The type of ``REQUIRED``, which is the default of a key that must be given."""


REQUIRED = Required()


class Section:
    """A table of keys at ``place``, such as ``rates.growth``. Keys that are not ``allowed`` are refused.

    Each getter returns its default for a key that is absent, and fails if the default is ``REQUIRED``.
    """

    def __init__(self, place: str, content: object, allowed: Collection[str] | None = None) -> None:
        self.place = place
        if not isinstance(content, Mapping):
            raise ModelError(
                f"{place}: expected a table of keys, such as {{ key = value }}, not {reprlib.repr(content)}."
            )
        self.content: Mapping[str, Any] = {k: v for k, v in content.items() if v is not None}
        for key in self.content:
            if allowed is not None and key not in allowed:
                self.fail(key, f"unknown key. {suggest(key, allowed, 'keys')}")

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def at(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def fail(self, key: str, message: str) -> NoReturn:
        raise ModelError(f"{self.at(key)}: {message}")

    def _default(self, key: str, default: T | Required, wanted: str) -> T:
        if isinstance(default, Required):
            self.fail(key, f"this key is required. Add it, with {wanted}.")
        return default

    def text(self, key: str, default: T | Required = REQUIRED) -> str | T:
        if key not in self:
            return self._default(key, default, "text in quotes")
        value = self.content[key]
        if not isinstance(value, str) or not value:
            self.fail(key, f"expected text in quotes, not {value!r}.")
        return value

    def choice(self, key: str, choices: Collection[str], default: T | Required = REQUIRED) -> str | T:
        if key not in self:
            return self._default(key, default, f"one of {', '.join(choices)}")
        value = self.text(key)
        if value not in choices:
            self.fail(key, f"'{value}' is not known. {suggest(value, choices, 'choices')}")
        return value

    def flag(self, key: str, default: T | Required = REQUIRED) -> bool | T:
        if key not in self:
            return self._default(key, default, "true or false")
        if not isinstance(self.content[key], bool):
            self.fail(key, f"expected true or false, not {self.content[key]!r}.")
        return self.content[key]

    def number(self, key: str, default: T | Required = REQUIRED) -> float | T:
        if key not in self:
            return self._default(key, default, "a number")
        return as_number(self.content[key], self.at(key))

    def integer(self, key: str, default: T | Required = REQUIRED, *, least: int | None = None) -> int | T:
        if key not in self:
            return self._default(key, default, "a whole number")
        return as_integer(self.content[key], self.at(key), least=least)

    def items(self, key: str, default: T | Required = REQUIRED) -> tuple[Any, ...] | T:
        """A list, as a tuple."""
        if key not in self:
            return self._default(key, default, "a list in square brackets")
        value = self.content[key]
        if isinstance(value, str) or not isinstance(value, Sequence):
            self.fail(key, f"expected a list in square brackets, not {value!r}.")
        return tuple(value)

    def names(self, key: str, default: T | Required = REQUIRED) -> tuple[str, ...] | T:
        """One name or a list of them, as a tuple."""
        if key not in self:
            return self._default(key, default, "a name or a list of names")
        values = (self.content[key],) if isinstance(self.content[key], str) else self.items(key)
        if not all(isinstance(value, str) and value for value in values):
            self.fail(key, f"expected a name or a list of names in quotes, not {self.content[key]!r}.")
        if len(set(values)) < len(values):
            self.fail(key, "a name is listed twice. List each once.")
        return values

    def expression(self, key: str, default: T | Required = REQUIRED, *, aggregates: bool = False) -> Expression | T:
        """An expression in quotes, or a plain number."""
        if key not in self:
            return self._default(key, default, "an expression in quotes")
        value = self.content[key]
        text = value if isinstance(value, str) else repr(as_number(value, self.at(key)))
        return Expression.parse(text, self.at(key), aggregates=aggregates)

    def bounds(self, key: str) -> tuple[float, float]:
        """A lower and a higher bound, either of which may be infinite. The key is required."""
        pair = [as_number(bound, self.at(key), infinite=True) for bound in self.items(key)]
        if len(pair) != 2 or pair[0] >= pair[1]:
            self.fail(key, "give a lower and a higher bound, as in [0, inf].")
        return pair[0], pair[1]

    def section(self, key: str, allowed: Collection[str] | None = None) -> Section:
        """The table under a key, which is empty if the key is absent."""
        return Section(self.at(key), self.content.get(key, {}), allowed)


def as_number(value: object, place: str, *, infinite: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.nan
        if math.isfinite(number) or (infinite and not math.isnan(number)):
            return number
    raise ModelError(f"{place}: expected a finite number, not {value!r}.")


def as_integer(value: object, place: str, *, least: int | None = None) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool):
        raise ModelError(f"{place}: expected a whole number, not {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if least is not None and number < least:
        raise ModelError(f"{place}: must be at least {least}, not {number}.")
    return number
