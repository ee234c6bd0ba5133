"""The keys that a model file accepts, as the code that reads one lists them."""

import ast
import importlib
from collections.abc import Iterator

from manual import ROOT

# The section whose keys each module of ipmstats.model reads.
_MODULES = {
    "description": "",
    "tables": "data",
    "census_totals": "data",
    "states": "states",
    "rates": "rates",
    "regression": "rates",
    "paths": "paths",
    "environment": "environment",
    "catastrophes": "environment",
    "durations": "environment",
    "evolution": "evolution",
}
_FUNCTIONS = {"parse_stages": "stages"}


def accepted() -> dict[str, set[str]]:
    """Give the keys of each section, from every list of allowed keys that is given to a `Section`."""
    keys: dict[str, set[str]] = {}
    for source in sorted((ROOT / "ipmstats" / "model").glob("*.py")):
        names = vars(importlib.import_module(f"ipmstats.model.{source.stem}"))
        for definition in ast.parse(source.read_text(encoding="utf-8")).body:
            found = {key for allowed in _allowed(definition) for key in _words(allowed, names)}
            if found:
                section = _FUNCTIONS.get(definition.name) or _MODULES[source.stem]
                keys.setdefault(section, set()).update(found)
    keys["rates"] |= {"mu", "integral", "maximum"}  # The reader has these in variables.
    return keys


def _allowed(definition: ast.AST) -> Iterator[ast.expr]:
    for node in ast.walk(definition):
        if isinstance(node, ast.Call):
            position = {"Section": 2, "section": 1}.get(ast.unparse(node.func).rpartition(".")[2])
            if position:
                yield from node.args[position:]


def _words(allowed: ast.expr, names: dict[str, object]) -> Iterator[str]:
    for node in ast.walk(allowed):
        if isinstance(node, ast.Constant):
            yield node.value
        elif isinstance(node, ast.Name):
            value = names.get(node.id)
            groups = value.values() if isinstance(value, dict) else [value]
            yield from (key for group in groups if type(group) is tuple for key in group)
