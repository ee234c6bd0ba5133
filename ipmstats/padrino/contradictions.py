"""Places where a model's tables disagree. One side has to be used, so the user is told which."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ipmstats.padrino.indices import Indices
from ipmstats.padrino.r_syntax import split_assignment
from ipmstats.padrino.tables import STRAYS, Entry, Row

# For each table, the column that names a thing, and those that say what it is.
_GIVEN_ONCE = {
    "ContinuousDomains": ("state_variable", "lower", "upper"),
    "EnvironmentalVariables": ("vr_expr_name", "env_range", "env_function"),
    "ParSetIndices": ("vr_expr_name", "range"),
}


def contradictions(entry: Entry, indices: Indices) -> Iterator[str]:
    for row in entry[STRAYS]:
        yield (
            f"{row.place}: this line is next to the model's own, but its ipm_id is '{row['ipm_id'] or 'NA'}', which "
            "is no model's. It is left out."
        )
    for table, (key, *columns) in _GIVEN_ONCE.items():
        for earlier, row in _repeats(entry[table], key):
            if not all(_same(earlier[column], row[column]) for column in columns):
                yield f"{row.place}: '{row[key]}' is given twice, in different ways. The last is used."
    for earlier, row in _repeats(entry["IpmKernels"], "kernel_id"):
        if all(_same(earlier[column], row[column]) for column in ("formula", "domain_start", "domain_end")):
            yield f"{row.place}: kernel {row['kernel_id']} is listed twice, and so it is counted twice."
    yield from _of_names(entry)
    yield from _of_bins(entry, indices)
    yield from _of_eviction(entry)
    for row, label in indices.not_dropped:
        yield f"{row.place}: drop_levels has '{label}', which is none of the model's levels, so it drops nothing."


def _repeats(rows: Sequence[Row], key: str) -> Iterator[tuple[Row, Row]]:
    seen: dict[str, Row] = {}
    for row in rows:
        if row[key] in seen:
            yield seen[row[key]], row
        seen[row[key]] = row


def _same(first: str, second: str) -> bool:
    try:
        return float(first) == float(second)
    except ValueError:
        return first.split() == second.split() or first.replace(" ", "") == second.replace(" ", "")


def _of_names(entry: Entry) -> Iterator[str]:
    """A rate hides an environmental variable of its name, and either hides a parameter."""
    parameters = {row["parameter_name"]: (row, row["parameter_value"]) for row in entry["ParameterValues"]}
    variables = {
        row["vr_expr_name"]: (row, row["env_function"] or row["env_range"]) for row in entry["EnvironmentalVariables"]
    }
    sides = [(row, *split_assignment(row["formula"])) for row in entry["VitalRateExpr"]]
    rates = {word: (row, text) for row, word, text in sides if word != text.strip()}
    for used, hidden in ((variables, parameters), (rates, parameters | variables)):
        for word, (row, text) in used.items():
            if word in hidden and not _same(text, hidden[word][1]):
                yield f"{row.place}: '{word}' is also given in {hidden[word][0].place}. This definition comes first."


def _of_bins(entry: Entry, indices: Indices) -> Iterator[str]:
    for rule in entry["IntegrationRules"]:
        state = indices.bare(rule["state_variable"])
        row = next((x for x in entry["StateVectors"] if indices.bare(x["expression"]) == f"n_{state}"), None)
        if row and rule["n_meshpoints"] and not _same(row["n_bins"], rule["n_meshpoints"]):
            yield (
                f"{row.place}: '{state}' has {row['n_bins']} bins here, and {rule['n_meshpoints']} in {rule.place}. "
                f"The mesh has {row['n_bins']}."
            )


def _of_eviction(entry: Entry) -> Iterator[str]:
    metadata = entry["Metadata"][0]
    if metadata["evict_type"] in ("", "stretched_domain"):
        return
    if not metadata.flag("eviction_used"):
        yield (
            f"{metadata.place}: evict_type is '{metadata['evict_type']}', but eviction_used is not TRUE, so eviction "
            "is not corrected."
        )
        return
    kernels = {row["kernel_id"] for row in entry["IpmKernels"]}
    for kernel in metadata.items("evict_kernels"):
        if kernel not in kernels:
            yield (
                f"{metadata.place}: evict_kernels has '{kernel}', which is none of the model's kernels. Eviction is "
                "corrected only in those that are named exactly."
            )
