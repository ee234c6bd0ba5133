"""The ``[states]`` and ``[stages]`` of a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ipmstats.errors import LimitError, ModelError, suggest
from ipmstats.model.expression import Expression
from ipmstats.model.keys import Section, as_number

RULES = ("midpoint", "cdf", "bin_to_bin")
EVICTIONS = ("truncate", "clamp", "none")
MAX_POINTS = 5_000
MAX_LATENT_POINTS = 1_000
DEFAULT_LATENT_POINTS = 21
ONLY_STAGE = "individual"


@dataclass(frozen=True)
class Trait:
    """A continuous or whole-number state. The package chooses any setting that is None."""

    name: str
    lower: float | None
    upper: float | None
    points: int | None
    rule: str | None
    eviction: str
    whole: bool = False


@dataclass(frozen=True)
class Age:
    name: str
    first: int
    last: int
    absorbing: bool


@dataclass(frozen=True)
class Latent:
    """A normal state kept for life: the random intercept by ``group`` in ``rates``, or of a given ``sd``."""

    name: str
    group: str | None
    rates: tuple[str, ...] | None
    sd: Expression | None
    points: int


State: TypeAlias = Trait | Age | Latent
Covariates: TypeAlias = Mapping[str, float | str]


@dataclass(frozen=True)
class Stage:
    name: str
    states: tuple[str, ...]
    covariates: Covariates


_KEYS = {
    "continuous": ("type", "lower", "upper", "points", "rule", "eviction"),
    "count": ("type", "lower", "upper", "eviction"),
    "age": ("type", "first", "last", "absorbing"),
    "latent": ("type", "group", "rates", "sd", "points"),
}


def next_names(state: str) -> tuple[str, str]:
    """The names that stand for a state's value at the next census."""
    return f"{state}_next", f"{state}Next"


def parse_state(name: str, content: object) -> State:
    place = f"states.{name}"
    kind = Section(place, content, sorted({k for keys in _KEYS.values() for k in keys})).choice("type", _KEYS)
    keys = Section(place, content, _KEYS[kind])
    if kind == "age":
        first = keys.integer("first", 1, least=0)
        last = keys.integer("last", least=first)
        _check_points(keys, "last", last - first + 1, MAX_POINTS)
        return Age(name, first, last, keys.flag("absorbing", False))
    if kind == "latent":
        if ("group" in keys) == ("sd" in keys) or ("rates" in keys and "sd" in keys):
            raise ModelError(
                f"{place}: give either 'group', the column of a fitted random intercept, or 'sd', not both."
            )
        nodes = keys.integer("points", DEFAULT_LATENT_POINTS, least=1)
        _check_points(keys, "points", nodes, MAX_LATENT_POINTS)
        return Latent(name, keys.text("group", None), keys.names("rates", None), keys.expression("sd", None), nodes)
    whole = kind == "count"
    lower, upper = (keys.integer(key, None) if whole else keys.number(key, None) for key in ("lower", "upper"))
    points = keys.integer("points", None, least=2)
    _check_points(keys, "points", points or 0, MAX_POINTS)
    if lower is not None and upper is not None:
        if lower >= upper:
            keys.fail("upper", f"must be above lower ({lower:g}), not {upper:g}.")
        _check_points(keys, "upper", upper - lower + 1 if whole else 0, MAX_POINTS)
    eviction = keys.choice("eviction", EVICTIONS, "truncate")
    return Trait(name, lower, upper, points, keys.choice("rule", RULES, None), eviction, whole)


def _check_points(keys: Section, key: str, points: float, most: int) -> None:
    if points > most:
        raise LimitError(f"{keys.at(key)}: {points:,} classes is past the limit of {most:,}. Use fewer.")


def parse_covariates(keys: Section) -> Covariates:
    return {
        name: value
        if isinstance(value, str)
        else as_number(float(value) if isinstance(value, bool) else value, keys.at(name))
        for name, value in keys.content.items()
    }


def parse_stages(keys: Section, states: Mapping[str, State]) -> dict[str, Stage]:
    if not keys.content:
        return {ONLY_STAGE: Stage(ONLY_STAGE, tuple(states), {})}
    stages = {}
    for name, content in keys.content.items():
        if isinstance(content, Mapping):
            inner = keys.section(name, ("states", "covariates"))
            stages[name] = Stage(name, inner.names("states", ()), parse_covariates(inner.section("covariates")))
        else:
            stages[name] = Stage(name, keys.names(name), {})
        for state in stages[name].states:
            if state not in states:
                keys.fail(name, f"there is no state '{state}'. {suggest(state, states, 'states')}")
    for state in states:
        if not any(state in stage.states for stage in stages.values()):
            raise ModelError(f"states.{state}: no stage has this state. List it under a stage, or remove it.")
    return stages
