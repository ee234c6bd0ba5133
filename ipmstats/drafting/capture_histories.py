"""The draft for capture histories that are written as strings: survival and detection, with no states."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ipmstats.census.capture_histories import unnamed_numbers
from ipmstats.census.names import names_years
from ipmstats.census.sheet import Sheet, fold
from ipmstats.drafting.choices import Choices, Question
from ipmstats.drafting.model_text import ModelText

TABLE = "animals"
_FEWEST_CENSUSES = 3
_NAMES = ("ch", "history")
_FREQUENCIES = ("freq", "frequency", "count", "n")


def history_column(sheet: Sheet, given: Mapping[str, Any]) -> str | None:
    """One in which nearly every cell is a string of noughts and ones, of three or more and the same length."""
    if given.get("layout", "strings") != "strings":
        return None
    if "history" in given or unnamed_numbers(sheet):
        return str(given.get("history", "ch"))
    # A sheet that also has a column for each census, as of sizes, holds more than its strings.
    stems = Counter(re.sub(r"\d+", "", name) for name in sheet.columns if re.search(r"\d", name))
    wide = max(stems.values(), default=0) >= _FEWEST_CENSUSES and given.get("layout") != "strings"
    for name, cells in () if wide else sheet.columns.items():
        words = cells.as_text().values
        lengths = np.array([len(x) * bool(re.fullmatch(r"[01]{3}|[01.]{4,}", x)) for x in words])[cells.codes]
        likely = fold(name) in _NAMES or (len(words) > 3 and cells.values.dtype == object)
        # In a long table, each individual's history is repeated beside its year.
        likely &= given.get("layout") == "strings" or not any(map(names_years, sheet.columns))
        if likely and np.mean((lengths > 0) & (lengths == np.median(lengths))) > 0.95:
            return name
    return "ch" if given.get("layout") == "strings" else None


def write_capture_model(
    model: ModelText, sheet: Sheet, history: str, given: Mapping[str, Any], choices: Choices
) -> None:
    table, rate = model[f"data.{TABLE}"], model["rates.survival"]
    table.put(**{key: value for key, value in given.items() if key not in ("layout", "history")})
    table.guess(
        f"'{history}' holds capture histories, with 1 for seen and 0 for missed", layout="strings", history=history
    )
    table.comment("To name the years, add censuses = [2001, 2002, ...].")
    if "frequencies" not in given:
        if counted := [name for name in sheet.columns if fold(name) in _FREQUENCIES]:
            table.guess("this is the number of individuals with each history", frequencies=counted[0])
        if (numbers := len(unnamed_numbers(sheet))) > 1 + len(given.get("covariates", ())):
            text = (
                f"What are the {numbers} numbers after each history? Name the groups, and then any covariates, by "
                """drafting again with --set 'frequencies=["male", "female"]' --set 'covariates=["mass"]'."""
            )
            choices.choose(question := Question("frequencies", text, in_place=False))
            model[""].stop(question)
    rate.comment("With no sizes and no births, λ is apparent survival. 'ipmstats compare' tests the candidates.")
    rate.put(formula="survived ~ 1", family="bernoulli", detection="~ 1")
    terms = ["(1 | year)", *["group"] * (np.size(given.get("frequencies", ())) > 1)]
    rate.put(candidates=[{key: f"~ 1 + {term}"} for term in terms for key in ("formula", "detection")])
