"""The expression language. Text is parsed to a tree of allowed operations; Python never runs it."""

from __future__ import annotations

import ast
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import LimitError, ModelError, listing, suggest
from ipmstats.model.operations import AGGREGATES, APPLY, FUNCTIONS, SCALING, TAKES_TEXT, Operand, TextMisused, is_text
from ipmstats.model.r_spellings import translate_expression

MAX_LENGTH = 10_000
PREDICTED = "`predicted "  # With a rate's name after it, the column that predicted(RATE) stands for.
MAX_DEPTH = 150


class Node(NamedTuple):
    """An operation on ``arguments``, or a leaf: ``name``, ``number`` or ``text``, with its ``value``."""

    operation: str
    arguments: tuple[Node, ...] = ()
    value: Any = None

    def walk(self) -> Iterator[Node]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def names(self) -> frozenset[str]:
        return frozenset(node.value for node in self.walk() if node.operation == "name")

    def rewrite(self, rule: Callable[[Node], Node | None]) -> Node:
        """The tree with each outermost node for which ``rule`` gives another replaced by that."""
        return rule(self) or self._replace(arguments=tuple(a.rewrite(rule) for a in self.arguments))


@dataclass(frozen=True)
class Expression:
    """A checked expression. ``place`` is where it stands in the model, for messages."""

    tree: Node
    text: str = field(compare=False)
    place: str = field(compare=False)

    @classmethod
    def parse(
        cls, text: str, place: str, *, aggregates: bool = False, predictions: bool = False, scaling: bool = False
    ) -> Expression:
        """``aggregates`` allows sum() and mean(), ``predictions`` predicted(RATE), and ``scaling`` scale()."""
        return cls(_Parser(text, place, aggregates, predictions, scaling).parse(), text.strip(), place)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return self.tree.names()

    def with_tree(self, tree: Node) -> Expression:
        """A part or a rewriting of this expression, which reports faults as the whole would."""
        return Expression(tree, self.text, self.place)

    def substitute(self, definitions: Mapping[str, Node]) -> Expression:
        """This expression with names replaced by their definitions."""
        return self.with_tree(
            self.tree.rewrite(lambda node: definitions.get(node.value) if node.operation == "name" else None)
        )

    def conjuncts(self) -> list[Expression]:
        """The parts of a condition that must all hold."""
        if self.tree.operation != "and":
            return [self]
        return [part for node in self.tree.arguments for part in self.with_tree(node).conjuncts()]

    def split_aggregates(self) -> tuple[Expression, dict[str, tuple[str, Expression]]]:
        """The expression with a new name for each ``sum`` or ``mean``, and each name's kind and argument."""
        found: dict[str, tuple[str, Expression]] = {}

        def lift(node: Node) -> Node | None:
            if node.operation not in (*AGGREGATES, *SCALING):
                return None
            name = f"`{len(found)}"  # No column can have a backtick in its name.
            found[name] = (node.operation, self.with_tree(node.arguments[0]))
            return Node("name", value=name)

        return self.with_tree(self.tree.rewrite(lift)), found

    def evaluate(self, values: Mapping[str, object]) -> Array:
        """The value, element by element. Results that are not finite are the caller's to deal with."""
        with np.errstate(all="ignore"):
            result = self._evaluate(self.tree, values)
        return np.asarray(result, dtype=object if is_text(result) else float)

    def _evaluate(self, node: Node, values: Mapping[str, object]) -> Operand:
        operation, arguments, value = node
        if operation == "name":
            try:
                return _as_operand(values[value])
            except KeyError:
                raise ModelError(f"{self.place}: '{value}' is not known. {suggest(value, values)}") from None
        if not arguments:
            return value
        operands = [self._evaluate(argument, values) for argument in arguments]
        try:
            if operation not in TAKES_TEXT and any(map(is_text, operands)):
                raise TextMisused
            return APPLY[operation](*operands)
        except TextMisused:
            culprits = [a for a, x in zip(arguments, operands, strict=True) if is_text(x)]
            what = listing(sorted({n for a in culprits for n in a.names()} or {repr(culprits[0].value)}))
            raise ModelError(
                f"""{self.place}: in "{self.text}", {what} is text, and '{operation}' treats it as a number or """
                "combines it with one. Compare text only with text in quotes, as in status == 'alive'."
            ) from None

    def __str__(self) -> str:
        return self.text


def _as_operand(value: object) -> Operand:
    if isinstance(value, (float, str)) or (type(value) is np.ndarray and value.dtype.char in "dO"):
        return value
    array = np.asarray(value)
    return array.astype(object if array.dtype.kind in "OU" else float)


