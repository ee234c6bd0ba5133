"""The ``[environment.catastrophes]`` of a model: fires, hurricanes and other events that strike in some years."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ipmstats.errors import ModelError
from ipmstats.model.durations import MAX_DURATION, parse_chances, parse_duration, too_long
from ipmstats.model.keys import Section, as_number

_KEYS = ("chance", "interval", "scale", "severity", "since", "since_max", "years_ago")


@dataclass(frozen=True)
class Catastrophe:
    """In expressions its ``name`` is the year's severity, or 0, and ``since`` names the years since it last struck.

    hazards: the chance that it strikes 1, 2, ... years after it last did. The last holds from then on.
    scale: the factor on each rate, or parameter of a distribution, at a severity of 1.
    severities: the chance of each severity.
    since_max: the count of years stops here. It is 1 if they are not counted.
    years_ago: when it last struck, before the first year of a forecast; or None if that is left to chance.
    """

    name: str
    place: str
    hazards: tuple[float, ...]
    scale: Mapping[str, float]
    severities: Mapping[float, float]
    since: str | None
    since_max: int
    years_ago: int | None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,) if self.since is None else (self.name, self.since)


def parse_catastrophe(catastrophes: Section, name: str) -> Catastrophe:
    keys = catastrophes.section(name, _KEYS)
    if ("chance" in keys) == ("interval" in keys):
        raise ModelError(
            f"{keys.place}: give either its 'chance' in a year, or the 'interval' in years from one to the next. "
            "To remove one of them, set it to None."
        )
    hazards = _hazards(keys) if "chance" in keys else parse_duration(keys, "interval")
    scale = keys.section("scale")
    for rate in scale.content:
        if isinstance(scale.content[rate], Mapping):
            scale.fail(rate, f'put a name with a dot in quotes, as in "{rate}.mu" = 0.8.')
        if scale.number(rate) < 0:
            scale.fail(rate, "a factor must be 0 or more.")
    if "since_max" in keys and "since" not in keys:
        keys.fail("since_max", 'this limits a count of years, so name one, as in since = "years_since".')
    if "since" in keys and "since_max" not in keys and hazards[-1] < 1:
        keys.fail(
            "since", "the years since can grow without end. Add 'since_max', the count after which rates stay the same."
        )
    if (since_max := keys.integer("since_max", max(len(hazards) - 1, 1), least=1)) > MAX_DURATION:
        raise too_long(keys.at("since_max"))
    return Catastrophe(
        name=name,
        place=keys.place,
        hazards=hazards,
        scale={rate: scale.number(rate) for rate in scale.content},
        severities=_severities(keys),
        since=keys.text("since", None),
        since_max=since_max if "since" in keys else 1,
        years_ago=keys.integer("years_ago", None, least=0),
    )


def _hazards(keys: Section) -> tuple[float, ...]:
    given = keys.content["chance"]
    hazards = tuple(as_number(x, keys.at("chance")) for x in (given if isinstance(given, (list, tuple)) else [given]))
    if not hazards or not all(0 <= hazard <= 1 for hazard in hazards):
        keys.fail("chance", "give a chance from 0 to 1, or a list of them for 1, 2, ... years after it last struck.")
    if len(hazards) > MAX_DURATION:
        raise too_long(keys.at("chance"))
    if 1 in hazards:
        return hazards[: hazards.index(1) + 1]
    if any(hazards) and not hazards[-1]:
        keys.fail("chance", "the last chance holds for all later years, so at 0 it would stop for good. Raise it.")
    return hazards


def _severities(keys: Section) -> dict[float, float]:
    if not isinstance(keys.content.get("severity"), Mapping):
        chances = {str(keys.number("severity", 1.0)): 1.0}
    else:
        given = keys.section("severity")
        if any(isinstance(chance, Mapping) for chance in given.content.values()):
            keys.fail("severity", 'put each severity in quotes, as in { "0.5" = 0.8, "1" = 0.2 }.')
        chances = parse_chances(given)
    severities: dict[float, float] = {}
    for label, chance in chances.items():
        try:
            severity = float(label)
        except ValueError:
            severity = 0.0
        if not 0 < severity <= 1:
            keys.fail("severity", f"each is a share of the full effect, above 0 and at most 1, and {label} is not.")
        severities[severity] = severities.get(severity, 0.0) + chance
    return {severity: chance for severity, chance in severities.items() if chance}
