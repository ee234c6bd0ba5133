"""The database's state variables as stages. The stage of a continuous one has it as a trait."""

from __future__ import annotations

from dataclasses import dataclass

from ipmstats.model.expression import Node
from ipmstats.model.states import MAX_POINTS, next_names
from ipmstats.padrino.indices import AGE, Indices
from ipmstats.padrino.r_syntax import name
from ipmstats.padrino.sections import Sections
from ipmstats.padrino.tables import Entry, Row

TRUNCATED, CLAMPED = "truncated_distributions", "discrete_extrema"
_CORRECTIONS = {TRUNCATED: TRUNCATED, "rescale_kernel": TRUNCATED, CLAMPED: CLAMPED, "stretched_domain": ""}


@dataclass(frozen=True)
class Domain:
    """A continuous state: its value ``now``, and the parameter that holds the ``width`` of its bins."""

    now: Node
    width: Node
    lower: float
    upper: float
    points: int

    @property
    def arriving(self) -> Node:
        return name(next_names(self.now.value)[0])


class Stages:
    """domains: the continuous states, by the database's names for them.
    simple: whether the model has one state alone. The database then integrates each kernel, whatever it says.
    correction: how the model corrects eviction, if it does.
    """

    def __init__(self, entry: Entry, indices: Indices, sections: Sections) -> None:
        self._entry, self._indices, self._sections = entry, indices, sections
        self._metadata = entry["Metadata"][0]
        self.correction = self._correction()
        self.domains = {indices.bare(row["state_variable"]): self._domain(row) for row in entry["ContinuousDomains"]}
        self.age = None
        if indices.ages:
            keys = {"type": "age", "first": indices.ages[0], "last": indices.ages[-1], "absorbing": indices.absorbing}
            self.age = sections.add("states", AGE, keys)
        ends = (row[end] for row in entry["IpmKernels"] for end in ("domain_start", "domain_end"))
        self.names = list(dict.fromkeys(indices.bare(end) for end in ends if end))
        self.simple = len(entry["StateVariables"]) == 1 and not entry["StateVariables"][0].flag("discrete")
        for row in entry["StateVariables"]:
            state = indices.bare(row["state_variable"])
            if not row.flag("discrete") and state in self.names and state not in self.domains:
                row.refuse(f"'{state}' is continuous, and ContinuousDomains.txt gives it no limits")

    def correction_in(self, kernel: str) -> str:
        kernels = self._metadata.items("evict_kernels")
        return self.correction if kernel in kernels or not kernels else ""

    def states_of(self, stage: str) -> list[str]:
        return [node.value for node in (self.domains[stage].now, self.age) if node] if stage in self.domains else []

    def _correction(self) -> str:
        if not self._metadata.flag("eviction_used"):
            return ""
        if (kind := self._metadata["evict_type"]) not in _CORRECTIONS:
            self._metadata.refuse(f"evict_type is '{kind or 'NA'}', and must be one of {', '.join(_CORRECTIONS)}")
        return _CORRECTIONS[kind]

    def _domain(self, row: Row) -> Domain:
        state, bare = self._indices.bare(row["state_variable"]), self._indices.bare
        lower, upper = row.number("lower"), row.number("upper")
        if lower >= upper:
            row.refuse(f"the lower limit of '{state}' is not below the upper")
        for rule in self._entry["IntegrationRules"]:
            if bare(rule["state_variable"]) == state and rule["integration_rule"] != "midpoint":
                rule.refuse(f"the rule '{rule['integration_rule'] or 'NA'}' is not translated: only 'midpoint' is")
        counts = [(x, "n_bins") for x in self._entry["StateVectors"] if bare(x["expression"]) == f"n_{state}"]
        counts += [(x, "n_meshpoints") for x in self._entry["IntegrationRules"] if bare(x["state_variable"]) == state]
        if not counts:
            row.refuse(f"StateVectors.txt has no n_{state}, to give the number of bins")
        counted, column = counts[0]
        if (points := counted.number(column)) not in range(2, MAX_POINTS + 1):
            counted.refuse(f"{column} must be a whole number from 2 to {MAX_POINTS:,}")
        points = int(points)
        keys = {"type": "continuous", "lower": lower, "upper": upper, "points": points, "rule": "midpoint"}
        now = self._sections.add(
            "states", state, keys | {"eviction": "clamp" if self.correction == CLAMPED else "none"}
        )
        return Domain(
            now, self._sections.add("parameters", f"d_{state}", (upper - lower) / points), lower, upper, points
        )