_SYMBOLS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.And: "and", ast.Or: "or",
}  # fmt: skip
_REMEDIES: dict[type, str] = {
    ast.Invert: "write 'not' in place of '~'",
    ast.Attribute: "a dot can only be part of a name, as in fec.seed",
    ast.IfExp: "write where(condition, a, b) in place of 'if'",
}
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(#)""")


class _Parser:
    def __init__(self, text: str, place: str, aggregates: bool, predictions: bool, scaling: bool) -> None:
        self.predictions, self.scaling = predictions, scaling
        self.text, self.place, self.aggregates = text, place, aggregates
        self.quoted: dict[str, str] = {}
        self.source = ""

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f'{self.place}: in "{self.text.strip()}", {problem.rstrip(".")}.')

    def parse(self) -> Node:
        if len(self.text) > MAX_LENGTH:
            raise LimitError(f"{self.place}: longer than {MAX_LENGTH:,} characters. Split it into rates.")
        ours = translate_expression(self.text, self.fail)
        self.source = re.sub(r"[\r\n]", " ", _QUOTED.sub(self._unquote, ours)).strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            self.fail(
                "the syntax is not valid. Check the brackets and quotes, compare with ==, "
                "and put awkward column names in backticks"
            )
        return self._convert(tree.body, 0, self.aggregates)

    def _unquote(self, match: re.Match[str]) -> str:
        if match[2]:
            self.fail("'#' is not allowed. Put a name that has one in backticks")
        if match[1] is None:
            return match[0]
        stand_in = f"q{len(self.quoted)}_"
        while stand_in in self.text:
            stand_in += "_"
        self.quoted[stand_in] = match[1]
        return f" {stand_in} "

    def _convert(self, node: ast.AST, depth: int, aggregates: bool) -> Node:
        if depth > MAX_DEPTH:
            raise LimitError(f"{self.place}: more than {MAX_DEPTH} operations deep. Split it into rates.")
        inner = functools.partial(self._convert, depth=depth + 1, aggregates=aggregates)
        match node:
            case ast.Name(id=name):
                # Python normalises identifiers (µ becomes μ), but a column keeps its own spelling.
                spelled = name if self.source.isascii() else ast.get_source_segment(self.source, node)
                return Node("name", value=self.quoted.get(name, spelled))
            case ast.Constant(value=str(text)):
                return Node("text", value=text)
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Node("number", value=float(number))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=ast.USub() | ast.Not() as sign, operand=operand):
                return Node("not" if isinstance(sign, ast.Not) else "negative", (inner(operand),))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                return Node(_SYMBOLS[type(op)], (inner(left), inner(right)))
            case ast.BoolOp(op=logic, values=values):
                return _balanced_tree(_SYMBOLS[type(logic)], [inner(value) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rights):
                links = zip([left, *rights], ops, rights, strict=False)
                return _balanced_tree("and", [self._comparison(*link, inner) for link in links])
            case ast.Call(func=ast.Name(id="predicted"), args=arguments, keywords=[]):
                if not self.predictions:
                    self.fail("predicted() is allowed only in the columns of a table of totals, which has 'from'")
                if len(arguments) != 1 or (rate := inner(arguments[0])).operation != "name":
                    self.fail("predicted() takes the name of one fitted rate")
                return Node("name", value=PREDICTED + rate.value)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                self._check_call(self.quoted.get(name, name), len(arguments), aggregates)
                nested = aggregates and name not in (*AGGREGATES, *SCALING)
                return Node(name, tuple(inner(argument, aggregates=nested) for argument in arguments))
        culprit = node.func if isinstance(node, ast.Call) else getattr(node, "op", node)
        self.fail(
            _REMEDIES.get(type(culprit))
            or "only finite numbers, text, names, arithmetic, comparisons and these functions are "
            f"allowed, with no named arguments: {', '.join(FUNCTIONS)}"
        )

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr, inner: Callable[..., Node]) -> Node:
        if type(op) in _SYMBOLS:
            return Node(_SYMBOLS[type(op)], (inner(left), inner(right)))
        if isinstance(op, (ast.Is, ast.IsNot)):
            self.fail("'is' is not allowed. Compare with ==, and test for missing values with isna(x)")
        if not isinstance(right, (ast.List, ast.Tuple, ast.Set)) or not right.elts:
            self.fail("'in' needs a list of values, as in year in [1998, 1999]")
        member = Node("in", (inner(left), *map(inner, right.elts)))
        return member if isinstance(op, ast.In) else Node("not", (member,))

    def _check_call(self, name: str, count: int, aggregates: bool) -> None:
        if name in SCALING:
            if not (aggregates and self.scaling):
                self.fail(
                    "scale() is allowed only on the right of a formula, and not inside another summary. Write it "
                    "there, as in y ~ scale(size), and the kernel will use the same centre and SD"
                )
            least = most = 1
        elif name in AGGREGATES:
            if not aggregates:
                self.fail(f"{name}() is allowed only in an 'estimate' or a formula, and not inside another")
            least = most = 1
        elif name in FUNCTIONS:
            _, least, most = FUNCTIONS[name]
        else:
            self.fail(f"there is no function '{name}'. {suggest(name, FUNCTIONS, 'functions')}")
        if not least <= count <= most:
            self.fail(f"{name}() takes {least}{'' if least == most else f' to {most}'} values, not {count}")


def _balanced_tree(operation: str, nodes: list[Node]) -> Node:
    """Join the nodes by one operation, in a balanced tree so that a long chain is not a deep one."""
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return Node(operation, (_balanced_tree(operation, nodes[:half]), _balanced_tree(operation, nodes[half:])))
