"""A model as plain data: read from a file, copied, and merged with changes."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ipmstats.arrays import level_label
from ipmstats.errors import LimitError, ModelError, listing

MAX_FILE_BYTES = 10_000_000
MAX_NESTING = 20
RATE_FORMS = ("formula", "estimate", "value", "average", "mu", "integral", "maximum", "quantile")
SUPPLY = "SUPPLY"  # Where a draft waits on its user.


def read_document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"{path}: the model file cannot be read ({reason}). Check the path.") from None
    if len(content) > MAX_FILE_BYTES:
        raise LimitError(f"{path}: past the limit of {MAX_FILE_BYTES:,} bytes for a model file. Is it a census?")
    try:
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if wide else "utf-8-sig")
        document = tomllib.loads(text)
    except UnicodeDecodeError:
        raise ModelError(f"{path}: this is not UTF-8 text. Save the model file as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path}: this is not valid TOML: {error}. Text needs straight quotes. "
            "If this is a census, 'ipmstats init' writes a model file for it."
        ) from None
    if not document:
        raise ModelError(f"{path}: the model file is empty. 'ipmstats init CENSUS' writes one to start from.")
    if f"# {SUPPLY}:" in text and (places := list(_places_to_supply(document))):
        raise ModelError(
            f"{path}: this draft has a question open at {listing(places)}. Answer it as the comment above each "
            f"{SUPPLY} says.",
            code="open-question",
        )
    return document


def _places_to_supply(table: Mapping[str, Any], place: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _places_to_supply(value, f"{place}{key}.")
        elif value == SUPPLY:
            yield f"{place}{key}"


def plain(content: Any, depth: int = 0) -> Any:
    """A deep copy in dicts and lists, with text keys and no entry that is None."""
    if depth > MAX_NESTING:
        raise LimitError(f"The model is nested more than {MAX_NESTING} levels deep. Check its brackets.")
    if isinstance(content, Mapping) or hasattr(content, "to_dict"):
        return {level_label(k): plain(v, depth + 1) for k, v in content.items() if v is not None}
    if isinstance(content, (np.ndarray, np.generic)):
        return plain(content.tolist(), depth + 1)
    if isinstance(content, (list, tuple, range)):
        return [plain(item, depth + 1) for item in content]
    return str(content) if isinstance(content, Path) else content


class Whole(dict[str, Any]):
    """A change that replaces a table, and is not laid over it."""


def merged(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``content`` with ``changes`` laid over it, table by table. A change to None removes the key."""
    result = dict(content)
    for key, change in changes.items():
        name = level_label(key)
        old = result.get(name)
        laid_over = isinstance(old, Mapping) and isinstance(change, Mapping) and not isinstance(change, Whole)
        result[name] = merged(old, change) if laid_over else change  # type: ignore[arg-type]
    return plain(result)


def revised(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A whole model with ``changes`` laid over it. A rate given a new form keeps at most its family and bounds."""
    document, rates = plain(document), changes.get("rates")
    for name, change in rates.items() if isinstance(rates, Mapping) else ():
        old = document.get("rates", {}).get(name)
        if isinstance(change, Mapping) and isinstance(old, dict) and (change.keys() & RATE_FORMS) - old.keys():
            kept = ("family", "truncate") if {"formula", "mu"} & change.keys() else ()
            document["rates"][name] = {key: old[key] for key in kept if key in old}
    return merged(document, changes)


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_key(key)} = {toml_value(x)}" for key, x in value.items()) + " }"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, (int, float)):
        return repr(value).lower()
    text = value if isinstance(value, str) else f"<Python function {getattr(value, '__name__', '')}>"
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def as_toml(document: Mapping[str, Any]) -> str:
    """A model file with this content."""
    lines = []
    for name, content in sorted(document.items(), key=lambda item: isinstance(item[1], Mapping)):
        keys = content if isinstance(content, Mapping) else {name: content}
        lines += [f"\n[{name}]"] * (keys is content) + [f"{toml_key(k)} = {toml_value(x)}" for k, x in keys.items()]
    return "\n".join(lines)
