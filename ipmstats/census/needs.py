"""Which columns of a file a model uses, and finding them whatever their case."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from ipmstats.census.sheet import Sheet, fold
from ipmstats.census.values import ColumnNeeds
from ipmstats.errors import DataError, listing
from ipmstats.model.expression import Expression
from ipmstats.model.tables import EVERY_COLUMN, INTERVAL, INTERVAL_BEFORE, TableSpec


def made_by_layout(spec: TableSpec) -> set[str]:
    """The columns that the reader adds, other than COLUMN_next."""
    made = {*[INTERVAL] * bool(spec.intervals_from), *["recruit"] * bool(spec.recruits)}
    if spec.layout == "transitions":
        return {*made, *["survived"] * bool(spec.dead_codes)}
    made |= {*[INTERVAL_BEFORE] * bool(spec.intervals_from), *["dormant"] * spec.has_dormancy}
    return {"survived", "interval_days", *made}


def late_columns(spec: TableSpec) -> dict[str, Expression]:
    """The derived columns that must wait for what the reader adds, such as size_next - size."""
    late: dict[str, Expression] = {}
    added = made_by_layout(spec)
    histories = spec.layout != "transitions"
    added &= added if histories else {INTERVAL, "recruit"} - set(spec.intervals_from)
    for name, expression in spec.columns.items():
        ahead = (x for x in expression.names if histories and x.endswith("_next"))
        if any(x in late or x in added for x in expression.names) or any(ahead):
            late[name] = expression
        else:
            added.discard(name)
    return late


def find_needs(
    spec: TableSpec,
    used: Mapping[str, str],
    categorical: Collection[str],
    expressions: Iterable[Expression],
    headings: Collection[str] = (),
) -> ColumnNeeds:
    """The columns that must come from the files, given those that the rates use.

    NAME_next is made from NAME, unless the file's ``headings`` have the first, and nothing has the second.
    """
    present = {fold(name) for name in headings}
    sources = present | {fold(name) for name in (*spec.columns, *spec.measures, *made_by_layout(spec))}

    def without_next(name: str) -> str:
        own = fold(name) in present and fold(name.removesuffix("_next")) not in sources
        return name if spec.layout == "transitions" or own else name.removesuffix("_next")

    needs, derived = ColumnNeeds(), set[str]()
    for name, expression in spec.columns.items():
        added = made_by_layout(spec) if spec.layout != "transitions" else made_by_layout(spec) - {"survived"}
        read = {without_next(x) for x in expression.names - derived} - derived - added
        needs.required = dict.fromkeys(sorted(read), expression.place) | needs.required
        derived.add(name)
    keyed = {"id": spec.id, "time": [spec.time], "plot": [spec.plot], "intervals_from": spec.intervals_from}
    later = {name: f"{spec.place}.{key}" for key, names in keyed.items() for name in names if name}
    conditions = [*spec.conditions, *filter(None, [spec.removed])]
    later |= {name: condition.place for condition in conditions for name in sorted(condition.names)}
    of_tidy_rows = list(filter(None, [spec.where, spec.never_missed]))
    filtered = {name: test.place for test in of_tidy_rows for name in sorted(test.names)}
    later |= {
        without_next(name): at
        for name, at in (filtered | dict(used)).items()
        if without_next(name) not in made_by_layout(spec) and name not in derived
    }
    needs.required |= {name: place for name, place in later.items() if name not in derived}
    for key in ("missing", "dead_codes", "dormant_codes", "alive_codes", "recode", "text"):
        needs.required |= {name: f"{spec.place}.{key}" for name in getattr(spec, key) if name != EVERY_COLUMN}
    keys = {name: f"{join.place}.on" for join in spec.joins for name in join.on}
    needs.required |= keys
    needs.labels = {*spec.id, *map(without_next, categorical), *keys, *filter(None, [spec.plot])}
    if spec.layout != "transitions":
        needs.labels.discard(spec.time or "")

    for expression in (*spec.columns.values(), *conditions, *of_tidy_rows, *expressions):
        for node in expression.tree.walk():
            if node.operation in ("==", "!=", "in"):
                words = {part.value for part in node.arguments if part.operation == "text"}
                for part in node.arguments if words else ():
                    subject = part.arguments[0] if part.operation == "fillna" else part
                    if subject.operation == "name":
                        needs.words.setdefault(without_next(subject.value), set()).update(words)
    return needs


def match_column_names(sheet: Sheet, wanted: Mapping[str, str]) -> Sheet:
    """The sheet with each wanted column under the model's spelling, where the file's differs in case or spacing."""
    by_fold: dict[str, list[str]] = {}
    for name in (*sheet.columns, *sheet.repeated):
        by_fold.setdefault(fold(name), []).append(name)
    columns = dict(sheet.columns)
    for name, place in wanted.items():
        matches = by_fold.get(fold(name), [])
        if name in sheet.columns or not matches:
            continue
        if twice := [match for match in matches if match in sheet.repeated]:
            raise DataError(
                f"{place}: several columns of {sheet.source} are headed '{twice[0]}'. Rename them, or choose one by "
                f"its position among them, as `{twice[0]}.1` or `{twice[0]}.2`."
            )
        if len(matches) > 1:
            raise DataError(f"{place}: '{name}' may be any of {listing(matches)} in {sheet.source}. Spell it as one.")
        columns[name] = sheet.columns[matches[0]]
        if matches[0] not in wanted:
            columns.pop(matches[0], None)
    return replace(sheet, columns=columns)
