"""A translated model as the text of a model file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ipmstats.model.document import toml_key, toml_value

_COMMENTS = {
    "source": "Cite the paper as well as the database. Each caution is given as a warning whenever the model runs.",
    "states": "The database's own mesh.",
    "environment": "Any levels of parameter sets are year types, and any covariates are drawn anew each year.",
    "rates": "The names are the database's. Its size_1 is size here, and its size_2 is size_next.",
    "paths": "The database does not say which kernels are births. Each kind is judged from names and labels: check it.",
}


def model_text(document: Mapping[str, Any]) -> str:
    lines = []
    for section, content in document.items():
        if not isinstance(content, Mapping):
            lines.append(f"{section} = {toml_value(content)}")
            continue
        lines += ["", *([f"# {_COMMENTS[section]}"] if section in _COMMENTS else []), f"[{section}]"]
        for key, value in content.items():
            if section == "source" and isinstance(value, list):
                lines += [f"{key} = [", *(f"  {toml_value(item)}," for item in value), "]"]
            elif (section, key) == ("environment", "covariates"):
                lines += [f"{key}.{toml_key(word)} = {toml_value(keys)}" for word, keys in value.items()]
            else:
                lines.append(f"{toml_key(key)} = {toml_value(value)}")
    return "\n".join(lines) + "\n"
