"""The ``[environment]`` of a model: how years differ, and how they follow each other."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ipmstats.arrays import level_label
from ipmstats.errors import ModelError
from ipmstats.model.catastrophes import Catastrophe, parse_catastrophe
from ipmstats.model.durations import parse_chances, parse_duration
from ipmstats.model.keys import Section, as_integer, as_number
from ipmstats.model.tables import SENTINELS

AVERAGE = "average"
OBSERVED = "observed"
WITH_YEAR, RESAMPLED, AUTOREGRESSIVE = PROCESSES = ("with_year", "resampled", "autoregressive")

_KEYS = (
    "by", "years", "chances", "vary", "constant", "autocorrelation", "transitions", "classes", "sequence",
    "effects", "correlated", "covariance", "covariates", "spells", "catastrophes",
)  # fmt: skip
_OF_A_PROCESS = ("mean", "sd", "autocorrelation", "ar", "ma", "order")
MAX_ORDER = 12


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
    coefficients: tuple[tuple[float, ...], tuple[float, ...]] | None = None  # Those of AR and of MA, if given.
    order: tuple[int, int] | None = None  # The numbers of each, if they are to be fitted.

    def suspect_years(self) -> list[str]:
        """The years whose value looks like a code for a missing one, such as -999, and is far from all the others."""
        codes = {year: x for year, x in self.values.items() if np.round(x) in np.round(SENTINELS)}
        others = np.array([x for year, x in self.values.items() if year not in codes])
        return [year for year, x in codes.items() if len(others) > 2 and np.abs(others - x).min() > 2 * np.ptp(others)]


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
    spells: Mapping[str, tuple[float, ...]] | None = None  # For each class, the hazards of its spells' ending.
    catastrophes: Mapping[str, Catastrophe] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        """The names to which the environment gives a value in each year, beside the year itself."""
        return [*self.covariates, *(name for each in self.catastrophes.values() for name in each.names)]

    @property
    def named_years(self) -> tuple[str, ...]:
        """The year types, where no rate or table of parameters says which there are."""
        series = [year for driver in self.covariates.values() if driver.process == WITH_YEAR for year in driver.values]
        classed = [year for years in (self.classes or {}).values() for year in years]
        ordered = [order for order in (self.transitions, self.sequence, self.spells) if order != OBSERVED]
        return tuple(next(filter(None, [self.years, series, self.chances, classed, *ordered]), ()))


def parse_environment(content: object) -> EnvironmentSpec:
    keys = Section("environment", content, _KEYS)
    years = _labels(keys, "years") if "years" in keys else None
    if years is not None and len(set(years)) < len(years):
        keys.fail("years", "list at least one year, and each only once.")
    for first, second in itertools.combinations(("sequence", "transitions", "autocorrelation", "chances"), 2):
        if first in keys and second in keys and first != "autocorrelation":
            keys.fail(first, f"this already says how years follow each other, so remove '{second}' (set it to None).")
    if "classes" in keys and keys.content.keys().isdisjoint(("transitions", "autocorrelation", "spells")):
        keys.fail(
            "classes", "classes are the states of a Markov chain, so add 'transitions', 'autocorrelation' or 'spells'."
        )
    if "correlated" in keys and keys.content.get("effects") != "new":
        keys.fail("correlated", 'this is about new random effects, so add effects = "new".')
    for key in ("sequence", "transitions", "autocorrelation", "effects", "covariance", "spells"):
        if key in keys and "by" not in keys:
            keys.fail(key, 'this needs year types. Add by = "year", with the name of the column of years.')
    covariates, catastrophes = keys.section("covariates"), keys.section("catastrophes")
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
        spells=_spells(keys) if "spells" in keys else None,
        catastrophes={name: parse_catastrophe(catastrophes, name) for name in catastrophes.content},
    )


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


def _spells(keys: Section) -> dict[str, tuple[float, ...]]:
    for key in ("sequence", "autocorrelation", "chances"):
        if key in keys:
            keys.fail("spells", f"these already say how years follow each other, so remove '{key}' (set it to None).")
    if keys.content.get("transitions") == OBSERVED:
        keys.fail("transitions", "with 'spells' these say which spell follows which, and must be given.")
    spells = keys.section("spells")
    if not spells.content:
        keys.fail("spells", "give the length of some class's spells, as in { dry = { mean = 3, sd = 1 }, wet = 5 }.")
    return {name: parse_duration(spells, name) for name in spells.content}


def _coefficients(keys: Section) -> tuple[tuple[float, ...], tuple[float, ...]]:
    def listed(key: str) -> tuple[float, ...]:
        given = (keys.content[key],) if isinstance(keys.content.get(key), (int, float)) else keys.items(key, ())
        return tuple(as_number(x, keys.at(key)) for x in given)

    ar, ma = listed("ar"), listed("ma")
    for key, terms in (("ar", ar), ("ma", ma)):
        if len(terms) > MAX_ORDER or max(map(abs, terms), default=0) > 1e6:
            keys.fail(key, f"give at most {MAX_ORDER} coefficients, each within a million of 0.")
    if np.abs(np.roots([1, *(-x for x in ar)])).max(initial=0.0) > 1 - 1e-6:
        keys.fail("ar", "with these the process is not stationary, so it has no long run. Bring them nearer to 0.")
    return ar, ma


def _order(keys: Section, observed: bool) -> tuple[int, int]:
    order = [as_integer(count, keys.at("order"), least=0) for count in keys.items("order")]
    if len(order) == 3 and order.pop(1):  # R and statsmodels write (p, d, q).
        keys.fail("order", "a differenced process has no long run. Take any trend out of the series, and give [p, q].")
    if len(order) != 2 or max(order) > MAX_ORDER:
        keys.fail("order", f"give the numbers of AR and of MA terms, each at most {MAX_ORDER}, as in [2, 1].")
    if not observed:
        keys.fail("order", "this fits a process to a series. Add its 'values', or give 'ar' and 'ma' in its place.")
    return order[0], order[1]


def _driver(covariates: Section, name: str, has_years: bool) -> EnvironmentalCovariate:
    keys = covariates.section(name, ("values", "column", "process", *_OF_A_PROCESS, "shift", "sd_factor"))
    series = keys.section("values")
    observed = bool(series.content) or "column" in keys
    given = [key for key in _OF_A_PROCESS if key in keys]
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
    for first, second in itertools.combinations(("autocorrelation", "order", "ar", "ma"), 2):
        if first in keys and second in keys and first != "ar":
            keys.fail(first, f"this already sets the process's memory, so remove '{second}' (set it to None).")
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
        coefficients=_coefficients(keys) if "ar" in keys or "ma" in keys else None,
        order=_order(keys, observed) if "order" in keys else None,
    )
