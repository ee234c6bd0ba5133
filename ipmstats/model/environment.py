"""The ``[environment]`` of a model: how years differ, and how they follow each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ipmstats.errors import ModelError
from ipmstats.model.keys import Section
from ipmstats.results import level_label

AVERAGE = "average"


@dataclass(frozen=True)
class EnvironmentSpec:
    by: str | None = None
    years: tuple[str, ...] | None = None
    chances: Mapping[str, float] | None = None
    vary: tuple[str, ...] | None = None
    constant: str | None = None  # A year, or AVERAGE.
    covariates: Mapping[str, Any] = field(default_factory=dict)


def parse_environment(content: object) -> EnvironmentSpec:
    keys = Section("environment", content, ("by", "years", "chances", "vary", "constant"))
    years = keys.items("years", None)
    if years is not None:
        years = tuple(map(level_label, years))
        if not years or len(set(years)) < len(years):
            keys.fail("years", "list at least one year, and each only once.")
    return EnvironmentSpec(
        by=keys.text("by", None),
        years=years,
        chances=parse_chances(keys.section("chances")) if "chances" in keys else None,
        vary=keys.names("vary", None),
        constant=level_label(keys.content["constant"]) if "constant" in keys else None,
    )


def parse_chances(keys: Section) -> dict[str, float]:
    chances = {level_label(year): keys.number(year) for year in keys.content}
    total = sum(chances.values())
    if not chances or min(chances.values()) < 0 or abs(total - 1) > 1e-6:
        raise ModelError(f"{keys.place}: chances must be 0 or more and sum to 1. These sum to {total:g}.")
    return {year: chance / total for year, chance in chances.items()}
