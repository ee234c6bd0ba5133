"""R's expressions as trees. They are parsed, and never run.

Operators take the names that they have in our own expressions. A ``call`` has the function's name as its value, and an
argument that is ``named`` has that name.
"""

from __future__ import annotations

import re

from ipmstats.model.expression import MAX_DEPTH, MAX_LENGTH, Node

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    |(?:[A-Za-z]+::)?(?P<name>(?:[^\W\d]|\.)[\w.]*)|`(?P<quoted>[^`]+)`
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<symbol>%[^%]*%|<-|[=!<>]=|\*\*|&&|\|\||\S))""",
    re.VERBOSE | re.ASCII,
)
_NOT, _SIGN = 3, 9
# Each infix operator, with how tightly it binds and our name for it.
_INFIX = {
    "|": (1, "or"), "||": (1, "or"), "&": (2, "and"), "&&": (2, "and"),
    **{symbol: (4, symbol) for symbol in ("==", "!=", "<", "<=", ">", ">=")},
    "+": (5, "+"), "-": (5, "-"), "*": (6, "*"), "/": (6, "/"),
    "%%": (7, "%"), "%/%": (7, "//"), "%in%": (7, "in"), ":": (8, ":"), "^": (10, "**"), "**": (10, "**"),
}  # fmt: skip
# The minus signs and quotation marks that come with text copied from a paper.
TYPESET = str.maketrans("\u2212\u2013\u2018\u2019\u201c\u201d", "--''\"\"")
_CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": float("inf")}


class Untranslatable(Exception):
    """What stands in the way, in words. Whoever knows the row adds its place."""


def number(value: float) -> Node:
    return Node("number", value=float(value))


def name(word: str) -> Node:
    return Node("name", value=word)


def parse(text: str) -> Node:
    return _Parser(text).whole()


def split_assignment(text: str) -> tuple[str, str]:
    """The two sides of ``name = expression``. The name is empty where there is none."""
    match = re.match(r"\s*`?([^\s=<>!(`]+)`?\s*(?:=(?!=)|<-)(.*)", text, re.DOTALL)
    return (match[1], match[2]) if match else ("", text)


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise Untranslatable(f"the expression is longer than {MAX_LENGTH:,} characters")
        found = _TOKEN.finditer(" ".join(text.translate(TYPESET).split()))
        self.tokens = [*((str(match.lastgroup), match[str(match.lastgroup)]) for match in found), ("end", "")]
        self.at = 0

    def whole(self) -> Node:
        node = self._expression(0, 0)
        if self.tokens[self.at][0] != "end":
            raise self._unexpected()
        return node

    def _unexpected(self) -> Untranslatable:
        kind, word = self.tokens[self.at]
        return Untranslatable("the expression ends too soon" if kind == "end" else f"'{word}' is not understood here")

    def _take(self, word: str, kind: str = "symbol") -> bool:
        found = self.tokens[self.at] == (kind, word)
        self.at += found
        return found

    def _require(self, word: str, kind: str = "symbol") -> None:
        if not self._take(word, kind):
            raise self._unexpected()

    def _expression(self, tighter_than: int, depth: int) -> Node:
        node = self._operand(depth + 1)
        while self.tokens[self.at][0] == "symbol":
            strength, operation = _INFIX.get(self.tokens[self.at][1], (0, ""))
            if strength <= tighter_than:
                break
            self.at, depth = self.at + 1, depth + 1
            node = Node(operation, (node, self._expression(strength - (operation == "**"), depth)))
        return node

    def _operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise Untranslatable(f"the expression is more than {MAX_DEPTH} operations deep")
        if self._take("-"):
            return Node("negative", (self._expression(_SIGN, depth),))
        if self._take("+"):
            return self._expression(_SIGN, depth)
        if self._take("!"):
            return Node("not", (self._expression(_NOT, depth),))
        if self._take("if", "name"):
            test, yes = self._primary(depth), self._expression(0, depth)
            self._require("else", "name")
            return Node("call", (test, yes, self._expression(0, depth)), "ifelse")
        node = self._primary(depth)
        return Node("[", (node, *self._arguments("]", depth))) if self._take("[") else node

    def _primary(self, depth: int) -> Node:
        for opening, closing in ("()", "{}"):
            if self._take(opening):
                node = self._expression(0, depth)
                self._require(closing)
                return node
        kind, word = self.tokens[self.at]
        if kind in ("symbol", "end"):
            raise self._unexpected()
        self.at += 1
        if kind == "text":
            return Node("text", value=word[1:-1])
        if kind == "number" or word in _CONSTANTS:
            return number(_CONSTANTS[word] if word in _CONSTANTS else float(word))
        return Node("call", self._arguments(")", depth), word) if self._take("(") else name(word)

    def _arguments(self, closing: str, depth: int) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while not self._take(closing):
            if arguments:
                self._require(",")
            kind, word = self.tokens[self.at]
            if kind == "name" and self.tokens[self.at + 1] == ("symbol", "="):
                self.at += 2
                arguments.append(Node("named", (self._expression(0, depth),), word))
            else:
                arguments.append(self._expression(0, depth))
        return tuple(arguments)
