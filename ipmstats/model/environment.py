"""The ``[environment]`` of a model: how years differ, and how they follow each other."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

from ipmstats.arrays import level_label
from ipmstats.errors import ModelError
from ipmstats.model.keys import Section

AVERAGE = "average"
OBSERVED = "observed"
WITH_YEAR, RESAMPLED, AUTOREGRESSIVE = PROCESSES = ("with_year", "resampled", "autoregressive")

_KEYS = (
    "by", "years", "chances", "vary", "constant", "autocorrelation", "transitions", "classes", "sequence",
    "effects", "correlated", "covariance", "covariates",
)  # fmt: skip
_MOMENTS = ("mean", "sd", "autocorrelation")


@dataclass(frozen=True)
class EnvironmentalCovariate:
    """One of ``[environment.covariates]``. ``values`` is its observed series; fitting fills it from ``column``."""

    place: str
    process: str
    values: Mapping[str, float]
    column: str | None
    mean: float | None
    sd: float | None
    autocorrelation: float | None
    shift: float
    sd_factor: float


@dataclass(frozen=True)
class EnvironmentSpec:
    by: str | None = None
    years: tuple[str, ...] | None = None
    chances: Mapping[str, float] | None = None
    vary: tuple[str, ...] | None = None
    constant: str | None = None  # A year, or AVERAGE.
    autocorrelation: float | None = None
    transitions: Mapping[str, Mapping[str, float]] | str | None = None  # From, then to; or OBSERVED.
    classes: Mapping[str, tuple[str, ...]] | None = None
    sequence: tuple[str, ...] | str | None = None  # Years, or OBSERVED.
    new_effects: bool = False
    correlated: bool = True
    joint: bool | None = None  # Whether the covariance of year effects is corrected; None if the model does not say.
    covariates: Mapping[str, EnvironmentalCovariate] = field(default_factory=dict)

    @property
    def named_years(self) -> tuple[str, ...]:
        """The year types, where no rate or table of parameters says which there are."""
        series = [year for driver in self.covariates.values() if driver.process == WITH_YEAR for year in driver.values]
        classed = [year for years in (self.classes or {}).values() for year in years]
        ordered = [order for order in (self.transitions, self.sequence) if order != OBSERVED]
        return tuple(next(filter(None, [self.years, series, self.chances, classed, *ordered]), ()))


def parse_environment(content: object) -> EnvironmentSpec:
    keys = Section("environment", content, _KEYS)
    years = _labels(keys, "years") if "years" in keys else None
    if years is not None and len(set(years)) < len(years):
        keys.fail("years", "list at least one year, and each only once.")
    for first, second in itertools.combinations(("sequence", "transitions", "autocorrelation", "chances"), 2):
        if first in keys and second in keys and first != "autocorrelation":
            keys.fail(first, f"this already says how years follow each other, so remove '{second}' (set it to None).")
    if "classes" in keys and "transitions" not in keys and "autocorrelation" not in keys:
        keys.fail("classes", "classes are the states of a Markov chain, so add 'transitions' or 'autocorrelation'.")
    if "correlated" in keys and keys.content.get("effects") != "new":
        keys.fail("correlated", 'this is about new random effects, so add effects = "new".')
    for key in ("sequence", "transitions", "autocorrelation", "effects", "covariance"):
        if key in keys and "by" not in keys:
            keys.fail(key, 'this needs year types. Add by = "year", with the name of the column of years.')
    covariates = keys.section("covariates")
    return EnvironmentSpec(
        by=keys.text("by", None),
        years=years,
        chances=parse_chances(keys.section("chances")) if "chances" in keys else None,
        vary=keys.names("vary", None),
        constant=level_label(keys.content["constant"]) if "constant" in keys else None,
        autocorrelation=_autocorrelation(keys),
        transitions=_transitions(keys) if "transitions" in keys else None,
        classes=_classes(keys.section("classes")) if "classes" in keys else None,
        sequence=_sequence(keys) if "sequence" in keys else None,
        new_effects=keys.choice("effects", ("fitted", "new"), "fitted") == "new",
        correlated=keys.flag("correlated", True),
        joint=keys.choice("covariance", ("modes", "joint")) == "joint" if "covariance" in keys else None,
        covariates={name: _driver(covariates, name, "by" in keys) for name in covariates.content},
    )


def parse_chances(keys: Section) -> dict[str, float]:
    chances = {level_label(year): keys.number(year) for year in keys.content}
    total = sum(chances.values())
    if not chances or min(chances.values()) < 0 or abs(total - 1) > 1e-6:
        raise ModelError(f"{keys.place}: chances must be 0 or more and sum to 1. These sum to {total:g}.")
    return {year: chance / total for year, chance in chances.items()}


def _labels(keys: Section, key: str) -> tuple[str, ...]:
    labels = tuple(map(level_label, keys.items(key)))
    if not labels:
        keys.fail(key, "list at least one year.")
    return labels


def _sequence(keys: Section) -> tuple[str, ...] | str:
    return (
        keys.choice("sequence", [OBSERVED]) if isinstance(keys.content["sequence"], str) else _labels(keys, "sequence")
    )


def _autocorrelation(keys: Section) -> float | None:
    value = keys.number("autocorrelation", None)
    if value is not None and not -1 < value < 1:
        keys.fail("autocorrelation", f"must be above -1 and below 1, not {value:g}.")
    return value


def _transitions(keys: Section) -> dict[str, dict[str, float]] | str:
    if isinstance(keys.content["transitions"], str):
        if keys.choice("transitions", [OBSERVED]) and "classes" not in keys:
            keys.fail(
                "transitions",
                "each year was observed only once, so group them, as in classes = { wet = [1998, 2001], dry = [...] }.",
            )
        return OBSERVED
    rows = keys.section("transitions")
    return {state: parse_chances(rows.section(state)) for state in rows.content}


def _classes(keys: Section) -> dict[str, tuple[str, ...]]:
    classes = {name: _labels(keys, name) for name in keys.content}
    years = [year for members in classes.values() for year in members]
    if len(classes) < 2 or len(set(years)) < len(years):
        raise ModelError(f"{keys.place}: give two classes or more, and put each year in only one.")
    return classes


def _driver(covariates: Section, name: str, has_years: bool) -> EnvironmentalCovariate:
    keys = covariates.section(name, ("values", "column", "process", *_MOMENTS, "shift", "sd_factor"))
    series = keys.section("values")
    observed = bool(series.content) or "column" in keys
    given = [key for key in _MOMENTS if key in keys]
    usual = AUTOREGRESSIVE if given or not observed else WITH_YEAR if has_years else RESAMPLED
    process = keys.choice("process", PROCESSES, usual)
    if not observed and (process != AUTOREGRESSIVE or not {"mean", "sd"} <= set(given)):
        raise ModelError(
            f"{keys.place}: give its observed 'values' by year, or its 'column' in the census, or else the 'mean' "
            "and 'sd' of an autoregressive process."
        )
    if given and process != AUTOREGRESSIVE:
        keys.fail(given[0], "this is for an autoregressive process. Change a series with 'shift' and 'sd_factor'.")
    if not has_years and (process == WITH_YEAR or "column" in keys):
        raise ModelError(f'{keys.place}: to join it to the years, add by = "year" under [environment].')
    for key in ("sd", "sd_factor"):
        if keys.number(key, 0.0) < 0:
            keys.fail(key, "must be 0 or more.")
    return EnvironmentalCovariate(
        place=keys.place,
        process=process,
        values={year: series.number(year) for year in series.content},
        column=keys.text("column", None),
        mean=keys.number("mean", None),
        sd=keys.number("sd", None),
        autocorrelation=_autocorrelation(keys),
        shift=keys.number("shift", 0.0),
        sd_factor=keys.number("sd_factor", 1.0),
    )
