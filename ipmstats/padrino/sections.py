"""The sections of a model, as they are filled in. Expressions stay as trees until the end."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ipmstats.model.dependencies import MAX_TREE, STAGE
from ipmstats.model.expression import Expression, Node
from ipmstats.model.states import next_names
from ipmstats.padrino.r_syntax import Untranslatable, name
from ipmstats.padrino.spelling import spell

Keys = Mapping[str, Any]


def plain_name(word: str, taken: Iterable[str]) -> str:
    """As near to ``word`` as a model's names allow, and not yet taken."""
    word, taken = re.sub(r"^(?=\d|$)|\W", "_", word, flags=re.ASCII), set(taken)
    while word in taken or keyword.iskeyword(word):
        word += "_"
    return word


class Sections:
    """Each name keeps the database's spelling where it can. The same content under the same name is held once.

    labels: the database's ``demographic_parameter`` for each rate and parameter.
    """

    def __init__(self) -> None:
        self.content: dict[str, dict[str, Any]] = {
            section: {} for section in ("states", "covariates", "catastrophes", "parameters", "rates", "totals")
        }
        self.labels: dict[str, str] = {}
        self.cautions: list[str] = []
        self._taken = {STAGE, "mu"}  # In a distribution's other parameters, mu is its own.
        self._held: dict[tuple[str, str, str], str] = {}
        self._constants: dict[str, float] = {}
        self._states: dict[str, frozenset[str]] = {}

    def caution(self, text: str) -> None:
        if text not in self.cautions:
            self.cautions.append(text)

    def reserve(self, word: str) -> str:
        word = plain_name(word, self._taken)
        self._taken.add(word)
        return word

    def add(self, section: str, word: str, content: Any, label: str = "") -> Node:
        key = (section, word, repr(content))
        if key not in self._held:
            self._held[key] = word = self.reserve(word)
            self.content[section][word], self.labels[word] = content, label
            value = self.constant(content["value"]) if section == "rates" and "value" in content else content
            if isinstance(value, float) and not math.isnan(value):
                self._constants[word] = value
            if section == "states":
                self._taken.update(next_names(word))
                self._states |= {each: frozenset([each]) for each in (word, next_names(word)[0])}
            elif section == "rates":
                self._states[word] = frozenset().union(*map(self.states_in, _trees(content))) - {content.get("over")}
        return name(self._held[key])

    def states_in(self, node: Node) -> frozenset[str]:
        """The states, now and on arrival, that an expression rests on."""
        return frozenset().union(*(self._states.get(word, ()) for word in node.names()))

    def definition(self, node: Node) -> Node | None:
        """The expression behind a name, if it is that of a rate with a plain value."""
        return self.content["rates"].get(node.value, {}).get("value") if node.operation == "name" else None

    def constant(self, node: Node) -> float:
        """The value of an expression, or NaN unless it is the same for every individual in every year."""
        if not node.names() <= self._constants.keys():
            return math.nan
        return float(Expression(node, "", "").evaluate(self._constants))

    def used_by(self, trees: Iterable[Node]) -> set[str]:
        used: set[str] = set()
        waiting = list(trees)
        while waiting:
            for word in waiting.pop().names() - used:
                used.add(word)
                waiting += _trees(self.content["rates"].get(word) or self.content["totals"].get(word))
        return used

    def written(self, paths: Mapping[str, Keys]) -> dict[str, Any]:
        """The sections as in a model file, with only what these paths use."""
        used = self.used_by(_trees(paths))
        sections = {
            section: {word: content for word, content in entries.items() if word in used or section == "states"}
            for section, entries in self.content.items()
        }
        return _spelled({**sections, "paths": paths})


def bounded(node: Node) -> Node:
    """Refuse a tree that has grown too large by being written out."""
    if any(count > MAX_TREE for count, _ in enumerate(node.walk())):
        raise Untranslatable(f"written out, the expression has more than {MAX_TREE:,} operations")
    return node


def _trees(content: object) -> list[Node]:
    if isinstance(content, Mapping):
        return [tree for value in content.values() for tree in _trees(value)]
    return [content] if isinstance(content, Node) else []


def _spelled(content: Any) -> Any:
    if isinstance(content, Mapping):
        return {key: _spelled(value) for key, value in content.items()}
    return spell(content) if isinstance(content, Node) else content
